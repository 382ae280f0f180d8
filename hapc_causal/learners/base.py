"""What the learners share: checking the data, fitting, predicting, and the fitted attributes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier
from sklearn.utils import Tags, check_array, check_consistent_length, column_or_1d
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from hapc_causal import _constants as constants
from hapc_causal._runtime.arrays import FloatArray, IntArray
from hapc_causal._runtime.memory import explained_memory_errors
from hapc_causal._runtime.warnings import warn
from hapc_causal.checks.rows import looks_like_counts
from hapc_causal.data.adapters import WEIGHTS_ARE_CHECKED
from hapc_causal.data.columns import Column
from hapc_causal.data.frames import MOST_CLASSES
from hapc_causal.hal import spec as options
from hapc_causal.hal.basis import BASES, BasisCache
from hapc_causal.hal.extensions.groups import ProbabilityShrinkage, find_hidden_groups
from hapc_causal.hal.extensions.stacking import Stack
from hapc_causal.hal.library import (
    Imputer,
    Recoding,
    basis_size,
    final_fit,
    fit_library,
    make_tuner,
)
from hapc_causal.hal.members import BasisMember
from hapc_causal.hal.spec import SINGLE_EXTENSIONS, FitSpec, read_extensions, read_seed
from hapc_causal.hal.tuning import TrainingRows, class_probabilities, class_target
from hapc_causal.learners.fit_arguments import (
    KnownColumns,
    check_training_spellings,
    plain_columns,
    read_folds,
    read_groups,
    read_new_covariates,
    read_training_covariates,
    read_weights,
)
from hapc_causal.learners.inspection import FittedStack, regressions_in
from hapc_causal.report.tables import as_text


class CovariateEstimator(BaseEstimator):
    """An estimator whose X may be sparse, have missing values, or be a frame with labels."""

    _columns: KnownColumns

    def _read_new(self, X: ArrayLike) -> FloatArray:
        """New rows, encoded as the training rows were."""
        check_is_fitted(self)
        return read_new_covariates(self, X, self._columns)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = True
        return tags


class Learner(CovariateEstimator):
    """A supervised estimator. Subclasses turn their options into a `FitSpec`."""

    cv: Any
    random_state: Any
    n_jobs: int | None

    def _spec(self, weights: FloatArray, seed: int) -> FitSpec:
        raise NotImplementedError

    def _set_attributes(self, stack: Stack) -> None:
        """Set the fitted attributes that not every learner has."""
        raise NotImplementedError

    @property
    def knots_(self) -> pd.DataFrame:
        """The selected terms, surest first; empty if no fit with knots has any weight.

        Each ``term`` is written in X's own names and units, and has its ``columns``, its
        ``coefficient``, the ``sd`` of its contribution over the training rows, and the ``share`` of
        the repeated searches that chose a term in the same columns. A classifier's are in log
        odds, and with more than two classes it has a coefficient for each.

        The coefficients are those of the fit on all rows. A term that only the folds chose is
        listed if its share is a half or more, with a fold's coefficient.
        """
        check_is_fitted(self)
        classes = getattr(self, "classes_", [])
        names = [f"coefficient {one}" for one in classes] if len(classes) > 2 else ["coefficient"]
        knots = self._stack.knots(names)
        return knots.assign(term=knots["term"].map(as_text))

    @property
    def feature_importances_(self) -> FloatArray:
        """How much the predictions depend on each column of X, as shares that sum to 1.

        Each is the mean squared change in a prediction when that column's value is taken from
        another training row. They are computed on first use, and are all 0 for a constant fit.
        """
        check_is_fitted(self)
        return self._stack.importances.copy()

    def _encode_target(self, y: np.ndarray, *, reset: bool = True) -> FloatArray:
        raise NotImplementedError

    @explained_memory_errors()
    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Choose whatever the options leave open by held-out risk, and fit.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Covariates, with NaN where missing. A sparse matrix is made dense. A data frame's text
            and categorical columns are read as ``tmle`` reads them.
        y : array-like of shape (n_samples,)
            The outcome. A classifier takes at most 100 classes.
        sample_weight : array-like of shape (n_samples,), default=None
            Each row's weight in the loss. They are sampling weights and not counts: their scale
            does not matter. A row of weight zero is left out.
        groups : array-like of shape (n_samples,), default=None
            Clusters to keep whole when holding rows out. They are also passed to ``cv``.

        Returns
        -------
        self
            The fitted estimator.
        """
        values, self._columns = read_training_covariates(self, X)
        y = self._read_target(y)
        check_consistent_length(values, y)
        check_training_spellings(X, y)
        target, weights = self._encode_target(y), read_weights(sample_weight, len(y))
        cluster, kept = read_groups(groups, len(y)), np.flatnonzero(weights > 0)
        folds = read_folds(self.cv, values, y, groups, kept, classifier=is_classifier(self))
        if not WEIGHTS_ARE_CHECKED.get() and looks_like_counts(values, target, weights):
            warn(
                "table_of_counts",
                "sample_weight looks like the counts of a table, since no kind of row occurs "
                f"twice. It takes sampling weights, so the fit is tuned as if on {len(kept):,} "
                "people, and shrunk far too much. For frequencies, repeat each row by its count.",
            )
        # Dividing by the greatest first keeps the sum of any finite weights finite.
        values, weights = values[kept], weights[kept] / weights.max()
        spec = self._spec(weights, seed := read_seed(self.random_state))

        self._recoding, self._n_rows = Recoding.fit(spec, values), len(kept)
        recoded, labels = self._recoding(values)
        rows = TrainingRows(
            bases=BasisCache(recoded, basis_size(spec, len(kept)), seed, labels=labels),
            rows=np.arange(len(kept)),
            target=target[kept],
            weights=weights / weights.mean(),
            logistic=is_classifier(self),
            arm=np.zeros(len(kept), dtype=np.intp),
            groups=None if cluster is None else cluster[kept],
        )

        def fit(rows: TrainingRows) -> FittedStack:
            tuner = make_tuner(spec, rows, folds)
            stack = fit_library(tuner, self.n_jobs)
            stack, final = final_fit(spec, stack, rows, n_jobs=self.n_jobs)
            self._stack = FittedStack.of(stack, final, tuner, self._named_columns(), self._recoding)
            self.n_landmarks_, self.max_degree_ = stack.n_landmarks, self._stack.max_degree()
            self._set_attributes(stack)
            return self._stack

        finds_groups = "hidden_groups" in spec.extensions
        self._groups = self._stack_of_known_groups = self._shrinkage = None
        self.n_groups_ = 0
        if finds_groups and cluster is None and folds is None:
            self._imputer = Imputer.fit(values)
            complete = self._imputer(values)
            self._groups = hidden = find_hidden_groups(complete, rows.target)
            self.n_groups_ = 0 if hidden is None else len(hidden.known)
            if hidden is not None and self.n_groups_ >= constants.ENOUGH_GROUPS:
                # A new row of a known group is predicted by a fit that was tuned on rows, and any
                # other row by one that was tuned on whole groups.
                self._stack_of_known_groups = None if hidden.copies else fit(rows)
                rows = replace(rows, groups=hidden.codes(complete))
        fit(rows)
        if finds_groups and rows.logistic and rows.groups is not None:
            self._shrinkage = ProbabilityShrinkage.of(rows)
        return self

    def _read_target(self, y: ArrayLike | None) -> np.ndarray:
        name = type(self).__name__
        if y is None:
            raise ValueError(f"{name} requires y to be passed, but the target y is None.")
        shape = getattr(y, "shape", None) or np.asarray(y, dtype=object).shape
        if len(shape) == 2 and shape[1] > 1:
            wrapper = f"MultiOutput{'Classifier' if is_classifier(self) else 'Regressor'}"
            raise ValueError(
                f"y should be a 1d array, got an array of shape {shape} instead. {name} fits one "
                f"target. For several, use sklearn.multioutput.{wrapper}({name}())."
            )
        y = np.asarray(column_or_1d(y, warn=True))
        if pd.isna(y).any():
            raise ValueError("Input y contains NaN. Drop the rows in which it is missing.")
        return np.asarray(pd.Series(y).infer_objects()) if y.dtype == object else y

    def _named_columns(self) -> list[Column]:
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(self.n_features_in_)])
        return self._columns or plain_columns(names)

    def _mean(self, X: ArrayLike) -> FloatArray:
        def mean(stack: FittedStack, recoded: FloatArray, labels: IntArray) -> FloatArray:
            means = stack.fit(recoded, labels)[0]
            return self._shrinkage(means) if self._shrinkage and stack is self._stack else means

        return self._evaluate(mean, X)

    def _evaluate(
        self, function: Callable[[FittedStack, FloatArray, IntArray], FloatArray], X: ArrayLike
    ) -> FloatArray:
        """A ``function`` of the fit that suits each row: that for known groups, or for new ones."""
        values = self._read_new(X)
        found = function(self._stack, *self._recoding(values))
        if self._groups is None or self._groups.copies:
            return found
        membership, group = self._groups.nearest(self._imputer(values))
        if self.n_groups_ < constants.ENOUGH_GROUPS and membership.mean() < 0.5:
            warn(
                "hidden_clusters",
                f"The training rows seem to come from {self.n_groups_} clusters, and these rows "
                "from others. That is too few to tune for new clusters, so the predictions may be "
                "far too sure. Leave the clusters' own covariates out, pass groups= to fit, or in "
                "DoubleML use hapc_causal.doubleml_predictions.",
            )
        if self._stack_of_known_groups is not None and (near := membership > 0).any():
            # That fit has a step at each group's own values, so a row is moved onto them.
            moved, own = values[near], self._groups.columns < values.shape[1]
            columns, known = self._groups.columns[own], self._groups.known[group[near]][:, own]
            moved[:, columns] = np.where(np.isnan(moved[:, columns]), np.nan, known)
            of_group = function(self._stack_of_known_groups, *self._recoding(moved))
            found[near] += membership[near, None] * (of_group - found[near])
        return found


