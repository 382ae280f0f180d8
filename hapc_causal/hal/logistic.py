"""Ridge and lasso paths of a logistic regression.

The paths are fitted by penalised iteratively reweighted least squares.
Each minimises the summed log loss, plus the penalty times |b|² / 2 or the sum of |b|. The lasso's
step is by coordinate descent, as in glmnet (Friedman, Hastie and Tibshirani, 2010).

Leave-one-out predictions take one Newton step from the full fit (Rahnama Rad and Maleki, 2020).
With H the penalised Hessian of the active columns and s_i = x_i' H^-1 x_i, leaving row i out moves
its linear predictor by -w_i (y_i - p_i) s_i / (1 - w_i p_i (1 - p_i) s_i).
"""

import numpy as np
from scipy.special import expit, logit

from hapc_causal import _constants as constants
from hapc_causal._runtime.arrays import BoolArray, FloatArray, compiled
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
