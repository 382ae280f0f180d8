"""A penalised logistic regression for a hazard in discrete time.

It has a ridge penalty for each group of columns. The log odds of row i in period k are

    offset[i, k] + steady[i] @ b_0 + sum over m >= 1 of (varying[i] @ b_m) * time_basis[m, k].

The gradient and Hessian need only each row's sums over periods, of its residuals and curvatures
times the time basis. So no table of person-periods by columns is ever formed.

A group's penalty stands for a normal prior on its coefficients, and is moved towards the greatest
marginal likelihood by MacKay's (1992) rule: the group's degrees of freedom over its coefficients'
sum of squares. That tunes several penalties at once, within the Newton steps of a single fit.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hapc_causal import _constants as constants
from hapc_causal._runtime.arrays import FloatArray, IntArray
from hapc_causal._runtime.memory import row_blocks
from hapc_causal.hal.logistic import newton_step, penalty_value

FREE = -1
_FIRST_PENALTY, _GREATEST_PENALTY = 4.0, 1e6
_MOST_STEPS, _UPDATES_PER_STEP = 12, 4
# Tuning ends when a step gains less than this in log likelihood, which is far below its noise.
_TOLERANCE = 0.5
_LARGEST_LINK = 30.0


@dataclass(frozen=True)
class HazardRegression:
    """Rows that are followed over periods, and the columns that their hazard depends on.

    Attributes
    ----------
    steady, varying : (n, p) and (n, q) arrays
        The columns whose effect is constant over time, and those whose effect varies. The latter
        have a coefficient for each row of ``time_basis`` but the first.
    time_basis : (m, n_periods) array
        Its first row is constant.
    group : (p + (m - 1) q,) array
        Each coefficient's group, from 0, or ``FREE``.
    offset, exposure : (n, n_periods) arrays
        ``exposure`` is the row's weight times the share of the period for which it was at risk.
    events : (n, m) array
        The row's weight times the time basis in the period of its event; zero if it had none.
    cluster : (n,) array or None
    """

    steady: FloatArray
    varying: FloatArray
    time_basis: FloatArray
    group: IntArray
    offset: FloatArray
    exposure: FloatArray
    events: FloatArray
    weights: FloatArray
    cluster: IntArray | None


@dataclass(frozen=True)
class HazardFit:
    """The coefficients, each group's penalty, and the estimated loss on a new sample."""

    coefficients: FloatArray
    penalties: FloatArray
    loss: float


def time_coefficients(
    steady: FloatArray, varying: FloatArray, coefficients: FloatArray
) -> FloatArray:
    """Each row's coefficients on the time basis, shape (n, m)."""
    on_steady, on_varying = np.split(coefficients, [steady.shape[1]])
    return np.column_stack(
        [steady @ on_steady, varying @ on_varying.reshape(-1, varying.shape[1]).T]
    )


def fit_hazard(
    regression: HazardRegression,
    relax: Callable[[FloatArray], FloatArray] | None = None,
    lasso: bool = False,
) -> HazardFit:
    """Tune the groups' penalties, then fit with ``relax(penalties)``.

    With ``lasso``, each normal prior is then replaced by the Laplace prior of the same variance.
    """
    group = regression.group
    coefficients: FloatArray = np.zeros(len(group))
    penalties = np.full(group.max() + 1, _FIRST_PENALTY)
    point = _evaluate(regression, coefficients)
    inflation = _design_effects(regression, point)
    for _ in range(_MOST_STEPS):
        slope, hessian = _derivatives(regression, point)
        working_score = slope + hessian @ coefficients
        for _ in range(_UPDATES_PER_STEP):
            penalties, effective_df = _update_penalties(
                hessian, working_score, group, penalties, inflation
            )
        ridge = np.append(penalties, constants.LEAST_PENALTY)[group]
        point, gain = _step(regression, point, slope, hessian, ridge, np.zeros_like(ridge))
        coefficients = point.coefficients
        if gain < _TOLERANCE:
            break

    if relax is not None:
        penalties = np.maximum(relax(penalties), constants.LEAST_PENALTY)
    ridge = np.append(penalties, constants.LEAST_PENALTY)[group]
    absolute = np.sqrt(2 * ridge) * (group != FREE) * lasso
    ridge = np.where(absolute > 0, constants.LEAST_PENALTY, ridge)
    # This close to the optimum, the last Hessian will do.
    for _ in range(2):
        point, _ = _step(regression, point, _slope(regression, point), hessian, ridge, absolute)
    return HazardFit(point.coefficients, penalties, point.loss + effective_df)


@dataclass(frozen=True)
class _Point:
    """The loss at some coefficients, and each row's sums over periods: (n, m) and (n, m, m)."""

    coefficients: FloatArray
    loss: float
    residuals: FloatArray
    curvatures: FloatArray


