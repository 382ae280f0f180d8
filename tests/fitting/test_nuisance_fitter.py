"""The bias that the nuisance fits leave, measured against the true functions."""

import numpy as np
import pytest
from scipy.special import expit

from benchmarks import scenarios
from hapc_causal import tmle
from hapc_causal.fitting.nuisance_fitter import NuisanceFitter
from hapc_causal.solvers.terms import LINE, Factor, Terms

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


def test_two_sets_of_terms_stay_collinear_beyond_the_narrower_ones_range():
    X = np.random.default_rng(0).lognormal(size=(200, 3))
    index = Terms.fit([(Factor(-1, LINE, 0.0, (0.6, 0.8)),)], X[:, :2])
    lines = Terms.fit([(Factor(j, LINE, 0.0),) for j in (0, 1)], X[X[:, 0] < 4])
    columns = np.column_stack([np.ones(200), lines(X)])
    assert np.linalg.matrix_rank(np.hstack([columns, index(X)])) == 4
    assert np.linalg.matrix_rank(np.hstack([columns, index.within(lines)(X)])) == 3


def test_the_treatments_index_does_not_make_an_inner_fold_explode():
    # Here it is nearly a sum of the outcome's own lines. The noise has a variance of 1.
    df = scenarios.draw(scenarios.assay, 500, 10_004)
    tried = tmle(df, "A", "Y", scenarios.covariate_names(df), random_state=10_004).selection
    assert tried.query("member == 'knots'")["risk"].max() < 5
