"""The user's frame: finding its columns, keeping track of dropped rows, and limits on its size."""

import difflib
from collections.abc import Collection, Hashable, Iterable, Iterator
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from hapc_causal._runtime.arrays import BoolArray, IntArray
from hapc_causal._runtime.memory import require_memory
from hapc_causal.data.notes import Note, Notes, counted, listing

MOST_ARMS = 100
MOST_CLASSES = 100
MOST_CAUSES = 10
MOST_PERIODS = 200
MOST_REPEATS = 200
MOST_DOSES = 1_000
MOST_TIMES = 5_000
MOST_LABELS = 10_000
MOST_COLUMNS = 20_000
# One column's indicators may hold this many numbers (2 GB).
LARGEST_ENCODING = 250_000_000
# A fit holds the matrix, its imputed copy, and the ranks or scaled values of both.
COPIES_OF_X = 4


def require_room(n_rows: int, n_columns: int, advice: str = "") -> None:
    """Refuse encoded covariates that are too many, or that the memory cannot hold."""
    way_out = advice or "Leave covariates out, or group the labels of those that have many."
    if n_columns > MOST_COLUMNS:
        raise ValueError(
            f"The covariates make {n_columns:,} columns or more, with one for each label, and the "
            f"limit is {MOST_COLUMNS:,}. {way_out}"
        )
    require_memory(
        8 * n_rows * n_columns * COPIES_OF_X,
        f"Covariates of {n_rows:,} rows and {n_columns:,} columns, with one for each label,",
        way_out,
    )


# Two kinds of categorical may not be what the user meant: a polars Enum is always ordered, and
# `read_spss` makes a categorical of any column with a value label. Such a column is marked by the
# name of its categories, which survives any selection of rows.
ENUM, SPSS = "polars Enum", "SPSS value labels"


def is_frame(value: Any) -> bool:
    return isinstance(value, pd.DataFrame) or nw.dependencies.is_into_dataframe(value)


def without_views(series: pd.Series) -> pd.Series:
    """Arrow's string and binary views as objects, since pandas cannot select rows of them."""
    if not (isinstance(series.dtype, pd.ArrowDtype) and "_view" in str(series.dtype.pyarrow_dtype)):
        return series
    import pyarrow

    array = pyarrow.chunked_array(series.array.__arrow_array__()).combine_chunks()
    values = pd.Series(array.to_pylist(), series.index, object, series.name)
    if pyarrow.types.is_dictionary(array.type):
        return values.astype(pd.CategoricalDtype(array.dictionary.to_pylist(), array.type.ordered))
    return values


