"""From linearised estimates to intervals, p-values and joint tests."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np
from scipy import stats
from scipy.special import expit, logit, ndtr, stdtr, stdtrit

from hapc_causal._runtime.arrays import BoolArray, FloatArray
from hapc_causal.causal.linearised import Linearised
from hapc_causal.causal.variance import VARIANCES, SamplingDesign, Spread

# Where an interval is symmetric. On "log", the estimate comes as a logarithm and is shown as a
# ratio. On "logit", it comes and is shown as a risk.
Scale = Literal["identity", "log", "logit"]

# Draws for the largest of several normal errors, which give its quantile to about 0.01.
_N_DRAWS = 20_000


@dataclass(frozen=True)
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
    """

    estimate: float
    std_error: float
    ci: tuple[float, float]
    p_value: float


@dataclass(frozen=True)
class InferenceOptions:
    """How initial fits become estimates and intervals."""

    targeted: bool = True
    propensity_bound: float | str = "auto"
    level: float = 0.95
    variance: str = "auto"

    def __post_init__(self) -> None:
        if not (isinstance(self.level, Real) and 0 < self.level < 1):
            raise ValueError(f"level must be between 0 and 1, such as 0.95, not {self.level!r}.")
        if not (isinstance(self.variance, str) and self.variance in VARIANCES):
            raise ValueError(
                f"variance must be 'auto', 'influence' or 'jackknife', not {self.variance!r}."
            )


def infer(
    repeats: Sequence[Linearised],
    design: SamplingDesign,
    level: float,
    scale: Scale = "identity",
    rows: BoolArray | None = None,
) -> Estimate:
    """One estimate from each repeat's version of it. ``rows`` marks a subgroup's rows."""
    if not np.isfinite([one.value for one in repeats]).all():
        return Estimate(np.nan, np.nan, (np.nan, np.nan), np.nan)
    spreads = [design.spread(one, rows) for one in repeats]
    value, error, df = over_repeats([one.value for one in repeats], spreads)
    lower, upper = limits(value, error, df, level, scale, design)
    if scale == "logit" and not error and design.method != "influence" and repeats[0].parts:
        # With no events the limit is Clopper and Pearson's, on the effective number of units.
        reach = 1 - ((1 - level) / 2) ** (1 / design.effective_units(repeats[0].parts[-1]))
        lower, upper = {0.0: (0.0, reach), 1.0: (1 - reach, 1.0)}.get(value, (lower, upper))
    p_value = 2 * stdtr(df, -abs(value) / error) if error else float(value == 0)
    with np.errstate(over="ignore"):
        shown = float(np.exp(value)) if scale == "log" else value
    return Estimate(shown, error, (float(lower), float(upper)), float(p_value))


def over_repeats(values: Sequence[float], spreads: Sequence[Spread]) -> tuple[float, float, float]:
    """The median estimate, standard error and degrees of freedom.

    Each repeat's distance from the median is added to its variance.
    """
    value = float(np.median(values))
    variances = [
        spread.std_error**2 + (own - value) ** 2
        for own, spread in zip(values, spreads, strict=True)
    ]
    return value, float(np.sqrt(np.median(variances))), float(np.median([s.df for s in spreads]))


def limits(
    value: Any, error: Any, df: Any, level: float, scale: Scale, design: SamplingDesign
) -> FloatArray:
    """The lower and upper limits, shape ``(2, ...)``, of one estimate or of arrays of them."""
    value = np.asarray(value, dtype=np.float64)
    margin = np.multiply.outer([-1, 1], stdtrit(df, (1 + level) / 2) * error)
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        if scale != "logit":
            return np.exp(value + margin) if scale == "log" else value + margin
        # An AIPW risk outside 0 to 1 keeps an interval around itself, and is warned of.
        plain = np.clip(
            value + margin, np.where(value < 0, -np.inf, 0), np.where(value > 1, np.inf, 1)
        )
        if design.method == "influence":
            return plain
        bent = expit(logit(value) + margin / (value * (1 - value)))
        # Where AIPW happens to land much nearer 0 or 1 than its error, the logit says nothing.
        return np.where(2 * np.minimum(value, 1 - value) > error, bent, plain)


