"""Continuous exposures: the dose-response curve, and policies that shift each row."""
