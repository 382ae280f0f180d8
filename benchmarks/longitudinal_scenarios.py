"""Simulated cohorts whose treatment changes over time, and the truth under any strategy.

A frailty that the analyst never sees moves the covariates and the outcome, and not the treatment.
`LTMLE_RMSE` is the error of R's `ltmle` 1.3-0, with its default linear models, on 100 draws of
1,000 people from the same laws.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy.special import expit

W, L = ["W1", "W2", "W3"], ["L1", "L2"]
LTMLE_RMSE = {
    "feedback": 0.151,
    "curved": 0.657,
    "competing": 0.039,
    "threshold": 0.138,
    "weak": 0.119,
}


@dataclass(frozen=True)
class Scenario:
    """Functions of the state s, whose L1, L2 and A are lists that start with a 0 before entry.

    ``thresholds`` are the strategies: treat from the first period in which L1 is below it.
    """

    n_periods: int
    covariates: Callable
    propensity: Callable
    censoring_log_odds: Callable
    outcome: Callable | None = None
    hazards: Callable | None = None
    thresholds: dict = field(default_factory=lambda: {"never": -np.inf, "always": np.inf})


def illness(s, rng):
    severity = 0.2 + 0.4 * s.L1[-1] + 0.3 * (s.W1 + s.frailty) - 0.5 * s.A[-1]
    symptom = expit(s.L2[-1] + 0.4 * s.W2 - 0.5 * s.A[-1] - 0.6)
    return severity + rng.uniform(-1.2, 1.2, s.n), rng.binomial(1, symptom)


def swings(s, rng):
    first, second = rng.uniform(-1, 1, (2, s.n))
    return 0.3 * s.L1[-1] + first * (1 - s.A[-1] / 4), 0.2 * s.L2[-1] + second


def falling_count(s, rng):
    start = s.L1[-1] if s.period > 1 else 1 + s.W1 / 2
    count = rng.normal(start + 0.6 * s.A[-1] - 0.1 * s.frailty - 0.35, 0.45)
    return count, rng.binomial(1, expit(0.3 * s.frailty - 0.7 * count - 1))


def habit(s):
    return 2 * s.A[-1] - 1 if s.period > 1 else 0


def trendless(s, k=-1):
    return 1.3 * s.L1[k] ** 2 + 0.6 * (np.abs(s.L2[k]) > 0.5) + 1.1 * s.L2[k] * s.W1 - 0.755


def starting_or_staying(s):
    x, symptom = s.L1[-1], s.L2[-1]
    if s.period == 1:
        return expit(0.8 * x + 0.3 * (s.W3 - 1))
    return expit(np.where(s.A[-1], 2.9 - 0.4 * (x + symptom), 0.6 * x + 0.4 * symptom - 3.2))


def rarely_helped(s, rng):
    harm = sum(x * (0.25 - 0.15 * a) - 0.05 * a for x, a in zip(s.L1, s.A, strict=True))
    return rng.binomial(1, expit(harm + 0.3 * (s.W2 + s.frailty) - 0.4))


SCENARIOS = {
    "feedback": Scenario(
        4,
        illness,
        lambda s: expit(1.5 * habit(s) + 0.7 * s.L1[-1] + 0.3 * s.L2[-1] + 0.2 * s.W3 - 0.3),
        lambda s: 0.4 * s.L1[-1] - 0.3 * s.A[-1] - 3.1,
        lambda s, rng: rng.normal(
            0.4 * (sum(s.L1) + s.W1) + 0.3 * s.L2[-1] - 0.1 * sum(s.A) + 0.5 * s.frailty
        ),
    ),
    "curved": Scenario(
        3,
        swings,
        lambda s: expit(habit(s) + 0.9 * trendless(s) + 0.2 * s.W3 - 0.1),
        lambda s: 0.5 * trendless(s) - 3,
        lambda s, rng: rng.normal(
            0.8 * sum(trendless(s, k) for k in (1, 2, 3))
            - 0.2 * sum(s.A)
            + 0.3 * (s.W2 + s.frailty)
        ),
    ),
    "competing": Scenario(
        12,
        illness,
        starting_or_staying,
        lambda s: s.L1[-1] * (0.7 - 0.4 * s.A[-1]) + 0.3 * s.L2[-1] - 3.6,
        hazards=lambda s: [
            expit(0.6 * s.L1[-1] + 0.3 * (s.L2[-1] + s.frailty) - 0.1 * s.A[-1] - 2.9) / 2,
            expit(0.4 * (s.W2 + s.A[-1]) + 0.2 * s.L1[-1] + 0.04 * s.period - 3.7) / 2,
        ],
    ),
    "threshold": Scenario(
        6,
        falling_count,
        lambda s: np.maximum(s.A[-1], expit(0.5 * s.L2[-1] - 1.3 * s.L1[-1] - 0.9)),
        lambda s: 0.4 * s.L2[-1] - 0.3 * s.L1[-1] - 3.6,
        lambda s, rng: rng.normal(
            0.6 * s.L1[-1]
            + 0.4 * (np.clip(s.L1, None, 0).sum(axis=0) - s.frailty)
            - 0.08 * sum(s.A)
            + 0.3 * s.W2
        ),
        thresholds={"late": -0.5, "early": 0.3},
    ),
    "weak": Scenario(
        6,
        illness,
        lambda s: expit(habit(s) + 0.9 * s.L1[-1] + 0.5 * s.L2[-1] - 0.7),
        lambda s: 0.3 * s.L1[-1] - 4,
        rarely_helped,
    ),
}


def simulate(scenario: Scenario, n: int, seed: int, threshold: float | None = None) -> pd.DataFrame:
    """As it happens; or given a ``threshold``, under that strategy and with nobody censored."""
    rng, before = np.random.default_rng(seed), np.zeros(n)
    baseline = {
        "W1": rng.uniform(-1, 1, n),
        "W2": rng.normal(size=n),
        "W3": rng.integers(2, size=n),
    }
    frailty = rng.uniform(-1.7, 1.7, n)
    s = SimpleNamespace(n=n, frailty=frailty, L1=[before], L2=[before], A=[before], **baseline)
    at_risk, tables = np.ones(n, dtype=bool), []
    for period in range(1, scenario.n_periods + 1):
        s.period = period
        for path, value in zip((s.L1, s.L2), scenario.covariates(s, rng), strict=True):
            path.append(value)
        if threshold is None:
            s.A.append(rng.binomial(1, scenario.propensity(s)))
            lost = rng.random(n) < expit(scenario.censoring_log_odds(s))
        else:
            s.A.append(np.maximum(s.A[-1], s.L1[-1] < threshold))
            lost = np.zeros(n, dtype=bool)
        outcome, ended = np.full(n, np.nan), lost
        if scenario.hazards:
            first, second = scenario.hazards(s)
            chance = rng.random(n)
            outcome = np.select([chance < first, chance < first + second], [1.0, 2.0])
            ended = lost | (outcome > 0)
        elif period == scenario.n_periods:
            outcome = scenario.outcome(s, rng)
        now = {"L1": s.L1[-1], "L2": s.L2[-1], "A": s.A[-1], "Y": np.where(lost, np.nan, outcome)}
        tables.append(
            pd.DataFrame({"id": np.arange(n), "period": period} | baseline | now)[at_risk]
        )
        at_risk &= ~ended
    return pd.concat(tables, ignore_index=True)


def arguments(scenario: Scenario) -> dict:
    """Those of `longitudinal_tmle`, after the table."""

    def start_below(threshold):
        return lambda history: history.groupby("id")["L1"].min() < threshold

    outcome = "event" if scenario.hazards else "Y"
    strategies = {name: start_below(one) for name, one in scenario.thresholds.items()}
    names = {"A": "A", "W": W, "L": L, "id": "id", "period": "period", outcome: "Y"}
    return names | {"strategies": strategies}


@cache
def truth(name: str, n: int = 500_000) -> np.ndarray:
    """For each strategy: the final mean, or the risk of cause 1 by each period."""
    scenario, values = SCENARIOS[name], []
    for threshold in scenario.thresholds.values():
        df = simulate(scenario, n, 0, threshold)
        risks = df["Y"].eq(1).groupby(df["period"]).sum().cumsum() / n
        values.append(risks if scenario.hazards else [df["Y"].mean()])
    return np.array(values)
