"""A continuous exposure, and the doses and policies that set it."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import cached_property
from itertools import compress, pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from hapc_causal import _constants as constants
from hapc_causal._runtime.arrays import BoolArray, FloatArray, IntArray
from hapc_causal.checks.positivity import FEW_UNITS
from hapc_causal.checks.study import read_study
from hapc_causal.checks.variables import note_strays
from hapc_causal.data.columns import (
    Categories,
    Column,
    Numbers,
    as_shown,
    level_values,
    read_column,
    read_quantity,
    stored,
)
from hapc_causal.data.frames import MOST_DOSES, Frame, Rows
from hapc_causal.data.notes import Level, Note, Notes, counted, listing
from hapc_causal.data.study import Arms, Outcome, ReadingOptions, Study, read_outcome
from hapc_causal.data.text import tidy_label

_FEWEST_ROWS = 50
# A value is a point mass, such as "none" or "no change", if this share of rows have it. Between the
# ends it must also be twice as common as any other there, or the mode of a count would be one.
_MASS = 0.1
# With so few values, each is a mass of its own and none stands apart.
FEW_VALUES = 10
# Beside a large mass, a "third" with less than this share of the rows is too small for the folds.
_LEAST_GROUP = 1 / 6
# A sum such as 0.3 - 0.1 misses 0.2 by rounding alone.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Exposure:
    """Each row's exposure. It may have any sign, any skew and any ties."""

    name: Hashable
    values: FloatArray

    @cached_property
    def distinct(self) -> tuple[FloatArray, Any]:
        """The values in order, and how many rows have each."""
        return np.unique(self.values, return_counts=True)

    @cached_property
    def masses(self) -> FloatArray:
        values, counts = self.distinct
        if len(values) <= FEW_VALUES:
            return values[:0]
        stands_out = counts >= 2 * np.sort(counts[1:-1])[-2]
        stands_out[[0, -1]] = True
        return values[stands_out & (counts >= _MASS * len(self.values))]

    def rounding(self, doses: FloatArray) -> FloatArray:
        """How far arithmetic, or storage in single precision, can leave a number from each dose."""
        return _ROUNDING * np.abs(self.distinct[0]).max() + self._precision * np.abs(doses)

    def nearest(self, doses: FloatArray) -> IntArray:
        """The positions of the nearest `distinct` values."""
        values = self.distinct[0]
        return np.searchsorted((values[1:] + values[:-1]) / 2, doses)

    def snapped(self, doses: FloatArray, slack: FloatArray | float = 0.0) -> FloatArray:
        """Replace each dose that is within rounding error of an observed value by that value.

        A mass, or a step in a fit, would otherwise be missed in some units and not in others.
        """
        near = self.distinct[0][self.nearest(doses)]
        return np.where(np.abs(doses - near) <= slack + self.rounding(near), near, doses)

    @cached_property
    def _precision(self) -> float:
        values = self.distinct[0]
        single = (values == values.astype(np.float32)).all() and (values % 1).any()
        return float(np.finfo(np.float32).eps) if single else 0.0

    @cached_property
    def grid(self) -> FloatArray:
        """The few doses between which a fit is interpolated."""
        shares = np.linspace(0.005, 0.995, constants.INTERPOLATION_DOSES)
        return np.unique(np.quantile(self.values, shares, method="nearest"))

    @cached_property
    def interpolation(self) -> FloatArray:
        """Each row's weights on the `grid`, of shape (n, n_doses)."""
        units = np.eye(len(self.grid))
        return np.column_stack([np.interp(self.values, self.grid, unit) for unit in units])

    def normal_scores(self, doses: FloatArray) -> FloatArray:
        """Normal quantiles of the mid-ranks, constant beyond the range of the data."""
        values, counts = self.distinct
        return np.interp(doses, values, ndtri((np.cumsum(counts) - counts / 2) / counts.sum()))


def read_exposure(
    df: Any, A: Hashable, Y: Hashable, W: Any, options: ReadingOptions
) -> tuple[Study, Exposure]:
    """The study's arms are the exposure's thirds. They serve the folds and the tables."""

    def read(rows: Rows, notes: Notes) -> Outcome:
        outcome = read_outcome(Y, options, rows, notes)
        column = _amounts(read_column(rows.of(A), A, Notes()))
        note_strays(column, notes, response=True)
        return replace(outcome, responses=outcome.responses | {A: column.values.copy()})

    study, _ = read_study(df, A, {"Y": [Y]}, W, options, read, _thirds)
    return study, Exposure(A, study.treatment)


