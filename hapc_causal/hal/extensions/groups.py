"""Groups of rows: random effects for covariates with many labels, and undeclared clusters.

A few leading components cannot hold hundreds of indicators. So those are kept out of the bases,
and fitted afterwards in a generalised linear mixed model whose offset is the library's fit. It also
refits the arms' effects and the covariates' slopes, which the labels confounded. Each block of
coefficients has a ridge penalty of its own, from Schall's (1991) iteration for the variance
components: the dispersion times the block's degrees of freedom, over its sum of squares.

The library's fit must not mistake the labels' effects for noise, or attribute them to a covariate
that is correlated with the labels. So it gets a pilot estimate of them as an offset, which is one
step of backfitting.

Undeclared clusters are sought because they mislead cross-validation.
Rows of one village share the village's covariates, so a fit can tell the villages apart and
memorise each. That is right for a new row of a known village, and ruinous for a new village.
Only ties and order among the covariates are used, so a monotone recoding changes nothing.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import cg
from scipy.spatial import KDTree
from scipy.special import expit, logit
from scipy.stats import rankdata

from hapc_causal import _constants as constants
from hapc_causal._runtime.arrays import FloatArray, IntArray
from hapc_causal.hal.basis import Basis, BasisSpec, leading_rank
from hapc_causal.hal.extensions.knot_terms import target_design_effect
from hapc_causal.hal.regression import inverse_link
from hapc_causal.hal.tuning import TrainingRows

_ROUNDS = 20


@dataclass(frozen=True)
class Factors:
    """Long runs of adjacent, mutually exclusive indicators, each of which encodes one covariate.

    An indicator is on where it exceeds its threshold.
    """

    runs: tuple[slice, ...] = ()
    thresholds: tuple[FloatArray, ...] = ()

    @classmethod
    def find(cls, X: FloatArray) -> Self:
        """``X`` may hold NaN. Indicators may have been rescaled, and some may never be on."""
        low, high = np.fmin.reduce(X, axis=0), np.fmax.reduce(X, axis=0)
        starts, covered, gaps = [], None, np.isnan(X)
        for j, column in enumerate(X.T):
            on = column > low[j]
            is_indicator = bool(np.all(column[on] == high[j]))
            # One covariate's indicators are missing in the same rows, so other gaps start a run.
            gaps_differ = bool(np.any(gaps[:, j] != gaps[:, j - 1]))
            if covered is None or not is_indicator or gaps_differ or covered[on].any():
                starts.append(j)
                covered = on if is_indicator else None
            else:
                covered |= on
        runs = [
            run
            for run in map(slice, starts, [*starts[1:], X.shape[1]])
            if np.sum(high[run] > low[run]) > constants.MANY_LABELS
        ]
        middle = np.where(high > low, (low + high) / 2, np.inf)
        return cls(tuple(runs), tuple(middle[run] for run in runs))

    def split(self, X: FloatArray) -> tuple[FloatArray, IntArray]:
        """The other columns, and each factor's code: from 1, 0 if none is on, and last for NaN."""
        labels, others = np.zeros((len(X), len(self.runs)), np.intp), np.ones(X.shape[1], bool)
        for k, (run, thresholds) in enumerate(zip(self.runs, self.thresholds, strict=True)):
            on, others[run] = X[:, run] > thresholds, False
            labels[:, k] = on.any(axis=1) * (1 + on.argmax(axis=1))
            labels[np.isnan(X[:, run.start]), k] = len(thresholds) + 1
        return np.ascontiguousarray(X[:, others]) if self.runs else X, labels


