"""Reading how long each row was followed, and how its follow-up ended."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hapc_causal._runtime.arrays import BoolArray, FloatArray, IntArray
from hapc_causal.study.columns import Categories, Numbers, read_column
from hapc_causal.study.labels import as_categories
from hapc_causal.study.levels import find_level, level_key, sort_key, yes_or_no
from hapc_causal.study.notes import Notes, listing
from hapc_causal.study.rows import Rows
from hapc_causal.study.times import as_recorded, has_blurred_ties, match_recorded

ANY_CAUSE = "any"
_MOST_CAUSES = 10


@dataclass(frozen=True)
class FollowUp:
    """When and why each row's follow-up ended.

    Attributes
    ----------
    time : (n,) array
        Zero or more; ``in_days`` if the column held durations.
    ending : (n,) array
        Positions in ``causes``, or ``len(causes)`` for a censored row.
    causes : tuple
        The user's labels in order of first appearance, so that renaming one changes nothing.
    censored : tuple
        The labels that were read as censored.
    """

    time: FloatArray
    ending: IntArray
    causes: tuple[Any, ...]
    censored: tuple[Any, ...]
    time_name: Hashable
    event_name: Hashable
    in_days: bool

    @property
    def reported_causes(self) -> list[int | None]:
        """The causes in the order of their labels and, if they are several, ``None`` for any."""
        order = sorted(range(len(self.causes)), key=lambda cause: sort_key(self.causes[cause]))
        return [*order, None] if len(order) > 1 else [0]

    def had(self, cause: int | None, by: float = np.inf) -> BoolArray:
        """Marks the rows that were seen to have that cause, or with ``None`` any, by a time."""
        ended = self.ending < len(self.causes) if cause is None else self.ending == cause
        return ended & (self.time <= by)

    def censored_before(self, time: float) -> BoolArray:
        return (self.ending == len(self.causes)) & (self.time < time)

    def label(self, cause: int | None) -> Any:
        return ANY_CAUSE if cause is None else self.causes[cause]

    def describe_cause(self, cause: int | None) -> str:
        return "any event" if cause is None else f"{self.event_name} = {self.causes[cause]}"

    def describe_time(self, time: float) -> str:
        return f"{time:.10g} days" if self.in_days else f"{self.time_name} = {time:.10g}"

    def find_cause(self, label: Any) -> int | None:
        """The position of the cause that the user named; ``None`` for any of several."""
        labels = listing(map(self.label, self.reported_causes), _MOST_CAUSES + 1)
        if label is None and len(self.causes) > 1:
            raise ValueError(
                f"{self.event_name!r} has several causes. Pass cause=, as one of {labels}."
            )
        if label is not None and (cause := find_level(self.causes, label)) is not None:
            return cause
        if label is None or level_key(label) == ANY_CAUSE:
            return None if len(self.causes) > 1 else 0
        raise ValueError(f"cause={label!r} is not a cause of {self.event_name!r}: {labels}.")

    def read_times(self, times: Any, option: str) -> FloatArray:
        """One or several times of the user's, sorted, distinct and in the column's unit."""
        values = list(times) if pd.api.types.is_list_like(times) else [times]
        column = read_column(pd.Series(values, dtype=object), option, Notes())
        if not (
            isinstance(column, Numbers)
            and column.kind != "date"
            and len(values)
            and (column.values >= 0).all()
        ):
            raise ValueError(
                f"{option} takes times since the start of follow-up, of zero or more and in the "
                f"unit of {self.time_name!r}, not {times!r}."
            )
        if column.kind == "duration" and not self.in_days:
            raise ValueError(
                f"{option} is a duration, but {self.time_name!r} holds plain numbers, whose unit "
                "is unknown. Pass a number in that unit."
            )
        return np.unique(match_recorded(column.values, self.time))


def read_follow_up(
    rows: Rows, time: Hashable, event: Hashable, censored: Any, notes: Notes
) -> FollowUp:
    """Read and check the columns ``time`` and ``event``, on the rows that are left."""
    times = _read_time(rows, time, notes)
    events = _read_event(rows, event, notes)
    lost = _censoring_levels(events, censored)
    causes = [code for code in pd.unique(events.codes).tolist() if code not in lost]
    if not causes:
        raise ValueError(
            f"The event {event!r} is {listing(events.levels)} in every row, which means censored. "
            "With no events there is no risk to estimate."
        )
    ending, time_values = events.keeping(causes).codes, as_recorded(times.values)
    if len(np.unique(time_values)) < len(np.unique(times.values)):
        notes.add(f"Values of {time!r} that differ only by rounding error were taken as tied.")
    if has_blurred_ties(times.values):
        notes.warn(
            f"Many values of {time!r} nearly tie, as when one single-precision number is taken "
            "from another. An event at a time that you ask for may then fall just after it. "
            "Round the column to the precision with which it was recorded."
        )
    return FollowUp(
        time=time_values,
        ending=np.where(ending < 0, len(causes), ending),
        causes=tuple(events.levels[code] for code in causes),
        censored=tuple(events.levels[code] for code in lost),
        time_name=time,
        event_name=event,
        in_days=times.kind == "duration",
    )


def _read_time(rows: Rows, name: Hashable, notes: Notes) -> Numbers:
    series = rows.of(name)
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(object)
    column = read_column(series, name, notes)
    if not isinstance(column, Numbers):
        raise ValueError(
            f"The time {name!r} must be numbers or durations, but holds {listing(column.levels)}."
        )
    if column.kind == "date":
        raise ValueError(
            f"The time {name!r} holds dates. Subtract the date on which follow-up began, to get "
            "a duration."
        )
    if column.missing.any():
        raise ValueError(
            f"The time {name!r} is missing in {rows.describe(column.missing)}. A row with no event "
            "needs the time at which it was last seen. Fill those in, or drop the rows."
        )
    if (column.values < 0).any():
        raise ValueError(
            f"The time {name!r} is negative in {rows.describe(column.values < 0)}. Times count "
            "from the start of follow-up. Correct those rows, or drop them."
        )
    return column


def _read_event(rows: Rows, name: Hashable, notes: Notes) -> Categories:
    column = read_column(rows.of(name), name, notes)
    if isinstance(column, Numbers) and column.kind != "number":
        raise ValueError(
            f"The event {name!r} holds {column.kind}s. It must say how follow-up ended, such as "
            "1 for the event and 0 for censored."
        )
    if column.missing.any():
        raise ValueError(
            f"The event {name!r} is missing in {rows.describe(column.missing)}. If those rows "
            "were censored, fill in the label that says so. Otherwise drop them."
        )
    events = as_categories(column) if isinstance(column, Numbers) else column
    if len(events.levels) > _MOST_CAUSES + 1:
        raise ValueError(
            f"The event {name!r} has {len(events.levels):,} distinct values, too many for causes. "
            f"The time comes before the event in the call. Merge causes to at most {_MOST_CAUSES}."
        )
    return events


def _censoring_levels(events: Categories, censored: Any) -> list[int]:
    """The positions of the levels that mean censored."""
    name, levels = events.name, events.levels
    if censored is None:
        if (meanings := yes_or_no(levels)) is not None:
            return [code for code, happened in enumerate(meanings) if not happened]
        if found := [code for code, level in enumerate(levels) if _says_censored(level)]:
            return found
        as_in_r = " (as in R's coding, where 2 is the event, pass censored=1)"
        raise ValueError(
            f"The event {name!r} has the values {listing(levels, 11)}, and none plainly means "
            "censored. Name the one that does with censored="
            f"{as_in_r if set(map(level_key, levels)) == {'1', '2'} else ''}. If nobody was "
            "censored and each value is a cause, pass censored=0."
        )
    found = []
    for label in censored if pd.api.types.is_list_like(censored) else [censored]:
        if (code := find_level(levels, label)) is not None:
            found.append(code)
        elif yes_or_no([label]) != [False] or any(map(_says_censored, levels)):
            raise ValueError(
                f"censored={label!r} is not a value of {name!r}, whose values are "
                f"{listing(levels, 11)}. If nobody was censored, pass censored=0."
            )
    return found


def _says_censored(label: Any) -> bool:
    return yes_or_no([label]) == [False] or level_key(label) in ("censored", "censor")