def _amounts(column: Column) -> Numbers:
    name, n_values = column.name, len(np.unique(stored(column)))
    if n_values < 3:
        raise ValueError(
            f"The exposure {name!r} has only {counted(n_values, 'value')}, so it is not "
            "continuous. To compare two arms, use tmle."
        )
    if isinstance(column, Categories):
        amounts = level_values(column.levels)
        if amounts is None or np.isnan(amounts).any():
            labels = (
                column.levels if amounts is None else compress(column.levels, np.isnan(amounts))
            )
            raise ValueError(
                f"The exposure {name!r} holds labels: {listing(list(labels))}. Convert it to "
                "numbers; or to compare the labels as arms, use tmle."
            )
        return Numbers(name, amounts[column.codes])
    if column.kind == "date":
        raise ValueError(f"The exposure {name!r} holds dates. Subtract one to get a duration.")
    return column


def _thirds(column: Column, reference: Any, notes: Notes) -> Categories:
    values = _amounts(column).values
    if len(values) < _FEWEST_ROWS:
        raise ValueError(
            f"The exposure {column.name!r} has a value in {counted(len(values), 'row')}, and a "
            f"continuous one needs {_FEWEST_ROWS}. Cut it into arms, and use tmle."
        )
    # Ties stay together, so a large mass can leave two groups.
    third = (3 * (pd.Series(values).rank().to_numpy() - 0.5) / len(values)).astype(np.intp)
    sizes = np.bincount(third, minlength=3)
    if sizes.all() and sizes.min() < _LEAST_GROUP * len(values):
        # The smallest group joins its smaller neighbour.
        third[third == 1] = 0 if sizes[0] < sizes[2] else 2
    used, codes = np.unique(third, return_inverse=True)
    labels = ["low", "middle", "high"] if len(used) == 3 else ["low", "high"][: len(used)]
    return Categories(column.name, codes, labels)


# The quantiles between which a curve is given by default, and those that it always spans.
SHOWN, _ALWAYS = (0.05, 0.95), (0.25, 0.75)
# A dose is left out if more than this share of the rows could not have had it.
MAX_UNSUPPORTED = 0.1
# A dose that the user asked for is warned of past this share.
UNSUPPORTED_WARNING = 0.2
_FEWEST_STEPS = 20
# The share of the exposure's values that may lie between two doses.
_MAX_SKIPPED = 0.15


@dataclass(frozen=True)
class Doses(Arms):
    """The doses of a curve, and whether the package has ``chosen`` them.

    If they are observed values, ``counts`` has the rows with each, for disclosure control.
    """

    treatment_name: Hashable
    arm_levels: tuple[float, ...]
    chosen: bool = False
    counts: dict[float, int] = field(default_factory=dict)

    def level(self, arm: int) -> Level:
        dose = self.arm_levels[arm]
        return Level(self.treatment_name, f"{dose:.12g}", self.counts.get(dose, np.inf))

    @property
    def values(self) -> FloatArray:
        return np.array(self.arm_levels, dtype=np.float64)


def read_doses(
    doses: Any, exposure: Exposure, span: Iterable[float], option: str = "doses"
) -> Doses:
    """The doses that the user asked for, checked, and in the order given."""
    name = exposure.name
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
    exposure: Exposure,
    span: tuple[float, float],
    share_unsupported: Callable[[float], float],
    rows_near: Callable[[FloatArray], IntArray],
) -> Doses:
    """Round numbers, less those that few rows are near, and those outside many rows' support."""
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
    shares = np.array([0.0 if first <= dose <= last else share_unsupported(dose) for dose in grid])
    # The check has little power in the far tails, so drop all doses beyond one that clearly fails.
    stops = grid[shares > UNSUPPORTED_WARNING]
    low, high = stops[stops < first].max(initial=-np.inf), stops[stops > last].min(initial=np.inf)
    within = ((low < grid) & (grid < high)) | np.isin(grid, exposure.masses)
    kept = (shares <= MAX_UNSUPPORTED) & within
    if sum(kept) > 1:
        grid = grid[np.argmax(kept) : len(grid) - np.argmax(kept[::-1])]
    n_rows = dict(zip(values, counts, strict=True)) if coarse else {}
    return Doses(exposure.name, tuple(map(tidy_label, grid)), True, n_rows)


