"""Does each column mean what it seems to?

Its numbers may be codes, such as 999 for a missing value or a hospital's number. Or it may restate
another column, in which case adjusting for it removes the effect.
"""

import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from scipy.stats.contingency import crosstab

from hapc_causal import _constants as constants
from hapc_causal._runtime.arrays import BoolArray, FloatArray, IntArray, are_whole
from hapc_causal.data.columns import Categories, Column, Numbers, as_day, is_nominal, stored, tally
from hapc_causal.data.covariates import varies_within
from hapc_causal.data.notes import Notes
from hapc_causal.data.study import Study
from hapc_causal.data.text import are_consecutive

# A stray value is this many times further out than the tail of the other values would suggest.
_FAR = 5
_MOST_STRAY_VALUES = 3
_MOST_STRAY_SHARE = 0.05
# A column with fewer distinct values than this has a known range only if both ends are common.
_ENOUGH_VALUES = 10
_COMMON = 5
# The usual codes for "none", "refused" and "unknown", such as 9, 88, 997 and 99.9. Any negative
# number can be one too.
_CODE = re.compile(r"([789]|9+[789]|99+6|([5-8])\2+)(\.9+)?")
# A survey may have a whole block of codes, such as 91 to 98 or 995 to 999.
_IN_A_BLOCK = re.compile(r"[56]|9+\d")
_MOST_CODES = 8
# A code among the real values must have at least 10 rows, and 4 times as many as any of the 10
# nearest values on either side.
_FEWEST_HEAPED, _HEAPED, _NEIGHBOURS = 10, 4, 10
_NINES = re.compile(r"-?99+[789]?")
# A code beyond the real values must have at least 3 rows, and lie 3 steps past the last real value.
# A step is the median distance between the last 5 real values.
_FEWEST_CODED, _STEPS_OUT, _LAST_STEPS = 3, 3, 5
# It must also lie this share of their range past them. A short code needs the larger share, since
# a real tail or a cap may well end at 8 or -3.
_CLEAR, _CLEAR_OF_CAP = 0.1, 0.5
# A limit on a column's values is at most this multiple of the next value.
_NEAR_CAP = 2


def note_strays(
    column: Column,
    notes: Notes,
    *,
    heaps: bool = False,
    response: bool = False,
    capped: bool = False,
) -> None:
    """Warn of values that look like slips, or like codes for a missing value.

    A code is refused in a ``response``: an outcome, a time, an exposure or a mediator. With
    ``heaps``, a far value is a stray even if many rows have it. If ``capped``, the largest value
    may be a limit, such as a closing date.
    """
    if not isinstance(column, Numbers):
        return
    values, counts = tally(column)
    if len(values) < 3:
        return
    far, codes = _far_values(values, counts, heaps), _codes(values, counts)
    if heaps and not codes.any():
        codes = _beside_yes_and_no(values, counts)
    if not (far | codes).any():
        # A heap that the other values run up to may be the top of a scale.
        codes, capped = _heaped_codes(values, counts), True
    if not (strays := far | codes).any():
        return
    low, high = (_show(value, column) for value in values[~strays][[0, -1]])
    shown = [_show(value, column) for value in values[strays]]
    fields = {"column": column.name, "n": counts[strays].sum(), "low": low, "high": high}
    if response and _surely_codes(values, counts, strays, codes, capped):
        notes.refuse("missing_value_code", values=shown, **fields)
    else:
        notes.warn("stray_value", values=shown, **fields)


def _surely_codes(
    values: FloatArray, counts: IntArray, strays: BoolArray, codes: BoolArray, capped: bool
) -> bool:
    """Whether some ``strays`` could not well be outliers, a limit, or the end of a sparse tail."""
    last = np.flatnonzero(~strays)[-1]
    beyond, sure = values > values[last], strays & (values != 0)
    if capped:
        sure &= ~beyond | (values > _NEAR_CAP * values[last])
    if beyond.any() and values[last + 1] <= values[last] + 2 and counts[last] < _FEWEST_HEAPED:
        sure &= ~beyond
    recurring = max([counts[sure & codes].sum(), *counts[sure]]) >= _FEWEST_CODED
    return recurring or any(_NINES.fullmatch(f"{value:.15g}") for value in values[sure])


