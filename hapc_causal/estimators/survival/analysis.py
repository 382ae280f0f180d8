"""Targeting each arm's hazards, and the risks and restricted means that follow from them.

Let h_jk be a row's hazard of cause j in period k, S_k its probability of entering k free of events,
w_k its weight 1 / (g G) if it did enter, and r_jk its residual. The risk is the mean of the sum
over k of S_k h_jk. Its efficient influence curve is that sum, less the risk, plus the sum over k of

    d_k h_jk + w_k r_jk,   where   d_1 = 0,   d_(k+1) = d_k (1 - sum_j h_jk) - w_k sum_j r_jk.

So d_k is the one-step correction to S_k. Going forward in time, the log odds of each hazard are
shifted until that period's terms sum to zero. One pass then solves the equations of every period
and cause together. The estimate is a mean of valid risk curves, so it rises with time and its
causes sum to at most 1.
"""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import ROUND_FLOOR, Context
from functools import cached_property
from itertools import groupby, permutations, product
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from hapc_causal._runtime.arrays import BoolArray, FloatArray, IntArray
from hapc_causal.causal.analysis import ArmAnalysis, OverTime
from hapc_causal.causal.estimands import MEANS, Causes, Estimand, Horizon, Mean
from hapc_causal.causal.influence import InfluenceEstimate, Part
from hapc_causal.causal.intervals import with_outcomes
from hapc_causal.causal.weights import effective_size
from hapc_causal.data.notes import Level, listing
from hapc_causal.data.study import Study
from hapc_causal.estimators.survival.entry import TINY, ArmWithEntry
from hapc_causal.estimators.survival.follow_up import FollowUp
from hapc_causal.estimators.survival.hazards import (
    Arm,
    Grid,
    Hazard,
    HazardFits,
    Period,
    WeightedPeriod,
)

_LARGEST_SHIFT = 64.0


class Cumulative(NamedTuple):
    """For each cause, a risk or a time lost, summed over periods.

    Attributes
    ----------
    fitted : (n_causes, n) array
        Each row's targeted value.
    correction : (n_causes, n_in_arm) array
        The weighted residuals of the arm's rows.
    seen : (n_causes,) array
        The weighted total of the outcomes themselves.
    """

    fitted: FloatArray
    correction: FloatArray
    seen: FloatArray

    def plus(self, other: "Cumulative", times: float = 1.0) -> "Cumulative":
        return Cumulative(*(own + times * more for own, more in zip(self, other, strict=True)))


@dataclass(frozen=True)
class ArmAtTime:
    """One arm's targeted risks and times lost, up to one time.

    Every row of the study has its G then, in ``p_uncensored``, and its sampling weight over g G, in
    ``ip_weights``. That is 0 outside the arm, and for a row that was censored earlier. A time
    lost is an integral of risks, so its ``area_weights`` are the integral of those weights.
    """

    risks: Cumulative
    times_lost: Cumulative
    arm: Arm
    p_uncensored: FloatArray
    ip_weights: FloatArray
    area_weights: FloatArray

    def estimate(self, cause: int | None, *, area: bool) -> InfluenceEstimate:
        """The risk of a cause (``None``: of any), or with ``area`` the time lost to it."""
        total, weights = self.times_lost if area else self.risks, self.arm.weights
        causes = slice(None) if cause is None else [cause]
        mean = InfluenceEstimate.mean(total.fitted[causes].sum(axis=0), weights)
        seen = total.seen[causes].sum() / weights.sum()
        correction = np.zeros(len(weights))
        if seen == 0 or (not area and mean.value > 1 - 1e-9):
            # Nobody had the event, or everybody did, so the influence curve is zero.
            return InfluenceEstimate(
                float(seen > 0), correction, (Part(correction, self.ip_weights),)
            )
        correction[self.arm.rows] = total.correction[causes].sum(axis=0) / weights.mean()
        # Targeting implies Hájek normalisation: a division by the realised sum of the weights.
        residuals = Part(correction * mean.value / seen, self.arm.inverse_propensity)
        return InfluenceEstimate(mean.value, mean.influence + correction, (*mean.parts, residuals))


