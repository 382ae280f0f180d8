"""From rows' influence to covariances and degrees of freedom, for any kind of outcome.

The independent *units* are the clusters, or else the rows. Every variance is a sum of squares of
the units' totals of influence, taken about the mean of their stratum.

A unit with the share s of a weighted mean pulls that mean towards itself, so its total is too
small. "influence" ignores that. "jackknife" divides the total by 1 - s, which is how far the mean
moves when the unit is deleted. "auto" follows Bell and McCaffrey (2002). If the units' true errors
have the variances v, the totals of one mean have the covariance

    diag(v) - f * (s v' + v s' - sum(v) s s'),

where f is the `Part`'s leverage factor. Each total is scaled to have the variance v
again, and the degrees of freedom are those of the chi-square that has the mean and variance of
their sum of squares. Only the scaling and the degrees of freedom rest on v, which is taken from
the shares. Strata cost further degrees of freedom, most where a few of them hold the variance.
"auto" also allows for the fits' own error, as in `nuisances.py`.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hapc_causal._runtime.arrays import BoolArray, FloatArray, IntArray
from hapc_causal.causal.influence import InfluenceEstimate, Part
from hapc_causal.causal.nuisances import widening
from hapc_causal.data.study import Study

VARIANCES = ("auto", "influence", "jackknife")
# With fewer clusters than this, even the plain interval takes Student's quantiles.
_FEW_CLUSTERS = 50
# The power of a unit's share that v is taken to follow. It is 1 for independent rows of equal
# weight and 2 for identical ones. Either end misses 0.95 by 0.02 or more where the other is true.
_POWER = 1.25
# The variance of a mean of k units is too low just when an interval is likeliest to miss. So for
# the degrees of freedom alone, it is raised by the factor 1 + SMALL_SAMPLE_DF_INFLATION / k.
SMALL_SAMPLE_DF_INFLATION = 8
# Guards the scaling of a unit that has all of a mean's weight, and so a total of zero.
_TINY = 1e-12
# With no more than this share left over, an estimate's totals are a combination of the others'.
_NEGLIGIBLE = 1e-12


@dataclass(frozen=True)
class Variance:
    """The sampling error of one estimate.

    Attributes
    ----------
    totals : (n_units,) array
        Scaled so that the inner product of two estimates' totals is their covariance.
    df : float
        The degrees of freedom of the variance; infinite for normal quantiles.
    expected : (n_units,) array or None
        Each unit's expected share of the variance, where ``df`` came from that.
    widened : float
        The factor in ``totals`` that allows for the fits' own error.
    """

    totals: FloatArray
    df: float
    expected: FloatArray | None = None
    widened: float = 1.0

    @property
    def std_error(self) -> float:
        return float(np.sqrt(self.totals @ self.totals))


@dataclass(frozen=True)
class SamplingDesign:
    """Which rows are independent of which, and the ``method`` of taking a variance.

    ``cluster``, ``unit_strata`` and ``n_sampled`` are those of a `Study`, and ``stratum_weights``
    are the mean sampling weights of the strata's rows. ``event_weight`` is the sampling weight of
    an event over that of any row, which is far below 1 where cases were oversampled.
    """

    method: str
    n_rows: int
    cluster: IntArray | None
    unit_strata: IntArray | None
    stratum_weights: FloatArray | None = None
    event_weight: float = 1.0
    n_sampled: int = 0

    @classmethod
    def of(cls, study: Study, method: str) -> "SamplingDesign":
        design = cls(
            method, len(study.arm), study.cluster, study.unit_strata, n_sampled=study.n_sampled
        )
        if study.weights is not None and len(events := study.weights[study.outcome > 0]):
            ratio = float(np.average(events, weights=events) / np.mean(study.weights**2))
            # Shrink the ratio towards 1 if it rests on few events.
            design = replace(design, event_weight=ratio ** (len(events) / (len(events) + 1)))
        if study.unit_strata is None:
            return design
        weights = np.bincount(study.unit_strata, design._sum(study.row_weights))
        sizes = np.bincount(study.unit_strata[design._units], minlength=len(weights))
        return replace(design, stratum_weights=weights / np.maximum(sizes, 1))

    @cached_property
    def _units(self) -> IntArray:
        """Each row's cluster, or else its own position."""
        return np.arange(self.n_rows) if self.cluster is None else self.cluster

    def variance(self, estimate: InfluenceEstimate, rows: BoolArray | None = None) -> Variance:
        """The error of ``estimate``. If it is a subgroup's, ``rows`` marks the subgroup."""
        found = self._between_units(estimate, rows)
        if not estimate.in_sample or self.cluster is None:
            return found
        # A fit that can identify the clusters absorbs their noise, so their residuals' totals are
        # too small. The variance for independent rows is then used as a lower bound.
        of_rows = SamplingDesign(self.method, self.n_rows, None, None).variance(estimate)
        if found.std_error >= of_rows.std_error:
            return found
        totals = found.totals if found.std_error else np.ones(len(found.totals))
        totals = totals * of_rows.std_error / np.linalg.norm(totals)
        return Variance(totals, of_rows.df, widened=of_rows.widened)

    def _between_units(self, estimate: InfluenceEstimate, rows: BoolArray | None) -> Variance:
        df = self.degrees_of_freedom(rows)
        if self.method == "influence" or not estimate.parts:
            return Variance(self._centre(self._sum(estimate.influence) / self.n_rows), df)
        means = list(map(self._by_unit, estimate.parts))
        if self.method == "jackknife":
            totals = np.sum(
                [m.influence / np.maximum(1 - m.leverage_factor * m.weights, _TINY) for m in means],
                axis=0,
            )
            return Variance(self._centre(totals) * (1 - 1 / len(totals)), df)
        scaled, expected, effective = _bell_mccaffrey(means)
        totals = self._centre(scaled) * np.sqrt(1 - 1 / len(scaled))
        if expected is not None:
            df = min(df, self._df_within_strata(totals, expected))
        factor = widening(estimate.bias, float(np.linalg.norm(totals)))
        return Variance(totals * factor, min(df, effective), expected, factor)

    def covariance(self, estimates: Iterable[Sequence[InfluenceEstimate]]) -> FloatArray:
        """The covariance of several estimates, each given in every repeat, averaged over those.

        Only a basis of their totals is held, since many contrasts may be those of a few means.
        """
        basis: list[FloatArray] = []
        rows = []
        for repeats in estimates:
            rest = np.concatenate([self.variance(one).totals for one in repeats])
            rest, row = rest / np.sqrt(len(repeats)), []
            size = np.linalg.norm(rest)
            for axis in basis:
                row.append(axis @ rest)
                rest -= row[-1] * axis
            if (left := np.linalg.norm(rest)) > _NEGLIGIBLE * size:
                basis.append(rest / left)
            rows.append([*row, left])
        coordinates = np.array([np.pad(row, (0, len(basis) + 1 - len(row))) for row in rows])
        return coordinates @ coordinates.T

    def degrees_of_freedom(self, rows: BoolArray | None = None) -> float:
        """The number of units less that of strata, among ``rows``. No estimate has more."""
        if self.cluster is None and self.unit_strata is None:
            return np.inf
        units = np.flatnonzero(np.bincount(self._units, rows))
        if self.unit_strata is not None:
            return max(len(units) - len(np.unique(self.unit_strata[units])), 1)
        many = self.method == "influence" and len(units) >= _FEW_CLUSTERS
        return np.inf if many else len(units) - 1

    def effective_units(self, shares: FloatArray) -> float:
        """Kish's number of equal units that would be as informative as rows with these shares."""
        return float(1 / np.sum(self._sum(shares) ** 2))

    def _sum(self, values: FloatArray) -> FloatArray:
        """Each unit's total. A sampled unit whose rows were all dropped has a total of zero."""
        n_units = self.n_sampled if self.unit_strata is None else len(self.unit_strata)
        return np.bincount(self._units, values, n_units).astype(float)

    def _centre(self, totals: FloatArray) -> FloatArray:
        """Take each stratum's mean away, and allow for the degree of freedom that it costs."""
        if self.unit_strata is None:
            return (totals - totals.mean()) * np.sqrt(len(totals) / (len(totals) - 1))
        sizes = np.bincount(self.unit_strata)
        means = np.bincount(self.unit_strata, totals) / sizes
        # A stratum's only unit is set against the mean of all units, which errs on the wide side.
        means[sizes == 1] = totals.mean()
        factors = np.sqrt(sizes / np.maximum(sizes - 1, 1))
        return (totals - means[self.unit_strata]) * factors[self.unit_strata]

    def _df_within_strata(self, totals: FloatArray, expected: FloatArray) -> float:
        """Satterthwaite's degrees of freedom for a sum of strata's variances.

        Those variances are taken from the design, and then from the data, and the lower answer
        stands. The design cannot know that the outcome varies more in some strata, and the data
        understate a heavy stratum just when the interval is likeliest to miss.
        """
        strata = self.unit_strata
        if strata is None or self.stratum_weights is None:
            return np.inf
        # A unit's variance may grow only linearly with its rows, but as the square of its weight.
        v = expected * self.stratum_weights[strata] ** (2 - _POWER)
        n = np.maximum(np.bincount(strata), 2)
        squares = n * (n - 2) * np.bincount(strata, v**2) + np.bincount(strata, v) ** 2
        designed = v.sum() ** 2 / np.sum(squares / (n - 1) ** 2)
        if not totals.any():
            return float(designed)
        # Welch (1947), which allows for the noise in each stratum's share.
        shares = np.bincount(strata, totals**2) / (totals @ totals)
        return float(min(designed, 1 / np.sum(shares**2 / (n + 1)) - 2))

    def _by_unit(self, part: Part) -> Part:
        """The part with each unit's total of influence, and its share of the weight."""
        shares = part.weights / (part.weights.sum() or 1.0)
        totals = self._sum(part.influence) / self.n_rows
        return Part(totals, self._sum(shares), part.leverage_factor)


