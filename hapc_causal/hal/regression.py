"""A penalised regression on scores, its risk, and its least-squares paths in closed form.

Solvers minimise the weighted *sum* of losses, (y - f)^2 / 2 or the logistic one, plus
``penalty`` times half the squared norm (ridge) or the absolute norm (lasso) of the scores'
coefficients. The paper's λ is therefore ``penalty`` over the total weight.

For least squares, weight the rows, project the free columns out of the scores Z and the target y,
and let Z = U D^(1/2) V'. With c = D^(1/2) U'y, the coefficients along V are

    ridge      c / (d + penalty)
    lasso      sign(c) * max(|c| - penalty, 0) / d
    gradient   c / d * (1 - (1 - d / max(d)) ** t)

The last is t steps of gradient descent from zero, at the largest step size that never
overshoots. It is indexed by the ridge penalty that it resembles, max(d) / t.

These are the closed forms of Wang, Schuler, van der Laan and García Meixide (2026).

Ridge's residual on row i when that row is left out is its ordinary residual over 1 - h_i, where
h_i is its leverage on the free columns plus the sum over j of U_ij^2 * d_j / (d_j + penalty).
The lasso's is the same with U_ij^2 summed over the active components, if those stay active.
The first identity is Allen's (1974) PRESS.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, softmax, xlog1py, xlogy

from hapc_causal._runtime.arrays import FloatArray, IntArray
from hapc_causal.hal.basis import Points, leading_eigenpairs

SMALLEST_PROBABILITY = 1e-10
# Risks within this relative distance are tied, so that rounding error never chooses a fit.
TIE = 1e-9
# A fitted function of the covariates: means under every arm, of shape (n_arms, n, n_targets).
Model = Callable[[Points], FloatArray]


@dataclass(frozen=True)
class Regression:
    """Unpenalised columns ``free`` (the intercept first), penalised ``scores``, and a target.

    ``target`` has one column or, with more than two classes, an indicator column for each class.
    In a ``logistic`` regression it may lie anywhere in [0, 1], and ``offset``, of the same shape,
    is added to the log odds. ``orthogonal`` means that the weights are 1, the intercept is the only
    free column, and the scores are centred, orthogonal and in order of decreasing norm.
    """

    free: FloatArray
    scores: FloatArray
    target: FloatArray
    weights: FloatArray
    logistic: bool
    orthogonal: bool = False
    offset: FloatArray | None = None

    def take(self, rows: IntArray) -> Self:
        return replace(
            self,
            free=self.free[rows],
            scores=self.scores[rows],
            target=self.target[rows],
            weights=self.weights[rows],
            orthogonal=False,
            offset=None if self.offset is None else self.offset[rows],
        )

    @property
    def known_link(self) -> FloatArray:
        return np.zeros(self.target.shape) if self.offset is None else self.offset

    def predict(self, coefficients: FloatArray) -> FloatArray:
        """Means of shape (n_fits, n, n_targets) from coefficients (n_fits, p, n_targets)."""
        n_free = self.free.shape[1]
        scores = self.scores[:, : coefficients.shape[1] - n_free]
        link = np.tensordot(coefficients[:, :n_free], self.free, (1, 1))
        link += np.tensordot(coefficients[:, n_free:], scores, (1, 1))
        if self.offset is not None:
            link += self.offset.T
        return inverse_link(link.transpose(0, 2, 1), self.logistic)


@dataclass(frozen=True)
class Spectrum:
    """Each component's squared norm, its product with the target, and the share of it kept."""

    eigenvalues: FloatArray
    correlations: FloatArray
    kept: FloatArray


def inverse_link(link: FloatArray, logistic: bool) -> FloatArray:
    """Means from linear predictors; one-against-the-rest probabilities are made to sum to 1."""
    if not logistic:
        return link
    mean = np.clip(expit(link), SMALLEST_PROBABILITY, 1 - SMALLEST_PROBABILITY)
    return mean if mean.shape[-1] == 1 else mean / mean.sum(axis=-1, keepdims=True)


def risk(target: FloatArray, mean: FloatArray, weights: FloatArray, logistic: bool) -> FloatArray:
    """Mean squared error or log loss of ``mean``, whose last two axes match ``target``."""
    if not logistic:
        losses = np.square(mean[..., 0] - target[:, 0])
    elif target.shape[1] == 1:
        y, p = target[:, 0], mean[..., 0]
        losses = -xlogy(y, p) - xlog1py(1 - y, -p)
    else:
        losses = -xlogy(target, mean).sum(axis=-1)
    return losses @ weights / weights.sum()


def first_minimum(risks: ArrayLike) -> int:
    """The position of the first risk that is tied with the least."""
    risks = np.asarray(risks)
    return int(np.argmax(risks <= risks.min() * (1 + TIE)))


