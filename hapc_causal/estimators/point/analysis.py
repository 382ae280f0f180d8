"""Removing the initial fit's bias from one counterfactual mean.

Every estimand is built from means of the outcome under an arm a, among everyone or among those
in an arm b. Let Q be the outcome fit under a, g the propensity and p the probability that the
outcome is observed. Before it is divided by the share of rows that are ``in`` the population, such
a mean m has the influence curve

    in * (Q - m)  +  1{A = a, observed} * h * (Y - Q),

where the clever covariate h is 1 / (g_a p_a) among everyone, and g_b / (g_a p_a) among those in b.
TMLE's fluctuation shifts the logit of Q until the second term averages to zero. AIPW adds that
average to the estimate. `causal/weights.py` has ``in`` and h for the overlap population.

If the weights are ``smoothed``, the correction uses `smooth_weights` in the place of h, and leaves
the rows of poor overlap to Q. The influence curve keeps h, and so still allows for Q's error there.

The first term is the error of drawing these rows from a population. So the mean of the true Q over
the rows at hand has the same estimate, and the second term alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from hapc_causal._runtime.arrays import FloatArray
from hapc_causal.causal.analysis import ArmAnalysis, MeasuredOnce
from hapc_causal.causal.estimands import DIFFERENCES, MEANS, RATIOS, Mean
from hapc_causal.causal.folds import FittingOptions
from hapc_causal.causal.influence import InfluenceEstimate, Part, fluctuate
from hapc_causal.causal.intervals import with_study_outcomes
from hapc_causal.causal.nuisances import InitialFits
from hapc_causal.causal.weights import membership, residual_weights, smooth_weights


@dataclass(frozen=True, eq=False)
class PointAnalysis(ArmAnalysis, MeasuredOnce):
    """TMLE if ``targeted``, else AIPW. ``n_clipped`` counts rows with extreme predictions.

    ``fitting`` is kept for refits. A user's learner may not pickle, so a pickle goes without it.
    ``own_outcome_fit`` says that the package fitted the outcome, in this call or an earlier one.
    """

    targeted: bool = True
    n_clipped: int = 0
    fitting: FittingOptions | None = None
    own_outcome_fit: bool = False

    offered: ClassVar[Sequence[str]] = (*MEANS, *DIFFERENCES, *RATIOS)
    reported: ClassVar[Sequence[str]] = (*MEANS, "ATE", "ATT", "ATC", "RR", "OR")

    @property
    def smoothed(self) -> bool:
        """Smoothed weights rely on the outcome's fit, so they need the package's flexible one.

        A trial's weights are exact, and a number as the bound asks for plain truncation.
        """
        spec, bound = self.call.spec, self.call.inference.propensity_bound
        flexible = self.own_outcome_fit and bool(spec.extensions) and spec.max_degree != 0
        return flexible and self.study.trial is None and bound == "auto"

    def mean(self, fits: InitialFits, weights: FloatArray, key: Mean) -> InfluenceEstimate:
        study, arm, among = self.study, key.arm, key.among
        population, own = weights * membership(study, fits, among), weights * self.informative(arm)
        h = correcting = own * residual_weights(fits, self.bounds, arm, among)
        if self.smoothed and among != "overlap":
            correcting = own * smooth_weights(study, fits, self.bounds, arm, among)
            correcting *= population.sum() / (correcting.sum() or 1.0)

        rows, span = np.flatnonzero(own), study.outcome_range
        y = study.outcome[rows]
        if np.ptp(y) == 0 and y[0] in span:
            # Every outcome of the arm is at one end of the range, which is then TMLE's limit too.
            flat = InfluenceEstimate(float(y[0]), 0 * h, (Part(0 * h, h),), in_sample=key.in_sample)
            return with_study_outcomes(flat, study, h)
        # The slope is how far each row's fit moves when the correction does.
        slope: FloatArray = np.ones(len(h))
        fit = fits.outcome[:, arm]
        if self.targeted:
            fit, slope = fluctuate(fit, rows, y, correcting[rows], weights[rows], span)

        errors = np.where(own, study.outcome - fit, 0.0)
        correction, leverage = h * errors, h * slope
        plug_in = np.average(fit, weights=population)
        value = plug_in if self.targeted else plug_in + correcting @ errors / population.sum()
        centre = plug_in + correction.sum() / population.sum()
        spread = (plug_in if key.in_sample else fit) - centre
        influence = (population * spread + correction) / population.mean()

        # The estimate is a mean of the fits over the population, and one of residuals over the arm.
        total = leverage.sum() or 1.0
        residuals = (correction - leverage * correction.sum() / total) / population.mean()
        of_fits = Part(influence - residuals, population)
        if self.targeted:
            # Hájek normalisation: the fluctuation divides by the realised sum of the weights.
            residuals *= population @ slope / total
        bias = 0.0 if among == arm else fits.bias(weights, [arm])
        if among != "overlap":
            bias *= weights.sum() / population.sum()
        if self.smoothed:
            # What h would have corrected, and the smoothed weights did not, may be bias too.
            bias += abs(centre - value)
        parts = of_fits, Part(residuals, leverage)
        found = InfluenceEstimate(float(value), influence, parts, bias, in_sample=key.in_sample)
        return with_study_outcomes(found, study, h)

    def __getstate__(self) -> dict[str, Any]:
        has_learners = self.fitting is not None and self.fitting.learners
        return vars(self) | {"fitting": None} if has_learners else vars(self)

    def unadjusted(self) -> Self:
        fits = self.unadjusted_fits()
        return replace(
            self, repeats=[fits], bounds=0 * self.bounds, targeted=False, own_outcome_fit=False
        )
