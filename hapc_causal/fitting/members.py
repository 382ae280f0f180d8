"""One member: a set of features, tuned on held-out rows and then fitted to all of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from hapc_causal import _constants as constants
from hapc_causal._runtime.arrays import FloatArray
from hapc_causal.basis.cache import CachedBasis
from hapc_causal.extensions.knots.terms import Terms
from hapc_causal.fitting.features import Features, make_features
from hapc_causal.fitting.models import MedianModel, ScoreModel
from hapc_causal.solvers.regression import Model, Path, Spectrum, risk
from hapc_causal.solvers.rows import TrainingRows
from hapc_causal.solvers.spectral import SpectralPath
from hapc_causal.solvers.streaming import compress, refit_logistic
from hapc_causal.solvers.tuning import Splits, fit_penalties, make_path, tune

# How the best summed penalty grows with the number of rows. Ridge's stands for a prior and stays
# put, as does the stopping time's; the lasso's follows the noise in a sum over rows. A value that
# the user gave keeps its meaning instead.
_GROWTH = {"ridge": 0.0, "gradient": 0.0, "lasso": 0.5}
_ESTIMATORS = {"lasso": "PCHAL", "ridge": "PCHAR", "gradient": "PCHA gradient descent"}
_BASES = {"gaussian": "Gaussian"}

Refit = Callable[[TrainingRows], Model]


def describe(method: str, basis: str | None, degree: float, additions: Sequence[str]) -> str:
    """As in "PCHAR, first-order basis, degree 2, with knots". With no basis it is the mean."""
    parts = ["mean"]
    if basis is not None:
        kind = _BASES.get(basis, basis.replace("_", "-"))
        parts = [_ESTIMATORS[method], f"{kind} basis", f"degree {degree:.0f}"]
    return ", ".join(parts + [f"with {' and '.join(additions)}"] * bool(additions))


@dataclass(frozen=True)
class Member:
    """A fit to the tuning rows, its held-out means, and the way to repeat it on more rows.

    ``tried`` has a row of rank, λ (or the number of steps) and risk for each that was tried.
    ``penalty`` is the best of them as the solvers take it, before any undersmoothing. ``name`` is
    the library's short one, and ``additions`` are the words for the extensions in it.
    """

    name: str
    risk: float
    held_out: FloatArray
    model: Model
    refit: Refit | None
    basis: str | None = None
    max_degree: float = np.nan
    rank: int = 0
    method: str | None = None
    alpha: float = np.nan
    penalty: float = np.nan
    underfits: bool = False
    tried: FloatArray = field(default_factory=lambda: np.empty((0, 3)))
    additions: tuple[str, ...] = ()

    @property
    def description(self) -> str:
        if self.method is None:
            return self.name
        return describe(self.method, self.basis, self.max_degree, self.additions)

    def adding(self, *additions: str) -> "Member":
        return replace(self, additions=tuple(dict.fromkeys([*additions, *self.additions])))

    def refitted(self, rows: TrainingRows) -> "Member":
        return self if self.refit is None else replace(self, model=self.refit(rows), refit=None)


@dataclass(frozen=True)
class Tuner:
    """The terms on which members compete: ``splits`` of a ``sample`` of the ``full`` rows.

    Each tuned penalty is divided by ``undersmooth``. ``precise`` takes iterative fits to
    convergence. The ``forced`` terms stand unpenalised in every member. Under the ``forward`` rule,
    no term has a higher order than the basis beside it. For ``optimism``, see `searched_member`.
    """

    full: TrainingRows
    sample: TrainingRows
    splits: Splits
    undersmooth: float = 1.0
    precise: bool = False
    forced: Terms | None = None
    forward: bool = False
    optimism: float = 0.0

    def features(
        self, cached: CachedBasis, rank: int | None = None, terms: Terms | None = None
    ) -> Features:
        free = [each for each in (self.forced, terms) if each is not None]
        if self.forward:
            free = [each.up_to(cached.spec.max_degree, cached.X.shape[1]) for each in free]
        return make_features(cached, self.sample, rank, [each for each in free if each.terms])

    def member(
        self,
        features: Features,
        method: str,
        *,
        grid: FloatArray | None = None,
        rank: int | None = None,
        may_grow: bool = False,
        n_jobs: int | None = 1,
    ) -> Member:
        """Tune ``features`` over ``grid`` (see `tune`), on their leading ``rank`` components.

        With ``may_grow``, the member says whether it underfits for want of components.
        """
        sample, full, regression = self.sample, self.full, features.regression(self.sample)
        tuned = tune(regression, method, self.splits, grid=grid, rank=rank, n_jobs=n_jobs)
        penalty, growth = tuned.penalty / self.undersmooth, len(full) / len(sample)
        coefficients = tuned.path.coefficients(np.array([penalty]), tuned.rank, self.precise)[0]
        spectrum = _spectrum(tuned.path, penalty, tuned.rank)
        model: Model = features.model(coefficients, sample.logistic, spectrum)

        to_alpha = growth ** (_GROWTH[method] if grid is None else 1.0) / full.weights.sum()
        alpha, tried = penalty * to_alpha, tuned.tried * [to_alpha, 1]
        if method == "gradient":
            top_eigenvalue = tuned.path.largest_penalty / sample.weights.sum()
            tried[:, 0] = np.round(top_eigenvalue / tried[:, 0])
        underfits = (
            may_grow and tuned.risk_at_rank(tuned.rank // 2) > constants.UNDERFITTING * tuned.risk
        )
        arguments = features, method, alpha, tuned.rank, coefficients, self.precise
        kind, order = features.cached.spec.kind, features.cached.spec.max_degree
        rank = features.rank if rank is None else rank
        return Member(
            kind if order else "mean",
            tuned.risk,
            tuned.held_out,
            model,
            self.later(_fit_in_blocks, *arguments),
            basis=kind if order else None,
            max_degree=order,
            rank=rank,
            method=method,
            alpha=alpha,
            penalty=tuned.penalty,
            underfits=underfits,
            tried=np.column_stack([np.full(len(tried), rank), tried]),
            additions=("double selection",) * bool(self.forced and self.forced.terms),
        )

    def searched_member(
        self, name: str, features: Sequence[Features], method: str, grid: FloatArray | None = None
    ) -> Member:
        """A member whose features looked at the target, with a risk that is held out after all.

        The first of ``features`` saw the whole sample, and each other one a fold's training rows.
        The means that it is stacked on lie ``optimism`` of the way from the folds' to the first's.
        """
        member = self.member(features[0], method, grid=grid, may_grow=True)
        means, models = [], [member.model]
        for own, (train, test) in zip(features[1:], self.splits.folds, strict=True):
            regression = own.regression(self.sample)
            scaled = member.penalty * regression.weights[train].sum() / regression.weights.sum()
            penalties = np.unique([scaled, scaled / self.undersmooth])[::-1]
            fits = fit_penalties(regression.take(train), method, penalties)
            means.append(regression.take(test).predict(fits[:1])[0])
            models.append(own.model(fits[-1], regression.logistic))
        held_out = self.splits.gather(means)
        stacked = held_out + self.optimism * (member.held_out - held_out)
        # What a search finds varies from fold to fold, and together they beat any one.
        model = MedianModel(models)
        return replace(member, name=name, risk=self._risk(held_out), held_out=stacked, model=model)

    def scored(self, name: str, held_out: FloatArray, model: Model, refit: Refit | None) -> Member:
        """A member whose held-out means were found elsewhere."""
        return Member(name, self._risk(held_out), held_out, model, refit)

    def _risk(self, held_out: FloatArray) -> float:
        tested = self.sample.take(self.splits.tested)
        return float(risk(tested.target, held_out, tested.weights, tested.logistic))

    def later(self, fit: Callable[..., Model], *arguments: Any) -> Refit | None:
        """A fit that takes all the rows as its last argument; ``None`` if tuning used them all."""
        return partial(fit, *arguments) if len(self.sample) < len(self.full) else None


def _fit_in_blocks(
    features: Features,
    method: str,
    alpha: float,
    rank: int,
    pilot: FloatArray,
    precise: bool,
    rows: TrainingRows,
) -> ScoreModel:
    """Fit at λ = ``alpha``, holding only a block of the rows at a time."""
    penalty = alpha * rows.weights.sum()
    if rows.logistic:
        # A last step of this size leaves an error far below the sampling error.
        tolerance = 1e-6 if precise else np.sqrt(len(rows))
        blocks, lasso = partial(features.blocks, rows), method == "lasso"
        fitted = refit_logistic(blocks, pilot, penalty, lasso, features.n_free(), tolerance)
        return features.model(fitted, logistic=True)
    path = make_path(compress(features.blocks(rows)), method)
    fitted = path.coefficients(np.array([penalty]), rank)[0]
    return features.model(fitted, False, _spectrum(path, penalty, rank))


def _spectrum(path: Path, penalty: float, rank: int) -> Spectrum | None:
    return path.spectrum(penalty, rank) if isinstance(path, SpectralPath) else None
