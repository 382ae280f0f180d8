"""A data frame to a validated study: its rows, arms, weights and clusters."""
