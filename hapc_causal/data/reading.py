"""Reading the user's frame into a `Study`: its rows, covariates, weights, clusters and strata."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from hapc_causal._runtime.arrays import BoolArray, FloatArray, IntArray, first_rows, group_sizes
from hapc_causal.data.columns import (
    Categories,
    Column,
    as_measurement,
    contents,
    lenient_numbers,
    read_column,
    read_identifiers,
    stored,
)
from hapc_causal.data.covariates import (
    check_labels,
    encode,
    find_sites,
    varies_within,
)
from hapc_causal.data.frames import Frame, Rows, require_room
from hapc_causal.data.labels import check_spellings
from hapc_causal.data.notes import Note, Notes, listing
from hapc_causal.data.study import Outcome, ReadingOptions, Study, read_allow
from hapc_causal.data.text import tidy_label
from hapc_causal.data.trial import Trial, probability_columns, read_trial

AnyOutcome = TypeVar("AnyOutcome", bound=Outcome)


def read_frame(
    df: Any,
    A: Hashable,
    outcomes: dict[str, list[Hashable]],
    W: Any,
    options: ReadingOptions,
    read_own: Callable[[Rows, Notes], AnyOutcome],
    code_arms: Callable[[Column, Any, Notes], Categories],
    notes: Notes,
    select: Callable[[Rows, Column], None] | None = None,
) -> tuple[Study, AnyOutcome, Rows, FloatArray]:
    """The study; and for the checks, its outcome, its rows and their weights as given.

    ``outcomes`` names the estimator's own columns, by argument, and ``read_own`` reads them. Before
    that, ``select`` may drop more rows. It is given the treatment.
    """
    frame = Frame(df)
    W, of_trial = frame.list_names(W), probability_columns(frame, options.trial)
    require_room(len(frame.index), len(W))
    roles = {"A": [A], **outcomes, "W": W, **options.roles, "trial": of_trial}
    rows = Rows(frame, roles, notes)

    # Each column is read on the rows that are left, so that a dropped row cannot matter.
    treatment = read_column(rows.of(A), A, notes)
    rows.drop(treatment.missing, Note("no_treatment", column=A), f"{A!r} is always missing")
    weights, read_on = _read_weights(rows, options.weights, notes), rows.kept.copy()
    columns = _usable(
        W, lambda name: as_measurement(read_column(rows.of(name), name, notes), notes), notes
    )
    _handle_missing_covariates(columns, options.missing_covariates, rows, notes)
    if select is not None:
        select(rows, treatment.take(rows.kept))
    columns, weights = [one.take(rows.kept[read_on]) for one in columns], weights[rows.kept]

    arms = code_arms(treatment.take(rows.kept), options.reference, notes)
    outcome = read_own(rows, notes)
    own = {name: outcome.responses[name] for names in outcomes.values() for name in names}
    for name in [A, *own, *(column.name for column in columns)]:
        check_spellings(rows.of(name), name, {A: pd.Categorical(arms.codes), **own}, notes)
    trial = unit_strata = sites = None
    if any(options.trial is no for no in (False, np.False_, None)):
        cluster, unit_strata = _read_units(rows, options.cluster, options.strata, notes)
    else:
        trial, columns, cluster = _read_design(options, rows, arms, columns, of_trial, notes)
    if cluster is not None:
        columns, sites = find_sites(columns, arms, cluster.codes, cluster.name, notes)
    named = {column.name: column for column in columns}
    columns = _usable(named, lambda name: check_labels(named[name], notes), notes)
    study = Study(
        covariates=encode(columns, len(weights)),
        columns=columns,
        arm=arms.codes,
        arm_levels=tuple(arms.levels),
        outcome=outcome.values,
        index=frame.index[rows.kept],
        kept=rows.kept,
        treatment_name=A,
        outcome_name=outcome.name,
        outcome_levels=outcome.levels,
        responses=outcome.responses,
        sites=sites,
        unit_strata=unit_strata,
        dropped=tuple(rows.dropped),
        weights_name=options.weights,
        strata_name=options.strata,
        column_names=tuple(frame.names),
        positions=rows.positions,
        trial=trial,
        allow=read_allow(options.allow),
    )
    if cluster is not None:
        study = replace(
            study, cluster=cluster.codes, cluster_labels=cluster.levels, cluster_name=cluster.name
        )
    if options.weights is not None:
        n_sampled = _count_sampled(rows, options.weights, study.cluster_name)
        study = replace(study, weights=weights / weights.mean(), n_sampled=n_sampled)
    if not (n_observed := np.bincount(study.arm, study.observed)).all():
        raise ValueError(
            f"The outcome {outcome.name!r} is missing in every row of arm "
            f"{arms.levels[n_observed.argmin()]!r} of {A!r}, so that arm's mean cannot be "
            "estimated."
        )
    return study, outcome, rows, weights


def _usable(
    names: Iterable[Hashable], read: Callable[[Hashable], Column], notes: Notes
) -> list[Column]:
    """The covariates that can be read. The others are refused, so that one error lists them all."""
    columns = []
    for name in names:
        try:
            columns.append(read(name))
        except ValueError as error:
            notes.refuse("unusable_covariate", column=name, reason=str(error))
    return columns


def _handle_missing_covariates(
    columns: list[Column], option: str, rows: Rows, notes: Notes
) -> None:
    """Keep, drop or refuse incomplete rows."""
    gaps = {column.name: column.missing for column in columns if column.missing.any()}
    if not gaps:
        return
    incomplete = np.any(list(gaps.values()), axis=0)
    counts = [Note("gaps", column=name, n=missing.sum()) for name, missing in gaps.items()]
    found = f"{listing(gaps, 20)} in {rows.describe(incomplete)}"
    if option == "raise":
        raise ValueError(
            f"Covariates are missing: {found}. Impute them, or pass missing_covariates='keep' or "
            "'drop'."
        )
    if option == "drop":
        reason = Note("incomplete_rows", gaps=counts)
        rows.drop(incomplete, reason, f"covariates are missing: {found}")
    else:
        notes.warn("missing_covariates_kept", n=incomplete.sum(), gaps=counts)


def read_sample(
    df: Any, weights: Hashable | None, cluster: Hashable | None, notes: Notes
) -> tuple[BoolArray, FloatArray, IntArray]:
    """Another sample's rows that have weight, their weights, and their clusters or positions."""
    rows = Rows(Frame(df), ReadingOptions(weights, cluster).roles, notes)
    values = _read_weights(rows, weights, notes)[rows.kept]
    units, _ = _read_units(rows, cluster, None, notes)
    return rows.kept, values, np.arange(len(values)) if units is None else units.codes


