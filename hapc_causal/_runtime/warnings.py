"""The package's own warning and error, and how a warning finds the user's line."""

import inspect
import threading
import warnings
from collections.abc import Hashable, Iterator
from contextlib import ExitStack, contextmanager

# Frames of these packages can lie between the user's call and a warning.
_INTERMEDIARIES = {"hapc_causal", "sklearn", "joblib", "doubleml", "contextlib"}
_this_thread = threading.local()
_lock, _recorder, _n_recording = threading.Lock(), ExitStack(), 0
_recorded: list[warnings.WarningMessage] = []


class HAPCWarning(UserWarning):
    """Something was dropped, recoded or assumed, or an estimate deserves a second look.

    Attributes
    ----------
    code : str
        The kind of warning, which stays the same if its wording changes.

    Notes
    -----
    These are the thresholds of the main warnings about an estimate.

    - Poor overlap: over 2.5% of rows are below an arm's bound, weighting leaves an arm under a
      fifth of its effective size, or an arm never occurs in some region. A region is a label, a run
      of values or the gaps of one covariate, where neither chance nor a smooth trend explains the
      absence. That takes about 20 rows if half of all rows are in the arm, and 50 if a fifth are.
    - Calibration: the odds seen and predicted differ by a factor of 1.25 overall, or of 2 in a
      quarter of the rows, and beyond chance at a level of 0.001.
    - Too little data: an arm has fewer than 5 events, non-events or outcomes that differ from its
      usual one, or fewer than 10 rows or clusters.
    - A dominant row or cluster: it has half of an arm's sampling weight, or a fifth of it and ten
      times its fair share, or over half of the ATE's variance.
    - Extreme predictions: one overshoots the outcomes by more than their range. It is moved to the
      end of that range.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", HAPCWarning)
    """

    code: str = ""


class AmbiguousDataError(ValueError):
    """The estimate would probably be wrong, and only you know what the data mean.

    The message lists every such finding, each with a way to settle it. If a finding is intended,
    pass its code in ``allow=``. See :doc:`the list of checks </checks>`.

    Attributes
    ----------
    code : str
        The code of the first finding.
    codes : tuple of str
        The codes of all the findings.
    columns : tuple
        The names of the columns that they concern.

    Examples
    --------
    >>> import pandas as pd
    >>> from hapc_causal import AmbiguousDataError, tmle
    >>> df = pd.DataFrame({"smoker": [0, 1] * 30, "status": ["case", "control", "control"] * 20})
    >>> try:
    ...     tmle(df, "smoker", "status", [])
    ... except AmbiguousDataError as error:
    ...     print(error.code, error.columns)
    ambiguous_event ('status',)
    """

    code: str = ""
    codes: tuple[str, ...] = ()
    columns: tuple[Hashable, ...] = ()


# A warning's code, message and category.
Held = tuple[str, str, type[Warning]]


def warn(code: str, message: str, category: type[Warning] = HAPCWarning) -> None:
    """Issue a warning that points at the line which called into the package."""
    held = getattr(_this_thread, "held", None)
    if held is not None:
        held.append((code, message, category))
        return
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _INTERMEDIARIES:
        level, frame = level + 1, frame.f_back
    warning = category(message)
    if isinstance(warning, HAPCWarning):
        warning.code = code
    warnings.warn(warning, stacklevel=level)


@contextmanager
def held_warnings() -> Iterator[list[Held]]:
    """Collect this thread's calls of `warn`, for the thread that the user called from to issue."""
    previous = getattr(_this_thread, "held", None)
    _this_thread.held = []
    try:
        yield _this_thread.held
    finally:
        _this_thread.held = previous


@contextmanager
def held_library_warnings() -> Iterator[None]:
    """In a worker process, pass other libraries' warnings to `warn`, so that they are held too.

    `warnings.catch_warnings` acts on the whole process, so tasks that overlap share one.
    """
    global _n_recording, _recorded
    with _lock:
        if _n_recording == 0:
            _recorded = _recorder.enter_context(warnings.catch_warnings(record=True))
        _n_recording += 1
    try:
        yield
    finally:
        with _lock:
            while _recorded:
                caught = _recorded.pop(0)
                warn("", str(caught.message), caught.category)
            _n_recording -= 1
            if _n_recording == 0:
                _recorder.close()
