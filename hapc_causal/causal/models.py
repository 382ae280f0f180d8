"""One way to fit a nuisance on a split, with the package's learners or with the user's."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import is_regressor
from sklearn.impute import SimpleImputer

from hapc_causal import _constants as constants
from hapc_causal._runtime.arrays import BoolArray, FloatArray, IntArray
from hapc_causal._runtime.warnings import warn
from hapc_causal.causal.folds import FittingOptions, Split, whole_clusters
from hapc_causal.data.adapters import (
    accepts_nan,
    all_parts,
    classifies,
    fit_estimator,
    is_a,
    model_name,
    needs_groups,
    probabilities,
    relocate_columns,
    seeded,
    weight_refusal,
    will_have,
)
from hapc_causal.data.study import Study
from hapc_causal.hal.extensions.stacking import FoldPredictions
from hapc_causal.hal.members import MemberRecord, member_table
from hapc_causal.hal.nuisance_fitter import NuisanceFit, NuisanceFitter, Training

_Predictor = Callable[[FloatArray], FloatArray]


@dataclass(frozen=True)
class UserFit:
    """A fit of the user's learner to the covariates ``X``, with the methods of a `NuisanceFit`."""

    X: FloatArray
    predict: _Predictor
    selection: pd.DataFrame

    def at_rows(self, rows: IntArray) -> FloatArray:
        return self.predict(self.X[rows])

    def to_stack(self, rows: IntArray) -> FoldPredictions:
        return FoldPredictions(rows, self.at_rows(rows), self.selection)


# A fit predicts a column for each arm: ``at_rows`` of the study, or at new values. A short-stacked
# fit has only ``to_stack``, whose result a job returns for `cross_fit` to finish.
Fitted = NuisanceFit | UserFit


class Model(ABC):
    """What fits nuisances on the covariates ``X``, with the rows' weights and clusters."""

    X: FloatArray

    @abstractmethod
    def fit_means(
        self,
        y: FloatArray,
        arm: IntArray,
        n_arms: int,
        split: Split,
        *,
        logistic: bool,
        undersmooth: bool = True,
        short_stacked: bool = False,
    ) -> Fitted:
        """The mean of ``y`` under each arm, from the training rows where it is not NaN.

        If ``logistic``, ``y`` lies in [0, 1].
        """

    @abstractmethod
    def fit_probabilities(self, arm: IntArray, n_arms: int, split: Split) -> Fitted:
        """Each arm's probability, short-stacked."""

    def fit_observed(self, observed: BoolArray, arm: IntArray, n_arms: int, split: Split) -> Fitted:
        """The probability of having an outcome under each arm, short-stacked."""
        return self.fit_means(
            1.0 * observed, arm, n_arms, split, logistic=True, undersmooth=False, short_stacked=True
        )

    def predict_several(
        self, y: FloatArray, arm: IntArray, n_arms: int, split: Split, *, logistic: bool
    ) -> tuple[FloatArray, pd.DataFrame]:
        """The means of each column of ``y`` at every row, of shape (n, n_arms, n_columns)."""
        fits = [self.fit_means(own, arm, n_arms, split, logistic=logistic) for own in y.T]
        return np.dstack([fit.at_rows(np.arange(len(y))) for fit in fits]), fits[0].selection


