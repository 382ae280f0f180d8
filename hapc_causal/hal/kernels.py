"""The zero-order and first-order HAL kernels, computed without the HAL design matrix.

At a knot t, HAL has one basis function for each set s of columns: the product over s of
1{x_j >= t_j}. If two rows are both at or above the knot in c columns, C(c, l) of the functions
of order l are 1 at both. So the zero-order kernel is the sum over knots of

    f(c) = sum over l = 1..max_degree of decay ** l * C(c, l).

The two-sided kernel counts the columns in which the rows are on the same side of the knot.

The first-order kernel sums products of piecewise-linear functions of single columns.
Each column has knots t at its quantiles, and functions that are linear between them. Half of
its kernel k_j comes from the features |u(x) - u(t)|, where u is the column's normal score, so that
a long tail does not take all the flexibility. The other half comes from x itself, or, as its
skewness nears 1, equally from x and u(x): a skewed column often acts through its logarithm. The
whole kernel is the sum, over sets s of at most ``max_degree`` columns, of the product over s of
``weights[j] * k_j``.

Each compiled loop fills one block of rows of ``out``. Numba widens every integer operation to 64
bits, so the loops cast back to narrow types: a vector register then holds 64 counts, and not 8.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from math import comb
from typing import Any

import numpy as np
from numba.extending import intrinsic
from numpy.typing import ArrayLike, NDArray
from scipy.special import gammaln, logsumexp, ndtri
from sklearn.utils import check_array

from hapc_causal import _constants as constants
from hapc_causal._runtime.arrays import FloatArray, IntArray, compiled
from hapc_causal._runtime.memory import require_memory
from hapc_causal._runtime.parallel import available_threads
from hapc_causal.hal.spec import check_count

Bits = NDArray[np.uint8]

# Ways to add up a function of the counts over knots, fastest first.
QUADRATIC, CUBIC, POWER_OF_TWO, LOOKUP = range(4)
# Knots are summed in runs this long, so that the 32-bit accumulators cannot overflow...
KNOT_RUN = 2048
# ...for counts up to these.
LARGEST_COUNT = {QUADRATIC: 255, CUBIC: 127, POWER_OF_TWO: 20}
# Coefficients are passed in sixths, so that a kernel of whole numbers is computed exactly.
DENOMINATOR = 6.0

ROWS_PER_BLOCK = 32


def fill_rows(fill: Callable[[int, int], None], n_rows: int, cost_per_row: int) -> None:
    """Call ``fill(start, stop)`` on every block of rows, in threads when that pays."""
    n_threads = available_threads() if n_rows * cost_per_row > 10_000_000 else 1
    if n_threads == 1:
        # Return to Python now and then, so that Ctrl-C is heard.
        step = max(ROWS_PER_BLOCK, 1_000_000_000 // max(cost_per_row, 1))
        for start in range(0, n_rows, step):
            fill(start, min(start + step, n_rows))
        return
    starts = range(0, n_rows, ROWS_PER_BLOCK)
    stops = [min(start + ROWS_PER_BLOCK, n_rows) for start in starts]
    with ThreadPoolExecutor(n_threads) as pool:
        list(pool.map(fill, starts, stops))


@intrinsic
def _popcount(typing_context: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return word(word), emit


@compiled
def pack_reach(X: FloatArray, thresholds: FloatArray, out: Bits) -> None:
    """Set bit ``j % 8`` of ``out[i, j // 8, k]`` where ``X[i, j] >= thresholds[j, k]``."""
    for i in range(X.shape[0]):
        for j in range(X.shape[1]):
            value, bit = X[i, j], np.uint8(1 << (j % 8))
            plane, column = out[i, j // 8], thresholds[j]
            for k in range(len(column)):
                plane[k] |= bit if value >= column[k] else np.uint8(0)


@compiled
def sum_over_knots(
    left: Bits,
    right: Bits,
    differ: bool,
    method: int,
    values: FloatArray,
    counts: NDArray[Any],
    start: int,
    stop: int,
    lower_only: bool,
    out: FloatArray,
) -> None:
    """Add to ``out[i, j]`` the sum over knots of f(number of bits that rows i and j share).

    With ``differ``, the bits on which they differ are counted. ``values`` holds f's polynomial
    coefficients or the offset and factor of 2 ** count (times ``DENOMINATOR``), or f itself,
    according to ``method``. ``counts`` is scratch space, one element per knot.
    """
    n_planes, n_knots = left.shape[1:]
    for j in range(stop if lower_only else len(right)):
        for i in range(max(start, j) if lower_only else start, stop):
            counts[:] = 0
            for plane in range(n_planes):
                a, b = left[i, plane], right[j, plane]
                if differ:
                    for k in range(n_knots):
                        counts[k] += _popcount(np.uint8(a[k] ^ b[k]))  # type: ignore[call-arg]
                else:
                    for k in range(n_knots):
                        counts[k] += _popcount(np.uint8(a[k] & b[k]))  # type: ignore[call-arg]
            first = second = third = np.uint32(0)
            total = 0.0
            if method == QUADRATIC:
                for k in range(n_knots):
                    count = np.uint16(counts[k])
                    first = np.uint32(first + count)
                    second = np.uint32(second + np.uint16(count * count))
            elif method == CUBIC:
                for k in range(n_knots):
                    count = np.uint16(counts[k])
                    square = np.uint16(count * count)
                    first = np.uint32(first + count)
                    second = np.uint32(second + square)
                    third = np.uint32(third + np.uint32(square * count))
            elif method == POWER_OF_TWO:
                for k in range(n_knots):
                    first = np.uint32(first + np.uint32(np.uint32(1) << np.uint32(counts[k] & 31)))
            else:
                for k in range(n_knots):
                    total += values[counts[k]]
            if method != LOOKUP:
                total = values[0] * n_knots + values[1] * first
                total = (total + values[2] * second + values[3] * third) / DENOMINATOR
            out[i, j] += total


@compiled
def sum_smaller_ranks(
    left: FloatArray, right: FloatArray, start: int, stop: int, out: FloatArray
) -> None:
    """Add to ``out[i, k]`` the sum over columns j of ``min(left[i, j], right[j, k])``."""
    for i in range(start, stop):
        row = out[i]
        for j in range(left.shape[1]):
            rank, others = left[i, j], right[j]
            for k in range(len(row)):
                row[k] += rank if rank < others[k] else others[k]


@compiled
def mirror_lower(out: FloatArray) -> None:
    """Copy the lower triangle to the upper, in tiles that stay in cache."""
    n = len(out)
    for tile in range(0, n, 32):
        for i in range(tile, n):
            for j in range(tile, min(tile + 32, i)):
                out[j, i] = out[i, j]


@compiled
def sum_of_products(
    cell: IntArray,
    fraction: FloatArray,
    table: FloatArray,
    max_degree: int,
    start: int,
    stop: int,
    out: FloatArray,
) -> None:
    """Sum the products of one-column kernels over all sets of up to ``max_degree`` columns.

    Column j's kernel between row i and every landmark lies ``fraction[i, j]`` of the way from
    row ``cell[i, j]`` of ``table`` to the next row.
    """
    n_columns, width = cell.shape[1], out.shape[1]
    every_order = max_degree >= n_columns
    by_order = np.empty((1 if every_order else max_degree, width))
    factor = np.empty(width)
    for i in range(start, stop):
        by_order[:] = 0.0
        lowest = by_order[0]
        for j in range(n_columns):
            below, above, share = table[cell[i, j]], table[cell[i, j] + 1], fraction[i, j]
            if every_order:
                for k in range(width):
                    lowest[k] += (below[k] + share * (above[k] - below[k])) * (1.0 + lowest[k])
                continue
            for k in range(width):
                factor[k] = below[k] + share * (above[k] - below[k])
            for order in range(max_degree - 1, 0, -1):
                higher, lower = by_order[order], by_order[order - 1]
                for k in range(width):
                    higher[k] += factor[k] * lower[k]
            for k in range(width):
                lowest[k] += factor[k]
        row = out[i]
        for order in range(len(by_order)):
            terms = by_order[order]
            for k in range(width):
                row[k] += terms[k]


# Larger kernel values could overflow when they are summed and centred.
_LOG_LARGEST_VALUE = 600.0
# The relative error that a few operations in single precision leave.
_ROUNDING = 4 * float(np.finfo(np.float32).eps)


class IndicatorKernel:
    """The kernel between any rows and fixed ``landmarks``, from indicators at ``knots``.

    With ``tolerate_rounding``, a value within rounding error of a knot counts as equal to it.
    ``rescaled`` says whether all values were divided by a constant to avoid overflow.
    """

    def __init__(
        self,
        landmarks: FloatArray,
        knots: FloatArray,
        max_degree: int | None,
        *,
        two_sided: bool = False,
        decay: float = 1.0,
        tolerate_rounding: bool = False,
    ) -> None:
        n_columns = landmarks.shape[1]
        self.landmarks = landmarks
        self.two_sided = two_sided
        self.decay = decay
        self.max_degree = n_columns if max_degree is None else min(max_degree, n_columns)
        thresholds = _symmetric_thresholds(knots, landmarks) if two_sided else knots
        if tolerate_rounding:
            thresholds = _clear_of_rounding(thresholds, landmarks)
        self.thresholds = np.ascontiguousarray(thresholds.T)
        self.method, self.values, self.rescaled = self._choose_summation(n_columns)

    def __call__(self, X: FloatArray | None = None) -> FloatArray:
        """The kernel of shape (len(X), len(landmarks)); ``None`` stands for the landmarks."""
        rows = self.landmarks if X is None else X
        out = np.zeros((len(rows), len(self.landmarks)))
        if self.max_degree == 1:
            self._add_main_terms(rows, out)
        elif self.max_degree > 1:
            for start in range(0, self.thresholds.shape[1], KNOT_RUN):
                self._add_knots(X, self.thresholds[:, start : start + KNOT_RUN], out)
            if X is None:
                mirror_lower(out)
        return out

    def _choose_summation(self, n_columns: int) -> tuple[int, FloatArray, bool]:
        """Choose the fastest exact way to sum f over knots, and the numbers that it needs."""
        method = QUADRATIC if self.max_degree <= 2 else CUBIC
        if self.max_degree <= 3 and n_columns <= LARGEST_COUNT[method]:
            # The loop counts disagreements, so a two-sided f is a polynomial in d - count.
            count = [n_columns, -1.0] if self.two_sided else [0.0, 1.0]
            coefficients = np.zeros(4)
            binomial: FloatArray = np.ones(1)
            for order in range(1, self.max_degree + 1):
                binomial = np.convolve(binomial, [count[0] - order + 1, count[1]])
                binomial *= self.decay / order
                coefficients[: len(binomial)] += binomial
            coefficients *= DENOMINATOR
            return method, coefficients.round() if self.decay == 1 else coefficients, False
        plain = self.max_degree == n_columns and self.decay == 1 and not self.two_sided
        if plain and n_columns <= LARGEST_COUNT[POWER_OF_TWO]:
            return POWER_OF_TWO, DENOMINATOR * np.array([-1.0, 1.0, 0.0, 0.0]), False
        table, rescaled = _value_by_count(n_columns, self.max_degree, self.decay)
        return LOOKUP, table[::-1].copy() if self.two_sided else table, rescaled

    def _add_main_terms(self, X: FloatArray, out: FloatArray) -> None:
        """Order 1: each column adds the number of knots at or below the smaller of two values."""
        ordered = np.sort(self.thresholds, axis=1)
        left, right = (
            np.array(
                [np.searchsorted(*pair, "right") for pair in zip(ordered, rows.T, strict=True)],
                dtype=float,
            )
            for rows in (X, self.landmarks)
        )
        by_row = np.ascontiguousarray(left.T)
        fill_rows(
            lambda start, stop: sum_smaller_ranks(by_row, right, start, stop, out),
            len(X),
            right.size,
        )
        if self.two_sided:
            out *= 2
            out += ordered.size - left.sum(axis=0)[:, None] - right.sum(axis=0)
        if self.decay != 1:
            out *= self.decay

    def _add_knots(self, X: FloatArray | None, thresholds: FloatArray, out: FloatArray) -> None:
        thresholds = np.ascontiguousarray(thresholds)
        n_columns, n_knots = thresholds.shape
        right = _packed_indicators(self.landmarks, thresholds)
        left = right if X is None else _packed_indicators(X, thresholds)

        def fill(start: int, stop: int) -> None:
            counts = np.empty(n_knots, dtype=np.min_scalar_type(n_columns))
            summation = (self.two_sided, self.method, self.values, counts)
            for first in range(start, stop, ROWS_PER_BLOCK):
                last = min(first + ROWS_PER_BLOCK, stop)
                sum_over_knots(left, right, *summation, first, last, X is None, out)

        fill_rows(fill, len(left), right.size)


def _packed_indicators(X: FloatArray, thresholds: FloatArray) -> Bits:
    n_columns, n_knots = thresholds.shape
    bits = np.zeros((len(X), -(-n_columns // 8), n_knots), dtype=np.uint8)
    pack_reach(np.require(X, float, ["C", "W"]), thresholds, bits)
    return bits


def _value_by_count(n_columns: int, max_degree: int, decay: float) -> tuple[FloatArray, bool]:
    """f(0), ..., f(n_columns), and whether they had to be divided by the last to stay finite."""
    orders = np.arange(1, max_degree + 1)
    logs = np.full(n_columns + 1, -np.inf)
    for count in range(1, n_columns + 1):
        order = orders[:count]
        log_binomial = gammaln(count + 1) - gammaln(order + 1) - gammaln(count - order + 1)
        logs[count] = logsumexp(log_binomial + order * np.log(decay))
    if logs[-1] > _LOG_LARGEST_VALUE:
        return np.exp(logs - logs[-1]), True
    if decay != 1:
        return np.exp(logs), False
    whole = [sum(comb(count, order) for order in orders[:count]) for count in range(n_columns + 1)]
    return np.array(whole, dtype=float), False


def _symmetric_thresholds(knots: FloatArray, X: FloatArray) -> FloatArray:
    """Put the values tied with a knot on its smaller side, so that x and -x split alike."""
    thresholds = np.empty_like(knots)
    for j, column in enumerate(np.sort(X, axis=0).T):
        below = np.searchsorted(column, knots[:, j], "left")
        above = len(column) - np.searchsorted(column, knots[:, j], "right")
        just_above = np.nextafter(knots[:, j], np.inf)
        thresholds[:, j] = np.select(
            [above < below, above > below], [knots[:, j], just_above], -np.inf
        )
    return thresholds


def _clear_of_rounding(thresholds: FloatArray, X: FloatArray) -> FloatArray:
    """Move each threshold slightly into the gap between the values of ``X`` that it separates.

    For example, 0.7 is slightly smaller in single precision, and would fall below a knot at 0.7.
    """
    moved = thresholds.copy()
    for j, column in enumerate(X.T):
        values = np.unique(column)
        finite = np.flatnonzero(np.isfinite(thresholds[:, j]))
        at = thresholds[finite, j]
        padded, place = np.r_[-np.inf, values, np.inf], np.searchsorted(values, at)
        below, above = padded[place], padded[place + 1]
        margin = _ROUNDING * (np.abs(at) + _ROUNDING * np.ptp(values))
        margin = np.minimum(margin, (above - below) / 2)
        clear = np.minimum(np.maximum(at, below + margin), above - margin)
        moved[finite, j] = np.where(clear > below, clear, at)
    return moved


def ha_kernel(
    X: ArrayLike,
    Y: ArrayLike | None = None,
    *,
    knots: ArrayLike | None = None,
    max_degree: int | None = None,
) -> FloatArray:
    """Compute the zero-order highly adaptive kernel.

    Entry (i, k) is the number of HAL basis functions that equal 1 at both ``X[i]`` and ``Y[k]``.
    It is neither scaled nor centred.

    Parameters
    ----------
    X : array-like of shape (n_samples_X, n_features)
        Finite numbers.
    Y : array-like of shape (n_samples_Y, n_features), default=None
        Defaults to ``X``.
    knots : array-like of shape (n_knots, n_features), default=None
        Where the basis functions step. Defaults to ``Y``.
    max_degree : int, default=None
        The highest interaction order. ``None`` means every order.

    Returns
    -------
    ndarray of shape (n_samples_X, n_samples_Y)
        The kernel.

    Examples
    --------
    >>> from hapc_causal import ha_kernel
    >>> ha_kernel([[0, 0], [1, 1], [2, 0]])
    array([[4., 4., 4.],
           [4., 7., 5.],
           [4., 5., 7.]])
    """
    check_count("max_degree", max_degree, 0)
    arrays = _same_columns({"X": X, "Y": Y, "knots": knots})
    landmarks = arrays.get("Y", arrays["X"])
    require_memory(
        8 * len(arrays["X"]) * len(landmarks),
        f"A kernel of {len(arrays['X']):,} by {len(landmarks):,} rows",
        "Pass a sample of the rows as Y, or use HAPrincipalComponents, which does so for you.",
    )
    kernel = IndicatorKernel(landmarks, arrays.get("knots", landmarks), max_degree)
    if kernel.rescaled:
        raise OverflowError(
            f"With {landmarks.shape[1]} columns and max_degree={max_degree} the kernel is too "
            "large for floating point. Lower max_degree, or use HAPrincipalComponents, which "
            "works with the scaled kernel."
        )
    return kernel(None if Y is None else arrays["X"])


def _same_columns(given: dict[str, ArrayLike | None]) -> dict[str, FloatArray]:
    """The given arguments as finite matrices, checked to have the same columns as X."""
    arrays = {
        name: check_array(value, dtype=np.float64, input_name=name)
        for name, value in given.items()
        if value is not None or name == "X"
    }
    expected = list(getattr(given["X"], "columns", []))
    for name, array in arrays.items():
        if array.shape[1] != arrays["X"].shape[1]:
            raise ValueError(
                f"{name} has {array.shape[1]} columns and X has {arrays['X'].shape[1]}. "
                "Pass the same columns in both."
            )
        columns = list(getattr(given[name], "columns", expected))
        if expected and columns != expected:
            raise ValueError(
                f"{name} has the columns {columns} and X has {expected}. "
                "Pass the same columns in the same order."
            )
    return arrays


class PiecewiseLinearKernel:
    """The kernel between any rows and fixed ``landmarks``; flat beyond the range of ``X``."""

    def __init__(
        self, landmarks: FloatArray, X: FloatArray, max_degree: int, weights: FloatArray
    ) -> None:
        knots = np.quantile(
            X, np.linspace(0, 1, constants.FIRST_ORDER_KNOTS), axis=0, method="nearest"
        )
        self.columns = np.flatnonzero((knots[0] < knots[-1]) & (weights > 0))
        self.knots = [np.unique(knots[:, j]) for j in self.columns]
        self.max_degree = max_degree
        self.landmarks = landmarks
        tables = [np.empty((0, len(landmarks)))]
        for j, column_knots in zip(self.columns, self.knots, strict=True):
            covariance = weights[j] * _kernel_at_knots(column_knots, X[:, j])
            cell, fraction = _locate(column_knots, landmarks[:, j])
            tables.append(covariance[:, cell] * (1 - fraction) + covariance[:, cell + 1] * fraction)
        self.table = np.ascontiguousarray(np.vstack(tables))

    def __call__(self, X: FloatArray | None = None) -> FloatArray:
        """The kernel of shape (len(X), len(landmarks)); ``None`` stands for the landmarks."""
        rows = self.landmarks if X is None else X
        out = np.zeros((len(rows), len(self.landmarks)))
        cell = np.empty((len(rows), len(self.columns)), dtype=np.intp)
        fraction = np.empty(cell.shape)
        offset = 0
        for position, (j, knots) in enumerate(zip(self.columns, self.knots, strict=True)):
            cell[:, position], fraction[:, position] = _locate(knots, rows[:, j])
            cell[:, position] += offset
            offset += len(knots)
        fill_rows(
            lambda start, stop: sum_of_products(
                cell, fraction, self.table, self.max_degree, start, stop, out
            ),
            len(rows),
            len(self.columns) * len(self.landmarks),
        )
        return out


def _locate(knots: FloatArray, values: FloatArray) -> tuple[IntArray, FloatArray]:
    """The interval between knots that holds each value, and how far along it the value is."""
    position = np.interp(values, knots, np.arange(len(knots)))
    cell = np.minimum(position.astype(np.intp), len(knots) - 2)
    return cell, position - cell


def _kernel_at_knots(knots: FloatArray, column: FloatArray) -> FloatArray:
    """One column's kernel between its knots, with mean diagonal at most 1 over the data."""
    cell, fraction = _locate(knots, column)
    rows = np.bincount(cell, 1 - fraction, len(knots)) + np.bincount(cell + 1, fraction, len(knots))
    mass = rows / len(column)

    def centred_kernel(features: FloatArray) -> FloatArray:
        features = features - mass @ features
        kernel = features @ features.T
        return kernel / (mass @ np.diag(kernel))

    raw = (knots - knots[0]) / (knots[-1] - knots[0])
    if len(knots) == 2:
        # Scaled up to unit variance, a rare indicator would dominate the kernel of its few rows.
        return centred_kernel(raw[:, None]) * 4 * mass[0] * mass[1]
    normal = ndtri(np.clip(np.cumsum(mass) - mass / 2, 1e-6, 1 - 1e-6))
    deviation = raw - mass @ raw
    normal_share = min((mass @ deviation**3) ** 2 / (mass @ deviation**2) ** 3, 1.0) / 2
    lines = (1 - normal_share) * centred_kernel(raw[:, None]) + normal_share * centred_kernel(
        normal[:, None]
    )
    return (centred_kernel(np.abs(normal[:, None] - normal)) + lines) / 2
