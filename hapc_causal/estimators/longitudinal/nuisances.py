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

from collections.abc import Iterable, Sequence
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
    Model,
    Models,
    OwnModel,
    approximations,
    selection_table,
    training_on_any,
)
from hapc_causal.causal.nuisances import FitError, Fits, fit_error, probe_rows
from hapc_causal.data.study import Study
from hapc_causal.estimators.longitudinal.panel import CENSORED, History, Panel
from hapc_causal.estimators.longitudinal.strategies import Strategies
from hapc_causal.hal.extensions.stacking import FoldPredictions


class Target(NamedTuple):
    """One mean: under a strategy, of a cause by a horizon. A final outcome is the cause 0."""

    strategy: int
    horizon: int
    cause: int


class StrategyFits(NamedTuple):
    """Out-of-fold fits for some strategies, by person and period.

    Attributes
    ----------
    propensity : (n, n_periods, n_levels) array
    p_event_known : (n, n_periods) array
        The probability that the period's event is recorded, given the observed treatment.
    p_uncensored : (n, n_periods) array
        Likewise, that a person with no event has a row in the next period, or a final outcome.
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


def with_hazards(hazards: FloatArray, cause: int, m: Any) -> FloatArray:
    """Q from M. The causes' ``hazards`` were fitted apart, and are rescaled if they exceed 1."""
    if not hazards.shape[-1]:
        return np.asarray(m)
    total = hazards.sum(axis=-1, dtype=np.float64)
    return hazards[..., cause] / total.clip(1) + (1 - total).clip(0) * m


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
    matrix = partial(history.matrix, study.covariates, panel, strategies.assigned_treatment[arms])
    repeats = [_Repeat(fold, study, panel, strategies) for fold in folds]
    flags = _fit_pooled(study, panel, matrix(range(n_periods)), folds, options, repeats)

    # Periods are the outer loop, so that only one period's bases are held at a time.
    for period in reversed(range(max(horizons) + 1)):
        people = np.flatnonzero(panel.present[:, period])
        ahead = [Target(*key) for key in product(arms, horizons, causes) if key[1] >= period]
        # By the end of this very period, a risk is just the hazard.
        fitted = [one for one in ahead if one.horizon > period or not panel.causes]
        results: Any = [{}] * len(folds)
        if fitted:
            rows = study_of_rows(study, people, matrix(range(period, period + 1)))
            model = Models(rows, options).choose(options.outcome_learner, "outcome_learner")
            responses = [repeat.q[:, people] for repeat in repeats]
            treatment = panel.treatment[people, period], len(panel.levels)
            job = partial(_regress, model, treatment, responses, fitted, study.binary_outcome)
            title = f"Outcome, period {period + 1} of {n_periods}"
            results = cross_fit({"outcome": job}, Folds(folds, people), options, title)
            flags = {name: used or flags[name] for name, used in approximations([model]).items()}
        for repeat, result in zip(repeats, results, strict=True):
            repeat.step(period, ahead, fitted, result.get("outcome"))
            if options.outcome_learner is None:
                repeat.probe(period, ahead, fitted)
    return [repeat.fits(arms, flags) for repeat in repeats]


