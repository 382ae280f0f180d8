"""What labels mean: the arms, the event, and spellings that were merged."""

import re
from collections.abc import Hashable, Mapping
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import hypergeom

from hapc_causal._runtime.arrays import FloatArray, IntArray, are_whole
from hapc_causal.data.columns import (
    Categories,
    Column,
    Numbers,
    as_categories,
    factorize,
    in_numpy,
    read_column,
    stored,
    tally,
)
from hapc_causal.data.frames import MOST_ARMS, MOST_CAUSES, MOST_LABELS, Rows
from hapc_causal.data.notes import Notes, counted, listing
from hapc_causal.data.text import (
    are_consecutive,
    find_level,
    level_key,
    means_missing,
    yes_or_no,
)

# The value of cause= that asks for all the causes together.
ANY_CAUSE = "any"
# A numeric treatment with more distinct values than this is taken to be continuous.
_MOST_NUMERIC_ARMS = 10
_USE_DOSES = (
    "Use dose_response for its curve, shift_tmle for the effect of changing it, or DoubleMLPLR for "
    "one slope."
)
CUT_INTO_LEVELS = "This estimator takes a few levels, so group the values, as with pd.cut."
# Names of flags that may be 1 for those with no event, as CDISC's CNSR is.
_NAMES_CENSORING = re.compile(
    r"(?<!un)(?<!li)[cz]ens(?!us)|cnsr|ltfu|^lost|alive|living|surviv(ed|or)|event.?free$|no.?event",
    re.IGNORECASE,
)


def code_treatment(
    column: Column, reference: Any, notes: Notes, if_continuous: str = _USE_DOSES
) -> Categories:
    """The treatment's arms, with the reference first."""
    name = column.name
    if column.kind == "date":
        raise ValueError(f"The treatment {name!r} holds dates. Pass a column of arms.")
    n_arms = len(pd.unique(stored(column)))
    if isinstance(column, Numbers) and n_arms > _MOST_NUMERIC_ARMS:
        raise ValueError(
            f"The treatment {name!r} has {n_arms:,} distinct values, so it looks continuous. "
            f"{if_continuous} If the values are arms, use .astype('category')."
        )
    column = as_categories(column)
    if n_arms > MOST_ARMS:
        raise ValueError(
            f"The treatment {name!r} has {n_arms:,} arms, and the limit is "
            f"{MOST_ARMS}. Group them, or keep the rows of those that you compare."
        )
    if n_arms < 2:
        raise ValueError(
            f"The treatment {name!r} has only one arm, {column.levels[0]!r}, in the rows that are "
            "used. An effect needs at least two. If a missing value means untreated, fill it in."
        )

    if arms := _reference_first(column, reference, "reference"):
        return arms
    levels = column.shown(range(n_arms))
    notes.warn("reference_assumed", column=name, levels=levels, reference=levels[0])
    return column


def code_outcome(
    column: Column, reference: Any, notes: Notes
) -> tuple[FloatArray, tuple[Any, ...] | None]:
    """The outcome as numbers and, if it is binary, its (non-event, event) labels."""
    name, values = column.name, tally(column)[0]
    if not len(values):
        raise ValueError(f"The outcome {name!r} is missing in every row that is used.")
    if len(values) == 1:
        only = as_categories(column).levels
        if column.missing.any() and yes_or_no(only) != [False]:
            notes.refuse("label_or_blank", column=name, label=only[0])
        notes.warn("constant_outcome", column=name)
    if column.kind == "date":
        raise ValueError(
            f"The outcome {name!r} holds dates. Subtract a start date to get a duration."
        )
    is_number = column.kind == "number"
    if isinstance(column, Numbers) and not (is_number and _are_coded(values, reference)):
        if len(values) == 1:
            raise ValueError(
                f"The outcome {name!r} is {values[0]:g} wherever it is known, so nothing shows how "
                "far it could vary, and there can be no interval. Check the column. If it marks an "
                "event, code it as 1, and its absence as 0."
            )
        if reference is not None:
            raise ValueError(
                f"outcome_reference is for a binary outcome, but {name!r} has "
                f"{counted(len(values), 'distinct value')}."
            )
        if is_number and len(values) == 3 and are_consecutive(values):
            notes.add("three_valued_outcome", column=name)
        return column.values, None
    column = as_categories(column)
    if len(values) > 2:
        raise ValueError(
            f"The outcome {name!r} has {len(values):,} levels: {listing(column.levels)}. "
            "It must be numeric or binary. Recode it to numbers or to two levels, with NaN where "
            "it is unknown."
        )
    if len(values) == 1:
        column = Categories(name, column.codes, [*column.levels, _opposite(column.levels[0])])

    if coded := _reference_first(column, reference, "outcome_reference"):
        column = coded
    elif _order_is_meant(column):
        notes.warn("event_assumed", column=name, levels=column.shown([0, 1]))
    else:
        notes.refuse("ambiguous_event", column=name, levels=column.shown([0, 1]))
    return stored(column), tuple(column.levels)


