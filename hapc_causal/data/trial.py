"""The design of a randomised trial: each row's chance of each arm, and what the strata are for.

Large strata become a covariate. Pairs and other small blocks cannot be learned from, but their
effects cancel within them, so each is one independent unit of the variance, as in a paired t test.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from itertools import compress
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats.contingency import crosstab

from hapc_causal._runtime.arrays import FloatArray, IntArray, first_rows
from hapc_causal.data.columns import Categories, Numbers, read_column
from hapc_causal.data.covariates import varies_within
from hapc_causal.data.frames import Frame, Rows
from hapc_causal.data.notes import Notes, listing
from hapc_causal.data.text import find_level, tidy_label

# Strata are small blocks if they average at most this many units, and are at least twice as many
# as that average, which leaves enough degrees of freedom.
_LARGEST_BLOCK = 10
# Probabilities that were written as 0.33 need not sum to exactly 1.
_ROUNDING = 0.021


@dataclass(frozen=True)
class Trial:
    """How the arms were assigned.

    Attributes
    ----------
    probabilities : (n, n_arms) array
        As they were ``stated``, or else each arm's share of the units in the row's stratum.
    unit : (n,) array
        A code for what was randomised: the row, or its cluster of the column ``cluster_name``.
    small_blocks : bool
        Whether the strata are too small to be a covariate.
    """

    probabilities: FloatArray
    stated: bool
    unit: IntArray
    cluster_name: Hashable
    small_blocks: bool

    @property
    def uniform(self) -> bool:
        """Whether every row had the same probabilities."""
        return bool(np.ptp(self.probabilities, axis=0).max() < 1e-12)


def probability_columns(frame: Frame, trial: Any) -> list[Hashable]:
    """The columns that the option ``trial`` names."""
    if trial is None or isinstance(trial, bool | np.bool_):
        return []
    sources = trial.values() if isinstance(trial, Mapping) else [trial]
    whole = [name for name in frame.names if isinstance(name, Integral)]
    return [one for one in sources if not isinstance(one, Real) or one in whole]


def read_trial(
    trial: Any,
    rows: Rows,
    arms: Categories,
    cluster: Categories | None,
    strata: Categories | None,
    named: list[Hashable],
) -> Trial:
    """From the option ``trial``, which is not false, and the columns that it has ``named``."""
    n_rows = len(arms.codes)
    stratum = np.zeros(n_rows, np.intp) if strata is None else strata.codes
    unit, cluster_name = np.arange(n_rows), None
    if cluster is not None:
        # The clusters' labels may start again in each stratum.
        nested = pd.factorize(stratum * len(cluster.levels) + cluster.codes)[0]
        if not varies_within(arms.codes, nested):
            unit, cluster_name = nested, cluster.name
    first = first_rows(unit)
    counts = crosstab(stratum[first], arms.codes[first]).count
    small = len(first) / len(counts) <= min(_LARGEST_BLOCK, len(counts) / 2)
    if not isinstance(trial, bool | np.bool_):
        return Trial(_stated(trial, rows, arms, named), True, unit, cluster_name, small)
    if strata and not counts.all():
        labels = listing(compress(strata.levels, ~counts.all(axis=1)))
        raise ValueError(
            f"Some strata of {strata.name!r} lack an arm ({labels}), so trial=True cannot find "
            "their probabilities. State the design's, as in trial=0.5, or merge those strata."
        )
    shares = counts / counts.sum(axis=1, keepdims=True)
    return Trial(shares[stratum], False, unit, cluster_name, small)


def _stated(trial: Any, rows: Rows, arms: Categories, named: list[Hashable]) -> FloatArray:
    """Each row's probability of each arm. One arm may be left out, and gets what remains."""
    sources = trial if isinstance(trial, Mapping) else {arms.levels[1]: trial}
    positions = [find_level(arms.levels, tidy_label(label)) for label in sources]
    if None in positions or not len(arms.levels) - 1 <= len(set(positions)) == len(positions):
        raise ValueError(
            f"trial must map the arms of {arms.name!r} ({listing(arms.levels, 20)}) to their "
            f"probabilities, each once, and not be {trial!r}. If all rows had the same, pass True."
        )
    chances = np.zeros((len(arms.codes), len(arms.levels)))
    for position, source in zip(positions, sources.values(), strict=True):
        if source in named:
            column = read_column(rows.of(source), source, Notes(), amounts=True)
            source = column.values if isinstance(column, Numbers) else np.nan
        chances[:, position] = source
    for position in set(range(len(arms.levels))) - set(positions):
        chances[:, position] = 1 - chances.sum(axis=1)
    total = chances.sum(axis=1, keepdims=True)
    if (wrong := ~((chances > 0) & (np.abs(total - 1) < _ROUNDING)).all(axis=1)).any():
        raise ValueError(
            f"trial={trial!r} must give every arm a probability between 0 and 1, with a sum of 1, "
            f"and does not in {rows.describe(wrong)}. Leave out rows that were not randomised."
        )
    return chances / total
