"""A Gaussian kernel in a few linear combinations of the columns, plus a line in each column."""

from dataclasses import dataclass

import numpy as np

from hapc_causal._runtime.arrays import FloatArray
from hapc_causal.basis.recoding import Unskewed

# The variance of each column's slope, as a share of that of the Gaussian part.
_LINE_SHARE = 0.04


def gaussian_kernel(points: FloatArray, landmarks: FloatArray) -> FloatArray:
    """exp(-d² / 2) for the distance d from each point (rows) to each landmark (columns)."""
    exponent = points @ landmarks.T
    exponent -= np.einsum("ij,ij->i", points, points)[:, None] / 2
    exponent -= np.einsum("ij,ij->i", landmarks, landmarks) / 2
    return np.exp(exponent, out=exponent)


@dataclass(frozen=True)
class GaussianKernel:
    """The kernel between rows and recoded ``landmarks``, by distance in ``recode(X) @ metric``."""

    landmarks: FloatArray
    recode: Unskewed
    metric: FloatArray

    def __call__(self, X: FloatArray | None = None) -> FloatArray:
        """The kernel of shape (len(X), len(landmarks)); ``None`` stands for the landmarks."""
        rows = self.landmarks if X is None else self.recode(X)
        kernel = gaussian_kernel(rows @ self.metric, self.landmarks @ self.metric)
        kernel += rows @ (_LINE_SHARE * self.landmarks.T)
        return kernel
