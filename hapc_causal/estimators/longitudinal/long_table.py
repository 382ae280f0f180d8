"""Reading the long table, with a row for each person and period."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from itertools import permutations
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hapc_causal._runtime.arrays import BoolArray, FloatArray, IntArray
from hapc_causal.checks.reliability import FEW_EVENTS
from hapc_causal.checks.study import read_study
from hapc_causal.checks.variables import check_overlap, check_restatement, note_strays
from hapc_causal.data.columns import (
    Categories,
    Column,
    Numbers,
    as_measurement,
    read_column,
    read_identifiers,
    read_quantity,
    stored,
)
from hapc_causal.data.covariates import encode_covariates
from hapc_causal.data.frames import Frame, Rows
from hapc_causal.data.labels import (
    CUT_INTO_LEVELS,
    as_categories,
    check_spellings,
    code_treatment,
    find_causes,
    read_event,
)
from hapc_causal.data.notes import Level, Notes, Refusal
from hapc_causal.data.study import Outcome, ReadingOptions, Study, read_outcome
from hapc_causal.data.text import find_level, level_key
from hapc_causal.estimators.longitudinal.panel import (
    CENSORED,
    Layout,
    Panel,
    carried_from,
    find_period,
    read_layout,
)
from hapc_causal.hal.spec import check_choice
from hapc_causal.report.wording import warn_of

GAPS = ("raise", "carry", "censor")


class FollowUp(NamedTuple):
    """The fields of `Panel`. A person with no treatment in the first period has -1 throughout."""

    treatment: IntArray
    ending: IntArray
    n_decisions: int


def code_events(
    events: Categories, causes: Any, no_event: Any, notes: Notes
) -> tuple[IntArray, tuple[Any, ...]]:
    """Each row's ``ending``, as in `Panel`, and the causes."""
    label = find_level(events.levels, "censored")
    if label is not None and level_key(no_event) != "censored":
        notes.add("censored_label", column=events.name)
        events = events.keeping([code for code in range(len(events.levels)) if code != label])
    found = find_causes(events, causes, no_event, "outcome_reference", notes)
    endings = np.where(events.missing, CENSORED, events.keeping(found).codes + 1)
    return endings, tuple(events.levels[code] for code in found)


def read_follow_up(
    layout: Layout,
    treatment: IntArray,
    ending: IntArray,
    has_outcome: BoolArray,
    names: "Columns",
    gaps: str,
    notes: Notes,
) -> FollowUp:
    """Find where each person's follow-up ends, and apply the option ``gaps``.

    The arrays are by person and period. A treatment or an ending that is missing is -1.
    """
    A, treatment, periods = names.A, treatment.copy(), np.arange(treatment.shape[1])
    after_event = np.cumsum(ending > 0, axis=1) - (ending > 0) > 0
    if (late := after_event & (treatment >= 0)).any():
        advice = "Each person's rows must end with their first event, so drop the later ones."
        if ((ending == ending[:, :1]) | (layout.row < 0)).all():
            advice = (
                "It is the same in all of a person's rows, so it seems to say whether they ever "
                "had the event. Keep it in their last row, and mark the others as having none."
            )
        raise ValueError(
            f"There is a row after an event in {names.event!r}: {layout.name(late)}. {advice}"
        )
    has_outcome = np.where(after_event, False, has_outcome)
    n_decisions = len(periods) - int(len(periods) > 1 and (treatment[:, -1] < 0).all())
    if n_decisions < len(periods):
        treatment[has_outcome[:, -1], -1] = 0
        notes.add("outcome_visit")

    last = carried_from((treatment >= 0) | has_outcome)[:, -1:].clip(0)
    present, has_row = periods <= last, layout.row >= 0
    if n_blank := int(np.sum(has_row & ~present)):
        notes.add("rows_after_follow_up", n=n_blank)
    skipped, untreated = present & ~has_row, present & has_row & (treatment < 0)
    unknown = has_row & (periods < last) & (ending == CENSORED)
    problems = {
        "A period is skipped: there is no row for": skipped,
        f"The treatment {A!r} is missing for": untreated,
        "The event is blank, though later rows follow, for": unknown,
    }
    if (treatment[:, 0] < 0).all():
        raise ValueError(
            f"Nobody has a treatment {A!r} in the first period, {layout.periods[0]}. If that is "
            "the visit of entry, drop its rows, and put what it measured in W. But if each row has "
            f"the treatment since the visit before, move {A!r} one row earlier, so that it follows "
            "the row's covariates."
        )
    for problem, marked in problems.items():
        if gaps == "raise" and marked.any():
            raise ValueError(
                f"{problem} {layout.name(marked)}. Fill it in; or pass gaps='carry' to carry the "
                "last values forward, or gaps='censor' to end follow-up there."
            )
    if gaps == "censor":
        stopped = np.cumsum(skipped | untreated, axis=1) + np.cumsum(unknown, axis=1) - unknown
        present = present & (stopped == 0)
    elif untreated[:, 0].any():
        raise ValueError(
            f"The treatment {A!r} is missing for {layout.name(untreated[:, :1])}, and there is no "
            "earlier one to carry forward. Fill it in, or drop those people."
        )
    else:
        treatment = np.take_along_axis(treatment, carried_from(treatment >= 0), axis=1)
        ending = np.where(skipped | unknown, 0, ending)
    if n_people := int((skipped | untreated | unknown).any(axis=1).sum()):
        n_events = np.sum((ending > 0) & ~after_event & ~present)
        notes.warn(
            "gaps_censored" if gaps == "censor" else "gaps_carried", n=n_people, n_events=n_events
        )
    treatment[:, n_decisions:] = treatment[:, n_decisions - 1 : n_decisions]
    return FollowUp(np.where(present, treatment, -1), np.where(present, ending, 0), n_decisions)


