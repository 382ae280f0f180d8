"""Cross-fitting the outcome, propensity and observation models, and sizing their error.

To second order, the bias of an arm's mean is the mean over rows of the outcome fit's error times
the weight's relative error. The influence curve ignores it. That fails where the outcome has so
little noise that its residuals are mostly the fit's own error. The errors are unknown, so they are
estimated by how much the folds' fits disagree on a common set of rows, the *probe* rows.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hapc_causal import _constants as constants
from hapc_causal._runtime.arrays import FloatArray, IntArray
from hapc_causal.causal.folds import FittingOptions, Folds, Split, cross_fit
from hapc_causal.causal.models import (
    Model,
    Models,
    OwnModel,
    approximations,
    out_of_fold,
    selection_table,
    single_member,
)
from hapc_causal.data.predictions import prediction_keys
from hapc_causal.data.study import Study
from hapc_causal.hal.extensions.stacking import FoldPredictions
from hapc_causal.hal.nuisance_fitter import NuisanceFitter

# The name, in a selection table, of predictions that the user supplied.
GIVEN = "predictions"


def probe_rows(n_rows: int) -> IntArray:
    """A random sample that every fold predicts. A systematic one could miss a whole subgroup."""
    size = n_rows // max(n_rows // constants.PROBE_ROWS, 1)
    return np.sort(np.random.default_rng(0).choice(n_rows, size, replace=False))


@dataclass(frozen=True)
class FitError:
    """At the probe ``rows``, for each arm: the outcome fits' SD times the weights' relative SD."""

    rows: IntArray
    products: FloatArray

    def bias(self, weights: FloatArray, arms: Sequence[int]) -> float:
        """The possible bias of the means, or the difference, of ``arms`` under these ``weights``.

        It is 0 for a subgroup with no probe row, whose standard error would dwarf it anyway.
        """
        own = weights[self.rows]
        return float(own @ self.products[:, list(arms)].sum(axis=1) / (own.sum() or 1.0))


def fit_error(probed: dict[str, FloatArray], rows: IntArray) -> FitError | None:
    """From each nuisance's fits at the probe ``rows``, of shape (n_folds, n_rows, n_arms).

    It is None unless the outcome and at least one probability were fitted in several folds.
    """
    parts = [fits for name, fits in probed.items() if name != "outcome"]
    if "outcome" not in probed or not parts or len(parts[0]) < 2:
        return None
    probability = np.prod(parts, axis=0)
    bound = probability.mean(axis=(0, 1)) / constants.SHARE_OVER_FLOOR
    probability = np.maximum(probability, bound)
    relative = probability.std(axis=0, ddof=1) / probability.mean(axis=0)
    return FitError(rows, probed["outcome"].std(axis=0, ddof=1) * relative)


def widening(bias: float, std_error: float) -> float:
    """The factor on a standard error that allows for a ``bias`` of about that size."""
    excess = (bias / std_error) ** 2 - constants.HARMLESS_BIAS**2 if std_error > 0 else 0.0
    return float(np.sqrt(1 + constants.SQUARED_BIAS_FACTOR * max(excess, 0.0)))


@dataclass(frozen=True, kw_only=True)
class Fits:
    """How one repeat's out-of-fold predictions were made. Each estimator adds the predictions.

    Attributes
    ----------
    fold : (n,) array
    selection : DataFrame
        For each nuisance and fold, the members that were tried, with held-out risk and weight.
        The user's own learner or predictions have one row, with weight 1 and no tuning to report.
    error : FitError or None
        Row by row, the size of the bias that the package's own fits could leave.
    low_rank, winsorised : bool
        Whether the package's own fits had a low-rank basis, and winsorised any covariate.
    """

    fold: IntArray
    selection: pd.DataFrame
    error: FitError | None = None
    low_rank: bool = False
    winsorised: bool = False

    def bias(self, weights: FloatArray, arms: Sequence[int]) -> float:
        """As `FitError.bias`; 0 if the fits' error was not measured."""
        return 0.0 if self.error is None else self.error.bias(weights, arms)


@dataclass(frozen=True)
class InitialFits(Fits):
    """Out-of-fold predictions under each arm, with shape (n, n_arms) and not yet bounded.

    They are the mean ``outcome``, the arm's ``propensity``, and the probability that the outcome is
    ``observed``, which is None if none is missing.
    """

    outcome: FloatArray
    propensity: FloatArray
    observed: FloatArray | None

    @property
    def probability(self) -> FloatArray:
        """Each row's probability of being in each arm and having an outcome."""
        return self.propensity if self.observed is None else self.propensity * self.observed

    def by_nuisance(self) -> dict[str, FloatArray]:
        fits = {"outcome": self.outcome, "propensity": self.propensity}
        return fits if self.observed is None else fits | {"observation": self.observed}


class FoldFit(NamedTuple):
    """One job's result in one fold: ``predictions`` and ``selections``, each by its name."""

    predictions: dict[str, FloatArray]
    selections: dict[str, pd.DataFrame]