def targeted_curves(arm: Arm, times: Iterable[float]) -> Iterator[ArmAtTime]:
    """The arm's estimates at each of ``times``, which increase."""
    steps = _target(arm)
    step = next(steps)
    # The totals up to `start`, which is where the period of `step` begins.
    start = arm.follow_up.start
    ip_weights, area_weights = np.zeros((2, len(arm.weights)))
    risks = lost = step.increment(0 * step.period.times)

    def up_to(time: float) -> tuple[Cumulative, Cumulative]:
        since = time - step.period.times
        more_lost = lost.plus(risks, time - start).plus(step.increment(since.clip(0)))
        return risks.plus(step.increment(1.0 * (since >= 0))), more_lost

    for time in times:
        while True:
            period = step.period
            ip_weights[period.rows] = period.weights_at(time)
            if time <= period.end or (following := next(steps, None)) is None:
                break
            risks, lost = up_to(period.end)
            at_end = ip_weights.copy()
            at_end[period.rows] = period.weights_at(period.end)
            area_weights += at_end * (period.end - start)
            start, step = period.end, following
        p_uncensored = period.at_start * period.staying(time)
        to_time = area_weights + ip_weights * (time - start)
        yield ArmAtTime(*up_to(time), arm, p_uncensored, ip_weights.copy(), to_time)


@dataclass(frozen=True)
class _Step:
    """One targeted period: h and S for every row, then h and d for the arm's own rows.

    The arm's rows are in order of time, so those that entered the period are the last of them.
    """

    period: WeightedPeriod
    hazards: FloatArray
    survival: FloatArray
    own_hazards: FloatArray
    correction_to_s: FloatArray

    def increment(self, payoff: FloatArray) -> Cumulative:
        """What the period adds to an outcome that is ``payoff[s]`` for an event at its time s."""
        per_event, seen, exposed = self.period.residual_parts(payoff)
        entered = slice(-len(self.period.rows), None)
        correction = per_event[:, None] * self.own_hazards * self.correction_to_s
        residuals = seen - self.own_hazards[:, entered] * exposed
        correction[:, entered] += self.period.weights * residuals
        fitted = per_event[:, None] * self.hazards * self.survival
        return Cumulative(fitted, correction, seen @ self.period.weights)


def _target(arm: Arm) -> Iterator[_Step]:
    rows, n = arm.rows, len(arm.weights)
    survival, correction_to_s = np.ones(n), np.zeros(len(rows))
    for k, period in enumerate(arm.periods()):
        entered = slice(-len(period.rows), None)
        _, seen, exposed = period.residual_parts(np.ones(len(period.times)))
        hazards, no_event = np.zeros((len(seen), n)), np.ones(n)
        for cause, total in enumerate(seen @ period.weights):
            if total > 0:
                loadings = -correction_to_s
                loadings[entered] += period.weights * exposed[cause]
                odds = arm.odds(cause, k)
                odds *= _odds_ratio(odds[rows], loadings * no_event[rows], total)
                hazards[cause] = no_event * odds / (1 + odds)
                no_event = no_event / (1 + odds)
        own = hazards[:, rows]
        yield _Step(period, hazards, survival, own, correction_to_s)
        survival, correction_to_s = survival * no_event, correction_to_s * no_event[rows]
        correction_to_s[entered] -= period.weights * (seen - own[:, entered] * exposed).sum(axis=0)


def _odds_ratio(odds: FloatArray, loadings: FloatArray, total: float) -> float:
    """The factor on ``odds`` at which the hazards, weighted by ``loadings``, sum to ``total``.

    Some ``loadings`` can be negative, so there may be several roots. The search starts from the
    root for equal odds, and widens until it brackets one.
    """
    left = loadings.sum() - total
    if left <= 1e-12 * total:
        return float(np.exp(_LARGEST_SHIFT))
    scaled = odds * (guess := total / left / np.average(odds, weights=np.abs(loadings)))

    def excess(shift: float) -> float:
        return float(left - loadings @ (1 / (1 + scaled * np.exp(shift))))

    near, far = 0.0, -0.25 if excess(0.0) > 0 else 0.25
    while excess(far) * far < 0:
        if abs(far) >= _LARGEST_SHIFT:
            return float(guess * np.exp(far))
        near, far = far, 4 * far
    return float(guess * np.exp(brentq(excess, near, far, xtol=1e-12)))


# A time is not supported if the probability of being uncensored is below this, in an arm as a whole
# or for more than `MOST_UNSEEN` of the rows. Nor is it if most of an arm is censored and fewer
# than `FEWEST_AT_RISK` remain.
LEAST_UNCENSORED, MOST_UNSEEN, FEWEST_AT_RISK = 0.05, 0.05, 10
_ROUND_STEPS = (1, 2, 2.5, 3, 4, 5, 6)


