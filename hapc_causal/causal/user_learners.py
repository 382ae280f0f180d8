"""Fitting a nuisance with a scikit-learn estimator of the user's choice."""

import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.base import clone, is_classifier
from sklearn.impute import SimpleImputer
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags
from sklearn.utils.validation import has_fit_parameter

from hapc_causal._typing import FloatArray, IntArray
from hapc_causal._warnings import warn
from hapc_causal.causal.study import Study


@dataclass(frozen=True)
class UserLearner:
    """A checked and seeded copy of the user's estimator, with covariates that it accepts."""

    estimator: Any
    option: str
    X: FloatArray
    weights: FloatArray | None
    groups: IntArray | None

    @property
    def name(self) -> str:
        return type(_final_step(self.estimator)).__name__

    def predict_mean(self, y: FloatArray, train: IntArray, test: IntArray) -> FloatArray:
        """The mean of ``y`` at the test rows; for a classifier ``y`` is 0 or 1."""
        if is_classifier(self.estimator):
            labels = np.zeros(len(y), dtype=np.intp)
            labels[train] = y[train]
            return self.predict_classes(labels, 2, train, test)[:, 1]
        if self._nothing_to_learn(y[train]):
            return np.full(len(test), np.average(y[train], weights=self._weights_of(train)))
        return self._fit_and_call("predict", y, train, test).reshape(len(test))

    def predict_classes(
        self, labels: IntArray, n_classes: int, train: IntArray, test: IntArray
    ) -> FloatArray:
        """The probability of each class at the test rows; 0 for a class absent from training."""
        if self._nothing_to_learn(labels[train]):
            totals = np.bincount(labels[train], self._weights_of(train), n_classes)
            return np.tile(totals / totals.sum(), (len(test), 1))
        probabilities = np.zeros((len(test), n_classes))
        probabilities[:, np.unique(labels[train])] = self._fit_and_call(
            "predict_proba", labels, train, test
        )
        return probabilities

    def _nothing_to_learn(self, y: FloatArray | IntArray) -> bool:
        """Many estimators refuse one class or no columns, where the answer is the mean."""
        return self.X.shape[1] == 0 or bool((y == y[0]).all())

    def _weights_of(self, rows: IntArray) -> FloatArray | None:
        return None if self.weights is None else self.weights[rows]

    def _fit_and_call(
        self, method: str, y: FloatArray | IntArray, train: IntArray, test: IntArray
    ) -> FloatArray:
        keywords = {}
        for argument, values in {"sample_weight": self.weights, "groups": self.groups}.items():
            if values is not None and (keyword := _fit_keyword(self.estimator, argument)):
                keywords[keyword] = values[train]
        model = clone(self.estimator)
        try:
            # The keywords above are those that scikit-learn takes without metadata routing.
            with config_context(enable_metadata_routing=False):
                model.fit(self.X[train], y[train], **keywords)
                predicted = np.asarray(getattr(model, method)(self.X[test]), dtype=np.float64)
        except Exception as error:
            error.add_note(
                f"Raised by {self.option} ({self.name}) on {len(train):,} training rows."
            )
            raise
        if not np.isfinite(predicted).all():
            raise ValueError(
                f"{self.option} ({self.name}) predicted NaN or infinite values. Choose another "
                "learner, or other settings for it."
            )
        return predicted


def prepare_learner(
    estimator: Any, option: str, study: Study, seed: int, completed: dict[str, FloatArray]
) -> UserLearner:
    """Check that ``estimator`` can do the job of ``option``.

    ``completed`` carries the imputed covariates from one call to the next.
    """
    _check_kind(estimator, option, study)
    name = type(_final_step(estimator)).__name__
    if study.weights is not None and _fit_keyword(estimator, "sample_weight") is None:
        raise ValueError(
            f"{option} ({name}) does not take sample_weight, so it cannot use the weights "
            f"{study.weights_name!r}. Choose a learner that does, or pass its fits as predictions."
        )
    X = study.covariates
    if not _accepts_nan(estimator) and np.isnan(X).any():
        if "X" not in completed:
            completed["X"] = _impute(X)
        X = completed["X"]
        warn(
            f"{option} ({name}) does not accept missing values, so it was given each covariate's "
            "median in their place, and indicators of where they were. To impute otherwise, pass "
            "a Pipeline that starts with an imputer."
        )
    return UserLearner(_seeded(estimator, seed), option, X, study.weights, study.cluster)


