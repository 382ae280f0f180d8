"""With no covariates, or saturated fits, the estimates are the classical ones."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.tree import DecisionTreeClassifier
from statsmodels.duration.survfunc import CumIncidenceRight, SurvfuncRight

from hapc_causal import survival_tmle, tmle
from tests.estimators.survival.helpers import cohort, crude, fit

REFERENCE = Path(__file__).parents[2] / "reference"
ESTIMANDS = {"0": "EY0", "1": "EY1", "difference": "ATE"}


@pytest.mark.filterwarnings("error::hapc_causal.HAPCWarning", "ignore:.* by time = 1[.]")
@pytest.mark.parametrize("adjust", ["none", "W"])
@pytest.mark.parametrize("weighted", [0, 1])
@pytest.mark.parametrize("clustered", [0, 1])
def test_matches_r(adjust, weighted, clustered):
    df = pd.read_csv(REFERENCE / "survival_input.csv")
    expected = pd.read_csv(REFERENCE / "survival_expected.csv", dtype={"cause": str, "arm": str})
    expected = expected.query("adjust == @adjust & weighted == @weighted & clustered == @clustered")
    options = {"weights": "weight"} if weighted else {}
    options |= {"cluster": "cluster"} if clustered else {}
    if adjust == "W":
        learners = ["outcome_learner", "propensity_learner", "censoring_learner"]
        options |= dict.fromkeys(learners, DecisionTreeClassifier()) | {"propensity_bound": 0}
    W = ["W"] if adjust == "W" else []
    result = survival_tmle(
        df, "A", "time", "event", W, times=[3, 6, 9, 12], n_folds=1, variance="influence", **options
    )
    units = df["cluster"].nunique() if clustered else len(df)
    assert len(expected) == 96
    for (quantity, cause, time), rows in expected.groupby(["quantity", "cause", "time"]):
        arguments = (time,) if quantity == "rmst" else (time, cause)
        estimates = getattr(result, quantity)(*arguments)
        for row in rows.itertuples():
            ours = estimates[ESTIMANDS.get(row.arm, "RR" if quantity == "risk" else "MR")]
            value = np.log(ours.estimate) if row.arm == "log_ratio" else ours.estimate
            assert value == pytest.approx(row.estimate, abs=1e-6)
            assert ours.std_error * np.sqrt(1 - 1 / units) == pytest.approx(row.se, abs=1e-6)


@pytest.mark.parametrize("decimals", [1, 10])
def test_the_grid_does_not_move_kaplan_meier(decimals):
    """There are far more times than periods; with one decimal, ties and events at 0 too."""
    df = cohort(400).round({"t": decimals})
    result, times = crude(df, times=4), [0.5, 1.234, 4]
    for arm, own in df.groupby("a"):
        curve = SurvfuncRight(own["t"], own["e"])
        for time in times:
            k = np.searchsorted(curve.surv_times, time, "right") - 1
            risk = result.risk(time)[f"EY{arm}"]
            assert risk.estimate == pytest.approx(1 - curve.surv_prob[k], abs=1e-9)
            assert risk.std_error * np.sqrt(399 / 400) == pytest.approx(curve.surv_prob_se[k])
            widths = np.diff([0, *curve.surv_times[: k + 1], time])
            area = widths @ [1, *curve.surv_prob[: k + 1]]
            assert result.rmst(time)[f"EY{arm}"].estimate == pytest.approx(area, abs=1e-9)


@pytest.mark.filterwarnings("ignore::RuntimeWarning:statsmodels")
def test_the_grid_does_not_move_aalen_johansen():
    df = cohort(400, causes=2)
    curves = crude(df, times=3).curves().query("estimand == 'EY1'")
    own = df[df["a"] == 1]
    expected = CumIncidenceRight(own["t"], own["e"])
    for cause in (1, 2):
        ours = curves[curves["cause"] == cause]
        steps = np.searchsorted(expected.times, ours["time"], "right")
        assert_allclose(ours["estimate"], np.append(0, expected.cinc[cause - 1])[steps], atol=1e-9)


def test_without_censoring_it_agrees_with_tmle():
    df = cohort(500, censoring=0)
    df["y"] = df["t"] <= 2
    ours, theirs = fit(df, times=2, n_folds=5).risk(2), tmle(df, "a", "y", ["u", "v"], n_folds=5)
    assert ours.estimate == pytest.approx(theirs.estimate, abs=0.25 * theirs.std_error)
    assert ours.std_error == pytest.approx(theirs.std_error, rel=0.06)

    ours, theirs = (
        crude(df, times=2).risk(2),
        tmle(df, "a", "y", [], n_folds=1, variance="influence"),
    )
    for name in ("EY0", "EY1", "ATE", "RR"):
        assert_allclose(ours[name].ci, theirs[name].ci, atol=1e-7)
