"""The effect in another population, from a sample of its covariates (Dahabreh et al., 2020).

The study's rows and the target's are stacked, and the target is taken for one more arm. Let p be
the probability of being in the study, given the covariates. Arm a then has the propensity p g_a,
and the target has 1 - p. The target's mean under a is that arm's mean among the target's rows, just
as the ATT compares means among the treated, and its clever covariate is (1 - p) / (p g_a).
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hapc_causal._runtime.arrays import BoolArray, FloatArray
from hapc_causal.causal.analysis import Analysis
from hapc_causal.causal.estimands import Mean
from hapc_causal.causal.influence import InfluenceEstimate
from hapc_causal.causal.models import Models
from hapc_causal.causal.nuisances import InitialFits, Responses, cross_fit_rows
from hapc_causal.causal.weights import effective_size, propensity_bounds
from hapc_causal.checks.positivity import FEW_UNITS, LEAST_EFFECTIVE_SHARE, MOST_AT_BOUND
from hapc_causal.data.notes import Note, Notes
from hapc_causal.data.reading import read_sample
from hapc_causal.data.study import Study
from hapc_causal.estimators.point.analysis import PointAnalysis
from hapc_causal.estimators.point.diagnostics import clip_extreme_predictions

# A new value is outside the study's support if it is beyond a covariate's range by this share of
# that range. So is a row whose Mahalanobis distance is this multiple of the study's greatest.
_RANGE_MARGIN, _DISTANCE_RATIO = 0.25, 1.5


@dataclass(frozen=True, eq=False, kw_only=True)
class TransportAnalysis(PointAnalysis):
    """``study`` has the target's rows, as its last arm, and then those of the ``source``."""

    source: Study

    offered, reported = Analysis.offered, Analysis.reported

    @property
    def compared(self) -> Study:
        return self.source

    @property
    def in_target(self) -> BoolArray:
        return self.study.arm == len(self.source.arms)

    def mean(self, fits: InitialFits, weights: FloatArray, key: Mean) -> InfluenceEstimate:
        return super().mean(fits, weights, key._replace(among=len(self.source.arms)))

    def effective_size(self) -> float:
        """That of the study's rows with an outcome, once weighted to stand for the target."""
        of_target = self.mean_propensity()[:, -1]
        odds = of_target / (1 - of_target).clip(self.bounds[:-1].sum())
        return effective_size(self.study.row_weights * odds * self.study.observed)

    def cautions(self) -> list[Note]:
        """Whether the study fails to overlap the target."""
        study, target = self.study, self.in_target
        chance = 1 - self.mean_propensity()[target, -1]
        rare = chance < self.bounds[:-1].sum()
        rare |= outside_support(self.source.covariates, study.covariates[target])
        share = np.average(rare, weights=study.row_weights[target])
        size, unweighted = self.effective_size(), effective_size(study.row_weights * study.observed)
        if share <= MOST_AT_BOUND and size >= LEAST_EFFECTIVE_SHARE * unweighted:
            return []
        return [Note("poor_target_overlap", share=share, n=study.observed.sum(), size=size)]


def transport(
    analysis: PointAnalysis, target: Any, weights: Hashable, cluster: Hashable, notes: Notes
) -> TransportAnalysis:
    """Cross-fit the outcome and the chance of being in the study, with the call's own learners."""
    source, call, fitting = analysis.study, analysis.call, analysis.fitting
    if fitting is None:
        raise ValueError(
            "transport refits your outcome_learner and propensity_learner, which a pickled or "
            "copied result does not keep. Make the call again."
        )
    study, n_arms = _stacked(source, target, weights, cluster, notes), len(source.arms)
    in_target, rng = study.arm == n_arms, np.random.default_rng(call.seed)
    units = study.unit_codes[in_target]
    folds = [
        np.append(rng.permutation(units.max() + 1)[units] % analysis.n_folds, fits.fold)
        for fits in analysis.repeats
    ]

    models = Models(study, fitting)
    outcome = models.choose(fitting.outcome_learner, "outcome_learner")
    sampled = models.choose(fitting.propensity_learner, "propensity_learner")
    data = Responses(study.arm * ~in_target, n_arms, study.outcome, study.binary_outcome)
    jobs = {
        "outcome": partial(data.fit_fold, outcome, "outcome"),
        "target": partial(replace(data, arm=1 * in_target, n_arms=2).fit_fold, sampled, "target"),
    }
    repeats, fitted = [], cross_fit_rows(jobs, np.array(folds), fitting, "Transport")
    for found, chances in zip(fitted, analysis.probabilities(), strict=True):
        of_study, of_target = found.pop("target").T
        # The target's rows have no outcome, so their chances of each arm are never used.
        chances = of_study[:, None] * np.pad(chances, ((len(units), 0), (0, 0)), "mean")
        propensity = np.column_stack([chances, of_target])
        repeats.append(InitialFits(propensity=propensity, observed=None, **found))
    repeats, bounds = clip_extreme_predictions(study, repeats)[0], propensity_bounds(study)
    return TransportAnalysis(study, repeats, bounds, call, analysis.targeted, source=source)


def _stacked(
    source: Study, target: Any, weights: Hashable, cluster: Hashable, notes: Notes
) -> Study:
    """The target's rows and then the study's. If that has strata, the target is one more."""
    kept, sampling, units = read_sample(target, weights, cluster, notes)
    n_rows, n_units = len(units), units.max() + 1
    if n_units < FEW_UNITS:
        raise ValueError(
            f"target has only {n_units} {'rows' if cluster is None else 'clusters'}, and needs "
            f"{FEW_UNITS}. For the effects of a few rows, use result.conditional_effects()."
        )
    study = replace(
        source,
        covariates=np.vstack([source.encode(target, notes)[kept], source.covariates]),
        arm=np.append(np.full(n_rows, len(source.arms)), source.arm),
        arm_levels=(*source.arm_levels, "target"),
        outcome=np.append(np.full(n_rows, np.nan), source.outcome),
        index=pd.RangeIndex(n_rows + len(source.arm)),
        weights_name=source.weights_name or weights,
        n_sampled=source.n_sampled + n_units,
        # A trial's fits keep its probabilities, but nobody was randomised to the target.
        trial=None,
    )
    if np.ptp(sampling) or source.weights is not None:
        study = replace(study, weights=np.append(sampling / sampling.mean(), source.row_weights))
    if n_units < n_rows or source.cluster is not None:
        study = replace(study, cluster=np.append(units, n_units + source.unit_codes))
    if source.unit_strata is not None:
        strata = np.append(np.zeros(n_units, dtype=np.intp), 1 + source.unit_strata)
        study = replace(study, unit_strata=strata)
    return study


def outside_support(known: FloatArray, new: FloatArray) -> BoolArray:
    """The ``new`` rows that are far from all the ``known`` ones, or have a gap that none has."""
    outside = (np.isnan(new) & ~np.isnan(known).any(axis=0)).any(axis=1)
    centre = np.nan_to_num(pd.DataFrame(known).mean().to_numpy())
    known, new = np.nan_to_num(known - centre), np.nan_to_num(new - centre)
    margin = _RANGE_MARGIN * np.ptp(known, axis=0)
    outside |= ((new < known.min(axis=0) - margin) | (new > known.max(axis=0) + margin)).any(axis=1)
    scale = np.where(margin > 0, margin, 1.0)
    known, new = known / scale, new / scale
    precision = np.linalg.pinv(known.T @ known, 1e-10, hermitian=True)
    usual, squares = (np.sum(rows @ precision * rows, axis=1) for rows in (known, new))
    return outside | (squares > _DISTANCE_RATIO**2 * usual.max())
