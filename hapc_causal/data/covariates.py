"""The covariates as a matrix of numbers, and which of them name sites.

Numbers stay as they are, ordered labels become ranks, two labels become 0 and 1, and more become an
indicator each. Missing values are NaN.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from hapc_causal._runtime.arrays import BoolArray, FloatArray, IntArray, are_whole, group_sizes
from hapc_causal.data.columns import (
    Categories,
    Column,
    Numbers,
    as_categories,
    contents,
    factorize,
    in_numpy,
    is_nominal,
    level_values,
    number_in,
    plain_numbers,
    read_column,
    stored,
)
from hapc_causal.data.frames import ENUM, LARGEST_ENCODING, MOST_LABELS, Frame, require_room
from hapc_causal.data.notes import Level, Note, Notes, listing
from hapc_causal.data.text import exact_key, find_level, means_missing, resemble_numbers, tidy_label

# With up to this many levels, a column is never taken for an identifier.
_FEW_LEVELS = 10
# Past this many, text must be declared categorical.
_MOST_TEXT_LEVELS = 200
# The code of a label that the training rows did not have.
_UNSEEN = -1


def encode(columns: Sequence[Column], n_rows: int) -> FloatArray:
    """The matrix of columns that have passed `check_labels`."""
    require_room(n_rows, sum(map(_width, columns)))
    return _matrix(columns, [stored(_in_order(column)) for column in columns], n_rows)


def encode_covariates(columns: Sequence[Column], n_rows: int, notes: Notes) -> FloatArray:
    """`encode`, for columns whose labels are still to be checked."""
    return encode([check_labels(column, notes) for column in columns], n_rows)


def encode_new(
    columns: Sequence[Column], frame: Frame, positions: Iterable[int], notes: Notes
) -> FloatArray:
    """The same matrix for the rows of a new frame, which has the columns at these positions."""
    values = []
    for known, position in zip(map(_in_order, columns), positions, strict=True):
        new = in_numpy(frame.column(position))
        if isinstance(known, Numbers):
            values.append(_new_numbers(known, new))
        else:
            values.append(_new_codes(known, new, notes))
    return _matrix(columns, values, len(frame.index))


def without_rows(column: Column) -> Column:
    """A copy that still serves `encode_new`. Of numbers, it keeps one value."""
    if isinstance(column, Numbers):
        return column.take(np.flatnonzero(~column.missing)[:1])
    return replace(column, codes=column.codes[:0].copy())


def term_names(column: Column) -> list[Note]:
    """A name for each column of the matrix that this one makes."""
    if is_nominal(column) and len(column.levels) > 1:
        return indicator_names(column.sorted())[-_width(column) :]
    return [Note("column", column=column.name)]


def indicator_names(column: Categories) -> list[Note]:
    return [
        Note("term", column=column.name, level=Level(column.name, level, size))
        for level, size in zip(column.levels, column.sizes, strict=True)
    ]


def _width(column: Column) -> int:
    return len(column.levels) if is_nominal(column) and len(column.levels) > 2 else 1


def _in_order(column: Column) -> Column:
    """With unordered labels sorted, so that text and a categorical give the same matrix."""
    return column.sorted() if is_nominal(column) else column


def _matrix(columns: Sequence[Column], values: list[FloatArray], n_rows: int) -> FloatArray:
    """The encoding of some numbers or codes of each column."""
    blocks: list[FloatArray] = [np.empty((n_rows, 0))]
    for width, own in zip(map(_width, columns), values, strict=True):
        if width > 1:
            own = np.where(np.isnan(own[:, None]), np.nan, own[:, None] == np.arange(width))
        blocks.append(own)
    return np.column_stack(blocks)


def _new_numbers(known: Numbers, series: pd.Series) -> FloatArray:
    n_rows = len(series)
    if known.labelled:
        series = series.astype(object).map(_number_for)
    if known.texts:
        # Parsed beside the training texts, "1.500" or "03/04/2020" means what it meant there.
        series = pd.Series([*series, *known.texts], dtype=object)
    elif known.kind == "number" and (values := plain_numbers(series)) is not None:
        series = pd.Series(values)
    elif known.missing.all():
        # Nothing was learned from an empty column, so it may now hold anything.
        return np.full(n_rows, np.nan)
    column = read_column(series, known.name, Notes(), amounts=True)
    if column.kind != known.kind and not column.missing[:n_rows].all():
        found = contents(column)
        raise ValueError(
            f"Column {known.name!r} held {known.kind}s in the fit, but now holds {found}. Convert "
            "it, or if its values are labels, give it .astype('category') before the fit."
        )
    return stored(column)[:n_rows]


def _number_for(cell: Any) -> Any:
    return number if isinstance(cell, str) and not np.isnan(number := number_in(cell)) else cell


def _new_codes(known: Categories, series: pd.Series, notes: Notes) -> FloatArray:
    """Each new row's code. An unseen label is in none of the indicators, or else is missing."""
    levels, code_of = known.levels, np.arange(len(known.levels), dtype=float)
    if known.kind == "ordered" and levels:
        # A declared level that no training row has lies between its neighbours.
        levels, declared = list(known.declared), _positions(known.declared)
        used = [declared[exact_key(level)] for level in known.levels]
        code_of = np.interp(np.arange(len(levels)), used, code_of)
    # If both old and new labels were declared categorical, "aa" is not a spelling of "AA".
    exact = known.kind != "text" and isinstance(series.dtype, pd.CategoricalDtype)
    rows, labels = factorize(series, known.name)
    positions, unseen = _positions(levels), []
    codes = np.full(len(labels) + 1, np.nan)
    for k, label in enumerate(map(tidy_label, labels)):
        if means_missing(label):
            continue
        position = positions.get(exact_key(labels[k]), positions.get(exact_key(label)))
        if position is None and not exact:
            position = find_level(levels, label)
        if position is None:
            unseen.append(k)
        else:
            codes[k] = code_of[position]
    if unseen:
        as_missing = _width(known) == 1
        codes[unseen] = np.nan if as_missing else _UNSEEN
        shown, n_rows = [labels[k] for k in unseen], np.isin(rows, unseen).sum()
        notes.warn("unseen_labels", column=known.name, labels=shown, n=n_rows, missing=as_missing)
    return codes[rows]


