"""Reading the user's strategies: the treatment that each assigns, by person and period."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hapc_causal._runtime.arrays import BoolArray, IntArray
from hapc_causal.data.columns import Numbers, as_shown, in_numpy, read_column
from hapc_causal.data.frames import MOST_ARMS
from hapc_causal.data.labels import as_categories
from hapc_causal.data.notes import Level, Note, Notes, listing
from hapc_causal.data.study import Arms
from hapc_causal.data.text import find_level, level_key, yes_or_no
from hapc_causal.estimators.longitudinal.long_table import LongTable, side_by_side
from hapc_causal.estimators.longitudinal.panel import carried_from, find_period

AS_OBSERVED = -1


class Rule(NamedTuple):
    """A strategy's ``name``, its rule in ``words``, and the ``setting`` that `pool` compares."""

    name: Level
    words: Note
    setting: Any


@dataclass(frozen=True)
class Strategies(Arms):
    """``assigned_treatment[strategy, person, period]`` is a level, or ``AS_OBSERVED``."""

    treatment_name: Hashable
    arm_levels: tuple[Any, ...]
    rules: tuple[Rule, ...]
    assigned_treatment: IntArray

    def level(self, arm: int) -> Level:
        return self.rules[arm].name

    @property
    def fitted_together(self) -> list[list[int]]:
        """The groups of strategies that share their models. One given as a column stands alone.

        The models see the assigned treatment, and a column may copy the observed treatment where it
        means "as observed". That would leak the treatment into another strategy's models.
        """
        alone = [arm for arm in self.arms if self.rules[arm].words.code == "column_rule"]
        shared = [arm for arm in self.arms if arm not in alone]
        return [group for group in (shared, *([arm] for arm in alone)) if group]

    def treatment(self, observed: IntArray) -> IntArray:
        """The treatment under each strategy: the ``observed`` one where none is assigned."""
        return np.where(self.assigned_treatment < 0, observed, self.assigned_treatment)


class _Unadjusted(Exception):
    """A rule asked for a column of the table that is not in the history."""


def read_strategies(strategies: Any, table: LongTable) -> Strategies:
    """If a function reads a column that is not adjusted for, it is added to the ``table``'s L."""
    given = _each_level(table) if strategies is None else _named(strategies)
    while True:
        try:
            rules, assigned = zip(*(_read_rule(*one, table) for one in given), strict=True)
        except _Unadjusted as unadjusted:
            name, column = unadjusted.args
            table.add_varying(column)
            table.notes.warn("column_added_to_history", strategy=name, column=column)
        else:
            present = table.follow_up.treatment >= 0
            assigned_treatment = np.where(present, assigned, AS_OBSERVED)
            names = tuple(rule.name.value for rule in rules)
            return Strategies(table.names.A, names, rules, assigned_treatment)


def _each_level(table: LongTable) -> list[tuple[Level, Any]]:
    """The default strategies, each with its name."""
    names = [Level(None, "never"), Level(None, "always")]
    if yes_or_no(table.levels) != [False, True]:
        # These names hold a level of the treatment, which a report may have to withhold.
        names = [
            Level(None, f"always {level}", table.level(k).n_rows, f"strategy {k + 1}")
            for k, level in enumerate(table.levels)
        ]
    # As lists, so that a level cannot be taken for the name of a column.
    rules = ([level] * table.follow_up.n_decisions for level in table.levels)
    return list(zip(names, rules, strict=True))


def _named(strategies: Any) -> list[tuple[Level, Any]]:
    if not isinstance(strategies, Mapping) or not 0 < len(strategies) <= MOST_ARMS:
        raise ValueError(
            f"strategies must be a dict of 1 to {MOST_ARMS} names and rules, such as "
            "{'never': 0, 'always': 1}. The first is the reference."
        )
    if len(set(map(level_key, strategies))) < len(strategies):
        raise ValueError(
            f"The names of strategies must differ in more than case: {listing(strategies, 12)}."
        )
    return [(Level(None, name), rule) for name, rule in strategies.items()]


