"""What an estimator supplies: counterfactual means, with each row's influence on them.

This module turns those into contrasts and risk curves, for one data set or pooled over imputed
ones. All text is made in `report/`.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from hapc_causal._runtime.arrays import BoolArray, FloatArray
from hapc_causal.causal.call import Call
from hapc_causal.causal.estimands import (
    CONTRASTS,
    MEANS,
    RATIOS,
    Causes,
    Estimand,
    Horizon,
    Mean,
    Population,
    is_mean,
    read_estimand,
)
from hapc_causal.causal.influence import InfluenceEstimate
from hapc_causal.causal.intervals import Curve, Inferred, combine, curve_table, infer
from hapc_causal.causal.nuisances import Fits, InitialFits
from hapc_causal.causal.variance import SamplingDesign
from hapc_causal.causal.weights import overlap_table, residual_weights
from hapc_causal.data.notes import Level, Note
from hapc_causal.data.study import Arms, Study


class Groups(NamedTuple):
    """The columns of Table 1: their rows, their balancing weights, and a note on those weights."""

    arms: Arms
    members: Sequence[BoolArray]
    balancing: Sequence[FloatArray]
    note: Note


@dataclass(frozen=True, eq=False)
class Analysis(ABC):
    """A study with each repeat's initial fits, and the lower ``bounds`` on its probabilities."""

    study: Study
    repeats: Sequence[Fits]
    bounds: FloatArray
    call: Call

    # The rows of `CONTRASTS` that the estimator has, and those that its summary shows.
    offered: ClassVar[Sequence[str]] = (*MEANS, "ATE", *RATIOS)
    reported: ClassVar[Sequence[str]] = (*MEANS, "ATE", "RR", "OR")
    # How the estimates of several repeats become one.
    over_repeats: ClassVar[str] = "median"

    @abstractmethod
    def means(self, keys: Sequence[Mean], rows: BoolArray) -> Iterator[list[InfluenceEstimate]]:
        """Each mean over these ``rows``, in each repeat. The ``keys`` are in order of time."""

    @abstractmethod
    def unadjusted(self) -> Self:
        """The analysis with no covariates, in the same sampling design."""

    @abstractmethod
    def ip_weights(self, estimand: Estimand) -> dict[str, Any]:
        """The columns of a table: each row's inverse-probability ``weight``, and whose it is."""

    @abstractmethod
    def groups(self, among: Population) -> Groups:
        """The columns of Table 1, weighted to stand for that population."""

    @property
    def compared(self) -> Arms:
        """What is compared: the study's own arms, or else strategies, doses or a policy."""
        return self.study

    @property
    def level(self) -> float:
        return float(self.call.inference.level)

    @property
    def n_folds(self) -> int:
        return int(self.repeats[0].fold.max()) + 1

    @cached_property
    def design(self) -> SamplingDesign:
        return SamplingDesign.of(self.study, self.call.inference.variance)

    def horizons(self) -> Sequence[Any]:
        """The horizons that the summary reports; [None] if the outcome is measured once."""
        return [None]

    def informative(self, arm: int) -> BoolArray:
        """The rows whose observed outcomes enter that arm's mean."""
        return (self.study.arm == arm) & self.study.observed

    def weighted_outcomes(self, arm: int, at: Any) -> tuple[FloatArray, FloatArray]:
        """Each row's outcome, and its weight in an arm's mean. Disclosure control reads them."""
        return self.study.outcome, self.study.row_weights * self.informative(arm)

    def estimand(self, name: str, arm: int, reference: int = 0, at: Any = None) -> Estimand:
        of_risks = self.study.binary_outcome if at is None else at.kind == "risk"
        return Estimand(name, arm, reference, at, of_risks)

    def estimands(self, at: Any = None) -> list[Estimand]:
        """The estimands of the summary, at every horizon or only ``at`` one."""
        return [
            self.estimand(name, arm, 0, horizon)
            for horizon in ([at] if at else self.horizons())
            for name in self.reported
            if name not in self.unavailable(horizon)
            if self.study.trial is None or name not in ("ATT", "ATC")
            for arm in ([0] if name == "EY0" else self.compared.arms[1:])
        ]

    def has_unadjusted(self, estimand: Estimand) -> bool:
        """Whether the estimand means anything without covariates."""
        return all(mean.arm == mean.mediator_arm for mean in estimand.means)

    def unavailable(self, at: Any = None) -> dict[str, str]:
        """The `offered` estimands that this study does not have, each with the reason."""
        if len(self.compared.arm_levels) == 1:
            return {name: "Nothing is compared." for name in self.offered if name != "EY0"}
        outcome, reasons = repr(self.study.outcome_name), {}
        if np.nanmin(self.study.outcome) < 0:
            reasons["MR"] = f"A ratio of means needs an outcome of 0 or more, and {outcome} is not."
        if not self.estimand("EY0", 0, 0, at).of_risks:
            reason = "That is a ratio of risks, and these means are not risks."
            reasons |= dict.fromkeys(["RR", "OR"], reason if reasons else f"{reason} Use 'MR'.")
        ratios = {name: CONTRASTS[name].ratio for name in self.offered}
        return {name: reasons[ratio] for name, ratio in ratios.items() if ratio in reasons}

    def find(self, written: Any, allowed: Collection[str] = (), at: Any = None) -> Estimand:
        """The estimand that the user named, or a KeyError that says what to write."""
        reasons = self.unavailable(at)
        names = [name for name in allowed or self.offered if name not in reasons]
        return self.estimand(*read_estimand(self.compared, written, names, reasons), at)

    @property
    def effects(self) -> list[str]:
        """The names of the differences and ratios."""
        return [name for name in self.offered if not is_mean(name)]

    def influence_estimates(
        self, estimands: Sequence[Estimand], rows: BoolArray | None = None
    ) -> Iterator[tuple[Estimand, list[InfluenceEstimate]]]:
        """Each estimand, in order of time, with its estimate in each repeat; for a ratio, the log.

        Each mean is computed once, and is kept only until its last contrast has been made.
        """
        in_order = sorted(dict.fromkeys(estimands), key=lambda one: one.time)
        last_use = {key: one for one in in_order for key in one.means}
        means = self.means(list(last_use), self.study.everyone if rows is None else rows)
        cached: dict[Mean, list[InfluenceEstimate]] = {}
        for one in in_order:
            for key in one.means:
                if key not in cached:
                    cached[key] = next(means)
            yield one, self.compare(one, *(cached[key] for key in one.means))
            cached = {key: repeats for key, repeats in cached.items() if last_use[key] is not one}

    def compare(
        self, estimand: Estimand, *means: list[InfluenceEstimate]
    ) -> list[InfluenceEstimate]:
        """In each repeat: the mean, its difference from the baseline, or the log of their ratio."""
        if estimand.null is None:
            return means[0]
        pairs = zip(*means, strict=True)
        if estimand.contrast.ratio == "OR":
            return [mean.logit() - baseline.logit() for mean, baseline in pairs]
        if estimand.contrast.ratio:
            return [mean.log() - baseline.log() for mean, baseline in pairs]
        return [mean - baseline for mean, baseline in pairs]

    def influence(
        self, estimand: Estimand, rows: BoolArray | None = None
    ) -> list[InfluenceEstimate]:
        return next(self.influence_estimates([estimand], rows))[1]

    def estimate(self, estimands: Sequence[Estimand]) -> list[Inferred]:
        """Each estimand's estimate and interval, which are cached."""
        wanted = [one for one in estimands if one not in self._estimates]
        for one, repeats in self.influence_estimates(wanted):
            self._estimates[one] = infer(repeats, self.design, self.level, one.scale)
        return [self._estimates[one] for one in estimands]

    def selection(self) -> pd.DataFrame:
        """The record of the fits: a row for each nuisance, repeat, fold and member."""
        table = pd.concat(fits.selection.assign(repeat=k) for k, fits in enumerate(self.repeats))
        if self.study.trial is not None:
            table = table[table["nuisance"] != "propensity"]
        return table.set_index(["nuisance", "repeat"]).reset_index()

    def settings(self) -> dict[str, Any]:
        """What the analyses of imputed data sets must share, by its name in a message."""
        study = self.study
        return {
            "the estimator": self.call.estimator,
            "the treatment": study.treatment_name,
            "the arms, of which the first is the reference": self.compared.arm_levels,
            "the outcome": study.outcome_name,
            "the outcome's levels": study.outcome_levels,
            "the covariates": sorted(study.covariate_frame, key=str),
            "the number of rows": len(study.arm),
            "weights": study.weights_name,
            "cluster": study.cluster_name,
            "strata": study.strata_name,
            "trial": study.trial is not None,
            **self.call.settings(),
            "n_folds": self.n_folds,
            "n_repeats": len(self.repeats),
        }

    @classmethod  # noqa: B027
    def refuse_to_pool(cls, analyses: Sequence[Self]) -> None:
        """Raise if these cannot be pooled, where comparing `settings` would give a poor message."""

    @classmethod
    def align(cls, analyses: Sequence[Self]) -> Sequence[Self]:
        """The analyses of imputed data sets, with the same default times or doses in each."""
        return analyses

    @cached_property
    def _estimates(self) -> dict[Estimand, Inferred]:
        return {}


