"""The mediators, and the fits that are made with and without them."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from hapc_causal._runtime.arrays import FloatArray, IntArray
from hapc_causal.causal.folds import FittingOptions, Split
from hapc_causal.causal.models import Model, Models, approximations
from hapc_causal.causal.nuisances import FoldFit, InitialFits, Responses, cross_fit_rows
from hapc_causal.checks.study import read_study
from hapc_causal.checks.variables import check_restatement, note_strays
from hapc_causal.data.columns import Column, Numbers, as_measurement, read_column, stored
from hapc_causal.data.covariates import encode_covariates
from hapc_causal.data.frames import Frame, Rows
from hapc_causal.data.notes import Notes
from hapc_causal.data.study import Outcome, ReadingOptions, Study, read_outcome


@dataclass(frozen=True)
class Mediators(Outcome):
    """The outcome, and the mediators with their ``names``, encoded as covariates are."""

    names: list[Hashable]
    encoded: FloatArray


def read_mediation(
    df: Any, A: Hashable, M: Any, Y: Hashable, W: Any, options: ReadingOptions
) -> tuple[Study, Mediators]:
    names = Frame(df).list_names(M, "M")
    if not names:
        raise ValueError("M is empty. Name one mediator or more; for the total effect, use tmle.")

    def read(rows: Rows, notes: Notes) -> Mediators:
        outcome = read_outcome(Y, options, rows, notes)
        columns = [_read_mediator(name, rows, notes) for name in names]
        check_restatement(columns, Numbers(Y, outcome.values), notes, "mediator_restates_outcome")
        try:
            encoded = encode_covariates(columns, len(outcome.values), notes)
        except ValueError as error:
            raise ValueError(f"M is read as W is, with the same limits. {error}") from error
        responses = outcome.responses | {
            one.name: one.values if isinstance(one, Numbers) else 1.0 * one.sorted().codes
            for one in columns
        }
        return Mediators(Y, outcome.values, outcome.levels, responses, names, encoded)

    return read_study(df, A, {"Y": [Y], "M": names}, W, options, read)


def _read_mediator(name: Hashable, rows: Rows, notes: Notes) -> Column:
    column = as_measurement(read_column(rows.of(name), name, notes), notes)
    if column.missing.any():
        raise ValueError(
            f"The mediator {name!r} is missing in {rows.describe(column.missing)}. What it would "
            "have carried cannot be told from the direct effect. Impute it several times and "
            f"pool the results; or if few rows lack it, pass df.dropna(subset=[{name!r}])."
        )
    if np.ptp(stored(column)) == 0:
        raise ValueError(
            f"The mediator {name!r} has only one value in the rows that are used, so no effect "
            "can pass through it. Leave it out of M."
        )
    note_strays(column, notes, response=True)
    return column


# The names of the two nuisances that `tmle` does not have.
NESTED, GIVEN_MEDIATORS = "nested outcome", "mediated propensity"


@dataclass(frozen=True)
class MediationFits(InitialFits):
    """The ``outcome`` and ``observed`` are given the mediators too, and the ``propensity`` is not.

    Attributes
    ----------
    propensity_given_mediators : (n, n_arms) array
        Each arm's probability, given the mediators and the covariates.
    nested : (n, n_arms, n_arms) array
        At [:, a, b], the mean of the outcome's fit under a, given the covariates, in arm b.
    """

    propensity_given_mediators: FloatArray
    nested: FloatArray

    def with_mediators_of(self, arms: list[int]) -> Self:
        """The fits whose usual weights give each arm a the mediators of b, its entry in ``arms``.

        Its propensity is then g_b e_a / e_b. A single entry serves every arm.
        """
        e = self.propensity_given_mediators.clip(np.finfo(float).eps)
        return replace(self, propensity=self.propensity[:, arms] * e / e[:, arms])


def fit_mediation(
    study: Study, mediators: Mediators, folds: IntArray, options: FittingOptions
) -> Iterator[MediationFits]:
    with_mediators = replace(study, covariates=np.hstack([study.covariates, mediators.encoded]))
    both, trial = (Models(study, options), Models(with_mediators, options)), study.trial
    q, q_mediated = (one.choose(options.outcome_learner, "outcome_learner") for one in both)
    g, g_mediated = (one.choose(options.propensity_learner, "propensity_learner") for one in both)
    models = {"propensity": g, GIVEN_MEDIATORS: g_mediated}
    if trial is not None:
        if trial.small_blocks and not (trial.stated or trial.uniform):
            raise ValueError(
                f"The arms' shares differ between the small blocks of {study.strata_name!r}, and "
                "the mediators' models must see that. Pass trial= a column of the probabilities."
            )
        del models["propensity"]
    if not study.observed.all():
        models["observation"] = both[1].choose(options.observation_learner, "observation_learner")
    data = Responses(study.arm, len(study.arms), study.outcome, study.binary_outcome)
    jobs: dict[str, Any] = {"outcome": partial(_fit_outcome, data, q, q_mediated)}
    jobs |= {name: partial(data.fit_fold, model, name) for name, model in models.items()}

    for found in cross_fit_rows(jobs, folds, options):
        if trial is not None:
            found["propensity"] = trial.probabilities
        found["observed"] = found.pop("observation", None)
        found["propensity_given_mediators"] = found.pop(GIVEN_MEDIATORS)
        yield MediationFits(**found, **approximations([q, q_mediated, *models.values()]))


def _fit_outcome(data: Responses, without: Model, with_mediators: Model, split: Split) -> FoldFit:
    """The nested regressions are of this fold's own fit, so no held-out outcome enters them."""
    arms = data.arm, data.n_arms, split
    outcome = with_mediators.fit_means(data.outcome, *arms, logistic=data.binary)
    targets = np.full((len(data.arm), data.n_arms), np.nan)
    targets[split.train] = outcome.at_rows(split.train)
    nested = [without.fit_means(target, *arms, logistic=data.binary) for target in targets.T]
    means = np.stack([fit.at_rows(split.test) for fit in nested], axis=1)
    return FoldFit(
        {"outcome": outcome.at_rows(split.test), "nested": means},
        {"outcome": outcome.selection, NESTED: pd.concat([fit.selection for fit in nested])},
    )
