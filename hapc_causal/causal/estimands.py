"""The estimands: a table of contrasts between counterfactual means, and how users name them."""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product
from typing import Any, Literal, NamedTuple

from hapc_causal.causal.intervals import Scale
from hapc_causal.data.labels import ANY_CAUSE, find_level, level_key
from hapc_causal.data.notes import Level, Note, listing
from hapc_causal.data.study import Arms

# Among whom a mean is taken: the rows of one arm, the overlap population, or everyone (None).
Population = int | Literal["overlap"] | None


class Contrast(NamedTuple):
    """A counterfactual mean, or its comparison with a ``baseline`` mean.

    Attributes
    ----------
    mean, baseline : pair of int
        The arm that sets the treatment, and the arm that sets any mediators. 1 stands for the
        compared arm, and 0 for the reference.
    ratio : {"RR", "OR", "MR"} or None
        None for a difference.
    among : {0, 1, "overlap"} or None
        The population, if it is not everyone.
    in_sample : bool
        Whether the covariates of the rows at hand are taken as fixed.
    """

    mean: tuple[int, int]
    baseline: tuple[int, int] | None = None
    ratio: str | None = None
    among: Population = None
    in_sample: bool = False


MEANS, RATIOS = ("EY0", "EY1"), ("RR", "OR", "MR")
DIFFERENCES = ("ATE", "ATT", "ATC", "ATO", "SATE", "SATT")
NATURAL_EFFECTS = ("NDE", "NIE", "TNDE", "PNIE")
CONTRASTS = {
    "EY0": Contrast((0, 0)),
    "EY1": Contrast((1, 1)),
    "EY10": Contrast((1, 0)),
    "EY01": Contrast((0, 1)),
    "ATE": Contrast((1, 1), (0, 0)),
    "ATT": Contrast((1, 1), (0, 0), among=1),
    "ATC": Contrast((1, 1), (0, 0), among=0),
    "ATO": Contrast((1, 1), (0, 0), among="overlap"),
    "SATE": Contrast((1, 1), (0, 0), in_sample=True),
    "SATT": Contrast((1, 1), (0, 0), among=1, in_sample=True),
    "NDE": Contrast((1, 0), (0, 0)),
    "NIE": Contrast((1, 1), (1, 0)),
    "TNDE": Contrast((1, 1), (0, 1)),
    "PNIE": Contrast((0, 1), (0, 0)),
}


def ratio_name(effect: str, ratio: str) -> str:
    """As "NDE_RR". The ratios of the total effect are plain "RR", "OR" and "MR"."""
    return ratio if effect == "ATE" else f"{effect}_{ratio}"


CONTRASTS |= {
    ratio_name(effect, ratio): CONTRASTS[effect]._replace(ratio=ratio)
    for effect, ratio in product(("ATE", *NATURAL_EFFECTS), RATIOS)
}


class Horizon(NamedTuple):
    """The risk of a ``cause`` by a ``time``, the time lost to it, or the restricted mean.

    A ``cause`` of None is any cause. With periods, ``time`` is the position of one.
    """

    time: Any
    cause: int | None
    kind: Literal["risk", "time_lost", "rmst"] = "risk"


class Mean(NamedTuple):
    """One counterfactual mean. The arms are positions among those of the analysis."""

    arm: int
    mediator_arm: int
    at: Any = None
    among: Population = None
    in_sample: bool = False


@dataclass(frozen=True)
class Estimand:
    """One number to estimate: a row of `CONTRASTS` for two arms, perhaps ``at`` a `Horizon`.

    ``of_risks`` says whether the means are probabilities.
    """

    name: str
    arm: int
    reference: int = 0
    at: Any = None
    of_risks: bool = False

    @property
    def contrast(self) -> Contrast:
        return CONTRASTS[self.name]

    @property
    def effect(self) -> str:
        """Its name; or for a ratio, that of the difference between the same means."""
        return "ATE" if self.name in RATIOS else self.name.partition("_")[0]

    @property
    def time(self) -> Any:
        return self.at.time if self.at else 0

    @property
    def null(self) -> float | None:
        """Its value if there is no effect; None for a mean, which is not tested."""
        if self.contrast.baseline is None:
            return None
        return 1.0 if self.contrast.ratio else 0.0

    @property
    def scale(self) -> Scale:
        if self.null is None and self.of_risks:
            return "logit"
        return "log" if self.contrast.ratio else "identity"

    @property
    def arms(self) -> tuple[int, ...]:
        return (self.arm,) if self.null is None else (self.reference, self.arm)

    @property
    def among(self) -> Population:
        among = self.contrast.among
        return self.arms[among] if isinstance(among, int) else among

    @property
    def means(self) -> list[Mean]:
        """The mean, and then any baseline."""
        arms, contrast = (self.reference, self.arm), self.contrast
        return [
            Mean(arms[pair[0]], arms[pair[1]], self.at, self.among, contrast.in_sample)
            for pair in (contrast.mean, contrast.baseline)
            if pair is not None
        ]

    def as_risk_ratio(self) -> "Estimand":
        """The ratio of the same two risks. If the means are not risks, the estimand itself."""
        return replace(self, name=ratio_name(self.effect, "RR")) if self.of_risks else self


