"""Both influence functions against numerical derivatives, in a small discrete law."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyRegressor

from hapc_causal import dose_response, shift_tmle

_rng = np.random.default_rng(0)
N = 2000
DF = pd.DataFrame({"w": _rng.integers(2, size=N), "size": _rng.uniform(0.5, 2, N)})
DF["a"] = _rng.binomial(3, 0.4 + 0.2 * DF["w"])
DF["y"] = np.sin(DF["a"]) * (1 + DF["w"]) + DF["w"] + _rng.normal(size=N)
MASS = (DF["size"] / DF["size"].sum()).to_numpy()
W, A, NEW = DF["w"].to_numpy(), DF["a"].to_numpy(), np.array([0, 0, 1, 2])
OPTIONS = {
    "weights": "size",
    "n_folds": 1,
    "propensity_bound": 0,
    "outcome_learner": DummyRegressor(),
}


def law(mass):
    """P(W, A) and E[Y | W, A], each of shape (2, 4)."""
    joint, totals = (np.bincount(4 * W + A, mass * y).reshape(2, 4) for y in (1, DF["y"]))
    return joint / joint.sum(), totals / joint


def derivatives(functional, rows, step=1e-6):
    """Towards a point mass at each row, scaled as a row's influence is."""
    moves = step * (np.eye(N)[rows] - MASS)
    slopes = [functional(*law(MASS + move)) - functional(*law(MASS - move)) for move in moves]
    return N * MASS[rows] * np.array(slopes) / (2 * step)


def with_fits(result, **fits):
    analysis = result._analysis
    return replace(analysis, repeats=[replace(analysis.repeats[0], **fits)])


def test_the_policys_influence():
    def effect(joint, means):
        return np.sum(joint * (means[:, NEW] - means))

    joint, means = law(MASS)
    arriving = joint @ np.eye(4)[NEW]
    analysis = with_fits(
        shift_tmle(DF, "a", "y", "w", shift=-1, limits=(0, None), **OPTIONS),
        outcome=means[W, A],
        q_shifted=means[W, NEW[A]],
        ratio=(arriving / joint)[W, A],
    )
    (found,) = analysis.influence(analysis.estimand("ATE", 1))
    assert found.value == pytest.approx(effect(joint, means))
    np.testing.assert_allclose(found.influence[:50], derivatives(effect, range(50)), atol=1e-6)


@pytest.mark.parametrize("dose", range(4))
def test_the_curves_influence(dose):
    def curve(joint, means):
        return joint.sum(axis=1) @ means

    joint, means = law(MASS)
    independent = np.outer(joint.sum(axis=1), joint.sum(axis=0))
    analysis = with_fits(
        dose_response(DF, "a", "y", "w", doses=[dose], **OPTIONS),
        outcome=means[W, A],
        q_shifted=curve(joint, means)[A],
        centred_fits=(means - curve(joint, means))[W],
        ratio=(independent / joint)[W, A],
    )
    (found,) = analysis.influence(analysis.estimand("EY0", 0))
    assert found.value == pytest.approx(curve(joint, means)[dose])
    # The residuals carry a correction of 0.08% for the four coefficients.
    expected = derivatives(lambda *both: curve(*both)[dose], range(50))
    np.testing.assert_allclose(found.influence[:50], expected, rtol=2e-3, atol=2e-3)
