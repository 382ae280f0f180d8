"""The effect as a function of the covariates: its fit, a test of it, and rules for whom to treat.

The fit is a weighted average of three candidates: a constant, the library's fit, and a smooth ridge
fit on principal-component scores. The weights come from their held-out loss, and the standard
errors from the ridge fit's posterior.

Given every covariate, the library's fit is Q(1, W) - Q(0, W), and the loss is Nie and Wager's
(2021) R-loss, Σ {Y - m - (A - g) τ}². That weights each row by its overlap, which would change an
effect that is averaged over other covariates. So given only some, the library and the ridge both
regress the doubly robust scores (Kennedy, 2023).

Ordinary cross-validation gives invalid tests of a fitted effect, since the folds' errors are
correlated. So the test and the value of a rule are *sequential*: each fold is evaluated with a fit
to the folds before it (Wager, 2024).
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from hapc_causal import _constants as constants
from hapc_causal._runtime.arrays import BoolArray, FloatArray, IntArray
from hapc_causal._runtime.memory import explained_memory_errors, row_blocks
from hapc_causal.causal.estimands import Estimand
from hapc_causal.causal.folds import FittingOptions, Folds, Split, cross_fit
from hapc_causal.causal.influence import InfluenceEstimate
from hapc_causal.causal.intervals import Estimate, infer
from hapc_causal.causal.models import Fitted, Models, out_of_fold
from hapc_causal.causal.nuisances import probe_rows
from hapc_causal.causal.projection import row_effects
from hapc_causal.estimators.point.analysis import PointAnalysis
from hapc_causal.hal.basis import leading_basis, leading_rank
from hapc_causal.hal.library import Recoding
from hapc_causal.hal.nuisance_fitter import fitted_row_count
from hapc_causal.hal.regression import Regression, RidgePosterior
from hapc_causal.hal.spec import FitSpec

# The weights of the two fitted candidates that are tried. The constant has the rest.
_STACK_WEIGHTS = np.array([pair for pair in product(range(51), repeat=2) if sum(pair) <= 50]) / 50
# A rule may split a column at this many quantiles. Only the splits that do best alone are then
# searched in pairs, since the time grows with the square of their number.
_MAX_THRESHOLDS, _MAX_SPLITS = 19, 400
# A split must raise the sum of the rewards by this many standard errors of that sum.
_SPLIT_COST = 0.1
# A row's reward is this share of its doubly robust score, and the rest of its ridge fit. The scores
# alone would give noise its own leaves, and the fit alone would blur a sharp threshold.
_SCORE_SHARE = 0.25


class Scores:
    """The ridge fit's features: the scores of a linear basis, and of a smooth one of order 2."""

    def __init__(self, X: FloatArray, degree_limit: int | None, seed: int) -> None:
        self._recoding = Recoding.fit(FitSpec(("first_order",), ("ridge",), 2, ()), X)
        X, rank = self._recoding(X)[0], leading_rank(len(X))
        order = 2 if degree_limit is None else min(degree_limit, 2)
        self._bases = [
            leading_basis(X, kind, order, rank, seed) for kind in ("linear", "first_order")
        ]
        # Each basis has the same prior variance.
        some = X[np.random.default_rng(seed).permutation(len(X))[: constants.PROBE_ROWS]]
        self._scales = [np.sqrt(basis(some).var(axis=0).sum()) or 1.0 for basis in self._bases]

    def __call__(self, X: FloatArray) -> FloatArray:
        X, pairs = self._recoding(X)[0], zip(self._bases, self._scales, strict=True)
        return np.hstack([basis(X) / scale for basis, scale in pairs])

    def in_blocks(self, X: FloatArray) -> Iterator[FloatArray]:
        """The scores of a few rows at a time, since those of all could fill the memory."""
        width = sum(basis.rank for basis in self._bases)
        return (self(X[rows]) for rows in row_blocks(len(X), width))

    def times(self, X: FloatArray, coefficients: FloatArray) -> FloatArray:
        return np.concatenate([scores @ coefficients for scores in self.in_blocks(X)])


