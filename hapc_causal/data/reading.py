"""Reading the user's frame into a `Study`: its rows, covariates, weights, clusters and strata."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from hapc_causal._runtime.arrays import BoolArray, FloatArray, IntArray
from hapc_causal.data.columns import (
    Categories,
    Column,
    Numbers,
    as_measurement,
    read_column,
    read_identifiers,
    stored,
)
from hapc_causal.data.covariates import (
    Encoder,
    check_labels,
    encode_covariates,
    find_sites,
    varies_within,
)
from hapc_causal.data.frames import Frame, Rows, require_room
from hapc_causal.data.labels import check_spellings
from hapc_causal.data.notes import Note, Notes, listing
from hapc_causal.data.study import Outcome, ReadingOptions, Study, locate, read_allow
from hapc_causal.data.text import tidy_label
from hapc_causal.data.trial import Trial, probability_columns, read_trial

AnyOutcome = TypeVar("AnyOutcome", bound=Outcome)


class Reading(NamedTuple, Generic[AnyOutcome]):
    """A study, with what it was made from: the checks look at both."""

    study: Study
    outcome: AnyOutcome
    rows: Rows
    covariates: list[Column]
    raw_weights: FloatArray | None


def read_frame(
    df: Any,
    A: Hashable,
    outcomes: dict[str, list[Hashable]],
    W: Any,
    options: ReadingOptions,
    read_own: Callable[[Rows, Notes], AnyOutcome],
    code_arms: Callable[[Column, Any, Notes], Categories],
    notes: Notes,
    select: Callable[[Rows, Column], BoolArray] | None = None,
) -> Reading[AnyOutcome]:
    """Read and encode the named columns.

    ``outcomes`` names the estimator's own columns, by argument, and ``read_own`` reads them. Before
    that, ``select`` may drop more rows. It is given the treatment, and marks the rows that stay.
    """
    weights, cluster, strata = options.weights, options.cluster, options.strata
    frame = Frame(df)
    W = frame.list_names(W)
    require_room(len(frame.index), len(W))
    design = {"weights": weights, "cluster": cluster, "strata": strata}
    roles = {option: [name] for option, name in design.items() if name is not None}
    roles["trial"] = probability_columns(frame, options.trial)
    positions = locate(frame, {"A": [A], **outcomes, "W": W, **roles}, notes)
    rows = Rows(frame, positions, notes)

    # Each column is read on the rows that are left, so that a dropped row cannot matter.
    treatment = read_column(rows.of(A), A, notes)
    left = rows.drop(treatment.missing, Note("no_treatment", column=A), f"{A!r} is always missing")
    treatment, sampling = treatment.take(left), None
    if weights is not None:
        sampling = _read_weights(rows, weights, notes)
        reason = Note("zero_weight", column=weights)
        left = rows.drop(sampling == 0, reason, f"{weights!r} is always zero")
        treatment, sampling = treatment.take(left), sampling[left]
    columns = _usable(
        {name: name for name in W},
        lambda name: as_measurement(read_column(rows.of(name), name, notes), notes),
        notes,
    )
    left = _handle_missing_covariates(columns, options.missing_covariates, rows, notes)
    if select is not None:
        left[left] = select(rows, treatment.take(left))
    if not left.all():
        treatment, columns = treatment.take(left), [column.take(left) for column in columns]
        sampling = None if sampling is None else sampling[left]

    arms = code_arms(treatment, options.reference, notes)
    outcome = read_own(rows, notes)
    own = {name: outcome.responses[name] for names in outcomes.values() for name in names}
    for name in [A, *own, *(column.name for column in columns)]:
        check_spellings(rows.of(name), name, {A: pd.Categorical(arms.codes), **own}, notes)
    trial = unit_strata = None
    if any(options.trial is no for no in (False, np.False_, None)):
        clusters, unit_strata = _read_units(rows, cluster, strata, notes)
    else:
        trial, columns, cluster, clusters = _read_design(
            options, rows, arms, columns, roles["trial"], notes
        )
    sites, cluster_labels = None, []
    if clusters is not None:
        columns, sites = find_sites(columns, arms, clusters, cluster, notes)
        cluster_labels = rows.of(cluster).iloc[np.unique(clusters, return_index=True)[1]].tolist()
    named = {column.name: column for column in columns}
    columns = _usable(named, lambda column: check_labels(column, Notes()), notes)
    covariates, names, cleaned = encode_covariates(columns, len(arms.codes), notes)
    study = Study(
        covariates=covariates,
        covariate_names=names,
        covariate_frame=cleaned,
        arm=arms.codes,
        arm_levels=tuple(arms.levels),
        outcome=outcome.values,
        index=frame.index[rows.kept],
        kept=rows.kept,
        treatment_name=A,
        outcome_name=outcome.name,
        outcome_levels=outcome.levels,
        responses=outcome.responses,
        weights=None if sampling is None else sampling / sampling.mean(),
        cluster=clusters,
        cluster_labels=tuple(cluster_labels),
        sites=sites,
        unit_strata=unit_strata,
        n_sampled=0 if weights is None else _count_sampled(rows, weights, cluster),
        dropped=tuple(rows.dropped),
        weights_name=weights,
        cluster_name=cluster,
        strata_name=strata,
        date_covariates=tuple(column.name for column in columns if column.kind == "date"),
        column_names=tuple(frame.names),
        positions=positions,
        trial=trial,
        allow=read_allow(options.allow),
        encoder=Encoder(columns).without_rows(),
    )
    _require_outcomes_in_every_arm(study)
    return Reading(study, outcome, rows, columns, sampling)


def _usable(
    sources: dict[Hashable, Any], read: Callable[[Any], Column], notes: Notes
) -> list[Column]:
    """The covariates that can be read. The others are refused, so that one error lists them all."""
    columns = []
    for name, source in sources.items():
        try:
            columns.append(read(source))
        except ValueError as error:
            notes.refuse("unusable_covariate", column=name, reason=str(error))
    return columns


def _handle_missing_covariates(
    columns: list[Column], option: str, rows: Rows, notes: Notes
) -> BoolArray:
    """Keep, drop or refuse incomplete rows, and return the mask of those that remain."""
    every_row = np.ones(rows.kept.sum(), dtype=bool)
    gaps = {column.name: column.missing for column in columns if column.missing.any()}
    if not gaps:
        return every_row
    incomplete = np.logical_or.reduce(list(gaps.values()))
    counts = [Note("gaps", column=name, n=missing.sum()) for name, missing in gaps.items()]
    found = f"{listing(gaps, 20)} in {rows.describe(incomplete)}"
    if option == "drop":
        reason = Note("incomplete_rows", gaps=counts)
        return rows.drop(incomplete, reason, f"covariates are missing: {found}")
    if option == "raise":
        raise ValueError(
            f"Covariates are missing: {found}. Impute them, or pass missing_covariates='keep' or "
            "'drop'."
        )
    notes.warn("missing_covariates_kept", n=incomplete.sum(), gaps=counts)
    return every_row


def _require_outcomes_in_every_arm(study: Study) -> None:
    counts = np.bincount(study.arm[study.observed], minlength=len(study.arm_levels))
    if not counts.all():
        raise ValueError(
            f"The outcome {study.outcome_name!r} is missing in every row of arm "
            f"{study.arm_levels[counts.argmin()]!r} of {study.treatment_name!r}, so that arm's "
            "mean cannot be estimated."
        )


def read_sample(
    df: Any, weights: Hashable | None, cluster: Hashable | None, notes: Notes
) -> tuple[BoolArray, FloatArray, IntArray]:
    """Another sample's rows that have weight, their weights, and their clusters or positions."""
    frame, design = Frame(df), {"weights": weights, "cluster": cluster}
    roles = {option: [name] for option, name in design.items() if name is not None}
    rows = Rows(frame, locate(frame, roles, notes), notes)
    values = np.ones(len(rows.kept)) if weights is None else _read_weights(rows, weights, notes)
    kept = rows.drop(
        values == 0, Note("zero_weight", column=weights), f"{weights!r} is always zero"
    )
    units, _ = _read_units(rows, cluster, None, notes)
    return kept, values[kept], np.arange(kept.sum()) if units is None else units


