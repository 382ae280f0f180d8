"""The targeted means of `longitudinal_tmle`: one for each strategy, horizon and cause.

To follow a strategy is to pass a sequence of stages. In each period a person must have the assigned
treatment; with events, the period's event must be recorded; and the person must reach the next
period. A follower's weight is one over the probability of having passed every stage so far.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache, partial, reduce
from itertools import product
from operator import add
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression

from hapc_causal._runtime.arrays import BoolArray, FloatArray, IntArray
from hapc_causal.causal.analysis import Groups, OverTime
from hapc_causal.causal.estimands import Causes, Estimand, Horizon, Mean, Population
from hapc_causal.causal.influence import InfluenceEstimate, Step, sequential_mean
from hapc_causal.causal.intervals import with_outcomes, with_study_outcomes
from hapc_causal.causal.weights import effective_size, propensity_bounds, vanishing_bound
from hapc_causal.data.notes import Level, Note
from hapc_causal.data.study import Study
from hapc_causal.estimators.longitudinal.nuisances import (
    SequentialFits,
    StrategyFits,
    Target,
    with_hazards,
)
from hapc_causal.estimators.longitudinal.panel import CENSORED, History, Panel
from hapc_causal.estimators.longitudinal.strategies import Strategies

_TINY = 1e-12


class Stage(NamedTuple):
    """One step of the sequential regression.

    Attributes
    ----------
    of_events : bool
        Whether its outcome is the period's event, and not what comes after the period.
    opens_period : bool
        Whether it is the period's first stage. Those who pass it are the period's followers.
    reached, passed : (n,) arrays
        Who had followed the strategy, uncensored, before it and through it.
    probability, cumulative : (n,) arrays
        The probability of passing it, and of passing it and all before it.
    """

    period: int
    of_events: bool
    opens_period: bool
    reached: BoolArray
    passed: BoolArray
    probability: FloatArray
    cumulative: FloatArray

    def weights(self, bound: float = 0.0) -> FloatArray:
        return self.passed / self.cumulative.clip(max(bound, _TINY))


def stages(
    panel: Panel, assigned_treatment: IntArray, fits: StrategyFits | None = None
) -> Iterator[Stage]:
    """One strategy's stages, in order. With no ``fits``, every probability is 1."""
    people, following = np.arange(len(panel.ids)), panel.present[:, 0]
    cumulative = certain = np.ones(len(people))
    for period, assigned in enumerate(assigned_treatment.T):
        adherent = (assigned < 0) | (assigned == panel.treatment[:, period])
        p_assigned = p_event_known = p_uncensored = certain
        if fits is not None:
            p_assigned = np.where(assigned < 0, 1.0, fits.propensity[people, period, assigned])
            p_event_known = np.where(adherent, fits.p_event_known[:, period], 1.0)
            p_uncensored = np.where(adherent, fits.p_uncensored[:, period], 1.0)
        if panel.causes:
            passed = following & adherent & (panel.ending[:, period] != CENSORED)
            cumulative = cumulative * (probability := p_assigned * p_event_known)
            yield Stage(period, True, True, following, passed, probability, cumulative)
            following, p_assigned = passed & (panel.ending[:, period] == 0), certain
        passed = following & adherent & panel.continuing[:, period]
        cumulative = cumulative * (probability := p_assigned * p_uncensored)
        yield Stage(period, False, not panel.causes, following, passed, probability, cumulative)
        following = passed


def _until(chain: Iterable[Stage], horizon: int) -> list[Stage]:
    """What follows the first stage of the ``horizon`` has no bearing on the outcome by then."""
    return [
        one for one in chain if one.period < horizon or (one.period == horizon and one.opens_period)
    ]


def entering_weights(weights: FloatArray, chain: list[Stage]) -> Iterator[FloatArray]:
    """For each stage, the untruncated weights of those who reach it.

    They are scaled so that those who pass a stage have the total weight of all who reached it.
    """
    carried = weights
    for stage in chain:
        yield (entering := carried * stage.reached)
        carried = weights * stage.weights()
        carried = carried * entering.sum() / (carried.sum() or 1.0)


