"""Choosing and checking the doses at which a curve is given."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from hapc_causal._facts import Fact, aggregate
from hapc_causal._runtime.arrays import FloatArray, IntArray
from hapc_causal.columns.levels import tidy_label
from hapc_causal.columns.limits import MOST_DOSES
from hapc_causal.diagnostics.positivity import FEW_UNITS
from hapc_causal.estimators.exposure.reading import FEW_VALUES, Exposure
from hapc_causal.sample.compared import Compared

# The percentiles between which a curve is given unasked, and those that it always spans.
SHOWN, _ALWAYS = (0.05, 0.95), (0.25, 0.75)
# A dose is left out if more than this share of the rows could not have had it.
MOST_OUT_OF_REACH = 0.1
# Past this share there is a caution.
FAR_OUT_OF_REACH = 0.2
_FEWEST_STEPS = 20
# The share of the exposure's values that may lie between two doses.
_MOST_PASSED = 0.15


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


def read_doses(
    doses: Any, name: Hashable, exposure: Exposure, span: Sequence[float], option: str = "doses"
) -> Doses:
    """The user's, in their order."""
    values = np.atleast_1d(list(doses) if isinstance(doses, set | range) else doses)
    if values.dtype.kind not in "iuf" or values.ndim > 1 or not np.isfinite(values).all():
        raise ValueError(
            f"{option} must be finite amounts of {name!r}, with a duration in days, not {doses!r}."
        )
    if not 0 < len(values) <= MOST_DOSES:
        raise ValueError(f"{option} must have from 1 to {MOST_DOSES} values, not {len(values):,}.")
    (low, high), meant = span, exposure.snapped(values.astype(np.float64))
    if len(outside := values[(meant < low) | (meant > high)]):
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
    rows_near: Callable[[FloatArray], IntArray],
) -> Doses:
    """Round numbers, less those in holes, and those at either end that many could not have had."""
    values, counts = exposure.distinct
    low, high = np.quantile(exposure.values, SHOWN, method="nearest")
    if low == high:
        low, high = np.quantile(values, SHOWN, method="nearest")
    # A count has no doses between its values.
    coarse = len(values) <= FEW_VALUES or np.diff(values).min() > 1.5 * _step(high - low)
    inside = values[(low <= values) & (values <= high)]
    grid = inside if coarse else _round_numbers(values, low, high)
    grid = np.union1d(grid[~np.isin(exposure.snapped(grid), exposure.masses)], exposure.masses)
    grid = grid[(span[0] <= grid) & (grid <= span[1])]
    if (near := rows_near(grid) >= FEW_UNITS).sum() > 1:
        grid = grid[near]
    first, last = np.quantile(exposure.values, _ALWAYS)
    shares = np.array([0.0 if first <= dose <= last else out_of_reach(dose) for dose in grid])
    # Far out, too few rows are left to show a limit. One that showed further in still holds.
    stops = grid[shares > FAR_OUT_OF_REACH]
    floor, cap = stops[stops < first].max(initial=-np.inf), stops[stops > last].min(initial=np.inf)
    within = ((floor < grid) & (grid < cap)) | np.isin(grid, exposure.masses)
    kept = (shares <= MOST_OUT_OF_REACH) & within
    if sum(kept) > 1:
        grid = grid[np.argmax(kept) : len(grid) - np.argmax(kept[::-1])]
    behind = tuple(counts[np.isin(values, grid)].tolist()) if coarse else ()
    return Doses(name, tuple(map(tidy_label, grid)), True, behind)


def _step(width: float, n_steps: int = _FEWEST_STEPS) -> float:
    """The largest of 1, 2 and 5 times a power of ten that fits so many times."""
    size = 10 ** np.floor(np.log10(width / n_steps))
    return max((k * size for k in (2, 5) if k * size <= width / n_steps), default=size)


def _round_numbers(
    values: FloatArray, low: float, high: float, n_steps: int = _FEWEST_STEPS
) -> FloatArray:
    """Closer together where one step, made wide by a long tail, would pass over many ``values``."""
    step = _step(high - low, n_steps)
    grid = step * np.arange(np.ceil(low / step - 1e-9), np.floor(high / step + 1e-9) + 1)
    grid = np.round(grid, 1 - int(np.floor(np.log10(step)))).clip(low, high) + 0.0
    for start, stop in pairwise(np.union1d(grid, [low, high])):
        if np.sum((start < values) & (values < stop)) > max(_MOST_PASSED * len(values), FEW_UNITS):
            grid = np.union1d(grid, _round_numbers(values, start, stop, 4))
    return grid