def _read_weights(rows: Rows, name: Hashable, notes: Notes) -> FloatArray:
    series = rows.of(name)
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(object)
    column = read_column(series, name, notes, amounts=True)
    if not isinstance(column, Numbers) or column.kind != "number":
        found = f"{column.kind}s" if isinstance(column, Numbers) else listing(column.levels)
        raise ValueError(f"The weights {name!r} must be numbers, but the column holds {found}.")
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
    return column.values


def _read_design(
    options: ReadingOptions,
    rows: Rows,
    arms: Categories,
    columns: list[Column],
    named: list[Hashable],
    notes: Notes,
) -> tuple[Trial, list[Column], Hashable, IntArray | None]:
    """A trial, the covariates with its own added, and the name and codes of any clusters."""
    cluster, strata = (
        None if name is None else _read_labels(rows, name, option, notes)
        for option, name in [("cluster", options.cluster), ("strata", options.strata)]
    )
    trial = read_trial(options.trial, rows, arms, cluster, strata, named)
    covariates = {column.name: column for column in columns}
    for name in named:
        column = read_column(rows.of(name), name, notes, amounts=True)
        if np.ptp(stored(column)) > 0:
            covariates.setdefault(name, column)
    if cluster is not None and trial.cluster_name is not None:
        cluster = replace(cluster, codes=trial.unit)
    if strata is not None and not trial.small_blocks:
        covariates[strata.name] = strata.sorted()
    elif strata is not None and (cluster is None or not varies_within(strata.codes, cluster.codes)):
        cluster = strata
    if cluster is None:
        return trial, list(covariates.values()), None, None
    codes = _number_clusters(cluster.codes, cluster.name)
    return trial, list(covariates.values()), cluster.name, codes


