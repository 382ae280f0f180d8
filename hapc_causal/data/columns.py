"""One column of any dtype as numbers or as categories."""

import datetime as dt
import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from itertools import compress
from numbers import Real
from typing import Any, Literal, TypeGuard

import numpy as np
import pandas as pd
from pandas.api import types
from pandas.io.stata import StataMissingValue

from hapc_causal._runtime.arrays import BoolArray, FloatArray, IntArray, are_whole
from hapc_causal.data.frames import SPSS
from hapc_causal.data.notes import Note, Notes, Statistic, counted, listing
from hapc_causal.data.text import (
    in_utc,
    level_key,
    means_missing,
    merge_levels,
    note_missing,
    read_dates,
    read_durations,
    read_numbers,
    sort_key,
    tidy_label,
    yes_or_no,
)

# pandas reads a zero in a SAS transport file as this.
_SAS_ZERO = 2.0**-260
_SECONDS_PER_DAY = 86_400
_NUMBER_OBJECTS = {"floating", "integer", "mixed-integer-float", "decimal", "empty"}


@dataclass(frozen=True)
class Numbers:
    """Finite values, with NaN where missing. Dates and durations are in days.

    ``texts`` has the distinct cells, if they were parsed from text. ``labelled`` says that a label
    such as "85 and over" stands for its number. Both serve to read new rows in the same way.
    """

    name: Hashable
    values: FloatArray
    kind: Literal["number", "date", "duration"] = "number"
    texts: tuple[Any, ...] = ()
    labelled: bool = False

    @property
    def missing(self) -> BoolArray:
        return np.isnan(self.values)

    def take(self, rows: BoolArray | IntArray) -> "Numbers":
        return replace(self, values=self.values[rows])


@dataclass(frozen=True)
class Categories:
    """Positions in ``levels``, with -1 where missing. Every level occurs.

    ``kind`` is "text" unless the user gave the column a categorical dtype. If so, ``declared``
    has its categories, even those that no row has.
    """

    name: Hashable
    codes: IntArray
    levels: list[Any]
    kind: Literal["text", "unordered", "ordered"] = "text"
    declared: pd.Index = field(default_factory=lambda: pd.Index([]))

    @property
    def missing(self) -> BoolArray:
        return self.codes < 0

    def take(self, rows: BoolArray | IntArray) -> "Categories":
        taken = replace(self, codes=self.codes[rows])
        return taken.keeping(np.flatnonzero(taken.sizes).tolist())

    def keeping(self, order: list[int]) -> "Categories":
        """With only the levels at these positions, in this order."""
        recode = np.full(len(self.levels) + 1, -1)
        recode[order] = np.arange(len(order))
        return replace(self, codes=recode[self.codes], levels=[self.levels[i] for i in order])

    @cached_property
    def sizes(self) -> IntArray:
        """The number of rows that have each level."""
        return np.bincount(self.codes[~self.missing], minlength=len(self.levels))

    def shown(self, codes: Iterable[int]) -> list[Statistic]:
        """Those levels, for a note."""
        return [Statistic(self.levels[code], self.sizes[code]) for code in codes]

    def sorted(self) -> "Categories":
        keys: list[Any] = yes_or_no(self.levels) or [sort_key(level) for level in self.levels]
        return self.keeping(sorted(range(len(keys)), key=keys.__getitem__))


Column = Numbers | Categories


def is_nominal(column: Column) -> TypeGuard[Categories]:
    """Whether the column holds labels that have no order."""
    return column.kind in ("text", "unordered")


def as_categories(column: Column) -> Categories:
    """Labels as they are, and numbers with a level for each value."""
    if isinstance(column, Categories):
        return column
    codes, values = pd.factorize(column.values, sort=True)
    return Categories(column.name, codes, list(map(tidy_label, values)))


def tally(column: Column) -> tuple[FloatArray, IntArray]:
    """The distinct numbers or codes that are not missing, in order, and the rows that have each."""
    return np.unique(stored(column)[~column.missing], return_counts=True)


def contents(column: Column) -> str:
    """What the column holds, for an error message."""
    return f"{column.kind}s" if isinstance(column, Numbers) else listing(column.levels)


def stored(column: Column) -> FloatArray:
    """A column's numbers, or the codes of its labels, with NaN where missing."""
    if isinstance(column, Numbers):
        return column.values
    return np.where(column.missing, np.nan, column.codes)


