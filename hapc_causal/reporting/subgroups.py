"""Effects within subgroups."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from hapc_causal.causal.inference import Estimate
from hapc_causal.causal.keys import RATIOS
from hapc_causal.reporting import plots
from hapc_causal.reporting.page import Page, Printed
from hapc_causal.reporting.tables import cell_rows, estimate_table, headings
from hapc_causal.study.levels import find_level
from hapc_causal.study.notes import listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False)
class Subgroups(Printed):
    """An effect in each subgroup, as made by :meth:`CausalResult.subgroups`.

    ``subgroups[level]`` is one subgroup's :class:`Estimate`.

    Attributes
    ----------
    statistic : float
        Wald's statistic for the hypothesis that the effect is the same in every subgroup.
    df : int
        Its degrees of freedom.
    p_value : float
        Its p-value, from Hotelling's distribution if the variances have finite degrees of freedom.
    """

    statistic: float
    df: int
    p_value: float
    _by: str
    _estimand: str
    _comparison: str
    _confidence: float
    _levels: tuple[Any, ...]
    _sizes: tuple[int, ...]
    _estimates: tuple[Estimate, ...]

    def __getitem__(self, level: Any) -> Estimate:
        position = find_level(self._levels, level)
        if position is None:
            raise KeyError(f"The subgroups are {listing(self._levels, 20)}, not {level!r}.")
        return self._estimates[position]

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the effects.

        Returns
        -------
        DataFrame
            A row for each ``subgroup``: ``n_rows``, ``estimate``, ``std_error``, ``ci_lower``,
            ``ci_upper`` and ``p_value``.
        """
        return estimate_table(self._estimates, subgroup=self._levels, n_rows=self._sizes)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw a forest plot.

        Parameters
        ----------
        ax : Axes, default=None
            Where to draw; a new figure by default.

        Returns
        -------
        Axes
            The plot.
        """
        title = f"{self._estimand} of {self._comparison}"
        ratios = self._estimand in RATIOS
        return plots.forest(self._labels(), self._estimates, title, self._confidence, ratios, ax)

    def _labels(self) -> list[str]:
        return [f"{self._by} = {level}" for level in self._levels]

    def _page(self) -> Page:
        rows = zip(self._labels(), self._sizes, cell_rows(self._estimates), strict=True)
        table = [["", "Rows", *headings(self._confidence)]]
        table += [[label, f"{size:,}", *cells] for label, size, cells in rows]
        test = f"Wald statistic {self.statistic:.2f} on {self.df} df, p = {self.p_value:.2g}"
        plain = np.isclose(self.p_value, chdtrc(self.df, self.statistic), rtol=1e-9, atol=0)
        test += "." if plain else ", with Hotelling's small-sample correction."
        if np.isnan(self.statistic):
            test = "Not tested: a subgroup's ratio is undefined, as a risk in it is 0 or 1."
        title = f"{self._estimand} by {self._by}"
        return Page(title, f"Effect of {self._comparison}.", table, [("Heterogeneity", test)])
