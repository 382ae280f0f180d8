"""Positivity: whether every kind of row could have been in every arm.

A fitted propensity is not enough to tell. In a small study it smooths over a gap, and in a large
one it does not say where the gap is. So each covariate is also searched for a level, or a run of
values, in which an arm never occurs. The *evidence* for such an empty region is minus the log of
the probability that it would be empty by chance.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri
from scipy.stats import rankdata, zscore
from sklearn.linear_model import LogisticRegression

from hapc_causal._runtime.arrays import BoolArray, FloatArray, IntArray, first_rows
from hapc_causal.causal.analysis import ArmAnalysis
from hapc_causal.causal.weights import effective_size, overlap_table, propensity_bounds
from hapc_causal.data.columns import Categories, Column, as_day, is_nominal, stored, tally
from hapc_causal.data.notes import Note, Notes, Statistic
from hapc_causal.data.study import Study
from hapc_causal.data.trial import Trial

# The chance of naming any region, over all that are searched, where treatment is at random.
_FALSE_ALARM = 0.002
# Numbers with no more distinct values than this are also searched value by value.
_FEW_VALUES = 30
# A shorter run of values is the mere tail of a covariate, and cannot move the estimate.
_LEAST_RUN_SHARE = 0.005
# An empty run inside the arm's range must be unlikely even if the arm's rate fell to this share.
_DIP = 0.2


@dataclass(frozen=True)
class Region:
    """Some ``rows`` that have none of ``arm``, with ``words`` such as "age over 85".

    It is ``abrupt`` unless a smooth trend in the covariate would leave it empty too.
    """

    arm: int
    rows: BoolArray
    words: Note
    abrupt: bool = True


def empty_regions(study: Study) -> list[Region]:
    """The abrupt regions first, and then the largest. None mostly repeats an earlier one."""
    columns = list(map(_Covariate, study.columns))
    n_tests, regions = sum(column.n_tests for column in columns), []
    needed = np.log(len(study.arms) * max(n_tests, 1) / _FALSE_ALARM)
    for arm in study.arms:
        search = _Search(study, arm, needed)
        found = [region for column in columns for region in search.regions(column)]
        named = np.zeros(len(study.arm), dtype=bool)
        for region in sorted(found, key=_importance):
            if named[region.rows].mean() < 0.5:
                regions.append(region)
                named |= region.rows
    return sorted(regions, key=_importance)


def _importance(region: Region) -> tuple[bool, int]:
    return not region.abrupt, -int(region.rows.sum())


class _Covariate:
    """A covariate's ``values``, which for labels are codes, and their distinct ``levels``."""

    def __init__(self, column: Column) -> None:
        self.column, self.name, self.values = column, column.name, stored(column)
        self.levels, self.sizes = tally(column)
        self.is_amount = column.kind in ("number", "duration")
        self.by_level = isinstance(column, Categories) or len(self.levels) <= _FEW_VALUES
        self.by_run = not is_nominal(column) and len(self.levels) > 2
        self.n_tests = 2 * self.by_run + len(self.levels) * self.by_level

    def show(self, value: float) -> Statistic:
        """The value, for a note. One that no row has counts as one row's: it may lie next to it."""
        n_rows = np.sum(self.values == value) or 1
        if isinstance(self.column, Categories):
            return Statistic(self.column.levels[int(value)], n_rows)
        return Statistic(f"{value:.12g}" if self.is_amount else as_day(value), n_rows)


