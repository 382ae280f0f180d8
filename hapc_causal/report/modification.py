"""How an effect varies, as the user sees it: between subgroups, or along a covariate."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from hapc_causal.causal.estimands import Estimand
from hapc_causal.causal.intervals import Estimate
from hapc_causal.causal.subgroups import SubgroupEstimates
from hapc_causal.data.labels import find_level
from hapc_causal.data.notes import Level, listing, rounding
from hapc_causal.data.text import tidy_label
from hapc_causal.report import plots
from hapc_causal.report.summary import Summary
from hapc_causal.report.tables import (
    Fact,
    Page,
    Printed,
    estimate_cells,
    estimate_table,
    headings,
    number_format,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROWS_PRINTED = 8
_UNNAMED_SIDES = ["condition not met", "condition met"]


@dataclass(frozen=True, repr=False)
class Subgroups(Printed):
    """An effect in each subgroup, as made by :meth:`CausalResult.subgroups`.

    ``subgroups[level]`` is one subgroup's :class:`Estimate`.

    Attributes
    ----------
    statistic : float
        Wald's statistic for the hypothesis that the effect is the same in every subgroup. One
        whose ratio is undefined is left out; if that leaves only one, the differences are tested.
    df : int
        Its degrees of freedom.
    p_value : float
        Its p-value, from Hotelling's distribution if the variances have finite degrees of freedom.

    Notes
    -----
    Rows with no value of the modifier are the subgroup "(missing)". If they are too few for an
    effect, they are left out with a warning.
    """

    statistic: float
    df: int
    p_value: float
    _found: SubgroupEstimates
    _estimand: Estimand
    _summary: Summary
    _warnings: Sequence[Fact]

    def __getitem__(self, level: Any) -> Estimate:
        if (position := find_level(self._values, level)) is None:
            raise KeyError(f"The subgroups are {listing(self._values, 20)}, not {level!r}.")
        return self._estimates[position]

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the effects.

        Returns
        -------
        DataFrame
            A row for each ``subgroup``: ``n_rows``, ``estimate``, ``std_error``, ``ci_lower``,
            ``ci_upper`` and ``p_value``.
        """
        return estimate_table(self._estimates, subgroup=self._values, n_rows=self._sizes)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw a forest plot.

        Parameters
        ----------
        ax : Axes, default=None
            Where to draw; a new figure by default.

        Returns
        -------
        Axes
            The plot.
        """
        summary, estimand = self._summary, self._estimand
        title = f"{estimand.name} of {summary.effect(estimand)}, by {self._modifier}"
        return plots.estimates(self._labels, self._estimates, estimand, summary, title, ax)

    @property
    def _values(self) -> list[Any]:
        return [level.value for level in self._found.levels]

    @property
    def _sizes(self) -> list[int]:
        return np.sum(self._found.masks, axis=2).mean(axis=0).round().astype(int).tolist()

    @property
    def _modifier(self) -> str:
        return self._summary.wording.name(self._found.levels[0].column)

    @property
    def _labels(self) -> list[str]:
        """Each subgroup's name, to be read after the `_modifier`."""
        summary, column = self._summary, self._found.levels[0].column
        labels = [summary.wording(level, "value") for level in self._found.levels]
        is_condition = list(map(str, self._values[:2])) == ["False", "True"]
        if not (is_condition and column in summary.study.covariate_frame):
            return labels
        # A condition such as df["age"] > 64 keeps the name "age", but True is not a value of age.
        covariate = pd.concat([one.study.covariate_frame[column] for one in summary.analyses])
        false, true = (covariate[rows].dropna() for rows in np.hstack(self._found.masks)[:2])
        return _name_sides(false, true, column, summary) + labels[2:]

    @property
    def _estimates(self) -> list[Estimate]:
        return [one.estimate for one in self._found.found]

    @property
    def _conditions(self) -> list[str]:
        """The `_labels` with the modifier's name, as "sex = f" or "age > 64"."""
        return [f"{self._modifier} {'' if one[:1] in '<>' else '= '}{one}" for one in self._labels]

    def _caution_texts(self) -> dict[str, str]:
        """Each reason to doubt a subgroup's estimate, with its code."""
        names = dict(zip(self._found.levels, self._conditions, strict=True))
        return {
            f"In the subgroup {names[level]}: {self._summary.wording(note)}": note.code
            for level, note in self._found.cautions
        }

    def _page(self) -> Page:
        summary, found = self._summary, self._found
        write = number_format(self._estimand, self._estimates)
        table = [["", "Rows", *headings(summary.analysis.level)]]
        for label, size, one in zip(self._labels, self._sizes, self._estimates, strict=True):
            table.append([label, f"{size:,}", *estimate_cells(self._estimand, one, write)])
        facts = [*self._warnings, *(("Warning", text) for text in self._caution_texts())]
        facts.append(("Heterogeneity", self._test()))
        wider = [
            f"{np.ceil(100 * one.widening):.0f}% for {label}"
            for label, one in zip(self._conditions, found.found, strict=True)
            if one.widening
        ]
        if wider:
            why = "Standard errors were widened for the fits' own error in a subgroup's rows"
            facts.append(("Inference", f"{why}: by {', '.join(wider)}."))
        title = f"{self._estimand.name} by {self._modifier}"
        return Page(title, f"Effect of {summary.effect(self._estimand)}.", [table], facts)

    def _test(self) -> str:
        text = f"Wald statistic {self.statistic:.2f} on {self.df} df, p = {self.p_value:.2g}"
        if self._summary.pooled:
            text += ", pooled by the D1 of Li, Raghunathan and Rubin (1991)"
        elif not np.isclose(self.p_value, chdtrc(self.df, self.statistic), rtol=1e-9, atol=0):
            text += ", with Hotelling's small-sample correction"
        n_defined = np.isfinite([one.estimate for one in self._estimates]).sum()
        if n_defined < 2:
            return f"{text}. It compares the differences, since too few ratios are defined."
        if n_defined < len(self._estimates):
            return f"{text}. It leaves out the subgroups whose ratio is undefined."
        return f"{text}."