def _bell_mccaffrey(means: list[Part]) -> tuple[FloatArray, FloatArray | None, float]:
    """The scaled totals, each unit's expected share of the variance, and the degrees of freedom.

    The means are taken to be independent, each with the variance that it shows. Each adds to the
    covariance of the scaled totals a diagonal and a term ``left right' + right left'``.
    """
    totals, expected, diagonal = np.zeros((3, len(means[0].weights)))
    lefts, rights = [], []
    for mean in means:
        s, v = mean.weights, mean.weights**_POWER
        v /= v.sum() or 1.0
        leverage = mean.leverage_factor * s
        left_over = v * (1 - 2 * leverage) + leverage * s
        scale = np.sqrt(v / np.maximum(left_over, _TINY * v + np.finfo(float).tiny))
        # Rows with no weight in this mean can still have influence on it, and are not scaled.
        scale[(s == 0) | (leverage > 1 - 1e-9)] = 1.0
        scaled = scale * mean.influence
        variance = scaled @ scaled * (1 + SMALL_SAMPLE_DF_INFLATION * s @ s)
        totals += scaled
        expected += variance * v
        diagonal += variance * v * scale**2
        lefts.append(scale * leverage)
        rights.append(variance * scale * (s / 2 - v))
    total = expected.sum()
    if not total > 0:
        return totals, None, np.inf
    left, right, diagonal = np.array(lefts), np.array(rights) / total, diagonal / total
    cross = left @ right.T
    squares = (
        diagonal @ diagonal
        + 4 * np.sum((left * right) @ diagonal)
        + 2 * np.sum(cross * cross.T)
        + 2 * np.sum((left @ left.T) * (right @ right.T))
    )
    return totals, expected / total, max(1 / max(float(squares), _TINY), 1.0)
