"""Simulated times to an event, whose true curves and efficient standard errors are known.

Each cause, and censoring, has an independent Weibull time given the covariates and the arm.
Follow-up closes at 1.2 times the horizon. Every kind of row has a propensity between 0.1 and 0.9,
and a chance of at least 0.2 of being uncensored at the horizon.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import qmc


class Clock(NamedTuple):
    """A wait whose cumulative hazard at t is exp(log_hazard) * (t / horizon) ** shape."""

    log_hazard: np.ndarray
    shape: np.ndarray | float = 1.0


class Scenario(NamedTuple):
    """The covariates W are uniform on [-1, 1], but for the last, which is yes/no.

    Every row with an event is sampled, and the others with the chance ``subcohort``.
    """

    horizon: float
    n_covariates: int
    propensity: Callable
    causes: Callable
    censoring: Callable
    subcohort: float = 1.0

    def cohort_size(self, n: int) -> int:
        """Of a case-cohort study's ``n`` rows, half are the subcohort and about half the cases."""
        return n if self.subcohort == 1 else round(n / 2 / self.subcohort)


def _bends(W):
    """A U shape, a band and a pure interaction, none of which has a linear trend."""
    return 1.5 * (W[0] ** 2 - 1 / 3) + 0.8 * ((abs(W[1]) > 0.5) - 0.5) + 0.8 * W[2] * W[3]


SCENARIOS = {
    # Cox and logistic models with main effects are right.
    "proportional": Scenario(
        5.0, 6,
        lambda W: expit(-0.2 + 0.8 * W[0] - 0.6 * W[1] + 0.4 * W[5]),
        lambda W, A: [
            Clock(-0.7 - 0.5 * A + 0.8 * W[0] - 0.6 * W[1] + 0.5 * W[2] + 0.4 * W[5], 1.3)
        ],
        lambda W, A: Clock(-1.0 + 0.3 * A + 0.6 * W[0] + 0.4 * W[2]),
    ),
    # Treatment, the event and censoring share a cause that main effects cannot see.
    "curved": Scenario(
        5.0, 5,
        lambda W: expit(0.95 * _bends(W) + 0.1 * W[4] - 0.05),
        lambda W, A: [Clock(-0.6 - 0.5 * A + 1.1 * _bends(W) + 0.3 * W[4], 1.2)],
        lambda W, A: Clock(-1.1 + 0.2 * A + 0.5 * _bends(W)),
    ),
    # Early harm and late benefit: the curves cross at about half the horizon.
    "crossing": Scenario(
        24.0, 4,
        lambda W: expit(0.9 * W[0] + 0.6 * W[1] + 0.4 * W[3] - 0.2),
        lambda W, A: [Clock(-0.2 - 0.7 * A + 0.8 * W[0] + 0.5 * W[1] + 0.3 * W[3], 1.7 - 1.1 * A)],
        lambda W, A: Clock(-1.0 - 0.3 * A + 0.7 * W[0] + 0.4 * W[2], 1.2),
    ),
    # Treatment lowers the hazard of cause 1, and raises that of cause 2.
    "competing": Scenario(
        10.0, 5,
        lambda W: expit(0.9 * W[0] - 0.6 * W[1] + 0.5 * W[4] - 0.25),
        lambda W, A: [
            Clock(-0.8 - 0.4 * A + 0.9 * W[0] + 0.5 * W[2] + 0.4 * W[4]),
            Clock(-0.9 + 0.4 * A + 0.8 * W[1] + 0.5 * W[2], 1.6),
        ],
        lambda W, A: Clock(-1.0 + 0.3 * A + 0.6 * W[0] - 0.4 * W[1]),
    ),
    # About 45 events in 1,000 rows, and over half the rows are lost before the horizon.
    "rare": Scenario(
        365.0, 6,
        lambda W: expit(-0.5 + 0.9 * W[0] + 0.5 * W[1] + 0.4 * W[5]),
        lambda W, A: [Clock(-2.9 - 0.5 * A + 1.1 * W[0] + 0.6 * W[1] + 0.5 * W[5])],
        lambda W, A: Clock(-0.15 + 0.1 * A + 0.35 * W[0] + 0.15 * W[2], 0.9),
    ),
    # The frail drop out of the treated arm, and the fit out of the other. Frailty does not
    # affect treatment, so weighting for treatment alone leaves all of that bias.
    "dropout": Scenario(
        36.0, 5,
        lambda W: expit(0.7 * W[2] + 0.4 * W[4] - 0.2),
        lambda W, A: [Clock(-1.1 - 0.5 * A + 1.2 * W[0] + 1.2 * (W[1] > 0.2) + 0.4 * W[2])],
        lambda W, A: Clock(-0.9 + (2 * A - 1) * (0.7 * W[0] + 1.3 * ((W[1] > 0.2) - 0.5)), 0.7),
    ),
    # About 1% have the event. They are all sampled, and 1% of the rest.
    "case_cohort": Scenario(
        8.0, 4,
        lambda W: expit(-0.4 + 0.9 * W[0] + 0.5 * W[1] + 0.4 * W[3]),
        lambda W, A: [Clock(-5.5 + 0.7 * A + 1.1 * W[0] + 0.6 * W[1] + 0.4 * W[3], 1.2)],
        lambda W, A: Clock(-1.2 + 0.1 * A + 0.6 * W[0] + 0.3 * W[2]),
        subcohort=0.01,
    ),
}  # fmt: skip


