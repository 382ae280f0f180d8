"""Drawing tables with matplotlib, which is imported only when a plot is asked for."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from hapc_causal._runtime.arrays import BoolArray, FloatArray, IntArray
from hapc_causal.causal.estimands import RATIOS, Estimand
from hapc_causal.causal.intervals import Estimate
from hapc_causal.data.study import Arms, Study
from hapc_causal.report.summary import Summary
from hapc_causal.report.tables import number_format, with_interval
from hapc_causal.report.wording import Wording

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

# For the user's text, which must not be read as mathematics or as TeX.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
GUIDE: dict[str, Any] = {"color": "0.5", "linewidth": 1, "linestyle": "--", "zorder": 0}
_HOLLOW: dict[str, Any] = {"color": "0.4", "fillstyle": "none"}
_MOST_COVARIATES = 30
# The usual limit on a standardised difference.
_BALANCED = 0.1
# The characters in a line of a title or x label, and of any other label; a line's height in inches.
_WIDE, _NARROW, _LINE = 64, 40, 0.17
# In points: the drop from the axis to the table of numbers at risk, and from one row to the next.
_TABLE_TOP, _TABLE_ROW = 42, 13


class ForestLine(NamedTuple):
    """``numbers`` are the estimate and its two limits. A line without them is a heading."""

    label: str
    text: str
    numbers: FloatArray | None = None


def forest(
    lines: Sequence[ForestLine], title: str, xlabel: str, null: float | None, ax: Axes | None
) -> Axes:
    """``null`` is 0 for differences, 1 for ratios and None for means, which have no such line."""
    ax = axes_with_rows(ax, [line.label for line in lines], row_height=0.3)
    drawn = {row: line.numbers for row, line in enumerate(lines) if line.numbers is not None}
    values, lower, upper = np.transpose(list(drawn.values()))
    ax.hlines(list(drawn), lower, upper, color="C0")
    ax.plot(values, list(drawn), "s", color="C0")
    for label, line in zip(ax.get_yticklabels(), lines, strict=True):
        label.set_fontweight("bold" if line.numbers is None else "normal")
    beside = ax.secondary_yaxis("right")
    beside.set_ticks(range(len(lines)), [line.text for line in lines], fontsize="small")
    for one in (ax, beside):
        one.tick_params(axis="y", length=0)
    ax.locator_params(axis="x", nbins=5)
    if null is not None:
        ax.axvline(null, **GUIDE)
    if null == 1:
        ax.set_xscale("log")
        _plain_log_ticks(ax.xaxis)
    return label_axes(ax, title=title, xlabel=xlabel)


def estimates(
    labels: Sequence[str],
    found: Sequence[Estimate],
    estimand: Estimand,
    summary: Summary,
    title: str,
    ax: Axes | None,
) -> Axes:
    """A forest plot of estimates that are all of the same kind as the ``estimand``."""
    write = number_format(estimand, found)
    lines = [
        ForestLine(label, with_interval(one, write), np.array([one.estimate, *one.ci]))
        for label, one in zip(labels, found, strict=True)
    ]
    xlabel = f"Estimate and {100 * summary.analysis.level:g}% confidence interval"
    ax = forest(lines, title, xlabel, estimand.null, ax)
    if estimand.of_risks and estimand.null != 1:
        ax.xaxis.set_major_formatter(lambda x, _: f"{round(100 * x, 9):zg}%")
    return ax


def banded_curve(x: pd.Series, table: pd.DataFrame, level: float, ax: Axes | None) -> Axes:
    ax = axes(ax)
    ax.plot(x, table["estimate"], color="C0")
    for name, what, shade in [("ci", "interval at each value", 0.3), ("band", "band", 0.15)]:
        limits, label = (table[f"{name}_lower"], table[f"{name}_upper"]), f"{100 * level:g}% {what}"
        ax.fill_between(x, *limits, color="C0", alpha=shade, linewidth=0, label=label)
    return ax


def effect_curve(
    table: pd.DataFrame, modifier: str, effect: str, level: float, ax: Axes | None
) -> Axes:
    ax = banded_curve(table["value"], table, level, ax)
    ax.axhline(0, **GUIDE)
    ax.margins(x=0)
    ax.legend(frameon=False)
    return label_axes(ax, title=effect, xlabel=modifier, ylabel="Average effect")


def chosen_order(risks: pd.DataFrame, chosen: int, ax: Axes | None) -> Axes:
    ax = axes(ax)
    ax.plot(risks["max_degree"], risks["risk"], "o-")
    ax.axvline(chosen, label="chosen", **GUIDE)
    ax.set(xlabel="Interaction order", ylabel="Held-out risk", xticks=risks["max_degree"], ylim=0)
    ax.legend(frameon=False)
    return ax


def risk_by_member(members: pd.DataFrame, library_risk: float, ax: Axes | None) -> Axes:
    ax, rows = axes_with_rows(ax, members["member"], row_height=0.22), np.arange(len(members))
    ax.plot(members["risk"], rows, "o", label="held out in tuning", **_HOLLOW)
    ax.plot(members["test_risk"], rows, "o", label="on the test rows")
    ax.axvline(library_risk, label="the library", **GUIDE)
    ax.set(xlabel="Risk", xlim=0)
    ax.legend(frameon=False)
    return ax


def overlap(
    names: list[str], samples: list[FloatArray], xlabel: str, smallest: int, ax: Axes | None
) -> Axes:
    """A histogram of each sample. Unless ``smallest`` is 0, counts are rounded to its multiples."""
    ax = axes(ax)
    top = 1.0 if len(names) == 2 else 1.05 * max(sample.max() for sample in samples)
    edges = np.linspace(0, top, 41)
    handles = []
    for k, sample in enumerate(samples):
        counts = _merged_bins(np.histogram(sample, edges)[0], smallest)
        shares = counts / counts.sum()
        handles.append(ax.stairs(shares, edges, color=f"C{k}", linewidth=1.5))
        if len(names) == 2:
            ax.stairs(shares, edges, color=f"C{k}", fill=True, alpha=0.25)
    legend(ax, handles, names)
    ax.set_xlim(0, top)
    return label_axes(ax, title="Overlap", xlabel=xlabel, ylabel="Share of rows")


def _merged_bins(counts: IntArray, smallest: int) -> FloatArray:
    """Merge neighbouring bins until each run has ``smallest`` rows, and spread those evenly."""
    runs, start = [], None
    for position in np.flatnonzero(counts):
        start = position if start is None else start
        if counts[start : position + 1].sum() >= smallest:
            runs.append(slice(start, position + 1))
            start = None
    if start is not None:
        runs[-1:] = [slice(runs[-1].start if runs else start, position + 1)]
    merged = np.zeros(len(counts))
    for run in runs:
        total = counts[run].sum()
        merged[run] = (smallest * round(total / smallest) if smallest else total) / len(counts[run])
    return merged


def weights(table: pd.DataFrame, treatment: str, ax: Axes | None) -> Axes:
    pairs = zip(table["arm"], table["share_at_bound"], strict=True)
    ax = axes_with_rows(ax, [f"{treatment} = {a}\n{share:.1%} at the bound" for a, share in pairs])
    ax.barh(table.index, table["n_rows"], 0.6, color="0.8", label="with an outcome")
    ax.barh(table.index, table["effective_size"], 0.35, label="effective, once weighted")
    ax.set(title="What weighting costs", xlabel="Rows", ylim=(len(table) + 0.1, -0.5))
    ax.legend(frameon=False, ncols=2, loc="lower left")
    return ax


def balance(table: pd.DataFrame, ax: Axes | None) -> Axes:
    sizes = table.set_index("covariate").abs()
    shown = sizes.iloc[np.argsort(-sizes.max(axis=1).to_numpy())[:_MOST_COVARIATES]]
    shown = shown.sort_values("before", ascending=False)
    ax = axes_with_rows(ax, shown.index, row_height=0.22)
    rows = np.arange(len(shown))
    ax.plot(shown["before"], rows, "o", label="before weighting", clip_on=False, **_HOLLOW)
    ax.plot(shown["after"], rows, "o", label="after", clip_on=False)
    ax.axvline(_BALANCED, **GUIDE)
    worst = f": the worst {len(shown)} of {len(sizes)}" if len(shown) < len(sizes) else ""
    ax.set(title=f"Balance{worst}", xlabel="Absolute standardised mean difference", xlim=(0, None))
    ax.legend()
    return ax


def calibration(table: pd.DataFrame, risks: pd.Series, ax: Axes | None) -> Axes:
    ax = axes(ax)
    ax.plot(table["predicted"], table["observed"], "o-")
    centre = table["predicted"].mean()
    ax.axline((centre, centre), slope=1, **GUIDE)
    ax.set(
        title=f"Calibration of the {risks.name} model\n{risks['loss']} {risks['risk']:.4g}, "
        f"against {risks['risk_of_mean']:.4g} for the mean",
        xlabel="Mean predicted",
        ylabel="Mean observed",
    )
    return ax


def risk_by_order(table: pd.DataFrame, ax: Axes | None) -> Axes:
    ax = axes(ax)
    orders = np.unique(table["max_degree"])
    for nuisance, own in table.groupby("nuisance"):
        position = np.searchsorted(orders, own["max_degree"])
        ax.plot(position, own["ratio_to_best"], "o-", label=nuisance)
    ax.set_xticks(range(len(orders)), [str(order) if order else "0 (mean)" for order in orders])
    if table["ratio_to_best"].max() > 3:
        ax.set_yscale("log")
        _plain_log_ticks(ax.yaxis)
    ax.set(title="Risk by order", xlabel="Interaction order", ylabel="Held-out risk / the best")
    ax.legend(frameon=False)
    return ax


def influential_rows(table: pd.DataFrame, estimand: str, ax: Axes | None) -> Axes:
    ax = axes_with_rows(ax, table.index, row_height=0.25)
    ax.barh(range(len(table)), table["pull"], 0.6)
    ax.axvline(0, **GUIDE)
    scale = f"log {estimand}" if estimand in RATIOS else estimand
    ax.set(title="The most influential rows", xlabel=f"Pull on the {scale}", ylabel="Index")
    return ax


def estimands(summary: Summary, wanted: Sequence[Estimand], ax: Axes | None) -> Axes:
    """A forest plot of some of an analysis's estimands."""
    if len({one.null == 1 for one in wanted}) > 1:
        raise ValueError("estimands must be either ratios ('RR', 'OR', 'MR') or the others.")
    wanted = [one for one in wanted if not summary.wording.withholds(summary.n_rows(one))]
    found, title = summary.estimate(wanted), summary.headline(wanted[0])
    main = next((one for one in wanted if one.null is not None), wanted[0])
    return estimates(list(map(summary.label, wanted)), found, main, summary, title, ax)


