"""One member: a set of features, tuned on held-out rows and then fitted to all of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from hapc_causal._runtime.arrays import FloatArray
from hapc_causal.basis.cache import BasisSize, CachedBasis
from hapc_causal.fitting.features import Features, make_features
from hapc_causal.fitting.models import MedianModel, Model, ScoreModel
from hapc_causal.fitting.rows import TrainingRows, restrict_folds
from hapc_causal.solvers.regression import Path, Spectrum, risk
from hapc_causal.solvers.spectral import SpectralPath
from hapc_causal.solvers.streaming import compress, refit_logistic
from hapc_causal.solvers.terms import Terms
from hapc_causal.solvers.tuning import Splits, fit_penalties, make_path, tune

# How the best summed penalty grows with the number of rows. Ridge's stands for a prior and stays
# put, as does the stopping time's; the lasso's follows the noise in a sum over rows. A value that
# the user gave keeps its meaning instead.
_GROWTH = {"ridge": 0.0, "gradient": 0.0, "lasso": 0.5}
# A fit that would be this much worse with half its components is likely to gain from more.
_CRAMPED = 1.04
# One fold's search, on fewer rows, understates the median of them all, and the whole sample's
# flatters it. The stack is weighted on means this far from the first towards the second;
# but not on clusters, where a few chance knots flatter far more, or if a refit ends the median.
_OPTIMISM = 0.4

Refit = Callable[[TrainingRows], Model]


@dataclass(frozen=True)
class Member:
    """A fit to the tuning rows, its held-out means, and the way to repeat it on more rows.

    ``tried`` has a row of λ (or the number of steps) and risk for each penalty that was tried.
    ``penalty`` is the best of them as the solvers take it, before any undersmoothing.
    """

    name: str
    risk: float
    held_out: FloatArray
    model: Model
    refit: Refit | None
    max_degree: float = np.nan
    method: str | None = None
    alpha: float = np.nan
    penalty: float = np.nan
    cramped: bool = False
    tried: FloatArray = field(default_factory=lambda: np.empty((0, 2)))

    def refitted(self, rows: TrainingRows) -> "Member":
        return self if self.refit is None else replace(self, model=self.refit(rows), refit=None)


@dataclass(frozen=True)
class TriedBasis:
    """The members of one kind and size of basis, with the basis of the best."""

    members: list[Member]
    best: Member
    cached: CachedBasis
    size: BasisSize

    def larger_size(self) -> BasisSize | None:
        """The next size, if the best is cramped and there is one."""
        return self.size.doubled(len(self.cached.X)) if self.best.cramped else None


@dataclass(frozen=True)
class CrossValidation:
    """The terms on which members compete: ``splits`` of a ``sample`` of the ``full`` rows.

    Each tuned penalty is divided by ``undersmooth``. The arms' surfaces may differ
    ``heterogeneity`` times as much as they vary. ``precise`` takes iterative fits to convergence.
    The ``forced`` terms stand unpenalised in every member. ``searched`` and ``learned`` hold the
    terms and the basis that the whole sample chooses, if they are known already.
    """

    full: TrainingRows
    sample: TrainingRows
    splits: Splits
    undersmooth: float = 1.0
    heterogeneity: float = 0.0
    precise: bool = False
    forced: Terms | None = None
    searched: Terms | None = None
    learned: CachedBasis | None = None

    def features(
        self, cached: CachedBasis, rank: int | None = None, terms: Terms | None = None
    ) -> Features:
        free = [each for each in (self.forced, terms) if each is not None and each.terms]
        if len(free) == 2:
            free[0] = free[0].within(free[1])
        return make_features(cached, self.sample, rank, self.heterogeneity, free)

    def member(
        self,
        name: str,
        max_degree: float,
        features: Features,
        method: str = "ridge",
        *,
        grid: FloatArray | None = None,
        rank: int | None = None,
        may_grow: bool = False,
        n_jobs: int | None = 1,
    ) -> Member:
        """Tune ``features`` over ``grid`` (see `tune`), on their leading ``rank`` components.

        With ``may_grow``, the member says whether it is cramped.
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
        cramped = may_grow and tuned.risk_at_rank(tuned.rank // 2) > _CRAMPED * tuned.risk
        arguments = features, method, alpha, tuned.rank, coefficients, self.precise
        return Member(
            name,
            tuned.risk,
            tuned.held_out,
            model,
            self.later(_fit_in_blocks, *arguments),
            max_degree=max_degree,
            method=method,
            alpha=alpha,
            penalty=tuned.penalty,
            cramped=cramped,
            tried=tried,
        )

    def rescored(self, member: Member, by_fold: Sequence[Features]) -> Member:
        """A member whose features looked at the target, with a risk that is held out after all.

        ``by_fold`` holds the features' counterparts that never saw each fold's test rows.
        """
        assert member.method is not None
        means, models = [], [member.model]
        for features, (train, test) in zip(by_fold, self.splits.folds, strict=True):
            regression = features.regression(self.sample)
            scaled = member.penalty * regression.weights[train].sum() / regression.weights.sum()
            penalties = np.unique([scaled, scaled / self.undersmooth])[::-1]
            fits = fit_penalties(regression.take(train), member.method, penalties)
            means.append(regression.take(test).predict(fits[:1])[0])
            models.append(features.model(fits[-1], regression.logistic))
        held_out = self.splits.gather(means)
        score = self._risk(held_out)
        if self.sample.groups is None and member.refit is None:
            held_out = held_out + _OPTIMISM * (member.held_out - held_out)
        # What a search finds varies from fold to fold, and together they beat any one.
        return replace(member, risk=score, held_out=held_out, model=MedianModel(models))

    def scored(self, name: str, held_out: FloatArray, model: Model, refit: Refit | None) -> Member:
        """A member whose held-out means were found elsewhere."""
        return Member(name, self._risk(held_out), held_out, model, refit)

    def _risk(self, held_out: FloatArray) -> float:
        tested = self.sample.take(self.splits.tested)
        return float(risk(tested.target, held_out, tested.weights, tested.logistic))

    def later(self, fit: Callable[..., Model], *arguments: Any) -> Refit | None:
        """A fit that takes all the rows as its last argument; ``None`` if tuning used them all."""
        return partial(fit, *arguments) if len(self.sample) < len(self.full) else None

    def of_arm(self, arm: int) -> "CrossValidation":
        """The same terms within one arm."""
        kept = np.flatnonzero(self.sample.arm == arm)
        splits = replace(self.splits, folds=restrict_folds(self.splits.folds, kept))
        full, sample = self.full.of_arm(arm), self.sample.of_arm(arm)
        return replace(self, full=full, sample=sample, splits=splits, searched=None, learned=None)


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