def _step(width: float, n_steps: int = _FEWEST_STEPS) -> float:
    """The largest of 1, 2 and 5 times a power of ten that fits so many times."""
    size = 10 ** np.floor(np.log10(width / n_steps))
    return max((k * size for k in (2, 5) if k * size <= width / n_steps), default=size)


def _round_numbers(
    values: FloatArray, low: float, high: float, n_steps: int = _FEWEST_STEPS
) -> FloatArray:
    """An even grid, refined wherever one step would skip many ``values``, as with a long tail."""
    step = _step(high - low, n_steps)
    grid = step * np.arange(np.ceil(low / step - 1e-9), np.floor(high / step + 1e-9) + 1)
    grid = np.round(grid, 1 - int(np.floor(np.log10(step)))).clip(low, high) + 0.0
    for start, stop in pairwise(np.union1d(grid, [low, high])):
        if np.sum((start < values) & (values < stop)) > max(_MAX_SKIPPED * len(values), FEW_UNITS):
            grid = np.union1d(grid, _round_numbers(values, start, stop, 4))
    return grid


@dataclass(frozen=True)
class AppliedPolicy(Arms):
    """What a policy did to the rows, with no function in it, so that it pickles.

    Attributes
    ----------
    options : Note
        The policy's shift, scale and limits.
    new : (n,) array
        Each exposure under the policy.
    held_by_limits : (n,) array
        The rows that stayed as they were because of a limit.
    applied_twice : (n,) array or None
        What the policy would make of the ``new`` exposure in turn. None if it has no rule for one
        row alone: it reads other rows, as a median does, or is random, or ignores what it is shown.
    ignores_exposure : (n,) array
        The rows that would have the same new exposure if theirs were the next above, or below.
    depends_on_row : bool
        Whether it reads more of a row than the exposure.
    """

    treatment_name: Hashable
    options: Note
    new: FloatArray
    held_by_limits: BoolArray
    applied_twice: FloatArray | None
    ignores_exposure: BoolArray
    depends_on_row: bool
    arm_levels: tuple[str, ...] = ("as observed", "policy")

    def level(self, arm: int) -> Level:
        return Level(None, "the policy" if arm else "the observed exposure")