@dataclass(frozen=True, eq=False)
class ArmAnalysis(Analysis):
    """An analysis of a treatment that is given once, and so has a propensity for each arm."""

    repeats: Sequence[InitialFits]

    @property
    def smoothed(self) -> bool:
        """Whether the estimate uses `smooth_weights`."""
        return False

    def weights(self, estimand: Estimand) -> FloatArray:
        """Each row's weight in its own arm; zero if its outcome is not known."""
        return (
            self.study.row_weights * self.study.observed * self._weights_in_own_arm(estimand.among)
        )

    def ip_weights(self, estimand: Estimand) -> dict[str, Any]:
        study = self.study
        return {
            "arm": study.labels(study.arm),
            "weight": self.weights(estimand) * np.isin(study.arm, estimand.arms),
        }

    def balancing_weights(self, among: Population) -> FloatArray:
        """Inverse propensity weights for the population, with no factor for missing outcomes."""
        complete = [replace(fits, observed=None) for fits in self.repeats]
        return replace(self, repeats=complete)._weights_in_own_arm(among)

    def mean_propensity(self) -> FloatArray:
        return np.mean([fits.propensity for fits in self.repeats], axis=0)

    def probabilities(self) -> list[FloatArray]:
        return [fits.probability for fits in self.repeats]

    def overlap(self) -> pd.DataFrame:
        """For each arm, the share of rows below its bound, and its size once weighted."""
        return overlap_table(self.study, self.probabilities(), self.bounds, self.bounds)

    def unadjusted_propensity(self) -> FloatArray:
        """Each arm's share of the rows; or a trial's probabilities, if they differ by row."""
        study = self.study
        if study.trial is not None and not study.trial.uniform:
            return study.trial.probabilities
        sizes = np.bincount(study.arm, study.row_weights)
        return np.broadcast_to(sizes / sizes.sum(), (len(study.arm), len(sizes)))

    def unadjusted_fits(self) -> InitialFits:
        """Fits that use no covariate: each arm's mean outcome, share, and share observed."""
        study, propensity = self.study, self.unadjusted_propensity()
        weights = study.row_weights / propensity[np.arange(len(study.arm)), study.arm]
        seen = np.bincount(study.arm, weights * study.observed)
        totals = np.bincount(study.arm, weights * np.nan_to_num(study.outcome))
        return replace(
            self.repeats[0],
            outcome=np.broadcast_to(totals / seen, propensity.shape),
            propensity=propensity,
            observed=np.broadcast_to(seen / np.bincount(study.arm, weights), propensity.shape),
        )

    def groups(self, among: Population) -> Groups:
        study = self.study
        note = Note("balanced_to_everyone" if among is None else "balanced_to_overlap")
        if isinstance(among, int):
            note = Note("balanced_to_arm", arm=study.level(among))
        members = [study.arm == arm for arm in study.arms]
        return Groups(study, members, [self.balancing_weights(among)] * len(members), note)

    def _weights_in_own_arm(self, among: Population) -> FloatArray:
        """Each row's inverse-probability weight in its own arm, averaged over the repeats."""
        arm, weights = self.study.arm, np.zeros(len(self.study.arm))
        for fits, k in product(self.repeats, self.study.arms):
            weights[arm == k] += residual_weights(fits, self.bounds, k, among)[arm == k]
        return weights / len(self.repeats)


