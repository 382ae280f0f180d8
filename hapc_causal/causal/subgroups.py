"""Effects within subgroups, and the test that they are equal."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import compress, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from hapc_causal._runtime.arrays import BoolArray, FloatArray
from hapc_causal.causal.analysis import Analysis, ArmAnalysis
from hapc_causal.causal.estimands import Estimand
from hapc_causal.causal.influence import InfluenceEstimate
from hapc_causal.causal.intervals import Inferred, Scale, combine, infer
from hapc_causal.causal.pooling import refuse_other_orders
from hapc_causal.causal.variance import SamplingDesign, Variance
from hapc_causal.data.columns import Column, read_column
from hapc_causal.data.frames import Frame, is_frame
from hapc_causal.data.labels import as_categories, check_spellings
from hapc_causal.data.notes import Level, Note, Notes, listing, plural
from hapc_causal.data.predictions import on_study_rows
from hapc_causal.data.study import Study

_MAX_SUBGROUPS = 50
_IMBALANCE_P_VALUE = 0.001


def read_modifiers(study: Study, modifiers: Any, option: str, notes: Notes) -> list[Column]:
    """Covariates by name, or the columns of a Series, array or frame with the rows of ``df``.

    A function is called with the cleaned covariates, and returns one of the latter.
    """
    if callable(modifiers):
        modifiers = modifiers(study.covariate_frame.set_axis(study.index).copy())
    if is_frame(modifiers) and not isinstance(modifiers, pd.DataFrame):
        frame = Frame(modifiers)
        modifiers = {name: frame.column(k).array for k, name in enumerate(frame.names)}
    if _are_values(modifiers):
        if not isinstance(modifiers, pd.DataFrame | Mapping):
            name = getattr(modifiers, "name", None)
            modifiers = {"group" if name in (None, "") else name: modifiers}
        named = [(name, on_study_rows(study, v, option)) for name, v in modifiers.items()]
    else:
        names = list(modifiers) if isinstance(modifiers, list | pd.Index) else [modifiers]
        named = [(name, _covariate(study, name, option)) for name in names]
    columns = [read_column(series, name, notes) for name, series in named]
    responses = {study.treatment_name: pd.Categorical(study.arm), study.outcome_name: study.outcome}
    for name, series in named:
        check_spellings(series, name, responses, notes)
        if name in [study.treatment_name, *study.responses]:
            notes.warn("modifier_follows_treatment", option=option, column=name)
    return columns


def _are_values(modifiers: Any) -> bool:
    """Whether the rows' own values were passed, and not the covariates' names or a function."""
    is_array = hasattr(modifiers, "shape") and not isinstance(modifiers, pd.Index | np.generic)
    return is_array or isinstance(modifiers, Mapping)


def _covariate(study: Study, name: Hashable, option: str) -> pd.Series:
    if name in [study.treatment_name, *study.responses]:
        raise ValueError(
            f"{option}: {name!r} is not among the covariates. A modifier must be fixed before "
            "treatment: a comparison within levels of the treatment, a mediator or the outcome is "
            "not an effect."
        )
    try:
        frame = Frame(study.covariate_frame)
        return frame.column(frame.find(name, option, Notes()))
    except ValueError as error:
        raise ValueError(
            f"{option}: {name!r} is not among the covariates "
            f"({listing(study.covariate_frame.columns, 12)}). Add it to W and fit again; or, if "
            f"it is a function of them, pass its values, such as df[{name!r}]."
        ) from error


class Differences(NamedTuple):
    """Each group's estimate less the first's, their covariance, and its degrees of freedom."""

    values: FloatArray
    covariance: FloatArray
    df: float


def differences(
    groups: Sequence[Sequence[InfluenceEstimate]], design: SamplingDesign, scale: Scale = "identity"
) -> Differences:
    """``groups`` has each group's estimate in each repeat."""
    n_contrasts = len(groups) - 1
    if design.degrees_of_freedom() < n_contrasts:
        raise ValueError(
            f"{n_contrasts + 1} subgroups are too many to compare with the "
            f"{design.degrees_of_freedom():.0f} degrees of freedom of the clusters. Merge some."
        )
    contrasts = np.column_stack([-np.ones(n_contrasts), np.eye(n_contrasts)])
    gaps, covariances, dfs = [], [], []
    for estimates in zip(*groups, strict=True):
        variances = list(map(design.variance, estimates))
        totals = contrasts @ [variance.totals for variance in variances]
        gaps.append(contrasts @ [one.value for one in estimates])
        covariances.append(totals @ totals.T)
        dfs.append(_joint_df(variances, contrasts))
    centre = np.median(gaps, axis=0)
    # A matrix of medians need not be a covariance, so the repeats' covariances are averaged.
    between = gaps - centre
    total = np.mean(covariances, axis=0) + between.T @ between / len(between)
    total += contrasts * _sparse_event_variances(groups, design, scale) @ contrasts.T
    df = max(min(np.median(dfs), design.degrees_of_freedom()), n_contrasts)
    return Differences(centre, total, df)


