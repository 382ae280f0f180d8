"""The arms' risks, times lost or restricted means at one time, and their contrasts."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from hapc_causal._runtime.arrays import BoolArray, FloatArray
from hapc_causal.causal.inference import Estimate
from hapc_causal.causal.keys import Key
from hapc_causal.reporting.estimates import Estimates
from hapc_causal.reporting.modification import Modification
from hapc_causal.reporting.page import Page
from hapc_causal.reporting.subgroups import Subgroups
from hapc_causal.reporting.summary import comparison
from hapc_causal.reporting.survival_summary import describe_key, describe_measure, measure_rows
from hapc_causal.survival.analysis import SurvivalAnalysis
from hapc_causal.survival.cautions import subgroup_cautions


@dataclass(frozen=True, eq=False, repr=False)
class SurvivalEstimates(Estimates, Modification):
    """What :meth:`SurvivalResult.risk`, ``time_lost`` and ``rmst`` return.

    ``estimates[estimand]`` is an :class:`Estimate`: "EY0" and "EY1" for the arms, "ATE" for their
    difference, and for their ratio "RR" of a risk or "MR" of a mean time. With several arms, name
    the one to compare with the reference, ``estimates["ATE", level]``, or any two,
    ``estimates["ATE", level, other]``.
    """

    _analysis: SurvivalAnalysis
    _estimates: Mapping[Key, Estimate]

    def _label(self, key: Key) -> str:
        return describe_key(self._analysis.study, key)

    def _outcome(self) -> str:
        return f"the {describe_measure(self._analysis.follow_up, self._analysis.measure)}"

    def _weights(self, key: Key) -> FloatArray:
        return self._analysis.known_weights()

    def _cautions_within(self, rows: BoolArray, key: Key) -> list[str]:
        return subgroup_cautions(self._analysis, rows, key.arms)

    def subgroups(self, by: Any, estimand: Any = "ATE") -> Subgroups:
        """Estimate this effect within subgroups, and test whether it differs between them.

        Parameters
        ----------
        by : column name, Series or array of shape (len(df),)
            A covariate in ``W``, or values that are a function of ``W``.
        estimand : str or (str, level), default="ATE"
            The difference or the ratio.

        Returns
        -------
        Subgroups
            The estimates and the test.
        """
        groups = super().subgroups(by, estimand)
        return replace(groups, _comparison=f"{groups._comparison} on {self._outcome()}")

    def _page(self) -> Page:
        analysis = self._analysis
        title = f"Effect of {analysis.study.treatment_name} on {self._outcome()}"
        head, _, *rows = measure_rows(analysis, {analysis.measure: self._estimates})
        return Page(title, comparison(analysis.study), [head, *rows], [])