@dataclass(frozen=True)
class RandomEffects:
    """What the mixed model adds to a fit's linear predictor.

    ``on_columns`` are the coefficients of the arms and of the scores of ``basis``.
    """

    basis: Basis
    on_columns: FloatArray
    on_labels: FloatArray
    n_labels: IntArray
    logistic: bool

    @classmethod
    def fit(
        cls, rows: TrainingRows, means: FloatArray, undersmooth: float, basis: Basis | None = None
    ) -> Self:
        """``means`` are the library's on ``rows``, of shape (n_arms, n, n_targets).

        The covariates enter linearly, unless another ``basis`` is given.
        """
        labels, basis = rows.bases.labels, basis or rows.bases[BasisSpec("linear", 1)].basis
        n_labels = labels.max(axis=0) + 1
        columns = [np.eye(rows.n_arms)[rows.arm], basis(rows.X)]
        blocks = _label_blocks(labels[rows.rows], n_labels, rows.arm, rows.n_arms)
        own = means[rows.arm, np.arange(len(rows))]
        offsets = logit(own) if rows.logistic else own
        fits = [
            _fit_mixed_model(columns, blocks, offset, y, rows.weights, rows.logistic, undersmooth)
            for offset, y in zip(offsets.T, rows.target.T, strict=True)
        ]
        on_columns, on_labels = np.split(np.column_stack(fits), [rows.n_arms + basis.rank])
        return cls(basis, on_columns, on_labels, n_labels, rows.logistic)

    def of_labels(self, rows: TrainingRows) -> FloatArray:
        """The labels' effects on these rows, as an offset for the library's fit.

        Labels that are nested in clusters are left out. Their effects are unknown in a new cluster,
        so the library must learn what the covariates can predict of them.
        """
        labels = rows.bases.labels[rows.rows]
        if rows.groups is not None:
            nested = [_mostly_nested(codes, rows.groups) for codes in labels.T]
            labels = np.where(nested, self.n_labels, labels)
        return self._of_labels(labels, rows.arm, rows.n_arms)

    def added_to(self, means: FloatArray, X: FloatArray, labels: IntArray) -> FloatArray:
        on_arms, slopes = np.split(self.on_columns, [len(means)])
        link = (logit(means) if self.logistic else means) + self.basis(X) @ slopes
        for arm in range(len(link)):
            link[arm] += on_arms[arm] + self._of_labels(labels, np.full(len(X), arm), len(link))
        return inverse_link(link, self.logistic)

    def _of_labels(self, labels: IntArray, arm: IntArray, n_arms: int) -> FloatArray:
        return sparse.hstack(_label_blocks(labels, self.n_labels, arm, n_arms)) @ self.on_labels


def pilot_effects(rows: TrainingRows, max_degree: int | None) -> FloatArray:
    """The labels' effect on each row, from a mixed model on a first-order basis."""
    spec = BasisSpec.of("first_order", min(max_degree or 2, 2), "auto", rows.bases.X.shape[1])
    basis = rows.bases[spec].basis.leading(leading_rank(len(rows.bases.X)))
    mean = np.average(rows.target, axis=0, weights=rows.weights)
    mean = mean.clip(1e-6, 1 - 1e-6) if rows.logistic else mean
    means = np.broadcast_to(mean, (rows.n_arms, *rows.target.shape))
    return RandomEffects.fit(rows, means, 1.0, basis).of_labels(rows)


def indicators(codes: IntArray, n_codes: int) -> sparse.csr_array:
    """A column for each code. A code past the last has none."""
    known = np.flatnonzero(codes < n_codes)
    return sparse.csr_array((np.ones(len(known)), (known, codes[known])), (len(codes), n_codes))


def _mostly_nested(codes: IntArray, groups: IntArray) -> bool:
    """Whether most rows have a label that occurs in no other group."""
    n_groups = np.bincount(np.unique(np.column_stack([codes, groups]), axis=0)[:, 0])
    return bool(np.median(n_groups[codes]) == 1)


def _label_blocks(
    labels: IntArray, n_labels: IntArray, arm: IntArray, n_arms: int
) -> list[sparse.csr_array]:
    """Each factor, alone and within each arm."""
    blocks = []
    for codes, size in zip(labels.T, n_labels.tolist(), strict=True):
        blocks.append(indicators(codes, size))
        if n_arms > 1:
            blocks.append(indicators(codes * n_arms + arm, size * n_arms))
    return blocks


def _fit_mixed_model(
    columns: list[FloatArray],
    labels: list[sparse.csr_array],
    offset: FloatArray,
    target: FloatArray,
    weights: FloatArray,
    logistic: bool,
    undersmooth: float,
) -> FloatArray:
    """Penalised quasi-likelihood: a Newton step and an update of the penalties, in turn.

    Each of ``columns`` and ``labels`` is a block. The first is unpenalised.
    """
    dense, label_columns = np.hstack(columns), sparse.hstack(labels, format="csr")
    widths = [one.shape[1] for one in [*columns, *labels]]
    block = np.repeat(np.arange(len(widths)), widths)
    coefficients, penalties, link = np.zeros(len(block)), np.ones(len(widths)), offset.copy()
    hessian = None
    for rounds_left in range(_ROUNDS, 0, -1):
        mean = expit(link) if logistic else link
        curvature = weights * (mean * (1 - mean) if logistic else 1.0)
        if logistic or hessian is None:
            hessian = _hessian(dense, label_columns, curvature)
        residuals, diagonal = weights * (target - mean), hessian.diagonal()
        if rounds_left > 2 and coefficients.any():
            # Labels hardly overlap, so the Hessian's diagonal gives their degrees of freedom.
            effective_df = np.bincount(block, diagonal / (diagonal + penalties[block]), len(widths))
            residual_df_share = max(1 - effective_df.sum() / len(target), 1 / len(target))
            dispersion = residuals @ residuals / (curvature.sum() * residual_df_share)
            explained = np.bincount(block, coefficients**2, len(widths))
            penalties = (
                dispersion * effective_df / (explained + 1e-9 * dispersion * effective_df + 1e-300)
            )
            penalties = penalties.clip(constants.LEAST_PENALTY if logistic else 1e-6)
        # The noise in hundreds of independent effects averages out, so they are shrunk still less.
        ridge = penalties[block] / (undersmooth**2 if rounds_left <= 2 else 1.0)
        ridge[block == 0] = 1e-6
        slope = np.append(residuals @ dense, residuals @ label_columns) - ridge * coefficients
        penalised, scaling = hessian + sparse.diags_array(ridge), 1 / (diagonal + ridge)
        # A step that is cut short is still downhill, and the next round carries on from it.
        step = cg(penalised, slope, rtol=1e-4, maxiter=50, M=sparse.diags_array(scaling))[0]
        change = dense @ step[: dense.shape[1]] + label_columns @ step[dense.shape[1] :]
        # Far from the optimum, a logistic Newton step can overshoot without limit.
        damping = max(np.abs(change).max() / 2 if logistic else 1.0, 1.0)
        coefficients += step / damping
        link += change / damping
    return coefficients


