"""The periods in which hazards are fitted, and who was exposed to each hazard in each.

There is one hazard for each way in which follow-up can end: the causes in turn, then censoring.
Each is the chance of that ending in a period, for a row that entered the period and had none of
the endings before it in that order. So an event that ties with censoring is seen.
"""

from dataclasses import dataclass

import numpy as np

from hapc_causal._runtime.arrays import BoolArray, FloatArray, IntArray
from hapc_causal.estimators.survival.follow_up import FollowUp

_FEWEST_PERIODS, _MOST_PERIODS = 12, 50


@dataclass(frozen=True)
class Grid:
    """Periods that include their ``ends``. The first starts at 0, and includes it.

    Attributes
    ----------
    ends : (n_periods,) array
    last : (n,) array
        The period in which each row's follow-up ended.
    """

    ends: FloatArray
    last: IntArray

    @classmethod
    def of(cls, follow_up: FollowUp) -> "Grid":
        """Every distinct time if they are few, and otherwise quantiles of events and censoring.

        Covariates are taken to act evenly within a period. The error in that falls as the periods
        grow in number, so they grow with the rows.
        """
        time, event = follow_up.time, follow_up.had(None)
        n_periods = int(np.clip(2.5 * len(time) ** (1 / 3), _FEWEST_PERIODS, _MOST_PERIODS))
        ends = np.unique(time)
        if len(ends) > n_periods:
            # Censoring at the very end hides nothing, and needs no period of its own.
            kinds = [time[event], time[~event & (time < ends[-1])]]
            kinds = [times for times in kinds if len(times)]
            shares = np.linspace(0, 1, (n_periods - 1) // len(kinds) + 1)[1:]
            cuts = [np.quantile(times, shares, method="inverted_cdf") for times in kinds]
            ends = np.unique(np.concatenate([*cuts, ends[-1:]]))
        return cls(ends, np.searchsorted(ends, time))

    def share_exposed(self, follow_up: FollowUp, ending: int) -> FloatArray:
        """How much of its last period each row was exposed to the hazard of ``ending``.

        Time is counted in the period's own events, or censorings, so its unit does not matter.
        """
        time, censoring = follow_up.time, ending == len(follow_up.causes)
        event = follow_up.had(None)
        clock = np.sort(time[event != censoring])
        by_end = np.searchsorted(clock, self.ends, "right")
        at_start = np.concatenate([[0], by_end[:-1]])[self.last]
        passed = np.searchsorted(clock, time, "left" if censoring else "right") - at_start
        share = passed.clip(0) / np.maximum(by_end[self.last] - at_start, 1)
        return np.where(event != censoring, follow_up.ending >= ending, share)

    def time_basis(self, happened: BoolArray) -> FloatArray:
        """A constant, a line and a parabola in the share of such rows so far: (3, n_periods)."""
        counts = np.bincount(self.last[happened], minlength=len(self.ends))
        line = 2 * (np.cumsum(counts) - counts / 2) / max(counts.sum(), 1) - 1
        return np.array([np.ones(len(line)), line, line**2 - 1 / 3])
