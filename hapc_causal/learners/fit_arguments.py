"""Reading a learner's ``X``, ``sample_weight``, ``groups`` and ``cv``."""

from collections.abc import Hashable, Iterable
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.model_selection import GroupKFold, StratifiedGroupKFold, check_cv
from sklearn.utils import check_array, column_or_1d
from sklearn.utils.validation import validate_data

from hapc_causal._runtime.arrays import FloatArray, IntArray
from hapc_causal._runtime.memory import require_memory
from hapc_causal.data.columns import (
    Column,
    Numbers,
    as_measurement,
    in_numpy,
    plain_numbers,
    read_column,
    stored,
)
from hapc_causal.data.covariates import check_labels, encode, encode_new, without_rows
from hapc_causal.data.frames import COPIES_OF_X, Frame, is_frame
from hapc_causal.data.labels import check_spellings
from hapc_causal.data.notes import Notes, listing
from hapc_causal.hal.tuning import Fold, restrict_folds
from hapc_causal.report.wording import warn_of

# What X held in the fit, without its rows. None if that was only plain numbers.
KnownColumns = list[Column] | None


def read_training_covariates(estimator: BaseEstimator, X: Any) -> tuple[FloatArray, KnownColumns]:
    """X as numbers with NaN where missing, and the way to read new rows alike."""
    if not _needs_encoding(X):
        values = _read_numbers(estimator, X, reset=True)
        # A frame's empty column may hold text later, which only `encode_new` can take.
        if not (is_frame(X) and np.isnan(values).all(axis=0).any()):
            return values, None
    frame, notes = _checked_frame(estimator, X, reset=True), Notes()
    columns = [_read_column(frame.column(j), name, notes) for j, name in enumerate(frame.names)]
    warn_of(notes.warnings)
    return encode(columns, len(frame.index)), list(map(without_rows, columns))


def check_training_spellings(X: Any, y: Any) -> None:
    """Refuse a frame in which labels that would be merged differ clearly in ``y``."""
    if _needs_encoding(X):
        frame, notes = Frame(X), Notes()
        for j, name in enumerate(frame.names):
            check_spellings(frame.column(j), name, {"y": y}, notes)
        warn_of(notes.warnings)


def read_new_covariates(estimator: BaseEstimator, X: Any, known: KnownColumns) -> FloatArray:
    """New rows, encoded as the training rows were."""
    if known is None and not _needs_encoding(X):
        return _read_numbers(estimator, X, reset=False)
    if is_frame(X) and 0 not in X.shape:
        frame = _checked_frame(estimator, X, reset=False)
    else:
        X = X.toarray() if sparse.issparse(X) else X
        cells = validate_data(estimator, X, reset=False, dtype=object, ensure_all_finite=False)
        frame = Frame(pd.DataFrame(cells))
    columns, notes = known or plain_columns(frame.names), Notes()
    values = encode_new(columns, frame, range(len(columns)), notes)
    warn_of(notes.warnings)
    return values


def plain_columns(names: Iterable[Hashable]) -> list[Column]:
    """What is known of columns that held plain numbers."""
    return [Numbers(name, np.zeros(1)) for name in names]


def _needs_encoding(X: Any) -> bool:
    if not is_frame(X) or 0 in X.shape:
        return False
    return not isinstance(X, pd.DataFrame) or not all(
        isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in X.dtypes
    )


def _checked_frame(estimator: BaseEstimator, X: Any, *, reset: bool) -> Frame:
    """The frame, with its columns' names and number recorded or compared."""
    frame = Frame(X)
    # scikit-learn 1.6 cannot find the names of every kind of frame.
    header = X if isinstance(X, pd.DataFrame) else pd.DataFrame(columns=frame.names)
    validate_data(estimator, header, reset=reset, skip_check_array=True)
    return frame


def _read_numbers(estimator: BaseEstimator, X: Any, *, reset: bool) -> FloatArray:
    values = validate_data(
        estimator,
        X,
        reset=reset,
        accept_sparse="csr",
        dtype=np.float64,
        order="C",
        ensure_all_finite=False,
    )
    if sparse.issparse(values):
        n_rows, n_columns = values.shape
        require_memory(
            8 * n_rows * n_columns * (COPIES_OF_X if reset else 2),
            f"A sparse X of {n_rows:,} rows and {n_columns:,} columns is made dense, which",
            "Use fewer columns, as with OneHotEncoder(max_categories=...), or fewer rows at once.",
        )
        values = values.toarray()
    names = getattr(estimator, "feature_names_in_", np.arange(values.shape[1]))
    if infinite := names[np.isinf(values).any(axis=0)].tolist():
        raise ValueError(
            f"X contains infinity in column {listing(infinite)}. "
            "Replace it by a finite number, or by NaN if the value is unknown."
        )
    return values