def read_column(
    series: pd.Series, name: Hashable, notes: Notes, *, amounts: bool = False
) -> Column:
    """Read a column so that the way it was stored makes no difference.

    If it is known to hold ``amounts`` and not codes, "07", "7" and "7.0" are one number, even as
    the levels of a categorical.
    """
    column = _read_by_dtype(in_numpy(series), name, notes, amounts)
    if isinstance(column, Categories):
        return column
    if infinite := np.isinf(column.values).sum():
        raise ValueError(
            f"Column {name!r} has infinite values in {counted(infinite, 'row')}. Replace them "
            "with finite numbers, or with NaN if they are missing."
        )
    if column.kind != "number":
        notes.add("measured_in_days", column=name, dates=column.kind == "date")
    if (zero := column.values == _SAS_ZERO).any():
        notes.add("sas_zero", column=name)
        return replace(column, values=np.where(zero, 0.0, column.values))
    return column


def read_quantity(series: pd.Series, name: Hashable, notes: Notes) -> Column:
    """As `read_column`, but a categorical of more than two numbers is read as those numbers."""
    series = in_numpy(series)
    amounts = not isinstance(series.dtype, pd.CategoricalDtype) or (
        series.nunique() > 2
        and series.cat.categories.inferred_type != "interval"
        and isinstance(read_column(series, name, Notes(), amounts=True), Numbers)
    )
    return read_column(series, name, notes, amounts=amounts)


def read_time(series: pd.Series, name: Hashable, notes: Notes) -> Column:
    """As `read_column`, for lengths of time, which are never labels however few they are."""
    column = read_column(series, name, notes, amounts=True)
    if isinstance(column, Categories):
        durations = read_durations(column.levels, even_few=True)
        if durations is not None:
            return read_column(pd.Series(durations).reindex(column.codes), name, notes)
    return column


def read_identifiers(series: pd.Series, name: Hashable, notes: Notes) -> IntArray:
    """Codes that are equal where the labels are, and -1 where missing.

    Labels never pass through floating point, which would join long identifiers.
    """
    codes, values = factorize(series, name)
    if types.is_numeric_dtype(series.dtype):
        return codes
    return merge_levels(codes, values, name, notes, exact=True)[0]


def as_shown(series: pd.Series, name: Hashable) -> pd.Series:
    """For a user's function: text is cleaned, and numbers, dates and flags keep their types."""
    series = in_numpy(series).reset_index(drop=True)
    column = read_column(series, name, Notes())
    if series.dtype.kind in "biufmM":
        return series
    if isinstance(column, Categories):
        labels = np.array([*column.levels, None], dtype=object)
        return pd.Series(labels[column.codes]).infer_objects()
    if column.kind == "number":
        return pd.Series(column.values)
    days = pd.Series(pd.to_timedelta(column.values, unit="D").round("s"))
    return days + pd.Timestamp(0) if column.kind == "date" else days


def plain_numbers(series: pd.Series) -> FloatArray | None:
    """The values as floats, with NaN where missing; None if any of them would need parsing."""
    if series.dtype.kind in "biuf":
        return series.to_numpy(np.float64, na_value=np.nan)
    if series.dtype.kind in "mM":
        return None
    try:
        return series.astype(object).where(series.notna(), np.nan).to_numpy(np.float64)
    except (TypeError, ValueError):
        return None


def lenient_numbers(series: pd.Series) -> pd.Series:
    """With NaN for any other cell: a dropped row may hold anything, such as a file's footer."""
    return pd.to_numeric(series.astype(object), errors="coerce").astype(np.float64)


def in_numpy(series: pd.Series) -> pd.Series:
    """The series with a dense dtype that is not Arrow's."""
    if isinstance(series.dtype, pd.SparseDtype):
        return series.sparse.to_dense()
    if isinstance(series.dtype, pd.ArrowDtype):
        import pyarrow

        return pyarrow.array(series).to_pandas()
    return series


