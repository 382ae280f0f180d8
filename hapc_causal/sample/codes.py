"""Noticing a covariate whose numbers are codes, as a file's column of hospitals often is.

Read as an amount, such a column is only partly adjusted for. An amount's effect changes little
from one value to the next, apart from a few jumps. A code's is new at every value.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hapc_causal import _constants as constants
from hapc_causal._facts import public, quoted, say
from hapc_causal._runtime.arrays import FloatArray
from hapc_causal.columns.notes import Notes
from hapc_causal.columns.reading import Column, Numbers
from hapc_causal.sample.study import Study

# The treatment and the outcome must each pass both, so that a false alarm is under 1 in 1,000. The
# second is a share of the variance: in a large study any curve's bends would pass the first.
_SURE, _LARGE = 3.0, 0.005


def note_codes(columns: Sequence[Column], study: Study, notes: Notes) -> None:
    """Warn of whole numbers whose values have their own effects on the treatment and outcome."""
    suspects = [
        column
        for column in columns
        if isinstance(column, Numbers)
        and column.kind == "number"
        and len(values := pd.unique(column.values[~column.missing])) > constants.MANY_LABELS
        and (values % 1 == 0).all()
    ]
    if not suspects:
        return
    ranks = pd.Series(study.outcome).rank()
    # Within arms, or an effect of the treatment would pass for one of the codes.
    responses = pd.DataFrame(
        {
            "arm": 1.0 * (study.arm == study.arm[0]),
            "outcome": ranks - ranks.groupby(study.arm).transform("mean"),
        }
    )
    for column in suspects:
        units = responses.set_axis(column.values)
        if study.cluster is not None:
            units = responses.groupby([column.values, study.cluster]).mean().droplevel(1)
        if all(_has_own_effects(response) for _, response in units.items()):
            notes.warn(
                say(
                    "Covariate {} was read as an amount, but its {} values act like codes: rows "
                    "that share one are alike in treatment and outcome, and unlike those at the "
                    "next. It is then only partly adjusted for. If it holds codes, of hospitals "
                    "for instance, use .astype('category'). If such rows are clusters, pass "
                    "cluster=.",
                    quoted(column.name),
                    public(f"{units.index.nunique():,}"),
                )
            )


def _has_own_effects(response: pd.Series) -> bool:
    """Whether the mean at each value of the index strays from the line between its neighbours'."""
    groups = response.groupby(level=0).agg(["mean", "var", "count"]).dropna()
    if len(groups) <= constants.MANY_LABELS:
        return False
    means, variances, sizes = groups.to_numpy().T
    stencil: FloatArray = np.array([-0.5, 1, -0.5])
    # Each has a mean of zero under a smooth curve, however the noise varies along it.
    excess = np.convolve(means, stencil, "valid") ** 2
    excess -= np.convolve(variances / sizes, stencil**2, "valid")
    precision = 1 / np.convolve(1 / sizes, stencil**2, "valid")
    # A self-normalised sum cannot be carried by a few jumps.
    sure = precision @ excess > _SURE * np.linalg.norm(precision * excess)
    variance = np.average(excess, weights=precision) / (stencil @ stencil)
    return bool(sure and variance > _LARGE * response.var())
