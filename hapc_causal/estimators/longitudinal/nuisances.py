"""Cross-fitting the models of treatment, censoring and events, and the sequential regressions.

The models of treatment, censoring and events are pooled over periods. If all the rows of a period
agree, as when nobody is censored or nobody stops treatment, the probability is 1 and is not fitted.

The regressions run backwards in time. For a person in period k, let M be the mean outcome from the
next period on, given their history and treatment, if they reach it. With events whose hazards are
h, the risk from period k is

    Q = h of the cause  +  (1 - h of any cause) * M,

and M is the regression of the next period's Q at the assigned treatment. With a final outcome, Q is
M. The whole recursion runs within each training set, since regressing on another fold's predictions
would leak the held-out outcomes.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hapc_causal import _constants as constants
from hapc_causal._runtime.arrays import BoolArray, FloatArray, IntArray
from hapc_causal.causal.folds import FittingOptions, Folds, Split, cross_fit, whole_clusters
from hapc_causal.causal.models import (
    Fitted,
    Model,
    Models,
    OwnModel,
    approximations,
    out_of_fold,
    selection_table,
    training_on_any,
)
from hapc_causal.causal.nuisances import FitError, Fits, fit_error, probe_rows
from hapc_causal.data.study import Study
from hapc_causal.estimators.longitudinal.panel import CENSORED, History, Panel
from hapc_causal.estimators.longitudinal.strategies import Strategies
from hapc_causal.hal.extensions.stacking import FoldPredictions

Tables = dict[str, list[list[pd.DataFrame]]]


class PooledFits(NamedTuple):
    """One repeat's fits. All but the ``hazards`` are out of fold.

    Attributes
    ----------
    propensity : (n, n_periods, n_levels) array
    p_event_known : (n, n_periods) array
        The probability that the period's event is recorded, given the observed treatment.
    p_uncensored : (n, n_periods) array
        Likewise, that a person with no event has a row in the next period, or a final outcome.
    hazards : list of (n, n_periods, n_levels, n_causes) arrays
        One for each fold, since its recursion needs them at its training rows too.
    probed : (3, n_folds, n_probe_rows, n_periods, n_levels) array
        Every fold's predictions of those three probabilities for the `probe_rows`, at each level
        of the treatment. They are 1 where the package did not fit them.
    tables : dict
        For each nuisance and fold, the selections of its fits.
    """

    propensity: FloatArray
    p_event_known: FloatArray
    p_uncensored: FloatArray
    hazards: list[FloatArray]
    probed: FloatArray
    tables: Tables
    approximations: dict[str, Any]


def continues(study: Study, panel: Panel) -> BoolArray:
    """By person and period: whether they reach the next period, or have a final outcome."""
    at_end = panel.ending[:, -1] == 0 if panel.causes else study.observed
    return np.column_stack([panel.present[:, 1:], panel.present[:, -1] & at_end])


def study_of_rows(study: Study, person: IntArray, X: FloatArray) -> Study:
    """A study whose rows are person-periods, clustered by ``person``, with covariates ``X``."""
    cluster = whole_clusters(study)
    if cluster is None and len(np.unique(person)) < len(person):
        cluster = np.arange(len(study.arm))
    return replace(
        study,
        covariates=X,
        arm=study.arm[person],
        outcome=study.outcome[person],
        weights=None if study.weights is None else study.weights[person],
        cluster=None if cluster is None else pd.factorize(cluster[person])[0],
        sites=None,
    )


def fit_pooled(
    study: Study, panel: Panel, X: FloatArray, folds: IntArray, options: FittingOptions
) -> list[PooledFits]:
    period, person = np.nonzero(panel.present.T)
    models, cells = Models(study_of_rows(study, person, X), options), (person, period)
    treatment, ending, n_levels = panel.treatment[cells], panel.ending[cells], len(panel.levels)
    probes = probe_rows(len(study.arm))
    is_probe = np.isin(person, probes)
    rows = _PersonPeriods(treatment, n_levels, is_probe)
    # For each model: its method, its target, and the rows that it is fitted to.
    fitters: dict[tuple[str, int], Any] = {}
    for k, group in enumerate(_treatment_groups(panel, person, period)):
        if (own := _in_varied_periods(treatment, group, period)).any():
            fitters["propensity", k] = rows.fit_treatment, treatment, own
    everyone = np.ones(len(person), dtype=bool)
    censoring = (ending != CENSORED, everyone), (continues(study, panel)[cells], ending == 0)
    for k, (uncensored, group) in enumerate(censoring):
        if (own := _in_varied_periods(uncensored, group, period)).any():
            fitters["censoring", k] = rows.fit_uncensored, uncensored, own
    for k in range(len(panel.causes)):
        fitters["hazard", k] = rows.fit_hazard, ending == k + 1, ending != CENSORED
    learners = {
        "propensity": (options.propensity_learner, "propensity_learner"),
        "censoring": (options.observation_learner, "censoring_learner"),
        "hazard": (options.outcome_learner, "outcome_learner"),
    }
    used = {
        name: models.choose(*learners[name]) for name in dict.fromkeys(key[0] for key in fitters)
    }
    jobs = {}
    for key, (fit, y, own) in fitters.items():
        model = _case_control(used[key[0]], y, own, len(study.arm))
        jobs[key] = partial(fit, y, own, model)
    fits: Any = [{}] * len(folds)
    if jobs:
        fits = cross_fit(jobs, Folds(folds, person), options, "Treatment and censoring")

    repeats, shape = [], panel.present.shape
    for fold, fitted in zip(folds, fits, strict=True):
        propensity = np.zeros((*shape, n_levels))
        propensity[(*cells, treatment)] = 1
        p_known, p_uncensored = censoring_fits = np.ones((2, *shape))
        tables = Tables()
        hazards = [
            np.zeros((*propensity.shape, len(panel.causes)), np.float32)
            for _ in range(fold.max() + 1)
        ]
        probed = np.ones((3, len(hazards), len(probes), *propensity.shape[1:]))
        for (name, k), by_fold in fitted.items():
            for f, (at, values, table, _) in enumerate(by_fold):
                tables.setdefault(name, [[] for _ in by_fold])[f].append(table)
                if name == "hazard":
                    hazards[f][person, period, :, k] = values
                    continue
                if isinstance(used[name], OwnModel):
                    own, kind = at[is_probe[at]], 0 if name == "propensity" else 1 + k
                    position = np.searchsorted(probes, person[own])
                    probed[kind, f, position, period[own]] = values[is_probe[at]]
                held_out = fold[person[at]] == f
                test = at[held_out]
                if name == "propensity":
                    propensity[person[test], period[test]] = values[held_out]
                else:
                    censoring_fits[k, person[test], period[test]] = values[
                        held_out, treatment[test]
                    ]
        flags = approximations(used.values())
        repeats.append(
            PooledFits(propensity, p_known, p_uncensored, hazards, probed, tables, flags)
        )
    return repeats


def _case_control(model: Model, y: Any, own: BoolArray, n_people: int) -> Model:
    """The package's own model, on a weighted sample of the rows with the commonest value of ``y``.

    In most person-periods nothing happens, and those rows say little. The sample has several of
    them for each other row, and at least as many as there are people.
    """
    if not isinstance(model, OwnModel):
        return model
    controls = own & (y == np.bincount(y[own]).argmax())
    wanted = max(constants.CONTROLS_PER_CASE * np.sum(own & ~controls), n_people)
    # In a large study the fitter takes a sample of its own, which counts towards this one.
    share = wanted / controls.sum() * len(y) / model.fitter.n_fitted
    if share >= 1:
        return model
    # The bases' seed is not the user's, which may also have simulated the covariates.
    sampled = np.random.default_rng(model.fitter.bases.seed).random(len(y)) < share
    weights = np.where(controls, sampled / share, 1.0)
    return replace(model, weights=weights if model.weights is None else weights * model.weights)


def _treatment_groups(panel: Panel, person: IntArray, period: IntArray) -> Iterator[BoolArray]:
    """The rows of each model of treatment: the first period, then those after each level.

    They are fitted apart because starting a treatment and continuing it have different causes.
    """
    yield period == 0
    before = np.where(period > 0, panel.treatment[person, period - 1], -1)
    yield from (before == level for level in range(len(panel.levels)))


def _in_varied_periods(values: Any, rows: BoolArray, period: IntArray) -> BoolArray:
    """Those of the ``rows`` in whose period the ``values`` differ."""
    varies = pd.Series(values[rows]).groupby(period[rows]).nunique() > 1
    return rows & np.isin(period, varies.index[varies])


@dataclass(frozen=True)
class _PersonPeriods:
    """The pooled fits."""

    treatment: IntArray
    n_levels: int
    is_probe: BoolArray

    def fit_treatment(
        self, treatment: IntArray, own: BoolArray, model: Model, split: Split
    ) -> FoldPredictions:
        fit = model.fit_probabilities(treatment, self.n_levels, training_on_any(split, own))
        return self._predict(fit, own, split)

    def fit_uncensored(
        self, uncensored: BoolArray, own: BoolArray, model: Model, split: Split
    ) -> FoldPredictions:
        fit = model.fit_observed(
            uncensored, self.treatment, self.n_levels, training_on_any(split, own)
        )
        return self._predict(fit, own, split)

    def fit_hazard(
        self, had: BoolArray, known: BoolArray, model: Model, split: Split
    ) -> FoldPredictions:
        y, arms = np.where(known, had, np.nan), (self.treatment, self.n_levels)
        fit = model.fit_means(y, *arms, split, logistic=True, short_stacked=True)
        return fit.to_stack(np.arange(len(had)))

    def _predict(self, fit: Fitted, own: BoolArray, split: Split) -> FoldPredictions:
        rows = np.union1d(split.test[own[split.test]], np.flatnonzero(own & self.is_probe))
        if not len(rows):
            return FoldPredictions(rows, np.empty((0, self.n_levels)), fit.selection)
        return fit.to_stack(rows)


class Target(NamedTuple):
    """One mean: under a strategy, of a cause by a horizon. A final outcome is the cause 0."""

    strategy: int
    horizon: int
    cause: int


class StrategyFits(NamedTuple):
    """Out-of-fold fits for some strategies, by person and period.

    Attributes
    ----------
    propensity, p_event_known, p_uncensored
        As in `PooledFits`.
    hazards : (n, n_periods, n_levels, n_causes) array
    m : dict
        For each period and `Target`, M at the assigned treatment, for those who are present.
    errors : dict
        For each period and `Target`, the bias that the package's own fits could leave there.
    """

    propensity: FloatArray
    p_event_known: FloatArray
    p_uncensored: FloatArray
    hazards: FloatArray
    m: dict[tuple[int, Target], FloatArray]
    errors: dict[tuple[int, Target], FitError]


@dataclass(frozen=True)
class SequentialFits(Fits):
    """One repeat's fits ``of`` each strategy."""

    of: dict[int, StrategyFits]


