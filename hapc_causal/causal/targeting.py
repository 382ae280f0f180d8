"""Removing the initial fit's bias from one counterfactual mean.

Every estimand is built from means of the outcome under an arm a, among everyone or among those
in an arm b. Let Q be the outcome fit under a, g the propensity and p the probability that the
outcome is observed. Before it is divided by the share of rows that are ``in`` the population, such
a mean m has the influence curve

    in * (Q - m)  +  1{A = a, observed} * h * (Y - Q),

where h is 1 / (g_a p_a) among everyone, and g_b / (g_a p_a) among those in b. TMLE shifts the logit
of Q until the second term averages to zero. AIPW adds that average to the estimate.
`overlap.py` has ``in`` and h for the overlap population.
"""

from numbers import Real
from typing import Any, Literal

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from hapc_causal._runtime.arrays import FloatArray, IntArray
from hapc_causal.causal.linearised import Linearised, Part
from hapc_causal.causal.nuisance import InitialFits
from hapc_causal.causal.overlap import overlap_weights
from hapc_causal.study.study import Study

# Among whom a mean is taken: the rows of one arm, the overlap population, or everyone (None).
Population = int | Literal["overlap"] | None

# Initial fits, scaled to [0, 1], are kept this far from either end so that their logit is finite.
_MARGIN = 0.0005
# A rare outcome's risks are all near one end, so the margin is at most this share of its rate.
_MARGIN_OF_RATE = 0.01


def propensity_bounds(study: Study, option: Any = "auto") -> FloatArray:
    """The floor, for each arm, on the probability of being in it and having an outcome."""
    n, n_arms = len(study.arm), len(study.arm_levels)
    if isinstance(option, str) and option == "auto":
        shares = np.bincount(study.arm, study.row_weights * study.observed, n_arms) / n
        return np.minimum(5 / (np.sqrt(n) * np.log(n)), shares / 10)
    if isinstance(option, bool) or not isinstance(option, Real) or not 0 <= float(option) < 0.5:
        raise ValueError(
            "propensity_bound is the floor on each arm's probability. It must be 'auto' or one "
            f"number from 0 to below 0.5, not {option!r}."
        )
    return np.full(n_arms, float(option))


def residual_weights(
    fits: InitialFits, bounds: FloatArray, arm: int, among: Population = None
) -> FloatArray:
    """h for every row, as if it were in ``arm`` and observed."""
    observed = np.ones(len(fits.fold)) if fits.observed is None else fits.observed[:, arm]
    floor = max(bounds[arm], np.finfo(float).eps)
    if among == arm:
        return 1 / np.maximum(observed, floor)
    if among == "overlap":
        return overlap_weights(fits.propensity)[:, arm] / np.maximum(observed, floor)
    population = 1.0 if among is None else fits.propensity[:, among]
    return population / np.maximum(fits.propensity[:, arm] * observed, floor)


def membership(study: Study, fits: InitialFits, among: Population) -> FloatArray:
    """How much each row counts ``in`` the population."""
    if among == "overlap":
        return overlap_weights(fits.propensity)[np.arange(len(study.arm)), study.arm] ** 2
    return np.ones(len(study.arm)) if among is None else 1.0 * (study.arm == among)


def counterfactual_mean(
    study: Study,
    fits: InitialFits,
    bounds: FloatArray,
    weights: FloatArray,
    arm: int,
    among: Population,
    *,
    targeted: bool,
) -> Linearised:
    """The mean outcome under ``arm``. A row whose weight is zero is outside the population."""
    population = weights if among is None else weights * membership(study, fits, among)
    rows = np.flatnonzero((study.arm == arm) & study.observed & (weights > 0))
    h = (weights * residual_weights(fits, bounds, arm, among))[rows]
    y, fit = study.outcome[rows], fits.outcome[:, arm]

    correction, pull = np.zeros((2, len(weights)))
    pull[rows] = h

    low, high = np.nanmin(study.outcome), np.nanmax(study.outcome)
    if (y == low).all() or (y == high).all():
        # Nothing varies, and no fit should suggest otherwise. This is where TMLE's shift ends.
        return Linearised(float(y[0]), correction, (Part(correction, pull),))
    # How far each row's fit moves when the correction does.
    slope: FloatArray = np.ones(len(fit))
    if targeted:
        rate = (y.mean() - low) / (high - low)
        # An arm may sit at one end of the others' range.
        margins = np.clip(_MARGIN_OF_RATE * np.array([rate, 1 - rate]), 1e-12, _MARGIN)
        scaled: FloatArray = np.clip((fit - low) / (high - low), margins[0], 1 - margins[1])
        scaled = _shift_logit(scaled, rows, (y - low) / (high - low), h)
        fit, slope = low + (high - low) * scaled, scaled * (1 - scaled)

    correction[rows], pull[rows] = h * (y - fit[rows]), h * slope[rows]
    value = (population @ fit + (0.0 if targeted else correction.sum())) / population.sum()
    influence = (population * (fit - value) + correction) / population.mean()

    # The estimate is a mean of the fits over the population, and one of residuals over the arm.
    total = pull.sum() or 1.0
    residuals = (correction - pull * correction.sum() / total) / population.mean()
    of_fits = Part(influence - residuals, population)
    if targeted:
        # The shift divides by the weights that the arm has, and not by those it should have.
        residuals *= population @ slope / total
    bias = 0.0 if fits.bias is None or among == arm else float(fits.bias[arm])
    if among is not None and among != "overlap":
        bias *= weights.sum() / population.sum()
    return Linearised(float(value), influence, (of_fits, Part(residuals, pull)), bias)


def _shift_logit(fit: FloatArray, rows: IntArray, y: FloatArray, h: FloatArray) -> FloatArray:
    """Add to the logit of ``fit`` the constant that leaves no weighted residual on ``rows``."""
    if not h.any():
        return fit
    mean = float(np.average(y, weights=h))
    if not 0 < mean < 1:
        return np.full(len(fit), mean)
    offset = logit(fit)
    own = offset[rows]
    # Beyond these shifts, every row is on one side of the mean.
    bracket = logit(mean) - own.max() - 1, logit(mean) - own.min() + 1
    shift = brentq(lambda shift: h @ (expit(own + shift) - mean), *bracket, xtol=1e-14)
    return expit(offset + shift)
