"""Several results side by side: a journal's table of effects, and its forest plot."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hapc_causal._runtime.arrays import BoolArray
from hapc_causal.causal.analysis import ArmAnalysis, OverTime
from hapc_causal.causal.estimands import Estimand, ratio_name
from hapc_causal.causal.intervals import Estimate
from hapc_causal.causal.subgroups import compare_subgroups
from hapc_causal.hal.spec import check_choice
from hapc_causal.report import plots
from hapc_causal.report.estimates import Estimates
from hapc_causal.report.modification import Subgroups
from hapc_causal.report.summary import EFFECT_WORDS, Summary
from hapc_causal.report.tables import as_text, number_format, p_value_text, with_interval
from hapc_causal.report.wording import capitalised

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SCALES = ("difference", "ratio")


@dataclass
class _Row:
    """One comparison of two arms, among everyone or in a subgroup.

    ``estimates`` and ``interaction`` are keyed as in `_parts`. Only the first subgroup has the
    p-values for ``interaction``. ``masks`` has the row's people in each imputed data set.
    """

    name: str
    detail: str
    summary: Summary
    effect: Estimand
    masks: Sequence[BoolArray | bool]
    estimates: dict[str, Estimate] = field(default_factory=dict)
    interaction: dict[str, float] = field(default_factory=dict)

    @property
    def arms(self) -> tuple[str, ...]:
        return tuple(map(self.summary.arm, self.effect.arms))

    def counts(self, arm: int) -> str:
        """An arm's rows, after its events if any. A dose or a policy has no rows of its own."""
        if not isinstance(self.summary.analysis, ArmAnalysis | OverTime):
            return ""
        counts = []
        for analysis, mask in zip(self.summary.analyses, self.masks, strict=True):
            outcomes, weights = analysis.weighted_outcomes(arm, self.effect.at)
            own = outcomes[(weights > 0) & mask]
            counts.append((own.sum(), len(own)))
        events, n_rows = np.mean(counts, axis=0)
        return f"{events:,.0f}/{n_rows:,.0f}" if self.effect.of_risks else f"{n_rows:,.0f}"

    def text(self, part: str, per: float, unit: str = "") -> str:
        """An arm's mean, or a contrast with its interval. Risks are followed by the ``unit``."""
        if (found := self.estimates.get(part)) is None:
            return ""
        if part == "ratio":
            return with_interval(found, number_format(replace(self.effect, name="RR"), [found]))
        difference = replace(self.effect, name=self.effect.effect)
        write = number_format(difference, [self.estimates["difference"]], per, "")
        unit = unit if self.effect.of_risks else ""
        if part == "difference":
            return with_interval(found, write, unit)
        return write(found.estimate) + unit


