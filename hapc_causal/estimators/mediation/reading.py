"""Reading a study with mediators."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hapc_causal._facts import Fact, in_words, quoted, say
from hapc_causal._runtime.arrays import FloatArray
from hapc_causal.columns.covariates import encode_covariates
from hapc_causal.columns.frames import Frame
from hapc_causal.columns.labelled import as_measurement
from hapc_causal.columns.leakage import note_leakage
from hapc_causal.columns.notes import Notes
from hapc_causal.columns.reading import Column, Numbers, read_column
from hapc_causal.columns.strays import note_strays
from hapc_causal.sample.reading import Outcome, ReadingOptions, read_outcome, read_study
from hapc_causal.sample.rows import Rows
from hapc_causal.sample.study import Study


@dataclass(frozen=True)
class Mediators(Outcome):
    """The outcome, and the mediators encoded as covariates are."""

    encoded: FloatArray
    encoded_names: tuple[Fact, ...]
    frame: pd.DataFrame

    def added_to(self, study: Study) -> Study:
        """The study with the mediators among its covariates."""
        return replace(
            study,
            covariates=np.hstack([study.covariates, self.encoded]),
            covariate_names=study.covariate_names + self.encoded_names,
            covariate_frame=pd.concat([study.covariate_frame, self.frame], axis=1),
        )


def read_mediation(
    df: Any, A: Hashable, M: Any, Y: Hashable, W: Any, options: ReadingOptions
) -> tuple[Study, Mediators]:
    names = Frame(df).list_names(M, "M")
    if not names:
        raise ValueError("M is empty. Name one mediator or more; for the total effect, use tmle.")

    def read(rows: Rows, notes: Notes) -> Mediators:
        outcome = read_outcome(Y, options, rows, notes)
        columns = [_read_mediator(name, rows, notes) for name in names]
        _note_restating(columns, Numbers(Y, outcome.values), notes)
        try:
            encoded, encoded_names, frame = encode_covariates(columns, len(outcome.values), notes)
        except ValueError as error:
            raise ValueError(f"M is read as W is, with the same limits. {error}") from error
        responses = outcome.responses | {
            one.name: one.values if isinstance(one, Numbers) else 1.0 * one.sorted().codes
            for one in columns
        }
        return Mediators(
            Y, outcome.values, outcome.levels, responses, encoded, encoded_names, frame
        )

    return read_study(df, A, {"Y": [Y], "M": names}, W, options, read)


def _note_restating(columns: list[Column], outcome: Numbers, notes: Notes) -> None:
    """The check of the covariates, whose advice would not fit mediators."""
    note_leakage(columns, outcome, found := Notes())
    if found.warnings:
        notes.warn(
            say(
                "The outcome {} can be read off M ({}), so all of the effect will seem indirect. "
                "Leave out of M whatever restates the outcome, or follows from it.",
                quoted(outcome.name),
                in_words([quoted(one.name) for one in columns]),
            )
        )


def _read_mediator(name: Hashable, rows: Rows, notes: Notes) -> Column:
    column = as_measurement(read_column(rows.of(name), name, notes), notes)
    if column.missing.any():
        raise ValueError(
            f"The mediator {name!r} is missing in {rows.describe(column.missing)}. What it would "
            "have carried cannot be told from the direct effect. Impute it several times and "
            f"pool the results; or if few rows lack it, pass df.dropna(subset=[{name!r}])."
        )
    if np.ptp(column.values if isinstance(column, Numbers) else column.codes) == 0:
        raise ValueError(
            f"The mediator {name!r} has only one value in the rows that are used, so no effect "
            "can pass through it. Leave it out of M."
        )
    note_strays(column, notes)
    return column
