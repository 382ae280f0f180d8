"""Delayed entry: R's numbers, the efficient influence curve, and the limits of the data."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.tree import DecisionTreeClassifier

from hapc_causal import pool
from tests.checks.helpers import codes, refuses, warns
from tests.estimators.survival.helpers import cohort, crude, fit

pytestmark = pytest.mark.filterwarnings("ignore::hapc_causal.HAPCWarning")
REFERENCE = Path(__file__).parents[2] / "reference"


def joined_late(n=600):
    """On the scale of age. The frail join later, and only survivors join at all."""
    df = cohort(n, causes=2, censoring=0.1)
    wait = np.random.default_rng(1).uniform(-0.5, 2, n) + 0.5 * df["u"]
    return df.assign(entry=50 + wait.clip(0), t=50 + df["t"]).query("entry < t")


DF = joined_late()


@pytest.mark.parametrize("start", [0, 1.05])
@pytest.mark.parametrize(("weighted", "clustered"), [(0, 0), (0, 1), (1, 0), (1, 1)])
def test_matches_r(start, weighted, clustered):
    df = pd.read_csv(REFERENCE / "delayed_entry_input.csv")
    expected = pd.read_csv(REFERENCE / "delayed_entry_expected.csv")
    expected = expected.query("start == @start & weighted == @weighted & clustered == @clustered")
    design = {
        "weights": "weight" if weighted else None,
        "cluster": "cluster" if clustered else None,
    }
    df = df.rename(columns={"A": "a", "time": "t", "event": "e"})
    result = crude(df, entry="entry", start=start, times=expected["time"].unique(), **design)
    found = [result.risk(row.time, row.cause)[f"EY{row.arm}"] for row in expected.itertuples()]
    assert len(found) >= 8
    assert_allclose([one.estimate for one in found], expected["estimate"], atol=1e-10)
    assert_allclose([one.std_error for one in found], expected["se"], rtol=0.01)


def standardised_risk(df, weights, arm, horizon):
    """The product-limit risk of cause 1 in each level of ``u``, averaged over the levels."""
    entry, t, e, a, u = df[["entry", "t", "e", "a", "u"]].to_numpy().T
    total = 0.0
    for level in (0, 1):
        own, survival = weights * (u == level) * (a == arm), 1.0
        for s in range(1, horizon + 1):
            at_risk = own @ ((entry < s) & (s <= t))
            total += weights @ (u == level) * survival * (own @ ((t == s) & (e == 1))) / at_risk
            survival *= 1 - own @ ((t == s) & (e > 0)) / at_risk
    return total / weights.sum()


def test_saturated_fits_give_the_standardised_risk_and_its_derivative():
    df = joined_late(1500)
    df = df.assign(u=1 * (df["u"] > 0), t=np.ceil(df["t"] - 50).clip(upper=6))
    df = df.assign(entry=np.floor(df["entry"] - 50))
    learners = ["outcome_learner", "propensity_learner", "censoring_learner"]
    options = dict.fromkeys(learners, DecisionTreeClassifier()) | {"propensity_bound": 0}
    risk = fit(df, ["u"], entry="entry", start=0, times=4, n_folds=1, **options).risk(4, 1)
    ones = np.ones(len(df))
    expected = standardised_risk(df, ones, 1, 4)
    assert risk["EY1"].estimate == pytest.approx(expected, abs=1e-6)
    rows = range(0, len(df), 10)
    moved = [standardised_risk(df, ones + 1e-5 * (np.arange(len(df)) == i), 1, 4) for i in rows]
    influence = risk.weights_and_influence("EY1")["influence"].iloc[rows]
    assert_allclose(influence, len(df) * (np.array(moved) - expected) / 1e-5, atol=0.02)


def test_entry_at_one_time_only_moves_the_origin():
    df = cohort(200)
    plain, late = (
        crude(df, times=2),
        crude(df.assign(t=df["t"] + 7, entry=7), entry="entry", times=9),
    )
    assert late.start == 7
    columns = ["estimate", "std_error", "ci_lower", "ci_upper"]
    assert_allclose(late.to_frame()[columns], plain.to_frame()[columns], atol=1e-8)


def test_the_default_start_has_enough_at_risk_and_the_curves_begin_there():
    df = DF.assign(entry=DF["entry"].mask(DF["entry"] == 50, 50 - 2 * DF["v"].abs()))
    result = fit(df, entry="entry", max_degree=1)
    at_risk = ((df["entry"] <= result.start) & (result.start < df["t"])).groupby(df["a"])
    assert (at_risk.sum() >= np.minimum(2 * np.sqrt(at_risk.size()), 20)).all()
    assert 48 < result.start < min(51, result.times[0])
    assert result.n_rows == (df["t"] > result.start).sum()
    assert "start_chosen" in codes(result)
    last = result.times[-1]
    lost = result.time_lost(last, "any")["EY0"].estimate
    assert result.rmst(last)["EY0"].estimate + lost == pytest.approx(last - result.start)
    curve = result.curves(1).query("estimand == 'EY1'")
    assert curve["estimate"].is_monotonic_increasing
    assert (curve["band_lower"] <= curve["ci_lower"]).all()
    counted = ((df["entry"] < last) & (last <= df["t"])).groupby(df["a"]).sum()
    assert result.diagnostics.censoring(last)["at_risk"].tolist() == counted.tolist()
    assert result.plot(1).get_xlim()[0] == result.start
    plt.close("all")
    for text in (str(result), result.methods()):
        assert f"t = {result.start:g}" in " ".join(text.split())


def test_pooling_and_subgroups():
    frames = DF, DF.assign(a=DF["a"].mask(DF.index % 20 == 0, 1))
    results = [crude(df, entry="entry", start=50, times=53) for df in frames]
    mean = np.mean([one.risk(53, 1).estimate for one in results])
    assert pool(results).risk(53, 1).estimate == pytest.approx(mean)
    with pytest.raises(ValueError, match="start"):
        pool([results[0], crude(DF, entry="entry", start=50 + 1e-6, times=53)])
    alone = crude(DF[DF["v"] > 0], entry="entry", start=50, times=53).risk(53, 1)
    assert results[0].subgroups(DF["v"] > 0, 53, 1)[True].estimate == pytest.approx(alone.estimate)


@pytest.mark.parametrize("last_ending", [0, 1])
def test_a_stretch_with_nobody_at_risk(last_ending):
    early = cohort(100).assign(entry=0, t=lambda df: df["t"].clip(upper=2))
    early.loc[early["t"] == 2, "e"] = last_ending
    df = pd.concat([early, cohort(100, seed=1).assign(entry=3, t=lambda df: df["t"] + 3)])
    with pytest.raises(ValueError, match=r"t = 2\b.*'entry'.*start="):
        crude(df, entry="entry", times=4)
    with pytest.raises(ValueError, match=r"start=2\.5"):
        crude(df, entry="entry", start=2.5)
    found, expected = crude(df, entry="entry", times=1), crude(early, causes=1, times=1)
    assert found.latest_time <= 2
    assert found.risk(1).estimate == pytest.approx(expected.risk(1).estimate)


@pytest.mark.parametrize(
    ("entry", "options", "message"),
    [
        (DF["entry"].mask(DF.index == DF.index[3], DF["t"]), {}, "'entry'.*'t' in 1 row"),
        (DF["entry"].mask(DF.index == DF.index[3]), {}, "'entry'.* 1 row"),
        (pd.to_timedelta(DF["entry"], unit="D"), {}, "'entry'.*'t'"),
        (DF["entry"], {"start": 50, "times": 49}, r"times.*\(50\)"),
        (DF["entry"], {"start": [50, 51]}, "start"),
    ],
)
def test_bad_input_is_named(entry, options, message):
    with pytest.raises(ValueError, match=message):
        crude(DF.assign(entry=entry), entry="entry", **options)


def test_a_start_with_few_at_risk_is_warned_of():
    df = DF.assign(entry=DF["entry"].mask(np.arange(len(DF)) < 8, 45))
    with warns("small_risk_set", match="start="):
        crude(df, entry="entry", start=45, times=53)
    assert "small_risk_set" not in codes(crude(df, entry="entry", times=53))


def test_a_covariate_that_gives_the_time_of_entry():
    df = DF.assign(born=np.random.default_rng(0).normal(-DF["entry"], 0.1))
    with refuses("restated_entry", "entry"):
        fit(df, ["entry"], entry="entry")
    with warns("poor_overlap_of_entry"):
        fit(df, ["born"], entry="entry", times=53, max_degree=1, extensions=["first_order"])


def test_follow_up_that_begins_late_is_named():
    with warns("follow_up_begins_late", "t"):
        crude(DF, times=53)
    for df, options in [(DF, {"start": 0}), (cohort(), {}), (cohort().round({"t": 0}), {})]:
        assert "follow_up_begins_late" not in codes(crude(df, **options))


def test_person_time_counts_from_entry_or_the_start():
    result, df = crude(DF, entry="entry", start=50.5, times=51.5), DF.query("t > 50.5")
    years = (df["t"].clip(upper=51.5) - df["entry"].clip(lower=50.5)).clip(lower=0)
    (row,) = (row for row in result._counts() if getattr(row[0], "code", "") == "person_time")
    assert_allclose(row[1:], years.groupby(df["a"]).sum())
