"""A titled table with notes, laid out for a terminal or for a notebook."""

import textwrap
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from hapc_causal._facts import Table, Wording
from hapc_causal.render.html import fill

_WIDTH = 96


@dataclass(frozen=True)
class Page:
    """Each of ``tables`` starts with its headings. Each of ``facts`` is a label and a sentence."""

    title: str
    lead: str
    tables: Sequence[Table]
    facts: Sequence[tuple[str, str]] = ()

    def text(self, wording: Wording) -> str:
        lines = [line for table in self.tables for line in _lines(table, wording)]
        margin = 2 + max((len(label) for label, _ in self.facts), default=0)
        wrap = textwrap.TextWrapper(_WIDTH, subsequent_indent=" " * margin).fill
        facts = [wrap(label.ljust(margin) + wording(sentence)) for label, sentence in self.facts]
        lead = textwrap.fill(wording(self.lead), _WIDTH)
        return "\n".join([wording(self.title), lead, "", *lines, *facts])


class Printed(ABC):
    """What shows as a page, in a terminal and in a notebook."""

    @property
    def _words(self) -> Wording:
        return Wording()

    @abstractmethod
    def _page(self) -> Page: ...

    def __repr__(self) -> str:
        return self._page().text(self._words)

    def _repr_html_(self) -> str:
        return fill("page.html", self._words, page=self._page())


def _lines(table: Table, wording: Wording) -> list[str]:
    """The table in aligned columns, and an empty line."""
    table = [list(map(wording, row)) for row in table]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = [
        "  ".join([label.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]).rstrip()
        for label, *rest in table
    ]
    return [*lines, ""]
