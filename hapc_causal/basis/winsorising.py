"""Winsorising complete covariates, so that a far-out value cannot decide a line."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from hapc_causal import _constants as constants
from hapc_causal._runtime.arrays import FloatArray


@dataclass(frozen=True)
class Fences:
    """Holds each column within a little of the range of its ordinary values."""

    low: FloatArray
    high: FloatArray

    @classmethod
    def fit(cls, X: FloatArray) -> Self:
        limits = np.zeros((2, X.shape[1]))
        for j, column in enumerate(X.T):
            ordered = np.sort(column)
            limits[:, j] = -_last_ordinary(-ordered[::-1]), _last_ordinary(ordered)
        low, high = limits
        return cls(
            low - constants.FENCE_MARGIN * (high - low),
            high + constants.FENCE_MARGIN * (high - low),
        )

    @classmethod
    def of_constants(cls, X: FloatArray) -> Self:
        """Holds only the columns that never vary."""
        slack = np.where(np.ptp(X, axis=0) > 0, np.inf, 0.0)
        return cls(X[0] - slack, X[0] + slack)

    def __call__(self, X: FloatArray) -> FloatArray:
        inside = np.all(X.min(axis=0) >= self.low) and np.all(X.max(axis=0) <= self.high)
        return X if inside else np.clip(X, self.low, self.high)


def _last_ordinary(ordered: FloatArray) -> float:
    """The greatest value that no wide gap parts from the bulk."""
    n_outer = max(int(constants.MOST_STRAYS * len(ordered)), 1)
    if len(ordered) < 10:
        return ordered[-1]
    # A code for "unknown" can be common, so one last value is a candidate however many share it.
    start = min(len(ordered) - n_outer, int(np.searchsorted(ordered, ordered[-1])))
    outer = ordered[max(start - 1, 0) :]
    spread = outer[:-1] - ordered[n_outer]
    strays = np.flatnonzero((np.diff(outer) > constants.STRAY_GAP * spread) & (spread > 0))
    return outer[strays[0]] if len(strays) else ordered[-1]
