"""One member of a library: its columns, its tuning on held-out rows, and its refit on all rows.

The treatment is not penalised like a covariate. Each arm has an unpenalised intercept. The arms
share one function of the covariates, and each has a penalised departure from that function.

A refit on more rows than fit in memory takes one block of rows at a time. Least squares needs only
the summed Gram matrix, and a logistic fit takes one pass for each step of
iteratively reweighted least squares (Nelder and Wedderburn, 1972).
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit

from hapc_causal import _constants as constants
from hapc_causal._runtime.arrays import FloatArray, IntArray
from hapc_causal._runtime.memory import row_blocks
from hapc_causal.hal.basis import BasisSize, CachedBasis, Points, Surfaces
from hapc_causal.hal.extensions.knot_terms import Terms, with_arms
from hapc_causal.hal.logistic import column_penalties, log_loss, newton_step, penalty_value
from hapc_causal.hal.regression import Model, Regression, SpectralPath, Spectrum, inverse_link, risk
from hapc_causal.hal.spec import FitSpec
from hapc_causal.hal.tuning import (
    Splits,
    TrainingRows,
    default_splits,
    fit_penalties,
    make_path,
    tune,
)


@dataclass(frozen=True)
class ScoreModel:
    """A linear combination of scores for each arm and target, plus unpenalised columns.

    ``coefficients`` are those of the features that it was fitted on, the unpenalised first.
    """

    surfaces: Surfaces
    terms: Terms | None
    coefficients: FloatArray
    n_arms: int
    logistic: bool
    spectrum: Spectrum | None = None

    def __call__(self, points: Points) -> FloatArray:
        X, surfaces = points.X, self.surfaces(points)
        link = surfaces.reshape(len(X), self.n_arms, -1).transpose(1, 0, 2)
        for arm in range(self.n_arms):
            free = free_columns(X, np.full(len(X), arm), self.n_arms, self.terms)
            link[arm] += free @ self.coefficients[: free.shape[1]]
        return inverse_link(link, self.logistic)


@dataclass(frozen=True)
class AverageModel:
    models: Sequence[Model]
    weights: FloatArray

    def __call__(self, points: Points) -> FloatArray:
        return np.tensordot(self.weights, [model(points) for model in self.models], 1)


@dataclass(frozen=True)
class MedianModel:
    """The median of several fits, which is robust to one fit's wild extrapolation."""

    models: Sequence[Model]

    def __call__(self, points: Points) -> FloatArray:
        return np.median([model(points) for model in self.models], axis=0)


def free_columns(X: FloatArray, arm: IntArray, n_arms: int, terms: Terms | None) -> FloatArray:
    """The unpenalised columns: the intercept, the arms and the terms."""
    constants = with_arms(np.ones((len(arm), 1)), arm, n_arms)
    return np.hstack([constants, terms(with_arms(X, arm, n_arms))]) if terms else constants


@dataclass(frozen=True)
class Features:
    """Up to ``rank`` scores of a basis, any chosen terms, and the arms' departures.

    ``contrasts`` has a row per arm and a column per departure, which is that contrast times the
    leading ``departure_rank`` scores. Larger contrasts are penalised less.
    """

    cached: CachedBasis
    rank: int
    contrasts: FloatArray
    departure_rank: int = 0
    terms: Terms | None = None

    def regression(self, sample: TrainingRows) -> Regression:
        scores = self.cached.scores(sample.rows, self.rank)
        if self.departure_rank:
            leading = scores[:, : self.departure_rank]
            departures = [leading * contrast[sample.arm, None] for contrast in self.contrasts.T]
            scores = np.hstack([scores, *departures])
        X = sample.X if self.terms else np.empty((len(sample), 0))
        free = free_columns(X, sample.arm, sample.n_arms, self.terms)
        orthogonal = free.shape[1] == 1 and sample.has_orthogonal_scores(self.cached)
        return Regression(
            free, scores, sample.target, sample.weights, sample.logistic, orthogonal, sample.offset
        )

    def blocks(self, sample: TrainingRows) -> Iterator[Regression]:
        width = len(self.cached.basis.projection) + self.departure_rank * self.contrasts.shape[1]
        return (self.regression(sample.take(rows)) for rows in row_blocks(len(sample), width))

    @property
    def n_free(self) -> int:
        return len(self.contrasts) + (len(self.terms.terms) if self.terms else 0)

    def model(
        self, coefficients: FloatArray, logistic: bool, spectrum: Spectrum | None = None
    ) -> ScoreModel:
        n_arms, n_targets = len(self.contrasts), coefficients.shape[1]
        _, shared, departures = np.split(coefficients, np.cumsum([self.n_free, self.rank]))
        directions = np.repeat(shared[:, None], n_arms, axis=1)
        if self.departure_rank:
            departures = departures.reshape(-1, self.departure_rank, n_targets)
            directions[: self.departure_rank] += np.einsum(
                "ac,cjk->jak", self.contrasts, departures
            )
        directions = directions.reshape(len(shared), n_arms * n_targets)
        return ScoreModel(
            self.cached.surfaces(directions), self.terms, coefficients, n_arms, logistic, spectrum
        )