def simultaneous_level(covariance: FloatArray, level: float) -> float:
    """The level for each of several intervals at which all cover together with chance ``level``.

    Estimates with no variance, or an undefined one, are left out. The draws have a fixed seed.
    """
    varies = np.diag(covariance) > 0
    if varies.sum() < 2:
        return level
    errors = np.sqrt(np.diag(covariance)[varies])
    values, vectors = np.linalg.eigh(covariance[np.ix_(varies, varies)] / np.outer(errors, errors))
    root = (vectors * np.sqrt(values.clip(0)))[:, values > 1e-9]
    draws = np.random.default_rng(0).standard_normal((_N_DRAWS, root.shape[1]))
    largest = np.quantile(np.abs(draws @ root.T).max(axis=1), level)
    # It lies between the level of one interval and that of independent ones.
    return float(np.clip(2 * ndtr(largest) - 1, level, level ** (1 / len(errors))))


def equality_test(
    repeats: Sequence[Sequence[Linearised]], design: SamplingDesign
) -> tuple[float, int, float]:
    """Wald's statistic for equal estimates, its degrees of freedom, and its p-value.

    ``repeats`` has, for each repeat, the estimates of groups of rows that do not overlap.
    """
    values = np.array([[one.value for one in estimates] for estimates in repeats])
    n_contrasts = values.shape[1] - 1
    if not np.isfinite(values).all():
        return np.nan, n_contrasts, np.nan
    if design.degrees_of_freedom() < n_contrasts:
        raise ValueError(
            f"{n_contrasts + 1} subgroups are too many to compare with the "
            f"{design.degrees_of_freedom():.0f} degrees of freedom of the clusters. Merge some."
        )
    contrasts = np.column_stack([-np.ones(n_contrasts), np.eye(n_contrasts)])
    covariances, dfs = [], []
    for estimates in repeats:
        spreads = [design.spread(one) for one in estimates]
        totals = contrasts @ np.array([spread.totals for spread in spreads])
        covariances.append(totals @ totals.T)
        dfs.append(_joint_df(spreads, contrasts))
    differences = values @ contrasts.T
    centre = np.median(differences, axis=0)
    # A matrix of medians need not be a covariance, so the repeats' covariances are averaged.
    between = differences - centre
    total = np.mean(covariances, axis=0) + between.T @ between / len(between)
    statistic = float(centre @ np.linalg.pinv(total, hermitian=True) @ centre)
    df = max(min(float(np.median(dfs)), design.degrees_of_freedom()), n_contrasts)
    if df == np.inf:
        return statistic, n_contrasts, float(stats.chi2.sf(statistic, n_contrasts))
    # Hotelling's correction for a covariance that was estimated from few units.
    left = df - n_contrasts + 1
    p_value = stats.f.sf(statistic * left / (df * n_contrasts), n_contrasts, left)
    return statistic, n_contrasts, float(p_value)


def _joint_df(spreads: list[Spread], contrasts: FloatArray) -> float:
    """The degrees of freedom of a Wishart matrix that is as noisy as the contrasts' covariance."""
    if all(spread.expected is None for spread in spreads):
        return np.inf
    # Two variances are noisy together as far as they rest on the same units.
    noise = np.array(
        [
            0 * one.totals
            if one.expected is None
            else one.expected / np.sqrt(one.expected @ one.expected * one.df)
            for one in spreads
        ]
    )
    scaled = contrasts * [spread.std_error for spread in spreads]
    hat = np.linalg.pinv(scaled) @ scaled
    variance = np.sum(noise @ noise.T * (np.outer(np.diag(hat), np.diag(hat)) + hat**2))
    return float(len(contrasts) * (len(contrasts) + 1) / variance)
