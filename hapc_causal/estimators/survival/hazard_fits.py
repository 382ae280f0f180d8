"""Cross-fitting the hazards, on the package's own bases or with the user's learner.

The package's hazard is one penalised logistic regression. Its columns come in groups: linear terms,
the principal components of each basis, selected knots, and their interactions with the arm and with
time. Each group has its own penalty, so that those which the data do not need are shrunk away. The
baseline hazard is free in each arm and period.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import helmert
from scipy.special import logit

from hapc_causal import _constants as constants
from hapc_causal._runtime.arrays import FloatArray, IntArray
from hapc_causal.causal.folds import FittingOptions, Folds, Split, cross_fit
from hapc_causal.causal.models import UserLearner, prepare_learner, single_member
from hapc_causal.causal.nuisances import fit_nuisances
from hapc_causal.data.study import Study
from hapc_causal.estimators.survival.entry import time_to_entry
from hapc_causal.estimators.survival.follow_up import FollowUp
from hapc_causal.estimators.survival.hazards import Grid, Hazard, HazardFits, PersonTime
from hapc_causal.hal.basis import BasisCache, BasisSpec, leading_rank
from hapc_causal.hal.extensions.groups import indicators
from hapc_causal.hal.extensions.knot_terms import Terms, standardise
from hapc_causal.hal.extensions.knots import choose_terms
from hapc_causal.hal.hazard import (
    FREE,
    HazardRegression,
    fit_hazard,
    time_coefficients,
)
from hapc_causal.hal.library import candidate_orders, stops_at_order
from hapc_causal.hal.members import MemberRecord, member_table
from hapc_causal.hal.nuisance_fitter import NuisanceFitter
from hapc_causal.hal.regression import first_minimum
from hapc_causal.hal.spec import FitSpec


class FoldFit(NamedTuple):
    """One hazard's coefficients on ``time_basis`` for a fold's test rows, and how it was fitted."""

    coefficients: FloatArray
    time_basis: FloatArray
    selection: pd.DataFrame
    terms: Sequence[Terms] = ()


@dataclass(frozen=True)
class BasisHazards:
    """The hazards of one specification, on ``bases`` that every fit shares."""

    spec: FitSpec
    bases: BasisCache

    @property
    def kind(self) -> str:
        """The smoothest of the bases. Hazards are not stacked, so only this one is used."""
        return "first_order" if "first_order" in self.spec.bases else "zero_order"

    def fit(
        self, train: PersonTime, test: IntArray, censoring: bool, added: Sequence[Terms]
    ) -> FoldFit:
        """``added`` are terms to include beside its own: for censoring, those of the causes."""
        crude, basis, spec = train.crude_hazards(), train.time_basis, self.spec
        highest = self.bases.X.shape[1] if np.ptp(self.bases.X, axis=0).any() else 0
        if spec.max_degree == 0 or not crude.any() or not (highest or self.bases.labels.size):
            flat = np.zeros((train.n_arms, len(basis), len(test)))
            mean = MemberRecord(max_degree=0, risk=train.crude_loss(crude))
            return FoldFit(flat, basis, member_table([mean], 1.0))
        train = train.informative_rows(crude, self.bases.seed)
        # Interactions that are not needed are shrunk away, so looking ahead takes just one fit.
        rule = 2 if spec.rule == "lookahead" else spec.max_degree
        records, fits = [], []
        for order in candidate_orders(rule, highest):
            record, *fit = self._fit_order(train, test, crude, censoring, added, order)
            records.append(record)
            fits.append(fit)
            if stops_at_order(rule, order, risks := [one.risk for one in records]):
                break
        best = first_minimum(risks)
        coefficients, knots = fits[best]
        return FoldFit(coefficients, basis, member_table(records, np.eye(len(fits))[best]), knots)

    def _fit_order(
        self,
        train: PersonTime,
        test: IntArray,
        crude: FloatArray,
        censoring: bool,
        added: Sequence[Terms],
        order: int,
    ) -> tuple[MemberRecord, Any, Any]:
        """The fit up to one order: its record, its coefficients for ``test``, and its knots."""
        seen, expected = train.observed_and_expected(crude)
        ceiling = None if self.spec.rule == "lookahead" else order
        method, n_columns = self.spec.methods[0], self.bases.X.shape[1]
        own = self._search(train, seen, expected, ceiling, censoring) if order else []
        if ceiling is not None:
            added = [found.up_to(ceiling, n_columns) for found in added]
        terms = [found for found in (*own, *added) if found.terms]
        steady, varying, group = self._columns(train.rows, train.arm, train.n_arms, order, terms)
        (weights, exposure, shift), basis = train.balanced(crude), train.time_basis
        regression = HazardRegression(
            steady=steady,
            varying=varying,
            time_basis=basis,
            group=group,
            offset=logit(np.where(crude > 0, crude, 0.5))[train.arm] + shift,
            exposure=exposure,
            events=(weights * seen)[:, None] * basis.T[train.last],
            weights=weights,
            cluster=train.cluster,
        )
        fit = fit_hazard(regression, _oversmooth if censoring else _undersmooth, method == "lasso")
        coefficients = []
        for arm in range(train.n_arms):
            arms = np.full(len(test), arm)
            steady, varying, _ = self._columns(test, arms, train.n_arms, order, terms)
            coefficients.append(time_coefficients(steady, varying, fit.coefficients).T)
        used = {"knots": order, "double_selection": order, "random_effects": self.bases.labels.size}
        record = MemberRecord(
            method=method,
            basis=self.kind if order else None,
            max_degree=max([order, *(found.max_degree(n_columns) for found in terms)]),
            extensions=frozenset(filter(used.get, self.spec.extensions)),
            risk=fit.loss / exposure.sum(),
        )
        return record, np.array(coefficients), own[:1]

    def _scores(self, rows: IntArray, order: int) -> list[FloatArray]:
        """The scores of each basis up to that order. A smoother basis needs half as many."""
        rank, n_columns = leading_rank(len(self.bases.X)), self.bases.X.shape[1]
        wanted = [(self.kind, 1, rank // 2), (self.kind, order, rank)]
        if self.kind == "first_order":
            wanted = [("linear", 1, rank), *((kind, m, r // 2) for kind, m, r in wanted)]
        ranks = {BasisSpec.of(kind, m, "auto", n_columns): r for kind, m, r in wanted if order}
        return [self.bases[spec].scores(rows, rank) for spec, rank in ranks.items()]

    def _columns(
        self, rows: IntArray, arm: IntArray, n_arms: int, order: int, terms: Sequence[Terms]
    ) -> tuple[FloatArray, FloatArray, IntArray]:
        """Columns with constant effects, those whose effects vary in time, and penalty groups."""
        arms, labels = np.eye(n_arms)[arm], self.bases.labels
        X = self._with_arms(rows, arm, n_arms)
        chosen = [found(X) / np.sqrt(len(found.terms)) for found in terms]
        scores = self._scores(rows, order)
        effects = [indicators(codes[rows], codes.max() + 1).toarray() for codes in labels.T]
        leading = [*chosen, *(basis[:, : constants.VARYING_RANK] for basis in scores[:2])]
        varying = np.hstack([arms[:, :0], *leading])
        contrasts = helmert(n_arms)[:, arm]
        departures = np.hstack([varying * contrast[:, None] for contrast in contrasts])
        shrunk = [*chosen, *scores, *effects, departures]
        on_steady = np.repeat(
            [FREE, *range(len(shrunk))], [block.shape[1] for block in (arms, *shrunk)]
        )
        on_time = np.repeat([FREE, len(shrunk)], [n_arms, varying.shape[1]])
        group = np.concatenate([on_steady, on_time, on_time])
        return np.hstack([arms, *shrunk]), np.hstack([arms, varying]), group

    def _search(
        self,
        train: PersonTime,
        seen: FloatArray,
        expected: FloatArray,
        ceiling: int | None,
        censoring: bool,
    ) -> list[Terms]:
        """The terms that the extensions select, with the knots first."""
        X, own = self._with_arms(train.rows, train.arm, train.n_arms), []
        search = partial(choose_terms, max_degree=ceiling, groups=train.cluster)
        if "knots" in self.spec.extensions:
            # Terms for the log hazard ratio, which is the log odds of observed to expected events.
            total, n_given = seen + expected, train.n_arms - 1
            own.append(
                search(X, seen / total, train.weights * total, logistic=True, n_given=n_given)
            )
        if "double_selection" in self.spec.extensions and not censoring:
            # Terms that predict the sum of the martingale residual and the arm. A confounder may be
            # too weakly related to either one to be selected for it alone.
            in_arms = np.eye(train.n_arms)[train.arm]
            excess, *arms = standardise(np.column_stack([seen - expected, in_arms]))[0].T
            covariates = self.bases.X[train.rows]
            found = (
                search(covariates, excess + arm, train.weights, logistic=False, n_given=0)
                for arm in arms
            )
            own.append(Terms.fit((term for each in found for term in each.terms), X))
        return own

    def _with_arms(self, rows: IntArray, arm: IntArray, n_arms: int) -> FloatArray:
        return np.hstack([self.bases.X[rows], np.eye(n_arms)[arm, 1:]])


def _undersmooth(penalties: FloatArray) -> FloatArray:
    """A cause's penalties. The last two are on the interactions with the arm and with time."""
    relaxed = penalties / constants.UNDERSMOOTH
    return np.append(np.minimum(relaxed[:-2], constants.GREATEST_SURFACE_PENALTY), relaxed[-2:])


