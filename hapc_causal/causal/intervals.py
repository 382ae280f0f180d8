"""Intervals and p-values, for one data set or pooled over imputations.

Most intervals are Student's. With few events, or few rows without one, the standard error misleads:
an arm with no events has none. An estimate is about a weighted sum of outcomes, so it is then split
into two parts, the rows with positive weights and those with negative ones. For a contrast of arms,
these are the arms. Each part is a proportion, and takes Clopper and Pearson's limits on its
effective number of rows (Korn and Graubard, 1998). The distances to those limits are added in
squares (Zou and Donner, 2008).
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import sqrt
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import betaincinv, expit, logit, ndtr, stdtr, stdtrit

from hapc_causal._runtime.arrays import FloatArray
from hapc_causal.causal.influence import InfluenceEstimate
from hapc_causal.causal.variance import VARIANCES, SamplingDesign, Variance
from hapc_causal.data.notes import rounding
from hapc_causal.data.study import Study
from hapc_causal.hal.spec import check_choice

# The limits are exact up to the first number of effective events, and normal from the second.
_FEW_EVENTS, _MANY_EVENTS = 10, 30
# Beyond what clustering explains, a part's variance is at most this multiple of its outcomes' own.
# The rest has another source, such as a mediator, and is taken to be normal.
_MAX_INFLATION = 4


def with_outcomes(
    mean: InfluenceEstimate,
    y: FloatArray,
    weights: FloatArray,
    span: tuple[float, float] = (0.0, 1.0),
) -> InfluenceEstimate:
    """``mean`` with its ``weighted_events``, from outcomes in ``span`` and their ``weights``."""
    low, high = span
    events = np.where(weights, [y - low, high - y], 0.0) * weights / (weights.sum() or 1.0)
    if low < mean.value < high and (weights >= 0).all() and events.any(axis=1).all():
        # Adjustment has moved the mean away from the weighted average.
        events *= [[mean.value - low], [high - mean.value]] / events.sum(axis=1, keepdims=True)
    return replace(mean, weighted_events=events)


def with_study_outcomes(
    mean: InfluenceEstimate, study: Study, weights: FloatArray
) -> InfluenceEstimate:
    """As `with_outcomes`. A continuous outcome needs exact limits only if it is constant here."""
    own = study.outcome[weights != 0]
    if study.binary_outcome:
        return with_outcomes(mean, study.outcome, weights)
    if (own == own[:1]).all():
        return with_outcomes(mean, study.outcome, weights, study.outcome_range)
    return mean


class BinomialParts(NamedTuple):
    """An estimate as a difference of two proportions. Each array has a value for each of them.

    Attributes
    ----------
    total : array
        How far the estimate moves as the part's proportion goes from 0 to 1.
    proportion, variance : array
        That proportion, and its variance if the rows were independent.
    step : array
        How far one more event would move the proportion.
    cluster_size : array
        The effective number of the part's rows in a cluster.
    odds : array
        1 for an odds ratio, and otherwise 0.
    """

    total: FloatArray
    proportion: FloatArray
    variance: FloatArray
    step: FloatArray
    cluster_size: FloatArray
    odds: FloatArray

    @classmethod
    def of(cls, estimate: InfluenceEstimate, design: SamplingDesign) -> "BinomialParts | None":
        if not np.any(estimate.weighted_events):
            return None
        events, others = np.asarray(estimate.weighted_events)
        loadings, parts = events + others, []
        for sign in (1, -1):
            own = (sign * loadings).clip(0)
            if not (total := own.sum()):
                parts.append([0.0, 0.5, 0.0, 0.0, 1.0, estimate.odds])
                continue
            shares, event_shares = own / total, sign * events * (own > 0) / total
            p, row_share = np.clip(event_shares.sum(), 0, 1), shares @ shares
            # One more event moves a risk near 0, and one more survivor a risk near 1.
            step = row_share * (p + (1 - p) * design.event_weight)
            cluster_size = 1 / (row_share * design.effective_units(shares))
            variance = np.sum((event_shares - p * shares) ** 2)
            parts.append([total, p, variance, step, cluster_size, estimate.odds])
        return cls(*np.transpose(parts))

    @classmethod
    def average(cls, repeats: Sequence["BinomialParts | None"]) -> "BinomialParts | None":
        """Over repeats, or imputed data sets."""
        found = [one for one in repeats if one is not None]
        return cls(*np.mean(found, axis=0)) if found else None

    def exact_weight(self, error: float) -> float:
        """The weight of the exact limits, from 1 with few events to 0 with plenty."""
        sizes, _ = self._effective_sizes(error)
        used, p = self.total > 0, self.proportion
        events = np.minimum((sizes * p * (1 - p))[used], self.variance[used] / self.step[used] ** 2)
        return float(np.interp(events.min(initial=np.inf), [_FEW_EVENTS, _MANY_EVENTS], [1, 0]))

    def margins(self, error: float, quantile: float, *, log: bool) -> FloatArray:
        """From the estimate to its lower and upper limits, which are ``quantile`` errors away."""
        (n, unexplained), p, tail = self._effective_sizes(error), self.proportion, ndtr(-quantile)
        # scipy gives NaN for a share of 0, and for some limits that are within rounding of 0.
        fall = np.nan_to_num(betaincinv(n * p, n * (1 - p) + 1, tail)) - p
        rise = 1 - p - np.nan_to_num(betaincinv(n * (1 - p), n * p + 1, tail))
        moves = self.total * np.array([fall.clip(max=0), rise.clip(0)])
        if log:
            # The moves so far are linear. Put them on the log of the risk, or of the odds.
            curvature = self.odds * p
            with np.errstate(divide="ignore"):
                up, down = np.log1p(
                    np.clip([moves * (1 - curvature), -moves * curvature], -1, None)
                )
            moves = up - down
        # The estimate falls as its first part falls and its second rises.
        return np.sqrt(moves[:, 0] ** 2 + moves[::-1, 1] ** 2 + quantile**2 * unexplained) * [-1, 1]

    def _effective_sizes(self, error: float) -> tuple[FloatArray, float]:
        """Each part's effective number of rows, and the variance that neither part accounts for."""
        p, step = self.proportion, np.where(self.total > 0, self.step, 1.0)
        independent = float(self.total**2 @ self.variance)
        most = _MAX_INFLATION * self.cluster_size.max()
        inflation = min(error**2 / (independent or np.inf), most)
        # With few events, their clustering is unknown: allow that the next is a whole cluster's.
        n_events = np.sum(self.variance / step**2)
        observed_size = np.clip(inflation, 1, self.cluster_size)
        step = step * observed_size * (self.cluster_size / observed_size) ** (1 / (n_events + 1))
        # With a binomial variance this is 1 / step, however few the events.
        sizes = (p + step) * (1 - p + step) / (inflation * self.variance + step**2 * (1 + step))
        return sizes, max(error**2 - inflation * independent, 0.0)


