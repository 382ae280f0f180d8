"""What the search for knots learns about whole columns before it places a knot."""

from collections.abc import Iterator

import numpy as np

from hapc_causal import _constants as constants
from hapc_causal._runtime.arrays import FloatArray, IntArray


def best_products(
    X: FloatArray, residual: FloatArray, root_weights: FloatArray, degree: int
) -> Iterator[tuple[IntArray, float]]:
    """The few products of ``degree`` centred columns that best fit the weighted residual.

    Each comes as all but one of its columns, with its drop in the residual sum of squares.
    """
    if not degree <= X.shape[1] <= constants.MOST_SCREENED_COLUMNS[degree]:
        return
    sets, products = np.arange(X.shape[1])[:, None], X
    if degree == 3:
        sets = np.transpose(np.triu_indices(X.shape[1], 1))
        products = X[:, sets[:, 0]] * X[:, sets[:, 1]]
    fits = products.T @ (X * (root_weights * residual)[:, None])
    norms = np.square(products).T @ np.square(X * root_weights[:, None])
    gains = (np.square(fits) / (norms + 1e-9)).max(axis=1)
    for best in np.argsort(-gains.round(5), kind="stable")[: constants.SCREENED_PRODUCTS]:
        yield sets[best], float(gains[best])


def design_effects(X: FloatArray, residual: FloatArray, groups: IntArray | None) -> FloatArray:
    """How many times too sure a test of each column is, if it takes the rows for independent."""
    if groups is None:
        return np.ones(X.shape[1])
    _, group, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    pairs = sizes @ (sizes - 1)

    def correlation_within(values: FloatArray) -> float:
        values = values - values.mean()
        squares, totals = values @ values, np.bincount(group, values)
        return float((totals @ totals - squares) / (squares * pairs or 1.0) * len(values))

    shared = np.array([correlation_within(column) for column in X.T]).clip(0, 1)
    return 1 + pairs / len(X) * shared * np.clip(correlation_within(residual), 0, 1)
