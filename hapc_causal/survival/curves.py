"""Whole risk curves, with pointwise intervals and simultaneous bands.

A band is a set of intervals at the level at which all of them hold together. That level is far
out in the tails, and a curve's start rests on a handful of events, or on none. A normal interval
fails there. So an arm's limits are Clopper and Pearson's on its effective number of rows (Korn and
Graubard, 1998), and a difference's are built from the two arms' (Zou and Donner, 2008).
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betaincinv, ndtri, stdtrit

from hapc_causal._runtime.arrays import FloatArray
from hapc_causal.causal.cautions import effective_size
from hapc_causal.causal.inference import infer, limits, over_repeats, simultaneous_level
from hapc_causal.causal.keys import Key
from hapc_causal.survival.analysis import Measure, SurvivalAnalysis

_MOST_TIMES = 100


@dataclass(frozen=True)
class Curve:
    """An estimand at each time. ``ci`` and ``band`` have the shape (2, n_times)."""

    estimate: FloatArray
    std_error: FloatArray
    ci: FloatArray
    band: FloatArray


def curve_times(analysis: SurvivalAnalysis, reported: FloatArray) -> FloatArray:
    """The reported times, and up to the last of them the times of events, thinned if many."""
    follow_up = analysis.follow_up
    events = follow_up.time[follow_up.had(None, reported.max())]
    if len(np.unique(events)) > _MOST_TIMES:
        shares = np.linspace(0, 1, _MOST_TIMES // 2)
        # By rank and by the clock, so that neither a rush of events nor a lull is drawn coarsely.
        even = np.sort(events)[np.searchsorted(np.sort(events), shares[:-1] * events.max())]
        events = np.append(np.quantile(events, shares, method="inverted_cdf"), even)
    return np.union1d(events, reported)


def risk_curves(
    analysis: SurvivalAnalysis, cause: int | None, times: FloatArray
) -> dict[Key, Curve]:
    """Each arm's risk of a cause, and its difference from the reference's."""
    design, measure = analysis.design, Measure("risk", times[-1], cause)
    keys = [key for key in measure.keys(len(analysis.bounds)) if key.name != "RR"]
    numbers: dict[Key, list[tuple[float, float, float]]] = defaultdict(list)
    pointwise: dict[Key, list[Any]] = defaultdict(list)
    totals: dict[Key, list[Any]] = defaultdict(list)
    sizes = []
    for by_repeat in analysis.curves(times.tolist()):
        sizes.append([effective_size(arm.known) for arm in by_repeat[0]])
        for key in keys:
            repeats = [measure.linearise(arms, key) for arms in by_repeat]
            spreads = [design.spread(one) for one in repeats]
            value, error, df = over_repeats([one.value for one in repeats], spreads)
            numbers[key].append((value, error, df))
            # `infer` knows what to do with no events, but would take each spread a second time.
            pointwise[key].append(
                limits(value, error, df, analysis.level, measure.scale(key), design)
                if error
                else infer(repeats, design, analysis.level, measure.scale(key)).ci
            )
            totals[key].append(np.mean([one.totals for one in spreads], axis=0, dtype=np.float32))
    of_arm = [key for key in keys if key.name != "ATE"]

    def arm_limits(arm: int, level: float) -> FloatArray:
        risks, errors, dfs = np.transpose(numbers[of_arm[arm]])
        return _exact_limits(risks, errors, dfs, np.transpose(sizes)[arm], level)

    curves = {}
    for key in keys:
        (values, errors, _), ci = np.transpose(numbers[key]), np.transpose(pointwise[key])
        own = np.array(totals[key], dtype=np.float64)
        level = simultaneous_level(own @ own.T, analysis.level)
        if key.name == "ATE":
            risks = [np.transpose(numbers[of_arm[arm]])[0] for arm in key.arms]
            gaps = [np.abs(arm_limits(arm, level) - risks[k]) for k, arm in enumerate(key.arms)]
            correlation = _correlation(*(totals[of_arm[arm]] for arm in key.arms))
            a, b = gaps[0][::-1], gaps[1]
            band = values + [[-1], [1]] * np.sqrt((a**2 + b**2 - 2 * correlation * a * b).clip(0))
        else:
            band = arm_limits(key.arm, level)
        band = np.array([np.minimum(band[0], ci[0]), np.maximum(band[1], ci[1])])
        curves[key] = Curve(values, errors, ci, band)
    return curves


def crude_curves(
    analysis: SurvivalAnalysis, cause: int | None, times: FloatArray, keys: list[Key]
) -> dict[Key, FloatArray]:
    """The same curves with no covariates: Kaplan and Meier's, or Aalen and Johansen's."""
    measure = Measure("risk", times[-1], cause)
    values = [
        [measure.linearise(arms, key).value for key in keys]
        for (arms,) in analysis.unadjusted().curves(times.tolist())
    ]
    return dict(zip(keys, np.transpose(values), strict=True))


def _exact_limits(
    risk: FloatArray, error: FloatArray, df: FloatArray, size: FloatArray, level: float
) -> FloatArray:
    """Limits for a risk. Until events tell otherwise, the arm counts as ``size`` rows.

    That falls with time, as censoring leaves fewer rows in which an event could be seen.
    """
    one_row, tail = 1 / size, (1 - level) / 2
    n = (risk + one_row) * (1 - risk + one_row) / (error**2 + one_row**2 * (1 + one_row))
    n = n * np.square(ndtri(tail) / stdtrit(df, tail))
    events, others = n * risk, n * (1 - risk)
    lower = np.where(events > 0, betaincinv(np.maximum(events, 1e-9), others + 1, tail), 0)
    upper = np.where(others > 0, betaincinv(events + 1, np.maximum(others, 1e-9), 1 - tail), 1)
    return np.array([lower, upper])


def _correlation(first: list[FloatArray], second: list[FloatArray]) -> FloatArray:
    """At each time, from the units' totals; 0 where either has no variance."""
    pairs = zip(first, second, strict=True)
    return np.array([a @ b / (np.linalg.norm(a) * np.linalg.norm(b) or 1.0) for a, b in pairs])