def _positions(labels: Iterable[Any]) -> dict[str, int]:
    """Each label's position, by its exact spelling and, where that is free, by its trimmed one."""
    trimmed = {exact_key(tidy_label(label)): k for k, label in enumerate(labels)}
    return trimmed | {exact_key(label): k for k, label in enumerate(labels)}


def _too_large(n_indicators: int, n_rows: int) -> bool:
    return n_indicators > _FEW_LEVELS and n_indicators * n_rows > LARGEST_ENCODING


def check_labels(column: Column, notes: Notes) -> Column:
    """The column, unless it is an identifier or has more labels than can be adjusted for."""
    if isinstance(column, Numbers):
        return column
    n_levels, n_rows = len(column.levels), len(column.codes)
    if column.declared.name == ENUM and n_levels > 2 and column.kind == "ordered":
        notes.add("enum_read_by_rank", column=column.name)
    if column.kind == "text" and resemble_numbers(column.levels):
        notes.warn("labels_resemble_numbers", column=column.name, labels=column.levels)
    found = (
        f"Covariate {column.name!r} has {n_levels:,} different labels in {n_rows:,} rows "
        f"({listing(column.levels[:3])}, ...)"
    )
    way_out = "Leave it out of W, or group its labels. If it marks clusters, pass it as cluster=."
    like_identifier, values = n_levels > max(_FEW_LEVELS, n_rows / 2), level_values(column.levels)
    if values is not None:
        way_out += " If it holds amounts, convert it to numbers."
    if column.kind == "ordered" and not _are_names(column, values):
        # The ranks of a measurement are as good as the measurement, however many they are.
        if like_identifier and values is not None and are_whole(values):
            notes.warn("ordered_identifier", column=column.name, n_levels=n_levels, n=n_rows)
        return column
    if like_identifier and values is not None and np.isnan(values).any():
        labels = compress(column.levels, np.isnan(values))
        raise ValueError(
            f"Covariate {column.name!r} is a categorical of many numbers, and {listing(labels)}. "
            "If they are amounts, convert it to numbers, with NaN where unknown: "
            "pd.to_numeric(..., errors='coerce'). If it is an identifier, leave it out of W."
        )
    if like_identifier:
        raise ValueError(f"{found}, so it looks like an identifier. {way_out}")
    if column.kind == "text" and n_levels > _MOST_TEXT_LEVELS:
        raise ValueError(
            f"{found}, so it looks like an identifier. {way_out} To adjust for every label, "
            "use .astype('category')."
        )
    if n_levels > MOST_LABELS:
        raise ValueError(f"{found}, and the limit is {MOST_LABELS:,}. {way_out}")
    if _too_large(_width(column), n_rows):
        raise ValueError(
            f"{found}: their indicators would take {8e-9 * n_levels * n_rows:.1f} GB. {way_out}"
        )
    return column


