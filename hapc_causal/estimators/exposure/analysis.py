"""The counterfactual means of a continuous exposure: under a policy, or at each dose.

The mean outcome under a policy d is estimated by TMLE. Let Q be the outcome's fit, and r the ratio
of the densities of the new exposure and the old, given the covariates. The influence curve is
r (Y - Q(A, W)) + Q(d, W) - mean (Díaz and van der Laan, 2012). The observed mean is the same with
d = A and r = 1, so a policy that changes nothing has an effect of exactly 0.

The dose-response curve is m(a) = E Q(a, W). Each row's pseudo-outcome is w (Y - Q(A, W)) plus the
mean of Q(A, W') over all rows' covariates W', with w = f(A) / f(A | W). Its mean at A = a is m(a)
if either Q or w is right (Kennedy et al., 2017), so it is regressed on a spline. A row influences
the curve through its residual, and through its covariates' part in that mean.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, Self

import numpy as np
import pandas as pd

from hapc_causal._runtime.arrays import BoolArray, FloatArray, IntArray, first_rows
from hapc_causal.causal import projection as spline
from hapc_causal.causal.analysis import Analysis, Groups, MeasuredOnce
from hapc_causal.causal.estimands import Estimand, Mean, Population
from hapc_causal.causal.influence import InfluenceEstimate, Step, fluctuate, sequential_mean
from hapc_causal.causal.intervals import with_study_outcomes
from hapc_causal.causal.projection import LeastSquares
from hapc_causal.causal.weights import effective_size
from hapc_causal.checks.rows import row_codes
from hapc_causal.data.notes import Note
from hapc_causal.estimators.exposure.exposure import FEW_VALUES, AppliedPolicy, Doses, Exposure
from hapc_causal.estimators.exposure.nuisances import ExposureFits, Support


@dataclass(frozen=True, eq=False)
class ExposureAnalysis(Analysis):
    """``bounds`` has one value, and no weight is more than one over it."""

    repeats: Sequence[ExposureFits]
    exposure: Exposure

    def bounded(self, ratio: FloatArray, observed: FloatArray | float = 1.0) -> FloatArray:
        bound = max(self.bounds[0], np.finfo(float).eps)
        return np.minimum(ratio / np.maximum(observed, bound), 1 / bound)

    def residual_weights(self, fits: ExposureFits) -> FloatArray:
        """Zero where the outcome is missing, and with no sampling weights."""
        return self.study.observed * self.bounded(fits.ratio, fits.observed)

    @cached_property
    def weights(self) -> FloatArray:
        """The residuals' weights times the sampling weights, averaged over the repeats."""
        by_repeat = [self.residual_weights(fits) for fits in self.repeats]
        return self.study.row_weights * np.mean(by_repeat, axis=0)

    @cached_property
    def explained(self) -> float:
        """The share of the variance of the exposure's normal score that the covariates predict."""
        scores = self.exposure.normal_scores(self.exposure.values)
        return max(1 - float(np.mean((scores - self.repeats[0].centre) ** 2) / scores.var()), 0.0)

    @cached_property
    def support(self) -> Support:
        return Support(self.study, self.exposure, self.repeats[0])

    def informative(self, arm: int) -> BoolArray:
        return self.study.observed

    def ip_weights(self, estimand: Estimand) -> dict[str, Any]:
        return {"weight": self.weights}

    def groups(self, among: Population) -> Groups:
        study = self.study
        weights = np.mean([self.bounded(fits.stabilised) for fits in self.repeats], axis=0)
        members = [study.arm == arm for arm in study.arms]
        return Groups(study, members, [weights] * len(members), Note("balanced_thirds"))

    def target_correlation(self, values: FloatArray) -> float:
        """The correlation of a covariate with the exposure that the weights aim for."""
        return 0.0

    def correlations(self) -> pd.DataFrame:
        """Each encoded covariate's correlation with the exposure: before, after and aimed for."""
        doses, sampling = self.exposure.values, self.study.row_weights
        ratio = np.mean([self.bounded(fits.ratio) for fits in self.repeats], axis=0)
        rows = [
            (
                correlation(values, doses, sampling),
                correlation(values, doses, sampling * ratio),
                self.target_correlation(values),
            )
            for _, values in self.study.balance_columns()
        ]
        return pd.DataFrame(rows, columns=["before", "after", "target"])

    def weights_summary(self) -> dict[str, float]:
        weights, seen = self.weights, self.study.observed
        at_bound = [(fits.ratio * self.bounds[0] > fits.observed)[seen] for fits in self.repeats]
        return {
            "n_rows": seen.sum(),
            "effective_size": effective_size(weights),
            "largest_weight_share": weights.max() / weights.sum(),
            "share_at_bound": float(np.mean(at_bound)),
            "explained": self.explained,
        }

    @classmethod
    def align(cls, analyses: Sequence[Self]) -> Sequence[Self]:
        """Table 1 stacks the imputed data sets, so each takes the first one's thirds."""
        cuts, levels, aligned = analyses[0].cuts(), analyses[0].study.arm_levels, []
        for one in analyses:
            arm = np.searchsorted(cuts, one.exposure.values)
            aligned.append(replace(one, study=replace(one.study, arm=arm, arm_levels=levels)))
        return aligned

    def cuts(self) -> list[float]:
        """The greatest exposure in each third but the last."""
        return [self.exposure.values[self.study.arm == arm].max() for arm in self.study.arms[:-1]]


