"""Recodings of complete covariates that keep a far-out value from deciding a fit."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtri

from hapc_causal._runtime.arrays import FloatArray, IntArray

# At most this share of the rows, at either end of a column, can be strays...
_MOST_STRAYS = 0.02
# ...and they lie this many times further out than the other values spread.
_STRAY_GAP = 2.0
# A fit may follow its trend this share of the range past the last ordinary value.
_MARGIN = 0.1
_N_QUANTILES = 33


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
        return cls(low - _MARGIN * (high - low), high + _MARGIN * (high - low))

    def __call__(self, X: FloatArray) -> FloatArray:
        inside = np.all(X.min(axis=0) >= self.low) and np.all(X.max(axis=0) <= self.high)
        return X if inside else np.clip(X, self.low, self.high)


def _last_ordinary(ordered: FloatArray) -> float:
    """The greatest value that no wide gap parts from the bulk."""
    n_outer = max(int(_MOST_STRAYS * len(ordered)), 1)
    if len(ordered) < 10:
        return ordered[-1]
    # A code for "unknown" can be common, so one last value is a candidate however many share it.
    start = min(len(ordered) - n_outer, int(np.searchsorted(ordered, ordered[-1])))
    outer = ordered[max(start - 1, 0) :]
    spread = outer[:-1] - ordered[n_outer]
    strays = np.flatnonzero((np.diff(outer) > _STRAY_GAP * spread) & (spread > 0))
    return outer[strays[0]] if len(strays) else ordered[-1]


@dataclass(frozen=True)
class NormalScores:
    """Replaces a value by the normal score of the greatest training value that it reaches.

    Every indicator with a knot at a training value is the same before and after.
    """

    values: tuple[FloatArray, ...]
    scores: tuple[FloatArray, ...]

    @classmethod
    def fit(cls, X: FloatArray) -> Self:
        values, scores = [], []
        for column in X.T:
            distinct, counts = np.unique(column, return_counts=True)
            normal = ndtri((np.cumsum(counts) - counts / 2) / len(X))
            values.append(distinct)
            scores.append(np.concatenate([[normal[0] - 1e-6], normal]))
        return cls(tuple(values), tuple(scores))

    def __call__(self, X: FloatArray) -> FloatArray:
        recoded = np.empty(X.shape)
        for j, (values, scores) in enumerate(zip(self.values, self.scores, strict=True)):
            recoded[:, j] = scores[np.searchsorted(values, X[:, j], "right")]
        return recoded


@dataclass(frozen=True)
class Unskewed:
    """Some ``columns``, each standardised, and as its skewness nears 1, made its normal score.

    The map is linear between quantiles, and flat beyond the range.
    """

    columns: IntArray
    knots: tuple[FloatArray, ...]
    values: tuple[FloatArray, ...]

    @classmethod
    def fit(cls, X: FloatArray, columns: IntArray) -> Self:
        """The ``columns`` must vary."""
        places = np.linspace(0, len(X) - 1, _N_QUANTILES).round().astype(np.intp)
        knots, values = [], []
        for ordered in np.sort(X[:, columns], axis=0).T:
            knots.append(at := np.unique(ordered[places]))
            centre, scale = ordered.mean(), ordered.std()
            if len(at) == 2:
                # Half the range keeps a rare indicator from being scaled up as if it were common.
                values.append(2 * (at - centre) / (at[1] - at[0]))
                continue
            ranks = np.searchsorted(ordered, at) + np.searchsorted(ordered, at, "right")
            standard = (ordered - centre) / scale
            lean = min((standard**2 @ standard / len(X)) ** 2, 1.0)
            mixed = (1 - lean) * (at - centre) / scale + lean * ndtri(ranks / (2 * len(X)))
            recoded = np.interp(ordered, at, mixed)
            values.append((mixed - recoded.mean()) / recoded.std())
        return cls(columns, tuple(knots), tuple(values))

    def __call__(self, X: FloatArray) -> FloatArray:
        maps = zip(self.columns, self.knots, self.values, strict=True)
        return np.array([np.interp(X[:, j], knots, values) for j, knots, values in maps]).T