def _are_names(column: Categories, values: FloatArray | None) -> bool:
    """Whether the levels are text or serial numbers, and not amounts, dates or intervals."""
    if values is None:
        return any(isinstance(level, str) for level in column.levels)
    return len(values) == len(column.codes) and bool((np.diff(np.sort(values)) == 1).all())


# A column names sites if this share of the study has a level that occurs in only one cluster. The
# share is higher for dummies, since any rare yes or no can fall within one cluster by chance.
_ENOUGH_TO_SPLIT, _ENOUGH_DUMMIES = 0.25, 0.5
# Past this share, the columns do nothing but name sites. It is below 1, as dummies omit one site.
_ONLY_SITES = 0.75


# The covariates to encode, and each row's site if sites are adjusted for.
Sites = tuple[list[Column], IntArray | None]


def find_sites(
    columns: list[Column], arms: Categories, cluster: IntArray, name: Hashable, notes: Notes
) -> Sites:
    """Find the covariates that name sites: labels, codes or dummies, each within one cluster.

    If folds kept clusters whole, no model would see a site before predicting there, and the site
    would not be adjusted for. So where there are sites, folds split rows instead.
    """
    labels, confined = {}, {}
    for column in columns:
        if (own := _as_labels(column, arms, cluster, name, notes)) is None:
            continue
        rows = _in_one_cluster(own.codes, cluster)
        # A column of many labels must name the sites by itself. Dummies are judged together.
        if rows.any() and (len(own.levels) == 2 or _share(rows, cluster) >= _ENOUGH_TO_SPLIT):
            confined[own.name] = rows * (own.codes + 1)
            if len(own.levels) > 2:
                # Neither the size of a code nor the order of the labels means anything.
                labels[own.name] = replace(own, kind="unordered")
    names, site, in_a_site = list(labels or confined), cluster, np.zeros(len(cluster), dtype=bool)
    for found in names:
        level = confined[found]
        site = np.unique(site * (level.max() + 1) + level, return_inverse=True)[1]
        in_a_site |= level > 0
    share = _share(in_a_site, cluster)
    if share >= (_ENOUGH_TO_SPLIT if labels else _ENOUGH_DUMMIES):
        if varies_within(arms.codes, site):
            return [labels.get(column.name, column) for column in columns], site
        if share >= _ONLY_SITES:
            notes.warn("sites_left_out", treatment=arms.name, columns=names)
            return [column for column in columns if column.name not in names], None
    return columns, None


def varies_within(codes: IntArray, group: IntArray) -> bool:
    """Whether some group of rows holds more than one of the ``codes``."""
    return bool(_in_mixed_group(codes, group).any())


def _in_mixed_group(codes: IntArray, group: IntArray) -> BoolArray:
    one_of = np.zeros(group.max() + 1, codes.dtype)
    one_of[group] = codes
    return np.bincount(group, one_of[group] != codes)[group] > 0


def _as_labels(
    column: Column, arms: Categories, cluster: IntArray, cluster_name: Hashable, notes: Notes
) -> Categories | None:
    """The column as labels, unless it holds amounts, which carry over to a new cluster."""
    if isinstance(column, Categories):
        return column
    known, is_cluster = ~column.missing, column.name == cluster_name
    if not (is_cluster or (column.kind == "number" and are_whole(column.values[known]))):
        return None
    labels = as_categories(column)
    n_levels, n_rows = len(labels.levels), len(cluster)
    if n_levels <= 2:
        return labels
    if varies_within(cluster[known], labels.codes[known]):
        return None
    if n_levels > min(n_rows / 2, MOST_LABELS) or _too_large(n_levels, n_rows):
        if is_cluster:
            notes.warn("cluster_read_as_amount", column=cluster_name, n=n_levels)
        return None
    if is_cluster or _look_like_codes(labels.levels):
        return labels
    if varies_within(arms.codes, labels.codes + 1):
        notes.add("possible_site_codes", column=column.name)
    return None


def _look_like_codes(values: Sequence[int]) -> bool:
    """Whether sorted whole numbers mostly go up in equal steps, as 1, 2, 3 or 101, 102, 201."""
    steps = np.diff(np.array(values, dtype=np.float64))
    return bool(np.sum(steps == steps.min()) >= max(2, len(steps) / 2))


def _in_one_cluster(codes: IntArray, cluster: IntArray) -> BoolArray:
    """The rows whose level occurs several times, but in no other cluster."""
    return ~_in_mixed_group(cluster, codes + 1) & (group_sizes(codes + 1) > 1) & (codes >= 0)


def _share(rows: BoolArray, cluster: IntArray) -> float:
    """The share of the study in ``rows``: by rows or by clusters, whichever is more."""
    return float(max(rows.mean(), np.mean(np.bincount(cluster, rows) / np.bincount(cluster))))