def with_hazards(hazards: FloatArray, cause: int, m: FloatArray | float) -> FloatArray:
    """Q from M. The causes' ``hazards`` were fitted apart, and are rescaled if they exceed 1."""
    if not hazards.shape[1]:
        return np.asarray(m, dtype=np.float64)
    total = hazards.sum(axis=1, dtype=np.float64)
    return hazards[:, cause] / total.clip(1) + (1 - total).clip(0) * m


def join_groups(groups: Iterable[list[SequentialFits]]) -> list[SequentialFits]:
    """For each repeat, the fits of every group of strategies as one."""
    return [
        SequentialFits(
            {arm: own for one in repeat for arm, own in one.of.items()},
            fold=repeat[0].fold,
            selection=pd.concat([one.selection for one in repeat], ignore_index=True),
            low_rank=any(one.low_rank for one in repeat),
            winsorised=any(one.winsorised for one in repeat),
        )
        for repeat in zip(*groups, strict=True)
    ]


def fit_sequence(
    study: Study,
    panel: Panel,
    strategies: Strategies,
    arms: list[int],
    horizons: Sequence[int],
    history: History,
    folds: IntArray,
    options: FittingOptions,
) -> list[SequentialFits]:
    """Each repeat's fits for the strategies ``arms``, which share their models."""
    n_periods, causes = len(panel.periods), range(max(len(panel.causes), 1))
    assigned, treatment = strategies.assigned_treatment[arms], strategies.treatment(panel.treatment)
    X = history.matrix(study.covariates, panel, assigned, range(n_periods))
    pooled = fit_pooled(study, panel, X, folds, options)
    del X
    targets = [Target(*key) for key in product(arms, horizons, causes)]
    recursions = [
        _Recursion(fold, one, panel, strategies) for fold, one in zip(folds, pooled, strict=True)
    ]
    continuing, flags = continues(study, panel), pooled[0].approximations

    # Periods are the outer loop, so that only one period's bases are held at a time.
    for period in reversed(range(max(horizons) + 1)):
        people = np.flatnonzero(panel.present[:, period])
        final = not panel.causes and period == n_periods - 1
        fitted = [one for one in targets if final or one.horizon > period]
        results: list[list[tuple[FloatArray, pd.DataFrame]]] = [[] for _ in folds]
        if fitted:
            X = history.matrix(study.covariates, panel, assigned, range(period, period + 1))
            models = Models(study_of_rows(study, people, X), options)
            outcome = study.outcome[people, None] if final else None
            job = _Regression(
                models.choose(options.outcome_learner, "outcome_learner"),
                panel.treatment[people, period],
                len(panel.levels),
                study.binary_outcome,
                np.array([treatment[one.strategy, people, period] for one in fitted]).T,
                continuing[people, period],
                np.array([one.horizon for one in fitted]),
                [one.responses(outcome) for one in recursions],
            )
            title = f"Outcome, period {period + 1} of {n_periods}"
            fits = cross_fit({"outcome": job}, Folds(folds, people), options, title)
            results, own = [one["outcome"] for one in fits], approximations([job.model])
            flags = {name: own[name] or flags[name] for name in own}
        ahead = [one for one in targets if one.horizon >= period]
        for recursion, by_fold in zip(recursions, results, strict=True):
            recursion.step(period, ahead, fitted, by_fold)
            if options.outcome_learner is None:
                recursion.probe(period, ahead, fitted)
    return [recursion.fits(arms, flags) for recursion in recursions]