class ConditionalFit:
    """The ``estimand``, given the ``modifiers`` that the user named, or else every covariate.

    Attributes
    ----------
    study : Study
        That of the analysis, with the modifiers as its only covariates.
    robust_scores : (n,) array
        Each row's doubly robust score, whose mean given any covariates is the effect there.
    held_out : (n,) array
        Each row's effect, from candidates that were fitted without its fold.
    stack_weights : (2,) array
        Those of the library and of the ridge fit.
    """

    @explained_memory_errors()
    def __init__(self, analysis: PointAnalysis, estimand: Estimand, modifiers: Any) -> None:
        study, call = analysis.study, analysis.call
        self.analysis, self.estimand, self.fold = analysis, estimand, analysis.repeats[0].fold
        if modifiers is not None:
            names = study.find_covariates(modifiers, "modifiers")
            study = study.without([name for name in study.covariate_frame if name not in names])
        if study.covariate_frame.empty:
            raise ValueError(
                "There are no modifiers for the effect to vary with. Name some, from W."
            )
        if not self.fold.any():
            raise ValueError(
                "Conditional effects need held-out rows. Fit again with n_folds above 1."
            )
        self.study, X, n = study, study.covariates, len(self.fold)
        self.robust_scores = row_effects(analysis, estimand).mean(axis=0)
        self.sampled = np.random.default_rng(call.seed).permutation(n) < fitted_row_count(n)
        self._scores = Scores(X, call.spec.degree_limit, call.seed)

        given_all = study.covariate_frame.shape == analysis.study.covariate_frame.shape
        target, weights = self.robust_scores, study.row_weights
        if given_all:
            target, weights = _r_loss(analysis, estimand)
        of_library = self._fit_library(given_all)
        rows = self.sampled & (weights > 0)
        free, self._ridge_fold = np.ones((rows.sum(), 1)), self.fold[rows]
        self._ridge = Regression(
            free, self._scores(X[rows]), target[rows, None], weights[rows], False
        )
        slopes = self._ridge_by_fold(np.not_equal)[1:]
        of_ridge = self._scores.times(X, slopes)[np.arange(n), self.fold]
        n_effective = self._stack(np.column_stack([of_library, of_ridge]), target, weights)
        self._posterior = RidgePosterior.of(self._ridge, n_effective * self.sampled.mean())
        # The posterior takes the effect to be within the ridge's span. In a large study it shrinks
        # below the error of that assumption, which shows as disagreement between the candidates.
        # They share their kind of basis, so that understates it, as the folds' disagreement does.
        explained = self._posterior_variances(X[probe_rows(n)]).mean()
        excess = max(np.var(of_library - of_ridge) - explained, 0.0)
        self._unexplained = constants.SQUARED_BIAS_FACTOR * excess

    def predict(self, X: FloatArray) -> FloatArray:
        """The effect at encoded modifiers, from candidates that were fitted to every row."""
        library = self._library.predict(X) @ self._contrast
        ridge = self._scores.times(X, self._posterior.coefficients[1:])
        return self._intercept + np.column_stack([library, ridge]) @ self.stack_weights

    def std_errors(self, X: FloatArray) -> FloatArray:
        return np.sqrt(self._posterior_variances(X) + self._unexplained)

    def _posterior_variances(self, X: FloatArray) -> FloatArray:
        variance, blocks = self._posterior.variance, self._scores.in_blocks(X)
        return np.concatenate([variance(np.ones((len(one), 1)), one) for one in blocks])

    @cached_property
    def sequential(self) -> FloatArray:
        """Column k has every row's effect by the ridge fit to folds 0 to k."""
        fits = self._ridge_by_fold(np.less_equal)
        return fits[0] + self._scores.times(self.study.covariates, fits[1:])

    def mean(self, values: FloatArray, shares: FloatArray | BoolArray) -> Estimate:
        """The mean of ``values``, with the sampling weights times the ``shares``."""
        mean = InfluenceEstimate.mean(values, self.study.row_weights * shares)
        return infer([mean], self.analysis.design, self.analysis.level).estimate

    def sequential_mean(self, values: FloatArray) -> Estimate:
        """A fold counts in proportion to the rows before it, since more rows give a better fit."""
        return self.mean(values, 1.0 * self.fold)

    def _fit_library(self, given_all: bool) -> FloatArray:
        """Fit it to every row, and return its held-out effects."""
        analysis, study, call = self.analysis, self.study, self.analysis.call
        fitting = analysis.fitting or FittingOptions(
            call.learner,
            max_degree=call.spec.max_degree,
            seed=call.seed,
            extensions=call.spec.extensions,
        )
        # The effect is a contrast of the arms' means, or else the one mean of the scores.
        y, arm, self._contrast = self.robust_scores, np.zeros_like(study.arm), np.ones(1)
        if given_all:
            y, arm, unit = study.outcome, study.arm, np.eye(len(study.arms))
            self._contrast = unit[self.estimand.arm] - unit[self.estimand.reference]
        model, logistic = Models(study, fitting).own, given_all and study.binary_outcome
        fit = partial(model.fit_means, y, arm, arm.max() + 1, logistic=logistic, undersmooth=False)
        self._library = fit(Split(0, np.arange(len(y)), np.arange(len(y)), None, 0))

        if given_all and analysis.own_outcome_fit:
            return np.mean([fits.outcome for fits in analysis.repeats], axis=0) @ self._contrast
        jobs = {"effect": partial(_at_test_rows, fit)}
        (fitted,) = cross_fit(jobs, Folds(self.fold[None]), fitting, "Conditional effects")
        return out_of_fold(self.fold, fitted["effect"]) @ self._contrast

    def _ridge_by_fold(self, trains: Callable[[IntArray, int], BoolArray]) -> FloatArray:
        """A column of coefficients for each fold k, from the rows where ``trains(fold, k)``."""
        fits = np.zeros((1 + self._ridge.scores.shape[1], self.fold.max() + 1))
        for k in range(fits.shape[1]):
            if len(train := np.flatnonzero(trains(self._ridge_fold, k))):
                fits[:, k] = RidgePosterior.of(self._ridge.take(train), len(train)).coefficients
        return fits

    def _stack(self, candidates: FloatArray, target: FloatArray, weights: FloatArray) -> float:
        """Weight the held-out ``candidates``. Returns the rows' effective sample size.

        The weights are a posterior mean under a uniform prior. Those of least loss would be far
        noisier, since the rows say little about how an effect varies.
        """
        columns = np.column_stack([candidates, target])
        covariance = np.cov(columns, rowvar=False, aweights=weights, ddof=0)
        errors = np.column_stack([-_STACK_WEIGHTS, np.ones(len(_STACK_WEIGHTS))])
        losses = np.sum(errors @ covariance * errors, axis=1).clip(
            1e-12 * covariance[2, 2] + 1e-300
        )
        # Clusters and uneven weights make the rows worth fewer than they are.
        residual = InfluenceEstimate.mean(columns @ errors[losses.argmin()], weights)
        variance = self.analysis.design.variance(residual).std_error ** 2
        n_effective = losses.min() / max(variance, losses.min() / np.count_nonzero(weights))
        self.stack_weights = softmax(-n_effective * np.log(losses) / 2) @ _STACK_WEIGHTS
        stacked = candidates @ self.stack_weights
        self._intercept = np.average(target - stacked, weights=weights)
        self.held_out = self._intercept + stacked
        return n_effective


