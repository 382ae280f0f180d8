"""The one loop of cross-fitting: every job on every split, as parallel tasks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple, Protocol, TypeVar

from hapc_causal._runtime.arrays import IntArray
from hapc_causal._runtime.parallel import run_tasks
from hapc_causal.fitting.spec import FitSpec

_Name = TypeVar("_Name")
_Fit = TypeVar("_Fit")


@dataclass(frozen=True)
class FittingOptions:
    """What fits each nuisance, and where the fits run."""

    learner: str = "library"
    outcome_learner: Any = None
    propensity_learner: Any = None
    observation_learner: Any = None
    max_degree: int | str | None = "auto"
    seed: int = 0
    n_jobs: int | None = None
    progress: bool | str = False
    extensions: Any = "auto"

    @property
    def spec(self) -> FitSpec:
        return FitSpec.for_nuisances(self.learner, self.max_degree, self.extensions)


class Split(NamedTuple):
    """``common`` are the training rows that half of the folds share, and so may be tuned on."""

    repeat: int
    train: IntArray
    test: IntArray
    common: IntArray | None
    fold: int


class Splitting(Protocol):
    """Gives each split on demand, since those of many repeats would fill the memory."""

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of repeats and of folds."""

    def split(self, repeat: int, fold: int) -> Split: ...


def cross_fit(
    jobs: Mapping[_Name, Callable[[Split], _Fit]],
    splitting: Splitting,
    options: FittingOptions,
    description: str = "Cross-fitting",
) -> list[dict[_Name, list[_Fit]]]:
    """For each repeat, what each job returned in each fold. The jobs must pickle."""
    n_repeats, n_folds = splitting.shape
    # A repeat's tasks are adjacent, so that its bases are built once.
    order = list(product(range(n_repeats), range(n_folds), jobs))
    tasks = [(jobs[name], splitting, repeat, fold) for repeat, fold, name in order]
    results = run_tasks(
        _run, tasks, n_jobs=options.n_jobs, progress=options.progress, description=description
    )
    fits: list[dict[_Name, list[_Fit]]] = [{name: [] for name in jobs} for _ in range(n_repeats)]
    for (repeat, _, name), result in zip(order, results, strict=True):
        fits[repeat][name].append(result)
    return fits


def _run(job: Callable[[Split], _Fit], splitting: Splitting, repeat: int, fold: int) -> _Fit:
    return job(splitting.split(repeat, fold))
