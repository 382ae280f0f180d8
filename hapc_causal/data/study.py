"""The study that every later step works from, and what an estimator says of how to read it."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hapc_causal._runtime.arrays import BoolArray, FloatArray, IntArray
from hapc_causal.data.columns import (
    Column,
    Numbers,
    level_values,
    read_quantity,
)
from hapc_causal.data.covariates import (
    encode_new,
    indicator_names,
    term_names,
)
from hapc_causal.data.frames import Frame, Rows
from hapc_causal.data.labels import code_outcome
from hapc_causal.data.notes import Level, Note, Notes, listing
from hapc_causal.data.text import find_level
from hapc_causal.data.trial import Trial
from hapc_causal.hal.spec import check_choice

_MISSING_COVARIATES = ("auto", "keep", "drop", "raise")


class Arms(ABC):
    """Arms, or what stands in their place, such as strategies or doses. The reference is first."""

    treatment_name: Hashable
    arm_levels: tuple[Any, ...]

    @property
    def arms(self) -> range:
        return range(len(self.arm_levels))

    def labels(self, arms: Any) -> Any:
        """The user's labels of some ``arms``, as a column for a table."""
        return pd.Index(self.arm_levels, tupleize_cols=False)[arms].array

    @abstractmethod
    def level(self, arm: int) -> Level: ...


@dataclass(frozen=True)
class Study(Arms):
    """The ``n`` rows that are analysed, as arrays that share no memory with the user's frame.

    Attributes
    ----------
    covariates : (n, d) array
        Encoded, with NaN where missing; ``covariate_names`` has one name for each column.
    columns : list of Column
        The columns of W, from which ``covariates`` was encoded.
    arm : (n,) array
        Positions in ``arm_levels``, the user's labels, of which the reference is the first.
    outcome : (n,) array
        NaN where missing. If binary, positions in ``outcome_levels``: (non-event, event). Folds
        are stratified on it.
    weights : (n,) array or None
        Positive, with mean 1.
    cluster : (n,) array or None
        Positions in ``cluster_labels``, which are in order of first appearance.
    sites : (n,) array or None
        Codes of the sites, if the covariates name clusters or parts of them.
    unit_strata : array or None
        The stratum, from 0, of each cluster, or of each row if there are no clusters. After them
        come those that were sampled but dropped whole, which a survey's variance still counts.
    n_sampled : int
        With weights, the number of all such units, which serves where there are no strata.
    dropped : tuple of (Note, int)
        Why rows were dropped and how many, in order.
    index : Index
        The user's labels of the rows; ``kept`` marks them among all the rows of the frame.
    notes : tuple of Note
        All that was dropped, recoded or assumed. ``warnings`` has those that are reasons for doubt.
    allow : tuple of str
        The codes of the findings that the user intends.
    responses : mapping
        Every column that the outcome was read from, cleaned, by its name.
    column_names, positions
        All the columns of the frame, and the place among them of each name in the call.
    unit : str
        What a reader calls one of these rows.
    trial : Trial or None
        The design, if the arms were randomised. Its strata are not among ``unit_strata``.
    """

    covariates: FloatArray
    columns: list[Column]
    arm: IntArray
    arm_levels: tuple[Any, ...]
    outcome: FloatArray
    index: pd.Index
    kept: BoolArray
    treatment_name: Hashable
    outcome_name: Hashable = None
    outcome_levels: tuple[Any, ...] | None = None
    responses: Mapping[Hashable, Any] = field(default_factory=dict)
    weights: FloatArray | None = None
    cluster: IntArray | None = None
    cluster_labels: Sequence[Any] = ()
    sites: IntArray | None = None
    unit_strata: IntArray | None = None
    n_sampled: int = 0
    dropped: tuple[tuple[Note, int], ...] = ()
    weights_name: Hashable = None
    cluster_name: Hashable = None
    strata_name: Hashable = None
    notes: tuple[Note, ...] = ()
    warnings: tuple[Note, ...] = ()
    allow: tuple[str, ...] = ()
    column_names: tuple[Hashable, ...] = ()
    positions: Mapping[Hashable, int] = field(default_factory=dict)
    unit: str = "row"
    trial: Trial | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A pickle leaves out the cached frame, which would repeat the ``columns``."""
        return {name: value for name, value in vars(self).items() if name != "covariate_frame"}

    @cached_property
    def covariate_names(self) -> list[Note]:
        return [term for column in self.columns for term in term_names(column)]

    @cached_property
    def covariate_frame(self) -> pd.DataFrame:
        """The ``columns`` as numbers or categoricals, with their own names and a fresh index."""
        cleaned = dict(enumerate(map(_to_pandas, self.columns)))
        frame = pd.DataFrame(cleaned, None if cleaned else range(len(self.arm)), copy=False)
        frame.columns = pd.Index([column.name for column in self.columns], tupleize_cols=False)
        return frame

    @property
    def date_covariates(self) -> list[Hashable]:
        """The names of those whose numbers are days since 1970."""
        return [column.name for column in self.columns if column.kind == "date"]

    @property
    def treatment(self) -> Any:
        """The arms, or else the exposure whose values they only group."""
        return self.responses.get(self.treatment_name, self.arm)

    @property
    def unit_codes(self) -> IntArray:
        """Each row's independent unit: its cluster, or else its own position."""
        return np.arange(len(self.arm)) if self.cluster is None else self.cluster

    @property
    def binary_outcome(self) -> bool:
        return self.outcome_levels is not None

    @property
    def observed(self) -> BoolArray:
        return ~np.isnan(self.outcome)

    @property
    def everyone(self) -> BoolArray:
        return np.ones(len(self.arm), dtype=bool)

    @cached_property
    def outcome_range(self) -> tuple[float, float]:
        return float(np.nanmin(self.outcome)), float(np.nanmax(self.outcome))

    @property
    def weights_are_known(self) -> bool:
        """Whether the design alone gives each row's chance of being in an arm with an outcome."""
        return self.trial is not None and bool(self.observed.all())

    @property
    def row_weights(self) -> FloatArray:
        return np.ones(len(self.arm)) if self.weights is None else self.weights

    @cached_property
    def arm_sizes(self) -> IntArray:
        return np.bincount(self.arm)

    def encode(self, df: Any, notes: Notes) -> FloatArray:
        """The covariates of another frame's rows, in the columns of ``covariates``."""
        frame = Frame(df)
        positions = [frame.find(column.name, "W", notes) for column in self.columns]
        return encode_new(self.columns, frame, positions, notes)

    def find_covariates(self, given: Any, option: str) -> list[Hashable]:
        """The covariates that an option names: none, one, or a list."""
        if given is None:
            return []
        covariates, found = list(self.covariate_frame), []
        is_one_name = type(given) is tuple and given in covariates
        for name in given if pd.api.types.is_list_like(given) and not is_one_name else [given]:
            if name in covariates:
                found.append(name)
            elif (position := find_level(covariates, name)) is not None:
                found.append(covariates[position])
            else:
                known = listing(covariates, 12)
                raise ValueError(f"{option} takes some of the covariates ({known}), not {name!r}.")
        return found

    def without(self, names: Sequence[Hashable]) -> "Study":
        """The same rows, with these covariates left out."""
        kept = [term.fields["column"] not in names for term in self.covariate_names]
        columns = [column for column in self.columns if column.name not in names]
        return replace(self, covariates=self.covariates[:, kept], columns=columns)

    def balance_columns(self) -> Iterator[tuple[Note, FloatArray]]:
        """Each encoded covariate, and indicators of each ordered level and of being missing."""
        yield from zip(self.covariate_names, self.covariates.T, strict=True)
        for column in self.columns:
            if column.kind == "ordered" and len(column.levels) > 2:
                # Their mean rank can be balanced while a level in the middle is not.
                amounts = level_values(column.levels)
                for code, term in enumerate(indicator_names(column)):
                    if amounts is None or np.isnan(amounts[code]):
                        yield term, np.where(column.missing, np.nan, column.codes == code)
            if column.missing.any():
                yield Note("missing_indicator", column=column.name), 1.0 * column.missing

    def level(self, arm: int) -> Level:
        return Level(
            self.treatment_name, self.arm_levels[arm], self.arm_sizes[arm], f"arm {arm + 1}"
        )


