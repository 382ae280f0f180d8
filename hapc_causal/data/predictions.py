"""Reading initial fits that were made elsewhere."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hapc_causal._runtime.arrays import FloatArray
from hapc_causal.data.columns import read_column
from hapc_causal.data.frames import Frame, without_views
from hapc_causal.data.notes import Notes, counted, listing
from hapc_causal.data.study import Study

# How far saving predictions to a file may move them, as a share of their scale.
_ROUNDING = 1e-6


def prediction_keys(nuisance: str, n_arms: int) -> dict[str, int]:
    """The keys of ``predictions`` for one nuisance, each with the arm it stands for."""
    prefix = {"outcome": "q", "propensity": "g", "observation": "p_obs"}[nuisance]
    first = 1 if nuisance == "propensity" else 0
    return {f"{prefix}{arm}": arm for arm in range(first, n_arms)}


def checksum(outcome: FloatArray) -> FloatArray:
    """A mean of each row's outcome fits, with uneven weights so that edits do not cancel."""
    return np.average(outcome, axis=1, weights=np.exp(np.linspace(0, 1, outcome.shape[1])))


def each_repeat(predictions: Any) -> list[Any]:
    """A result's own table of ``predictions`` as a dict for each repeat. A dict stays as it is."""
    if not isinstance(predictions, pd.DataFrame):
        return [predictions]
    tables = [own for _, own in predictions.groupby("repeat")] if "repeat" in predictions else []
    tables = [
        own.drop(columns=["repeat", "fold"], errors="ignore") for own in tables or [predictions]
    ]
    return [dict(own.items()) for own in tables]


def read_predictions(
    df: Any, study: Study, predictions: Any, notes: Notes
) -> dict[str, FloatArray]:
    """The user's ``predictions``, checked, on the rows of the study."""
    if predictions is None:
        return {}
    q_keys, g_keys, p_keys = (
        list(prediction_keys(nuisance, len(study.arm_levels)))
        for nuisance in ("outcome", "propensity", "observation")
    )
    allowed = [*q_keys, *g_keys, *p_keys, "checksum"]
    if not isinstance(predictions, Mapping):
        raise TypeError(
            f"predictions must be a dict from {listing(allowed, 30)} to column names or arrays, "
            f"not {type(predictions).__name__}."
        )
    numbering = ", ".join(f"{arm} is {level!r}" for arm, level in enumerate(study.arm_levels))
    unknown = [key for key in predictions if key not in allowed]
    if unknown:
        raise ValueError(
            f"predictions has unknown keys {listing(unknown)}. The keys are "
            f"{listing(allowed, 30)}, in which arm {numbering}."
        )

    frame = Frame(df)
    given = {key: _read(frame, study, key, predictions[key], notes) for key in predictions}
    for key, values in given.items():
        are_probabilities = key in g_keys + p_keys or study.binary_outcome
        if are_probabilities and (values.min() < 0 or values.max() > 1):
            raise ValueError(
                f"predictions[{key!r}] must be probabilities, between 0 and 1, but runs from "
                f"{values.min():.6g} to {values.max():.6g}."
            )
    _check_propensities(given, g_keys)
    if given.keys() & p_keys and not np.isnan(study.outcome).any():
        notes.warn("unused_predictions")
    if given and any(
        level in range(len(q_keys)) and level != arm for arm, level in enumerate(study.arm_levels)
    ):
        notes.warn("predictions_count_from_reference", arms=list(map(study.level, study.arms)))
    return given


def _check_propensities(given: dict[str, FloatArray], keys: list[str]) -> None:
    absent = [key for key in keys if key not in given]
    if 0 < len(absent) < len(keys):
        raise ValueError(
            f"predictions lacks {listing(absent)}. The arms' probabilities are fitted together, "
            f"so give all of {listing(keys, 30)}, or none."
        )
    if not absent and np.sum([given[key] for key in keys], axis=0).max() > 1 + _ROUNDING:
        raise ValueError(
            f"predictions {listing(keys, 30)} sum to more than 1 in some rows, which leaves "
            "nothing for the reference arm."
        )


def _read(frame: Frame, study: Study, key: str, source: Any, notes: Notes) -> FloatArray:
    option = f"predictions[{key!r}]"
    is_name = np.isscalar(source) or (isinstance(source, tuple) and source in frame.names)
    if isinstance(source, float) and source not in frame.names:
        raise ValueError(
            f"{option} takes a column name or an array. For the same value in every row, pass "
            f"np.full(len(df), {source})."
        )
    if is_name:
        series = frame.column(frame.find(source, option, notes))[study.kept]
    elif isinstance(source, pd.Series):
        series = on_study_rows(study, source, option)
        counts_rows = source.index.equals(pd.RangeIndex(len(frame.index)))
        if counts_rows and not source.index.equals(frame.index):
            notes.warn("predictions_matched_by_label", option=option)
    else:
        series = on_study_rows(study, np.asarray(source).squeeze(), option)

    column = read_column(series, option, notes, amounts=True)
    if column.kind != "number":
        raise ValueError(f"{option} must be numbers.")
    if column.missing.any():
        raise ValueError(
            f"{option} is missing in {counted(int(column.missing.sum()), 'row')} (index "
            f"{listing(study.index[column.missing].tolist(), 3)}). Every row needs a prediction "
            "under every arm, whatever its own arm and whether or not its outcome is observed."
        )
    return column.values


def on_study_rows(study: Study, values: Any, option: str) -> pd.Series:
    """Values for the rows of ``df``, on those of the study. A Series is matched by its labels."""
    if hasattr(values, "to_frame") and not isinstance(values, pd.Series | pd.Index):
        # A polars Series, which has no index to match. This keeps the order of an Enum.
        values = Frame(values.to_frame()).column(0).array
    if not isinstance(values, pd.Series):
        if np.shape(values) != study.kept.shape:
            raise ValueError(
                f"{option} must have one value for each of the {len(study.kept):,} rows of df, but "
                f"has shape {np.shape(values)}."
            )
        # pandas 2 cannot take rows from a Series of big-endian numbers, but can from its array.
        return pd.Series(pd.Series(values).array[study.kept])
    values, labels = without_views(values), study.index
    if len(values) == len(study.kept) and values.index[study.kept].equals(labels):
        values = values[study.kept]
    elif not values.index.equals(labels):
        if not (values.index.is_unique and labels.is_unique and labels.isin(values.index).all()):
            raise ValueError(
                f"{option} is a Series whose index does not match that of df row for row. To match "
                "by position, pass its .to_numpy()."
            )
        values = values.reindex(labels)
    return values.reset_index(drop=True)


def leaves_own_outcome_fit(study: Study, given: dict[str, FloatArray]) -> bool:
    """Whether ``given`` has no fit of the outcome, or else one that matches its checksum."""
    fits = [given[key] for key in prediction_keys("outcome", len(study.arms)) if key in given]
    if not fits:
        return True
    error = checksum(np.transpose(fits)) - given.get("checksum", np.nan)
    return np.abs(error).max() <= _ROUNDING * np.nanstd(study.outcome)
