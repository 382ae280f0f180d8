"""Assigning rows to folds, and running the fits of every fold.

The folds are stratified by arm and outcome. Those are coded in order of first appearance, and not
by their labels, so renaming a level or choosing another reference leaves the folds unchanged.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import product
from math import ceil
from numbers import Integral
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd
from sklearn.utils import check_random_state

from hapc_causal import _constants as constants
from hapc_causal._runtime.arrays import BoolArray, IntArray
from hapc_causal._runtime.parallel import run_tasks
from hapc_causal.data.covariates import varies_within
from hapc_causal.data.frames import MOST_REPEATS
from hapc_causal.data.notes import counted
from hapc_causal.data.study import Study
from hapc_causal.hal.extensions.stacking import FoldPredictions, short_stack
from hapc_causal.hal.spec import FitSpec, is_count

_Name = TypeVar("_Name")
_Fit = TypeVar("_Fit")
# A random assignment of clusters can, rarely, put all of an arm in one fold. It is then redrawn.
_MAX_ATTEMPTS = 100


@dataclass(frozen=True)
class FittingOptions:
    """What fits each nuisance, and where the fits run.

    ``own_extensions`` are those that this estimator's library has by default, beside the usual.
    """

    learner: str = "library"
    outcome_learner: Any = None
    propensity_learner: Any = None
    observation_learner: Any = None
    max_degree: int | str | None = "auto"
    seed: int = 0
    n_jobs: int | None = None
    progress: bool | str = False
    extensions: Any = "auto"
    own_extensions: tuple[str, ...] = ()

    @property
    def learners(self) -> dict[str, Any]:
        """The user's own, by the name of their option."""
        given = {name: value for name, value in vars(self).items() if name.endswith("_learner")}
        return {name: learner for name, learner in given.items() if learner is not None}

    @property
    def spec(self) -> FitSpec:
        return FitSpec.for_nuisances(
            self.learner, self.max_degree, self.extensions, self.own_extensions
        )


class Split(NamedTuple):
    """The rows of one fold. ``common`` are the training rows that half of the folds share.

    Those folds can share one tuning, since it uses none of their test rows.
    """

    repeat: int
    train: IntArray
    test: IntArray
    common: IntArray | None
    fold: int


