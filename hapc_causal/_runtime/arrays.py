"""Array aliases, small questions about arrays, and the decorator for compiled loops."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

# Always float64, but numpy's annotations lose the precision in most arithmetic.
FloatArray = NDArray[np.floating[Any]]
IntArray = NDArray[np.intp]
BoolArray = NDArray[np.bool_]


def are_whole(values: FloatArray) -> bool:
    return bool((values % 1 == 0).all())


def first_rows(codes: IntArray) -> IntArray:
    """Where each code first occurs, in the order of the codes."""
    return np.unique(codes, return_index=True)[1]


def group_sizes(codes: IntArray) -> IntArray:
    """For each row, the number of rows that have its code."""
    return np.bincount(codes)[codes]


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a loop that releases the GIL, and cache it on disk.

    The cache is renewed only when the loop's own file changes. So a constant from another file
    must be passed as an argument.
    """
    # Reassociation lets sums vectorise; the other fast-math flags would mistreat infinities.
    options: Any = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # numba can write neither beside the source nor in the user's cache folder.
        return numba.njit(**options)(function)
