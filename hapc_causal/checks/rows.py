"""Is each row one independent person, and who is left out?"""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats
from scipy.sparse.csgraph import connected_components

from hapc_causal._runtime.arrays import FloatArray, IntArray, are_whole, first_rows, group_sizes
from hapc_causal.data.columns import Column, Numbers, in_numpy, lenient_numbers, read_column, stored
from hapc_causal.data.covariates import varies_within
from hapc_causal.data.frames import Rows
from hapc_causal.data.notes import Notes
from hapc_causal.data.study import Study
from hapc_causal.data.text import level_key, yes_or_no

# If a sample is expected to have this many identical pairs, the chance of none is under 0.001.
_EXPECTED_PAIRS = 7
# With fewer rows than this, weighted data are more likely a table than a survey.
_SMALL_TABLE = 40


def looks_like_counts(covariates: FloatArray, target: Any, weights: FloatArray) -> bool:
    """Whether rows with these ``weights`` look like the cells of a table of counts.

    A sample of few kinds of row repeats some of them. A table never does, though it repeats
    covariates with another target. ``covariates`` is (n, d), and ``target`` (n,) or (n, k).
    """
    used = weights > 0
    targets = np.asarray(target).reshape(len(weights), -1)[used]
    return _is_table(row_codes(*covariates[used].T), row_codes(*targets.T), weights[used])


def check_independence(study: Study, rows: Rows, weights: FloatArray, notes: Notes) -> Study:
    """Is each row one independent person? Any copies are clustered in the study returned."""
    covariates, distinct = _patterns(study, study.columns), np.arange(len(study.arm))
    unclustered = study.cluster is None and covariates.max() >= _MANY
    if study.weights is not None:
        check_counts(study, rows, weights, notes)
    if "copied_rows" not in study.allow and (copies := find_copies(study, covariates)) is not None:
        study = cluster_copies(study, copies, notes)
        distinct = np.unique(copies, return_index=True)[1]
    # One person's rows have the same covariates, and often the same treatment.
    if unclustered and _agree_too_often(covariates[distinct], row_codes(study.treatment)[distinct]):
        notes.warn("repeated_covariates", n=covariates.max() + 1, n_rows=len(study.arm))
    check_strata(study, notes)
    return study


def check_counts(study: Study, rows: Rows, weights: FloatArray, notes: Notes) -> None:
    """Refuse a table of counts. The ``weights`` are as the user gave them."""
    name, outcomes = study.weights_name, study.responses
    patterns, target = kinds_of_row(study), row_codes(*outcomes.values())
    found = _is_table(patterns, target, weights)
    if not found and are_whole(weights):
        # The table may be cut by more columns than the call names.
        columns = rows.every_column(np.flatnonzero(rows.kept), but=[name, *outcomes])
        cuts = (any_codes(series) for _, series in columns)
        patterns = row_codes(patterns, *(codes for codes in cuts if _is_dimension(codes, weights)))
        # Exactly matched pairs share all but their outcome too, but have only two weights.
        found = len(np.unique(weights)) > 2 and _is_table(patterns, target, weights)
    if found:
        notes.refuse("table_of_counts", column=name, n=len(weights))


def row_codes(*columns: Any) -> IntArray:
    """Codes from 0 that are equal for the rows that agree in every column."""
    keys = [pd.Series(column).reset_index(drop=True) for column in columns]
    return keys[0].groupby(keys, sort=False, dropna=False, observed=True).ngroup().to_numpy()


def _patterns(study: Study, columns: Iterable[Column]) -> IntArray:
    """`row_codes` of some of the study's covariates, or of none."""
    return row_codes(np.zeros_like(study.arm), *map(stored, columns))


def kinds_of_row(study: Study) -> IntArray:
    """Codes that are equal for the rows that agree in their arm and covariates."""
    return row_codes(study.arm, *map(stored, study.columns))


def any_codes(series: pd.Series) -> IntArray:
    """`row_codes` of a column that the call does not name, which may hold anything."""
    plain = series.dtype.kind != "O" or isinstance(
        series.dtype, pd.CategoricalDtype | pd.StringDtype
    )
    return row_codes(series if plain else list(map(repr, series)))


