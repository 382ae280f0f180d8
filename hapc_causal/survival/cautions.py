"""Reasons to doubt a risk or a restricted mean, in words that say what to do."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from hapc_causal._runtime.arrays import BoolArray
from hapc_causal.causal.cautions import (
    FEW_EVENTS,
    design_cautions,
    dominant_influence,
    sparse_arms,
)
from hapc_causal.study.notes import counted
from hapc_causal.survival.analysis import Measure, SurvivalAnalysis
from hapc_causal.survival.support import late_caution, latest_followed


def survival_cautions(
    analysis: SurvivalAnalysis, measures: Sequence[Measure], latest: float
) -> list[str]:
    """``latest`` is the latest time that the data support."""
    arms = range(len(analysis.bounds))
    study = analysis.study
    found = design_cautions(study, [fits.propensity for fits in analysis.repeats], analysis.bounds)
    # Events are counted by time and cause, in `time_cautions`.
    found += sparse_arms(study, np.ones(len(study.arm), dtype=bool), arms, count_outcomes=False)
    found += time_cautions(analysis, measures, latest)
    return found or dominant_influence(analysis)


def time_cautions(
    analysis: SurvivalAnalysis, measures: Sequence[Measure], latest: float
) -> list[str]:
    """Times that are too late for the censoring, or too early or late for the events."""
    arms = {arm: analysis.study.arm == arm for arm in range(len(analysis.bounds))}
    found = late_caution(analysis.follow_up, [measure.time for measure in measures], latest)
    for message in _few_events(analysis, measures, arms):
        found.append(f"{message} The bands in result.curves() allow for few events.")
    return [*found, *_few_survivors(analysis, measures, arms, latest)]


def subgroup_cautions(
    analysis: SurvivalAnalysis, rows: BoolArray, arms: Sequence[int]
) -> list[str]:
    """Too few rows, events or survivors among ``rows``, for the analysis's own measure."""
    study, measures = analysis.study, [analysis.measure]
    within = {arm: rows & (study.arm == arm) for arm in arms}
    latest = latest_followed(study, analysis.follow_up, rows)
    return [
        *sparse_arms(study, rows, arms, count_outcomes=False),
        *_few_events(analysis, measures, within),
        *_few_survivors(analysis, measures, within, latest),
    ]


def _few_events(
    analysis: SurvivalAnalysis, measures: Sequence[Measure], arms: dict[int, BoolArray]
) -> Iterator[str]:
    study, follow_up = analysis.study, analysis.follow_up
    causes = list(dict.fromkeys(measure.cause for measure in measures))
    times = sorted({measure.time for measure in measures})
    # Wherever any event is rare, so is each cause.
    for cause, (arm, rows) in product(causes[:-1] or causes, arms.items()):
        counts = [int(follow_up.had(cause, time)[rows].sum()) for time in times]
        sparse = [pair for pair in zip(times, counts, strict=True) if pair[1] < FEW_EVENTS]
        if not sparse:
            continue
        time, count = sparse[-1]
        which = "" if cause is None else f" ({follow_up.describe_cause(cause)})"
        harm = "Intervals until then may be too narrow"
        if count == 0:
            harm = (
                "Its risk until then is estimated as 0 with no standard error, so ratios are "
                "undefined (NaN), and intervals of differences are too narrow"
            )
        yield (
            f"The arm {study.describe_arm(arm)} has "
            f"{'only ' + counted(count, 'event') if count else 'no events'}{which} by "
            f"{follow_up.describe_time(time)}. {harm}."
        )


def _few_survivors(
    analysis: SurvivalAnalysis,
    measures: Sequence[Measure],
    arms: dict[int, BoolArray],
    latest: float,
) -> Iterator[str]:
    """A risk near 1 is as hard as one near 0. Past ``latest``, censoring is the greater trouble."""
    study, follow_up = analysis.study, analysis.follow_up
    times = sorted({time for kind, time, _ in measures if kind == "risk" and time <= latest})
    for arm, rows in arms.items():
        gone = (follow_up.had(None, time) | follow_up.censored_before(time) for time in times)
        counts = [int(np.sum(rows & ~each)) for each in gone]
        sparse = [pair for pair in zip(times, counts, strict=True) if pair[1] < FEW_EVENTS]
        if not sparse:
            continue
        time, count = sparse[0]
        harm = "Intervals of risks from then on may be too narrow"
        if count == 0:
            harm = (
                "Its risk of any event is then estimated as 1 with no standard error, so "
                "intervals of differences and ratios are too narrow"
            )
        yield (
            f"The arm {study.describe_arm(arm)} has "
            f"{'only ' + counted(count, 'row') if count else 'nobody'} still followed and free "
            f"of events at {follow_up.describe_time(time)}. {harm}. Use an earlier time, or "
            "the restricted mean."
        )