def panels(n_panels: int, height: float, ax: Axes | None) -> Sequence[Axes]:
    """The user's axes, or else new ones, one above another."""
    if ax is not None:
        return [ax]
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib, which is the 'plot' extra. Run: pip install matplotlib"
        ) from error
    return pyplot.subplots(n_panels, figsize=(6.8, n_panels * height), layout="constrained")[0].axes


def risk_curves(
    x: FloatArray,
    curves: Sequence[tuple[str, FloatArray]],
    level: float,
    ax: Axes,
    *,
    differences: bool,
    steps: bool,
) -> None:
    """Each of the named ``curves`` has an estimate, the limits of its band, and a crude estimate.

    The points are joined by ``steps``, or else by straight lines. The last goes on to the end of
    the axis, since a step's band would otherwise have no width.
    """
    step: Any = "post" if steps else None
    style = "steps-post" if steps else "default"
    x, handles = np.append(x, ax.get_xlim()[1]), list[Any]()
    # The reference has no difference, so those start at the second arm's colour.
    for arm, (_, lines) in enumerate(curves, 1 if differences else 0):
        adjusted, lower, upper, crude = np.pad(lines, ((0, 0), (0, 1)), "edge")
        ax.fill_between(x, lower, upper, step=step, color=f"C{arm}", alpha=0.18, linewidth=0)
        handles += ax.plot(x, adjusted, drawstyle=style, color=f"C{arm}")
        ax.plot(x, crude, ":", drawstyle=style, color=f"C{arm}", linewidth=1.2)
    handles.append(ax.fill_between([], [], color="0.4", alpha=0.25, linewidth=0))
    handles += ax.plot([], [], ":", color="0.4")
    names = [name for name, _ in curves]
    legend(ax, handles, [*names, f"{100 * level:g}% simultaneous band", "crude"])
    if differences:
        ax.axhline(0, **GUIDE)
    else:
        ax.set_ylim(bottom=0)


