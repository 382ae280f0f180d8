"""Cross-fitting on splits that were made elsewhere.

These need not be a fold and its complement: with two-way clusters, a split trains on neither the
test rows nor any row that shares a cluster with them.
"""

from dataclasses import dataclass
from functools import reduce
from typing import Literal

import numpy as np

from hapc_causal._runtime.arrays import FloatArray, IntArray
from hapc_causal._runtime.parallel import run_tasks
from hapc_causal.causal.folds import same_half
from hapc_causal.causal.nuisance import FittingOptions
from hapc_causal.fitting.nuisance_fitter import NuisanceFitter
from hapc_causal.solvers.tuning import Fold


@dataclass(frozen=True)
class Response:
    """Something to predict: ``values`` of shape (n,), or (n_repeats, n) if they differ by repeat.

    An "outcome" is fitted as `tmle` fits one, under each of two arms if ``arm`` is given. So is
    "uptake", the treatment taken under each arm of an instrument, but for an arm in which it is
    constant. An "assignment" is a treatment or instrument, whose fit looks to the ``outcome``.
    """

    role: Literal["outcome", "uptake", "assignment"]
    values: FloatArray
    arm: IntArray | None = None
    outcome: FloatArray | None = None


def two_arms(values: FloatArray) -> IntArray | None:
    """0 at the lower of two values and 1 at the higher; None if there are not two."""
    levels, arm = np.unique(values, return_inverse=True)
    return arm if len(levels) == 2 else None


def is_binary(values: FloatArray) -> bool:
    return bool(np.isin(values, (0, 1)).all())


class SplitFitter:
    """Fits any responses on the same covariates, bases and splits."""

    def __init__(
        self,
        X: FloatArray,
        repeats: list[list[Fold]],
        clusters: list[IntArray],
        options: FittingOptions,
    ) -> None:
        self._fitter = NuisanceFitter(X, options.learner, options.max_degree, options.seed)
        self._repeats, self._clusters, self._options = repeats, clusters, options
        self._n_rows = len(X)
        # How far the covariates give away the clusters of each kind.
        self._exposed = [
            max((_share_between(column, codes) for column in X.T), default=0.0)
            for codes in (clusters if len(clusters) > 1 else [])
        ]

    def predict(self, *responses: Response) -> list[FloatArray]:
        """Each response's held-out means, of shape (n_repeats, n), or (2, n_repeats, n) by arm."""
        jobs = [
            (k, repeat, train, test, common)
            for repeat, folds in enumerate(self._repeats)
            for (train, test), common in zip(folds, _common_rows(folds), strict=True)
            for k in range(len(responses))
        ]
        results = run_tasks(
            self._fit_fold,
            [(responses[k], *job) for k, *job in jobs],
            n_jobs=self._options.n_jobs,
            progress=self._options.progress,
            description="Cross-fitting",
        )
        shape = (len(self._repeats), self._n_rows)
        means = [np.full(shape if each.arm is None else (2, *shape), np.nan) for each in responses]
        for (k, repeat, _, test, _), result in zip(jobs, results, strict=True):
            means[k][..., repeat, test] = result
        return means

    def _fit_fold(
        self, response: Response, repeat: int, train: IntArray, test: IntArray, common: IntArray
    ) -> FloatArray:
        y = response.values if response.values.ndim == 1 else response.values[repeat]
        fitter, groups = self._fitter.for_repeat(repeat), self._groups(y, train)
        if response.outcome is not None and (arm := two_arms(y)) is not None:
            shares, _ = fitter.predict_arm(
                arm,
                2,
                train,
                test,
                outcome=response.outcome,
                binary=is_binary(response.outcome),
                weights=None,
                groups=groups,
                common=common,
            )
            return y.min() + np.ptp(y) * shares[:, 1]

        def fit(rows: IntArray, arm: IntArray | None) -> FloatArray:
            means, _ = fitter.predict_outcome(
                y,
                np.zeros(len(y), dtype=np.intp) if arm is None else arm,
                1 if arm is None else 2,
                rows,
                test,
                binary=is_binary(y),
                weights=None,
                groups=groups,
                undersmooth=response.role != "assignment",
                common=common if rows is train else None,
            )
            return means[:, 0] if arm is None else means.T

        if response.role == "uptake" and response.arm is not None:
            # If nobody can be treated unless offered, that arm has nothing to share with the other.
            arms = [train[response.arm[train] == arm] for arm in (0, 1)]
            constant = [np.ptp(y[rows]) == 0 for rows in arms]
            if any(constant):
                return np.array(
                    [
                        np.full(len(test), y[rows[0]]) if known else fit(rows, None)
                        for rows, known in zip(arms, constant, strict=True)
                    ]
                )
        return fit(train, response.arm)

    def _groups(self, y: FloatArray, train: IntArray) -> IntArray | None:
        """The clusters that tuning keeps whole: of two kinds, the one more worth memorising."""
        if len(self._clusters) < 2:
            return self._clusters[0] if self._clusters else None
        gains = [
            exposed * _share_between(y[train], codes[train])
            for exposed, codes in zip(self._exposed, self._clusters, strict=True)
        ]
        return self._clusters[int(np.argmax(gains))]


def _common_rows(folds: list[Fold]) -> list[IntArray]:
    """For each fold, the rows that all the folds of its half train on."""
    halves = [same_half(len(folds), k) for k in range(len(folds))]
    shared = {half: reduce(np.intersect1d, [folds[k][0] for k in half]) for half in set(halves)}
    return [shared[half] for half in halves]


def _share_between(values: FloatArray, cluster: IntArray) -> float:
    """The share of the variance that lies between clusters, beyond what chance puts there."""
    seen = ~np.isnan(values)
    values, cluster = values[seen], np.unique(cluster[seen], return_inverse=True)[1]
    sizes = np.bincount(cluster)
    if len(sizes) == len(values) or np.ptp(values) == 0:
        return 0.0
    residuals = values - (np.bincount(cluster, values) / sizes)[cluster]
    within = residuals @ residuals / (len(values) - len(sizes))
    return max(0.0, float(1 - within / values.var(ddof=1)))