def _read_weights(rows: Rows, name: Hashable, notes: Notes) -> FloatArray:
    """A weight for every row of the frame; 1 if there are none. Rows of weight 0 are dropped."""
    weights = np.ones(len(rows.kept))
    if name is None:
        return weights
    column = read_column(rows.of(name), name, notes, amounts=True)
    if column.kind != "number":
        raise ValueError(
            f"The weights {name!r} must be numbers, but the column holds {contents(column)}."
        )
    if column.missing.any():
        raise ValueError(
            f"The weights {name!r} are missing in {rows.describe(column.missing)}. Fill them in, "
            "or set them to 0 to leave those rows out."
        )
    if (column.values < 0).any():
        raise ValueError(
            f"The weights {name!r} are negative in {rows.describe(column.values < 0)}. "
            "Sampling weights must be zero or more."
        )
    weights[rows.kept] = column.values
    rows.drop(column.values == 0, Note("zero_weight", column=name), f"{name!r} is always zero")
    return weights


def _read_design(
    options: ReadingOptions,
    rows: Rows,
    arms: Categories,
    columns: list[Column],
    named: list[Hashable],
    notes: Notes,
) -> tuple[Trial, list[Column], Categories | None]:
    """A trial, the covariates with its own added, and any clusters."""
    cluster = _read_labels(rows, options.cluster, "cluster", notes)
    strata = _read_labels(rows, options.strata, "stratum", notes)
    trial = read_trial(options.trial, rows, arms, cluster, strata, named)
    covariates = {column.name: column for column in columns}
    for name in named:
        column = read_column(rows.of(name), name, notes, amounts=True)
        if np.ptp(stored(column)) > 0:
            covariates.setdefault(name, column)
    if trial.cluster_name is not None:
        cluster = _labelled(trial.unit, rows, trial.cluster_name)
    if strata and not trial.small_blocks:
        covariates[strata.name] = strata.sorted()
    elif strata and not (cluster and varies_within(strata.codes, cluster.codes)):
        cluster = strata
    return trial, list(covariates.values()), _several(cluster)


