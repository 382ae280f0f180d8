"""Other people's scikit-learn estimators: their weights, groups, seeds and missing values."""