class Regressor(RegressorMixin, Learner):
    def _encode_target(self, y: np.ndarray, *, reset: bool = True) -> FloatArray:
        return check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")[:, None]

    def predict(self, X: ArrayLike, return_std: bool = False) -> Any:
        """Predict the mean outcome.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Covariates, with NaN where missing.
        return_std : bool, default=False
            Whether to give each prediction's standard error too. It is that of the mean, and not
            of a new outcome. Its intervals cover on average over rows, and not at every row.

        Returns
        -------
        mean : ndarray of shape (n_samples,)
            The predictions.
        std : ndarray of shape (n_samples,)
            Their standard errors, only if ``return_std``.
        """
        mean = self._mean(X)[:, 0]
        return (mean, self._evaluate(FittedStack.std_error, X)[:, 0]) if return_std else mean


class Classifier(ClassifierMixin, Learner):
    classes_: np.ndarray

    def _encode_target(self, y: np.ndarray, *, reset: bool = True) -> FloatArray:
        check_classification_targets(y)
        classes = np.unique(y) if reset else self.classes_
        if len(classes) > MOST_CLASSES:
            raise ValueError(
                f"y has {len(classes):,} classes, and the limit is {MOST_CLASSES}. Group the rare "
                "classes or, if y is a quantity, use a regressor."
            )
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