def _read_column(series: pd.Series, name: Hashable, notes: Notes) -> Column:
    """As an estimator reads a covariate, except that what can be numbers is, as in scikit-learn."""
    series = in_numpy(series)
    numbers = plain_numbers(series)
    # As plain numbers, "0117" and "117" would be one value.
    if numbers is not None and pd.Series(numbers).nunique() < series.nunique():
        numbers = None
    categorical = isinstance(series.dtype, pd.CategoricalDtype)
    if numbers is None or (categorical and not series.cat.ordered):
        column = as_measurement(read_column(series, name, notes), notes)
        try:
            return check_labels(column, notes)
        except ValueError as error:
            if numbers is None:
                error.add_note("For a learner, W is X, and clusters are passed to fit as groups=.")
                raise
            notes.warn("too_many_categories", column=name)
    # A label such as "85 and over" may be among the categories, though in none of these rows.
    return Numbers(name, stored(read_column(pd.Series(numbers), name, notes)), labelled=categorical)


# With more groups, random folds balance the classes well enough, and stratifying is slow.
_MOST_GROUPS_TO_STRATIFY = 500


def read_weights(sample_weight: ArrayLike | None, n_rows: int) -> FloatArray:
    if sample_weight is None:
        return np.ones(n_rows)
    if np.isscalar(sample_weight):
        sample_weight = np.full(n_rows, sample_weight)
    weights = check_array(
        sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
    )
    if weights.shape != (n_rows,):
        raise ValueError(
            f"sample_weight has shape {weights.shape}; pass one for each of {n_rows} rows."
        )
    if weights.min() < 0:
        raise ValueError("sample_weight has negative values. Use zero to leave a row out.")
    if weights.max() == 0:
        raise ValueError("Every sample_weight is zero. Give some row a positive weight.")
    return weights


def read_groups(groups: ArrayLike | None, n_rows: int) -> IntArray | None:
    if groups is None:
        return None
    codes = pd.factorize(column_or_1d(groups))[0]
    if len(codes) != n_rows or codes.min() < 0:
        raise ValueError(f"groups must name a cluster for each of the {n_rows} rows, with no gaps.")
    return codes


def read_folds(
    cv: Any,
    X: FloatArray,
    y: np.ndarray,
    groups: ArrayLike | None,
    kept: IntArray,
    *,
    classifier: bool,
) -> list[Fold] | None:
    """The splits that ``cv`` asks for, as positions among the rows ``kept``."""
    if cv is None:
        return None
    splitter = check_cv(cv, y, classifier=classifier)
    if isinstance(cv, Integral):
        codes = read_groups(groups, len(y))
        if codes is not None and (n_groups := len(np.unique(codes[kept]))) > 1:
            n_folds = min(int(cv), n_groups)
            stratify = (
                classifier
                and n_groups <= _MOST_GROUPS_TO_STRATIFY
                and np.unique(y[kept], return_counts=True)[1].min() >= n_folds
            )
            by_group = (StratifiedGroupKFold if stratify else GroupKFold)(n_folds)
            return list(by_group.split(X[kept], y[kept], codes[kept]))
        groups = None
    folds = [
        (_split_side(train, len(y)), _split_side(test, len(y)))
        for train, test in splitter.split(X, y, groups)
    ]
    return restrict_folds(folds, kept)


def _split_side(part: Any, n_rows: int) -> IntArray:
    """One side of a split, which may be positions, a boolean mask or a slice."""
    if not isinstance(part, slice):
        part = np.asarray(part)
        if part.dtype == object:
            part = np.array(part.tolist())
        if part.size == 0 or (part.dtype.kind == "f" and np.all(part % 1 == 0)):
            part = part.astype(np.intp)
        if part.dtype != bool and part.size == n_rows > 2 and np.isin(part, (0, 1)).all():
            raise ValueError(
                "cv gave a split with a 0 or 1 for each row. If it is a mask, use .astype(bool)."
            )
    try:
        return np.arange(n_rows)[part]
    except IndexError as error:
        raise ValueError(
            f"cv must give positions among the {n_rows} rows of X, or boolean masks of that "
            f"length: {error}."
        ) from error