# Where an interval is symmetric. On "log", the estimate comes as a logarithm and is shown as a
# ratio. On "logit", it comes and is shown as a risk.
Scale = Literal["identity", "log", "logit"]

# Draws for the largest of several normal errors, which give its quantile to about 0.01.
_N_DRAWS = 20_000
# No p-value is sought beyond this quantile, at which a normal one is 1e-88.
_MAX_QUANTILE = 20.0


@dataclass(frozen=True, repr=False)
class Estimate:
    """One estimate with its uncertainty.

    Attributes
    ----------
    estimate : float
        The estimate.
    std_error : float
        Its standard error; for a ratio of risks, odds or means, that of its logarithm.
    ci : tuple of (float, float)
        The confidence interval.
    p_value : float
        Two-sided, against a ratio of 1, and otherwise against 0.
    is_ratio : bool
        Whether it is a ratio, and so has a standard error on the log scale.

    Notes
    -----
    **The variance** is taken over units: the clusters, or else the rows. The option ``variance``
    also applies to subgroups, projections, effect curves and sensitivity bounds.

    - "auto" applies Bell and McCaffrey's correction to each weighted mean, with two changes that
      were chosen by simulation. A unit's working variance is its share to the power 1.25, between
      that of independent rows (1) and identical ones (2). And when degrees of freedom are combined,
      a mean of k units counts 1 + 8/k times its variance, since an interval misses most when the
      smaller arm's variance is underestimated. A coefficient of a projection is treated as the
      difference of two weighted means: of the rows that raise it, and of those that lower it.
    - With strata, "auto" takes the least of the design's degrees of freedom (clusters less strata)
      and Satterthwaite's, both from the strata's expected variances and, with Welch's correction,
      from the observed ones. Fifteen strata of two clusters have 15, but only 3.4 if three of them
      have eight times the weight.
    - "jackknife" has the design's degrees of freedom, and normal quantiles for unstratified rows.
    - "influence" has the same, and also normal quantiles with 50 or more unstratified clusters. A
      risk's interval is then symmetric, and cut at 0 and 1. Otherwise it is on the logit scale.

    **The fits' own error.** Every fold's models predict the same 500 to 1,000 rows. The mean
    product of the outcome model's spread and the propensity's is the size b of a possible bias. If
    the weights were smoothed, b also has the distance by which that moved the estimate. A bias of
    0.3 standard errors costs a point of coverage. Beyond that, "auto" adds 2 (b² - 0.3² SE²) to the
    variance; the factor 2 was set by simulation. A subgroup, projection or curve weights the rows
    as its estimate does, and ``longitudinal_tmle`` sums b over the periods.

    **Few events.** The p-value is the level at which the interval touches the null value.
    Projections and effect curves have no exact limits. Elsewhere they apply as follows.

    - With weights, rows are counted as Kish does. An unseen event has the sampling weight of the
      study's events, so that oversampled cases count as cases.
    - With clusters, the design effect comes from the events of both arms. With no events, a cluster
      counts as one row.
    - A policy, a contrast of doses or an indirect effect has, in place of arms, the rows whose
      events would raise the estimate and those whose events would lower it.
    - A restricted mean takes each row's share of the time as its outcome.
    - A continuous outcome has them only if an arm has one value in every row. Its unseen values are
      taken to lie within the study's range.
    - The test of equal subgroups widens each variance to match its interval.
    - With ``variance="influence"`` they apply only if an arm has no events, or only events.
    """

    estimate: float
    std_error: float
    ci: tuple[float, float]
    p_value: float
    is_ratio: bool = field(default=False, kw_only=True)

    def __repr__(self) -> str:
        if np.isnan(self.estimate):
            return "undefined"
        # With no events there is no standard error, but the interval still has a width.
        size = self.std_error * (self.estimate if self.is_ratio else 1)
        write = rounding(size or np.ptp(self.ci))
        error = rounding(self.std_error)(self.std_error) + (" (log)" if self.is_ratio else "")
        ci = " to ".join(map(write, self.ci))
        return f"{write(self.estimate)}, CI {ci}, SE {error}, p = {self.p_value:.2g}"


