"""The paper's bases: covariates to kernels to principal-component scores."""