# With fewer people than this on one side, the folds are not balanced on the last treatment.
_FEWEST_TO_BALANCE = 10


@dataclass(frozen=True)
class Columns:
    """The names that the call gives to the columns of the long table, and to the causes."""

    A: Hashable
    W: list[Hashable]
    L: list[Hashable]
    id: Hashable
    period: Hashable
    Y: Hashable
    event: Hashable
    causes: Any

    def __post_init__(self) -> None:
        if (self.Y is None) == (self.event is None):
            raise ValueError(
                "Pass exactly one of Y=, for an outcome in the last period, and event=, for what "
                "happened in each."
            )

    @property
    def outcome(self) -> Hashable:
        return self.event if self.Y is None else self.Y


@dataclass(frozen=True)
class _OutcomeOverTime(Outcome):
    check_over_time: Callable[[Study, Notes], None]

    def check(self, rows: Rows, study: Study, notes: Notes) -> None:
        self.check_over_time(study, notes)


class LongTable:
    """The user's table, arranged by person and period."""

    def __init__(
        self, df: Any, names: Columns, options: ReadingOptions, gaps: str, end: Any = None
    ) -> None:
        """``end`` is the period whose ``Y`` is the outcome, if not the last."""
        check_choice("gaps", gaps, GAPS)
        self.frame, self.names, self.options, self.notes = Frame(df), names, options, Notes()
        roles = {"A": [names.A], "event" if names.Y is None else "Y": [names.outcome]}
        roles |= {"id": [names.id], "period": [names.period], "W": names.W, "L": names.L}
        self.rows = Rows(self.frame, roles | options.roles, self.notes)
        layout = read_layout(self.rows, names.id, names.period, names.A, self.notes)

        column = read_column(self.rows.of(names.A), names.A, self.notes)
        if column.missing.all():
            raise ValueError(f"The treatment {names.A!r} is missing in every row.")
        # Use one row for each person and level, so that a note on the levels counts people.
        given = pd.factorize(stored(column))[0]
        first = ~pd.DataFrame({0: layout.person, 1: given}).duplicated().to_numpy() & (given >= 0)
        arms = code_treatment(column.take(first), options.reference, self.notes, CUT_INTO_LEVELS)
        recode = np.full(given.max() + 2, -1)
        recode[given[first]] = arms.codes
        codes = recode[given]
        self.levels, self.causes = tuple(arms.levels), tuple[Any, ...]()
        self.numeric_levels = all(isinstance(level, Real) for level in self.levels)
        if names.Y is None:
            events = read_event(self.rows, names.event, self.notes)
            endings, self.causes = code_events(
                events, names.causes, options.outcome_reference, self.notes
            )
            known = endings >= 0
        else:
            known = ~self._outcome_by_row().missing
            endings = np.zeros(len(known), dtype=np.intp)

        self.periods_given = layout.periods
        self.layout = layout = _until(layout, (codes >= 0) | known, end)
        has_outcome = layout.spread(known, False)
        if names.Y is not None:
            self._keep_last_outcome(has_outcome)
        arrays = layout.spread(codes, -1), layout.spread(endings, 0), has_outcome
        try:
            self.follow_up = read_follow_up(layout, *arrays, names, gaps, self.notes)
        except ValueError:
            # Labels that were read the wrong way round would explain the error, so they come first.
            warn_of([one for one in self.notes.warnings if isinstance(one, Refusal)], options.allow)
            raise

    def read(self) -> tuple[Study, Panel]:
        """The study, with a row for each person, and their follow-up.

        The study's arms are whether the last treatment was the reference. They stratify the folds.
        """
        names, (treatment, ending, n_decisions) = self.names, self.follow_up
        columns = [
            as_measurement(read_column(self.rows.of(name), name, self.notes), self.notes)
            for name in names.L
        ]
        varying, sequences, n_carried = self._read_varying(columns)

        def read_own(rows: Rows, notes: Notes) -> Outcome:
            notes.messages[:0], notes.warnings[:0] = self.notes.messages, self.notes.warnings
            if names.Y is None:
                had = 1.0 * (ending[rows.kept].max(axis=1) > 0)
                outcome = Outcome(names.event, had, (0, 1), {})
            else:
                outcome = read_outcome(names.Y, self.options, rows, notes)
            # The checks compare people by their sequences, and look at their first treatment.
            responses: dict[Hashable, Any] = {names.A: 1.0 * treatment[rows.kept, 0]}
            responses[names.outcome] = outcome.values
            for name, values in sequences.items():
                responses[name, "sequence"] = _hash_sequences(values)[rows.kept]
            fields = vars(replace(outcome, responses=responses))
            return _OutcomeOverTime(**fields, check_over_time=partial(self._check, columns))

        people, roles = self._people(), {"Y": [names.outcome]}
        study, _ = read_study(people, names.A, roles, names.W, self.options, read_own, _as_arms)
        kept, layout = study.kept, self.layout
        rows, owners = layout.row[kept], np.full(len(self.frame.index), -1)
        owners[np.flatnonzero(self.rows.kept)[rows[rows >= 0]]] = np.nonzero(rows >= 0)[0]
        panel = Panel(
            layout.ids[kept].reset_index(drop=True),
            names.id,
            layout.periods,
            names.period,
            treatment[kept],
            self.levels,
            ending[kept],
            study.observed,
            self.causes,
            names.outcome,
            varying[kept],
            names.L,
            n_decisions,
            n_carried,
            pd.Series(owners, self.frame.index.copy(deep=True)),
        )
        in_frame, positions = tuple(self.frame.names), self.rows.positions
        return replace(study, unit="person", column_names=in_frame, positions=positions), panel

    def source_rows(self, column: Column) -> IntArray:
        """The row that holds each person's latest value by each period, or -1."""
        latest = carried_from(self.layout.spread(~column.missing, False))
        return np.where(latest < 0, -1, np.take_along_axis(self.layout.row, latest, axis=1))

    def add_varying(self, name: Hashable) -> None:
        self.rows.positions[name] = self.frame.find(name, "L", self.notes)
        self.names = replace(self.names, L=[*self.names.L, name])

    def level(self, level: int) -> Level:
        """A level of the treatment, with the number of people who ever had it."""
        n_people = np.sum((self.follow_up.treatment == level).any(axis=1))
        return Level(self.names.A, self.levels[level], max(n_people, 1))

    def _keep_last_outcome(self, has_outcome: BoolArray) -> None:
        Y, final = self.names.Y, self.layout.periods[-1]
        if not has_outcome[:, -1].any():
            raise ValueError(
                f"The outcome {Y!r} is blank in every row of the last period, {final}. Put it "
                "there, or name the period that has it with times=."
            )
        if has_outcome[:, :-1].any():
            n_lost = int(np.sum(has_outcome.any(axis=1) & ~has_outcome[:, -1]))
            if _is_event(self.layout.spread(self._outcome_by_row().values, np.nan)):
                self.notes.refuse("event_as_final_outcome", column=Y, n=n_lost)
            elif n_lost:
                self.notes.warn("outcome_only_earlier", column=Y, n=n_lost)
            else:
                self.notes.add("earlier_outcomes_unused", column=Y)
        has_outcome[:, :-1] = False

    def _read_varying(self, columns: list[Column]) -> tuple[FloatArray, dict[Hashable, Any], int]:
        """The panel's ``varying`` and ``n_carried``, and each column by person and period."""
        names, layout, (treatment, ending, n_decisions) = self.names, self.layout, self.follow_up
        present, periods = treatment >= 0, np.arange(len(layout.periods))
        blocks, ages, n_carried = [np.empty((*present.shape, 0))], {}, 0
        by_name: dict[Hashable, Any] = {names.A: treatment, names.outcome: ending}
        for column in columns:
            note_strays(column, self.notes)
            encoded = encode_covariates([column], len(column.missing), self.notes)
            source = self.source_rows(column)
            blocks.append(np.where(source[..., None] < 0, np.nan, encoded[source]))
            by_name[column.name] = blocks[-1] @ np.arange(1, encoded.shape[1] + 1)
            age = periods - carried_from(layout.spread(~column.missing, False))
            # A value is not missing before anyone has one, as with a lag in the first period.
            begun = source.max(axis=0) >= 0
            due = (periods < n_decisions) & (begun | ~begun[:n_decisions].any())
            blocks[-1][:, ~begun & ~due] = pd.DataFrame(encoded).mean().to_numpy()
            age = age * (present & due)
            if age.any():
                ages[age.tobytes()] = age[..., None]
                n_carried += int(np.count_nonzero(age))
                if self.options.missing_covariates == "raise":
                    raise ValueError(
                        f"{column.name!r} is missing for {layout.name(age > 0)}. Impute it, or "
                        "pass missing_covariates='keep'."
                    )
                self.notes.warn("carried_forward", column=column.name, n=np.count_nonzero(age))
        return np.concatenate([*blocks, *ages.values()], axis=2), by_name, n_carried

    def _check(self, L: list[Column], study: Study, notes: Notes) -> None:
        """Give the general checks the rows of the periods. `read_study` sees only the people."""
        names, (treatment, ending, n_decisions) = self.names, self.follow_up
        treatment, ending, rows = (one[study.kept] for one in (treatment, ending, self.layout.row))
        recorded = (rows >= 0) & (treatment >= 0)
        person, period = cells = np.nonzero(recorded)
        responses = {
            names.A: pd.Categorical(treatment[cells]),
            names.outcome: study.outcome[person],
        }
        for name in [names.A, *names.W, *names.L]:
            # Within periods, since one person's rows are not independent.
            check_spellings(self.rows.of(name).iloc[rows[cells]], name, responses, notes, period)

        cells = np.nonzero(recorded[:, :n_decisions])
        L, first = [column.take(rows[cells]) for column in L], cells[1] == 0
        outcomes = [self._outcome_by_row().values[rows[cells]]] if names.event is None else []
        outcomes += [1.0 * (ending[cells] == k + 1) for k in range(len(self.causes))]
        for values in outcomes:
            check_restatement(L, Numbers(names.outcome, values), notes)
        # Later treatments may rightly follow from a covariate that holds the one before.
        first_treatment = Numbers(names.A, 1.0 * treatment[cells][first])
        check_overlap([column.take(first) for column in L], first_treatment, study.cluster, notes)
        # Only events count, since a date of entry may rightly determine the period of censoring.
        event_period = np.where(ending.max(axis=1) > 0, ending.argmax(axis=1), np.nan)
        check_restatement(study.columns, Numbers(names.period, event_period), notes)

    def _outcome_by_row(self) -> Numbers:
        """``Y`` in every period, with codes in place of any labels."""
        outcome = read_quantity(self.rows.of(self.names.Y), self.names.Y, Notes())
        return Numbers(outcome.name, stored(outcome))

    def _people(self) -> pd.DataFrame:
        """A row for each person, labelled as their first row is."""
        names, layout, (treatment, ending, _) = self.names, self.layout, self.follow_up
        roles = {"W": names.W} | self.options.roles
        fixed = {name: self._baseline(name, option) for option in roles for name in roles[option]}
        complete = (treatment[:, -1] >= 0) & (layout.row[:, -1] >= 0)
        fixed[names.outcome] = self.rows.of(names.outcome).iloc[layout.row[:, -1]].where(complete)
        seen = np.ones(len(ending), dtype=bool)
        if names.Y is not None:
            seen = ~read_quantity(fixed[names.Y], names.Y, Notes()).missing
        last = treatment[np.arange(len(ending)), (treatment >= 0).sum(axis=1) - 1] > 0
        balanced = np.bincount(last[seen], minlength=2).min() >= _FEWEST_TO_BALANCE
        fixed[names.A] = pd.Series(np.where(treatment[:, 0] < 0, np.nan, last & balanced))
        return side_by_side(fixed).set_axis(self.frame.index[self.rows.kept][layout.row[:, 0]])

    def _baseline(self, name: Hashable, option: str) -> pd.Series:
        """Each person's one value, which any of their rows may hold."""
        series, layout = self.rows.of(name), self.layout
        if option in ("cluster", "strata"):
            codes = read_identifiers(series, name, Notes())
        else:
            codes = pd.factorize(stored(read_column(series, name, Notes())))[0]
        codes, people = layout.spread(codes, -1), np.arange(len(layout.row))
        first = (codes >= 0).argmax(axis=1)
        if (changed := (codes >= 0) & (codes != codes[people, first, None])).any():
            way_out = "Move it to L, or give" if option == "W" else "Give"
            raise ValueError(
                f"{option}: {name!r} must be the same in all of a person's rows, but it changes "
                f"for {layout.name(changed)}. {way_out} each person their value at entry."
            )
        return series.iloc[layout.row[people, first]]


