"""Positivity for a continuous exposure: which rows could have had which doses.

A dose is out of a row's reach if it lies further from the row's fitted centre than any row's own
exposure does. That misses a hard limit on one side, as when nobody can cut more than they smoke.
So it is also out of reach if a covariate of the row is beyond its range among all who had that dose
or a more extreme one, and chance cannot explain so narrow a range. Rows of a cluster that are alike
in the covariate count for less in that.
"""

from typing import Any

import numpy as np
import pandas as pd

from hapc_causal._runtime.arrays import BoolArray, FloatArray, IntArray
from hapc_causal.diagnostics.regions import within_clusters
from hapc_causal.estimators.exposure.nuisances import ExposureFits
from hapc_causal.estimators.exposure.reading import Exposure

# The share of the rows' own distances that are set aside, at each end, as strays.
_RAREST = 0.001
_FALSE_ALARM = 0.001
# A range is taken among this many rows at least, and from a sample of this many at most.
_FEWEST_ROWS, _MOST_ROWS = 30, 5000


class Reach:
    def __init__(
        self,
        exposure: Exposure,
        covariates: FloatArray,
        cluster: IntArray | None,
        fits: ExposureFits,
    ) -> None:
        self._exposure, self._covariates, self._fits = exposure, covariates, fits
        self._ends = np.quantile(self._distance(exposure.values), [_RAREST, 1 - _RAREST])
        order = np.argsort(exposure.values, kind="stable")[:: 1 + len(covariates) // _MOST_ROWS]
        self._doses = exposure.values[order]
        # The lowest and highest of each covariate, among the k lowest doses and the k highest.
        self._limits = []
        for rows in (order, order[::-1]):
            X = covariates[rows]
            n_draws = _draws_so_far(X, None if cluster is None else cluster[rows])
            self._limits.append([sign * _least_so_far(sign * X, n_draws) for sign in (1, -1)])

    def excludes(self, doses: Any) -> BoolArray:
        """The rows that could not have had the dose, or each its own of the ``doses``."""
        distance, (values, _) = self._distance(doses), self._exposure.distinct
        found = (distance < self._ends[0]) | (distance > self._ends[1])
        found |= (doses < values[0]) | (doses > values[-1])
        n_rows = len(self._doses)
        counts = (
            np.searchsorted(self._doses, doses, "right"),
            n_rows - np.searchsorted(self._doses, doses),
        )
        for (lowest, highest), n_beyond in zip(self._limits, counts, strict=True):
            k = np.clip(n_beyond, _FEWEST_ROWS, n_rows) - 1
            for column, low, high in zip(self._covariates.T, lowest.T, highest.T, strict=True):
                found |= (column < low[k]) | (column > high[k])
        return found

    def _distance(self, doses: Any) -> FloatArray:
        return (self._exposure.normal_scores(doses) - self._fits.centre) / self._fits.spread


def _draws_so_far(X: FloatArray, cluster: IntArray | None) -> FloatArray:
    """How many independent values each column's first k rows are worth."""
    gains = np.where(np.isnan(X), 0.0, 1.0)
    if cluster is not None:
        for column, gain in zip(X.T, gains.T, strict=True):
            known = gain > 0
            if known.any():
                own = pd.factorize(cluster[known])[0]
                alike = within_clusters(pd.Series(column[known]).rank().to_numpy(), own)
                # A cluster's first m rows are worth m / (1 + (m - 1) alike).
                before = pd.Series(own).groupby(own).cumcount().to_numpy()
                worth = [m / (1 + (m - 1).clip(0) * alike) for m in (before, before + 1)]
                gain[known] = worth[1] - worth[0]
    return np.cumsum(gains, axis=0)


def _least_so_far(X: FloatArray, n_draws: FloatArray) -> FloatArray:
    """Each column's least value in its first k rows; or -inf, if chance could have left it so."""
    least, n_known = np.fmin.accumulate(X), np.sum(~np.isnan(X), axis=0)
    for j, column in enumerate(np.sort(X, axis=0).T):
        below = np.searchsorted(column, least[:, j]) / max(n_known[j], 1)
        chance = 4 * X.shape[1] * (1 - below) ** n_draws[:, j]
        least[~(chance < _FALSE_ALARM), j] = -np.inf
    return least
