"""The cross-validated library as scikit-learn estimators."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import is_classifier
from sklearn.utils import check_consistent_length, column_or_1d

from hapc_causal._runtime.arrays import FloatArray
from hapc_causal.basis.cache import BasisSize
from hapc_causal.basis.recoding import Fences
from hapc_causal.fitting import options
from hapc_causal.fitting.estimator_parts import is_estimator
from hapc_causal.fitting.library import MEMBERS, LibrarySettings, fit_library
from hapc_causal.fitting.members import CrossValidation
from hapc_causal.fitting.models import Model
from hapc_causal.fitting.user_estimators import seeded, takes_weights, weight_refusal, will_have
from hapc_causal.learners.base import Classifier, Learner, Regressor
from hapc_causal.learners.fit_arguments import read_weights
from hapc_causal.solvers.regression import risk

_PENALTIES = ("ridge", "lasso")


@dataclass(frozen=True, eq=False)
class OracleComparison:
    """How a library's choice compares with the best member in hindsight."""

    oracle: pd.Series
    test_risk: float
    regret: float
    members: pd.DataFrame


class _Library(Learner):
    def __init__(
        self,
        *,
        members: Sequence[str] = MEMBERS,
        estimators: Sequence[tuple[str, Any]] = (),
        penalties: Sequence[str] = _PENALTIES,
        max_degree: int | str | None = "forward",
        selection: str = "stack",
        n_landmarks: int | str | None = "auto",
        cv: Any = None,
        random_state: Any = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.members = members
        self.estimators = estimators
        self.penalties = penalties
        self.max_degree = max_degree
        self.selection = selection
        self.n_landmarks = n_landmarks
        self.cv = cv
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Tune and score every member on held-out rows, then stack them or pick the best.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Covariates, with NaN where missing. A sparse matrix is made dense. A data frame's text
            and categorical columns are read as ``tmle`` reads them.
        y : array-like of shape (n_samples,)
            The outcome.
        sample_weight : array-like of shape (n_samples,), default=None
            Each row's weight in the loss; their scale does not matter. A row of weight zero is
            left out.
        groups : array-like of shape (n_samples,), default=None
            Clusters to keep whole when holding rows out. They are also passed to ``cv``.

        Returns
        -------
        self
            The fitted estimator.
        """
        self._fit(X, y, sample_weight, groups)
        return self

    def _fit_model(self, validation: CrossValidation) -> Model:
        members = _read_names("members", self.members, MEMBERS)
        penalties = _read_names("penalties", self.penalties, _PENALTIES)
        if not penalties:
            raise ValueError("penalties is empty. Pass 'ridge', 'lasso' or both.")
        options.check_count("max_degree", self.max_degree, 0, options.ORDER_RULES)
        options.check_choice("selection", self.selection, ["stack", "best"])
        rows = validation.full
        estimators = [(name, seeded(one, rows.bases.seed)) for name, one in self._read_estimators()]
        for name, other in estimators:
            if np.ptp(rows.weights) > 0 and not takes_weights(other):
                raise TypeError(
                    f"The member {name!r} cannot take weights: it {weight_refusal(other)}. "
                    "Remove it, or use another learner."
                )
        settings = LibrarySettings(
            members=members,
            methods=penalties,
            max_degree=self.max_degree,
            leading_rank=self._leading_rank(len(rows)),
            stack=self.selection == "stack",
            estimators=estimators,
        )
        stack = fit_library(settings, validation, self.n_jobs)
        stack = stack.refitted(validation.full, self.n_jobs)

        self._member_models = [member.model for member in stack.members]
        self.cv_results_ = stack.table()
        order = stack.members[int(np.argmax(stack.shares))].max_degree
        self.max_degree_ = None if np.isnan(order) else int(order)
        self.n_landmarks_ = stack.n_landmarks
        return stack.model

    def compare_with_oracle(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> OracleComparison:
        """Find the member that is best on a large test set, and the library's regret.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Covariates of rows that were not used in ``fit``.
        y : array-like of shape (n_samples,)
            Their outcomes.
        sample_weight : array-like of shape (n_samples,), default=None
            Their weights.

        Returns
        -------
        OracleComparison
            ``members`` is ``cv_results_`` with each member's ``test_risk``, and ``oracle`` is its
            best row. ``test_risk`` is the library's, and ``regret`` is that less the oracle's:
            a stack can make it negative.
        """
        complete, y = self._complete(X), np.asarray(column_or_1d(y))
        check_consistent_length(complete, y)
        target, weights = self._encode_target(y, reset=False), read_weights(sample_weight, len(y))
        means = self._mean(X), *(model(self._recode(complete))[0] for model in self._member_models)
        own, *others = risk(target, np.array(means), weights, is_classifier(self)).tolist()
        members = self.cv_results_.assign(test_risk=others)
        return OracleComparison(members.iloc[np.argmin(others)], own, own - min(others), members)

    def _fit_recoding(self, X: FloatArray) -> Fences:
        return Fences.fit(X)

    def _leading_rank(self, n_rows: int) -> int:
        # A yes or no carries less information than a number, and supports fewer components.
        return options.leading_rank(n_rows) // (2 if is_classifier(self) else 1)

    def _basis_size(self, n_rows: int) -> BasisSize:
        rank = self._leading_rank(n_rows)
        size = options.basis_size(self.n_landmarks, n_rows, rank)
        return (options.for_classes if is_classifier(self) else options.for_ridge)(size, n_rows)

    def _read_estimators(self) -> list[tuple[str, Any]]:
        needed = "predict_proba" if is_classifier(self) else "predict"
        pairs = list(self.estimators) if isinstance(self.estimators, list | tuple) else [None]
        for pair in pairs:
            if not (isinstance(pair, list | tuple) and len(pair) == 2 and isinstance(pair[0], str)):
                raise TypeError(
                    "estimators must be a list of (name, estimator) pairs, such as "
                    f"[('forest', RandomForestRegressor())], not {self.estimators!r}."
                )
            if not is_estimator(pair[1]) or not (
                will_have(pair[1], needed) and is_classifier(pair[1]) == is_classifier(self)
            ):
                kind = "classifier with predict_proba" if is_classifier(self) else "regressor"
                raise TypeError(f"The member {pair[0]!r} in estimators must be a {kind}.")
        return pairs  # type: ignore[return-value]


def _read_names(option: str, value: Any, choices: Sequence[str]) -> list[str]:
    names = list(value) if isinstance(value, list | tuple | set | np.ndarray) else [value]
    for name in names:
        options.check_choice(f"Each of {option}", name, choices)
    return names


class PCHALibraryRegressor(Regressor, _Library):
    """A cross-validated library of highly adaptive regressions.

    It searches over basis, interaction order, ridge or lasso, and penalty. The mean is always a
    member. Members that choose their columns by looking at ``y`` repeat that choice in every
    fold, so that their risk is held out too.

    Parameters
    ----------
    members : sequence of str, default=all of them
        Which of these to try: the bases "zero_order", "two_sided", "first_order" and
        "linear"; "knots", a few steps, hinges and products chosen greedily, beside the best
        basis; and "relevance", a kernel stretched along the few directions in which ``y`` bends.
    estimators : sequence of (str, estimator), default=()
        Further members: any scikit-learn estimators, with names. They are given the
        covariates as an array of numbers without gaps, the weights, and the groups if they or
        their splitters take them. They are seeded if they are not.
    penalties : sequence of {"ridge", "lasso"}, default=("ridge", "lasso")
        With both, ridge is tried on every basis and lasso on the best.
    max_degree : int, None, "forward" or "global", default="forward"
        "forward" tries each basis at orders 1 and 2, and then at every order if 2 gained
        enough. "global" tries all three. An integer, or ``None`` for every order, fixes it.
    selection : {"stack", "best"}, default="stack"
        Average the members with the convex weights of least held-out risk, or take the one
        member of least risk.
    n_landmarks : int, None or "auto", default="auto"
        How many rows the kernel is decomposed on. ``None`` is all: the exact basis. "auto"
        starts from a few hundred, and doubles them while that pays.
    cv : int, splitter, iterable of splits or None, default=None
        How risk is held out. ``None`` is leave-one-out where there is a shortcut, and otherwise
        three shuffled folds, of whole clusters if there are any. An integer keeps ``groups`` whole
        too. Splits may be positions or boolean masks.
    random_state : int, RandomState or None, default=0
        Seeds whatever is drawn: folds, landmarks, and the rows for tuning on large data.
    n_jobs : int or None, default=None
        Workers for folds and members; -1 is every core. ``None`` is not 1, as it is in
        scikit-learn: it follows ``joblib.parallel_config``, or else takes as many threads as
        BLAS may. Kernels and linear algebra take that many whatever ``n_jobs`` is.

    Attributes
    ----------
    cv_results_ : DataFrame
        One row per ``member``, ``max_degree`` and ``penalty`` tried, with its ``alpha``, its
        held-out ``risk`` (mean squared error or log loss) and its ``weight``.
    max_degree_ : int or None
        The order of the member with the most weight; ``None`` for one of ``estimators``.
    n_groups_ : int
        How many clusters, or sets of copied rows, ``fit`` found unasked; usually 0. The other
        attributes then describe the fit for rows of new clusters.
    n_landmarks_ : int
        The rows behind the basis. If fewer than the training rows, the basis is low-rank.
    n_features_in_ : int
        The number of columns seen in ``fit``.
    feature_names_in_ : ndarray of shape (n_features_in,)
        Their names, if they were all strings.

    Examples
    --------
    >>> import numpy as np
    >>> from hapc_causal import PCHALibraryRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(size=(200, 3))
    >>> y = (X[:, 0] > 0.5) + rng.normal(0, 0.1, 200)
    >>> results = PCHALibraryRegressor().fit(X, y).cv_results_
    >>> risks = results.groupby("member")["risk"].min()
    >>> bool(risks["knots"] < risks["linear"] < risks["mean"])
    True
    """


class PCHALibraryClassifier(Classifier, _Library):
    """A cross-validated library of highly adaptive logistic regressions.

    The members are those of :class:`PCHALibraryRegressor`, scored by log loss. They use only the
    leading components, and so with ``n_landmarks="auto"`` fewer landmarks.

    Parameters
    ----------
    members : sequence of str, default=all of them
        Which of these to try: the bases "zero_order", "two_sided", "first_order" and
        "linear"; "knots", a few steps, hinges and products chosen greedily, beside the best
        basis; and "relevance", a kernel stretched along the few directions in which ``y`` bends.
    estimators : sequence of (str, estimator), default=()
        Further members: any scikit-learn estimators, with names. They are given the
        covariates as an array of numbers without gaps, the weights, and the groups if they or
        their splitters take them. They are seeded if they are not.
    penalties : sequence of {"ridge", "lasso"}, default=("ridge", "lasso")
        With both, ridge is tried on every basis and lasso on the best.
    max_degree : int, None, "forward" or "global", default="forward"
        "forward" tries each basis at orders 1 and 2, and then at every order if 2 gained
        enough. "global" tries all three. An integer, or ``None`` for every order, fixes it.
    selection : {"stack", "best"}, default="stack"
        Average the members with the convex weights of least held-out risk, or take the one
        member of least risk.
    n_landmarks : int, None or "auto", default="auto"
        How many rows the kernel is decomposed on. ``None`` is all: the exact basis. "auto"
        starts from a few hundred, and doubles them while that pays.
    cv : int, splitter, iterable of splits or None, default=None
        How risk is held out. ``None`` is leave-one-out where there is a shortcut, and otherwise
        three shuffled folds, of whole clusters if there are any. An integer keeps ``groups`` whole
        too. Splits may be positions or boolean masks.
    random_state : int, RandomState or None, default=0
        Seeds whatever is drawn: folds, landmarks, and the rows for tuning on large data.
    n_jobs : int or None, default=None
        Workers for folds and members; -1 is every core. ``None`` is not 1, as it is in
        scikit-learn: it follows ``joblib.parallel_config``, or else takes as many threads as
        BLAS may. Kernels and linear algebra take that many whatever ``n_jobs`` is.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels. If ``y`` held only 0 or only 1, they are still 0 and 1.
    cv_results_ : DataFrame
        One row per ``member``, ``max_degree`` and ``penalty`` tried, with its ``alpha``, its
        held-out ``risk`` (mean squared error or log loss) and its ``weight``.
    max_degree_ : int or None
        The order of the member with the most weight; ``None`` for one of ``estimators``.
    n_groups_ : int
        How many clusters, or sets of copied rows, ``fit`` found unasked; usually 0. The other
        attributes then describe the fit for rows of new clusters.
    n_landmarks_ : int
        The rows behind the basis. If fewer than the training rows, the basis is low-rank.
    n_features_in_ : int
        The number of columns seen in ``fit``.
    feature_names_in_ : ndarray of shape (n_features_in,)
        Their names, if they were all strings.

    Examples
    --------
    >>> import numpy as np
    >>> from hapc_causal import PCHALibraryClassifier
    >>> X = np.random.default_rng(0).uniform(size=(200, 2))
    >>> PCHALibraryClassifier().fit(X, X[:, 0] > 0.5).predict([[0.1, 0.5], [0.9, 0.5]])
    array([False,  True])
    """
