"""Nuisance fits for a causal estimate, on bases that all folds and nuisances share.

A basis sees the covariates of every row but never a treatment or an outcome, so sharing it
leaks nothing that cross-fitting has to hold out. All that looks at either happens on ``train``.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from hapc_causal._runtime.arrays import FloatArray, IntArray
from hapc_causal._runtime.memo import Memo, digest
from hapc_causal.basis.cache import BasisCache, BasisSize, CachedBasis
from hapc_causal.basis.imputation import Imputer
from hapc_causal.basis.recoding import Fences, NormalScores
from hapc_causal.fitting import options
from hapc_causal.fitting.adaptive import learn_basis, search_terms
from hapc_causal.fitting.library import LibrarySettings, fit_library
from hapc_causal.fitting.members import CrossValidation
from hapc_causal.fitting.models import Model
from hapc_causal.fitting.one_basis import OneBasisSettings, best_by_order, fit_one_basis
from hapc_causal.fitting.rows import (
    TrainingRows,
    class_probabilities,
    class_target,
    fills_tuning_sample,
    subsample,
    tuning_split,
)
from hapc_causal.fitting.stack import Stack
from hapc_causal.solvers.screening import design_effects
from hapc_causal.solvers.terms import Terms

_METHODS = {"library": "ridge", "pchar": "ridge", "pchal": "lasso"}
_COLUMNS = ["member", "max_degree", "alpha", "risk", "weight"]

# The outcome fit's bias reaches the estimate, while its noise mostly averages out.
_UNDERSMOOTH = 4.0
_HETEROGENEITY = 0.3
_TUNING_ROWS = 5000
# The fits use up to this many times √n rows, so that their error falls as the estimate's does.
_ROWS_PER_ROOT = 200
# A basis is not doubled past this many scores.
_MOST_SCORES = 40_000_000
_SMOOTH_MEMBERS = ["linear", "first_order"]
# With fewer rows than this, a search of the treatment finds mostly noise, which weights amplify.
_ROWS_TO_SEARCH_ARMS = 1000

_Tuned = tuple[Stack, pd.DataFrame]


def fitted_row_count(n_rows: int) -> int:
    """The size of the sample from which every fold's training rows come."""
    return min(n_rows, int(_ROWS_PER_ROOT * n_rows**0.5))


