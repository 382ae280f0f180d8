"""Principal-component scores as a scikit-learn transformer."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin

from hapc_causal._runtime.arrays import FloatArray
from hapc_causal._runtime.memory import row_blocks
from hapc_causal.hal import spec as options
from hapc_causal.hal.basis import BASES, Basis, BasisCache, BasisSpec, leading_eigenpairs
from hapc_causal.hal.library import Imputer, fixed_size
from hapc_causal.learners.base import CovariateEstimator
from hapc_causal.learners.fit_arguments import read_training_covariates


@dataclass(kw_only=True, repr=False, eq=False)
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
    basis : {"zero_order", "two_sided", "first_order", "linear"}, default="zero_order"
        The paper's indicators; indicators of both sides of each knot; piecewise-linear
        functions; or the scaled columns themselves.
    decay : float or "auto", default="auto"
        Interactions of order l have weight ``decay ** l`` in the kernel. "auto" is 1 for the
        paper's basis, and falls with the number of columns for the others.
    n_landmarks : int, None or "auto", default="auto"
        How many rows the kernel is decomposed on. ``None`` is all: the exact basis. "auto" is
        exact up to 3,000 rows, and past that draws 1,200 to 3,000 rows for a low-rank one.
    random_state : int, RandomState or None, default=0
        Seeds whatever is drawn: folds, landmarks, and the rows for tuning on large data.

    Attributes
    ----------
    eigenvalues_ : ndarray of shape (n_components,)
        Largest first.
    n_components_ : int
        The number of components kept.
    n_landmarks_ : int
        The rows behind the basis. If fewer than the training rows, the basis is low-rank.
    n_features_in_ : int
        The number of columns seen in ``fit``.
    feature_names_in_ : ndarray of shape (n_features_in,)
        Their names, if they were all strings.

    Examples
    --------
    >>> import numpy as np
    >>> from hapc_causal import HAPrincipalComponents
    >>> X = np.random.default_rng(0).uniform(size=(50, 3))
    >>> HAPrincipalComponents(max_degree=2, n_components=5).fit_transform(X).shape
    (50, 5)
    """

    max_degree: int | None = None
    n_components: int | None = None
    basis: str = "zero_order"
    decay: float | str = "auto"
    n_landmarks: int | str | None = "auto"
    random_state: Any = 0

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Build the basis.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Covariates, with NaN where missing. A sparse matrix is made dense. A data frame's text
            and categorical columns are read as ``tmle`` reads them.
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
        X, self._columns = read_training_covariates(self, X)
        self._imputer = Imputer.fit(X)
        X, size = self._imputer(X), fixed_size(self.n_landmarks, len(X))
        bases = BasisCache(X, size, options.read_seed(self.random_state))
        cached = bases[BasisSpec.of(self.basis, self.max_degree, self.decay, X.shape[1])]
        if cached.exact:
            basis = cached.basis
            eigenvalues = np.square(cached.scores(np.arange(len(X)))).sum(axis=0)
        else:
            basis, eigenvalues = _orthogonalise(cached.basis, X)
        self._basis = basis.leading(self.n_components)
        self.eigenvalues_ = eigenvalues[: self.n_components]
        self.n_components_ = self._n_features_out = len(self.eigenvalues_)
        self.n_landmarks_ = bases.size.n_landmarks
        return self

    def transform(self, X: ArrayLike) -> FloatArray:
        """Compute scores.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Covariates, with NaN where missing.

        Returns
        -------
        ndarray of shape (n_samples, n_components)
            The scores.
        """
        values = self._read_new(X)
        return self._basis(self._imputer(values))


def _orthogonalise(basis: Basis, X: FloatArray) -> tuple[Basis, FloatArray]:
    """Centre and rotate a basis built on some rows, so that it is orthogonal on all of ``X``."""
    gram, total = np.zeros((basis.rank, basis.rank)), np.zeros(basis.rank)
    for rows in row_blocks(len(X), len(basis.projection)):
        scores = basis(X[rows])
        gram += scores.T @ scores
        total += scores.sum(axis=0)
    eigenvalues, rotation = leading_eigenpairs(gram - np.outer(total, total) / len(X))
    return replace(basis, offset=basis.offset + total / len(X)).combine(rotation), eigenvalues
