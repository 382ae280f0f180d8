"""Training rows, their splits, and the choice of a penalty by held-out risk."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import joblib
import numpy as np

from hapc_causal import _constants as constants
from hapc_causal._runtime.arrays import FloatArray, IntArray
from hapc_causal.hal.basis import BasisCache, CachedBasis
from hapc_causal.hal.logistic import LogisticPath
from hapc_causal.hal.regression import (
    TIE,
    Regression,
    SpectralPath,
    first_minimum,
    ridge_fits,
    risk,
)

Fold = tuple[IntArray, IntArray]
Path = SpectralPath | LogisticPath


@dataclass(frozen=True, eq=False)
class Splits:
    """Training and test rows. With ``leave_one_out``, a closed form is used where one exists."""

    folds: Sequence[Fold]
    leave_one_out: bool = False

    @cached_property
    def _order(self) -> IntArray:
        return np.argsort(np.concatenate([test for _, test in self.folds]), kind="stable")

    @cached_property
    def tested(self) -> IntArray:
        """The row behind each held-out prediction, in increasing order."""
        return np.concatenate([test for _, test in self.folds])[self._order]

    def gather(self, means: Sequence[FloatArray]) -> FloatArray:
        """Join the folds' means, of shape (..., n, n_targets), in the order of ``tested``."""
        return np.concatenate(means, axis=-2)[..., self._order, :]


@dataclass(frozen=True)
class Tuned:
    """The best penalty on a path, its held-out means, and each penalty tried with its risk.

    ``risk_at_rank`` gives the risk at that penalty with fewer components.
    """

    penalty: float
    rank: int
    risk: float
    held_out: FloatArray
    tried: FloatArray
    risk_at_rank: Callable[[int], float] = lambda rank: np.nan


def make_path(regression: Regression, method: str) -> Path:
    return (LogisticPath if regression.logistic else SpectralPath)(regression, method)


def fit_penalties(regression: Regression, method: str, penalties: FloatArray) -> FloatArray:
    """The coefficients at a few penalties, as from `SpectralPath.coefficients`."""
    if method == "ridge" and not regression.logistic:
        return ridge_fits(regression, penalties)
    return make_path(regression, method).coefficients(penalties, regression.scores.shape[1])


def tune(
    path: Path, splits: Splits, grid: FloatArray | None = None, rank: int | None = None
) -> Tuned:
    """Find the penalty of least held-out risk, by default from an open-ended grid.

    ``grid`` holds values of λ, or numbers of gradient steps. With no folds it must hold just one.
    ``rank`` fixes the number of leading components that are used.
    """
    regression, method = path.regression, path.method
    n_rows, n_scores = regression.scores.shape
    leading = n_scores if rank is None else rank
    penalties = None
    if grid is not None:
        by_steps = method == "gradient"
        penalties = path.largest_penalty / grid if by_steps else grid * regression.weights.sum()
    if not splits.folds:
        assert penalties is not None
        untested = np.array([[penalties[0], np.nan]])
        return Tuned(float(penalties[0]), leading, np.nan, np.empty(0), untested)

    # The lasso's leave-one-out formula holds the active set fixed. That understates the risk if
    # trailing components, which follow single rows, can enter.
    few = rank is None and 2 * n_scores + regression.free.shape[1] <= n_rows
    has_formula = method == "ridge" or (method == "lasso" and few)
    held_out = (
        path.leave_one_out if splits.leave_one_out and has_formula else _on_folds(path, splits)
    )
    target, weights = regression.target[splits.tested], regression.weights[splits.tested]
    tried: list[tuple[float, float]] = []
    best_penalty, best_risk, best_means = np.nan, np.inf, np.empty(0)

    def evaluate(penalties: FloatArray) -> FloatArray:
        nonlocal best_penalty, best_risk, best_means
        means = held_out(penalties, leading)
        risks = risk(target, means, weights, regression.logistic)
        k = first_minimum(risks)
        if not tried or risks[k] < best_risk * (1 - TIE):
            best_penalty, best_risk, best_means = float(penalties[k]), float(risks[k]), means[k]
        tried.extend(zip(penalties, risks, strict=True))
        return risks

    if penalties is not None:
        evaluate(np.sort(penalties)[::-1])
    elif leading == 0:
        evaluate(np.array([path.largest_penalty]))
    elif isinstance(path, LogisticPath) and method == "ridge":
        _search_locally(evaluate, path, leading)
    else:
        _search_from_largest(evaluate, path)

    def risk_at_rank(rank: int) -> float:
        means = held_out(np.array([best_penalty]), rank)
        return float(risk(target, means, weights, regression.logistic)[0])

    return Tuned(best_penalty, leading, best_risk, best_means, np.array(tried), risk_at_rank)