def _read_by_dtype(series: pd.Series, name: Hashable, notes: Notes, amounts: bool) -> Column:
    match series.dtype:
        case pd.CategoricalDtype() if amounts:
            series = series.astype(object)
        case pd.IntervalDtype():
            series = series.astype("category").cat.as_ordered()
        case pd.PeriodDtype():
            series = series.dt.start_time
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        codes = series.cat.codes.to_numpy(np.intp)
        codes, levels = merge_levels(codes, list(dtype.categories), name, notes, exact=True)
        kind: Any = "ordered" if dtype.ordered else "unordered"
        return Categories(name, codes, levels, kind, dtype.categories)
    if dtype.kind in "mM":
        return Numbers(name, _days(pd.Index(series)), "date" if dtype.kind == "M" else "duration")
    if dtype.kind == "c":
        raise ValueError(f"Column {name!r} holds complex numbers. Pass real ones.")
    if types.infer_dtype(series) in _NUMBER_OBJECTS:
        return Numbers(name, series.to_numpy(np.float64, copy=True, na_value=np.nan))

    # The distinct values are measurements if they all are, and otherwise labels.
    codes, values = factorize(series, name)
    labels = list(map(tidy_label, values))
    present = [k for k, label in enumerate(labels) if not means_missing(label, among_numbers=True)]
    measured = _read_measurements([labels[k] for k in present], name, notes, amounts)
    if measured is None:
        return Categories(name, *merge_levels(codes, values, name, notes)).sorted()
    note_missing(codes, labels, present, name, notes)
    lookup = np.full(len(labels) + 1, np.nan)
    lookup[present] = measured.values
    texts = tuple(values) if any(isinstance(label, str) for label in labels) else ()
    return replace(measured, values=lookup[codes], texts=texts)


def factorize(series: pd.Series, name: Hashable) -> tuple[IntArray, list[Any]]:
    if series.dtype == object and types.infer_dtype(series).startswith("mixed"):
        # Stata's missing-value objects cannot be hashed.
        cells = [cell.string if isinstance(cell, StataMissingValue) else cell for cell in series]
        series = pd.Series(cells, dtype=object)
    try:
        # From a Series of objects, pandas 2 would turn a number of years into days.
        codes, values = pd.factorize(series.to_numpy() if series.dtype == object else series)
    except TypeError as error:
        raise ValueError(
            f"Column {name!r} holds lists or other containers. Give each cell one value."
        ) from error
    return codes, list(values)


def _days(times: pd.Index) -> FloatArray:
    """Durations, or dates in UTC since 1970."""
    microseconds = times.as_unit("us").astype(np.int64)
    return np.where(times.isna(), np.nan, microseconds / (1e6 * _SECONDS_PER_DAY))


def as_day(days: float) -> np.datetime64:
    """The date of a value of a column of dates."""
    return np.datetime64(int(np.floor(days)), "D")


def _is_calendar_offset(value: Any) -> bool:
    if isinstance(value, np.timedelta64):
        return np.datetime_data(value.dtype)[0] in ("Y", "M")
    return isinstance(value, pd.offsets.BaseOffset) or type(value).__name__ == "relativedelta"


def _are_codes(labels: list[Any], numbers: FloatArray, name: Hashable) -> bool:
    """Whether the labels are codes, like "0117" and "117", that would merge as ``numbers``."""
    spellings: dict[float, dict[str, Any]] = {}
    for position in np.flatnonzero(pd.Index(numbers).duplicated(keep=False)):
        digits = re.sub(r"\D", "", level_key(labels[position]))
        spellings.setdefault(numbers[position], {})[digits] = labels[position]
    merged = [label for same in spellings.values() if len(same) > 1 for label in same.values()]
    if not merged:
        return False
    if yes_or_no(labels) or any(re.match(r"0\d", level_key(label)) for label in merged):
        return True
    raise ValueError(
        f"Column {name!r} is ambiguous: some of its values, such as {listing(merged[:2])}, differ "
        "as codes but are equal as numbers. If they are amounts, convert the column with "
        "pd.to_numeric. If they are codes, use .astype('category')."
    )


