"""One design, tuned on held-out rows and then fitted on all of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hapc_causal._typing import FloatArray
from hapc_causal.learners.design import Design, ScoreModel
from hapc_causal.learners.sample import Sample
from hapc_causal.solvers.problem import Path
from hapc_causal.solvers.spectral import SpectralPath
from hapc_causal.solvers.streaming import compress, refit_logistic
from hapc_causal.solvers.tuning import Splits, Tuned, make_path, tune

# How the best summed penalty grows with the number of rows. Ridge's stands for a prior and stays
# put, as does the stopping time's; the lasso's follows the noise in a sum over rows. A value that
# the user gave keeps its meaning instead.
_GROWTH = {"ridge": 0.0, "gradient": 0.0, "lasso": 0.5}


@dataclass(frozen=True)
class Fit:
    """A fitted function, with its λ, its number of components and the path that it lies on."""

    model: ScoreModel
    alpha: float
    most_rank: int
    path: Path | None

    @property
    def rank(self) -> int:
        if isinstance(self.path, SpectralPath):
            return min(self.most_rank, len(self.path.eigenvalues))
        return self.most_rank


@dataclass(frozen=True)
class Candidate:
    """A design and method whose penalty was tuned on ``sample``."""

    design: Design
    method: str
    sample: Sample
    tuned: Tuned
    on_given_grid: bool

    @property
    def risk(self) -> float:
        return self.tuned.risk

    def alpha(self, full: Sample) -> float:
        """The tuned λ, carried over to the rows of ``full``."""
        return self.tuned.penalty * self.alpha_per_penalty(full)

    def alpha_per_penalty(self, full: Sample) -> float:
        growth = 1.0 if self.on_given_grid else _GROWTH[self.method]
        return (len(full) / len(self.sample)) ** growth / full.weights.sum()

    def fold_models(self, designs: Sequence[Design], undersmooth: float) -> list[ScoreModel]:
        """The fit of each fold's design to that fold's training rows."""
        assert self.tuned.folds is not None
        penalty = np.array([self.tuned.penalty / undersmooth])
        fits = self.tuned.folds.coefficients(penalty, self.tuned.rank)
        pairs = zip(designs, fits, strict=True)
        return [design.model(fit[0], self.sample.logistic) for design, fit in pairs]

    def fit(self, full: Sample, alpha: float, *, precise: bool = False) -> Fit:
        """Fit at λ = ``alpha`` on ``full``: the tuning sample, or what it was drawn from."""
        if len(full) > len(self.sample):
            return self.refit(full, alpha).run(precise=precise)
        path, penalty = self.tuned.path, np.array([alpha * full.weights.sum()])
        coefficients = path.coefficients(penalty, self.tuned.rank, precise)[0]
        return Fit(self.design.model(coefficients, full.logistic), alpha, self.tuned.rank, path)

    def refit(self, full: Sample, alpha: float) -> "Refit":
        pilot = self.tuned.path.coefficients(np.array([self.tuned.penalty]), self.tuned.rank)[0]
        return Refit(self.design, self.method, full, alpha, self.tuned.rank, pilot)


@dataclass(frozen=True)
class Refit:
    """A fit to all the rows, a block at a time. While it waits it holds none of tuning's arrays."""

    design: Design
    method: str
    full: Sample
    alpha: float
    rank: int
    pilot: FloatArray

    def __call__(self) -> ScoreModel:
        return self.run(precise=False).model

    def run(self, *, precise: bool) -> Fit:
        design, full = self.design, self.full
        penalty, path = self.alpha * full.weights.sum(), None
        if full.logistic:
            # A last step of this size leaves an error far below the sampling error.
            tolerance = 1e-6 if precise else np.sqrt(len(full))
            blocks, lasso = partial(design.blocks, full), self.method == "lasso"
            fitted = refit_logistic(blocks, self.pilot, penalty, lasso, design.n_free(), tolerance)
        else:
            path = make_path(compress(design.blocks(full)), self.method)
            fitted = path.coefficients(np.array([penalty]), self.rank)[0]
        return Fit(design.model(fitted, full.logistic), self.alpha, self.rank, path)


def tune_design(
    design: Design,
    sample: Sample,
    splits: Splits | None,
    method: str = "ridge",
    *,
    grid: FloatArray | None = None,
    ranks: Sequence[int] | None = None,
    by_fold: Sequence[Design] | None = None,
    n_jobs: int | None = 1,
) -> Candidate:
    """Tune a design; ``by_fold`` holds its counterparts that never saw each fold's test rows."""
    problems = None if by_fold is None else [other.problem(sample) for other in by_fold]
    tuned = tune(
        design.problem(sample),
        method,
        splits,
        grid=grid,
        ranks=ranks,
        by_fold=problems,
        n_jobs=n_jobs,
    )
    if sample.logistic and ranks is not None:
        design = replace(design, rank=tuned.rank)
    return Candidate(design, method, sample, tuned, grid is not None)