def _search_from_largest(evaluate: Callable[[FloatArray], FloatArray], path: Path) -> None:
    """Extend a geometric grid of penalties at either end until its best is well inside it."""
    # Iterative fits are costly, and are made one at a time. Closed forms are made in batches.
    iterative = path.regression.logistic
    ratio, batch, margin = (1.6, 1, 2) if iterative else (10**0.2, 20, 8)
    risks: list[float] = []
    best = 0
    while True:
        grid = path.largest_penalty / ratio ** np.arange(len(risks), len(risks) + batch)
        if grid[0] < path.smallest_penalty:
            break
        risks.extend(evaluate(grid[grid >= path.smallest_penalty]))
        best = int(np.argmin(risks))
        # Early on, a flat stretch may only mean that the signal is in the smaller components.
        excess = risks[-1] / (risks[best] or 1.0) - 1
        past = len(risks) - best > margin and excess > 0.003
        if past or (iterative and excess > 0.015):
            break
    if best == 0:
        evaluate(path.largest_penalty * np.array([1e3] if iterative else [1e4, 1e2, 1e1]))


def _search_locally(
    evaluate: Callable[[FloatArray], FloatArray], path: LogisticPath, rank: int
) -> None:
    """Step along a geometric grid, from a guess at its best penalty, while the risk falls."""
    grid = path.largest_penalty / 3.0 ** np.arange(20)
    grid = grid[grid >= path.smallest_penalty]
    best, risks = int(np.argmin(path.rough_ridge_risks(grid, rank))), dict[int, float]()
    while untried := [
        k for k in (best, best - 1, best + 1) if k not in risks and 0 <= k < len(grid)
    ]:
        risks[untried[0]] = evaluate(grid[untried[:1]])[0]
        best = min(risks, key=risks.__getitem__)
    if best == 0:
        evaluate(1e3 * grid[:1])


def _on_folds(full: Path, splits: Splits) -> Callable[[FloatArray, int], FloatArray]:
    """Like `SpectralPath.leave_one_out`, but from a path that is fitted on each training fold."""
    regression, weights, folds = full.regression, full.regression.weights, []
    for train, test in splits.folds:
        path = make_path(regression.take(train), full.method)
        # A fold gets the same λ as the whole sample, or the same number of gradient steps.
        scale = weights[train].sum() / weights.sum()
        if full.method == "gradient":
            scale = path.largest_penalty / full.largest_penalty
        folds.append((regression.take(test), path, scale))

    def held_out(penalties: FloatArray, rank: int) -> FloatArray:
        return splits.gather(
            [
                test.predict(path.coefficients(penalties * scale, rank))
                for test, path, scale in folds
            ]
        )

    return held_out


@dataclass(frozen=True)
class TrainingRows:
    """Some ``rows`` of the covariates of ``bases``, with their target, weights, arms and clusters.

    ``target`` is laid out as for the solvers. A fit without a treatment has one arm. For
    ``offset``, see `with_offset`.
    """

    bases: BasisCache
    rows: IntArray
    target: FloatArray
    weights: FloatArray
    logistic: bool
    arm: IntArray
    n_arms: int = 1
    groups: IntArray | None = None
    offset: FloatArray | None = None

    def __post_init__(self) -> None:
        if self.logistic and np.any((self.target < 0) | (self.target > 1)):
            raise ValueError("A logistic fit needs a target from 0 to 1. Rescale it.")

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def X(self) -> FloatArray:
        return self.bases.X[self.rows]

    @property
    def strata(self) -> IntArray:
        """One code per combination of arm and class."""
        if not self.logistic:
            return self.arm
        n_targets = self.target.shape[1]
        label = self.target.round() @ np.arange(1, n_targets + 1)
        return self.arm * (n_targets + 1) + label.astype(np.intp)

    def take(self, positions: IntArray | slice) -> Self:
        return replace(
            self,
            rows=self.rows[positions],
            target=self.target[positions],
            weights=self.weights[positions],
            arm=self.arm[positions],
            groups=None if self.groups is None else self.groups[positions],
            offset=None if self.offset is None else self.offset[positions],
        )

    def with_offset(self, link: FloatArray) -> Self:
        """The rows with ``link`` as an offset: a known part of the linear predictor."""
        if self.logistic:
            return replace(self, offset=link)
        return replace(self, target=self.target - link)

    def has_orthogonal_scores(self, cached: CachedBasis) -> bool:
        """Scores are orthogonal only on the rows and weights that an exact basis was built with."""
        whole = cached.exact and len(self) == len(cached.X) and self.n_arms == 1
        return whole and bool(np.all(self.weights == 1))

    def digest(self, *others: Any) -> str:
        """A key that stands for these rows, and any ``others``."""
        arrays = self.rows, self.target, self.weights, self.arm, self.groups
        return joblib.hash((*arrays, self.logistic, self.n_arms, *others), "sha1")


