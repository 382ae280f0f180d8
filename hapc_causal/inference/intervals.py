"""From linearised estimates to intervals, p-values and joint tests."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtr, stdtr, stdtrit

from hapc_causal._runtime.arrays import FloatArray
from hapc_causal.inference.linearised import Linearised
from hapc_causal.inference.variance import VARIANCES, SamplingDesign, Variance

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


class Inferred(NamedTuple):
    """An estimate with its degrees of freedom, and the share added for the fits' own error."""

    estimate: Estimate
    df: float
    widening: float


def infer(
    repeats: Sequence[Linearised],
    design: SamplingDesign,
    level: float,
    scale: Scale = "identity",
    variances: Sequence[Variance] = (),
) -> Inferred:
    """One estimate from each repeat's version of it, and their ``variances`` if at hand."""
    if not np.isfinite([one.value for one in repeats]).all():
        undefined = Estimate(np.nan, np.nan, (np.nan, np.nan), np.nan)
        return Inferred(undefined, design.degrees_of_freedom(), 0.0)
    variances = variances or [design.variance(one) for one in repeats]
    value, error, df = over_repeats([one.value for one in repeats], variances)
    lower, upper = limits(value, error, df, level, scale, design)
    if scale == "logit" and not error and design.method != "influence" and repeats[0].parts:
        # With no events the limit is Clopper and Pearson's, on the effective number of units.
        reach = 1 - ((1 - level) / 2) ** (1 / design.effective_units(repeats[0].parts[-1]))
        lower, upper = {0.0: (0.0, reach), 1.0: (1 - reach, 1.0)}.get(value, (lower, upper))
    p_value = 2 * stdtr(df, -abs(value) / error) if error else float(value == 0)
    with np.errstate(over="ignore"):
        shown = float(np.exp(value)) if scale == "log" else value
    estimate = Estimate(shown, error, (float(lower), float(upper)), float(p_value))
    return Inferred(estimate, df, float(np.median([one.widened for one in variances])) - 1)


def over_repeats(
    values: Sequence[float], variances: Sequence[Variance]
) -> tuple[float, float, float]:
    """The median estimate, standard error and degrees of freedom.

    Each repeat's distance from the median is added to its variance.
    """
    value = float(np.median(values))
    squares = [
        variance.std_error**2 + (own - value) ** 2
        for own, variance in zip(values, variances, strict=True)
    ]
    return value, float(np.sqrt(np.median(squares))), float(np.median([s.df for s in variances]))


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
