"""DoubleML's further models, each on a study whose answer is known."""

import doubleml as dml
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import hapc_causal as hc

pytestmark = pytest.mark.filterwarnings("ignore:Propensity predictions", "ignore:The inplace")
N, X = 400, ["x"]
QUICK = {"max_degree": 1, "n_jobs": 1}
REGRESSOR, CLASSIFIER = hc.PCHARRegressor(**QUICK), hc.PCHARClassifier(**QUICK)


@pytest.fixture
def df():
    """The treatment adds 1 to everyone's outcome. Left unadjusted, it seems to add about 2."""
    np.random.seed(0)  # noqa: NPY002
    rng = np.random.default_rng(0)
    x, noise, coin = rng.uniform(-1, 1, N), rng.normal(0, 0.5, N), rng.random(N)
    d = rng.binomial(1, expit(1.5 * x))
    return pd.DataFrame({"x": x, "d": d, "y": d + 2 * x + noise, "noise": noise, "coin": coin})


def assert_near(model, truth=1):
    model.fit()
    assert np.all(model.se < 0.35)
    assert np.all(np.abs(model.coef - truth) < 3 * model.se)


@pytest.mark.parametrize(("score", "outcome"), [("PQ", CLASSIFIER), ("CVaR", REGRESSOR)])
def test_quantiles_and_conditional_value_at_risk(df, score, outcome):
    data = dml.DoubleMLData(df, "y", "d", X)
    assert_near(dml.DoubleMLQTE(data, outcome, CLASSIFIER, n_folds=2, score=score))


def test_local_quantile(df):
    df = df.assign(z=df["d"], d=df["d"] ^ (df["coin"] < 0.1))
    df["y"] = df["d"] + 2 * df["x"] + df["noise"]
    data = dml.DoubleMLData(df, "y", "d", X, z_cols="z")
    assert_near(dml.DoubleMLLPQ(data, CLASSIFIER, CLASSIFIER, n_folds=2))


def test_logistic_partially_linear(df):
    data = dml.DoubleMLData(df.assign(y=1 * (df["coin"] < expit(df["d"] + df["x"]))), "y", "d", X)
    learners = CLASSIFIER, REGRESSOR, CLASSIFIER
    assert_near(dml.plm.DoubleMLLPLR(data, *learners, n_folds=2, n_folds_inner=2))


def test_sample_selection(df):
    seen = df["coin"] < expit(1 + df["x"])
    data = dml.DoubleMLSSMData(df.assign(s=1 * seen, y=df["y"] * seen), "y", "d", X, s_col="s")
    assert_near(dml.DoubleMLSSM(data, REGRESSOR, CLASSIFIER, CLASSIFIER, n_folds=2))


@pytest.mark.parametrize("panel", [True, False])
def test_difference_in_differences(df, panel):
    df = df.assign(id=df.index, first=np.where(df["d"], 1, np.inf))
    long = pd.concat([df.assign(t=0, y=df["d"] + df["coin"]), df.assign(t=1, y=df["d"] + df["y"])])
    data = dml.DoubleMLPanelData(long, "y", "first", t_col="t", id_col="id", x_cols=X)
    assert_near(dml.did.DoubleMLDIDMulti(data, REGRESSOR, CLASSIFIER, n_folds=2, panel=panel))


@pytest.mark.skipif(not hasattr(dml.plm, "DoubleMLPLPR"), reason="not in this DoubleML")
def test_partially_linear_panel(df):
    df = df.assign(id=df.index // 4, t=df.index % 4, d=df["x"] + 2 * df["coin"])
    df["y"] = df["d"] + 2 * df["x"] + df["id"] % 3 + df["noise"]
    data = dml.DoubleMLPanelData(df, "y", "d", t_col="t", id_col="id", x_cols=X, static_panel=True)
    assert_near(dml.plm.DoubleMLPLPR(data, REGRESSOR, REGRESSOR, n_folds=2))


def test_regression_discontinuity(df):
    pytest.importorskip("rdrobust")
    from doubleml.rdd import RDFlex

    df = df.assign(score=df["coin"] - 0.5, d=1 * (df["coin"] >= 0.5))
    df["y"] = df["d"] + df["score"] + 2 * df["x"] + df["noise"]
    data = dml.DoubleMLRDDData(df, "y", "d", score_col="score", x_cols=X)
    assert_near(RDFlex(data, REGRESSOR, n_folds=2))