class OneBasisLearner(Learner):
    """One basis and one method, tuned over order, rank and the amount of shrinkage."""

    _method: ClassVar[str]
    max_degree: int | str | None
    basis: str
    decay: float | str
    n_landmarks: int | str | None

    def _spec_with(
        self,
        extensions: Any,
        n_components: int | str | None,
        grid: FloatArray | None,
        paper_tuning: bool = False,
    ) -> FitSpec:
        """``extensions="auto"`` adds the knots only if the user has fixed nothing but the order."""
        options.check_choice("basis", self.basis, BASES)
        options.check_number("decay", self.decay, ["auto"])
        tuned = isinstance(n_components, str) or isinstance(self.max_degree, str)
        tuned = tuned or grid is None or len(grid) > 1
        automatic = ["hidden_groups"] if tuned and not paper_tuning else []
        if automatic and grid is None and n_components == "auto" and self.basis == "zero_order":
            automatic += SINGLE_EXTENSIONS
        return FitSpec.of(
            [self._method],
            self.max_degree,
            read_extensions(extensions, automatic, refused="double_selection"),
            [self.basis],
            n_components=n_components,
            grid=grid,
            decay=self.decay,
            paper_tuning=paper_tuning,
            n_landmarks=self.n_landmarks,
        )

    def _set_attributes(self, stack: Stack) -> None:
        """Those that belong to one regression describe the member with the most weight."""
        members = cast(Sequence[BasisMember], stack.members)
        tables = [*map(_settings_tried, members, stack.weights)]
        tables += map(_settings_tried, stack.on_first_basis)
        tried = pd.concat(tables)
        tried = tried.drop_duplicates(tried.columns.drop(["risk", "weight"]))
        order = ["directions", "knots", "max_degree", "n_components"]
        self.cv_results_ = tried.sort_values(order, kind="stable", ignore_index=True)
        self.knots_weight_ = float(stack.weights @ ["knots" in m.extensions for m in members])
        self._basis_order = stack.on_first_basis[-1].order

        member = members[int(np.argmax(stack.weights))]
        self.n_components_ = member.rank
        if self._method != "gradient":
            self.alpha_ = float(member.alpha)
        if (spectrum := regressions_in(member.model)[0].spectrum) is None:
            return
        self.n_components_, self.eigenvalues_ = len(spectrum.kept), spectrum.eigenvalues
        self.component_coef_ = spectrum.kept * spectrum.correlations / spectrum.eigenvalues
        if self._method == "lasso":
            self.thresholds_ = np.abs(spectrum.correlations) / self._n_rows
            self.active_ = spectrum.kept > 0
        elif self._method == "gradient":
            self.effective_components_ = float(spectrum.kept.sum())
            self.step_size_ = float(self._n_rows / (spectrum.eigenvalues.max(initial=0.0) or 1.0))
            self.n_steps_ = round(1 / (member.alpha * self.step_size_))