@dataclass(frozen=True, repr=False)
class PooledEstimate(Estimate):
    """An :class:`~hapc_causal.Estimate` that was pooled over imputed data sets.

    Attributes
    ----------
    df : float
        Barnard and Rubin's degrees of freedom.
    missing_information : float
        The fraction of the information about the estimand that is missing, from 0 to 1.
    """

    df: float
    missing_information: float


@dataclass(frozen=True)
class InferenceOptions:
    """How initial fits become estimates and intervals."""

    propensity_bound: float | str = "auto"
    level: float = 0.95
    variance: str = "auto"

    def __post_init__(self) -> None:
        if not (isinstance(self.level, Real) and 0 < self.level < 1):
            raise ValueError(f"level must be between 0 and 1, such as 0.95, not {self.level!r}.")
        check_choice("variance", self.variance, VARIANCES)


@dataclass(frozen=True, eq=False)
class Inferred:
    """An estimate with its sampling error, from which an interval at any level follows.

    Attributes
    ----------
    value, error : float
        The estimate and its standard error; for a ratio, those of its logarithm.
    widening : float
        The share of ``error`` that was added for the fits' own error.
    missing_information : float or None
        None unless it was pooled over imputed data sets.
    """

    value: float
    error: float
    df: float
    design: SamplingDesign
    level: float
    scale: Scale
    widening: float = 0.0
    parts: BinomialParts | None = None
    missing_information: float | None = None

    @cached_property
    def estimate(self) -> Estimate:
        """As the user sees it."""
        shown, lower, upper = self._as_shown([self.value, *self.limits(self.level)])
        p_value = float(2 * stdtr(self._tail_df, -self._statistic()))
        own = Estimate(shown, self.error, (lower, upper), p_value, is_ratio=self.scale == "log")
        if self.missing_information is None:
            return own
        return PooledEstimate(**vars(own), df=self.df, missing_information=self.missing_information)

    @cached_property
    def exact_weight(self) -> float:
        """How far the interval moves from Student's limits (0) to the exact binomial ones (1)."""
        parts = self.parts
        if parts is None or np.isnan(self.value):
            return 0.0
        if self.design.method == "influence":
            # The plain interval stands, unless a part shows no variation at all.
            return float(np.any((parts.total > 0) & (parts.variance <= (1e-9 * parts.step) ** 2)))
        return parts.exact_weight(self.error)

    def limits(self, level: float, *, exact: bool = False) -> FloatArray:
        """On the scale of ``value``; if ``exact``, as for few events however many there are."""
        quantile = stdtrit(self._tail_df, (1 + level) / 2)
        return self._limits_at(quantile, 1.0 if exact else self.exact_weight)

    def joint_limits(self, level: float, *, exact: bool = False) -> tuple[float, float]:
        """The limits at a higher ``level``, as they are shown. They hold its own interval."""
        lower, upper = self._as_shown(self.limits(level, exact=exact))
        return min(lower, self.estimate.ci[0]), max(upper, self.estimate.ci[1])

    @property
    def _tail_df(self) -> float:
        return self.df if self.error else np.inf

    def _statistic(self) -> float:
        """The quantile at which the interval would touch the null value."""
        value = self.value

        def gap(quantile: float) -> float:
            nearer = self._limits_at(quantile, self.exact_weight)[int(value < 0)]
            return np.tanh(nearer * np.sign(value))

        if not self.exact_weight or self.scale == "logit":
            return abs(value) / self.error if self.error else np.inf if value else 0.0
        if gap(0) <= 0:
            return 0.0
        return _MAX_QUANTILE if gap(_MAX_QUANTILE) > 0 else brentq(gap, 0, _MAX_QUANTILE)

    def _limits_at(self, quantile: float, exact: float) -> FloatArray:
        value, error, is_risk = self.value, self.error, self.scale == "logit"
        margins = quantile * error * np.array([-1, 1])
        # The logit scale is useless if an AIPW risk is much nearer 0 or 1 than its standard error.
        if is_risk and self.design.method != "influence" and 2 * min(value, 1 - value) > error:
            margins = expit(logit(value) + margins / (value * (1 - value))) - value
        if self.parts is not None and exact:
            binomial = self.parts.margins(error, quantile, log=self.scale == "log")
            margins = (1 - exact) * margins + exact * binomial
        if not is_risk:
            return value + margins
        # An AIPW risk outside 0 to 1 keeps an interval around itself, and is warned of.
        return np.clip(value + margins, -np.inf if value < 0 else 0, np.inf if value > 1 else 1)

    @np.errstate(over="ignore")
    def _as_shown(self, values: Any) -> list[float]:
        return (np.exp(values) if self.scale == "log" else np.array(values)).tolist()


