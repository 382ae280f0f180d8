"""An analysis of a treatment that is given once, and so has a propensity for each arm."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from hapc_causal._facts import say
from hapc_causal._runtime.arrays import FloatArray
from hapc_causal.analysis.base import Analysis, Groups
from hapc_causal.analysis.estimands import Estimand
from hapc_causal.analysis.weights import Population, residual_weights
from hapc_causal.crossfit.nuisances import InitialFits


@dataclass(frozen=True, eq=False)
class ArmAnalysis(Analysis):
    repeats: Sequence[InitialFits]

    @abstractmethod
    def weights(self, estimand: Estimand) -> FloatArray:
        """Each row's weight in its own arm; zero if its outcome is not known."""

    def weight_columns(self, estimand: Estimand) -> dict[str, Any]:
        study = self.study
        return {
            "arm": pd.Index(study.arm_levels, tupleize_cols=False)[study.arm].array,
            "weight": self.weights(estimand) * np.isin(study.arm, estimand.arms),
        }

    def own_weights(self, among: Population) -> FloatArray:
        """Each row's inverse-probability weight in its own arm, averaged over the repeats."""
        arm, weights = self.study.arm, np.zeros(len(self.study.arm))
        for fits, k in product(self.repeats, self.study.arms):
            weights[arm == k] += residual_weights(fits, self.bounds, k, among)[arm == k]
        return weights / len(self.repeats)

    def balancing_weights(self, among: Population) -> FloatArray:
        """What makes each row's arm stand for the population, whether or not it has an outcome."""
        complete = [replace(fits, observed=None) for fits in self.repeats]
        return replace(self, repeats=complete).own_weights(among)

    def mean_propensity(self) -> FloatArray:
        return np.mean([fits.propensity for fits in self.repeats], axis=0)

    def crude_fits(self) -> InitialFits:
        """Those with no covariates."""
        study, shape = self.study, self.repeats[0].outcome.shape
        sizes = np.bincount(study.arm, study.row_weights)
        seen = np.bincount(study.arm, study.row_weights * study.observed)
        totals = np.bincount(study.arm, study.row_weights * np.nan_to_num(study.outcome))
        return replace(
            self.repeats[0],
            outcome=np.broadcast_to(totals / seen, shape),
            propensity=np.broadcast_to(sizes / sizes.sum(), shape),
            observed=np.broadcast_to(seen / sizes, shape),
        )

    def groups(self, among: Population) -> Groups:
        study = self.study
        population = say("everyone") if among is None else say("the overlap population")
        if isinstance(among, int):
            population = say("the rows with {}", study.describe_arm(among))
        return Groups(
            study,
            [study.arm == arm for arm in study.arms],
            [self.balancing_weights(among)] * len(study.arms),
            say("Weighting by the fitted propensity makes each arm stand for {}.", population),
        )
