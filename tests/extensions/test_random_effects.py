"""A covariate with many labels."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import hapc_causal as hc
from hapc_causal.extensions.random_effects import Factors


def hospitals(n=2000, n_labels=150):
    rng = np.random.default_rng(0)
    label, x = rng.integers(n_labels, size=n), rng.normal(size=n)
    quality = rng.normal(size=n_labels)[label]
    df = pd.DataFrame({"x": x, "hospital": pd.Categorical([f"h{k}" for k in label])})
    a = rng.binomial(1, expit(0.8 * quality))
    return df.assign(a=a, y=x + 1.5 * quality + rng.normal(size=n), quality=quality)


def test_a_long_run_of_indicators_is_a_factor_and_a_short_one_is_not():
    rng = np.random.default_rng(0)
    many, few = rng.integers(40, size=600), rng.integers(5, size=600)
    X = np.column_stack([rng.normal(size=600), np.eye(40)[many, 1:], np.eye(5)[few]])
    others, labels = Factors.find(X).split(X)
    assert_array_equal(others, X[:, [0, *range(40, 45)]])
    assert_array_equal(labels[:, 0], many)


def test_a_regressor_predicts_as_a_linear_mixed_model_does():
    df = hospitals(1000, 100)
    mixed = sm.MixedLM(df["y"], sm.add_constant(df["x"]), groups=df["hospital"].astype(str)).fit()
    model = hc.PCHALRegressor().fit(df[["x", "hospital"]], df["y"])
    difference = model.predict(df[["x", "hospital"]]) - mixed.fittedvalues
    assert np.sqrt(np.mean(difference**2)) < 0.15


def test_hospitals_are_adjusted_for_as_by_their_own_indicators():
    df = hospitals()
    design = pd.get_dummies(df[["a", "x", "hospital"]], dtype=float)
    result = hc.tmle(df, "a", "y", ["x", "hospital"], n_folds=5)
    assert_allclose(result.estimate, sm.OLS(df["y"], design).fit().params["a"], atol=0.06)
    assert "with random effects" in " ".join(result.selection["member"])
    assert "a random effect for each covariate" in result.methods()
