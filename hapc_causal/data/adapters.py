"""Fitting other people's scikit-learn estimators, with weights, groups, seeds and missing values.

Some wrappers pass weights and groups on only as plain keywords (``step__sample_weight``), and
others only by metadata routing. `fit_estimator` takes whichever way reaches every model inside, so
the caller's own routing setting makes no difference. Keywords come first, since routing also
involves the transformers, and RFECV, SelectFromModel and TargetEncoder can fail under it.
"""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager
from contextvars import ContextVar
from copy import deepcopy
from typing import Any, Self

import numpy as np
from sklearn import config_context, get_config
from sklearn.base import BaseEstimator, clone, is_classifier, is_regressor
from sklearn.metrics import get_scorer
from sklearn.pipeline import Pipeline
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import MetadataRouter, get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from hapc_causal._runtime.arrays import FloatArray, IntArray
from hapc_causal.hal.library import Imputer

_INNER_MODELS = ("estimator", "base_estimator", "regressor", "classifier", "final_estimator")
# These draw rows by weight, so the model inside need not take weights.
_RESAMPLERS = {"BaggingClassifier", "BaggingRegressor", "AdaBoostRegressor"}


def is_estimator(value: Any) -> bool:
    return hasattr(value, "fit") and hasattr(value, "get_params") and not isinstance(value, type)


def is_a(estimator: Any, names: set[str]) -> bool:
    """`isinstance` by class name, since importing all of scikit-learn's wrappers is slow."""
    return any(kind.__name__ in names for kind in type(estimator).__mro__)


def candidates(estimator: Any) -> list[Any]:
    """The estimators that a search may swap in."""
    grids = getattr(estimator, "param_grid", None) or getattr(estimator, "param_distributions", [])
    return [
        value
        for grid in ([grids] if isinstance(grids, dict) else grids)
        for values in grid.values()
        if isinstance(values, list | tuple)
        for value in values
        if is_estimator(value)
    ]


def all_parts(estimator: Any) -> list[Any]:
    """The estimator and every other inside it, transformers included."""
    parts = [estimator, *filter(is_estimator, estimator.get_params(deep=True).values())]
    return parts + [
        each for part in parts for other in candidates(part) for each in all_parts(other)
    ]


def inner_models(estimator: Any) -> list[Any]:
    """The predictors directly inside a pipeline, search, ensemble or other wrapper."""
    if isinstance(estimator, Pipeline):
        return list(filter(is_estimator, [estimator[-1]]))
    options = estimator.get_params(deep=False)
    inner = [options.get(name) for name in _INNER_MODELS]
    if isinstance(members := options.get("estimators"), list | tuple):
        inner += [each[1] if isinstance(each, tuple | list) else each for each in members]
    return list(filter(is_estimator, inner))


def all_models(estimator: Any) -> Iterator[Any]:
    """The estimator, and the predictors that it hands its weights to, however deep."""
    yield estimator
    if not is_a(estimator, _RESAMPLERS):
        swapped = [other for other in candidates(estimator) if hasattr(other, "predict")]
        for inner in inner_models(estimator) + swapped:
            yield from all_models(inner)


def classifies(estimator: Any) -> bool:
    """`is_classifier`, or else it gives probabilities: a class can easily lose its tag."""
    return is_classifier(estimator) or (
        not is_regressor(estimator) and hasattr(estimator, "predict_proba")
    )


def probabilities(classifier: Any, X: FloatArray) -> FloatArray:
    """A column for each class, even if the classifier gives only the second of two."""
    predicted = np.asarray(classifier.predict_proba(X), dtype=np.float64).reshape(len(X), -1)
    if predicted.shape[1] == 1 and len(getattr(classifier, "classes_", (0, 1))) == 2:
        return np.column_stack([1 - predicted, predicted])
    return predicted


def is_frozen(estimator: Any) -> bool:
    """Whether some predictor in it is its own clone, and so keeps a fit that was made elsewhere."""
    return is_estimator(estimator) and any(clone(model) is model for model in all_models(estimator))


_WEIGHTS, _GROUPS = "sample_weight", "groups"
_STACKS = {"StackingClassifier", "StackingRegressor"}
# True while `fit_estimator` runs. The package has then checked or computed the weights itself, so
# one of its own learners inside the estimator must not warn that they look like counts.
WEIGHTS_ARE_CHECKED = ContextVar("weights_are_checked", default=False)