def infer(
    repeats: Sequence[InfluenceEstimate],
    design: SamplingDesign,
    level: float,
    scale: Scale = "identity",
    variances: Sequence[Variance] = (),
) -> Inferred:
    """The median over the repeats, whose ``variances`` may be at hand already.

    Each repeat's distance from the median is added to its variance.
    """
    values = np.array([one.value for one in repeats])
    if not np.isfinite(values).all():
        return Inferred(np.nan, np.nan, design.degrees_of_freedom(), design, level, "identity")
    variances = variances or list(map(design.variance, repeats))
    errors, dfs, widened = np.transpose([(one.std_error, one.df, one.widened) for one in variances])
    squares = errors**2 + (values - np.median(values)) ** 2
    value, variance, df, widening = np.median([values, squares, dfs, widened - 1], axis=1).tolist()
    parts = BinomialParts.average([BinomialParts.of(one, design) for one in repeats])
    return Inferred(value, sqrt(variance), df, design, level, scale, widening, parts)


def combine(found: Sequence[Inferred]) -> Inferred:
    """One data set's own estimate; or those of several imputed ones, by Rubin's rules."""
    first, m = found[0], len(found)
    if m == 1:
        return first
    values, errors, dfs, widenings = np.transpose(
        [(one.value, one.error, one.df, one.widening) for one in found]
    )
    between = (1 + 1 / m) * values.var(ddof=1)
    variance = np.mean(errors**2) + between
    share = between / variance if variance else 0.0
    # What the degrees of freedom would be if nothing were missing.
    complete_df = dfs.clip(max=first.design.n_rows - 1).mean()
    observed_df = (complete_df + 1) / (complete_df + 3) * complete_df * (1 - share)
    df = float(m - 1 if share == 1 else 1 / (share**2 / (m - 1) + 1 / observed_df))
    return replace(
        first,
        value=values.mean(),
        error=sqrt(variance),
        df=df,
        widening=widenings.mean(),
        parts=BinomialParts.average([one.parts for one in found]),
        missing_information=float(share + (1 - share) * 2 / (df + 3)),
    )