def _far_values(values: FloatArray, counts: IntArray, heaps: bool) -> BoolArray:
    """Marks up to three of the distinct ``values`` that lie far from all the others."""
    order = np.argsort(np.abs(values - np.median(values)))
    for n_strays in range(min(_MOST_STRAY_VALUES, len(values) - 2), 0, -1):
        rest, strays = np.sort(order[:-n_strays]), np.sort(order[-n_strays:])
        if len(rest) < _ENOUGH_VALUES and counts[rest[[0, -1]]].min() < _COMMON:
            continue
        nines = all(_NINES.fullmatch(f"{value:.15g}") for value in values[strays])
        heaped = heaps and n_strays == 1 and values[strays[0]] != 0
        few = counts[strays].sum() <= max(1, _MOST_STRAY_SHARE * counts.sum())
        if (few or nines or heaped) and _far_from(values[rest], values[strays]):
            return np.isin(values, values[strays])
    return np.zeros(len(values), dtype=bool)


def _codes(values: FloatArray, counts: IntArray) -> BoolArray:
    """Marks the values at either end that look like codes, and stand apart from the rest."""
    marked = np.zeros(len(values), dtype=bool)
    for sign in (1, -1):
        order = np.flatnonzero(~marked)[::-sign]
        for k in range(1, min(_MOST_CODES, len(order) - 2) + 1):
            if _are_codes(values[order[:k]], values[order[k:]], counts[order[: k + 1]]):
                marked[order[:k]] = True
    return marked


def _are_codes(ends: FloatArray, rest: FloatArray, counts: IntArray) -> bool:
    """Whether the values at one end of a column are codes, and the ``rest`` are real.

    Both are in order from that end inwards. ``counts`` has the rows at each of the ``ends``, and
    then those at the first of the ``rest``.
    """
    texts, n_rows = [f"{abs(value):.6g}" for value in ends], counts[:-1].sum()
    odd = [text for text in texts if not _CODE.fullmatch(text)]
    in_a_block = len(ends) > max(2, len(odd)) and all(map(_IN_A_BLOCK.fullmatch, odd))
    usual = not odd or in_a_block
    only_negatives = (ends < 0).all() and are_whole(ends) and rest.min() >= 0
    if not (only_negatives or (usual and (ends * (ends - rest[0]) > 0).all())):
        return False
    gaps, span, long = np.abs(ends - rest[0]), np.ptp(rest), usual and np.abs(ends).min() > 10
    # A tail of hours or percentages also ends in the nineties, but close to the rest.
    if odd and not only_negatives and gaps.min() < _CLEAR_OF_CAP * span:
        return False
    if n_rows < len(ends) + _FEWEST_CODED - 1:
        return bool(long and len(rest) >= _ENOUGH_VALUES and gaps.min() > span)
    if usual and only_negatives and len(rest) >= _ENOUGH_VALUES:
        return True
    steps = np.abs(np.diff(rest[: _LAST_STEPS + 1]))
    # A real tail does not skip a whole number between two common ones, as 9 does after 1 to 7.
    common = n_rows >= _FEWEST_HEAPED and counts[-1] >= 2 * _FEWEST_HEAPED
    if common and (steps == 1).all() and gaps.min() > 1:
        return True
    below_counts = only_negatives and are_whole(rest)
    if below_counts and len(ends) > _MOST_STRAY_VALUES:
        # Codes such as -1, -7, -8 and -9 begin beside zero, but unlike a tail they have a jump.
        jump = np.abs(np.diff(ends)).max()
        return counts[0] >= _COMMON and jump >= _STEPS_OUT > steps.max()
    step = np.median(steps)
    clear = _CLEAR if long or below_counts else _CLEAR_OF_CAP
    return bool(gaps.min() >= max(2 * step, clear * span) and gaps.max() >= _STEPS_OUT * step)


def _heaped_codes(values: FloatArray, counts: IntArray) -> BoolArray:
    """Marks 99 or 999 among a measurement's real values, or -1 below them, if heaped there."""
    marked = np.zeros(len(values), dtype=bool)
    if len(values) <= _ENOUGH_VALUES:
        return marked
    for k in np.flatnonzero(counts >= _FEWEST_HEAPED):
        if _NINES.fullmatch(f"{values[k]:.15g}") or (k == 0 and values[0] == -1 <= values[1] - 1):
            near = np.r_[counts[max(k - _NEIGHBOURS, 0) : k], counts[k + 1 : k + 1 + _NEIGHBOURS]]
            marked[k] = counts[k] >= _HEAPED * near.max()
    return marked


