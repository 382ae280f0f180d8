"""Discrete-time hazards, the person-time that they are fitted to, and the weights for censoring.

Follow-up is cut into periods. There is one hazard for each way in which it can end: each cause in
turn, then censoring. Each is the probability of that ending in a period, for a row that entered the
period and had none of the earlier endings in that order. So at a tie, events precede censoring.

A row that enters a period has the weight 1 / (g G), where g is its propensity score and G its
probability of being uncensored so far. Within a period exact times are kept, and the weighted rows
are combined by the Aalen-Johansen estimator. So with no covariates the periods change nothing.
`entry.py` has the weights for delayed entry.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import entr

from hapc_causal._runtime.arrays import BoolArray, FloatArray, IntArray
from hapc_causal.causal.folds import whole_clusters
from hapc_causal.causal.nuisances import InitialFits
from hapc_causal.data.study import Study
from hapc_causal.estimators.survival.follow_up import FollowUp

_FEWEST_PERIODS, _MOST_PERIODS = 12, 50


@dataclass(frozen=True)
class Grid:
    """The periods. Each includes its end, and the first also includes time 0.

    Attributes
    ----------
    ends : (n_periods,) array
    last : (n,) array
        The period in which each row's follow-up ended.
    """

    ends: FloatArray
    last: IntArray

    @classmethod
    def of(cls, follow_up: FollowUp) -> "Grid":
        """Every distinct time if they are few, and otherwise quantiles of events and censoring.

        A covariate's effect is taken to be constant within a period. So that this error vanishes,
        the number of periods grows with the number of rows.
        """
        time, event = follow_up.time, follow_up.had(None)
        n_periods = int(np.clip(2.5 * len(time) ** (1 / 3), _FEWEST_PERIODS, _MOST_PERIODS))
        ends = np.unique(time)
        if len(ends) > n_periods:
            # Censoring at the last time hides no event, and needs no period of its own.
            kinds = [time[event], time[~event & (time < ends[-1])]]
            kinds = [times for times in kinds if len(times)]
            shares = np.linspace(0, 1, (n_periods - 1) // len(kinds) + 1)[1:]
            cuts = [np.quantile(times, shares, method="inverted_cdf") for times in kinds]
            ends = np.unique(np.concatenate([*cuts, ends[-1:]]))
        return cls(ends, np.searchsorted(ends, time))

    def place(
        self, times: FloatArray, clock: FloatArray, side: Any = "right"
    ) -> tuple[IntArray, FloatArray]:
        """The period of each of ``times``, and how much of it had passed by then.

        That is the share of the period's ``clock`` times, such as those of its events. Measured so,
        exposure does not depend on the scale of time.
        """
        clock, period = np.sort(clock), np.searchsorted(self.ends, times)
        by_end = np.searchsorted(clock, self.ends, "right")
        at_start = np.append(0, by_end)[period]
        passed = np.searchsorted(clock, times, side) - at_start
        return period, passed.clip(0) / np.maximum(by_end[period] - at_start, 1)

    def time_basis(self, happened: BoolArray) -> FloatArray:
        """A quadratic basis in the cumulative share of the endings, of shape (3, n_periods)."""
        counts = np.bincount(self.last[happened], minlength=len(self.ends))
        line = 2 * (np.cumsum(counts) - counts / 2) / max(counts.sum(), 1) - 1
        return np.array([np.ones(len(line)), line, line**2 - 1 / 3])


_LARGEST_LINK = 15.0


def most_fitted_rows(n_rows: int) -> float:
    """The size of the subsample that a hazard is fitted to, if its ``n_rows`` are more."""
    return max(6000, 30 * n_rows**0.5)


class Hazard(NamedTuple):
    """Log odds for each arm, row and period: ``time_basis.T @ coefficients[arm]``.

    The shapes are (n_arms, m, n) and (m, n_periods). There is no baseline hazard, since targeting
    fits an intercept for each arm and period.
    """

    coefficients: FloatArray
    time_basis: FloatArray


@dataclass(frozen=True)
class HazardFits(InitialFits):
    """One repeat's out-of-fold fits, with the hazards of each cause, censoring and any entry."""

    hazards: tuple[Hazard, ...]


