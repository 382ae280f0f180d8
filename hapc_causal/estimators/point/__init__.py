"""`tmle` and `aipw`: a treatment given once, and a continuous or binary outcome."""
