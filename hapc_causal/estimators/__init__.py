"""One folder for each estimator: its entry point, data, nuisances, targeting and description."""
