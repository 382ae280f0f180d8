"""Regressing each row's doubly robust effect on modifiers."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hapc_causal._runtime.arrays import FloatArray
from hapc_causal._runtime.warnings import warn
from hapc_causal.causal.estimands import Analysis
from hapc_causal.causal.inference import Estimate, infer
from hapc_causal.causal.keys import Key
from hapc_causal.causal.linearised import Linearised, Part
from hapc_causal.study.columns import Categories, Column, Numbers
from hapc_causal.study.notes import counted, listing
from hapc_causal.study.study import Study

_INTERCEPT = "(intercept)"


def project(analysis: Analysis, key: Key, columns: list[Column]) -> dict[str, Estimate]:
    """Regress each row's doubly robust effect on the modifiers."""
    names, design, to_own_units = _projection_design(columns, len(analysis.study.arm))
    combination = regress(analysis, row_effects(analysis, key), design)
    estimates = {
        name: infer(combination(multiples), analysis.design, analysis.level)
        for name, multiples in zip(names, to_own_units, strict=True)
    }
    if lonely := _resting_on_one_unit(analysis.study, columns):
        unit = "row" if analysis.study.cluster is None else "cluster"
        warn(
            f"The standard error is undefined (NaN) for {listing(lonely, 12)}: one side of the "
            f"comparison is a single {unit}. Merge that value of the modifier with another."
        )
    for name in lonely:
        estimates[name] = Estimate(estimates[name].estimate, np.nan, (np.nan, np.nan), np.nan)
    return estimates


def _resting_on_one_unit(study: Study, columns: list[Column]) -> list[str]:
    """The terms that are fitted exactly to one row or cluster, so that their error cannot show."""
    unit = np.arange(len(study.arm)) if study.cluster is None else study.cluster
    lonely = []
    for column in columns:
        terms = _terms(column)
        for name, values in terms.items():
            # Is there a value that all the rows outside one unit share?
            for usual in {values.min(), values.max(), np.quantile(values, 0.5, method="lower")}:
                if np.ptp(unit[values != usual]) == 0:
                    lonely += [name, *[_INTERCEPT] * bool(usual)]
        if isinstance(column, Categories) and np.ptp(unit[column.codes == 0]) == 0:
            lonely += [*terms, _INTERCEPT]
    return list(dict.fromkeys(lonely))


def _terms(column: Column) -> dict[str, FloatArray]:
    """A number as it is, and an indicator of each label but the first."""
    if isinstance(column, Numbers):
        return {str(column.name): column.values}
    levels = enumerate(column.levels[1:], 1)
    return {f"{column.name}={level}": 1.0 * (column.codes == code) for code, level in levels}


class RowEffects(NamedTuple):
    """Each row's doubly robust effect, shape ``(n_repeats, n)``, and each repeat's `bias`."""

    values: FloatArray
    biases: list[float]


def row_effects(analysis: Analysis, key: Key) -> RowEffects:
    effects = [analysis.linearise(fits, [key])[0] for fits in analysis.repeats]
    values = [one.value + one.influence / analysis.study.row_weights for one in effects]
    return RowEffects(np.array(values), [one.bias for one in effects])


def regress(
    analysis: Analysis, effects: RowEffects, design: FloatArray
) -> Callable[[FloatArray], list[Linearised]]:
    """Fit least squares. What it returns gives any combination of the coefficients, by repeat."""
    weights = analysis.study.row_weights
    weighted = design.T * weights
    loadings = np.linalg.solve(weighted @ design, weighted)
    coefficients = effects.values @ loadings.T
    n_rows, n_terms = design.shape
    hc1 = np.sqrt((n_rows - 1) / (n_rows - n_terms))
    residuals = effects.values - coefficients @ design.T

    def leverage_and_grip(loading: FloatArray) -> tuple[FloatArray, float]:
        """The grip is the share of the loading that the design spans: of one row, its hat value."""
        leverage = loading**2 / weights
        spanned = (loading @ design) @ (loadings @ (loading / weights))
        return leverage, float(np.clip(spanned / (leverage.sum() or 1.0), 0, 1))

    def combination(multiples: FloatArray) -> list[Linearised]:
        loading = multiples @ loadings
        influences = n_rows * loading * residuals
        # A coefficient is the difference of two weighted means, as of the rows with a label and
        # those without. Either may rest on few clusters.
        sides = [leverage_and_grip(side) for side in (loading.clip(min=0), loading.clip(max=0))]
        biases = np.abs(loading).sum() * np.array(effects.biases)
        return [
            Linearised(
                value,
                hc1 * own,
                tuple(Part(own * (leverage > 0), leverage, grip) for leverage, grip in sides),
                bias,
            )
            for value, own, bias in zip(coefficients @ multiples, influences, biases, strict=True)
        ]

    return combination


def _projection_design(
    columns: list[Column], n_rows: int
) -> tuple[list[str], FloatArray, FloatArray]:
    """The terms' names, their standardised columns, and the map back to the user's units."""
    terms: dict[str, FloatArray] = {_INTERCEPT: np.ones(n_rows)}
    for column in columns:
        if column.missing.any():
            raise ValueError(
                f"The modifier {column.name!r} is missing in "
                f"{counted(int(column.missing.sum()), 'row')}. Pass a filled-in copy of it."
            )
        terms |= _terms(column)
    design = np.column_stack(list(terms.values()))
    centres, ranges = np.median(design, axis=0), np.ptp(design, axis=0)
    centres[0], ranges[ranges == 0] = 0.0, 1.0
    design = (design - centres) / ranges
    if np.linalg.matrix_rank(design.T @ design, hermitian=True) < len(terms) or n_rows == len(
        terms
    ):
        raise ValueError(
            f"The terms {listing(terms, 12)} are collinear. Remove a modifier that is constant, "
            "or that the others determine."
        )
    to_own_units = np.diag(1 / ranges)
    to_own_units[0] -= centres / ranges
    return list(terms), design, to_own_units