@dataclass(frozen=True)
class PersonTime:
    """The exposure of some ``rows`` of a study to one hazard.

    Each was at risk from its ``first`` period, of which it ``missed`` some part, until a ``share``
    of its ``last`` had passed. Arms are numbered as they first appear, so that their labels and the
    reference cannot change a fit.
    """

    rows: IntArray
    arm: IntArray
    weights: FloatArray
    cluster: IntArray | None
    first: IntArray
    missed: FloatArray
    last: IntArray
    share: FloatArray
    happened: BoolArray
    time_basis: FloatArray
    n_arms: int

    @classmethod
    def of(cls, study: Study, follow_up: FollowUp, grid: Grid, ending: int) -> Self:
        censoring = ending == len(follow_up.causes)
        # Censoring in the last period is not modelled, since no later period needs its weights.
        happened = (follow_up.ending == ending) & (grid.last < len(grid.ends) - censoring)
        alike = follow_up.had(None) != censoring
        first, missed = grid.place(follow_up.entry, follow_up.time[alike])
        _, share = grid.place(
            follow_up.time, follow_up.time[alike], "left" if censoring else "right"
        )
        share = np.where(alike, follow_up.ending >= ending, share)
        # The period of a row's own ending counts in full, or its hazard could exceed 1.
        missed = np.where(first < grid.last, missed, np.minimum(missed, share) * ~happened)
        return cls(
            rows=np.arange(len(study.arm)),
            arm=pd.factorize(study.arm)[0],
            weights=study.row_weights,
            cluster=whole_clusters(study),
            first=first,
            missed=missed,
            last=grid.last,
            share=share,
            happened=happened,
            time_basis=grid.time_basis(happened),
            n_arms=len(study.arm_levels),
        )

    def take(self, positions: IntArray) -> Self:
        by_row = {name: own for name, own in vars(self).items() if np.ndim(own) == 1}
        return replace(self, **{name: own[positions] for name, own in by_row.items()})

    def informative_rows(self, crude: FloatArray, seed: int) -> Self:
        """The rows that contribute to the likelihood; of very many, a weighted subsample.

        The subsample favours rows with events. It grows as √n, so that the bias from shrinkage
        falls as fast as the standard error.
        """
        seen, expected = self.observed_and_expected(crude)
        information, size = self.weights * (seen + expected), most_fitted_rows(len(seen))
        probability = np.sign(information)
        if len(seen) > size:
            probability = (size * information / information.sum()).clip(max=1)
        used = np.flatnonzero(np.random.default_rng(seed).random(len(seen)) < probability)
        return replace(self.take(used), weights=self.weights[used] / probability[used])

    def balanced(self, crude: FloatArray) -> tuple[FloatArray, FloatArray, float]:
        """Case-control weights of the rows and of their periods, and the offset that undoes them.

        If events were oversampled, the rows without one are few and heavy, and the fit overshoots
        near any event that has none of them close by. So they are down-weighted until each counts
        about as much as an event. That only multiplies the odds by a constant (Prentice and Pyke,
        1979), whose log is the offset. With equal sampling weights nothing changes.
        """
        (seen, expected), at_risk = self.observed_and_expected(crude), self.at_risk(crude)
        events, ratio, odds = seen > 0, 1.0, 1.0
        if events.any() and not events.all():
            ratio = max(self.weights[~events].mean() / self.weights[events].mean(), 1.0)
            odds += (ratio - 1) * at_risk[~events].sum(axis=1).mean()
        periods = at_risk / odds
        periods[events, self.last[events]] *= odds
        weights = np.where(events, self.weights, self.weights / ratio)
        # Scale the weights so that the likelihood's curvature equals the variance of its score.
        squares = weights * np.square(seen - expected)
        scale = squares.sum() / (weights @ squares)
        return scale * weights, scale * self.weights[:, None] * periods, float(np.log(odds))

    def crude_hazards(self) -> FloatArray:
        """The unadjusted hazard in each arm and period, or 0 if that period is uninformative.

        A period says nothing of the covariates if nobody had this ending, or everybody did.
        """
        shape = self.n_arms, self.time_basis.shape[1]

        def totals(period: IntArray, values: Any) -> Any:
            cell = np.ravel_multi_index((self.arm, period), shape)
            return np.bincount(cell, self.weights * values, shape[0] * shape[1]).reshape(shape)

        events = totals(self.last, self.happened)
        exposed = _later_sums(totals(self.last, 1.0)) + totals(self.last, self.share)
        exposed -= _later_sums(totals(self.first, 1.0)) + totals(self.first, self.missed)
        informative = (events > 0) & (events < exposed * (1 - 1e-9))
        return np.divide(events, exposed, out=np.zeros(shape), where=informative)

    def crude_loss(self, crude: FloatArray) -> float:
        """The mean log loss of the ``crude`` hazards, over the informative person-periods."""
        exposed = (np.eye(self.n_arms)[self.arm].T * self.weights) @ self.at_risk(crude)
        return float(np.vdot(exposed, entr(crude) + entr(1 - crude)) / (exposed.sum() or 1.0))

    def at_risk(self, crude: FloatArray) -> FloatArray:
        """The share of each informative period for which each row was at risk: (n, n_periods)."""
        periods, rows = np.arange(crude.shape[1]), np.arange(len(self.rows))
        shares = 1.0 * ((self.first[:, None] <= periods) & (periods < self.last[:, None]))
        shares[rows, self.last] = self.share
        shares[rows, self.first] -= self.missed
        return np.multiply(shares, (crude > 0)[self.arm], out=shares)

    def observed_and_expected(self, crude: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each row's observed and expected numbers of events, under the ``crude`` hazards."""
        first, last = (self.arm, self.first), (self.arm, self.last)
        earlier = np.cumsum(crude, axis=1) - crude
        expected = earlier[last] + self.share * crude[last]
        expected -= earlier[first] + self.missed * crude[first]
        return 1.0 * (self.happened & (crude[last] > 0)), expected.clip(0)


class Period:
    """The weighted rows of one arm whose follow-up did not end before a period, in order of time.

    ``population`` is the total weight of those who are free of events when the period begins. With
    delayed entry they are more than the rows at risk, and otherwise it is the sum of ``weights``.

    Attributes
    ----------
    rows, weights : (n_rows,) arrays
        The ``n_ended`` whose follow-up ended in the period come first.
    times : (n_times,) array
        The distinct times at which it did.
    survival : (n_times + 1,) array
        The probability of having had no event in the period: before each time, and at its end.
    incidence : (n_causes, n_times) array
        The probability of each cause at each time, for a row that begins the period free of events.
    inverse_observed : (n_times,) array
        The population that is free of events at each time, over the weight of the rows at risk.
    """

    def __init__(
        self,
        follow_up: FollowUp,
        rows: IntArray,
        weights: FloatArray,
        end: float,
        population: float | None = None,
    ):
        self.rows, self.weights, self.end = rows, weights, end
        self._follow_up, self._population = follow_up, population or weights.sum()
        self.n_ended = int(np.searchsorted(follow_up.time[rows], end, "right"))
        ended = rows[: self.n_ended]
        self.times, self._position = np.unique(follow_up.time[ended], return_inverse=True)
        self._ending = follow_up.ending[ended]
        totals = np.zeros((len(follow_up.causes) + 1, len(self.times)))
        np.add.at(totals, (self._ending, self._position), weights[: self.n_ended])
        self._n_missed = np.searchsorted(self.times, follow_up.entry[rows], "right")
        entering = np.bincount(self._n_missed, weights, len(self.times) + 1).astype(float)
        not_entered = _later_sums(entering)[:-1]

        later = weights[self.n_ended :].sum() + _later_sums(totals.sum(axis=0))
        left = (later - not_entered).clip(0)
        at_risk, event_free = left + totals.sum(axis=0), left + totals[-1]
        self._uncensored = np.append(1.0, np.cumprod(1 - _ratio(totals[-1], event_free)))
        self._hazard = totals[:-1].sum(axis=0) / at_risk
        self.survival = np.append(1.0, np.cumprod(event_free / at_risk))
        self.incidence = self.survival[:-1] * totals[:-1] / at_risk
        self.inverse_observed = self._population * self.survival[:-1] / at_risk

    def uncensored(self, time: float | FloatArray) -> Any:
        """The Kaplan-Meier probability of not being censored in this period before ``time``."""
        return self._uncensored[np.searchsorted(self.times, time)]

    def weights_at(self, time: float) -> FloatArray:
        """Inverse-probability weights of the rows at risk at ``time``, and of earlier events."""
        at_risk = self.weights * self._follow_up.at_risk(time)[self.rows]
        event_free = self._population * self.survival[np.searchsorted(self.times, time)]
        weights = at_risk * event_free / (at_risk.sum() or 1.0)
        had = (self._ending < len(self.incidence)) & (self.times[self._position] < time)
        events = np.flatnonzero(had)
        weights[events] = self.weights[events] * self.inverse_observed[self._position[events]]
        return weights

    def residual_parts(self, payoff: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The residual's parts, for an outcome of ``payoff[s]`` for an event at ``times[s]``.

        A row whose hazard of a cause is h has the residual ``seen - h * exposed``. If h is the
        pooled hazard, that is the row's influence on the Aalen-Johansen estimate. If nobody enters
        late or is censored and the payoff is 1, it is the event's indicator minus h.

        Returns
        -------
        per_event : (n_causes,) array
            The mean payoff among those who have each cause in the period.
        seen, exposed : (n_causes, n_rows) arrays
        """
        events = np.flatnonzero(self._ending < len(self.incidence))
        at = self._position[events]
        seen = np.zeros((len(self.incidence), len(self.rows)))
        seen[self._ending[events], events] = (payoff * self.inverse_observed)[at]

        gains = _ratio(self.incidence * payoff, self.incidence.sum(axis=1, keepdims=True))
        # An event of any cause forfeits the payoff that was to be expected later in the period.
        forfeited = _ratio(_later_sums(gains), self.survival[1:]) * self.inverse_observed
        expected = _ratio(gains, self.survival[:-1]) * self.inverse_observed
        steps = expected - forfeited * self._hazard
        compensator = np.cumsum(np.pad(steps, ((0, 0), (1, 0))), axis=1)
        exposed = np.repeat(compensator[:, -1:], len(self.rows), axis=1)
        exposed[:, : self.n_ended] = compensator[:, self._position + 1]
        exposed[:, events] += forfeited[:, at]
        return gains.sum(axis=1), seen, exposed - compensator[:, self._n_missed]


class WeightedPeriod(Period):
    """Period ``k`` of an arm, whose ``rows`` are weighted by their ``probability`` of being in it.

    ``at_start`` is every row's G when it begins.
    """

    def __init__(
        self,
        arm: "Arm",
        k: int,
        rows: IntArray,
        probability: FloatArray,
        at_start: FloatArray,
        population: float | None = None,
    ):
        weights = arm.weights[rows] / probability[rows]
        super().__init__(arm.follow_up, rows, weights, arm.grid.ends[k], population)
        self.at_start, self._odds = at_start, arm.odds(len(arm.follow_up.causes), k)

    def staying(self, time: float) -> Any:
        """Every row's chance, in this arm, of not being censored in the period before ``time``.

        The fitted odds are rescaled so that the weights of the uncensored rows keep the same total.
        So a period with no censoring, or a closing date, needs no model.
        """
        pooled = self.uncensored(time)
        if pooled in (0, 1):
            return pooled
        stay = slice(self.n_ended if self.n_ended < len(self.rows) else 0, None)
        mean_odds = np.average(self._odds[self.rows[stay]], weights=self.weights[stay])
        return 1 / (1 + (1 / pooled - 1) * self._odds / mean_odds)


@dataclass(frozen=True)
class Arm:
    """The arm at ``index``, under one repeat's ``fits``.

    ``rows`` are its own, in order of time. ``weights`` are the sampling weights of every row, and
    are 0 outside a subgroup. ``bound``, which is positive, is the lower one on its probabilities.
    """

    follow_up: FollowUp
    grid: Grid
    fits: HazardFits
    index: int
    rows: IntArray
    weights: FloatArray
    bound: float

    @property
    def propensity(self) -> FloatArray:
        return self.fits.propensity[:, self.index]

    @cached_property
    def inverse_propensity(self) -> FloatArray:
        """Each row's sampling weight over its bounded g; 0 outside the arm."""
        weights = np.zeros(len(self.weights))
        weights[self.rows] = (self.weights / self.propensity.clip(self.bound))[self.rows]
        return weights

    def odds(self, hazard: int, period: int) -> FloatArray:
        """Every row's fitted odds of a hazard, had it been in this arm."""
        coefficients, time_basis = self.fits.hazards[hazard]
        used = np.flatnonzero(time_basis[:, period])
        link = time_basis[used, period] @ coefficients[self.index, used]
        return np.exp(link.clip(-_LARGEST_LINK, _LARGEST_LINK))

    def periods(self) -> Iterator[WeightedPeriod]:
        """The periods that any of its rows entered.

        g G is truncated at ``bound`` times the arm's overall G. Censoring that is heavy for all is
        well estimated, and truncating it would only understate the standard error.
        """
        rows, p_uncensored, lowest = self.rows, np.ones(len(self.weights)), self.bound
        for k in range(self.grid.last[rows[-1]] + 1):
            probability = np.maximum(self.propensity * p_uncensored, lowest)
            yield (period := WeightedPeriod(self, k, rows, probability, p_uncensored))
            p_uncensored = p_uncensored * period.staying(np.inf)
            rows, lowest = rows[period.n_ended :], lowest * period.uncensored(np.inf)


def _later_sums(values: FloatArray) -> FloatArray:
    """For each position on the last axis, the sum of the values after it."""
    sums = np.zeros(values.shape)
    sums[..., :-1] = np.cumsum(values[..., :0:-1], axis=-1)[..., ::-1]
    return sums


def _ratio(top: FloatArray, bottom: FloatArray) -> FloatArray:
    return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 0)