def _read_rule(label: Level, rule: Any, table: LongTable) -> tuple[Rule, IntArray]:
    layout, n_decisions, name = table.layout, table.follow_up.n_decisions, label.value
    assigned = np.full(layout.row.shape, AS_OBSERVED)
    if callable(rule):
        history = _History(table, name, rule)
        for period in range(n_decisions):
            people = table.follow_up.treatment[:, period] >= 0
            assigned[:, period] = history.assignments(people, period)
        if (assigned == AS_OBSERVED).all():
            raise ValueError(
                f"The strategy {name!r} never returns a treatment. It must return one, and not "
                f"change its argument, in which the present {table.names.A!r} is blank. For the "
                "natural course, pass None in place of the function."
            )
        return Rule(label, Note("function_rule"), "a function"), assigned
    if isinstance(rule, pd.Series | pd.DataFrame):
        raise TypeError(
            f"The strategy {name!r} is a {type(rule).__name__}. For a treatment in each row, add "
            "it to df and pass its name; for one in each period, pass a list."
        )
    if _names_column(name, rule, table):
        series = table.frame.column(table.frame.find(rule, "strategies", table.notes))
        by_row = layout.spread(_as_levels(series[table.rows.kept], table, name, rule), AS_OBSERVED)
        # A skipped period takes the value of the row before it.
        by_row = np.take_along_axis(by_row, carried_from(layout.row >= 0), axis=1)
        assigned[:, :n_decisions] = by_row[:, :n_decisions]
        return Rule(label, Note("column_rule", column=rule), rule), assigned

    if isinstance(rule, Mapping):
        option = f"strategies[{name!r}]"
        given = {find_period(table.periods_given, key, option): rule[key] for key in rule}
        rule = [given.get(period) for period in range(n_decisions)]
    rule = list(rule) if pd.api.types.is_list_like(rule) else [rule] * n_decisions
    if len(rule) not in (n_decisions, len(table.periods_given)):
        raise ValueError(
            f"The strategy {name!r} has {len(rule)} values, but there are {n_decisions} periods of "
            "treatment. Give one for each, with None where it is left as observed."
        )
    assigned[:, :n_decisions] = sequence = _as_levels(rule[:n_decisions], table, name, name)
    setting = [None if level < 0 else table.levels[level] for level in sequence]
    return Rule(label, _describe_sequence(sequence, table), setting), assigned


def _describe_sequence(sequence: IntArray, table: LongTable) -> Note:
    """As in "drug = 0 for 2 periods, then as observed for 1 period"."""
    words = None
    for level, run in groupby(sequence.tolist()):
        treatment, n = Note("as_observed") if level < 0 else table.level(level), len(list(run))
        if n == len(sequence):
            return Note("constant_rule", treatment=treatment)
        words = Note("spell_rule", earlier=words, treatment=treatment, n=n, several=n > 1)
    assert words is not None
    return words


def _names_column(name: Any, rule: Any, table: LongTable) -> bool:
    is_column = isinstance(rule, str) and any(
        isinstance(one, str) and one.strip() == rule.strip() for one in table.frame.names
    )
    if is_column and find_level(table.levels, rule) is not None:
        raise ValueError(
            f"The strategy {name!r} is {rule!r}, which is both a column and a level of the "
            "treatment. Rename the column; or for the level, pass a list with it for each period."
        )
    if is_column and rule in (table.names.A, table.names.outcome):
        raise ValueError(
            f"The strategy {name!r} cannot take its treatment from {rule!r}. For the treatment as "
            "it was observed, pass None."
        )
    return is_column


def _as_levels(values: Any, table: LongTable, name: Any, source: Hashable) -> IntArray:
    """Code a rule's values. Text becomes numbers only if the treatment's levels are numbers."""
    series = in_numpy(values) if isinstance(values, pd.Series) else pd.Series(values, dtype=object)
    series = series if table.numeric_levels else series.astype("category")
    column = read_column(series, source, table.notes)
    column = as_categories(column) if isinstance(column, Numbers) else column
    found = [find_level(table.levels, label) for label in column.levels]
    if None in found:
        raise ValueError(
            f"The strategy {name!r} assigns {column.levels[found.index(None)]!r}, which is "
            f"neither a level of {table.names.A!r} ({listing(table.levels, 12)}) nor a column of "
            "df. Use None or NaN for the treatment as observed."
        )
    return np.array([*found, AS_OBSERVED])[column.codes]


def _places(index: pd.Index, ids: pd.Index, periods: pd.Index, now: BoolArray) -> IntArray | None:
    """For each row of the present period (``now``), its position in a rule's answer; or None.

    The answer is matched by the labels of its ``index``, since grouping and sorting reorder it. It
    is matched by position only if that index is a default one, or is ``ids`` unchanged.
    """
    rows = np.flatnonzero(now)
    usable: IntArray = np.arange(len(index))
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    if periods.name in index.names:
        usable = np.flatnonzero(levels[index.names.index(periods.name)].isin(periods[now][:1]))
    for level in levels:
        readings: list[Any] = [ids[now]] if level.name == ids.name else []
        if level.name is None and len(index) <= len(now):
            one_each = len(index) == len(rows)
            readings = [rows, np.arange(len(rows)), ids[now]] if one_each else [rows]
        for labels in readings if level[usable].is_unique else []:
            if ((places := level[usable].get_indexer(labels)) >= 0).all():
                return usable[places]
    return rows if any(one.name == ids.name and one.equals(ids) for one in levels) else None


