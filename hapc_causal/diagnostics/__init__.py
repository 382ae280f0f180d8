"""Reasons to doubt an estimate: positivity, calibration, balance and sparse data."""
