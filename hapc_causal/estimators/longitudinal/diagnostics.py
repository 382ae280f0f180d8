"""Checking an analysis of strategies: cautions, tables and plots."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hapc_causal._runtime.arrays import BoolArray
from hapc_causal.causal.weights import effective_size, vanishing_bound
from hapc_causal.checks.positivity import MOST_AT_BOUND
from hapc_causal.checks.reliability import (
    dominant_influence,
    dominant_weight,
    poor_calibration,
    small_sites,
    sparse_follow_up,
)
from hapc_causal.data.notes import Note, Statistic
from hapc_causal.estimators.longitudinal.analysis import LongitudinalAnalysis, entering_weights
from hapc_causal.estimators.longitudinal.nuisances import study_of_rows
from hapc_causal.estimators.longitudinal.panel import CENSORED
from hapc_causal.report import plots
from hapc_causal.report.diagnostics import Checks
from hapc_causal.report.table_one import TableOne

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEW_FOLLOWERS = 30
_MOST_TRUNCATED_SHARE = 0.25


def truncated_share(row: Any) -> Statistic:
    """The share of the weight that was truncated, from a row of the table of followers."""
    return Statistic(row["floored_weight_share"], row["n_floored"] or row["followers"])


def longitudinal_cautions(analysis: LongitudinalAnalysis) -> list[Note]:
    study, arms = analysis.study, analysis.strategies.arms
    found = _miscalibration(analysis) + small_sites(study) + dominant_weight(study)
    for strategy in arms:
        found += _poor_overlap(analysis, strategy)
    found += _heavy_truncation(analysis)
    few = few_followers(analysis, arms, np.ones(len(study.arm), dtype=bool))
    return found + (
        few or dominant_influence(analysis, "weights_and_influence()", analysis.horizons()[-1])
    )


def few_followers(
    analysis: LongitudinalAnalysis, strategies: Sequence[int], rows: BoolArray, at: Any = None
) -> list[Note]:
    """Strategies that too few of the ``rows`` followed to the end, or with too few events."""
    found, end = [], analysis.periods[-1] if at is None else at.time
    for strategy in strategies:
        by_period = analysis.period_weights[strategy, : end + 1] * analysis.study.row_weights * rows
        # If the last followers all had an event, every later risk rests on them.
        last = int(np.flatnonzero(by_period.any(axis=1)).max(initial=0))
        if by_period.any() and (size := effective_size(by_period[last])) < _FEW_FOLLOWERS:
            name, time = analysis.compared.level(strategy), analysis.time_level(last)
            n = np.count_nonzero(by_period[last])
            found.append(Note("few_followers", n=n, effective_size=size, strategy=name, time=time))
    shown = [one for one in analysis.horizons() if one and one.time in analysis.shown_periods]
    return found + sparse_follow_up(analysis, rows, strategies, [at] if at else shown)


def _heavy_truncation(analysis: LongitudinalAnalysis) -> list[Note]:
    """A few followers with truncated weights can stand for much of the population."""
    table = analysis.followers
    worst = table.loc[table.groupby("strategy")["floored_weight_share"].idxmax()]
    return [
        Note(
            "heavy_truncation",
            strategy=analysis.strategies.level(row["strategy"]),
            share=truncated_share(row),
            time=analysis.time_level(row["period"]),
        )
        for row in worst.to_dict("records")
        if row["floored_weight_share"] > _MOST_TRUNCATED_SHARE
    ]


def _poor_overlap(analysis: LongitudinalAnalysis, strategy: int) -> list[Note]:
    """Histories after which hardly anyone has the assigned treatment."""
    weights, chain = analysis.study.row_weights, analysis.chain(strategy, 0)
    bound = min(vanishing_bound(len(weights)), analysis.bounds[strategy] or 1.0)
    shares = [
        entering @ (stage.probability < bound) / weights.sum()
        for stage, entering in zip(chain, entering_weights(weights, chain), strict=True)
    ]
    if sum(shares) <= MOST_AT_BOUND:
        return []
    fits = analysis.repeats[0].of[strategy]
    note = Note(
        "poor_overlap_over_time",
        strategy=analysis.strategies.level(strategy),
        share=min(sum(shares), 1),
        bound=bound,
        time=analysis.time_level(chain[int(np.argmax(shares))].period),
        censoring=(fits.p_event_known * fits.p_uncensored < bound)[analysis.panel.present].any(),
    )
    return [note]


def _miscalibration(analysis: LongitudinalAnalysis) -> list[Note]:
    study, panel, first = analysis.study, analysis.panel, analysis.repeats[0]
    fits = first.of[analysis.strategies.fitted_together[0][0]]
    cells = np.nonzero(panel.present)
    of_rows = study_of_rows(study, cells[0], np.empty((len(cells[0]), 0)))
    treatment, g = panel.treatment[cells], fits.propensity[cells]
    censoring = [
        (Note("a_known_event"), panel.ending != CENSORED, fits.p_event_known),
        (Note("remaining_in_study"), panel.continuing, fits.p_uncensored),
    ]
    checks: dict[str, Any] = {
        "propensity": [
            (Note("each_treatment"), g.max(axis=1) < 1, treatment == level, g[:, level])
            for level in range(1, len(panel.levels))
        ],
        "censoring": [(what, p[cells] < 1, did[cells], p[cells]) for what, did, p in censoring],
    }
    return poor_calibration(of_rows, first.selection, checks)


class LongitudinalDiagnostics(Checks):
    """Who follows each strategy, and with what weight. Repeats and imputations are averaged."""

    def followers(self) -> pd.DataFrame:
        """Count those who still follow each strategy.

        Returns
        -------
        DataFrame
            For each ``strategy`` and ``period``: all who are ``at_risk``; the ``followers``, who
            have had the assigned treatment in every period so far, and are not censored; their
            ``effective_size`` once weighted; the ``n_floored`` whose weights were truncated, and
            their ``floored_weight_share``, which is of the weights before truncation; and the
            ``largest_weight_share`` that one of them has.
        """
        table = self._mean(lambda analysis: analysis.followers, "strategy", "period")
        if len(self._analyses) == 1:
            table = table.astype({"at_risk": int, "followers": int})
        return self._labelled(table)

    def weights(self) -> pd.DataFrame:
        """List each follower's weight in each period; if pooled, in the first data set.

        Returns
        -------
        DataFrame
            A row for each ``strategy``, ``period`` and ``id`` of a follower. The ``weight`` is one
            over the truncated probability of having followed so far, with no sampling weight.
        """
        analysis = self._analyses[0]
        strategy, period, person = cells = np.nonzero(analysis.period_weights)
        ids, weights = analysis.panel.ids.array[person], analysis.period_weights[cells]
        table = pd.DataFrame({"strategy": strategy, "period": period, "id": ids, "weight": weights})
        return self._labelled(table)

    def balance(self) -> pd.DataFrame:
        """Compare the baseline covariates of the strategies' followers, as Table 1 does.

        Returns
        -------
        DataFrame
            Each ``covariate``'s largest absolute standardised difference from the reference,
            ``before`` and ``after`` weighting.
        """
        return TableOne(self._analyses, None, self._wording).balance()

    def plot_followers(self, ax: "Axes | None" = None) -> "Axes":
        """Plot :meth:`followers`: their number and their effective number, by period."""
        analysis = self._analyses[0]
        table = self._mean(lambda analysis: analysis.followers, "strategy", "period")
        names = plots.arm_names(analysis.strategies, self._wording)
        ax = plots.followers(
            names, [own for _, own in table.groupby("strategy")], self._wording, ax
        )
        period = self._wording.name(analysis.panel.period_name)
        return plots.label_axes(ax, xlabel=f"{period}, counted from 1")

    def _labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        analysis = self._analyses[0]
        labels = {"strategy": analysis.strategies.arm_levels, "period": analysis.panel.periods}
        columns = {
            name: pd.Index(own, tupleize_cols=False)[table[name]] for name, own in labels.items()
        }
        return table.assign(**columns)