def _beside_yes_and_no(values: FloatArray, counts: IntArray) -> BoolArray:
    """Marks the extra values of an otherwise binary column, such as 9 beside 0 and 1."""
    if len(values) <= 2 + _MOST_CODES and are_whole(values) and not are_consecutive(values):
        usual = np.array([bool(_CODE.fullmatch(f"{value:.6g}")) for value in values])
        for others in (~np.isin(values, (0, 1)), ~np.isin(values, (1, 2)), usual):
            pair, n_others = values[~others], counts[others].sum()
            binary = len(pair) == 2 and pair[1] <= 6 and pair[1] + 1 not in values
            minor = len(values) == 3 or 2 * n_others < counts.sum()
            if binary and minor and n_others >= _FEWEST_CODED:
                return others
    return np.zeros(len(values), dtype=bool)


def _far_from(rest: FloatArray, strays: FloatArray) -> bool:
    """Whether all ``strays`` are far out. A long-tailed ``rest``, such as costs, allows more."""
    centre = np.median(rest)
    distance = np.abs(rest - centre)
    tail = distance.max() / np.quantile(distance, 0.8)
    return bool(np.abs(strays - centre).min() > _FAR * tail * distance.max())


def _show(value: float, column: Numbers) -> str:
    if column.kind == "date":
        return str(as_day(value))
    return f"{value:.10g}" if value % 1 == 0 else f"{value:.4g}"


# The values' own effects must have this z score, and explain this share of the variance, in both
# the treatment and the outcome. In a large study, any bend in a smooth curve would be significant.
_LEAST_Z, _LEAST_SHARE = 3.0, 0.005


def note_codes(study: Study, notes: Notes) -> None:
    """Warn of numbers whose values have effects of their own, as hospitals' or areas' do.

    An amount's effect changes little from one value to the next, apart from a few jumps. A
    covariate that is really a code is only partly adjusted for. An exposure that is shared by
    groups with outcomes of their own needs those groups as clusters.
    """
    ranks = pd.Series(study.outcome).rank()
    exposure = study.responses.get(study.treatment_name)
    ungrouped = exposure is not None and study.cluster is None
    if ungrouped and _has_own_effects(ranks.set_axis(exposure)):
        notes.warn("shared_exposure", column=study.treatment_name, n=len(pd.unique(exposure)))
    # Within arms, or an effect of the treatment would pass for one of the codes.
    ranks -= ranks.groupby(study.arm).transform("mean")
    responses = pd.DataFrame({"arm": 1.0 * (study.arm == study.arm[0]), "outcome": ranks})
    for column in study.columns:
        if column.kind != "number":
            continue
        values = tally(column)[0]
        if len(values) <= constants.MANY_LABELS or not are_whole(values):
            continue
        units = responses.set_axis(column.values)
        if study.cluster is not None:
            units = responses.groupby([column.values, study.cluster]).mean().droplevel(1)
        if all(_has_own_effects(response) for _, response in units.items()):
            notes.warn("numbers_act_like_codes", column=column.name, n=len(values))


def _has_own_effects(response: pd.Series) -> bool:
    """Whether the mean at each value of the index strays from the line between its neighbours'."""
    groups = response.groupby(level=0).agg(["mean", "var", "count"]).dropna()
    if len(groups) <= _ENOUGH_VALUES:
        return False
    means, variances, sizes = groups.to_numpy().T
    stencil: FloatArray = np.array([-0.5, 1, -0.5])
    # Squared second differences, less what noise gives them: zero on average for a smooth curve.
    excess = np.convolve(means, stencil, "valid") ** 2
    excess -= np.convolve(variances / sizes, stencil**2, "valid")
    precision = 1 / np.convolve(1 / sizes, stencil**2, "valid")
    # The sum is divided by its own norm, so that a few large jumps cannot make it significant.
    sure = precision @ excess > _LEAST_Z * np.linalg.norm(precision * excess)
    variance = np.average(excess, weights=precision) / (stencil @ stencil)
    return bool(sure and variance > _LEAST_SHARE * response.var())


# A covariate restates the outcome if Somers' D is above 0.95 when both are binary; 0.99 (an AUC of
# 0.995) when only the outcome is; and otherwise 0.9999, as an earlier measurement can reach 0.99.
_BOTH_FLAGS, _FLAG, _EXACT = 0.95, 0.99, 0.9999
# Each column must differ from its commonest value in this many rows, and have twice as many.
_FEWEST = 10
# Bins of the outcome are adjacent if the gaps between them are within so many of its median gaps.
_TOUCHING = 20
# So few distinct numbers may be codes, in any order.
_FEW_CODES = 10
# The residual SD, as a share of the outcome's, that single precision explains, and rounding may.
_SINGLE, _ROUNDED = 1e-4, 0.05
_ROWS_COMPARED, _MOST_COLUMNS_COMBINED = 1000, 200


