"""Weights and groups reach every model inside a user's estimator, or it is refused."""

import warnings
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import BaseEstimator, ClassifierMixin, clone, is_classifier
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import (
    AdaBoostClassifier,
    AdaBoostRegressor,
    HistGradientBoostingRegressor,
    StackingClassifier,
    StackingRegressor,
    VotingClassifier,
)
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import LassoCV, LogisticRegression, LogisticRegressionCV, Ridge, RidgeCV
from sklearn.model_selection import FixedThresholdClassifier, GridSearchCV, GroupKFold
from sklearn.multiclass import OneVsRestClassifier
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

import hapc_causal as hc
from hapc_causal.data.adapters import fit_estimator, weight_refusal

ROW = np.arange(48)
X = np.column_stack([ROW, np.random.default_rng(0).normal(size=48)])
y, WEIGHTS, GROUPS = ROW % 2, 1.0 + ROW, ROW // 4
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(params=[False, True], ids=["plain", "routing"])
def calls(request):
    Spy.calls.clear()
    with sklearn.config_context(enable_metadata_routing=request.param):
        yield Spy.calls


class Spy(ClassifierMixin, BaseEstimator):
    calls: ClassVar[list] = []

    def __init__(self, option=0):
        self.option = option

    def fit(self, X, y, sample_weight=None, groups=None):
        self.calls.append((X[:, 0].astype(int), sample_weight, groups))
        self.classes_ = np.unique(y)
        return self

    def predict_proba(self, X):
        return np.column_stack([X[:, 1] > 0, X[:, 1] <= 0]) * 0.6 + 0.2

    def predict(self, X):
        return self.predict_proba(X).argmax(axis=1)


class Forwarding(ClassifierMixin, BaseEstimator):
    """A wrapper that knows nothing of routing."""

    def __init__(self, estimator):
        self.estimator = estimator

    def fit(self, X, y, **keywords):
        self.fitted_ = clone(self.estimator).fit(X, y, **keywords)
        return self


def piped(model):
    return make_pipeline(StandardScaler(with_mean=False, with_std=False), model)


WRAPPERS = {
    "pipeline": piped,
    "search": lambda model: GridSearchCV(model, {}, cv=2),
    "scored search": lambda model: GridSearchCV(model, {}, cv=2, scoring="neg_log_loss"),
    "swapping search": lambda model: GridSearchCV(
        Pipeline([("model", Spy())]), {"model": [model]}, cv=2
    ),
    "calibrated": lambda model: CalibratedClassifierCV(model, cv=2),
    "one vs rest": OneVsRestClassifier,
    "threshold": FixedThresholdClassifier,
    "voting": lambda model: VotingClassifier([("model", model)], voting="soft"),
    "stacking": lambda model: StackingClassifier([("model", model)], cv=2),
    "forwarding": Forwarding,
}


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("inner", [lambda model: model, piped], ids=["bare", "piped"])
@pytest.mark.parametrize("groups", [None, GROUPS], ids=["rows", "groups"])
def test_weights_and_groups_reach_the_model_inside(wrapper, inner, groups, calls):
    fit_estimator(WRAPPERS[wrapper](inner(Spy())), X, y, WEIGHTS, groups)
    assert calls
    for rows, weights, seen in calls:
        assert_array_equal(weights, WEIGHTS[rows])
        assert_array_equal(seen, None if groups is None else GROUPS[rows])


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_a_wrapper_that_would_drop_the_weights_is_refused(wrapper, calls):
    with pytest.raises(TypeError, match="KNeighborsClassifier"):
        fit_estimator(WRAPPERS[wrapper](KNeighborsClassifier()), X, y, WEIGHTS)


@pytest.mark.parametrize("wrapper", ["search", "calibrated", "stacking"])
def test_a_wrappers_splitter_keeps_groups_whole(wrapper, calls):
    model = WRAPPERS[wrapper](Spy()).set_params(cv=GroupKFold(2))
    fit_estimator(piped(model), X, y, WEIGHTS, GROUPS)
    first, second = (set(GROUPS[rows]) for rows, *_ in calls if len(rows) < len(X))
    assert not first & second


def test_a_model_with_its_own_splitter_gets_the_groups(calls):
    fitted = fit_estimator(LassoCV(cv=GroupKFold(3)), X, X[:, 1] + y, WEIGHTS, GROUPS)
    with sklearn.config_context(enable_metadata_routing=False):
        splits = list(GroupKFold(3).split(X, y, GROUPS))
        assert_allclose(fitted.coef_, LassoCV(cv=splits).fit(X, X[:, 1] + y, WEIGHTS).coef_)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "model",
    [
        RidgeCV(),
        RidgeCV(cv=2),
        LogisticRegressionCV(Cs=3, cv=2),
        LogisticRegressionCV(Cs=3, cv=2, scoring="neg_log_loss"),
        HistGradientBoostingRegressor(max_iter=2),
    ],
)
def test_a_model_that_tunes_itself_is_weighted_in_a_stack_as_it_is_alone(model, calls):
    stack = StackingClassifier if is_classifier(model) else StackingRegressor
    fitted = fit_estimator(stack([("model", piped(model))], cv=2), X, y, WEIGHTS)
    method = "predict_proba" if is_classifier(model) else "predict"
    with sklearn.config_context(enable_metadata_routing=False):
        alone = getattr(clone(model).fit(X, y, sample_weight=WEIGHTS), method)(X)
    assert_allclose(getattr(fitted.estimators_[0], method)(X), alone)


