"""Cross-fitting the outcome, propensity and observation models."""

from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from hapc_causal._runtime.arrays import FloatArray, IntArray
from hapc_causal._runtime.parallel import run_tasks
from hapc_causal.causal.fit_error import possible_bias, probe_rows
from hapc_causal.causal.folds import other_half, split, whole_clusters
from hapc_causal.causal.user_learners import UserLearner, prepare_learner
from hapc_causal.fitting.nuisance_fitter import NuisanceFitter
from hapc_causal.study.predictions import prediction_keys
from hapc_causal.study.study import Study

_SELECTION_COLUMNS = ["nuisance", "fold", "member", "max_degree", "alpha", "risk", "weight"]


@dataclass(frozen=True)
class InitialFits:
    """One repeat's out-of-fold predictions, not yet bounded.

    Attributes
    ----------
    outcome, propensity, observed : (n, n_arms) arrays
        Under each arm: the mean outcome, the arm's probability, and the probability that the
        outcome is observed. ``observed`` is None if no outcome is missing.
    fold : (n,) array
    selection : DataFrame
        For each nuisance and fold, the members that were tried, with held-out risk and weight.
        The user's own learner or predictions have one row, with weight 1 and no tuning to report.
    bias : (n_arms,) array or None
        The size of the bias that the package's own fits could leave in each arm's mean.
    held_back : bool
        Whether any wild prediction of the outcome has been moved.
    """

    outcome: FloatArray
    propensity: FloatArray
    observed: FloatArray | None
    fold: IntArray
    selection: pd.DataFrame
    bias: FloatArray | None = field(default=None, kw_only=True)
    held_back: bool = field(default=False, kw_only=True)

    def by_nuisance(self) -> dict[str, FloatArray]:
        fits = {"outcome": self.outcome, "propensity": self.propensity}
        return fits if self.observed is None else fits | {"observation": self.observed}


@dataclass(frozen=True)
class FittingOptions:
    """What fits each nuisance, and where the fits run."""

    learner: str = "library"
    outcome_learner: Any = None
    propensity_learner: Any = None
    observation_learner: Any = None
    max_degree: int | str | None = "forward"
    seed: int = 0
    n_jobs: int | None = None
    progress: bool | str = False


def cross_fit(
    study: Study, folds: IntArray, given: dict[str, FloatArray], options: FittingOptions
) -> tuple[list[InitialFits], bool]:
    """Fit whatever ``given`` (from `read_predictions`) leaves out, fold by fold.

    Returns the fits of each repeat, and whether any of them used a low-rank basis.
    """
    shared = NuisanceFitter(study.covariates, options.learner, options.max_degree, options.seed)
    estimators = {"outcome": options.outcome_learner, "propensity": options.propensity_learner}
    if np.isnan(study.outcome).any():
        estimators["observation"] = options.observation_learner
    return cross_fit_nuisances(study, folds, given, options, shared, estimators)


def cross_fit_nuisances(
    study: Study,
    folds: IntArray,
    given: dict[str, FloatArray],
    options: FittingOptions,
    shared: NuisanceFitter,
    estimators: dict[str, Any],
) -> tuple[list[InitialFits], bool]:
    """`cross_fit` for the nuisances in ``estimators``. An outcome that is not there is NaN."""
    seed, n_arms = options.seed, len(study.arm_levels)
    models = _choose_models(study, estimators, shared, given, seed)

    data = _Responses(
        study.arm, n_arms, study.outcome, study.binary_outcome, study.weights, whole_clusters(study)
    )
    n_folds = int(folds.max()) + 1
    jobs = list(product(range(len(folds)), range(n_folds), models))
    tasks = [(models[name], name, data, folds, repeat, k) for repeat, k, name in jobs]
    results = run_tasks(
        _fit_fold,
        tasks,
        n_jobs=options.n_jobs,
        progress=options.progress,
        description="Cross-fitting",
    )
    fitted = dict(zip(jobs, results, strict=True))

    repeats = []
    for repeat, fold in enumerate(folds):
        values: dict[str, FloatArray] = {
            name: np.full((len(fold), n_arms), np.nan) for name in ["outcome", *estimators]
        }
        tables = []
        probed: dict[str, list[FloatArray]] = {name: [] for name in models}
        for name, k in product(estimators, range(n_folds)):
            if name in models:
                means, table = fitted.pop((repeat, k, name))
                values[name][fold == k], rest = np.split(means, [np.sum(fold == k)])
                probed[name].append(rest)
            else:
                table = single_member("predictions")
            tables.append(table.assign(nuisance=name, fold=k))
        _insert_given(values, given)
        selection = pd.concat(tables, ignore_index=True)[_SELECTION_COLUMNS]
        own = {name: np.array(probed[name]) for name in models if models[name] is shared}
        nuisances = values["outcome"], values["propensity"], values.get("observation")
        bias = possible_bias(own, study.row_weights)
        repeats.append(InitialFits(*nuisances, fold, selection, bias=bias))
    return repeats, shared.low_rank and any(model is shared for model in models.values())