def make_features(
    cached: CachedBasis, sample: TrainingRows, rank: int | None = None, terms: Terms | None = None
) -> Features:
    terms = terms if terms and terms.terms else None
    rank = min(cached.basis.rank, rank or cached.basis.rank)
    if sample.n_arms == 1:
        return Features(cached, rank, np.empty((1, 0)), 0, terms)
    shares = np.bincount(sample.arm, sample.weights, sample.n_arms) / sample.weights.sum()
    # Each arm departs independently from their weighted mean, so there is no reference arm.
    left, singular, _ = np.linalg.svd(np.eye(sample.n_arms) - shares)
    contrasts = constants.HETEROGENEITY * (left * singular)[:, :-1] / np.sqrt(2)
    wanted = int(rank * constants.HETEROGENEITY) // (sample.n_arms - 1)
    return Features(cached, rank, contrasts, min(rank, max(wanted, constants.VARYING_RANK)), terms)


# The extensions that change one member's columns. Each has a boolean column in the table.
MEMBER_EXTENSIONS = {
    "knots": "knots",
    "double_selection": "double selection",
    "random_effects": "random effects",
    "directions": "learned directions",
}
METHOD_NAMES = {"lasso": "PCHAL", "ridge": "PCHAR", "gradient": "PCHA gradient descent"}
_FIELDS = ["method", "basis", "max_degree", "alpha", "risk"]


@dataclass(frozen=True, kw_only=True, eq=False)
class MemberRecord:
    """What one member of a library is, with its penalty ``alpha`` and its held-out ``risk``.

    A member with no ``basis`` is known by its ``name``: it is the mean, or the user's own.
    """

    name: str = "mean"
    method: str | None = None
    basis: str | None = None
    max_degree: float = np.nan
    extensions: frozenset[str] = frozenset()
    alpha: float = np.nan
    risk: float = np.nan

    @property
    def label(self) -> str:
        """As in "PCHAR, first-order basis, degree 2, with knots"."""
        label = self.name
        if self.method and self.basis:
            label = f"{METHOD_NAMES[self.method]}, {basis_name(self.basis)} basis"
            label += f", degree {self.max_degree:.0f}"
        elif self.extensions & {"knots", "double_selection"}:
            label = "linear in selected terms"
        added = [words for name, words in MEMBER_EXTENSIONS.items() if name in self.extensions]
        return f"{label}, with {' and '.join(added)}" if added else label


def basis_name(basis: str) -> str:
    return "Gaussian" if basis == "gaussian" else basis.replace("_", "-")


def member_table(members: Sequence[MemberRecord], weights: ArrayLike) -> pd.DataFrame:
    """One row for each member, with its weight in the predictions."""
    fields = {name: [getattr(member, name) for member in members] for name in _FIELDS}
    flags = {name: [name in member.extensions for member in members] for name in MEMBER_EXTENSIONS}
    labels = [member.label for member in members]
    return pd.DataFrame({"member": labels, **fields, "weight": weights, **flags})


_MAX_PASSES = 25


def compress(blocks: Iterable[Regression]) -> Regression:
    """A regression of few rows with the same sums of squares, and so the same fits."""
    gram: FloatArray | float = 0.0
    shift = None
    for block in blocks:
        # A target far from zero would lose its variation to rounding once squared.
        shift = block.target.mean() if shift is None else shift
        rows = np.hstack([block.free, block.scores, block.target - shift])
        rows *= np.sqrt(block.weights)[:, None]
        gram = gram + rows.T @ rows
    norms = np.sqrt(np.diag(gram))
    norms[norms == 0] = 1
    eigenvalues, vectors = np.linalg.eigh(gram / norms / norms[:, None])
    rows = np.sqrt(np.maximum(eigenvalues, 0))[:, None] * vectors.T * norms
    free, scores, target = np.split(rows, [block.free.shape[1], -1], axis=1)
    return Regression(
        free, scores, target + shift * free[:, :1], np.ones(len(rows)), logistic=False
    )


