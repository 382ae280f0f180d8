"""Penalised logistic regressions: ridge and lasso paths, and a hazard in discrete time.

The paths are fitted by penalised iteratively reweighted least squares.
Each minimises the summed log loss, plus the penalty times |b|² / 2 or the sum of |b|. The lasso's
step is by coordinate descent, as in glmnet (Friedman, Hastie and Tibshirani, 2010).

Leave-one-out predictions take one Newton step from the full fit (Rahnama Rad and Maleki, 2020).
With H the penalised Hessian of the active columns and s_i = x_i' H^-1 x_i, leaving row i out moves
its linear predictor by -w_i (y_i - p_i) s_i / (1 - w_i p_i (1 - p_i) s_i).

The hazard has a ridge penalty for each group of columns. The log odds of row i in period k are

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
from scipy.special import expit, logit

from hapc_causal import _constants as constants
from hapc_causal._runtime.arrays import BoolArray, FloatArray, IntArray, compiled
from hapc_causal._runtime.memory import row_blocks
from hapc_causal._runtime.warnings import warn
from hapc_causal.hal.regression import Regression, inverse_link

_INTERCEPT_PENALTY = 1e-9
_MAX_STEPS = 200
# A fit is done when a Newton step would gain less than this in log likelihood.
_SEARCH_TOLERANCE, _FINAL_TOLERANCE = 0.5, 1e-9
# Newton's error is about the square of its last step. So a search is also done after a step that
# moves the log odds by less than the first of these in RMS, and less than the second on any row.
_SMALL_STEP, _LONGEST_SMALL_STEP = 0.15, 1.5


class LogisticPath:
    """Ridge or lasso fits of each target column, each started from the nearest earlier fit.

    Its methods are those of `SpectralPath`. Unless a fit is ``precise``, it stops when its steps
    are far below the noise.
    """

    def __init__(self, regression: Regression, method: str) -> None:
        self.regression, self.method, self.lasso = regression, method, method == "lasso"
        self.n_free = regression.free.shape[1]
        # One row per column of the design, so that subsets of columns are contiguous.
        self.columns = np.vstack([regression.free.T, regression.scores.T])
        self._fits: dict[int, dict[float, FloatArray]] = {}

        weights = regression.weights
        self.shares = np.clip(weights @ regression.target / weights.sum(), 1e-6, 1 - 1e-6)
        events = regression.target.sum(axis=0)
        rarer_class = np.minimum(events, len(weights) - events).max()
        max_df = int(rarer_class / constants.EVENTS_PER_PARAMETER) + 1
        if self.lasso:
            slopes = regression.scores.T @ (weights[:, None] * (regression.target - self.shares))
            ordered = np.sort(np.abs(slopes).max(axis=1))[::-1]
            self.largest_penalty = ordered.max(initial=0.0) or 1.0
            least = ordered[2 * max_df :].max(initial=0.0)
            self.smallest_penalty = max(1e-4 * self.largest_penalty, least)
        else:
            curvatures = np.square(self.columns[self.n_free :]) @ weights
            curvatures *= np.max(self.shares * (1 - self.shares))
            self.largest_penalty = 3 * (curvatures.max(initial=0.0) or 1.0)
            grid = self.largest_penalty * np.logspace(0, -8, 33)
            effective_df = np.sum(curvatures / (curvatures + grid[:, None]), axis=1)
            self.smallest_penalty = grid[effective_df <= max_df].min(initial=self.largest_penalty)

    def coefficients(self, penalties: FloatArray, rank: int, precise: bool = False) -> FloatArray:
        return np.array([self._solve(penalty, rank, precise)[0] for penalty in penalties])

    def leave_one_out(self, penalties: FloatArray, rank: int) -> FloatArray:
        links = [self._solve(penalty, rank, leave_one_out=True)[1] for penalty in penalties]
        return inverse_link(np.array(links), logistic=True)

    def rough_ridge_risks(self, penalties: FloatArray, rank: int) -> FloatArray:
        """Approximate AIC, from one Newton step that treats the scores as orthogonal."""
        scores, weights = self.columns[self.n_free :][:rank], self.regression.weights[:, None]
        mean = self.regression.predict(self.coefficients(penalties[:1], 0))[0]
        slopes = scores @ (weights * (self.regression.target - mean))
        curvatures = np.square(scores) @ (weights * mean * (1 - mean)) + 1e-300
        kept = curvatures / (curvatures + penalties[:, None, None])
        return np.sum(2 * kept - slopes**2 / curvatures * kept * (2 - kept), axis=(1, 2))

    def _solve(
        self, penalty: float, rank: int, precise: bool = False, leave_one_out: bool = False
    ) -> tuple[FloatArray, FloatArray]:
        columns, weights = self.columns[: self.n_free + rank], self.regression.weights
        ridge, lasso = column_penalties(penalty, self.lasso, self.n_free, len(columns))
        fits = self._fits.setdefault(rank, {})
        if fits:
            coefficients = fits[min(fits, key=lambda other: abs(other - penalty))].copy()
        else:
            coefficients = np.zeros((len(columns), len(self.shares)))
            coefficients[0] = logit(self.shares)
        links = np.empty(self.regression.target.shape)
        offsets = self.regression.known_link.T
        for k, target in enumerate(self.regression.target.T):
            given = columns, offsets[k], target, weights
            coefficients[:, k], hessian = _minimise(
                *given, ridge, lasso, coefficients[:, k], precise
            )
            if leave_one_out:
                links[:, k] = _held_out_link(*given, coefficients[:, k], *hessian)
        fits[penalty] = coefficients
        return coefficients, links


def fit_unpenalised(
    columns: FloatArray, target: FloatArray, weights: FloatArray, start: FloatArray
) -> FloatArray:
    """The coefficients of free ``columns``, one to a row and the intercept first."""
    ridge, lasso = column_penalties(0.0, False, len(columns), len(columns))
    return _minimise(columns, np.zeros(len(target)), target, weights, ridge, lasso, start, False)[0]


def column_penalties(
    penalty: float, lasso: bool, n_free: int, n_columns: int
) -> tuple[FloatArray, FloatArray]:
    """Each column's ridge and lasso penalty."""
    on_scores = np.where(np.arange(n_columns) >= n_free, penalty, 0.0)
    on_free = np.zeros(n_columns)
    on_free[0], on_free[1:n_free] = _INTERCEPT_PENALTY, constants.LEAST_PENALTY
    return (on_free, on_scores) if lasso else (on_free + on_scores, np.zeros(n_columns))


