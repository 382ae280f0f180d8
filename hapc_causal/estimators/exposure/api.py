"""The entry points for a continuous exposure."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hapc_causal._runtime.arrays import FloatArray
from hapc_causal._runtime.memory import explained_memory_errors
from hapc_causal.causal import projection as spline
from hapc_causal.causal.call import Call, Options, read_options
from hapc_causal.causal.folds import assign_folds
from hapc_causal.causal.weights import propensity_bounds, vanishing_bound
from hapc_causal.data.frames import Frame, locate
from hapc_causal.data.notes import Note, Notes
from hapc_causal.data.study import Study
from hapc_causal.estimators.exposure.analysis import CurveAnalysis, ShiftAnalysis
from hapc_causal.estimators.exposure.diagnostics import curve_cautions, shift_cautions
from hapc_causal.estimators.exposure.exposure import (
    AppliedPolicy,
    Doses,
    Exposure,
    Policy,
    choose_doses,
    read_doses,
    read_exposure,
)
from hapc_causal.estimators.exposure.nuisances import ExposureFits, fit_exposure
from hapc_causal.estimators.exposure.result import DoseResponse, ShiftResult


@explained_memory_errors()
def dose_response(
    df: Any,
    A: Hashable,
    Y: Hashable,
    W: Any,
    *,
    doses: Any = None,
    learner: str = "library",
    outcome_learner: Any = None,
    observation_learner: Any = None,
    max_degree: int | str | None = "auto",
    extensions: str | Sequence[str] = "auto",
    n_folds: int | str = 5,
    n_repeats: int = 1,
    weights: Hashable | None = None,
    cluster: Hashable | None = None,
    strata: Hashable | None = None,
    outcome_reference: Any = None,
    missing_covariates: str = "auto",
    allow: str | Sequence[str] = (),
    propensity_bound: float | str = "auto",
    variance: str = "auto",
    level: float = 0.95,
    random_state: Any = 0,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
) -> DoseResponse:
    """Estimate the mean outcome, or the risk, had everyone had each dose of an exposure.

    The curve is doubly robust and cross-fitted, and chooses its own smoothing. It is causal if
    ``W`` holds every confounder, and every kind of row could have had every dose that is shown.

    Parameters
    ----------
    df : pandas or polars DataFrame of shape (n_rows, n_columns)
        The data. It is not changed.
    A : column name
        The exposure: amounts of any sign and skew, with three values or more.
    Y : column name
        The outcome, continuous or binary. It may have gaps.
    W : column name or list of them
        The covariates to adjust for: numbers, text, categories or dates.
    doses : array of shape (n_doses,), default=None
        Where to give the curve. By default, round numbers from the exposure's 5th percentile to its
        95th, less any that few rows are near, and any end that many could not have had.
    learner : {"library", "pchal", "pchar"}, default="library"
        What fits the outcome and the exposure's mean, as in :func:`tmle`.
    outcome_learner : scikit-learn estimator, default=None
        Fits the outcome instead. Its first column is the exposure.
    observation_learner : scikit-learn classifier, default=None
        Fits whether the outcome is observed instead.
    max_degree, extensions
        As in :func:`tmle`.
    n_folds : int or "auto", default=5
        Folds for cross-fitting. "auto" is the rule of :func:`tmle`.
    n_repeats, weights, cluster, strata, outcome_reference, missing_covariates, allow
        As in :func:`tmle`.
    propensity_bound : float or "auto", default="auto"
        No weight is more than one over this. "auto" is 5 / (√n ln n).
    variance, level, random_state, n_jobs, progress
        As in :func:`tmle`.

    Returns
    -------
    DoseResponse
        The curve, with pointwise intervals and a simultaneous band. Print it for a summary.

    Warns
    -----
    HAPCWarning
        If rows were dropped, the covariates nearly determine the exposure, a dose is outside many
        rows' support, or the interval is otherwise in doubt.

    Notes
    -----
    **The exposure.** A value that a tenth of the rows share gets its own mean and weight, if it is
    the lowest, the highest, or twice as common as any other. Through lesser heaps the curve is
    smooth. A duration is counted in days, and so are doses, shifts and limits. There is a warning
    if the covariates predict over 80% of its variance, if a dose is out of the reach of a fifth of
    the rows, or if over 2.5% of rows are of a kind that hardly ever has an outcome. The default
    doses always include the middle half of the exposure.

    **The weights** minimise the Riesz loss by ridge regression within each training set. There are
    up to three stages. Each is fitted to what the last left, with its own cross-validated penalty.

    - If a policy or its limits differ by row: whether and how far it moves the row, times a series
      in the exposure's standardised residual. A policy that is random, or reads other rows, has its
      fitted mean move instead.
    - Principal-component scores of the exposure's normal score and its fitted mean and spread, with
      indicators of any mass and of the policy's edges.
    - Scores of those three and the covariates, with interactions of up to three columns. They catch
      confounding that changes only the exposure's shape, though that takes many more rows.

    A fold uses m rows, at most 100 √n, and 10 m^(1/4) components. The weights are rescaled out of
    fold to undo the shrinkage, and kept between 0 and one over ``propensity_bound``.

    **The curve** is a natural cubic spline. Its pseudo-outcome needs the mean fit over all
    covariates at each row's exposure. That is interpolated between seven doses, and corrected by
    the interpolation's error for one random row, which makes it unbiased. The variance includes
    that of averaging over the covariates. A risk's variance is never less than the fitted risks
    imply, unless ``variance="influence"``. With repeats, each dose and each contrast has its own
    median.

    **Table 1** compares thirds of the exposure, or two groups if ties would leave one with under a
    sixth of the rows. Pooled data sets are all cut where the first is, and must have a dose in
    common.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from hapc_causal import dose_response
    >>> rng = np.random.default_rng(0)
    >>> df = pd.DataFrame({"age": rng.uniform(20, 80, 500)})
    >>> df["salt"] = df["age"] / 20 + rng.uniform(0, 8, 500)
    >>> df["pressure"] = 100 + 2 * df["salt"] + df["age"] / 2 + rng.normal(size=500)
    >>> curve = dose_response(df, "salt", "pressure", ["age"], doses=[4, 6, 8])
    >>> round(curve.contrast(8, 4).estimate)
    8
    """
    options = read_options(locals())

    study, exposure = read_exposure(df, A, Y, W, options.reading)
    values = exposure.distinct[0]
    asked = Doses(A, ()) if doses is None else read_doses(doses, exposure, values[[0, -1]])
    ends = [*np.quantile(exposure.values, spline.FITTED, method="nearest")]
    ends += [*asked.values, *exposure.snapped(asked.values)]
    if np.sum((min(ends) <= values) & (values <= max(ends))) < 3:
        ends = list(values)
    fitted = _fit("dose_response", study, exposure, None, options)
    analysis = CurveAnalysis(*fitted, asked, span=(min(ends), max(ends)), knots=np.empty(0))
    analysis = replace(analysis, knots=analysis.choose_knots())
    if doses is None:
        checks = analysis.share_unsupported, analysis.rows_near
        analysis = replace(analysis, doses=choose_doses(exposure, analysis.span, *checks))
    return DoseResponse._checked(analysis, curve_cautions)


@explained_memory_errors()
def shift_tmle(
    df: Any,
    A: Hashable,
    Y: Hashable,
    W: Any,
    *,
    shift: float | None = None,
    scale: float | None = None,
    policy: Callable[[Any], Any] | None = None,
    limits: tuple[Any, Any] | None = None,
    learner: str = "library",
    outcome_learner: Any = None,
    observation_learner: Any = None,
    max_degree: int | str | None = "auto",
    extensions: str | Sequence[str] = "auto",
    n_folds: int | str = 5,
    n_repeats: int = 1,
    weights: Hashable | None = None,
    cluster: Hashable | None = None,
    strata: Hashable | None = None,
    outcome_reference: Any = None,
    missing_covariates: str = "auto",
    allow: str | Sequence[str] = (),
    propensity_bound: float | str = "auto",
    variance: str = "auto",
    level: float = 0.95,
    random_state: Any = 0,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
) -> ShiftResult:
    """Estimate the effect of changing each row's exposure from what it was.

    Unlike a curve, this needs only that rows like each one are seen at its new exposure. It is
    causal if ``W`` also holds every confounder.

    Parameters
    ----------
    df, A, Y, W
        As in :func:`dose_response`.
    shift, scale : float, default=None
        The new exposure is ``scale * A + shift``. Either may be left out.
    policy : callable, default=None
        Instead of those: from a pandas frame of ``A`` and ``W`` to each row's new exposure. It is
        also tried on other exposures, so it should work from the frame that it is shown.
    limits : (low, high), default=None
        Each a number, a column or None. A row whose new exposure would fall outside them stays as
        it is. A column is adjusted for, if it is not in ``W``.
    learner, outcome_learner, observation_learner, max_degree, extensions, n_folds, n_repeats
        As in :func:`dose_response`.
    weights, cluster, strata, outcome_reference, missing_covariates, allow, propensity_bound
        As in :func:`dose_response`.
    variance, level, random_state, n_jobs, progress
        As in :func:`tmle`.

    Returns
    -------
    ShiftResult
        The mean outcome as things are and under the policy, and the effect: their difference.

    Warns
    -----
    HAPCWarning
        If rows were dropped, the policy leaves the support or makes a heap that the data lack, or
        the interval is otherwise in doubt.

    Notes
    -----
    The weights are those of :func:`dose_response`. The mean as things are comes from the same
    estimator with no change, so a policy that changes nothing has an effect of exactly 0. There is
    a warning if over 2.5% of rows, or most of those that move, leave the support.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from hapc_causal import shift_tmle
    >>> rng = np.random.default_rng(0)
    >>> df = pd.DataFrame({"age": rng.uniform(20, 80, 500)})
    >>> df["salt"] = df["age"] / 20 + rng.normal(5, 2, 500)
    >>> df["pressure"] = 100 + 2 * df["salt"] + df["age"] / 2 + rng.normal(size=500)
    >>> result = shift_tmle(df, "salt", "pressure", ["age"], shift=-1, limits=(2, None))
    >>> round(result["ATE"].estimate)
    -2
    """
    options = read_options(locals())
    rule, frame = Policy(shift, scale, policy, limits), Frame(df)

    W, columns = frame.list_names(W), rule.limit_columns
    place = locate(frame, {"A": [A], "Y": [Y], "W": W, "limits": columns}, Notes())
    added = [name for name in columns if place[name] not in map(place.get, W)]
    study, exposure = read_exposure(df, A, Y, W + added, options.reading)
    notes = (Note("limit_adjusted_for", column=name) for name in added)
    study = replace(study, notes=(*study.notes, *notes))
    shifted = rule.apply(frame, study, exposure)
    fitted = _fit("shift_tmle", study, exposure, shifted, options)
    return ShiftResult._checked(ShiftAnalysis(*fitted, shifted), shift_cautions)


def _fit(
    estimator: str,
    study: Study,
    exposure: Exposure,
    shifted: AppliedPolicy | None,
    options: Options,
) -> tuple[Study, list[ExposureFits], FloatArray, Call, Exposure]:
    """The first fields of an `ExposureAnalysis`."""
    bound = options.inference.propensity_bound
    bounds = propensity_bounds(study, bound)[:1]
    if bound == "auto":
        bounds[0] = vanishing_bound(len(study.arm))
    folds = assign_folds(study, options.splitting)
    repeats = list(fit_exposure(study, exposure, shifted, folds, options.fitting))
    return study, repeats, bounds, Call.of(estimator, options.fitting, options.inference), exposure
