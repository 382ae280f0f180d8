"""One estimate from several imputed data sets."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from hapc_causal.causal.keys import MEANS, Key
from hapc_causal.causal.pooling import PooledEstimate, rubins_rules
from hapc_causal.reporting.estimates import Estimates, Indexed, keyed_table
from hapc_causal.reporting.page import Page, Table
from hapc_causal.reporting.references import with_references
from hapc_causal.reporting.result import CausalResult
from hapc_causal.reporting.tables import cell_rows, headings

_RULES = (
    "Rubin's rules (Rubin, 1987), with ratios on the log scale and small-sample degrees of freedom "
    "(Barnard and Rubin, 1999)"
)


@dataclass(frozen=True, eq=False, repr=False)
class PooledEstimates(Indexed):
    """Estimates that :func:`~hapc_causal.pool` combined, indexed like those of one result.

    Each is a :class:`~hapc_causal.causal.pooling.PooledEstimate`.
    """

    _results: Sequence[Estimates]

    def __getitem__(self, estimand: Any) -> PooledEstimate:
        return self._estimate(self._find(estimand))

    def _find(self, estimand: Any) -> Key:
        # An imputed outcome may be negative, and so have no ratio of means, in only some of them.
        key, *_ = (result._find(estimand) for result in self._results)
        return key

    def _estimate(self, key: Key) -> PooledEstimate:
        first = self._results[0]._analysis
        most = len(first.study.arm) - 1
        dfs = [min(result._analysis.degrees_of_freedom(key), most) for result in self._results]
        estimates = [result._estimate(key) for result in self._results]
        scale = first.scale(key)
        return rubins_rules(estimates, float(np.mean(dfs)), first.level, scale, first.design)

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the estimates.

        Returns
        -------
        DataFrame
            The rows and columns of one result's table, with the degrees of freedom ``df`` and the
            fraction of ``missing_information``.
        """
        keys = list(self._results[0]._estimates)
        estimates = [self._estimate(key) for key in keys]
        return keyed_table(self._results[0]._analysis.study, keys, estimates).assign(
            df=[one.df for one in estimates],
            missing_information=[one.missing_information for one in estimates],
        )

    def _page(self) -> Page:
        title = self._results[0]._page().title
        return pooled_page(title, [()] * len(self._results), (), pooled_rows([self]))


@dataclass(frozen=True, eq=False, repr=False)
class PooledResult(PooledEstimates):
    """What :func:`~hapc_causal.pool` makes of the results of ``tmle`` or ``aipw``.

    It is indexed like one of them, and gives a :class:`~hapc_causal.causal.pooling.PooledEstimate`.
    """

    _results: Sequence[CausalResult]

    @property
    def notes(self) -> tuple[str, ...]:
        """The notes of all the results, each once."""
        return all_notes(result.notes for result in self._results)

    def methods(self, estimands: Any = None) -> str:
        """Describe the pooling and the analysis. How you imputed is for you to add.

        Parameters
        ----------
        estimands : estimand or list of them, default=None
            As in :meth:`hapc_causal.CausalResult.methods`.

        Returns
        -------
        str
            The paragraph on one line, and after an empty line the works that it cites.
        """
        return pooled_methods(len(self._results), self._results[0]._paragraph(estimands))

    def _page(self) -> Page:
        first, cautions = self._results[0], [result._cautions for result in self._results]
        notes = first._analysis.study.notes
        return pooled_page(first._page().title, cautions, notes, pooled_rows([self]))


def pooled_rows(pooled: Sequence[PooledEstimates]) -> Table:
    """One table of what the summary of each shows."""
    shown = [(each, key) for each in pooled for key in each._results[0]._estimates]
    estimates = [each._estimate(key) for each, key in shown]
    cells = cell_rows(estimates, [key.name not in MEANS for _, key in shown])
    rows = [["", *headings(pooled[0]._results[0]._analysis.level), "df", "FMI"]]
    for (each, key), one, row in zip(shown, estimates, cells, strict=True):
        lost = [f"{one.df:,.0f}", f"{one.missing_information:.0%}"] if one.df > 0 else ["", ""]
        rows.append([each._results[0]._label(key), *row, *lost])
    return rows


def all_notes(notes: Iterable[Iterable[str]]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(chain.from_iterable(notes)))


def pooled_methods(n_results: int, first_paragraph: str) -> str:
    return with_references(
        f"Missing values were multiply imputed. We analysed each of {n_results} completed data "
        f"sets in the same way, and pooled the estimates by {_RULES}. What follows describes the "
        f"analysis of the first. {first_paragraph}"
    )


def pooled_page(
    title: str,
    cautions: Sequence[Sequence[str]],
    notes: Sequence[str],
    table: Table,
    further: Table = (),
) -> Page:
    """Of each result's ``cautions``, it shows those of the first that has any.

    The ``notes`` are those of the first data set.
    """
    warned = [own for own in cautions if own]
    facts = [("Warning", text) for own in warned[:1] for text in own]
    if warned:
        count = f"{len(warned)} of the {len(cautions)} data sets"
        facts.append(("Note", f"There were warnings for {count}. All are in .notes."))
    facts += [("Note", f"In the first data set: {note}") for note in notes]
    pooling = f"{_RULES}. FMI is the fraction of missing information."
    lead = f"Pooled over {len(cautions)} imputed data sets."
    return Page(title, lead, table, [*facts, ("Pooling", pooling)], further=further)
