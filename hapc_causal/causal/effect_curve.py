"""How the effect varies along one continuous covariate.

Each row's doubly robust effect is regressed on a natural cubic spline (Semenova and Chernozhukov
2021). The band shows sampling error alone, so the spline has more knots than would predict best:
its bias is then small beside that error.
"""

from collections.abc import Hashable
from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline

from hapc_causal._runtime.arrays import BoolArray, FloatArray
from hapc_causal._runtime.warnings import warn
from hapc_causal.causal.estimands import Analysis
from hapc_causal.causal.inference import limits, over_repeats, simultaneous_level
from hapc_causal.causal.keys import Key
from hapc_causal.causal.projection import regress, row_effects
from hapc_causal.study.columns import Column, Numbers
from hapc_causal.study.notes import counted
from hapc_causal.study.study import Study

_N_POINTS = 50
_FEWEST_VALUES, _FEWEST_ROWS = 5, 50
# The quantiles between which rows are fitted, so that no stray value bends the curve...
_FITTED = (0.01, 0.99)
# ...and between which it is shown.
_SHOWN = (0.025, 0.975)
_SPARE, _MOST_KNOTS = 1.5, 30
# Both count the rows of one arm that have an outcome.
_ROWS_PER_KNOT, _FEW_IN_A_STRETCH = 10, 5


def fit_curve(analysis: Analysis, key: Key, column: Column) -> dict[str, FloatArray]:
    """The columns of the curve's table."""
    study, x = analysis.study, _check_modifier(column)
    low, high = np.nanquantile(x, _FITTED, method="nearest")
    rows = (low <= x) & (x <= high)
    effects = row_effects(analysis, key)
    informative = _informative_rows(study, key, x)
    most = int(np.clip(min(map(len, informative.values())) // _ROWS_PER_KNOT, 3, _MOST_KNOTS))
    mean_effects = effects.values.mean(axis=0)
    knots = _choose_knots(x[rows], mean_effects[rows], study.row_weights[rows], most)
    _warn_of_thin_stretches(study, column.name, informative, knots)

    first, last = np.nanquantile(x, _SHOWN, method="nearest")
    values = np.linspace(first, last, _N_POINTS)
    points, combination = _basis(knots, values), regress(analysis, effects, _design(knots, x, rows))
    design, level, pointwise = analysis.design, analysis.level, []
    for repeats in map(combination, points):
        spreads = [design.spread(one, rows) for one in repeats]
        pointwise.append(over_repeats([one.value for one in repeats], spreads))
    estimate, error, df = np.transpose(pointwise)
    by_repeat = zip(*map(combination, np.eye(len(knots))), strict=True)
    covariance = np.mean([design.covariance(coefficients) for coefficients in by_repeat], axis=0)
    joint = simultaneous_level(points @ covariance @ points.T, level)
    ci, band = (limits(estimate, error, df, each, "identity", design) for each in (level, joint))
    names = ["value", "estimate", "std_error", "ci_lower", "ci_upper", "band_lower", "band_upper"]
    return dict(zip(names, (values, estimate, error, *ci, *band), strict=True))


def _check_modifier(column: Column) -> FloatArray:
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
    low, high = np.quantile(known, _SHOWN, method="nearest")
    n_values = len(np.unique(known[(low <= known) & (known <= high)]))
    if n_values < _FEWEST_VALUES:
        raise ValueError(
            f"The modifier {column.name!r} has {counted(n_values, 'common value')}, too few for a "
            "curve. Use result.subgroups."
        )
    if column.missing.any():
        warn(
            f"The modifier {column.name!r} is missing in {counted(len(x) - len(known), 'row')}. "
            "The curve is that of the other rows."
        )
    return x


def _basis(knots: FloatArray, x: FloatArray) -> FloatArray:
    """The natural cubic splines that are 1 at one knot and 0 at the others."""
    return CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(x)


def _design(knots: FloatArray, x: FloatArray, rows: BoolArray) -> FloatArray:
    design = np.zeros((len(x), len(knots)))
    design[rows] = _basis(knots, x[rows])
    return design


def _place_knots(x: FloatArray, n_knots: int) -> FloatArray:
    """At quantiles. A value that many rows share, such as no income, takes one knot only."""
    values, counts = np.unique(x, return_counts=True)
    spread = np.repeat(values, np.minimum(counts, max(len(x) // n_knots, 1)))
    return np.unique(np.quantile(spread, np.linspace(0, 1, n_knots), method="nearest"))


def _informative_rows(study: Study, key: Key, x: FloatArray) -> dict[int, FloatArray]:
    """The modifier in each arm's rows with an outcome. A value counts once in each cluster."""
    seen = {arm: (study.arm == arm) & study.observed & ~np.isnan(x) for arm in key.arms}
    if study.cluster is None:
        return {arm: x[own] for arm, own in seen.items()}
    pairs = np.column_stack([x, study.cluster])
    return {arm: np.unique(pairs[own], axis=0)[:, 0] for arm, own in seen.items()}


def _choose_knots(x: FloatArray, effects: FloatArray, weights: FloatArray, most: int) -> FloatArray:
    """Half as many again as generalised cross-validation would take, and more with more rows."""
    fewest, root = round(2 * len(x) ** 0.2), np.sqrt(weights)

    def risk(n_knots: int) -> float:
        basis, target = root[:, None] * _basis(_place_knots(x, n_knots), x), root * effects
        residuals = target - basis @ np.linalg.solve(basis.T @ basis, basis.T @ target)
        # Counting each knot as more than one guards against choosing very many by chance.
        return float(residuals @ residuals / (len(x) - 1.5 * basis.shape[1]) ** 2)

    if fewest >= most:
        return _place_knots(x, most)
    best = min(range(2, round(most / _SPARE) + 1), key=risk)
    return _place_knots(x, int(np.clip(round(_SPARE * best) + 1, fewest, most)))


def _warn_of_thin_stretches(
    study: Study, name: Hashable, informative: dict[int, FloatArray], knots: FloatArray
) -> None:
    thin = [
        f"from {low:.4g} to {high:.4g}, {study.describe_arm(arm)} has {counted(count, 'outcome')}"
        for low, high in pairwise(knots)
        for arm, x in informative.items()
        if (count := int(np.sum((low <= x) & (x <= high)))) < _FEW_IN_A_STRETCH
    ]
    if thin:
        once = "" if study.cluster is None else " (one for each value and cluster)"
        warn(
            f"Along {name!r}, {'; '.join(thin[:3])}{once}. There the curve leans on the outcome "
            "model, and its band may be too narrow."
        )