class _History:
    """A rule's argument: the rows so far of those who reach a period, without the outcome."""

    def __init__(self, table: LongTable, name: Any, rule: Callable[[Any], Any]) -> None:
        self._table, self._name, self._rule = table, name, rule
        names, layout = table.names, table.layout
        self._treatment = table.follow_up.treatment
        # Sort people as groupby does, so that an array with a value for each is unambiguous.
        order = np.argsort(pd.factorize(layout.ids, sort=True)[0])
        place, period = np.nonzero(self._treatment[order] >= 0)
        self._person = person = order[place]
        self._period = period
        columns = {
            names.id: layout.ids.iloc[person],
            names.period: table.rows.of(names.period).iloc[layout.row.max(axis=0)[period]],
        }
        columns |= {column: self._values(column) for column in [*names.W, *names.L]}
        levels = np.array(table.levels, dtype=float if table.numeric_levels else object)
        columns[names.A] = pd.Series(levels[self._treatment[person, period]])
        self._frame = side_by_side(columns)

    def assignments(self, people: BoolArray, period: int) -> IntArray:
        """The rule's treatment for these ``people``, once it is seen to do what it seems to."""
        assigned = self._ask(people, period)
        if period == 0 and people.sum() > 1:
            # A rule that reads some other table gives too many answers when one person is left out.
            self._ask(people & (np.arange(len(people)) != people.argmax()), period)
        if (blank := people & (assigned == AS_OBSERVED)).any():
            # A blank may come from arithmetic on the present treatment, which was hidden.
            shown = self._ask(people, period, hide_treatment=False)
            if (blank & (shown != AS_OBSERVED) & (shown != self._treatment[:, period])).any():
                fields = {"strategy": self._name, "column": self._table.names.A}
                self._table.notes.refuse("rule_reads_present_treatment", **fields)
        return assigned

    def _ask(self, people: BoolArray, period: int, *, hide_treatment: bool = True) -> IntArray:
        names, name = self._table.names, self._name
        shown = people[self._person] & (self._period <= period)
        history, now = self._frame[shown].reset_index(drop=True), self._period[shown] == period
        history[names.A] = history[names.A].mask(now & hide_treatment)
        keys = pd.Index(history[names.id]), pd.Index(history[names.period])
        try:
            answer = self._rule(history.copy())
        except Exception as error:
            self._explain(error)
            raise
        if isinstance(answer, Mapping):
            answer = pd.Series(answer).rename_axis(names.id)
        if not pd.api.types.is_list_like(answer):
            answer = pd.Series([self._for_everyone(answer, history)] * now.sum(), dtype=object)
        elif np.shape(answer) in (now.shape, (now.sum(),)) and not isinstance(answer, pd.Series):
            answer = pd.Series(answer)
        places = _places(answer.index, *keys, now) if isinstance(answer, pd.Series) else None
        if places is None:
            found = f"shape {np.shape(answer)}"
            if isinstance(answer, pd.Series):
                found += f", with the index {listing(answer.index[:4].tolist(), 3)}"
            raise ValueError(
                f"The strategy {name!r} returned {found}. It must read only its argument, and "
                f"return a value for each of the {now.sum():,} people or {len(now):,} rows there. "
                f"A Series must be indexed by {names.id!r}, or as those rows are."
            )
        assigned = np.full(len(people), AS_OBSERVED)
        assigned[self._person[shown][now]] = _as_levels(
            answer.iloc[places], self._table, name, name
        )
        return assigned

    def _for_everyone(self, answer: Any, history: pd.DataFrame) -> Any:
        """One value for all the people is right only if it needs nothing but the period."""
        names = self._table.names
        try:
            if answer is not None:
                self._rule(history[[names.id, names.period]])
        except (KeyError, AttributeError) as error:
            raise ValueError(
                f"The strategy {self._name!r} reads people's rows, but returns one value. It is "
                "shown everybody at once, so return a value for each person, as in "
                f"lambda past: past.groupby({names.id!r})['x'].last() > 0."
            ) from error
        return answer

    def _values(self, name: Hashable) -> pd.Series:
        """A column of the history, with missing values carried forward."""
        series = self._table.rows.of(name)
        column = read_column(series, name, Notes())
        source = self._table.source_rows(column)
        if name in self._table.names.W:
            source = np.broadcast_to(source[:, -1:], source.shape)
        return as_shown(series, name).reindex(source[self._person, self._period])

    def _explain(self, error: Exception) -> None:
        asked = self._table.frame.asked_for(error, list(self._frame))
        if asked is not None and asked != self._table.names.outcome:
            raise _Unadjusted(self._name, asked) from error
        error.add_note(
            f"Raised by the strategy {self._name!r}, which is shown the rows so far of "
            f"{listing(self._frame, 20)}. It is never shown the outcome."
        )
