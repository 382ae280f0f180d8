"""Text as numbers, dates and labels, whatever its case and spacing."""

import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from itertools import compress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hapc_causal._runtime.arrays import FloatArray, IntArray
from hapc_causal.data.notes import Note, Notes, listing

# Stata and SAS write missing values as "." and ".a" to ".z".
_MISSING = re.compile(r"|\.[a-z_]?|n/?a|n\.a\.?|#n/a|<na>|nan|null", re.IGNORECASE)
# Among numbers, more texts mean missing, which may be a level among labels. "None" may mean 0.
_NOT_A_NUMBER = re.compile(
    rf"{_MISSING.pattern}|[-–—?*.]+|missing|unknown|refused|nat"
    r"|#(div/0!|value!|null!|num!|ref!|name\?)",
    re.IGNORECASE,
)
_OTHER_WIDTH = re.compile("[\uff00-\uffef]+")
# A negative number as accounts write it, or a limit of detection.
_MARKED_NUMBER = re.compile(r"\(\W?[\d.,]+\W?\)|[\d.,]+-|[<>≤≥]=? ?[\d.,]+")
_UNIT = re.compile(r"\s*([$€£¥₹%])\s*")
_PLAIN_MARKS = str.maketrans("−－．，", "--.,")
_SPACING = "' ’"
# Text in which more than this many distinct values are numbers is not a set of labels like "3+".
_MOST_NUMERIC_LABELS = 10

_ISO_DATE = re.compile(r"\d{4}([-/.])\d\d?\1\d\d?([T ]\d\d?:.*)?|\d{4}-(0[1-9]|1[0-2])")
_DAY_AND_MONTH = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(?P<year>\d{4}|\d\d)(?P<time>( \d\d?:.*)?)")
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_NAMED_MONTH = re.compile(
    rf"(\d\d?[- ]?{_MONTH}[- ]?|{_MONTH} \d\d?,? )(?P<year>\d{{4}}|\d\d)", re.IGNORECASE
)
# As pandas, Python and R write a duration to a file, or as in ISO 8601.
_DURATION = re.compile(
    r"-?\d+(\.\d+)? days?(,? \+?\d+:\d\d:\d\d(\.\d+)?)?|\d+:\d\d:\d\d(\.\d+)?"
    r"|P(?=T?\d)(\d+D)?(T(\d+H)?(\d+M)?(\d+(\.\d+)?S)?)?"
)


def usual_width(text: str) -> str:
    """Full-width letters and half-width kana as the usual ones. "m²" stays as it is."""
    return _OTHER_WIDTH.sub(lambda match: unicodedata.normalize("NFKC", match[0]), text)


def means_missing(label: Any, *, among_numbers: bool = False) -> bool:
    """Whether the label is a text that marks a missing value."""
    pattern = _NOT_A_NUMBER if among_numbers else _MISSING
    return isinstance(label, str) and pattern.fullmatch(usual_width(label)) is not None


def resemble_numbers(labels: Sequence[object]) -> bool:
    """Whether most of several labels are a number and little else, like "3", "<5" or "70 kg".

    If any label is a range such as "20-50", they are bands, and are rightly read as labels.
    """
    if any(re.fullmatch(r"[\d.,]+ ?(-|–|to) ?[\d.,]+\D*", str(k)) for k in labels):
        return False
    alike = sum(bool(re.fullmatch(r"\W*\d+([.,]\d+)?\D*", str(label))) for label in labels)
    return len(labels) > 2 and 2 * alike > len(labels)


def _in_notation(texts: list[str], decimal: str, thousands: str) -> FloatArray:
    """The value of each text, or NaN if it is not written with these marks."""
    grouped = rf"[1-9]\d{{0,2}}([{thousands}{_SPACING}]\d{{3}})+"
    mantissa = rf"(\d+|{grouped})([{decimal}]\d*)?|[{decimal}]\d+"
    number = re.compile(rf"[-+]?(({mantissa})(e[-+]?\d+)?|inf(inity)?)", re.IGNORECASE)
    to_python = str.maketrans(decimal, ".", thousands + _SPACING)
    return np.array(
        [float(text.translate(to_python)) if number.fullmatch(text) else np.nan for text in texts]
    )


