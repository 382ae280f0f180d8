"""From each row's influence to variances, intervals and tests."""