def _r_loss(analysis: PointAnalysis, estimand: Estimand) -> tuple[FloatArray, FloatArray]:
    """The target and weights of the regression whose loss is the R-loss.

    It is among the rows of the two arms that have an outcome, with their chance of the second arm.
    """
    study, arms = analysis.study, list(estimand.arms)
    chances = np.mean(analysis.probabilities(), axis=0)[:, arms].clip(np.finfo(float).eps)
    chances /= chances.sum(axis=1, keepdims=True)
    fitted = np.mean([fits.outcome[:, arms] for fits in analysis.repeats], axis=0)
    treatment = (study.arm == estimand.arm) - chances[:, 1]
    used = study.observed & np.isin(study.arm, arms) & (treatment != 0)
    residual = study.outcome - np.sum(chances * fitted, axis=1)
    target = np.divide(residual, treatment, out=np.zeros(len(used)), where=used)
    return target, study.row_weights * used * treatment**2


def _at_test_rows(fit: partial[Fitted], split: Split) -> FloatArray:
    return fit(split).at_rows(split.test)


def autoc_multiples(priorities: FloatArray, weights: FloatArray) -> FloatArray:
    """The multiples of the rows' scores whose weighted mean is the AUTOC (Yadlowsky et al., 2025).

    Sort the rows by falling priority. The TOC at a row is the mean score up to it, less the mean
    of all, and the AUTOC is the mean TOC. Tied rows share their scores.
    """
    order = np.argsort(-priorities, kind="stable")
    in_order, tie = weights[order], np.unique(-priorities, return_inverse=True)[1]
    multiples = np.cumsum((in_order / np.cumsum(in_order))[::-1])[::-1] - 1
    return (np.bincount(tie[order], in_order * multiples) / np.bincount(tie, weights))[tie]


def sequential_autoc(fit: ConditionalFit) -> Estimate:
    """The AUTOC of each fold, with priorities from the folds before it, averaged over the folds."""
    values = np.zeros(len(fit.fold))
    for k in range(1, fit.fold.max() + 1):
        rows = fit.fold == k
        scores, weights = fit.robust_scores[rows], fit.study.row_weights[rows]
        multiples = autoc_multiples(fit.sequential[rows, k - 1], weights)
        values[rows] = multiples * (scores - np.average(scores, weights=weights))
    return fit.sequential_mean(values)


