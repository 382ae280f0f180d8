"""Cross-fitting the propensity, and the hazards of each cause and of censoring."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import logit

from hapc_causal._runtime.arrays import FloatArray, IntArray
from hapc_causal.crossfit.dispatch import FittingOptions, Split, cross_fit
from hapc_causal.crossfit.folds import Folds, whole_clusters
from hapc_causal.crossfit.models import single_member
from hapc_causal.crossfit.nuisances import fit_nuisances
from hapc_causal.crossfit.user_learners import UserLearner, prepare_learner
from hapc_causal.estimators.survival.basis_hazards import BasisHazards, FoldFit
from hapc_causal.estimators.survival.follow_up import FollowUp
from hapc_causal.estimators.survival.grid import Grid
from hapc_causal.estimators.survival.hazards import Hazard, HazardFits, PersonTime
from hapc_causal.extensions.knots.terms import Terms
from hapc_causal.fitting.nuisance_fitter import NuisanceFitter
from hapc_causal.sample.study import Study

# A user's learner may be certain. One row must not then take all of a period's censored weight.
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
    for_causes, for_censoring = _choose_models(study, shared, options)
    models = [*[for_causes] * len(follow_up.causes), for_censoring]
    cluster = whole_clusters(study)
    person_times = [PersonTime.of(study, follow_up, grid, k, cluster) for k in range(len(models))]
    causes = [follow_up.describe_cause(cause) for cause in np.argsort(follow_up.order).tolist()]

    # The propensity is offered the terms that predict an outcome: here, events less those expected.
    pairs = [one.seen_and_expected(one.crude_hazards()) for one in person_times[:-1]]
    excess = np.sum([seen - expected for seen, expected in pairs], axis=0)
    initial = fit_nuisances(study, folds, given, options, shared, guide=excess)

    jobs = {"hazards": partial(_fit_fold, models, person_times)}
    repeats, on_bases = [], any(model is shared for model in models)
    for fits, fitted in zip(
        initial, cross_fit(jobs, Folds(folds), options, "Hazards"), strict=True
    ):
        by_hazard = list(zip(*fitted["hazards"], strict=True))
        tables = [
            fit.selection.assign(nuisance=f"hazard of {name}", fold=k)
            for name, by_fold in zip([*causes, "censoring"], by_hazard, strict=True)
            for k, fit in enumerate(by_fold)
        ]
        selection = pd.concat([*tables, fits.selection], ignore_index=True)[fits.selection.columns]
        low_rank = fits.low_rank or (shared.low_rank and on_bases)
        hazards = tuple(_gather(by_fold, fits.fold, study.arm) for by_fold in by_hazard)
        fields = vars(replace(fits, selection=selection, low_rank=low_rank))
        repeats.append(HazardFits(**fields, hazards=hazards))
    return repeats


def _choose_models(
    study: Study, shared: NuisanceFitter, options: FittingOptions
) -> list[NuisanceFitter | UserLearner]:
    """The model of the causes, and that of censoring. A learner is given the period as well."""
    estimators = {
        "outcome_learner": options.outcome_learner,
        "censoring_learner": options.observation_learner,
    }
    completed: dict[str, FloatArray] = {}
    return [
        shared if one is None else prepare_learner(one, option, study, options.seed, completed, 1)
        for option, one in estimators.items()
    ]


def _fit_fold(
    models: list[NuisanceFitter | UserLearner],
    person_times: list[PersonTime],
    split: Split,
) -> list[FoldFit]:
    """Every hazard in one fold.

    Bias needs the causes' fits and censoring's to miss the same thing. So censoring, which comes
    last, is offered the terms that were chosen for the causes.
    """
    repeat, train, test, *_ = split

    def on_bases(shared: NuisanceFitter) -> BasisHazards:
        return BasisHazards(shared.spec, shared.for_repeat(repeat).bases)

    # All at once, before another thread moves on to the next repeat.
    ready = [model if isinstance(model, UserLearner) else on_bases(model) for model in models]
    fits: list[FoldFit] = []
    for model, person_time in zip(ready, person_times, strict=True):
        if isinstance(model, UserLearner):
            fits.append(_fit_user_learner(model, person_time.take(train), test))
            continue
        censoring = person_time is person_times[-1]
        offered: tuple[Terms, ...] = sum((fit.terms for fit in fits if censoring), start=())
        fits.append(model.fit(person_time.take(train), test, censoring=censoring, offered=offered))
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
        # Relative to the period's mean, so that the folds' noisy baselines are not told apart.
        links[arm] = logit(hazards) - logit(hazards.mean(axis=1))[:, None]
    links = np.minimum(links, np.log(_LARGEST_ODDS_RATIO))
    return FoldFit(links, np.eye(n_periods), single_member(learner.name))


def _gather(by_fold: tuple[FoldFit, ...], fold: IntArray, arm: IntArray) -> Hazard:
    coefficients = np.empty((*by_fold[0].coefficients.shape[:2], len(fold)))
    for k, fit in enumerate(by_fold):
        coefficients[..., fold == k] = fit.coefficients[np.argsort(pd.unique(arm))]
    return Hazard(coefficients, by_fold[0].time_basis)
