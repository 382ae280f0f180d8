"""Cross-fitting the propensity, and the hazards of each cause and of censoring."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import logit

from hapc_causal._runtime.arrays import FloatArray, IntArray
from hapc_causal._runtime.memo import Memo
from hapc_causal._runtime.parallel import run_tasks
from hapc_causal.causal.folds import split, whole_clusters
from hapc_causal.causal.nuisance import FittingOptions, cross_fit_nuisances, single_member
from hapc_causal.causal.user_learners import UserLearner, prepare_learner
from hapc_causal.fitting.nuisance_fitter import NuisanceFitter
from hapc_causal.solvers.terms import Terms
from hapc_causal.study.follow_up import FollowUp
from hapc_causal.study.study import Study
from hapc_causal.survival.basis_hazards import BasisHazards, FoldFit
from hapc_causal.survival.grid import Grid
from hapc_causal.survival.hazards import Exposure, Hazard, HazardFits

# A user's learner may be certain. One row must not then take all of a period's censored weight.
_LARGEST_ODDS_RATIO = 100.0


def cross_fit_hazards(
    study: Study,
    follow_up: FollowUp,
    grid: Grid,
    folds: IntArray,
    given: dict[str, FloatArray],
    options: FittingOptions,
) -> tuple[list[HazardFits], bool]:
    """The fits of each repeat, and whether any of them used a low-rank basis.

    ``options.observation_learner`` is the learner of censoring.
    """
    shared = NuisanceFitter(study.covariates, options.learner, options.max_degree, options.seed)
    for_causes, for_censoring = _choose_models(study, shared, options)
    models = [*[for_causes] * len(follow_up.causes), for_censoring]
    cluster = whole_clusters(study)
    exposures = [Exposure.of(study, follow_up, grid, k, cluster) for k in range(len(models))]
    names = [*map(follow_up.describe_cause, range(len(follow_up.causes))), "censoring"]

    # The propensity is offered the terms that predict an outcome: here, events less those expected.
    pairs = [one.seen_and_expected(one.crude_hazards()) for one in exposures[:-1]]
    excess = np.sum([seen - expected for seen, expected in pairs], axis=0)
    guide = replace(study, outcome=excess, binary_outcome=False)
    estimators = {"propensity": options.propensity_learner}
    initial, low_rank = cross_fit_nuisances(guide, folds, given, options, shared, estimators)

    n_folds = int(folds.max()) + 1
    jobs, latest_repeat = product(range(len(folds)), range(n_folds)), Memo(most=1)
    tasks = [(models, exposures, folds, latest_repeat, *job) for job in jobs]
    results = run_tasks(
        _fit_fold, tasks, n_jobs=options.n_jobs, progress=options.progress, description="Hazards"
    )
    repeats = []
    for repeat, fits in enumerate(initial):
        by_hazard = list(zip(*results[repeat * n_folds : (repeat + 1) * n_folds], strict=True))
        tables = [
            fit.selection.assign(nuisance=f"hazard of {name}", fold=k)
            for name, by_fold in zip(names, by_hazard, strict=True)
            for k, fit in enumerate(by_fold)
        ]
        selection = pd.concat([*tables, fits.selection], ignore_index=True)[fits.selection.columns]
        hazards = tuple(_gather(by_fold, fits.fold, study.arm) for by_fold in by_hazard)
        repeats.append(HazardFits(**vars(replace(fits, selection=selection)), hazards=hazards))
    on_bases = any(model is shared for model in models)
    return repeats, low_rank or (shared.low_rank and on_bases)


def _choose_models(
    study: Study, shared: NuisanceFitter, options: FittingOptions
) -> list[NuisanceFitter | UserLearner]:
    """The model of the causes, and that of censoring."""
    estimators = {
        "outcome_learner": options.outcome_learner,
        "censoring_learner": options.observation_learner,
    }
    completed: dict[str, FloatArray] = {}
    return [
        shared if one is None else prepare_learner(one, option, study, options.seed, completed)
        for option, one in estimators.items()
    ]


def _fit_fold(
    models: list[NuisanceFitter | UserLearner],
    exposures: list[Exposure],
    folds: IntArray,
    latest_repeat: Memo,
    repeat: int,
    held_out: int,
) -> list[FoldFit]:
    """Every hazard in one fold.

    Bias needs the causes' fits and censoring's to miss the same thing. So censoring, which comes
    last, is offered the terms that were chosen for the causes.
    """
    train, test = split(folds[repeat], held_out)

    def on_bases(shared: NuisanceFitter) -> BasisHazards:
        return latest_repeat.get(repeat, lambda: BasisHazards.of(shared.for_repeat(repeat)))

    # All at once, before another thread moves on to the next repeat.
    ready = [model if isinstance(model, UserLearner) else on_bases(model) for model in models]
    fits: list[FoldFit] = []
    for model, exposure in zip(ready, exposures, strict=True):
        if isinstance(model, UserLearner):
            fits.append(_fit_user_learner(model, exposure.take(train), test))
            continue
        censoring = exposure is exposures[-1]
        offered: tuple[Terms, ...] = sum((fit.terms for fit in fits if censoring), start=())
        fits.append(model.fit(exposure.take(train), test, censoring=censoring, offered=offered))
    return fits


def _fit_user_learner(learner: UserLearner, train: Exposure, test: IntArray) -> FoldFit:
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
        hazards = table.predict_mean(y, *np.split(np.arange(len(rows)), [len(person)]))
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