def read_numbers(texts: list[str], name: Hashable, n_known: int) -> FloatArray | None:
    """The numbers that distinct ``texts`` spell, or None if they are labels.

    ``n_known`` counts the column's distinct values that are numbers already.
    """
    bare = _without_unit([text.translate(_PLAIN_MARKS) for text in texts])
    point, comma = _in_notation(bare, ".", ","), _in_notation(bare, ",", ".")
    not_point, not_comma = np.isnan([point, comma])
    if unreadable := list(compress(texts, not_point & not_comma)):
        n_words = sum(not _MARKED_NUMBER.fullmatch(text) for text in unreadable)
        if n_known + len(texts) - n_words > max(_MOST_NUMERIC_LABELS, n_words):
            raise ValueError(
                f"Column {name!r} holds numbers, but also {listing(unreadable)}. Replace "
                f"these with numbers or NaN. If the values are labels, use .astype('category')."
            )
        return None

    # A value such as "2,5" or "1,234.5" settles the notation of the whole column.
    if not_point.any() != not_comma.any():
        return comma if not_point.any() else point
    two_ways = list(compress(texts, ~not_point & ~not_comma & (point != comma)))
    if two_ways and (not_point.any() or not _plainly_decimal(bare)):
        raise ValueError(
            f"Column {name!r} is ambiguous: in {listing(two_ways)} the mark could be a "
            "decimal mark or separate thousands. Read the file with decimal= and thousands=, or "
            "convert the column to numbers."
        )
    return np.where(not_point, comma, point)


def _without_unit(texts: list[str]) -> list[str]:
    """Strip a currency or percent sign, if every value has the same one."""
    unit = _UNIT.search(texts[0]) if texts else None
    if unit is None or not all(text.count(unit[1]) == 1 for text in texts):
        return texts
    return [_UNIT.sub("", text, count=1) for text in texts]


def _plainly_decimal(texts: list[str]) -> bool:
    """Whether points followed by three digits are decimal points, as pandas would assume.

    No program writes decimals as both "950" and "1.500", so there the point marks thousands.
    """
    padded = any("." in text and text.endswith("0") for text in texts)
    whole = any("." not in text for text in texts)
    return not any("," in text for text in texts) and not (padded and whole)


def read_durations(texts: Sequence[Any], *, even_few: bool = False) -> pd.TimedeltaIndex | None:
    """The durations that distinct ``texts`` spell. A few, as "7 days" and "14 days", are labels."""
    enough = even_few or len(texts) > _MOST_NUMERIC_LABELS
    if enough and all(_DURATION.fullmatch(str(text)) for text in texts):
        return pd.to_timedelta(list(texts))
    return None


def in_utc(moments: Sequence[Any]) -> pd.DatetimeIndex:
    """Dates, times or their texts, in microseconds, which reach the year 9999; NaT if invalid."""

    def convert(moment: Any) -> np.datetime64:
        try:
            return pd.Timestamp(moment).to_datetime64()
        except ValueError:
            return np.datetime64("NaT", "us")

    return pd.DatetimeIndex(np.array(list(map(convert, moments)), dtype="datetime64[us]"))


def read_dates(texts: list[str], name: Hashable) -> pd.DatetimeIndex | None:
    """The dates that distinct ``texts`` spell, in UTC, or None if they are not dates."""
    patterns = _ISO_DATE, _DAY_AND_MONTH, _NAMED_MONTH
    found = {match[0]: match for one in patterns for match in map(one.fullmatch, texts) if match}
    stray = [text for text in texts if text not in found]
    if stray and len(texts) - len(stray) <= max(_MOST_NUMERIC_LABELS, len(stray)):
        return None
    advice = "Convert the column with pd.to_datetime(..., format=...)."
    if stray:
        raise ValueError(f"Column {name!r} holds dates, but also {listing(stray)}. {advice}")

    short = [text for text in texts if len(found[text].groupdict().get("year", "")) == 2]
    if short:
        raise ValueError(f"Column {name!r} is ambiguous: {listing(short)}: which century? {advice}")
    numeric = {text: match for text, match in found.items() if match.re is _DAY_AND_MONTH}
    day_first = any(int(match[1]) > 12 for match in numeric.values())
    month_first = any(int(match[3]) > 12 for match in numeric.values())
    if numeric and day_first == month_first:
        raise ValueError(
            f"Column {name!r} is ambiguous: in {listing(numeric)} either the day or the month "
            f"could come first. {advice}"
        )
    swap = r"\3/\1/\g<year>\g<time>"
    dates = in_utc(
        [numeric[text].expand(swap) if day_first and text in numeric else text for text in texts]
    )
    if invalid := list(compress(texts, dates.isna())):
        raise ValueError(f"Column {name!r} holds dates, but also {listing(invalid)}. {advice}")
    return dates


_YES_OR_NO = {
    **dict.fromkeys(["no", "n", "false", "0", "0.0"], False),
    **dict.fromkeys(["yes", "y", "true", "1", "1.0"], True),
}