class Splitting(Protocol):
    """A source of splits. Each is made on demand, as many repeats' would fill the memory."""

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of repeats and of folds."""

    def split(self, repeat: int, fold: int) -> Split: ...


def _run_job(job: Callable[[Split], _Fit], splitting: Splitting, repeat: int, fold: int) -> _Fit:
    return job(splitting.split(repeat, fold))


def cross_fit(
    jobs: Mapping[_Name, Callable[[Split], _Fit]],
    splitting: Splitting,
    options: FittingOptions,
    description: str = "Cross-fitting",
) -> list[dict[_Name, list[_Fit]]]:
    """For each repeat, what each job returned in each fold. The jobs must pickle.

    `FoldPredictions` are short-stacked over the folds.
    """
    n_repeats, n_folds = splitting.shape
    # A repeat's tasks are adjacent, so that its bases are built once.
    order = product(range(n_repeats), range(n_folds), jobs.values())
    tasks = [(job, splitting, repeat, fold) for repeat, fold, job in order]
    results = run_tasks(
        _run_job, tasks, n_jobs=options.n_jobs, progress=options.progress, description=description
    )
    size = n_folds * len(jobs)
    by_repeat = (results[k * size : (k + 1) * size] for k in range(n_repeats))
    return [
        {name: _stacked(fits[k :: len(jobs)]) for k, name in enumerate(jobs)} for fits in by_repeat
    ]


def _stacked(by_fold: list[Any]) -> list[Any]:
    return short_stack(by_fold) if isinstance(by_fold[0], FoldPredictions) else by_fold


@dataclass(frozen=True)
class FoldOptions:
    """How many folds to make, how many times, and from what seed."""

    n_folds: int | str = "auto"
    n_repeats: int = 1
    seed: int = 0

    def __post_init__(self) -> None:
        automatic = isinstance(self.n_folds, str) and self.n_folds == "auto"
        if not (automatic or is_count(self.n_folds, 1)):
            raise ValueError(f"n_folds must be a positive integer or 'auto', not {self.n_folds!r}.")
        if not is_count(self.n_repeats, 1):
            raise ValueError(f"n_repeats must be a positive integer, not {self.n_repeats!r}.")
        if self.n_repeats > MOST_REPEATS:
            raise ValueError(
                f"n_repeats is {self.n_repeats:,}, and the limit is {MOST_REPEATS}. Use fewer: a "
                "few dozen remove nearly all of the noise that comes from the folds."
            )


def assign_folds(study: Study, options: FoldOptions) -> IntArray:
    """Each row's fold in each repeat, shape ``(n_repeats, n)``.

    None of `whole_clusters` is split, and the rows outside any one fold have outcomes in every arm.
    """
    n_folds = _automatic_folds(study) if isinstance(options.n_folds, str) else options.n_folds
    n_repeats, rng = options.n_repeats, np.random.default_rng(options.seed)
    _check_arm_sizes(study, n_folds)
    if n_folds == 1:
        return np.zeros((n_repeats, len(study.arm)), dtype=np.intp)
    cluster = whole_clusters(study)
    if cluster is None or cluster.max() + 1 == len(study.arm):
        return np.array([_assign_rows(study, n_folds, rng) for _ in range(n_repeats)])
    return np.array([_assign_clusters(study, cluster, n_folds, rng) for _ in range(n_repeats)])


def whole_clusters(study: Study) -> IntArray | None:
    """The clusters that no fold may split. None if sites are covariates, which every fold needs."""
    return study.cluster if study.sites is None else None


@dataclass(frozen=True)
class Folds:
    """The splits that `assign_folds` makes. A single fold trains and tests on every row.

    Given some ``rows``, a split holds only those, by their positions among them.
    """

    assignment: IntArray
    rows: IntArray | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.assignment), int(self.assignment.max()) + 1

    def split(self, repeat: int, fold: int) -> Split:
        whole = self.assignment[repeat]
        folds = whole if self.rows is None else whole[self.rows]
        train, test = np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
        if not len(train):
            return Split(repeat, test, test, None, fold)
        half = same_half(whole.max() + 1, fold)
        common = np.flatnonzero((folds < half.start) | (folds >= half.stop))
        return Split(repeat, train, test, common if len(common) else None, fold)


def same_half(n_folds: int, held_out: int) -> range:
    """The folds that may share their tuning with ``held_out``, on the rows they all train on."""
    middle = n_folds // 2
    return range(middle) if held_out < middle else range(middle, n_folds)


def integer_seed(random_state: Any) -> int:
    """``random_state`` itself if it is an integer, and otherwise a draw from it."""
    if isinstance(random_state, Integral) and 0 <= int(random_state) < 2**32:
        return int(random_state)
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31 - 1))
    if random_state is None or isinstance(random_state, np.random.RandomState):
        return int(check_random_state(random_state).randint(2**31 - 1))
    raise ValueError(
        "random_state must be an integer from 0 to 2**32 - 1, a numpy generator or None, "
        f"not {random_state!r}."
    )


def _automatic_folds(study: Study) -> int:
    wanted = 1 + ceil(constants.FOLDS_TIMES_ROOT / len(study.arm) ** 0.5)
    possible = min(wanted, constants.MOST_FOLDS, _units_by_arm(study).min())
    return int(max(possible, constants.FEWEST_FOLDS))


def _units_by_arm(study: Study) -> IntArray:
    """The rows, or `whole_clusters`, that have an outcome in each arm."""
    if (cluster := whole_clusters(study)) is None:
        return np.bincount(study.arm[study.observed])
    return _arms_present(study, cluster).sum(axis=0)


def _check_arm_sizes(study: Study, n_folds: int) -> None:
    counts = _units_by_arm(study)
    unit = "row" if whole_clusters(study) is None else "cluster"
    smallest = int(counts.min())
    if smallest >= max(n_folds, 2):
        return
    way_out = f"Pass n_folds={smallest}, or drop" if smallest >= 2 else "Drop"
    raise ValueError(
        f"Too few {unit}s for n_folds={n_folds}: arm {study.arm_levels[counts.argmin()]!r} of "
        f"{study.treatment_name!r} has {counted(smallest, unit)}"
        f"{'' if study.observed.all() else ' with an outcome'}, and each arm needs at least "
        f"{max(n_folds, 2)}. {way_out} that arm or merge it with another. The arms are "
        f"{', '.join(map(repr, study.arm_levels[:20]))}."
    )


def _arms_present(study: Study, group: IntArray) -> BoolArray:
    """Whether each group of rows has an observed outcome in each arm."""
    present = np.zeros((group.max() + 1, len(study.arms)), dtype=bool)
    present[group[study.observed], study.arm[study.observed]] = True
    return present


def _outcome_strata(study: Study) -> IntArray:
    """0 or 1 for an observed outcome (always 0 if it is continuous), and 2 for a missing one."""
    codes = pd.factorize(study.outcome)[0] if study.binary_outcome else 0
    return np.where(study.observed, codes, 2)


def _assign_rows(study: Study, n_folds: int, rng: np.random.Generator) -> IntArray:
    """Shuffle the rows, sort them by arm, outcome and site, and deal them out in turn.

    Each arm, and each kind of outcome in it, is then shared out to within one row.
    """
    strata = 3 * pd.factorize(study.arm)[0] + _outcome_strata(study)
    if study.sites is not None:
        strata = strata * len(strata) + pd.factorize(study.sites)[0]
    shuffled = rng.permutation(len(strata))
    fold = np.empty(len(strata), dtype=np.intp)
    fold[shuffled[np.argsort(strata[shuffled], kind="stable")]] = np.arange(len(strata)) % n_folds
    return fold


def _assign_clusters(
    study: Study, cluster: IntArray, n_folds: int, rng: np.random.Generator
) -> IntArray:
    """Assign whole clusters, stratified by the rarest arm in each, and matched on size."""
    size = np.bincount(cluster)
    present = _arms_present(study, cluster)[:, pd.unique(study.arm)]
    present = present[:, np.argsort(present.sum(axis=0), kind="stable")]
    strata = np.where(present.any(axis=1), present.argmax(axis=1), present.shape[1])
    outcome = _outcome_strata(study)
    rarer_outcome = np.bincount(outcome, minlength=2)[:2].argmin()
    has_rarer_outcome = np.bincount(cluster, outcome == rarer_outcome) > 0

    blocks = _small_blocks(study, cluster, n_folds)
    if blocks is not None:
        # Each block's clusters go to successive folds, so every training set has the block.
        order = np.lexsort((rng.random(len(size)), rng.permutation(blocks.max() + 1)[blocks]))
        fold = np.argsort(order) % n_folds
        if (_arms_present(study, fold[cluster]).sum(axis=0) >= 2).all():
            return fold[cluster]

    for _ in range(_MAX_ATTEMPTS):
        order = np.lexsort((rng.random(len(size)), -size, ~has_rarer_outcome))
        fold = np.empty(len(size), dtype=np.intp)
        load = np.zeros(n_folds)
        for stratum in np.unique(strata):
            members = order[strata[order] == stratum]
            # Each run of n_folds similar clusters gives one to every fold, at random.
            n_runs, n_left = divmod(len(members), n_folds)
            runs = rng.permuted(np.tile(np.arange(n_folds), (n_runs, 1)), axis=1).ravel()
            ahead = load + np.bincount(runs, size[members[: len(runs)]], n_folds)
            fold[members] = np.concatenate([runs, np.argsort(ahead, kind="stable")[:n_left]])
            load += np.bincount(fold[members], size[members], n_folds)
        if (_arms_present(study, fold[cluster]).sum(axis=0) >= 2).all():
            return fold[cluster]
    raise ValueError(
        f"The clusters of {study.cluster_name!r} could not be split into {n_folds} folds that "
        "leave every arm in every training set. Pass another n_folds, or merge rare arms."
    )


def _small_blocks(study: Study, cluster: IntArray, n_folds: int) -> IntArray | None:
    """Each cluster's level of a covariate whose levels hold only a few clusters, such as a stratum.

    Assigned at random, all of a level's clusters would often fall in one fold.
    """
    if not varies_within(study.arm, cluster):
        return None
    first_rows = np.unique(cluster, return_index=True)[1]
    for _, column in study.covariate_frame.select_dtypes("category").items():
        codes = pd.factorize(column, use_na_sentinel=False)[0]
        n_levels = codes.max() + 1
        many = n_levels >= min(n_folds, constants.FEWEST_FOLDS)
        small = len(first_rows) <= constants.SMALL_BLOCK * n_levels
        if many and small and not varies_within(codes, cluster):
            return codes[first_rows]
    return None