def fit_estimator(
    estimator: Any,
    X: FloatArray,
    y: FloatArray | IntArray,
    weights: FloatArray | None = None,
    groups: IntArray | None = None,
) -> Any:
    """A fitted clone. Every model inside gets the weights, and whatever takes groups gets them."""
    model = clone(estimator)
    metadata: dict[str, Any] = {}
    if weights is not None:
        if refusal := weight_refusal(model):
            raise TypeError(f"{model_name(model)} {refusal}. Use another learner.")
        metadata[_WEIGHTS] = weights
    if groups is not None:
        if is_a(stack := _last_step(model), _STACKS) and _splits_by_group(stack):
            # A stack never passes groups to its own splitter, so it is given the splits.
            stack.set_params(cv=list(stack.cv.split(X, y, groups)))
        if _wants_groups(model):
            metadata[_GROUPS] = groups

    keywords = {name: _keyword(model, name) for name in metadata}
    by_keyword = all(keywords.values()) and not _transformer_requests(model, list(metadata))
    token = WEIGHTS_ARE_CHECKED.set(True)
    try:
        if not by_keyword and _can_route(model):
            with _explicit_routing():
                _adapt_stacks(model)
                _set_requests(model)
                model.fit(X, y, **metadata)
        else:
            with config_context(enable_metadata_routing=False):
                model.fit(X, y, **{key: metadata[name] for name, key in keywords.items() if key})
    finally:
        WEIGHTS_ARE_CHECKED.reset(token)
    return model


def weight_refusal(estimator: Any) -> str | None:
    """Why weights cannot reach every model, to follow the estimator's name; None if they can."""
    for model in all_models(estimator):
        if not has_fit_parameter(model, _WEIGHTS) and not inner_models(model):
            name = type(model).__name__
            holds = "" if name == model_name(estimator) else f"holds {name}, which "
            return f"{holds}does not take sample_weight"
    if _keyword(estimator, _WEIGHTS) is None and not _can_route(estimator):
        return "does not pass sample_weight to every model inside it"
    return None


def needs_groups(estimator: Any) -> bool:
    """Whether some part of the estimator splits by group, and so cannot be fitted without them."""
    return any(map(_splits_by_group, all_parts(estimator)))


def will_have(estimator: Any, method: str) -> bool:
    """Whether the estimator has ``method`` once fitted. A default stack has none before."""
    return hasattr(estimator, method) or any(
        getattr(model, "final_estimator", False) is None for model in all_models(estimator)
    )


def seeded(estimator: Any, seed: int) -> Any:
    """A clone in which every unset ``random_state``, however nested, is ``seed``."""
    copy = clone(estimator)
    for name, value in copy.get_params(deep=True).items():
        if name.rpartition("__")[2] == "random_state" and value is None:
            copy.set_params(**{name: seed})
        elif hasattr(value, "get_n_splits") and getattr(value, "random_state", seed) is None:
            # A splitter is not an estimator, so set_params cannot reach into it.
            value.random_state = seed
    return copy


def model_name(estimator: Any) -> str:
    """The estimator's class, or that of a pipeline's last step."""
    return type(_last_step(estimator)).__name__


def _last_step(estimator: Any) -> Any:
    return _last_step(estimator[-1]) if isinstance(estimator, Pipeline) else estimator


def _splits_by_group(estimator: Any) -> bool:
    return bool(_routing(getattr(estimator, "cv", None)).consumes("split", [_GROUPS]))


def _wants_groups(estimator: Any) -> bool:
    return needs_groups(estimator) or any(
        has_fit_parameter(model, _GROUPS) for model in all_models(estimator)
    )


