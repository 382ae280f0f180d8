"""Fitted functions of the covariates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hapc_causal._runtime.arrays import FloatArray, IntArray
from hapc_causal._runtime.memory import row_blocks
from hapc_causal.basis.components import Basis
from hapc_causal.solvers.regression import Spectrum, inverse_link
from hapc_causal.solvers.terms import Terms


class Model(Protocol):
    def __call__(self, X: FloatArray) -> FloatArray:
        """Means under every arm, of shape (n_arms, len(X), n_targets)."""


@dataclass(frozen=True)
class ScoreModel:
    """A surface for each arm and target, plus unpenalised columns.

    ``coefficients`` are those of the features that it was fitted on, the unpenalised first.
    """

    surfaces: Basis
    terms: Sequence[Terms]
    coefficients: FloatArray
    n_arms: int
    logistic: bool
    spectrum: Spectrum | None = None

    def __call__(self, X: FloatArray) -> FloatArray:
        link = self.surfaces(X).reshape(len(X), self.n_arms, -1).transpose(1, 0, 2)
        for rows in row_blocks(len(X), 2 * X.shape[1] + 100):
            block = X[rows]
            for arm in range(self.n_arms):
                free = free_columns(block, np.full(len(block), arm), self.n_arms, self.terms)
                link[arm, rows] += free @ self.coefficients[: free.shape[1]]
        return inverse_link(link, self.logistic)


@dataclass(frozen=True)
class ConstantModel:
    mean: FloatArray

    def __call__(self, X: FloatArray) -> FloatArray:
        return np.tile(self.mean, (1, len(X), 1))


@dataclass(frozen=True)
class AverageModel:
    models: Sequence[Model]
    shares: FloatArray

    def __call__(self, X: FloatArray) -> FloatArray:
        parts = (share * model(X) for share, model in zip(self.shares, self.models, strict=True))
        return sum(parts, start=np.zeros(()))


@dataclass(frozen=True)
class MedianModel:
    """Like an average, but one fit's wild extrapolation does not reach it."""

    models: Sequence[Model]

    def __call__(self, X: FloatArray) -> FloatArray:
        mean = np.median([model(X) for model in self.models], axis=0)
        return mean if mean.shape[-1] == 1 else mean / mean.sum(axis=-1, keepdims=True)


@dataclass(frozen=True)
class ArmwiseModel:
    """One model for each arm."""

    models: Sequence[Model]

    def __call__(self, X: FloatArray) -> FloatArray:
        return np.concatenate([model(X) for model in self.models])


def with_arms(X: FloatArray, arm: IntArray, n_arms: int) -> FloatArray:
    """The covariates followed by an indicator of each arm but the first."""
    return X if n_arms == 1 else np.hstack([X, np.eye(n_arms)[arm, 1:]])


def free_columns(X: FloatArray, arm: IntArray, n_arms: int, terms: Sequence[Terms]) -> FloatArray:
    constants = with_arms(np.ones((len(arm), 1)), arm, n_arms)
    if not terms:
        return constants
    X = with_arms(X, arm, n_arms)
    return np.hstack([constants, *(each(X) for each in terms)])