def join_folds(
    fold: IntArray, by_job: Mapping[str, Sequence[Any]]
) -> tuple[dict[str, FloatArray], pd.DataFrame]:
    """One repeat's out-of-fold predictions in the order of the rows, and its selection table.

    A job returns a `FoldFit`, or else `FoldPredictions` that start with those of the test rows.
    """
    predictions, tables = {}, dict[str, list[pd.DataFrame]]()
    for job, fits in by_job.items():
        if isinstance(fits[0], FoldPredictions):
            sized = zip(fits, np.bincount(fold), strict=True)
            fits = [FoldFit({job: fit.means[:n]}, {job: fit.selection}) for fit, n in sized]
        for name in fits[0].predictions:
            predictions[name] = out_of_fold(fold, [fit.predictions[name] for fit in fits])
        tables |= {name: [fit.selections[name] for fit in fits] for name in fits[0].selections}
    return predictions, selection_table(tables)


def cross_fit_rows(
    jobs: Mapping[str, Any], folds: IntArray, options: FittingOptions, title: str = "Cross-fitting"
) -> Iterator[dict[str, Any]]:
    """Each repeat's out-of-fold predictions by name, with the "fold" and "selection" of `Fits`."""
    for fold, fitted in zip(folds, cross_fit(jobs, Folds(folds), options, title), strict=True):
        values, selection = join_folds(fold, fitted)
        yield {**values, "fold": fold, "selection": selection}


@dataclass(frozen=True)
class Responses:
    """What the fits predict. It holds no data frame, so it is cheap to send to a worker."""

    arm: IntArray
    n_arms: int
    outcome: FloatArray
    binary: bool
    undersmooth: bool = True

    def fit_fold(
        self, model: Model, name: str, split: Split, *, probe: bool = False
    ) -> FoldPredictions:
        """Fit the "outcome" or its "observation". Any other ``name`` is a propensity."""
        arms = self.arm, self.n_arms, split
        if name == "outcome":
            fit = model.fit_means(
                self.outcome,
                *arms,
                logistic=self.binary,
                undersmooth=self.undersmooth,
                short_stacked=True,
            )
        elif name == "observation":
            fit = model.fit_observed(~np.isnan(self.outcome), *arms)
        else:
            fit = model.fit_probabilities(*arms)
        return fit.to_stack(
            np.append(split.test, probe_rows(len(self.arm))) if probe else split.test
        )


def fit_nuisances(
    study: Study,
    folds: IntArray,
    given: dict[str, FloatArray],
    options: FittingOptions,
    shared: NuisanceFitter | None = None,
    propensity_only: bool = False,
) -> list[InitialFits]:
    """For each repeat, cross-fit whatever ``given`` (from `read_predictions`) leaves out.

    An estimator with an outcome model of its own asks for the ``propensity_only``.
    """
    estimators = {"outcome": options.outcome_learner, "propensity": options.propensity_learner}
    if not study.observed.all():
        estimators["observation"] = options.observation_learner
    if propensity_only:
        estimators = {"propensity": options.propensity_learner}
    builder, n_arms = Models(study, options, shared=shared), len(study.arm_levels)
    if study.trial is not None:
        keys = prediction_keys("propensity", n_arms)
        design = {key: study.trial.probabilities[:, arm] for key, arm in keys.items()}
        agree = all(np.allclose(given.get(key, own), own) for key, own in design.items())
        if options.propensity_learner is not None or not agree:
            raise ValueError(
                "With trial=, the propensity is the design's. Leave out propensity_learner, and "
                f"{', '.join(keys)} from predictions."
            )
        given = given | design
    supplied = {name: _given_columns(study, name, given) for name in ["outcome", *estimators]}
    models = {}
    for name, estimator in estimators.items():
        if np.isnan(supplied[name]).any():
            models[name] = builder.choose(estimator, f"{name}_learner")
        elif estimator is not None:
            raise ValueError(
                f"{name}_learner would not be used, because predictions has "
                f"{', '.join(prediction_keys(name, n_arms))}. Pass one or the other."
            )
    probed = [name for name, model in models.items() if isinstance(model, OwnModel)]
    # Where randomisation leaves no bias to remove, the outcome is tuned to predict.
    undersmooth = not study.weights_are_known
    fit_fold = Responses(
        study.arm, n_arms, study.outcome, study.binary_outcome, undersmooth
    ).fit_fold
    jobs = {name: partial(fit_fold, models[name], name, probe=name in probed) for name in models}

    unfitted = {
        name: [FoldFit({}, {name: single_member(GIVEN)})] * (folds.max() + 1) for name in estimators
    }
    rows, repeats = probe_rows(len(study.arm)), []
    for fold, fitted in zip(folds, cross_fit(jobs, Folds(folds), options), strict=True):
        values, selection = join_folds(fold, unfitted | fitted)
        for name, own in supplied.items():
            values[name] = np.where(np.isnan(own), values.get(name, np.nan), own)
        probes = {name: np.array([f.means[-len(rows) :] for f in fitted[name]]) for name in probed}
        repeats.append(
            InitialFits(
                values["outcome"],
                values["propensity"],
                values.get("observation"),
                fold=fold,
                selection=selection,
                error=fit_error(probes, rows),
                **approximations(models.values()),
            )
        )
    return repeats


def _given_columns(study: Study, name: str, given: dict[str, FloatArray]) -> FloatArray:
    """The user's predictions of a nuisance under each arm, or else NaN."""
    columns = np.full((len(study.arm), len(study.arms)), np.nan)
    for key, arm in prediction_keys(name, len(study.arms)).items():
        columns[:, arm] = given.get(key, np.nan)
    if name == "propensity":
        columns[:, 0] = (1 - columns[:, 1:].sum(axis=1)).clip(0)
    return columns