class _FreeColumns:
    """An orthonormal ``basis`` of the weighted free columns, and its map ``to_free`` coefficients.

    The others are centred on the first, the intercept. If they are collinear, how they share a
    coefficient then does not depend on the target's origin.
    """

    def __init__(self, free: FloatArray, weights: FloatArray) -> None:
        self.root_weights = np.sqrt(weights)[:, None]
        weighted = free * self.root_weights
        norms = np.linalg.norm(weighted, axis=0)
        norms[norms == 0] = 1
        scaled = weighted / norms
        centring = np.eye(len(norms))
        centring[0, 1:] = -scaled[:, 0] @ scaled[:, 1:]
        left, singular, right = np.linalg.svd(scaled @ centring, full_matrices=False)
        kept = singular > 1e-7 * singular[0]
        self.basis = left[:, kept]
        self.to_free = centring @ (right[kept].T / singular[kept]) / norms[:, None]

    def partial_out(self, columns: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The weighted residuals of ``columns`` on the free ones, and the coefficients."""
        residuals = columns * self.root_weights
        along = self.basis.T @ residuals
        residuals -= self.basis @ along
        return residuals, self.to_free @ along


class SpectralPath:
    """Every ridge, lasso or gradient fit of a regression, from one decomposition.

    A fit uses the leading ``rank`` components. A search starts at the ``largest_penalty``, and
    below the ``smallest_penalty`` the fit stops changing.
    """

    def __init__(self, regression: Regression, method: str) -> None:
        self.regression, self.method = regression, method
        self.free = _FreeColumns(regression.free, regression.weights)
        residual, free_fit = self.free.partial_out(regression.target)
        self.residual, self.free_fit = residual[:, 0], free_fit[:, 0]

        self.rotation: FloatArray | None = None
        if regression.orthogonal:
            self.components = regression.scores
            self.eigenvalues = np.einsum("ij,ij->j", regression.scores, regression.scores)
            self.free_shift: FloatArray = np.zeros((1, len(self.eigenvalues)))
        else:
            size = np.einsum("ij,ij,i->j", regression.scores, regression.scores, regression.weights)
            scores, self.free_shift = self.free.partial_out(regression.scores)
            self.eigenvalues, self.rotation, self.components = _diagonalise(
                scores, size.max(initial=0.0)
            )
        self.correlations = self.residual @ self.components

        self.top = self.eigenvalues.max(initial=0.0) or 1.0
        if method == "lasso":
            self.largest_penalty = np.abs(self.correlations).max(initial=0.0) or 1.0
            self.smallest_penalty = 1e-9 * self.largest_penalty
        else:
            self.largest_penalty = self.top * (10.0 if method == "ridge" else 1.0)
            self.smallest_penalty = max(
                1e-12 * self.top, self.eigenvalues.min(initial=self.top) / 1e3
            )

    def shrinkage(self, penalties: FloatArray, rank: int) -> FloatArray:
        """The share of each component's least-squares coefficient kept: (len(penalties), rank)."""
        eigenvalues, penalties = self.eigenvalues[:rank], penalties[:, None]
        if self.method == "ridge":
            return eigenvalues / (eigenvalues + penalties)
        if self.method == "lasso":
            size = np.abs(self.correlations[:rank])
            return np.maximum(size - penalties, 0) / np.where(size > 0, size, 1)
        rate = np.minimum(eigenvalues / self.top, np.nextafter(1, 0))
        return -np.expm1(np.round(self.top / penalties) * np.log1p(-rate))

    def spectrum(self, penalty: float, rank: int) -> Spectrum:
        kept = self.shrinkage(np.array([penalty]), rank)[0]
        return Spectrum(self.eigenvalues[:rank], self.correlations[:rank], kept)

    def coefficients(self, penalties: FloatArray, rank: int, precise: bool = False) -> FloatArray:
        """Shape (len(penalties), p, n_targets): the free columns', then the scores'."""
        along = self.shrinkage(penalties, rank) * (self.correlations / self.eigenvalues)[:rank]
        on_scores = along if self.rotation is None else along @ self.rotation[:, :rank].T
        on_free = self.free_fit - on_scores @ self.free_shift[:, : on_scores.shape[1]].T
        return np.hstack([on_free, on_scores])[:, :, None]

    def leave_one_out(self, penalties: FloatArray, rank: int) -> FloatArray:
        """Each row's mean under the fit without it: (len(penalties), n, n_targets).

        For the lasso, the active set is held fixed.
        """
        components, eigenvalues = self.components[:, :rank], self.eigenvalues[:rank]
        least_squares = self.correlations[:rank] / eigenvalues
        squares = np.square(components)
        # The residual and 1 - leverage are each summed from a least-squares part and a shrinkage
        # part. Subtraction would lose their accuracy when the fit nearly interpolates.
        shrunk_share = lost_leverage = penalties[:, None] / (eigenvalues + penalties[:, None])
        if self.method == "lasso":
            shrunk_share = 1 - self.shrinkage(penalties, rank)
            lost_leverage = (shrunk_share == 1).astype(float)
        residual = (shrunk_share * least_squares) @ components.T
        one_minus_leverage = (lost_leverage / eigenvalues) @ squares.T
        if len(eigenvalues) + self.free.basis.shape[1] < len(components):
            residual += self.residual - components @ least_squares
            leverage = np.square(self.free.basis).sum(axis=1) + squares @ (1 / eigenvalues)
            one_minus_leverage += np.maximum(1 - leverage, 1e-13)
        held_out = residual / np.maximum(one_minus_leverage, 1e-300) / self.free.root_weights.T
        return self.regression.target - held_out[:, :, None]


def ridge_fits(regression: Regression, penalties: FloatArray) -> FloatArray:
    """A few ridge fits by the normal equations, which cost far less than the decomposition."""
    free = _FreeColumns(regression.free, regression.weights)
    scores, free_shift = free.partial_out(regression.scores)
    target, free_fit = free.partial_out(regression.target)
    gram = scores.T @ scores
    ridges = penalties.clip(1e-12 * np.trace(gram))[:, None, None] * np.eye(len(gram))
    slopes = np.linalg.solve(gram + ridges, (scores.T @ target)[None])
    return np.hstack([free_fit - free_shift @ slopes, slopes])


# The penalties that a posterior is averaged over, as shares of the greatest eigenvalue.
_POSTERIOR_PENALTIES = np.logspace(2, -12, 85)


@dataclass(frozen=True)
class RidgePosterior:
    """The uncertainty of a ridge fit, read as a normal prior on the scores' coefficients.

    The free columns have a flat prior. So do the SDs of the noise and of the coefficients, which
    are integrated out so that a weak signal is not taken for none. ``noise`` is a variance.
    ``coefficients`` are the posterior mean: the free columns', and then the scores'.
    """

    coefficients: FloatArray
    on_free: FloatArray
    on_scores: FloatArray
    free_shift: FloatArray
    noise: float

    @classmethod
    def of(cls, regression: Regression, n_effective: float) -> Self:
        """For a fit to data like these, but worth ``n_effective`` independent rows."""
        free = _FreeColumns(regression.free, regression.weights / regression.weights.mean())
        scores, free_shift = free.partial_out(regression.scores)
        target, free_fit = free.partial_out(regression.target)
        eigenvalues, rotation = np.linalg.eigh(scores.T @ scores)
        eigenvalues = eigenvalues.clip(0)
        correlations, total = target[:, 0] @ scores @ rotation, np.sum(target**2)
        penalties = (eigenvalues.max(initial=0.0) or 1.0) * _POSTERIOR_PENALTIES[:, None]
        inverses = 1 / (eigenvalues + penalties)
        df = max(len(target) - free.basis.shape[1], 1)
        noises = np.maximum(total - inverses @ correlations**2, 1e-14 * total + 1e-300) / df
        likelihood = -(np.log1p(eigenvalues / penalties).sum(axis=1) + df * np.log(noises)) / 2
        # On a grid of logarithms, flat priors weight each point by the product of the two SDs.
        chances = softmax(likelihood + np.log(noises) - np.log(penalties[:, 0]) / 2)
        noise, growth = float(chances @ noises), n_effective / len(target)
        variances = (chances * noises) @ (1 / (growth * eigenvalues + penalties))
        on_free, on_scores = free.to_free * np.sqrt(noise / growth), rotation * np.sqrt(variances)
        slopes = rotation @ (correlations * (chances @ inverses))
        coefficients = np.append(free_fit[:, 0] - free_shift @ slopes, slopes)
        return cls(coefficients, on_free, on_scores, free_shift, noise)

    def variance(self, free: FloatArray, scores: FloatArray) -> FloatArray:
        """The variance of the fit, at rows with these columns."""
        errors = np.hstack(
            [free @ self.on_free, (scores - free @ self.free_shift) @ self.on_scores]
        )
        return np.square(errors).sum(axis=1)


def _diagonalise(scores: FloatArray, size: float) -> tuple[FloatArray, FloatArray, FloatArray]:
    """D, V and U D^(1/2), through the smaller of the two Gram matrices."""
    if scores.shape[1] <= len(scores):
        eigenvalues, rotation = leading_eigenpairs(scores.T @ scores, size)
        return eigenvalues, rotation, scores @ rotation
    eigenvalues, left = leading_eigenpairs(scores @ scores.T, size)
    roots = np.sqrt(eigenvalues)
    return eigenvalues, scores.T @ (left / roots), left * roots