def simultaneous_level(covariance: FloatArray, level: float) -> float:
    """The level for each of several intervals at which all cover together with chance ``level``.

    Estimates with no variance, or an undefined one, are left out. The draws have a fixed seed.
    """
    varies = np.diag(covariance) > 0
    if varies.sum() < 2:
        return level
    errors = np.sqrt(np.diag(covariance)[varies])
    values, vectors = np.linalg.eigh(covariance[np.ix_(varies, varies)] / np.outer(errors, errors))
    # An eigenvector's sign turns on rounding errors, and would change the draws.
    vectors *= np.copysign(1, vectors[0])
    root = (vectors * np.sqrt(values.clip(0)))[:, values > 1e-9]
    draws = np.random.default_rng(0).standard_normal((_N_DRAWS, root.shape[1]))
    maxima = [np.abs(some @ root.T).max(axis=1) for some in np.array_split(draws, 20)]
    largest = np.quantile(np.concatenate(maxima), level)
    # It lies between the level of one interval and that of independent ones.
    return float(np.clip(2 * ndtr(largest) - 1, level, level ** (1 / len(errors))))


# The estimates at the points of a curve in one data set, and their covariance.
Curve = tuple[Sequence[Inferred], FloatArray]


def curve_table(curves: Iterable[Curve], *, exact: bool = False) -> pd.DataFrame:
    """Each point with its own interval, and the band that holds all points at once.

    Over imputed data sets, each point is pooled by Rubin's rules, and so are the covariances.
    """
    by_data_set, within = zip(*curves, strict=True)
    covariance, m = np.mean(within, axis=0), len(within)
    if m > 1:
        values = [[one.value for one in own] for own in by_data_set]
        covariance += (1 + 1 / m) * np.cov(values, rowvar=False)
    level, rows = simultaneous_level(covariance, by_data_set[0][0].level), []
    for one in map(combine, zip(*by_data_set, strict=True)):
        rows.append([one.value, one.error, *one.estimate.ci, *one.joint_limits(level, exact=exact)])
    columns = ["estimate", "std_error", "ci_lower", "ci_upper", "band_lower", "band_upper"]
    return pd.DataFrame(rows, columns=columns)