def correlation(x: FloatArray, y: FloatArray, weights: FloatArray) -> float:
    """0 if either is constant."""
    used = ~np.isnan(x) & (weights > 0)
    if used.sum() < 2 or not (np.ptp(x[used]) and np.ptp(y[used])):
        return 0.0
    covariance = np.cov(x[used], y[used], aweights=weights[used])
    return float(covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]))


@dataclass(frozen=True, eq=False)
class ShiftAnalysis(ExposureAnalysis, MeasuredOnce):
    shifted: AppliedPolicy

    @property
    def compared(self) -> AppliedPolicy:
        return self.shifted

    @cached_property
    def moved(self) -> BoolArray:
        return self.shifted.new != self.exposure.values

    @cached_property
    def unsupported(self) -> BoolArray:
        """The rows that are moved to where no row like them was seen."""
        return self.moved & self.support.excludes(self.shifted.new)

    def has_unadjusted(self, estimand: Estimand) -> bool:
        return estimand.name == "EY0"

    def weighted_outcomes(self, arm: int, at: Any) -> tuple[FloatArray, FloatArray]:
        """The mean under the policy differs from the other only by the rows that move."""
        rows = self.moved if arm and self.moved.any() else True
        return self.study.outcome, self.study.row_weights * rows

    def target_correlation(self, values: FloatArray) -> float:
        return correlation(values, self.shifted.new, self.study.row_weights)

    def unadjusted(self) -> Self:
        """It has only the mean as things are."""
        ones = np.ones(len(self.moved))
        flat = np.nanmean(self.study.outcome) * ones
        return replace(self, repeats=[replace(self.repeats[0], outcome=flat, observed=ones)])

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"the policy": self.shifted.options}

    def mean(self, fits: ExposureFits, weights: FloatArray, key: Mean) -> InfluenceEstimate:
        y, ones = self.study.outcome, np.ones(len(weights))
        if key.arm == 0:
            fits = replace(fits, q_shifted=fits.outcome, ratio=ones)
        h, both = weights * self.residual_weights(fits), np.append(fits.outcome, fits.q_shifted)
        rows, span = np.flatnonzero(h), self.study.outcome_range
        own, new = np.split(fluctuate(both, rows, y[rows], h[rows], weights[rows], span)[0], 2)
        step = Step(new, ones, h, np.where(h, y - own, 0.0))
        mean = sequential_mean(new, weights, h * step.residuals, [step.part(weights)])
        return with_study_outcomes(mean, self.study, h)


_DOSES_IN_SUMMARY = 7


