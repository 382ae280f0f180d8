"""Regressing each row's doubly robust effect on modifiers: linearly, or on a spline.

The spline is a natural cubic one (Semenova and Chernozhukov 2021). Its band shows sampling error
alone, so it has more knots than would predict best: its bias is then small beside that error.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.interpolate import CubicSpline
from scipy.sparse.linalg import aslinearoperator

from hapc_causal._runtime.arrays import FloatArray, IntArray
from hapc_causal.causal.analysis import Analysis
from hapc_causal.causal.estimands import Estimand
from hapc_causal.causal.influence import InfluenceEstimate, Part
from hapc_causal.causal.intervals import Estimate, curve_table, infer
from hapc_causal.data.columns import Categories, Column, Numbers
from hapc_causal.data.notes import Level, Note, Notes, counted, listing

# The quantiles between which rows are fitted, so that no stray value bends the curve.
FITTED = (0.01, 0.99)
_EXTRA_KNOTS, _MAX_KNOTS, _ROWS_PER_KNOT = 1.5, 30, 10


def most_knots(n_informative: int) -> int:
    """The limit on a spline's knots. It grows past 100,000 rows, so that the bias vanishes."""
    ceiling = max(_MAX_KNOTS, 3 * n_informative**0.2)
    return int(np.clip(n_informative // _ROWS_PER_KNOT, 3, ceiling))


def basis(knots: FloatArray, x: FloatArray) -> FloatArray:
    """The natural cubic splines that are 1 at one knot and 0 at the others."""
    return CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(x)


def _place_knots(x: FloatArray, n_knots: int) -> FloatArray:
    """At quantiles. A value that many rows share, such as no income, takes one knot only."""
    values, counts = np.unique(x, return_counts=True)
    thinned = np.repeat(values, np.minimum(counts, max(len(x) // n_knots, 1)))
    return np.unique(np.quantile(thinned, np.linspace(0, 1, n_knots), method="nearest"))


def choose_knots(x: FloatArray, effects: FloatArray, weights: FloatArray, most: int) -> FloatArray:
    """1.5 times the knots that generalised cross-validation picks, and at least 2 n^(1/5)."""
    fewest, root = round(2 * len(x) ** 0.2), np.sqrt(weights)

    def risk(n_knots: int) -> float:
        design, target = root[:, None] * basis(_place_knots(x, n_knots), x), root * effects
        residuals = target - design @ np.linalg.solve(design.T @ design, design.T @ target)
        # Counting each knot as more than one guards against choosing very many by chance.
        return float(residuals @ residuals / (len(x) - 1.5 * design.shape[1]) ** 2)

    if fewest >= most:
        return _place_knots(x, most)
    best = min(range(2, round(most / _EXTRA_KNOTS) + 1), key=risk)
    return _place_knots(x, int(np.clip(round(_EXTRA_KNOTS * best) + 1, fewest, most)))


def covariance_at(
    analysis: Analysis,
    combination: Callable[[FloatArray], list[InfluenceEstimate]],
    points: FloatArray,
) -> FloatArray:
    """The covariance of a curve's values, whose rows of the design are the ``points``."""
    return points @ analysis.design.covariance(map(combination, np.eye(points.shape[1]))) @ points.T


_INTERCEPT = Note("intercept")
# A modifier may have a label for every two rows, within these limits.
_MOST_LABELS = (50, 1_000)


def project(
    analysis: Analysis, key: Estimand, columns: list[Column], notes: Notes
) -> dict[Note, Estimate]:
    """Regress each row's doubly robust effect on the modifiers."""
    names, design, to_own_units = _projection_design(columns, len(analysis.study.arm))
    combination = regress(analysis, key, design)
    estimates = {
        name: infer(combination(multiples), analysis.design, analysis.level).estimate
        for name, multiples in zip(names, to_own_units, strict=True)
    }
    if single_unit := _terms_of_one_unit(analysis.study.unit_codes, columns):
        unit = "row" if analysis.study.cluster is None else "cluster"
        notes.warn("term_of_one_unit", terms=single_unit, unit=unit)
    for name in single_unit:
        estimates[name] = Estimate(estimates[name].estimate, np.nan, (np.nan, np.nan), np.nan)
    return estimates


def _terms_of_one_unit(unit: IntArray, columns: list[Column]) -> list[Note]:
    """The terms that are fitted exactly to one row or cluster, so that their error cannot show."""
    single_unit = []
    for column in columns:
        terms = _terms(column)
        for name, term in terms.items():
            values = 1.0 * term
            # Is there a value that all the rows outside one unit share?
            for common in {values.min(), values.max(), np.quantile(values, 0.5, method="lower")}:
                if np.ptp(unit[values != common]) == 0:
                    single_unit += [name, _INTERCEPT] if common else [name]
        if isinstance(column, Categories) and np.ptp(unit[column.codes == 0]) == 0:
            single_unit += [*terms, _INTERCEPT]
    return list(dict.fromkeys(single_unit))


def _terms(column: Column) -> dict[Note, Any]:
    """A number as it is, and an indicator of each label but the first."""
    if isinstance(column, Numbers):
        return {Note("column", column=column.name): column.values}
    levels = enumerate(column.levels[1:], 1)
    return {
        Note("term", column=column.name, level=Level(column.name, level)): column.codes == code
        for code, level in levels
    }


def row_effects(analysis: Analysis, key: Estimand) -> FloatArray:
    """Each row's doubly robust score for the effect, of shape (n_repeats, n)."""
    weights = analysis.study.row_weights
    return np.array([one.value + one.influence / weights for one in analysis.influence(key)])


class LeastSquares:
    """The weighted regression of each repeat's ``values`` on the ``design``.

    The design may be a sparse array. A row of zeros leaves that row out.
    """

    def __init__(self, weights: FloatArray, values: FloatArray, design: Any) -> None:
        self._weights, self._design, weighted = weights, design, design.T * weights
        gram = weighted @ design
        inverse = np.linalg.pinv(gram.toarray() if sparse.issparse(gram) else gram, hermitian=True)
        # Each coefficient as a weighted sum of the rows.
        self.loadings = aslinearoperator(inverse) @ aslinearoperator(weighted)
        self._coefficients = (self.loadings @ values.T).T
        self._residuals = values - self._coefficients @ design.T

    def __call__(self, multiples: FloatArray) -> list[InfluenceEstimate]:
        """That combination of the coefficients, in each repeat."""
        loading, (n_rows, n_terms) = multiples @ self.loadings, self._design.shape
        hc1 = np.sqrt((n_rows - 1) / (n_rows - n_terms))
        # A coefficient is the difference of two weighted means, as of the rows with a label and
        # those without. Either may rest on few clusters.
        sides = [self._leverage(side) for side in (loading.clip(min=0), loading.clip(max=0))]
        influences = n_rows * loading * self._residuals
        return [
            InfluenceEstimate(
                value,
                hc1 * own,
                tuple(Part(own * (leverage > 0), leverage, factor) for leverage, factor in sides),
            )
            for value, own in zip(self._coefficients @ multiples, influences, strict=True)
        ]

    def _leverage(self, loading: FloatArray) -> tuple[FloatArray, float]:
        """The weights and the ``leverage_factor`` of a `Part`. For a single row, that is h_ii."""
        leverage = loading**2 / self._weights
        spanned = (loading @ self._design) @ (self.loadings @ (loading / self._weights))
        return leverage, float(np.clip(spanned / (leverage.sum() or 1.0), 0, 1))


def regress(
    analysis: Analysis, key: Estimand, design: Any
) -> Callable[[FloatArray], list[InfluenceEstimate]]:
    """`LeastSquares` of the effects, with the bias that the fits' own error could leave."""
    fit = LeastSquares(analysis.study.row_weights, row_effects(analysis, key), design)

    def combination(multiples: FloatArray) -> list[InfluenceEstimate]:
        loadings = np.abs(multiples @ fit.loadings)
        return [
            replace(one, bias=loadings.sum() * fits.bias(loadings, key.arms))
            for fits, one in zip(analysis.repeats, fit(multiples), strict=True)
        ]

    return combination


def _projection_design(
    columns: list[Column], n_rows: int
) -> tuple[list[Note], sparse.csc_array, FloatArray]:
    """The terms' names, their standardised columns, and the map back to the user's units."""
    terms: dict[Note, FloatArray] = {_INTERCEPT: np.ones(n_rows)}
    for column in columns:
        if column.missing.any():
            raise ValueError(
                f"The modifier {column.name!r} is missing in "
                f"{counted(int(column.missing.sum()), 'row')}. Pass a filled-in copy of it."
            )
        most = int(np.clip(n_rows // 2, *_MOST_LABELS))
        if isinstance(column, Categories) and len(column.levels) > most:
            raise ValueError(
                f"The modifier {column.name!r} has {len(column.levels):,} labels, and with "
                f"{n_rows:,} rows the limit is {most:,}. Group its labels."
            )
        terms |= _terms(column)
    centres, ranges = np.transpose([(np.median(1.0 * x), np.ptp(1.0 * x)) for x in terms.values()])
    centres[0], ranges[ranges == 0] = 0.0, 1.0
    standardised = zip(terms.values(), centres, ranges, strict=True)
    design = sparse.hstack([sparse.csc_array((x[:, None] - c) / r) for x, c, r in standardised])
    rank = np.linalg.matrix_rank((design.T @ design).toarray(), hermitian=True)
    if rank < len(terms) or n_rows == len(terms):
        raise ValueError(
            f"The terms of {listing(column.name for column in columns)} are collinear. Remove a "
            "modifier that is constant, or that the others determine."
        )
    to_own_units = np.diag(1 / ranges)
    to_own_units[0] -= centres / ranges
    return list(terms), design, to_own_units


_N_POINTS = 50
_FEWEST_VALUES, _FEWEST_ROWS = 5, 50
# The quantiles between which the curve is shown.
_SHOWN = (0.025, 0.975)
# Between two knots, an arm with fewer outcomes than this is warned of.
_FEW_IN_A_STRETCH = 5


def fit_curve(analysis: Analysis, key: Estimand, column: Column, notes: Notes) -> pd.DataFrame:
    """The effect at evenly spaced values of the modifier, with its band."""
    study, x = analysis.study, _check_modifier(column, notes)
    low, high = np.nanquantile(x, FITTED, method="nearest")
    rows = (low <= x) & (x <= high)
    # The modifier in each arm's rows with an outcome. A value counts once in each cluster.
    pairs = pd.DataFrame({"x": x, "unit": study.unit_codes})
    seen = study.observed & ~column.missing
    informative = {arm: pairs[seen & (study.arm == arm)].drop_duplicates()["x"] for arm in key.arms}
    most = most_knots(min(map(len, informative.values())))
    mean_effects = row_effects(analysis, key).mean(axis=0)
    knots = choose_knots(x[rows], mean_effects[rows], study.row_weights[rows], most)
    sparse_stretches = [
        Note("thin_stretch", low=left, high=right, arm=study.level(arm), n=n)
        for left, right in pairwise(knots)
        for arm, own in informative.items()
        if (n := own.between(left, right).sum()) < _FEW_IN_A_STRETCH
    ]
    if sparse_stretches:
        clustered = study.cluster is not None
        notes.warn(
            "thin_stretches", column=column.name, stretches=sparse_stretches, clustered=clustered
        )

    first, last = np.nanquantile(x, _SHOWN, method="nearest")
    values = np.linspace(first, last, _N_POINTS)
    points, splines = basis(knots, values), np.zeros((len(x), len(knots)))
    splines[rows] = basis(knots, x[rows])
    combination = regress(analysis, key, splines)
    design, pointwise = analysis.design, []
    for repeats in map(combination, points):
        variances = [design.variance(one, rows) for one in repeats]
        pointwise.append(infer(repeats, design, analysis.level, "identity", variances))
    covariance = covariance_at(analysis, combination, points)
    return pd.DataFrame({"value": values}).join(curve_table([(pointwise, covariance)]))


def _check_modifier(column: Column, notes: Notes) -> FloatArray:
    if not isinstance(column, Numbers):
        raise ValueError(
            f"The modifier {column.name!r} holds labels, and a curve needs numbers. Use "
            "result.subgroups, or convert it to numbers."
        )
    x, known = column.values, column.values[~column.missing]
    if len(known) < _FEWEST_ROWS:
        raise ValueError(
            f"The modifier {column.name!r} has a value in {counted(len(known), 'row')}, and a "
            f"curve needs {_FEWEST_ROWS}. Use result.projection."
        )
    n_values = len(np.unique(known.clip(*np.quantile(known, _SHOWN, method="nearest"))))
    if n_values < _FEWEST_VALUES:
        raise ValueError(
            f"The modifier {column.name!r} has {counted(n_values, 'common value')}, too few for a "
            "curve. Use result.subgroups."
        )
    if column.missing.any():
        notes.warn("modifier_missing", column=column.name, n=len(x) - len(known))
    return x
