"""Choosing the model of each nuisance."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

from hapc_causal.crossfit.dispatch import FittingOptions
from hapc_causal.crossfit.folds import whole_clusters
from hapc_causal.crossfit.models import Model, OwnModel
from hapc_causal.crossfit.user_learners import prepare_learner
from hapc_causal.fitting.nuisance_fitter import NuisanceFitter
from hapc_causal.sample.study import Study


class Models:
    """Models of the ``study``'s covariates. The package's own share their bases."""

    def __init__(
        self, study: Study, options: FittingOptions, shared: NuisanceFitter | None = None
    ) -> None:
        self._study, self._seed, self._spec = study, options.seed, options.spec
        self._shared = shared
        self._completed: dict[str, Any] = {}

    @cached_property
    def own(self) -> OwnModel:
        study = self._study
        fitter = self._shared or NuisanceFitter(study.covariates, self._spec, self._seed)
        return OwnModel(study.covariates, fitter, study.weights, whole_clusters(study))

    def choose(self, estimator: Any, option: str) -> Model:
        """The user's ``estimator``, which was passed as ``option``, or else the package's own."""
        if estimator is None:
            return self.own
        return prepare_learner(estimator, option, self._study, self._seed, self._completed)


def approximations(models: Iterable[Model]) -> dict[str, Any]:
    """The ``low_rank`` and ``winsorised`` of the `Fits` that these models make."""
    fitters = [model.fitter for model in models if isinstance(model, OwnModel)]
    return {
        "low_rank": any(fitter.low_rank for fitter in fitters),
        "winsorised": any(fitter.recoding.winsorised for fitter in fitters),
    }
