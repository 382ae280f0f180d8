"""The words of the summary."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from hapc_causal.causal.cautions import overlap_table
from hapc_causal.causal.estimands import Analysis
from hapc_causal.causal.folds import describe_folds
from hapc_causal.causal.inference import Estimate
from hapc_causal.causal.keys import MEANS, RATIOS, Key
from hapc_causal.reporting.fits import in_words, model_facts
from hapc_causal.reporting.methods import bound_range
from hapc_causal.reporting.page import Page, Table
from hapc_causal.reporting.tables import cell_rows, headings, rounding, shared_rounding
from hapc_causal.study.notes import counted
from hapc_causal.study.study import Study


def selection_table(analysis: Analysis) -> pd.DataFrame:
    tables = [fits.selection.assign(repeat=k) for k, fits in enumerate(analysis.repeats)]
    table = pd.concat(tables, ignore_index=True)
    return table[["nuisance", "repeat", *table.columns.drop(["nuisance", "repeat"])]]


def describe(study: Study, key: Key) -> str:
    """An estimand in words."""
    name, arm, reference = key
    if name in MEANS:
        return f"{name}  {'risk' if study.binary_outcome else 'mean'} if {study.describe_arm(arm)}"
    difference = "risk difference" if study.binary_outcome else "difference"
    if len(study.arm_levels) > 2 or reference:
        return f"{name:3}  {study.arm_levels[arm]} vs {study.arm_levels[reference]}"
    words = {
        "ATE": f"{difference}, everyone",
        "ATT": f"{difference}, {study.describe_arm(arm)} only",
        "ATC": f"{difference}, {study.describe_arm(0)} only",
        "ATO": f"{difference}, overlap-weighted",
        "RR": "risk ratio",
        "MR": "ratio of means",
        "OR": "odds ratio",
    }
    return f"{name:3}  {words[name]}"


def versus(study: Study, key: Key) -> str:
    return f"{study.describe_arm(key.arm)} vs {study.arm_levels[key.reference]}"


def summary(
    analysis: Analysis,
    estimates: Mapping[Key, Estimate],
    cautions: Sequence[str],
    low_rank: bool,
) -> Page:
    study = analysis.study
    lead = comparison(study)
    if study.outcome_levels is not None:
        lead += f" The event is {study.outcome_name} = {study.outcome_levels[1]}."
    facts = [
        *(("Warning", message) for message in cautions),
        ("Data", data_fact(study)),
        ("Inference", inference_fact(analysis)),
        *model_facts(selection_table(analysis)),
        *([("Basis", "Low-rank: built on a sample of the rows.")] if low_rank else []),
        ("Overlap", overlap_fact(analysis)),
        *(("Note", message) for message in study.notes),
    ]
    method = "TMLE" if analysis.targeted else "AIPW"
    title = f"Effect of {study.treatment_name} on {study.outcome_name}, by {method}"
    return Page(title, lead, estimate_rows(analysis, estimates), facts, _arms(study))


def comparison(study: Study) -> str:
    """Which arms are compared with which."""
    reference, *others = (
        f"{study.describe_arm(arm)} ({counted(size, 'row')})"
        for arm, size in enumerate(np.bincount(study.arm))
    )
    return f"{in_words(others)} {'are each' if others[1:] else 'is'} compared with {reference}."


def estimate_rows(analysis: Analysis, estimates: Mapping[Key, Estimate]) -> Table:
    """The adjusted estimates, each beside its crude one."""
    keys, adjusted = list(estimates), list(estimates.values())
    write = shared_rounding(adjusted)
    cells = cell_rows(adjusted, [key.name not in MEANS for key in keys])
    plain = unadjusted(analysis)
    crude = [
        np.exp(one.value) if key.name in RATIOS else one.value
        for key, one in zip(keys, plain.linearise(plain.repeats[0], keys), strict=True)
    ]
    rows = [
        [describe(analysis.study, key), write(value), *row]
        for key, value, row in zip(keys, crude, cells, strict=True)
    ]
    return [["", "Crude", "Adjusted", *headings(analysis.level)[1:]], *rows]


def unadjusted(analysis: Analysis) -> Analysis:
    """The analysis of the observed outcomes with no covariates, in the same sampling design."""
    study, shape = analysis.study, analysis.repeats[0].outcome.shape
    sizes = np.bincount(study.arm, study.row_weights)
    seen = np.bincount(study.arm, study.row_weights * study.observed)
    totals = np.bincount(study.arm, study.row_weights * np.nan_to_num(study.outcome))
    fits = replace(
        analysis.repeats[0],
        outcome=np.broadcast_to(totals / seen, shape),
        propensity=np.broadcast_to(sizes / sizes.sum(), shape),
        observed=np.broadcast_to(seen / sizes, shape),
    )
    return replace(analysis, repeats=(fits,), bounds=np.zeros(shape[1]), targeted=False)


def _arms(study: Study) -> Table:
    """Each arm's rows and outcomes as they were counted, with no weights."""
    write = rounding(float(np.nanstd(study.outcome)), digits=3)
    gaps = not study.observed.all()
    seen = "Events (%)" if study.binary_outcome else "Mean (SD)"
    if study.weights is not None:
        seen += ", unweighted"
    table = [["", "Rows", *["With an outcome"] * gaps, seen]]
    percent = rounding(min(100 * float(np.nanmean(study.outcome)), 1.0))
    for arm, size in enumerate(np.bincount(study.arm)):
        y = study.outcome[(study.arm == arm) & study.observed]
        cell = f"{write(y.mean())} ({write(y.std(ddof=1))})"
        if study.binary_outcome:
            cell = f"{y.sum():,.0f} ({percent(100 * y.mean())})"
        table.append([study.describe_arm(arm), f"{size:,}", *[f"{len(y):,}"] * gaps, cell])
    return table


