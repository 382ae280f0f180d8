"""The bias that the nuisance fits leave, measured against the true functions."""

import numpy as np
import pytest
from scipy.special import expit

from hapc_causal.fitting.nuisance_fitter import NuisanceFitter

TRAIN, TEST = np.arange(1500), np.arange(1500, 3000)


@pytest.mark.parametrize("seed", range(2))
def test_a_faint_bump_among_ten_columns_leaves_little_bias(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(3000, 10))
    bump = np.exp(-((X[:, 1] + X[:, 6]) ** 2 + X[:, 6] ** 2) / 2)
    propensity, mean = expit(2 * bump - 0.7), 1.5 * bump + 0.5 * X[:, 0]
    arm = rng.binomial(1, propensity)
    y = mean + arm + rng.normal(size=3000)

    fitter = NuisanceFitter(X, "library", "forward", seed)
    design = {"binary": False, "weights": None, "groups": None}
    q, _ = fitter.predict_outcome(y, arm, 2, TRAIN, TEST, undersmooth=True, **design)
    g, _ = fitter.predict_arm(arm, 2, TRAIN, TEST, outcome=y, **design)
    true_g = np.column_stack([1 - propensity, propensity])[TEST]
    by_arm = np.mean((true_g / g - 1) * (mean[TEST, None] + [0, 1] - q), axis=0)
    std_error = np.sqrt(np.mean(1 / true_g.prod(axis=1)) / len(TRAIN))
    assert abs(by_arm[1] - by_arm[0]) < 0.4 * std_error
