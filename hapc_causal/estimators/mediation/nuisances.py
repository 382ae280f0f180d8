"""Cross-fitting the models that natural effects need. None is a density of the mediators."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from hapc_causal._runtime.arrays import FloatArray, IntArray
from hapc_causal.crossfit.choosing import Models, approximations
from hapc_causal.crossfit.dispatch import FittingOptions, Split, cross_fit
from hapc_causal.crossfit.folds import Folds
from hapc_causal.crossfit.models import Model, out_of_fold, selection_table
from hapc_causal.crossfit.nuisances import InitialFits
from hapc_causal.estimators.mediation.reading import Mediators
from hapc_causal.sample.study import Study

# The names of the two nuisances that `tmle` does not have.
NESTED, REVEALED = "nested outcome", "mediated propensity"
_FoldFits = dict[str, tuple[FloatArray, pd.DataFrame]]


@dataclass(frozen=True)
class MediationFits(InitialFits):
    """The ``outcome`` and ``observed`` are given the mediators too, and the ``propensity`` is not.

    Attributes
    ----------
    revealed : (n, n_arms) array
        Each arm's probability, given the mediators and the covariates.
    nested : (n, n_arms, n_arms) array
        At [:, a, b], the mean of the outcome's fit under a, given the covariates, in arm b.
    """

    revealed: FloatArray
    nested: FloatArray


def fit_mediation(
    study: Study, mediators: Mediators, folds: IntArray, options: FittingOptions
) -> list[MediationFits]:
    before, after = Models(study, options), Models(mediators.added_to(study), options)
    regressions, classifications = (
        [models.choose(learner, option) for models in (before, after)]
        for learner, option in [
            (options.outcome_learner, "outcome_learner"),
            (options.propensity_learner, "propensity_learner"),
        ]
    )
    data = _Responses(study.arm, len(study.arms), study.outcome, study.binary_outcome)
    jobs = {
        "outcome": partial(data.fit_outcome, regressions[0], regressions[1]),
        "propensity": partial(data.fit_arm, "propensity", classifications[0]),
        REVEALED: partial(data.fit_arm, REVEALED, classifications[1]),
    }
    models = [*regressions, *classifications]
    if not study.observed.all():
        models.append(after.choose(options.observation_learner, "observation_learner"))
        jobs["observation"] = partial(data.fit_observation, models[-1])

    repeats = []
    for fold, fitted in zip(folds, cross_fit(jobs, Folds(folds), options), strict=True):
        by_name = {name: [one[name] for one in own] for own in fitted.values() for name in own[0]}
        values = {name: out_of_fold(fold, [one[0] for one in own]) for name, own in by_name.items()}
        tables = {name: [one[1] for one in own] for name, own in by_name.items()}
        repeats.append(
            MediationFits(
                values["outcome"],
                values["propensity"],
                values.get("observation"),
                values[REVEALED],
                values[NESTED],
                fold=fold,
                selection=selection_table(tables),
                **approximations(models),
            )
        )
    return repeats


@dataclass(frozen=True)
class _Responses:
    arm: IntArray
    n_arms: int
    outcome: FloatArray
    binary: bool

    def fit_outcome(self, before: Model, after: Model, split: Split) -> _FoldFits:
        """The nested regressions are of this fold's own fit, so no held-out outcome enters them."""
        arms = self.arm, self.n_arms, split
        outcome = after.fit_means(self.outcome, *arms, logistic=self.binary)
        targets = np.full((len(self.arm), self.n_arms), np.nan)
        targets[split.train] = outcome.at_rows(split.train)
        nested = [before.fit_means(target, *arms, logistic=self.binary) for target in targets.T]
        return {
            "outcome": (outcome.at_rows(split.test), outcome.selection),
            NESTED: (
                np.stack([fit.at_rows(split.test) for fit in nested], axis=1),
                pd.concat([fit.selection for fit in nested]),
            ),
        }

    def fit_arm(self, name: str, model: Model, split: Split) -> _FoldFits:
        fit = model.fit_probabilities(
            self.arm, self.n_arms, split, self.outcome, logistic=self.binary
        )
        return {name: (fit.at_rows(split.test), fit.selection)}

    def fit_observation(self, model: Model, split: Split) -> _FoldFits:
        fit = model.fit_observed(~np.isnan(self.outcome), self.arm, self.n_arms, split)
        return {"observation": (fit.at_rows(split.test), fit.selection)}