def _oversmooth(penalties: FloatArray) -> FloatArray:
    """Censoring's interactions are penalised more, since the weights amplify their noise."""
    return np.append(penalties[:-2], constants.UNDERSMOOTH * penalties[-2:])


# A user's learner may predict a probability of 1. This bound keeps that row's weight finite.
_LARGEST_ODDS_RATIO = 100.0


def cross_fit_hazards(
    study: Study,
    follow_up: FollowUp,
    grid: Grid,
    folds: IntArray,
    given: dict[str, FloatArray],
    options: FittingOptions,
) -> list[HazardFits]:
    """The fits of each repeat. ``options.observation_learner`` is the learner of censoring."""
    shared = NuisanceFitter(study.covariates, options.spec, options.seed)
    completed: dict[str, FloatArray] = {}

    def prepare(learner: Any, option: str) -> UserLearner | None:
        if learner is None:
            return None
        return prepare_learner(learner, option, study, options.seed, completed, 1)

    names = [*map(follow_up.ranked_causes.level, np.argsort(follow_up.order)), "censoring"]
    person_times = [PersonTime.of(study, follow_up, grid, k) for k in range(len(names))]
    if follow_up.delayed:
        names.append("entry")
        person_times.append(PersonTime.of(study, *time_to_entry(follow_up, grid), 0))
    learners = (
        prepare(options.outcome_learner, "outcome_learner"),
        prepare(options.observation_learner, "censoring_learner"),
    )

    initial = fit_nuisances(study, folds, given, options, shared, propensity_only=True)

    jobs = {"hazards": partial(_fit_fold, shared, learners, person_times, len(follow_up.causes))}
    by_repeat = cross_fit(jobs, Folds(folds), options, "Hazards")
    repeats = []
    for fits, fitted in zip(initial, by_repeat, strict=True):
        by_hazard = list(zip(*fitted["hazards"], strict=True))
        tables = [
            fit.selection.assign(nuisance=f"hazard of {name}", fold=k)
            for name, by_fold in zip(names, by_hazard, strict=True)
            for k, fit in enumerate(by_fold)
        ]
        selection = pd.concat([*tables, fits.selection], ignore_index=True)[fits.selection.columns]
        low_rank = fits.low_rank or (shared.low_rank and not all(learners))
        hazards = tuple(_gather(by_fold, fits.fold, study.arm) for by_fold in by_hazard)
        fields = vars(replace(fits, selection=selection, low_rank=low_rank))
        repeats.append(HazardFits(**fields, hazards=hazards))
    return repeats


