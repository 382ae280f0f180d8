"""Table 1: each covariate in each arm, before and after weighting."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import skew

from hapc_causal._runtime.arrays import BoolArray, FloatArray
from hapc_causal.causal.analysis import Analysis, ArmAnalysis
from hapc_causal.causal.estimands import Estimand, Population
from hapc_causal.causal.weights import effective_size
from hapc_causal.data.columns import level_values
from hapc_causal.data.notes import Note, listing, plural, rounding
from hapc_causal.data.text import yes_or_no
from hapc_causal.report.tables import as_text
from hapc_causal.report.wording import SMALLEST_CELL, Wording, sentences, support

MISSING, RARE = "(missing)", "(rare levels)"
# With medians="auto", a covariate is described by its median if its skewness is beyond this.
_SKEWED = 1.0
_HIDDEN = "–"
_COLUMNS = ("overall", "arms", "smd", "weighted")


@dataclass
class Cell:
    """The statistics of a numeric covariate, or of the indicator of one level, in one arm."""

    # The rows that have the level, or else that have a value; and those that have a value.
    count: float
    n_known: float
    # The rows that the statistics rest on. A report withholds them if those are few.
    support: float
    mean: float
    sd: float = np.nan
    smd: float = np.nan
    median: float = np.nan
    q1: float = np.nan
    q3: float = np.nan


@dataclass
class Line:
    """A row of Table 1, with a cell for each arm. A numeric covariate's ``level`` is None."""

    covariate: Hashable
    level: Any
    has_quartiles: bool
    # Whether it is the only row of a covariate of yes and no, or of 1 and 0.
    alone: bool = False
    overall: Cell = field(init=False)
    observed: list[Cell] = field(default_factory=list)
    weighted: list[Cell] = field(default_factory=list)

    def cell(self, arm: int, weighted: bool) -> Cell:
        """A weighted cell is withheld whenever the observed one is."""
        own = (self.weighted if weighted else self.observed)[arm]
        return replace(own, support=min(own.support, self.observed[arm].support))