class Frame:
    """Read-only access to the user's frame, which touches only the columns asked for."""

    def __init__(self, df: Any) -> None:
        if not is_frame(df):
            way_out = "Call .collect() on it" if hasattr(df, "collect") else "Convert it"
            raise TypeError(
                f"df must be a pandas or polars DataFrame, not {type(df).__name__}. "
                f"{way_out} first."
            )
        if 0 in df.shape:
            raise ValueError(f"df is empty: it has {df.shape[0]} rows and {df.shape[1]} columns.")
        # narwhals would refuse a pandas frame with a repeated name, even of an unused column.
        self._df = df if isinstance(df, pd.DataFrame) else nw.from_native(df, eager_only=True)
        self.index = df.index if isinstance(df, pd.DataFrame) else pd.RangeIndex(len(df))
        self.names: list[Hashable] = list(self._df.columns)
        # A dict compares as pandas does, and is not upset by pd.NA among the names.
        self._positions: dict[Hashable, list[int]] = {}
        for position, name in enumerate(self.names):
            self._positions.setdefault(name, []).append(position)

    def find(self, name: Any, option: str, notes: Notes) -> int:
        """The position of the one column called ``name``, which was passed as ``option``."""
        if not pd.api.types.is_hashable(name) or type(name).__name__ == "Series":
            raise TypeError(
                f"{option} takes the name of a column of df, not a {type(name).__name__}."
            )
        name = name.item() if isinstance(name, np.generic) else name
        found = self._positions.get(name, [])
        if not found and isinstance(name, str):
            found = [i for i, known in enumerate(self.names) if _trimmed(known) == _trimmed(name)]
            if len(found) == 1:
                notes.add("column_name_trimmed", column=self.names[found[0]], asked=name)
        if not found:
            raise ValueError(f"{option}: df has no column {name!r}. {self._suggest(name)}")
        if len(found) > 1:
            raise ValueError(
                f"{option}: df has {len(found)} columns named {name!r}. "
                "Rename or drop the duplicate columns."
            )
        return found[0]

    def list_names(self, W: Any, option: str = "W") -> list[Any]:
        """``W`` as a list, whether it is one name or several."""
        if W is None:
            return []
        if isinstance(W, str | bytes) or not isinstance(W, Iterable):
            return [W]
        if isinstance(W, tuple) and W in self.names:
            return [W]
        if getattr(W, "ndim", 1) > 1 or hasattr(W, "columns"):
            raise TypeError(f"{option} takes the names of columns of df, not their values.")
        if isinstance(W, set | frozenset):
            # A set's order changes from one run of Python to the next.
            return sorted(W, key=str)
        return list(W)

    def column(self, position: int, rows: IntArray | None = None) -> pd.Series:
        """The column at ``position``, or those ``rows`` of it, numbered from 0."""
        if not isinstance(self._df, pd.DataFrame):
            column = self._df[:, position]
            return _to_pandas(column if rows is None else column[rows])
        series = without_views(self._df.iloc[:, position])
        labelled = self._df.attrs.get("variable_value_labels") or ()
        if isinstance(series.dtype, pd.CategoricalDtype) and series.name in labelled:
            series = series.cat.rename_categories(series.cat.categories.rename(SPSS))
        return (series if rows is None else series.iloc[rows]).reset_index(drop=True)

    def asked_for(self, error: Exception, shown: list[Hashable]) -> Hashable | None:
        """The column that a user's function failed to find among those that it was ``shown``."""
        if not isinstance(error, KeyError | AttributeError | NameError):
            return None
        for name in self.names:
            if name not in shown and (f"'{name}'" in str(error) or f"found: {name}'" in str(error)):
                return name
        return None

    def _suggest(self, name: Hashable) -> str:
        if name is not None and name in self.index.names:
            return "It is in the index: pass df.reset_index()."
        by_spelling = {str(_trimmed(known)).casefold(): known for known in self.names}
        close = difflib.get_close_matches(str(name).casefold(), by_spelling, n=1)
        if close:
            return f"Did you mean {by_spelling[close[0]]!r}?"
        advice = f"Its columns are {listing(self.names, 12)}."
        if any(str(name) in str(known) and set(str(known)) & set(";\t|") for known in self.names):
            advice += " Was the file read with the wrong separator (sep=)?"
        elif any(str(known).startswith("Unnamed: ") for known in self.names[1:]):
            advice += " Does the file have lines above its header (skiprows=)?"
        elif isinstance(name, str) and set(name) & set(",+"):
            advice += " Pass several names as a list."
        return advice


def _trimmed(name: Hashable) -> Hashable:
    return name.replace("\ufeff", "").strip() if isinstance(name, str) else name