@dataclass(frozen=True)
class Causes:
    """The ways in which follow-up can end: ``labels`` of a ``column``, with their ``counts``.

    A cause is a position among the labels, or None for any cause.
    """

    column: Hashable
    labels: tuple[Any, ...]
    counts: Sequence[int]

    @property
    def each(self) -> range:
        return range(len(self.labels))

    @property
    def reported(self) -> list[int | None]:
        """Each cause and, if they are several, any."""
        return [*self.each, None] if len(self.labels) > 1 else [0]

    @property
    def levels(self) -> list[Level]:
        return list(map(self.level, self.each))

    @property
    def competing(self) -> Note | None:
        """The note that they compete, if they are several."""
        return Note("competing_causes", causes=self.levels) if len(self.labels) > 1 else None

    def label(self, cause: int | None) -> Any:
        return ANY_CAUSE if cause is None else self.labels[cause]

    def level(self, cause: int | None) -> Level:
        if cause is None:
            return Level(None, "any event")
        role = f"cause {cause + 1}" if len(self.labels) > 1 else "event"
        return Level(self.column, self.labels[cause], self.counts[cause], role)

    def find(self, label: Any) -> int | None:
        """The cause that the user named."""
        labels = listing(map(self.label, self.reported), len(self.reported))
        if label is None and len(self.labels) > 1:
            raise ValueError(
                f"{self.column!r} has several causes. Pass cause=, as one of {labels}."
            )
        if label is not None and (cause := find_level(self.labels, label)) is not None:
            return cause
        if label is None or level_key(label) == ANY_CAUSE:
            return self.reported[-1]
        raise ValueError(f"cause={label!r} is not a cause of {self.column!r}: {labels}.")


def is_mean(name: str) -> bool:
    return name in CONTRASTS and CONTRASTS[name].baseline is None


def name_of(written: Any) -> str:
    """The name in what the user wrote: "ATE", from "ate" or from ("ATE", level)."""
    return str(written[0] if isinstance(written, tuple) and written else written).strip().upper()


def read_estimand(
    compared: Arms, written: Any, names: Collection[str], unavailable: Mapping[str, str]
) -> tuple[str, int, int]:
    """The name, arm and reference, from one of ``names`` followed by up to two levels."""
    given, *labels = written if isinstance(written, tuple) and written else (written,)
    name, levels = name_of(written), compared.arm_levels
    if name not in names or len(labels) > 2:
        wrong = given if name not in names else written
        why = f" {unavailable[name]}" if name in unavailable else ""
        raise KeyError(f"The estimand must be one of {listing(names, 20)}, not {wrong!r}.{why}")
    match [find_level(levels, label) for label in labels]:
        case [] | [0] if name == "EY0":
            return name, 0, 0
        case [int(arm)] if name == "EY0":
            return "EY1", arm, 0
        case [] if len(levels) == 2:
            return name, 1, 0
        case [int(arm)] if arm:
            return name, arm, 0
        case [int(arm), int(reference)] if arm != reference and not is_mean(name):
            return name, arm, reference
        case [_, _] if not is_mean(name):
            raise KeyError(
                f"Name two different arms of {compared.treatment_name!r}, not {listing(labels)}. "
                f"The arms are {listing(levels, 20)}."
            )
    raise KeyError(
        f"Name the arm of {compared.treatment_name!r} to compare with the reference "
        f"{levels[0]!r}, as in {(name, levels[:2][-1])!r}. The arms are "
        f"{listing(levels[1:], 20)}; the reference's own mean is 'EY0'."
    )


def spell_out(compared: Arms, estimands: Any, *, every_pair: bool = False) -> list[Any]:
    """One estimand or several as a list, in which each names its arms.

    A name alone stands for each arm against the reference, or for ``every_pair`` of arms.
    """
    levels, spelled = compared.arm_levels, []
    pairs = [(level, reference) for reference, level in combinations(levels, 2)]
    for one in [estimands] if _is_single(compared, estimands) else estimands:
        if isinstance(one, tuple) or name_of(one) == "EY0":
            spelled.append(one)
        elif every_pair and not is_mean(name_of(one)):
            spelled += [(one, *pair) for pair in pairs]
        else:
            spelled += [(one, level) for level in levels[1:]]
    if not spelled and len(levels) == 1:
        raise ValueError(f"There is nothing to compare {levels[0]!r} with. Ask for 'EY0'.")
    if not spelled:
        raise ValueError("estimands is empty. Name one or more, such as 'ATE'.")
    return spelled


def _is_single(compared: Arms, estimands: Any) -> bool:
    """Whether it names a single estimand: ("ATE", level) does, and ("ATE", "ATT") names two."""
    if isinstance(estimands, tuple) and len(estimands) > 1:
        second = estimands[1]
        is_name = isinstance(second, tuple) or name_of(second) in CONTRASTS
        return find_level(compared.arm_levels, second) is not None or not is_name
    return isinstance(estimands, str) or not isinstance(estimands, Iterable)


def latest(estimands: Sequence[Estimand]) -> list[Estimand]:
    """Those that are at the time of the last."""
    return [one for one in estimands if one.time == estimands[-1].time]
