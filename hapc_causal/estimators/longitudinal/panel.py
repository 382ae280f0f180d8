"""Follow-up as arrays by person and period, and the history that each model is given."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hapc_causal import _constants as constants
from hapc_causal._runtime.arrays import BoolArray, FloatArray, IntArray
from hapc_causal.causal.estimands import Causes
from hapc_causal.data.columns import Categories, Numbers, in_numpy, read_column, read_identifiers
from hapc_causal.data.frames import MOST_PERIODS, Rows, require_room
from hapc_causal.data.labels import as_categories
from hapc_causal.data.notes import Level, Note, Notes, counted, listing
from hapc_causal.data.text import find_level, sort_key, tidy_label
from hapc_causal.hal.spec import is_count

# The ``ending`` of a period whose outcome is not known.
CENSORED = -1


@dataclass(frozen=True)
class Panel:
    """Everyone's follow-up. Each period runs: covariates, treatment, censoring, outcome.

    Attributes
    ----------
    ids : Series of shape (n,)
    treatment : (n, n_periods) array
        Positions in ``levels``, of which the reference is the first; -1 once the rows have stopped.
    ending : (n, n_periods) array
        0 for no event, a position in ``causes`` plus 1, or ``CENSORED``.
    observed : (n,) array
        Whether a final outcome is known.
    causes : tuple
        Empty if the outcome is measured once, at the end.
    varying : (n, n_periods, p) array
        The encoded columns of L, carried forward, and the periods since any with gaps was measured.
    n_decisions : int
        The periods that have a treatment. A last one may hold only the outcome.
    n_carried : int
        The values of L that were missing, and were carried forward.
    owners : Series
        With the index of the user's table: each row's person, or -1 if it was not used.
    """

    ids: pd.Series
    id_name: Hashable
    periods: tuple[Any, ...]
    period_name: Hashable
    treatment: IntArray
    levels: tuple[Any, ...]
    ending: IntArray
    observed: BoolArray
    causes: tuple[Any, ...]
    outcome_name: Hashable
    varying: FloatArray
    varying_names: Sequence[Hashable]
    n_decisions: int
    n_carried: int
    owners: pd.Series

    @cached_property
    def present(self) -> BoolArray:
        return self.treatment >= 0

    @cached_property
    def continuing(self) -> BoolArray:
        """By person and period: whether they reach the next period, or have a final outcome."""
        at_end = self.ending[:, -1] == 0 if self.causes else self.observed
        return np.column_stack([self.present[:, 1:], self.present[:, -1] & at_end])

    @cached_property
    def counted_causes(self) -> Causes:
        counts = [int(self.had(cause).sum()) for cause in range(len(self.causes))]
        return Causes(self.outcome_name, self.causes, counts)

    def had(self, cause: int | None) -> BoolArray:
        """Whether each period ended in that cause, or in any."""
        return self.ending > 0 if cause is None else self.ending == cause + 1

    def period_level(self, period: int) -> Level:
        label = self.periods[period]
        if isinstance(label, pd.Timestamp) and label == label.normalize():
            label = label.date()
        return Level(self.period_name, label, self.present[:, period].sum(), f"period {period + 1}")


def find_period(periods: Sequence[Any], label: Any, option: str, advice: str = "") -> int:
    """The position of the period that the user wrote."""
    position = find_level(periods, label.start_time if isinstance(label, pd.Period) else label)
    if position is None and isinstance(periods[0], pd.Timestamp | pd.Timedelta):
        is_date = isinstance(periods[0], pd.Timestamp)
        time = (pd.to_datetime if is_date else pd.to_timedelta)(str(label), errors="coerce")
        position = find_level(periods, time.tz_localize(None) if getattr(time, "tz", 0) else time)
    if position is None:
        raise ValueError(
            f"{option}: {label!r} is not one of the periods, which are "
            f"{listing(map(_plain, periods), 12)}.{advice}"
        )
    return position


def carried_from(known: BoolArray) -> IntArray:
    """For each person and period, the latest one so far that is ``known``; -1 before the first."""
    return np.maximum.accumulate(np.where(known, np.arange(known.shape[1]), -1), axis=1)


def _plain(label: Any) -> Any:
    return str(label) if isinstance(label, pd.Timestamp | pd.Timedelta) else label


_OWN_CLOCK = (
    "Periods must count from each person's own entry. If these are the dates or ages of visits, "
    "sort by them and number them with df.groupby({!r}).cumcount()."
)
# A label with one number. A hyphen after a letter, as in "t-3", is not read as a minus sign.
_NUMBERED = re.compile(r"(\D*?)((?<![a-z])-\d+|\+?\d+)(\D*)")
_MAY_COUNT_DOWN = re.compile(
    r"(?<!visit)(?<!wave)(?<!round)-#|[−–]|before|prior|until|minus|(?<![a-z])(ago|lag|pre|to)(?![a-z])"
)
_YEAR_AND_PART = re.compile(r"(\d{4})\W?[hqmw]?(\d\d?)")


@dataclass(frozen=True)
class Layout:
    """``row[person, period]`` is a position among the table's rows, or -1 if there is none.

    People are in the order of their ``ids``, so that the order of the rows cannot matter.
    """

    id_name: Hashable
    period_name: Hashable
    ids: pd.Series
    periods: tuple[Any, ...]
    row: IntArray

    @property
    def person(self) -> IntArray:
        """The person of each row of the table."""
        had = self.row >= 0
        return np.nonzero(had)[0][np.argsort(self.row[had])]

    def spread(self, values: NDArray[Any], absent: float) -> NDArray[Any]:
        """A column of the table as an array by person and period."""
        return np.where(self.row >= 0, values[self.row], absent)

    def name(self, marked: BoolArray) -> str:
        """For an error: the first ``marked`` person and period, and how many others there are."""
        person, period = np.argwhere(marked)[0]
        n_others = int(marked.any(axis=1).sum()) - 1
        others = f" (and {counted(n_others, 'other')})" if n_others else ""
        return (
            f"{self.id_name} = {tidy_label(self.ids.iloc[person])!r} at {self.period_name} = "
            f"{self.periods[period]}{others}"
        )


def read_layout(rows: Rows, id: Hashable, period: Hashable, A: Hashable, notes: Notes) -> Layout:
    person = read_identifiers(rows.of(id), id, notes)
    when = _read_periods(rows, period, notes)
    empty = (person < 0) & when.missing & read_column(rows.of(A), A, Notes()).missing
    left = rows.drop(empty, Note("with_no_person"))
    person, when = person[left], when.take(left)
    for role, name, missing in [("person", id, person < 0), ("period", period, when.missing)]:
        if missing.any():
            raise ValueError(
                f"The {role} {name!r} is missing in {rows.describe(missing)}. Fill it in, or drop "
                "those rows."
            )
    if len(when.levels) > MOST_PERIODS:
        raise ValueError(
            f"{period!r} has {len(when.levels):,} periods, and the limit is {MOST_PERIODS}. Group "
            f"them into longer ones. {_OWN_CLOCK.format(id)}"
        )
    _, first, person = np.unique(person, return_index=True, return_inverse=True)
    ids = rows.of(id).iloc[first]
    keys = ids.tolist() if ids.dtype.kind in "iuf" else list(map(sort_key, ids))
    order = sorted(range(len(keys)), key=keys.__getitem__)
    cells = np.argsort(order)[person] * len(when.levels) + when.codes
    row = np.full((len(order), len(when.levels)), -1)
    row.flat[cells] = np.arange(len(cells))
    layout = Layout(id, period, ids.iloc[order].reset_index(drop=True), tuple(when.levels), row)

    if (repeated := np.bincount(cells, minlength=row.size).reshape(row.shape) > 1).any():
        raise ValueError(
            f"A period is repeated: there are several rows for {layout.name(repeated)}. Keep one "
            "row for each person and period. If identifiers start again at each site, make them "
            "unique first."
        )
    if (late := row[:, :1] < 0).any():
        raise ValueError(
            f"There is no row for {layout.name(late)}, the first period. {_OWN_CLOCK.format(id)} "
            "Otherwise, drop the people who entered late."
        )
    return layout


def _read_periods(rows: Rows, name: Hashable, notes: Notes) -> Categories:
    """The column of periods, with its levels in the order of time."""
    series = in_numpy(rows.of(name))
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        series = series.dt.tz_localize(None)
    if isinstance(series.dtype, pd.CategoricalDtype) and not _has_chosen_order(series.dtype):
        series = series.astype(object)
    column = read_column(series, name, Notes())
    if isinstance(column, Numbers):
        # Rounded, so that 0.1 + 0.2 and 0.3 are one period.
        periods = as_categories(replace(column, values=column.values.round(9)))
        if column.kind == "number":
            return periods
        times = pd.to_timedelta(np.round(np.multiply(periods.levels, 86_400)).astype("m8[s]"))
        labels = list(times + pd.Timestamp(0).as_unit("s") if column.kind == "date" else times)
        return Categories(name, periods.codes, labels)
    column = read_column(series, name, notes)
    assert isinstance(column, Categories)
    if column.kind == "ordered" or len(column.levels) < 2:
        return column
    times = _times_in([str(level).casefold() for level in column.levels])
    if len(set(times)) < len(column.levels):
        raise ValueError(
            f"The periods of {name!r} are labels with no order that is plain: "
            f"{listing(column.levels)}. Give dates, or number them from first to last with "
            f"df[{name!r}].map({{first: 1, second: 2, ...}}). An ordered categorical will do too, "
            "unless its order is the alphabet's, which pandas gives unasked."
        )
    notes.add("periods_ordered", column=name)
    return column.keeping(np.argsort(times).tolist())


def _has_chosen_order(dtype: pd.CategoricalDtype) -> bool:
    """Whether the user set the order, as in the months 11, 12, 1. pandas sorts by default."""
    labels = dtype.categories
    if labels.inferred_type == "string" and labels.str.casefold().is_monotonic_increasing:
        return False
    by_value = labels.is_monotonic_increasing and labels.inferred_type != "interval"
    return bool(dtype.ordered) and not by_value


def _times_in(labels: list[str]) -> list[int]:
    """The numbers in labels such as "week 10" or "2020q4"; none if their order is ambiguous."""
    dated = [match for label in labels if (match := _YEAR_AND_PART.fullmatch(label))]
    if dated:
        return [100 * int(match[1]) + int(match[2]) for match in dated]
    times, forms = [], set()
    for label in labels:
        if label == "baseline":
            times.append(0)
        elif match := _NUMBERED.fullmatch(label):
            times.append(int(match[2]))
            forms.add(f"{match[1].strip()}#{match[3].strip().removesuffix('s')}")
    return times if len(forms) == 1 and not _MAY_COUNT_DOWN.search(forms.pop()) else []


@dataclass(frozen=True)
class History:
    """What a model sees: ``n_lags`` earlier periods and, if ``summarised``, the mean of all.

    It always sees the first period's covariates, since those are baseline covariates too.
    """

    n_lags: int
    summarised: bool

    @classmethod
    def of(cls, option: Any, n_periods: int) -> "History":
        if isinstance(option, str) and option in ("auto", "all"):
            n_lags = constants.RECENT_PERIODS if option == "auto" else n_periods
        elif is_count(option, 0):
            n_lags = int(option)
        else:
            raise ValueError(
                f"history must be 'auto', 'all' or a number of earlier periods, not {option!r}."
            )
        return cls(min(n_lags, n_periods - 1), option == "auto" and n_lags < n_periods - 1)

    def matrix(
        self, baseline: FloatArray, panel: Panel, assigned: IntArray, periods: range
    ) -> FloatArray:
        """A row for each person who is present in each of the ``periods``, period by period.

        ``assigned`` is the assigned treatment under each strategy that shares the model.
        """
        n_lags, n_rows = min(self.n_lags, periods[-1]), int(panel.present[:, periods].sum())
        width = panel.varying.shape[2] + len(panel.levels) - 1
        advice = (
            f"The models see L in the period and in {n_lags} before it. Pass a shorter history=, "
            "or leave covariates out."
        )
        require_room(n_rows, baseline.shape[1] + (n_lags + 3) * width, advice)
        # A dynamic rule may depend on more of the history than the other columns hold.
        dynamic = [
            own
            for own in assigned
            if any(len(np.unique(own[panel.present[:, k], k])) > 1 for k in periods)
        ]
        blocks = []
        for period in periods:
            people = panel.present[:, period]
            varying = panel.varying[people, : period + 1]
            treated = panel.treatment[people, :period, None] == np.arange(1, len(panel.levels))
            columns = [baseline[people], varying[:, period]]
            for earlier in range(period - 1, period - 1 - n_lags, -1):
                # Before entry: the first covariates, and no treatment.
                columns += [
                    varying[:, max(earlier, 0)],
                    treated[:, max(earlier, 0) : max(earlier + 1, 0)].sum(axis=1),
                ]
            if periods[-1] > n_lags:
                columns.append(varying[:, 0])
                if self.summarised:
                    known = np.ma.masked_invalid(varying[:, : max(period, 1)])
                    columns += [known.mean(axis=1).filled(np.nan), treated.sum(axis=1)]
            columns += [own[people, period] for own in dynamic]
            blocks.append(np.column_stack([*columns, np.full(len(varying), float(period))]))
        X = np.concatenate(blocks)
        return X[:, (X[0] != X).any(axis=0) & ~np.isnan(X).all(axis=0)]
