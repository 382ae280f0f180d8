"""Fitting a scikit-learn estimator that the user supplied."""

from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from hapc_causal._typing import FloatArray


def seeded(estimator: Any, seed: int) -> Any:
    """A clone in which every unset ``random_state``, however nested, is ``seed``."""
    copy = clone(estimator)
    unset = [
        name
        for name, value in copy.get_params().items()
        if name.rpartition("__")[2] == "random_state" and value is None
    ]
    return copy.set_params(**dict.fromkeys(unset, seed))


def weight_arguments(estimator: Any, weights: FloatArray) -> dict[str, FloatArray]:
    """The keyword that hands unequal weights to ``fit``, or to a pipeline's last step."""
    if np.ptp(weights) == 0:
        return {}
    prefix = ""
    while isinstance(estimator, Pipeline):
        name, estimator = estimator.steps[-1]
        prefix += f"{name}__"
    if not has_fit_parameter(estimator, "sample_weight"):
        raise TypeError(f"{type(estimator).__name__} cannot take weights. Use a learner that can.")
    return {f"{prefix}sample_weight": weights}
