"""What an estimator supplies, and what follows from that alone."""
