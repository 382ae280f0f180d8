"""Which values of the event column are causes, and which mean censored.

Whatever is not censored is a cause. Unless the user names the causes, several pass without a
warning only if they are the usual codes, or plainly events. So an unknown word is asked about.
"""

from typing import Any

import numpy as np
import pandas as pd

from hapc_causal._facts import Fact, public, quoted, say
from hapc_causal._runtime.arrays import FloatArray
from hapc_causal.columns.labels import names_censoring, plainly_events
from hapc_causal.columns.levels import are_consecutive, find_level, level_key, yes_or_no
from hapc_causal.columns.limits import MOST_CAUSES
from hapc_causal.columns.notes import Notes, listing
from hapc_causal.columns.reading import Categories

# A closing date ends this many rows or more, and so many times more than the time before it.
_FEWEST_AT_CLOSE, _HEAPED = 10, 3
_NEARLY_ALL = 0.8
_SHOWN = MOST_CAUSES + 1


def censoring_levels(
    events: Categories, time: FloatArray, censored: Any, causes: Any, notes: Notes
) -> list[int]:
    """The positions of the levels that mean censored. Every other level is a cause."""
    if censored is None and causes is None:
        _refuse_many(events, len(events.levels) - 1)
    if causes is not None:
        lost = _all_but_causes(events, censored, causes, notes)
    else:
        lost = _plainly_censored(events) if censored is None else _named(events, censored)
        if doubt := _doubt(events, time, lost, told=censored is not None):
            notes.warn(doubt)
    _refuse_many(events, len(events.levels) - len(lost))
    return lost


def _refuse_many(events: Categories, n_causes: int) -> None:
    if n_causes > MOST_CAUSES:
        raise ValueError(
            f"The event {events.name!r} has {len(events.levels):,} distinct values, too many for "
            "causes. The time comes before the event in the call. Merge causes to at most "
            f"{MOST_CAUSES}, and list the values that are not causes in censored=."
        )


def _all_but_causes(events: Categories, censored: Any, causes: Any, notes: Notes) -> list[int]:
    name, levels, labels = events.name, events.levels, _as_list(causes)
    _refuse_many(events, len(set(map(level_key, labels)) & set(map(level_key, levels))))
    named = [find_level(levels, label) for label in labels]
    absent = [label for label, code in zip(labels, named, strict=True) if code is None]
    values = f"{name!r}, whose values are {listing(levels, _SHOWN)}"
    if len(absent) == len(labels):
        raise ValueError(f"causes={causes!r} names no value of {values}.")
    rest = [code for code in range(len(levels)) if code not in named]
    if censored is not None:
        lost = _named(events, censored)
    elif len(rest) == 1 and not absent:
        lost = rest
    else:
        lost = [code for code in rest if _says_censored(levels[code])]
    if both := [levels[code] for code in lost if code in named]:
        raise ValueError(f"{listing(both)} of {name!r} is in both causes= and censored=.")
    if neither := [levels[code] for code in rest if code not in lost]:
        raise ValueError(
            f"The event {name!r} has values in neither causes= nor censored=: "
            f"{listing(neither, _SHOWN)}. List competing events in causes=, and every way of being "
            "censored in censored=. Drop or impute the rows whose ending is unknown."
        )
    if absent:
        notes.warn(
            say(
                "causes= names {}, which is not a value of {}, whose values are {}.",
                listing(absent),
                quoted(name),
                listing(levels, _SHOWN),
            )
        )
    return lost


def _plainly_censored(events: Categories) -> list[int]:
    levels = events.levels
    if (meanings := yes_or_no(levels)) is not None:
        return [code for code, happened in enumerate(meanings) if not happened]
    if found := [code for code, level in enumerate(levels) if _says_censored(level)]:
        return found
    as_in_r = " (as in R's coding, where 2 is the event, pass censored=1)"
    raise ValueError(
        f"The event {events.name!r} has the values {listing(levels, _SHOWN)}, and none plainly "
        "means censored. Name the one that does with censored="
        f"{as_in_r if set(map(level_key, levels)) == {'1', '2'} else ''}. If nobody was "
        "censored, pass censored=0 and list the values in causes=."
    )


def _named(events: Categories, censored: Any) -> list[int]:
    found = []
    for label in _as_list(censored):
        if (code := find_level(events.levels, label)) is not None:
            found.append(code)
        elif yes_or_no([label]) != [False] or any(map(_says_censored, events.levels)):
            raise ValueError(
                f"censored={label!r} is not a value of {events.name!r}, whose values are "
                f"{listing(events.levels, _SHOWN)}. If nobody was censored, pass censored=0."
            )
    return list(dict.fromkeys(found))


def _doubt(events: Categories, time: FloatArray, lost: list[int], told: bool) -> Fact | None:
    """Why what was taken for a cause may not be one. ``told`` is whether ``censored`` was given."""
    name, levels = events.name, events.levels
    codes = [code for code in range(len(levels)) if code not in lost]
    causes = [levels[code] for code in codes]
    if not causes or (told and lost and len(causes) == 1):
        return None
    plain = plainly_events(causes)
    if not told and names_censoring(name):
        why = say(", but the column's name suggests that it marks censoring")
    elif causes[1:] and not lost:
        why = say(", and nobody as censored, since censored= matches no value")
    elif causes[1:] and not (plain or are_consecutive(levels)):
        why = say(
            ". If one means that a row was lost to follow-up, or that its ending is unknown, the "
            "other risks are too low"
        )
    elif (closing := _ending_at_close(events, time)) is not None and closing not in lost:
        why = say(
            ", but many rows have {} at the very last time, as censored rows do when a study "
            "closes",
            events.shown([closing]),
        )
    else:
        return None
    return say(
        "In the event {}, {} {}{}. Say which values are events with causes=, and which are "
        "censored with censored=.",
        quoted(name),
        events.shown(codes, _SHOWN),
        public("were read as competing causes" if causes[1:] else "was read as the event"),
        why,
    )


def _ending_at_close(events: Categories, time: FloatArray) -> int | None:
    """The level that nearly all rows have at the last time, if they are heaped there."""
    at_end = time == time.max()
    if at_end.all():
        return None
    code = int(np.bincount(events.codes[at_end]).argmax())
    own = time[events.codes == code]
    last, before = np.sum(own == time.max()), np.sum(own == time[~at_end].max())
    enough = max(_FEWEST_AT_CLOSE, _HEAPED * before, _NEARLY_ALL * at_end.sum())
    return code if last >= enough else None


def _says_censored(label: Any) -> bool:
    return yes_or_no([label]) == [False] or level_key(label) in ("censored", "censor")


def _as_list(labels: Any) -> list[Any]:
    return list(labels) if pd.api.types.is_list_like(labels) else [labels]