def class_target(labels: IntArray, n_classes: int) -> FloatArray:
    """Class codes as a target: one column for two classes, else an indicator of each."""
    indicators = np.eye(max(n_classes, 2))[labels]
    return indicators[:, 1:] if n_classes <= 2 else indicators


def class_probabilities(mean: FloatArray) -> FloatArray:
    """One column per class, from means laid out like ``class_target``."""
    return np.concatenate([1 - mean, mean], axis=-1) if mean.shape[-1] == 1 else mean


def tuning_split(
    sample: TrainingRows, folds: Sequence[Fold] | None, n_folds: int
) -> tuple[TrainingRows, Splits]:
    """The rows to tune on, which are all of them unless there are very many, and their folds.

    The subsample grows as √n, so that any signal that is too weak for it to detect shrinks as fast
    as the standard error does.
    """
    rng = np.random.default_rng(sample.bases.seed)
    if is_subsampled(sample):
        positions, sample = subsample(sample, _tuning_size(sample))
        folds = None if folds is None else restrict_folds(folds, positions)
    if folds is None:
        return sample, default_splits(sample, n_folds, rng)
    folds = [(train, test) for train, test in folds if len(train) and len(test)]
    if not folds:
        raise ValueError("cv gave no split with both training and test rows. Pass another cv.")
    return sample, Splits(folds)


def fills_tuning_sample(sample: TrainingRows) -> bool:
    """Whether more rows would give `tuning_split` no more of any arm or class."""
    size, n_classes = _tuning_size(sample), max(sample.target.shape[1], 2)
    counts = np.bincount(sample.strata)
    full_strata = np.sum(counts >= size // constants.RARE_STRATUM)
    n_strata = sample.n_arms * (n_classes if sample.logistic else 1)
    return is_subsampled(sample) and bool(full_strata == n_strata)


def is_subsampled(sample: TrainingRows) -> bool:
    """Whether tuning takes only some of these rows."""
    return len(sample) > constants.SUBSAMPLING_RATIO * _tuning_size(sample)


def _tuning_size(sample: TrainingRows) -> int:
    return max(
        constants.TUNING_ROWS, int(constants.TUNING_ROWS_PER_ROOT * len(sample.bases.X) ** 0.5)
    )


def restrict_folds(folds: Iterable[Fold], kept: IntArray) -> list[Fold]:
    """The folds as positions among the sorted rows ``kept``."""
    return [
        (np.flatnonzero(np.isin(kept, train)), np.flatnonzero(np.isin(kept, test)))
        for train, test in folds
    ]


def subsample(sample: TrainingRows, size: int) -> tuple[IntArray, TrainingRows]:
    """About ``size`` rows and their sorted positions. Weights undo the oversampling of rare strata.

    They are the earliest in the bases' random order, since the scores of those rows are cached.
    """
    strata, shuffled = sample.strata, np.argsort(sample.bases.shuffled_position[sample.rows])
    counts = np.bincount(strata)
    wanted = np.minimum(
        counts, np.maximum(counts * size // len(sample), size // constants.RARE_STRATUM)
    )
    drawn = [shuffled[strata[shuffled] == stratum][:k] for stratum, k in enumerate(wanted)]
    positions = np.sort(np.concatenate(drawn))
    weights = sample.weights[positions] * (counts / np.maximum(wanted, 1))[strata[positions]]
    return positions, replace(sample.take(positions), weights=weights / weights.mean())


def default_splits(sample: TrainingRows, n_folds: int, rng: np.random.Generator) -> Splits:
    """Shuffled folds that keep clusters whole, or else spread each stratum evenly."""
    everything = np.arange(len(sample))
    if len(sample) == 1:
        return Splits([(everything, everything)])
    fold = np.empty(len(sample), dtype=np.intp)
    clustered = sample.groups is not None and np.ptp(sample.groups) > 0
    if clustered:
        _, cluster, sizes = np.unique(sample.groups, return_inverse=True, return_counts=True)  # type: ignore[call-overload]
        order = np.lexsort((rng.random(len(sizes)), -sizes))
        fold = np.argsort(order)[cluster] % n_folds
    else:
        # Strata go in order of appearance, so that how the classes are coded cannot matter.
        _, first, stratum = np.unique(sample.strata, return_index=True, return_inverse=True)
        fold[np.lexsort((rng.random(len(sample)), first[stratum]))] = everything % n_folds
    folds = [(everything[fold != k], everything[fold == k]) for k in np.unique(fold)]
    return Splits(folds, leave_one_out=not clustered)
