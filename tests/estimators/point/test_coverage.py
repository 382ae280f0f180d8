"""Seeded simulations with quick, correct nuisance fits. The default learners are in benchmarks/."""

import numpy as np
import pytest
from scipy.integrate import dblquad
from scipy.special import expit

from hapc_causal import aipw, tmle
from tests.helpers import TRUE_FITS, cohort

pytestmark = [
    pytest.mark.filterwarnings("ignore::hapc_causal.HAPCWarning"),
    pytest.mark.parametrize("estimator", [tmle, aipw]),
]
N_DRAWS = 200
# Half the rows are treated, and (u, v) has density 1/4.
TRUE_ATT = dblquad(lambda v, u: (1 + u) * expit(1.2 * u + 0.5 * v) / 2, -1, 1, -1, 1)[0]


def with_missing_outcomes(df, rng):
    df = df.assign(p0=expit(1 + df["u"]), p1=expit(0.5 - df["u"]))
    df["y"] = df["y"].where(rng.random(len(df)) < df["p1"].where(df["a"] == 1, df["p0"]))
    return df, {"predictions": TRUE_FITS | {"p_obs0": "p0", "p_obs1": "p1"}}


def sampled_unevenly(df, rng):
    chance = 0.6 + 0.3 * df["u"]
    return df.assign(w=1 / chance)[rng.random(len(df)) < chance], {"weights": "w"}


def in_unequal_clusters(df, rng):
    sizes = rng.uniform(0.2, 1.8, 35)
    cluster = rng.choice(35, len(df), p=sizes / sizes.sum())
    effects = rng.normal(0, 0.7, 35)[cluster]
    return df.assign(c=cluster, y=df["y"] + df["a"] * effects), {"cluster": "c"}


def as_drawn(df, rng):
    return df, {}


def fit(estimator, design, n, seed, **wrong):
    df, options = design(cohort(n, seed), np.random.default_rng([seed, 1]))
    return estimator(
        df.assign(**wrong), "a", "y", [], n_folds=1, **{"predictions": TRUE_FITS} | options
    )


@pytest.mark.parametrize("design", [as_drawn, with_missing_outcomes, sampled_unevenly])
def test_one_right_model_is_enough_and_none_is_not(estimator, design):
    truth = {"ATE": 1, "ATT": TRUE_ATT, "ATC": 2 - TRUE_ATT}
    wrong_outcome, wrong_propensity = {"q0": 0.0, "q1": 0.5}, {"g1": 0.5}
    for wrong in (wrong_outcome, wrong_propensity):
        result = fit(estimator, design, 50_000, 0, **wrong)
        for name, value in truth.items():
            assert result[name].estimate == pytest.approx(value, abs=0.06)
    assert (
        abs(fit(estimator, design, 50_000, 0, **wrong_outcome, **wrong_propensity).estimate - 1)
        > 0.3
    )


@pytest.mark.parametrize(
    "design", [as_drawn, with_missing_outcomes, sampled_unevenly, in_unequal_clusters]
)
def test_intervals_cover_without_being_wide(estimator, design):
    results = [fit(estimator, design, 600, seed) for seed in range(N_DRAWS)]
    for name, truth in {"ATE": 1, "ATT": TRUE_ATT}.items():
        effects = [result[name] for result in results]
        coverage = np.mean([effect.ci[0] < truth < effect.ci[1] for effect in effects])
        values, errors = np.transpose([(effect.estimate, effect.std_error) for effect in effects])
        # Three Monte Carlo standard errors each.
        assert coverage > 0.95 - 3 * np.sqrt(0.95 * 0.05 / N_DRAWS)
        assert errors.mean() / values.std() == pytest.approx(1, abs=3 / np.sqrt(2 * N_DRAWS))
