"""Reasons to doubt an interval: poor calibration, few rows or events, and dominant rows."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import logit, ndtri

from hapc_causal._runtime.arrays import BoolArray, FloatArray, group_sizes
from hapc_causal.causal.analysis import Analysis, ArmAnalysis, OverTime
from hapc_causal.causal.estimands import Estimand, Horizon
from hapc_causal.causal.nuisances import GIVEN, InitialFits
from hapc_causal.causal.variance import SamplingDesign, Variance
from hapc_causal.checks.positivity import FEW_UNITS, poor_overlap, within_clusters
from hapc_causal.data.notes import Level, Note, Statistic
from hapc_causal.data.study import Study
from hapc_causal.data.text import tidy_label

# The chance of finding a gap in one nuisance's true probabilities.
_FALSE_ALARM = 0.001
# The odds ratio between predicted and observed that is tolerated: in all rows, and in a quarter.
_ON_AVERAGE, _IN_A_QUARTER = 1.25, 2.0
_QUARTERS = ("lowest", "second", "third", "highest")
_Checks = dict[str, list[tuple[Note | Level, BoolArray, BoolArray, FloatArray]]]


def miscalibration(study: Study, fits: InitialFits) -> list[Note]:
    """A caution for the propensity, and one for the chance of having an outcome, if it is off."""
    arms, everyone = study.arms, study.everyone
    checks: _Checks = {}
    if study.trial is None:
        checks["propensity"] = [
            (study.level(arm), everyone, study.arm == arm, fits.propensity[:, arm])
            for arm in (arms if len(arms) > 2 else [1])
        ]
    if fits.observed is not None:
        checks["observation"] = [
            (Note("outcome_under", arm=study.level(arm)), study.arm == arm, study.observed, p)
            for arm, p in enumerate(fits.observed.T)
        ]
    return poor_calibration(study, fits.selection, checks)


def poor_calibration(study: Study, selection: pd.DataFrame, checks: _Checks) -> list[Note]:
    """Cautions for probabilities that the package did not fit, if they are not calibrated.

    Each check has an event's name, the rows at risk of it, who had it, and its fitted probability.
    Those are compared in all rows, where a model that rebalances the classes is wrong, and in each
    quarter, where one that overfits is. A gap counts if it is both significant and large.
    """
    found = []
    for nuisance, own in checks.items():
        members = selection[selection["nuisance"] == nuisance]
        # Only the package's own fits report a risk.
        if members.empty or members["risk"].notna().any():
            continue
        critical = -ndtri(_FALSE_ALARM / (2 * len(own) * (1 + len(_QUARTERS))))
        for event, rows, happened, chance in own:
            if rows.any() and (gap := _first_gap(study, critical, rows, happened, chance)):
                member = members["member"].iloc[0]
                code = "uncalibrated_predictions" if member == GIVEN else "uncalibrated_learner"
                found.append(Note(code, event=event, nuisance=nuisance, learner=member, gap=gap))
                break
    return found


def _first_gap(
    study: Study, critical: float, rows: BoolArray, happened: BoolArray, chance: FloatArray
) -> Note | None:
    # Tied probabilities share a quarter, so that the order of the rows cannot matter.
    quarter = np.searchsorted(np.quantile(chance[rows], [0.25, 0.5, 0.75]), chance)
    groups = [("", rows, _ON_AVERAGE)] + [
        (name, rows & (quarter == k), _IN_A_QUARTER) for k, name in enumerate(_QUARTERS)
    ]
    unit = study.unit_codes
    alike = within_clusters(happened, study.cluster)
    for where, group, tolerance in groups:
        weights = study.row_weights * group
        totals = np.bincount(unit, weights * (happened - chance))
        # Take the larger of the empirical variance and the one that the probabilities imply, since
        # either can be near zero for a rare event.
        errors = weights * np.sqrt((chance * (1 - chance)).clip(0))
        shared = np.bincount(unit, errors)
        variance = max(totals @ totals, alike * shared @ shared + (1 - alike) * errors @ errors)
        if abs(totals.sum()) <= critical * np.sqrt(variance):
            continue
        predicted, seen = weights @ chance / weights.sum(), weights @ happened / weights.sum()
        odds = logit(np.clip([predicted, seen], 1e-12, 1 - 1e-12))
        if np.ptp(odds) > np.log(tolerance):
            predicted, seen = Statistic(predicted, group.sum()), Statistic(seen, group.sum())
            return Note("calibration_gap", quarter=where, predicted=predicted, seen=seen)
    return None


# Outcome predictions are on another scale if their mean squared error is this many times the
# outcome's variance, and have memorised their rows if it is below this share of it.
_OFF_SCALE, _MEMORISED = 2.0, 1e-4


def outcome_fit_cautions(study: Study, fits: InitialFits) -> list[Note]:
    """A caution if the user's own fit of the outcome is far too bad, or too good to be held out."""
    members = fits.selection[fits.selection["nuisance"] == "outcome"]
    y = study.outcome[study.observed]
    predicted = fits.outcome[study.observed, study.arm[study.observed]]
    # A constant is a deliberate choice, which leaves all the work to the weights.
    if members["risk"].notna().any() or np.ptp(predicted) == 0 or np.ptp(y) == 0:
        return []
    source = "predictions" if (members["member"] == GIVEN).any() else "outcome_learner"
    error = np.mean((y - predicted) ** 2) / y.var()
    if source == "predictions" and error > _OFF_SCALE:
        return [Note("predictions_off_scale", column=study.outcome_name)]
    separated = study.binary_outcome and predicted[y == 1].min() > predicted[y == 0].max()
    if error < _MEMORISED or (separated and FEW_UNITS <= y.sum() <= len(y) - FEW_UNITS):
        return [Note("no_residual", source=source, column=study.outcome_name)]
    return []