def _order_is_meant(column: Categories) -> bool:
    """Whether the first of two levels is the non-event by more than an accident of sorting."""
    in_own_order = column.kind == "unordered" and column.levels != sorted(column.levels, key=str)
    return column.kind == "ordered" or in_own_order or column.levels[0] in (0, -1)


def _are_coded(values: FloatArray, reference: Any) -> bool:
    """Whether an outcome's distinct ``values`` are codes for two levels, like 0/1 or 1/2."""
    if len(values) == 1:
        return values[0] in (0, 1)
    return len(values) == 2 and (reference is not None or are_whole(values))


def _opposite(label: Any) -> Any:
    """A name for the level of a constant outcome that never occurs."""
    meaning = yes_or_no([label])
    if meaning is None:
        return f"not {label}"
    if isinstance(label, str):
        return "no" if meaning[0] else "yes"
    return type(label)(not label)


def read_event(rows: Rows, name: Hashable, notes: Notes) -> Categories:
    column = read_column(rows.of(name), name, notes)
    if column.kind in ("date", "duration"):
        raise ValueError(
            f"The event {name!r} holds {column.kind}s. It must say what happened, such as 1 for "
            "the event and 0 for none."
        )
    return as_categories(column) if isinstance(column, Numbers) else column.sorted()


def find_causes(
    events: Categories, causes: Any, no_event: Any, option: str, notes: Notes
) -> list[int]:
    """The positions of the levels that are causes. Every other level means no event.

    ``causes`` and ``no_event`` are the user's labels, or None. The latter was passed as ``option``.
    """
    name, levels = events.name, events.levels
    labels = levels if causes is None else _as_list(causes)
    n_causes = len(set(map(level_key, labels)) & set(map(level_key, levels)))
    if causes is None:
        n_causes -= len(_as_list(no_event))
    if n_causes > MOST_CAUSES:
        raise ValueError(
            f"The event {name!r} has {len(levels):,} distinct values, too many for causes. Is it a "
            f"time or a measurement? If not, merge the causes to at most {MOST_CAUSES}, and pass "
            f"the values that are not causes as {option}=."
        )
    none = _no_event_levels(events, no_event, option)
    if causes is not None:
        found = _named_causes(events, causes, none, no_event is not None, option, notes)
    elif none or no_event is not None or yes_or_no(levels):
        found = [code for code in range(len(levels)) if code not in none]
    else:
        in_r = f", as in R's coding with {option}=1" if levels == [1, 2] else ""
        raise ValueError(
            f"The event {name!r} has the values {listing(levels, 12)}, and none plainly means "
            f"that there was no event. Name the one that does with {option}={in_r}. If all are "
            f"events, pass {option}=0 and list them in causes=."
        )
    if not found:
        raise ValueError(f"There are no events in {name!r}, so there is no risk to estimate.")
    several = len(found) > 1
    if several and any(level_key(levels[code]) == ANY_CAUSE for code in found):
        raise ValueError(
            f"One of the causes in {name!r} is called {ANY_CAUSE!r}, which here means all of them "
            "together. Rename it."
        )
    fields = {"column": name, "causes": events.shown(found), "option": option}
    if causes is None and no_event is None and _NAMES_CENSORING.search(str(name)):
        notes.refuse("flag_of_censoring", **fields)
    elif causes is None and several and not (none and are_consecutive(levels)):
        notes.refuse("unnamed_causes", **fields)
    return found


def _no_event_levels(events: Categories, labels: Any, option: str) -> list[int]:
    """Those that the user named; by default, those that read as 0, no or "censored"."""
    levels = events.levels
    plain = [code for code, level in enumerate(levels) if _says_censored(level)]
    if labels is None:
        meanings = yes_or_no(levels)
        return plain if meanings is None else [k for k, yes in enumerate(meanings) if not yes]
    found, absent = _find_levels(events, labels)
    for label in absent:
        # A 0 that is not in the column is how the user says that every row has an event.
        if plain or yes_or_no([label]) != [False]:
            raise ValueError(
                f"{option}={label!r} is not a value of {events.name!r}, whose values are "
                f"{listing(levels, 12)}. If all are events, pass {option}=0."
            )
    return found