def refit_logistic(
    blocks: Callable[[], Iterable[Regression]],
    start: FloatArray,
    penalty: float,
    lasso: bool,
    n_free: int,
    tolerance: float,
) -> FloatArray:
    """Newton steps from ``start``, a pass over the rows each, until one gains under ``tolerance``.

    A step that raises the objective is halved.
    """
    n_columns, n_targets = start.shape
    ridge, absolute = column_penalties(penalty, lasso, n_free, n_columns)
    accepted, accepted_value, trial = start, np.inf, start
    for _ in range(_MAX_PASSES):
        hessians = np.tile(np.diag(ridge), (n_targets, 1, 1))
        slopes = -ridge[:, None] * trial
        value = penalty_value(trial, ridge, absolute)
        for block in blocks():
            rows, weights = np.hstack([block.free, block.scores]), block.weights[:, None]
            link = rows @ trial + block.known_link
            mean = expit(link)
            value += log_loss(link, block.target, block.weights)
            slopes += rows.T @ (weights * (block.target - mean))
            for hessian, root in zip(hessians, np.sqrt(weights * mean * (1 - mean)).T, strict=True):
                weighted = rows * root[:, None]
                hessian += weighted.T @ weighted
        if value > accepted_value:
            trial = (trial + accepted) / 2
            continue
        steps = np.column_stack(
            [
                newton_step(hessians[k], slopes[:, k], trial[:, k], absolute)
                for k in range(n_targets)
            ]
        )
        accepted, accepted_value, trial = trial, value, trial + steps
        if np.einsum("ik,kij,jk->", steps, hessians, steps) / 2 < tolerance:
            return trial
    return accepted


# The best penalty on the summed loss grows as this power of the number of rows. Ridge's penalty
# and the stopping time act as a prior, and do not grow. The lasso's follows the noise in a sum.
_PENALTY_GROWTH = {"ridge": 0.0, "gradient": 0.0, "lasso": 0.5}

Refit = Callable[[TrainingRows], Model]


@dataclass(frozen=True, kw_only=True, eq=False)
class Member(MemberRecord):
    """A ``model`` of the tuning rows, with its held-out means.

    ``refit`` fits it again on all the rows. It is None if the tuning rows are all the rows.
    """

    held_out: FloatArray
    model: Model
    refit: Refit | None

    @property
    def record(self) -> MemberRecord:
        """Without the model, which need not be sent back from a worker."""
        return MemberRecord(**{one.name: getattr(self, one.name) for one in fields(MemberRecord)})

    def with_extensions(self, *names: str) -> Self:
        return replace(self, extensions=self.extensions.union(names))

    def refitted(self, rows: TrainingRows) -> Self:
        return self if self.refit is None else replace(self, model=self.refit(rows), refit=None)


@dataclass(frozen=True, kw_only=True, eq=False)
class BasisMember(Member):
    """A member that is a penalised regression on ``rank`` scores of the basis ``cached``.

    ``penalty`` is the best penalty on the summed loss, before any undersmoothing. ``tried`` has a
    row of rank, λ (or the number of steps) and risk for each setting that was tried. A member
    ``underfits`` if half as many components do clearly worse, so that more might do better.
    """

    cached: CachedBasis
    size: BasisSize
    rank: int
    penalty: float
    underfits: bool
    tried: FloatArray

    @property
    def order(self) -> int:
        """The basis's interaction order. Knots can raise ``max_degree`` above it."""
        return self.cached.spec.max_degree