def _read_measurements(
    labels: list[Any], name: Hashable, notes: Notes, amounts: bool
) -> Numbers | None:
    is_text = np.array([isinstance(label, str) for label in labels], dtype=bool)
    texts, others = list(compress(labels, is_text)), list(compress(labels, ~is_text))
    values = np.empty(len(labels))

    def all_are(kinds: Any) -> bool:
        return all(isinstance(other, kinds) for other in others)

    if not labels or (others and all_are(bool)):
        return None
    if any(map(_is_calendar_offset, others)):
        raise ValueError(
            f"{name!r} holds calendar offsets, whose months and years have no fixed length. Pass "
            "numbers, or durations such as pd.Timedelta(days=5 * 365.25)."
        )
    if not texts and all_are(dt.timedelta | np.timedelta64 | dt.time):
        spans = [f"{one:%H:%M:%S.%f}" if isinstance(one, dt.time) else one for one in others]
        return Numbers(name, _days(pd.to_timedelta(spans)), "duration")
    if not others and (durations := read_durations(texts)) is not None:
        return Numbers(name, _days(durations), "duration")
    numeric = all_are(Real | Decimal)
    if numeric and (numbers := read_numbers(texts, name, len(others))) is not None:
        values[is_text], values[~is_text] = numbers, others
        if not amounts and _are_codes(labels, values, name):
            return None
        if texts:
            # The longest text is the likeliest to show which notation was assumed.
            text = max(texts, key=len)
            value = tidy_label(numbers[texts.index(text)])
            notes.warn("numbers_as_text", column=name, text=text, value=value)
        return Numbers(name, values)
    if all_are(dt.date | np.datetime64) and (dates := read_dates(texts, name)) is not None:
        values[is_text], values[~is_text] = _days(dates), _days(in_utc(others))
        if texts:
            notes.warn("dates_as_text", column=name, text=texts[0], value=dates[0])
        return Numbers(name, values, "date")
    if numeric:
        return None
    # One value of each type shows what is mixed.
    examples = {type(label): label for label in labels}.values()
    raise ValueError(
        f"Column {name!r} holds values such as {listing(examples)}, which are not all numbers, "
        "all dates or all text. Convert it to one of these, or use .astype('category')."
    )


# A categorical may be a measurement if it has more than 10 numbers and at most 12 other labels,
# such as a survey's reasons for giving no answer.
_FEW_NUMBERS, _MOST_LABELLED = 10, 12
_PLAIN = re.compile(r"[-+]?\d+(\.\d+)?(e[-+]?\d+)?")
_WITH_WORDS = re.compile(r"\D*?(?<![^\W\d])(-?\d+(?:,\d{3})*(?:\.\d+)?)\D*")


def level_values(levels: Sequence[Any]) -> FloatArray | None:
    """If the levels are many numbers and few labels, those numbers, with NaN for each label."""
    values = np.array(
        [float(k) if isinstance(k, Real) or _PLAIN.fullmatch(str(k)) else np.nan for k in levels]
    )
    numbers = values[~np.isnan(values)]
    few_labels = len(values) - len(numbers) <= min(_MOST_LABELLED, len(values) / 3)
    # "0117" and "117" are two codes, and not one amount.
    many_amounts = len(set(numbers)) == len(numbers) > _FEW_NUMBERS
    return values if many_amounts and few_labels else None


def number_in(label: Any) -> float:
    """The one number in a label such as "85 and over" or "<5", or else NaN."""
    match = _WITH_WORDS.fullmatch(str(label))
    return float(match[1].replace(",", "")) if match else np.nan


def as_measurement(column: Column, notes: Notes) -> Column:
    """A categorical covariate as numbers, if it is plainly a measurement.

    It is if its only labels are for its ends, as "85 and over" is, or if most rows have their own
    fractional value. Anything else stays categorical, since codes of places are numbers too.
    """
    if not isinstance(column, Categories) or (values := level_values(column.levels)) is None:
        return column
    name, labelled = column.name, np.isnan(values)
    labels = list(compress(column.levels, labelled))
    numbers, ends = values[~labelled], np.array([number_in(label) for label in labels])
    beyond = np.maximum(numbers.min() - ends, ends - numbers.max())
    if labels:
        is_plain = ((beyond >= 0) & (beyond <= np.ptp(numbers))).all()
    elif column.kind == "ordered" or (are_whole(numbers) and column.declared.name != SPSS):
        return column
    else:
        is_plain = 2 * len(numbers) > len(column.codes) and not are_whole(numbers)
    if is_plain:
        values[labelled] = ends
        read = [Note("read_as", text=[one], value=tidy_label(number_in(one))) for one in labels]
        notes.warn("categorical_read_as_numbers", column=name, n=len(numbers), labels=read)
        return Numbers(name, np.append(values, np.nan)[column.codes], labelled=True)
    by_rank = column.kind == "ordered"
    notes.warn("numbers_read_as_labels", column=name, n=len(numbers), labels=labels, rank=by_rank)
    return column
