"""The base class of every ``result.diagnostics``, and the diagnostics of the propensity score."""

import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hapc_causal.causal.analysis import ArmAnalysis
from hapc_causal.causal.estimands import DIFFERENCES
from hapc_causal.data.notes import Note
from hapc_causal.report import plots
from hapc_causal.report.summary import Figure
from hapc_causal.report.table_one import balance
from hapc_causal.report.wording import SMALLEST_CELL, Wording

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Checks:
    """Diagnostic tables, each averaged over the repeats and over any imputed data sets."""

    _analyses: Sequence[Any]
    _wording: Wording

    def _mean(self, tabulate: Callable[[Any], pd.DataFrame], *keys: str) -> pd.DataFrame:
        """The mean of each data set's table, whose rows are matched by the columns ``keys``."""
        first, *others = map(tabulate, self._analyses)
        if not others:
            return first
        return pd.concat([first, *others]).groupby(list(keys), sort=False, as_index=False).mean()

    def _by_covariate(self, tabulate: Callable[[Any], pd.DataFrame]) -> pd.DataFrame:
        """The mean of tables that have a row for each encoded covariate, with their names."""

        def named(analysis: Any) -> pd.DataFrame:
            columns = list(analysis.study.balance_columns())
            names = pd.DataFrame(
                [(Wording()(name), self._wording(name)) for name, _ in columns],
                columns=["unlabelled", "covariate"],
            )
            shown = [not self._wording.withholds(values) for _, values in columns]
            return names.join(tabulate(analysis)).loc[shown]

        # Two covariates may have been given the same label.
        return self._mean(named, "unlabelled", "covariate").drop(columns="unlabelled")

    def __repr__(self) -> str:
        names = (f"{name}()" for name in dir(self) if not name.startswith("_"))
        return textwrap.fill(f"Diagnostics, with the methods {', '.join(names)}.", 100)


class WeightingDiagnostics(Checks):
    """Overlap, weights and balance, for a treatment that has a propensity score."""

    def overlap(self) -> pd.DataFrame:
        """Summarise the propensity of each arm, among the rows of each arm.

        Returns
        -------
        DataFrame
            For each ``propensity_of`` an arm ``among`` an arm: ``min``, ``5%``, ``median``,
            ``95%`` and ``max``.
        """
        return self._mean(_overlap, "propensity_of", "among")

    def weights(self) -> pd.DataFrame:
        """Summarise the inverse-probability weights.

        Returns
        -------
        DataFrame
            For each ``arm``: its ``n_rows`` with an outcome; the ``bound`` on its probability;
            the ``share_at_bound`` of all rows; its ``effective_size`` once weighted; and the
            ``largest_weight_share`` that one of its rows has.
        """
        return self._mean(_weights, "arm")

    def balance(self, estimand: Any = "ATE") -> pd.DataFrame:
        """Compare an arm's covariates with the reference's, before and after weighting.

        Parameters
        ----------
        estimand : str or (str, level), default="ATE"
            "ATE", "ATT", "ATC" or "ATO": whose weights to use.

        Returns
        -------
        DataFrame
            Each encoded ``covariate``'s standardised mean difference, ``before`` and ``after``.
            It is NaN for a covariate that is missing throughout an arm.
        """
        found = self._analyses[0].find(estimand, DIFFERENCES)
        return self._by_covariate(partial(balance, found))

    def plot_overlap(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the propensity by arm; with several arms, each one's among all rows."""
        study = self._analyses[0].study
        arm = np.concatenate([analysis.study.arm for analysis in self._analyses])
        propensity = np.vstack([one.mean_propensity() for one in self._analyses])
        samples, whose = list(propensity.T), "the arm, all rows"
        if len(study.arms) == 2:
            samples = [propensity[arm == k, 1] for k in (0, 1)]
            whose = self._wording(study.level(1))
        names = plots.arm_names(study, self._wording)
        smallest = SMALLEST_CELL * len(self._analyses) if self._wording.private else 0
        return plots.overlap(names, samples, f"Probability of {whose}", smallest, ax)

    def plot_weights(self, ax: "Axes | None" = None) -> "Axes":
        """Plot :meth:`weights`: each arm's effective size, and the share of rows at its bound."""
        treatment = self._wording.name(self._analyses[0].study.treatment_name)
        return plots.weights(self.weights(), treatment, ax)

    def plot_balance(self, estimand: Any = "ATE", ax: "Axes | None" = None) -> "Axes":
        """Plot :meth:`balance`, for the 30 least balanced covariates at most."""
        return plots.balance(self.balance(estimand), ax)

    def _overlap_figure(self) -> Figure:
        fewest = self._analyses[0].study.arm_sizes.min()
        return Figure(Note("overlap_figure"), self.plot_overlap, fewest)


def _overlap(analysis: ArmAnalysis) -> pd.DataFrame:
    study, propensity = analysis.study, analysis.mean_propensity()
    levels = list(enumerate(study.arm_levels))
    rows = [
        (level, among, *np.quantile(propensity[study.arm == k, arm], [0, 0.05, 0.5, 0.95, 1]))
        for arm, level in (levels[1:] if len(levels) == 2 else levels)
        for k, among in levels
    ]
    columns = ["propensity_of", "among", "min", "5%", "median", "95%", "max"]
    return pd.DataFrame(rows, columns=columns)


def _weights(analysis: ArmAnalysis) -> pd.DataFrame:
    study, sizes = analysis.study, np.bincount(analysis.study.arm[analysis.study.observed])
    table = pd.DataFrame({"arm": list(study.arm_levels), "n_rows": sizes, "bound": analysis.bounds})
    return table.join(analysis.overlap())
