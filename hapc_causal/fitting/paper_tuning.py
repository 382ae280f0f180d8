"""The grids of the paper's experiments, and its rule for the number of components."""

from dataclasses import replace

import numpy as np

from hapc_causal.basis.cache import CachedBasis, leading_rank
from hapc_causal.fitting.members import Member, Tuner
from hapc_causal.fitting.spec import FitSpec
from hapc_causal.solvers.regression import risk

_ALPHAS, _HAR_ALPHAS = np.logspace(1, -9, 25), np.logspace(2, -8, 11)


def tune_as_in_paper(
    spec: FitSpec, tuner: Tuner, cached: CachedBasis, n_jobs: int | None
) -> Member:
    """For each k, λ by cross-validation on the rows of Z_k; then k by training error."""
    sample, n, most = tuner.sample, len(tuner.sample), cached.basis.rank
    if spec.chooses_rank:
        ranks = np.linspace(min(max(5, n // 10), n - 1), n - 1, 10).astype(int)
        most = min(most, leading_rank(len(tuner.full))) if sample.logistic else most
    else:
        ranks = np.array([spec.n_components or most])
    is_har = spec.methods[0] == "ridge" and spec.n_components is None
    grid = (_HAR_ALPHAS if is_har else _ALPHAS) if spec.grid is None else spec.grid

    best, least_error, tried = None, np.inf, []
    for rank in np.unique(np.minimum(ranks, most)).tolist():
        features = replace(tuner.features(cached), rank=rank)
        member = tuner.member(features, spec.methods[0], grid=grid, n_jobs=n_jobs)
        tried.append(member.tried)
        fitted = features.regression(sample).predict(member.model.coefficients[None])  # type: ignore[attr-defined]
        error = risk(sample.target, fitted, sample.weights, sample.logistic)[0]
        if best is None or error < least_error * (1 - 1e-9):
            best, least_error = member, error
    assert best is not None
    return replace(best, tried=np.vstack(tried))