def test_a_model_that_refuses_routing_is_weighted_by_keyword(calls):
    boost = AdaBoostClassifier(n_estimators=2, random_state=0)
    fitted = fit_estimator(piped(boost), X, y, WEIGHTS, GROUPS)
    with sklearn.config_context(enable_metadata_routing=False):
        assert_allclose(fitted.predict_proba(X), boost.fit(X, y, WEIGHTS).predict_proba(X))
    assert weight_refusal(OneVsRestClassifier(boost))
    assert not weight_refusal(AdaBoostRegressor(KNeighborsRegressor()))


def test_a_transformer_is_weighted_only_if_it_asks():
    with sklearn.config_context(enable_metadata_routing=True):
        asking = StandardScaler().set_fit_request(sample_weight=True)
    for scaler, weights in [(StandardScaler(), None), (asking, WEIGHTS)]:
        fitted = fit_estimator(make_pipeline(scaler, Ridge()), X, y, WEIGHTS)
        assert_allclose(fitted[0].mean_, np.average(X, axis=0, weights=weights))


def test_library_members_get_weights_and_groups(calls):
    library = hc.PCHALibraryClassifier(members=[], estimators=[("spy", piped(Spy()))])
    library.fit(X, y, sample_weight=WEIGHTS, groups=GROUPS)
    assert len(calls) == 6  # Five folds, and the whole sample.
    for rows, weights, groups in calls:
        assert_allclose(weights, WEIGHTS[rows] / WEIGHTS.mean())
        assert_array_equal(groups, GROUPS[rows])


@pytest.mark.parametrize(
    ("library", "member"),
    [
        (hc.PCHALibraryClassifier, StackingClassifier([("model", LogisticRegression())], cv=2)),
        (hc.PCHALibraryRegressor, piped(StackingRegressor([("model", Ridge())], cv=2))),
    ],
)
def test_a_stack_can_be_a_member(library, member):
    fitted = library(members=[], estimators=[("stack", member)], cv=2).fit(X, X[:, 1] > 0)
    assert fitted.cv_results_.set_index("member")["weight"]["stack"] > 0.5


def test_a_member_without_weights_serves_for_a_rare_class_in_many_rows():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(12_000, 1)), rng.random(12_000) < 0.02
    library = hc.PCHALibraryClassifier(members=[], estimators=[("knn", KNeighborsClassifier(50))])
    assert library.set_params(cv=2).fit(X, y).predict_proba(X[:500])[:, 1].mean() < 0.025
    with pytest.raises(TypeError, match="'knn'"):
        library.fit(X, y, sample_weight=1 + y)


def test_tmle_weights_or_refuses_a_wrapped_learner(calls):
    df = pd.DataFrame({"x": X[:, 1], "a": y, "y": X[:, 1] + y, "w": WEIGHTS})

    def estimate(learner):
        options = {"outcome_learner": Ridge(), "propensity_learner": learner, "n_folds": 2}
        return hc.aipw(df, "a", "y", ["x"], weights="w", **options).estimate

    model = LogisticRegression()
    assert estimate(OneVsRestClassifier(model)) == pytest.approx(estimate(model))
    with pytest.raises(ValueError, match="KNeighborsClassifier"):
        estimate(CalibratedClassifierCV(KNeighborsClassifier()))


def test_a_group_splitter_gets_the_clusters_though_the_folds_split_sites():
    df = pd.DataFrame({"x": X[:, 1], "a": y, "y": X[:, 1] + y, "site": ROW // 12}).astype(
        {"site": "category"}
    )
    search = GridSearchCV(Ridge(), {"alpha": [1e-6]}, cv=GroupKFold(2))
    options = {"outcome_learner": search, "propensity_learner": LogisticRegression(), "n_folds": 2}
    with warnings.catch_warnings(action="ignore", category=hc.HAPCWarning):
        result = hc.aipw(df, "a", "y", ["x", "site"], cluster="site", **options)
    assert result.estimate == pytest.approx(1, abs=1e-3)


def test_a_stack_may_split_by_cluster(calls):
    fit_estimator(StackingClassifier([("spy", Spy())], cv=GroupKFold(2)), X, y, WEIGHTS, GROUPS)
    assert len(calls) == 3
    for rows, weights, _ in calls:
        assert set(np.bincount(GROUPS[rows])) <= {0, 4}
        assert_array_equal(weights, WEIGHTS[rows])


def test_a_weighted_stack_may_select_by_the_lasso(calls):
    selecting = make_pipeline(SelectFromModel(LassoCV(cv=2)), RidgeCV())
    stack = fit_estimator(StackingRegressor([("a", selecting)], cv=2), X, X[:, 1], WEIGHTS)
    assert_allclose(stack.predict(X), X[:, 1], atol=0.05)
