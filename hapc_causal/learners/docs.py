"""Entries that several estimators' docstrings share."""

from collections.abc import Callable
from textwrap import dedent, indent
from typing import Any, TypeVar

_Documented = TypeVar("_Documented", bound=Callable[..., Any])

_ENTRIES = {
    "max_degree": """
        max_degree : int, None, "forward" or "global", default="forward"
            The highest interaction order; 0 is the mean and ``None`` is every order. "forward"
            raises it from 0 until the held-out risk stops falling. "global" takes the best of
            all orders, where those past 10 are tried only all at once.""",
    "n_components": """
        n_components : int, None or "auto", default="auto"
            How many leading components to use. ``None`` is all, and "auto" is chosen by
            held-out risk.""",
    "alpha": """
        alpha : float, array-like or "auto", default="auto"
            The penalty λ, or a grid to choose it from. "auto" searches a grid that follows the
            scale of the data and extends itself until the best value is inside it.""",
    "tuning": """
        tuning : {"held_out", "paper"}, default="held_out"
            "paper" uses the paper's fixed grids, five folds for λ, and training error for the
            number of components.""",
    "basis": """
        basis : {"zero_order", "two_sided", "first_order", "linear"}, default="zero_order"
            The paper's indicators; indicators of both sides of each knot; piecewise-linear
            functions; or the scaled columns themselves.
        decay : float or "auto", default="auto"
            Interactions of order l have weight ``decay ** l`` in the kernel. "auto" is 1 for the
            paper's basis, and falls with the number of columns for the others.""",
    "n_landmarks": """
        n_landmarks : int, None or "auto", default="auto"
            How many rows the kernel is decomposed on. ``None`` is all: the exact basis. "auto" is
            exact up to 3,000 rows, and past that draws 1,200 to 3,000 rows for a low-rank one.""",
    "cv": """
        cv : int, splitter, iterable of splits or None, default=None
            How risk is held out. ``None`` is leave-one-out for ridge and five shuffled folds
            otherwise, or five folds of whole clusters if ``fit`` is given ``groups``.""",
    "random_state": """
        random_state : int, RandomState or None, default=0
            Seeds whatever is drawn: folds, landmarks, and the rows for tuning on large data.""",
    "n_jobs": """
        n_jobs : int or None, default=None
            Workers for folds and members, as in joblib. Kernels and linear algebra use as many
            threads as BLAS may.""",
    "features": """
        n_landmarks_ : int
            The rows behind the basis. If fewer than the training rows, the basis is low-rank.
        n_features_in_ : int
            The number of columns seen in ``fit``.
        feature_names_in_ : ndarray of shape (n_features_in,)
            Their names, if they were all strings.""",
    "tuned": """
        max_degree_ : int
            The interaction order used.
        n_components_ : int
            The number of components used.
        cv_results_ : DataFrame
            Each setting tried, with its held-out ``risk``: mean squared error or log loss. The
            risk is NaN if the options left nothing to choose.""",
    "alpha_": """
        alpha_ : float
            The penalty used.""",
    "spectrum": """
        eigenvalues_ : ndarray of shape (n_components,)
            The eigenvalues d of the scaled and centred kernel, largest first.
        coef_ : ndarray of shape (n_components,)
            The components' coefficients.""",
    "classes_": """
        classes_ : ndarray of shape (n_classes,)
            The labels. If ``y`` held only 0 or only 1, they are still 0 and 1.""",
    "library": """
        members : sequence of str, default=all of them
            Which of these to try: the bases "zero_order", "two_sided", "first_order" and
            "linear"; "knots", a few steps, hinges and products chosen greedily, beside the best
            basis; and "relevance", a first-order basis weighted towards the columns they use.
        estimators : sequence of (str, estimator), default=()
            Further members: any scikit-learn estimators, with names. They are given the
            covariates as an array without gaps, and are seeded if they are not.
        penalties : sequence of {"ridge", "lasso"}, default=("ridge", "lasso")
            With both, ridge is tried on every basis and lasso on the best.
        max_degree : int, None, "forward" or "global", default="forward"
            "forward" tries each basis at orders 1 and 2, and then at every order if 2 was the
            better. "global" tries all three. An integer, or ``None`` for every order, fixes it.
        selection : {"stack", "best"}, default="stack"
            Average the members with the convex weights of least held-out risk, or take the one
            member of least risk.""",
    "library_results": """
        cv_results_ : DataFrame
            One row per ``member``, ``max_degree`` and ``penalty`` tried, with its ``alpha``, its
            held-out ``risk`` (mean squared error or log loss) and its ``weight``.
        max_degree_ : int or None
            The order of the member with the most weight; ``None`` for one of ``estimators``.""",
    "fit": """
        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Numeric covariates, with NaN where missing.
        y : array-like of shape (n_samples,)
            The outcome.
        sample_weight : array-like of shape (n_samples,), default=None
            Each row's weight in the loss; their scale does not matter. A row of weight zero is
            left out.
        groups : array-like of shape (n_samples,), default=None
            Clusters to keep whole when holding rows out. They are also passed to ``cv``.

        Returns
        -------
        self
            The fitted estimator.""",
}


def documented(target: _Documented) -> _Documented:
    """Replace each docstring line of the form ``{name}`` by the shared entry of that name."""
    lines = []
    for line in (target.__doc__ or "").splitlines():
        name = line.strip()
        if name.startswith("{") and name[1:-1] in _ENTRIES:
            line = indent(dedent(_ENTRIES[name[1:-1]]).strip(), line[: line.index("{")])
        lines.append(line)
    target.__doc__ = "\n".join(lines)
    return target
