"""Naming an estimand and the arms that it compares, for any kind of outcome."""

from collections.abc import Collection, Iterable, Mapping
from itertools import combinations
from typing import Any, NamedTuple

from hapc_causal.study.levels import find_level
from hapc_causal.study.notes import listing
from hapc_causal.study.study import Study

MEANS, DIFFERENCES, RATIOS = ("EY0", "EY1"), ("ATE", "ATT", "ATC", "ATO"), ("RR", "OR", "MR")


class Key(NamedTuple):
    """An estimand's name, and the positions of the arms that it compares. A mean has only one."""

    name: str
    arm: int
    reference: int = 0

    @property
    def arms(self) -> tuple[int, int]:
        return self.reference, self.arm


def find_key(
    study: Study, estimand: Any, names: Collection[str], why_not: Mapping[str, str] | None = None
) -> Key:
    """The key for what the user wrote: one of ``names``, alone or followed by one or two levels."""
    given, *labels = estimand if isinstance(estimand, tuple) and estimand else (estimand,)
    name, levels = str(given).strip().upper(), study.arm_levels
    if name not in names or len(labels) > 2:
        wrong = given if name not in names else estimand
        why = f" {why_not[name]}" if why_not and name in why_not else ""
        raise KeyError(f"The estimand must be one of {listing(names, 9)}, not {wrong!r}.{why}")
    arms = [find_level(levels, label) for label in labels]
    match arms:
        case [] | [0] if name == "EY0":
            return Key(name, 0)
        case [int(arm)] if name == "EY0":
            return Key("EY1", arm)
        case [] if len(levels) == 2:
            return Key(name, 1)
        case [int(arm)] if arm:
            return Key(name, arm)
        case [int(arm), int(reference)] if arm != reference and name not in MEANS:
            return Key(name, arm, reference)
        case [_, _] if name not in MEANS:
            raise KeyError(
                f"Name two different arms of {study.treatment_name!r}, not {listing(labels)}. "
                f"The arms are {listing(levels, 20)}."
            )
    raise KeyError(
        f"Name the arm of {study.treatment_name!r} to compare with the reference "
        f"{levels[0]!r}, as in {(name, levels[1])!r}. The arms are "
        f"{listing(levels[1:], 20)}; the reference's own mean is 'EY0'."
    )


def spell_out(study: Study, estimands: Any, *, every_pair: bool = False) -> list[Any]:
    """One estimand or several as a list, in which each names its arms.

    A name alone stands for each arm against the reference, or for ``every_pair`` of arms.
    """
    levels, spelled = study.arm_levels, []
    pairs = [(level, reference) for reference, level in combinations(levels, 2)]
    for one in [estimands] if _is_one(study, estimands) else estimands:
        name = str(one).strip().upper()
        if isinstance(one, tuple) or name == "EY0":
            spelled.append(one)
        elif every_pair and name not in MEANS:
            spelled += [(one, *pair) for pair in pairs]
        else:
            spelled += [(one, level) for level in levels[1:]]
    return spelled


def _is_one(study: Study, estimands: Any) -> bool:
    """("ATE", level) is one estimand, and ("ATE", "ATT") is two."""
    if isinstance(estimands, tuple) and len(estimands) > 1:
        second = estimands[1]
        is_name = str(second).strip().upper() in MEANS + DIFFERENCES + RATIOS
        is_level = find_level(study.arm_levels, second) is not None
        return is_level or not (is_name or isinstance(second, tuple))
    return isinstance(estimands, str) or not isinstance(estimands, Iterable)
