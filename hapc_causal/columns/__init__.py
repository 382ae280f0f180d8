"""One column of a data frame to numbers or labels."""
