"""Checks of the options that learners and estimators share."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from hapc_causal._runtime.arrays import FloatArray


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def read_names(option: str, value: Any, choices: Collection[str]) -> list[str]:
    """One of the ``choices``, or several, as a list."""
    names = list(value) if isinstance(value, Collection) and not isinstance(value, str) else [value]
    for name in names:
        check_choice(f"Each of {option}", name, choices)
    return names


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


def read_seed(random_state: Any) -> int:
    return int(check_random_state(random_state).randint(2**31 - 1))
