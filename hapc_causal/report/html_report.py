"""The parts that only the HTML report has: the flow of rows, sensitivity tables and figures.

The report has no script and fetches nothing. Its figures are images, so they run nothing either.
"""

import base64
import io
import re
import threading
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from hapc_causal.causal.analysis import ArmAnalysis
from hapc_causal.causal.estimands import Estimand
from hapc_causal.causal.sensitivity import DEFAULT_SHARE, bound_bias, e_value
from hapc_causal.data.notes import Note
from hapc_causal.report import plots
from hapc_causal.report.summary import Figure, Summary, WriteUp
from hapc_causal.report.tables import Table, number_format
from hapc_causal.report.wording import Wording, sentences, support

# matplotlib's settings belong to the process, so two reports must not swap them at once.
_DRAWING = threading.Lock()
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f]")


def e_value_table(summary: Summary, effects: Sequence[Estimand]) -> tuple[Table, str]:
    """A row for each effect, and the words that explain the table."""
    effects = list(dict.fromkeys(one.as_risk_ratio() for one in effects))
    if not effects:
        return [], ""
    table = [["", "E-value", "E-value of the interval"]]
    for one, found in zip(effects, summary.estimate(effects), strict=True):
        cells = ["undefined", "undefined"]
        if np.isfinite(found.estimate):
            strength = e_value(summary.analyses, one)
            cells = [f"{strength.estimate:.2f}", f"{strength.ci:.2f}"]
        cells = [summary.wording.protect(cell, summary.n_rows(one)) for cell in cells]
        table.append([f"{one.name} of {summary.effect(one)}", *cells])
    cause = "treatment" if effects[0].effect == "ATE" else "mediators"
    note = (
        "The E-value (VanderWeele and Ding, 2017) is the risk ratio that a confounder would need, "
        f"with both the {cause} and the outcome, to explain the effect away."
    )
    if effects[0].scale != "log":
        note += " Here it is approximated from the standardised difference."
    return table, note


def bias_table(summary: Summary, effects: Sequence[Estimand]) -> tuple[Table, str]:
    """The bounds on each effect under omitted confounding, beside any E-values."""
    table, note = [[""], *([f"{one.name} of {summary.effect(one)}"] for one in effects)], ""
    if effects[0].effect == "ATE":
        table, note = e_value_table(summary, effects)
    effects = [replace(one, name=one.effect) for one in effects]
    write = number_format(effects[0], summary.estimate(effects))
    table[0] += [f"Bounds on the {effects[0].name}", "Their confidence interval"]
    table[0] += ["Robustness value", "Robustness value of the interval"]
    # The bounds also rest on the residuals of the other arms.
    everyone = min(support(one.study.outcome) for one in summary.analyses)
    analyses = cast(Sequence[ArmAnalysis], summary.analyses)
    for one, row in zip(effects, table[1:], strict=True):
        found = bound_bias(analyses, one, DEFAULT_SHARE, DEFAULT_SHARE)
        cells = [" to ".join(map(write, ends)) for ends in (found.bounds, found.ci)]
        cells += [f"{found.robustness_value:.1%}", f"{found.robustness_value_ci:.1%}"]
        row += [summary.wording.protect(cell, min(summary.n_rows(one), everyone)) for cell in cells]
    meaning = (
        "The bounds (Chernozhukov et al., 2022) suppose that omitted confounders explain "
        f"{DEFAULT_SHARE:.0%} of the outcome's residual variance and {DEFAULT_SHARE:.0%} of the "
        "variance of the weights. The robustness value is the share of both at which they reach 0."
    )
    return [list(column) for column in zip(*table, strict=True)], sentences(note, meaning)


def forest_figures(summary: Summary, estimands: Sequence[Estimand]) -> Iterator[Figure]:
    """One forest plot of the differences, and one of the ratios."""
    for null, caption in {0: "differences_figure", 1: "ratios_figure"}.items():
        if own := [one for one in estimands if one.null == null]:
            draw, most = partial(plots.estimands, summary, own), max(map(summary.n_rows, own))
            yield Figure(Note(caption), draw, most, 1.1 + 0.3 * len(own))


def flow_table(summary: WriteUp) -> Table:
    """How many rows were in the data, were dropped, and were analysed in each arm."""
    study, wording = summary.study, summary.wording
    before = [("In the data", len(study.kept))]
    before += [(f"Dropped, {wording(reason)}", n_rows) for reason, n_rows in study.dropped]
    table = [["", "All", *(wording(study.level(arm), "brief") for arm in study.arms)]]
    table += [[step, wording.count(n_rows), *[""] * len(study.arms)] for step, n_rows in before]
    after = [(wording(note), rows) for note, rows in summary.details.flow]
    after = after or [("With an outcome", study.observed)]
    for step, rows in [("Analysed", study.everyone), *after]:
        counts = np.bincount(study.arm, rows)
        table.append([step, *map(wording.count, [counts.sum(), *counts])])
    return table if study.arms[1:] else [row[:2] for row in table]


def draw_images(figures: Sequence[Figure], wording: Wording) -> list[tuple[str, str]] | None:
    """Each caption with its SVG in base 64, or with "" if withheld. None without matplotlib."""
    try:
        import matplotlib.figure
        import matplotlib.style
    except ImportError:
        return None

    def draw(figure: Figure) -> str:
        canvas = matplotlib.figure.Figure((7.5, figure.inches_high), layout="constrained")
        figure.draw(ax := canvas.subplots())
        rows = [label.get_text() for label in plots.wrap_text(ax).get_yticklabels()]
        canvas.set_figheight(figure.inches_high + plots.wrapped_height(rows, ax.get_title()))
        canvas.savefig(svg := io.StringIO(), format="svg", metadata={"Date": None})
        return base64.b64encode(_NOT_XML.sub("", svg.getvalue()).encode(errors="replace")).decode()

    # Text is left to the browser, which has fonts for every script. The salt fixes the SVG's ids.
    settings = {"svg.fonttype": "none", "svg.hashsalt": "report"}
    with _DRAWING, matplotlib.style.context(["default", settings]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        return [
            (wording(one.caption), "" if wording.withholds(one.n_rows) else draw(one))
            for one in figures
        ]
