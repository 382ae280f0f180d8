"""Reasons to doubt an estimate, in words that say what to do."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import stats

from hapc_causal._runtime.arrays import BoolArray, FloatArray
from hapc_causal.causal.copies import count_copies
from hapc_causal.causal.estimands import Analysis
from hapc_causal.causal.inference import Estimate
from hapc_causal.causal.keys import Key
from hapc_causal.causal.regions import empty_regions
from hapc_causal.causal.targeting import propensity_bounds
from hapc_causal.causal.variance import SamplingDesign, Spread
from hapc_causal.study.levels import tidy_label
from hapc_causal.study.notes import counted, quoting
from hapc_causal.study.sites import varies_within
from hapc_causal.study.study import Study

# Overlap is poor if more than this share of rows could hardly have been in some arm...
_MOST_AT_BOUND = 0.025
# ...or if weighting leaves an arm less than this share of its information.
_LEAST_EFFECTIVE_SHARE = 0.2
_MOST_REGIONS_NAMED = 3
# In sites this small the fits shrink each site's effect so far that confounding is left.
_SMALL_SITE = 10
FEW_EVENTS = 5
_FEW_UNITS = 10
# One unit that carries more than this share of the variance makes the normal interval a guess.
_MOST_VARIANCE_IN_A_UNIT = 0.5
# Among few clusters one often does so by chance. This is the chance that is put up with.
_BY_CHANCE = 0.001
# A unit dominates an arm with half of its weight, or with a fifth if that is ten fair shares.
_HALF, _FIFTH, _FAIR_SHARES = 0.5, 0.2, 10
# With this share of copies, a model can look rows up, and its propensities say nothing of overlap.
_MANY_COPIES = 0.1
_ROUGH = (
    "The intervals rest on a large-sample approximation, and may be too narrow: treat them as "
    "rough."
)


def effective_size(weights: FloatArray) -> float:
    """Kish's number of equally weighted rows that would be as informative."""
    return float(weights.sum() ** 2 / (weights @ weights))


def overlap_table(analysis: Analysis, bounds: FloatArray) -> pd.DataFrame:
    """For each arm, the share of all rows below ``bounds`` and what weighting leaves of its own."""
    return _overlap_table(analysis.study, _chances_of_being_seen(analysis), analysis.bounds, bounds)


def _chances_of_being_seen(analysis: Analysis) -> list[FloatArray]:
    return [
        fits.propensity if fits.observed is None else fits.propensity * fits.observed
        for fits in analysis.repeats
    ]


def _overlap_table(
    study: Study, propensities: Sequence[FloatArray], floors: FloatArray, bounds: FloatArray
) -> pd.DataFrame:
    rows = []
    for propensity in propensities:
        for arm, (floor, bound) in enumerate(zip(floors, bounds, strict=True)):
            own = (study.arm == arm) & study.observed
            weights = study.row_weights[own] / propensity[own, arm].clip(
                floor or np.finfo(float).eps
            )
            at_bound = np.average(propensity[:, arm] < bound, weights=study.row_weights)
            rows.append((arm, at_bound, effective_size(weights), weights.max() / weights.sum()))
    columns = ["arm", "share_at_bound", "effective_size", "largest_weight_share"]
    return pd.DataFrame(rows, columns=columns).groupby("arm").mean()


def cautions(analysis: Analysis, estimates: Mapping[Key, Estimate]) -> list[str]:
    study = analysis.study
    sparse = sparse_arms(study, np.ones(len(study.arm), dtype=bool), range(len(analysis.bounds)))
    found = design_cautions(study, _chances_of_being_seen(analysis), analysis.bounds)
    found += [*sparse, *_impossible_risks(study, estimates)]
    return found + ([] if sparse or _dominant_weight(study) else dominant_influence(analysis))


def design_cautions(
    study: Study, propensities: Sequence[FloatArray], bounds: FloatArray
) -> list[str]:
    """What is wrong whatever the outcome: copied rows, poor overlap and a dominant weight.

    ``propensities`` has an ``(n, n_arms)`` array for each repeat, and ``bounds`` are their floors.
    """
    n_copies, found = count_copies(study), []
    many = n_copies > _MANY_COPIES * len(study.arm)
    if n_copies:
        found.append(
            f"{n_copies:,} of the {len(study.arm):,} rows are duplicates: they equal another row "
            "in the treatment, the outcome and every covariate, far more often than chance allows. "
            "Copies make the interval too narrow"
            + (", and mislead the fits, so overlap was not judged" if many else "")
            + ". Remove them with df.drop_duplicates(), or if they are records of one person or "
            "place, pass its identifier as cluster=."
        )
    if not many:
        found += _decided_by_labels(study) or _poor_overlap(study, propensities, bounds)
    return found + _small_sites(study) + _dominant_weight(study)


