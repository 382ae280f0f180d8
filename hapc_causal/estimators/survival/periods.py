"""One arm's rows, weighted for treatment and censoring, a period at a time.

A row that enters period k has the weight 1 / (g G): the chances of its arm, and of having stayed
uncensored. Within the period, its exact time is kept. Events and censoring there are pooled over
the weighted rows as by Aalen and Johansen, so that with no covariates the grid changes nothing.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from hapc_causal._runtime.arrays import FloatArray, IntArray
from hapc_causal.estimators.survival.follow_up import FollowUp
from hapc_causal.estimators.survival.grid import Grid
from hapc_causal.estimators.survival.hazards import HazardFits


class Period:
    """The weighted rows of one arm that entered a period, in the order of their times.

    Attributes
    ----------
    rows, weights : (n_entered,) arrays
        Those whose follow-up ended in the period come first.
    times : (n_times,) array
        The distinct times at which it did.
    chances : (n_causes, n_times) array
        An entrant's chance of each cause at each of them, had nobody been censored.
    """

    def __init__(self, follow_up: FollowUp, rows: IntArray, weights: FloatArray, end: float):
        self.rows, self.weights, self.end = rows, weights, end
        n_causes = len(follow_up.causes)
        self.n_ended = int(np.searchsorted(follow_up.time[rows], end, "right"))
        ended = rows[: self.n_ended]
        self.times, self._position = np.unique(follow_up.time[ended], return_inverse=True)
        self._ending = follow_up.ending[ended]
        totals = np.zeros((n_causes + 1, len(self.times)))
        np.add.at(totals, (self._ending, self._position), weights[: self.n_ended])

        left = weights[self.n_ended :].sum() + _later_sums(totals.sum(axis=0))
        self._censoring = _ratio(totals[-1], left + totals[-1])
        self._uncensored = np.concatenate([[1.0], np.cumprod(1 - self._censoring)])
        self._per_row_left = _ratio(np.full(len(left), weights.sum()), left)
        self.chances = totals[:-1] / (self._uncensored[:-1] * weights.sum())

    def uncensored(self, time: float | FloatArray) -> Any:
        """An entrant's chance of not being censored before a time, or before each of several."""
        return self._uncensored[np.searchsorted(self.times, time)]

    def weights_at(self, time: float) -> FloatArray:
        """The entrants' weights, once those censored before ``time`` have passed theirs on."""
        ended, known = self.times[self._position], np.ones(len(self.rows))
        known[: self.n_ended] = (self._ending < len(self.chances)) | (ended >= time)
        until = np.minimum(np.pad(ended, (0, len(known) - len(ended)), constant_values=time), time)
        return _ratio(self.weights * known, self.uncensored(until))

    def residual_parts(self, payoff: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """What an outcome needs, that is ``payoff[s]`` for an event at ``times[s]`` and else 0.

        A row whose hazard of a cause is h has the residual ``seen - h * exposed``, in which
        censoring within the period is made good by weighting and augmentation. If nobody is
        censored and the payoff is 1, that is the yes/no outcome less h.

        Returns
        -------
        per_event : (n_causes,) array
            The mean outcome for each unit of hazard.
        seen, exposed : (n_causes, n_entered) arrays
        """
        position, censored = self._position, self._ending == len(self.chances)
        events = np.flatnonzero(~censored)
        seen = np.zeros((len(self.chances), len(self.rows)))
        seen[self._ending[events], events] = (payoff / self._uncensored[:-1])[position[events]]

        gains = _ratio(self.chances * payoff, self.chances.sum(axis=1, keepdims=True))
        # A censored row loses what was still to come, and those who were not make up for it.
        to_come = _later_sums(gains) * self._per_row_left
        made_up = np.cumsum(np.pad(to_come * self._censoring, ((0, 0), (1, 0))), axis=1)
        exposed = np.repeat(made_up[:, -1:], len(self.rows), axis=1)
        exposed[:, : self.n_ended] = made_up[:, position + censored]
        exposed[:, : self.n_ended] -= censored * to_come[:, position]
        per_event = gains.sum(axis=1)
        return per_event, seen, exposed + per_event[:, None]


@dataclass(frozen=True)
class WeightedPeriod:
    """A period, with every row's chance of entering it uncensored and its odds of censoring."""

    period: Period
    entering: FloatArray
    odds: FloatArray

    def uncensored(self, time: float) -> FloatArray:
        """Every row's chance, had it been in this arm, of not being censored before ``time``.

        The fitted odds are scaled so that the rows that stay take on just the weight of those
        that were censored. So a period with no censoring, or a closing date, needs no model.
        """
        period, pooled = self.period, self.period.uncensored(time)
        stay = slice(period.n_ended if period.n_ended < len(period.rows) else 0, None)
        if pooled in (0, 1):
            return self.entering * pooled
        mean_odds = np.average(self.odds[period.rows[stay]], weights=period.weights[stay])
        return self.entering / (1 + (1 / pooled - 1) * self.odds / mean_odds)


def weighted_periods(
    follow_up: FollowUp,
    grid: Grid,
    fits: HazardFits,
    arm: int,
    rows: IntArray,
    weights: FloatArray,
    bound: float,
) -> Iterator[WeightedPeriod]:
    """The periods that any of the arm's ``rows``, which are in order of time, entered.

    ``bound`` is the floor on g G, as a share of the arm's overall G. Censoring that is heavy for
    everyone is well estimated, and flooring it would only understate the standard error.
    """
    entering: FloatArray = np.ones(len(weights))
    overall = 1.0
    for k, end in enumerate(grid.ends):
        if not len(rows):
            return
        floor = max(bound, np.finfo(float).eps) * overall
        chance = np.maximum(fits.propensity[rows, arm] * entering[rows], floor)
        period = Period(follow_up, rows, weights[rows] / chance, end)
        weighted = WeightedPeriod(period, entering, fits.hazards[-1].odds(arm, k))
        yield weighted
        entering, overall = weighted.uncensored(np.inf), overall * period.uncensored(np.inf)
        rows = rows[period.n_ended :]


def censoring_at(
    periods: Iterator[WeightedPeriod], times: Iterable[float]
) -> Iterator[tuple[FloatArray, FloatArray]]:
    """At each of the increasing ``times``, every row's chance of being uncensored, and its weight.

    The weight is zero outside the arm, and for a row that was censored earlier.
    """
    weighted = next(periods)
    weights = np.zeros(len(weighted.entering))
    for time in times:
        while time > weighted.period.end and (following := next(periods, None)) is not None:
            weights[weighted.period.rows] = weighted.period.weights_at(np.inf)
            weighted = following
        weights[weighted.period.rows] = weighted.period.weights_at(time)
        yield weighted.uncensored(time), weights.copy()


def _later_sums(values: FloatArray) -> FloatArray:
    """For each position on the last axis, the sum of the values after it."""
    sums = np.zeros(values.shape)
    sums[..., :-1] = np.cumsum(values[..., :0:-1], axis=-1)[..., ::-1]
    return sums


def _ratio(top: FloatArray, bottom: FloatArray) -> FloatArray:
    return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 0)
