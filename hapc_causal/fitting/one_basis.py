"""Tuning one basis over interaction order, rank and penalty: the paper's estimators."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hapc_causal._runtime.arrays import FloatArray
from hapc_causal.basis.cache import BasisSize, CachedBasis
from hapc_causal.fitting.adaptive import Searches, knots_member
from hapc_causal.fitting.members import CrossValidation, Member, TriedBasis
from hapc_causal.fitting.options import (
    WORTH_CLIMBING,
    WORTH_DOUBLING,
    basis_spec,
    ceiling_of,
    leading_rank,
)
from hapc_causal.fitting.stack import Stack, weigh
from hapc_causal.solvers.regression import risk
from hapc_causal.solvers.tuning import Splits

# Past this order, the next one tried is every order at once.
_LAST_SEPARATE_ORDER = 10
# The fit with knots shrinks far less, which spares an effect's estimate its bias, and its folds
# understate it. So a regression is left to it unless its risk is this many times the other's.
# A probability is always averaged, as weights would amplify the knots' noise.
_KNOTS_ALONE = 1.2
_PAPER_ALPHAS = np.logspace(1, -9, 25)
_PAPER_HAR_ALPHAS = np.logspace(2, -8, 11)


@dataclass(frozen=True)
class OneBasisSettings:
    """A single learner's options. ``grid`` holds values of λ, or of the number of steps.

    With ``knots``, there is a second fit, in which chosen terms stand unpenalised beside the same
    components.
    """

    method: str
    max_degree: int | str | None = "forward"
    n_components: int | str | None = "auto"
    grid: FloatArray | None = None
    basis: str = "zero_order"
    decay: float | str = "auto"
    paper_tuning: bool = False
    knots: bool = False

    @property
    def is_fixed(self) -> bool:
        """Whether the options leave nothing to tune."""
        searched = isinstance(self.max_degree, str) or isinstance(self.n_components, str)
        return not searched and self.grid is not None and len(self.grid) == 1


def fit_one_basis(
    settings: OneBasisSettings, validation: CrossValidation, n_jobs: int | None
) -> tuple[Stack, pd.DataFrame]:
    """A stack whose first member is the paper's fit, and the risk of all that was tried for it."""
    bases, n_columns = validation.sample.bases, validation.sample.bases.X.shape[1]
    if settings.is_fixed or settings.paper_tuning:
        folds = [] if settings.is_fixed else validation.splits.folds
        validation = replace(validation, splits=Splits(folds))
    tables: list[pd.DataFrame] = []
    best = None
    for order in _orders(settings, n_columns):
        size = bases.size if best is None else best.size
        grown = _grow(settings, validation, order, size, tables, n_jobs)
        before = np.inf if best is None else best.best.risk
        if best is None or grown.best.risk < before * (1 - 1e-9):
            best = grown
        # Chosen knots will find a strong interaction, so a slight gain is not worth pursuing.
        slight = settings.knots and order > 1 and grown.best.risk > before * (1 - WORTH_CLIMBING)
        if settings.max_degree == "forward" and (best is not grown or slight):
            break
    assert best is not None

    members = [best.best]
    shares: FloatArray = np.ones(1)
    if settings.knots and settings.max_degree != 0 and n_columns:
        searches = Searches(validation, ceiling_of(settings.max_degree), n_jobs)
        if any(search.terms for search in [searches.terms, *searches.terms_by_fold]):
            rank = bases.size.rank or leading_rank(len(bases.X))
            rank *= 1 if best.size == bases.size else 2
            members.append(knots_member(searches, best.cached, rank, settings.method))
            shares = weigh(members, validation)
            if not validation.sample.logistic and members[1].risk < _KNOTS_ALONE * members[0].risk:
                shares = np.array([0.0, 1.0])
    return Stack(members, shares, best.size.n_landmarks), pd.concat(tables, ignore_index=True)


