"""The one result and its write-up, for any estimator."""
