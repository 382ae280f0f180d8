"""The paper's three regressors."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hapc_causal._typing import FloatArray
from hapc_causal.learners import options
from hapc_causal.learners.base import Regressor
from hapc_causal.learners.candidate import Fit
from hapc_causal.learners.docs import documented
from hapc_causal.learners.penalised import PenalisedLearner, SingleLearner
from hapc_causal.learners.sample import Sample
from hapc_causal.learners.single import SingleRecipe
from hapc_causal.solvers.spectral import SpectralPath


class _SpectralRegressor(Regressor):
    def _describe_spectrum(self, fit: Fit, full: Sample) -> tuple[FloatArray, FloatArray]:
        """Set the components' attributes; return their z'y and the share of each that is kept."""
        assert isinstance(fit.path, SpectralPath)
        correlations = fit.path.correlations[: fit.rank]
        kept = fit.path.shrinkage(np.array([fit.alpha * full.weights.sum()]), fit.rank)[0]
        self.eigenvalues_ = fit.path.eigenvalues[: fit.rank]
        self.coef_ = kept * correlations / self.eigenvalues_
        return correlations, kept


@documented
class PCHARRegressor(_SpectralRegressor, PenalisedLearner):
    """Principal-component highly adaptive ridge.

    Minimises ``|y - a - Z b|^2 / (2 n) + alpha |b|^2 / 2`` over the intercept a and the
    coefficients b of the kernel's leading scores Z. With ``max_degree=None`` and
    ``n_components=None`` this is highly adaptive ridge (HAR).

    Parameters
    ----------
    {max_degree}
    {n_components}
    {alpha}
    {tuning}
    {basis}
    {n_landmarks}
    {cv}
    {random_state}
    {n_jobs}

    Attributes
    ----------
    {tuned}
    {alpha_}
    {spectrum}
    {features}

    Examples
    --------
    >>> import numpy as np
    >>> from hapc_causal import PCHARRegressor
    >>> X = np.random.default_rng(0).uniform(size=(200, 2))
    >>> PCHARRegressor().fit(X, X[:, 0] * X[:, 1]).max_degree_
    2
    """

    _method = "ridge"

    def _describe(self, fit: Fit, full: Sample) -> None:
        super()._describe(fit, full)
        self._describe_spectrum(fit, full)


@documented
class PCHALRegressor(_SpectralRegressor, PenalisedLearner):
    """Principal-component highly adaptive lasso.

    Minimises ``|y - a - Z b|^2 / (2 n) + alpha sum(|b|)`` over the intercept a and the
    coefficients b of the kernel's leading scores Z. The scores are orthogonal, so the path is
    nested: component j is active exactly when ``alpha`` is below its threshold.

    Parameters
    ----------
    {max_degree}
    {n_components}
    {alpha}
    {tuning}
    {basis}
    {n_landmarks}
    {cv}
    {random_state}
    {n_jobs}

    Attributes
    ----------
    {tuned}
    {alpha_}
    {spectrum}
    thresholds_ : ndarray of shape (n_components,)
        The paper's W_j, ``|z_j'y| / n``: the penalty at which each component leaves the fit.
    active_ : ndarray of bool, of shape (n_components,)
        Which components are in the fit at ``alpha_``.
    {features}

    Examples
    --------
    >>> import numpy as np
    >>> from hapc_causal import PCHALRegressor
    >>> X = np.random.default_rng(0).uniform(size=(200, 2))
    >>> model = PCHALRegressor(max_degree=1, alpha=0.01).fit(X, X[:, 0])
    >>> np.array_equal(model.active_, model.thresholds_ > 0.01)
    True
    """

    _method = "lasso"

    def _describe(self, fit: Fit, full: Sample) -> None:
        super()._describe(fit, full)
        correlations, kept = self._describe_spectrum(fit, full)
        self.thresholds_ = np.abs(correlations) / full.weights.sum()
        self.active_ = kept > 0


@documented
class PCHAGradientRegressor(_SpectralRegressor, SingleLearner):
    """Early-stopped gradient descent on all the components, computed without iterating.

    After t steps of size η from zero, the share ``1 - (1 - η d_j / n) ** t`` of component j's
    least-squares coefficient is in the fit. The step size is ``n / d_1``, the largest with which
    no component overshoots.

    Parameters
    ----------
    {max_degree}
    n_steps : int, array-like or "auto", default="auto"
        The stopping time, or a grid to choose it from. "auto" searches a grid that extends
        itself until the best value is inside it.
    {basis}
    {n_landmarks}
    {cv}
    {random_state}
    {n_jobs}

    Attributes
    ----------
    {tuned}
    n_steps_ : int
        The stopping time used.
    step_size_ : float
        η, for the loss ``|y - Z b|^2 / (2 n)``.
    effective_components_ : float
        The sum of the components' shares.
    {spectrum}
    {features}

    Examples
    --------
    >>> import numpy as np
    >>> from hapc_causal import PCHAGradientRegressor
    >>> X = np.random.default_rng(0).uniform(size=(200, 2))
    >>> early, late = (
    ...     PCHAGradientRegressor(max_degree=1, n_steps=t).fit(X, X[:, 0]) for t in (5, 500)
    ... )
    >>> early.effective_components_ < late.effective_components_
    True
    """

    _method = "gradient"

    def __init__(
        self,
        *,
        max_degree: int | str | None = "forward",
        n_steps: int | ArrayLike | str = "auto",
        basis: str = "zero_order",
        decay: float | str = "auto",
        n_landmarks: int | str | None = "auto",
        cv: Any = None,
        random_state: Any = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.max_degree = max_degree
        self.n_steps = n_steps
        self.basis = basis
        self.decay = decay
        self.n_landmarks = n_landmarks
        self.cv = cv
        self.random_state = random_state
        self.n_jobs = n_jobs

    def _recipe(self) -> SingleRecipe:
        grid = options.read_grid("n_steps", self.n_steps, allow_zero=False)
        if grid is not None and np.any(grid % 1):
            raise ValueError(f"n_steps must be whole numbers, not {self.n_steps!r}.")
        return SingleRecipe(self._method, self.max_degree, None, grid, self.basis, self.decay)

    def _describe(self, fit: Fit, full: Sample) -> None:
        assert isinstance(fit.path, SpectralPath)
        total = full.weights.sum()
        self.effective_components_ = float(self._describe_spectrum(fit, full)[1].sum())
        self.n_steps_ = int(fit.path.steps(np.array(fit.alpha * total)))
        self.step_size_ = float(total / fit.path.top)