@dataclass(frozen=True)
class Tuner:
    """Tunes all the members of one fit on the same ``splits`` of a ``sample`` of the ``full`` rows.

    Each tuned penalty is divided by ``undersmooth``. The members of a fit that is ``short_stacked``
    will be weighted by their predictions of other rows.
    """

    spec: FitSpec
    full: TrainingRows
    sample: TrainingRows
    splits: Splits
    undersmooth: float = 1.0
    short_stacked: bool = False

    def member(
        self,
        features: Features,
        method: str,
        grid: FloatArray | None = None,
        rank: int | None = None,
        may_grow: bool = False,
    ) -> BasisMember:
        """Tune ``features`` over ``grid`` (see `tune`), on their leading ``rank`` components.

        Only a member that ``may_grow`` is checked for underfitting.
        """
        sample, full, basis = self.sample, self.full, features.cached.spec
        path = make_path(features.regression(sample), method)
        tuned = tune(path, self.splits, grid, rank)
        penalty = tuned.penalty / self.undersmooth
        # Iterating to convergence is wasted beside the noise of a search for columns.
        precise = not self.spec.searches_columns
        coefficients = path.coefficients(np.array([penalty]), tuned.rank, precise)[0]
        spectrum = path.spectrum(penalty, tuned.rank) if isinstance(path, SpectralPath) else None

        # A λ that the user gave is a penalty on the mean loss, so it grows as the rows do.
        growth = (len(full) / len(sample)) ** (_PENALTY_GROWTH[method] if grid is None else 1.0)
        to_alpha = growth / full.weights.sum()
        alpha, tried = penalty * to_alpha, tuned.tried * [to_alpha, 1]
        if method == "gradient":
            top_eigenvalue = path.largest_penalty / sample.weights.sum()
            tried[:, 0] = np.round(top_eigenvalue / tried[:, 0])
        rank = features.rank if rank is None else rank
        underfitting_risk = constants.UNDERFITTING_RISK_RATIO * tuned.risk
        return BasisMember(
            method=method,
            basis=basis.kind if basis.max_degree else None,
            max_degree=basis.max_degree,
            alpha=alpha,
            risk=tuned.risk,
            held_out=tuned.held_out,
            model=features.model(coefficients, sample.logistic, spectrum),
            refit=self.deferred_refit(
                _fit_in_blocks, features, method, alpha, tuned.rank, coefficients, precise
            ),
            cached=features.cached,
            size=sample.bases.size,
            rank=rank,
            penalty=tuned.penalty,
            underfits=may_grow and tuned.risk_at_rank(tuned.rank // 2) > underfitting_risk,
            tried=np.column_stack([np.full(len(tried), rank), tried]),
        )

    def search_splits(self, pays: bool) -> list[Splits]:
        """The splits in whose training rows a search for columns is repeated.

        The repeats give the member an honest risk, which short-stacking does not need. They also
        steady it, which matters only if the search ``pays``, and most for sharp rules of class.
        """
        if self.short_stacked:
            return [self.splits] if pays else []
        sample = self.sample
        if pays and sample.logistic and self.splits.leave_one_out and len(sample) == len(self.full):
            rng = np.random.default_rng(sample.bases.seed)
            return [self.splits, default_splits(sample, constants.MORE_SEARCH_FOLDS, rng)]
        return [self.splits]

    def averaged(
        self, member: BasisMember, rounds: Sequence[Splits], features: Sequence[Iterable[Features]]
    ) -> BasisMember:
        """A ``member`` whose columns looked at the target, averaged with its fit in each fold.

        Each fold's ``features`` were chosen without its test rows, so the new risk is honest.
        """
        by_round, models = [], [member.model]
        for splits, of_round in zip(rounds, features, strict=True):
            means = []
            for (train, test), of_fold in zip(splits.folds, of_round, strict=True):
                regression = of_fold.regression(self.sample)
                scaled = member.penalty * regression.weights[train].sum() / regression.weights.sum()
                penalties = np.unique([scaled, scaled / self.undersmooth])[::-1]
                fits = fit_penalties(regression.take(train), str(member.method), penalties)
                means.append(regression.take(test).predict(fits[:1])[0])
                models.append(of_fold.model(fits[-1], regression.logistic))
            by_round.append(splits.gather(means))
        held_out = np.mean(by_round, axis=0)
        # A mean softens a probability on which the searches disagree. A median would not.
        average = AverageModel(models, np.full(len(models), 1 / len(models)))
        model = average if self.sample.logistic else MedianModel(models)
        return replace(member, risk=self.risk(held_out), held_out=held_out, model=model)

    def risk(self, held_out: FloatArray) -> float:
        tested = self.sample.take(self.splits.tested)
        return float(risk(tested.target, held_out, tested.weights, tested.logistic))

    def deferred_refit(self, fit: Callable[..., Model], *arguments: Any) -> Refit | None:
        """A `Member.refit` that calls ``fit(*arguments, rows)``."""
        return partial(fit, *arguments) if len(self.sample) < len(self.full) else None


def _fit_in_blocks(
    features: Features,
    method: str,
    alpha: float,
    rank: int,
    start: FloatArray,
    precise: bool,
    rows: TrainingRows,
) -> ScoreModel:
    """Fit at λ = ``alpha``, holding only a block of the rows in memory at a time."""
    penalty, blocks = alpha * rows.weights.sum(), partial(features.blocks, rows)
    if rows.logistic:
        # A last step that gains less than √n leaves an error far below the sampling error.
        tolerance = 1e-6 if precise else np.sqrt(len(rows))
        fit = refit_logistic(blocks, start, penalty, method == "lasso", features.n_free, tolerance)
        return features.model(fit, logistic=True)
    path = SpectralPath(compress(blocks()), method)
    fit = path.coefficients(np.array([penalty]), rank)[0]
    return features.model(fit, False, path.spectrum(penalty, rank))