def check_restatement(
    columns: Sequence[Column], target: Numbers, notes: Notes, code: str = "restated_outcome"
) -> None:
    """Refuse the ``columns`` that restate an outcome, or whether it is known."""
    rows = _some_rows(target.values)
    y = target.values[rows]
    found = [column.name for column in columns if _varies(y) and _restates(column, rows, y)]
    if found := found or _summands(columns, target.values):
        notes.refuse(code, columns=found, target=target.name)


def _some_rows(y: FloatArray) -> IntArray:
    """Rows with the commonest outcome and as many with others, so that a rare event is kept."""
    seen = np.flatnonzero(~np.isnan(y))
    codes = pd.factorize(y[seen])[0]
    usual = codes == np.bincount(codes, minlength=1).argmax()
    parts = seen[usual], seen[~usual]
    return np.concatenate([part[:: 1 + len(part) // _ROWS_COMPARED] for part in parts])


def _restates(column: Column, rows: IntArray, y: FloatArray) -> bool:
    """Whether ``y`` follows from the column's values, its levels, or where it is missing."""
    gaps, is_flag = column.missing[rows], len(pd.unique(y)) == 2
    if is_flag and any(_blank_whenever(gaps, y == value) for value in pd.unique(y)):
        return True
    values = stored(column)[rows]
    ranked = [1.0 * gaps] if is_nominal(column) else [1.0 * gaps, values]
    if any(_agree(x, y, either_way=True) for x in ranked):
        return True
    level = pd.factorize(values, use_na_sentinel=False)[0]
    if isinstance(column, Numbers) and not (is_flag and 2 <= level.max() < _FEW_CODES):
        return False
    return any(_agree(score, y) for score in _scores(level, y, is_flag))


def _blank_whenever(gaps: BoolArray, marked: BoolArray) -> bool:
    """Whether nearly all the ``marked`` rows are blank, and most of the others are not."""
    enough = min(marked.sum(), np.sum(~marked)) >= 2 * _FEWEST
    return bool(enough and gaps[marked].mean() >= _BOTH_FLAGS and gaps[~marked].mean() < 0.5)


def _scores(level: IntArray, y: FloatArray, is_flag: bool) -> list[FloatArray]:
    """Predictions of each row's outcome from its ``level``."""
    y = 1.0 * (y == y.max()) if is_flag else y
    totals, sizes = np.bincount(level, y), np.bincount(level)
    total, size = totals[level], np.where(sizes > 1, sizes, np.nan)[level]
    if not is_flag:
        return [total / size]
    # A row is left out of its own level's share, or many labels would fit any rare event.
    score = np.where(size > 1, total - y > (size - 1) * y.mean(), np.nan)
    # One level, such as "unknown", may say nothing, if it holds a minority of either outcome.
    mixed = level == np.minimum(totals, sizes - totals).argmax()
    minority = max(mixed[y == 0].mean(), mixed[y == 1].mean()) < 0.5
    return [score, np.where(mixed, np.nan, score)] if minority else [score]


def _agree(x: FloatArray, y: FloatArray, *, either_way: bool = False) -> bool:
    """Whether ``x`` and ``y`` are in nearly the same order or, if ``either_way``, the reverse.

    A leave-one-out score with no information is inversely related to ``y``, which must not count.
    """
    x, y = x[~np.isnan(x)], y[~np.isnan(x)]
    if not (_varies(x) and _varies(y)):
        return False
    covariance = np.cov(pd.Series(x).rank(), pd.Series(y).rank())
    # This is 1 if the coarser of the two is a monotone function of the other.
    agreement = covariance[0, 1] / covariance.diagonal().min()
    agreement = abs(agreement) if either_way else agreement
    n_x, n_y = len(pd.unique(x)), len(pd.unique(y))
    if n_y == 2:
        return bool(agreement >= (_BOTH_FLAGS if n_x == 2 else _FLAG))
    if agreement < _EXACT:
        return False
    # Flag only adjacent ranges of the outcome, as from binning. A strong cause leaves wide gaps.
    order = np.argsort(y)
    gaps, between = np.diff(y[order]), np.diff(x[order]) != 0
    return bool(np.median(gaps[between]) <= _TOUCHING * np.median(gaps[gaps > 0]))


def _varies(values: FloatArray) -> bool:
    counts = np.bincount(pd.factorize(values)[0], minlength=1)
    return bool(len(values) >= _FEWEST + max(_FEWEST, counts.max()))


def _summands(columns: Sequence[Column], values: FloatArray) -> list[Hashable]:
    """The numbers of which the outcome is a weighted sum, as a change is of before and after."""
    rows = _some_rows(values)
    if not _varies(y := values[rows]):
        return []
    # One huge value in both columns would make any pair look like a perfect fit.
    ordinary = np.argsort(np.abs(y - np.median(y)))[:-_MOST_STRAY_VALUES]
    rows, y = rows[ordinary], y[ordinary]
    numbers = [c for c in columns if isinstance(c, Numbers) and not c.missing[rows].any()]
    if not 0 < len(numbers) <= min(_MOST_COLUMNS_COMBINED, len(y) / 2 - _FEWEST):
        return []
    X, y = np.column_stack([c.values[rows] for c in numbers]), (y - y.mean()) / y.std()
    X = (X - X.mean(axis=0)) / np.where(X.std(axis=0) > 0, X.std(axis=0), 1)
    slopes = np.linalg.lstsq(X, y)[0]
    left = np.std(y - X @ slopes)
    if left > _ROUNDED:
        return []
    # Rounding to a step leaves an SD of 0.29 steps.
    steps = [_step(y), *(slope * _step(x) for slope, x in zip(slopes, X.T, strict=True))]
    if left > _SINGLE + 0.4 * np.linalg.norm(steps):
        return []
    return [c.name for c, b in zip(numbers, slopes, strict=True) if abs(b) > max(left, 1e-3)]


def _step(values: FloatArray) -> float:
    """The precision to which a measurement was recorded. Flags and codes are exact."""
    distinct = np.unique(values)
    return float(np.diff(distinct).min()) if len(distinct) > _FEW_CODES else 0.0


# A covariate fixes a label if rows that share its value differ in the label at most 2% as often as
# they would by chance, where chance would make at least 10 of them differ.
_MOST_EXCEPTIONS = 0.02
_ROWS_SAMPLED = 20_000


def check_overlap(
    columns: Sequence[Column],
    target: Numbers,
    cluster: IntArray | None,
    notes: Notes,
    code: str = "fixed_treatment",
) -> None:
    """Refuse the ``columns`` that leave no overlap in a treatment or a mediator."""
    sample = np.random.default_rng(0).permutation(len(target.values))[:_ROWS_SAMPLED]
    level, distinct = pd.factorize(target.values[sample])
    if len(distinct) > _FEW_CODES and np.bincount(level).min() < _FEWEST:
        check_restatement(columns, target, notes, code)
        return
    cluster = None if cluster is None else cluster[sample]
    by_cluster = cluster is not None and not varies_within(level, cluster)
    found = []
    for column in columns:
        x, rows = stored(column)[sample], np.ones(len(level), dtype=bool)
        if by_cluster or (cluster is not None and len(pd.unique(x)) > _FEW_CODES):
            # Rows of a cluster that share both values count once, as a few may agree by chance.
            rows = ~pd.DataFrame({"x": x, "level": level, "in": cluster}).duplicated().to_numpy()
        if _fixes(column, x[rows], level[rows]):
            found.append(column.name)
    if found := found or _summands(columns, target.values):
        notes.refuse(code, columns=found, target=target.name)


def _fixes(column: Column, x: FloatArray, level: IntArray) -> bool:
    """Whether some level follows from where ``x`` is missing, from its value, or from a cut-off."""
    gaps = np.isnan(x)
    codes, distinct = pd.factorize(x, use_na_sentinel=False)
    has_groups = isinstance(column, Categories) or _FEWEST * len(distinct) <= len(x)
    if _pure_groups(gaps, level) or (has_groups and _pure_groups(codes, level)):
        return True
    if is_nominal(column) or gaps.mean() > 0.5:
        return False
    x, level = x[~gaps], level[~gaps]
    for own in (level == k for k in range(level.max() + 1)):
        enough = _FEWEST <= own.sum() <= len(own) - _FEWEST
        if enough and np.sum((x >= x[own].min()) & (x <= x[own].max())) == own.sum():
            return True
    return False


def _pure_groups(group: BoolArray | IntArray, level: IntArray) -> bool:
    """Whether, for some level, nearly every group of rows has it in all of them or in none."""
    table = crosstab(group, level).count
    table = table[table.sum(axis=1) > 1]
    sizes = table.sum(axis=1, keepdims=True)
    shares = table.sum(axis=0) / max(table.sum(), 1)
    # The neighbouring rows that would differ, were each group's rows, or else all rows, shuffled.
    seen = np.sum(2 * table * (sizes - table) / sizes, axis=0)
    by_chance = 2 * shares * (1 - shares) * np.sum(sizes - 1)
    return bool(np.any((by_chance >= _FEWEST) & (seen <= _MOST_EXCEPTIONS * by_chance)))