def numbers_at_risk(
    study: Study, at_risk: Callable[[float], BoolArray], wording: Wording, ax: Axes
) -> None:
    """A table under the axis, of each arm's rows that are ``at_risk`` at each tick."""
    left, right = ax.get_xlim()
    ticks = [float(f"{tick:.12g}") for tick in ax.get_xticks() if left <= tick <= right]
    # Fixed, so that the numbers stay under the ticks if the figure is resized.
    ax.set_xticks(ticks)

    def write(text: str, x: float, row: int, colour: str, shift: float = 0) -> None:
        ax.annotate(
            text,
            (x, 0),
            (shift, -_TABLE_TOP - _TABLE_ROW * row),
            xycoords=("data", "axes fraction"),
            textcoords="offset points",
            ha="right" if shift else "center",
            color=colour,
            fontsize="small",
            annotation_clip=False,
            **LITERAL,
        )

    margin = -10 - 2.7 * len(f"{len(study.arm):,}")
    write("At risk", left, 0, "0.2", margin)
    for arm, name in enumerate(arm_names(study, wording)):
        write(name, left, arm + 1, f"C{arm}", margin)
        for tick in ticks:
            write(wording.count(at_risk(tick)[study.arm == arm].sum()), tick, arm + 1, f"C{arm}")


