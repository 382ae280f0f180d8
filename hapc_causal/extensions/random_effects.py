"""A random effect for each covariate that has many labels, such as a hospital.

A few leading components cannot hold hundreds of indicators. So those are kept out of the bases,
and fitted afterwards in a generalised linear mixed model whose offset is the library's fit. It also
refits the arms' effects and the covariates' slopes, which the labels confounded. Each block of
coefficients has a ridge penalty of its own, from Schall's (1991) iteration for the variance
components: the dispersion times the block's degrees of freedom, over its sum of squares.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import expit, logit

from hapc_causal import _constants as constants
from hapc_causal._runtime.arrays import FloatArray, IntArray
from hapc_causal.basis.components import Basis, BasisSpec
from hapc_causal.solvers.regression import inverse_link
from hapc_causal.solvers.rows import TrainingRows

_ROUNDS = 20


@dataclass(frozen=True)
class Factors:
    """Long runs of adjacent indicators that exclude each other, with the values that are on."""

    runs: tuple[slice, ...] = ()
    thresholds: tuple[FloatArray, ...] = ()

    @classmethod
    def find(cls, X: FloatArray) -> Self:
        """``X`` may hold NaN. Indicators may have been rescaled, and some may never be on."""
        low, high = np.fmin.reduce(X, axis=0), np.fmax.reduce(X, axis=0)
        starts, taken = [], None
        for j, column in enumerate(X.T):
            on = column > low[j]
            is_indicator = bool(np.all(column[on] == high[j]))
            if taken is None or not is_indicator or taken[on].any():
                starts.append(j)
                taken = on if is_indicator else None
            else:
                taken |= on
        runs = [
            run
            for run in map(slice, starts, [*starts[1:], X.shape[1]])
            if np.sum(high[run] > low[run]) > constants.MANY_LABELS
        ]
        middle = np.where(high > low, (low + high) / 2, np.inf)
        return cls(tuple(runs), tuple(middle[run] for run in runs))

    def split(self, X: FloatArray) -> tuple[FloatArray, IntArray]:
        """The other columns, and each factor's label, from 1. With none on, the label is 0."""
        labels, others = np.zeros((len(X), len(self.runs)), np.intp), np.ones(X.shape[1], bool)
        for k, (run, thresholds) in enumerate(zip(self.runs, self.thresholds, strict=True)):
            on, others[run] = X[:, run] > thresholds, False
            labels[:, k] = on.any(axis=1) * (1 + on.argmax(axis=1))
        return np.ascontiguousarray(X[:, others]) if self.runs else X, labels


@dataclass(frozen=True)
class RandomEffects:
    """What the mixed model adds to a fit's linear predictor."""

    lines: Basis
    n_labels: IntArray
    coefficients: FloatArray
    logistic: bool

    @classmethod
    def fit(cls, rows: TrainingRows, means: FloatArray, undersmooth: float) -> Self:
        """``means`` are the library's on ``rows``, of shape (n_arms, n, n_targets)."""
        labels, lines = rows.bases.labels, rows.bases[BasisSpec("linear", 1)].basis
        n_labels = labels.max(axis=0) + 1
        blocks = _blocks(lines(rows.X), labels[rows.rows], n_labels, rows.arm, rows.n_arms)
        own = means[rows.arm, np.arange(len(rows))]
        offsets = logit(own) if rows.logistic else own
        fits = [
            _fit_mixed_model(blocks, offset, target, rows.weights, rows.logistic, undersmooth)
            for offset, target in zip(offsets.T, rows.target.T, strict=True)
        ]
        return cls(lines, n_labels, np.column_stack(fits), rows.logistic)

    def added_to(self, means: FloatArray, X: FloatArray, labels: IntArray) -> FloatArray:
        link, scores = logit(means) if self.logistic else means.copy(), self.lines(X)
        for arm in range(len(link)):
            blocks = _blocks(scores, labels, self.n_labels, np.full(len(X), arm), len(link))
            link[arm] += sparse.hstack(blocks) @ self.coefficients
        return inverse_link(link, self.logistic)


def indicators(codes: IntArray, n_codes: int) -> sparse.csr_array:
    """A column for each code. A code past the last has none."""
    known = np.flatnonzero(codes < n_codes)
    return sparse.csr_array((np.ones(len(known)), (known, codes[known])), (len(codes), n_codes))


def _blocks(
    scores: FloatArray, labels: IntArray, n_labels: IntArray, arm: IntArray, n_arms: int
) -> list[sparse.csr_array]:
    """The arms, which are unpenalised; the lines; and each factor, alone and within each arm."""
    blocks = [indicators(arm, n_arms), sparse.csr_array(scores)]
    for codes, size in zip(labels.T, n_labels.tolist(), strict=True):
        blocks.append(indicators(codes, size))
        if n_arms > 1:
            blocks.append(indicators(codes * n_arms + arm, size * n_arms))
    return blocks


def _fit_mixed_model(
    blocks: list[sparse.csr_array],
    offset: FloatArray,
    target: FloatArray,
    weights: FloatArray,
    logistic: bool,
    undersmooth: float,
) -> FloatArray:
    """Penalised quasi-likelihood: a Newton step and an update of the penalties, in turn."""
    design = sparse.hstack(blocks, format="csr")
    block = np.repeat(np.arange(len(blocks)), [one.shape[1] for one in blocks])
    squares, size = design.power(2).T, design.shape[1]
    coefficients, penalties = np.zeros(size), np.ones(len(blocks))
    for rounds_left in range(_ROUNDS, 0, -1):
        mean = offset + design @ coefficients
        mean = expit(mean) if logistic else mean
        curvature = weights * (mean * (1 - mean) if logistic else 1.0)
        residuals, diagonal = weights * (target - mean), squares @ curvature
        if rounds_left > 2 and coefficients.any():
            # Labels hardly overlap, so the Hessian's diagonal gives their degrees of freedom.
            freedom = np.bincount(block, diagonal / (diagonal + penalties[block]), len(blocks))
            spare = max(1 - freedom.sum() / len(target), 1 / len(target))
            dispersion = residuals @ residuals / (curvature.sum() * spare)
            explained = np.bincount(block, coefficients**2, len(blocks))
            penalties = dispersion * freedom / (explained + 1e-9 * dispersion * freedom + 1e-300)
            penalties = penalties.clip(constants.LEAST_PENALTY if logistic else 1e-6)
        # The noise in hundreds of independent effects averages out, so they are shrunk still less.
        ridge = penalties[block] / (undersmooth**2 if rounds_left <= 2 else 1.0)
        ridge[block == 0] = 1e-6
        step = _solve(design, curvature, ridge, diagonal, residuals @ design - ridge * coefficients)
        # Far from the optimum, a logistic Newton step can overshoot without limit.
        coefficients += step / max(np.abs(design @ step).max() / 2 if logistic else 1.0, 1.0)
    return coefficients


def _solve(
    design: sparse.csr_array,
    curvature: FloatArray,
    ridge: FloatArray,
    diagonal: FloatArray,
    slope: FloatArray,
) -> FloatArray:
    """The Newton step by conjugate gradients, which never form a matrix of labels by labels."""
    shape, transposed = (len(slope), len(slope)), design.T
    hessian = LinearOperator(
        shape, lambda v: transposed @ (curvature * (design @ v)) + ridge * v, dtype=float
    )
    # A step that is cut short is still downhill, and the next round carries on from it.
    return cg(hessian, slope, rtol=1e-4, maxiter=50, M=sparse.diags_array(1 / (diagonal + ridge)))[
        0
    ]