class Policy:
    """The options of `shift_tmle`."""

    def __init__(self, shift: Any, scale: Any, function: Any, limits: Any) -> None:
        if (shift is None and scale is None) == (function is None):
            raise ValueError("Pass shift=, scale= or both; or instead of them, policy=.")
        self.shift, self.scale, self.function = shift, scale, function
        self.limits = (None, None) if limits is None else limits
        if not isinstance(self.limits, tuple | list) or len(self.limits) != 2:
            raise ValueError(
                f"limits must be (low, high), each a number, a column or None, not {limits!r}."
            )
        if any(isinstance(one, timedelta | np.timedelta64) for one in (shift, *self.limits)):
            raise TypeError("A duration is counted in days, so pass shift and limits as numbers.")
        for option, value in {"shift": shift, "scale": scale}.items():
            if value is not None and not (_is_number(value) and np.isfinite(value)):
                raise ValueError(
                    f"{option} must be one finite number, not {value!r}. For a change that differs "
                    "by row, pass a function as policy=."
                )
        if function is not None and not callable(function):
            raise TypeError(
                "policy must be a function from a frame of A and W to each row's new exposure, not "
                f"a {type(function).__name__}."
            )
        self.limit_columns = [one for one in self.limits if not (one is None or _is_number(one))]

    def apply(self, frame: Frame, study: Study, exposure: Exposure) -> AppliedPolicy:
        """Each row's new exposure, and what trying other exposures shows of the policy."""
        observed, name = exposure.values, study.treatment_name
        # A limit that is None or missing is NaN, which no exposure is beyond.
        limits = np.empty((2, len(observed)))
        for end, limit in enumerate(self.limits):
            if limit in self.limit_columns:
                column = frame.column(frame.find(limit, "limits", Notes()))[study.kept]
                limit = _numbers(column, f"The limit {limit!r}")
            limits[end] = limit
        low, high = limits
        if n_crossed := (low > high).sum():
            raise ValueError(
                f"limits must be (low, high), but the low one is above the high one in "
                f"{counted(n_crossed, 'row')}."
            )

        def move(doses: FloatArray) -> tuple[FloatArray, BoolArray]:
            wanted, slack = self._wanted(frame, study, doses), exposure.rounding(doses)
            changed = ~(np.abs(wanted - doses) <= slack)
            outside = (wanted < low - slack) | (wanted > high + slack)
            new = np.where(changed & ~outside, exposure.snapped(wanted, slack), doses)
            return new, changed & outside

        new, held_by_limits = move(observed)
        if n_undefined := np.sum(~np.isfinite(new)):
            raise ValueError(
                f"policy gives a missing or infinite exposure in {counted(n_undefined, 'row')}. "
                "Return the observed exposure for a row that is to stay as it is."
            )

        slack = exposure.rounding(np.abs(observed) + np.abs(new))
        order = np.random.default_rng(0).permutation(len(new))
        half, applied_twice = order % 2 == 0, None
        # Only observed values are tried, since a policy may be a table of them.
        values, own = np.pad(exposure.distinct[0], 1, "reflect"), exposure.nearest(observed) + 1
        # A policy may be undefined at exposures that the rows did not have.
        with np.errstate(all="ignore"):
            by_row = not (np.abs(move(observed[order])[0] - new[order]) <= slack[order]).all()
            above, below = (move(values[own + step])[0] == new for step in (1, -1))
            alone = (np.abs(move(np.where(half, observed, new))[0] - new) <= slack)[half].all()
            if alone and not (above & below).all():
                twice = move(new)[0]
                applied_twice = np.where(np.isfinite(twice), twice, new)
        return AppliedPolicy(
            name, self._as_note(name), new, held_by_limits, applied_twice, above | below, by_row
        )

    def _wanted(self, frame: Frame, study: Study, doses: FloatArray) -> FloatArray:
        if self.function is None:
            return doses * (1.0 if self.scale is None else self.scale) + (self.shift or 0.0)
        names = [study.treatment_name, *study.covariate_frame]
        columns = [
            as_shown(frame.column(study.positions[name])[study.kept], name) for name in names[1:]
        ]
        shown = pd.concat([pd.Series(doses.copy()), *columns], axis=1, ignore_index=True)
        shown.columns, shown.index = pd.Index(names, tupleize_cols=False), study.index.copy()
        try:
            answer = self.function(shown)
        except (KeyError, AttributeError, NameError) as error:
            if (name := frame.asked_for(error, names)) is None:
                raise
            raise ValueError(
                f"policy reads {name!r}, but it is shown only the exposure and the covariates: "
                f"{listing(names, 12)}. Add {name!r} to W, if it precedes the exposure."
            ) from error
        # A Series that was made afresh from an array has no labels to go by.
        labelled = isinstance(answer, pd.Series) and not answer.index.identical(
            pd.RangeIndex(len(doses))
        )
        labelled = labelled and study.index.isin(answer.index).all()
        if labelled and not answer.index.equals(study.index):
            if not study.index.is_unique:
                raise ValueError(
                    "policy returned other rows than it was shown, or in another order, and the "
                    "index of df has duplicates, so they cannot be matched. Pass "
                    "df.reset_index(drop=True)."
                )
            answer = answer.loc[study.index]
        if np.shape(answer) not in ((), doses.shape):
            raise ValueError(
                f"policy must return one new exposure for each of the {len(doses):,} rows that it "
                f"is shown, but it returned shape {np.shape(answer)}."
            )
        return _numbers(pd.Series(np.broadcast_to(answer, doses.shape)), "policy")

    def _as_note(self, name: Hashable) -> Note:
        numbers = {"policy_scale": self.scale, "policy_shift": self.shift}
        steps = [Note(code, column=name, by=by) for code, by in numbers.items() if by is not None]
        limits = [
            Note("limit_number" if _is_number(limit) else "limit_column", side=side, limit=limit)
            for side, limit in zip(("below", "above"), self.limits, strict=True)
            if limit is not None
        ]
        steps = steps or [Note("policy_function", column=name)]
        return Note(
            ["policy", "policy_limit", "policy_limits"][len(limits)], steps=steps, limits=limits
        )


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _numbers(series: pd.Series, subject: str) -> FloatArray:
    if series.dtype.kind == "f" and isinstance(series.dtype, np.dtype):
        return series.to_numpy(dtype=np.float64)
    column = read_quantity(
        series.astype(object) if series.dtype == "category" else series, subject, Notes()
    )
    if series.dtype.kind == "b" or not isinstance(column, Numbers):
        raise ValueError(f"{subject} must give amounts of the exposure, not labels or flags.")
    return column.values
