"""Nuisance fits for a causal estimate, on bases that all folds and nuisances share.

A basis sees the covariates of every row but never the response that it is used to fit, so sharing
it leaks nothing that cross-fitting has to hold out. Every step that looks at a response sees only
training rows.
"""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from hapc_causal import _constants as constants
from hapc_causal._runtime.arrays import FloatArray, IntArray
from hapc_causal._runtime.memory import Memo
from hapc_causal.hal.basis import BasisCache
from hapc_causal.hal.extensions.stacking import Candidates, FoldPredictions, Stack
from hapc_causal.hal.library import Fit, Recoding, basis_size, final_fit, fit_library, make_tuner
from hapc_causal.hal.members import member_table
from hapc_causal.hal.spec import FitSpec, read_seed
from hapc_causal.hal.tuning import (
    TrainingRows,
    class_probabilities,
    class_target,
    fills_tuning_sample,
    is_subsampled,
    subsample,
)


def fitted_row_count(n_rows: int) -> int:
    """The size of the sample from which every fold's training rows come."""
    return min(n_rows, int(constants.FITTED_ROWS_PER_ROOT * n_rows**0.5))


@dataclass(frozen=True)
class Training:
    """The ``rows`` to fit on, with the weights and clusters of every row.

    ``common`` are the training rows that other folds share. If they are enough to tune on, the
    tuning is done on them, once for all those folds. Given the fold's ``test`` rows, the members
    may be left for `short_stack` to weight, and so only `NuisanceFit.to_stack` may be used.
    """

    rows: IntArray
    weights: FloatArray | None = None
    groups: IntArray | None = None
    common: IntArray | None = None
    test: IntArray | None = None


@dataclass(frozen=True)
class NuisanceFit:
    """A fitted nuisance. Its predictions have a column for each arm."""

    fit: Fit
    stack: Stack
    undersmooth: float
    # The rows by which `short_stack` will weight the members, unless the fold has weighted them.
    test: TrainingRows | None
    fitter: "NuisanceFitter"
    # The arms as renumbered by `_by_first_appearance`.
    arm_numbers: IntArray
    is_propensity: bool

    @cached_property
    def selection(self) -> pd.DataFrame:
        return member_table(self.stack.members, self.stack.weights)

    def at_rows(self, rows: IntArray) -> FloatArray:
        """Predictions for some rows of the fitter's own covariates."""
        return self._by_arm(self.fit.at_rows(self.fitter.bases, rows))

    def to_stack(self, rows: IntArray) -> FoldPredictions:
        """As `at_rows`, but member by member if they are yet to be weighted."""
        test, members = self.test, self.stack.members
        if test is None:
            return FoldPredictions(rows, self.at_rows(rows), self.selection)
        both = np.concatenate([test.rows, rows])
        means = np.array(
            [replace(self.fit, model=m.model).at_rows(test.bases, both) for m in members]
        )
        candidates = Candidates(
            self.fitter.spec,
            self.undersmooth,
            [member.record for member in members],
            means[:, test.arm, np.arange(len(test))],
            test.target,
            test.weights,
            test.logistic,
        )
        by_member = np.array([self._by_arm(own[:, len(test) :]) for own in means])
        return FoldPredictions(rows, by_member, self.selection, candidates)

    def predict(self, X: FloatArray) -> FloatArray:
        """Predictions for any rows with the same columns, which may hold NaN."""
        return self._by_arm(self.fit(*self.fitter.recoding(X)))

    def _by_arm(self, means: FloatArray) -> FloatArray:
        by_arm = class_probabilities(means[0]) if self.is_propensity else means[..., 0].T
        return by_arm[:, self.arm_numbers]


