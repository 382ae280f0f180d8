"""How much unmeasured confounding it would take to change the conclusion.

The E-value is that of VanderWeele and Ding (2017).

The bound on the bias is that of Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis,
*Long Story Short*. If omitted variables explain the share c_y of the outcome's residual variance,
and the share c_a of the variance of the weights that they would lead to, the bias is at most

    sqrt(c_y * c_a / (1 - c_a)) * sqrt(E[residual ** 2] * E[weight ** 2]).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import logit

from hapc_causal._runtime.arrays import FloatArray
from hapc_causal.causal.analysis import Analysis, ArmAnalysis, estimate
from hapc_causal.causal.estimands import Estimand
from hapc_causal.causal.influence import InfluenceEstimate
from hapc_causal.causal.intervals import Estimate, combine, infer
from hapc_causal.causal.nuisances import InitialFits
from hapc_causal.causal.weights import membership, residual_weights
from hapc_causal.data.notes import rounding

# A propensity is noisy if a check of it fails by this many standard errors.
_NOISY = 1.645
_MAX_SHARE = 1 - 1e-9
# The strength of the omitted confounders, unless the user gives one.
DEFAULT_SHARE = 0.03
# A standardised difference d is like a risk ratio of exp(0.91 d).
_LOG_RATIO_PER_SD = 0.91


@dataclass(frozen=True, repr=False)
class EValue:
    """The risk ratio, with both treatment and outcome, that a confounder would need.

    Attributes
    ----------
    estimate : float
        To explain the estimate away.
    ci : float
        To bring no effect into the interval; 1 if it is there already.
    """

    estimate: float
    ci: float

    def __repr__(self) -> str:
        return f"E-value {self.estimate:.2f}; of the interval, {self.ci:.2f}"


def e_value(analyses: Sequence[Analysis], estimand: Estimand) -> EValue:
    """From a ratio; or, roughly, from a difference in standard deviations of the outcome."""
    estimand = estimand.as_risk_ratio()
    effect = estimate(analyses, [estimand])[0]
    if np.isnan(effect.value):
        raise ValueError("The ratio is undefined, so it has no E-value. See result.notes.")
    logs = np.append(effect.value, effect.limits(effect.level))
    if estimand.scale != "log":
        variances = [
            np.cov(study.outcome[study.observed], aweights=study.row_weights[study.observed])
            for study in (analysis.study for analysis in analyses)
        ]
        logs *= _LOG_RATIO_PER_SD / (np.sqrt(np.mean(variances)) or 1.0)
    ratios = np.exp(np.abs([logs[0], np.clip(0, logs[1], logs[2])]))
    return EValue(*(ratios + np.sqrt(ratios * (ratios - 1))).tolist())


@dataclass(frozen=True, repr=False)
class Sensitivity:
    """Where the effect could lie, given omitted confounders of a stated strength.

    Attributes
    ----------
    bounds : tuple of (float, float)
        The estimate, less and plus the largest bias.
    ci : tuple of (float, float)
        The bounds, widened by their sampling error.
    robustness_value : float
        The share, of both the outcome and the treatment, at which the bounds reach zero.
    robustness_value_ci : float
        The share at which ``ci`` reaches zero.
    outcome_share, treatment_share : float
        The strength of the confounders: as it was given, or as that of the benchmark.

    Notes
    -----
    The bounds are those of DoubleML's ``sensitivity_analysis``, with three differences.

    - DoubleML's interval is one-sided at each end: ``level=0.95`` here is ``level=0.975`` there.
    - DoubleML 0.11.4 gives the lower bound the standard error of the upper, and the reverse. A
      jackknife agrees with the errors here. The two differ most when residuals are skewed.
    - Noise in the propensity lowers the usual estimate of the mean squared weight, and so narrows
      the bounds. If the propensities are more extreme than the data bear out, or that estimate is
      below what it would be with no confounding, a form that noise can only raise is used instead.
    """

    bounds: tuple[float, float]
    ci: tuple[float, float]
    robustness_value: float
    robustness_value_ci: float
    outcome_share: float
    treatment_share: float

    def __repr__(self) -> str:
        write = rounding((self.bounds[0] - self.ci[0]) / 2)
        bounds, ci = (" to ".join(map(write, ends)) for ends in (self.bounds, self.ci))
        return (
            f"Confounding       outcome_share {self.outcome_share:.1%}, "
            f"treatment_share {self.treatment_share:.1%}\n"
            f"Bounds            {bounds}, CI {ci}\n"
            f"Robustness value  {self.robustness_value:.1%}; of the interval, "
            f"{self.robustness_value_ci:.1%}"
        )


def bound_bias(
    analyses: Sequence[ArmAnalysis], key: Estimand, outcome_share: float, treatment_share: float
) -> Sensitivity:
    """The bounds for omitted confounders with these shares, and the robustness values."""
    shares = {"outcome_share": outcome_share, "treatment_share": treatment_share}
    for option, share in shares.items():
        if not (isinstance(share, Real) and 0 <= float(share) < 1):
            raise ValueError(f"{option} must be a number from 0 to below 1, not {share!r}.")
    effects = [one.influence(key) for one in analyses]
    scales = [[_bias_scale(one, fits, key) for fits in one.repeats] for one in analyses]

    def shifted(side: float, on_outcome: float, on_treatment: float) -> Estimate:
        factor = side * np.sqrt(on_outcome * on_treatment / (1 - on_treatment))
        found = [
            infer([a + b * factor for a, b in zip(*repeats, strict=True)], one.design, one.level)
            for one, *repeats in zip(analyses, effects, scales, strict=True)
        ]
        return combine(found).estimate

    sign = np.sign(shifted(0, 0, 0).estimate)

    def robustness_value(of_interval: bool) -> float:
        def distance_from_zero(share: float) -> float:
            end = shifted(-sign, share, share)
            return min(sign * np.array(end.ci)) if of_interval else sign * end.estimate

        if distance_from_zero(0) <= 0:
            return 0.0
        if distance_from_zero(_MAX_SHARE) > 0:
            return 1.0
        return float(brentq(distance_from_zero, 0, _MAX_SHARE))

    lower, upper = (shifted(side, outcome_share, treatment_share) for side in (-1, 1))
    return Sensitivity(
        (lower.estimate, upper.estimate),
        (lower.ci[0], upper.ci[1]),
        robustness_value(of_interval=False),
        robustness_value(of_interval=True),
        float(outcome_share),
        float(treatment_share),
    )


def benchmark_shares(
    analysis: ArmAnalysis, without: Sequence[InitialFits], key: Estimand
) -> list[FloatArray]:
    """In each repeat, the two shares of a confounder as strong as some observed covariates.

    They are how much the mean squared residual falls, and the mean squared weight rises, from the
    fits ``without`` those covariates to the analysis's own. These are DoubleML's gain statistics.
    """
    shares = []
    for pair in zip(analysis.repeats, without, strict=True):
        full, short = (_mean_squares(analysis, fits, key) for fits in pair)
        on_outcome = short.residual.value / (full.residual.value or np.inf) - 1
        on_treatment = full.plug_in_weight.value / short.plug_in_weight.value - 1
        if full.weight.value > 0 and short.weight.value > 0:
            on_treatment = full.weight.value / short.weight.value - 1
        shares.append(np.clip([on_outcome, on_treatment], 0, _MAX_SHARE))
    return shares


class _MeanSquares(NamedTuple):
    """The mean squared residual, and two estimates of the mean squared weight.

    The first is debiased, but falls by the weights' mean squared error. The second rises with it.
    """

    residual: InfluenceEstimate
    weight: InfluenceEstimate
    plug_in_weight: InfluenceEstimate


def _mean_squares(analysis: ArmAnalysis, fits: InitialFits, key: Estimand) -> _MeanSquares:
    study, inside = analysis.study, membership(analysis.study, fits, key.among)
    share = np.average(inside, weights=study.row_weights)
    own_weight, both_weights = np.zeros(len(inside)), np.zeros(len(inside))
    for arm in key.arms:
        weights = residual_weights(fits, analysis.bounds, arm, key.among) / share
        own_weight += weights * analysis.informative(arm)
        both_weights += weights * inside / share
    fitted = fits.outcome[np.arange(len(inside)), study.arm]
    residuals = np.where(study.observed, study.outcome - fitted, 0)
    squares = residuals**2, 2 * both_weights - own_weight**2, both_weights
    return _MeanSquares(*(InfluenceEstimate.mean(one, study.row_weights) for one in squares))


def _bias_scale(analysis: ArmAnalysis, fits: InitialFits, key: Estimand) -> InfluenceEstimate:
    """The root of the mean squared residual times the mean squared weight."""
    residual, weight, plug_in = _mean_squares(analysis, fits, key)
    # The plug-in is used if the debiased estimate is below its value with no confounding, which is
    # implausible, or if the propensities are noisy.
    shares = np.average(list(map(analysis.informative, key.arms)), 1, analysis.study.row_weights)
    too_small = weight.value < (0 if key.among == "overlap" else np.sum(1 / shares))
    if weight.value < plug_in.value and (
        too_small or _is_noisy(analysis, fits, key, plug_in - weight)
    ):
        weight = plug_in
    scale = float(np.sqrt(residual.value * weight.value))
    return (weight * residual.value + residual * weight.value).delta_method(
        scale, 1 / (2 * scale or 1.0)
    )


def _is_noisy(
    analysis: ArmAnalysis, fits: InitialFits, key: Estimand, shortfall: InfluenceEstimate
) -> bool:
    """Whether the propensities are more extreme than the arms that the rows were in bear out.

    If they are right, both the ``shortfall`` and the score of their calibration slope average zero.
    """
    study, chances = analysis.study, fits.probability
    score = np.zeros(len(study.arm))
    for arm in key.arms:
        log_odds = logit(chances[:, arm].clip(1e-6, 1 - 1e-6))
        score += (chances[:, arm] - analysis.informative(arm)) * (log_odds - log_odds.mean())
    # The plain variance, so that the bounds do not depend on variance=.
    design = replace(analysis.design, method="influence")
    checks = shortfall, InfluenceEstimate.mean(score, study.row_weights)
    return any(check.value > _NOISY * design.variance(check).std_error for check in checks)
