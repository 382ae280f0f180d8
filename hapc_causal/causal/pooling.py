"""Whether several analyses are of completed copies of one data set, and so can be pooled."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.util import hash_pandas_object

from hapc_causal.data.notes import Notes, counted
from hapc_causal.data.study import Study


def check_poolable(analyses: Sequence[Any], notes: Notes) -> None:
    """Raise unless these are one analysis, made of completed copies of one data set."""
    studies = [analysis.study for analysis in analyses]
    _check_gaps(studies, notes)
    if len(set(map(type, analyses))) == 1:
        analyses[0].refuse_to_pool(analyses)
    _refuse_other_analyses([analysis.settings() for analysis in analyses])
    _warn_of_other_data(studies, notes)


def _check_gaps(studies: Sequence[Study], notes: Notes) -> None:
    """Detect the incomplete original, which Stata, SPSS and mice can store as imputation 0."""
    for what, counts in pd.DataFrame(map(_count_gaps, studies)).dropna(axis=1).items():
        n_fewest = np.sum(counts == counts.min())
        if n_fewest < len(counts) and (counts.min() == 0 or n_fewest == len(counts) - 1):
            message = (
                f"results[{counts.argmax()}] has {counted(int(counts.max()), 'row')} {what}, and "
                f"results[{counts.argmin()}] has {counts.min():,.0f}, so the former seems to be "
                "of the incomplete data. Pool only the completed data sets: leave out imputation 0."
            )
            if np.count_nonzero(counts) == 1:
                raise ValueError(message)
            # Gaps can differ for a good reason: cigarettes a day is blank for imputed non-smokers.
            notes.warn("more_gaps", message=message)
            return


def _count_gaps(study: Study) -> dict[str, int]:
    gaps = {**study.covariate_frame.isna().sum(), study.outcome_name: np.sum(~study.observed)}
    missing = {f"with {name!r} missing": count for name, count in gaps.items()}
    return {"dropped as incomplete": np.sum(~study.kept), **missing}


def _refuse_other_analyses(settings: Sequence[dict[str, Any]]) -> None:
    for position, other in enumerate(settings):
        for name in settings[0] | other:
            if other.get(name) != (value := settings[0].get(name)):
                raise ValueError(
                    f"The results are not of the same analysis. They differ in {name}: {value!r} "
                    f"in results[0], and {other.get(name)!r} in results[{position}]. Make the same "
                    "call on each imputed data set."
                )


def _warn_of_other_data(studies: Sequence[Study], notes: Notes) -> None:
    """Completed copies of one data set differ in some columns, and agree in others."""
    # Sums of hashes do not depend on the order of the rows.
    of_rows, of_columns = set(), []
    for study in studies:
        cells = _hash_cells(study)
        rows = cells.assign(weights=study.row_weights.astype(np.float32))
        of_rows.add(hash_pandas_object(rows, index=False).sum())
        of_columns.append(cells.to_numpy().sum(axis=0))
    if n_copies := len(studies) - len(of_rows):
        notes.warn("repeated_imputation", n=n_copies, m=len(studies))
    if np.ptp(of_columns, axis=0).all():
        notes.warn("different_samples")


def refuse_other_orders(studies: Sequence[Study], by_label: bool) -> None:
    """Raise unless some column is identical in every data set, which shows that the rows align."""
    first, *others = (_hash_cells(study).set_axis(study.index) for study in studies)
    for other in others:
        if by_label and other.index.is_unique:
            other = other.reindex(first.index, fill_value=0)
        if not (first.eq(other.to_numpy()).all() & (first.nunique() > 1)).any():
            raise ValueError(
                "The imputed data sets have their rows in different orders, so one set of values "
                "cannot serve as by. Pass a covariate's name, or a function of the covariates, "
                "such as lambda W: W['age'] > 50."
            )


def _hash_cells(study: Study) -> pd.DataFrame:
    """A hash of each value of the treatment, outcome and covariates."""
    frame = study.covariate_frame
    covariates = (frame[name] for name in sorted(frame, key=str))
    columns = map(pd.Series, [study.arm, *study.responses.values(), *covariates])
    return pd.DataFrame(np.transpose([hash_pandas_object(one, index=False) for one in columns]))
