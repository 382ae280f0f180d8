"""Whether several analyses are of completed copies of one data set, and so can be pooled."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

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
    gaps = pd.DataFrame([_count_gaps(study) for study in studies]).dropna(axis=1)
    for what, counts in gaps.items():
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
    gaps = {name: column.isna().sum() for name, column in study.covariate_frame.items()}
    gaps[study.outcome_name] = np.sum(~study.observed)
    dropped = {"dropped as incomplete": int(np.sum(~study.kept))}
    return dropped | {f"with {name!r} missing": int(count) for name, count in gaps.items()}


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
    hashes = [_hash_cells(study) for study in studies]
    if n_copies := len(hashes) - len(set(map(_fingerprint, studies, hashes))):
        notes.warn("repeated_imputation", n=n_copies, m=len(hashes))
    # A column's sum does not depend on the order of the rows.
    sums = np.array([cells.sum(axis=1) for cells in hashes])
    if not (sums == sums[0]).all(axis=0).any():
        notes.warn("different_samples")


def _fingerprint(study: Study, cells: NDArray[np.uint64]) -> int:
    """A hash of the rows and their weights, which does not depend on their order."""
    rows = pd.DataFrame(cells.T).assign(weights=study.row_weights.astype(np.float32))
    return int(pd.util.hash_pandas_object(rows, index=False).to_numpy().sum())


def _hash_cells(study: Study) -> NDArray[np.uint64]:
    """A hash of each value of the treatment, outcome and covariates: (n_columns, n)."""
    frame = study.covariate_frame
    columns = [
        study.arm,
        *study.responses.values(),
        *(frame[name] for name in sorted(frame, key=str)),
    ]
    return np.array([pd.util.hash_pandas_object(pd.Series(one), index=False) for one in columns])


def refuse_other_orders(studies: Sequence[Study], by_label: bool) -> None:
    """Raise unless some column is identical in every data set, which shows that the rows align."""
    first, *others = (
        pd.DataFrame(dict(enumerate([one.arm, *one.responses.values()])))
        .join(one.covariate_frame.set_axis(range(-one.covariate_frame.shape[1], 0), axis=1))
        .set_axis(one.index)
        for one in studies
    )
    for other in others:
        if by_label and other.index.is_unique:
            other = other.reindex(first.index)
        shared = [name for name in first if first[name].array.equals(other[name].array)]
        if not (first[shared].nunique() > 1).any():
            raise ValueError(
                "The imputed data sets have their rows in different orders, so one set of values "
                "cannot serve as by. Pass a covariate's name, or a function of the covariates, "
                "such as lambda W: W['age'] > 50."
            )