def _read_labels(rows: Rows, name: Hashable, role: str, notes: Notes) -> Categories | None:
    """The clusters or the strata, if they were named."""
    if name is None:
        return None
    codes = read_identifiers(rows.of(name), name, notes)
    _refuse_gaps(codes, rows, name, role)
    return _labelled(codes, rows, name)


def _refuse_gaps(codes: IntArray, rows: Rows, name: Hashable, role: str) -> None:
    if (codes < 0).any():
        own = " (its own, if it is independent of the rest)" if role == "cluster" else ""
        raise ValueError(
            f"The {role} {name!r} is missing in {rows.describe(codes < 0)}. Give each a {role}"
            f"{own}, or drop those rows."
        )


def _labelled(codes: IntArray, rows: Rows, name: Hashable) -> Categories:
    """Groups of the rows that are left, in order of first appearance, with a column's labels."""
    codes = pd.factorize(codes)[0]
    labels = rows.of(name).iloc[first_rows(codes)]
    return Categories(name, codes, list(map(tidy_label, labels)), "unordered")


def _several(cluster: Categories | None) -> Categories | None:
    if cluster and len(cluster.levels) < 2:
        raise ValueError(
            f"The cluster {cluster.name!r} has only one value. A standard error needs several "
            "clusters."
        )
    return cluster


def _read_units(
    rows: Rows, cluster: Hashable | None, strata: Hashable | None, notes: Notes
) -> tuple[Categories | None, IntArray | None]:
    """A study's clusters and its ``unit_strata``."""
    if strata is None:
        return _several(_read_labels(rows, cluster, "cluster", notes)), None
    stratum = read_identifiers(rows.of_all(strata), strata, notes)
    _refuse_gaps(stratum[rows.kept], rows, strata, "stratum")
    label: IntArray = np.arange(len(stratum))
    if cluster is not None:
        label = read_identifiers(rows.of_all(cluster), cluster, notes)
        _refuse_gaps(label[rows.kept], rows, cluster, "cluster")
    # A unit that was dropped whole was still sampled, and counts in its stratum as a zero.
    dropped = ~rows.kept & (label >= 0) & np.isin(stratum, stratum[rows.kept])
    order = np.append(np.flatnonzero(rows.kept), np.flatnonzero(dropped))
    unit = pd.factorize(stratum[order] * (label.max() + 1) + label[order])[0]
    first = order[first_rows(unit)]
    unit_strata = pd.factorize(stratum[first])[0]

    noun = "row" if cluster is None else "cluster"
    lonely = group_sizes(unit_strata) == 1
    if lonely.all():
        raise ValueError(
            f"Every stratum of {strata!r} has only one {noun}, so there is no variance within "
            "strata. Were strata= and cluster= swapped? If not, merge strata or leave strata= out."
        )
    if lonely.any():
        names = rows.of_all(strata).iloc[first[lonely]]
        notes.warn("lonely_strata", column=strata, unit=noun, strata=list(map(tidy_label, names)))
    if cluster is None:
        return None, unit_strata
    if len(np.unique(label[order])) < len(unit_strata):
        notes.add("clusters_nested_in_strata", cluster=cluster, strata=strata, n=len(unit_strata))
    return _several(_labelled(unit[: rows.kept.sum()], rows, cluster)), unit_strata


def _count_sampled(rows: Rows, weights: Hashable, cluster: Hashable | None) -> int:
    """A survey's clusters, or else rows, with those that were dropped whole but have a weight."""
    sampled = rows.kept | lenient_numbers(rows.of_all(weights)).notna().to_numpy()
    if cluster is None:
        return int(sampled.sum())
    codes = read_identifiers(rows.of_all(cluster)[sampled], cluster, Notes())
    return len(np.unique(codes[codes >= 0]))
