"""From a kernel to principal-component scores, with each basis built once and shared.

The kernel K between landmark rows is divided by its mean diagonal and centred, and U D U' is its
eigendecomposition. The landmarks' scores are U D^(1/2), and any other row's are its centred
kernel with the landmarks times U D^(-1/2). When every row is a landmark this is the paper's
exact basis; with a sample of rows it is the Nyström approximation (Williams and Seeger, 2001).
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from hapc_causal import _constants as constants
from hapc_causal._runtime.arrays import FloatArray, IntArray
from hapc_causal._runtime.memory import Memo, require_memory, row_blocks
from hapc_causal.hal.kernels import IndicatorKernel, PiecewiseLinearKernel

BASES = ("zero_order", "two_sided", "first_order", "linear")

# The kernel, its eigenvectors, LAPACK's workspace, the scores and the projection.
_SQUARE_MATRICES_HELD = 6
# The compiled loop is fastest on a multiple of this many knots.
_KNOT_VECTOR = 128
# Quantiles and scales of columns are read from at most this many rows.
_ROWS_FOR_SUMMARIES = 20_000


@dataclass(frozen=True)
class BasisSpec:
    """Which basis to build. Order l has weight ``decay ** l``; ``relevance`` weights columns."""

    kind: str
    max_degree: int
    decay: float = 1.0
    relevance: tuple[float, ...] | None = None

    @classmethod
    def of(cls, kind: str, max_degree: int | None, decay: float | str, n_columns: int) -> Self:
        """Resolve ``decay="auto"``, and give identical bases the same specification."""
        order = int(n_columns if max_degree is None else min(max_degree, n_columns))
        if kind == "linear" or order == 0:
            return cls("linear", min(order, 1))
        if not isinstance(decay, str):
            return cls(kind, order, float(decay))
        spread = constants.ORDER_SPREAD.get(kind, np.inf) * (2 if order > 2 else 1)
        return cls(kind, order, 1.0 if order == 1 else min(1.0, spread / n_columns))


@dataclass(frozen=True)
class Basis:
    """A linear map of kernel values: ``kernel(X) @ projection - offset``."""

    kernel: Callable[[FloatArray], FloatArray]
    projection: FloatArray
    offset: FloatArray

    @property
    def rank(self) -> int:
        return self.projection.shape[1]

    def __call__(self, X: FloatArray) -> FloatArray:
        """Scores of shape (len(X), rank), computed in blocks of rows."""
        scores = np.zeros((len(X), self.rank))
        if self.projection.size:
            for rows in row_blocks(len(X), len(self.projection)):
                np.matmul(self.kernel(X[rows]), self.projection, out=scores[rows])
        scores -= self.offset
        return scores

    def leading(self, rank: int | None) -> Self:
        return replace(self, projection=self.projection[:, :rank], offset=self.offset[:rank])

    def combine(self, directions: FloatArray) -> Self:
        """The map to ``scores[:, :len(directions)] @ directions``."""
        used = len(directions)
        return replace(
            self,
            projection=self.projection[:, :used] @ directions,
            offset=self.offset[:used] @ directions,
        )


@dataclass(frozen=True)
class _CentredColumns:
    centre: FloatArray

    def __call__(self, X: FloatArray) -> FloatArray:
        return X - self.centre


def build_basis(
    X: FloatArray,
    spec: BasisSpec,
    landmarks: IntArray | None,
    max_rank: int | None,
    may_grow: bool = False,
) -> tuple[Basis, FloatArray | None]:
    """Build a basis of complete covariates, on the ``landmarks`` rows or (``None``) on all.

    A low-rank basis that ``may_grow`` starts with fewer knots.
    Returns the basis and, if it is exact, the centred and orthogonal scores of ``X``. An exact
    basis keeps every component, whatever ``max_rank`` is.
    """
    if spec.max_degree == 0 or X.shape[1] == 0:
        empty = Basis(_CentredColumns(np.zeros(X.shape[1])), np.empty((X.shape[1], 0)), np.empty(0))
        return empty, np.empty((len(X), 0))
    if spec.kind == "linear":
        return _linear_basis(X), None

    rows = X.copy() if landmarks is None else X[landmarks]
    require_memory(
        8 * _SQUARE_MATRICES_HELD * len(rows) ** 2,
        f"An exact kernel on {len(rows):,} rows",
        'Leave n_landmarks="auto", or set it to a few thousand, to use a low-rank basis.',
    )
    kernel = _kernel(X, rows, spec, may_grow)
    return decompose(kernel, None) if landmarks is None else (decompose(kernel, max_rank)[0], None)


def decompose(kernel: Callable[..., FloatArray], max_rank: int | None) -> tuple[Basis, FloatArray]:
    """The basis of a kernel, and the scores of its landmarks."""
    matrix = kernel()
    scale = np.mean(np.diag(matrix)) or 1.0
    matrix /= scale
    means = matrix.mean(axis=0)
    matrix -= means
    matrix -= (means - means.mean())[:, None]
    # Centring leaves rounding error the size of the uncentred kernel, whose trace is n.
    eigenvalues, vectors = leading_eigenpairs(matrix, noise_scale=1.0)
    roots, vectors = np.sqrt(eigenvalues[:max_rank]), vectors[:, :max_rank]
    # With centred columns, the projection also centres each new row of the kernel.
    vectors -= vectors.mean(axis=0)
    projection = vectors / roots
    return Basis(kernel, projection / scale, means @ projection), vectors * roots


def leading_eigenpairs(
    matrix: FloatArray, noise_scale: float = 0.0
) -> tuple[FloatArray, FloatArray]:
    """Eigenvalues above rounding error, largest first, and eigenvectors with a fixed sign."""
    if not len(matrix):
        return np.empty(0), np.empty((0, 0))
    eigenvalues, vectors = np.linalg.eigh(matrix)
    tolerance = 10 * max(len(matrix), 100) * np.finfo(float).eps * max(eigenvalues[-1], noise_scale)
    kept = np.flatnonzero(eigenvalues > tolerance)[::-1]
    vectors = vectors[:, kept]
    vectors *= np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(kept))])
    return eigenvalues[kept], vectors


def _summary_rows(X: FloatArray) -> FloatArray:
    """Evenly spaced rows, with each column's extremes."""
    if len(X) <= _ROWS_FOR_SUMMARIES:
        return X
    spaced = np.linspace(0, len(X) - 1, _ROWS_FOR_SUMMARIES).astype(np.intp)
    return np.vstack([X[spaced], X.min(axis=0), X.max(axis=0)])