def refuse_late_times(
    study: Study, follow_up: FollowUp, times: FloatArray, rows: BoolArray | None = None
) -> None:
    """Refuse a time past the end of an arm's follow-up among ``rows``, or past a gap in it."""
    arms = _arms(study, rows)
    end, arm = min((follow_up.end(own), arm) for arm, own in enumerate(arms))
    whose = f" in the arm {study.level(arm)}"
    if end >= follow_up.time.max():
        end, whose = follow_up.time.max(), ""
    whose += "" if rows is None else " in one of the subgroups"
    if times.max() <= end:
        return
    if end < follow_up.time[arms[arm]].max():
        raise ValueError(
            f"Nobody{whose} is left at risk just after {follow_up.time_level(end)}, though others "
            f"enter later ({follow_up.entry_name!r}). So the risk by {times.max():.10g} is not "
            "identified. Pass a later start=, or ask for an earlier time."
        )
    raise ValueError(
        f"The time {times.max():.10g} is past the end of follow-up, which{whose} is at "
        f"{follow_up.time_level(end)}. The latest time that the data support is "
        f"{latest_followed(study, follow_up, rows):.10g}. Ask for that time, or an earlier one."
    )


def latest_followed(study: Study, follow_up: FollowUp, rows: BoolArray | None = None) -> float:
    """The latest time at which enough of every arm is uncensored."""
    latest = float(follow_up.time.max())
    for own in _arms(study, rows):
        order = np.flatnonzero(own)[np.argsort(follow_up.time[own], kind="stable")]
        arm = Period(follow_up, order, study.row_weights[order], np.inf)
        at_risk = follow_up.n_at_risk(own, arm.times)
        uncensored = arm.uncensored(arm.times)
        if follow_up.delayed:
            # Entrants replace the censored, so compare the share under observation with its peak.
            inverse = arm.inverse_observed.clip(TINY)
            uncensored = np.minimum.accumulate(inverse) / inverse
        enough = (uncensored >= LEAST_UNCENSORED) & (
            (at_risk >= FEWEST_AT_RISK) | (uncensored >= 0.5)
        )
        end = np.inf if enough[-1] else _tidy(arm.times[enough][-1])
        latest = min(latest, end, follow_up.end(own))
    return latest


def _latest_modelled(arm: Arm) -> float:
    """The latest time at which few rows, had they been in this arm, are almost surely censored."""

    def unsupported(time: float) -> bool:
        lost = period.at_start * period.staying(time) < LEAST_UNCENSORED
        return np.average(lost, weights=arm.weights) > MOST_UNSEEN

    latest = arm.follow_up.start
    for period in arm.periods():
        times = period.times
        if len(times) and unsupported(times[-1]):
            first = bisect_left(times, True, key=unsupported)
            return _tidy(times[first - 1] if first else latest)
        latest = times.max(initial=latest)
    return np.inf


def default_times(study: Study, follow_up: FollowUp, latest: float) -> FloatArray:
    """Up to four round times, to where a tenth of every arm is still at risk."""
    time, start = follow_up.time, follow_up.start
    tenths = [float(np.quantile(time[own], 0.9, method="higher")) for own in _arms(study, None)]
    reach = min(*tenths, latest) or latest
    if reach <= start:
        return np.array([start])
    unit = 10.0 ** np.floor(np.log10(reach - start))
    steps = np.outer([unit / 10, unit], _ROUND_STEPS).ravel().tolist()
    if (time == time.round()).all() and reach - start >= 1:
        steps = [step for step in steps if step == round(step)]
    options = []
    for step in steps:
        first = int(start / step + 1e-9) + 1
        if multiples := range(first, min(int(reach / step + 1e-9) + 1, first + 4)):
            options.append([float(f"{k * step:.6g}") for k in multiples])
    # Among the steps that give several times, take the shortest whose last time is latest.
    times = np.minimum(max(options, key=lambda own: (min(len(own), 3), own[-1])), reach)
    # If many rows reach the study's closing date, report that date even if it is not round.
    return np.append(times[:-1], reach) if reach == time.max() else times


def _arms(study: Study, rows: BoolArray | None) -> list[BoolArray]:
    inside = True if rows is None else rows
    return [(study.arm == arm) & inside for arm in range(len(study.arm_levels))]


