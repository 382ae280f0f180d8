"""The hazard's solver against fits to the table of person-periods that it never forms."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from hapc_causal.hal.hazard import FREE, HazardRegression, fit_hazard

N_PERIODS = 6


def simulate(n=600, seed=0):
    """Group 0 matters, group 1 is noise, and group 2 is the change of group 0 over time."""
    rng = np.random.default_rng(seed)
    steady = np.column_stack([np.ones(n), rng.normal(size=(n, 12))])
    basis = np.array([np.ones(N_PERIODS), np.linspace(-1, 1, N_PERIODS)])
    offset = np.full((n, N_PERIODS), -2.0)
    link = offset + (steady[:, 1] - steady[:, 2])[:, None] + np.outer(steady[:, 1], basis[1])
    failed = rng.random(link.shape) < expit(link)
    at_risk = np.cumsum(failed, axis=1) - failed == 0
    group = np.repeat([FREE, 0, 1, 2], [1, 2, 10, 2])
    events = (failed & at_risk) @ basis.T
    regression = HazardRegression(
        steady, steady[:, 1:3], basis, group, offset, 1.0 * at_risk, events, np.ones(n), None
    )
    return regression, failed


@pytest.mark.parametrize("lasso", [False, True])
def test_the_fit_is_the_optimum_on_the_table_of_person_periods(lasso):
    regression, failed = simulate()
    fit = fit_hazard(regression, lasso=lasso)
    person, period = np.nonzero(regression.exposure)
    over_time = regression.varying[person] * regression.time_basis[1, period, None]
    X = np.hstack([regression.steady[person], over_time])
    slope = (X.T @ (failed[person, period] - expit(X @ fit.coefficients - 2)))[1:]
    penalty, coefficients = fit.penalties[regression.group[1:]], fit.coefficients[1:]
    if lasso:
        pull = np.sqrt(2 * penalty)
        expected = np.where(
            coefficients == 0, slope.clip(-pull, pull), pull * np.sign(coefficients)
        )
        assert (coefficients == 0).any()
    else:
        expected = penalty * coefficients
    assert_allclose(slope, expected, atol=0.1)


def test_noise_is_penalised_and_signal_is_not():
    fit = fit_hazard(simulate()[0])
    assert fit.penalties[1] > 100 * fit.penalties[[0, 2]].max()
    assert_allclose(fit.coefficients[[1, 2, 13, 14]], [1, -1, 1, 0], atol=0.25)


def test_copies_within_a_cluster_are_not_taken_for_evidence():
    regression, _ = simulate(100)
    rows = np.repeat(np.arange(100), 20)
    fields = ["steady", "varying", "offset", "exposure", "events", "weights"]
    copied = replace(regression, **{name: getattr(regression, name)[rows] for name in fields})
    naive, clustered = (fit_hazard(replace(copied, cluster=one)) for one in (None, rows))
    noise = regression.group == 1
    assert np.abs(clustered.coefficients[noise]).sum() < np.abs(naive.coefficients[noise]).sum() / 2
