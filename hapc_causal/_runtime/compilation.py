"""How the package compiles its inner loops."""

import logging
import os
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

# A full disk or quota, or the broken file that one leaves.
_DISK_FAULTS = (OSError, EOFError, pickle.UnpicklingError)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a loop that releases the GIL, and cache it on disk where that is possible."""
    # Reassociation lets sums vectorise; the other fast-math flags would mistreat infinities.
    options: dict[str, Any] = {
        "nogil": True,
        "fastmath": {"reassoc", "contract"},
        "error_model": "numpy",
    }
    # numba has one setting for the folder, which it reads here and not on compiling.
    config: Any = numba.config
    chosen = config.CACHE_DIR
    config.CACHE_DIR = chosen or _cache_folder()
    try:
        return _with_optional_cache(numba.njit(cache=True, **options)(function))
    except RuntimeError as error:
        if "no locator available" not in str(error):
            raise
        # Neither the install nor the user's cache folder is writable.
        return numba.njit(**options)(function)
    finally:
        config.CACHE_DIR = chosen


def _with_optional_cache(loop: Any) -> Any:
    """numba reads and writes its cache in the middle of a call, and has no setting to go on."""
    store: Any = getattr(loop, "_cache", None)

    def forgiving(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            try:
                return method(*arguments)
            except _DISK_FAULTS as error:
                _log_once(store.cache_path, getattr(error, "strerror", None) or "a broken file")
            # Empty the index, which may now point at old code. This can meet the fault just logged.
            with suppress(OSError):
                store.flush()
            return None

        return call

    if store is not None:
        store.load_overload = forgiving(store.load_overload)
        store.save_overload = forgiving(store.save_overload)
    return loop


@cache
def _log_once(folder: str, fault: str) -> None:
    # Not a warning, which says something of the data, and which a filter can make an error.
    logging.getLogger("hapc_causal").warning(
        "hapc_causal could not use its cache of compiled code in %s (%s), so it compiles afresh. "
        "The results are the same. NUMBA_CACHE_DIR chooses another folder.",
        folder,
        fault,
    )


def _cache_folder() -> str:
    """The user's cache folder for an installed package; "" leaves a checkout's beside its source.

    pip removes only what it installed. A cache left in site-packages would still import, as an
    empty package, and hide an editable install that came after it.
    """
    if not {"site-packages", "dist-packages"} & set(Path(__file__).parts):
        return ""
    caches = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    folder = os.path.join(caches or os.path.expanduser("~/.cache"), "hapc_causal")
    return folder if os.path.isabs(folder) else ""
