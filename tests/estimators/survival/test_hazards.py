"""The person-time that a hazard is fitted to."""

import numpy as np
import pandas as pd
from scipy.special import expit

from tests.estimators.survival.helpers import fit


def test_oversampled_cases_give_the_cohorts_risk_ratio():
    rng, n = np.random.default_rng(0), 60_000
    u, v = rng.normal(size=(2, n))
    a = rng.binomial(1, expit(0.5 * u))
    wait = rng.exponential(size=n) / (0.001 * np.exp(0.7 * u + 0.5 * a))
    cohort = pd.DataFrame({"u": u, "v": v, "a": a, "t": wait.clip(max=5), "e": wait < 5})
    sample = cohort[cohort["e"] | (rng.random(n) < 0.01)]
    sample = sample.assign(w=np.where(sample["e"], 1, 100))
    risk = fit(sample, weights="w", times=5, n_folds=5).risk(5)
    # So rare an event has a risk ratio that is its hazard ratio.
    assert abs(np.log(risk["RR"].estimate) - 0.5) < 2.5 * risk["RR"].std_error < 0.5
