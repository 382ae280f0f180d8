"""What a fitted learner says of itself, against its own predictions and known truths."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from scipy.stats import multivariate_normal
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.inspection import partial_dependence
from sklearn.linear_model import LinearRegression

import hapc_causal as hc
from hapc_causal.hal.regression import Regression, RidgePosterior


@pytest.fixture(scope="module")
def clinic():
    rng, n = np.random.default_rng(0), 500
    grades = ["low", "middle", "high"]
    X = pd.DataFrame(
        {
            "site": rng.choice([f"s{k}" for k in range(35)], n),
            "region": rng.choice(["east", "north", "west"], n),
            "age": rng.integers(30, 90, n),
            "diabetes": rng.integers(2, size=n),
            "bmi": rng.normal(27, 4, n),
            "grade": pd.Categorical(rng.choice(grades, n), grades, ordered=True),
            "lab": np.where(rng.random(n) < 0.2, np.nan, rng.normal(size=n)),
        }
    )
    y = 3 * (X.age > 65) * X.diabetes + 0.5 * (X.bmi - 30).clip(0) + 2 * (X.region == "west")
    y += 1.5 * X.lab.isna() + rng.normal(0, 0.1, n)
    return X, y, hc.PCHALRegressor().fit(X, y)


def test_knots_are_in_the_users_names_and_units(clinic):
    knots = clinic[2].knots_.query("sd > 0.1").set_index("columns")
    assert knots["term"][[("age", "diabetes")]].item() == "(age ≥ 66) × diabetes"
    assert knots["term"][[("region",)]].item() == "(region = west)"
    assert "lab is missing" in knots["term"][[("lab",)]].item()
    hinge = knots["term"][[("bmi",)]].item()
    assert float(hinge.removeprefix("(bmi − ").removesuffix(")₊")) == pytest.approx(30, abs=0.2)
    truth = {("age", "diabetes"): 3, ("region",): 2, ("lab",): 1.5, ("bmi",): 0.5}
    assert knots["coefficient"].to_dict() == pytest.approx(truth, rel=0.05)


def test_a_fit_without_knots_lists_none(clinic):
    X, y, _ = clinic
    knots = hc.PCHARRegressor(max_degree=1, extensions=()).fit(X[["age"]], y).knots_
    assert knots.empty
    assert list(knots) == list(clinic[2].knots_)


def test_importances_are_the_columns_total_shares_of_variance(clinic):
    X, _, model = clinic
    old = (X.age > 65).mean()
    parts = [0, 4 * (X.region == "west").var(), 9 * old * (1 - old) / 2, 9 * old / 4]
    parts += [(0.5 * (X.bmi - 30).clip(0)).var(), 0, 2.25 * X.lab.isna().var()]
    assert_allclose(model.feature_importances_, np.array(parts) / sum(parts), atol=0.05)


def test_scikit_learn_selects_and_inspects():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (200, 4))
    y, learner = X[:, 1] - X[:, 3] + rng.normal(0, 0.1, 200), hc.PCHARRegressor(max_degree=1)
    for selector in SelectFromModel(learner), RFE(learner, n_features_to_select=2, step=2):
        assert selector.fit(X, y).get_support(indices=True).tolist() == [1, 3]
    found = partial_dependence(learner.fit(X, y), X, [1], grid_resolution=4)
    assert_allclose(np.diff(found["average"][0]), np.diff(found["grid_values"][0]), atol=0.05)


def test_the_attributes_are_those_of_the_fit_that_predicts():
    rng = np.random.default_rng(1)
    X = rng.uniform(-1, 1, (1300, 5))
    y = 3 * X[:, :3].prod(axis=1) + X[:, 3] + rng.normal(0, 0.3, 1300)
    model = hc.PCHALRegressor().fit(X[:300], y[:300])
    (used,) = model.cv_results_.query("weight > 0").itertuples()
    assert (used.weight, used.knots, used.alpha) == (1, True, model.alpha_)
    assert model.max_degree_ == used.max_degree == 3
    assert used.risk == pytest.approx(np.mean((model.predict(X[300:]) - y[300:]) ** 2), rel=0.3)


@pytest.mark.parametrize("learner", [hc.PCHALibraryRegressor, hc.PCHALClassifier])
def test_max_degree_one_is_additive(learner):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (300, 3))
    link = 3 * (X[:, 0] > 0) + 2 * np.abs(X[:, 1]) + 3 * X[:, 0] * X[:, 1] - 2
    model = learner(max_degree=1).fit(X, 1 * (rng.random(300) < expit(link)))
    a, b = X[:150], X[150:]
    corners = np.vstack([a, b, np.where([1, 0, 0], a, b), np.where([1, 0, 0], b, a)])
    binary = learner is hc.PCHALClassifier
    fit = logit(model.predict_proba(corners)[:, 1]) if binary else model.predict(corners)
    assert np.ptp(fit) > 0.3
    assert_allclose([1, 1, -1, -1] @ fit.reshape(4, -1), 0, atol=1e-8)


@pytest.mark.parametrize("factor", [0.9999, 1.0001])
def test_a_known_group_is_not_lost_by_a_hair(factor):
    rng, town = np.random.default_rng(1), np.repeat(np.arange(40), 8)
    X = np.column_stack([rng.uniform(1, 2, (40, 2))[town], rng.normal(size=320)])
    y = X[:, 2] + rng.normal(size=40)[town] + rng.normal(0, 0.3, 320)
    model = hc.PCHARRegressor().fit(X, y)
    assert model.n_groups_ == 40
    assert model.score(X, y) > 0.85
    assert_allclose(model.predict(X * [factor, 1, 1]), model.predict(X), atol=0.02)


@pytest.fixture(scope="module")
def library():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (700, 3))
    mean = np.sin(3 * X[:, 0]) + X[:, 1] * X[:, 2]
    y = mean + rng.normal(0, 0.4, 700)
    model = hc.PCHALibraryRegressor(estimators=[("line", LinearRegression())])
    return X, y, mean, model.fit(X[:200], y[:200])


def test_a_library_is_the_weighted_sum_of_its_members(library):
    X, y, _, model = library
    predictions = {name: member.predict(X) for name, member in model.members_.items()}
    weights = model.cv_results_.set_index("member")["weight"]
    assert_allclose(pd.DataFrame(predictions) @ weights, model.predict(X), atol=1e-10)
    line = LinearRegression().fit(X[:200], y[:200])
    assert_allclose(predictions["line"], line.predict(X))
    assert_allclose(model.named_estimators_["line"].coef_, line.coef_)
    assert not model.members_["mean"].feature_importances_.any()


def test_standard_errors_are_the_size_of_the_errors(library):
    X, _, mean, model = library
    predicted, std = pickle.loads(pickle.dumps(model)).predict(X[200:], return_std=True)
    assert_allclose(predicted, model.predict(X[200:]))
    errors = np.abs(predicted - mean[200:])
    assert np.mean(errors < 1.96 * std) > 0.9
    assert np.mean(errors < 0.4 * std) < 0.7


def test_the_posterior_is_a_gaussian_process_averaged_over_both_scales():
    rng = np.random.default_rng(0)
    scores, new = rng.normal(size=(30, 6)), rng.normal(size=(4, 6))
    y = scores @ rng.normal(0, 0.5, 6) + rng.normal(size=30)
    regression = Regression(np.ones((30, 1)), scores, y[:, None], np.ones(30), logistic=False)
    found = RidgePosterior.of(regression, 30).variance(np.ones((4, 1)), new)

    densities, variances = [], []
    for noise in np.linspace(0.5, 2, 16):
        for prior in np.linspace(0.02, 3, 40):
            # A wide prior on the intercept stands for a flat one.
            own = 1e4 + prior**2 * scores @ scores.T + noise**2 * np.eye(30)
            across = 1e4 + prior**2 * new @ scores.T
            explained = np.sum(across * np.linalg.solve(own, across.T).T, axis=1)
            variances.append(1e4 + prior**2 * np.sum(new**2, axis=1) - explained)
            densities.append(multivariate_normal(cov=own).pdf(y))
    assert_allclose(found, np.average(variances, axis=0, weights=densities), rtol=0.15)


def test_the_selector_and_the_oracle_print_and_plot_their_risks(library):
    X, y, _, model = library
    selection = hc.select_interaction_order(X[:200], y[:200])
    comparison = model.compare_with_oracle(X[200:], y[200:])
    assert all(f"{risk:#.4g}" in repr(selection) for risk in selection.risks["risk"])
    assert all(member in repr(comparison) for member in model.cv_results_["member"])
    assert_allclose(selection.plot().lines[0].get_ydata(), selection.risks["risk"])
    assert_allclose(comparison.plot().lines[1].get_xdata(), sorted(comparison.members["test_risk"]))
    plt.close("all")
