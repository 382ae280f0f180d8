"""Reading how long each row was followed, and how its follow-up ended."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from hapc_causal._facts import Fact, aggregate, named, public, quoted, say
from hapc_causal._runtime.arrays import BoolArray, FloatArray, IntArray
from hapc_causal.columns.labels import ANY_CAUSE, as_categories, refuse_cause_named_any
from hapc_causal.columns.levels import find_level, level_key, sort_key
from hapc_causal.columns.limits import MOST_CAUSES, MOST_TIMES
from hapc_causal.columns.notes import Notes, listing
from hapc_causal.columns.reading import Categories, Numbers, read_column, read_time
from hapc_causal.columns.strays import note_strays
from hapc_causal.estimators.survival.endings import censoring_levels
from hapc_causal.estimators.survival.times import as_recorded, has_blurred_ties, match_recorded
from hapc_causal.sample.rows import Rows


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
    censored : tuple of Fact
        The labels that were read as censored.
    """

    time: FloatArray
    ending: IntArray
    causes: tuple[Any, ...]
    censored: tuple[Fact, ...]
    time_name: Hashable
    event_name: Hashable
    in_days: bool

    @cached_property
    def order(self) -> list[int]:
        """Each cause's position in ``causes``. A cause goes by its rank among the labels."""
        return sorted(range(len(self.causes)), key=lambda ending: sort_key(self.causes[ending]))

    @cached_property
    def _n_ended(self) -> IntArray:
        return np.bincount(self.ending)

    @property
    def reported_causes(self) -> list[int | None]:
        """The causes and, if they are several, ``None`` for any."""
        return [*range(len(self.causes)), None] if self.causes[1:] else [0]

    def had(self, cause: int | None, by: float = np.inf) -> BoolArray:
        """Marks the rows that were seen to have that cause, or with ``None`` any, by a time."""
        ended = (
            self.ending < len(self.causes) if cause is None else self.ending == self.order[cause]
        )
        return ended & (self.time <= by)

    def censored_before(self, time: float) -> BoolArray:
        return (self.ending == len(self.causes)) & (self.time < time)

    def label(self, cause: int | None) -> Any:
        return ANY_CAUSE if cause is None else self.causes[self.order[cause]]

    def describe_cause(self, cause: int | None) -> Fact:
        if cause is None:
            return say("any event")
        label = aggregate(
            self.label(cause), self._n_ended[self.order[cause]], f"[cause {cause + 1}]"
        )
        return say("{} = {}", named(self.event_name), label)

    def show_row_time(self, time: float) -> Fact:
        """One that was taken from the rows, perhaps rounded."""
        return aggregate(f"{time:.10g}", np.sum(self.time == time) or 1)

    def show_time(self, time: float) -> Fact:
        """One that the user chose, or a round one. The very last may be one row's."""
        return self.show_row_time(time) if time == self.time.max() else public(f"{time:.10g}")

    def describe_time(self, time: float) -> Fact:
        value = self.show_time(time)
        return (
            say("{} days", value) if self.in_days else say("{} = {}", named(self.time_name), value)
        )

    def find_cause(self, label: Any) -> int | None:
        """The position of the cause that the user named; ``None`` for any of several."""
        labels = listing(map(self.label, self.reported_causes), MOST_CAUSES + 1)
        if label is None and len(self.causes) > 1:
            raise ValueError(
                f"{self.event_name!r} has several causes. Pass cause=, as one of {labels}."
            )
        if label is not None and (cause := find_level(self.causes, label)) is not None:
            return self.order.index(cause)
        if label is None or level_key(label) == ANY_CAUSE:
            return None if len(self.causes) > 1 else 0
        raise ValueError(f"cause={label!r} is not a cause of {self.event_name!r}: {labels}.")

    def read_times(self, times: Any, option: str) -> FloatArray:
        """One or several times of the user's, sorted, distinct and in the column's unit."""
        several = pd.api.types.is_list_like(times)
        values = list(islice(times, MOST_TIMES + 1)) if several else [times]
        if len(values) > MOST_TIMES:
            raise ValueError(
                f"{option} has more than {MOST_TIMES:,} times, which is the limit. Name those that "
                "you will report; result.curves() gives the whole curves."
            )
        column = read_time(pd.Series(values, dtype=object), option, Notes())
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
    rows: Rows, time: Hashable, event: Hashable, censored: Any, causes: Any, notes: Notes
) -> FollowUp:
    """Read and check the columns ``time`` and ``event``, on the rows that are left."""
    times = _read_time(rows, time, notes)
    events = _read_event(rows, event, notes)
    time_values = as_recorded(times.values)
    lost = censoring_levels(events, time_values, censored, causes, notes)
    causes = [code for code in pd.unique(events.codes).tolist() if code not in lost]
    if not causes:
        raise ValueError(
            f"The event {event!r} is {listing(events.levels)} in every row, which means censored. "
            "With no events there is no risk to estimate."
        )
    refuse_cause_named_any(event, [events.levels[code] for code in causes])
    ending = events.keeping(causes).codes
    # Censored rows heap at a closing date, which may lie long after the last event.
    note_strays(times, notes, heaps=bool((ending[time_values == time_values.max()] >= 0).any()))
    if len(np.unique(time_values)) < len(np.unique(times.values)):
        notes.add(
            say("Values of {} that differ only by rounding error were taken as tied.", quoted(time))
        )
    if has_blurred_ties(times.values):
        notes.warn(
            say(
                "Many values of {} nearly tie, as when one single-precision number is taken from "
                "another. An event at a time that you ask for may then fall just after it. "
                "Round the column to the precision with which it was recorded.",
                quoted(time),
            )
        )
    return FollowUp(
        time=time_values,
        ending=np.where(ending < 0, len(causes), ending),
        causes=tuple(events.levels[code] for code in causes),
        censored=tuple(aggregate(events.levels[k], np.sum(events.codes == k)) for k in lost),
        time_name=time,
        event_name=event,
        in_days=times.kind == "duration",
    )


def _read_time(rows: Rows, name: Hashable, notes: Notes) -> Numbers:
    column = read_time(rows.of(name), name, notes)
    if not isinstance(column, Numbers):
        raise ValueError(
            f"The time {name!r} must be numbers or durations, but holds {listing(column.levels)}. "
            "Convert it with pd.to_numeric or pd.to_timedelta."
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
    return as_categories(column) if isinstance(column, Numbers) else column
