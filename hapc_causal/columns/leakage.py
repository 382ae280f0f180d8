"""Noticing covariates that restate the outcome (leakage). Adjusting for one removes any effect."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from hapc_causal._facts import quoted, say, some
from hapc_causal._runtime.arrays import FloatArray, IntArray
from hapc_causal.columns.notes import Notes
from hapc_causal.columns.reading import Categories, Column, Numbers

# Somers' D past which a covariate restates the outcome: if both have two values; if the outcome
# has (an AUC of 0.995); and otherwise, where an earlier measurement of it can reach 0.99.
_BOTH_FLAGS, _FLAG, _EXACT = 0.95, 0.99, 0.9999
# Each of the two must differ from its commonest value in this many rows, of twice as many.
_FEWEST = 10
# Bands that were cut from the outcome lie no further apart than so many of its usual gaps.
_TOUCHING = 20
_ROWS_COMPARED, _MOST_COLUMNS_COMBINED = 1000, 200


def note_leakage(columns: Sequence[Column], outcome: Numbers, notes: Notes) -> None:
    """Warn if one of ``columns``, or a weighted sum of them, says what ``outcome`` says."""
    rows = _some_rows(outcome.values)
    y = outcome.values[rows]
    if not _varies(y):
        return
    found = [c.name for c in columns if any(_restates(x, y) for x in _as_numbers(c, rows, y))]
    if found := found or _summands(columns, rows, y):
        notes.warn(
            say(
                "The outcome {} can be read off {} among the covariates, so any effect is "
                "adjusted away. Covariates must precede the treatment: leave whatever restates "
                "the outcome, or follows from it, out of W (in DoubleML, x_cols).",
                quoted(outcome.name),
                some(list(map(quoted, found))),
            )
        )


def _some_rows(y: FloatArray) -> IntArray:
    """Rows with the commonest outcome and as many with others, so that a rare event is kept."""
    seen = np.flatnonzero(~np.isnan(y))
    codes = pd.factorize(y[seen])[0]
    usual = codes == np.bincount(codes, minlength=1).argmax()
    parts = seen[usual], seen[~usual]
    return np.concatenate([part[:: 1 + len(part) // _ROWS_COMPARED] for part in parts])


def _as_numbers(column: Column, rows: IntArray, y: FloatArray) -> list[FloatArray]:
    """Each way in which the column could follow the outcome. Its gaps can: a date of death's do."""
    gaps = 1.0 * column.missing[rows]
    if not isinstance(column, Categories):
        return [column.values[rows], gaps]
    level = column.codes[rows] + 1
    total, size = np.bincount(level, y)[level], np.bincount(level)[level]
    # A row is left out of its own level's share, or many labels would fit any rare event.
    score = total / size if len(pd.unique(y)) > 2 else total - y > (size - 1) * y.mean()
    scores = [np.where(size > 1, score, np.nan), gaps]
    ranks = np.where(level > 0, level, np.nan)
    return [*scores, ranks] if column.kind == "ordered" else scores


def _restates(x: FloatArray, y: FloatArray) -> bool:
    x, y = x[~np.isnan(x)], y[~np.isnan(x)]
    if not (_varies(x) and _varies(y)):
        return False
    covariance = np.cov(pd.Series(x).rank(), pd.Series(y).rank())
    # This is 1 if the coarser of the two is a monotone function of the other.
    agreement = abs(covariance[0, 1]) / covariance.diagonal().min()
    n_x, n_y = len(pd.unique(x)), len(pd.unique(y))
    if n_y == 2:
        return bool(agreement >= (_BOTH_FLAGS if n_x == 2 else _FLAG))
    if agreement < _EXACT:
        return False
    # A strong cause also parts the outcomes, but leaves them far apart.
    order = np.argsort(y)
    gaps, between = np.diff(y[order]), np.diff(x[order]) != 0
    return bool(np.median(gaps[between]) <= _TOUCHING * np.median(gaps[gaps > 0]))


def _varies(values: FloatArray) -> bool:
    counts = np.bincount(pd.factorize(values)[0], minlength=1)
    return bool(len(values) >= _FEWEST + max(_FEWEST, counts.max()))


def _summands(columns: Sequence[Column], rows: IntArray, y: FloatArray) -> list[Hashable]:
    """The numbers of which the outcome is a weighted sum, as a change is of before and after."""
    numbers = [c for c in columns if isinstance(c, Numbers) and not c.missing[rows].any()]
    if not 1 < len(numbers) <= min(_MOST_COLUMNS_COMBINED, len(y) / 2 - _FEWEST):
        return []
    X, y = np.column_stack([c.values[rows] for c in numbers]), (y - y.mean()) / y.std()
    X = (X - X.mean(axis=0)) / np.where(X.std(axis=0) > 0, X.std(axis=0), 1)
    slopes = np.linalg.lstsq(X, y)[0]
    # Single precision leaves a little over.
    if np.std(y - X @ slopes) > 1e-4:
        return []
    return [c.name for c, slope in zip(numbers, slopes, strict=True) if abs(slope) > 1e-3]