def _keyword(estimator: Any, name: str) -> str | None:
    """The keyword of ``fit`` that, without routing, takes ``name`` wherever it is needed."""
    inner = inner_models(estimator)
    if isinstance(estimator, Pipeline):
        if name == _GROUPS and needs_groups(estimator[:-1]):
            return None
        keyword = _keyword(inner[0], name) if inner else None
        return keyword and f"{estimator.steps[-1][0]}__{keyword}"
    named = has_fit_parameter(estimator, name)
    if not inner or is_a(estimator, _RESAMPLERS):
        return name if named else None
    is_search = hasattr(estimator, "param_grid") or hasattr(estimator, "param_distributions")
    if is_search:
        # A search keeps the groups for its splitter, and gives all its candidates one keyword.
        if name == _GROUPS:
            needs_routing = any(map(_wants_groups, inner + candidates(estimator)))
            return None if needs_routing and _can_route(estimator) else name
        if any(map(inner_models, candidates(estimator))) and _can_route(estimator):
            return None

    keywords = {_keyword(model, name) for model in inner}
    agreed = keywords.pop() if len(keywords) == 1 else None
    if not _is_router(estimator):
        # A third-party wrapper is assumed to use the arguments that its fit names, and to pass on
        # any other keywords.
        if named:
            return name
        parameters = inspect.signature(estimator.fit).parameters.values()
        return agreed if any(each.kind is each.VAR_KEYWORD for each in parameters) else None
    if is_search or is_a(estimator, {"TransformedTargetRegressor"}):
        return agreed
    passes_weights = named or hasattr(estimator, "estimators")
    return name if passes_weights and agreed == name == _WEIGHTS else None


def _explicit_routing() -> AbstractContextManager[None]:
    """Metadata routing that follows only the requests that someone made.

    From version 1.10, scikit-learn's transformers request weights by default. The same pipeline
    would then be fitted differently under different versions.
    """
    settings = {"enable_metadata_routing": True, "enable_metadata_auto_requests": False}
    return config_context(**{name: settings[name] for name in settings.keys() & get_config()})


def _routing(estimator: Any) -> Any:
    """The estimator's requests or its router; None if it, or a part of it, refuses routing."""
    try:
        # With routing off, RidgeCV and its scorer recurse without end.
        with _explicit_routing():
            return get_routing_for_object(estimator)
    except NotImplementedError:
        return None


def _is_router(estimator: Any) -> bool:
    """Whether the wrapper itself supports metadata routing, even if a model inside does not."""
    routing = _routing(estimator)
    return routing is None or isinstance(routing, MetadataRouter)


def _can_route(estimator: Any) -> bool:
    return all(_routing(part) is not None for part in all_parts(estimator)) and all(
        _is_router(model) if inner_models(model) else hasattr(model, "get_metadata_routing")
        for model in all_models(estimator)
    )


def _transformers(estimator: Any) -> list[Any]:
    """The parts that are not predictors."""
    # Under routing, bagging takes weights only if the model that it resamples does.
    models = {id(one) for model in all_models(estimator) for one in [model, *inner_models(model)]}
    return [part for part in all_parts(estimator) if id(part) not in models]


def _transformer_requests(estimator: Any, names: list[str]) -> bool:
    """Whether the user asked, by ``set_fit_request``, that a transformer get any of these."""
    routings = map(_routing, _transformers(estimator) if names else [])
    return any(routing is not None and routing.consumes("fit", names) for routing in routings)


class _FinalModel(BaseEstimator):
    """Wraps a stack's final estimator, to which the stack passes all metadata, requested or not."""

    def __init__(self, model: Any) -> None:
        self.model = model

    def fit(
        self,
        X: FloatArray,
        y: FloatArray,
        sample_weight: FloatArray | None = None,
        groups: IntArray | None = None,
    ) -> Self:
        self.fitted_ = fit_estimator(self.model, X, y, sample_weight, groups)
        return self

    def predict(self, X: FloatArray) -> FloatArray:
        return self.fitted_.predict(X)

    def predict_proba(self, X: FloatArray) -> FloatArray:
        return probabilities(self.fitted_, X)

    def __sklearn_tags__(self) -> Tags:
        return get_tags(self.model)


def _adapt_stacks(estimator: Any) -> None:
    for part in all_parts(estimator):
        if is_a(part, _STACKS):
            from sklearn.linear_model import LogisticRegression, RidgeCV

            final = part.final_estimator
            if final is None:
                final = LogisticRegression() if is_classifier(part) else RidgeCV()
            part.set_params(final_estimator=_FinalModel(final))


