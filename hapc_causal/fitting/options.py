"""Checks of the options that learners share, and what their automatic values mean."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from hapc_causal._runtime.arrays import FloatArray
from hapc_causal.basis.cache import BasisSize
from hapc_causal.basis.components import BasisSpec

ORDER_RULES = ("forward", "global")
# A basis twice as large must lower the risk by this share to be doubled again.
WORTH_DOUBLING = 0.02
# A higher order must lower the risk by this share for the next one to be tried.
WORTH_CLIMBING = 0.005
# Folds for tuning where the search for knots is repeated in each. Five gained nothing.
SEARCH_FOLDS = 3
# Up to this many rows, a kernel of which every component is wanted is exact.
_EXACT_ROWS = 3000
_FEWEST_LANDMARKS, _MOST_LANDMARKS = 200, 5000


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def is_count(value: Any, least: int) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def check_count(name: str, value: Any, least: int, words: Collection[str] = ()) -> None:
    """Allow an integer of ``least`` or more, ``None``, or one of ``words``."""
    if not (is_count(value, least) or value is None or (isinstance(value, str) and value in words)):
        others = " or ".join([*map(repr, words), "None"])
        raise ValueError(f"{name} must be an integer of {least} or more, {others}, not {value!r}.")


def check_number(name: str, value: Any, words: Collection[str] = ()) -> None:
    """Allow a positive finite number, or one of ``words``."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not ((is_number and 0 < value < np.inf) or (isinstance(value, str) and value in words)):
        allowed = " or ".join(["a positive number", *map(repr, words)])
        raise ValueError(f"{name} must be {allowed}, not {value!r}.")


def read_grid(name: str, value: Any, *, allow_zero: bool) -> FloatArray | None:
    """A number or a list of numbers as a grid; ``None`` for "auto"."""
    if isinstance(value, str) and value == "auto":
        return None
    grid = np.atleast_1d(value)
    numeric = grid.dtype.kind in "iuf" and grid.ndim == 1 and grid.size > 0
    if not (numeric and np.all(np.isfinite(grid) & (grid >= 0 if allow_zero else grid > 0))):
        kind = "non-negative" if allow_zero else "positive"
        raise ValueError(
            f"{name} must be 'auto', a {kind} number or a list of them, not {value!r}."
        )
    return np.unique(grid).astype(float)


def ceiling_of(max_degree: int | str | None) -> int | None:
    """The highest order that the option allows, or None for any."""
    return None if isinstance(max_degree, str) else max_degree


def order_within(ceiling: int | None, n_columns: int) -> int:
    """The order of a basis that has every interaction up to the ``ceiling``."""
    return min(ceiling or n_columns, n_columns)


def read_seed(random_state: Any) -> int:
    return int(check_random_state(random_state).randint(2**31 - 1))


def basis_size(n_landmarks: int | str | None, n_rows: int, rank: int | None = None) -> BasisSize:
    """The size that the option asks for. "auto" starts from ``rank``, if given, and may grow."""
    check_count("n_landmarks", n_landmarks, 2, ["auto"])
    if not isinstance(n_landmarks, str):
        return BasisSize(n_rows if n_landmarks is None else int(n_landmarks), None)
    if rank is not None:
        return BasisSize(max(2 * rank, _FEWEST_LANDMARKS), rank, _MOST_LANDMARKS)
    # Tapering keeps a few more rows from giving a much worse fit than the exact one.
    tapered = _EXACT_ROWS**2 // n_rows
    return BasisSize(max(tapered, int(np.clip(10 * np.sqrt(n_rows), 1200, 2000))), None)


def for_ridge(size: BasisSize, n_rows: int) -> BasisSize:
    """On an exact basis, least-squares ridge with every component costs no more than with few."""
    return BasisSize(n_rows, None) if size.within(n_rows).n_landmarks == n_rows else size


def for_classes(size: BasisSize, n_rows: int) -> BasisSize:
    """A size within what iterative fits can afford."""
    most = leading_rank(n_rows)
    most_landmarks = min(size.most_landmarks, max(4 * most, 2 * _FEWEST_LANDMARKS))
    return BasisSize(size.n_landmarks, size.rank or most, most_landmarks)


def leading_rank(n_rows: int) -> int:
    """How many components are worth an iterative or repeated fit.

    It grows as √n at first, and more slowly once each pass over the rows is costly.
    """
    return int(min(30 + 4 * n_rows**0.5, 88 * n_rows ** (1 / 12)))


def basis_spec(kind: str, max_degree: int | None, decay: float | str, n_columns: int) -> BasisSpec:
    """Resolve ``decay="auto"``, and give equal bases equal names."""
    if kind == "linear":
        return BasisSpec(kind, 0 if max_degree == 0 else 1)
    if max_degree is None or max_degree > n_columns:
        max_degree = n_columns
    if not isinstance(decay, str):
        return BasisSpec(kind, int(max_degree), float(decay))
    # There are about d / l times as many terms of order l as of the order below. Dividing by d
    # keeps each order's share of the kernel from growing with the number of columns.
    spread = {"zero_order": np.inf, "two_sided": 3.0, "first_order": 1.5}[kind]
    if max_degree > 2:
        spread *= 2
    automatic = 1.0 if max_degree <= 1 else min(1.0, spread / n_columns)
    return BasisSpec(kind, int(max_degree), automatic)
