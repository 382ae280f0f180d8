"""The estimands, each a function of one or two counterfactual means."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from hapc_causal._runtime.arrays import BoolArray, FloatArray
from hapc_causal.causal.inference import Estimate, Scale, infer
from hapc_causal.causal.keys import DIFFERENCES, MEANS, RATIOS, Key, find_key
from hapc_causal.causal.linearised import Linearised
from hapc_causal.causal.nuisance import InitialFits
from hapc_causal.causal.targeting import Population, counterfactual_mean
from hapc_causal.causal.variance import SamplingDesign, Spread
from hapc_causal.study.study import Study


@dataclass(frozen=True)
class Analysis:
    """A study with each repeat's initial fits: all that any estimate needs."""

    study: Study
    repeats: Sequence[InitialFits]
    bounds: FloatArray
    targeted: bool
    level: float
    design: SamplingDesign

    @property
    def estimands(self) -> list[Key]:
        """Those that every result holds. The others are computed on request."""
        names = ["EY1", "ATE", "ATT", "ATC", *(("RR", "OR") if self.study.binary_outcome else ())]
        arms = range(1, len(self.study.arm_levels))
        return [Key("EY0", 0), *(Key(name, arm) for name in names for arm in arms)]

    def find(self, estimand: Any, allowed: Collection[str] | None = None) -> Key:
        """The key for what the user wrote: a name, and up to two levels of the treatment."""
        study, outcome, why_not = self.study, repr(self.study.outcome_name), {}
        if np.nanmin(study.outcome) < 0:
            why_not["MR"] = f"A ratio of means needs an outcome of 0 or more, and {outcome} is not."
        if not study.binary_outcome:
            why = f"That ratio needs a binary outcome, and {outcome} is not."
            why_not |= dict.fromkeys(["RR", "OR"], why if why_not else f"{why} Use 'MR'.")
        names = [name for name in allowed or MEANS + DIFFERENCES + RATIOS if name not in why_not]
        return find_key(study, estimand, names, why_not)

    def linearise(
        self, fits: InitialFits, keys: Sequence[Key], rows: BoolArray | None = None
    ) -> list[Linearised]:
        """One repeat's estimates in the population of ``rows``. Ratios are on the log scale."""
        weights = self.study.row_weights if rows is None else self.study.row_weights * rows
        mean = partial(
            counterfactual_mean, self.study, fits, self.bounds, weights, targeted=self.targeted
        )
        return list(map(partial(_estimand, cache(mean)), keys))

    def estimate(self, keys: Sequence[Key], rows: BoolArray | None = None) -> list[Estimate]:
        by_repeat = [self.linearise(fits, keys, rows) for fits in self.repeats]
        return [
            infer(repeats, self.design, self.level, self.scale(key), rows)
            for key, *repeats in zip(keys, *by_repeat, strict=True)
        ]

    def scale(self, key: Key) -> Scale:
        if key.name in RATIOS:
            return "log"
        return "logit" if key.name in MEANS and self.study.binary_outcome else "identity"

    def degrees_of_freedom(self, key: Key) -> float:
        """Those of the estimate's interval; infinite for normal quantiles."""
        return float(np.median([spread.df for (spread,) in self._spreads([key])]))

    def widening(self, keys: Sequence[Key]) -> float:
        """The most that any of these standard errors was raised by, for the fits' own error."""
        if self.repeats[0].bias is None:
            return 0.0
        factors = [[one.widened for one in spreads] for spreads in self._spreads(keys)]
        return float(np.median(factors, axis=0).max() - 1)

    def _spreads(self, keys: Sequence[Key]) -> list[list[Spread]]:
        """A list for each repeat."""
        return [list(map(self.design.spread, self.linearise(fits, keys))) for fits in self.repeats]


def population_of(key: Key) -> Population:
    """Among whom the estimand is averaged."""
    populations: dict[str, Population] = {"ATT": key.arm, "ATC": key.reference, "ATO": "overlap"}
    return populations.get(key.name)


def _estimand(mean: Callable[[int, Population], Linearised], key: Key) -> Linearised:
    among = population_of(key)
    if key.name in MEANS:
        return mean(key.arm, among)
    own, other = mean(key.arm, among), mean(key.reference, among)
    if key.name in DIFFERENCES:
        return own - other
    return own.logit() - other.logit() if key.name == "OR" else own.log() - other.log()