def _is_table(patterns: IntArray, target: IntArray, weights: FloatArray) -> bool:
    n_rows = len(weights)
    if np.ptp(weights) == 0 or row_codes(patterns, target).max() + 1 < n_rows:
        return False
    if _agreement(patterns) * _agreement(target) * n_rows * (n_rows - 1) / 2 >= _EXPECTED_PAIRS:
        return True
    # A small table has whole weights, few distinct targets, and covariates that mostly recur.
    recurring = np.mean(group_sizes(patterns) > 1)
    enough = recurring > (0.5 if n_rows < _SMALL_TABLE else 0.8)
    return bool(are_whole(weights) and enough and 2 * (target.max() + 1) <= n_rows)


def _is_dimension(codes: IntArray, weights: FloatArray) -> bool:
    """Whether a column could be a dimension of a table. Row numbers and percentages cannot."""
    n_values, n_pairs = codes.max() + 1, row_codes(codes, weights).max() + 1
    restates_weights = n_values == n_pairs == len(pd.unique(weights))
    return bool(2 * n_values <= len(codes) and not restates_weights)


def _agreement(codes: IntArray) -> float:
    """The share of the pairs of rows that have the same code."""
    sizes = np.bincount(codes)
    return float(sizes @ (sizes - 1) / max(len(codes) * (len(codes) - 1), 1))


_FEWEST_COPIED = 3
# Identical rows are copies if they are this many times commoner than chance would make them.
_BEYOND_CHANCE = 20
# They also are if, of at least 20 partial matches that should differ elsewhere, at most 15% do.
_TOLD_APART, _MANY = 0.15, 20
# A column has many values if fewer than this share of the pairs of rows agree in it.
_RARELY_AGREE = 0.05


def find_copies(study: Study, covariates: IntArray) -> IntArray | None:
    """Codes that are equal for a row and its copies; None if chance explains all identical rows.

    ``covariates`` is equal for rows with the same covariates. Copies within one cluster are not
    looked for, since the variance already allows for them.
    """
    n_rows = len(study.arm)
    responses = row_codes(*study.responses.values())
    whole = row_codes(covariates, study.arm, responses)
    rows = first_rows(row_codes(whole, study.unit_codes))
    sizes = np.bincount(whole)
    if len(sizes) < _MANY or len(rows) - len(sizes) < _FEWEST_COPIED:
        return None
    # If the treatment is among the responses, they fix the arm, so its agreement is no evidence.
    arm = [] if study.treatment_name in study.responses else [study.arm]
    for key, other in [(covariates, responses), (responses, covariates)]:
        rest = row_codes(*arm, other)
        if _agree_too_often(key[rows], rest[rows]):
            # Some rows may still match by chance, as those with a cost of zero do. They stay apart.
            n_key, n_rest = group_sizes(key) - sizes[whole], group_sizes(rest) - sizes[whole]
            by_chance = n_key * n_rest / n_rows > np.median(sizes[sizes > 1])
            return row_codes(whole, np.where(by_chance, np.arange(n_rows), -1))
    return None


def cluster_copies(study: Study, copies: IntArray, notes: Notes) -> Study:
    """The study with each row and its copies in one cluster, which joins any that they were in."""
    n_rows, unit = len(study.arm), study.unit_codes
    n_units, strata = unit.max() + 1, study.unit_strata
    if strata is not None:
        copies = row_codes(copies, strata[unit])
    originals = first_rows(copies)
    links = sparse.coo_array((np.ones(n_rows), (unit, unit[originals][copies])), (n_units, n_units))
    merged = connected_components(links, directed=False)[1]
    first_units, n_copies = first_rows(merged), n_rows - len(originals)
    largest = np.bincount(merged[unit[originals]]).max()
    if largest > max(len(originals) / 4, 2 * np.bincount(unit).max()):
        # The copies chain the user's clusters together, and would leave too few.
        notes.refuse("copied_rows", n=n_copies, n_rows=n_rows)
        return study
    notes.add("copies_clustered", n=n_copies, n_rows=n_rows)
    labels = study.cluster_labels or study.index.tolist()
    return replace(
        study,
        cluster=merged[unit].astype(np.intp),
        cluster_labels=[labels[k] for k in first_units],
        unit_strata=None if strata is None else np.append(strata[first_units], strata[n_units:]),
        n_sampled=max(study.n_sampled - (n_units - len(first_units)), 0),
    )