class _Recursion:
    """One repeat's backward pass. ``_q`` holds each fold's Q in the period last fitted."""

    def __init__(
        self, fold: IntArray, pooled: PooledFits, panel: Panel, strategies: Strategies
    ) -> None:
        self._fold, self._pooled, self._present = fold, pooled, panel.present
        self._as_observed = strategies.assigned_treatment < 0
        self._treatment = strategies.treatment(panel.treatment)
        self._q: list[FloatArray] = []
        self._m: dict[tuple[int, Target], FloatArray] = {}
        self._errors: dict[tuple[int, Target], FitError] = {}
        self._tables = {"outcome": [list[pd.DataFrame]() for _ in pooled.hazards]} | pooled.tables

    def responses(self, outcome: FloatArray | None) -> list[FloatArray]:
        """Each fold's response, for those who continue: the next Q, or the final outcome."""
        if outcome is None:
            return self._q
        return [outcome[~np.isnan(outcome[:, 0])]] * len(self._pooled.hazards)

    def step(
        self,
        period: int,
        targets: list[Target],
        fitted: list[Target],
        by_fold: list[tuple[FloatArray, pd.DataFrame]],
    ) -> None:
        people, self._q = np.flatnonzero(self._present[:, period]), []
        for k, hazards in enumerate(self._pooled.hazards):
            m = dict(zip(fitted, by_fold[k][0].T, strict=True)) if fitted else {}
            columns = []
            for one in targets:
                assigned = hazards[people, period, self._treatment[one.strategy, people, period]]
                columns.append(with_hazards(assigned, one.cause, m.get(one, 0.0)))
            self._q.append(np.column_stack(columns))
        if fitted:
            fold = self._fold[people]
            held_out = out_of_fold(fold, [means[fold == k] for k, (means, _) in enumerate(by_fold)])
            self._m |= {(period, one): own for one, own in zip(fitted, held_out.T, strict=True)}
            for tables, (_, table) in zip(self._tables["outcome"], by_fold, strict=True):
                tables.append(table)

    def probe(self, period: int, targets: list[Target], fitted: list[Target]) -> None:
        """Record how far the folds disagree on the period's Q, and on its probabilities."""
        probes, present = probe_rows(len(self._fold)), self._present[:, period]
        rows = probes[present[probes]]
        if not len(rows):
            return
        cells = [one.strategy for one in targets], rows[:, None], period
        treated, p_known, p_uncensored = self._pooled.probed[
            :, :, np.flatnonzero(present[probes])[:, None], period, self._treatment[cells]
        ]
        probed = {
            "outcome": np.array([q[present.cumsum()[rows] - 1] for q in self._q]),
            "treated": np.where(self._as_observed[cells], 1.0, treated),
            "uncensored": p_known * np.where([one in fitted for one in targets], p_uncensored, 1.0),
        }
        if error := fit_error(probed, rows):
            for one, products in zip(targets, error.products.T, strict=True):
                self._errors[period, one] = FitError(rows, products[:, None])

    def fits(self, arms: list[int], flags: dict[str, Any]) -> SequentialFits:
        pooled, fold = self._pooled, self._fold
        hazards = out_of_fold(fold, [own[fold == k] for k, own in enumerate(pooled.hazards)])
        tables = {name: list(map(pd.concat, own)) for name, own in self._tables.items() if own[0]}
        fits = StrategyFits(*pooled[:3], hazards, self._m, self._errors)
        of = dict.fromkeys(arms, fits)
        return SequentialFits(of, fold=fold, selection=selection_table(tables), **flags)


