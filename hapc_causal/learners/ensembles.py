"""The library: a cross-validated stack of the package's fits and the user's own."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import is_classifier
from sklearn.dummy import DummyClassifier
from sklearn.utils import check_consistent_length
from sklearn.utils.validation import check_is_fitted

from hapc_causal._runtime.arrays import FloatArray
from hapc_causal.data.adapters import (
    classifies,
    fit_estimator,
    is_estimator,
    is_frozen,
    probabilities,
    seeded,
    weight_refusal,
    will_have,
)
from hapc_causal.hal import spec as options
from hapc_causal.hal.basis import BASES, Points
from hapc_causal.hal.extensions.stacking import Stack
from hapc_causal.hal.members import Member, Tuner
from hapc_causal.hal.regression import SMALLEST_PROBABILITY, Model, risk
from hapc_causal.hal.spec import METHODS, FitSpec, read_extensions
from hapc_causal.hal.tuning import TrainingRows
from hapc_causal.learners.base import Classifier, Learner, Regressor
from hapc_causal.learners.fit_arguments import read_weights
from hapc_causal.report import plots
from hapc_causal.report.tables import Page, Printed

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class _EstimatorModel:
    estimator: Any
    n_targets: int
    logistic: bool

    def __call__(self, points: Points) -> FloatArray:
        X = points.X
        if not self.logistic:
            return np.reshape(self.estimator.predict(X), (1, len(X), 1)).astype(float)
        # A training fold can lack a class.
        mean = np.zeros((len(X), max(self.n_targets, 2)))
        mean[:, self.estimator.classes_] = probabilities(self.estimator, X)
        mean = mean.clip(SMALLEST_PROBABILITY, 1 - SMALLEST_PROBABILITY)
        return mean[None, :, -self.n_targets :]


def user_member(name: str, estimator: Any, tuner: Tuner) -> Member:
    """Cross-validate the estimator on the splits that the other members use."""
    sample, splits = tuner.sample, tuner.splits
    held_out = splits.gather(
        [
            _fit(estimator, sample.take(train))(Points(sample.take(test).X))[0]
            for train, test in splits.folds
        ]
    )
    if not np.isfinite(held_out).all():
        raise ValueError(f"The member {name!r} predicted NaN or infinity. Fix or remove it.")
    return Member(
        name=name,
        risk=tuner.risk(held_out),
        held_out=held_out,
        model=_fit(estimator, sample),
        refit=tuner.deferred_refit(_fit, estimator),
    )


def _fit(estimator: Any, rows: TrainingRows) -> Model:
    """Fit the estimator to the rows, with their weights and groups."""
    weights = rows.weights if np.ptp(rows.weights) > 0 else None
    if weights is not None and weight_refusal(estimator):
        # Sampling weights were refused earlier. These weights correct for the oversampling of rare
        # classes in a tuning subsample, and dropping rows at random does the same.
        chance = np.random.default_rng(0).random(len(rows))
        rows, weights = rows.take(np.flatnonzero(chance < weights / weights.max())), None
    n_targets = rows.target.shape[1]
    y = rows.target[:, 0]
    if rows.logistic:
        y = y.astype(np.intp) if n_targets == 1 else rows.target.argmax(axis=1)
        if np.ptp(y) == 0:
            # Many classifiers refuse a single class.
            estimator = DummyClassifier()
    fitted = fit_estimator(estimator, rows.X, y, weights, rows.groups)
    return _EstimatorModel(fitted, n_targets, rows.logistic)


_PENALTIES = METHODS["library"]


@dataclass(frozen=True, eq=False, repr=False)
class OracleComparison(Printed):
    """How a library's choice compares with the best member in hindsight."""

    oracle: pd.Series
    test_risk: float
    regret: float
    members: pd.DataFrame

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each member's held-out and test risks, and a line at the library's.

        Parameters
        ----------
        ax : Axes, default=None
            Where to draw; a new figure by default.

        Returns
        -------
        Axes
            The plot.
        """
        return plots.risk_by_member(self.members.sort_values("test_risk"), self.test_risk, ax)

    def _page(self) -> Page:
        rows = [
            [one.member, f"{one.weight:.2f}", f"{one.risk:#.4g}", f"{one.test_risk:#.4g}"]
            for one in self.members.sort_values("test_risk").itertuples()
        ]
        return Page(
            "The library and its oracle",
            f"The library's test risk is {self.test_risk:#.4g}, a regret of {self.regret:.2g} "
            "against the oracle, which is the first member below.",
            [[["Member", "Weight", "Held-out risk", "Test risk"], *rows]],
        )


@dataclass(kw_only=True, repr=False, eq=False)
class _Library(Learner):
    members: str | Sequence[str] = "auto"
    estimators: Sequence[tuple[str, Any]] = ()
    penalties: Sequence[str] = _PENALTIES
    max_degree: int | str | None = "auto"
    extensions: str | Sequence[str] = "auto"
    n_landmarks: int | str | None = "auto"
    cv: Any = None
    random_state: Any = 0
    n_jobs: int | None = None

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Get the parameters, as for any scikit-learn ensemble.

        Parameters
        ----------
        deep : bool, default=True
            Whether to include each of ``estimators`` under its name, and its parameters as
            ``name__parameter``.

        Returns
        -------
        dict
            The values, by name.
        """
        params = super().get_params(deep)
        for name, estimator in self._named_estimators().items() if deep else []:
            params[name] = estimator
            params |= {f"{name}__{key}": value for key, value in estimator.get_params().items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Set the parameters, as for any scikit-learn ensemble.

        Parameters
        ----------
        **params
            Any that :meth:`get_params` lists. A name in ``estimators`` replaces that estimator.

        Returns
        -------
        self
            The library.
        """
        self.estimators = params.pop("estimators", self.estimators)
        if params.keys() & self._named_estimators().keys():
            self.estimators = [(name, params.pop(name, old)) for name, old in self.estimators]
        return super().set_params(**params)

    def _named_estimators(self) -> dict[str, Any]:
        """The valid pairs in ``estimators``. Only ``fit`` refuses the others."""
        pairs = self.estimators if isinstance(self.estimators, list | tuple) else []
        return {
            pair[0]: pair[1]
            for pair in pairs
            if isinstance(pair, list | tuple) and len(pair) == 2 and is_estimator(pair[1])
            if isinstance(pair[0], str) and pair[0] not in vars(self) and "__" not in pair[0]
        }

    def _spec(self, weights: FloatArray, seed: int) -> FitSpec:
        penalties = options.read_names("penalties", self.penalties, _PENALTIES)
        if not penalties:
            raise ValueError("penalties is empty. Pass 'ridge', 'lasso' or both.")
        user_members = [
            partial(user_member, name, seeded(estimator, seed))
            for name, estimator in self._checked_estimators(weights).items()
        ]
        # The user's own members must be given every column, so none is set aside as a factor.
        automatic = ["stacking", "hidden_groups"] + ([] if user_members else ["random_effects"])
        if isinstance(self.members, str) and self.members == "auto":
            bases = ["zero_order"]
            # A class label carries too little information to learn directions from.
            automatic += ["first_order", "knots"] + ([] if is_classifier(self) else ["directions"])
        else:
            bases = sorted(options.read_names("members", self.members, BASES), key=BASES.index)
        return FitSpec.of(
            [method for method in _PENALTIES if method in penalties],
            self.max_degree,
            read_extensions(self.extensions, automatic, refused="double_selection"),
            bases,
            is_library=True,
            n_landmarks=self.n_landmarks,
            user_members=user_members,
        )

    def _set_attributes(self, stack: Stack) -> None:
        self.cv_results_ = self._stack.table.copy()
        self.named_estimators_ = {
            member.name: member.model.estimator
            for member in stack.members
            if isinstance(member.model, _EstimatorModel)
        }

    @property
    def members_(self) -> dict[str, Self]:
        """Each ``member`` of ``cv_results_``, as a fitted library that holds that one alone."""
        check_is_fitted(self)
        members = {}
        for position, label in enumerate(self._stack.table["member"]):
            members[label] = member = copy(self)
            member._stack, member._groups = self._stack.alone(position), None
            member.cv_results_, member.max_degree_ = member._stack.table, member._stack.max_degree()
        return members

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
        values, y = self._read_new(X), self._read_target(y)
        check_consistent_length(values, y)
        target, weights = self._encode_target(y, reset=False), read_weights(sample_weight, len(y))
        recoded = self._recoding(values)
        fits = map(self._stack.member_fit, range(len(self._stack.table)))
        means = self._mean(X), *(fit(*recoded)[0] for fit in fits)
        own, *others = risk(target, np.array(means), weights, is_classifier(self)).tolist()
        members = self.cv_results_.assign(test_risk=others)
        return OracleComparison(members.iloc[np.argmin(others)], own, own - min(others), members)

    def _checked_estimators(self, weights: FloatArray) -> dict[str, Any]:
        named, classifier = self._named_estimators(), is_classifier(self)
        if not isinstance(self.estimators, list | tuple) or len(named) < len(self.estimators):
            raise TypeError(
                "estimators must be a list of (name, estimator) pairs, such as [('forest', "
                f"RandomForestRegressor())], not {self.estimators!r}. The names must differ from "
                "each other and from the library's parameters, and must not contain '__'."
            )
        kind, method = ("classifier", "predict_proba") if classifier else ("regressor", "predict")
        for name, estimator in named.items():
            if classifies(estimator) != classifier or not will_have(estimator, method):
                raise TypeError(f"The member {name!r} must be a {kind} with {method}.")
            if is_frozen(estimator):
                raise ValueError(
                    f"The member {name!r} is frozen, so its held-out risk would not be held out. "
                    "Pass the unfitted model."
                )
            if np.ptp(weights) > 0 and (refusal := weight_refusal(estimator)):
                raise TypeError(
                    f"The member {name!r} cannot take weights: it {refusal}. "
                    "Remove it, or use another learner."
                )
        return named


class PCHALibraryRegressor(Regressor, _Library):
    """A cross-validated library of highly adaptive regressions.

    It searches over basis, interaction order, ridge or lasso, and penalty. The mean is always a
    member. Members that choose their columns by looking at ``y`` repeat that choice in every
    fold, so that their risk is held out too.

    Parameters
    ----------
    members : "auto" or sequence of str, default="auto"
        The bases to try, among "zero_order", "two_sided", "first_order" and "linear". "auto" is
        the first, and the extension "first_order" adds the last two.
    estimators : sequence of (str, estimator), default=()
        Further members: any scikit-learn estimators, with names. They are given the
        covariates as an array of numbers without gaps, the weights, and the groups if they or
        their splitters take them. An unset ``random_state`` is seeded. Their parameters are
        the library's too, as ``name__parameter``.
    penalties : sequence of {"ridge", "lasso"}, default=("ridge", "lasso")
        PCHAR and PCHAL. With both, ridge chooses each basis's order, and the lasso joins it there.
    max_degree : int, None, "auto", "forward", "lookahead" or "global", default="auto"
        The highest interaction order; 0 is the mean and ``None`` is every order. "forward" is the
        paper's rule, which raises it from 0 until the held-out risk stops falling. "lookahead"
        tries orders 0 to 2, and then every order at once if 2 gained enough. "global" takes the
        best of all orders, where those past 10 are tried only all at once. "auto" is "lookahead",
        or "forward" with no extensions.
    extensions : "auto" or sequence of str, default="auto"
        What is :doc:`added to the paper's method </method>`. ``()`` is the paper's library: the
        best of PCHAL and PCHAR on the zero-order basis. "auto" is "first_order", "knots",
        "stacking", "directions", "hidden_groups" and, without ``estimators``, "random_effects".
        If ``members`` names the bases, "auto" adds no further member: no smooth basis, knots or
        directions. Without "stacking", the member of least risk gets all the weight.
    n_landmarks : int, None or "auto", default="auto"
        How many rows the kernel is decomposed on. ``None`` is all: the exact basis. "auto"
        starts from a few hundred, and doubles them while the held-out risk falls.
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
        One row per ``member``, with its ``method``, ``basis``, ``max_degree``, ``alpha``, held-out
        ``risk`` (mean squared error or log loss) and ``weight``, and whether it has each of
        ``knots``, ``double_selection``, ``random_effects`` and ``directions``.
    max_degree_ : int or None
        The highest interaction order in any member that has weight; ``None`` if one of
        ``estimators`` has.
    named_estimators_ : dict
        The fitted ``estimators``, by name.
    n_groups_ : int
        How many undeclared clusters, or sets of copied rows, ``fit`` found; usually 0. The other
        attributes then describe the fit for rows of new clusters.
    n_landmarks_ : int
        The rows behind the basis. If fewer than the training rows, the basis is low-rank.
    n_features_in_ : int
        The number of columns seen in ``fit``.
    feature_names_in_ : ndarray of shape (n_features_in,)
        Their names, if they were all strings.

    Notes
    -----
    If you name ``members``, name "knots" and "directions" in ``extensions`` too, or they are left
    out. With ``members=[]`` no order is chosen, so only an integer ``max_degree`` limits them. On
    large data, a member with no weight is fitted only on the rows for tuning.

    Your own ``estimators`` get the weights in every model inside a pipeline, search or ensemble,
    and the groups wherever a model or splitter takes them, whether or not metadata routing is on. A
    transformer gets them only if it asks, by ``set_fit_request``. An estimator that would drop the
    weights is refused.

    Examples
    --------
    >>> import numpy as np
    >>> from hapc_causal import PCHALibraryRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(size=(200, 3))
    >>> y = (X[:, 0] > 0.5) + rng.normal(0, 0.1, 200)
    >>> results = PCHALibraryRegressor().fit(X, y).cv_results_
    >>> bool(results.loc[results["risk"].idxmin(), "knots"])
    True
    """


class PCHALibraryClassifier(Classifier, _Library):
    """A cross-validated library of highly adaptive logistic regressions.

    The members are those of :class:`PCHALibraryRegressor`, scored by log loss. They use only the
    leading components, and so with ``n_landmarks="auto"`` fewer landmarks.

    Parameters
    ----------
    members : "auto" or sequence of str, default="auto"
        The bases to try, among "zero_order", "two_sided", "first_order" and "linear". "auto" is
        the first, and the extension "first_order" adds the last two.
    estimators : sequence of (str, estimator), default=()
        Further members: any scikit-learn estimators, with names. They are given the
        covariates as an array of numbers without gaps, the weights, and the groups if they or
        their splitters take them. An unset ``random_state`` is seeded. Their parameters are
        the library's too, as ``name__parameter``.
    penalties : sequence of {"ridge", "lasso"}, default=("ridge", "lasso")
        PCHAR and PCHAL. With both, ridge chooses each basis's order, and the lasso joins it there.
    max_degree : int, None, "auto", "forward", "lookahead" or "global", default="auto"
        The highest interaction order; 0 is the mean and ``None`` is every order. "forward" is the
        paper's rule, which raises it from 0 until the held-out risk stops falling. "lookahead"
        tries orders 0 to 2, and then every order at once if 2 gained enough. "global" takes the
        best of all orders, where those past 10 are tried only all at once. "auto" is "lookahead",
        or "forward" with no extensions.
    extensions : "auto" or sequence of str, default="auto"
        What is :doc:`added to the paper's method </method>`. ``()`` is the paper's library: the
        best of PCHAL and PCHAR on the zero-order basis. "auto" is "first_order", "knots",
        "stacking", "hidden_groups" and, without ``estimators``, "random_effects".
        If ``members`` names the bases, "auto" adds no further member: no smooth basis, knots or
        directions. Without "stacking", the member of least risk gets all the weight.
    n_landmarks : int, None or "auto", default="auto"
        How many rows the kernel is decomposed on. ``None`` is all: the exact basis. "auto"
        starts from a few hundred, and doubles them while the held-out risk falls.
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
        One row per ``member``, with its ``method``, ``basis``, ``max_degree``, ``alpha``, held-out
        ``risk`` (mean squared error or log loss) and ``weight``, and whether it has each of
        ``knots``, ``double_selection``, ``random_effects`` and ``directions``.
    max_degree_ : int or None
        The highest interaction order in any member that has weight; ``None`` if one of
        ``estimators`` has.
    named_estimators_ : dict
        The fitted ``estimators``, by name.
    n_groups_ : int
        How many undeclared clusters, or sets of copied rows, ``fit`` found; usually 0. The other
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
