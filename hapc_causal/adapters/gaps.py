"""Following missing values through a user's pipeline, to see whether it can be given them."""

from typing import Any

import numpy as np
from sklearn.base import OneToOneFeatureMixin
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.utils import get_tags

from hapc_causal._runtime.arrays import BoolArray
from hapc_causal.adapters.parts import inner_models, is_a, is_search

# These hand the covariates to the models inside them, unchecked. Their tags do not say so.
_HAND_ON = {
    "BaggingClassifier",
    "BaggingRegressor",
    "CalibratedClassifierCV",
    "OneVsRestClassifier",
    "StackingClassifier",
    "StackingRegressor",
    "TransformedTargetRegressor",
    "VotingClassifier",
    "VotingRegressor",
}
# Which columns hold NaN; or, once a step has rearranged them, whether any does.
Gaps = BoolArray | bool


def accepts_nan(estimator: Any, gaps: BoolArray) -> bool:
    """Whether the covariates may hold NaN in the columns that ``gaps`` marks."""
    return _gaps_after(estimator, gaps) is not None


def _gaps_after(step: Any, gaps: Gaps | None) -> Gaps | None:
    """Those that a step leaves; None if it, or an earlier step, refuses them."""
    if gaps is None or step in (None, "passthrough"):
        return gaps
    if not np.any(gaps) or step == "drop" or _removes_nan(step):
        return False
    if isinstance(step, Pipeline):
        for _, inner in step.steps:
            gaps = _gaps_after(inner, gaps)
        return gaps
    if left := [_gaps_after(*branch) for branch in _branches(step, gaps)]:
        known = [bool(np.any(each)) for each in left if each is not None]
        return any(known) if len(known) == len(left) else None
    if not (hasattr(step, "__sklearn_tags__") and get_tags(step).input_tags.allow_nan):
        return None
    return gaps if isinstance(step, OneToOneFeatureMixin) else True


def _removes_nan(step: Any) -> bool:
    """No tag says so. An encoder must also take a gap in a column that had none in training."""
    if is_a(step, {"MissingIndicator"}):
        return bool(step.features == "all" or not step.error_on_new)
    if is_a(step, {"OneHotEncoder"}):
        return bool(step.handle_unknown != "error")
    return "Imputer" in type(step).__name__


def _branches(step: Any, gaps: Gaps) -> list[tuple[Any, Gaps]]:
    """The parts that a step runs side by side, each with the gaps that it is given."""
    if isinstance(step, FeatureUnion):
        return [(part, gaps) for _, part in step.transformer_list]
    if is_a(step, {"ColumnTransformer"}):
        return _by_column(step, gaps)
    if not (is_search(step) or is_a(step, _HAND_ON)):
        return []
    models = inner_models(step)
    if getattr(step, "max_features", 1.0) != 1.0 or getattr(step, "bootstrap_features", False):
        gaps = True
    if hasattr(step, "final_estimator"):
        # A stack's last model sees only predictions, unless told otherwise. Its default is linear.
        models = [model for _, model in step.estimators]
        models += [step.final_estimator or object()] * step.passthrough
    return [(model, gaps) for model in models]


def _by_column(step: Any, gaps: Gaps) -> list[tuple[Any, Gaps]]:
    branches: list[tuple[Any, Gaps]] = []
    rest = np.array(gaps)
    for _, part, columns in step.transformers:
        named = callable(columns) or np.asarray(columns).dtype.kind == "U"
        if isinstance(gaps, bool) or named:
            branches.append((part, True))
        else:
            branches.append((part, np.atleast_1d(gaps[columns])))
            rest[columns] = False
    return [*branches, (step.remainder, bool(rest.any()))]