# In sites this small the fits shrink each site's effect so far that confounding is left.
_SMALL_SITE = 10
FEW_EVENTS = 5
# One unit that carries more than this share of the variance makes the normal interval a guess.
_MOST_VARIANCE_IN_A_UNIT = 0.5
# Among few clusters one often does so by chance, so it must also be an outlier at this level.
_BY_CHANCE = 0.001
# A unit dominates an arm if it has half its weight, or a fifth and ten times the average weight.
_HALF, _FIFTH, _FAIR_SHARES = 0.5, 0.2, 10


def design_cautions(
    analysis: ArmAnalysis, advise: Callable[[set[int]], Note] | None = None
) -> list[Note]:
    """What is wrong whatever the outcome. ``advise`` is for `poor_overlap`."""
    study = analysis.study
    found = miscalibration(study, analysis.repeats[0]) + poor_overlap(analysis, advise)
    return found + small_sites(study) + dominant_weight(study)


def small_sites(study: Study) -> list[Note]:
    if study.sites is None:
        return []
    typical = int(np.median(group_sizes(study.sites)))
    return [Note("small_sites", n=typical)] if typical <= _SMALL_SITE else []


def _small_arm(study: Study, rows: BoolArray, arm: Level) -> list[Note]:
    """A caution if the arm's ``rows``, or their clusters, are too few for a normal interval."""
    unit = "row" if study.cluster is None else "cluster"
    n_units = len(np.unique(study.unit_codes[rows]))
    return [Note("small_arm", arm=arm, n=n_units, unit=unit)] if n_units < FEW_UNITS else []


def dominant_weight(study: Study) -> list[Note]:
    """A row with much of an arm's sampling weight, or else a cluster with much of an arm."""
    for units in [np.arange(len(study.arm)), *([] if study.cluster is None else [study.cluster])]:
        for arm in study.arms:
            weights = np.bincount(units, study.row_weights * ((study.arm == arm) & study.observed))
            share, n_units = weights.max() / weights.sum(), np.count_nonzero(weights)
            if n_units < 4 or share <= np.clip(_FAIR_SHARES / n_units, _FIFTH, _HALF):
                continue
            unit = _unit(study, int(weights.argmax()), units is study.cluster)
            level = study.level(arm) if len(study.arms) > 1 else None
            code = "dominant_cluster" if units is study.cluster else "dominant_weight"
            return [Note(code, unit=unit, share=share, arm=level, weights=study.weights_name)]
    return []


def dominant_influence(analysis: Analysis, where: str, at: Horizon | None = None) -> list[Note]:
    """One unit with most of an ATE's variance. ``where`` is the method that lists the rows."""
    study = analysis.study
    for _, (effect, *_) in analysis.influence_estimates(
        [analysis.estimand("ATE", k, 0, at) for k in analysis.compared.arms[1:]]
    ):
        squares, is_cluster = np.square(effect.influence), False
        if squares.max() <= _MOST_VARIANCE_IN_A_UNIT * squares.sum():
            if study.cluster is None:
                continue
            variance = SamplingDesign("auto", len(study.arm), study.cluster, None).variance(effect)
            squares, is_cluster = np.square(variance.totals), True
            if not _beyond_chance(squares, variance):
                continue
        unit, share = _unit(study, int(squares.argmax()), is_cluster), squares.max() / squares.sum()
        return [Note("dominant_influence", unit=unit, share=share, where=where)]
    return []