@dataclass(frozen=True)
class _Responses:
    """What a fit needs of the study, without the data frames, which need not travel."""

    arm: IntArray
    n_arms: int
    outcome: FloatArray
    binary: bool
    weights: FloatArray | None
    cluster: IntArray | None


def _choose_models(
    study: Study,
    estimators: dict[str, Any],
    shared: NuisanceFitter,
    given: dict[str, FloatArray],
    seed: int,
) -> dict[str, NuisanceFitter | UserLearner]:
    """The model of each nuisance that has to be fitted."""
    models: dict[str, NuisanceFitter | UserLearner] = {}
    completed: dict[str, FloatArray] = {}
    for name, estimator in estimators.items():
        option, keys = f"{name}_learner", prediction_keys(name, len(study.arm_levels))
        if not keys.keys() <= given.keys():
            models[name] = (
                shared
                if estimator is None
                else prepare_learner(estimator, option, study, seed, completed)
            )
        elif estimator is not None:
            raise ValueError(
                f"{option} would not be used, because predictions has {', '.join(keys)}. "
                "Pass one or the other."
            )
    return models


def _fit_fold(
    model: NuisanceFitter | UserLearner,
    nuisance: str,
    data: _Responses,
    folds: IntArray,
    repeat: int,
    held_out: int,
) -> tuple[FloatArray, pd.DataFrame]:
    """One nuisance's predictions for one fold under each arm, and what the fit selected.

    The package's own fits predict the `probe_rows` too, after the fold's.
    """
    train, test = split(folds[repeat], held_out)
    observed = ~np.isnan(data.outcome)
    y: FloatArray = observed.astype(np.float64)
    binary = True
    if nuisance == "outcome":
        y, binary, train = data.outcome, data.binary, train[observed[train]]
    if isinstance(model, UserLearner):
        if nuisance == "propensity":
            shares = model.predict_classes(data.arm, data.n_arms, train, test)
            return shares, single_member(model.name)
        # One model for each arm, so that no learner can shrink or ignore the treatment.
        means = np.column_stack(
            [model.predict_mean(y, train[data.arm[train] == a], test) for a in range(data.n_arms)]
        )
        return (means.clip(0, 1) if binary else means), single_member(model.name)

    fitter, common = model.for_repeat(repeat), other_half(folds[repeat], held_out)
    test = np.concatenate([test, probe_rows(len(data.arm))])
    if common is not None and nuisance == "outcome":
        common = common[observed[common]]
    design: dict[str, Any] = {"weights": data.weights, "groups": data.cluster, "common": common}
    if nuisance == "propensity":
        return fitter.predict_arm(
            data.arm, data.n_arms, train, test, outcome=data.outcome, binary=data.binary, **design
        )
    undersmooth = nuisance == "outcome"
    return fitter.predict_outcome(
        y, data.arm, data.n_arms, train, test, binary=binary, undersmooth=undersmooth, **design
    )


def _insert_given(values: dict[str, FloatArray], given: dict[str, FloatArray]) -> None:
    for name, columns in values.items():
        for key, arm in prediction_keys(name, columns.shape[1]).items():
            if key in given:
                columns[:, arm] = given[key]
    if "g1" in given:
        values["propensity"][:, 0] = (1 - values["propensity"][:, 1:].sum(axis=1)).clip(0)


def single_member(name: str) -> pd.DataFrame:
    return pd.DataFrame(
        {"member": [name], "max_degree": np.nan, "alpha": np.nan, "risk": np.nan, "weight": 1.0}
    )