class MeasuredOnce(Analysis):
    """An analysis whose outcome is measured once, so that each mean can be made by itself."""

    @abstractmethod
    def mean(self, fits: Any, weights: FloatArray, key: Mean) -> InfluenceEstimate:
        """From one repeat's ``fits``. A row whose weight is zero is outside the population."""

    def means(self, keys: Sequence[Mean], rows: BoolArray) -> Iterator[list[InfluenceEstimate]]:
        weights = self.study.row_weights * rows
        return ([self.mean(fits, weights, key) for fits in self.repeats] for key in keys)


class OverTime(Analysis):
    """An analysis whose estimands are at a `Horizon`."""

    @property
    @abstractmethod
    def causes(self) -> Causes: ...

    @abstractmethod
    def time_level(self, time: Any) -> Level:
        """The time of a horizon, as a value of the user's column."""

    @abstractmethod
    def horizon_columns(self, at: Horizon) -> dict[str, Any]:
        """The leading columns of its rows in a table."""


def estimate(analyses: Sequence[Analysis], estimands: Sequence[Estimand]) -> list[Inferred]:
    """The estimates of one analysis, or the pooled ones of several."""
    return list(map(combine, zip(*(one.estimate(estimands) for one in analyses), strict=True)))


class RiskCurve(NamedTuple):
    """The estimand at each time, and a ``table`` with a row for each."""

    estimands: Sequence[Estimand]
    table: pd.DataFrame