@dataclass(frozen=True, eq=False, repr=False)
class EffectCurve(Printed):
    """An effect at each value of a covariate, as made by :meth:`CausalResult.effect_curve`.

    Notes
    -----
    The spline's knots lie at quantiles. There are 1.5 times as many as generalised cross-validation
    would choose, and at least 2 n^(1/5), so that the bias is small beside the band. There are at
    most 30, or one for every ten rows of the smaller arm. Rows beyond the modifier's 1st and 99th
    percentiles are not fitted.
    """

    _table: pd.DataFrame
    _modifier: str
    _effect: str
    _level: float
    _warnings: Sequence[Fact]

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the curve, from the modifier's 2.5th percentile to its 97.5th.

        Returns
        -------
        DataFrame
            At each of 50 evenly spaced points: its ``value``, the ``estimate``, its ``std_error``,
            its own interval (``ci_lower``, ``ci_upper``), and the band that covers the whole curve
            at once (``band_lower``, ``band_upper``).
        """
        return self._table.copy()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the curve, its pointwise intervals and its band.

        Parameters
        ----------
        ax : Axes, default=None
            Where to draw; a new figure by default.

        Returns
        -------
        Axes
            The plot.
        """
        return plots.effect_curve(self._table, self._modifier, self._effect, self._level, ax)

    def _page(self) -> Page:
        table, percent = self._table, f"{100 * self._level:g}%"
        shown = table.iloc[np.linspace(0, len(table) - 1, _ROWS_PRINTED).round().astype(int)]
        write, values = rounding(table["std_error"].min()), shown["value"]
        if values.dtype.kind == "f":
            values = values.map(rounding(values.max() - values.min(), digits=3))
        rows = [[self._modifier, "Estimate", "Std. error", f"{percent} CI", f"{percent} band"]]
        for value, numbers in zip(values.astype(str), shown.iloc[:, 1:].to_numpy(), strict=True):
            estimate, error, *ends = map(write, numbers)
            rows.append([value, estimate, error, " to ".join(ends[:2]), " to ".join(ends[2:])])
        fits = table["band_lower"].max() <= table["band_upper"].min()
        band = f"It covers the whole curve at once. {'A' if fits else 'No'} flat line fits in it."
        facts = [*self._warnings, ("Band", band)]
        return Page(f"ATE by {self._modifier}", f"{self._effect}.", [rows], facts)


def _name_sides(false: pd.Series, true: pd.Series, column: Hashable, summary: Summary) -> list[str]:
    """Names for the rows that fail and that meet a condition, from the covariate's values."""
    are_apart = len(false) and len(true) and not false.isin(true).any()
    if not are_apart or column in summary.study.date_covariates:
        return _UNNAMED_SIDES
    if false.dtype.kind != "f" or false.nunique() == true.nunique() == 1:
        sides = (own.drop_duplicates().sort_values() for own in (false, true))
        return [
            summary.wording([Level(column, tidy_label(k)) for k in own], "some value")
            for own in sides
        ]
    if false.max() < true.min():
        return _threshold(false.max(), true.min())
    return _threshold(true.max(), false.min())[::-1] if true.max() < false.min() else _UNNAMED_SIDES


def _threshold(below: float, above: float) -> list[str]:
    """Names for the two sides of the roundest number from ``below`` to ``above``."""
    largest = int(np.log10(max(abs(below), abs(above)))) + 1
    steps = (digit * 10.0**power for power in range(largest, largest - 12, -1) for digit in (5, 1))
    cuts = (float(f"{np.ceil(below / step) * step:.12g}") for step in steps)
    cut = next((cut for cut in cuts if below <= cut <= above), below)
    return [f"{sign} {cut:z.15g}" for sign in (("<", ">=") if cut == above else ("<=", ">"))]