def truncation_bounds(
    study: Study, panel: Panel, strategies: Strategies, option: Any
) -> FloatArray:
    """For each strategy, the lower bound on the cumulative probability of following it.

    With one period it is that of `tmle`. A product of several probabilities varies far more, so
    with more periods the bound comes nearer to the share of people who follow the strategy.
    """
    if not (isinstance(option, str) and option == "auto"):
        return np.full(len(strategies.arms), propensity_bounds(study, option)[0])
    weights, shares = study.row_weights, []
    for assigned_treatment in strategies.assigned_treatment:
        chain = [one for one in stages(panel, assigned_treatment) if one.passed.any()]
        shares.append(np.prod([weights @ one.passed / (weights @ one.reached) for one in chain]))
    fraction = 0.1 ** (1 / panel.n_decisions)
    return np.minimum(vanishing_bound(len(weights)), fraction * np.array(shares))


def last_followed(panel: Panel, strategies: Strategies) -> list[int]:
    """For each strategy, the last period by whose end its followers identify the mean; or -1."""
    last = []
    for assigned_treatment in strategies.assigned_treatment:
        # Where every follower has had an event, the risk is known to stay as it is.
        chain = stages(panel, assigned_treatment)
        stage = next((one for one in chain if one.reached.any() and not one.passed.any()), None)
        if stage is None:
            last.append(int(np.flatnonzero(panel.present.any(axis=0))[-1]))
        else:
            last.append(stage.period - 1 if stage.opens_period else stage.period)
    return last


# For a repeat, a strategy and a cause: the risk by the end of each period.
_Curves = dict[tuple[int, int, int], dict[int, float]]


