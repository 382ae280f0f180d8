"""Finding named columns in a pandas, polars or Arrow table."""

import difflib
import re
from collections.abc import Hashable, Iterable
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from hapc_causal._facts import quoted, say
from hapc_causal._runtime.arrays import IntArray
from hapc_causal.columns.notes import Notes, listing

# A categorical that the user did not choose to make so has one of these as its categories' name,
# which survives any selection of rows. A polars Enum is ordered, whether or not that was meant.
# `read_spss` makes a categorical of whatever has a value label, even one that no row has.
ENUM, SPSS = "polars Enum", "SPSS value labels"


def is_frame(value: Any) -> bool:
    return isinstance(value, pd.DataFrame) or nw.dependencies.is_into_dataframe(value)


def without_views(series: pd.Series) -> pd.Series:
    """Arrow's string and binary views as objects, since pandas cannot select rows of them."""
    if isinstance(series.dtype, pd.ArrowDtype) and "_view" in str(series.dtype.pyarrow_dtype):
        import pyarrow

        return pd.Series(pyarrow.array(series).to_pylist(), series.index, object, series.name)
    return series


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
                notes.add(
                    say("Column {} was taken for {}.", quoted(self.names[found[0]]), quoted(name))
                )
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
        hidden = (name for name in self.names if name not in shown)
        pattern = "('|found: ){}'".format
        return next(
            (one for one in hidden if re.search(pattern(re.escape(str(one))), str(error))), None
        )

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
