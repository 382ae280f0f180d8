"""Turning notes and numbers into text, with the reader's labels, and disclosure control.

Each sentence is a `str.format` template, and the format of a field says what kind of value it is:

======================== =======================================================================
``{x:name}``             a column, which the reader may have relabelled
``{x:quoted}``           the same, in quotes
``{n:count}``            a number of rows; ``{n:count event}`` gives "3 events"
``{x:public}``           an option of the call, or a figure of the whole study; ``{x:public .0%}``
``{x:if some words}``    those words, if ``x`` is true; ``unless`` is the opposite
``{x}``, ``{x:value}``   a `Level`, with or without its column
``{x:brief}``            a `Level`, without its column if it is a word that can stand alone
``{x}``, ``{x:.2f}``     another `Note`, a `Statistic`, or else a value that may be one row's
``{x:repr}``             the same, quoted as Python would
======================== =======================================================================

A list becomes "a, b and c", and with ``some`` before its format it is cut after five items.

A report is *private*. It rounds counts, and withholds every value that rests on fewer than five
rows. That includes any field whose kind is not given, so a careless sentence does not leak.
"""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from string import Formatter
from typing import Any

import numpy as np

from hapc_causal._runtime.arrays import BoolArray, FloatArray
from hapc_causal._runtime.warnings import AmbiguousDataError, warn
from hapc_causal.data.notes import Level, Note, Refusal, Statistic, counted, plural
from hapc_causal.data.text import exact_key, yes_or_no
from hapc_causal.report.findings import FINDINGS
from hapc_causal.report.sentences import SENTENCES

# A report shows nothing that rests on fewer rows than this, and rounds counts to its multiples.
SMALLEST_CELL = 5
WITHHELD = "[withheld]"
# If two rows make up more than this share of a sum of squares, an SD would reveal their values.
_DOMINANT_SHARE = 0.85
_MOST_LISTED, _DRAWN_TIMES = 5, 60
TEMPLATES = FINDINGS | SENTENCES


@dataclass(frozen=True)
class Wording(Formatter):
    """How text is written: in the reader's words from `with_labels`, and ``private`` for a report.

    ``values`` has the label for each pair of a column and the `value_key` of one of its values.
    """

    labels: Mapping[Hashable, str] = field(default_factory=dict)
    private: bool = False
    values: Mapping[tuple[Hashable, str], str] = field(default_factory=dict)
    time_unit: str | None = None

    def format_field(self, value: Any, format_spec: str = "") -> str:
        """A note as a sentence, or any other value as a field of one."""
        kind, _, rest = format_spec.partition(" ")
        if kind in ("if", "unless"):
            return rest if bool(value) == (kind == "if") else ""
        if isinstance(value, list):
            items = [self(item, rest if kind == "some" else format_spec) for item in value]
            if kind == "some" and len(items) > _MOST_LISTED:
                items[_MOST_LISTED:] = [f"{len(items) - _MOST_LISTED:,} more"]
            return in_words(items)
        match value, kind:
            case None, _:
                return ""
            case Note(), _:
                finding, *advice = TEMPLATES[value.code].split("\n")
                template = finding if self.private else " ".join([finding, *advice])
                return self.vformat(template, (), value.fields)
            case Level(), _:
                return self._level(value, kind)
            case Statistic(), _:
                return self.protect(_format(value.value, format_spec), value.source)
            case _, "name":
                return self.name(value)
            case _, "quoted":
                return repr(self.labels.get(value, value))
            case _, "count":
                return self.count(value, rest)
            case _, "public":
                return _format(value, rest)
        return self.protect(_format(value, format_spec), 1)

    __call__ = format_field

    def name(self, column: Hashable) -> str:
        return str(self.labels.get(column, column))

    def count(self, n_rows: float, noun: str = "") -> str:
        """As in "3 events". A report rounds it, since two exact counts may differ by one row."""
        if not (self.private and n_rows):
            return counted(n_rows, noun) if noun else f"{n_rows:,.0f}"
        if self.withholds(n_rows):
            return f"fewer than {SMALLEST_CELL} {plural(noun)}" if noun else f"<{SMALLEST_CELL}"
        rounded = self.rounded(n_rows)
        return f"~{counted(rounded, noun)}" if noun else f"{rounded:,.0f}"

    def share(self, value: float, n_rows: float) -> float:
        """A proportion of ``n_rows``. A report recomputes it from the rounded counts."""
        if not self.private:
            return value
        return self.rounded(value * n_rows) / max(self.rounded(n_rows), 1)

    def rounded(self, counts: Any) -> Any:
        return SMALLEST_CELL * np.round(counts / SMALLEST_CELL) if self.private else counts

    def withholds(self, source: float | FloatArray) -> bool:
        """Whether to leave out a statistic, given its number of rows or the rows' own values.

        A count of zero is shown, since it reveals nothing about any one row.
        """
        if not self.private:
            return False
        n_rows = support(source) if isinstance(source, np.ndarray) else source
        return 0 < n_rows < SMALLEST_CELL

    def protect(self, text: str, source: float | FloatArray, instead: str = WITHHELD) -> str:
        """The ``text`` of a statistic, unless it must be withheld."""
        return instead if self.withholds(source) else text

    def too_close(self, counts: Sequence[float]) -> BoolArray:
        """Which cumulative counts to leave out, so that no two shown differ by only a few rows.

        The last count is always kept.
        """
        close, kept = np.zeros(len(counts), dtype=bool), counts[-1]
        for position, n_rows in reversed(list(enumerate(counts))):
            close[position] = self.withholds(abs(kept - n_rows))
            kept = kept if close[position] else n_rows
        return close

    def drawn_times(self, times: FloatArray, start: float) -> FloatArray:
        """The times of a curve's steps. A report spaces them evenly, to hide the event times."""
        return np.unique(np.linspace(start, times[-1], _DRAWN_TIMES + 1)) if self.private else times

    def value_label(self, column: Hashable, value: Any) -> str | None:
        return self.values.get((column, value_key(value)))

    def _level(self, level: Level, kind: str) -> str:
        label = self.value_label(level.column, level.value)
        instead = f"[{level.role}]" if level.role else WITHHELD
        text = self.protect(label or str(level.value), level.n_rows, instead)
        if level.role == "time" and self.time_unit:
            return f"{text} {self.time_unit.removesuffix('s') if text == '1' else self.time_unit}"
        if kind == "value" or level.column is None:
            return text
        if kind == "brief" and not self.withholds(level.n_rows):
            if label or _is_word(level.value):
                return text
            if level.role == "event" and yes_or_no([level.value]) == [True]:
                return self.name(level.column)
        return f"{self.name(level.column)} = {text}"


