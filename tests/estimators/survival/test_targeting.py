"""The targeted curves solve the efficient equations, and are curves."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.dummy import DummyClassifier

from benchmarks import survival_scenarios as scenarios
from hapc_causal import HAPCWarning, survival_tmle
from hapc_causal.estimators.survival import analysis as targeting
from tests.estimators.survival.helpers import cohort, fit


def test_influence_is_that_of_the_backward_recursion():
    """The textbook form, from the targeted hazards, on times that are all on the grid."""
    df = cohort(causes=2)
    df["t"] = np.ceil(df["t"]).clip(upper=6)
    result = fit(df, times=4, propensity_bound=0)
    analysis, arm, cause = result._analysis, 1, 0
    ending = analysis.follow_up.ending
    steps = list(targeting._target(analysis.arm(arm)))
    ahead, correction = np.zeros(len(df)), np.zeros(len(df))
    for k, step in reversed(list(enumerate(steps[:4], 1))):
        risk = step.hazards[cause] + (1 - step.hazards.sum(axis=0)) * ahead
        happened = (df["t"] == k) & (ending < 2)
        outcome = np.where(happened, ending == cause, ahead)
        correction[step.period.rows] += step.period.weights * (outcome - risk)[step.period.rows]
        ahead = risk
    estimates = result.risk(4, analysis.follow_up.causes[cause])
    assert estimates["EY1"].estimate == pytest.approx(ahead.mean())
    influence = estimates.weights_and_influence("EY1")["influence"]
    assert_allclose(influence, ahead - ahead.mean() + correction, atol=1e-9)
    assert abs(correction.mean()) < 1e-9


@pytest.mark.parametrize(
    ("blind", "unbiased"),
    [
        (["outcome_learner"], True),
        (["censoring_learner", "propensity_learner"], True),
        (["outcome_learner", "censoring_learner"], False),
    ],
)
def test_either_the_hazards_or_the_weights_remove_the_bias(blind, unbiased):
    scenario = scenarios.SCENARIOS["dropout"]
    df, truth = scenarios.draw(scenario, 6500, seed=0), scenarios.truth(scenario).risk[0]
    options = dict.fromkeys(blind, DummyClassifier()) | {"times": 36, "n_folds": 1, "max_degree": 1}
    effect = survival_tmle(df, "A", "time", "event", ["W1", "W2", "W3", "W5"], **options).risk(36)
    assert (abs(effect.estimate - truth) < 3 * effect.std_error) == unbiased


ROW = st.tuples(st.integers(0, 30), st.integers(0, 3), st.integers(-9, 9), st.integers(1, 100))


@settings(max_examples=10, deadline=None, derandomize=True, phases=[Phase.generate])
@given(st.lists(ROW, min_size=8, max_size=50).filter(lambda rows: any(row[1] for row in rows)))
def test_any_study_gives_rising_risks_that_sum_to_at_most_one(rows):
    df = pd.DataFrame(rows, columns=["t", "e", "u", "w"]).assign(a=np.arange(len(rows)) % 2)
    end = df.groupby("a")["t"].max().min()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", HAPCWarning)
        result = fit(df, ["u"], times=end, weights="w", censored=0, causes=[1, 2, 3])
        curves = result.curves()
    assert curves.notna().all(axis=None)
    limits = curves[["band_lower", "ci_lower", "estimate", "ci_upper", "band_upper"]]
    assert (np.diff(limits, axis=1) > -1e-12).all()
    for name in ("EY0", "EY1"):
        risks = curves[curves["estimand"] == name].pivot(index="time", columns="cause")["estimate"]
        total = risks.drop(columns="any", errors="ignore").sum(axis=1)
        assert (np.diff(risks, axis=0, prepend=0) >= 0).all()
        assert total.max() <= 1 + 1e-12
        area = np.diff(total.index) @ total.iloc[:-1]
        assert result.rmst(end)[name].estimate == pytest.approx(end - area, abs=1e-6)
