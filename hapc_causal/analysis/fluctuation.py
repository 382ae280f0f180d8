"""TMLE's fluctuation of one regression, and of a sequence of them.

In a sequence, each regression's target is the fit of the one before, and the estimate is the mean
of the last fit. With the clever covariates h, the influence curve is

    last fit - estimate  +  the sum over the regressions of h * (target - fit).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from hapc_causal._runtime.arrays import FloatArray, IntArray
from hapc_causal.inference.linearised import Linearised, Part

# Initial fits, scaled to [0, 1], are kept this far from either end so that their logit is finite.
_MARGIN = 0.0005
# A rare outcome's risks are all near one end, so the margin is at most this share of its rate.
_MARGIN_OF_RATE = 0.01
_ROUNDING = 1e-12


def fluctuate(
    fit: FloatArray,
    rows: IntArray,
    y: FloatArray,
    h: FloatArray,
    weights: FloatArray,
    span: tuple[float, float],
) -> tuple[FloatArray, FloatArray]:
    """The ``fit`` with no weighted residual left on ``rows``, and how far each row moves with it.

    ``y``, ``h`` and the sampling ``weights`` are those of the ``rows``. The fit stays in ``span``.
    """
    low, high = span
    if low == high or not len(rows):
        return fit.clip(low, high), np.ones(len(fit))
    scaled, y = (fit - low) / (high - low), (y - low) / (high - low)
    inside = bool(np.all((scaled >= 0) & (scaled <= 1)))
    # A saturated fit has nothing to correct, and the margin would only spoil it.
    if not inside or abs(h @ (y - scaled[rows])) > _ROUNDING * h.sum():
        # In the population: half of a case-control sample has a disease, however rare it is.
        rate = np.average(y, weights=weights)
        # An arm may sit at one end of the others' range.
        margins = np.clip(_MARGIN_OF_RATE * np.array([rate, 1 - rate]), _ROUNDING, _MARGIN)
        scaled = _shift_logit(np.clip(scaled, margins[0], 1 - margins[1]), rows, y, h)
    return low + (high - low) * scaled, scaled * (1 - scaled)


def _shift_logit(fit: FloatArray, rows: IntArray, y: FloatArray, h: FloatArray) -> FloatArray:
    """Add to the logit of ``fit`` the constant that leaves no weighted residual on ``rows``."""
    if not h.any():
        return fit
    mean = float(np.average(y, weights=h))
    if not 0 < mean < 1:
        return np.full(len(fit), mean).clip(0, 1)
    offset = logit(fit)
    own = offset[rows]
    # Beyond these shifts, every row is on one side of the mean.
    bracket = logit(mean) - own.max() - 1, logit(mean) - own.min() + 1
    shift = brentq(lambda shift: h @ (expit(own + shift) - mean), *bracket, xtol=1e-14)
    return expit(offset + shift)


class Step(NamedTuple):
    """One regression of a sequence, once fluctuated. Each array has a value for every row.

    ``h`` includes the sampling weights, and it and the ``residuals`` are 0 off the fitted rows.
    """

    fit: FloatArray
    slope: FloatArray
    h: FloatArray
    residuals: FloatArray

    @classmethod
    def of(
        cls,
        fit: FloatArray,
        y: FloatArray,
        h: FloatArray,
        weights: FloatArray,
        span: tuple[float, float],
    ) -> "Step":
        rows, residuals = np.flatnonzero(h), np.zeros(len(h))
        fit, slope = fluctuate(fit, rows, y[rows], h[rows], weights[rows], span)
        residuals[rows] = y[rows] - fit[rows]
        return cls(fit, slope, h, residuals)

    def part(self, served: FloatArray, h: FloatArray | None = None) -> Part:
        """Its share of the error, when its fit is averaged with the weights ``served``.

        The shift divides by the weights that the fitted rows have, and not by those they should
        have. ``h`` replaces the clever covariate.
        """
        h = self.h if h is None else h
        leverage = h * self.slope
        if not leverage.any():
            return Part(0 * h, h)
        residuals = h * self.residuals - leverage * (h @ self.residuals) / leverage.sum()
        return Part(residuals * (served @ self.slope) / leverage.sum(), leverage)


def sequential_mean(
    fit: FloatArray, weights: FloatArray, corrections: FloatArray, parts: Sequence[Part]
) -> Linearised:
    """The mean of the last ``fit``. ``corrections`` sums h * (target - fit) over the steps."""
    mean, scale = Linearised.mean(fit, weights), weights.mean()
    scaled = (Part(part.influence / scale, part.weights) for part in parts)
    return Linearised(mean.value, mean.influence + corrections / scale, (*mean.parts, *scaled))
