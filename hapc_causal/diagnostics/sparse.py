"""Arms with too few events, or too little variation, for a normal interval."""

from collections.abc import Iterable

import numpy as np

from hapc_causal._facts import Fact, aggregate, count, only, say
from hapc_causal._runtime.arrays import BoolArray, FloatArray
from hapc_causal.diagnostics.cautions import (
    FEW_EVENTS,
    ROUGH,
    small_arms,
)
from hapc_causal.sample.study import Study


def sparse_outcomes(study: Study, rows: BoolArray, arms: Iterable[int]) -> list[Fact]:
    """Arms that have, among ``rows``, too few events, rows or clusters for a normal interval."""
    found, lacks = [], _few_events if study.binary_outcome else _little_variation
    for arm in arms:
        if lack := lacks(study.outcome[rows & (study.arm == arm) & study.observed]):
            found.append(say("The arm {} has {}", study.describe_arm(arm), lack))
        else:
            found += small_arms(study, rows, [arm])
    return found


def _few_events(y: FloatArray) -> Fact | None:
    events = int(y.sum())
    fewest, kind = min((events, "event"), (len(y) - events, "non-event"))
    if fewest == 0:
        ratios = "OR is" if events else "RR and OR are"
        return aggregate(
            f"no {kind}s. Its risk is estimated as {int(events > 0)} with no standard error, so "
            f"intervals of differences are too narrow, and the {ratios} undefined (NaN). Use an "
            "exact method, or merge arms.",
            len(y),
            f"too few rows. {ROUGH}",
        )
    return say("{}. {}", only(fewest, kind), ROUGH) if fewest < FEW_EVENTS else None


def _little_variation(y: FloatArray) -> Fact | None:
    """A count or a cost that is nearly always 0 is a rare event by another name."""
    n_others = int(np.sum(y != np.median(y)))
    if n_others == 0:
        return say(
            "the same outcome in every row. Nothing shows how that arm varies, so its intervals "
            "and those of differences are too narrow, and if the outcome is 0 the MR is undefined "
            "(NaN). Use an exact method, or merge arms."
        )
    if n_others < min(FEW_EVENTS, len(y) / 2):
        return say("the same outcome in all but {}. {}", count(n_others, "row"), ROUGH)
    return None