class _Repeat:
    """One repeat's fits, as they are made.

    Attributes
    ----------
    probabilities : (3, n, n_periods, n_levels) array
        The three of `StrategyFits`, out of fold, at each level of the treatment.
    probed : (3, n_folds, n_probe_rows, n_periods, n_levels) array
        Every fold's predictions of them for the `probe_rows`; 1 if the package did not fit them.
    hazards : (n_folds, n, n_periods, n_levels, n_causes) array
        A fold's recursion needs them at its training rows too.
    q : (n_folds, n, n_targets) array
        Q in the period last fitted, or at first the final outcome. It is NaN for the absent.
    tables : dict
        For each nuisance and each of its fits, the selection in each fold.
    """

    def __init__(self, fold: IntArray, study: Study, panel: Panel, strategies: Strategies) -> None:
        self.fold, self.panel, self.strategies = fold, panel, strategies
        self.treatment = strategies.treatment(panel.treatment)
        self.probes, n_folds = probe_rows(len(fold)), fold.max() + 1
        treated = panel.treatment[..., None] == np.arange(len(panel.levels))
        self.probabilities = np.ones((3, *treated.shape))
        self.probabilities[0] = treated
        self.probed = np.ones((3, n_folds, *treated[self.probes].shape))
        self.hazards = np.zeros((n_folds, *treated.shape, len(panel.causes)), np.float32)
        self.q = np.tile(study.outcome[:, None], (n_folds, 1, 1))
        self.m: dict[tuple[int, Target], FloatArray] = {}
        self.errors: dict[tuple[int, Target], FitError] = {}
        self.tables: dict[str, list[list[pd.DataFrame]]] = {"outcome": []}

    def add_pooled(self, name: str, place: int, by_fold: list[FoldPredictions], own: bool) -> None:
        """Store a cause's hazard, or one of the three probabilities, by its ``place``."""
        self.tables.setdefault(name, []).append([fit.selection for fit in by_fold])
        for k, fit in enumerate(by_fold):
            period, person = np.argwhere(self.panel.present.T)[fit.rows].T
            if name == "hazard":
                self.hazards[k, person, period, :, place] = fit.means
                continue
            test, probed = self.fold[person] == k, np.isin(person, self.probes) & own
            self.probabilities[place, person[test], period[test]] = fit.means[test]
            position = np.searchsorted(self.probes, person[probed])
            self.probed[place, k, position, period[probed]] = fit.means[probed]

    def step(self, period: int, targets: list[Target], fitted: list[Target], by_fold: Any) -> None:
        """Go back to ``period``, given each fold's regressions for the ``fitted`` targets."""
        people = np.flatnonzero(self.panel.present[:, period])
        rows, m = np.arange(len(people)), {}
        if fitted:
            means, tables = zip(*by_fold, strict=True)
            m = dict(zip(fitted, np.moveaxis(np.array(means), -1, 0), strict=True))
            self.tables["outcome"].append(list(tables))
        self.q = np.full((*self.q.shape[:2], len(targets)), np.nan)
        for k, target in enumerate(targets):
            treatment, at_assigned = self.treatment[target.strategy, people, period], 0.0
            if target in m:
                at_assigned = m[target][:, rows, treatment]
                self.m[period, target] = at_assigned[self.fold[people], rows]
            hazards = self.hazards[:, people, period, treatment]
            self.q[:, people, k] = with_hazards(hazards, target.cause, at_assigned)

    def probe(self, period: int, targets: list[Target], fitted: list[Target]) -> None:
        """Record how far the folds disagree on the period's Q, and on its probabilities."""
        positions = np.flatnonzero(self.panel.present[self.probes, period])
        rows = self.probes[positions]
        for k, target in enumerate(targets if len(rows) else []):
            cells = target.strategy, rows, period
            treated, p_known, p_uncensored = self.probed[
                :, :, positions, period, self.treatment[cells], None
            ]
            as_observed = self.strategies.assigned_treatment[cells][:, None] < 0
            probed = {
                "outcome": self.q[:, rows, k, None],
                "treated": np.where(as_observed, 1.0, treated),
                "uncensored": p_known * p_uncensored if target in fitted else p_known,
            }
            if error := fit_error(probed, rows):
                self.errors[period, target] = error

    def fits(self, arms: list[int], flags: dict[str, Any]) -> SequentialFits:
        observed = self.panel.treatment[None, ..., None]
        known, uncensored = np.take_along_axis(self.probabilities[1:], observed, axis=-1)[..., 0]
        propensity = self.probabilities[0].copy()
        hazards = self.hazards[self.fold, np.arange(len(self.fold))]
        fits = StrategyFits(propensity, known, uncensored, hazards, self.m, self.errors)
        tables = {
            name: list(map(pd.concat, zip(*own, strict=True))) for name, own in self.tables.items()
        }
        of = dict.fromkeys(arms, fits)
        return SequentialFits(of, fold=self.fold, selection=selection_table(tables), **flags)


# Each row's treatment, and the number of levels.
_Treatment = tuple[IntArray, int]


