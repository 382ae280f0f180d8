"""Noticing a value that is probably a slip, or a code for a missing value. Nothing is changed."""

import re
import unicodedata

import numpy as np

from hapc_causal._runtime.arrays import FloatArray
from hapc_causal.study.columns import Categories, Column, Numbers
from hapc_causal.study.levels import level_key
from hapc_causal.study.notes import Notes, counted, listing, quoting

# A stray is this many times further out than the tail of the other values would suggest.
_FAR = 5
_MOST_STRAY_VALUES = 3
_MOST_STRAY_SHARE = 0.05
# With fewer distinct values than this, a column's range is known only if its ends are common.
_ENOUGH_VALUES = 10
_COMMON = 5
# Shorter words differ by one letter on purpose, as "Iran" and "Iraq" do.
_SHORTEST_WORD = 5
_MOST_LEVELS_COMPARED = 200


def note_strays(column: Column, notes: Notes) -> None:
    if isinstance(column, Numbers):
        _note_far_values(column, notes)
    else:
        _note_near_levels(column, notes)


def _note_far_values(column: Numbers, notes: Notes) -> None:
    values, counts = np.unique(column.values[~column.missing], return_counts=True)
    if len(values) < 3:
        return
    distance = np.abs(values - np.median(values))
    order = np.argsort(distance)
    for n_strays in range(min(_MOST_STRAY_VALUES, len(values) - 2), 0, -1):
        rest, strays = np.sort(order[:-n_strays]), np.sort(order[-n_strays:])
        if len(rest) < _ENOUGH_VALUES and counts[rest[[0, -1]]].min() < _COMMON:
            continue
        nines = all(re.fullmatch(r"-?99+[789]?", f"{value:.15g}") for value in values[strays])
        if counts[strays].sum() > max(1, _MOST_STRAY_SHARE * counts.sum()) and not nines:
            continue
        if not _far_from(values[rest], values[strays]):
            continue
        shown = ", ".join(_show(value, column) for value in values[strays])
        low, high = (_show(value, column) for value in values[rest[[0, -1]]])
        rows = counted(int(counts[strays].sum()), "row")
        notes.warn(
            quoting(
                f"Column {column.name!r} has a stray value in {rows}, far outside the others",
                f": {shown}, where they run from {low} to {high}",
                ". It was kept. If it is a slip, or a code for a missing value, correct "
                "it or replace it with NaN.",
            )
        )
        return


def _far_from(rest: FloatArray, strays: FloatArray) -> bool:
    """The longer the tail of the ``rest``, the further out a value may lie, as costs do."""
    centre = np.median(rest)
    distance = np.abs(rest - centre)
    tail = distance.max() / np.quantile(distance, 0.8)
    return bool(np.abs(strays - centre).min() > _FAR * tail * distance.max())


def _show(value: float, column: Numbers) -> str:
    if column.kind == "date":
        return str(np.datetime64(int(np.floor(value)), "D"))
    return f"{value:.10g}" if value % 1 == 0 else f"{value:.4g}"


def _note_near_levels(column: Categories, notes: Notes) -> None:
    counts = np.bincount(column.codes[~column.missing], minlength=len(column.levels))
    texts = [(c, k) for c, k in zip(counts, column.levels, strict=True) if isinstance(k, str)]
    common = sorted((pair for pair in texts if pair[0] > 1), key=lambda pair: pair[0])
    by_words = {_words(label): label for _, label in common}
    pairs = []
    for label in (label for count, label in texts if count == 1):
        words = _words(label)
        near = by_words.get(words)
        if near is None and len(by_words) <= _MOST_LEVELS_COMPARED:
            near = next((k for other, k in by_words.items() if _one_slip(words, other)), None)
        if near is not None and words:
            pairs.append((label, near))
    if pairs:
        rare, usual = zip(*pairs, strict=True)
        notes.warn(
            quoting(
                f"Column {column.name!r} has a label that occurs once",
                f", {listing(rare)},",
                f" and nearly equals {listing(dict.fromkeys(usual))}. It was kept as a level of "
                "its own. If it is a slip, correct it.",
            )
        )


def _words(label: str) -> tuple[str, ...]:
    """A label's words, numbers and signs, without case, accents or punctuation."""
    spaced = " ".join(map(level_key, re.sub(r"(?<=[^\W\d])[-_](?=\w)", " ", label).split()))
    bare = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", spaced))
    return tuple(re.findall(r"\d+(?:[.,]\d+)*|[^\W\d_]+|[-+<>=≤≥%]", bare))


def _one_slip(words: tuple[str, ...], usual: tuple[str, ...]) -> bool:
    """Whether one long word has a letter added, lost, changed or swapped with its neighbour."""
    if len(words) != len(usual):
        return "".join(words) == "".join(usual) and all(map(str.isalpha, words))
    differing = [(a, b) for a, b in zip(words, usual, strict=True) if a != b]
    if len(differing) != 1:
        return False
    a, b = differing[0]
    if not (a.isalpha() and b.isalpha() and len(b) >= _SHORTEST_WORD):
        return False
    start = next((k for k, (x, y) in enumerate(zip(a, b, strict=False)) if x != y), None)
    if start is None:
        return abs(len(a) - len(b)) == 1
    a, b = a[start:], b[start:]
    # A changed last letter tells "ClinicA" from "ClinicB".
    changed = a[1:] == b[1:] != ""
    return changed or a[1:] == b or a == b[1:] or a[1::-1] + a[2:] == b
