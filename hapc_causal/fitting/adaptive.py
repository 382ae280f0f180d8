"""Members whose columns are chosen by looking at the target."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import numpy as np

from hapc_causal._runtime.memo import Memo
from hapc_causal._runtime.parallel import run_tasks
from hapc_causal.basis.cache import BasisSize, CachedBasis
from hapc_causal.basis.components import BasisSpec, decompose
from hapc_causal.basis.gaussian import GaussianKernel
from hapc_causal.basis.recoding import Unskewed
from hapc_causal.fitting.members import CrossValidation, Member
from hapc_causal.fitting.models import with_arms
from hapc_causal.fitting.options import leading_rank, order_within
from hapc_causal.fitting.rows import TrainingRows
from hapc_causal.solvers.knot_search import choose_terms
from hapc_causal.solvers.metric import IDLE_SCORE, learn_metric, promising_columns
from hapc_causal.solvers.terms import Terms, standardise

_Found = TypeVar("_Found")
_Search = Callable[[TrainingRows, int | None], _Found]


def search_terms(rows: TrainingRows, max_degree: int | None) -> Terms:
    """Choose terms of the covariates and arms for each column of the target, and pool them."""
    X = with_arms(rows.X, rows.arm, rows.n_arms)
    options: dict[str, Any] = {"logistic": rows.logistic, "n_given": rows.n_arms - 1}
    found = [
        choose_terms(X, target, rows.weights, max_degree=max_degree, groups=rows.groups, **options)
        for target in rows.target.T
    ]
    if len(found) == 1:
        return found[0]
    return Terms.fit((term for each in found for term in each.terms), X)


def learn_basis(rows: TrainingRows, max_degree: int | None) -> CachedBasis:
    """A basis that spends its components on the few directions in which the target bends."""
    bases = rows.bases
    rows = rows.take(np.argsort(bases.place_in_queue[rows.rows]))
    X, weights = rows.X, rows.weights / rows.weights.mean()
    arms, targets = np.eye(rows.n_arms)[rows.arm], standardise(rows.target)[0]
    columns, scores = promising_columns(standardise(X)[0], arms, targets, weights)
    if not len(columns):
        return bases[BasisSpec("linear", 0)]
    # With so few columns, two thirds of the usual number of components do.
    rank = 2 * leading_rank(len(bases.X)) // 3
    if max_degree is not None:
        # A Gaussian kernel has every order of interaction, so whole columns are weighted instead.
        relevance = np.bincount(columns, np.log(1.1 * scores / IDLE_SCORE) ** 2, X.shape[1])
        spec = BasisSpec("first_order", max_degree, 2 / relevance.sum(), tuple(relevance))
        return bases.build(spec, BasisSize(rank + 30, rank))
    recode = Unskewed.fit(X, columns)
    metric = learn_metric(recode(X), arms, targets, weights, scores)
    basis, _ = decompose(GaussianKernel(recode(X[:rank]), recode, metric), None)
    return CachedBasis.of(basis, bases.X)


@dataclass(frozen=True)
class Searches:
    """What the whole tuning sample chooses, and what each fold's training rows choose alone.

    Each search runs when it is first needed.
    """

    validation: CrossValidation
    max_degree: int | None
    n_jobs: int | None
    # Not cached_property, whose one lock in Python 3.11 would let only one fit search at a time.
    _done: Memo = field(default_factory=Memo)

    @property
    def highest_order(self) -> int:
        return order_within(self.max_degree, self.validation.sample.bases.X.shape[1])

    @property
    def terms(self) -> Terms:
        return self.validation.searched or self._whole(search_terms)

    @property
    def terms_by_fold(self) -> list[Terms]:
        return self._by_fold(search_terms)

    @property
    def basis(self) -> CachedBasis:
        learned = self.validation.learned or self._whole(learn_basis)
        return self._done.get("basis", partial(self._with_scores, learned))

    @property
    def basis_by_fold(self) -> list[CachedBasis]:
        learned = self._by_fold(learn_basis)
        return self._done.get("basis by fold", lambda: list(map(self._with_scores, learned)))

    def _whole(self, search: _Search[_Found]) -> _Found:
        return self._done.get(search, partial(search, self.validation.sample, self.max_degree))

    def _by_fold(self, search: _Search[_Found]) -> list[_Found]:
        sample, folds = self.validation.sample, self.validation.splits.folds
        tasks = [(sample.take(train), self.max_degree) for train, _ in folds]
        run = partial(run_tasks, search, tasks, n_jobs=self.n_jobs)
        return self._done.get((search, "by fold"), run)

    def _with_scores(self, cached: CachedBasis) -> CachedBasis:
        return cached.keeping(self.validation.sample.rows)


def knots_member(searches: Searches, cached: CachedBasis, rank: int, method: str) -> Member:
    """The chosen terms, unpenalised, beside the scores of a smooth basis."""
    validation, order = searches.validation, searches.terms.max_degree(cached.X.shape[1])
    member = validation.member(
        "knots", order, validation.features(cached, rank, searches.terms), method
    )
    by_fold = [validation.features(cached, rank, terms) for terms in searches.terms_by_fold]
    return validation.rescored(member, by_fold)


def relevance_member(searches: Searches) -> Member:
    """Ridge on the learned basis."""
    validation = searches.validation
    features = validation.features(searches.basis)
    member = validation.member("relevance", searches.highest_order, features)
    return validation.rescored(member, list(map(validation.features, searches.basis_by_fold)))


def joint_member(searches: Searches, to_beat: float) -> Member | None:
    """The chosen terms beside the learned basis; None if it loses even before it is rescored."""
    validation = searches.validation
    features = validation.features(searches.basis, terms=searches.terms)
    member = validation.member("relevance, with knots", searches.highest_order, features)
    if member.risk >= to_beat:
        return None
    pairs = zip(searches.basis_by_fold, searches.terms_by_fold, strict=True)
    by_fold = [validation.features(basis, terms=terms) for basis, terms in pairs]
    return validation.rescored(member, by_fold)
