"""The cross-validated library."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.neighbors import KNeighborsRegressor

from hapc_causal import PCHALibraryClassifier, PCHALibraryRegressor, PCHARRegressor
from tests.helpers import regression

X, y = regression(200)
TEST = regression(2000, seed=1)


@pytest.fixture(scope="module")
def library():
    return PCHALibraryRegressor().fit(X, y)


def test_the_stack_is_convex_and_beats_the_papers_ridge(library):
    weights = library.cv_results_["weight"]
    assert weights.min() >= 0
    assert weights.sum() == pytest.approx(1)
    assert library.score(*TEST) > PCHARRegressor(n_components=None).fit(X, y).score(*TEST)


def test_best_picks_the_member_of_least_risk_and_the_oracle_can_only_be_better():
    model = PCHALibraryRegressor(selection="best").fit(X, y)
    chosen = model.cv_results_["risk"].idxmin()
    comparison = model.compare_with_oracle(*TEST)
    assert model.cv_results_["weight"][chosen] == 1
    assert comparison.test_risk == pytest.approx(np.mean((model.predict(TEST[0]) - TEST[1]) ** 2))
    assert comparison.test_risk == pytest.approx(comparison.members["test_risk"][chosen])
    assert comparison.regret == comparison.test_risk - comparison.oracle["test_risk"] >= 0


def test_a_users_member_is_scored_like_cross_val_predict():
    options = {"members": [], "cv": KFold(4), "selection": "best"}
    model = PCHALibraryRegressor(estimators=[("knn", KNeighborsRegressor())], **options).fit(X, y)
    held_out = cross_val_predict(KNeighborsRegressor(), X, y, cv=KFold(4))
    risks = model.cv_results_.set_index("member")["risk"]
    assert risks.index.tolist() == ["mean", "knn"]
    assert risks["knn"] == pytest.approx(np.mean((held_out - y) ** 2))
    assert_allclose(model.predict(TEST[0]), KNeighborsRegressor().fit(X, y).predict(TEST[0]))


def test_members_that_look_at_the_outcome_gain_nothing_from_noise():
    # Among 300 columns some fit the noise by chance. A leak would show as a low risk.
    ratios = []
    for seed in range(4):
        data = np.random.default_rng(seed).normal(size=(80, 301))
        model = PCHALibraryRegressor(members=["knots", "relevance"]).fit(data[:, 1:], data[:, 0])
        risks = model.cv_results_.set_index("member")["risk"]
        ratios.append(risks[["knots", "relevance"]] / risks["mean"])
    assert np.mean(ratios, axis=0).min() > 0.98


def test_relevance_helps_on_wide_data():
    X, y = regression(300, 40)
    risks = PCHALibraryRegressor(members=["first_order", "relevance"]).fit(X, y).cv_results_
    risks = risks.groupby("member")["risk"].min()
    assert risks["relevance"] < 0.7 * risks["first_order"]


def test_relevance_keeps_to_max_degree():
    model = PCHALibraryRegressor(members=["relevance"], max_degree=1, selection="best").fit(X, y)
    corners = [[0.2, u, v] for u in (-0.5, 0.5) for v in (-0.5, 0.5)]
    free = PCHALibraryRegressor(members=["relevance"]).fit(X, y)
    assert free.predict(corners) @ [1, -1, -1, 1] == pytest.approx(1, abs=0.3)
    # A median of additive fits is only nearly additive.
    assert model.predict(corners) @ [1, -1, -1, 1] == pytest.approx(0, abs=0.1)
    assert model.max_degree_ == 1


def test_the_library_can_be_narrowed():
    options = {"members": ["zero_order"], "penalties": ["ridge"], "max_degree": 2}
    model = PCHALibraryRegressor(selection="best", **options).fit(X, y)
    single = PCHARRegressor(max_degree=2, n_components=None).fit(X, y)
    assert model.cv_results_["member"].tolist() == ["mean", "zero_order"]
    assert_allclose(model.predict(TEST[0]), single.predict(TEST[0]))


def test_units_do_not_matter(library):
    rescaled = PCHALibraryRegressor().fit(X * [1e3, 1, 1e-3], 1e6 * y)
    predicted = rescaled.predict(TEST[0] * [1e3, 1, 1e-3])
    assert_allclose(predicted / 1e6, library.predict(TEST[0]), atol=1e-6)


def test_the_origin_matters_only_to_rows_within_rounding_error_of_a_knot(library):
    clear = np.abs(TEST[0][:, None] - X).min(axis=(1, 2)) > 1e-5
    predicted = PCHALibraryRegressor().fit(X + 7, y).predict(TEST[0][clear] + 7)
    assert clear.mean() > 0.99
    assert_allclose(predicted, library.predict(TEST[0][clear]), atol=1e-6)


def test_results_do_not_depend_on_n_jobs():
    unseeded = [("trees", ExtraTreesRegressor(5))]
    one, two = (PCHALibraryRegressor(estimators=unseeded, n_jobs=k).fit(X, y) for k in (1, 2))
    pd.testing.assert_frame_equal(one.cv_results_, two.cv_results_, check_exact=True)


def test_the_classifier_keeps_up_with_a_true_logistic_model():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3400, 4))
    labels = X @ [1, -1, 0.5, 0] + rng.logistic(size=3400) > 0
    model = PCHALibraryClassifier(estimators=[("logistic", LogisticRegression())])
    comparison = model.fit(X[:400], labels[:400]).compare_with_oracle(X[400:], labels[400:])
    assert comparison.test_risk < 1.02 * comparison.members["test_risk"].iloc[-1]


def test_many_rows_are_tuned_on_a_sample_and_refitted_on_all():
    X, y = regression(12_000)
    model = PCHALibraryRegressor(members=[], estimators=[("line", LinearRegression())]).fit(X, y)
    assert_allclose(model.predict(TEST[0]), LinearRegression().fit(X, y).predict(TEST[0]))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"members": ["splines"]}, ValueError, "Each of members must be one of"),
        ({"penalties": []}, ValueError, "penalties is empty"),
        ({"estimators": [LinearRegression()]}, TypeError, "pairs"),
        ({"estimators": [("m", LogisticRegression())]}, TypeError, "'m' .* must be a regressor"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        PCHALibraryRegressor(**options).fit(X, y)
