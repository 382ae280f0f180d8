"""Standardised differences between the arms, before and after weighting."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from hapc_causal._facts import Fact, named, say
from hapc_causal._runtime.arrays import FloatArray
from hapc_causal.analysis.arms import ArmAnalysis
from hapc_causal.analysis.estimands import Estimand
from hapc_causal.analysis.weights import population_of
from hapc_causal.sample.study import Study


def balance(analysis: ArmAnalysis, estimand: Estimand) -> pd.DataFrame:
    """Each encoded covariate's difference from the reference."""
    study, balancing = analysis.study, analysis.balancing_weights(population_of(estimand))
    before = [study.row_weights * (study.arm == arm) for arm in estimand.arms]
    after = [weights * balancing for weights in before]
    rows = [
        (str(name), *standardised_differences(values, before, after))
        for name, values in balance_columns(study)
    ]
    return pd.DataFrame(rows, columns=["covariate", "before", "after"])


def standardised_differences(
    values: FloatArray, before: Sequence[FloatArray], after: Sequence[FloatArray]
) -> FloatArray:
    """Between two arms, given each one's weights, on the spread ``before`` balancing."""
    (mean0, variance0), (mean1, variance1) = (moments(values, w) for w in before)
    gaps = np.array([mean1 - mean0, np.diff([moments(values, w)[0] for w in after])[0]])
    # A column that is constant within each arm has only its overall spread.
    spread = (variance0 + variance1) / 2 or moments(values, before[0] + before[1])[1]
    return gaps / (np.sqrt(spread) or 1.0)


def moments(values: FloatArray, weights: FloatArray) -> tuple[float, float]:
    """The weighted mean and variance of the values that are not missing."""
    from statsmodels.stats.weightstats import DescrStatsW

    used = ~np.isnan(values) & (weights > 0)
    if not used.any():
        return np.nan, np.nan
    if np.ptp(values[used]) == 0:
        return values[used][0], 0.0
    described = DescrStatsW(values[used], weights[used])
    return float(described.mean), float(described.var)


def balance_columns(study: Study) -> Iterator[tuple[Fact, FloatArray]]:
    yield from zip(study.covariate_names, study.covariates.T, strict=True)
    for name, column in study.covariate_frame.items():
        if column.isna().any():
            yield say("{} is missing", named(name)), column.isna().to_numpy(dtype=float)