def _grow(
    settings: OneBasisSettings,
    validation: CrossValidation,
    order: int,
    size: BasisSize,
    tables: list[pd.DataFrame],
    n_jobs: int | None,
) -> TriedBasis:
    """Double one order's basis for as long as it is cramped and that pays."""
    bases, smaller = validation.sample.bases, None
    spec = basis_spec(settings.basis, order, settings.decay, bases.X.shape[1])
    while True:
        cached = bases.of_size(spec, size).keeping(validation.sample.rows)
        member, table = _tune_order(settings, validation, cached, order, size, n_jobs)
        tables.append(table)
        tried = TriedBasis([member], member, cached, size)
        # Risks are not comparable across this line: leaving a row out flatters a truncation, as
        # the row stays in the eigenvectors, and a lasso on every component is scored on folds.
        comparable = 2 * cached.basis.rank < len(bases.X)
        if smaller and comparable and member.risk > smaller.best.risk * (1 - WORTH_DOUBLING):
            return min(tried, smaller, key=lambda one: one.best.risk)
        if (larger := tried.larger_size()) is None:
            return tried
        smaller, size = tried, larger


def best_by_order(results: pd.DataFrame) -> pd.DataFrame:
    """The row of least risk for each order."""
    return results.loc[results.groupby("max_degree")["risk"].idxmin()].reset_index(drop=True)


def _tabulate(member: Member, rank: int) -> pd.DataFrame:
    amounts, first = np.unique(-member.tried[:, 0], return_index=True)
    amount: dict[str, Any] = {"alpha": -amounts}
    if member.method == "gradient":
        amount, first = {"n_steps": -amounts[::-1].astype(np.int64)}, first[::-1]
    settings = {"max_degree": int(member.max_degree), "n_components": rank}
    return pd.DataFrame({**settings, **amount, "risk": member.tried[first, 1]})


def _orders(settings: OneBasisSettings, n_columns: int) -> list[int]:
    highest = min(n_columns, 1) if settings.basis == "linear" else n_columns
    if isinstance(settings.max_degree, str):
        return sorted({*range(min(highest, _LAST_SEPARATE_ORDER) + 1), highest})
    return [highest if settings.max_degree is None else min(int(settings.max_degree), highest)]


def _tune_order(
    settings: OneBasisSettings,
    validation: CrossValidation,
    cached: CachedBasis,
    order: int,
    size: BasisSize,
    n_jobs: int | None,
) -> tuple[Member, pd.DataFrame]:
    if settings.paper_tuning:
        return _tune_as_in_paper(settings, validation, cached, order, n_jobs)
    automatic, sample = isinstance(settings.n_components, str), validation.sample
    most = leading_rank(len(validation.full)) if automatic and sample.logistic else None
    features = validation.features(cached, most)
    rank = features.rank
    if isinstance(settings.n_components, int | np.integer):
        rank = min(int(settings.n_components), rank)
    if settings.method == "lasso" and not automatic:
        validation = replace(validation, splits=Splits(validation.splits.folds))
    member = validation.member(
        settings.basis,
        order,
        features,
        settings.method,
        grid=settings.grid,
        rank=None if automatic else rank,
        may_grow=features.rank == size.rank,
        n_jobs=n_jobs,
    )
    return member, _tabulate(member, rank)


def _tune_as_in_paper(
    settings: OneBasisSettings,
    validation: CrossValidation,
    cached: CachedBasis,
    order: int,
    n_jobs: int | None,
) -> tuple[Member, pd.DataFrame]:
    """For each k, λ by cross-validation on the rows of Z_k; then k by training error."""
    sample, n, most = validation.sample, len(validation.sample), cached.basis.rank
    if isinstance(settings.n_components, str):
        ranks = np.linspace(min(max(5, n // 10), n - 1), n - 1, 10).astype(int)
        most = min(most, leading_rank(len(validation.full))) if sample.logistic else most
    else:
        ranks = np.array([settings.n_components or most])
    is_har = settings.method == "ridge" and settings.n_components is None
    default = _PAPER_HAR_ALPHAS if is_har else _PAPER_ALPHAS
    grid = default if settings.grid is None else settings.grid

    best, least_error, tables = None, np.inf, []
    for rank in np.unique(np.minimum(ranks, most)).tolist():
        features = replace(validation.features(cached), rank=rank)
        member = validation.member(
            settings.basis, order, features, settings.method, grid=grid, n_jobs=n_jobs
        )
        tables.append(_tabulate(member, rank))
        fitted = features.regression(sample).predict(member.model.coefficients[None])  # type: ignore[attr-defined]
        error = risk(sample.target, fitted, sample.weights, sample.logistic)[0]
        if best is None or error < least_error * (1 - 1e-9):
            best, least_error = member, error
    assert best is not None
    return best, pd.concat(tables)