class EqualityTest(NamedTuple):
    statistic: float
    df: int
    p_value: float


def equality_test(imputations: Sequence[Differences]) -> EqualityTest:
    """Wald's statistic, its degrees of freedom, and its p-value.

    Over several imputed data sets it is the D1 of Li, Raghunathan and Rubin (1991).
    """
    values, covariance, df = (np.mean(each, axis=0) for each in zip(*imputations, strict=True))
    m, k = len(imputations), len(values)
    precision = np.linalg.pinv(covariance, hermitian=True)
    statistic, imputation_df = float(values @ precision @ values), np.inf
    between = np.array([one.values for one in imputations]) - values
    if m > 1 and (r := (1 + 1 / m) * np.vdot(between @ precision, between) / ((m - 1) * k)) > 0:
        statistic, t = float(statistic / (1 + r)), k * (m - 1)
        imputation_df = t * (1 + 1 / k) * (1 + 1 / r) ** 2 / 2
        if t > 4:
            imputation_df = 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2
    if df == imputation_df == np.inf:
        return EqualityTest(statistic, k, float(stats.chi2.sf(statistic, k)))
    # Hotelling's correction, for a covariance that was estimated from few units.
    denominator = 1 / (1 / (df - k + 1) + 1 / imputation_df)
    p_value = stats.f.sf(statistic * (1 - (k - 1) / df) / k, k, denominator)
    return EqualityTest(statistic, k, float(p_value))


def _sparse_event_variances(
    groups: Sequence[Sequence[InfluenceEstimate]], design: SamplingDesign, scale: Scale
) -> list[float]:
    """Extra variance for each group whose interval is wider than its standard error implies.

    That happens with few events. It is measured on the side that faces the other groups.
    """
    found = [infer(repeats, design, 0.95, scale) for repeats in groups]
    centre, extra = np.mean([one.value for one in found]), []
    for one in found:
        margin = one.limits(0.95)[int(one.value < centre)] - one.value
        error = np.nan_to_num(margin / stats.t.ppf(0.975, one.df), posinf=0, neginf=0)
        extra.append(max(error**2 - one.error**2, 0.0))
    return extra


def _joint_df(variances: list[Variance], contrasts: FloatArray) -> float:
    """The degrees of freedom of a Wishart matrix that is as noisy as the contrasts' covariance."""
    # The errors of two estimated variances are correlated if they rest on the same units.
    noise = np.zeros((len(variances), len(variances[0].totals)))
    for k, one in enumerate(variances):
        if one.expected is not None:
            noise[k] = one.expected / np.sqrt(one.expected @ one.expected * one.df)
    scaled = contrasts * [variance.std_error for variance in variances]
    hat = np.linalg.pinv(scaled) @ scaled
    variance = np.sum(noise @ noise.T * (np.outer(np.diag(hat), np.diag(hat)) + hat**2))
    return len(contrasts) * (len(contrasts) + 1) / variance if noise.any() else np.inf


class SubgroupEstimates(NamedTuple):
    """An effect at each of the ``levels`` of a modifier, and the ``test`` that they are equal.

    ``masks`` has each level's rows in each imputed data set. ``cautions`` pairs each reason for
    doubt with the subgroup that it concerns.
    """

    levels: list[Level]
    masks: list[list[BoolArray]]
    found: list[Inferred]
    test: EqualityTest
    cautions: list[tuple[Level, Note]]