def _tidy(time: float) -> float:
    """A whole number as it is, and any other rounded down to four digits, for a user to type."""
    if time == round(time):
        return float(time)
    return float(Context(prec=4, rounding=ROUND_FLOOR).create_decimal(repr(float(time))))


_MOST_CURVE_TIMES = 100


@dataclass(frozen=True, eq=False)
class SurvivalAnalysis(ArmAnalysis, OverTime):
    """The hazards of a study, and the ``times`` to report.

    ``chosen`` is whether those are the defaults. ``latest`` is the last that the data support.
    """

    repeats: Sequence[HazardFits]
    follow_up: FollowUp
    grid: Grid
    times: tuple[float, ...] = ()
    chosen: bool = False
    latest: float = np.inf

    offered = (*MEANS, "ATE", "RR", "MR")
    reported = (*MEANS, "ATE", "RR")

    @property
    def causes(self) -> Causes:
        return self.follow_up.ranked_causes

    def horizons(self) -> list[Horizon]:
        """Each cause's risk and time lost, and the restricted mean, at each reported time."""
        pairs = list(product(self.causes.reported, self.times))
        return [
            *(Horizon(time, cause) for cause, time in pairs),
            *(Horizon(time, self.causes.reported[-1], "rmst") for time in self.times),
            *(Horizon(time, cause, "time_lost") for cause, time in pairs),
        ]

    def time_level(self, time: float) -> Level:
        return self.follow_up.time_level(time)

    def horizon_columns(self, at: Horizon) -> dict[str, Any]:
        return {"measure": at.kind, "cause": self.causes.label(at.cause), "time": at.time}

    def means(self, keys: Sequence[Mean], rows: BoolArray) -> Iterator[list[InfluenceEstimate]]:
        """All are computed in one forward pass through the periods."""
        by_time = {time: list(own) for time, own in groupby(keys, lambda key: key.at.time)}
        subgroup = None if rows.all() else rows
        refuse_late_times(self.study, self.follow_up, np.array(list(by_time)), subgroup)
        curves = {key.arm: self._curves(key.arm, list(by_time), subgroup) for key in keys}
        for own in by_time.values():
            now = {arm: next(curve) for arm, curve in curves.items()}
            for key in own:
                yield [self._mean(key.at, one) for one in now[key.arm]]

    def weighted_outcomes(self, arm: int, at: Any) -> tuple[FloatArray, FloatArray]:
        return self._outcomes(at), self.study.row_weights * (self.study.arm == arm)

    def unadjusted(self) -> Self:
        """The Kaplan-Meier or Aalen-Johansen estimator."""
        study, fits = self.study, self.repeats[0]
        no_covariates = np.zeros((len(study.arms), 0, len(study.arm)))
        flat = Hazard(no_covariates, np.zeros((0, len(self.grid.ends) + 1)))
        propensity = self.unadjusted_propensity()
        fits = replace(fits, propensity=propensity, hazards=(flat,) * len(fits.hazards))
        return replace(self, repeats=[fits], bounds=np.zeros(len(study.arms)))

    def weights(self, estimand: Estimand) -> FloatArray:
        """The inverse probability of the treatment and of being uncensored at the time."""
        by_arm = [next(self._curves(arm, [estimand.at.time])) for arm in self.study.arms]
        return np.mean([[one.ip_weights for one in own] for own in by_arm], axis=1).sum(axis=0)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {
            "the time": self.follow_up.time_name,
            "entry": self.follow_up.entry_name,
            "start": self.follow_up.start,
            "the causes": self.causes.labels,
            "times": None if self.chosen else self.times,
        }

    @classmethod
    def refuse_to_pool(cls, analyses: Sequence[Self]) -> None:
        for (having, own), (lacking, other) in permutations(enumerate(analyses), 2):
            absent = [label for label in own.causes.labels if label not in other.causes.labels]
            if absent and own.causes.column == other.causes.column:
                raise ValueError(
                    f"The cause {listing(absent)} of {own.causes.column!r} occurs in "
                    f"results[{having}], but not in results[{lacking}], so its risk cannot be "
                    "pooled. Merge so rare a cause with another in every data set, and pass the "
                    "same causes= and censored= to each call."
                )

    def curve_times(self) -> FloatArray:
        """The reported times, and up to the last of them the times of events, thinned if many."""
        events = np.sort(self.follow_up.time[self.follow_up.had(None, self.times[-1])])
        if len(np.unique(events)) > _MOST_CURVE_TIMES:
            shares = np.linspace(0, 1, _MOST_CURVE_TIMES // 2)
            # Half are evenly spaced in rank and half in time, so that no stretch is coarse.
            spaced = np.linspace(self.follow_up.start, events[-1], len(shares))
            even = events[np.searchsorted(events, spaced[:-1])]
            events = np.append(np.quantile(events, shares, method="inverted_cdf"), even)
        return np.union1d(events, self.times)

    def censoring(self, times: Sequence[float]) -> pd.DataFrame:
        """For each arm and time: the rows at risk, and the probability of being uncensored."""
        study, follow_up, rows = self.study, self.follow_up, []
        for arm, level in enumerate(study.arm_levels):
            for time, repeats in zip(times, self._curves(arm, times), strict=True):
                p_uncensored = np.mean([one.p_uncensored for one in repeats], axis=0)
                weights = np.mean([one.ip_weights for one in repeats], axis=0)
                ended = follow_up.had(None, time), follow_up.censored_before(time)
                marks = follow_up.at_risk(time), *ended
                counts = [int(marked[study.arm == arm].sum()) for marked in marks]
                mean = np.average(p_uncensored, weights=study.row_weights)
                lowest = np.quantile(p_uncensored, [0.05, 0])
                rows.append((level, time, *counts, mean, *lowest, effective_size(weights)))
        columns = ["arm", "time", "at_risk", "events", "censored", "uncensored", "5%", "min"]
        return pd.DataFrame(rows, columns=[*columns, "effective_size"])

    def latest_supported(self) -> float:
        """The latest time at which enough rows, of every arm and kind, are uncensored."""
        by_arm = (_latest_modelled(self.arm(arm)) for arm in self.study.arms)
        return float(min(latest_followed(self.study, self.follow_up), *by_arm))

    def arm(self, arm: int, repeat: int = 0, rows: BoolArray | None = None) -> Arm:
        """An arm in one repeat, among all the rows or some."""
        weights, order = self.study.row_weights * (1 if rows is None else rows), self._order
        own = order[(self.study.arm[order] == arm) & (weights[order] > 0)]
        kind, bound = ArmWithEntry if self.follow_up.delayed else Arm, max(self.bounds[arm], TINY)
        return kind(self.follow_up, self.grid, self.repeats[repeat], arm, own, weights, bound)

    def _outcomes(self, at: Horizon) -> FloatArray:
        """Each row's own event, time lost or time free of events, if it was not censored."""
        had = self.follow_up.had(at.cause, at.time)
        lost = had * (at.time - self.follow_up.time)
        free = at.time - self.follow_up.start - lost
        return {"risk": 1.0 * had, "time_lost": lost, "rmst": free}[at.kind]

    def _mean(self, at: Horizon, curves: ArmAtTime) -> InfluenceEstimate:
        ending = None if at.cause is None else self.follow_up.order[at.cause]
        mean = curves.estimate(ending, area=at.kind != "risk")
        if at.kind == "risk":
            return with_outcomes(mean, self._outcomes(at), curves.ip_weights)
        length = at.time - self.follow_up.start
        if at.kind == "rmst":
            mean = mean.delta_method(length - mean.value, -1.0)
        return with_outcomes(mean, self._outcomes(at), curves.area_weights, (0.0, length))

    def _curves(
        self, arm: int, times: Sequence[float], rows: BoolArray | None = None
    ) -> Iterator[Sequence[ArmAtTime]]:
        """For each of the increasing ``times``, the arm's estimates in each repeat."""
        if rows is None and tuple(times) == self.times[-1:] and arm in self._at_last_time:
            yield self._at_last_time[arm]
            return
        passes = [targeted_curves(self.arm(arm, k, rows), times) for k in range(len(self.repeats))]
        for time, *repeats in zip(times, *passes, strict=True):
            if rows is None and time == self.times[-1]:
                self._at_last_time[arm] = repeats
            yield repeats

    @cached_property
    def _at_last_time(self) -> dict[int, Sequence[ArmAtTime]]:
        """A cache of the curves at the last reported time, which is the one most asked for."""
        return {}

    @cached_property
    def _order(self) -> IntArray:
        return np.argsort(self.follow_up.time, kind="stable")