def effects_table(results: Any, per: float | None = None) -> pd.DataFrame:
    """Set results side by side, in the table of effects that a journal prints.

    Parameters
    ----------
    results : result, or dict from names to results
        Any estimator's result, or its ``subgroups(...)``, ``risk(...)`` or ``rmst(...)``. Each
        gives a row for every arm against the reference, and for every subgroup, cause and time.
        Mediation gives the total effect, and the natural direct and indirect effects.
    per : number, default=None
        With 1000, risks and their differences are per 1,000. By default they are percentages.

    Returns
    -------
    DataFrame
        Text, indexed by the rows' names. Each arm has its events and rows with an outcome, as
        counted with no weights, and its adjusted risk or mean. Then come the difference and the
        ratio with their intervals, and for subgroups the p-value for interaction on each scale.

    See Also
    --------
    forest_plot : The same rows as a figure.

    Examples
    --------
    >>> import pandas as pd
    >>> from hapc_causal import effects_table, tmle
    >>> df = pd.DataFrame({"arm": ["control", "drug"] * 200})
    >>> df["died"] = [1, 0] * 20 + [1] * 40 + [0] * 320
    >>> result = tmle(df, "arm", "died", [], reference="control", n_folds=1)
    >>> effects_table({"Death": result}).T.head(4)
                                 Death
    Control, events/n           40/200
    Control, adjusted risk (%)    20.0
    Drug, events/n              20/200
    Drug, adjusted risk (%)       10.0
    """
    rows, level = _read_rows(results)
    per, unit, points = _read_per(per)
    of_risks = {row.effect.of_risks for row in rows}
    # The headings have whatever is common to all rows. The rest goes in the cells.
    counts, mean, difference = "events/n", "risk or mean", "Difference"
    if of_risks == {True}:
        mean, difference, unit, points = f"risk ({unit.strip()})", f"Difference,{points}", "", ""
    elif of_risks == {False}:
        counts, mean = "n", "mean"
    same_arms = len({row.arms for row in rows}) == 1
    arms = map(capitalised, rows[0].arms) if same_arms else ("Reference", "Comparison")
    columns = {}
    for side, (arm, part) in enumerate(zip(arms, ("reference", "arm"), strict=True)):
        columns[f"{arm}, {counts}"] = [row.counts(row.effect.arms[side]) for row in rows]
        columns[f"{arm}, adjusted {mean}"] = [row.text(part, per, unit) for row in rows]
    columns[f"{difference} ({level} CI)"] = [row.text("difference", per, points) for row in rows]
    columns[f"Ratio ({level} CI)"] = [row.text("ratio", per) for row in rows]
    for scale in _SCALES:
        p_values = (row.interaction.get(scale, np.nan) for row in rows)
        columns[f"P for interaction, {scale}"] = list(map(p_value_text, p_values))
    names = [as_text(": ".join(filter(None, (row.name, row.detail)))) for row in rows]
    return pd.DataFrame({as_text(key): own for key, own in columns.items() if any(own)}, names)


