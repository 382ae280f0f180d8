"""The mean outcome under arm a, with the mediators that arm b would bring.

Let g be the propensity, e the propensity given the mediators too, and p the probability of having
an outcome. Q is the outcome's fit under a, and v the mean of Q in arm b given the covariates. By
Bayes' rule the ratio of the mediators' densities is one of odds, so the influence curve is

    1{A = a, observed} e_b / (g_b e_a p_a) (Y - Q)  +  1{A = b} / g_b (Q - v)  +  v - mean

(Tchetgen Tchetgen and Shpitser 2012; Zheng and van der Laan 2012). With a = b it is `tmle`'s.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from hapc_causal._runtime.arrays import FloatArray
from hapc_causal.causal.analysis import Analysis, ArmAnalysis, MeasuredOnce, estimate
from hapc_causal.causal.estimands import MEANS, NATURAL_EFFECTS, RATIOS, Estimand, Mean, ratio_name
from hapc_causal.causal.influence import InfluenceEstimate, Step, sequential_mean
from hapc_causal.causal.intervals import Estimate, combine, infer, with_study_outcomes
from hapc_causal.causal.weights import overlap_table, propensity_bounds, residual_weights
from hapc_causal.estimators.mediation.nuisances import MediationFits

_EFFECTS = ("ATE", *NATURAL_EFFECTS)
_DIFFERENCES = (*MEANS, "EY10", "EY01", *_EFFECTS)


@dataclass(frozen=True, eq=False)
class MediationAnalysis(ArmAnalysis, MeasuredOnce):
    repeats: Sequence[MediationFits]
    mediators: list[Hashable]

    offered = (*_DIFFERENCES, *(ratio_name(one, ratio) for ratio in RATIOS for one in _EFFECTS))
    reported = (*_DIFFERENCES, *(ratio_name(one, "RR") for one in _EFFECTS))
    # Medians of the parts need not add up to the median of the total.
    over_repeats = "mean"

    def mean(self, fits: MediationFits, weights: FloatArray, key: Mean) -> InfluenceEstimate:
        study, span, a, b = self.study, self.study.outcome_range, key.arm, key.mediator_arm
        h = self.informative(a) * residual_weights(fits.with_mediators_of([b]), self.bounds, a)
        outcome = Step.of(fits.outcome[:, a], study.outcome, weights * h, weights, span)
        h = (study.arm == b) * residual_weights(replace(fits, observed=None), self.bounds, b)
        nested = Step.of(fits.nested[:, a, b], outcome.fit, weights * h, weights, span)
        corrections = outcome.h * outcome.residuals + nested.h * nested.residuals
        parts = nested.part(weights), outcome.part(nested.h * weights.sum() / nested.h.sum())
        mean = sequential_mean(nested.fit, weights, corrections, parts)
        return with_study_outcomes(mean, study, outcome.h)

    def compare(
        self, estimand: Estimand, *means: list[InfluenceEstimate]
    ) -> list[InfluenceEstimate]:
        """The repeats are shifted together, so that their median is what their mean was."""
        repeats = super().compare(estimand, *means)
        return _with_median(repeats, np.mean([one.value for one in repeats]))

    def unadjusted(self) -> Self:
        fits = cast(MediationFits, self.unadjusted_fits())
        nested = np.broadcast_to(fits.outcome[..., None], fits.nested.shape)
        fits = replace(fits, nested=nested, propensity_given_mediators=fits.propensity)
        return replace(self, repeats=[fits], bounds=0 * self.bounds)

    def without_mediators(self) -> Self:
        """As if the mediators said nothing of the arm that the covariates do not."""
        repeats = [replace(one, propensity_given_mediators=one.propensity) for one in self.repeats]
        return replace(self, repeats=repeats)

    def with_mediators_of(self, arms: list[int]) -> Self:
        return replace(self, repeats=[fits.with_mediators_of(arms) for fits in self.repeats])

    def weights(self, estimand: Estimand) -> FloatArray:
        """Each row's weight: in the cross-world mean, if the estimand has one for its arm."""
        crossed = {a: b for a, b, *_ in estimand.means if a != b}
        arms = [crossed.get(a, a) for a in self.study.arms]
        return ArmAnalysis.weights(self.with_mediators_of(arms), estimand)

    def settings(self) -> dict[str, object]:
        return super().settings() | {"the mediators": sorted(self.mediators, key=str)}

    def mediator_overlap(self) -> pd.DataFrame:
        """How well the rows of each ``arm`` stand for the ``mediators_of`` another."""
        study, tables = self.study, {}
        # A user's low bound must not hide the problem.
        bounds = np.maximum(self.bounds, propensity_bounds(study))
        for b in study.arms:
            chances = self.with_mediators_of([b]).probabilities()
            tables[b] = overlap_table(study, chances, self.bounds, bounds, study.arm == b).drop(b)
        return pd.concat(tables, names=["mediators_of"]).swaplevel().sort_index().reset_index()


def _with_median(repeats: list[InfluenceEstimate], median: Any) -> list[InfluenceEstimate]:
    shift = float(median - np.median([one.value for one in repeats]))
    return [replace(one, value=one.value + shift) for one in repeats]


# Limits further than this many standard errors from the estimate are taken to be infinite.
_MAX_DISTANCE = 2.0**40


@dataclass(frozen=True, repr=False)
class Proportion(Estimate):
    """An :class:`~hapc_causal.Estimate` of the indirect effect's share of the total effect.

    The interval is Fieller's, the standard error the delta method's, and the p-value the indirect
    effect's. Nothing is clipped: effects of opposite signs give a share outside 0 to 1.

    Attributes
    ----------
    withheld : str or None
        Why every number is NaN, if it is.
    """

    withheld: str | None = None


def proportion(analyses: Sequence[Analysis], part: Estimand) -> Proportion:
    """The interval holds each share r for which that of ``part`` - r * total holds 0."""
    whole = analyses[0].estimand("ATE", part.arm, part.reference)
    indirect, total = (one.estimate for one in estimate(analyses, [part, whole]))
    if not (total.ci[0] > 0 or total.ci[1] < 0):
        why = (
            "The total effect may be 0, since its interval holds 0, so the proportion mediated "
            "could be any number. Report the direct and indirect effects themselves."
        )
        return Proportion(np.nan, np.nan, (np.nan, np.nan), np.nan, why)
    pairs = [list(zip(one.influence(part), one.influence(whole), strict=True)) for one in analyses]

    def difference(share: float) -> Estimate:
        found = []
        for analysis, repeats in zip(analyses, pairs, strict=True):
            # A difference of medians is not the median of the differences.
            nie, ate = analysis.estimate([part, whole])
            gaps = _with_median([a - b * share for a, b in repeats], nie.value - share * ate.value)
            found.append(infer(gaps, analysis.design, analysis.level))
        return combine(found).estimate

    share = indirect.estimate / total.estimate
    error = difference(share).std_error / abs(total.estimate)

    def limit(direction: int) -> float:
        end, distance = int(direction * total.estimate > 0), 1.0

        def near_limit(steps: float) -> float:
            return difference(share + direction * steps * error).ci[end]

        while (inside := near_limit(distance) * near_limit(0) > 0) and distance < _MAX_DISTANCE:
            distance *= 4
        return share + direction * error * (np.inf if inside else brentq(near_limit, 0, distance))

    ci = (limit(-1), limit(1)) if error else (share, share)
    return Proportion(share, error, ci, indirect.p_value)