def _small_sites(study: Study) -> list[str]:
    if study.sites is None:
        return []
    typical = int(np.median(np.bincount(study.sites)[study.sites]))
    if typical > _SMALL_SITE:
        return []
    return [
        f"The sites in W typically have {counted(typical, 'row')}, too few to learn each site's "
        "effect, so they are adjusted for only in part, and the estimate may be biased. Add "
        "covariates that describe the sites, or compare with a regression on site fixed effects."
    ]


def _decided_by_labels(study: Study) -> list[str]:
    for name, column in study.covariate_frame.select_dtypes("category").items():
        codes = pd.factorize(column, use_na_sentinel=False)[0]
        # The clusters may be so few that a label agrees with their arms by chance.
        n_units = len(study.arm) if study.cluster is None else len(study.cluster_labels)
        if n_units - codes.max() > _FEW_UNITS and not varies_within(study.arm, codes):
            return [
                f"Poor overlap: the treatment {study.treatment_name!r} never varies within a level "
                f"of {name!r}, so {name!r} cannot be adjusted for, and the estimate is a guess. "
                "Leave it out of W. If it marks sites that were treated whole, pass it as cluster=."
            ]
    return []


def _poor_overlap(
    study: Study, propensities: Sequence[FloatArray], floors: FloatArray
) -> list[str]:
    # A user's low bound must not hide the problem.
    bounds = np.maximum(floors, propensity_bounds(study))
    table, thin = _overlap_table(study, propensities, floors, bounds), {}
    for arm, (at_bound, size, _) in enumerate(table.to_numpy()):
        own = (study.arm == arm) & study.observed
        seen = "" if study.observed.all() else " with an observed outcome"
        if at_bound > _MOST_AT_BOUND:
            thin[arm] = (
                f"{at_bound:.0%} of rows have a probability below {bounds[arm]:.2g} of "
                f"{study.describe_arm(arm)}{seen}"
            )
        elif size < _LEAST_EFFECTIVE_SHARE * effective_size(study.row_weights[own]):
            thin[arm] = (
                f"once weighted, the {own.sum():,} rows of {study.describe_arm(arm)} count as "
                f"only {size:,.0f}"
            )
    # The end of a smooth trend is no cause for a warning, but says where a thin arm is thin.
    regions = [one for one in empty_regions(study) if one.abrupt or one.arm in thin]
    reasons = [region.describe(study) for region in regions[:_MOST_REGIONS_NAMED]]
    reasons += thin.values()
    if not reasons:
        return []
    advice = _overlap_advice(study, {*thin, *(region.arm for region in regions)})
    return [
        f"Poor overlap: {'; '.join(reasons)}. There the estimate leans on extrapolation, and its "
        f"interval may miss. {advice}. Leave out of W whatever affects only the treatment, and "
        "see result.diagnostics.plot_overlap()."
    ]


def _overlap_advice(study: Study, thin: set[int]) -> str:
    restrict = "the study to the kinds of row that occur in every arm"
    if study.follow_up is not None:
        return f"Restrict {restrict}"
    safer = 'the overlap-weighted effect, result["ATO"], which gives them little weight'
    if study.observed.all() and (0 not in thin or thin == {0}):
        safer = f"the {'ATC' if thin == {0} else 'ATT'}, which does not need those rows, or {safer}"
    return f"Report {safer}; or restrict {restrict}"


def _dominant_weight(study: Study) -> list[str]:
    """A row with much of an arm's sampling weight, or else a cluster with much of an arm."""
    for units in [np.arange(len(study.arm)), *([] if study.cluster is None else [study.cluster])]:
        for arm in range(len(study.arm_levels)):
            weights = np.bincount(units, study.row_weights * ((study.arm == arm) & study.observed))
            share, n_units = weights.max() / weights.sum(), np.count_nonzero(weights)
            if n_units < 4 or share <= np.clip(_FAIR_SHARES / n_units, _FIFTH, _HALF):
                continue
            of_what = "rows" if study.weights is None else f"weight ({study.weights_name!r})"
            advice = "Check that weight, or trim the largest weights."
            if units is study.cluster:
                advice = "See whether the conclusion holds without it."
            harm = (
                f" has {share:.0%} of the {of_what} in the arm {study.describe_arm(arm)}, so it "
                f"dominates the estimate, and the interval is unreliable. {advice}"
            )
            return [_about_unit(study, int(weights.argmax()), units is study.cluster, harm)]
    return []