def _hessian(
    dense: FloatArray, label_columns: sparse.csr_array, curvature: FloatArray
) -> sparse.csr_array:
    """By blocks, since a sparse product of the dense columns would be slow."""
    rooted, weighted = dense * np.sqrt(curvature)[:, None], label_columns.T * curvature
    across = sparse.csr_array(weighted @ dense)
    blocks = [[rooted.T @ rooted, across.T], [across, weighted @ label_columns]]
    return sparse.block_array(blocks, format="csr")


_ROWS_EXAMINED = 30_000
_COLUMNS_TO_START_FROM = 4
# A group reaches this share of the way to its neighbour, as measured on so many groups.
_SHARE_OF_SPACING, _GROUPS_EXAMINED = 0.1, 200


@dataclass(frozen=True)
class HiddenGroups:
    """Rows that agree in ``columns`` form a group. With ``copies``, they are one observation.

    ``known`` has each training group's values in those columns.
    """

    columns: IntArray
    known: FloatArray
    copies: bool

    def codes(self, X: FloatArray) -> IntArray:
        return _group_codes(X[:, self.columns])

    def nearest(self, X: FloatArray) -> tuple[FloatArray, IntArray]:
        """How far each row counts as of a known group, from 0 to 1, and which group that is.

        Membership falls smoothly with distance, and is 0 well short of the typical next group.
        """
        tree, scale, reach = self._neighbourhoods
        distance, group = tree.query(X[:, self.columns] / scale, distance_upper_bound=reach)
        return np.square(1 - np.minimum(distance / reach, 1) ** 2), group

    @cached_property
    def _neighbourhoods(self) -> tuple[KDTree, FloatArray, float]:
        scale = np.where(np.ptp(self.known, axis=0) > 0, self.known.std(axis=0), 1.0)
        tree = KDTree(self.known / scale)
        spacing = np.median(tree.query(tree.data[:_GROUPS_EXAMINED], [2])[0])
        return tree, scale, _SHARE_OF_SPACING * float(spacing)


def find_hidden_groups(X: FloatArray, target: FloatArray) -> HiddenGroups | None:
    """The grouping by tied covariates whose group effects explain the most of the target."""
    # A new value in a constant column must not make a known group look new.
    varying = np.flatnonzero(np.ptp(X, axis=0) > 0)
    head, target = X[:_ROWS_EXAMINED, varying], target[:_ROWS_EXAMINED]
    # With ranks, a long tail is not mistaken for the effects of a few groups.
    target = rankdata(target, axis=0)
    best, most = None, constants.LEAST_GROUP_VARIANCE
    for candidate in dict.fromkeys(tuple(columns) for columns in _tied_columns(head)):
        columns = np.array(candidate, dtype=np.intp)
        share, within, mean_size = _group_effects(head[:, columns], target)
        # A few levels of one column are an ordinary covariate.
        if share > most and (len(head) / mean_size >= constants.ENOUGH_GROUPS or len(columns) > 1):
            best, most = (columns, within == 0 and mean_size < constants.MOST_COPIES), share
    if best is None:
        return None
    columns, copies = best
    values = X[:, varying[columns]]
    known = values[np.unique(_group_codes(values), return_index=True)[1]]
    return HiddenGroups(varying[columns], known, copies and len(columns) == len(varying))