def _named_causes(
    events: Categories, causes: Any, none: list[int], none_named: bool, option: str, notes: Notes
) -> list[int]:
    """Every level must be a cause or in ``none``, unless only one is left over."""
    name, levels = events.name, events.levels
    found, absent = _find_levels(events, causes)
    if not found:
        raise ValueError(
            f"causes={causes!r} names no value of {name!r}, whose values are {listing(levels, 12)}."
        )
    if none_named and (both := [levels[code] for code in none if code in found]):
        raise ValueError(f"{listing(both)} of {name!r} is in both causes= and {option}=.")
    neither = [level for code, level in enumerate(levels) if code not in (*found, *none)]
    if neither and (none_named or absent or len(levels) - len(found) > 1):
        raise ValueError(
            f"The event {name!r} has values in neither causes= nor {option}=: "
            f"{listing(neither, 12)}. List competing events in causes=, and every value that "
            f"is not an event in {option}=. Drop or impute the rows whose ending is unknown."
        )
    if absent:
        notes.warn("absent_cause", column=name, labels=absent)
    return found


def _find_levels(events: Categories, labels: Any) -> tuple[list[int], list[Any]]:
    """The positions of the levels that the user's ``labels`` name, and any that name none."""
    named = [(find_level(events.levels, label), label) for label in _as_list(labels)]
    found = {code for code, _ in named if code is not None}
    return sorted(found), [label for code, label in named if code is None]


def _says_censored(label: Any) -> bool:
    return yes_or_no([label]) == [False] or level_key(label) in ("censored", "censor")


def _as_list(labels: Any) -> list[Any]:
    return list(labels) if pd.api.types.is_list_like(labels) else [labels]


def _reference_first(column: Categories, reference: Any, option: str) -> Categories | None:
    """The column with the level that was asked for first, or else the one that says no, if any."""
    if reference is None:
        meanings = yes_or_no(column.levels) or []
        if all(meanings):
            return None
        first = meanings.index(False)
    elif (position := find_level(column.levels, reference)) is not None:
        first = position
    else:
        raise ValueError(
            f"{option}={reference!r} is not a level of {column.name!r}, whose levels are "
            f"{listing(column.levels, 20)}."
        )
    return column.keeping([first, *(i for i in range(len(column.levels)) if i != first)])


# The chance of refusing spellings that are in truth unrelated to a response.
_FALSE_ALARM = 1e-4


def check_spellings(
    series: pd.Series,
    name: Hashable,
    responses: Mapping[Hashable, Any],
    notes: Notes,
    strata: IntArray | int = 0,
) -> None:
    """Refuse free text in which two spellings of one level differ clearly in a response.

    Each response, such as the treatment or the outcome, has a value for each row. Rows are
    compared only within ``strata``.
    """
    series = in_numpy(series)
    if not pd.api.types.is_string_dtype(series.dtype):
        return
    codes, labels = factorize(series, name)
    if not 1 < len(labels) <= MOST_LABELS:
        return
    keys = pd.Index(map(level_key, labels))
    present = ~np.array(list(map(means_missing, keys)))
    merged = keys.duplicated(keep=False) & present
    if not merged.any() or yes_or_no(keys[present]):
        return

    rows = pd.DataFrame({"stratum": strata, "level": keys.factorize()[0][codes], "spelling": codes})
    rows = rows[(codes >= 0) & merged[codes]]
    for response, values in responses.items():
        if response == name:
            continue
        p_values = _fisher_tests(rows, pd.Series(values).dropna())
        # Bonferroni's correction.
        if p_values.min(axis=None) * p_values.size < _FALSE_ALARM:
            level = keys[p_values.min(axis=1).idxmin()]
            spellings = list(compress(labels, keys == level))
            notes.refuse("ambiguous_spellings", column=name, labels=spellings, response=response)
            return


def _indicators(values: pd.Series) -> pd.DataFrame:
    """Whether each row has each label, or is above each quartile."""
    if not pd.api.types.is_numeric_dtype(values):
        return pd.get_dummies(values.astype(object), prefix="is")
    values = values.astype(np.float64)
    cuts = values.quantile([0.25, 0.5, 0.75], interpolation="lower").unique()
    # With heavy ties, the rows at a quartile count once on each side.
    sides = [side(cut) for cut in cuts for side in (values.gt, values.ge)]
    return pd.concat(sides, axis=1)


def _fisher_tests(rows: pd.DataFrame, response: pd.Series) -> pd.DataFrame:
    """Exact two-sided p-values of each indicator, for a spelling against the rest of its level."""
    groups = rows.join(_indicators(response), how="inner").groupby(list(rows))
    hits, sizes = groups.sum(), groups.count()
    all_hits, total = (one.groupby(["stratum", "level"]).transform("sum") for one in (hits, sizes))
    null = hypergeom(total, all_hits, sizes)
    p_values = 2 * np.minimum(null.cdf(hits), null.sf(hits - 1))
    return pd.DataFrame(p_values, hits.index.get_level_values("spelling"))