class NuisanceFitter:
    """Fits outcomes and arms on any rows of the covariates ``X``, which may hold NaN."""

    def __init__(self, X: FloatArray, spec: FitSpec, random_state: int) -> None:
        self.spec, self.recoding = spec, Recoding.fit(spec, X)
        X, labels = self.recoding(X)
        self.n_fitted, size = fitted_row_count(len(X)), basis_size(spec, len(X))
        most = min(
            constants.CROSS_FITTING_GROWTH * size.n_landmarks,
            constants.MOST_SHARED_SCORES * 2 // self.n_fitted,
            size.most_landmarks,
        )
        size = replace(size, most_landmarks=max(most, size.n_landmarks))
        self.bases = BasisCache(X, size, read_seed(random_state), self.n_fitted, labels)
        self.low_rank = self.bases.size.n_landmarks < len(X) and X.shape[1] > 0
        self._latest_repeat = Memo(most=1)

    def __sizeof__(self) -> int:
        """Lets a scheduler see that this is worth sending to a worker only once."""
        return self.bases.X.nbytes

    def for_repeat(self, repeat: int) -> "NuisanceFitter":
        """The fitter with that repeat's own landmarks, so that repeats average over them too."""

        def redrawn() -> NuisanceFitter:
            other, old = copy(self), self.bases
            seed = int(np.random.SeedSequence([old.seed, repeat]).generate_state(1)[0])
            other.bases = BasisCache(old.X, old.size, seed, old.n_shared, old.labels)
            other._latest_repeat = Memo(most=1)
            return other

        return self._latest_repeat.get(repeat, redrawn) if repeat else self

    def additive_ridge_only(self) -> "NuisanceFitter":
        """A quicker fitter on the same bases, for a fit that matters less."""
        other, spec = copy(self), self.spec
        smooth = ("first_order",) if "first_order" in spec.bases else spec.bases[:1]
        order = 0 if spec.max_degree == 0 else 1
        other.spec = FitSpec(smooth, ("ridge",), order, (), is_library=True)
        return other

    def fit_outcome(
        self,
        y: FloatArray,
        arm: IntArray,
        n_arms: int,
        training: Training,
        *,
        logistic: bool,
        undersmooth: bool,
    ) -> NuisanceFit:
        """The mean of ``y`` under each arm. If ``logistic``, ``y`` may lie anywhere in [0, 1]."""
        arm, numbers = _by_first_appearance(arm, n_arms, training)
        everyone = self._everyone(training, y[:, None].astype(float), logistic, arm, n_arms)
        factor = constants.UNDERSMOOTH if undersmooth else 1.0
        return self._fit(everyone, training, factor, numbers, is_propensity=False)

    def fit_propensity(self, arm: IntArray, n_arms: int, training: Training) -> NuisanceFit:
        """Each arm's probability."""
        arm, numbers = _by_first_appearance(arm, n_arms, training)
        everyone = self._everyone(training, class_target(arm, n_arms), True, 0 * arm, 1)
        return self._fit(everyone, training, 1.0, numbers, is_propensity=True)

    def _everyone(
        self, training: Training, target: FloatArray, logistic: bool, arm: IntArray, n_arms: int
    ) -> TrainingRows:
        rows = np.arange(len(arm))
        weights = np.ones(len(arm)) if training.weights is None else training.weights
        return TrainingRows(
            self.bases, rows, target, weights, logistic, arm, n_arms, training.groups
        )

    def _fit(
        self,
        everyone: TrainingRows,
        training: Training,
        undersmooth: float,
        arm_numbers: IntArray,
        is_propensity: bool,
    ) -> NuisanceFit:
        rows, test = self._sample(everyone, training.rows), None
        # A fold must weight its own members if they are refitted after tuning, or are the offset of
        # random effects.
        stacks_itself = is_subsampled(rows) or self.bases.labels.size > 0
        may_wait = "stacking" in self.spec.extensions and not stacks_itself
        if may_wait and training.test is not None and not np.isin(training.test, rows.rows).any():
            test = self._sample(everyone, training.test) or None

        def tune(rows: TrainingRows) -> Stack:
            tuner = make_tuner(self.spec, rows)
            return fit_library(replace(tuner, undersmooth=undersmooth, short_stacked=bool(test)))

        common = None if training.common is None else self._sample(everyone, training.common)
        if common and fills_tuning_sample(common):
            stack = self.bases.memo.get(common.digest(undersmooth), partial(tune, common))
        else:
            stack = tune(rows)
        stack, fit = final_fit(self.spec, stack, rows, undersmooth)
        return NuisanceFit(fit, stack, undersmooth, test, self, arm_numbers, is_propensity)

    def _sample(self, everyone: TrainingRows, rows: IntArray) -> TrainingRows:
        """Those of ``rows`` that have weight, or in a large study a subsample of them."""
        sample = everyone.take(rows[everyone.weights[rows] > 0])
        if not len(sample):
            return sample
        if (share := self.n_fitted / len(everyone)) < 1:
            # A little under the share, so that every row drawn has cached scores.
            return subsample(sample, int(0.97 * share * len(sample)))[1]
        return replace(sample, weights=sample.weights / sample.weights.mean())


def _by_first_appearance(
    arm: IntArray, n_arms: int, training: Training
) -> tuple[IntArray, IntArray]:
    """The rows' arms renumbered in order of appearance, and each arm's new number.

    The fit then does not depend on which arm is the reference.
    """
    rows = training.rows if training.common is None else training.common
    numbers = np.argsort(pd.unique(np.concatenate([arm[rows], np.arange(n_arms)])))
    return numbers[arm], numbers
