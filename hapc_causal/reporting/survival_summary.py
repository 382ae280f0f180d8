"""The words of the summary of a time to an event."""

from collections.abc import Mapping, Sequence
from itertools import groupby
from operator import itemgetter

import numpy as np

from hapc_causal.causal.inference import Estimate
from hapc_causal.causal.keys import MEANS, RATIOS, Key
from hapc_causal.reporting.fits import in_words, model_facts
from hapc_causal.reporting.page import Page, Table
from hapc_causal.reporting.summary import (
    comparison,
    data_fact,
    inference_fact,
    overlap_fact,
    selection_table,
)
from hapc_causal.reporting.survival_diagnostics import censoring_table
from hapc_causal.reporting.tables import cell_rows, headings, shared_rounding
from hapc_causal.study.follow_up import FollowUp
from hapc_causal.study.notes import counted, listing, quoting
from hapc_causal.study.study import Study
from hapc_causal.survival.analysis import Measure, SurvivalAnalysis

ByMeasure = Mapping[Measure, Mapping[Key, Estimate]]


def describe_measure(follow_up: FollowUp, measure: Measure) -> str:
    cause, time = follow_up.describe_cause(measure.cause), follow_up.describe_time(measure.time)
    return {
        "risk": f"risk of {cause} by {time}",
        "time_lost": f"mean time lost to {cause} by {time}",
        "rmst": f"mean time free of events (RMST) to {time}",
    }[measure.kind]


def describe_key(study: Study, key: Key) -> str:
    if key.name in MEANS:
        return f"{key.name}  if {study.describe_arm(key.arm)}"
    words = f"{key.name:3}  {'ratio' if key.name in RATIOS else 'difference'}"
    if len(study.arm_levels) > 2 or key.reference:
        words += f", {study.arm_levels[key.arm]} vs {study.arm_levels[key.reference]}"
    return words


def measure_rows(analysis: SurvivalAnalysis, estimates: ByMeasure) -> Table:
    """Under each measure's name, its adjusted estimates beside the crude ones."""
    crude = analysis.unadjusted().estimate_all(list(estimates))
    shown = [(measure, key) for measure, own in estimates.items() for key in own]
    adjusted = [estimates[measure][key] for measure, key in shown]
    write = shared_rounding(adjusted)
    cells = cell_rows(adjusted, [key.name not in MEANS for _, key in shown])
    rows = [
        [describe_key(analysis.study, key), write(crude[measure][key].estimate), *row]
        for (measure, key), row in zip(shown, cells, strict=True)
    ]
    head = ["", "Crude", "Adjusted", *headings(analysis.level)[1:]]
    return under_names(analysis.follow_up, [measure for measure, _ in shown], [head, *rows])


def under_names(follow_up: FollowUp, measures: Sequence[Measure], table: Table) -> Table:
    """Put each measure's name above its rows. ``measures`` has that of each row."""
    head, *rows = table
    named = [head]
    for measure, own in groupby(zip(measures, rows, strict=True), itemgetter(0)):
        name = describe_measure(follow_up, measure)
        named.append([name[0].upper() + name[1:], *[""] * len(head[1:])])
        named += [[f"  {label}", *cells] for _, (label, *cells) in own]
    return named


def follow_up_rows(analysis: SurvivalAnalysis, times: Sequence[float]) -> Table:
    """Each arm's rows, events and numbers at risk as they were counted, with no weights."""
    study, follow_up = analysis.study, analysis.follow_up
    last = follow_up.describe_time(times[-1])
    marks: dict[str, np.ndarray] = {"Rows": np.ones(len(study.arm), dtype=bool)}
    for cause in follow_up.reported_causes[: len(follow_up.causes)]:
        marks[f"Events ({follow_up.describe_cause(cause)}) by {last}"] = follow_up.had(
            cause, times[-1]
        )
    marks[f"Censored before {last}"] = follow_up.censored_before(times[-1])
    marks |= {f"At risk at {follow_up.describe_time(t)}": follow_up.time >= t for t in times}
    arms = range(len(study.arm_levels))
    return [
        ["", *map(study.describe_arm, arms)],
        *(
            [name, *(f"{rows[study.arm == arm].sum():,}" for arm in arms)]
            for name, rows in marks.items()
        ),
    ]


def main_measures(follow_up: FollowUp, estimates: ByMeasure) -> list[list[Measure]]:
    """Each cause's risks; then at the last time the restricted mean, and its parts if several."""
    last, several = max(measure.time for measure in estimates), len(follow_up.causes) > 1
    of_causes = [one for one in estimates if one.kind == "rmst" or one.cause is not None]
    kinds = ("rmst", "time_lost") if several else ("rmst",)
    return [
        [one for one in of_causes if one.kind == "risk"],
        [one for one in of_causes if one.kind in kinds and one.time == last],
    ]


def survival_summary(
    analysis: SurvivalAnalysis,
    estimates: ByMeasure,
    cautions: Sequence[str],
    notes: Sequence[str],
    latest: float,
) -> Page:
    study, follow_up = analysis.study, analysis.follow_up
    times = sorted({measure.time for measure in estimates})
    lead = f"{comparison(study)} Risks are those if everyone had the arm, and nobody was censored."
    if len(follow_up.causes) > 1:
        causes = in_words(map(follow_up.describe_cause, follow_up.reported_causes[:-1]))
        lead += f" The causes {causes} compete: a cause's risk does not remove the others."
    facts = [
        *(("Warning", message) for message in cautions),
        ("Data", data_fact(analysis.at(Measure("risk", np.inf, None)).study)),
        ("Inference", inference_fact(analysis)),
        *_models(analysis),
        ("Overlap", overlap_fact(analysis)),
        ("Censoring", _censoring(analysis, times[-1], latest)),
        *(("Note", message) for message in notes),
    ]
    event = f"{'each cause in ' * (len(follow_up.causes) > 1)}{follow_up.event_name}"
    title = f"Effect of {study.treatment_name} on the risk of {event}, by TMLE"
    risks, means = (
        measure_rows(analysis, {measure: estimates[measure] for measure in measures})
        for measures in main_measures(follow_up, estimates)
    )
    return Page(title, lead, risks, facts, follow_up_rows(analysis, times), means)


def _models(analysis: SurvivalAnalysis) -> list[tuple[str, str]]:
    selection = selection_table(analysis)
    kinds = {"propensity": "propensity", "hazard of censoring": "censoring"}
    nuisance = selection["nuisance"].map(kinds).fillna("event")
    periods = counted(len(analysis.grid.ends), "period")
    return [
        *model_facts(selection.assign(nuisance=nuisance)),
        ("Time", f"Hazards were fitted in {periods}, and need not be proportional."),
    ]


def _censoring(analysis: SurvivalAnalysis, time: float, latest: float) -> str:
    follow_up, table = analysis.follow_up, censoring_table(analysis, [time])
    words = "Nobody was censored."
    if follow_up.censored:
        chances = ", ".join(
            f"{chance:.0%} ({arm})"
            for chance, arm in zip(table["uncensored"], table["arm"], strict=True)
        )
        words = (
            f"{follow_up.event_name} = {listing(follow_up.censored, 10)} means censored. The "
            f"chance of being uncensored at {follow_up.describe_time(time)} is {chances}."
        )
    # That time may be one row's own.
    return quoting(words, f" The data support times up to {latest:.10g}.", "")
