"""Targeting and inference against R, DoubleML, statsmodels and worked identities."""

from pathlib import Path

import doubleml as dml
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logit
from sklearn.linear_model import LinearRegression, LogisticRegression

from hapc_causal import aipw, tmle
from tests.helpers import TRUE_FITS, cohort

pytestmark = pytest.mark.filterwarnings("ignore::hapc_causal.HAPCWarning")
REFERENCE = Path(__file__).parents[2] / "reference"
EXPECTED = pd.read_csv(REFERENCE / "targeting_expected.csv")
NUMBERS = ["estimate", "std_error"]
LINEAR = {"outcome_learner": LinearRegression(), "propensity_learner": LogisticRegression()}


def given_truth(df, estimator=tmle, **options):
    return estimator(
        df, "a", "y", ["u", "v"], **{"predictions": TRUE_FITS, "variance": "influence"} | options
    )


@pytest.mark.parametrize("outcome", ["y_cont", "y_bin"])
@pytest.mark.parametrize("case", ["plain", "missing", "weights", "cluster"])
def test_r_is_matched(outcome, case):
    df = pd.read_csv(REFERENCE / "targeting_input.csv")
    fits = {"q0": f"q0{outcome[1:]}", "q1": f"q1{outcome[1:]}", "g1": "g1"}
    options = {"weights": {"weights": "weight"}, "cluster": {"cluster": "cluster"}}.get(case, {})
    if case == "missing":
        df[outcome] = df[outcome].where(df["observed"] == 1)
        fits |= {"p_obs0": "p_obs0", "p_obs1": "p_obs1"}
    result = tmle(
        df,
        "A",
        outcome,
        ["w1", "w2"],
        predictions=fits,
        propensity_bound=0.025,
        variance="influence",
        **options,
    )
    expected = EXPECTED.query("outcome == @outcome and case == @case").set_index("estimand")
    actual = result.to_frame().set_index("estimand").loc[expected.index]
    assert len(expected) >= 3
    assert_allclose(actual[NUMBERS], expected[NUMBERS], rtol=0, atol=1e-6)


@pytest.mark.parametrize(("score", "estimand"), [("ATE", "ATE"), ("ATTE", "ATT")])
def test_aipw_and_its_sensitivity_equal_doubleml(score, estimand):
    df = cohort(2000)
    data = dml.DoubleMLData(df, "y", "a", ["u", "v"])
    irm = dml.DoubleMLIRM(data, *LINEAR.values(), score=score)
    columns = {"ml_g0": "q0", "ml_g1": "q1", "ml_m": "g1"}
    irm.fit(external_predictions={"a": {k: df[[v]].to_numpy() for k, v in columns.items()}})
    result = given_truth(df, aipw)
    assert result[estimand].estimate == pytest.approx(irm.coef[0], abs=1e-10)
    # DoubleML divides the variance by n, and R by n - 1.
    assert result[estimand].std_error == pytest.approx(irm.se[0] * np.sqrt(2000 / 1999))

    theirs = irm.sensitivity_analysis(cf_y=0.05, cf_d=0.02, level=0.975).sensitivity_params
    ours = result.sensitivity(estimand, outcome_share=0.05, treatment_share=0.02)
    assert_allclose(ours.bounds, np.ravel([theirs["theta"]["lower"], theirs["theta"]["upper"]]))
    assert_allclose(ours.ci, np.ravel([theirs["ci"]["lower"], theirs["ci"]["upper"]]), atol=1e-3)
    assert ours.robustness_value == pytest.approx(theirs["rv"][0], abs=1e-4)
    assert ours.robustness_value_ci == pytest.approx(theirs["rva"][0], abs=5e-3)


def test_the_standard_error_of_each_bound_is_a_jackknifes():
    """With skewed residuals the two differ by half, so they cannot be mistaken for each other."""
    df = cohort(400)
    a, g1, q0, q1 = (df[name].to_numpy() for name in ["a", "g1", "q0", "q1"])
    residual = (0.2 + 2 * a) * (np.random.default_rng(1).exponential(size=400) - 1)
    weight = a / g1 - (1 - a) / (1 - g1)
    terms = np.c_[q1 - q0 + weight * residual, residual**2, 2 / g1 + 2 / (1 - g1) - weight**2]
    effect, variance, square = ((terms.sum(axis=0) - terms) / 399).T
    bias = np.sqrt(0.2 * 0.2 / 0.8 * variance * square)
    expected = [np.sqrt(399 * np.var(effect + side * bias)) for side in (-1, 1)]
    result = given_truth(df.assign(y=np.where(a, q1, q0) + residual), aipw)
    ours = result.sensitivity(outcome_share=0.2, treatment_share=0.2)
    assert_allclose(np.abs(np.subtract(ours.ci, ours.bounds)) / 1.96, expected, rtol=0.02)
    assert expected[1] > 1.3 * expected[0]


@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 1000), st.booleans(), st.floats(0.3, 0.9), st.floats(1e-3, 1e3))
def test_targeting_solves_every_influence_curve_equation(seed, binary, distortion, scale):
    df = cohort(150, seed, binary)
    df = df.assign(
        q0=distortion * df["q0"], w=np.exp(df["v"]), p=0.8, y=df["y"].mask(df.index < 20)
    )
    options = {"weights": "w", "predictions": TRUE_FITS | {"p_obs0": "p", "p_obs1": "p"}}
    result = given_truth(df, **options)
    for name in result.to_frame()["estimand"]:
        assert abs(result.diagnostics.influential_rows(name, 150)["pull"].sum()) < 1e-9
    rescaled = given_truth(df.assign(w=scale * df["w"]), **options)
    assert_allclose(rescaled.to_frame()[NUMBERS], result.to_frame()[NUMBERS], atol=1e-10)


