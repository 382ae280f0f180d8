"""Folds, and fitting the nuisances on them."""
