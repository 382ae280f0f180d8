"""The allowance for the fits' own error."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression

from hapc_causal import aipw, tmle
from hapc_causal.causal.fit_error import possible_bias, widening
from tests.helpers import cohort

W = ["u", "v"]


def with_the_same_fits(df, result, **options):
    given = dict(result.predictions[["q0", "q1", "g1"]])
    return tmle(df, "a", "y", W, predictions=given, **options)


@pytest.fixture(scope="module")
def noiseless():
    """An outcome with no noise and too many waves for so few rows."""
    df = cohort(400)
    wave = np.sin(9 * df["u"] * df["v"]) + np.sin(7 * df["u"])
    a = 1 * (np.random.default_rng(1).logistic(size=400) < 1.5 * wave)
    df = df.assign(a=a, y=a + wave)
    return df, tmle(df, "a", "y", W, n_folds=3)


def test_possible_bias_matches_a_worked_example():
    # Two folds, two rows and one arm. The folds' standard deviations are √2 times half the gaps.
    outcome = np.array([[[1.0], [5.0]], [[3.0], [5.0]]])
    propensity = np.array([[[0.4], [0.2]], [[0.6], [0.8]]])
    probed, weights = {"outcome": outcome, "propensity": propensity}, np.array([3.0, 1.0])
    assert_allclose(possible_bias(probed, weights), [0.75 * 2 * 1.0 * 0.1 / 0.5])
    assert possible_bias({"outcome": outcome}, weights) is None
    assert possible_bias({name: fits[:1] for name, fits in probed.items()}, weights) is None


def test_widening_starts_smoothly_from_a_harmless_bias():
    assert [widening(0.29, 1.0), widening(1.0, 0.0)] == [1, 1]
    assert 1 < widening(0.31, 1.0) < 1.01 < widening(1.0, 1.0) == widening(5.0, 5.0)


def test_unsettled_fits_widen_the_interval_and_say_so(noiseless):
    df, result = noiseless
    plain = with_the_same_fits(df, result)
    assert result.estimate == pytest.approx(plain.estimate)
    assert result.std_error > 1.05 * plain.std_error
    for text in (str, lambda one: one.methods()):
        assert "widened" in text(result)
        assert "widened" not in text(plain)


def test_a_projection_on_nothing_allows_for_the_same_bias_as_the_effect(noiseless):
    df, result = noiseless
    both = result, with_the_same_fits(df, result)
    effect = [one.std_error for one in both]
    projected = [one.projection([])["std_error"][0] for one in both]
    # The manual's formula, solved for the bias.
    biases = [(wide**2 - plain**2) / 2 + (0.3 * plain) ** 2 for wide, plain in (effect, projected)]
    assert biases[1] == pytest.approx(biases[0])


@pytest.mark.parametrize("estimand", ["ATE", "ATO", "EY1"])
def test_the_methods_give_the_widening_of_the_estimand_asked_for(noiseless, estimand):
    df, result = noiseless
    factor = result[estimand].std_error / with_the_same_fits(df, result)[estimand].std_error
    stated = re.findall(r"allow for it, by up to (\d+)%", result.methods(estimand))
    assert int(*stated) == np.ceil(100 * factor - 100 - 1e-6)


def test_the_allowance_follows_the_outcomes_units(noiseless):
    df, result = noiseless
    scaled = tmle(df.assign(y=1000 * df["y"]), "a", "y", W, n_folds=3)
    assert scaled.std_error == pytest.approx(1000 * result.std_error, rel=1e-4)


@pytest.mark.parametrize(
    "options", [{"variance": "influence"}, {"propensity_learner": LogisticRegression()}]
)
def test_there_is_none_for_the_plain_variance_or_a_users_learner(noiseless, options):
    assert "widened" not in str(aipw(noiseless[0], "a", "y", W, n_folds=3, **options))


def test_an_ordinary_study_is_left_as_it_is():
    df = cohort(300)
    result = tmle(df, "a", "y", W)
    assert_allclose(
        result.to_frame()["std_error"], with_the_same_fits(df, result).to_frame()["std_error"]
    )
