"""`survival_tmle`, and the reading of its study."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hapc_causal._runtime.arrays import BoolArray, FloatArray, IntArray
from hapc_causal._runtime.memory import explained_memory_errors
from hapc_causal.causal.call import Call, read_options
from hapc_causal.causal.folds import assign_folds
from hapc_causal.causal.weights import propensity_bounds
from hapc_causal.checks.rows import any_codes, kinds_of_row
from hapc_causal.checks.study import read_study, with_predictions
from hapc_causal.checks.variables import check_restatement
from hapc_causal.data.columns import Column, Numbers
from hapc_causal.data.frames import Rows
from hapc_causal.data.labels import CUT_INTO_LEVELS, code_treatment
from hapc_causal.data.notes import Note, Notes
from hapc_causal.data.predictions import prediction_keys
from hapc_causal.data.study import Outcome, ReadingOptions, Study
from hapc_causal.estimators.survival.analysis import (
    SurvivalAnalysis,
    default_times,
    refuse_late_times,
)
from hapc_causal.estimators.survival.diagnostics import survival_cautions
from hapc_causal.estimators.survival.entry import read_start
from hapc_causal.estimators.survival.follow_up import FollowUp, read_follow_up
from hapc_causal.estimators.survival.hazard_fits import cross_fit_hazards
from hapc_causal.estimators.survival.hazards import Grid
from hapc_causal.estimators.survival.result import SurvivalResult

# A pattern needs this many rows that would not show it by chance, and has few exceptions.
_ENOUGH, _MOST_EXCEPTIONS, _CHAINED_SHARE = 16, 0.05, 0.6
_ROWS_SCANNED = 20_000
# Under a Weibull hazard of shape 3, so many rows end by twice the first time in 1 study of 200.
_MANY_ROWS, _SEVERAL_TIMES = 40, 5


def _sign_of_intervals(rows: Rows, follow_up: FollowUp, study: Study) -> Note | None:
    """Evidence that rows are pieces of a person's follow-up, and not people.

    Every column of the frame is tried, named in the call or not, as the start of an interval and
    as the identifier of a person. So are the index, and the arm and covariates together.
    """
    order = np.arange(len(study.arm))
    if study.cluster is not None:
        order = np.argsort(study.cluster, kind="stable")
    order = order[:_ROWS_SCANNED]
    time, event = follow_up.time[order], follow_up.had(None)[order]
    for name, series in rows.every_column(np.flatnonzero(rows.kept)[order]):
        if _starts_intervals(series, time):
            return Note("starts_intervals", column=name, time=follow_up.time_name)
        # In a cluster the order of the rows serves too, as the time may be an interval's length.
        clocks = [time, order.astype(float)] if name == study.cluster_name else [time]
        if any(_events_come_last(any_codes(series), clock, event) for clock in clocks):
            return Note("events_come_last", column=name)
    groupings = any_codes(study.index.get_level_values(0).to_series()), kinds_of_row(study)
    if any(_events_come_last(group[order], time, event) for group in groupings):
        return Note("events_come_last_in_kind")
    return None


def _starts_intervals(series: pd.Series, stop: FloatArray) -> bool:
    """Whether the column is below the time, and mostly equals the time of the row before."""
    if series.dtype.kind == "m":
        series = series.astype("timedelta64[us]") / pd.Timedelta(days=1)
    if series.dtype.kind not in "iuf":
        return False
    start = series.to_numpy(dtype=np.float64, na_value=np.nan)
    later = start[1:] > start.min()
    continues = np.isclose(start[1:], stop[:-1], rtol=1e-6, atol=0) & (start < stop)[1:]
    chained = np.sum(later & continues)
    enough = max(_ENOUGH / 2, _CHAINED_SHARE * later.sum())
    return bool(chained >= enough and np.mean(start >= stop) <= _MOST_EXCEPTIONS)


def _events_come_last(group: IntArray, time: FloatArray, event: BoolArray) -> bool:
    """Whether events are at the latest time of their group, far more often than by chance."""
    n_others = np.bincount(group)[group] - 1
    if not n_others[event].any():
        return False
    is_last = pd.Series(time).groupby(group).rank(method="max", ascending=False).to_numpy() == 1
    share_earlier = np.searchsorted(np.sort(time), time) / len(time)
    expected = np.sum(1 - share_earlier[event] ** n_others[event])
    return bool(expected >= _ENOUGH and np.sum(~is_last[event]) <= _MOST_EXCEPTIONS * expected)


def _begins_late(follow_up: FollowUp) -> bool:
    """Whether no row ends for a long time, and then many do within as long again."""
    early = follow_up.time < 2 * follow_up.time.min()
    n_event_times = len(np.unique(follow_up.time[early & follow_up.had(None)]))
    return bool(early.sum() >= _MANY_ROWS and n_event_times >= _SEVERAL_TIMES)


@dataclass(frozen=True)
class _TimeToEvent(Outcome):
    follow_up: FollowUp

    def check(self, rows: Rows, study: Study, notes: Notes) -> None:
        follow_up = self.follow_up
        if sign := _sign_of_intervals(rows, follow_up, study):
            column = sign.fields.get("column", follow_up.time_name)
            notes.refuse("start_stop_rows", sign=sign, column=column)
        if follow_up.delayed:
            entry = Numbers(follow_up.entry_name, follow_up.entry.clip(follow_up.start))
            check_restatement(study.columns, entry, notes, "restated_entry")
        # Censoring times are left out, since a date of entry may rightly determine them.
        event_times = np.where(follow_up.had(None), follow_up.time, np.nan)
        check_restatement(study.columns, Numbers(follow_up.time_name, event_times), notes)


def prepare_survival_study(
    df: Any,
    A: Hashable,
    time: Hashable,
    event: Hashable,
    W: Any,
    censored: Any,
    options: ReadingOptions,
    causes: Any = None,
    entry: Hashable = None,
    start: Any = None,
) -> tuple[Study, FollowUp]:
    """Read the study, whose ``outcome`` is whether any event was seen, and its follow-up."""
    from_zero, origin = entry is None and start is None, 0.0

    def select(rows: Rows, treatment: Column) -> None:
        """Find the start, and drop the rows whose follow-up had ended by then."""
        nonlocal origin
        if from_zero:
            return
        follow_up = read_follow_up(rows, time, event, entry, censored, causes, Notes())
        origin = read_start(follow_up, code_arms(treatment, options.reference, Notes()), start)
        reason = Note("ended_by_start", start=follow_up.time_level(origin))
        rows.drop(follow_up.time <= origin, reason)

    def read_outcome(rows: Rows, notes: Notes) -> _TimeToEvent:
        follow_up = read_follow_up(rows, time, event, entry, censored, causes, notes)
        if start is None and follow_up.entry.max() > 0:
            notes.add("start_chosen", start=follow_up.time_level(origin))
        if from_zero and _begins_late(follow_up):
            notes.warn("follow_up_begins_late", column=time, first=follow_up.time.min())
        labels = np.array([*map(repr, follow_up.causes), ""], dtype=object)
        responses = {event: pd.Categorical(labels[follow_up.ending]), time: follow_up.time}
        if entry is not None:
            responses[entry] = follow_up.entry
        follow_up = follow_up.starting_at(origin)
        return _TimeToEvent(
            event, 1.0 * follow_up.had(None), ("censored", "event"), responses, follow_up
        )

    roles = {"time": [time], "event": [event], "entry": [] if entry is None else [entry]}
    code_arms = partial(code_treatment, if_continuous=CUT_INTO_LEVELS)
    study, outcome = read_study(df, A, roles, W, options, read_outcome, code_arms, select)
    return study, outcome.follow_up


@explained_memory_errors()
def survival_tmle(
    df: Any,
    A: Hashable,
    time: Hashable,
    event: Hashable,
    W: Any,
    *,
    entry: Hashable | None = None,
    start: Any = None,
    times: Any = None,
    censored: Any = None,
    causes: Any = None,
    learner: str = "library",
    outcome_learner: Any = None,
    propensity_learner: Any = None,
    censoring_learner: Any = None,
    max_degree: int | str | None = "auto",
    extensions: str | Sequence[str] = "auto",
    n_folds: int = 5,
    n_repeats: int = 1,
    weights: Hashable | None = None,
    cluster: Hashable | None = None,
    strata: Hashable | None = None,
    trial: Any = False,
    reference: Any = None,
    missing_covariates: str = "auto",
    allow: str | Sequence[str] = (),
    propensity_bound: float | str = "auto",
    predictions: Mapping[str, Any] | None = None,
    variance: str = "auto",
    level: float = 0.95,
    random_state: Any = 0,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
) -> SurvivalResult:
    """Estimate risk curves and restricted mean survival by cross-fitted TMLE.

    The estimates are those of a study in which everyone had one arm and nobody was censored.
    They are causal if ``W`` holds every common cause of the event and of either treatment or
    censoring. Competing events are not removed: they stop the event from happening.

    Parameters
    ----------
    df : pandas or polars DataFrame of shape (n_rows, n_columns)
        The data, with one row for each person. It is not changed.
    A : column name
        The treatment at the start of follow-up, with two arms or several.
    time : column name
        From the start of follow-up to the event or to censoring: numbers, or durations, which
        are counted in days.
    event : column name
        How follow-up ended: booleans, codes or text. Each value is a cause, or means censored.
    W : column name or list of them
        The covariates at the start of follow-up: numbers, text, categories or dates.
    entry : column name, default=None
        With delayed entry, when each row came to be at risk, on the scale of ``time``: for
        instance age at entry, where ``time`` is age at exit. By default everyone enters at 0.
    start : number or duration, default=None
        Where the curves begin. Risks are for people who are free of events then, and rows that
        ended by then are dropped. By default 0; or with ``entry``, the first round time at which
        every arm has enough rows at risk.
    times : number, duration or list of them, default=None
        The times to report. By default up to four round ones that the data support. They have no
        effect on the fits, and the result can be asked for others.
    censored : label of ``event``, or list of them, default=None
        What means censored. By default 0, false, no or "censored". For R's coding, in which 2 is
        the event, pass 1.
    causes : label of ``event``, or list of them, default=None
        The values that are events, competing ones included. If one other value is left it means
        censored; if several are, ``censored`` must name them. By default every value that is not
        censored. Several causes must be named, unless they are coded 1, 2 and so on.
    learner : {"library", "pchal", "pchar"}, default="library"
        What fits every nuisance: several bases together, or the paper's with its lasso or ridge.
    outcome_learner : scikit-learn classifier, default=None
        Fits each cause's hazard instead, separately in each arm. It is given a row for each
        person and period, with the covariates and then the period, scaled from 0 to 1.
    propensity_learner : scikit-learn classifier, default=None
        Fits the treatment instead.
    censoring_learner : scikit-learn classifier, default=None
        Fits the hazards of censoring and entry instead, as ``outcome_learner`` does a cause's.
    max_degree : int, None, "auto", "forward", "lookahead" or "global", default="auto"
        The highest interaction order of ``learner``, or the :doc:`rule that chooses it </method>`.
        "forward" is the paper's. "auto" is "lookahead", or "forward" with no extensions.
    extensions : "auto" or sequence of str, default="auto"
        What is :doc:`added to the paper's method </method>`: ``()`` is nothing. "auto" is "knots",
        "stacking" and "random_effects", and for the library also "first_order" and
        "double_selection".
    n_folds : int, default=5
        Folds for cross-fitting. With 1, the models predict the rows they were fitted on.
    n_repeats : int, default=1
        Splits into folds, up to 200. The estimate is their median, and its variance includes their
        spread.
    weights : column name, default=None
        Sampling weights. Their scale does not matter, so they cannot be a table's counts.
    cluster : column name, default=None
        Marks rows that are not independent of each other.
    strata : column name, default=None
        The strata of a survey. The variance is taken within them.
    trial : bool, float, column name or dict, default=False
        Says that ``A`` was :doc:`randomised </trials>`, as in :func:`tmle`.
    reference : level of ``A``, default=None
        The arm that the others are compared with. By default 0, false or no, else the first.
    missing_covariates : {"auto", "keep", "drop", "raise"}, default="auto"
        What to do with rows that lack a covariate.
        "auto" keeps them, unless their gaps would clearly leave confounding.
    allow : str or list of str, default=()
        The codes of :doc:`checks </checks>` whose findings are intended. The summary records them.
    propensity_bound : float or "auto", default="auto"
        The lower bound on a row's probability of being in an arm and uncensored, divided by the
        arm's overall probability of being uncensored. "auto" is as in :func:`tmle`.
    predictions : dict, default=None
        Propensities made elsewhere: "g1", and with more arms "g2" and so on,
        each a column name or an array of shape (n_rows,).
    variance : {"auto", "influence", "jackknife"}, default="auto"
        As in :func:`tmle`. With no covariates, "influence" gives Greenwood's standard error.
    level : float, default=0.95
        The confidence level, of intervals and of bands.
    random_state : int, numpy generator or None, default=0
        Seeds the folds and the learners.
    n_jobs : int, default=None
        Fits to run at once. By default every core, or what ``joblib.parallel_config`` says. The
        numbers do not depend on it.
    progress : bool or "auto", default="auto"
        Whether to show a bar. "auto" shows one for long work in a terminal or a notebook.

    Returns
    -------
    SurvivalResult
        The estimates, curves and diagnostics. Print it for a summary.

    Raises
    ------
    ValueError
        If one of ``times`` is past the end of an arm's follow-up, or past a stretch in which nobody
        in an arm is at risk.

    Warns
    -----
    HAPCWarning
        If rows were dropped, values were recoded, or an interval is in doubt.

    Notes
    -----
    **Times.** A missing time or event, a negative time and a calendar offset are errors. An event
    that ties with censoring is counted as seen, and events at time 0 count. Times that agree to
    eleven digits are tied, and single precision is read as the decimal that it stands for.
    Differences of single-precision ages are too blurred for that: round them.

    **Start-stop rows** are found if a column of the frame starts where the row before stopped, or
    if events fall only on the last row of each group. A group is a value of any column or of the
    index, or a pattern of arm and covariates. The first 20,000 rows are searched. Keep each
    person's first treatment and covariates, with the last time and ending.

    **The latest time** that the data support is the last at which, in every arm, the chance of
    being uncensored is at least 5%; at least 10 rows are at risk, unless that chance is at least a
    half; and at most 5% of rows have a fitted chance below 5%. With ``entry``, the chance is that
    of being under observation, over its highest value so far.

    **Your own learners** are fitted in each arm, to a row for each person and period, which is up
    to 50 times as long as the data. The columns are the covariates and then the period, scaled from
    0 to 1. Each period's level is set afterwards.

    **The fits.**

    - There are about 2.5 n^(1/3) periods. Exact times are kept within a period, since rounding
      censoring to the grid would bias the risk. With no covariates and ``n_folds=1`` the result is
      Kaplan and Meier's, or Aalen and Johansen's, and ``variance="influence"`` gives Greenwood's
      error times √(n / (n - 1)).
    - A hazard is PCHAR on the first-order basis or, with ``learner="pchal"`` or "pchar", on the
      paper's. The components are crossed with the arm, and with a line and a parabola in time, so
      that effects can fade or reverse. No table of person-periods is formed.
    - There is one fit, with a ridge penalty for each kind of column, chosen by marginal likelihood.
      It costs about as much as one member of a stack. With "pchal", each penalty becomes the lasso
      of the same prior variance.
    - Knots are searched for in the events, and in their sum with the treatment, since a confounder
      can be too faint to show in either alone. The events' knots are also offered to censoring.
    - A cause's penalties are divided by 4: its bias reaches the estimate, while its noise mostly
      averages out. The weights amplify the noise of censoring, so its change with arm and time is
      shrunk 4 times more.
    - Oversampled events are reweighted, and the odds corrected afterwards. Otherwise nothing holds
      the hazard down near an isolated case.
    - Past 6,000 training rows, a hazard is fitted to about max(6,000, 30 √n) of them, favouring
      events. Targeting and the variance use every row.
    - Censoring's odds are scaled, in each arm and period, so that the rows that stay take on the
      weight of those that left.
    - The bound is on the probability of the arm and of being uncensored, over the arm's overall
      probability of being uncensored. Censoring that is heavy for everyone is well estimated, and
      bounding it would understate the error.
    - A band always has exact limits, since a curve starts with few events and a band's level is far
      out in the tails.

    With repeats, each number is a median, so the causes' risks add up only nearly.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from hapc_causal import survival_tmle
    >>> rng = np.random.default_rng(0)
    >>> df = pd.DataFrame({"age": rng.uniform(40, 80, 500)})
    >>> df["treated"] = rng.uniform(20, 100, 500) < df["age"]
    >>> death = rng.exponential(np.exp(5 - df["age"] / 20 + df["treated"]))
    >>> dropout = rng.uniform(0, 20, 500)
    >>> df["years"], df["died"] = np.minimum(death, dropout), death <= dropout
    >>> result = survival_tmle(df, "treated", "years", "died", ["age"], times=5)
    >>> result.risk(5)["RR"].ci[1] < 1 and result.rmst(5)["ATE"].ci[0] > 0
    True
    """
    reading, splitting, fitting, inference = read_options(locals())
    fitting = replace(fitting, own_extensions=("double_selection",))

    study, follow_up = prepare_survival_study(
        df, A, time, event, W, censored, reading, causes, entry, start
    )
    if times is not None:
        times = follow_up.read_times(times, "times")
        refuse_late_times(study, follow_up, times)
    bounds = propensity_bounds(study, propensity_bound)
    allowed = prediction_keys("propensity", len(study.arms))
    if isinstance(predictions, Mapping) and not predictions.keys() <= allowed.keys():
        raise ValueError(
            f"For a time to an event, predictions takes only the propensity: {', '.join(allowed)}. "
            "To fit the hazards in your own way, pass outcome_learner or censoring_learner."
        )
    study, given = with_predictions(df, study, predictions)
    grid, folds = Grid.of(follow_up), assign_folds(study, splitting)
    repeats = tuple(cross_fit_hazards(study, follow_up, grid, folds, given, fitting))

    call = Call.of("survival_tmle", fitting, inference, given)
    analysis = SurvivalAnalysis(study, repeats, bounds, call, follow_up, grid)
    latest, chosen = analysis.latest_supported(), times is None
    if chosen:
        times = default_times(study, follow_up, latest)
        note = Note("times_chosen", times=list(map(follow_up.time_level, times)))
        study = replace(study, notes=(note, *study.notes))
    times = tuple(times.tolist())
    analysis = replace(analysis, study=study, times=times, chosen=chosen, latest=latest)
    return SurvivalResult._checked(analysis, survival_cautions)
