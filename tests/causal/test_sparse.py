"""Arms with few events, against exact intervals and Fisher's test."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.dummy import DummyClassifier, DummyRegressor
from statsmodels.stats.proportion import confint_proportions_2indep

from hapc_causal import (
    aipw,
    dose_response,
    longitudinal_tmle,
    mediation_tmle,
    pool,
    shift_tmle,
    survival_tmle,
    tmle,
)

pytestmark = pytest.mark.filterwarnings("ignore::hapc_causal.HAPCWarning")
MEANS = {"outcome_learner": DummyRegressor(), "propensity_learner": DummyClassifier(), "n_folds": 1}


def table(k1, n1, k0, n0):
    y = np.concatenate([np.arange(n1) < k1, np.arange(n0) < k0])
    df = pd.DataFrame({"a": np.repeat([1, 0], [n1, n0]), "y": 1 * y})
    return df.assign(x=np.random.default_rng(0).normal(size=len(df)), id=df.index, t=1)


def fit(df, estimator=tmle, **options):
    return estimator(df, "a", "y", [], **MEANS | options)


def exact(k, n):
    return np.array(stats.binomtest(k, n).proportion_ci())


def combined(k1, n1, k0, n0):
    """Zou and Donner's interval for a difference, from scipy's exact limits."""
    margins = np.hypot(exact(k1, n1) - k1 / n1, exact(k0, n0)[::-1] - k0 / n0)
    return k1 / n1 - k0 / n0 + [-1, 1] * margins


def mediated(df):
    return mediation_tmle(df, "a", "x", "y", [], **MEANS)


def surviving(df):
    return survival_tmle(df.assign(t=2 - df["y"]), "a", "t", "y", [], times=1.5, n_folds=1)


def one_period(df):
    return longitudinal_tmle(df, "a", [], [], id="id", period="t", event="y", **MEANS).risk(1)


@pytest.mark.parametrize("counts", [(0, 30, 30, 600), (30, 30, 570, 600), (2, 200, 9, 300)])
@pytest.mark.parametrize(
    "find",
    [
        lambda df: fit(df)["ATE"],
        lambda df: fit(df, aipw)["ATT"],
        lambda df: fit(df, variance="jackknife")["ATC"],
        lambda df: fit(df, n_folds=3, n_repeats=3)["ATE"],
        lambda df: pool([fit(df), fit(df.assign(x=-df["x"]))])["ATE"],
        lambda df: mediated(df)["ATE"],
        lambda df: surviving(df).risk(1.5)["ATE"],
        lambda df: one_period(df)["ATE"],
    ],
)
def test_every_estimator_combines_the_arms_exact_limits(find, counts):
    assert_allclose(find(table(*counts)).ci, combined(*counts), rtol=0.03)


@pytest.mark.parametrize("counts", [(0, 30, 30, 600), (0, 60, 30, 600), (2, 200, 10, 200)])
def test_the_p_value_is_near_fishers(counts):
    k1, n1, k0, n0 = counts
    fishers = stats.fisher_exact([[k1, n1 - k1], [k0, n0 - k0]])[1]
    assert fit(table(*counts)).p_value == pytest.approx(fishers, rel=0.15)


@pytest.mark.parametrize(("name", "null"), [("ATE", 0), ("RR", 1), ("OR", 1)])
@pytest.mark.parametrize("counts", [(2, 200, 10, 200), (15, 200, 25, 200)])
def test_the_interval_touches_the_null_at_the_p_value(counts, name, null):
    level = 1 - fit(table(*counts))[name].p_value
    assert fit(table(*counts), level=level)[name].ci[1] == pytest.approx(null, abs=1e-8)


def test_ratios_combine_the_exact_limits_on_their_own_scales():
    result, risks = fit(table(2, 200, 9, 30)), np.array([[0.01], [0.3]])
    for name, link in {"RR": np.log, "OR": lambda p: np.log(p / (1 - p))}.items():
        moves = link(np.array([exact(2, 200), exact(9, 30)[::-1]])) - link(risks)
        found = np.log(np.divide(result[name].ci, result[name].estimate))
        assert_allclose(np.abs(found), np.hypot(*moves), rtol=0.05)


def test_plenty_of_events_leave_the_usual_interval():
    effect = fit(table(100, 500, 130, 500))["ATE"]
    assert np.mean(effect.ci) == pytest.approx(effect.estimate)
    wald = confint_proportions_2indep(100, 500, 130, 500, method="wald")
    assert_allclose(effect.ci, wald, atol=2e-4)


def test_a_subgroup_with_no_events_differs_neither_from_zero_nor_from_the_rest():
    df = pd.concat([table(0, 30, 30, 600), table(60, 1200, 60, 1200)], ignore_index=True)
    groups = fit(df).subgroups(df.index < 630)
    assert_allclose(groups[True].ci, combined(0, 30, 30, 600), rtol=0.01)
    assert groups.p_value > 0.2


def test_before_the_first_event_a_restricted_mean_may_be_short_of_the_time():
    result = surviving(table(5, 40, 5, 60))
    assert_allclose(result.rmst(0.5)["EY1"].ci, 0.5 * exact(40, 40))
    assert_allclose(result.risk(0.5).ci, combined(0, 40, 0, 60))


def test_censoring_at_the_very_end_hardly_widens_a_restricted_mean():
    time = np.r_[np.linspace(0.05, 0.9, 60), np.full(140, 2.0)]
    df = pd.DataFrame({"a": np.arange(200) % 2, "t": time, "e": time < 1})
    censored = df.assign(t=df["t"].mask(df.index >= 80, 0.95))
    followed, lost = (
        survival_tmle(one, "a", "t", "e", [], times=1, n_folds=1).rmst(1) for one in (df, censored)
    )
    assert lost.estimate == pytest.approx(followed.estimate)
    assert_allclose(lost.ci, followed.ci, rtol=0.05)


def test_no_events_in_clusters_count_as_none_in_so_many_rows():
    df = table(0, 200, 0, 200)
    assert_allclose(fit(df.assign(c=df.index // 10), cluster="c")["EY1"].ci, exact(0, 20))


def test_oversampled_cases_count_as_cases():
    """One more exposed case would add a case's weight, and not a control's."""
    df = table(0, 100, 200, 300)
    df["w"] = np.where(df["y"], 0.001, 1)
    assert fit(df, weights="w")["EY1"].ci[1] == pytest.approx(0.001 * 3.69 / 100, rel=0.1)


@pytest.mark.parametrize("value", [-4.0, 0.0])
def test_an_arm_with_one_value_of_a_continuous_outcome_may_have_others(value):
    df = table(0, 50, 0, 50)
    df["y"] = np.where(df["a"], value, np.linspace(-4, 4, 100)[::-1] * 2 + 4)
    low, high = fit(df)["EY1"].ci
    assert high - low == pytest.approx(8 * exact(0, 50)[1], rel=0.2)


def test_a_policy_has_an_interval_when_nobody_has_the_event():
    result = shift_tmle(table(0, 100, 0, 100), "x", "y", [], shift=0.5, n_folds=2)
    assert_allclose(result["EY0"].ci, exact(0, 200))
    assert result.ci[0] < 0 < result.ci[1]


def test_a_curve_has_intervals_when_nobody_has_the_event():
    df = table(0, 100, 0, 100).assign(x=np.linspace(0, 1, 200))
    curve = dose_response(df, "x", "y", [], doses=[0.3, 0.7], n_folds=2)
    assert curve.to_frame()["ci_upper"].between(exact(0, 200)[1], exact(0, 15)[1]).all()
    assert curve.contrast(0.7, 0.3).ci[0] < 0 < curve.contrast(0.7, 0.3).ci[1]


def test_the_methods_cite_the_exact_limits_only_if_they_were_used():
    assert "Graubard" in str(fit(table(0, 30, 30, 600)).methods())
    assert "Graubard" not in str(fit(table(100, 500, 130, 500)).methods())
