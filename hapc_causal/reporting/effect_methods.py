"""The methods paragraph of `tmle` and `aipw`."""

from collections.abc import Sequence

import numpy as np

from hapc_causal.causal.cautions import overlap_table
from hapc_causal.causal.estimands import Analysis
from hapc_causal.causal.keys import DIFFERENCES, MEANS, Key
from hapc_causal.reporting import methods
from hapc_causal.reporting.call import Call
from hapc_causal.reporting.fits import in_words
from hapc_causal.reporting.summary import selection_table
from hapc_causal.study.notes import counted
from hapc_causal.study.study import Study

_NUISANCES = {
    "outcome": "the outcome",
    "propensity": "the propensity",
    "observation": "the probability of having an outcome",
}


def effect_methods(analysis: Analysis, call: Call, low_rank: bool, keys: Sequence[Key]) -> str:
    study, selection = analysis.study, selection_table(analysis)
    estimator = (
        methods.TMLE
        if analysis.targeted
        else "augmented inverse probability weighting (AIPW; Robins et al., 1994)"
    )
    outcome = str(study.outcome_name)
    if study.outcome_levels is not None:
        outcome = f"the risk of {outcome} = {study.outcome_levels[1]}"
    dfs = [analysis.degrees_of_freedom(key) for key in keys]
    return methods.paragraph(
        f"We estimated the effect of {study.treatment_name} on {outcome} by {estimator}.",
        methods.comparisons(study, keys),
        _estimands(study, keys),
        methods.covariates(study),
        methods.rows(study),
        _missing_outcomes(study),
        methods.sampling(study),
        methods.models(study, selection, call, _NUISANCES),
        _held_back(analysis),
        methods.approximations(study, selection, low_rank),
        methods.folds(study, selection, targeted=analysis.targeted),
        _floor(analysis, call, keys),
        methods.intervals(analysis.design, analysis.level, dfs, map(analysis.scale, keys)),
        _widening(analysis, keys),
        _exact_limits(analysis),
        methods.software(call),
    )


def _estimands(study: Study, keys: Sequence[Key]) -> str:
    mean = "risk" if study.binary_outcome else "mean"
    source = "Li et al., 2018" if len(study.arm_levels) == 2 else "Li and Li, 2019"
    words = {
        **dict.fromkeys(MEANS, f"the {mean} under each arm"),
        "ATE": "the average treatment effect (ATE)",
        "ATT": "the average effect on the treated (ATT)",
        "ATC": "the average effect on the controls (ATC)",
        "ATO": f"the overlap-weighted average effect (ATO; {source})",
        "RR": "the marginal risk ratio",
        "OR": "the marginal odds ratio",
        "MR": "the ratio of means",
    }
    named = list(dict.fromkeys(words[key.name] for key in keys))
    text = f"The estimand{'s were' if named[1:] else ' was'} {in_words(named)}."
    if any(key.name in DIFFERENCES for key in keys):
        text += f" Average effects are differences in {mean}s."
    return text


def _missing_outcomes(study: Study) -> str:
    if study.observed.all():
        return "No outcome was missing."
    return (
        f"The outcome was missing in {counted(int(np.sum(~study.observed)), 'row')}. We kept such "
        "rows, assumed the outcome missing at random given the treatment and the covariates, and "
        "weighted by the inverse of the probability of having one."
    )


def _held_back(analysis: Analysis) -> str:
    text = "Predictions far outside the outcome's observed range were moved to its nearer end."
    return text * any(fits.held_back for fits in analysis.repeats)


def _widening(analysis: Analysis, keys: Sequence[Key]) -> str:
    if not (widening := analysis.widening(keys)):
        return ""
    return (
        "Since the folds' models disagreed enough to leave a bias, standard errors were widened "
        f"to allow for it, by up to {np.ceil(100 * widening):.0f}%."
    )


def _exact_limits(analysis: Analysis) -> str:
    study = analysis.study
    if not study.binary_outcome or analysis.design.method == "influence":
        return ""
    arms = (study.outcome[study.observed & (study.arm == k)] for k in range(len(study.arm_levels)))
    return "A risk of 0 or 1 has an exact binomial limit." * any(np.ptp(y) == 0 for y in arms)


def _floor(analysis: Analysis, call: Call, keys: Sequence[Key]) -> str:
    complete, names = analysis.study.observed.all(), {key.name for key in keys}
    subject = "probability of being in an arm" + ("" if complete else " and having an outcome")
    share = overlap_table(analysis, analysis.bounds)["share_at_bound"].max()
    text = methods.floor(analysis.bounds, call, subject, share) if names != {"ATO"} else ""
    if "ATO" in names:
        text += (
            " The ATO's weights need no bound on the propensity, and its influence curve allows "
            "for the propensity's being fitted."
        )
        if not complete and analysis.bounds.any():
            bound = methods.bound_range(analysis.bounds, call.propensity_bound)
            text += f" For it, the probability of having an outcome was bounded below at {bound}."
    return text