def _fit_fold(
    shared: NuisanceFitter,
    learners: Sequence[UserLearner | None],
    person_times: list[PersonTime],
    n_causes: int,
    split: Split,
) -> list[FoldFit]:
    """Every hazard in one fold. ``learners`` are the user's, for the causes and for censoring.

    The estimate is biased only by what both the causes' fits and censoring's miss. So censoring is
    fitted last, with the terms that were selected for the causes. So is entry.
    """
    own = BasisHazards(shared.spec, shared.for_repeat(split.repeat).bases)
    fits: list[FoldFit] = []
    for k, person_time in enumerate(person_times):
        train, censoring, added = person_time.take(split.train), k >= n_causes, []
        if censoring and "double_selection" in own.spec.extensions:
            added = [terms for fit in fits[:n_causes] for terms in fit.terms]
        if learner := learners[censoring]:
            fits.append(_fit_user_learner(learner, train, split.test))
        else:
            fits.append(own.fit(train, split.test, censoring, added))
    return fits


def _fit_user_learner(learner: UserLearner, train: PersonTime, test: IntArray) -> FoldFit:
    """Fit each arm's table of person-periods, whose last column is the period, from 0 to 1."""
    crude = train.crude_hazards()
    # Not every learner takes weights, so a share of a period counts as all of it or as none.
    at_risk, n_periods = train.at_risk(crude) >= 0.5, crude.shape[1]
    links = np.zeros((train.n_arms, n_periods, len(test)))
    for arm in np.flatnonzero(crude.any(axis=1)):
        person, period = np.nonzero(at_risk & (train.arm == arm)[:, None])
        rows = np.concatenate([train.rows[person], np.tile(test, n_periods)])
        periods = np.concatenate([period, np.repeat(np.arange(n_periods), len(test))])
        table = replace(
            learner,
            X=np.column_stack([learner.X[rows], periods / n_periods]),
            weights=None if learner.weights is None else learner.weights[rows],
            groups=rows if learner.groups is None else learner.groups[rows],
        )
        y = np.zeros(len(rows))
        y[: len(person)] = train.happened[person] & (train.last[person] == period)
        hazards = table.fit_mean(y, np.arange(len(person)))(table.X[len(person) :])
        hazards = hazards.reshape(n_periods, -1).clip(1e-9, 1 - 1e-9)
        # Centre each period, so that noise in the folds' baseline hazards does not enter.
        links[arm] = logit(hazards) - logit(hazards.mean(axis=1))[:, None]
    links = np.minimum(links, np.log(_LARGEST_ODDS_RATIO))
    return FoldFit(links, np.eye(n_periods), single_member(learner.name))


def _gather(by_fold: tuple[FoldFit, ...], fold: IntArray, arm: IntArray) -> Hazard:
    coefficients = np.empty((*by_fold[0].coefficients.shape[:2], len(fold)))
    for k, fit in enumerate(by_fold):
        coefficients[..., fold == k] = fit.coefficients[np.argsort(pd.unique(arm))]
    return Hazard(coefficients, by_fold[0].time_basis)
