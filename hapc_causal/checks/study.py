"""The one way in for every estimator: read the frame, check it, and refuse or warn."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from hapc_causal._runtime.arrays import FloatArray
from hapc_causal.checks.positivity import check_randomisation
from hapc_causal.checks.rows import check_gaps, check_independence, check_missing_treatment
from hapc_causal.checks.variables import check_overlap, check_restatement, note_codes, note_strays
from hapc_causal.data.adapters import is_frozen
from hapc_causal.data.columns import Categories, Column, Numbers
from hapc_causal.data.frames import Rows
from hapc_causal.data.labels import code_treatment
from hapc_causal.data.notes import Notes, Refusal
from hapc_causal.data.predictions import read_predictions
from hapc_causal.data.reading import AnyOutcome, read_frame
from hapc_causal.data.study import ReadingOptions, Study, read_outcome
from hapc_causal.report.wording import Wording, warn_of

# With fewer missing outcomes than this share, it matters little if a covariate marks them.
_FEW_MISSING = 0.1


def prepare_study(df: Any, A: Hashable, Y: Hashable, W: Any, options: ReadingOptions) -> Study:
    """`read_study` for an outcome in one column."""
    return read_study(df, A, {"Y": [Y]}, W, options, partial(read_outcome, Y, options))[0]


def read_study(
    df: Any,
    A: Hashable,
    outcomes: dict[str, list[Hashable]],
    W: Any,
    options: ReadingOptions,
    read_own: Callable[[Rows, Notes], AnyOutcome],
    code_arms: Callable[[Column, Any, Notes], Categories] = code_treatment,
    select: Callable[[Rows, Column], None] | None = None,
) -> tuple[Study, AnyOutcome]:
    """`read_frame`, with every check that can be made before the fits."""
    notes = Notes()
    for option, learner in options.learners.items():
        if is_frozen(learner):
            notes.refuse("frozen_learner", option=option)
    try:
        study, outcome, rows, weights = read_frame(
            df, A, outcomes, W, options, read_own, code_arms, notes, select
        )
    except ValueError as error:
        for note in notes.warnings:
            if isinstance(note, Refusal):
                error.add_note(f"Also: {Wording()(note)}")
        raise
    outcome.check(rows, study, notes)
    study = check_independence(study, rows, weights, notes)
    if study.trial is not None:
        check_randomisation(study, study.trial, notes)
    check_variables(study, notes, outcomes.get("M", ()))

    # Who is left out?
    check_missing_treatment(study, rows, notes)
    if options.missing_covariates == "auto" and study.trial is None:
        y = study.outcome
        for time in outcomes.get("time", ()):
            # An early event scores highest, and censoring scores 0.
            y = y * pd.Series(study.responses[time]).rank(ascending=False).to_numpy()
        check_gaps(study, y, notes)

    warn_of(notes.warnings, study.allow)
    if study.allow:
        notes.warn("allowed", codes=list(study.allow))
    return replace(study, notes=tuple(notes.messages), warnings=tuple(notes.warnings)), outcome


def check_variables(study: Study, notes: Notes, mediators: Sequence[Hashable] = ()) -> None:
    """Look for codes among the numbers, and for covariates that restate a later variable."""
    columns, outcome = study.columns, Numbers(study.outcome_name, study.outcome)
    note_strays(outcome, notes, heaps=True, response=True)
    for column in columns:
        note_strays(column, notes)
    note_codes(study, notes)

    check_restatement(columns, outcome, notes)
    if outcome.missing.mean() > _FEW_MISSING:
        is_missing = Numbers(outcome.name, 1.0 * outcome.missing)
        check_restatement(columns, is_missing, notes, "restated_censoring")
    treatment = Numbers(study.treatment_name, 1.0 * study.treatment)
    check_overlap(columns, treatment, study.cluster, notes)
    for name in mediators:
        mediator = Numbers(name, study.responses[name])
        check_overlap(columns, mediator, study.cluster, notes, "restated_mediator")


def with_predictions(
    df: Any, study: Study, predictions: Any
) -> tuple[Study, dict[str, FloatArray]]:
    """The user's own ``predictions``, and the study with any notes on how they were read."""
    notes = Notes()
    given = read_predictions(df, study, predictions, notes)
    warn_of(notes.warnings, study.allow)
    warned = (*study.warnings, *notes.warnings)
    return replace(study, notes=(*study.notes, *notes.warnings), warnings=warned), given
