"""Treatments that change over time."""
