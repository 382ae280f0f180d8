"""Tables as data frames, as text and as HTML."""

import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from hapc_causal.causal.estimands import Estimand
from hapc_causal.causal.intervals import Estimate
from hapc_causal.data.notes import rounding

# Rows of text, of which the first has the headings.
Table = list[list[str]]
# A heading and its sentences.
Fact = tuple[str, str]
# The characters in a printed line, and the fewest that are left for a table's labels.
_WIDTH, _NARROWEST_LABEL = 100, 20
# A standard error below this share of its estimate is rounding error.
_NEGLIGIBLE = 1e-9
# A spreadsheet reads text that starts with = + - or @ as a formula, unless it is a plain number
# or has no letter or digit.
_FORMULA = re.compile(r"\s*(=|(?![-+]\d+([.,]\d+)?%?\Z)[-+@].*\w)", re.DOTALL)


def fill(template: str, **values: Any) -> str:
    """Render one of the HTML templates. Every value is escaped."""
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("hapc_causal.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    return environment.get_template(template).render(values)


@dataclass(frozen=True)
class Page:
    """What an object prints: a title, an opening paragraph, tables, and a line for each fact."""

    title: str
    lead: str
    tables: Sequence[Table]
    facts: Sequence[Fact] = ()

    def text(self) -> str:
        lines = [line for table in self.tables for line in _lines(table)]
        margin = 2 + max((len(label) for label, _ in self.facts), default=0)
        facts = [_wrapped(label.ljust(margin) + text, margin) for label, text in self.facts]
        return "\n".join([_wrapped(self.title), _wrapped(self.lead), "", *lines, *facts])


class Printed(ABC):
    """An object that prints as a `Page`, in a terminal and in a notebook."""

    @abstractmethod
    def _page(self) -> Page: ...

    def __repr__(self) -> str:
        return self._page().text()

    def _repr_html_(self) -> str:
        return fill("page.html", page=self._page())


def _wrapped(text: str, indent: int = 0) -> str:
    return textwrap.fill(text, _WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False)


def _lines(table: Table) -> list[str]:
    """The table in aligned columns, and an empty line.

    If it is too wide its text is wrapped, and if that is not enough it is printed in two parts.
    """
    head, *body = table
    _, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    # A row with only a label is a subheading, which may run across the columns.
    margin = max(len(label) for label, *cells in table if any(cells))
    if margin + sum(widths) + 2 * len(widths) > _WIDTH:
        # A heading may be wrapped to the width of its numbers, or of its own longest word.
        words = [max(textwrap.wrap(heading, 12), key=len, default="") for heading in head]
        _, *widths = (max(map(len, column)) for column in zip(words, *body, strict=True))
    room = _WIDTH - sum(widths) - 2 * len(widths)
    if room < min(margin, _NARROWEST_LABEL) and (half := len(widths) // 2):
        left = _lines([row[: half + 1] for row in table])
        return left + _lines([row[:1] + row[half + 1 :] for row in table])
    margin, lines = min(margin, max(room, _NARROWEST_LABEL)), []
    for label, *cells in table:
        labels = textwrap.wrap(label, margin if any(cells) else _WIDTH, subsequent_indent=" " * 7)
        for first, *rest in zip_longest(labels, *map(textwrap.wrap, cells, widths), fillvalue=""):
            lines.append("  ".join([first.ljust(margin), *map(str.rjust, rest, widths)]).rstrip())
    return [*lines, ""]


def as_text(label: Any) -> Any:
    """A label, after an apostrophe if a spreadsheet would take it for a formula."""
    return f"'{label}" if isinstance(label, str) and _FORMULA.match(label) else label


def estimate_table(estimates: Iterable[Estimate], **labels: list[Any]) -> pd.DataFrame:
    """One row for each estimate, after the columns that label them."""
    numbers = pd.DataFrame(
        [(one.estimate, one.std_error, *one.ci, one.p_value) for one in estimates],
        columns=["estimate", "std_error", "ci_lower", "ci_upper", "p_value"],
    )
    return pd.DataFrame(labels, numbers.index).join(numbers)


def headings(level: float) -> list[str]:
    return ["Estimate", "Std. error", f"{100 * level:g}% CI", "p-value"]


def number_format(
    estimand: Estimand, estimates: Iterable[Estimate], per: float = 100, unit: str = "%"
) -> Callable[[float], str]:
    """A function that writes estimates of one kind, to the digits that their errors warrant.

    Risks and their differences are multiplied by ``per``, and followed by the ``unit``.
    """
    found = [one for one in estimates if np.isfinite(one.estimate)]
    varying = [one for one in found if one.std_error > _NEGLIGIBLE * abs(one.estimate)]
    if estimand.contrast.ratio:
        # At least two decimals, and two digits of the interval's half-width or of the ratio.
        return rounding(min([0.1, *(min(2 * one.std_error, 1) * one.estimate for one in varying)]))
    if estimand.of_risks:
        # At least one decimal, and two digits of the width of the narrowest interval.
        write = rounding(min([1.0, *(4 * per * one.std_error for one in varying)]))
        return lambda value: write(per * value) + unit
    sizes = [abs(one.estimate) / 100 for one in found if one.estimate]
    return rounding(min((one.std_error for one in varying), default=max(sizes, default=0.1)))


def with_interval(found: Estimate, write: Callable[[float], str], unit: str = "") -> str:
    if np.isnan(found.estimate):
        return "undefined"
    return f"{write(found.estimate)}{unit} ({' to '.join(map(write, found.ci))})"


def p_value_text(p_value: float) -> str:
    if np.isnan(p_value):
        return ""
    return "<0.001" if p_value < 0.001 else f"{p_value:.3f}"


def estimate_cells(estimand: Estimand, found: Estimate, write: Callable[[float], str]) -> list[str]:
    """The cells under `headings`. A mean is not tested, and so has no p-value."""
    if np.isnan(found.estimate):
        return ["undefined", "", "", ""]
    error = write(found.std_error)
    if estimand.scale == "log":
        error = f"{rounding(found.std_error)(found.std_error)} (log)"
    p_value = "" if estimand.null is None else p_value_text(found.p_value)
    return [write(found.estimate), error, " to ".join(map(write, found.ci)), p_value]
