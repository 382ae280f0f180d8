"""Telling copied rows from rows that agree by chance, as they do when every column is a label."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hapc_causal._runtime.arrays import IntArray
from hapc_causal.sample.study import Study

_FEWEST_COPIED = 3
# Copies are this many times commoner than chance would make them...
_BEYOND_CHANCE = 20
# ...or are all but this share of the matches that chance would have told apart, and those are many.
_TOLD_APART, _MANY = 0.05, 20


def count_copies(study: Study) -> int:
    """How many rows repeat an earlier one of another cluster, or 0 if chance explains them."""
    Y, n_rows = _codes(list(study.responses.values())), len(study.arm)
    if n_rows - (Y.max() + 1) < _FEWEST_COPIED:
        return 0
    W = _codes([np.zeros(n_rows), *(column for _, column in study.covariate_frame.items())])
    A, whole = study.arm, _codes([W, study.arm, Y])
    if study.cluster is not None:
        # The variance already allows for copies within a cluster.
        rows = np.unique(_codes([whole, study.cluster]), return_index=True)[1]
        W, A, Y = W[rows], A[rows], Y[rows]
    n_copies = len(A) - int(whole.max() + 1)
    if n_copies < _FEWEST_COPIED:
        return 0
    copied = _agree_too_often(W, _codes([A, Y])) or _agree_too_often(Y, _codes([A, W]))
    return n_copies if copied else 0


def _codes(columns: Sequence[Any]) -> IntArray:
    """Codes from 0 that are equal for the rows that agree in every column."""
    codes = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        own, values = pd.factorize(column, use_na_sentinel=False)
        codes, distinct = pd.factorize(codes * len(values) + own)
        if len(distinct) == len(codes):
            break
    return codes


def _agree_too_often(key: IntArray, rest: IntArray) -> bool:
    """Whether rows that match in ``key`` match in all the ``rest`` far more than by chance."""
    distinct = np.unique(_codes([key, rest]), return_index=True)[1]
    sizes, kinds = np.bincount(key), np.bincount(key[distinct])
    n_matched, n_alike = np.sum(sizes > 1), np.sum((sizes > 1) & (kinds == 1))
    # Chance is judged on the distinct rows, which copying has not changed.
    counts = np.bincount(rest[distinct])
    repeated = counts[counts > 1] / len(distinct)
    size, n_of_size = np.unique(sizes[sizes > 1], return_counts=True)
    by_chance = sum(n * np.sum(repeated**m) for m, n in zip(size, n_of_size, strict=True))
    apart = n_matched - by_chance
    rare = n_alike >= _FEWEST_COPIED + _BEYOND_CHANCE * by_chance
    return bool(rare or (apart >= _MANY and n_matched - n_alike <= _TOLD_APART * apart))