def _settings_tried(member: BasisMember, weight: float = 0.0) -> pd.DataFrame:
    """A row for each setting, with the member's ``weight`` on the one that it chose."""
    tried = member.tried
    searched = {name: name in member.extensions for name in ("knots", "directions")}
    if any(searched.values()):
        # Only the chosen setting has a risk for which the search was held out too.
        tried = np.array([[member.rank, member.alpha, member.risk]])
    rank, amount, risk = tried.T
    by_steps = member.method == "gradient"
    name, amount = ("n_steps", amount.astype(np.int64)) if by_steps else ("alpha", amount)
    settings = {"max_degree": int(member.max_degree), "n_components": rank.astype(np.int64)}
    table = pd.DataFrame({**settings, name: amount, **searched, "risk": risk, "weight": 0.0})
    table.loc[np.lexsort((np.abs(risk - member.risk), rank != member.rank))[0], "weight"] = weight
    return table.sort_values(["n_components", name, "weight"], ascending=[True, by_steps, False])


@dataclass(kw_only=True, repr=False, eq=False)
class PenalisedLearner(OneBasisLearner):
    """A single learner whose shrinkage is a ridge or lasso penalty."""

    max_degree: int | str | None = "auto"
    extensions: str | Sequence[str] = "auto"
    n_components: int | str | None = "auto"
    alpha: float | ArrayLike | str = "auto"
    tuning: str = "held_out"
    basis: str = "zero_order"
    decay: float | str = "auto"
    n_landmarks: int | str | None = "auto"
    cv: Any = None
    random_state: Any = 0
    n_jobs: int | None = None

    def _spec(self, weights: FloatArray, seed: int) -> FitSpec:
        options.check_count("n_components", self.n_components, 1, ["auto"])
        options.check_choice("tuning", self.tuning, ["held_out", "paper"])
        # Unpenalised log odds have no finite fit when the classes separate.
        grid = options.read_grid("alpha", self.alpha, allow_zero=not is_classifier(self))
        return self._spec_with(self.extensions, self.n_components, grid, self.tuning == "paper")