def draw(scenario: Scenario, n: int, seed: int) -> pd.DataFrame:
    """One study: W1, W2, ..., A, time, and event (0 if censored, and otherwise the cause).

    A case-cohort study has a weight too.
    """
    rng, n = np.random.default_rng(seed), scenario.cohort_size(n)
    W = _with_last_binary(rng.uniform(-1, 1, (scenario.n_covariates, n)))
    A = (rng.random(n) < scenario.propensity(W)).astype(int)
    clocks = [*scenario.causes(W, A), scenario.censoring(W, A)]
    waits = scenario.horizon * np.array(
        [(rng.exponential(size=n) / np.exp(log)) ** (1 / shape) for log, shape in clocks]
    )
    waits[-1] = np.minimum(waits[-1], 1.2 * scenario.horizon)
    study = pd.DataFrame({f"W{j}": column for j, column in enumerate(W, 1)})
    study = study.assign(A=A, time=waits.min(axis=0), event=(waits.argmin(axis=0) + 1) % len(waits))
    if scenario.subcohort == 1:
        return study
    chance = np.where(study["event"], 1, scenario.subcohort)
    return study.assign(weight=1 / chance)[rng.random(n) < chance].reset_index(drop=True)


def covariate_names(study: pd.DataFrame) -> list[str]:
    return [name for name in study if name.startswith("W")]


class Truth(NamedTuple):
    """Each arm's ``risks`` of cause 1 at ``times``, and the arms' differences at the horizon.

    ``risk`` and ``rmst`` hold the difference, and the standard deviation of its efficient
    influence curve.
    """

    times: np.ndarray
    risks: np.ndarray
    risk: tuple[float, float]
    rmst: tuple[float, float]


@cache
def truth(scenario: Scenario) -> Truth:
    """By quadrature over the covariates, and in 400 steps backwards from the horizon."""
    points = qmc.Sobol(scenario.n_covariates, rng=0).random_base2(14)
    W = _with_last_binary(2 * points.T - 1)
    edges = np.linspace(0, 1, 401)[:, None] ** 2
    widths = scenario.horizon * np.diff(edges[:, 0])

    def cumulative(clock, at):
        return np.exp(clock.log_hazard) * at**clock.shape

    risks, means, noise = [], [], np.zeros(2)
    for arm, share in enumerate([1 - scenario.propensity(W), scenario.propensity(W)]):
        A = np.full(len(points), arm)
        steps = np.diff([cumulative(clock, edges) for clock in scenario.causes(W, A)], axis=1)
        total = steps.sum(axis=0)
        hazard, surviving = -np.expm1(-total), np.exp(total - total.cumsum(axis=0))
        first = hazard * steps[0] / total
        risks.append(np.append(0, np.mean(surviving * first, axis=1).cumsum()))
        uncensored = np.exp(-cumulative(scenario.censoring(W, A), (edges[1:] + edges[:-1]) / 2))
        # The risk of cause 1, and the time free of events, that are still to come.
        ahead = np.zeros((2, len(points)))
        for k in reversed(range(len(widths))):
            chances = np.array([first[k], hazard[k] - first[k], 1 - hazard[k]])[:, None]
            half = widths[k] / 2
            ends = [[1], [half]], [[0], [half]], np.add(ahead, [[0], [2 * half]])
            outcomes = np.array(np.broadcast_arrays(*ends))
            ahead = np.sum(chances * outcomes, axis=0)
            variance = np.sum(chances * (outcomes - ahead) ** 2, axis=0)
            noise += np.mean(variance * surviving[k] / (share * uncensored[k]), axis=1)
        means.append(ahead)
    effects = means[1] - means[0]
    pairs = zip(effects.mean(axis=1), np.sqrt(noise + effects.var(axis=1)), strict=True)
    return Truth(scenario.horizon * edges[:, 0], np.array(risks), *pairs)


def _with_last_binary(W: np.ndarray) -> np.ndarray:
    return np.vstack([W[:-1], W[-1] > 0])