def _to_pandas(series: nw.Series[Any]) -> pd.Series:
    """Convert by way of numpy or Python objects, since ``to_pandas`` would need pyarrow."""
    dtype = series.dtype
    if isinstance(dtype, nw.Enum):
        levels = pd.Index(list(dtype.categories), name=ENUM)
        return pd.Series(pd.Categorical(series.to_list(), levels, ordered=True))
    if dtype == nw.Categorical and series.implementation.is_pyarrow():
        dictionary = series.to_native()
        if dictionary.type.ordered:
            return dictionary.to_pandas()
    if dtype == nw.Categorical:
        return pd.Series(series.to_list(), dtype="category")
    exact_in_numpy = dtype.is_float() or dtype in (nw.Date, nw.Datetime, nw.Duration)
    whole = dtype.is_integer() and dtype not in (nw.Int128, nw.UInt128)
    if exact_in_numpy or (whole and not series.null_count()):
        return pd.Series(series.to_numpy())
    return pd.Series(series.to_list(), dtype=object)


def locate(frame: Frame, roles: dict[str, list[Any]], notes: Notes) -> dict[Hashable, int]:
    """The position of each named column, once it is clear that none has two conflicting roles."""
    positions: dict[Hashable, int] = {}
    taken: dict[int, str] = {}
    for option, names in roles.items():
        for name in names:
            position = frame.find(name, option, notes)
            earlier = taken.get(position)
            if earlier == option and option != "trial":
                raise ValueError(
                    f"{option} has the duplicate name {name!r}. List each column once."
                )
            if (earlier, option) == ("M", "W"):
                raise ValueError(
                    f"{name!r} is a mediator, so it cannot also be in W, which holds only what "
                    "came before the treatment. Remove it from W. Its value from before the "
                    "treatment, if that is another column, does belong in W."
                )
            if earlier in ("id", "period", "W") and option in ("period", "W", "L"):
                raise ValueError(
                    f"{name!r} is passed as both {earlier} and {option}. W holds what is fixed at "
                    "entry, and L what varies. The period is always adjusted for."
                )
            if earlier in ("A", "Y", "time", "event"):
                role = {"A": "treatment", "Y": "outcome"}.get(earlier, earlier)
                raise ValueError(
                    f"{name!r} is the {role}, so it cannot also be "
                    + ("in W. Remove it from W." if option == "W" else f"passed as {option}.")
                )
            positions[name], taken[position] = position, option
    return positions


class Rows:
    """The rows of the frame that are still in the study, and the columns named in ``roles``."""

    def __init__(self, frame: Frame, roles: dict[str, list[Any]], notes: Notes) -> None:
        self._frame, self.positions, self._notes = frame, locate(frame, roles, notes), notes
        self.kept: BoolArray = np.ones(len(frame.index), dtype=bool)
        self.dropped: list[tuple[Note, int]] = []

    def of_all(self, name: Hashable) -> pd.Series:
        """A column with the dropped rows too."""
        return self._frame.column(self.positions[name])

    def of(self, name: Hashable) -> pd.Series:
        series = self.of_all(name)
        return series if self.kept.all() else series[self.kept]

    def every_column(
        self, rows: IntArray, but: Collection[Hashable] = ()
    ) -> Iterator[tuple[Hashable, pd.Series]]:
        """These ``rows`` of every column of the frame, even those that the call does not name."""
        skipped = {self.positions.get(name) for name in but}
        for position, name in enumerate(self._frame.names):
            if position not in skipped:
                yield name, self._frame.column(position, rows)

    def drop(self, unwanted: BoolArray, reason: Note, error: str = "all are empty") -> BoolArray:
        """Drop some of the rows that are left, and return the mask of the others.

        ``error`` gives the reason in words, in case that would be all of them.
        """
        if unwanted.all():
            raise ValueError(f"No rows are left, since {error}.")
        if n_rows := int(unwanted.sum()):
            self._notes.warn("dropped_rows", n=n_rows, reason=reason)
            self.dropped.append((reason, n_rows))
            self.kept[np.flatnonzero(self.kept)[unwanted]] = False
        return ~unwanted

    def describe(self, marked: BoolArray) -> str:
        """How many rows are ``marked``, and the first few, for an error message."""
        labels = self._frame.index[self.kept][marked]
        return f"{counted(len(labels), 'row')} (index {listing(labels.tolist(), 3)})"