def _to_pandas(column: Column) -> FloatArray | pd.Categorical:
    if isinstance(column, Numbers):
        return column.values
    levels = pd.Index(column.levels, tupleize_cols=False)
    return pd.Categorical.from_codes(column.codes, levels, column.kind == "ordered")


@dataclass(frozen=True)
class ReadingOptions:
    """The columns of the design, and how to read what is ambiguous or missing."""

    weights: Hashable | None = None
    cluster: Hashable | None = None
    reference: Any = None
    outcome_reference: Any = None
    missing_covariates: str = "auto"
    strata: Hashable | None = None
    trial: Any = False
    allow: Any = ()
    # The user's own learners, by the name of the argument.
    learners: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_choice("missing_covariates", self.missing_covariates, _MISSING_COVARIATES)

    @property
    def roles(self) -> dict[str, list[Hashable]]:
        """The columns of the design that were named, by their option."""
        design = {"weights": self.weights, "cluster": self.cluster, "strata": self.strata}
        return {option: [name] for option, name in design.items() if name is not None}


def read_allow(allow: Any) -> tuple[str, ...]:
    """The option ``allow``, which may be one code or several."""
    return (allow,) if isinstance(allow, str) else tuple(allow or ())


@dataclass(frozen=True)
class Outcome:
    """What an estimator read from its own columns. `Study` describes the fields."""

    name: Hashable
    values: FloatArray
    levels: tuple[Any, ...] | None
    responses: dict[Hashable, Any]

    def check(self, rows: Rows, study: Study, notes: Notes) -> None:
        """Add any notes that need the rest of the study."""


def read_outcome(Y: Hashable, options: ReadingOptions, rows: Rows, notes: Notes) -> Outcome:
    column = read_quantity(rows.of(Y), Y, notes)
    values, levels = code_outcome(column, options.outcome_reference, notes)
    return Outcome(Y, values, levels, {Y: values})
