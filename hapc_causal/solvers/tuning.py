"""Choosing the penalty by held-out risk."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hapc_causal._runtime.arrays import FloatArray, IntArray
from hapc_causal._runtime.parallel import run_tasks
from hapc_causal.solvers.logistic import LogisticPath
from hapc_causal.solvers.regression import Path, Regression, risk
from hapc_causal.solvers.spectral import SpectralPath, ridge_fits

Fold = tuple[IntArray, IntArray]


@dataclass(frozen=True)
class Splits:
    """Training and test rows. With ``leave_one_out``, a shortcut stands in where there is one."""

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
        """Put the folds' predictions, rows on the last axis but one, in the order of ``tested``."""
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
    path: Path
    risk_at_rank: Callable[[int], float] = lambda rank: np.nan


def make_path(regression: Regression, method: str) -> Path:
    """The solver for a regression."""
    if regression.logistic:
        return LogisticPath(regression, method)
    return SpectralPath(regression, method)


def fit_penalties(regression: Regression, method: str, penalties: FloatArray) -> FloatArray:
    """The coefficients at a few penalties, as from `Path.coefficients`."""
    if method == "ridge" and not regression.logistic:
        return ridge_fits(regression, penalties)
    return make_path(regression, method).coefficients(penalties, regression.scores.shape[1])


def tune(
    regression: Regression,
    method: str,
    splits: Splits,
    *,
    grid: FloatArray | None = None,
    rank: int | None = None,
    n_jobs: int | None = 1,
) -> Tuned:
    """Find the penalty of least held-out risk, by default from an open-ended grid.

    ``grid`` holds values of λ, or numbers of gradient steps. With no folds it must hold just one.
    """
    path = make_path(regression, method)
    n_rows, n_scores = regression.scores.shape
    leading = n_scores if rank is None else rank
    penalties = None
    if grid is not None:
        by_steps = method == "gradient"
        penalties = path.largest_penalty / grid if by_steps else grid * regression.weights.sum()
    if not splits.folds:
        assert penalties is not None
        untested = np.array([[penalties[0], np.nan]])
        return Tuned(float(penalties[0]), leading, np.nan, np.empty(0), untested, path)

    # The shortcut would flatter a lasso on trailing components, which follow single rows.
    few = 2 * n_scores + regression.free.shape[1] <= n_rows
    has_shortcut = method == "ridge" or (method == "lasso" and few)
    if splits.leave_one_out and has_shortcut:
        held_out = path.leave_one_out
    else:
        held_out = _FoldPaths(regression, splits, path, n_jobs).held_out
    target, weights = regression.target[splits.tested], regression.weights[splits.tested]
    tried: list[tuple[float, float]] = []
    best: list[Tuned] = []

    def evaluate(grid: FloatArray) -> FloatArray:
        means = held_out(grid, leading)
        risks = risk(target, means, weights, regression.logistic)
        tried.extend(zip(grid, risks, strict=True))
        # Rounding must not decide between equal fits, or y and 1e6 * y would part ways.
        k = int(np.argmax(risks <= risks.min() * (1 + 1e-9)))
        if not best or risks[k] < best[0].risk * (1 - 1e-9):
            best[:] = [Tuned(float(grid[k]), leading, float(risks[k]), means[k], grid, path)]
        return risks

    if penalties is not None:
        evaluate(np.sort(penalties)[::-1])
    elif leading == 0:
        evaluate(np.array([path.largest_penalty]))
    elif isinstance(path, LogisticPath) and method == "ridge":
        _descend(evaluate, path, leading)
    else:
        _walk(evaluate, path, regression.logistic)

    def risk_at_rank(rank: int) -> float:
        means = held_out(np.array([best[0].penalty]), rank)
        return float(risk(target, means, weights, regression.logistic)[0])

    return replace(best[0], tried=np.array(tried), risk_at_rank=risk_at_rank)


def _walk(evaluate: Callable[[FloatArray], FloatArray], path: Path, iterative: bool) -> None:
    """Extend a geometric grid of penalties at either end until its best is well inside it."""
    # Each iterative fit has a price, while closed forms come a dozen at a time.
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


def _descend(evaluate: Callable[[FloatArray], FloatArray], path: LogisticPath, rank: int) -> None:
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


class _FoldPaths:
    """Held-out means from a path fitted on each training fold."""

    def __init__(
        self, regression: Regression, splits: Splits, full: Path, n_jobs: int | None
    ) -> None:
        self.splits, weights = splits, regression.weights
        tasks = [(regression.take(train), full.method) for train, _ in splits.folds]
        self.paths = run_tasks(make_path, tasks, n_jobs=n_jobs)
        self.tests = [regression.take(test) for _, test in splits.folds]
        # A fold gets the same λ as the whole, or the same number of gradient steps.
        if full.method == "gradient":
            self.scales = [path.largest_penalty / full.largest_penalty for path in self.paths]
        else:
            self.scales = [weights[train].sum() / weights.sum() for train, _ in splits.folds]

    def held_out(self, penalties: FloatArray, rank: int) -> FloatArray:
        return self.splits.gather(
            [
                test.predict(path.coefficients(penalties * scale, rank))
                for test, path, scale in zip(self.tests, self.paths, self.scales, strict=True)
            ]
        )
