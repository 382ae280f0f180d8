"""Finding the covariates that name the sites of a clustered study.

If folds keep clusters whole, no model sees a site before it must predict there, and the site is
not adjusted for at all. So where ``W`` names the sites, folds split rows instead.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hapc_causal._facts import public, quoted, say, some
from hapc_causal._runtime.arrays import BoolArray, IntArray
from hapc_causal.columns.covariates import fits_as_indicators
from hapc_causal.columns.labels import as_categories
from hapc_causal.columns.notes import Notes
from hapc_causal.columns.reading import Categories, Column

# Folds split rows if this share of the study has a level that no other cluster has. Dummies need
# more, since any rare yes or no can fall within one cluster.
_ENOUGH_TO_SPLIT, _ENOUGH_DUMMIES = 0.25, 0.5
# Past this share, the columns do nothing but name sites. Dummies may leave one site in four out.
_ONLY_SITES = 0.75


class Sites(NamedTuple):
    """The covariates to encode, and each row's site if sites are adjusted for."""

    columns: list[Column]
    codes: IntArray | None = None


def find_sites(
    columns: list[Column], arms: Categories, cluster: IntArray, name: Hashable, notes: Notes
) -> Sites:
    """Look among ``columns`` for labels, codes or dummies that each lie within one cluster."""
    labelled = {
        k: _as_labels(column, arms, cluster, name, notes) for k, column in enumerate(columns)
    }
    found = {k: column for k, column in labelled.items() if column is not None}
    marked = {k: _in_one_cluster(column.codes, cluster) for k, column in found.items()}
    # A column of many labels stands alone. Dummies name the sites only between them.
    found = {
        k: column
        for k, column in found.items()
        if marked[k].any()
        and (len(column.levels) == 2 or _share(marked[k], cluster) >= _ENOUGH_TO_SPLIT)
    }
    labels = {k: column for k, column in found.items() if len(column.levels) > 2}
    found = labels or found
    in_a_site = np.any([np.zeros(len(cluster), dtype=bool), *(marked[k] for k in found)], axis=0)
    if _share(in_a_site, cluster) < (_ENOUGH_TO_SPLIT if labels else _ENOUGH_DUMMIES):
        return Sites(columns)

    site = cluster
    for k, column in found.items():
        level = np.where(marked[k], column.codes + 1, 0)
        site = np.unique(site * (level.max() + 1) + level, return_inverse=True)[1]
    names = some([quoted(column.name) for column in found.values()], 3)
    if varies_within(arms.codes, site):
        # Neither the size of a code nor the order of the labels means anything.
        plain = {k: replace(c, kind="unordered") for k, c in labels.items()}
        return Sites([plain.get(k, column) for k, column in enumerate(columns)], site)
    if _share(in_a_site, cluster) < _ONLY_SITES:
        return Sites(columns)
    notes.warn(
        say(
            "The treatment {} never varies within a site, so the site cannot be adjusted for, "
            "and {} was left out of W. The estimate is causal only if the other covariates hold "
            "all that confounds it between sites.",
            quoted(arms.name),
            names,
        )
    )
    return Sites([column for k, column in enumerate(columns) if k not in found])


def varies_within(codes: IntArray, group: IntArray) -> bool:
    """Whether some group of rows holds more than one of the ``codes``."""
    one_of = np.zeros(group.max() + 1, dtype=codes.dtype)
    one_of[group] = codes
    return bool((one_of[group] != codes).any())


def _as_labels(
    column: Column, arms: Categories, cluster: IntArray, cluster_name: Hashable, notes: Notes
) -> Categories | None:
    """The column as labels, unless it holds amounts, which carry over to a new cluster."""
    if isinstance(column, Categories):
        return column
    values, is_cluster = column.values[~column.missing], column.name == cluster_name
    if not len(values) or not (is_cluster or (column.kind == "number" and (values % 1 == 0).all())):
        return None
    labels = as_categories(column)
    if len(labels.levels) <= 2:
        return labels
    if varies_within(cluster[~column.missing], labels.codes[~column.missing]):
        return None
    if not fits_as_indicators(len(labels.levels), len(cluster)):
        if is_cluster:
            notes.warn(
                say(
                    "The cluster {} is also in W, but its {} values are too many to adjust for "
                    "one by one. It was read as an amount: leave it out.",
                    quoted(cluster_name),
                    public(f"{len(labels.levels):,}"),
                )
            )
        return None
    if is_cluster or _look_like_codes(labels.levels):
        return labels
    if not varies_within(arms.codes, labels.codes + 1):
        return None
    notes.add(
        say(
            "Covariate {} was read as an amount, although no two clusters share a value of it. "
            "If its values are codes of sites, use .astype('category') to adjust for each.",
            quoted(column.name),
        )
    )
    return None


def _look_like_codes(values: Sequence[int]) -> bool:
    """Whether sorted whole numbers mostly go up in equal steps, as 1, 2, 3 or 101, 102, 201."""
    steps = np.diff(np.array(values, dtype=np.float64))
    return bool(np.sum(steps == steps.min()) >= max(2, len(steps) / 2))


def _in_one_cluster(codes: IntArray, cluster: IntArray) -> BoolArray:
    """The rows whose level occurs several times, but in no other cluster."""
    level = codes + 1
    one_of = np.zeros(level.max() + 1, dtype=cluster.dtype)
    one_of[level] = cluster
    confined = np.bincount(level, one_of[level] != cluster) == 0
    return (confined & (np.bincount(level) > 1))[level] & (codes >= 0)


def _share(rows: BoolArray, cluster: IntArray) -> float:
    """The share of the study in ``rows``: by rows or by clusters, whichever is more."""
    return float(max(rows.mean(), np.mean(np.bincount(cluster, rows) / np.bincount(cluster))))