@dataclass(frozen=True, eq=False)
class LongitudinalAnalysis(OverTime):
    """The fits of a study over time, for the outcome by the end of each of the ``periods``.

    Those are positions among the panel's periods. ``chosen`` is whether they are the defaults.
    """

    repeats: Sequence[SequentialFits]
    panel: Panel
    strategies: Strategies
    history: History
    gaps: str
    periods: tuple[int, ...]
    chosen: bool
    adjusted: bool = True

    @property
    def compared(self) -> Strategies:
        return self.strategies

    @property
    def causes(self) -> Causes:
        if not self.panel.causes:
            raise ValueError(
                "Risks over time need event=, and this analysis has a final outcome. Index the "
                "result instead, as in result['ATE']."
            )
        return self.panel.counted_causes

    @property
    def shown_periods(self) -> tuple[int, ...]:
        """Those of the summary: the last, unless the user named some."""
        return self.periods[-1:] if self.chosen else self.periods

    def horizons(self) -> list[Any]:
        if not self.panel.causes:
            return [None]
        return [Horizon(k, cause) for cause, k in product(self.causes.reported, self.periods)]

    def estimands(self, at: Any = None) -> list[Estimand]:
        """Risks over time are not reported as odds ratios."""
        return [one for one in super().estimands(at) if one.name != "OR" or one.at is None]

    def time_level(self, time: int) -> Level:
        return self.panel.period_level(time)

    def horizon_columns(self, at: Horizon) -> dict[str, Any]:
        return {"cause": self.causes.label(at.cause), "period": self.panel.periods[at.time]}

    def means(self, keys: Sequence[Mean], rows: BoolArray) -> Iterator[list[InfluenceEstimate]]:
        weights, curves = self.study.row_weights * rows, self._curves if rows.all() else {}
        by_repeat = [self._means(repeat, weights, curves) for repeat in range(len(self.repeats))]
        for key in keys:
            yield [mean(key.arm, key.at) for mean in by_repeat]

    def unadjusted(self) -> Self:
        return replace(self, repeats=self.repeats[:1], bounds=0 * self.bounds, adjusted=False)

    def ip_weights(self, estimand: Estimand) -> dict[str, Any]:
        weights = {
            name: self.study.row_weights * self.final_weights(arm, estimand.at)
            for name, arm in zip(["weight", "reference_weight"], estimand.arms[::-1], strict=False)
        }
        return {"id": self.panel.ids.array} | weights

    def informative(self, arm: int) -> BoolArray:
        return self.final_weights(arm) > 0

    def weighted_outcomes(self, arm: int, at: Any) -> tuple[FloatArray, FloatArray]:
        outcome = self.study.outcome if at is None else self._had(at)
        return outcome, self.study.row_weights * (self.final_weights(arm, at) > 0)

    def groups(self, among: Population) -> Groups:
        arms = self.strategies.arms
        members, weights = list(map(self.informative, arms)), list(map(self.final_weights, arms))
        return Groups(self.strategies, members, weights, Note("balanced_followers"))

    def settings(self) -> dict[str, Any]:
        return super().settings() | {
            "the strategies": [rule.setting for rule in self.strategies.rules],
            "L": sorted(self.panel.varying_names, key=str),
            "the causes": self.panel.causes,
            "times": None if self.chosen else [self.panel.periods[k] for k in self.periods],
            "history": self.history,
            "gaps": self.gaps,
        }

    @classmethod
    def refuse_to_pool(cls, analyses: Sequence[Self]) -> None:
        incomplete = [k for k, one in enumerate(analyses) if one.panel.n_carried]
        if len(incomplete) == 1:
            raise ValueError(
                f"Only results[{incomplete[0]}] has gaps in L, so it seems to be of the incomplete "
                "data. Pool only the completed data sets: leave out imputation 0."
            )

    @classmethod
    def align(cls, analyses: Sequence[Self]) -> list[Self]:
        """By default each data set's curves go as far as its followers do. Keep what all reach."""
        periods = min((one.periods for one in analyses), key=len)
        return [replace(one, periods=periods) for one in analyses]

    def chain(self, strategy: int, repeat: int) -> list[Stage]:
        """The stages up to the last that bears on the outcome by the last period."""
        fits = self.repeats[repeat].of[strategy] if self.adjusted else None
        whole = stages(self.panel, self.strategies.assigned_treatment[strategy], fits)
        return _until(whole, self.periods[-1])

    @cached_property
    def period_weights(self) -> FloatArray:
        """Truncated weights by strategy, period and person, without sampling weights."""
        total = np.zeros((len(self.bounds), self.periods[-1] + 1, len(self.study.arm)))
        for strategy, stage in self._period_stages():
            total[strategy, stage.period] += stage.weights(self.bounds[strategy])
        return total / len(self.repeats)

    def final_weights(self, strategy: int, at: Horizon | None = None) -> FloatArray:
        """Each follower's weight when their outcome became known."""
        weights = self.period_weights[strategy, : None if at is None else at.time + 1]
        earlier = weights[:-1] * self.panel.had(None).T[: len(weights) - 1]
        return weights[-1] + earlier.sum(axis=0)

    @cached_property
    def followers(self) -> pd.DataFrame:
        """The table of `LongitudinalDiagnostics.followers`, with positions for labels."""
        rows = []
        for strategy, stage in self._period_stages():
            weights = self.study.row_weights * stage.weights(self.bounds[strategy])
            untruncated = self.study.row_weights * stage.weights()
            truncated = stage.passed & (stage.cumulative < self.bounds[strategy])
            rows.append(
                {
                    "strategy": strategy,
                    "period": stage.period,
                    "at_risk": self.panel.present[:, stage.period].sum(),
                    "followers": stage.passed.sum(),
                    "effective_size": effective_size(weights) if weights.any() else 0.0,
                    "n_floored": truncated.sum(),
                    "floored_weight_share": untruncated @ truncated / (untruncated.sum() or 1.0),
                    "largest_weight_share": weights.max() / (weights.sum() or 1.0),
                }
            )
        return pd.DataFrame(rows).groupby(["strategy", "period"], as_index=False).mean()

    def _period_stages(self) -> Iterator[tuple[int, Stage]]:
        """Each strategy with the first stage of each period, in each repeat."""
        for strategy, repeat in product(self.strategies.arms, range(len(self.repeats))):
            yield from ((strategy, one) for one in self.chain(strategy, repeat) if one.opens_period)

    @cached_property
    def _curves(self) -> _Curves:
        return {}

    @cached_property
    def _treatment(self) -> IntArray:
        return self.strategies.treatment(self.panel.treatment)

    def _had(self, at: Horizon) -> FloatArray:
        return 1.0 * self.panel.had(at.cause)[:, : at.time + 1].max(axis=1)

    def _means(
        self, repeat: int, weights: FloatArray, curves: _Curves
    ) -> Callable[[int, Horizon | None], InfluenceEstimate]:
        """A function for each mean. Risk curves are made monotone by isotonic regression."""
        chain = cache(partial(self.chain, repeat=repeat))

        # Each estimate holds two arrays for every stage, so only one period's are cached.
        @lru_cache(len(self.bounds) * max(len(self.panel.causes), 1))
        def targeted(target: Target) -> InfluenceEstimate:
            return self._target(target, repeat, chain(target.strategy), weights)

        def monotone(strategy: int, cause: int, period: int) -> float:
            if not self.adjusted:
                # The followers' own curve cannot fall.
                return targeted(Target(strategy, period, cause)).value
            if (key := (repeat, strategy, cause)) not in curves:
                risks = [targeted(Target(strategy, k, cause)).value for k in self.periods]
                curves[key] = dict(zip(self.periods, isotonic_regression(risks).x, strict=True))
            return curves[key][period]

        def mean(strategy: int, at: Horizon | None) -> InfluenceEstimate:
            followers = weights * self.final_weights(strategy, at)
            if at is None:
                total = targeted(Target(strategy, self.periods[-1], 0))
                return with_study_outcomes(total, self.study, followers)
            causes = self.causes.each if at.cause is None else [at.cause]
            value = min(sum(monotone(strategy, cause, at.time) for cause in causes), 1.0)
            total = reduce(add, (targeted(Target(strategy, at.time, cause)) for cause in causes))
            return with_outcomes(replace(total, value=float(value)), self._had(at), followers)

        return mean

    def _target(
        self, target: Target, repeat: int, chain: list[Stage], weights: FloatArray
    ) -> InfluenceEstimate:
        """Target the regressions backwards in time. Unadjusted, each of them is a constant.

        Truncating the cumulative probability steadies the estimate, but understates its variance.
        So the `Part`s, which give every variance but "influence", truncate only each factor.
        """
        panel, fits = self.panel, self.repeats[repeat].of[target.strategy]
        q_next: FloatArray = np.zeros(len(weights))
        span = 0.0, 1.0
        if not panel.causes:
            q_next = self.study.outcome
            span = float(np.nanmin(q_next)), float(np.nanmax(q_next))
        own, cumulative, bound = [], np.ones(1), self.bounds[target.strategy]
        for stage in _until(chain, target.horizon):
            cumulative = cumulative * stage.probability.clip(bound)
            own.append(stage._replace(cumulative=cumulative))
        corrections, parts, bias = np.zeros(len(weights)), [], 0.0
        for stage, entering in reversed(
            list(zip(own, entering_weights(weights, own), strict=True))
        ):
            period, y = stage.period, q_next
            people, fit = np.flatnonzero(panel.present[:, period]), np.full(len(y), np.mean(span))
            if stage.of_events:
                y = panel.had(target.cause)[:, period] + (panel.ending[:, period] == 0) * q_next
            if self.adjusted and stage.of_events:
                treatment = self._treatment[target.strategy, people, period]
                hazards = fits.hazards[people, period, treatment]
                fit[people] = with_hazards(hazards, target.cause, q_next[people])
            elif self.adjusted:
                fit[people] = fits.m[period, target]
            step = Step.of(fit, y, weights * stage.weights(bound), weights, span)
            corrections += step.h * step.residuals
            parts.append(step.part(entering, weights * stage.weights()))
            q_next, error = step.fit, fits.errors.get((period, target))
            if self.adjusted and stage.opens_period and error:
                bias += error.bias(entering, [0]) * entering.sum() / weights.sum()
        return replace(sequential_mean(q_next, weights, corrections, parts), bias=bias)
