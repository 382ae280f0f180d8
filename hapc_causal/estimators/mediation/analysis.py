"""The mean outcome under arm a, with the mediators that arm b would bring.

Let g be the propensity, e the propensity given the mediators too, and p the probability of having
an outcome. Q is the outcome's fit under a, and v the mean of Q in arm b given the covariates. By
Bayes' rule the ratio of the mediators' densities is one of odds, so the influence curve is

    1{A = a, observed} e_b / (g_b e_a p_a) (Y - Q)  +  1{A = b} / g_b (Q - v)  +  v - mean

(Tchetgen Tchetgen and Shpitser 2012; Zheng and van der Laan 2012). With a = b it is `tmle`'s.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import permutations
from typing import Self, cast

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from hapc_causal._runtime.arrays import BoolArray, FloatArray
from hapc_causal.causal.analysis import Analysis, ArmAnalysis, estimate
from hapc_causal.causal.estimands import MEANS, NATURAL_EFFECTS, RATIOS, Estimand, Mean, ratio_name
from hapc_causal.causal.influence import InfluenceEstimate, Step, sequential_mean
from hapc_causal.causal.intervals import Estimate, combine, infer, with_study_outcomes
from hapc_causal.causal.weights import effective_size, propensity_bounds
from hapc_causal.data.study import Study
from hapc_causal.estimators.mediation.nuisances import MediationFits, Mediators

_TINY = np.finfo(float).eps


def inverse_outcome_weights(fits: MediationFits, a: int, b: int) -> FloatArray:
    """One over the outcome's clever covariate, for every row. The bound applies to this."""
    probability = fits.propensity[:, b] * (1.0 if fits.observed is None else fits.observed[:, a])
    given_mediators = fits.propensity_given_mediators.clip(_TINY)
    return probability * given_mediators[:, a] / given_mediators[:, b]


def outcome_weights(
    study: Study, fits: MediationFits, bounds: FloatArray, a: int, b: int
) -> FloatArray:
    own = (study.arm == a) & study.observed
    return own / inverse_outcome_weights(fits, a, b).clip(max(bounds[a], _TINY))


def natural_mean(
    study: Study, fits: MediationFits, bounds: FloatArray, weights: FloatArray, a: int, b: int
) -> InfluenceEstimate:
    """The mean under arm a with arm b's mediators, among the rows whose weight is not zero."""
    span = float(np.nanmin(study.outcome)), float(np.nanmax(study.outcome))
    h = weights * outcome_weights(study, fits, bounds, a, b)
    outcome = Step.of(fits.outcome[:, a], study.outcome, h, weights, span)
    h = weights * (study.arm == b) / fits.propensity[:, b].clip(max(bounds[b], _TINY))
    nested = Step.of(fits.nested[:, a, b], outcome.fit, h, weights, span)
    corrections = outcome.h * outcome.residuals + nested.h * nested.residuals
    parts = nested.part(weights), outcome.part(h * weights.sum() / h.sum())
    mean = sequential_mean(nested.fit, weights, corrections, parts)
    return with_study_outcomes(mean, study, outcome.h)


_EFFECTS = ("ATE", *NATURAL_EFFECTS)
_DIFFERENCES = (*MEANS, "EY10", "EY01", *_EFFECTS)


@dataclass(frozen=True, eq=False)
class MediationAnalysis(ArmAnalysis):
    repeats: Sequence[MediationFits]
    mediators: Mediators

    offered = (*_DIFFERENCES, *(ratio_name(one, ratio) for ratio in RATIOS for one in _EFFECTS))
    reported = (*_DIFFERENCES, *(ratio_name(one, "RR") for one in _EFFECTS))
    # Medians of the parts need not add up to the median of the total.
    over_repeats = "mean"

    def means(self, keys: Sequence[Mean], rows: BoolArray) -> Iterator[list[InfluenceEstimate]]:
        weights = self.study.row_weights * rows
        for key in keys:
            yield [
                natural_mean(self.study, fits, self.bounds, weights, key.arm, key.mediator_arm)
                for fits in self.repeats
            ]

    def compare(
        self, estimand: Estimand, *means: list[InfluenceEstimate]
    ) -> list[InfluenceEstimate]:
        """The repeats are shifted together, so that their median is what their mean was."""
        repeats = super().compare(estimand, *means)
        values = [one.value for one in repeats]
        shift = float(np.mean(values) - np.median(values))
        return [replace(one, value=one.value + shift) for one in repeats]

    def unadjusted(self) -> Self:
        fits = cast(MediationFits, self.unadjusted_fits())
        nested = np.broadcast_to(fits.outcome[..., None], fits.nested.shape)
        fits = replace(fits, nested=nested, propensity_given_mediators=fits.propensity)
        return replace(self, repeats=[fits], bounds=0 * self.bounds)

    def without_mediators(self) -> Self:
        """As if the mediators said nothing of the arm that the covariates do not."""
        repeats = [replace(one, propensity_given_mediators=one.propensity) for one in self.repeats]
        return replace(self, repeats=repeats)

    def weights(self, estimand: Estimand) -> FloatArray:
        """Each row's weight: in the cross-world mean, if the estimand has one for its arm."""
        study = self.study
        crossed = {
            key.arm: key.mediator_arm for key in estimand.means if key.arm != key.mediator_arm
        }
        by_repeat = [
            [outcome_weights(study, fits, self.bounds, a, crossed.get(a, a)) for a in study.arms]
            for fits in self.repeats
        ]
        return study.row_weights * np.mean(by_repeat, axis=0).sum(axis=0)

    def settings(self) -> dict[str, object]:
        return super().settings() | {"the mediators": sorted(self.mediators.frame, key=str)}

    def mediator_overlap(self) -> pd.DataFrame:
        """How well the rows of each ``arm`` stand for the ``mediators_of`` another."""
        study, rows = self.study, []
        # A user's low bound must not hide the problem.
        bounds = np.maximum(self.bounds, propensity_bounds(study))
        for fits in self.repeats:
            for a, b in permutations(study.arms, 2):
                weights = study.row_weights * outcome_weights(study, fits, self.bounds, a, b)
                target = study.row_weights * (study.arm == b)
                at_bound = np.average(
                    inverse_outcome_weights(fits, a, b) < bounds[a], weights=target
                )
                largest = weights.max() / weights.sum()
                rows.append((a, b, at_bound, effective_size(weights), largest))
        keys = ["arm", "mediators_of"]
        columns = [*keys, "share_at_bound", "effective_size", "largest_weight_share"]
        return pd.DataFrame(rows, columns=columns).groupby(keys, as_index=False).mean()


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
            gaps = [nie - ate * share for nie, ate in repeats]
            # A difference of medians is not the median of the differences.
            parts, totals = np.transpose([(nie.value, ate.value) for nie, ate in repeats])
            shift = np.median(parts) - share * np.median(totals) - np.median(parts - share * totals)
            gaps = [replace(one, value=one.value + shift) for one in gaps]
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