def estimate_subgroups(
    analyses: Sequence[Analysis],
    estimand: Estimand,
    by: Any,
    check: Callable[[Any, Estimand, BoolArray], list[Note]],
    notes: Notes,
) -> SubgroupEstimates:
    """Each imputed data set has its own subgroups, as ``by`` may have been imputed."""
    if _are_values(by):
        refuse_other_orders([analysis.study for analysis in analyses], isinstance(by, pd.Series))
    levels: list[Level] = []
    masks, cautions = [], []
    for analysis in analyses:
        columns = read_modifiers(analysis.study, by, "by", notes)
        if len(columns) != 1:
            raise ValueError("by takes one column. Combine several into one Series of labels.")
        own = _split(analysis, columns[0], estimand, notes)
        if _are_values(by) and _unbalanced(analysis, own.values()):
            notes.warn("modifier_unbalanced", column=columns[0].name)
        levels = levels or list(own)
        if differing := own.keys() ^ set(levels):
            raise ValueError(
                f"The imputed data sets differ in the levels of {columns[0].name!r}: "
                f"{listing(one.value for one in differing)}. Merge so rare a level with another."
            )
        masks.append([own[level] for level in levels])
        cautions += [(k, note) for k in levels for note in check(analysis, estimand, own[k])]
    found, test = compare_subgroups(analyses, estimand, masks)
    if np.isnan(test.p_value):
        # Too few of the ratios are defined to be compared, but the differences always are.
        _, test = compare_subgroups(analyses, replace(estimand, name=estimand.effect), masks)
    return SubgroupEstimates(levels, masks, found, test, cautions)


def compare_subgroups(
    analyses: Sequence[Analysis], estimand: Estimand, masks: Sequence[Sequence[BoolArray]]
) -> tuple[list[Inferred], EqualityTest]:
    """The estimate in each subgroup, and the test between those in which it is defined."""
    influences, by_data_set = [], []
    for analysis, own in zip(analyses, masks, strict=True):
        design, estimates = analysis.design, []
        influences.append([analysis.influence(estimand, rows) for rows in own])
        for rows, repeats in zip(own, influences[-1], strict=True):
            variances = [design.variance(one, rows) for one in repeats]
            estimates.append(infer(repeats, design, analysis.level, estimand.scale, variances))
        by_data_set.append(estimates)
    found = list(map(combine, zip(*by_data_set, strict=True)))
    defined = np.isfinite([one.value for one in found])
    if defined.sum() < 2 or estimand.null is None:
        return found, EqualityTest(np.nan, 0, np.nan)
    contrasts = [
        differences(list(compress(groups, defined)), analysis.design, estimand.scale)
        for analysis, groups in zip(analyses, influences, strict=True)
    ]
    return found, equality_test(contrasts)


def _split(
    analysis: Analysis, column: Column, estimand: Estimand, notes: Notes
) -> dict[Level, BoolArray]:
    """Each level's rows. The rows with no value are a subgroup too, if they are enough."""
    study, groups = analysis.study, as_categories(column)
    if len(groups.levels) > _MAX_SUBGROUPS:
        raise ValueError(
            f"{column.name!r} has {len(groups.levels):,} distinct values, too many for subgroups. "
            "Cut it into bands with pandas.cut, or use result.effect_curve."
        )
    masks = {Level(column.name, one): groups.codes == k for k, one in enumerate(groups.levels)}
    if _arm_too_small(analysis, estimand, groups.missing) is None:
        masks[Level(column.name, "(missing)")] = groups.missing
    elif groups.missing.any():
        notes.warn("in_no_subgroup", column=column.name, n=groups.missing.sum(), unit=study.unit)
    if len(masks) < 2:
        raise ValueError(f"{column.name!r} has only one value, so there is nothing to compare.")
    for level, rows in masks.items():
        if (arm := _arm_too_small(analysis, estimand, rows)) is not None:
            unit = study.unit if study.cluster is None else "cluster"
            raise ValueError(
                f"In the subgroup {level}, the arm {analysis.compared.level(arm)} has fewer than "
                f"two {plural(unit)} with an outcome. Merge that subgroup with another."
            )
    return masks


def _unbalanced(analysis: Analysis, masks: Collection[BoolArray]) -> bool:
    """Whether a subgroup's weighted share differs by arm, as that of a function of W would not."""
    if not isinstance(analysis, ArmAnalysis):
        return False
    study = analysis.study
    weights = study.row_weights * analysis.balancing_weights(None)
    reference, *others = (weights * (study.arm == arm) for arm in study.arms)
    tail = _IMBALANCE_P_VALUE / (2 * len(masks) * len(others))
    for rows, arm in product(masks, others):
        gap = InfluenceEstimate.mean(1.0 * rows, arm) - InfluenceEstimate.mean(
            1.0 * rows, reference
        )
        variance = analysis.design.variance(gap)
        if abs(gap.value) > stats.t.isf(tail, variance.df) * variance.std_error:
            return True
    return False


def _arm_too_small(analysis: Analysis, estimand: Estimand, rows: BoolArray) -> int | None:
    """An arm that has fewer than two independent outcomes among these rows, if there is one."""
    for arm in estimand.arms:
        if len(pd.unique(analysis.study.unit_codes[rows & analysis.informative(arm)])) < 2:
            return arm
    return None