def dose_curve(summary: Summary, table: pd.DataFrame, fewest: int, ax: Axes | None) -> Axes:
    """The curve over a histogram of the exposure.

    The line is broken where fewer than ``fewest`` rows lie between two doses, and at a mass. A dose
    that is joined to neither neighbour is drawn as a point, with bars.
    """
    analysis: Any = summary.analysis
    wording, study = summary.wording, summary.study
    shown = [not wording.withholds(summary.n_rows(analysis.mean_at(arm))) for arm in table.index]
    table = table[shown].sort_values("dose")
    smooth = table[~table["dose"].isin(analysis.masses)]
    doses = smooth["dose"].to_numpy()
    joined = analysis.rows_near((doses[1:] + doses[:-1]) / 2) >= fewest
    # A row of NaN breaks the line.
    line = np.insert(smooth.to_numpy(), np.flatnonzero(~joined) + 1, np.nan, axis=0)
    line = pd.DataFrame(line, columns=table.columns)
    ax = banded_curve(line["dose"], line, analysis.level, ax)
    points = table[~table["dose"].isin([*doses[:-1][joined], *doses[1:][joined]])]
    for name, width in {"band": 1, "ci": 3}.items():
        limits = points[f"{name}_lower"], points[f"{name}_upper"]
        ax.vlines(points["dose"], *limits, "C0", linewidth=width)
    ax.plot(points["dose"], points["estimate"], "o", color="C0")
    ax.margins(x=0.02)

    counts, edges = np.histogram(analysis.exposure.values, 30, table["dose"].iloc[[0, -1]])
    counts = wording.rounded(np.where(list(map(wording.withholds, counts)), 0, counts))
    low, high = ax.get_ylim()
    strip = 0.18 * (high - low)
    tops = low - strip + 0.9 * strip * counts / max(counts.max(), 1)
    label = "where the exposures lie"
    ax.stairs(tops, edges, baseline=low - strip, fill=True, color="0.8", label=label)
    # Leave room at the top for the legend.
    ax.set_ylim(low - strip, high + strip / 2)

    what = f"{'Risk' if study.binary_outcome else 'Mean'} of {wording.name(study.outcome_name)}"
    ax.legend(frameon=False, loc="upper center", ncols=3, fontsize="small")
    title = f"{what}, had everyone had each dose"
    return label_axes(ax, title=title, xlabel=wording.name(study.treatment_name), ylabel=what)


def balance_height(n_covariates: int) -> float:
    return 1.9 + 0.2 * min(n_covariates, _MOST_COVARIATES)


def censoring(
    names: Sequence[str], tables: Sequence[pd.DataFrame], wording: Wording, ax: Axes | None
) -> Axes:
    """From each arm's table of the chance of being uncensored, by time."""
    shown = [own[~wording.too_close(own["censored"].tolist())] for own in tables]
    lines = [(own["time"], own["uncensored"], own["5%"]) for own in shown]
    ax = _paired_lines(names, lines, "-", "5% of rows are below", ax)
    ax.set(title="Censoring", ylabel="Chance of being uncensored", ylim=(0, 1.02))
    return ax


