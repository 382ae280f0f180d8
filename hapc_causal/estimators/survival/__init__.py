"""`survival_tmle`: a treatment given once, and a time to an event."""
