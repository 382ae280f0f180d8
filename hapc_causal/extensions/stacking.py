"""Convex weights for several fits, from their held-out predictions.

This is the super learner of van der Laan, Polley and Hubbard (2007).
"""

import numpy as np
from scipy.optimize import nnls

from hapc_causal._runtime.arrays import FloatArray
from hapc_causal.solvers.regression import risk


def convex_weights(
    held_out: FloatArray, target: FloatArray, weights: FloatArray, logistic: bool
) -> FloatArray:
    """Weights on the simplex that minimise the risk of the average of ``held_out``.

    ``held_out`` has shape (n_fits, n, n_targets). Log loss is minimised by Fisher scoring, each
    step of which is a weighted least-squares regression.
    """
    errors = (held_out - target) * np.sqrt(weights)[:, None]
    if not logistic:
        return _least_norm_average(errors)

    def loss(shares: FloatArray) -> float:
        return float(risk(target, np.tensordot(shares, held_out, 1), weights, logistic))

    shares = np.eye(len(held_out))[np.argmin(risk(target, held_out, weights, logistic))]
    for _ in range(6):
        mean = np.tensordot(shares, held_out, 1)
        variance = mean * (1 - mean) if target.shape[1] == 1 else mean
        proposal = _least_norm_average(errors / np.sqrt(variance))
        shares = min((shares + step * (proposal - shares) for step in (0, 0.25, 0.5, 1)), key=loss)
    return shares


def _least_norm_average(errors: FloatArray) -> FloatArray:
    """Minimising |E w|^2 + (1 - sum(w))^2 over w >= 0 finds the simplex's best, up to scale."""
    matrix = errors.reshape(len(errors), -1).T
    triangle = np.linalg.qr(matrix / (np.linalg.norm(matrix, axis=0).min() or 1.0), mode="r")
    system = np.vstack([triangle, np.ones(len(errors))])
    solution = nnls(system, np.eye(len(system))[-1], maxiter=100 * len(errors))[0]
    return solution / solution.sum()