def followers(
    names: Sequence[str], tables: Sequence[pd.DataFrame], wording: Wording, ax: Axes | None
) -> Axes:
    """From each strategy's table of followers, by period."""
    lines = [
        (own["period"] + 1, *map(wording.rounded, (own["followers"], own["effective_size"])))
        for own in tables
    ]
    ax = _paired_lines(names, lines, "o-", "effective, once weighted", ax)
    ax.set(title="Followers", ylabel="People", ylim=(0, None))
    ax.locator_params(axis="x", integer=True)
    return ax


def _paired_lines(
    names: Sequence[str], lines: Sequence[Any], style: str, dotted: str, ax: Axes | None
) -> Axes:
    """Each of ``lines`` is an x and two ys: one drawn in ``style``, one labelled ``dotted``."""
    ax, handles = axes(ax), []
    for arm, (x, solid, other) in enumerate(lines):
        handles += ax.plot(x, solid, style, color=f"C{arm}")
        ax.plot(x, other, ":", color=f"C{arm}")
    handles += ax.plot([], [], ":", color="0.4")
    legend(ax, handles, [*names, dotted])
    return ax


def axes(ax: Axes | None, height: float = 4.0) -> Axes:
    return panels(1, height, ax)[0]


def axes_with_rows(ax: Axes | None, labels: Iterable[object], row_height: float = 0.45) -> Axes:
    names = [_wrapped(str(label), _NARROW) for label in labels]
    ax = axes(ax, 1.5 + row_height * len(names) + wrapped_height(names))
    ax.set_yticks(range(len(names)), names, **LITERAL)
    ax.set_ylim(max(len(names), 1) - 0.4, -0.6)
    return ax


def wrapped_height(rows: Sequence[str], title: str = "") -> float:
    """The inches to add for text of several lines. Every row gets the room of the tallest."""
    tallest = max((row.count("\n") for row in rows), default=0)
    return _LINE * (len(rows) * tallest + title.count("\n"))


def label_axes(ax: Axes, **texts: str) -> Axes:
    """Set a ``title``, ``xlabel`` or ``ylabel`` that has the user's words, and wrap them all."""
    for part, text in texts.items():
        getattr(ax, f"set_{part}")(text, **LITERAL)
    return wrap_text(ax)


def wrap_text(ax: Axes) -> Axes:
    """Break the title and the axes' labels into lines, so that the user's long words all show.

    matplotlib's own ``wrap`` reads dollar signs as mathematics.
    """
    # Long labels of rows leave the plot, over which the title is centred, half the width.
    crowded = any(len(row.get_text()) > _NARROW / 2 for row in ax.get_yticklabels())
    width = _NARROW if crowded else _WIDE
    for text, own in [(ax.title, width), (ax.xaxis.label, width + 10), (ax.yaxis.label, _NARROW)]:
        text.set_text(_wrapped(text.get_text(), own))
    return ax


def _wrapped(text: str, width: int) -> str:
    return "\n".join(textwrap.fill(line, width) for line in text.splitlines())


def arm_names(compared: Arms, wording: Wording) -> list[str]:
    """As "Statin = 1"; or, where that would crowd the plot out, the levels alone."""
    names = [wording(compared.level(arm), "brief") for arm in compared.arms]
    levels = [wording(compared.level(arm), "value") for arm in compared.arms]
    return names if max(map(len, names)) <= _NARROW else levels


def _plain_log_ticks(axis: Axis) -> None:
    """Label a logarithmic axis 0.5, 1, 2, as ratios are read."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    steps = (1, 2, 5) if high / low < 300 else (1,)
    even = ticker.MaxNLocator(6, steps=[1, 2, 5, 10])
    axis.set_major_locator(even if high / low < 5 else ticker.LogLocator(subs=steps))
    axis.set_major_formatter("{x:g}")
    axis.set_ticks([], minor=True)


def legend(ax: Axes, handles: Sequence[Any], labels: Sequence[str]) -> None:
    """A legend of the user's labels."""
    lines = [_wrapped(label, _NARROW) for label in labels]
    for text in ax.legend(handles, lines, frameon=False).get_texts():
        text.set(**LITERAL)