def _set_requests(estimator: Any) -> None:
    """Make models and scorers request weights and groups. Transformers keep their own requests."""
    transformers = set(map(id, _transformers(estimator)))
    for part in all_parts(estimator):
        for method in ("fit", "score"):
            request = getattr(part, f"set_{method}_request", None)
            if request is None or not hasattr(part, method):
                continue
            names = {_WEIGHTS, _GROUPS} & inspect.signature(request).parameters.keys()
            # Inside a selector, LassoCV and its like fail if they decline the weights.
            tunes_itself = hasattr(part, "predict") and _is_router(part)
            declines = id(part) in transformers and not tunes_itself
            wanted = _routing(part).consumes(method, names) if declines else names
            request(**{name: name in wanted for name in names})
        scoring = part.get_params(deep=False).get("scoring")
        if is_a(part, {"LogisticRegressionCV", "RFECV"}) and scoring in (None, "warn"):
            # Their default scorers can request weights only once they are named.
            scoring = "accuracy" if is_classifier(part) else "r2"
        # Gradient boosting is not a router. Its scoring="loss" is weighted already.
        if scoring is not None and _is_router(part):
            part.set_params(scoring=_weighted_scoring(scoring))


def _weighted_scoring(scoring: Any) -> Any:
    if isinstance(scoring, list | tuple | set):
        scoring = {name: name for name in scoring}
    if isinstance(scoring, dict):
        return {name: _weighted_scoring(each) for name, each in scoring.items()}
    scorer = deepcopy(get_scorer(scoring))
    if hasattr(scorer, "set_score_request") and _WEIGHTS in _routing(scorer).score.requests:
        return scorer.set_score_request(sample_weight=True)
    return scoring


_TRIAL_ROWS, _TRIAL_GROUPS = 200, 20


def accepts_nan(estimator: Any, X: FloatArray, n_classes: int = 2) -> bool:
    """Whether the estimator can be fitted to ``X`` as it is, and can predict at it.

    A single model says so in its tags. Pipelines, searches and ensembles do not, so they get a
    trial on a few rows, with an artificial target. They are tried with and without gaps in the
    training rows, since a fold may have none.
    """
    missing = np.isnan(X)
    if not missing.any():
        return True
    if len(all_parts(estimator)) == 1:
        return bool(get_tags(estimator).input_tags.allow_nan)
    # Evenly spaced rows, plus a missing and an observed value of each column that has them.
    spaced = np.linspace(0, len(X) - 1, _TRIAL_ROWS).astype(np.intp)
    X = X[np.unique([*spaced, *missing.argmax(axis=0), *missing.argmin(axis=0)])]
    complete = Imputer.fit(X)(X)[:, : X.shape[1]]
    # The target follows the covariates, or a step that selects columns might keep none.
    rank = complete.sum(axis=1).argsort().argsort()
    y = rank * n_classes // len(X) if classifies(estimator) else rank + 1.0
    groups = np.arange(len(X)) % _TRIAL_GROUPS
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            predicted = [
                fit_estimator(estimator, Z, y, None, groups).predict(X) for Z in (X, complete)
            ]
        except ValueError:
            # If the gaps were not the cause, the fit to the imputed covariates raises it again.
            return False
    # A search only warns about a candidate that fails, and quotes the candidate's error.
    lost_a_candidate = any("contains NaN" in str(warning.message) for warning in caught)
    return bool(np.isfinite(predicted).all()) and not lost_a_candidate


def relocate_columns(estimator: Any, positions: IntArray) -> None:
    """Make each ``ColumnTransformer`` look for column j at ``positions[j]``.

    Imputation adds indicator columns, which would break a boolean mask and shift a negative index.
    """
    if is_a(estimator, {"ColumnTransformer"}):
        estimator.transformers = [
            (name, transformer, _relocated(columns, positions))
            for name, transformer, columns in estimator.transformers
        ]
    parts = inner_models(estimator) + candidates(estimator)
    if isinstance(estimator, Pipeline):
        # Only its first step sees the covariates as they are.
        parts = [step for _, step in estimator.steps if is_estimator(step)][:1]
    for part in parts:
        relocate_columns(part, positions)


def _relocated(columns: Any, positions: IntArray) -> Any:
    index = np.asarray(columns)
    return positions[index].tolist() if index.dtype.kind in "bi" else columns