def _agree_too_often(key: IntArray, rest: IntArray) -> bool:
    """Whether rows that match in ``key`` match in all the ``rest`` far more than by chance."""
    distinct = first_rows(row_codes(key, rest))
    sizes, kinds = np.bincount(key), np.bincount(key[distinct])
    matched = sizes > 1
    alike = matched & (kinds == 1)
    n_matched, n_alike = matched.sum(), alike.sum()
    # Groups may all have the commonest value because the key predicts it, as with no risk at all.
    unusual = alike[key] & (rest != np.bincount(rest).argmax())
    if len(np.unique(key[unusual])) < min(_FEWEST_COPIED, n_alike / 2):
        return False
    size, n_of_size = np.unique(sizes[matched], return_counts=True)

    def expected(values: IntArray) -> float:
        """The groups that would be alike if each row's ``rest`` were drawn from these values."""
        shares = np.bincount(values)[np.bincount(rest[distinct]) > 1] / len(values)
        return float(n_of_size @ [np.sum(shares**m) for m in size])

    # Copying does not change the distinct rows, but they understate how common a common value is.
    by_chance = max(expected(rest[distinct]), expected(rest))
    apart = n_matched - by_chance
    if apart >= _MANY and n_matched - n_alike <= _TOLD_APART * apart:
        return True
    # If the rest has few values, the key may simply determine it in a few groups.
    telling = _agreement(rest) < _RARELY_AGREE or 2 * n_alike > n_matched
    return bool(telling and n_alike >= _FEWEST_COPIED + _BEYOND_CHANCE * by_chance)


# A difference between groups must have this p-value before it is reported.
_SIGNIFICANT = 1e-5
# Strata predict the treatment if they explain this share of its variance.
_LEAST_EXPLAINED = 0.02


def check_strata(study: Study, notes: Notes) -> None:
    """Warn if the strata predict the treatment in a way that the covariates do not capture."""
    if study.unit_strata is None:
        return
    unit = study.unit_codes
    stratum = study.unit_strata[unit]
    outcome = pd.factorize(study.outcome)[0]
    if not (varies_within(study.arm, stratum) and varies_within(outcome, stratum)):
        # The sample was drawn by treatment or by outcome, as in a case-control study.
        return
    constant = [one for one in study.columns if not varies_within(row_codes(stored(one)), stratum)]
    in_W = _patterns(study, constant)
    treated = pd.Series(1.0 * (study.arm > 0))
    residuals = (treated - treated.groupby(in_W).transform("mean")).groupby([stratum, unit]).mean()
    groups = [group.to_numpy() for _, group in residuals.groupby(level=0)]
    if in_W.max() + 1 < len(groups) < len(residuals):
        test = stats.f_oneway(*groups)
        explained = (test.statistic - 1) * len(groups) / len(residuals)
        if test.pvalue < _SIGNIFICANT and explained > _LEAST_EXPLAINED:
            notes.warn(
                "unadjusted_strata", column=study.strata_name, treatment=study.treatment_name
            )


# Dropping rows changes the population if it moves this share of some column's distribution.
_LEAST_SHIFT = 0.05


def check_missing_treatment(study: Study, rows: Rows, notes: Notes) -> None:
    """Refuse to drop rows with no treatment if they may be an arm, or differ from the rest."""
    name = study.treatment_name
    if "no_treatment" not in [reason.code for reason, _ in study.dropped]:
        return
    treatment = in_numpy(rows.of_all(name))
    dropped = read_column(treatment, name, Notes()).missing
    labelled = any(isinstance(arm, str) for arm in study.arm_levels)
    markers = [
        one for one in treatment[dropped].dropna().unique() if level_key(one) in ("na", "n/a")
    ]
    if markers and labelled and name not in study.responses and not yes_or_no(study.arm_levels):
        notes.refuse("ambiguous_arm", column=name, label=markers[0])
        return
    if study.weights is not None:
        # A row with no weight is outside the population, whatever its treatment.
        dropped = dropped & (lenient_numbers(rows.of_all(study.weights_name)) > 0).to_numpy()
    used, differing = dropped | study.kept, []
    for column in [*study.columns, Numbers(study.outcome_name, study.outcome)]:
        series = in_numpy(rows.of_all(column.name))[used]
        groups = series.astype(object).map(level_key, na_action="ignore")
        if isinstance(column, Numbers) and (numbers := lenient_numbers(series)).notna().any():
            groups = np.ceil(4 * numbers.rank(pct=True))
        table = pd.crosstab(groups.to_numpy(), dropped[used]).to_numpy()
        if min(table.shape) < 2:
            continue
        shift = np.abs(table.sum(axis=1) / table.sum() - table[:, 0] / table[:, 0].sum()).sum() / 2
        if shift > _LEAST_SHIFT and stats.chi2_contingency(table).pvalue < _SIGNIFICANT:
            differing.append(column.name)
    if differing:
        notes.refuse("missing_treatment", column=name, n=dropped.sum(), columns=differing)


