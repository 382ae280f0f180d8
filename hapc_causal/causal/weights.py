"""Inverse-probability weights, and the populations that they make an arm stand for.

The overlap population weights rows by how readily they could have been in any arm. With the
propensities g_k, its weight is t = 1 / sum_k (1 / g_k), which for two arms is g (1 - g) (Li, Morgan
and Zaslavsky 2018; Li and Li 2019). A row of arm k stands for it with the weight t / g_k.

Since t is itself fitted, the influence curve of a mean m has, beside t (Q - m), the term
(Q - m) sum_k (dt / dg_k) (1{A = k} - g_k). The derivative is (t / g_k)², and sum_k g_k (t / g_k)²
is t, so the two add up to (t / g_A)² (Q - m). For two arms that is (A - g)² (Q - m).
"""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hapc_causal import _constants as constants
from hapc_causal._runtime.arrays import BoolArray, FloatArray
from hapc_causal.causal.estimands import Population
from hapc_causal.causal.nuisances import InitialFits
from hapc_causal.data.study import Study

_TINY = np.finfo(float).eps


def vanishing_bound(n_rows: int) -> float:
    """Gruber et al.'s (2022) lower bound on a probability, whose bias vanishes as n grows."""
    return float(5 / (np.sqrt(n_rows) * np.log(n_rows)))


def propensity_bounds(study: Study, option: Any = "auto") -> FloatArray:
    """The lower bound, for each arm, on the probability of being in it and having an outcome."""
    n, n_arms = len(study.arm), len(study.arm_levels)
    if isinstance(option, str) and option == "auto":
        shares = np.bincount(study.arm, study.row_weights * study.observed, n_arms) / n
        if study.trial is not None:
            # The design's probabilities are known, so none of them is to be truncated.
            least = study.trial.probabilities.min(axis=0)
            shares *= least / study.trial.probabilities.mean(axis=0)
        return np.minimum(vanishing_bound(n), shares / constants.SHARE_OVER_FLOOR)
    if isinstance(option, bool) or not isinstance(option, Real) or not 0 <= float(option) < 0.5:
        raise ValueError(
            "propensity_bound is the lower bound on each arm's probability. It must be 'auto' or "
            f"one number from 0 to below 0.5, not {option!r}."
        )
    return np.full(n_arms, float(option))


def residual_weights(
    fits: InitialFits, bounds: FloatArray, arm: int, among: Population = None
) -> FloatArray:
    """The clever covariate of every row, as if it were in ``arm`` and observed."""
    observed = np.ones(len(fits.fold)) if fits.observed is None else fits.observed[:, arm]
    bound = max(bounds[arm], _TINY)
    if among == arm:
        return 1 / np.maximum(observed, bound)
    if among == "overlap":
        return _overlap_weights(fits.propensity)[:, arm] / np.maximum(observed, bound)
    population = 1.0 if among is None else fits.propensity[:, among]
    return population / np.maximum(fits.propensity[:, arm] * observed, bound)


def smoothing_constants(study: Study) -> FloatArray:
    """Each arm's c in `smooth_weights`: 2 / √n for two equal arms, and less for a rare one."""
    shares = np.bincount(study.arm, study.row_weights) / study.row_weights.sum()
    return constants.SMOOTHING * shares * (1 - shares) / np.sqrt(len(study.arm))


def smooth_weights(
    study: Study, fits: InitialFits, bounds: FloatArray, arm: int, among: int | None
) -> FloatArray:
    """As `residual_weights`, with (1 - g) / {g (1 - g) + c} in the place of 1 / g.

    That is 1 / g times a factor that two arms share, and that falls to 0 where overlap is poor. So
    both arms' residuals stand for the same rows, and an error that their fits share cancels.
    """
    g, c = fits.propensity[:, arm], smoothing_constants(study)[arm]
    population = 1.0 if among is None else fits.propensity[:, among]
    return population * (1 - g) / (g * (1 - g) + c) * residual_weights(fits, bounds, arm, arm)


def membership(study: Study, fits: InitialFits, among: Population) -> FloatArray:
    """Each row's weight in the population: an indicator, or (t / g_A)² for the overlap."""
    if among == "overlap":
        return _overlap_weights(fits.propensity)[np.arange(len(study.arm)), study.arm] ** 2
    return np.ones(len(study.arm)) if among is None else 1.0 * (study.arm == among)


def effective_size(weights: FloatArray) -> float:
    """Kish's number of equally weighted rows that would be as informative."""
    return float(weights.sum() ** 2 / (weights @ weights or 1.0))


def _overlap_weights(propensity: FloatArray) -> FloatArray:
    """t / g_k for each row and arm, shape ``(n, n_arms)``."""
    inverse = 1 / np.maximum(propensity, _TINY)
    return inverse / inverse.sum(axis=1, keepdims=True)


def overlap_table(
    study: Study,
    propensities: Sequence[FloatArray],
    truncations: FloatArray,
    bounds: FloatArray,
    among: BoolArray | bool = True,
) -> pd.DataFrame:
    """For each arm, the share of rows below its ``bounds``, and a summary of its weights.

    The share is ``among`` some rows, or all. The weights themselves are truncated at the
    ``truncations``. Repeats are averaged.
    """
    rows = []
    for propensity in propensities:
        truncated = propensity.clip(np.maximum(truncations, _TINY))
        for arm, bound in enumerate(bounds):
            in_arm = (study.arm == arm) & study.observed
            weights = study.row_weights[in_arm] / truncated[in_arm, arm]
            at_bound = np.average(propensity[:, arm] < bound, weights=study.row_weights * among)
            rows.append((arm, at_bound, effective_size(weights), weights.max() / weights.sum()))
    columns = ["arm", "share_at_bound", "effective_size", "largest_weight_share"]
    return pd.DataFrame(rows, columns=columns).groupby("arm").mean()
