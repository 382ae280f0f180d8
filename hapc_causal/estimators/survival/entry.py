"""Delayed entry (left truncation): where the curves start, and the weights that allow for it.

A row is at risk on (entry, time]. The influence curve is that for right censoring, with the
probability G of being uncensored replaced by

    G(s) = P(entry < s <= time | arm, W) / S(s-),

where S is the probability of being free of events since the start. G is built up a period at a
time. Censoring lowers it as usual, and it rises by P(entry in the period | arm, W) / S, for which
the time of entry has a hazard of its own. Since S enters the weights, the estimate needs the
causes' hazards to be consistent. Its bias is still a product of two errors.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from hapc_causal._runtime.arrays import FloatArray
from hapc_causal.data.columns import Categories
from hapc_causal.estimators.survival.follow_up import FollowUp
from hapc_causal.estimators.survival.hazards import Arm, Grid, WeightedPeriod

TINY = 1e-12


def default_start(follow_up: FollowUp, arms: Categories) -> float:
    """The first round time at which every arm has enough rows at risk.

    That is twice the square root of the arm's size, so that one early event moves its curve by
    about a standard error at most; or half of its largest risk set, if that is fewer.
    """
    first, last = follow_up.entry.min(), follow_up.time.max()
    digits = -int(np.floor(np.log10((last - first) / 20)))
    times = np.unique(np.ceil(np.round(follow_up.entry * 10.0**digits, 6))) / 10.0**digits
    enough = np.ones(len(times), dtype=bool)
    for own in (arms.codes == arm for arm in range(len(arms.levels))):
        at_risk = follow_up.n_at_risk(own, times, after=True)
        enough &= at_risk >= max(min(2 * np.sqrt(own.sum()), at_risk.max() / 2), 1)
    if not enough.any():
        raise ValueError(
            f"There is no value of {follow_up.time_name!r} at which every arm of {arms.name!r} has "
            f"many rows at risk. Check {follow_up.entry_name!r}, or choose a time with start=."
        )
    return float(times[enough][0].round(digits))


def read_start(follow_up: FollowUp, arms: Categories, option: Any) -> float:
    """The user's ``start``, or the default. Every arm must have somebody at risk then."""
    if option is None:
        return default_start(follow_up, arms)
    start, *others = follow_up.read_times(option, "start").tolist()
    if others:
        raise ValueError(f"start takes one time, not {option!r}.")
    at_risk = (follow_up.entry <= start) & (start < follow_up.time)
    sizes = np.bincount(arms.codes[at_risk], minlength=len(arms.levels))
    if not sizes.all():
        raise ValueError(
            f"Nobody with {arms.name} = {arms.levels[sizes.argmin()]} is at risk just after "
            f"start={start:.10g}, so no risk can be estimated from then. Choose another start=."
        )
    return float(start)


def time_to_entry(follow_up: FollowUp, grid: Grid) -> tuple[FollowUp, Grid]:
    """Entry as an event that every row has. An extra first period holds entry by the start."""
    time, ends = follow_up.entry.clip(follow_up.start), np.append(follow_up.start, grid.ends)
    ending, entry = np.zeros_like(follow_up.ending), np.full(len(time), -np.inf)
    entries = replace(follow_up, time=time, ending=ending, entry=entry)
    return entries, Grid(ends, np.searchsorted(ends, time))


class ArmWithEntry(Arm):
    """An arm of a study that some rows entered late."""

    def entry_probabilities(self) -> Iterator[FloatArray]:
        """Every row's probability, in this arm, of entry by the start and in each period.

        The fitted odds are rescaled in each period, so that they agree with the arm's own entries.
        """
        rows, weights, grid = self.rows, self.weights, time_to_entry(self.follow_up, self.grid)[1]
        waiting = np.ones(len(weights))
        for k in range(len(grid.ends)):
            now, later = rows[grid.last[rows] == k], rows[grid.last[rows] > k]
            hazard: Any = 1.0
            if len(later):
                odds = self.odds(-1, k)
                odds *= weights[now].sum() / (weights[later] @ odds[later])
                hazard = odds / (1 + odds)
            yield waiting * hazard
            waiting = waiting * (1 - hazard)

    def periods(self) -> Iterator[WeightedPeriod]:
        """The periods until the first time at which none of its rows is at risk.

        Each period's ``at_start`` is G over its highest value so far.
        """
        follow_up, rows, weights = self.follow_up, self.rows, self.weights
        first, missed = self.grid.place(follow_up.entry, follow_up.time[follow_up.had(None)])
        entries, survival = self.entry_probabilities(), np.ones(len(weights))
        at_start = highest = next(entries)
        population, last_time = self.inverse_propensity.sum(), follow_up.end(rows)
        for k, p_entry in enumerate(entries):
            entrants = rows[(first[rows] == k) & np.isfinite(follow_up.entry[rows])]
            exposure = 1 - missed[entrants].mean() if len(entrants) else 0.0
            # G on average over the period's events. Only how it differs between rows matters.
            average = np.maximum(at_start + exposure * p_entry / survival, TINY)
            overall = np.average(average, weights=weights * survival)
            probability = np.maximum(self.propensity * average, self.bound * overall)
            highest = np.maximum(highest, average)
            period = WeightedPeriod(self, k, rows, probability, average / highest, population)
            yield period
            rows = rows[period.n_ended :]
            if period.end >= last_time or not len(rows):
                return
            # Each cause's fitted odds are rescaled to the period's pooled odds.
            event_odds = np.zeros(len(weights))
            for cause, incidence in enumerate(period.incidence.sum(axis=1)):
                odds = self.odds(cause, k)
                event_odds += incidence * odds / np.average(odds, weights=weights * survival)
            survival = np.maximum(survival / (1 + event_odds / period.survival[-1]), TINY)
            at_start = at_start * period.staying(np.inf) + p_entry / survival
            population *= period.survival[-1]
