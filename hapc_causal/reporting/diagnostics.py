"""Tables and plots for checking an analysis."""

from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hapc_causal.causal.cautions import overlap_table
from hapc_causal.causal.estimands import Analysis
from hapc_causal.causal.keys import DIFFERENCES
from hapc_causal.fitting.options import check_choice
from hapc_causal.reporting import checks, plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class WeightingDiagnostics:
    """The checks of the propensity, which every kind of outcome has."""

    _analysis: Analysis

    def overlap(self) -> pd.DataFrame:
        """Summarise the propensity of each arm, among the rows of each arm.

        Returns
        -------
        DataFrame
            For each ``propensity_of`` an arm ``among`` an arm: ``min``, ``5%``, ``median``,
            ``95%`` and ``max``.
        """
        study, propensity = self._analysis.study, checks.mean_propensity(self._analysis)
        levels = list(enumerate(study.arm_levels))
        rows = [
            (level, among, *np.quantile(propensity[study.arm == k, arm], [0, 0.05, 0.5, 0.95, 1]))
            for arm, level in levels[len(levels) == 2 :]
            for k, among in levels
        ]
        columns = ["propensity_of", "among", "min", "5%", "median", "95%", "max"]
        return pd.DataFrame(rows, columns=columns)

    def weights(self) -> pd.DataFrame:
        """Summarise the inverse-probability weights.

        Returns
        -------
        DataFrame
            For each ``arm``: its ``n_rows`` with an outcome; the ``bound`` on its probability;
            the ``share_at_bound`` of all rows; its ``effective_size`` once weighted; and the
            ``largest_weight_share`` that one of its rows has.
        """
        study, bounds = self._analysis.study, self._analysis.bounds
        sizes = np.bincount(study.arm[study.observed])
        table = pd.DataFrame({"arm": list(study.arm_levels), "n_rows": sizes, "bound": bounds})
        return table.join(overlap_table(self._analysis, bounds))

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
        return checks.balance(self._analysis, self._analysis.find(estimand, DIFFERENCES))

    def plot_overlap(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the propensity by arm; with several arms, each one's among all rows."""
        study, propensity = self._analysis.study, checks.mean_propensity(self._analysis)
        names = [study.describe_arm(arm) for arm in range(len(study.arm_levels))]
        if len(names) > 2:
            return plots.overlap(names, list(propensity.T), "Probability of the arm, all rows", ax)
        samples = [propensity[study.arm == arm, 1] for arm in (0, 1)]
        return plots.overlap(names, samples, f"Probability of {names[1]}", ax)

    def plot_weights(self, ax: "Axes | None" = None) -> "Axes":
        """Plot :meth:`weights`: each arm's effective size, and the share of rows at its bound."""
        return plots.weights(self.weights(), str(self._analysis.study.treatment_name), ax)

    def plot_balance(self, estimand: Any = "ATE", ax: "Axes | None" = None) -> "Axes":
        """Plot :meth:`balance`, for the 30 least balanced covariates at most."""
        return plots.balance(self.balance(estimand), ax)

    def __repr__(self) -> str:
        names = (f"{name}()" for name in dir(self) if not name.startswith("_"))
        return f"Diagnostics, with the methods {', '.join(names)}."


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics(WeightingDiagnostics):
    """Checks of an analysis, reached as ``result.diagnostics``.

    Each table is a new data frame, averaged over the repeats. Each ``plot_`` method draws on
    ``ax``, or on a new figure, and returns the axes.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from hapc_causal import tmle
    >>> rng = np.random.default_rng(0)
    >>> df = pd.DataFrame({"w": rng.uniform(size=300), "y": rng.normal(size=300)})
    >>> df["a"] = rng.uniform(size=300) < 0.2 + 0.6 * df["w"]
    >>> balance = tmle(df, "a", "y", "w").diagnostics.balance().iloc[0]
    >>> bool(abs(balance["after"]) < abs(balance["before"]))
    True
    """

    def calibration(self, n_bins: int = 10) -> pd.DataFrame:
        """Compare predictions with what happened, in bins of equal size.

        Parameters
        ----------
        n_bins : int, default=10
            Bins for each nuisance. With several arms, all their propensities are pooled.

        Returns
        -------
        DataFrame
            For each ``nuisance`` and ``bin``: its ``count``, and the mean ``predicted`` and
            ``observed``.
        """
        return checks.calibration(self._analysis, _positive("n_bins", n_bins))

    def risks(self) -> pd.DataFrame:
        """Score the initial fits. The risk is held out unless ``n_folds=1``.

        Returns
        -------
        DataFrame
            For each ``nuisance``: the ``loss``, the fit's ``risk``, and the ``risk_of_mean``.
        """
        return checks.held_out_risks(self._analysis)

    def risk_by_order(self) -> pd.DataFrame:
        """Profile the risk within the training folds over interaction orders.

        Returns
        -------
        DataFrame
            For each ``nuisance`` and ``max_degree``: the best member's ``risk``, its
            ``ratio_to_best`` order in the same fold, and the ``n_folds`` that tried it. A kernel
            with every order counts as the number of encoded columns. Your own learners and
            predictions have no rows.
        """
        return checks.risk_by_order(self._analysis)

    def influential_rows(self, estimand: Any = "ATE", n_rows: int = 10) -> pd.DataFrame:
        """List the rows that move an estimate most.

        Parameters
        ----------
        estimand : str or (str, level), default="ATE"
            The estimate.
        n_rows : int, default=10
            How many.

        Returns
        -------
        DataFrame
            By the index of ``df``: the ``arm``, ``outcome``, ``predicted`` outcome and
            ``propensity`` of that arm; the ``pull``, by about which the estimate (for a ratio,
            its log) would fall without the row; and the row's ``variance_share``.
        """
        table = checks.influence(self._analysis, self._analysis.find(estimand))
        order = np.argsort(-table["variance_share"].to_numpy(), kind="stable")
        return table.iloc[order[: _positive("n_rows", n_rows)]]

    def plot_calibration(self, nuisance: str = "propensity", ax: "Axes | None" = None) -> "Axes":
        """Plot :meth:`calibration` for "outcome", "propensity" or "observation", with its risk."""
        table, risks = self.calibration(), self.risks().set_index("nuisance")
        check_choice("nuisance", nuisance, list(risks.index))
        return plots.calibration(table[table["nuisance"] == nuisance], risks.loc[nuisance], ax)

    def plot_risk_by_order(self, ax: "Axes | None" = None) -> "Axes":
        """Plot :meth:`risk_by_order`."""
        table = self.risk_by_order()
        if table.empty:
            raise ValueError(
                "No order was tried: every fit came from your learners or predictions."
            )
        return plots.risk_by_order(table, ax)

    def plot_influential_rows(
        self, estimand: Any = "ATE", n_rows: int = 10, ax: "Axes | None" = None
    ) -> "Axes":
        """Plot :meth:`influential_rows`."""
        name = self._analysis.find(estimand).name
        return plots.influential_rows(self.influential_rows(estimand, n_rows), name, ax)


def _positive(option: str, value: Any) -> int:
    if not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{option} must be a positive integer, not {value!r}.")
    return int(value)