@dataclass(frozen=True)
class _Regression:
    """Fits one period's M for every target on all who continue, and predicts it for every row.

    Of many ``horizons`` only a few are fitted, evenly spaced and including the last. Each other
    response is nearly a linear combination of theirs, and gets that combination of their fits.
    """

    model: Model
    treatment: IntArray
    n_levels: int
    in_unit_interval: bool
    assigned: IntArray
    continuing: BoolArray
    horizons: IntArray
    responses: list[list[FloatArray]]

    def __call__(self, split: Split) -> tuple[FloatArray, pd.DataFrame]:
        known = self.responses[split.repeat][split.fold]
        y = np.full((len(self.treatment), known.shape[1]), np.nan)
        y[self.continuing] = known
        split, horizons = training_on_any(split, self.continuing), np.unique(self.horizons)
        most = max(constants.FEWEST_HORIZONS, round(len(y) ** constants.HORIZON_GROWTH))
        spaced = horizons[np.linspace(0, len(horizons) - 1, most).round().astype(int)]
        chosen = np.isin(self.horizons, spaced)
        # A final outcome is one column, which all the strategies share.
        means, table = self.model.predict_several(
            y if chosen.all() else y[:, chosen],
            self.treatment,
            self.n_levels,
            split,
            logistic=self.in_unit_interval,
        )
        if not chosen.all():
            train = y[split.train]
            combinations = np.linalg.lstsq(train[:, chosen], train)[0]
            combinations[:, chosen] = np.eye(chosen.sum())
            means = (means @ combinations).clip(0, 1)
        means = np.broadcast_to(means, (*means.shape[:2], self.assigned.shape[1]))
        return np.take_along_axis(means, self.assigned[:, None], axis=1)[:, 0], table