def _regress(
    model: Model,
    treatment: _Treatment,
    responses: list[FloatArray],
    targets: list[Target],
    logistic: bool,
    split: Split,
) -> tuple[FloatArray, pd.DataFrame]:
    """One period's M for every row, treatment and target, fitted to all who continue.

    Of many horizons only a few are fitted, evenly spaced and including the last. Each other
    response is nearly a linear combination of theirs, and gets that combination of their fits.
    """
    y, horizons = responses[split.repeat][split.fold], [one.horizon for one in targets]
    split, distinct = training_on_any(split, ~np.isnan(y[:, 0])), np.unique(horizons)
    most = max(constants.FEWEST_HORIZONS, round(len(y) ** constants.HORIZON_GROWTH))
    spaced = distinct[np.linspace(0, len(distinct) - 1, most).round().astype(int)]
    chosen = np.isin(horizons, spaced)
    # A final outcome is one column, which all the strategies share.
    shared = y if chosen.all() else y[:, chosen]
    means, table = model.predict_several(shared, *treatment, split, logistic=logistic)
    if not chosen.all():
        train = y[split.train]
        combinations = np.linalg.lstsq(train[:, chosen], train)[0]
        combinations[:, chosen] = np.eye(chosen.sum())
        means = (means @ combinations).clip(0, 1)
    return np.broadcast_to(means, (*means.shape[:2], len(targets))), table


def _fit_pooled(
    study: Study,
    panel: Panel,
    X: FloatArray,
    folds: IntArray,
    options: FittingOptions,
    repeats: list[_Repeat],
) -> dict[str, Any]:
    """Fit treatment, censoring and the hazards, for the ``repeats``. Return `approximations`."""
    period, person = np.nonzero(panel.present.T)
    treatment, ending = panel.treatment[person, period], panel.ending[person, period]
    known, continuing = ending != CENSORED, panel.continuing[person, period]
    before = np.where(period > 0, panel.treatment[person, period - 1], -1)
    # Each fit's nuisance, its place in a `_Repeat`, its response, and the rows that have one.
    # Treatment is fitted apart in the first period and after each level, because starting a
    # treatment and continuing it have different causes.
    wanted: list[Any] = [
        ("propensity", 0, treatment, before == k) for k in range(-1, len(panel.levels))
    ]
    wanted += [("censoring", 1, known, period >= 0), ("censoring", 2, continuing, ending == 0)]
    wanted += [("hazard", k, ending == k + 1, known) for k in range(len(panel.causes))]
    learners = {
        "propensity": (options.propensity_learner, "propensity_learner"),
        "censoring": (options.observation_learner, "censoring_learner"),
        "hazard": (options.outcome_learner, "outcome_learner"),
    }
    models, used, jobs = Models(study_of_rows(study, person, X), options), {}, {}
    arms, is_probe = (treatment, len(panel.levels)), np.isin(person, repeats[0].probes)
    for k, (name, place, y, rows) in enumerate(wanted):
        if name != "hazard" and not (rows := _in_varied_periods(y, rows, period)).any():
            continue
        if name not in used:
            used[name] = models.choose(*learners[name])
        model = _case_control(used[name], y, rows, len(study.arm))
        jobs[name, place, k] = partial(_fit_person_periods, name, model, y, rows, arms, is_probe)
    if jobs:
        results = cross_fit(jobs, Folds(folds, person), options, "Treatment and censoring")
        for repeat, fitted in zip(repeats, results, strict=True):
            for (name, place, _), by_fold in fitted.items():
                repeat.add_pooled(name, place, by_fold, isinstance(used[name], OwnModel))
    return approximations(used.values())


def _fit_person_periods(
    name: str,
    model: Model,
    y: Any,
    own: BoolArray,
    treatment: _Treatment,
    is_probe: BoolArray,
    split: Split,
) -> FoldPredictions:
    """A hazard at every row; or a probability, at its ``own`` rows that are held out or probed."""
    if name == "hazard":
        had = np.where(own, y, np.nan)
        fit = model.fit_means(had, *treatment, split, logistic=True, short_stacked=True)
        return fit.to_stack(np.arange(len(y)))
    split = training_on_any(split, own)
    if name == "propensity":
        fit = model.fit_probabilities(*treatment, split)
    else:
        fit = model.fit_observed(y, *treatment, split)
    rows = np.union1d(split.test, np.flatnonzero(own & is_probe))
    if not len(rows):
        return FoldPredictions(rows, np.empty((0, treatment[1])), fit.selection)
    return fit.to_stack(rows)


def _in_varied_periods(values: Any, rows: BoolArray, period: IntArray) -> BoolArray:
    """Those of the ``rows`` in whose period the ``values`` differ."""
    varies = pd.Series(values[rows]).groupby(period[rows]).nunique() > 1
    return rows & np.isin(period, varies.index[varies])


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
