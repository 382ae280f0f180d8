"""`doubleml_predictions`: the nuisances of DoubleML's models."""