class TableOne:
    """The covariates in each arm: as observed, and weighted to stand for the population ``among``.

    Both halves use the sampling weights, but counts are of rows. Imputed data sets are stacked,
    and a count is then their mean.
    """

    def __init__(
        self,
        analyses: Sequence[Analysis],
        among: Population,
        wording: Wording,
        medians: Any = None,
        covariates: Any = None,
    ) -> None:
        self._study, self._wording, self._n_imputed = analyses[0].study, wording, len(analyses)
        groups = [analysis.groups(among) for analysis in analyses]
        self._arms, self._weighting_note = groups[0].arms, groups[0].note
        # The members, and their weights before and after balancing, are (n_arms, n_stacked_rows).
        self._members = np.hstack([one.members for one in groups])
        self._sampling = np.hstack([one.study.row_weights for one in analyses])
        self._before: FloatArray = self._members * self._sampling
        self._after = self._before * np.hstack([one.balancing for one in groups])

        automatic = isinstance(medians, str) and medians == "auto"
        asked = [] if automatic else self._study.find_covariates(medians, "medians")
        self._has_quartiles = automatic or bool(asked)
        self._lines: list[Line] = []
        chosen = self._study.find_covariates(covariates, "covariates")
        for name in self._study.covariate_frame if covariates is None else dict.fromkeys(chosen):
            column, lines = _stacked([one.study.covariate_frame[name] for one in analyses]), []
            for level, values in self._levels(column):
                quartiles = level is None and (_is_skewed(values) if automatic else name in asked)
                lines.append(self._line(name, level, values, quartiles))
            if name in asked and not any(line.has_quartiles for line in lines):
                raise ValueError(
                    f"medians: {name!r} is shown as counts, since it holds labels or only 0 and 1. "
                    "Leave it out of medians."
                )
            if len(counted := [line for line in lines if line.level != MISSING]) == 1:
                counted[0].alone = yes_or_no([counted[0].level]) == [True]
            self._withhold_complements([line for line in lines if line.level is not None])
            self._lines += lines

    def text(self, columns: Sequence[str] | None) -> pd.DataFrame:
        """As a paper prints it, with some of the kinds of column in `_COLUMNS`."""
        if columns is None:
            columns = _COLUMNS if self._study.trial is None else ("overall", "arms")
        if not set(columns) & {"overall", "arms", "smd"} or not set(columns) <= set(_COLUMNS):
            raise ValueError(
                f"columns must be a list of some of {listing(_COLUMNS)}, not {columns!r}."
            )
        suffixes = {False: "" if self._study.weights is None else ", sampling weights only"}
        if "weighted" in columns:
            suffixes[True] = ", weighted"
        head, cells = ["covariate", "level"], [list(map(as_text, one)) for one in self._labels()]
        for weighted, suffix in suffixes.items():
            for heading, *own in self._columns(columns, weighted=weighted):
                head.append(as_text(heading + suffix))
                cells.append(own)
        return pd.DataFrame(zip(*cells, strict=True), columns=head)

    def numbers(self) -> pd.DataFrame:
        """A row for each covariate, level and arm."""
        labels = [
            (self._wording.labels.get(line.covariate, line.covariate), line.level, arm)
            for line in self._lines
            for arm in self._arms.arm_levels
        ]
        table = pd.DataFrame(labels, columns=["covariate", "level", "arm"], dtype=object)
        observed = [cell for line in self._lines for cell in line.observed]
        weighted = [cell for line in self._lines for cell in line.weighted]
        table["count"] = np.array([cell.count for cell in observed], float)
        for names in [("mean", "sd", "smd"), ("median", "q1", "q3") if self._has_quartiles else ()]:
            for prefix, cells in {"": observed, "weighted_": weighted}.items():
                for name in names:
                    table[prefix + name] = np.array([getattr(cell, name) for cell in cells], float)
        return table.astype({"count": int if self._n_imputed == 1 else float})

    def balance(self) -> pd.DataFrame:
        """Each line's largest standardised difference, as `plots.balance` takes it."""
        rows = []
        for line in self._lines:
            name, halves = self._wording.name(line.covariate), (line.observed, line.weighted)
            if line.level is not None:
                name += f": {self._level_text(line)}"
            largest = (np.abs([cell.smd for cell in half[1:]]).max(initial=0) for half in halves)
            if not self._wording.withholds(min(cell.support for half in halves for cell in half)):
                rows.append((name, *largest))
        return pd.DataFrame(rows, columns=["covariate", "before", "after"]).dropna()

    def report_tables(self) -> Iterator[tuple[list[str], Sequence[Sequence[str]]]]:
        """The two halves with their titles: side by side for two arms, and otherwise apart."""
        names, levels = self._labels()
        # Only the first of a covariate's rows shows its name.
        names = ["" if name == above else name for above, name in pairwise(["", *names])]
        first = "As observed" if self._study.weights is None else "With the sampling weights"
        halves = {first: self._columns(["arms"] if self._study.trial else ["arms", "smd"])}
        if self._study.trial is None:
            halves["Weighted by propensity"] = self._columns(["arms", "smd"], weighted=True)
        for titles in [[one] for one in halves] if self._arms.arms[2:] else [list(halves)]:
            columns = (column for title in titles for column in halves[title])
            yield titles, list(zip(["", *names], ["", *levels], *columns, strict=True))

    def footnote(self) -> str:
        merged = RARE in [line.level for line in self._lines]
        note = self._weighting_note
        smd = (
            f"SMD is the difference from {self._wording(self._arms.level(0))}, over the two "
            "groups' pooled standard deviation before that weighting."
        )
        if (trial := self._study.trial) is not None:
            note, smd = Note("table_of_trial", uniform=trial.uniform), ""
        return sentences(
            self._wording(note),
            "" if self._study.weights is None else "Counts are of rows, with no weights.",
            "Counts are means over the imputed data sets." if self._n_imputed > 1 else "",
            f"Percentages are of the {plural(self._study.unit)} that have a value.",
            smd,
            "Levels too rare to show are merged." if merged else "",
        )

    def _levels(self, column: pd.Series) -> Iterator[tuple[Any, FloatArray]]:
        """Each level with its indicator, or None with the numbers. Both are NaN where missing."""
        missing = column.isna().to_numpy()
        if isinstance(column.dtype, pd.CategoricalDtype):
            codes, labels = column.cat.codes.to_numpy(), column.cat.categories.tolist()
            # Of yes and no, only yes is listed.
            answers = yes_or_no(labels) if len(labels) == 2 else None
            listed = np.array(
                answers if answers and sum(answers) == 1 else [True] * len(labels), bool
            )
            if column.cat.ordered and (amounts := level_values(labels)) is not None:
                # Stata may label a few values of a measurement. Only those are listed as levels.
                yield None, np.append(amounts, np.nan)[codes]
                listed = np.isnan(amounts)
            sizes = np.bincount(codes[~missing], minlength=len(labels)) / self._n_imputed
            rare = listed & (sizes < SMALLEST_CELL) & self._wording.private
            for code in np.flatnonzero(listed & ~rare):
                yield labels[code], np.where(missing, np.nan, codes == code)
            if rare.any():
                yield RARE, np.where(missing, np.nan, rare[codes])
        elif not missing.all():
            values = column.to_numpy(dtype=np.float64)
            yield (1 if np.isin(values[~missing], (0, 1)).all() else None), values
        if missing.any():
            yield MISSING, missing.astype(np.float64)

    def _line(self, name: Hashable, level: Any, values: FloatArray, quartiles: bool) -> Line:
        line = Line(name, level, quartiles)
        line.overall = self._cell(line, values, np.ones(len(values), bool), self._sampling)
        for members, before, after in zip(self._members, self._before, self._after, strict=True):
            line.observed.append(self._cell(line, values, members, before))
            line.weighted.append(self._cell(line, values, members, after))
        for arm in self._arms.arms[1:]:
            before, after = self._before[[0, arm]], self._after[[0, arm]]
            smds = standardised_differences(values, before, after, self._n_imputed)
            line.observed[arm].smd, line.weighted[arm].smd = smds
        return line

    def _cell(
        self, line: Line, values: FloatArray, members: BoolArray, weights: FloatArray
    ) -> Cell:
        """With equal weights, the SD is the usual sample SD, and the quartiles are SAS's."""
        from statsmodels.stats.weightstats import DescrStatsW

        known, (mean, variance) = ~np.isnan(values), moments(values, weights, self._n_imputed)
        n_known = np.sum(members & known) / self._n_imputed
        # A pooled cell rests on as few rows as it does in any one of the data sets.
        by_data_set = (np.split(one, self._n_imputed) for one in (values, weights))
        fewest = min(filter(None, map(support, *by_data_set)), default=0)
        if line.level is not None:
            return Cell(float(np.nansum(values[members])) / self._n_imputed, n_known, fewest, mean)
        cell, used = Cell(n_known, n_known, fewest, mean), known & (weights > 0)
        if used.any() and effective_size(weights[used]) > self._n_imputed:
            cell.sd = np.sqrt(variance)
        if used.any() and line.has_quartiles:
            described = DescrStatsW(values[used], weights[used] / weights[used].max())
            cell.median, cell.q1, cell.q3 = described.quantile([0.5, 0.25, 0.75], False)
        return cell

    def _withhold_complements(self, levels: Sequence[Line]) -> None:
        """Beside a withheld count, withhold the next smallest, or subtraction would give it."""
        for arm in self._arms.arms:
            present = [line.observed[arm] for line in levels if line.observed[arm].count]
            shown = [cell for cell in present if not self._wording.withholds(cell.support)]
            if 1 < len(shown) < len(present):
                min(shown, key=lambda cell: cell.count).support = 1

    def _labels(self) -> tuple[list[str], list[str]]:
        """The covariate and the level of each row. The first row has the arms' sizes."""
        names = (self._wording.name(line.covariate) for line in self._lines)
        levels = map(self._level_text, self._lines)
        return [plural(self._study.unit).capitalize(), *names], ["", *levels]

    def _columns(self, kinds: Sequence[str], *, weighted: bool = False) -> Iterator[list[str]]:
        """Those kinds of column in one half of the table. Each starts with its heading."""
        wording, lines, arms = self._wording, self._lines, self._arms.arms
        if "overall" in kinds and not weighted:
            cells = (self._cell_text(line, line.overall, with_count=True) for line in lines)
            yield ["Overall", wording.count(len(self._study.arm)), *cells]
        for arm in arms if "arms" in kinds else ():
            size = effective_size(self._after[arm]) if weighted else self._members[arm].sum()
            count = wording.count(size / self._n_imputed) + (" effective" if weighted else "")
            cells = (self._arm_text(line, arm, weighted) for line in lines)
            yield [wording(self._arms.level(arm), "brief"), count, *cells]
        for arm in arms[1:] if "smd" in kinds else ():
            heading = f"SMD of {wording(self._arms.level(arm), 'value')}" if arms[2:] else "SMD"
            yield [heading, "", *(self._smd_text(line, arm, weighted) for line in lines)]

    def _arm_text(self, line: Line, arm: int, weighted: bool) -> str:
        cell, with_count = line.cell(arm, weighted), line.level is not None and not weighted
        text = self._cell_text(line, cell, with_count=with_count)
        few = with_count and self._wording.withholds(cell.count)
        return self._wording.protect(text, cell.support, f"<{SMALLEST_CELL}" if few else _HIDDEN)

    def _smd_text(self, line: Line, arm: int, weighted: bool) -> str:
        reference, cell = line.cell(0, weighted), line.cell(arm, weighted)
        text = "" if np.isnan(cell.smd) else f"{cell.smd:z.2f}"
        return self._wording.protect(text, min(cell.support, reference.support), _HIDDEN)

    def _level_text(self, line: Line) -> str:
        if line.level is None:
            return "median (Q1 to Q3)" if line.has_quartiles else "mean (SD)"
        if line.level in (MISSING, RARE):
            return str(line.level)
        label = self._wording.value_label(line.covariate, line.level)
        if line.alone and not label:
            return "n (%)"
        return self._wording.protect(label or str(line.level), line.overall.count)

    def _cell_text(self, line: Line, cell: Cell, *, with_count: bool) -> str:
        if np.isnan(cell.mean):
            return ""
        if line.level is not None:
            # With nearly equal weights the share is a ratio of counts, which a report hides.
            is_ratio = abs(cell.mean * cell.n_known - cell.count) < 0.5
            share = self._wording.share(cell.mean, cell.n_known) if is_ratio else cell.mean
            return (
                f"{self._wording.count(cell.count)} ({share:.1%})" if with_count else f"{share:.1%}"
            )
        shown = [one for one in line.observed if not self._wording.withholds(one.support)]
        spreads = [one.q3 - one.q1 if line.has_quartiles else one.sd for one in shown]
        write = rounding(float(np.nan_to_num(spreads).max(initial=0)) or 1.0, digits=3)
        is_date = line.covariate in self._study.date_covariates
        centre = _date if is_date else write
        if line.has_quartiles:
            return f"{centre(cell.median)} ({centre(cell.q1)} to {centre(cell.q3)})"
        if np.isnan(cell.sd):
            return centre(cell.mean)
        return f"{centre(cell.mean)} ({write(cell.sd)}{' days' if is_date else ''})"