@dataclass(frozen=True, eq=False)
class CurveAnalysis(ExposureAnalysis):
    """The spline is fitted to the rows in the ``span`` of exposures.

    Its ``knots`` are chosen once, from the adjusted fits, and then serve any other doses.
    """

    doses: Doses
    span: tuple[float, float]
    knots: FloatArray
    adjusted: bool = True

    @property
    def compared(self) -> Doses:
        return self.doses

    def share_unsupported(self, dose: float) -> float:
        return float(np.average(self.support.excludes(dose), weights=self.study.row_weights))

    def rows_near(self, doses: FloatArray) -> IntArray:
        """How many outcomes inform the curve at each dose. A point mass informs only its own."""
        values, doses = self.exposure.distinct[0], self.exposure.snapped(doses)
        seen = np.sort(self.exposure.values[self.study.observed])
        smooth, fitted = (one[~np.isin(one, self.masses)] for one in (seen, values))
        spacing = float(np.ptp(self.knots)) / len(self.knots)
        near, at = (
            np.searchsorted(rows, doses + width, "right") - np.searchsorted(rows, doses - width)
            for rows, width in [(smooth, spacing), (seen, 0.0)]
        )
        between = (fitted[0] <= doses) & (doses <= fitted[-1]) & ~np.isin(doses, self.masses)
        return np.where(between & (len(values) > FEW_VALUES), near, at)

    def choose_knots(self) -> FloatArray:
        doses, study = self.exposure.values, self.study
        rows, pseudo = self._fitted & ~np.isin(doses, self.masses), self._pseudo_outcomes()
        # The rows of a cluster that share a dose are one observation.
        cell = row_codes(study.unit_codes[rows], doses[rows])
        weights, y, seen = (
            np.bincount(cell, (study.row_weights * values)[rows]).astype(float)
            for values in (1.0, pseudo.mean(axis=0), study.observed)
        )
        most = spline.most_knots(int(np.count_nonzero(seen)))
        return spline.choose_knots(doses[rows][first_rows(cell)], y / weights, weights, most)

    @cached_property
    def masses(self) -> FloatArray:
        """The point masses. Each has its own mean, as no exposure can differ from a little."""
        masses, doses = self.exposure.masses, self.exposure.values[self._fitted]
        return masses if len(np.setdiff1d(doses, masses)) > 1 else masses[:0]

    def design_at(self, doses: FloatArray) -> FloatArray:
        at_mass = self.exposure.snapped(doses)[:, None] == self.masses
        smooth = spline.basis(self.knots, doses) * ~at_mass.any(axis=1, keepdims=True)
        return np.hstack([smooth, at_mass])

    def combination(self, multiples: FloatArray) -> list[InfluenceEstimate]:
        """Some combination of the spline's coefficients, in each repeat."""
        loading, found = multiples @ self._least_squares.loadings, []
        for fits, one in zip(self.repeats, self._least_squares(multiples), strict=True):
            if self.study.binary_outcome and self.design.method != "influence":
                # With no events near a dose its residuals are tiny, so use the Bernoulli
                # variance that the fit implies, if that is larger.
                row_loadings = loading * self.residual_weights(fits)
                implied = row_loadings**2 @ self._implied_variances(fits.outcome.clip(0, 1))
                ratio = implied / (np.mean(one.influence**2) / len(row_loadings) or 1.0)
                one = one.delta_method(one.value, np.sqrt(max(ratio, 1.0)))
            fitted = fits.centred_fits @ (loading @ self.exposure.interpolation)
            # The fits are centred, so their mean adds only its sampling error.
            found.append(one + InfluenceEstimate.mean(fitted, self.study.row_weights))
        return found

    def estimands(self, at: Any = None) -> list[Estimand]:
        last = len(self.doses.arms) - 1
        spaced = np.linspace(0, last, _DOSES_IN_SUMMARY).round().astype(int)
        # A mass is the commonest dose, and cannot be read off its neighbours.
        arms = np.union1d(spaced, np.flatnonzero(np.isin(self.doses.values, self.masses))).tolist()
        effects = [name for name in ("ATE", "RR") if name not in self.unavailable()]
        return [*map(self.mean_at, arms), *(self.estimand(name, last) for name in effects)]

    def mean_at(self, arm: int) -> Estimand:
        return self.estimand("EY1" if arm else "EY0", arm)

    def weighted_outcomes(self, arm: int, at: Any) -> tuple[FloatArray, FloatArray]:
        """A row weighs as much as it adds to the curve's variance at that dose."""
        weights = np.square(self._points[arm] @ self._least_squares.loadings)
        # A dose with a mean of its own leaves the other rows only rounding error.
        weights[weights < np.finfo(float).eps * weights.max()] = 0
        return self.study.outcome, weights

    def means(self, keys: Sequence[Mean], rows: BoolArray) -> Iterator[list[InfluenceEstimate]]:
        study, (low, high) = self.study, self.study.outcome_range
        for key in keys:
            repeats = self.combination(self._points[key.arm])
            if low == high:
                # Least squares would find an effect in its own rounding errors.
                repeats = [InfluenceEstimate.constant(low, len(rows))] * len(repeats)
            if study.binary_outcome:
                repeats = [replace(one, value=float(np.clip(one.value, 0, 1))) for one in repeats]
            loadings = self._points[key.arm] @ self._least_squares.loadings
            loadings *= self.weights / study.row_weights
            yield [with_study_outcomes(one, study, loadings) for one in repeats]

    def compare(
        self, estimand: Estimand, *means: list[InfluenceEstimate]
    ) -> list[InfluenceEstimate]:
        """A difference is one combination of the coefficients, in which errors can cancel."""
        repeats = super().compare(estimand, *means)
        if estimand.name != "ATE" or np.ptp(self.study.outcome_range) == 0:
            return repeats
        joint = self.combination(self._points[estimand.arm] - self._points[estimand.reference])
        return [
            replace(a, value=b.value, weighted_events=b.weighted_events)
            for a, b in zip(joint, repeats, strict=True)
        ]

    def covariance(self) -> FloatArray:
        """The covariance of the curve's values at its doses."""
        return spline.covariance_at(self, self.combination, self._points)

    @classmethod
    def align(cls, analyses: Sequence[Self]) -> Sequence[Self]:
        """Give every curve those of the first one's doses that all the data sets span."""
        doses, (low, high) = analyses[0].doses, common_span(analyses)
        kept = (low <= doses.values) & (doses.values <= high)
        if not kept.any():
            raise ValueError(
                f"The curves have no dose of {doses.treatment_name!r} in common. Check that it has "
                "the same units in every data set, and pass each call the same doses=."
            )
        shared = replace(doses, arm_levels=tuple(compress(doses.arm_levels, kept)))
        return [replace(one, doses=shared) for one in super().align(analyses)]

    def unadjusted(self) -> Self:
        return replace(self, repeats=self.repeats[:1], adjusted=False)

    def settings(self) -> dict[str, Any]:
        """Doses that the package chose may differ between imputations."""
        settings = super().settings()
        del settings["the arms, of which the first is the reference"]
        return settings | {"doses": None if self.doses.chosen else self.doses.arm_levels}

    def _implied_variances(self, risks: FloatArray) -> FloatArray:
        """Each row's Bernoulli variance, given that as a case it may have had another weight.

        In a case-control study, a control stands for many people and a case for few.
        """
        y, weights = self.study.outcome, self.study.row_weights
        control, case = (weights[y == k].mean() if k in y else 1.0 for k in (0, 1))
        expected = (1 - risks) * case + risks * control
        return risks * (1 - risks) * expected / np.where(y == 1, case, control)

    def _pseudo_outcomes(self) -> FloatArray:
        y = np.nan_to_num(self.study.outcome)
        if not self.adjusted:
            return y[None]
        pseudo_outcomes = [
            self.residual_weights(fits) * (y - fits.outcome) + fits.q_shifted
            for fits in self.repeats
        ]
        return np.array(pseudo_outcomes)

    @cached_property
    def _points(self) -> FloatArray:
        return self.design_at(self.doses.values)

    @cached_property
    def _fitted(self) -> BoolArray:
        return (self.span[0] <= self.exposure.values) & (self.exposure.values <= self.span[1])

    @cached_property
    def _least_squares(self) -> LeastSquares:
        rows = self._fitted & (self.adjusted | self.study.observed)
        design = self.design_at(self.exposure.values.clip(*self.span)) * rows[:, None]
        return LeastSquares(self.study.row_weights, self._pseudo_outcomes(), design)


def common_span(analyses: Sequence[CurveAnalysis]) -> tuple[float, float]:
    return max(one.span[0] for one in analyses), min(one.span[1] for one in analyses)