@dataclass(frozen=True)
class ProbabilityShrinkage:
    """Shrinks probabilities for new groups, as if a few more groups had shown no pattern.

    A few dozen clusters can fit a pattern by chance, even when held out. The probabilities near 0
    or 1 that result would become enormous weights in DoubleML.
    """

    overall: FloatArray
    share: float

    @classmethod
    def of(cls, rows: TrainingRows) -> "ProbabilityShrinkage":
        inflation = target_design_effect(rows.target, rows.groups)
        share = constants.PSEUDO_GROUPS / (len(rows) / inflation + constants.PSEUDO_GROUPS)
        return cls(np.average(rows.target, axis=0, weights=rows.weights), share)

    def __call__(self, mean: FloatArray) -> FloatArray:
        return mean + self.share * (self.overall - mean)


def _tied_columns(X: FloatArray) -> Iterator[IntArray]:
    """Sets of columns that might be constant within clusters."""
    ordered = np.sort(X, axis=0)
    n_values = 1 + np.count_nonzero(ordered[1:] != ordered[:-1], axis=0)
    repeated = np.flatnonzero(n_values < 0.95 * len(X))
    if not len(repeated):
        return
    yield repeated
    values = X[:, repeated]
    shuffled = values[np.random.default_rng(0).permutation(len(X))]
    differs_by_chance = np.mean(shuffled[1:] != shuffled[:-1], axis=0)

    # Compare adjacent rows: first as given, since data are often sorted by cluster, and then
    # sorted by each of the columns with the most values.
    finest = np.argsort(-n_values[repeated], kind="stable")[:_COLUMNS_TO_START_FROM]
    for start in [None, *finest]:
        rows = values if start is None else values[np.argsort(values[:, start], kind="stable")]
        differs = rows[1:] != rows[:-1]
        differs = differs if start is None else differs[~differs[:, start]]
        margin = constants.TIE_MARGIN + 3 / np.sqrt(len(differs) * differs_by_chance + 1)
        yield repeated[differs.mean(axis=0) <= differs_by_chance * (1 - margin)]

    rare = repeated[(n_values[repeated] == 2) & (np.mean(values == values.max(axis=0), 0) < 0.3)]
    if (
        len(rare) >= constants.ENOUGH_GROUPS
        and np.sum(X[:, rare] == ordered[-1, rare], axis=1).max() == 1
    ):
        yield rare


def _group_effects(key: FloatArray, target: FloatArray) -> tuple[float, float, float]:
    """The share of variance due to groups, the variance within them, and their mean size.

    A trend or a smooth curve in the key is not a group effect. So the trend is removed, and
    each group is compared with the next in order. The share is 0 if it could be chance.
    """
    if not key.size:
        return 0.0, 0.0, 1.0
    order = np.lexsort(key.T[::-1])
    starts = np.flatnonzero(np.append(True, (np.diff(key[order], axis=0) != 0).any(axis=1)))
    residual_df, sizes = len(key) - len(starts), np.diff(starts, append=len(key))
    total, several = float(target.var(axis=0).sum()), sizes > 1
    if (
        several.sum() < constants.FEWEST_GROUPS
        or residual_df < max(0.05 * len(key), 10)
        or total == 0
    ):
        return 0.0, 0.0, 1.0
    means = np.add.reduceat(target[order], starts) / sizes[:, None]
    within = float(np.sum(np.square(target[order] - np.repeat(means, sizes, 0))) / residual_df)
    means, sizes = means[several], sizes[several]
    if 3 * key.shape[1] < len(sizes):
        trend = np.column_stack(
            [np.ones(len(sizes)), rankdata(key[order[starts[several]]], axis=0)]
        )
        root = np.sqrt(sizes)[:, None]
        means = means - trend @ np.linalg.lstsq(trend * root, means * root)[0]
    precision = 1 / (1 / sizes[1:] + 1 / sizes[:-1])
    between = np.mean(np.square(np.diff(means, axis=0)).sum(axis=1) * precision)
    if between < within * (1 + 3 * np.sqrt(3 / len(sizes) + 2 / residual_df)):
        return 0.0, within, 1.0
    # Only the rows after a group's first can be predicted by memorising the group.
    share = (between - within) / (2 * precision.mean() * total) * residual_df / len(key)
    return float(share), within, len(key) / len(starts)


def _group_codes(values: FloatArray) -> IntArray:
    """A code for each distinct row. Fractions are rounded to single precision: 3 * 0.1 is 0.3."""
    values = np.where(values == values.round(), values, values.astype(np.float32))
    # Adding zero makes -0.0 and 0.0 the same bits.
    return pd.factorize(pd.util.hash_pandas_object(pd.DataFrame(values + 0.0), index=False))[0]
