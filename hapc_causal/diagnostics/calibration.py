"""Checking that probabilities which the package did not fit are calibrated.

A weight is one over a probability, so a learner that ranks rows well is not enough. One that
rebalances the classes is wrong on average. One that overfits, or predictions for the wrong arm or
rows, are wrong in the lowest and highest. So the probabilities are set against what happened, in
all rows and in each quarter of them. A gap counts if it is both beyond chance and large.
"""

import numpy as np
import pandas as pd
from scipy.special import logit, ndtri

from hapc_causal._facts import Fact, aggregate, public, say
from hapc_causal._runtime.arrays import BoolArray, FloatArray
from hapc_causal.crossfit.nuisances import GIVEN, InitialFits
from hapc_causal.diagnostics.regions import within_clusters
from hapc_causal.sample.study import Study

# The chance of finding a gap in one nuisance's true probabilities.
_FALSE_ALARM = 0.001
# The ratio of odds that is put up with. Any sound model is right on average, and few are in detail.
_ON_AVERAGE, _IN_A_QUARTER = 1.25, 2.0
_QUARTERS = ("lowest", "second", "third", "highest")
_Checks = dict[str, list[tuple[Fact, BoolArray, BoolArray, FloatArray]]]


def miscalibration(study: Study, fits: InitialFits) -> list[Fact]:
    """A caution for the propensity, and one for the chance of having an outcome, if it is off."""
    arms, everyone = range(len(study.arm_levels)), np.ones(len(study.arm), dtype=bool)
    checks: _Checks = {
        "propensity": [
            (study.describe_arm(arm), everyone, study.arm == arm, fits.propensity[:, arm])
            for arm in (arms if len(arms) > 2 else [1])
        ]
    }
    if fits.observed is not None:
        checks["observation"] = [
            (
                say("an outcome under {}", study.describe_arm(arm)),
                study.arm == arm,
                study.observed,
                p,
            )
            for arm, p in enumerate(fits.observed.T)
        ]
    return poor_calibration(study, fits.selection, checks)


def poor_calibration(study: Study, selection: pd.DataFrame, checks: _Checks) -> list[Fact]:
    """A check is an event's name, the rows that could have had it, who did, and its chance."""
    found = []
    for nuisance, own in checks.items():
        members = selection[selection["nuisance"] == nuisance]
        # Only the package's own fits report a risk.
        if members.empty or members["risk"].notna().any():
            continue
        critical = -ndtri(_FALSE_ALARM / (2 * len(own) * (1 + len(_QUARTERS))))
        for event, rows, happened, chance in own:
            if rows.any() and (gap := _first_gap(study, critical, rows, happened, chance)):
                found.append(_caution(nuisance, members["member"].iloc[0], event, gap))
                break
    return found


def _first_gap(
    study: Study, critical: float, rows: BoolArray, happened: BoolArray, chance: FloatArray
) -> Fact | None:
    # Tied probabilities share a quarter, so that the order of the rows cannot matter.
    quarter = np.searchsorted(np.quantile(chance[rows], [0.25, 0.5, 0.75]), chance)
    groups = [("", rows, _ON_AVERAGE)] + [
        (f"in their {name} quarter ", rows & (quarter == k), _IN_A_QUARTER)
        for k, name in enumerate(_QUARTERS)
    ]
    unit = np.arange(len(rows)) if study.cluster is None else study.cluster
    alike = within_clusters(happened, study.cluster)
    for where, group, tolerance in groups:
        weights = study.row_weights * group
        totals = np.bincount(unit, weights * (happened - chance))
        # A rare event that never happened shows no variance, and one that did shows more than
        # the probabilities expect. The larger of the two is safe in both cases.
        errors = weights * np.sqrt((chance * (1 - chance)).clip(0))
        shared = np.bincount(unit, errors)
        variance = max(totals @ totals, alike * shared @ shared + (1 - alike) * errors @ errors)
        if abs(totals.sum()) <= critical * np.sqrt(variance):
            continue
        predicted, seen = weights @ chance / weights.sum(), weights @ happened / weights.sum()
        odds = logit(np.clip([predicted, seen], 1e-12, 1 - 1e-12))
        if np.ptp(odds) > np.log(tolerance):
            share = "share" if study.weights is None else "weighted share"
            words = f"{where}they average {predicted:.1%}, but the {share} seen is {seen:.1%}"
            return aggregate(words, group.sum())
    return None


def _caution(nuisance: str, member: str, event: Fact, gap: Fact) -> Fact:
    source = f"{nuisance}_learner ({member})"
    advice = (
        "Remove any class_weight or resampling from that learner, wrap it in "
        f"CalibratedClassifierCV, or leave {nuisance}_learner= out."
    )
    if member == GIVEN:
        source = "predictions"
        advice = (
            "Check that they are for that arm and these rows, from a model with the study's "
            "weights and no class_weight or resampling; or leave them out of predictions=."
        )
    return say(
        "The probabilities of {} from {} are not calibrated: {}. So the weights are wrong, and the "
        "estimate and its standard error may be too. {}",
        event,
        public(source),
        gap,
        public(advice),
    )
