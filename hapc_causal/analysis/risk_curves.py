"""Whole risk curves, with pointwise intervals and simultaneous bands.

A band is a set of intervals at the level at which all of them hold together. That level is far
out in the tails, and a curve's start rests on a handful of events, or on none. A normal interval
fails there. So an arm's limits are Clopper and Pearson's on its effective number of rows (Korn and
Graubard, 1998), and a difference's are built from the two arms' (Zou and Donner, 2008).
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from hapc_causal._runtime.arrays import BoolArray, FloatArray
from hapc_causal.analysis.base import Analysis, combine
from hapc_causal.analysis.estimands import Estimand
from hapc_causal.inference.intervals import Inferred, infer, simultaneous_level
from hapc_causal.inference.linearised import Linearised
from hapc_causal.sample.study import Study


@dataclass(frozen=True)
class Curve:
    """An estimand at each time. ``ci`` and ``band`` have the shape (2, n_times).

    ``n_rows`` has the rows that each point rests on.
    """

    estimate: FloatArray
    std_error: FloatArray
    ci: FloatArray
    band: FloatArray
    n_rows: Sequence[float]


# By the estimand's name and arm.
Curves = dict[tuple[str, int], Curve]


@dataclass(frozen=True)
class Traced:
    """One data set's estimands at each time, and their covariances.

    Those are each estimand's between the times, and each arm's with the reference at each time.
    ``sizes`` has each arm's effective number of rows, of shape (n_times, n_arms).
    """

    found: dict[tuple[str, int], list[Inferred]]
    covariances: dict[tuple[str, int], FloatArray]
    with_reference: dict[int, FloatArray]
    sizes: FloatArray
    n_rows: dict[tuple[str, int], list[float]]

    def values(self, key: tuple[str, int]) -> FloatArray:
        return np.array([one.estimate.estimate for one in self.found[key]])


def risk_curves(
    analyses: Sequence[Analysis], traces: Sequence[Traced], event_weights: Sequence[float]
) -> Curves:
    """Each arm's risk and its difference from the reference's, given each `weight_of_an_event`.

    Over imputed data sets, each time is pooled by Rubin's rules, and so are the covariances.
    """
    first = analyses[0]
    of_arm = [("EY1" if arm else "EY0", arm) for arm in first.compared.arms]
    numbers = {}
    for key in traces[0].found:
        by_time = zip(*(trace.found[key] for trace in traces), strict=True)
        pooled = [
            combine(analyses, own, "logit" if key in of_arm else "identity") for own in by_time
        ]
        numbers[key] = np.transpose([(e.estimate, e.std_error, df, *e.ci) for e, df, _ in pooled])

    def covariance(
        within: list[FloatArray], one: tuple[str, int], other: tuple[str, int]
    ) -> FloatArray:
        a, b = (np.array([trace.values(key) for trace in traces]) for key in (one, other))
        m, between = len(traces), (a - a.mean(axis=0)).T @ (b - b.mean(axis=0))
        between *= (1 + 1 / m) / max(m - 1, 1)
        return np.mean(within, axis=0) + (between if one == other else np.diag(between))

    def arm_limits(arm: int, level: float) -> FloatArray:
        risks, errors, dfs = numbers[of_arm[arm]][:3]
        # One more event moves a risk near 0, and one more survivor a risk near 1.
        weight = risks + (1 - risks) * event_weights[arm]
        size = np.mean([trace.sizes[:, arm] for trace in traces], axis=0)
        return _exact_limits(risks, errors, dfs, size / weight, level)

    curves = {}
    for key, (values, errors, _, *ci) in numbers.items():
        over_time = covariance([trace.covariances[key] for trace in traces], key, key)
        level, arm = simultaneous_level(over_time, first.level), key[1]
        if key in of_arm:
            band = arm_limits(arm, level)
        else:
            a, b = (np.abs(arm_limits(k, level) - numbers[of_arm[k]][0]) for k in (0, arm))
            shared = covariance([one.with_reference[arm] for one in traces], of_arm[0], of_arm[arm])
            scale = numbers[of_arm[0]][1] * numbers[of_arm[arm]][1]
            a, correlation = a[::-1], shared / np.where(scale, scale, np.inf)
            band = values + [[-1], [1]] * np.sqrt((a**2 + b**2 - 2 * correlation * a * b).clip(0))
        band = np.array([np.minimum(band[0], ci[0]), np.maximum(band[1], ci[1])])
        curves[key] = Curve(values, errors, np.array(ci), band, traces[0].n_rows[key])
    return curves


def trace(
    analysis: Analysis, in_order: Iterable[tuple[Estimand, list[Linearised]]], sizes: Sequence[Any]
) -> Traced:
    """From the means and differences ``in_order`` of time, and each time's effective ``sizes``."""
    design, arms = analysis.design, analysis.compared.arms
    found: dict[tuple[str, int], list[Inferred]] = defaultdict(list)
    totals: dict[tuple[str, int], list[Any]] = defaultdict(list)
    n_rows: dict[tuple[str, int], list[float]] = defaultdict(list)
    for one, repeats in in_order:
        n_rows[one.name, one.arm].append(one.n_rows)
        variances = list(map(design.variance, repeats))
        found[one.name, one.arm].append(
            infer(repeats, design, analysis.level, one.scale, variances)
        )
        mean = np.mean([variance.totals for variance in variances], axis=0, dtype=np.float32)
        totals[one.name, one.arm].append(mean)
    covariances: dict[tuple[str, int], FloatArray] = {}
    for key, own in totals.items():
        covariances[key] = (rows := np.array(own, dtype=np.float64)) @ rows.T

    def with_reference(arm: int) -> FloatArray:
        """From the units' correlation, as each standard error also holds the repeats' spread."""
        pairs = zip(
            totals["EY0", 0], totals["EY1", arm], found["EY0", 0], found["EY1", arm], strict=True
        )
        return np.array(
            [
                a
                @ b
                / (np.linalg.norm(a) * np.linalg.norm(b) or 1.0)
                * one.estimate.std_error
                * other.estimate.std_error
                for a, b, one, other in pairs
            ]
        )

    shared = {arm: with_reference(arm) for arm in arms[1:]}
    return Traced(found, covariances, shared, np.array(sizes), n_rows)


def weight_of_an_event(study: Study, own: BoolArray, had: BoolArray) -> float:
    """The sampling weight of an arm's events, over that of all its ``own`` rows.

    It is far below 1 where cases were oversampled. One event of the usual weight is added, since a
    few events say little about the next.
    """
    rows, events = study.row_weights[own], study.row_weights[own & had]
    if not len(events):
        return 1.0
    ratio = np.average(events, weights=events) / np.average(rows, weights=rows)
    return float((len(events) * ratio + 1) / (len(events) + 1))


def _exact_limits(
    risk: FloatArray, error: FloatArray, df: FloatArray, size: FloatArray, level: float
) -> FloatArray:
    """Limits for a risk. Until events tell otherwise, the arm counts as ``size`` rows.

    That falls with time, as censoring leaves fewer rows in which an event could be seen.
    """
    from statsmodels.stats.proportion import proportion_confint

    one_row, tail = 1 / size, (1 - level) / 2
    n = (risk + one_row) * (1 - risk + one_row) / (error**2 + one_row**2 * (1 + one_row))
    n = n * np.square(ndtri(tail) / stdtrit(df, tail))
    events = (n * risk).clip(0, n)
    return np.array(proportion_confint(events, n, 1 - level, method="beta"))
