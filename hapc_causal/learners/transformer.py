"""Principal-component scores as a scikit-learn transformer."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin

from hapc_causal._typing import FloatArray
from hapc_causal.basis.bank import BasisBank
from hapc_causal.basis.components import BASES, Basis, leading_eigenpairs
from hapc_causal.basis.memory import row_blocks
from hapc_causal.learners import options
from hapc_causal.learners.base import CovariateEstimator
from hapc_causal.learners.docs import documented


@documented
class HAPrincipalComponents(ClassNamePrefixFeaturesOutMixin, TransformerMixin, CovariateEstimator):
    """Principal-component scores of the highly adaptive kernel.

    The kernel is divided by its mean diagonal and centred. On the training rows the scores are
    centred and orthogonal, and their squared norms are ``eigenvalues_``. Components whose
    eigenvalue is zero to rounding error, as with duplicate rows, are dropped.

    Parameters
    ----------
    max_degree : int or None, default=None
        The highest interaction order. ``None`` is every order.
    n_components : int or None, default=None
        The most components to keep. ``None`` is all.
    {basis}
    {n_landmarks}
    {random_state}

    Attributes
    ----------
    eigenvalues_ : ndarray of shape (n_components,)
        Largest first.
    n_components_ : int
        The number of components kept.
    {features}

    Examples
    --------
    >>> import numpy as np
    >>> from hapc_causal import HAPrincipalComponents
    >>> X = np.random.default_rng(0).uniform(size=(50, 3))
    >>> HAPrincipalComponents(max_degree=2, n_components=5).fit_transform(X).shape
    (50, 5)
    """

    def __init__(
        self,
        *,
        max_degree: int | None = None,
        n_components: int | None = None,
        basis: str = "zero_order",
        decay: float | str = "auto",
        n_landmarks: int | str | None = "auto",
        random_state: Any = 0,
    ) -> None:
        self.max_degree = max_degree
        self.n_components = n_components
        self.basis = basis
        self.decay = decay
        self.n_landmarks = n_landmarks
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Build the basis.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Numeric covariates, with NaN where missing.
        y : None
            Not used.

        Returns
        -------
        self
            The fitted transformer.
        """
        options.check_count("max_degree", self.max_degree, 0)
        options.check_count("n_components", self.n_components, 1)
        options.check_choice("basis", self.basis, BASES)
        options.check_number("decay", self.decay, ["auto"])
        X = self._fit_completer(self._read_covariates(X, reset=True))
        n_landmarks = options.count_landmarks(self.n_landmarks, len(X))
        bank = BasisBank(X, n_landmarks, None, options.read_seed(self.random_state), shared=False)
        banked = bank[options.basis_spec(self.basis, self.max_degree, self.decay, X.shape[1])]
        if banked.exact:
            basis = banked.basis
            eigenvalues = np.square(banked.scores(np.arange(len(X)))).sum(axis=0)
        else:
            basis, eigenvalues = _orthogonalise(banked.basis, X)
        self._basis = basis.leading(self.n_components)
        self.eigenvalues_ = eigenvalues[: self.n_components]
        self.n_components_ = self._n_features_out = len(self.eigenvalues_)
        self.n_landmarks_ = n_landmarks
        return self

    def transform(self, X: ArrayLike) -> FloatArray:
        """Compute scores.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates, with NaN where missing.

        Returns
        -------
        ndarray of shape (n_samples, n_components)
            The scores.
        """
        complete = self._complete(X)
        return self._basis(complete)


def _orthogonalise(basis: Basis, X: FloatArray) -> tuple[Basis, FloatArray]:
    """Centre and rotate a basis built on some rows, so that it is orthogonal on all of ``X``."""
    gram, total = np.zeros((basis.rank, basis.rank)), np.zeros(basis.rank)
    for rows in row_blocks(len(X), len(basis.projection)):
        scores = basis(X[rows])
        gram += scores.T @ scores
        total += scores.sum(axis=0)
    eigenvalues, rotation = leading_eigenpairs(gram - np.outer(total, total) / len(X))
    return replace(basis, offset=basis.offset + total / len(X)).combine(rotation), eigenvalues