def _evaluate(regression: HazardRegression, coefficients: FloatArray) -> _Point:
    basis = regression.time_basis
    on_time = time_coefficients(regression.steady, regression.varying, coefficients)
    products = (basis[:, None] * basis).reshape(len(basis) ** 2, -1)
    loss = -float(np.vdot(regression.events, on_time))
    residuals, curvatures = regression.events.copy(), np.empty((len(on_time), len(products)))
    for rows in row_blocks(len(on_time), 64 * basis.shape[1]):
        link = on_time[rows] @ basis + regression.offset[rows]
        capped = np.minimum(link, _LARGEST_LINK)
        odds, exposure = np.exp(capped), regression.exposure[rows]
        loss += float(np.vdot(exposure, np.log1p(odds) + (link - capped)))
        survival = 1 / (1 + odds)
        expected = exposure * odds * survival
        residuals[rows] -= expected @ basis.T
        curvatures[rows] = (expected * survival) @ products.T
    return _Point(coefficients, loss, residuals, curvatures.reshape(-1, len(basis), len(basis)))


def _slope(regression: HazardRegression, point: _Point) -> FloatArray:
    on_varying = point.residuals[:, 1:].T @ regression.varying
    return np.concatenate([point.residuals[:, 0] @ regression.steady, on_varying.ravel()])


def _derivatives(regression: HazardRegression, point: _Point) -> tuple[FloatArray, FloatArray]:
    """The downhill gradient and the Hessian of the loss."""
    n_steady, n_varying = regression.steady.shape[1], regression.varying.shape[1]
    size = len(regression.group)
    hessian = np.zeros((size, size))
    starts = range(n_steady, size, n_varying)
    for rows in row_blocks(len(point.residuals), 4 * size):
        steady, varying = regression.steady[rows], regression.varying[rows]
        curvatures = point.curvatures[rows]
        scaled = steady * np.sqrt(curvatures[:, :1, 0])
        hessian[:n_steady, :n_steady] += scaled.T @ scaled
        for m, start in enumerate(starts, 1):
            own = slice(start, start + n_varying)
            hessian[own, :n_steady] += (varying * curvatures[:, m, :1]).T @ steady
            for other, first in enumerate(starts[:m], 1):
                weighted = varying * curvatures[:, m, other, None]
                hessian[own, first : first + n_varying] += weighted.T @ varying
    return _slope(regression, point), np.tril(hessian) + np.tril(hessian, -1).T


def _update_penalties(
    hessian: FloatArray,
    working_score: FloatArray,
    group: IntArray,
    penalties: FloatArray,
    inflation: FloatArray,
) -> tuple[FloatArray, float]:
    """MacKay's update for the local quadratic, and the fit's degrees of freedom."""
    ridge = np.append(penalties, constants.LEAST_PENALTY)[group]
    covariance = np.linalg.inv(hessian + np.diag(ridge))
    # This is 1 - ridge * variance, without the cancellation.
    effective_df = np.einsum("ij,ij->i", covariance, hessian).clip(0)

    def by_group(values: FloatArray) -> FloatArray:
        return np.bincount(group + 1, values, len(penalties) + 1)[1:].astype(float)

    squares = by_group(np.square(covariance @ working_score))
    updated = (by_group(effective_df * inflation) + 1e-12) / (squares + 1e-12 / _GREATEST_PENALTY)
    return updated.clip(constants.LEAST_PENALTY, _GREATEST_PENALTY), float(effective_df @ inflation)


def _design_effects(regression: HazardRegression, point: _Point) -> FloatArray:
    """The factor by which weights and clusters inflate each gradient's model-based variance."""
    weights, cluster = regression.weights, regression.cluster
    if cluster is None and np.ptp(weights) == 0:
        return np.ones(len(regression.group))
    blocks = [regression.steady, *[regression.varying] * (len(regression.time_basis) - 1)]
    effects = []
    for columns, residuals in zip(blocks, point.residuals.T, strict=True):
        for column in columns.T:
            slopes = (column - weights @ column / weights.sum()) * residuals
            totals = slopes - weights * slopes.sum() / weights.sum()
            totals = totals if cluster is None else np.bincount(cluster, totals)
            effects.append(totals @ totals / (slopes @ (slopes / weights) or 1.0))
    return np.maximum(effects, 1.0)


def _step(
    regression: HazardRegression,
    point: _Point,
    slope: FloatArray,
    hessian: FloatArray,
    ridge: FloatArray,
    lasso: FloatArray,
) -> tuple[_Point, float]:
    """A damped Newton step, and what it gained."""

    def objective(at: _Point) -> float:
        return at.loss + penalty_value(at.coefficients, ridge, lasso)

    start, value = point.coefficients, objective(point)
    step = newton_step(hessian + np.diag(ridge), slope - ridge * start, start, lasso)
    for halvings in range(30):
        moved = _evaluate(regression, start + step / 2**halvings)
        if (gain := value - objective(moved)) >= -1e-9:
            return moved, gain
    return point, 0.0