def risk_curves(
    analyses: Sequence[Analysis], cause: int | None, times: Sequence[Any]
) -> list[RiskCurve]:
    """Each arm's risk, and its difference from the reference's.

    A simultaneous band reaches far into the tails, and a curve's start rests on few events or none.
    A normal interval fails there, so the band always takes exact binomial limits.
    """
    by_time = [analyses[0].estimands(Horizon(time, cause)) for time in times]
    series = [own for own in zip(*by_time, strict=True) if not own[0].contrast.ratio]
    by_analysis = [list(_estimate_series(analysis, series)) for analysis in analyses]
    return [
        RiskCurve(estimands, curve_table(curves, exact=True))
        for estimands, *curves in zip(series, *by_analysis, strict=True)
    ]


def unadjusted_values(analyses: Sequence[Analysis], estimands: Sequence[Estimand]) -> FloatArray:
    """The estimates with no covariates, in order of time, averaged over the data sets."""
    values = [
        [repeats[0].value for _, repeats in analysis.unadjusted().influence_estimates(estimands)]
        for analysis in analyses
    ]
    return np.mean(values, axis=0)


def _estimate_series(analysis: Analysis, series: Sequence[Sequence[Estimand]]) -> Iterator[Curve]:
    """For each series, its estimates and their covariance, from one pass through time."""
    design, found, totals = analysis.design, {}, {}
    for one, repeats in analysis.influence_estimates([one for own in series for one in own]):
        variances = list(map(design.variance, repeats))
        found[one] = infer(repeats, design, analysis.level, one.scale, variances)
        totals[one] = np.mean([own.totals for own in variances], axis=0, dtype=np.float32)
    for estimands in series:
        rows = np.array([totals[one] for one in estimands], dtype=np.float64)
        yield [found[one] for one in estimands], rows @ rows.T
