"""What every estimator here does before and after the statistics: checking and encoding."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier
from sklearn.utils import Tags, check_array, check_consistent_length, column_or_1d
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from hapc_causal._runtime.arrays import FloatArray
from hapc_causal._runtime.warnings import warn
from hapc_causal.basis.cache import BasisCache, BasisSize
from hapc_causal.basis.imputation import Imputer
from hapc_causal.fitting.hidden_groups import ENOUGH_GROUPS, find_hidden_groups, tempered
from hapc_causal.fitting.members import CrossValidation
from hapc_causal.fitting.models import Model
from hapc_causal.fitting.options import SEARCH_FOLDS, read_seed
from hapc_causal.fitting.rows import TrainingRows, class_probabilities, class_target, tuning_split
from hapc_causal.learners.covariates import read_new_covariates, read_training_covariates
from hapc_causal.learners.fit_arguments import read_folds, read_groups, read_weights

_TUNING_ROWS = 8000
Recoding = Callable[[FloatArray], FloatArray]


class CovariateEstimator(BaseEstimator):
    """An estimator of covariates that may be missing, sparse, or a frame's labels."""

    def _read_covariates(self, X: ArrayLike) -> FloatArray:
        """The training rows as numbers, with NaN where missing."""
        values, self._encoders = read_training_covariates(self, X)
        return values

    def _complete(self, X: ArrayLike) -> FloatArray:
        """New rows, encoded as the training rows were."""
        check_is_fitted(self)
        return self._imputer(read_new_covariates(self, X, self._encoders))

    def _fit_imputer(self, X: FloatArray) -> FloatArray:
        self._imputer = Imputer.fit(X)
        return self._imputer(X)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = True
        return tags


class Learner(CovariateEstimator):
    """A supervised estimator. Subclasses choose the recoding, the size of basis and the fit."""

    cv: Any
    random_state: Any

    def _fit_recoding(self, X: FloatArray) -> Recoding | None:
        raise NotImplementedError

    def _basis_size(self, n_rows: int) -> BasisSize:
        raise NotImplementedError

    def _n_folds(self) -> int:
        return SEARCH_FOLDS

    def _fit_model(self, validation: CrossValidation) -> Model:
        """Tune and fit, and set the attributes that describe the fit."""
        raise NotImplementedError

    def _encode_target(self, y: np.ndarray, *, reset: bool = True) -> FloatArray:
        raise NotImplementedError

    def _fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None,
        groups: ArrayLike | None,
        *,
        as_in_paper: bool = False,
    ) -> None:
        """``as_in_paper``, no groups are looked for and no probability is tempered."""
        if y is None:
            name = type(self).__name__
            raise ValueError(f"{name} requires y to be passed, but the target y is None.")
        values = self._read_covariates(X)
        y = np.asarray(column_or_1d(y, warn=True))
        check_consistent_length(values, y)
        if pd.isna(y).any():
            raise ValueError("Input y contains NaN. Drop the rows in which it is missing.")
        target, weights = self._encode_target(y), read_weights(sample_weight, len(y))
        cluster = read_groups(groups, len(y))

        kept = np.flatnonzero(weights > 0)
        folds = read_folds(self.cv, values, y, groups, kept, classifier=is_classifier(self))
        complete, seed = self._fit_imputer(values[kept]), read_seed(self.random_state)
        self._recoding = self._fit_recoding(complete)
        rows = TrainingRows(
            bases=BasisCache(self._recode(complete), self._basis_size(len(kept)), seed),
            rows=np.arange(len(kept)),
            target=target[kept],
            weights=weights[kept] / weights[kept].mean(),
            logistic=is_classifier(self),
            arm=np.zeros(len(kept), dtype=np.intp),
            groups=None if cluster is None else cluster[kept],
        )

        def fit(rows: TrainingRows) -> Model:
            tuning = tuning_split(
                rows, folds, n_folds=self._n_folds(), min_rows=_TUNING_ROWS, seed=seed
            )
            return self._fit_model(CrossValidation(rows, *tuning))

        undeclared = not as_in_paper and cluster is None and folds is None
        self._groups = hidden = find_hidden_groups(complete, rows.target) if undeclared else None
        self.n_groups_ = 0 if hidden is None else len(hidden.known)
        self._model_of_known_groups = None
        if hidden is not None and self.n_groups_ >= ENOUGH_GROUPS:
            self._model_of_known_groups = None if hidden.copies else fit(rows)
            rows = replace(rows, groups=hidden.codes(complete))
        self._model = fit(rows)
        if rows.logistic and rows.groups is not None and not as_in_paper:
            self._model = tempered(self._model, rows)

    def _recode(self, complete: FloatArray) -> FloatArray:
        return complete if self._recoding is None else self._recoding(complete)

    def _mean(self, X: ArrayLike) -> FloatArray:
        complete = self._complete(X)
        recoded = self._recode(complete)
        if self._groups is None:
            return self._model(recoded)[0]
        seen = self._groups.were_seen(complete)
        if self.n_groups_ < ENOUGH_GROUPS and seen.mean() < 0.5:
            warn(
                f"The training rows seem to come from {self.n_groups_} clusters, and these rows "
                "from others. That is too few to tune for new clusters, so the predictions may be "
                "far too sure. Leave the clusters' own covariates out, pass groups= to fit, or in "
                "DoubleML use hapc_causal.doubleml_predictions."
            )
        if self._model_of_known_groups is None or not seen.any():
            return self._model(recoded)[0]
        mean = self._model_of_known_groups(recoded)[0]
        if not seen.all():
            mean[~seen] = self._model(recoded[~seen])[0]
        return mean


class Regressor(RegressorMixin, Learner):
    def _encode_target(self, y: np.ndarray, *, reset: bool = True) -> FloatArray:
        return check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")[:, None]

    def predict(self, X: ArrayLike) -> FloatArray:
        """Predict the mean outcome.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Covariates, with NaN where missing.

        Returns
        -------
        ndarray of shape (n_samples,)
            The predictions.
        """
        return self._mean(X)[:, 0]


class Classifier(ClassifierMixin, Learner):
    classes_: np.ndarray

    def _encode_target(self, y: np.ndarray, *, reset: bool = True) -> FloatArray:
        if y.dtype == object:
            y = np.asarray(pd.Series(y).infer_objects())
        check_classification_targets(y)
        classes = np.unique(y) if reset else self.classes_
        if len(unknown := np.setdiff1d(y, classes)):
            raise ValueError(f"y holds the classes {unknown.tolist()}, which fit did not see.")
        if len(classes) == 1 and y.dtype.kind in "biuf" and classes[0] in (0, 1):
            # A fold of a rare outcome can hold no events, and its caller expects both columns.
            classes = np.array([0, 1], dtype=y.dtype)
        self.classes_ = classes
        return class_target(np.searchsorted(classes, y), len(classes))

    def predict_proba(self, X: ArrayLike) -> FloatArray:
        """Predict the probability of each class.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Covariates, with NaN where missing.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            Probabilities in the order of ``classes_``.
        """
        probabilities = class_probabilities(self._mean(X))[:, : len(self.classes_)]
        return probabilities / probabilities.sum(axis=1, keepdims=True)

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Predict the most probable class.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Covariates, with NaN where missing.

        Returns
        -------
        ndarray of shape (n_samples,)
            Labels from ``classes_``.
        """
        most_probable = self.predict_proba(X).argmax(axis=1)
        return self.classes_[most_probable]