@dataclass(frozen=True)
class OwnModel(Model):
    """The package's own learners, PCHAL and PCHAR, on bases that every fit shares.

    With ``additive_only``, the library is replaced by one quick fit: PCHAR with no interactions.
    """

    X: FloatArray
    fitter: NuisanceFitter
    weights: FloatArray | None
    cluster: IntArray | None
    additive_only: bool = False

    def fit_means(
        self,
        y: FloatArray,
        arm: IntArray,
        n_arms: int,
        split: Split,
        *,
        logistic: bool,
        undersmooth: bool = True,
        short_stacked: bool = False,
    ) -> Fitted:
        training = self._training(training_on(split, ~np.isnan(y)), short_stacked)
        return self._fitter(split).fit_outcome(
            y, arm, n_arms, training, logistic=logistic, undersmooth=undersmooth
        )

    def fit_probabilities(self, arm: IntArray, n_arms: int, split: Split) -> Fitted:
        return self._fitter(split).fit_propensity(arm, n_arms, self._training(split, True))

    def predict_several(
        self, y: FloatArray, arm: IntArray, n_arms: int, split: Split, *, logistic: bool
    ) -> tuple[FloatArray, pd.DataFrame]:
        """Columns that nearly agree, as risks by successive horizons do, share their fits.

        Their larger principal components get the whole library, and the next few get additive PCHAR
        alone. What counts as large falls with n, so that neither shortcut leaves a lasting error.
        Risks are measured against the variance of the event itself, which sets the standard error.
        """
        known = y[split.train]
        centre, scale = known.mean(axis=0), known.std(axis=0)
        if y.shape[1] == 1 or not scale.any():
            means, table = super().predict_several(y[:, :1], arm, n_arms, split, logistic=logistic)
            return means + (centre - centre[0]), table
        standard = (y - centre) / np.where(scale, scale, 1.0)
        variances, axes = np.linalg.eigh(standard[split.train].T @ standard[split.train])
        shares, n = variances[::-1] / variances.sum(), len(y)
        n_kept = np.sum(shares > min(constants.NEGLIGIBLE_COMPONENT / n, 0.01))
        axes = axes[:, ::-1][:, : min(n_kept, int(np.ceil(n**constants.COMPONENT_GROWTH)))]
        if logistic:
            shares *= np.mean(scale**2 / (centre * (1 - centre)).clip(1e-12))
        fits = [
            replace(self, additive_only=k > 0 and shares[k] < n**-0.5).fit_means(
                scores, arm, n_arms, split, logistic=False
            )
            for k, scores in enumerate((standard @ axes).T)
        ]
        scores = np.dstack([fit.at_rows(np.arange(len(y))) for fit in fits])
        means = centre + scale * (scores @ axes.T)
        return means.clip(known.min(axis=0), known.max(axis=0)), fits[0].selection

    def _fitter(self, split: Split) -> NuisanceFitter:
        fitter = self.fitter.for_repeat(split.repeat)
        return fitter.additive_ridge_only() if self.additive_only else fitter

    def _training(self, split: Split, short_stacked: bool) -> Training:
        test = split.test if short_stacked else None
        return Training(split.train, self.weights, self.cluster, split.common, test)


def training_on(split: Split, rows: BoolArray) -> Split:
    """The split with only those rows."""
    common = None if split.common is None else split.common[rows[split.common]]
    train, test = split.train[rows[split.train]], split.test[rows[split.test]]
    return split._replace(train=train, test=test, common=common)


def training_on_any(split: Split, own: BoolArray) -> Split:
    """As `training_on`; but if all of those rows are in the test fold, train on them anyway."""
    inner = training_on(split, own)
    return inner if len(inner.train) else inner._replace(train=np.flatnonzero(own))


def single_member(name: str) -> pd.DataFrame:
    """The selection of a fit that had no tuning to report."""
    return member_table([MemberRecord(name=name)], 1.0)


def selection_table(tables: dict[str, list[pd.DataFrame]]) -> pd.DataFrame:
    """One table, from each nuisance's selection in each fold."""
    by_fold = {(name, k): table for name, own in tables.items() for k, table in enumerate(own)}
    return pd.concat(by_fold, names=["nuisance", "fold", None]).droplevel(-1).reset_index()


def out_of_fold(fold: IntArray, by_fold: Sequence[FloatArray]) -> FloatArray:
    """Each fold's predictions, put back in the order of the rows."""
    values = np.empty((len(fold), *by_fold[0].shape[1:]))
    for k, own in enumerate(by_fold):
        values[fold == k] = own
    return values


