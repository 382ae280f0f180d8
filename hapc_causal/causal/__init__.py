"""A data frame to a validated study, folds, nuisance fits, targeting and inference."""
