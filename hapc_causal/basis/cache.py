"""Bases of one covariate matrix, each built once and shared."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from hapc_causal import _constants as constants
from hapc_causal._runtime.arrays import FloatArray, IntArray
from hapc_causal._runtime.memo import Memo
from hapc_causal._runtime.memory import row_blocks
from hapc_causal.basis.components import Basis, BasisSpec, build_basis

# Past this many numbers, scores are kept in single precision.
_LARGEST_PRECISE_SCORES = 12_000_000


@dataclass(frozen=True)
class _KeptScores:
    """The scores of some ``rows`` of ``X``, computed only as far down them as is asked.

    Most bases are only tuned, on the head of the rows, and then get no weight. The blocks are
    fixed, so that rounding does not depend on which thread asks first.
    """

    basis: Basis
    X: FloatArray
    rows: IntArray
    values: FloatArray
    filled: Memo = field(default_factory=Memo)

    def __getitem__(self, key: tuple[IntArray, slice]) -> FloatArray:
        width = max(self.X.shape[1], len(self.basis.projection))
        for block in row_blocks(int(key[0].max(initial=-1)) + 1, width):
            self.filled.get(block.start, partial(self._fill, block))
        return self.values[key]

    def __len__(self) -> int:
        return len(self.rows)

    def _fill(self, block: slice) -> None:
        self.values[block] = self.basis(self.X[self.rows[block]])


@dataclass(frozen=True)
class CachedBasis:
    """A basis of ``X``. Row i's scores are ``kept_scores[slots[i]]``, if there is such a slot."""

    spec: BasisSpec
    basis: Basis
    X: FloatArray
    kept_scores: FloatArray | _KeptScores
    slots: IntArray
    exact: bool
    shared: bool = False

    @classmethod
    def of(
        cls, spec: BasisSpec, basis: Basis, X: FloatArray, scores: FloatArray | None = None
    ) -> "CachedBasis":
        """With the ``scores`` of all of ``X`` if the basis is exact, and otherwise none kept."""
        kept = np.empty((0, basis.rank)) if scores is None else scores
        return cls(spec, basis, X, kept, np.arange(len(X)), exact=scores is not None)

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
        room = np.zeros((len(rows), self.basis.rank), np.float32 if large else np.float64)
        slots = np.full(len(self.X), len(rows))
        slots[rows] = np.arange(len(rows))
        return replace(self, kept_scores=_KeptScores(self.basis, self.X, rows, room), slots=slots)

    def surfaces(self, directions: FloatArray) -> "Surfaces":
        return Surfaces(self.basis.combine(directions), (self, directions) if self.shared else None)


@dataclass(frozen=True)
class Points:
    """Covariates to predict at. If they are the bases' own, ``rows`` says which."""

    X: FloatArray
    rows: IntArray | None = None
    kernels: dict[int, FloatArray] = field(default_factory=dict)


@dataclass(frozen=True)
class Surfaces:
    """Linear combinations of a basis's scores. Only a shared basis's are kept with the model."""

    basis: Basis
    at_hand: tuple[CachedBasis, FloatArray] | None

    def __call__(self, points: Points) -> FloatArray:
        if self.at_hand is not None and points.rows is not None:
            cached, directions = self.at_hand
            if np.all(cached.slots[points.rows] < len(cached.kept_scores)):
                return cached.scores(points.rows, len(directions)) @ directions
        # Members on one kernel evaluate it once.
        if (key := id(self.basis.kernel)) not in points.kernels:
            points.kernels[key] = self.basis.kernel(points.X)
        return points.kernels[key] @ self.basis.projection - self.basis.offset


def leading_rank(n_rows: int) -> int:
    """How many components a fit starts from."""
    rank = constants.RANK_START + constants.RANK_PER_ROOT * n_rows**0.5
    return int(min(rank, constants.RANK_CEILING * n_rows ** (1 / 12)))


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
        nearly_all = n_rows <= min(constants.NEARLY_EXACT * self.n_landmarks, self.most_landmarks)
        return replace(self, n_landmarks=n_rows if nearly_all else min(self.n_landmarks, n_rows))

    def doubled(self, n_rows: int) -> "BasisSize | None":
        if self.rank is None or self.rank >= n_rows:
            return None
        n_landmarks = min(max(self.n_landmarks, 4 * self.rank), n_rows)
        if n_landmarks > self.most_landmarks:
            return None
        larger = replace(self, n_landmarks=n_landmarks, rank=2 * self.rank).within(n_rows)
        return replace(larger, rank=n_rows) if 4 * self.rank > n_rows else larger


class BasisCache:
    """Builds bases of the complete covariates ``X`` on demand.

    The rows stand in one random queue, whose head gives the landmarks. If ``n_shared`` is not
    zero the bases are kept, with the scores of that many rows, for any number of threads.
    ``labels`` are the codes of covariates that no basis sees, and ``memo`` keeps any other work
    that fits on these bases have in common.
    """

    def __init__(
        self,
        X: FloatArray,
        size: BasisSize,
        seed: int,
        n_shared: int = 0,
        labels: IntArray | None = None,
    ) -> None:
        self.X, self.size, self.seed, self.n_shared = X, size.within(len(X)), seed, n_shared
        self.labels = np.empty((len(X), 0), np.intp) if labels is None else labels
        # A lone fit returns only to the orders that it tried last, for more of their components.
        self._built, self.memo = Memo(None if n_shared else 2), Memo()

    def __reduce__(self) -> tuple[Any, ...]:
        return BasisCache, (self.X, self.size, self.seed, self.n_shared, self.labels)

    @cached_property
    def queue(self) -> IntArray:
        return np.random.default_rng(self.seed).permutation(len(self.X))

    @cached_property
    def place_in_queue(self) -> IntArray:
        return np.argsort(self.queue)

    def __getitem__(self, spec: BasisSpec) -> CachedBasis:
        return self.of_size(spec, self.size)

    def of_size(self, spec: BasisSpec, size: BasisSize) -> CachedBasis:
        whole = size.n_landmarks >= len(self.X) or spec.kind == "linear"
        key, shared = (spec, None if whole else size), self.queue[: self.n_shared]
        cached = self._built.get(key, lambda: self.build(spec, size).keeping(shared))
        return replace(cached, shared=self.n_shared > 0)

    def build(self, spec: BasisSpec, size: BasisSize) -> CachedBasis:
        """A basis that is not kept."""
        landmarks = self.queue[: size.n_landmarks] if size.n_landmarks < len(self.X) else None
        basis, scores = build_basis(self.X, spec, landmarks, size.rank, size.most_landmarks > 0)
        return CachedBasis.of(spec, basis, self.X, scores)