def forest_plot(
    results: Any, scale: str = "auto", per: float | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw the rows of :func:`effects_table` as a forest plot, with their numbers beside them.

    Parameters
    ----------
    results : result, or dict from names to results
        As in :func:`effects_table`.
    scale : {"auto", "difference", "ratio"}, default="auto"
        "auto" is the ratio if any outcome is a risk, and otherwise the difference.
    per : number, default=None
        With 1000, differences in risk are per 1,000. By default they are in percentage points.
    ax : Axes, default=None
        Where to draw; a new figure by default.

    Returns
    -------
    Axes
        The plot.

    Examples
    --------
    >>> import pandas as pd
    >>> from hapc_causal import forest_plot, tmle
    >>> df = pd.DataFrame({"a": [0, 1] * 100, "sex": [*"ffmm"] * 50, "y": range(200)})
    >>> result = tmle(df, "a", "y", "sex")
    >>> ax = forest_plot({"Everyone": result, "Sex": result.subgroups("sex")})
    """
    (rows, level), (per, _, points) = _read_rows(results), _read_per(per)
    of_risks = {row.effect.of_risks for row in rows}
    check_choice("scale", scale, ["auto", *_SCALES])
    if scale == "auto":
        scale = "ratio" if True in of_risks else "difference"
    if any(scale not in row.estimates for row in rows):
        raise ValueError(
            "An outcome can be negative, and so has no ratio. Plot its difference apart."
        )
    if scale == "difference" and len(of_risks) > 1:
        raise ValueError("Differences in risks and in means cannot share an axis. Plot them apart.")
    in_points = scale == "difference" and of_risks == {True}
    lines = []
    for name, group in groupby(rows, lambda row: row.name):
        own = list(group)
        if own[0].detail:
            p_value = p_value_text(own[0].interaction.get(scale, np.nan))
            lines.append(plots.ForestLine(name, p_value and f"P for interaction {p_value}"))
        for row in own:
            found = row.estimates[scale]
            numbers = np.array([found.estimate, *found.ci]) * (per if in_points else 1)
            lines.append(plots.ForestLine(row.detail or name, row.text(scale, per), numbers))
    what = f"{'Risk ' if of_risks == {True} else ''}{scale}{f',{points}' if in_points else ''}"
    versus = " vs ".join(rows[0].arms[::-1]) if len({row.arms for row in rows}) == 1 else ""
    xlabel = f"{capitalised(what)} ({level} CI)"
    return plots.forest(lines, capitalised(versus), xlabel, float(scale == "ratio"), ax)


def _read_per(per: Any) -> tuple[float, str, str]:
    """The multiplier of risks, the words that follow a risk, and those that follow a difference."""
    if per is None:
        return 100, "%", " points"
    if not (isinstance(per, Real) and 1 < float(per) < np.inf):
        raise ValueError(f"per must be a number above 1, such as 1000, not {per!r}.")
    return float(per), f" per {per:,.12g}", f" per {per:,.12g}"


def _read_rows(results: Any) -> tuple[list[_Row], str]:
    """The rows, and the level of their intervals, as "95%"."""
    rows: list[_Row] = []
    for name, one in results.items() if isinstance(results, Mapping) else [(None, results)]:
        if not isinstance(one, Estimates | Subgroups):
            raise TypeError(
                "results must be a result, its subgroups, or a dict from names to those, but has a "
                f"{type(one).__name__}."
            )
        own = _subgroup_rows(one) if isinstance(one, Subgroups) else _result_rows(one)
        rows += [row if name is None else replace(row, name=str(name)) for row in own]
    if not rows:
        raise ValueError("results has no two arms to compare.")
    if len(levels := {f"{100 * row.summary.analysis.level:g}%" for row in rows}) > 1:
        raise ValueError(f"The results' intervals differ in level: {', '.join(sorted(levels))}.")
    if len({row.arms for row in rows}) > 1:
        for row in rows:
            row.detail = ", ".join(filter(None, (row.detail, " vs ".join(row.arms[::-1]))))
    return rows, levels.pop()


def _parts(summary: Summary, effect: Estimand) -> dict[str, Estimand]:
    """The estimands of a row. The arms' means are everyone's, and so go only with the ATE."""
    parts = {"difference": replace(effect, name=effect.effect)}
    ratio = ratio_name(effect.effect, "RR" if effect.of_risks else "MR")
    if all(
        ratio in one.offered and ratio not in one.unavailable(effect.at) for one in summary.analyses
    ):
        parts["ratio"] = replace(effect, name=ratio)
    if effect.effect == "ATE":
        for part, arm in zip(("reference", "arm"), effect.arms, strict=True):
            parts[part] = summary.analysis.estimand("EY1" if arm else "EY0", arm, 0, effect.at)
    return parts


def _result_rows(result: Estimates) -> Iterator[_Row]:
    summary, effects = result._summary, result._main_effects()
    several = len({one.at for one in effects}) > 1
    for effect in effects:
        outcome = capitalised(summary.outcome(effect).removeprefix("the "))
        name = summary.wording.name(summary.study.outcome_name) if several else outcome
        detail = outcome if several else ""
        if "NDE" in summary.analysis.offered:
            detail = f"{EFFECT_WORDS[effect.name]} effect"
        parts, everyone = _parts(summary, effect), [True] * len(summary.analyses)
        estimates = dict(zip(parts, summary.estimate(list(parts.values())), strict=True))
        yield _Row(name, detail, summary, effect, everyone, estimates)


def _subgroup_rows(groups: Subgroups) -> list[_Row]:
    summary, effect, masks = groups._summary, groups._estimand, groups._found.masks
    which = "" if effect.effect == "ATE" else f" ({effect.effect})"
    rows = [
        _Row(groups._modifier, label + which, summary, effect, own)
        for label, *own in zip(groups._labels, *masks, strict=True)
    ]
    for part, estimand in _parts(summary, effect).items():
        found, test = compare_subgroups(summary.analyses, estimand, masks)
        for row, one in zip(rows, found, strict=True):
            row.estimates[part] = one.estimate
        rows[0].interaction[part] = test.p_value
    return rows