def log_loss(link: FloatArray, target: FloatArray, weights: FloatArray) -> float:
    return float((weights @ (np.logaddexp(0, link) - target * link)).sum())


def penalty_value(coefficients: FloatArray, ridge: FloatArray, lasso: FloatArray) -> float:
    return float((ridge @ coefficients**2 / 2 + lasso @ np.abs(coefficients)).sum())


def newton_step(
    hessian: FloatArray, slope: FloatArray, coefficients: FloatArray, lasso: FloatArray
) -> FloatArray:
    """The step that minimises the local quadratic, whose downhill gradient is ``slope``."""
    if not lasso.any():
        return np.linalg.solve(hessian, slope)
    moved = coefficients.copy()
    _coordinate_descent(np.ascontiguousarray(hessian), slope.copy(), lasso, moved)
    return moved - coefficients


def _minimise(
    columns: FloatArray,
    offset: FloatArray,
    target: FloatArray,
    weights: FloatArray,
    ridge: FloatArray,
    lasso: FloatArray,
    coefficients: FloatArray,
    precise: bool,
) -> tuple[FloatArray, tuple[FloatArray, FloatArray, BoolArray]]:
    """Damped Newton steps. Returns the fit, and the last Hessian, its curvatures and columns."""

    def objective(link: FloatArray, at: FloatArray) -> float:
        return log_loss(link, target, weights) + penalty_value(at, ridge, lasso)

    link = offset + coefficients @ columns
    value = objective(link, coefficients)
    for _ in range(_MAX_STEPS):
        mean = expit(link)
        slope = columns @ (weights * (target - mean)) - ridge * coefficients
        curvature = weights * np.maximum(mean * (1 - mean), 1e-12)
        # The lasso leaves most coefficients at zero, and those need no Hessian.
        movable = (coefficients != 0) | (np.abs(slope) >= lasso)
        weighted = (columns if movable.all() else columns[movable]) * np.sqrt(curvature)
        hessian = weighted @ weighted.T
        hessian.flat[:: len(hessian) + 1] += ridge[movable] * (1 + 1e-12)
        step: FloatArray = np.zeros(len(coefficients))
        step[movable] = newton_step(hessian, slope[movable], coefficients[movable], lasso[movable])
        link_step = step @ columns
        for _ in range(40):
            if (new_value := objective(link + link_step, coefficients + step)) <= value + 1e-10:
                break
            step, link_step = step / 2, link_step / 2
        coefficients, link = coefficients + step, link + link_step
        gain, value = value - new_value, new_value
        small = curvature @ np.square(link_step) < _SMALL_STEP**2 * curvature.sum()
        small = small and np.abs(link_step).max() < _LONGEST_SMALL_STEP
        if gain < _FINAL_TOLERANCE or (not precise and (gain < _SEARCH_TOLERANCE or small)):
            break
    else:
        warn(
            "not_converged",
            "A logistic fit stopped before converging. Use a larger alpha or fewer components.",
        )
    return coefficients, (hessian, curvature, movable)


def _held_out_link(
    columns: FloatArray,
    offset: FloatArray,
    target: FloatArray,
    weights: FloatArray,
    coefficients: FloatArray,
    hessian: FloatArray,
    curvature: FloatArray,
    movable: BoolArray,
) -> FloatArray:
    link = offset + coefficients @ columns
    active = (coefficients != 0) | (np.arange(len(movable)) == 0)
    if not (active := active & movable).all():
        columns, hessian = columns[active], hessian[np.ix_(active[movable], active[movable])]
    link_variance = np.einsum("ij,ij->j", np.linalg.inv(hessian) @ columns, columns)
    one_minus_leverage = np.maximum(1 - curvature * link_variance, 1e-12)
    return link - weights * (target - expit(link)) * link_variance / one_minus_leverage


@compiled
def _coordinate_descent(
    hessian: FloatArray, slope: FloatArray, lasso: FloatArray, coefficients: FloatArray
) -> None:
    """Minimise a quadratic plus absolute penalties in place, one coefficient at a time."""
    first_gain = 0.0
    for sweep in range(1000):
        gain = 0.0
        for j in range(len(slope)):
            row = hessian[j]
            if row[j] <= 0:
                continue
            gradient = slope[j] + row[j] * coefficients[j]
            change = (
                np.sign(gradient) * max(abs(gradient) - lasso[j], 0.0) / row[j] - coefficients[j]
            )
            if change != 0:
                coefficients[j] += change
                gain += row[j] * change * change
                for k in range(len(slope)):
                    slope[k] -= row[k] * change
        if sweep == 0:
            first_gain = gain
        if gain <= 1e-6 * first_gain:
            break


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
