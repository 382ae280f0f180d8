"""Highly adaptive principal-component learners and cross-fitted causal estimates."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hapc_causal._api import aipw, tmle
    from hapc_causal._warnings import HAPCWarning
    from hapc_causal.basis.indicator import ha_kernel
    from hapc_causal.causal.inference import Estimate
    from hapc_causal.learners.classifiers import PCHALClassifier, PCHARClassifier
    from hapc_causal.learners.library import PCHALibraryClassifier, PCHALibraryRegressor
    from hapc_causal.learners.order import select_interaction_order
    from hapc_causal.learners.regressors import (
        PCHAGradientRegressor,
        PCHALRegressor,
        PCHARRegressor,
    )
    from hapc_causal.learners.transformer import HAPrincipalComponents
    from hapc_causal.reporting.result import CausalResult

__version__ = "0.1.0"

__all__ = [
    "CausalResult",
    "Estimate",
    "HAPCWarning",
    "HAPrincipalComponents",
    "PCHAGradientRegressor",
    "PCHALClassifier",
    "PCHALRegressor",
    "PCHALibraryClassifier",
    "PCHALibraryRegressor",
    "PCHARClassifier",
    "PCHARRegressor",
    "aipw",
    "ha_kernel",
    "select_interaction_order",
    "tmle",
]

# Names are imported on first use, so that importing the package loads nothing heavy.
_HOMES = {
    "CausalResult": "reporting.result",
    "Estimate": "causal.inference",
    "HAPCWarning": "_warnings",
    "HAPrincipalComponents": "learners.transformer",
    "PCHAGradientRegressor": "learners.regressors",
    "PCHALClassifier": "learners.classifiers",
    "PCHALRegressor": "learners.regressors",
    "PCHALibraryClassifier": "learners.library",
    "PCHALibraryRegressor": "learners.library",
    "PCHARClassifier": "learners.classifiers",
    "PCHARRegressor": "learners.regressors",
    "aipw": "_api",
    "ha_kernel": "basis.indicator",
    "select_interaction_order": "learners.order",
    "tmle": "_api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        module = import_module(f"{__name__}.{_HOMES[name]}")
    except AttributeError as error:
        # "from hapc_causal import name" would hide it, and say that the name does not exist.
        raise ImportError(f"Importing {__name__}.{name} failed: {error}") from error
    return getattr(module, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
