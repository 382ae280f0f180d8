"""A whole fit, from training rows to a function of new covariates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hapc_causal import _constants as constants
from hapc_causal._runtime.arrays import FloatArray, IntArray
from hapc_causal._runtime.memory import row_blocks
from hapc_causal.basis.cache import Points
from hapc_causal.extensions.random_effects import RandomEffects, pilot_effects
from hapc_causal.fitting.members import Tuner
from hapc_causal.fitting.spec import FitSpec
from hapc_causal.fitting.stack import Stack
from hapc_causal.solvers.regression import Model
from hapc_causal.solvers.rows import TrainingRows, class_probabilities, tuning_split
from hapc_causal.solvers.tuning import Fold


@dataclass(frozen=True)
class Fit:
    """A library's model, its random effects, and the ``class_weights`` that it was spared."""

    model: Model
    effects: RandomEffects | None
    class_weights: FloatArray | None

    def __call__(self, X: FloatArray, labels: IntArray, rows: IntArray | None = None) -> FloatArray:
        """Means under every arm, of shape (n_arms, len(X), n_targets), from a `Recoding`.

        If these are some of the bases' own ``rows``, their scores are at hand.
        """
        blocks = [
            self._means(Points(X[block], None if rows is None else rows[block]), labels[block])
            for block in row_blocks(len(X), constants.MOST_LANDMARKS // 5)
        ]
        return np.concatenate(blocks, axis=1)

    def _means(self, points: Points, labels: IntArray) -> FloatArray:
        means = self.model(points)
        if self.effects is not None:
            means = self.effects.added_to(means, points.X, labels)
        if self.class_weights is None:
            return means
        odds = class_probabilities(means) * self.class_weights
        return (odds / odds.sum(axis=-1, keepdims=True))[..., -means.shape[-1] :]


def make_tuner(spec: FitSpec, rows: TrainingRows, folds: Sequence[Fold] | None = None) -> Tuner:
    """The terms on which the members compete."""
    rows, _ = _balanced(spec, rows)
    sample, splits = tuning_split(rows, folds, spec.n_folds)
    if _has_effects(spec, rows):
        sample = sample.given(sample.searched(pilot_effects, spec.ceiling))
    return Tuner(rows, sample, splits)


def finish(
    spec: FitSpec,
    stack: Stack,
    rows: TrainingRows,
    undersmooth: float = 1.0,
    n_jobs: int | None = 1,
) -> tuple[Stack, Fit]:
    """A stack that was tuned on some of the ``rows``, refitted on them all."""
    rows, class_weights = _balanced(spec, rows)
    if not _has_effects(spec, rows):
        stack = stack.refitted(rows, n_jobs)
        return stack, Fit(stack.model, None, class_weights)

    def effects(stack: Stack, undersmooth: float) -> RandomEffects:
        means = Fit(stack.model, None, None)(rows.X, rows.bases.labels[rows.rows], rows.rows)
        return RandomEffects.fit(rows, means, undersmooth)

    if any(member.refit for member in stack.members):
        stack = stack.refitted(rows.given(effects(stack, 1.0).of_labels(rows)), n_jobs)
    return stack, Fit(stack.model, effects(stack, undersmooth), class_weights)


def _has_effects(spec: FitSpec, rows: TrainingRows) -> bool:
    return rows.bases.labels.shape[1] > 0 and spec.max_degree != 0


def _balanced(spec: FitSpec, rows: TrainingRows) -> tuple[TrainingRows, FloatArray | None]:
    """The rows with each class's weights divided by their mean, and those means.

    Under case-control weights the cases count for almost nothing, and a tuned fit follows single
    controls. The part of a weight that depends on the class only multiplies its odds (Prentice and
    Pyke, 1979), so it can be left out of the fit and put back exactly. A penalty that the user
    chose belongs to the weighted loss, which is then kept.
    """
    tuned = spec.grid is None and not spec.paper_tuning and not spec.estimators
    if not (
        tuned and rows.logistic and np.ptp(rows.weights) and np.isin(rows.target, (0, 1)).all()
    ):
        return rows, None
    classes = class_probabilities(rows.target)
    if not classes.any(axis=0).all():
        return rows, None
    class_weights = rows.weights @ classes / classes.sum(axis=0)
    return replace(rows, weights=rows.weights / (classes @ class_weights)), class_weights
