"""Covariates to kernels to principal-component scores. Never sees an outcome."""