def _unit(study: Study, unit: int, is_cluster: bool) -> Note:
    if is_cluster:
        label = tidy_label(study.cluster_labels[unit])
        code = "copies_of_one_row" if study.cluster_name is None else "one_cluster"
        return Note(code, column=study.cluster_name, label=label)
    return Note("one_row", unit=study.unit, label=study.index[[unit]].tolist()[0])


def _beyond_chance(squares: FloatArray, variance: Variance) -> bool:
    """Whether the largest of the clusters' squared totals is most of them, and an outlier."""
    if variance.expected is None or squares.max() <= _MOST_VARIANCE_IN_A_UNIT * squares.sum():
        return False
    share, expected = squares.max() / squares.sum(), variance.expected[squares.argmax()]
    n_others = max(variance.df - 1, 1)
    critical = stats.f.isf(_BY_CHANCE / variance.df, 1, n_others)
    return bool(share * (1 - expected) > critical * expected * (1 - share))


def outcome_cautions(analysis: Analysis, where: str) -> list[Note]:
    """Sparse arms; or else a dominant unit, unless its weight has been named already."""
    study = analysis.study
    if (sparse := _sparse_arms(study, study.everyone, study.arms)) or dominant_weight(study):
        return sparse
    return dominant_influence(analysis, where)


def sparse_subgroup(analysis: Analysis, estimand: Estimand, rows: BoolArray) -> list[Note]:
    return _sparse_arms(analysis.study, rows, estimand.arms)


def _sparse_arms(study: Study, rows: BoolArray, arms: Iterable[int]) -> list[Note]:
    """Arms that have, among ``rows``, few events, rows or clusters."""
    found = []
    for arm in arms:
        found += _sparse_arm(study, rows & (study.arm == arm) & study.observed, study.level(arm))
    return found


def sparse_follow_up(
    analysis: OverTime, rows: BoolArray, arms: Iterable[int], horizons: Sequence[Horizon]
) -> list[Note]:
    """The same for arms or strategies over time. With no ``horizons``, the outcome is final."""
    found, times = [], sorted({at.time for at in horizons}, reverse=True)
    # If events of any cause are few, so are those of each cause.
    causes: list[Any] = sorted({at.cause for at in horizons if at.cause is not None}) or [None]
    for arm in arms:
        own, level = rows & analysis.informative(arm), analysis.compared.level(arm)
        if level.column is None:
            level = replace(level, column="strategy")
        found += (_small_arm if horizons else _sparse_arm)(analysis.study, own, level)
        for cause in causes:
            for time in times:
                had, weights = analysis.weighted_outcomes(arm, Horizon(time, cause))
                if (n := np.count_nonzero(had * weights * rows)) < FEW_EVENTS:
                    what, when = analysis.causes.level(cause), analysis.time_level(time)
                    found.append(Note("few_events_by", arm=level, n=n, cause=what, time=when))
                    break
    return found


def _sparse_arm(study: Study, rows: BoolArray, arm: Level) -> list[Note]:
    check = _few_events if study.binary_outcome else _little_variation
    return check(study.outcome[rows], arm) or _small_arm(study, rows, arm)


def _few_events(y: FloatArray, arm: Level) -> list[Note]:
    events = int(y.sum())
    fewest, kind = min((events, "event"), (len(y) - events, "non-event"))
    if fewest == 0:
        return [Note("no_events", arm=arm, kind=Statistic(kind, len(y)))]
    return [Note("few_events", arm=arm, n=fewest, kind=kind)] if fewest < FEW_EVENTS else []


def _little_variation(y: FloatArray, arm: Level) -> list[Note]:
    """A count or a cost that is nearly always 0 is in effect a rare event."""
    n_others = int(np.sum(y != np.median(y)))
    if n_others == 0:
        return [Note("constant_in_arm", arm=arm)]
    if n_others < min(FEW_EVENTS, len(y) / 2):
        return [Note("nearly_constant_in_arm", arm=arm, n=n_others)]
    return []
