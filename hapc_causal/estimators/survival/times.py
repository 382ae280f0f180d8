"""Times that differ only by rounding error.

Follow-up of 0.2 years is 0.200000003 in Stata's default type, and 0.1999999999999957 as one age
less another. Taken at face value, the first would not be an event "by 0.2", and the second would
not tie with a censoring at 0.2.
"""

import numpy as np

from hapc_causal._runtime.arrays import BoolArray, FloatArray

# As a share of the time, or of a typical time if that is more.
_ROUNDING_ERROR = 1e-11
_WRITTEN_DIGITS = 6
# Within a clump, gaps are under this share of a typical time. Between, they are many times wider.
_BLUR, _APART, _FEWEST_TO_CLUMP = 1e-3, 30, 10


def as_recorded(times: FloatArray) -> FloatArray:
    """The times, of zero or more, as the decimals they stand for. Near ties become ties."""
    values, position = np.unique(times, return_inverse=True)
    if not values.any():
        return times.copy()
    if _is_single(values).all():
        values = np.where(values % 1 == 0, values, _as_written(values))
    typical = np.median(values[values > 0])
    slack = _ROUNDING_ERROR * np.maximum(values, typical)
    rounded = values.round(_WRITTEN_DIGITS - int(np.floor(np.log10(typical))))
    values = np.where(np.abs(rounded - values) <= slack, rounded, values)
    is_new = np.diff(values, prepend=-np.inf) > slack
    return values[is_new][np.cumsum(is_new) - 1][position]


def match_recorded(wanted: FloatArray, recorded: FloatArray) -> FloatArray:
    """Each of ``wanted``, or the time from `as_recorded` that stands for the same number."""
    nearest = np.array([recorded[np.argmin(np.abs(recorded - time))] for time in wanted])
    same = np.abs(nearest - wanted) <= _ROUNDING_ERROR * wanted
    # Five twelfths has no short decimal, so single precision leaves it a little off for good.
    endless = np.array([time % 1 > 0 and float(f"{time:.6g}") != time for time in nearest])
    single = (endless | _is_single(wanted)) & (nearest == _as_written(wanted))
    return np.where(same | single, nearest, wanted)


def has_blurred_ties(times: FloatArray) -> bool:
    """Whether single-precision times lie in tight clumps, as differences of rounded ages do.

    Their error is that of the ages, which are unknown, so it cannot be undone.
    """
    values = np.unique(times)
    if len(values) < _FEWEST_TO_CLUMP or not _is_single(values).all():
        return False
    gaps = np.sort(np.diff(values))[len(values) // 10 :]
    tight = (gaps[:-1] < _BLUR * np.median(values)) & (gaps[:-1] % 1 > 0)
    return bool((tight & (gaps[1:] > _APART * gaps[:-1])).any())


def _single(values: FloatArray) -> np.ndarray:
    return values.clip(max=np.finfo(np.float32).max).astype(np.float32)


def _is_single(values: FloatArray) -> BoolArray:
    return _single(values) == values


def _as_written(values: FloatArray) -> FloatArray:
    """The shortest decimals that are the same in single precision."""
    return _single(values).astype(str).astype(np.float64)
