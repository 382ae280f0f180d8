"""Learning a ratio of densities directly, by ridge regression on principal-component scores.

The weight r makes the rows stand for the same rows with other exposures: E[r f(A, W)] is
E[f(A*, W)] for every f. So it minimises E[r²] - 2 E[r(A*, W)], which needs no density
(Chernozhukov, Newey and Singh, 2022). With r = 1 + F b that is a ridge regression. The covariates
enter only through an index: the fitted centre and spread of the exposure's normal score, and
for a policy that differs by row, its fitted change in that score.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from hapc_causal import _constants as constants
from hapc_causal._runtime.arrays import FloatArray, IntArray
from hapc_causal.basis.cache import BasisCache, BasisSize
from hapc_causal.basis.components import BasisSpec

_N_INNER_FOLDS = 5
_PENALTIES = np.logspace(-6, 2, 33)


class Placed(NamedTuple):
    """Rows at some exposures: its normal ``scores``, and ``edges`` where the weight may jump."""

    scores: FloatArray
    edges: FloatArray


class Tilt(NamedTuple):
    """F b for some rows: at their own exposures, and on average at those they stand for."""

    own: FloatArray
    target: FloatArray


@dataclass(frozen=True)
class Riesz:
    """``index`` has a row for each of the ``train`` rows, and then one for each row to predict."""

    index: FloatArray
    weights: FloatArray
    units: IntArray
    kind: str
    seed: int

    def fit(self, own: Placed, targets: Sequence[Placed]) -> Tilt:
        """``weights`` and ``units`` are those of the training rows."""
        n_train = len(self.weights)
        columns = np.column_stack([own.scores, self.index])[:n_train]
        varies = np.ptp(columns, axis=0) > 1e-9
        size = BasisSize(constants.FEWEST_LANDMARKS, constants.WEIGHT_COMPONENTS)
        spec = BasisSpec.of(self.kind, 2, "auto", int(varies.sum()))
        basis = BasisCache(columns[:, varies], size, self.seed)[spec].basis.leading(size.rank)
        scale = basis.leading(1)(columns[:, varies]).std() if basis.rank else 1.0
        # No weight can move rows to the side of an edge where there are none, as onto a cap. Trying
        # to would drive the penalty down and the stretch up, and leave the weights all noise.
        empty = np.ptp(own.edges[:n_train], axis=0) == 0
        empty &= np.any([one.edges[:n_train] != own.edges[0] for one in targets], axis=(0, 1))

        def features(placed: Placed) -> FloatArray:
            smooth = basis(np.column_stack([placed.scores, self.index])[:, varies])
            edges = scale * placed.edges * ~empty
            return np.hstack([smooth, edges, edges * self.index[:, :1]])

        F, target = features(own), reduce(np.add, map(features, targets)) / len(targets)
        centre = np.average(F[:n_train], axis=0, weights=self.weights)
        F, target = F - centre, target - centre
        slopes = self._ridge(F[:n_train], (target - F)[:n_train])
        return Tilt(F[n_train:] @ slopes, target[n_train:] @ slopes)

    def _ridge(self, F: FloatArray, moves: FloatArray) -> FloatArray:
        """With the penalty that has the least loss on inner folds."""
        shares = self.weights / self.weights.sum()
        fold = np.random.default_rng(self.seed).permutation(self.units.max() + 1)[self.units]
        folds = [fold % _N_INNER_FOLDS == k for k in range(_N_INNER_FOLDS)]
        grams = np.array([F[rows].T * shares[rows] @ F[rows] for rows in folds])
        means = np.array([shares[rows] @ moves[rows] for rows in folds])
        gram, mean = grams.sum(axis=0), means.sum(axis=0)
        penalties = _PENALTIES * (np.trace(gram) or 1.0)

        def path(gram: FloatArray, mean: FloatArray) -> FloatArray:
            values, vectors = np.linalg.eigh(gram)
            return (mean @ vectors / (values + penalties[:, None])) @ vectors.T

        losses = np.zeros(len(penalties))
        for own_gram, own_mean in zip(grams, means, strict=True):
            slopes = path(gram - own_gram, mean - own_mean)
            losses += np.sum(slopes @ own_gram * slopes, axis=1) - 2 * slopes @ own_mean
        return path(gram, mean)[losses.argmin()]


def rescaled(tilt: Tilt, weights: FloatArray) -> FloatArray:
    """The weights, from every row's out-of-fold tilt, stretched to undo the penalty's shrinkage."""
    stretch = weights @ (tilt.target - tilt.own) / (weights @ tilt.own**2 or 1.0)
    return (1 + np.clip(stretch, 0, constants.MOST_STRETCH) * tilt.own).clip(0)