@dataclass(frozen=True)
class UserLearner(Model):
    """A checked and seeded copy of the user's estimator, with covariates that it accepts."""

    estimator: Any
    option: str
    X: FloatArray
    weights: FloatArray | None
    groups: IntArray | None

    @property
    def name(self) -> str:
        return model_name(self.estimator)

    def fit_means(
        self, y: FloatArray, arm: IntArray, n_arms: int, split: Split, *, logistic: bool, **_: bool
    ) -> Fitted:
        """The other options are for the package's own tuning."""
        train = split.train[~np.isnan(y[split.train])]
        # One model for each arm, so that no learner can shrink or ignore the treatment. An arm
        # that no training row is in takes the fit of them all.
        by_arm = (train[arm[train] == a] for a in range(n_arms))
        fits = [self.fit_mean(y, rows if len(rows) else train) for rows in by_arm]

        def predict(X: FloatArray) -> FloatArray:
            means = np.column_stack([fit(X) for fit in fits])
            return means.clip(0, 1) if logistic else means

        return UserFit(self.X, predict, single_member(self.name))

    def fit_probabilities(self, arm: IntArray, n_arms: int, split: Split) -> Fitted:
        predict = self._fit_classes(arm[split.train], n_arms, split.train)
        return UserFit(self.X, predict, single_member(self.name))

    def fit_mean(self, y: FloatArray, train: IntArray) -> _Predictor:
        """The mean of ``y``, which for a classifier lies in [0, 1]."""
        y, weights = y[train], self._weights_of(train)
        if self._nothing_to_learn(y):
            return lambda X: np.full(len(X), np.average(y, weights=weights))
        if not classifies(self.estimator):
            return self._fit(y, train, weights)
        if np.isin(y, (0, 1)).all():
            classes = self._fit_classes(y.astype(np.intp), 2, train)
        else:
            classes = self._fit_fractions(y, train)
        return lambda X: classes(X)[:, 1]

    def _fit_classes(self, labels: IntArray, n_classes: int, train: IntArray) -> _Predictor:
        """The probability of each class; 0 for a class absent from training."""
        weights = self._weights_of(train)
        if self._nothing_to_learn(labels):
            totals = np.bincount(labels, weights, n_classes)
            return lambda X: np.tile(totals / totals.sum(), (len(X), 1))
        fit = self._fit(labels, train, weights)
        return lambda X: fit(X) @ np.eye(n_classes)[np.unique(labels)]

    def _fit_fractions(self, y: FloatArray, train: IntArray) -> _Predictor:
        """Each row enters twice: as an event with the weight ``y``, and as none with the rest."""
        if refusal := weight_refusal(self.estimator):
            raise ValueError(
                f"{self.option} ({self.name}) {refusal}, which a classifier needs here, since it "
                "also has to fit other models' probabilities. Pass a regressor, or a classifier "
                "that takes sample_weight."
            )
        own = self._weights_of(train)
        weights = np.concatenate([1 - y, y]) * (1.0 if own is None else np.tile(own, 2))
        used = weights > 0
        labels, rows = np.repeat([0, 1], len(y)), np.tile(train, 2)
        return self._fit(labels[used], rows[used], weights[used])

    def _nothing_to_learn(self, y: FloatArray | IntArray) -> bool:
        """Whether the fit is just the mean. Many estimators refuse one class or no columns."""
        return self.X.shape[1] == 0 or bool((y == y[0]).all())

    def _weights_of(self, rows: IntArray) -> FloatArray | None:
        return None if self.weights is None else self.weights[rows]

    def _fit(
        self, y: FloatArray | IntArray, train: IntArray, weights: FloatArray | None
    ) -> _Predictor:
        groups = None if self.groups is None else self.groups[train]
        with self._named_in_errors(len(train)):
            model = fit_estimator(self.estimator, self.X[train], y, weights, groups)

        def predict(X: FloatArray) -> FloatArray:
            with self._named_in_errors(len(train)):
                if classifies(self.estimator):
                    predicted = probabilities(model, X)
                else:
                    predicted = np.asarray(model.predict(X), dtype=np.float64).reshape(len(X))
            if not np.isfinite(predicted).all():
                raise ValueError(
                    f"{self.option} ({self.name}) predicted NaN or infinite values. Choose another "
                    "learner, or other settings for it."
                )
            return predicted

        return predict

    @contextmanager
    def _named_in_errors(self, n_rows: int) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            error.add_note(f"Raised by {self.option} ({self.name}) on {n_rows:,} training rows.")
            if any(is_a(part, {"ColumnTransformer"}) for part in all_parts(self.estimator)):
                error.add_note(
                    "It is given the encoded covariates as an array, in the order of W, so a "
                    "ColumnTransformer must select them by position."
                )
            raise