# The regressions that judge gaps use at most so many rows, adjusters, and covariates with gaps.
_MOST_ROWS, _MOST_ADJUSTERS, _MOST_INCOMPLETE = 5000, 50, 10
# Gaps in a smaller share of the rows cannot leave much confounding.
_FEW_GAPS = 0.02
# A covariate is a confounder if leaving it out moves the effect with this z score. Its gaps matter
# if they move the effect by this many standard errors.
_CONFOUNDER_Z, _CLEAR_BIAS = 4.0, 3.0


def check_gaps(study: Study, y: FloatArray, notes: Notes) -> None:
    """Refuse gaps in confounders if, by linear regression, they clearly move the effect on ``y``.

    Adjusting for being missing leaves the rows with a gap confounded. The bias is taken to be the
    difference between the effect in all rows and in those that have the covariate. The effect may
    truly differ between them, so that is capped at what the covariate's confounding could explain.
    """
    incomplete = [column for column in study.columns if _FEW_GAPS < column.missing.mean() < 1]
    incomplete = sorted(incomplete, key=lambda column: -column.missing.mean())[:_MOST_INCOMPLETE]
    rows = np.flatnonzero(~np.isnan(y))
    if not incomplete or np.ptp(y[rows]) == 0:
        return
    rows = np.random.default_rng(0).permutation(rows)[:_MOST_ROWS]
    X, sources = _adjusters(study, rows, y[rows])
    responses = np.column_stack([y[rows], study.arm[rows, None] == study.arms[1:]])
    unit = study.unit_codes[rows]

    def error(influence: FloatArray, units: IntArray) -> FloatArray:
        return np.linalg.norm(pd.DataFrame(influence).groupby(units).sum(), axis=0)

    effects, influence = _linear_effects(responses, X)
    biases = {}
    for column in incomplete:
        seen = ~column.missing[rows]
        others = np.array([source != column.name for source in sources], dtype=bool)
        if seen.sum() < 2 * X.shape[1] + _MANY:
            continue
        adjusted, own = _linear_effects(responses[seen], X[seen])
        crude, without = _linear_effects(responses[seen], X[seen][:, others])
        confounds = np.abs(crude - adjusted) > _CONFOUNDER_Z * error(without - own, unit[seen])
        most = confounds * (crude - adjusted) * np.mean(~seen)
        biases[column.name] = np.clip(effects - adjusted, np.minimum(most, 0), np.maximum(most, 0))
    if (np.abs(sum(biases.values())) > _CLEAR_BIAS * error(influence, unit)).any():
        notes.refuse("missing_confounder", columns=[k for k, bias in biases.items() if bias.any()])


def _adjusters(study: Study, rows: IntArray, y: FloatArray) -> tuple[FloatArray, list[Hashable]]:
    """The covariates and indicators of gaps that correlate most with ``y``, and their columns."""
    encoded = pd.DataFrame(study.covariates[rows])
    gaps = study.covariate_frame.iloc[rows].isna()
    X = np.column_stack([encoded.fillna(encoded.mean()).fillna(0), gaps])
    sources = [*(name.fields["column"] for name in study.covariate_names), *gaps.columns]
    varying = np.flatnonzero(np.ptp(X, axis=0) > 0)
    X = stats.zscore(X[:, varying])
    best = np.argsort(-np.abs((y - y.mean()) @ X))[: min(_MOST_ADJUSTERS, len(rows) // 5)]
    return X[:, best], [sources[k] for k in varying[best]]


def _linear_effects(responses: FloatArray, X: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The first column's slope on each of the others, adjusted for X; and each row's influence."""
    design = np.column_stack([np.ones(len(X)), X])
    residuals = responses - design @ np.linalg.lstsq(design, responses)[0]
    y, arms = residuals[:, :1], residuals[:, 1:]
    weights = arms / np.maximum(np.sum(arms**2, axis=0), 1e-9)
    slopes = np.sum(weights * y, axis=0)
    return slopes, weights * (y - slopes * arms)
