"""Checking the analysis of a time to an event: cautions, tables and plots."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hapc_causal._runtime.arrays import BoolArray
from hapc_causal.causal.estimands import Horizon
from hapc_causal.checks.reliability import (
    FEW_EVENTS,
    design_cautions,
    dominant_influence,
    sparse_follow_up,
)
from hapc_causal.data.notes import Note
from hapc_causal.estimators.survival.analysis import (
    FEWEST_AT_RISK,
    LEAST_UNCENSORED,
    MOST_UNSEEN,
    SurvivalAnalysis,
    latest_followed,
    refuse_late_times,
)
from hapc_causal.report import plots
from hapc_causal.report.diagnostics import WeightingDiagnostics

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def survival_cautions(analysis: SurvivalAnalysis) -> list[Note]:
    found = design_cautions(analysis)
    found += time_cautions(analysis, analysis.horizons(), analysis.study.arms)
    if analysis.follow_up.delayed:
        share, arm = max((_share_entering_late(analysis.arm(k)), k) for k in analysis.study.arms)
        if share > MOST_UNSEEN:
            found.append(Note("poor_overlap_of_entry", arm=analysis.study.level(arm), share=share))
    last = Horizon(analysis.times[-1], 0)
    return found or dominant_influence(analysis, "risk(time).weights_and_influence()", last)


def _share_entering_late(arm: Any) -> float:
    """The share of rows that in this arm would almost surely have entered after the start."""
    p = next(arm.entry_probabilities())
    rare = p < LEAST_UNCENSORED * np.average(p, weights=arm.weights)
    return np.average(rare, weights=arm.weights)


def time_cautions(
    analysis: SurvivalAnalysis,
    horizons: Sequence[Horizon],
    arms: Sequence[int],
    rows: BoolArray | None = None,
) -> list[Note]:
    """The reasons to doubt the estimates at some horizons, among all the rows or some."""
    study, follow_up = analysis.study, analysis.follow_up
    latest = analysis.latest if rows is None else latest_followed(study, follow_up, rows)
    rows = np.ones(len(study.arm), dtype=bool) if rows is None else rows
    found = sparse_follow_up(analysis, rows, arms, horizons)
    if late := [at.time for at in horizons if at.time > latest]:
        found.append(Note("late_time", time=follow_up.time_level(min(late)), latest=latest))
    # A risk near 1 is as uncertain as one near 0.
    times = sorted({at.time for at in horizons if at.kind == "risk" and at.time <= latest})
    for arm in arms:
        own = rows & (study.arm == arm)
        # A risk set is smallest just before somebody enters, or at the horizon.
        end = min(max(at.time for at in horizons), latest)
        entries = np.sort(follow_up.entry[own & np.isfinite(follow_up.entry)].clip(max=end))
        if len(entries) and (sizes := follow_up.n_at_risk(own, entries)).min() < FEWEST_AT_RISK:
            when = follow_up.time_level(entries[sizes.argmin()], of_a_row=True)
            found.append(Note("small_risk_set", arm=study.level(arm), n=sizes.min(), time=when))
        for time in times:
            event_free = follow_up.at_risk(time) & ~follow_up.had(None, time)
            if (n := np.sum(own & event_free)) < FEW_EVENTS:
                when = follow_up.time_level(time)
                found.append(Note("few_survivors", arm=study.level(arm), n=n, time=when))
                break
    return found


_PLOTTED_TIMES = 101


class SurvivalDiagnostics(WeightingDiagnostics):
    """Checks of a :class:`SurvivalResult`, reached as ``result.diagnostics``.

    Each table is a new data frame, averaged over the repeats and any imputed data sets. Each
    ``plot_`` method draws on ``ax``, or on a new figure, and returns the axes. Overlap, weights and
    balance are those of the treatment alone, at the start of follow-up.
    """

    def censoring(self, times: Any = None) -> pd.DataFrame:
        """Show how much of each arm censoring leaves, and of which kinds of row.

        Parameters
        ----------
        times : number, duration or list of them, default=None
            By default, the reported times.

        Returns
        -------
        DataFrame
            For each ``arm`` and ``time``: the rows ``at_risk``, the ``events`` so far, and those
            ``censored`` earlier. Then the fitted probability of being uncensored, had every row
            been in that arm: its mean ``uncensored``, its ``5%`` quantile and its ``min``. Last,
            the ``effective_size`` of the rows whose outcome is known, once weighted for treatment
            and censoring. With ``entry``, the probability is that of being under observation if
            free of events, divided by its highest value so far.
        """
        first = self._analyses[0]
        times = first.follow_up.read_times(first.times if times is None else times, "times")
        for analysis in self._analyses:
            refuse_late_times(analysis.study, analysis.follow_up, times)
        return self._censoring(times.tolist())

    def plot_censoring(self, ax: "Axes | None" = None) -> "Axes":
        """Plot :meth:`censoring`: the mean and the least probability of being uncensored."""
        first = self._analyses[0]
        times = np.linspace(first.follow_up.start, first.times[-1], _PLOTTED_TIMES)
        table = self._censoring(times.tolist())
        by_arm = [own for _, own in table.groupby("arm", sort=False)]
        ax = plots.censoring(plots.arm_names(first.study, self._wording), by_arm, self._wording, ax)
        ax.axhline(LEAST_UNCENSORED, **plots.GUIDE)
        self._time_axis(ax)
        return plots.wrap_text(ax)

    def _censoring(self, times: Sequence[float]) -> pd.DataFrame:
        return self._mean(lambda analysis: analysis.censoring(times), "arm", "time")

    def _time_axis(self, ax: "Axes") -> None:
        follow_up, last = self._analyses[0].follow_up, self._analyses[0].times[-1]
        unit = " (days)" if follow_up.in_days else ""
        ax.set_xlabel(self._wording.name(follow_up.time_name) + unit, **plots.LITERAL)
        # The margin shows the step at the last time.
        ax.set_xlim(follow_up.start, follow_up.start + (1.01 * (last - follow_up.start) or 1))