def _about_unit(study: Study, unit: int, is_cluster: bool, words: str) -> str:
    if is_cluster:
        label = tidy_label(study.cluster_labels[unit])
        return quoting(f"One cluster of {study.cluster_name!r}", f" ({label!r})", words)
    return quoting("One row", f" (index {study.index[[unit]].tolist()[0]!r})", words)


def sparse_arms(
    study: Study, rows: BoolArray, arms: Iterable[int], *, count_outcomes: bool = True
) -> list[str]:
    """Arms that have, among ``rows``, too few events, rows or clusters for a normal interval."""
    messages = []
    for arm in arms:
        own = rows & (study.arm == arm) & study.observed
        unit, n_units = "row", int(own.sum())
        if study.cluster is not None:
            unit, n_units = "cluster", len(np.unique(study.cluster[own]))
        lack = None
        if count_outcomes:
            lack = (_few_events if study.binary_outcome else _little_variation)(study.outcome[own])
        if lack is None and n_units < _FEW_UNITS:
            lack = f"only {counted(n_units, unit)}. {_ROUGH}"
        if lack is not None:
            messages.append(f"The arm {study.describe_arm(arm)} has {lack}")
    return messages


def _few_events(y: FloatArray) -> str | None:
    events = int(y.sum())
    fewest, kind = min((events, "event"), (len(y) - events, "non-event"))
    if fewest == 0:
        ratios = "OR is" if events else "RR and OR are"
        return (
            f"no {kind}s. Its risk is estimated as {int(events > 0)} with no standard error, so "
            f"intervals of differences are too narrow, and the {ratios} undefined (NaN). Use an "
            "exact method, or merge arms."
        )
    return f"only {counted(fewest, kind)}. {_ROUGH}" if fewest < FEW_EVENTS else None


def _little_variation(y: FloatArray) -> str | None:
    """A count or a cost that is nearly always 0 is a rare event by another name."""
    n_others = int(np.sum(y != np.median(y)))
    if n_others == 0:
        return (
            "the same outcome in every row. Nothing shows how that arm varies, so its intervals "
            "and those of differences are too narrow, and if the outcome is 0 the MR is undefined "
            "(NaN). Use an exact method, or merge arms."
        )
    if n_others < min(FEW_EVENTS, len(y) / 2):
        return f"the same outcome in all but {counted(n_others, 'row')}. {_ROUGH}"
    return None


def _impossible_risks(study: Study, estimates: Mapping[Key, Estimate]) -> list[str]:
    return [
        f"AIPW puts the risk under {study.describe_arm(arm)} at {risk.estimate:.3g}, outside 0 to "
        "1, so ratios with it are meaningless or undefined (NaN). Use tmle, which stays in range."
        for (name, arm, _), risk in estimates.items()
        if study.binary_outcome and name.startswith("EY") and not 0 <= risk.estimate <= 1
    ]


def dominant_influence(analysis: Analysis) -> list[str]:
    study, keys = analysis.study, [key for key in analysis.estimands if key.name == "ATE"]
    for effect in analysis.linearise(analysis.repeats[0], keys):
        squares, is_cluster = np.square(effect.influence), False
        if squares.max() <= _MOST_VARIANCE_IN_A_UNIT * squares.sum():
            if study.cluster is None:
                continue
            spread = SamplingDesign("auto", len(study.arm), study.cluster, None).spread(effect)
            squares, is_cluster = np.square(spread.totals), True
            if not _beyond_chance(squares, spread):
                continue
        where = "diagnostics.influential_rows()"
        if study.follow_up is not None:
            where = "risk(time).weights_and_influence()"
        harm = (
            f" carries {squares.max() / squares.sum():.0%} of the ATE's variance, so the interval "
            f"is unreliable. Check its {'rows' if is_cluster else 'outcome and its weight'} in "
            f"result.{where}."
        )
        return [_about_unit(study, int(squares.argmax()), is_cluster, harm)]
    return []


def _beyond_chance(squares: FloatArray, spread: Spread) -> bool:
    """Whether the largest of the clusters' squared totals is most of them, and an outlier."""
    if spread.expected is None or squares.max() <= _MOST_VARIANCE_IN_A_UNIT * squares.sum():
        return False
    share, expected = squares.max() / squares.sum(), spread.expected[squares.argmax()]
    n_others = max(spread.df - 1, 1)
    critical = stats.f.isf(_BY_CHANCE / spread.df, 1, n_others)
    return bool(share * (1 - expected) > critical * expected * (1 - share))