class _Search:
    """The search for one arm's empty regions."""

    def __init__(self, study: Study, arm: int, needed: float) -> None:
        self._arm, self._needed, self._study = arm, needed, study
        self._own: BoolArray = study.arm == arm
        self._correlation = within_clusters(self._own, study.cluster)

    def regions(self, covariate: _Covariate) -> Iterator[Region]:
        values, missing = covariate.values, covariate.column.missing
        seen = np.unique(values[self._own & ~missing])
        if covariate.by_run and len(seen):
            yield from self._end(covariate, seen[0], -1)
            yield from self._end(covariate, seen[-1], 1)
            yield from self._longest_gap(covariate, seen)
        if missing.any() and not self._own[missing].any() and self._unlikely(missing):
            yield Region(self._arm, missing, Note("region_missing", column=covariate.name))
        if not covariate.by_level:
            return
        # Treatment varies within sites, so a site's rows count in full though they are one cluster.
        is_site = self._study.sites is not None and is_nominal(covariate.column)
        large = covariate.levels[self._by_chance(covariate.sizes) > self._needed]
        empty = [x for x in np.setdiff1d(large, seen) if is_site or self._unlikely(values == x)]
        if empty:
            # The first or last of several ordered values is a run, and judged as one.
            abrupt = not covariate.by_run or (any(seen < empty[0]) and any(seen > empty[-1]))
            shown = list(map(covariate.show, empty))
            words = Note("region_of_levels", column=covariate.name, values=shown)
            yield Region(self._arm, np.isin(values, empty), words, abrupt)

    def _end(self, covariate: _Covariate, edge: float, sign: int) -> Iterator[Region]:
        """The run above the arm's last value, or with a negative ``sign`` below its first."""
        outwards = sign * covariate.values
        rows = outwards > sign * edge
        if rows.mean() < _LEAST_RUN_SHARE or not self._unlikely(rows):
            return
        abrupt = self._against_trend(covariate, rows) > self._needed_for(rows)
        if covariate.is_amount:
            # Rounding may give up a tenth of the rows.
            edge = _roundest(edge, sign * np.sort(outwards[rows])[rows.sum() // 10])
        code = "region_above" if sign > 0 else "region_below"
        words = Note(code, column=covariate.name, value=covariate.show(edge))
        yield Region(self._arm, outwards > sign * edge, words, abrupt)

    def _longest_gap(self, covariate: _Covariate, seen: FloatArray) -> Iterator[Region]:
        """The longest run between two of the values ``seen`` in the arm."""
        if len(seen) < 2:
            return
        at, before = np.searchsorted(covariate.levels, seen), np.cumsum(covariate.sizes)
        k = np.argmax(before[at[1:] - 1] - before[at[:-1]])
        rows = (covariate.values > seen[k]) & (covariate.values < seen[k + 1])
        if rows.mean() > 0.05 and self._by_chance(rows.sum(), _DIP) > self._needed_for(rows):
            low, high = covariate.values[rows].min(), covariate.values[rows].max()
            if covariate.is_amount:
                low, high = _roundest(low, seen[k]), _roundest(high, seen[k + 1])
            low, high = covariate.show(low), covariate.show(high)
            words = Note("region_between", column=covariate.name, low=low, high=high)
            yield Region(self._arm, rows, words)

    def _by_chance(self, size: Any, share: float = 1.0) -> Any:
        """The evidence in so many rows without the arm, were it given at a share of its rate."""
        return -size * np.log1p(-share * self._own.mean())

    def _unlikely(self, rows: BoolArray) -> bool:
        return bool(self._by_chance(rows.sum()) > self._needed_for(rows))

    def _needed_for(self, rows: BoolArray) -> float:
        """The evidence needed, times the design effect of ``rows`` as clusters share their arm."""
        if self._study.cluster is None:
            return self._needed
        sizes = np.bincount(self._study.cluster[rows])
        return self._needed * float(1 + self._correlation * (sizes @ sizes / sizes.sum() - 1))

    def _against_trend(self, covariate: _Covariate, rows: BoolArray) -> float:
        """The evidence that ``rows`` are emptier than a smooth trend would leave them.

        It is the least under three predictions of the arm's rate there: its rate in as many
        neighbouring rows, and logistic trends in the covariate and in its normal scores.
        """
        known = ~covariate.column.missing
        values, own, run = covariate.values[known], self._own[known], rows[known]
        distance = np.abs(values - values[run][0])[~run]
        beside = own[~run][distance <= np.sort(distance)[: run.sum()][-1]]
        evidence = [-run.sum() * np.log1p(-beside.sum() / (len(beside) + 1))]
        for x in (values, ndtri(rankdata(values) / (len(values) + 1))):
            evidence.append(np.logaddexp(0, _logistic_trend(x, own, ~run)[run]).sum())
        return min(evidence)


def _logistic_trend(x: FloatArray, y: BoolArray, fitted: BoolArray) -> FloatArray:
    """Every row's log odds, from the ``fitted`` rows. A slight penalty keeps them finite."""
    if y[fitted].all():
        return np.full(len(x), np.inf)
    X = zscore(x)[:, None]
    return LogisticRegression(C=1e3).fit(X[fitted], y[fitted]).decision_function(X)


def within_clusters(values: BoolArray | FloatArray, cluster: IntArray | None) -> float:
    """The correlation between the values of two rows of a cluster."""
    if cluster is None or not values.var():
        return 0.0
    sizes = np.bincount(cluster)
    deviations = values - (np.bincount(cluster, values) / sizes)[cluster]
    within = deviations @ deviations / max(len(values) - len(sizes), 1)
    return float(np.clip(1 - within / values.var(), 0, 1))


def _roundest(start: float, stop: float) -> float:
    """The number with the fewest digits from ``start`` up to, but not, ``stop``."""
    sign = np.sign(stop - start)
    coarsest = int(np.ceil(np.log10(max(abs(start), abs(stop)))))
    for power in range(coarsest, coarsest - 12, -1):
        steps = np.ceil(sign * start / 10.0**power - 1e-9)
        value = float(f"{sign * steps * 10.0**power:.12g}") + 0.0
        if sign * start <= sign * value < sign * stop:
            return value
    return start


_MOST_REGIONS_NAMED = 3
# Overlap is poor if more than this share of rows have a propensity below the bound.
MOST_AT_BOUND = 0.025
# It also is if weighting cuts an arm's effective sample size below this share.
LEAST_EFFECTIVE_SHARE = 0.2
FEW_UNITS = 10


def check_randomisation(study: Study, trial: Trial, notes: Notes) -> None:
    """Refuse a trial whose arms' sizes or covariates its probabilities could not have given.

    Each sum over units of x (A - g) is held to Hoeffding's bound, which needs no large sample.
    """
    by_unit = pd.DataFrame(study.covariates).groupby(trial.unit).mean().rank(pct=True)
    first = first_rows(trial.unit)
    residuals = np.eye(len(study.arms))[study.arm[first]] - trial.probabilities[first]
    x = np.column_stack([np.ones(len(first)), (by_unit - by_unit.mean()).fillna(0)])
    bounds = np.square(x).sum(axis=0) * np.log(2 * x.shape[1] * len(study.arms) / _FALSE_ALARM) / 2
    sizes, *unbalanced = (np.square(residuals.T @ x) > bounds + 1e-9).any(axis=0)
    if sizes:
        notes.refuse("wrong_allocation", column=study.treatment_name)
    elif any(unbalanced):
        names = (name.fields["column"] for name in compress(study.covariate_names, unbalanced))
        notes.refuse("not_randomised", columns=list(dict.fromkeys(names)))


def poor_overlap(analysis: ArmAnalysis, advise: Callable[[set[int]], Note] | None) -> list[Note]:
    """A caution, if positivity fails. Given the thin arms, ``advise`` offers another estimand."""
    study = analysis.study
    reasons, thin = positivity_failures(
        study, analysis.probabilities(), analysis.bounds, study.arms
    )
    if not thin:
        return []
    advice = Note("restrict_to_overlap", other=advise(thin) if advise else None)
    return [Note("poor_overlap", reasons=reasons, advice=advice)]


def positivity_failures(
    study: Study, propensities: Sequence[FloatArray], floors: FloatArray, arms: Collection[int]
) -> tuple[list[Note], set[int]]:
    """Where any of ``arms`` is rare or absent, and which of them are."""
    # A user's low bound must not hide the problem.
    bounds = np.maximum(floors, propensity_bounds(study))
    table, thin = overlap_table(study, propensities, floors, bounds), {}
    for arm in arms:
        share, size, _ = table.loc[arm]
        own, level = (study.arm == arm) & study.observed, study.level(arm)
        if share > MOST_AT_BOUND:
            gaps = not study.observed.all()
            thin[arm] = Note("rare_arm", share=share, bound=bounds[arm], arm=level, gaps=gaps)
        elif size < LEAST_EFFECTIVE_SHARE * effective_size(study.row_weights[own]):
            thin[arm] = Note("small_effective_size", n=own.sum(), arm=level, size=size)
    # The end of a smooth trend is no cause for a warning, but says where a thin arm is thin.
    regions = [one for one in empty_regions(study) if one.arm in (arms if one.abrupt else thin)]
    reasons = [
        Note("empty_region", n=one.rows.sum(), region=one.words, arm=study.level(one.arm))
        for one in regions[:_MOST_REGIONS_NAMED]
    ]
    return [*reasons, *thin.values()], {*thin, *(region.arm for region in regions)}