def prepare_learner(
    estimator: Any,
    option: str,
    study: Study,
    seed: int,
    completed: dict[str, FloatArray],
    n_appended: int = 0,
) -> UserLearner:
    """Check that ``estimator`` can do the job of ``option``.

    ``completed`` carries the imputed covariates from one call to the next. The estimator will be
    given ``n_appended`` further columns, which have no gaps.
    """
    _check_kind(estimator, option, study)
    name = model_name(estimator)
    if study.weights is not None and (refusal := weight_refusal(estimator)):
        raise ValueError(
            f"{option} ({name}) {refusal}, so it cannot use the weights {study.weights_name!r}. "
            "Choose a learner that takes them, or pass its fits as predictions."
        )
    estimator, X = seeded(estimator, seed), study.covariates
    n_classes = max(len(study.arm_levels), 2) if option == "propensity_learner" else 2
    appended = np.random.default_rng(0).random((len(X), n_appended))
    if not accepts_nan(estimator, np.hstack([X, appended]), n_classes):
        if "X" not in completed:
            completed["X"] = _impute(X)
        n_columns, X = X.shape[1], completed["X"]
        relocate_columns(estimator, np.r_[:n_columns, X.shape[1] + np.arange(n_appended)])
        warn(
            "gaps_imputed",
            f"{option} ({name}) does not accept missing values, so it was given each covariate's "
            "median in their place, and indicators of where they were. To impute otherwise, pass "
            "a Pipeline that starts with an imputer.",
        )
    groups = study.cluster if needs_groups(estimator) else whole_clusters(study)
    return UserLearner(estimator, option, X, study.weights, groups)


def _check_kind(estimator: Any, option: str, study: Study) -> None:
    if isinstance(estimator, type):
        raise TypeError(f"{option} must be an instance: write {estimator.__name__}().")
    if not all(hasattr(estimator, name) for name in ("fit", "get_params", "__sklearn_tags__")):
        hint = " Names such as 'pchal' go in learner=." if isinstance(estimator, str) else ""
        raise TypeError(f"{option} must be a scikit-learn estimator, not {estimator!r}.{hint}")
    name = model_name(estimator)
    if classifies(estimator):
        if option == "outcome_learner" and not study.binary_outcome:
            raise ValueError(
                f"{option} ({name}) is a classifier, but the outcome {study.outcome_name!r} is "
                "continuous. Pass a regressor."
            )
        if not will_have(estimator, "predict_proba"):
            raise ValueError(
                f"{option} ({name}) gives no probabilities: it has no predict_proba. Wrap it in "
                "CalibratedClassifierCV, or choose another classifier."
            )
    elif option != "outcome_learner":
        raise ValueError(f"{option} must be a classifier with predict_proba, and {name} is not.")
    elif not (is_regressor(estimator) or hasattr(estimator, "predict")):
        raise ValueError(f"{option} must be a regressor or a classifier, and {name} is neither.")


def _impute(X: FloatArray) -> FloatArray:
    """Medians in place of NaN, then one indicator for each distinct pattern of gaps.

    This sees no treatment and no outcome, so it can be done once for all the folds.
    """
    gaps = {column.tobytes(): column for column in np.isnan(X).T if column.any()}
    imputer = SimpleImputer(strategy="median", keep_empty_features=True)
    return np.column_stack([imputer.fit_transform(X), *gaps.values()])


class Models:
    """Models of the ``study``'s covariates. The package's own share their bases."""

    def __init__(
        self, study: Study, options: FittingOptions, shared: NuisanceFitter | None = None
    ) -> None:
        self._study, self._seed, self._spec = study, options.seed, options.spec
        self._shared = shared
        self._completed: dict[str, Any] = {}

    @cached_property
    def own(self) -> OwnModel:
        study = self._study
        fitter = self._shared or NuisanceFitter(study.covariates, self._spec, self._seed)
        return OwnModel(study.covariates, fitter, study.weights, whole_clusters(study))

    def choose(self, estimator: Any, option: str) -> Model:
        """The user's ``estimator``, which was passed as ``option``, or else the package's own."""
        if estimator is None:
            return self.own
        return prepare_learner(estimator, option, self._study, self._seed, self._completed)


def approximations(models: Iterable[Model]) -> dict[str, Any]:
    """The ``low_rank`` and ``winsorised`` fields for the `Fits` that these models make."""
    fitters = [model.fitter for model in models if isinstance(model, OwnModel)]
    return {
        "low_rank": any(fitter.low_rank for fitter in fitters),
        "winsorised": any(fitter.recoding.winsorised for fitter in fitters),
    }
