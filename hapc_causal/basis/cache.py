"""Bases of one covariate matrix, each built once and shared."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hapc_causal._runtime.arrays import FloatArray, IntArray
from hapc_causal._runtime.memo import Memo
from hapc_causal._runtime.memory import row_blocks
from hapc_causal.basis.components import Basis, BasisSpec, build_basis

# Past this many numbers, scores are kept in single precision.
_LARGEST_PRECISE_SCORES = 12_000_000


@dataclass(frozen=True)
class CachedBasis:
    """A basis of ``X``. Row i's scores are ``kept_scores[slots[i]]``, if there is such a slot."""

    basis: Basis
    X: FloatArray
    kept_scores: FloatArray
    slots: IntArray
    exact: bool

    @classmethod
    def of(cls, basis: Basis, X: FloatArray, scores: FloatArray | None = None) -> "CachedBasis":
        """With the ``scores`` of all of ``X`` if the basis is exact, and otherwise none kept."""
        kept = np.empty((0, basis.rank)) if scores is None else scores
        return cls(basis, X, kept, np.arange(len(X)), exact=scores is not None)

    def scores(self, rows: IntArray, rank: int | None = None) -> FloatArray:
        slots = self.slots[rows]
        kept = slots < len(self.kept_scores)
        if kept.all():
            return np.asarray(self.kept_scores[slots, :rank], dtype=np.float64)
        basis = self.basis.leading(rank)
        scores = np.empty((len(rows), basis.rank))
        scores[kept], scores[~kept] = (
            self.kept_scores[slots[kept], :rank],
            basis(self.X[rows[~kept]]),
        )
        return scores

    def keeping(self, rows: IntArray) -> "CachedBasis":
        """The same basis, for a caller that will ask for these rows again and again."""
        if len(self.kept_scores):
            return self
        large = len(rows) * self.basis.rank > _LARGEST_PRECISE_SCORES
        scores = np.empty((len(rows), self.basis.rank), np.float32 if large else np.float64)
        for block in row_blocks(len(rows), max(self.X.shape[1], len(self.basis.projection))):
            scores[block] = self.basis(self.X[rows[block]])
        slots = np.full(len(self.X), len(rows))
        slots[rows] = np.arange(len(rows))
        return replace(self, kept_scores=scores, slots=slots)


@dataclass(frozen=True)
class BasisSize:
    """How many rows a kernel is decomposed on, and how many components are kept (``None``: all).

    It may be doubled for as long as that leaves at most ``most_landmarks``.
    """

    n_landmarks: int
    rank: int | None
    most_landmarks: int = 0

    def within(self, n_rows: int) -> "BasisSize":
        """With every row as a landmark, if that is little more."""
        nearly_all = n_rows <= min(1.5 * self.n_landmarks, self.most_landmarks)
        return replace(self, n_landmarks=n_rows if nearly_all else min(self.n_landmarks, n_rows))

    def doubled(self, n_rows: int) -> "BasisSize | None":
        if self.rank is None or self.rank >= n_rows:
            return None
        n_landmarks = min(2 * self.n_landmarks, n_rows)
        if n_landmarks > self.most_landmarks:
            return None
        larger = replace(self, n_landmarks=n_landmarks, rank=2 * self.rank).within(n_rows)
        return replace(larger, rank=n_rows) if 4 * self.rank > n_rows else larger


class BasisCache:
    """Builds bases of the complete covariates ``X`` on demand.

    The rows stand in one random queue, whose head gives the landmarks. If ``n_shared`` is not
    zero the bases are kept, with the scores of that many rows, for any number of threads.
    """

    def __init__(self, X: FloatArray, size: BasisSize, seed: int, n_shared: int = 0) -> None:
        self.X, self.size, self.seed, self.n_shared = X, size.within(len(X)), seed, n_shared
        self._built = Memo()

    def __reduce__(self) -> tuple[Any, ...]:
        return BasisCache, (self.X, self.size, self.seed, self.n_shared)

    @cached_property
    def queue(self) -> IntArray:
        return np.random.default_rng(self.seed).permutation(len(self.X))

    @cached_property
    def place_in_queue(self) -> IntArray:
        return np.argsort(self.queue)

    def __getitem__(self, spec: BasisSpec) -> CachedBasis:
        return self.of_size(spec, self.size)

    def of_size(self, spec: BasisSpec, size: BasisSize) -> CachedBasis:
        if not self.n_shared:
            return self.build(spec, size)
        shared = self.queue[: self.n_shared]
        return self._built.get((spec, size), lambda: self.build(spec, size).keeping(shared))

    def build(self, spec: BasisSpec, size: BasisSize) -> CachedBasis:
        """A basis that is not kept."""
        landmarks = self.queue[: size.n_landmarks] if size.n_landmarks < len(self.X) else None
        basis, scores = build_basis(self.X, spec, landmarks, size.rank, size.most_landmarks > 0)
        return CachedBasis.of(basis, self.X, scores)
