"""Finding clusters and copies that nobody declared.

Rows of one village share the village's covariates, so a fit can tell the villages apart and
memorise each. That is right for a new row of a known village, and ruinous for a new village.
Only ties and order among the covariates are used, so a monotone recoding changes nothing.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.stats import rankdata

from hapc_causal import _constants as constants
from hapc_causal._runtime.arrays import BoolArray, FloatArray, IntArray
from hapc_causal.extensions.knots.screening import design_effects
from hapc_causal.solvers.rows import TrainingRows

_ROWS_EXAMINED = 30_000
_COLUMNS_TO_START_FROM = 4


@dataclass(frozen=True)
class HiddenGroups:
    """Rows that agree in ``columns`` form a group. With ``copies``, they are one observation."""

    columns: IntArray
    known: NDArray[np.uint64]
    copies: bool

    def codes(self, X: FloatArray) -> IntArray:
        return pd.factorize(_fingerprints(X, self.columns))[0]

    def were_seen(self, X: FloatArray) -> BoolArray:
        return np.isin(_fingerprints(X, self.columns), self.known)


def find_hidden_groups(X: FloatArray, target: FloatArray) -> HiddenGroups | None:
    """The grouping by tied covariates in which the target has most of its own to memorise."""
    # A column that never varied must not make a new row's group a stranger.
    varying = np.flatnonzero(np.ptp(X, axis=0) > 0)
    head, target = X[:_ROWS_EXAMINED, varying], target[:_ROWS_EXAMINED]
    # Ranks keep a long tail from passing for the effects of a few groups.
    target = rankdata(target, axis=0)
    best, most = None, constants.WORTH_HOLDING_OUT
    for candidate in dict.fromkeys(tuple(columns) for columns in _tied_columns(head)):
        columns = np.array(candidate, dtype=np.intp)
        share, within, mean_size = _own_effects(head[:, columns], target)
        # A few levels of one column are an ordinary covariate.
        if share > most and (len(head) / mean_size >= constants.ENOUGH_GROUPS or len(columns) > 1):
            best, most = (columns, within == 0 and mean_size < constants.MOST_COPIES), share
    if best is None:
        return None
    columns, copies = best
    known = np.unique(_fingerprints(X, varying[columns]))
    return HiddenGroups(varying[columns], known, copies and len(columns) == len(varying))


@dataclass(frozen=True)
class Tempering:
    """Shrinks probabilities for new groups, as if a few more groups had shown no pattern.

    Forty villages can seem to follow any pattern, even when held out. The near certainty that
    results would be an enormous weight in DoubleML.
    """

    overall: FloatArray
    share: float

    @classmethod
    def of(cls, rows: TrainingRows) -> "Tempering":
        inflation = max(design_effects(y[:, None], y, rows.groups)[0] for y in rows.target.T)
        share = constants.PSEUDO_GROUPS / (len(rows) / inflation + constants.PSEUDO_GROUPS)
        return cls(np.average(rows.target, axis=0, weights=rows.weights), share)

    def __call__(self, mean: FloatArray) -> FloatArray:
        return mean + self.share * (self.overall - mean)


def _tied_columns(X: FloatArray) -> Iterator[IntArray]:
    """Sets of columns that might belong to a cluster and not to its rows."""
    ordered = np.sort(X, axis=0)
    n_values = 1 + np.count_nonzero(ordered[1:] != ordered[:-1], axis=0)
    repeated = np.flatnonzero(n_values < 0.95 * len(X))
    if not len(repeated):
        return
    yield repeated
    values = X[:, repeated]
    shuffled = values[np.random.default_rng(0).permutation(len(X))]
    parted_by_chance = np.mean(shuffled[1:] != shuffled[:-1], axis=0)

    # Neighbours in the file, as data are often sorted by cluster; then in each finest column.
    finest = np.argsort(-n_values[repeated], kind="stable")[:_COLUMNS_TO_START_FROM]
    for start in [None, *finest]:
        rows = values if start is None else values[np.argsort(values[:, start], kind="stable")]
        parted = rows[1:] != rows[:-1]
        parted = parted if start is None else parted[~parted[:, start]]
        margin = constants.TIED + 3 / np.sqrt(len(parted) * parted_by_chance + 1)
        yield repeated[parted.mean(axis=0) <= parted_by_chance * (1 - margin)]

    rare = repeated[(n_values[repeated] == 2) & (np.mean(values == values.max(axis=0), 0) < 0.3)]
    if (
        len(rare) >= constants.ENOUGH_GROUPS
        and np.sum(X[:, rare] == ordered[-1, rare], axis=1).max() == 1
    ):
        yield rare


def _own_effects(key: FloatArray, target: FloatArray) -> tuple[float, float, float]:
    """The share of variance in groups' own effects, the variance within, and the mean size.

    A trend or a smooth curve in the key is no effect of their own. So the trend is removed, and
    each group is compared with the next in order. The share is 0 if it could be chance.
    """
    if not key.size:
        return 0.0, 0.0, 1.0
    order = np.lexsort(key.T[::-1])
    starts = np.flatnonzero(np.append(True, (np.diff(key[order], axis=0) != 0).any(axis=1)))
    n_spare, sizes = len(key) - len(starts), np.diff(starts, append=len(key))
    total, several = float(target.var(axis=0).sum()), sizes > 1
    if several.sum() < constants.FEWEST_GROUPS or n_spare < max(0.05 * len(key), 10) or total == 0:
        return 0.0, 0.0, 1.0
    means = np.add.reduceat(target[order], starts) / sizes[:, None]
    within = float(np.sum(np.square(target[order] - np.repeat(means, sizes, 0))) / n_spare)
    means, sizes = means[several], sizes[several]
    if 3 * key.shape[1] < len(sizes):
        trend = np.column_stack(
            [np.ones(len(sizes)), rankdata(key[order[starts[several]]], axis=0)]
        )
        root = np.sqrt(sizes)[:, None]
        means = means - trend @ np.linalg.lstsq(trend * root, means * root)[0]
    precision = 1 / (1 / sizes[1:] + 1 / sizes[:-1])
    between = np.mean(np.square(np.diff(means, axis=0)).sum(axis=1) * precision)
    if between < within * (1 + 3 * np.sqrt(3 / len(sizes) + 2 / n_spare)):
        return 0.0, within, 1.0
    # The first row of a group has nothing to be memorised from.
    share = (between - within) / (2 * precision.mean() * total) * n_spare / len(key)
    return float(share), within, len(key) / len(starts)


def _fingerprints(X: FloatArray, columns: IntArray) -> NDArray[np.uint64]:
    """Fractions count only to single precision, so that 3 * 0.1 is 0.3. A long code stays whole."""
    values = X[:, columns]
    fractions = values != values.round()
    values[fractions] = values[fractions].astype(np.float32)
    # Adding zero makes -0.0 and 0.0 the same bits.
    return pd.util.hash_pandas_object(pd.DataFrame(values + 0.0), index=False).to_numpy()