def _check_kind(estimator: Any, option: str, study: Study) -> None:
    if isinstance(estimator, type):
        raise TypeError(f"{option} must be an instance: write {estimator.__name__}().")
    if not all(hasattr(estimator, name) for name in ("fit", "get_params", "__sklearn_tags__")):
        hint = " Names such as 'pchal' go in learner=." if isinstance(estimator, str) else ""
        raise TypeError(f"{option} must be a scikit-learn estimator, not {estimator!r}.{hint}")
    name = type(_final_step(estimator)).__name__
    if is_classifier(estimator):
        if option == "outcome_learner" and not study.binary_outcome:
            raise ValueError(
                f"{option} ({name}) is a classifier, but the outcome {study.outcome_name!r} is "
                "continuous. Pass a regressor."
            )
        if not hasattr(estimator, "predict_proba"):
            raise ValueError(
                f"{option} ({name}) gives no probabilities: it has no predict_proba. Wrap it in "
                "CalibratedClassifierCV, or choose another classifier."
            )
    elif option != "outcome_learner":
        raise ValueError(f"{option} must be a classifier with predict_proba, and {name} is not.")
    elif not hasattr(estimator, "predict"):
        raise ValueError(f"{option} must be a regressor or a classifier, and {name} is neither.")


def _seeded(estimator: Any, seed: int) -> Any:
    """A copy in which every unset seed is set, at any depth, those of splitters included."""
    estimator = clone(estimator)
    for key, value in estimator.get_params(deep=True).items():
        if key.rpartition("__")[2] == "random_state" and value is None:
            estimator.set_params(**{key: seed})
        elif hasattr(value, "get_n_splits") and getattr(value, "random_state", seed) is None:
            value.random_state = seed
    return estimator


def _final_step(estimator: Any) -> Any:
    return _final_step(estimator[-1]) if isinstance(estimator, Pipeline) else estimator


def _fit_keyword(estimator: Any, argument: str) -> str | None:
    """The keyword by which ``argument`` reaches the model inside ``estimator``, if one does."""
    if isinstance(estimator, Pipeline):
        step, final = estimator.steps[-1]
        inner = _fit_keyword(final, argument)
        return None if inner is None else f"{step}__{inner}"
    if has_fit_parameter(estimator, argument):
        return argument
    parameters = inspect.signature(estimator.fit).parameters.values()
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return None

    # What is left are wrappers, which pass their keywords on.
    if argument == "groups":
        splitter = getattr(estimator, "cv", None)
        wanted = hasattr(splitter, "get_metadata_routing") and (
            splitter.get_metadata_routing().consumes("split", ["groups"])  # type: ignore[union-attr]
        )
        return argument if wanted else None
    keywords = {_fit_keyword(inner, argument) for inner in _wrapped(estimator)}
    if hasattr(estimator, "estimators"):
        return argument if keywords == {argument} else None
    return keywords.pop() if keywords else None


def _wrapped(estimator: Any) -> list[Any]:
    """The models directly inside a search, a target transformer, or a voting or stacking model."""
    inner = [getattr(estimator, name, None) for name in ("estimator", "regressor")]
    inner += [member for _, member in getattr(estimator, "estimators", [])]
    return [model for model in inner if hasattr(model, "fit")]


def _accepts_nan(estimator: Any) -> bool:
    if isinstance(estimator, Pipeline):
        for _, step in estimator.steps:
            # No tag says that a step removes NaN.
            if "Imputer" in type(step).__name__:
                return True
            if step not in (None, "passthrough") and not _accepts_nan(step):
                return False
        return True
    if hasattr(estimator, "param_grid") or hasattr(estimator, "param_distributions"):
        return _accepts_nan(estimator.estimator)
    return hasattr(estimator, "__sklearn_tags__") and get_tags(estimator).input_tags.allow_nan


def _impute(X: FloatArray) -> FloatArray:
    """Medians in place of NaN, then one indicator for each distinct pattern of gaps.

    This sees no treatment and no outcome, so it can be done once for all the folds.
    """
    gaps = {column.tobytes(): column for column in np.isnan(X).T if column.any()}
    imputer = SimpleImputer(strategy="median", keep_empty_features=True)
    return np.column_stack([imputer.fit_transform(X), *gaps.values()])
