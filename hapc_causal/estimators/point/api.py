"""`tmle` and `aipw`, for a continuous or binary outcome."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
from sklearn.base import clone

from hapc_causal._runtime.memory import explained_memory_errors
from hapc_causal.causal.call import Call, Options, read_options
from hapc_causal.causal.folds import assign_folds
from hapc_causal.causal.nuisances import fit_nuisances
from hapc_causal.causal.weights import propensity_bounds
from hapc_causal.checks.study import prepare_study, with_predictions
from hapc_causal.data.predictions import each_repeat, leaves_own_outcome_fit
from hapc_causal.estimators.point.analysis import PointAnalysis
from hapc_causal.estimators.point.diagnostics import (
    clip_extreme_predictions,
    point_cautions,
)
from hapc_causal.estimators.point.result import CausalResult


def tmle(
    df: Any,
    A: Hashable,
    Y: Hashable,
    W: Any,
    *,
    learner: str = "library",
    outcome_learner: Any = None,
    propensity_learner: Any = None,
    observation_learner: Any = None,
    max_degree: int | str | None = "auto",
    extensions: str | Sequence[str] = "auto",
    n_folds: int | str = "auto",
    n_repeats: int = 1,
    weights: Hashable | None = None,
    cluster: Hashable | None = None,
    strata: Hashable | None = None,
    trial: Any = False,
    reference: Any = None,
    outcome_reference: Any = None,
    missing_covariates: str = "auto",
    allow: str | Sequence[str] = (),
    propensity_bound: float | str = "auto",
    predictions: Mapping[str, Any] | pd.DataFrame | None = None,
    variance: str = "auto",
    level: float = 0.95,
    random_state: Any = 0,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
) -> CausalResult:
    """Estimate the effect of a treatment by cross-fitted targeted maximum likelihood.

    The estimates are causal if ``W`` holds every confounder and every kind of row could have
    been in every arm. Missing outcomes are assumed missing at random, given ``A`` and ``W``.

    Parameters
    ----------
    df : pandas or polars DataFrame of shape (n_rows, n_columns)
        The data. It is not changed.
    A : column name
        The treatment, with two arms or several.
    Y : column name
        The outcome, continuous or binary. It may have gaps.
    W : column name or list of them
        The covariates to adjust for: numbers, text, categories or dates.
    learner : {"library", "pchal", "pchar"}, default="library"
        What fits every nuisance: a stack of PCHAL and PCHAR on several bases, or one of them.
    outcome_learner : scikit-learn estimator, default=None
        Fits the outcome instead, separately in each arm.
    propensity_learner : scikit-learn classifier, default=None
        Fits the treatment instead.
    observation_learner : scikit-learn classifier, default=None
        Fits whether the outcome is observed instead, separately in each arm.
    max_degree : int, None, "auto", "forward", "lookahead" or "global", default="auto"
        The highest interaction order of ``learner``, or the :doc:`rule that chooses it </method>`.
        "forward" is the paper's. "auto" is "lookahead", or "forward" with no extensions.
    extensions : "auto" or sequence of str, default="auto"
        What is :doc:`added to the paper's method </method>`: ``()`` is nothing. "auto" is "knots",
        "stacking" and "random_effects", and for the library also "first_order" and
        "directions".
    n_folds : int or "auto", default="auto"
        Folds for cross-fitting. "auto" is 10 up to about 600 rows, and falls to 5 at 2,500.
        With 1, the models predict the rows they were fitted on.
    n_repeats : int, default=1
        Splits into folds, up to 200. The estimate is their median, and its variance includes their
        spread.
    weights : column name, default=None
        Sampling weights. Their scale does not matter, so they cannot be a table's counts.
    cluster : column name, default=None
        Marks rows that are not independent of each other.
    strata : column name, default=None
        The strata of a survey. The variance is taken within them, and the labels of ``cluster``
        may repeat from one to the next.
    trial : bool, float, column name or dict, default=False
        Says that ``A`` was :doc:`randomised </trials>`, with ``strata`` as its blocks. True if the
        probabilities were the same for everyone, or within each stratum. Or the probability of the
        arm that is not the reference, as a number or a column; or a dict of those, by arm.
    reference : level of ``A``, default=None
        The arm that the others are compared with. By default 0, false or no, else the first.
    outcome_reference : level of ``Y``, default=None
        The level of a binary outcome that is not the event. By default chosen likewise.
    missing_covariates : {"auto", "keep", "drop", "raise"}, default="auto"
        What to do with rows that lack a covariate. "auto" keeps them, unless their gaps would
        clearly leave confounding.
    allow : str or list of str, default=()
        The codes of :doc:`checks </checks>` whose findings are intended. The summary records them.
    propensity_bound : float or "auto", default="auto"
        The floor on the probability of being in an arm with an observed outcome. "auto" is the
        smaller of 5 / (√n ln n) and a tenth of the share of such rows. With the package's own
        outcome fit, "auto" also :doc:`smooths the estimate's weights </method>` where overlap is
        poor; a number gives plain truncation.
    predictions : dict or DataFrame, default=None
        Initial fits made elsewhere: any of "q0", "q1", "g1", "p_obs0" and "p_obs1", each a column
        name or an array of shape (n_rows,). The rest is fitted. A result's own ``predictions`` can
        be passed as they are.
    variance : {"auto", "influence", "jackknife"}, default="auto"
        "influence" is the plain variance of the influence curve, as in R's ``tmle`` and ``survey``.
        "jackknife" deletes each row or cluster in turn, with the fits held fixed. "auto" corrects
        for leverage too, takes its degrees of freedom from how unequal the weights are, and is
        widened if the folds' disagreement, or the smoothing of the weights, could leave a bias.
    level : float, default=0.95
        The confidence level.
    random_state : int, numpy generator or None, default=0
        Seeds the folds and the learners.
    n_jobs : int, default=None
        Fits to run at once. By default every core, or what ``joblib.parallel_config`` says. The
        numbers do not depend on it.
    progress : bool or "auto", default="auto"
        Whether to show a bar. "auto" shows one for long work in a terminal or a notebook.

    Returns
    -------
    CausalResult
        The estimates and their diagnostics. Print it for a summary.

    Warns
    -----
    HAPCWarning
        If rows were dropped, values were recoded, or the interval is in doubt.

    Notes
    -----
    **Sites.** Folds share out each cluster's rows if a covariate names sites. These do:

    - the ``cluster`` column itself;
    - labels that each lie within one cluster, if they cover a quarter of the study;
    - dummy columns that each lie within one cluster, if together they cover half of it;
    - whole numbers that each lie within one cluster and rise mostly in equal steps (1, 2, 3 or 101,
      102, 201). They are encoded as labels.

    Other whole numbers that no two clusters share, such as beds, get a note: if they are codes, use
    ``.astype("category")``. A measurement of the cluster, or a label that several clusters share,
    carries over to new clusters and names no site.

    **Columns.** Spaces around a name are ignored, but its letter case is not. ``W`` may be empty.
    Dates become days since 1970, in UTC. Text with more than 200 labels must first be made
    categorical. Spellings "differ clearly" if Fisher's exact test of each against the others of its
    level, in each arm and at the outcome's quartiles, is below 0.0001 after Bonferroni's
    correction. An unordered categorical of more than ten decimals is read as numbers if it has more
    than one for every two rows. The text "1.500" is 1.5, as in pandas, but is an error beside a
    whole number such as "950".

    **Folds** are stratified by arm, by whether the outcome is observed, and by a binary outcome.
    Clusters are stratified by arm and matched on size. Each arm needs ``n_folds`` rows or clusters
    with an outcome. The folds depend on ``random_state`` and on the order of the rows, but not on
    the labels.

    **Your own learners.**

    - Probabilities need a classifier with ``predict_proba``. A binary outcome also takes a
      regressor, whose predictions are clipped to [0, 1].
    - Every ``random_state`` that is None, at any depth, is set from the call's.
    - Weights are passed as ``sample_weight``, also inside a pipeline or search. A learner that
      cannot take them is refused.
    - Clusters are passed as ``groups`` if ``fit`` has that argument, or to a search or an outermost
      stack with a splitter such as ``GroupKFold``. Any other cross-validation inside the learner
      ignores them.
    - A learner that does not accept NaN gets medians and indicators, with a warning. A pipeline
      gets the NaN if a trial fit on about 200 rows succeeds. A ``ColumnTransformer`` must select
      columns by position.
    - With one class, or no covariates, the prediction is the training rows' weighted mean.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from hapc_causal import tmle
    >>> rng = np.random.default_rng(0)
    >>> df = pd.DataFrame({"age": rng.uniform(20, 80, 400)})
    >>> df["treated"] = rng.uniform(0, 100, 400) < df["age"]
    >>> df["y"] = 2 * df["treated"] + df["age"] / 10 + rng.normal(size=400)
    >>> lower, upper = tmle(df, "treated", "y", ["age"]).ci
    >>> 1.5 < lower < upper < 2.5
    True
    """
    return _estimate("tmle", df, A, Y, W, predictions, read_options(locals()))


def aipw(
    df: Any,
    A: Hashable,
    Y: Hashable,
    W: Any,
    *,
    learner: str = "library",
    outcome_learner: Any = None,
    propensity_learner: Any = None,
    observation_learner: Any = None,
    max_degree: int | str | None = "auto",
    extensions: str | Sequence[str] = "auto",
    n_folds: int | str = "auto",
    n_repeats: int = 1,
    weights: Hashable | None = None,
    cluster: Hashable | None = None,
    strata: Hashable | None = None,
    trial: Any = False,
    reference: Any = None,
    outcome_reference: Any = None,
    missing_covariates: str = "auto",
    allow: str | Sequence[str] = (),
    propensity_bound: float | str = "auto",
    predictions: Mapping[str, Any] | pd.DataFrame | None = None,
    variance: str = "auto",
    level: float = 0.95,
    random_state: Any = 0,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
) -> CausalResult:
    """Estimate the effect of a treatment by cross-fitted augmented inverse probability weighting.

    The parameters, the initial fits and the result are those of :func:`tmle`. The correction is
    added to the estimate and not to the outcome fit, as in DoubleML's IRM. The two agree in large
    samples, but under poor overlap only ``tmle`` stays within the outcome's range.

    Returns
    -------
    CausalResult
        The estimates and their diagnostics. Print it for a summary.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from hapc_causal import aipw
    >>> rng = np.random.default_rng(0)
    >>> df = pd.DataFrame({"age": rng.uniform(20, 80, 400)})
    >>> df["treated"] = rng.uniform(0, 100, 400) < df["age"]
    >>> df["y"] = 2 * df["treated"] + df["age"] / 10 + rng.normal(size=400)
    >>> lower, upper = aipw(df, "treated", "y", ["age"]).ci
    >>> 1.5 < lower < upper < 2.5
    True
    """
    return _estimate("aipw", df, A, Y, W, predictions, read_options(locals()))


@explained_memory_errors()
def _estimate(
    estimator: str, df: Any, A: Hashable, Y: Hashable, W: Any, predictions: Any, options: Options
) -> CausalResult:
    study = prepare_study(df, A, Y, W, options.reading)
    bounds = propensity_bounds(study, options.inference.propensity_bound)
    folds, repeats = assign_folds(study, options.splitting), []
    fitting = replace(options.fitting, own_extensions=("directions",))
    own_outcome_fit = fitting.outcome_learner is None
    for supplied in each_repeat(predictions):
        study, given = with_predictions(df, study, supplied)
        own_outcome_fit &= leaves_own_outcome_fit(study, given)
        repeats += fit_nuisances(study, folds, given, fitting)
    repeats, n_clipped = clip_extreme_predictions(study, repeats)

    call = Call.of(estimator, fitting, options.inference, given.keys() - {"checksum"})
    # Copies, since the user may change a learner before a later refit.
    fitting = replace(fitting, **clone(fitting.learners, safe=False))
    analysis = PointAnalysis(
        study, repeats, bounds, call, estimator == "tmle", n_clipped, fitting, own_outcome_fit
    )
    return CausalResult._checked(analysis, point_cautions)