def test_the_att_is_a_weighted_logistic_update_averaged_over_the_treated():
    df = cohort(binary=True)
    treated, control = df[df["a"] == 1], df[df["a"] == 0]
    odds = control["g1"] / (1 - control["g1"])
    update = sm.GLM(
        control["y"],
        np.ones(len(odds)),
        sm.families.Binomial(),
        logit(control["q0"]),
        None,
        None,
        odds,
    ).fit()
    untreated = update.predict(np.ones(len(treated)), offset=logit(treated["q0"])).mean()
    assert given_truth(df)["ATT"].estimate == pytest.approx(treated["y"].mean() - untreated)


@pytest.mark.parametrize("estimator", [tmle, aipw])
def test_swapping_the_reference_swaps_the_att_and_atc(estimator):
    forward, backward = (
        estimator(cohort(), "a", "y", ["u", "v"], reference=arm, **LINEAR) for arm in (0, 1)
    )
    for one, other in [("ATE", "ATE"), ("ATT", "ATC"), ("ATC", "ATT")]:
        assert forward[one].estimate == pytest.approx(-backward[other].estimate, abs=1e-5)
        assert forward[one].std_error == pytest.approx(backward[other].std_error, abs=1e-5)


def test_cluster_variance_and_t_quantiles_match_a_regression():
    df = cohort().assign(c=np.random.default_rng(1).geometric(0.15, 300))
    means, n_clusters = df.groupby("a")["y"].mean(), df["c"].nunique()
    result = given_truth(df.assign(q0=means[0], q1=means[1], g1=df["a"].mean()), cluster="c")
    ols = sm.OLS(df["y"], sm.add_constant(df["a"])).fit(
        cov_type="cluster", cov_kwds={"groups": df["c"], "use_correction": False}
    )
    error = ols.bse["a"] * np.sqrt(n_clusters / (n_clusters - 1))
    assert (result.estimate, result.std_error) == pytest.approx((ols.params["a"], error))
    assert result.ci == pytest.approx(
        stats.t.interval(0.95, n_clusters - 1, result.estimate, error)
    )


def test_repeats_are_combined_by_the_median_rule():
    df = cohort()
    result = tmle(df, "a", "y", ["u", "v"], n_repeats=3, level=0.9, variance="influence", **LINEAR)
    each = [given_truth(df.assign(**fits)) for _, fits in result.predictions.groupby("repeat")]
    values, errors = np.transpose([(one.estimate, one.std_error) for one in each])
    assert np.ptp(values) > 0
    assert result.estimate == pytest.approx(np.median(values))
    variance = np.median(errors**2 + (values - np.median(values)) ** 2)
    assert result.ci == pytest.approx(stats.norm.interval(0.9, result.estimate, np.sqrt(variance)))


def test_the_automatic_bound_spares_a_rare_exposure():
    df = cohort(400)
    assert_allclose(given_truth(df).diagnostics.weights()["bound"], 5 / (20 * np.log(400)))
    rare = given_truth(df.assign(a=df.index < 20)).diagnostics.weights()
    assert rare["bound"][1] == pytest.approx(0.005)


@pytest.mark.parametrize("estimator", [tmle, aipw])
def test_a_subgroup_equals_an_analysis_of_its_rows(estimator):
    df = cohort(600, binary=True)
    subgroups = given_truth(df, estimator).subgroups(df["u"] > 0, "RR")
    low, high = (given_truth(rows, estimator)["RR"] for _, rows in df.groupby(df["u"] > 0))
    assert subgroups[True].estimate == pytest.approx(high.estimate)
    # Only the n - 1 in the variance differs.
    assert subgroups[True].std_error == pytest.approx(high.std_error, rel=2e-3)
    z = np.log(high.estimate / low.estimate) / np.hypot(high.std_error, low.std_error)
    assert subgroups.p_value == pytest.approx(2 * stats.norm.sf(abs(z)), rel=2e-2)


def test_projection_regresses_the_doubly_robust_score():
    df = cohort(2000)
    a, y, g1, q0, q1 = (df[name] for name in ["a", "y", "g1", "q0", "q1"])
    score = q1 - q0 + a * (y - q1) / g1 - (1 - a) * (y - q0) / (1 - g1)
    ols = sm.OLS(score, sm.add_constant(df[["u", "v"]])).fit(cov_type="HC1")
    table = given_truth(df, aipw).projection(["u", "v"])
    assert_allclose(table[NUMBERS], np.column_stack([ols.params, ols.bse]))
    assert_allclose(given_truth(df).projection(["u", "v"])["estimate"], [1, 1, 0], atol=0.25)


def test_e_values_of_a_known_table():
    df = pd.DataFrame(
        {"a": np.repeat([0, 1], 100), "y": np.tile(np.arange(100), 2), "u": 0, "v": 0}
    )
    df = df.assign(y=df["y"] < 20 * (1 + df["a"]), q0=0.2, q1=0.4, g1=0.5)
    result = given_truth(df)
    lower = result["RR"].ci[0]
    assert result.e_value().estimate == pytest.approx(2 + np.sqrt(2))
    assert result.e_value().ci == pytest.approx(lower + np.sqrt(lower * (lower - 1)))
    assert given_truth(df.assign(a=1 - df["a"])).e_value().estimate == pytest.approx(2 + np.sqrt(2))
    assert given_truth(df, level=0.99999).e_value().ci == 1


def test_a_mean_is_that_of_the_arm_that_is_named():
    result = tmle(cohort(), "a", "y", [], reference=1)
    assert result["EY0", 1] == result["EY0"]
    assert result["EY0", 0] == result["EY1"] != result["EY0"]