def balance(estimand: Estimand, analysis: ArmAnalysis) -> pd.DataFrame:
    """Each encoded covariate's standardised difference between the estimand's two arms."""
    study = analysis.study
    before = np.array([study.row_weights * (study.arm == arm) for arm in estimand.arms])
    after = before * analysis.balancing_weights(estimand.among)
    rows = [standardised_differences(x, before, after) for _, x in study.balance_columns()]
    return pd.DataFrame(rows, columns=["before", "after"])


def standardised_differences(
    values: FloatArray, before: FloatArray, after: FloatArray, n_imputed: int = 1
) -> FloatArray:
    """The difference between two arms' means, with their weights ``before`` and ``after``.

    Both are divided by the pooled standard deviation before weighting.
    """
    (mean0, variance0), (mean1, variance1) = (moments(values, own, n_imputed) for own in before)
    gaps = np.array([mean1 - mean0, moments(values, after[1])[0] - moments(values, after[0])[0]])
    # A column that is constant within each arm has only its overall spread.
    variance = (variance0 + variance1) / 2 or moments(values, before.sum(axis=0))[1]
    return gaps / (np.sqrt(variance) or 1.0)


def moments(values: FloatArray, weights: FloatArray, n_imputed: int = 1) -> tuple[float, float]:
    """The weighted mean and variance of the values that are not missing.

    An indicator's variance is p (1 - p). Any other has the factor n / (n - 1), for the effective
    number of rows in one of the ``n_imputed`` stacked data sets.
    """
    used = ~np.isnan(values) & (weights > 0)
    if not used.any():
        return np.nan, np.nan
    if np.ptp(values[used]) == 0:
        return values[used][0], 0.0
    mean = float(np.average(values[used], weights=weights[used]))
    variance = float(np.average((values[used] - mean) ** 2, weights=weights[used]))
    n = effective_size(weights[used]) / n_imputed
    if n <= 1 or np.isin(values[~np.isnan(values)], (0, 1)).all():
        return mean, variance
    return mean, variance * n / (n - 1)


def _stacked(columns: Sequence[pd.Series]) -> pd.Series:
    """One column from each data set's. A label may have been imputed in only some of them."""
    column, first = pd.concat(columns, ignore_index=True), columns[0]
    if column.dtype == first.dtype:
        return column
    labels = [label for one in columns for label in one.astype("category").cat.categories]
    levels = pd.Index(list(dict.fromkeys(labels)), tupleize_cols=False)
    return column.astype(pd.CategoricalDtype(levels, getattr(first.dtype, "ordered", False)))


def _is_skewed(values: FloatArray) -> bool:
    known = values[~np.isnan(values)]
    return bool(np.ptp(known) > 0 and abs(skew(known - known.mean())) > _SKEWED)


def _date(days: float) -> str:
    return str(np.datetime64(int(np.floor(days)), "D"))
