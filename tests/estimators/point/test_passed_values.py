"""Values that are handed back to a call or a result."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

from hapc_causal import tmle
from tests.helpers import warns_of


@pytest.fixture(scope="module")
def smoothed():
    """A result with smoothed weights, and a function that makes its call with some predictions."""
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"x": rng.normal(size=400)})
    df["a"] = df["x"] + rng.logistic(size=400) > 0
    df["y"] = df["x"] + df["a"] + rng.normal(size=400)

    def call(predictions):
        return tmle(df, "a", "y", ["x"], n_folds=2, n_repeats=2, predictions=predictions)

    return call(None), call


def test_a_results_predictions_give_its_estimate_even_from_a_file(smoothed, tmp_path):
    first, call = smoothed
    table = first.predictions
    table.to_csv(tmp_path / "fits.csv")
    for given in (table, pd.read_csv(tmp_path / "fits.csv", index_col=0)):
        assert call(given).estimate == pytest.approx(first.estimate)
    assert call(table.drop(columns="checksum")).estimate != pytest.approx(first.estimate)


@pytest.mark.parametrize(
    "edit",
    [
        lambda table: table.assign(q1=table["q1"] + 0.1, q0=table["q0"] - 0.1),
        lambda table: table.assign(q0=np.append(table["q0"].iloc[0] + 0.1, table["q0"].iloc[1:])),
    ],
)
def test_edited_predictions_are_the_users_own_and_get_plain_weights(smoothed, edit):
    first, call = smoothed
    edited = edit(first.predictions)
    assert call(edited).ci == call(edited.drop(columns="checksum")).ci


def test_subgroups_that_the_treatment_decides_are_told_from_those_of_a_confounder():
    rng, n = np.random.default_rng(0), 1500
    df = pd.DataFrame({"x": rng.uniform(-1, 1, n)})
    propensity = (0.5 + 0.3 * df["x"]).to_numpy()
    df["a"] = rng.uniform(size=n) < propensity
    later = df["x"] - df["a"] + rng.normal(size=n)
    df["y"] = later + rng.normal(size=n)
    known = {"g1": propensity}
    result = tmle(df, "a", "y", ["x"], outcome_learner=LinearRegression(), predictions=known)
    with warns_of("modifier_unbalanced"):
        result.subgroups((later > 0).rename("later"))
    with warnings.catch_warnings(action="error"):
        result.subgroups(df["x"] > 0)


def test_a_covariate_that_is_named_is_not_tested_for_balance():
    rng, n = np.random.default_rng(0), 400
    df = pd.DataFrame({"x": rng.integers(2, size=n), "y": rng.normal(size=n)})
    df["a"] = rng.uniform(size=n) < 0.25 + 0.5 * df["x"]
    with warns_of("uncalibrated_predictions"):
        wrong = {"g1": 0.5 - 0.01 * df["x"].to_numpy()}
        result = tmle(df, "a", "y", ["x"], outcome_learner=LinearRegression(), predictions=wrong)
    with warnings.catch_warnings(action="error"):
        for by in ("x", ["x"], pd.Index(["x"])):
            result.subgroups(by)
    with warns_of("modifier_unbalanced"):
        result.subgroups({"copy": df["x"]})


def test_imbalance_is_judged_within_the_strata():
    rng, n = np.random.default_rng(0), 1200
    df = pd.DataFrame({"cluster": np.arange(n) // 20, "stratum": np.arange(n) // 120})
    df = df.assign(a=np.arange(n) % 2, y=rng.normal(size=n))
    # The treatment raises the modifier in six strata, and lowers it in four.
    later = df["a"] == (df["stratum"] < 6)
    design = {"cluster": "cluster", "strata": "stratum", "predictions": {"g1": np.full(n, 0.5)}}
    result = tmle(df, "a", "y", [], outcome_learner=LinearRegression(), **design)
    with warns_of("modifier_unbalanced"):
        result.subgroups(later.rename("later"))


def test_a_modifier_is_not_matched_to_labels_that_repeat():
    rng = np.random.default_rng(0)
    half = pd.DataFrame({"a": np.arange(100) % 2})
    df = pd.concat([half, half]).assign(x=rng.normal(size=200), y=rng.normal(size=200))
    known = {"g1": np.full(200, 0.5)}
    result = tmle(df, "a", "y", ["x"], outcome_learner=LinearRegression(), predictions=known)
    high = df["x"] > 0
    assert result.subgroups(high)[True] == result.subgroups(high.to_numpy())[True]
    # By label, the second half of df would get the values of the first.
    with pytest.raises(ValueError, match="index does not match"):
        result.subgroups(high.reset_index(drop=True))
    for values in (1.0 * high.to_numpy()).astype(">f8"), np.where(high, "high", "low"):
        assert result.subgroups(values).p_value == pytest.approx(result.subgroups(high).p_value)