def tidy_label(value: Any) -> Any:
    """A value as plain Python: text decoded and trimmed, whole numbers as ``int``."""
    if isinstance(value, np.number | np.bool_ | np.str_) and not isinstance(value, np.timedelta64):
        value = value.item()
    if isinstance(value, bytes):
        try:
            value = value.decode("utf-8")
        except UnicodeDecodeError:
            # SAS files also come in Latin-1, which decodes any bytes and keeps them distinct.
            value = value.decode("latin-1")
    if isinstance(value, str):
        return " ".join(value.replace("\ufeff", "").replace("\u200b", "").strip("\0").split())
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value


def level_key(label: Any) -> str:
    """What is left of a label when its case, width, spaces and any final full stop are ignored."""
    text = usual_width(str(tidy_label(label)))
    return unicodedata.normalize("NFC", text).casefold().replace(" ", "").removesuffix(".")


def exact_key(label: Any) -> str:
    """Text just as it was typed, and any other label as it prints, so that 1.0 is "1"."""
    return str(label if isinstance(label, str | bytes) else tidy_label(label))


def sort_key(label: Any) -> tuple[bool, Any, str]:
    """Numbers by value, then text alphabetically. The exact spelling breaks ties."""
    key = level_key(label)
    if isinstance(label, Real) or re.fullmatch(r"-?\d+(\.\d+)?", key):
        return False, float(label if isinstance(label, Real) else key), str(label)
    return True, key, str(label)


def yes_or_no(labels: Sequence[Any]) -> list[bool] | None:
    """What each label says, if all are forms of yes and no."""
    keys = [level_key(label) for label in labels]
    if set(keys) == {"t", "f"}:
        return [key == "t" for key in keys]
    return [_YES_OR_NO[key] for key in keys] if set(keys) <= _YES_OR_NO.keys() else None


def are_consecutive(labels: Iterable[Any]) -> bool:
    """Whether distinct labels are the whole numbers from 0 or from 1, with none left out."""
    keys = set(map(level_key, labels))
    return any(keys == {str(first + k) for k in range(len(keys))} for first in (0, 1))


def find_level(levels: Sequence[Any], label: Any) -> int | None:
    """The position of the level that is ``label``, or else of the only one that it could spell."""
    for key in (exact_key, level_key):
        keys = [key(level) for level in levels]
        if key(label) in keys:
            return keys.index(key(label)) if keys.count(key(label)) == 1 else None
    meanings, wanted = yes_or_no(levels), yes_or_no([label])
    return meanings.index(wanted[0]) if meanings and wanted and wanted[0] in meanings else None


def note_missing(
    codes: IntArray, labels: list[Any], present: list[int], name: Hashable, notes: Notes
) -> None:
    """Say which ``labels`` were read as missing: all but those at the positions ``present``."""
    blanked = codes[~np.isin(codes, [-1, *present])]
    if markers := sorted({labels[code] for code in set(blanked)} - {""}):
        notes.warn("read_as_missing", column=name, markers=markers, n=len(blanked))


def merge_levels(
    codes: IntArray, values: Sequence[Any], name: Hashable, notes: Notes, *, exact: bool = False
) -> tuple[IntArray, list[Any]]:
    """Join the ``values`` that differ only in spelling; drop the unused and the missing.

    ``codes`` index ``values``, with -1 for missing. Levels keep their order, and each takes its
    commonest spelling. In free text, "Y", "yes" and "TRUE " are spellings of one level. With
    ``exact``, as for declared categories and identifiers, no two texts are joined.
    """
    labels = list(map(tidy_label, values))
    sizes = np.bincount(codes + 1, minlength=len(labels) + 1)[1:]
    present = [i for i, label in enumerate(labels) if sizes[i] and not means_missing(label)]
    note_missing(codes, labels, present, name, notes)

    keys: list[Any] = [level_key(labels[i]) for i in present]
    if exact:
        loosely, keys = keys, [exact_key(values[i]) for i in present]
        n_spellings = Counter(dict(zip(keys, loosely, strict=True)).values())
        if alike := list(compress(present, (n_spellings[key] > 1 for key in loosely))):
            notes.warn("spellings_kept_apart", column=name, labels=[values[i] for i in alike])
        for position in alike:
            # Keep their spaces, which may be all that tells them apart.
            labels[position] = exact_key(values[position])
    else:
        keys = yes_or_no(keys) or keys
    spellings: dict[Hashable, list[int]] = {}
    for key, position in zip(keys, present, strict=True):
        spellings.setdefault(key, []).append(position)

    recode = np.full(len(labels) + 1, -1)
    levels, merged = [], []
    for level, positions in enumerate(spellings.values()):
        recode[positions] = level
        levels.append(labels[min(positions, key=lambda i: (-sizes[i], str(labels[i])))])
        if len(positions) > 1:
            merged.append(Note("read_as", text=[values[i] for i in positions], value=levels[-1]))
    if merged:
        notes.warn("spellings_merged", column=name, merged=merged)
    return recode[codes], levels
