"""Risks and restricted means from several imputed data sets."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from hapc_causal.reporting.page import Page, Printed
from hapc_causal.reporting.pooled import (
    PooledEstimates,
    all_notes,
    pooled_methods,
    pooled_page,
    pooled_rows,
)
from hapc_causal.reporting.survival_result import SurvivalResult
from hapc_causal.reporting.survival_summary import main_measures, under_names
from hapc_causal.survival.analysis import Measure


@dataclass(frozen=True, eq=False, repr=False)
class PooledSurvivalResult(Printed):
    """What :func:`~hapc_causal.pool` makes of the results of :func:`~hapc_causal.survival_tmle`.

    Its methods take the arguments of those of a :class:`~hapc_causal.SurvivalResult`.
    """

    _results: Sequence[SurvivalResult]

    def risk(self, time: Any, cause: Any = None) -> PooledEstimates:
        """Pool the chance of having had a ``cause`` by a ``time``."""
        return PooledEstimates([result.risk(time, cause) for result in self._results])

    def time_lost(self, time: Any, cause: Any = None) -> PooledEstimates:
        """Pool the mean time lost to a ``cause`` by a ``time``."""
        return PooledEstimates([result.time_lost(time, cause) for result in self._results])

    def rmst(self, time: Any) -> PooledEstimates:
        """Pool the mean survival time, restricted to a ``time``."""
        return PooledEstimates([result.rmst(time) for result in self._results])

    @property
    def notes(self) -> tuple[str, ...]:
        """The notes of all the results, each once."""
        return all_notes(result.notes for result in self._results)

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the estimates at the first result's times.

        Returns
        -------
        DataFrame
            The rows and columns of one result's table, with the degrees of freedom ``df`` and the
            fraction of ``missing_information``.
        """
        first = self._results[0]
        tables = [pooled.to_frame() for pooled in self._pool(list(first._estimates))]
        labels = first.to_frame()[["measure", "cause", "time"]]
        return labels.join(pd.concat(tables, ignore_index=True))

    def methods(self) -> str:
        """Describe the pooling and the analysis. How you imputed is for you to add.

        Returns
        -------
        str
            The paragraph on one line, and after an empty line the works that it cites.
        """
        return pooled_methods(len(self._results), self._results[0]._paragraph())

    def _pool(self, measures: Sequence[Measure]) -> Iterator[PooledEstimates]:
        # A cause's position may differ between the results, but not its label.
        label = self._results[0]._analysis.follow_up.label
        for kind, time, cause in measures:
            yield PooledEstimates([one._at(kind, time, label(cause)) for one in self._results])

    def _page(self) -> Page:
        first, tables = self._results[0], []
        follow_up = first._analysis.follow_up
        for measures in main_measures(follow_up, first._estimates):
            of_rows = [measure for measure in measures for _ in first._estimates[measure]]
            tables.append(under_names(follow_up, of_rows, pooled_rows(list(self._pool(measures)))))
        cautions, notes = [one._cautions for one in self._results], first._analysis.study.notes
        return pooled_page(first._page().title, cautions, notes, *tables)