class Branch(NamedTuple):
    """A tree that asks whether an encoded ``column`` is above a ``threshold``. NaN is not."""

    column: int
    threshold: float
    above: "Tree"
    otherwise: "Tree"


# A leaf is whether to treat.
Tree = Branch | bool


def treats(tree: Tree, X: FloatArray) -> BoolArray:
    if not isinstance(tree, Branch):
        return np.full(len(X), tree)
    is_above = X[:, tree.column] > tree.threshold
    return np.where(is_above, treats(tree.above, X), treats(tree.otherwise, X))


def best_tree(X: FloatArray, rewards: FloatArray, depth: int, split_cost: float) -> Tree:
    """The tree with the greatest sum of ``rewards`` among those it treats, less its splits' cost.

    Each split is chosen together with the two below it, so the search is exact to a depth of 2.
    """
    splits = [(j, cut) for j, column in enumerate(X.T) for cut in _thresholds(column)]
    centred = rewards - rewards.mean()
    splits.sort(key=lambda split: -abs(centred @ (X[:, split[0]] > split[1])))
    splits = splits[:_MAX_SPLITS]
    above = X[:, [j for j, _ in splits]] > [cut for _, cut in splits]

    def best_of(total: FloatArray, sums: FloatArray) -> FloatArray:
        """The value of some rows with one split or none, from their ``sums`` above each split."""
        values = sums.clip(0) + (total[:, None] - sums).clip(0)
        return np.maximum(total.clip(0), values.max(axis=1) - split_cost)

    def grow(rows: BoolArray, depth: int) -> Tree:
        total, indicators = rewards[rows].sum(), above[rows].astype(np.float64)
        if depth == 0 or not splits:
            return bool(total > 0)
        sums = rewards[rows] @ indicators
        values = sums.clip(0) + (total - sums).clip(0)
        if depth > 1:
            both = indicators.T * rewards[rows] @ indicators
            values = best_of(sums, both) + best_of(total - sums, sums - both)
        best = int(values.argmax())
        if values[best] - split_cost <= max(total, 0):
            return bool(total > 0)
        sides = (grow(rows & side, depth - 1) for side in (above[:, best], ~above[:, best]))
        return Branch(*splits[best], *sides)

    return grow(np.ones(len(X), dtype=bool), depth)


def _thresholds(column: FloatArray) -> list[float]:
    """Each value of a column that has few, or else rounded quantiles."""
    known = column[~np.isnan(column)]
    cuts = np.unique(known)
    if len(cuts) > _MAX_THRESHOLDS:
        cuts = np.quantile(known, np.linspace(0, 1, _MAX_THRESHOLDS + 2)[1:-1])
        cuts = np.unique(cuts.round(2 - int(np.log10(np.ptp(cuts) or np.ptp(known)) // 1)))
    return cuts[cuts < known.max(initial=-np.inf)].tolist()


def learn_rule(
    fit: ConditionalFit, sign: int, cost: float, depth: int
) -> tuple[Estimate, Estimate, Tree, bool]:
    """The rule's value, its gain, its tree, and whether treating all is better than treating none.

    ``sign`` is 1 if higher outcomes are better, and -1 if lower ones are.
    """
    X, weights, fold = fit.study.covariates, fit.study.row_weights, fit.fold
    net_scores = sign * fit.robust_scores - cost

    def tree_up_to(k: int) -> Tree:
        rows = fit.sampled & (fold <= k)
        effects = _SCORE_SHARE * fit.robust_scores + (1 - _SCORE_SHARE) * fit.sequential[:, k]
        rewards = (weights * (sign * effects - cost))[rows]
        return best_tree(X[rows], rewards, depth, _SPLIT_COST * float(np.linalg.norm(rewards)))

    treated = np.zeros(len(fold))
    for k in range(1, fold.max() + 1):
        treated[fold == k] = treats(tree_up_to(k - 1), X[fold == k])
    untreated = row_effects(fit.analysis, fit.analysis.estimand("EY1", fit.estimand.reference))
    value = fit.sequential_mean(untreated.mean(axis=0) + sign * treated * net_scores)
    everyone = fit.sequential_mean(net_scores).estimate > 0
    gain = fit.sequential_mean((treated - everyone) * net_scores)
    return value, gain, tree_up_to(fold.max()), everyone