def _kernel(
    X: FloatArray, landmarks: FloatArray, spec: BasisSpec, may_grow: bool
) -> IndicatorKernel | PiecewiseLinearKernel:
    if spec.kind == "first_order":
        relevance = np.ones(X.shape[1]) if spec.relevance is None else np.array(spec.relevance)
        weights = spec.decay * relevance
        return PiecewiseLinearKernel(landmarks, _summary_rows(X), spec.max_degree, weights)
    knots = landmarks
    two_sided = spec.kind == "two_sided"
    # The cost is rows x landmarks x knots. Only the paper's exact basis keeps every knot.
    most = len(knots)
    if may_grow and len(landmarks) < len(X):
        n_vectors = max(len(knots) // constants.LANDMARKS_PER_128_KNOTS, 1)
        most = min(_KNOT_VECTOR * n_vectors, constants.MOST_STEP_KNOTS)
    elif two_sided or len(landmarks) < len(X):
        most = constants.MOST_STEP_KNOTS
    if spec.max_degree != 1 and len(knots) > most:
        knots = knots[np.linspace(0, len(knots) - 1, most).astype(np.intp)]
    return IndicatorKernel(
        landmarks,
        knots,
        spec.max_degree,
        two_sided=two_sided,
        decay=spec.decay,
        tolerate_rounding=True,
    )


def _linear_basis(X: FloatArray) -> Basis:
    """Principal components of the scaled columns."""
    rows = _summary_rows(X)
    centre, low, high = rows.mean(axis=0), rows.min(axis=0), rows.max(axis=0)
    # Half the range keeps a rare indicator from being scaled up as if it were common.
    two_valued = ((rows == low) | (rows == high)).all(axis=0)
    spread = np.where(two_valued, (high - low) / 2, rows.std(axis=0))
    scaling = np.divide(X.shape[1] ** -0.5, spread, out=np.zeros(len(spread)), where=high > low)
    scaled = (rows - centre) * scaling
    vectors = leading_eigenpairs(scaled.T @ scaled)[1]
    return Basis(_CentredColumns(centre), scaling[:, None] * vectors, np.zeros(vectors.shape[1]))


# Past this many numbers, scores are kept in single precision.
_LARGEST_PRECISE_SCORES = 12_000_000


@dataclass(frozen=True)
class _KeptScores:
    """The scores of some ``rows`` of ``X``, computed in blocks when they are first needed.

    Most bases are only tuned, on the first of these rows, and then get no weight. The blocks are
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
    """A basis of ``X``, with the scores of some rows cached.

    Row i's scores are ``kept_scores[slots[i]]``. A slot past the end means that they are not kept.
    An ``exact`` basis has every row as a landmark, and a ``shared`` one serves several fits.
    """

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
        scores[kept] = self.kept_scores[slots[kept], :rank]
        scores[~kept] = basis(self.X[rows[~kept]])
        return scores

    def caching(self, rows: IntArray) -> "CachedBasis":
        """The same basis, caching the scores of these rows unless it already caches some."""
        if len(self.kept_scores):
            return self
        large = len(rows) * self.basis.rank > _LARGEST_PRECISE_SCORES
        values = np.zeros((len(rows), self.basis.rank), np.float32 if large else np.float64)
        slots = np.full(len(self.X), len(rows))
        slots[rows] = np.arange(len(rows))
        return replace(self, kept_scores=_KeptScores(self.basis, self.X, rows, values), slots=slots)

    def surfaces(self, directions: FloatArray) -> "Surfaces":
        return Surfaces(self.basis.combine(directions), (self, directions) if self.shared else None)


@dataclass(frozen=True)
class Points:
    """Covariates to predict at, with a cache of the ``kernels`` that were evaluated there.

    If they are rows of the covariates that the bases were built on, ``rows`` says which.
    """

    X: FloatArray
    rows: IntArray | None = None
    kernels: dict[int, FloatArray] = field(default_factory=dict)


@dataclass(frozen=True)
class Surfaces:
    """Linear combinations of a basis's scores.

    For a shared basis, ``from_cache`` holds the cached basis and the combinations' coefficients.
    """

    basis: Basis
    from_cache: tuple[CachedBasis, FloatArray] | None

    def __call__(self, points: Points) -> FloatArray:
        if self.from_cache is not None and points.rows is not None:
            cached, directions = self.from_cache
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
        """The size for ``n_rows`` rows: all are landmarks, if that adds few."""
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

    The rows are shuffled once, and the landmarks are the first of them. If ``n_shared`` is not
    zero, every basis is cached with the scores of that many rows, for any number of threads.
    ``labels`` are the codes of the covariates that get a random effect and enter no basis.
    ``memo`` caches any other work that fits on these bases have in common.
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
        # A single fit reuses only the last two orders that it tried, when it adds components.
        self._built, self.memo = Memo(None if n_shared else 2), Memo()

    def __reduce__(self) -> tuple[Any, ...]:
        return BasisCache, (self.X, self.size, self.seed, self.n_shared, self.labels)

    @cached_property
    def shuffled_rows(self) -> IntArray:
        return np.random.default_rng(self.seed).permutation(len(self.X))

    @cached_property
    def shuffled_position(self) -> IntArray:
        return np.argsort(self.shuffled_rows)

    def __getitem__(self, spec: BasisSpec) -> CachedBasis:
        return self.of_size(spec, self.size)

    def of_size(self, spec: BasisSpec, size: BasisSize) -> CachedBasis:
        size_is_irrelevant = size.n_landmarks >= len(self.X) or spec.kind == "linear"
        key, shared = (
            (spec, None if size_is_irrelevant else size),
            self.shuffled_rows[: self.n_shared],
        )
        cached = self._built.get(key, lambda: self.build(spec, size).caching(shared))
        return replace(cached, shared=self.n_shared > 0)

    def build(self, spec: BasisSpec, size: BasisSize) -> CachedBasis:
        """Build a basis without caching it."""
        landmarks = (
            self.shuffled_rows[: size.n_landmarks] if size.n_landmarks < len(self.X) else None
        )
        basis, scores = build_basis(self.X, spec, landmarks, size.rank, size.most_landmarks > 0)
        return CachedBasis.of(spec, basis, self.X, scores)


def leading_basis(X: FloatArray, kind: str, max_degree: int, rank: int, seed: int) -> Basis:
    """The first ``rank`` components of one basis, for a ridge fit outside the library."""
    size = BasisSize(max(constants.FEWEST_LANDMARKS, 2 * rank), rank)
    spec = BasisSpec.of(kind, max_degree, "auto", X.shape[1])
    return BasisCache(X, size, seed)[spec].basis.leading(rank)