def _read_labels(rows: Rows, name: Hashable, option: str, notes: Notes) -> Categories:
    codes = read_identifiers(rows.of(name), name, notes)
    if (codes < 0).any():
        raise ValueError(
            f"{option}: {name!r} is missing in {rows.describe(codes < 0)}. Fill it in from the "
            "record of the randomisation, or drop those rows."
        )
    _, first, codes = np.unique(codes, return_index=True, return_inverse=True)
    return Categories(name, codes, list(map(tidy_label, rows.of(name).iloc[first])), "unordered")


def _read_units(
    rows: Rows, cluster: Hashable | None, strata: Hashable | None, notes: Notes
) -> tuple[IntArray | None, IntArray | None]:
    """A study's ``cluster`` and ``unit_strata``."""
    if strata is None:
        if cluster is None:
            return None, None
        codes = read_identifiers(rows.of(cluster), cluster, notes)
        _refuse_missing_clusters(codes, cluster, rows)
        return _number_clusters(codes, cluster), None

    stratum = read_identifiers(rows.of_all(strata), strata, notes)
    if (missing := stratum[rows.kept] < 0).any():
        raise ValueError(
            f"The strata {strata!r} are missing in {rows.describe(missing)}. Give each a stratum, "
            "or drop those rows."
        )
    label: IntArray = np.arange(len(stratum))
    if cluster is not None:
        label = read_identifiers(rows.of_all(cluster), cluster, notes)
        _refuse_missing_clusters(label[rows.kept], cluster, rows)
    # A unit that was dropped whole was still sampled, and counts in its stratum as a zero.
    dropped = ~rows.kept & (label >= 0) & np.isin(stratum, stratum[rows.kept])
    order = np.concatenate([np.flatnonzero(rows.kept), np.flatnonzero(dropped)])
    unit = pd.factorize(stratum[order].astype(np.int64) * (label.max() + 1) + label[order])[0]
    first_rows = order[np.unique(unit, return_index=True)[1]]
    unit_strata = pd.factorize(stratum[first_rows])[0]

    noun = "row" if cluster is None else "cluster"
    lonely = np.bincount(unit_strata)[unit_strata] == 1
    if lonely.all():
        raise ValueError(
            f"Every stratum of {strata!r} has only one {noun}, so there is no variance within "
            "strata. Were strata= and cluster= swapped? If not, merge strata or leave strata= out."
        )
    if lonely.any():
        names = rows.of_all(strata).iloc[first_rows[lonely]].tolist()
        notes.warn("lonely_strata", column=strata, unit=noun, strata=list(map(tidy_label, names)))
    if cluster is None:
        return None, unit_strata
    if len(np.unique(label[order])) < len(unit_strata):
        notes.add("clusters_nested_in_strata", cluster=cluster, strata=strata, n=len(unit_strata))
    return _number_clusters(unit[: rows.kept.sum()], cluster), unit_strata


def _count_sampled(rows: Rows, weights: Hashable, cluster: Hashable | None) -> int:
    """A survey's clusters, or else rows, with those that were dropped whole but have a weight."""
    numbers = pd.to_numeric(rows.of_all(weights).astype(object), errors="coerce")
    sampled = rows.kept | numbers.notna().to_numpy()
    if cluster is None:
        return int(sampled.sum())
    codes = read_identifiers(rows.of_all(cluster)[sampled], cluster, Notes())
    return len(np.unique(codes[codes >= 0]))


def _refuse_missing_clusters(codes: IntArray, name: Hashable, rows: Rows) -> None:
    if (codes < 0).any():
        raise ValueError(
            f"The cluster {name!r} is missing in {rows.describe(codes < 0)}. Give each a cluster "
            "(its own, if it is independent of the rest), or drop those rows."
        )


def _number_clusters(codes: IntArray, name: Hashable) -> IntArray:
    codes, labels = pd.factorize(codes)
    if len(labels) < 2:
        raise ValueError(
            f"The cluster {name!r} has only one value. A standard error needs several clusters."
        )
    return codes
