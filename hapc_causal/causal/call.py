"""The options of a call, and its record."""

import platform
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from importlib import import_module
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from hapc_causal.causal.folds import FittingOptions, FoldOptions, integer_seed
from hapc_causal.causal.intervals import InferenceOptions
from hapc_causal.data.study import ReadingOptions
from hapc_causal.hal.spec import FitSpec

_PACKAGES = ["hapc_causal", "numpy", "scipy", "pandas", "sklearn", "numba"]
# Settings that may differ between imputations: seeds, and those that change no number.
_MAY_DIFFER = re.compile(r"random_state|(\w+_)?seed|n_jobs|nthread|thread_count|verbos\w+|memory")


class Options(NamedTuple):
    """An entry point's keywords, grouped by the step that uses them."""

    reading: ReadingOptions
    splitting: FoldOptions
    fitting: FittingOptions
    inference: InferenceOptions


def read_options(arguments: Mapping[str, Any]) -> Options:
    """Check and group an entry point's ``locals()``. An option that it lacks has its default."""
    values = {**arguments, "seed": integer_seed(arguments["random_state"])}
    values["learners"] = {name: one for name, one in arguments.items() if name.endswith("_learner")}
    values.setdefault("observation_learner", values.get("censoring_learner"))

    def group(kind: Any) -> Any:
        return kind(**{one.name: values[one.name] for one in fields(kind) if one.name in values})

    return Options(*map(group, [ReadingOptions, FoldOptions, FittingOptions, InferenceOptions]))


@dataclass(frozen=True)
class Call:
    """What was asked for. ``given`` has the keys of the user's ``predictions``.

    A user's estimator may not pickle, so ``learners`` has only its settings, as text.
    """

    estimator: str
    seed: int
    learner: str
    spec: FitSpec
    inference: InferenceOptions
    given: frozenset[str]
    versions: Mapping[str, str]
    learners: Mapping[str, str]

    @classmethod
    def of(
        cls,
        estimator: str,
        fitting: FittingOptions,
        inference: InferenceOptions,
        given: Iterable[str] = (),
    ) -> "Call":
        versions = {
            name.replace("sklearn", "scikit-learn"): import_module(name).__version__
            for name in _PACKAGES
        }
        versions["Python"] = platform.python_version()
        learners: dict[str, str] = {}
        for option, learner in fitting.learners.items():
            option = option.replace("observation", "observation_learner or censoring")
            learners |= _plain_settings(f"the learners, at {option}", learner)
        return cls(
            estimator,
            fitting.seed,
            fitting.learner,
            fitting.spec,
            inference,
            frozenset(given),
            versions,
            learners,
        )

    def settings(self) -> dict[str, Any]:
        """What pooled results must share, by its name in an error message."""
        return {
            "the learners": self.learner,
            **self.learners,
            "the learners that predictions= replaces": sorted(self.given),
            "extensions": self.spec.extensions,
            "max_degree": self.spec.max_degree,
            **vars(self.inference),
        }


def _plain_settings(option: str, estimator: Any) -> dict[str, str]:
    """The classes within an estimator, and those of its parameters that are numbers or text."""
    parameters = estimator.get_params() if hasattr(estimator, "get_params") else {}
    settings = {option: type(estimator).__name__}
    for name, value in parameters.items():
        if hasattr(value, "get_params"):
            settings[f"{option}__{name}"] = type(value).__name__
        elif np.isscalar(value) and not _MAY_DIFFER.fullmatch(name.rpartition("__")[2]):
            settings[f"{option}__{name}"] = f"{value:g}" if isinstance(value, Real) else str(value)
    return settings
