"""Highly adaptive principal-component learners and cross-fitted causal estimates."""

from typing import Any

import lazy_loader

__version__ = "0.4.0"

# The stub lists the public names. Each is imported on first use, so this loads nothing heavy.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    try:
        return _load(name)
    except AttributeError as error:
        if name not in __all__:
            raise
        # "from hapc_causal import name" would hide it, and say that the name does not exist.
        raise ImportError(f"Importing {__name__}.{name} failed: {error}") from error
