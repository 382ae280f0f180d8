"""The entry point for a treatment that changes over time."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hapc_causal._runtime.memory import explained_memory_errors
from hapc_causal.causal.call import Call, read_options
from hapc_causal.causal.folds import assign_folds
from hapc_causal.data.frames import Frame
from hapc_causal.data.notes import Note
from hapc_causal.estimators.longitudinal.analysis import (
    LongitudinalAnalysis,
    last_followed,
    truncation_bounds,
)
from hapc_causal.estimators.longitudinal.diagnostics import longitudinal_cautions
from hapc_causal.estimators.longitudinal.long_table import Columns, LongTable
from hapc_causal.estimators.longitudinal.nuisances import fit_sequence, join_groups
from hapc_causal.estimators.longitudinal.panel import History, Panel, find_period
from hapc_causal.estimators.longitudinal.result import LongitudinalResult
from hapc_causal.estimators.longitudinal.strategies import Strategies, read_strategies


@explained_memory_errors()
def longitudinal_tmle(
    df: Any,
    A: Hashable,
    W: Any,
    L: Any,
    *,
    id: Hashable,
    period: Hashable,
    Y: Hashable | None = None,
    event: Hashable | None = None,
    causes: Any = None,
    strategies: Mapping[Any, Any] | None = None,
    times: Any = None,
    history: int | str = "auto",
    gaps: str = "raise",
    learner: str = "library",
    outcome_learner: Any = None,
    propensity_learner: Any = None,
    censoring_learner: Any = None,
    max_degree: int | str | None = "auto",
    extensions: str | Sequence[str] = "auto",
    n_folds: int | str = "auto",
    n_repeats: int = 1,
    weights: Hashable | None = None,
    cluster: Hashable | None = None,
    strata: Hashable | None = None,
    reference: Any = None,
    outcome_reference: Any = None,
    missing_covariates: str = "auto",
    allow: str | Sequence[str] = (),
    propensity_bound: float | str = "auto",
    variance: str = "auto",
    level: float = 0.95,
    random_state: Any = 0,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
) -> LongitudinalResult:
    """Estimate the outcome had everyone followed each of several strategies of treatment.

    Each period runs: covariates, treatment, censoring, outcome. Someone is censored where their
    outcome is blank, or where their rows stop with no event. The estimates are causal if the
    history holds every confounder of treatment and of censoring, and people with any history could
    have followed each strategy.

    Parameters
    ----------
    df : pandas or polars DataFrame of shape (n_rows, n_columns)
        A row for each person and period, in any order. It is not changed.
    A : column name
        The period's treatment, with two levels or several.
    W : column name or list of them
        The covariates that are fixed at entry. Any of a person's rows may hold them.
    L : column name or list of them
        The covariates that vary, as measured before the period's treatment. A missing value is
        carried forward.
    id, period : column names
        The person, and the period: numbers, dates or ordered labels, which all people share.
    Y : column name, default=None
        A continuous or binary outcome, read in the last period.
    event : column name, default=None
        Instead of ``Y``: 0 for no event in the period, or its cause. Several causes compete.
    causes : label of ``event``, or list of them, default=None
        The values that are events. Several must be named, unless they are coded 1, 2 and so on.
    strategies : dict, default=None
        From a name to a :doc:`rule </longitudinal>`; the first is the reference. A rule is a level
        of ``A``; a list with a level for each period; a column of levels; a function of the rows so
        far; or None for the natural course. A missing value leaves the treatment as observed. By
        default each level throughout, named "never" and "always" if ``A`` is yes/no.
    times : period or list of them, default=None
        With ``event``, the periods by whose end the risks are wanted; by default all. With ``Y``,
        the one period in which it is read; by default the last.
    history : "auto", "all" or int, default="auto"
        How many earlier periods each model sees. "auto" is two, and a summary of the rest.
    gaps : {"raise", "carry", "censor"}, default="raise"
        What to do with a skipped period, or a blank treatment or event before a person's last row:
        refuse it, carry the last values forward, or end their follow-up there.
    learner : {"library", "pchal", "pchar"}, default="library"
        What fits every nuisance, as in :func:`tmle`.
    outcome_learner : scikit-learn estimator, default=None
        Fits each period's regression and the hazards instead, separately for each treatment. A
        classifier must take ``sample_weight``.
    propensity_learner, censoring_learner : scikit-learn classifiers, default=None
        Fit the treatment, and censoring, instead.
    max_degree, extensions
        As in :func:`tmle`.
    n_folds : int or "auto", default="auto"
        Folds of people, for cross-fitting. "auto" is 5, or with one period that of :func:`tmle`.
    n_repeats, weights, cluster, strata, reference
        As in :func:`tmle`. The columns must be the same in all of a person's rows.
    outcome_reference : level of ``Y`` or ``event``, default=None
        The level that is not an event. By default 0, false or no.
    missing_covariates : {"auto", "keep", "drop", "raise"}, default="auto"
        What to do with people who lack one of ``W``. "raise" also refuses gaps in ``L``.
        "auto" keeps them, unless their gaps would clearly leave confounding.
    allow : str or list of str, default=()
        The codes of :doc:`checks </checks>` whose findings are intended. The summary records them.
    propensity_bound : float or "auto", default="auto"
        The lower bound on the cumulative probability of following a strategy, uncensored. "auto" is
        the smaller of 5 / (√n ln n) and the share who do, times 0.1 ** (1 / n_periods).
    variance, level, random_state, n_jobs, progress
        As in :func:`tmle`. Only the variance "influence" truncates the whole product.

    Returns
    -------
    LongitudinalResult
        The estimates and their diagnostics. Print it for a summary.

    Warns
    -----
    HAPCWarning
        If values were carried forward or recoded, few follow a strategy, or the interval is
        otherwise in doubt.

    Notes
    -----
    **The table.** Rows with no treatment after a person's follow-up are ignored. A last period with
    no treatment at all is the outcome's visit. A first period with none is refused: put what it
    measured in ``W``. A column of ``L`` may be blank for everyone until some period, as a lag is. A
    last row with the event 0 says that the person lived through that period, and a blank that
    nobody knows. A repeated period, a row after an event, a late entry or a ``W`` that varies is an
    error, which names a person who has the fault. A yes/no ``Y`` that ends follow-up is refused:
    pass it as ``event``.

    **Labelled periods** are put in the order of their numbers: "day -7", "baseline" (which is 0),
    "day 3"; or "2020Q4", "2021Q1". Labels that may count down ("t-3", "lag2"), mixed units and
    labels with no number are refused. Number those yourself, or pass an ordered categorical. An
    alphabetical one is read as plain labels, because pandas gives that order unasked.

    **A function** is called for each period, with a pandas frame of ``id``, ``period``, ``W``,
    ``L`` and ``A`` for those who reach it. If it reads another column, that is added to ``L``, with
    a warning. It may return one treatment, or one for each row or person. A Series or dict is
    matched by its labels, and an array for each person is in the order of ``groupby(id)``. It is
    refused if it never returns a treatment, returns one value for everybody after reading their
    rows, answers for rows that it was not shown, or does arithmetic on the present treatment. To
    check that, it is called again on changed frames. A comparison with the blank treatment is false
    for everybody, and cannot be noticed.

    **A column** of assigned treatments is adjusted for, so its strategy has its own fits. For "as
    observed", leave it blank and do not copy the treatment, which the models would have to learn.

    A strategy that nobody follows is refused. If its last followers all have an event, its risk is
    1 from then on, as in a Kaplan-Meier curve. Periods after the last of ``times`` are not used.

    **The fits.** Treatment, censoring and each cause's hazard are modelled on all periods together.
    Treatment has one model for the first period and one after each level, since starting is not
    continuing. Where one value is far commoner than the rest, PCHAL and PCHAR are fitted to a
    weighted sample of its rows: eight for each other row, and at least as many as there are people.

    The regressions of several strategies, horizons and causes nearly agree, so they share their
    fits. Of the horizons ahead, n^(1/6) evenly spaced ones are fitted (at least three, with the
    last), and the others are linear combinations of those. Your own ``outcome_learner`` fits each
    such regression. PCHAL and PCHAR fit up to n^(1/5) of their principal components. The first gets
    the whole library, as does any with over 1/√n of their variance or, for risks, of the event's.
    The rest are fitted additively. Each risk curve is made monotone by isotonic regression.

    **Truncation.** The default bound falls with the number of periods, since products of many
    probabilities spread more widely. The standard errors truncate each probability but not their
    product, which would hide how few people an estimate rests on. With one period, the estimate and
    interval are those of :func:`tmle`.

    Examples
    --------
    Treatment eases an illness, and the ill are likelier to be treated.

    >>> import numpy as np, pandas as pd
    >>> from hapc_causal import longitudinal_tmle
    >>> rng, drug, visits = np.random.default_rng(0), np.zeros(600), []
    >>> for visit in (1, 2):
    ...     ill = rng.binomial(1, 0.7 - 0.4 * drug)
    ...     drug = rng.binomial(1, 0.3 + 0.4 * ill)
    ...     visits.append(pd.DataFrame(dict(id=range(600), visit=visit, ill=ill, drug=drug)))
    >>> visits[1]["pain"] = 5 * ill - drug + rng.normal(size=600)
    >>> df = pd.concat(visits)
    >>> result = longitudinal_tmle(df, "drug", [], ["ill"], id="id", period="visit", Y="pain")
    >>> round(result["ATE"].estimate)
    -3
    """
    reading, splitting, fitting, inference = read_options(locals())

    frame, wanted = Frame(df), _list_times(times, one_only=Y is not None)
    names = Columns(A, frame.list_names(W), frame.list_names(L, "L"), id, period, Y, event, causes)
    table = LongTable(df, names, reading, gaps, wanted[0] if wanted and event is None else None)
    rules = read_strategies(strategies, table)
    study, panel = table.read()
    if panel.n_decisions > 1 and n_folds == "auto":
        splitting = replace(splitting, n_folds=5)
    rules = replace(rules, assigned_treatment=rules.assigned_treatment[:, study.kept])
    folds = assign_folds(study, splitting)
    study = replace(study, arm=np.zeros_like(study.arm), arm_levels=(None,))

    horizons = _horizons(panel, rules, wanted)
    if wanted:
        panel, rules = _until(horizons[-1] + 1, panel, rules)
    past = History.of(history, len(panel.periods))
    bounds = truncation_bounds(study, panel, rules, propensity_bound)
    repeats = join_groups(
        fit_sequence(study, panel, rules, arms, horizons, past, folds, fitting)
        for arms in rules.fitted_together
    )
    if not wanted and len(horizons) > 1 and horizons[-1] < len(panel.periods) - 1:
        note = Note("curves_end_early", time=panel.period_level(horizons[-1]))
        study = replace(study, notes=(*study.notes, note))
    call = Call.of("longitudinal_tmle", fitting, inference)
    analysis = LongitudinalAnalysis(
        study, repeats, bounds, call, panel, rules, past, gaps, horizons, chosen=not wanted
    )
    return LongitudinalResult._checked(analysis, longitudinal_cautions)


def _until(stop: int, panel: Panel, rules: Strategies) -> tuple[Panel, Strategies]:
    """The first ``stop`` periods. What happens later has no bearing on their risks."""
    arrays = {name: getattr(panel, name)[:, :stop] for name in ("treatment", "ending", "varying")}
    n_decisions = min(panel.n_decisions, stop)
    panel = replace(panel, periods=panel.periods[:stop], n_decisions=n_decisions, **arrays)
    return panel, replace(rules, assigned_treatment=rules.assigned_treatment[..., :stop])


def _list_times(times: Any, *, one_only: bool) -> list[Any]:
    if times is None:
        return []
    wanted = list(times) if pd.api.types.is_list_like(times) else [times]
    if not wanted or (one_only and wanted[1:]):
        raise ValueError("times must name one period with Y=, and one or more with event=.")
    return wanted


def _horizons(panel: Panel, rules: Strategies, wanted: list[Any]) -> tuple[int, ...]:
    """The positions of the ``wanted`` periods; by default, of all that every strategy reaches."""
    last = last_followed(panel, rules)
    horizons = sorted({find_period(panel.periods, one, "times") for one in wanted})
    if not horizons:
        horizons = list(range(max(min(last), 0) + 1)) if panel.causes else [len(panel.periods) - 1]
    if horizons[-1] > min(last):
        earlier = ", or an earlier period in times=" if min(last) >= 0 else ""
        raise ValueError(
            f"Nobody follows the strategy {rules.arm_levels[int(np.argmin(last))]!r}, uncensored, "
            f"through {panel.period_level(min(last) + 1)}, so the data say nothing of it. Pass "
            "strategies= that are closer to what happened, such as None for the natural course"
            f"{earlier}."
        )
    return tuple(horizons)