def warn_of(notes: Iterable[Note], allow: Collection[str] | None = None) -> None:
    """Raise one error for all the refusals; or if there are none, warn of each distinct sentence.

    Notes whose codes are in ``allow`` are passed over. It is None if the call has no such option.
    """
    if unknown := [code for code in allow or () if code not in TEMPLATES]:
        raise ValueError(
            f"allow={unknown!r} is not the code of any check. Copy the code from the error, or "
            "from the manual's page on checks."
        )
    found = {Wording()(note): note for note in notes if note.code not in (allow or ())}
    if refused := {text: note for text, note in found.items() if isinstance(note, Refusal)}:
        raise _refusal(refused, allow)
    for text, note in found.items():
        warn(note.code, text)


def _refusal(refused: dict[str, Refusal], allow: Collection[str] | None) -> AmbiguousDataError:
    codes = tuple(dict.fromkeys(note.code for note in refused.values()))
    lines = list(refused)
    if len(lines) > 1:
        lines = [f"{len(lines)} things must be settled first.", *(f"- {line}" for line in lines)]
    if allow is not None:
        lines.append(f"If the data are as you intend, pass allow={[*allow, *codes]!r}.")
    error, columns = AmbiguousDataError("\n".join(lines)), []
    for note in refused.values():
        if "column" in note.fields:
            columns.append(note.fields["column"])
        columns += note.fields.get("columns", [])
    error.code, error.codes, error.columns = codes[0], codes, tuple(dict.fromkeys(columns))
    return error


def support(values: FloatArray, weights: FloatArray | float = 1.0) -> int:
    """The number of rows that a weighted mean or SD of ``values`` rests on.

    If many rows share one value, as non-events do, only the other rows count. If a few rows
    dominate the weights or the squared deviations, only those count.
    """
    weights = np.where(np.isnan(values), 0.0, weights)
    values, weights = values[weights > 0], weights[weights > 0]
    if not len(values):
        return 0
    commonest = int(np.unique(values, return_counts=True)[1].max())
    n_rows = len(values) if commonest in (1, len(values)) else len(values) - commonest
    squares = np.sort(weights * (values - np.median(values)) ** 2)
    if squares[-2:].sum() > _DOMINANT_SHARE * squares.sum():
        return min(n_rows, 2)
    effective = round(weights.sum() ** 2 / (weights @ weights))
    return min(n_rows, effective) if effective < SMALLEST_CELL else n_rows


def in_words(items: Iterable[str]) -> str:
    """As "a, b and c"; with semicolons, if the items have commas of their own."""
    *first, last = list(items) or [""]
    if not first:
        return last
    if any(", " in item for item in (*first, last)):
        return f"{'; '.join(first)}; and {last}"
    return f"{', '.join(first)} and {last}"


def value_key(value: Any) -> str:
    """The same for True, 1, 1.0 and "1", as the package may have read any of them as another."""
    return exact_key(int(value) if isinstance(value, bool | np.bool_) else value)


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def sentences(*texts: str) -> str:
    """Join the texts that are not empty."""
    return " ".join(filter(None, texts))


def _is_word(value: Any) -> bool:
    """Whether it says something without its column's name, as "yes", "f" and "65+" do not."""
    return (
        isinstance(value, str) and len(value) > 1 and value[0].isalpha() and not yes_or_no([value])
    )


def _format(value: Any, spec: str) -> str:
    return repr(value) if spec == "repr" else format(value, spec)
