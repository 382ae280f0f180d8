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
        ends, reaches = np.zeros((2, 2, X.shape[1]))
        for j, column in enumerate(X.T):
            ordered = np.sort(column)
            for side, values in enumerate([-ordered[::-1], ordered]):
                ends[side, j], reaches[side, j] = _upper_end(values)
        # The lower ends are negated, so the sum is the range.
        low, high = ends + np.maximum(constants.FENCE_MARGIN * ends.sum(axis=0), reaches)
        return cls(-low, high)

    @classmethod
    def of_constants(cls, X: FloatArray) -> Self:
        """Holds only the columns that never vary."""
        slack = np.where(np.ptp(X, axis=0) > 0, np.inf, 0.0)
        return cls(X[0] - slack, X[0] + slack)

    def __call__(self, X: FloatArray) -> FloatArray:
        inside = np.all(X.min(axis=0) >= self.low) and np.all(X.max(axis=0) <= self.high)
        return X if inside else np.clip(X, self.low, self.high)


def _upper_end(ordered: FloatArray) -> tuple[float, float]:
    """The greatest value that no wide gap parts from the bulk, and how far its tail may go on.

    New rows overshoot a long tail by far. A line that stopped short of them would leave residuals
    that can decide an estimate. Where there are strays, whatever lies beyond is taken for one too.
    """
    n_outer = max(int(constants.MOST_STRAYS * len(ordered)), 1)
    if len(ordered) < 10:
        return ordered[-1], 0.0
    # A code for "unknown" can be common, so one last value is a candidate however many share it.
    start = min(len(ordered) - n_outer, int(np.searchsorted(ordered, ordered[-1])))
    outer = ordered[max(start - 1, 0) :]
    spread = outer[:-1] - ordered[n_outer]
    strays = np.flatnonzero((np.diff(outer) > constants.STRAY_GAP * spread) & (spread > 0))
    if len(strays):
        return outer[strays[0]], 0.0
    return ordered[-1], constants.STRAY_GAP * (ordered[-1] - ordered[-1 - n_outer])