def data_fact(study: Study) -> str:
    parts = [counted(len(study.arm), "row"), counted(study.covariate_frame.shape[1], "covariate")]
    if study.binary_outcome:
        parts.append(counted(int(np.nansum(study.outcome)), "event"))
    if not study.observed.all():
        missing = counted(int(np.sum(~study.observed)), "missing outcome")
        parts.append(f"{missing}, assumed missing at random")
    if study.weights is not None:
        parts.append(f"weighted by {study.weights_name}")
    if study.cluster is not None:
        parts.append(f"{counted(int(study.cluster.max()) + 1, 'cluster')} of {study.cluster_name}")
    return "; ".join(parts) + "."


def inference_fact(analysis: Analysis) -> str:
    study, fits = analysis.study, analysis.repeats[0]
    n_folds = int(fits.fold.max()) + 1
    if (fits.selection["member"] == "predictions").all():
        parts = ["All fits were supplied"]
    else:
        folds = f"Cross-fitted in {n_folds} folds {describe_folds(study)}"
        parts = [folds if n_folds > 1 else "Not cross-fitted"]
        if len(analysis.repeats) > 1:
            parts.append(f"median of {len(analysis.repeats)} repeats")
    parts.append(f"standard errors from {analysis.design.describe()}")
    if study.binary_outcome:
        parts[-1] += ", on the log scale for ratios"
    if widening := analysis.widening(analysis.estimands):
        parts.append(f"widened by up to {np.ceil(100 * widening):.0f}% for the fits' own error")
    if (df := analysis.degrees_of_freedom(Key("ATE", 1))) < np.inf:
        whose = " for the ATE" if analysis.design.method == "auto" else ""
        parts.append(f"t quantiles with {df:,.0f} degrees of freedom{whose}")
    return "; ".join(parts) + "."


def overlap_fact(analysis: Analysis) -> str:
    table = overlap_table(analysis, analysis.bounds)
    sizes = ", ".join(
        f"{size:,.0f} ({level})"
        for size, level in zip(table["effective_size"], analysis.study.arm_levels, strict=True)
    )
    whose = "" if analysis.study.observed.all() else " of the rows with an outcome"
    return (
        f"Probabilities are floored at {bound_range(analysis.bounds)}, which affects "
        f"{table['share_at_bound'].max():.1%} of rows in the worst arm. "
        f"Effective sizes{whose}: {sizes}."
    )
