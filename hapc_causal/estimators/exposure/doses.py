"""Choosing and checking the doses at which a curve is given."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hapc_causal._facts import Fact, aggregate
from hapc_causal._runtime.arrays import FloatArray
from hapc_causal.columns.levels import tidy_label
from hapc_causal.columns.limits import MOST_DOSES
from hapc_causal.estimators.exposure.reading import FEW_VALUES, Exposure
from hapc_causal.sample.compared import Compared

# The percentiles between which a curve is given unasked, and those that it always spans.
SHOWN, _ALWAYS = (0.05, 0.95), (0.25, 0.75)
# A dose is left out if more than this share of the rows could not have had it.
MOST_OUT_OF_REACH = 0.1
_FEWEST_STEPS = 20


@dataclass(frozen=True)
class Doses(Compared):
    """``chosen`` is whether the package chose them. ``counts`` are the rows behind each label."""

    treatment_name: Hashable
    arm_levels: tuple[float, ...]
    chosen: bool = False
    counts: tuple[float, ...] = ()

    def level(self, arm: int) -> Fact:
        return aggregate(
            f"{self.arm_levels[arm]:.12g}", self.counts[arm] if self.counts else np.inf
        )

    @property
    def values(self) -> FloatArray:
        return np.array(self.arm_levels, dtype=np.float64)


def read_doses(doses: Any, name: Hashable, low: float, high: float, option: str = "doses") -> Doses:
    """The user's, in their order."""
    values = np.atleast_1d(list(doses) if isinstance(doses, set | range) else doses)
    if values.dtype.kind not in "iuf" or values.ndim > 1 or not np.isfinite(values).all():
        raise ValueError(
            f"{option} must be finite amounts of {name!r}, with a duration in days, not {doses!r}."
        )
    if not 0 < len(values) <= MOST_DOSES:
        raise ValueError(f"{option} must have from 1 to {MOST_DOSES} values, not {len(values):,}.")
    if len(outside := values[(values < low) | (values > high)]):
        raise ValueError(
            f"{option}: {outside[0]:g} is outside the range of {name!r} that can be fitted, "
            f"{low:g} to {high:g}. The data say nothing of it."
        )
    return Doses(name, tuple(dict.fromkeys(map(tidy_label, values))))


def choose_doses(
    name: Hashable,
    exposure: Exposure,
    span: tuple[float, float],
    out_of_reach: Callable[[float], float],
) -> Doses:
    """Round numbers, less those at either end that too many rows could not have had."""
    values, counts = exposure.distinct
    low, high = np.quantile(exposure.values, SHOWN, method="nearest")
    if len(values) <= FEW_VALUES:
        grid = values[(low <= values) & (values <= high)] if low < high else values
    else:
        if low == high:
            low, high = np.quantile(values, SHOWN, method="nearest")
        size = 10 ** np.floor(np.log10((high - low) / _FEWEST_STEPS))
        step = max(
            one
            for one in size * np.array([1, 2, 5])
            if one <= (high - low) / _FEWEST_STEPS or one == size
        )
        grid = step * np.arange(np.ceil(low / step - 1e-9), np.floor(high / step + 1e-9) + 1)
        grid = np.round(grid, 1 - int(np.log10(size))).clip(low, high) + 0.0
        grid = np.union1d(grid, exposure.masses)
    grid = grid[(span[0] <= grid) & (grid <= span[1])]
    first, last = np.quantile(exposure.values, _ALWAYS)
    kept = [first <= dose <= last or out_of_reach(dose) <= MOST_OUT_OF_REACH for dose in grid]
    if sum(kept) > 1:
        grid = grid[np.argmax(kept) : len(grid) - np.argmax(kept[::-1])]
    behind = tuple(counts[np.isin(values, grid)].tolist()) if len(values) <= FEW_VALUES else ()
    return Doses(name, tuple(map(tidy_label, grid)), True, behind)