class NuisanceFitter:
    """Fits outcomes and arms on any rows of the covariates ``X``, which may hold NaN.

    A fit may be given ``common`` rows: those of its training rows that other folds train on too.
    If they are all that tuning needs, it is done on them, once for all those folds.
    """

    def __init__(
        self, X: FloatArray, learner: str, max_degree: int | str | None, random_state: int
    ) -> None:
        options.check_choice("learner", learner, _METHODS)
        options.check_count("max_degree", max_degree, 0, options.ORDER_RULES)
        self.learner, self.max_degree = learner, max_degree
        self.rank = options.leading_rank(len(X))
        X = Imputer.fit(X)(X)
        X = (Fences if learner == "library" else NormalScores).fit(X)(X)
        self.n_fitted = fitted_row_count(len(X))
        n_landmarks = max(300, 2 * self.rank)
        most = min(4 * n_landmarks, _MOST_SCORES * 2 // self.n_fitted)
        size = BasisSize(n_landmarks, self.rank, most)
        self.bases = BasisCache(X, size, random_state, n_shared=self.n_fitted)
        self.low_rank = self.bases.size.n_landmarks < len(X) and X.shape[1] > 0
        self._done, self._latest_repeat = Memo(), Memo(most=1)

    def __sizeof__(self) -> int:
        """Lets a scheduler see that this is worth sending to a worker only once."""
        return self.bases.X.nbytes

    def for_repeat(self, repeat: int) -> "NuisanceFitter":
        """The fitter with that repeat's own landmarks, so that repeats average over them too."""

        def redrawn() -> NuisanceFitter:
            other, old = copy(self), self.bases
            seed = int(np.random.SeedSequence([old.seed, repeat]).generate_state(1)[0])
            other.bases = BasisCache(old.X, old.size, seed, old.n_shared)
            other._done, other._latest_repeat = Memo(), Memo(most=1)
            return other

        return self._latest_repeat.get(repeat, redrawn) if repeat else self

    def predict_outcome(
        self,
        y: FloatArray,
        arm: IntArray,
        n_arms: int,
        train: IntArray,
        test: IntArray,
        *,
        binary: bool,
        weights: FloatArray | None,
        groups: IntArray | None,
        undersmooth: bool,
        common: IntArray | None = None,
    ) -> tuple[FloatArray, pd.DataFrame]:
        """The mean of ``y`` under each arm on the ``test`` rows, and the members tried."""
        arm, number = _by_first_appearance(arm, n_arms, train if common is None else common)

        def take(rows: IntArray) -> TrainingRows:
            return self._sample(rows, y[rows, None], binary, arm[rows], n_arms, weights, groups)

        def tune(sample: TrainingRows, _: IntArray) -> _Tuned:
            validation = self._validation(sample)
            if undersmooth:
                validation = replace(validation, undersmooth=_UNDERSMOOTH)
            own = validation.sample
            if undersmooth and n_arms > 1 and self._borrows and not _treated_by_cluster(own):
                # What decides the treatment must not be shrunk, however weakly it shows in y.
                target = class_target(own.arm, n_arms)
                of_arms = replace(own, target=target, logistic=True, arm=0 * own.arm, n_arms=1)
                validation = replace(validation, forced=self._search(of_arms))
            return self._tune(validation, [*_SMOOTH_MEMBERS, "knots", "relevance"])

        model, table = self._fit(take, tune, train, common, also_given=undersmooth)
        return model(self.bases.X[test])[number, :, 0].T, table

    def predict_arm(
        self,
        arm: IntArray,
        n_arms: int,
        train: IntArray,
        test: IntArray,
        *,
        outcome: FloatArray,
        binary: bool,
        weights: FloatArray | None,
        groups: IntArray | None,
        common: IntArray | None = None,
    ) -> tuple[FloatArray, pd.DataFrame]:
        """Each arm's probability on the ``test`` rows, and the members tried.

        Bias needs both fits to miss the same thing. So the library is offered the terms and
        directions that matter for the ``outcome``, which a noisy treatment would not reveal.
        """
        arm, number = _by_first_appearance(arm, n_arms, train if common is None else common)

        def take(rows: IntArray) -> TrainingRows:
            target = class_target(arm[rows], n_arms)
            return self._sample(rows, target, True, np.zeros_like(rows), 1, weights, groups)

        def tune(sample: TrainingRows, rows: IntArray) -> _Tuned:
            seen, lender = rows[~np.isnan(outcome[rows])], None
            if self._borrows and len(seen):
                other = self._sample(
                    seen, outcome[seen, None], binary, arm[seen], n_arms, weights, groups
                )
                lender = self._validation(other).sample
            members = _SMOOTH_MEMBERS + ["knots"] * (len(sample) >= _ROWS_TO_SEARCH_ARMS)
            return self._tune(self._validation(sample), members, lender)

        model, table = self._fit(take, tune, train, common, also_given=outcome)
        return class_probabilities(model(self.bases.X[test])[0])[:, number], table

    def _fit(
        self,
        take: Callable[[IntArray], TrainingRows],
        tune: Callable[[TrainingRows, IntArray], _Tuned],
        train: IntArray,
        common: IntArray | None,
        also_given: FloatArray | bool,
    ) -> tuple[Model, pd.DataFrame]:
        """``tune`` gets a sample and the rows it was taken from, and depends on ``also_given``."""
        rows = take(train)
        if common is not None and fills_tuning_sample(shared := take(common), _TUNING_ROWS):
            key = "stack", _contents(shared), digest(also_given)
            stack, table = self._done.get(key, partial(tune, shared, common))
        else:
            stack, table = tune(rows, train)
        return stack.refitted(rows).model, table

    def _sample(
        self,
        rows: IntArray,
        target: FloatArray,
        logistic: bool,
        arm: IntArray,
        n_arms: int,
        weights: FloatArray | None,
        groups: IntArray | None,
    ) -> TrainingRows:
        weight = np.ones(len(rows)) if weights is None else weights[rows]
        cluster = None if groups is None else groups[rows]
        sample = TrainingRows(
            self.bases, rows, target.astype(float), weight, logistic, arm, n_arms, cluster
        )
        sample = sample.take(np.flatnonzero(weight > 0))
        share = self.n_fitted / len(self.bases.X)
        if not len(sample):
            return sample
        if share < 1:
            # A little under the share, so as to stay within the rows whose scores are kept.
            positions, weights = subsample(sample, int(0.97 * share * len(sample)))
            return replace(sample.take(positions), weights=weights)
        return replace(sample, weights=sample.weights / sample.weights.mean())

    @property
    def _borrows(self) -> bool:
        return self.learner == "library" and self.max_degree != 0 and self.bases.X.shape[1] > 0

    def _search(self, rows: TrainingRows) -> Terms:
        """The outcome's fit and the propensity's each need both searches."""
        ceiling = options.ceiling_of(self.max_degree)
        return self._done.get(("terms", _contents(rows)), partial(search_terms, rows, ceiling))

    def _learn(self, rows: TrainingRows) -> CachedBasis:
        ceiling = options.ceiling_of(self.max_degree)
        return self._done.get(("basis", _contents(rows)), partial(learn_basis, rows, ceiling))

    def _validation(self, full: TrainingRows) -> CrossValidation:
        n_folds, seed = options.SEARCH_FOLDS, self.bases.seed
        tuning = tuning_split(full, None, n_folds=n_folds, min_rows=_TUNING_ROWS, seed=seed)
        return CrossValidation(full, *tuning, heterogeneity=_HETEROGENEITY)

    def _tune(
        self, validation: CrossValidation, members: list[str], lender: TrainingRows | None = None
    ) -> _Tuned:
        if self.learner == "library":
            if self._borrows and "knots" in members:
                validation = replace(validation, searched=self._search(validation.sample))
            if self._borrows and "relevance" in members:
                validation = replace(validation, learned=self._learn(validation.sample))
            # A yes or no carries less information than a number, and supports fewer components.
            share = 0.5 if validation.full.logistic else 1.0
            settings = LibrarySettings(
                members,
                ["ridge"],
                self.max_degree,
                int(share * self.rank),
                share,
                borrowed=None if lender is None else self._search(lender).to_lend(lender.X),
                borrowed_basis=None if lender is None else self._learn(lender),
            )
            stack = fit_library(settings, validation)
            return stack, stack.table()[_COLUMNS]

        one_basis = OneBasisSettings(_METHODS[self.learner], self.max_degree, knots=True)
        stack, results = fit_one_basis(one_basis, validation, n_jobs=1)
        orders = best_by_order(results)
        chosen = orders["max_degree"] == stack.members[0].max_degree
        orders = orders.assign(
            member=self.learner,
            alpha=orders["alpha"] / validation.undersmooth,
            weight=stack.shares[0] * chosen,
        )
        tables = [orders[_COLUMNS], stack.table()[_COLUMNS][1:]]
        return stack, pd.concat(filter(len, tables), ignore_index=True)


def _treated_by_cluster(rows: TrainingRows) -> bool:
    """Whether the arm is much alike within clusters of several rows.

    A few terms could then pick out the treated clusters, and stand in for the treatment itself.
    """
    indicators = class_target(rows.arm, rows.n_arms)
    return any(design_effects(arm[:, None], arm, rows.groups)[0] > 2 for arm in indicators.T)


def _contents(rows: TrainingRows) -> bytes:
    shape = [rows.logistic, rows.n_arms]
    return digest(rows.rows, rows.target, rows.weights, rows.arm, rows.groups, shape)


def _by_first_appearance(arm: IntArray, n_arms: int, train: IntArray) -> tuple[IntArray, IntArray]:
    """Renumbered arms, and each one's new number, so that the reference cannot sway a fit."""
    number = np.argsort(pd.unique(np.concatenate([arm[train], np.arange(n_arms)])))
    return number[arm], number
