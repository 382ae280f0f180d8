"""Bias, error and coverage of `mediation_tmle`.

The peer is the product of coefficients, from least squares on main effects. The efficient standard
errors are those of the true nuisances at 1,000 rows, where they are known.
"""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit

import hapc_causal
from benchmarks import common
from benchmarks.exposure_scenarios import trendless

KEYS = ["scenario", "n", "seed"]
EFFECTS = ["NDE", "NIE"]


@dataclass(frozen=True)
class Scenario:
    """Functions of the covariates w, the arm a, the mediators m and three normal noises e."""

    n_covariates: int
    log_odds: Callable
    mediators: Callable
    outcome: Callable
    efficient: tuple[float, float] = (np.nan, np.nan)
    binary: bool = False

    def covariates(self, n, rng):
        w = rng.uniform(-1, 1, (self.n_covariates, n))
        return np.vstack([w[:-1], w[-1] > 0])


def straight(to_mediator=0.6, from_mediator=0.5, direct=0.4, **rest) -> Scenario:
    return Scenario(
        5,
        lambda w: 0.8 * w[0] - 0.6 * w[1] + 0.4 * w[4] - 0.2,
        lambda w, a, e: [to_mediator * a + 0.7 * w[0] + 0.5 * w[2] + e[0]],
        lambda w, a, m: direct * a + from_mediator * m[0] + 0.8 * w[0] + 0.6 * (w[2] - w[1]),
        **rest,
    )


def linked_mediators(w, a, e):
    score = 0.5 * a + 0.6 * w[0] + e[0]
    flag = 0.3 * a + 0.5 * (score + w[1]) + e[1] > 0.4
    return [score, 1.0 * flag, np.exp(0.25 * a + 0.3 * (w[2] + e[0]) + 0.5 * e[2])]


def risk_through_three(w, a, m):
    through = 0.4 * m[0] + 0.5 * (1 + a) * m[1] + 0.6 * np.log(m[2])
    return expit(through + 0.3 * a + 0.7 * w[0] + 0.5 * w[1] - 1.5)


SCENARIOS = {
    "linear": straight(efficient=(0.074, 0.047)),
    "curved": Scenario(
        5,
        lambda w: 0.95 * trendless(w) + 0.1 * w[4] - 0.05,
        lambda w, a, e: [0.7 * a + 0.8 * trendless(w) + e[0]],
        lambda w, a, m: 0.3 * a + (0.2 + 0.4 * a) * m[0] + np.tanh(m[0]) / 2 + trendless(w),
        (0.080, 0.070),
    ),
    "several": Scenario(
        6,
        lambda w: 0.8 * w[0] + 0.6 * w[1] + 0.4 * w[5] - 0.2,
        linked_mediators,
        risk_through_three,
        (0.028, 0.016),
        binary=True,
    ),
    "no_direct_path": straight(direct=0),
    "mediator_unmoved": straight(to_mediator=0),
    "mediator_idle": straight(from_mediator=0),
}


def draw(scenario: Scenario, n: int, seed: int) -> tuple[pd.DataFrame, list[str], list[str]]:
    """A study, with the names of its mediators and covariates."""
    rng = np.random.default_rng(seed)
    w = scenario.covariates(n, rng)
    a = rng.binomial(1, expit(scenario.log_odds(w)))
    m = scenario.mediators(w, a, rng.normal(size=(3, n)))
    mean = scenario.outcome(w, a, m)
    y = rng.binomial(1, mean) if scenario.binary else rng.normal(mean)
    M, W = ({f"{k}{j}": one for j, one in enumerate(own, 1)} for k, own in [("M", m), ("W", w)])
    return pd.DataFrame({"A": a, "Y": y} | M | W), list(M), list(W)


@cache
def truth(name: str) -> dict[str, float]:
    scenario, rng, n = SCENARIOS[name], np.random.default_rng(0), 2_000_000
    w, e = scenario.covariates(n, rng), rng.normal(size=(3, n))
    worlds = [(0, 0), (1, 0), (1, 1)]
    means = [scenario.outcome(w, a, scenario.mediators(w, b, e)).mean() for a, b in worlds]
    return dict(zip(EFFECTS, np.diff(means), strict=True))


def product_of_coefficients(df: pd.DataFrame, M: list[str], W: list[str]) -> list[float]:
    total, direct = (
        np.linalg.lstsq(df[["A", *columns]].assign(one=1.0), df["Y"])[0][0]
        for columns in (W, M + W)
    )
    return [direct, total - direct]


def measure(method: str, name: str, n: int, seed: int) -> dict:
    df, M, W = draw(SCENARIOS[name], n, seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", hapc_causal.HAPCWarning)
        result, seconds = common.timed(
            hapc_causal.mediation_tmle, df, "A", M, "Y", W, n_jobs=1, clock=time.process_time
        )
    record = {"seconds": seconds, "warned": bool(caught)}
    for effect, peer in zip(EFFECTS, product_of_coefficients(df, M, W), strict=True):
        found, true = result[effect], truth(name)[effect]
        record[f"{effect} error"] = found.estimate - true
        record[f"{effect} covers"] = found.ci[0] <= true <= found.ci[1]
        record[f"{effect} peer's error"] = peer - true
    return {method: record}


def report(results: pd.DataFrame) -> None:
    rows = [
        {
            "scenario": name,
            "effect": effect,
            "truth": round(truth(name)[effect], 3),
            "bias": draws[f"{effect} error"].mean(),
            "RMSE": common.rms(draws[f"{effect} error"]),
            "RMSE / efficient": common.rms(draws[f"{effect} error"]) / efficient,
            "coverage": draws[f"{effect} covers"].mean(),
            "product's RMSE": common.rms(draws[f"{effect} peer's error"]),
            "warned": draws["warned"].mean(),
            "draws": len(draws),
        }
        for name, draws in results.groupby("scenario", sort=False)
        for effect, efficient in zip(EFFECTS, SCENARIOS[name].efficient, strict=True)
    ]
    common.print_table("Natural effects, at 1,000 rows", rows)


def main() -> None:
    parser = common.make_parser(__doc__)
    common.add_selection(parser, "--scenarios", SCENARIOS)
    common.add_draw_options(parser, 100)
    common.add_store_options(parser)
    args = parser.parse_args()

    seeds, store = common.seeds(args), common.Store(args.results / "mediation", KEYS)
    if not args.report_only:
        tasks = (("tmle", name, 1000, seed) for seed, name in product(seeds, args.scenarios))
        store.complete(measure, tasks, args.jobs)
    results = store.read_all(["tmle"])
    report(results[results["seed"].isin(seeds) & results["scenario"].isin(args.scenarios)])


if __name__ == "__main__":
    main()