def side_by_side(columns: dict[Hashable, pd.Series]) -> pd.DataFrame:
    """A frame of the columns, matched by position. Names that are tuples stay whole."""
    parts = [column.reset_index(drop=True) for column in columns.values()]
    names = pd.Index(list(columns), tupleize_cols=False)
    return pd.concat(parts, axis=1, ignore_index=True).set_axis(names, axis=1)


def _is_event(y: FloatArray) -> bool:
    """Whether a yes/no, by person and period, has a level that never reverts and ends follow-up."""
    levels = np.unique(y[~np.isnan(y)])
    for level, other in permutations(levels) if len(levels) == 2 else []:
        had = np.logical_or.accumulate(y == level, axis=1)
        if np.sum(had[:, -1] & np.isnan(y[:, -1])) >= FEW_EVENTS and not (had & (y == other)).any():
            return True
    return False


def _until(layout: Layout, filled: BoolArray, end: Any) -> Layout:
    """Without the periods after ``end``, or after the last that has a treatment or an outcome."""
    last = np.flatnonzero(layout.spread(filled, 0).any(axis=0))[-1]
    stop = 1 + (last if end is None else find_period(layout.periods, end, "times"))
    return replace(layout, periods=layout.periods[:stop], row=layout.row[:, :stop])


def _as_arms(column: Column, reference: Any, notes: Notes) -> Categories:
    assert isinstance(column, Numbers)
    return as_categories(column)


def _hash_sequences(values: FloatArray) -> FloatArray:
    """A hash of each person's sequence of values, by which data sets and people are compared."""
    return np.nan_to_num(values, nan=-np.pi) @ np.exp(np.sin(np.arange(values.shape[1])))
