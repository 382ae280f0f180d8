"""What a fitted learner has learned: its terms, the columns that matter, and its uncertainty."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from hapc_causal._runtime.arrays import FloatArray, IntArray, are_whole
from hapc_causal._runtime.memory import row_blocks
from hapc_causal.data.columns import Categories, Column
from hapc_causal.data.covariates import term_names
from hapc_causal.hal.basis import Basis, BasisCache, BasisSize, BasisSpec, Points
from hapc_causal.hal.extensions import knot_terms as shapes
from hapc_causal.hal.extensions.knot_terms import Term, Terms, target_design_effect
from hapc_causal.hal.extensions.stacking import Stack
from hapc_causal.hal.library import Fit, Recoding
from hapc_causal.hal.members import (
    AverageModel,
    BasisMember,
    MedianModel,
    ScoreModel,
    Tuner,
    free_columns,
    member_table,
)
from hapc_causal.hal.regression import Model, Regression, RidgePosterior, inverse_link
from hapc_causal.hal.tuning import TrainingRows

# Each importance is a mean over this many pairs of rows.
_PAIRS = 500
_STEPS = shapes.ABOVE, shapes.BELOW, shapes.SIGN


class Feature(NamedTuple):
    """A column that the fit sees, made from the ``column`` at this ``position`` in X.

    An indicator of a label or of a gap has a ``condition``, such as "= west".
    """

    position: int
    column: Column
    condition: str = ""

    @property
    def name(self) -> str:
        return f"({self.column.name} {self.condition})" if self.condition else f"{self.column.name}"

    def written(self, shape: int, knot: float, values: FloatArray) -> str:
        """A factor of this feature, whose knot is on the scale of the training ``values``."""
        name, column = self.name, self.column
        is_rank = isinstance(column, Categories) and not self.condition
        if shape in _STEPS and not is_rank and np.isin(values, (0, 1)).all():
            return {shapes.ABOVE: name, shapes.BELOW: f"not {name}"}.get(shape, f"(2 {name} − 1)")
        if shape in _STEPS and are_whole(values):
            knot = np.ceil(knot - 1e-9)
        if isinstance(column, Categories) and is_rank and shape in (shapes.ABOVE, shapes.BELOW):
            return _written(shape, name, str(column.levels[int(knot)]))
        if column.kind == "date" and not self.condition:
            return _written(shape, name, str(np.datetime64(round(knot), "D")))
        decimals = max(2 - int(np.floor(np.log10(values.std() or 1.0))), 0)
        at = f"{round(knot, decimals):z.12g}"
        return _written(shape, f"rank({name})" if is_rank else name, at)


def trace_features(
    columns: list[Column], recoding: Recoding
) -> tuple[list[Feature], list[IntArray]]:
    """Where each recoded column came from; and for each random effect, its positions in X."""
    encoded = []
    for position, column in enumerate(columns):
        for note in term_names(column):
            condition = f"= {note.fields['level'].value}" if "level" in note.fields else ""
            encoded.append(Feature(position, column, condition))
    positions, runs = np.array([one.position for one in encoded]), recoding.factors.runs
    set_aside = {j for run in runs for j in range(run.start, run.stop)}
    kept = [one for j, one in enumerate(encoded) if j not in set_aside]
    gaps = [kept[j]._replace(condition="is missing") for j in recoding.imputer.incomplete]
    return kept + gaps, [np.unique(positions[run]) for run in runs]


def regressions_in(model: Model) -> list[ScoreModel]:
    """The regressions that a member averages, with the one on all rows first."""
    models = model.models if isinstance(model, AverageModel | MedianModel) else [model]
    return [one for one in models if isinstance(one, ScoreModel)]


@dataclass(frozen=True)
class AdditiveAverage(AverageModel):
    """The mean of some regressions' linear predictors, which is additive if they all are.

    Neither their median nor the mean of their probabilities would be.
    """

    models: Sequence[ScoreModel]

    @classmethod
    def of(cls, models: Sequence[Model], weights: FloatArray) -> Self:
        parts = [(regressions_in(model), w) for model, w in zip(models, weights, strict=True) if w]
        shares = [weight / len(fits) for fits, weight in parts for _ in fits]
        return cls([fit for fits, _ in parts for fit in fits], np.array(shares))

    def __call__(self, points: Points) -> FloatArray:
        links = AverageModel([replace(one, logistic=False) for one in self.models], self.weights)
        return inverse_link(links(points), self.models[0].logistic)


@dataclass(frozen=True, eq=False)
class FittedStack:
    """A learner's members, without the scores that tuning them needed.

    Attributes
    ----------
    table : DataFrame
        A row for each member, as from `member_table`.
    models, bases : sequences
        For each member, its fit, and the specification and size of its basis if it has one.
    fit : Fit
        What predicts.
    sample : TrainingRows
        The rows that were tuned on.
    n_effective : float
        The number of independent rows of equal weight that all the training rows are worth.
    row_risk : float
        The held-out risk, if it is a fair measure of the fit's own on new rows, and otherwise 0.
    label_weights : sequence of arrays
        For each random effect, each label's share of the training rows' weight.
    features, label_positions : sequences
        As from `trace_features`.
    """

    table: pd.DataFrame
    models: Sequence[Model]
    bases: Sequence[tuple[BasisSpec, BasisSize] | None]
    fit: Fit
    sample: TrainingRows
    n_effective: float
    row_risk: float
    label_weights: Sequence[FloatArray]
    features: Sequence[Feature]
    label_positions: Sequence[IntArray]

    @classmethod
    def of(
        cls, stack: Stack, fit: Fit, tuner: Tuner, columns: list[Column], recoding: Recoding
    ) -> Self:
        sample, full, weights = tuner.sample, tuner.full, tuner.full.weights
        models = [member.model for member in stack.members]
        if tuner.spec.degree_limit == 1 and not tuner.spec.user_members:
            fit = replace(fit, model=AdditiveAverage.of(models, stack.weights))
            models = [AdditiveAverage.of([model], np.ones(1)) for model in models]
        n_effective, row_risk = weights.sum() ** 2 / (weights @ weights), 0.0
        if tuner.splits.folds:
            tested = sample.take(tuner.splits.tested)
            held_out = np.tensordot(stack.weights, [one.held_out for one in stack.members], 1)
            n_effective /= target_design_effect(tested.target - held_out, tested.groups)
            # A search for columns is scored on far fewer rows, which inflates its risk.
            if tested.groups is None and not tuner.spec.searches_columns:
                row_risk = tuner.risk(held_out)
        labels = full.bases.labels[sample.rows]
        own = BasisCache(sample.X, full.bases.size, full.bases.seed, labels=labels)
        return cls(
            member_table(stack.members, stack.weights),
            models,
            [
                (one.cached.spec, replace(one.size, rank=one.rank))
                if isinstance(one, BasisMember)
                else None
                for one in stack.members
            ],
            fit,
            replace(sample, bases=own, rows=np.arange(len(sample))),
            n_effective,
            row_risk,
            [np.bincount(codes, weights) / weights.sum() for codes in full.bases.labels.T],
            *trace_features(columns, recoding),
        )

    @property
    def weights(self) -> FloatArray:
        return self.table["weight"].to_numpy()

    def member_fit(self, position: int) -> Fit:
        return replace(self.fit, model=self.models[position])

    def alone(self, position: int) -> Self:
        """The stack of just one of the members."""
        return replace(
            self,
            table=self.table.iloc[[position]].assign(weight=1.0).reset_index(drop=True),
            models=[self.models[position]],
            bases=[self.bases[position]],
            fit=self.member_fit(position),
        )

    def max_degree(self) -> int | None:
        """The most columns that interact in a member with weight; None if that is not known."""
        degrees = self.table["max_degree"][self.weights > 0]
        in_terms = [len(one) for model in self._searches for one in self._column_sets(model)]
        return None if degrees.isna().any() else int(max([*degrees, *in_terms]))

    @property
    def _searches(self) -> list[ScoreModel]:
        """The regressions of the member with knots, one for each search, if it has any weight."""
        weights = self.weights * self.table["knots"].to_numpy()
        return regressions_in(self.models[weights.argmax()]) if weights.any() else []

    def knots(self, coefficient_names: Sequence[str]) -> pd.DataFrame:
        """The terms chosen on all rows, and any in other columns that half the searches chose."""
        searches, names = self._searches, {one.position: one.column.name for one in self.features}
        by_search = list(map(self._column_sets, searches))
        rows = []
        for k, model in enumerate(searches):
            if (terms := model.terms) is None:
                continue
            coefficients = model.coefficients[1 : 1 + len(terms.terms)]
            sizes = terms(self.sample.X).std(axis=0) * np.abs(coefficients).max(axis=1)
            for term, coefficient, size in zip(terms.terms, coefficients, sizes, strict=True):
                positions = self._positions(term)
                chosen = [positions in found for found in by_search]
                if chosen.index(True) == k and (k == 0 or np.mean(chosen) >= 0.5):
                    words, units = self._term(term, terms)
                    columns = tuple(names[j] for j in positions)
                    rows.append([words, columns, *(coefficient / units), size, np.mean(chosen)])
        table = pd.DataFrame(rows, columns=["term", "columns", *coefficient_names, "sd", "share"])
        return table.sort_values(["share", "sd"], ascending=False, ignore_index=True)

    def _column_sets(self, model: ScoreModel) -> set[tuple[int, ...]]:
        return set(map(self._positions, model.terms.terms)) if model.terms else set()

    def _positions(self, term: Term) -> tuple[int, ...]:
        """The columns of X that the term uses."""
        used = [
            np.flatnonzero(one.index_weights) if one.index_weights else [one.column] for one in term
        ]
        return tuple(sorted({self.features[j].position for j in np.concatenate(used)}))

    def _term(self, term: Term, terms: Terms) -> tuple[str, float]:
        """The term in the user's names and units, and how many of those units make 1 of its own."""
        if len(term) == 1 and term[0].shape == shapes.LINE and not term[0].index_weights:
            # Alone, a line's centre only moves the intercept.
            return self.features[term[0].column].name, terms.scale[term[0].column]
        words, units = [], 1.0
        for column, shape, knot, index_weights in term:
            if index_weights:
                slopes = np.array(index_weights) / terms.scale
                parts = [f"{slopes[j]:+.3g} {self.features[j].name}" for j in slopes.nonzero()[0]]
                at = f"{knot + slopes @ terms.centre:.4g}"
                words.append(_written(shape, f"[{' '.join(parts)}]", at))
            else:
                knot = terms.centre[column] + terms.scale[column] * knot
                values = self.sample.bases.X[:, column]
                words.append(self.features[column].written(shape, knot, values))
                units *= 1.0 if shape in _STEPS else terms.scale[column]
        return " × ".join(words), units

    @cached_property
    def importances(self) -> FloatArray:
        """For each column of X, the mean squared change in a prediction when it is redrawn.

        These are Sobol's total indices, by Jansen's estimator, scaled to sum to 1.
        """
        sample = self.sample
        rng = np.random.default_rng(sample.bases.seed)
        rows, donors = rng.choice(len(sample), (2, _PAIRS), p=sample.weights / sample.weights.sum())
        X, labels = sample.bases.X, sample.bases.labels
        before = self.fit(X[rows], labels[rows])

        def change(columns: Any, factors: Any) -> float:
            moved = np.where(columns, X[donors], X[rows])
            after = self.fit(moved, np.where(factors, labels[donors], labels[rows]))
            return float(np.mean((after - before) ** 2))

        positions = np.array([one.position for one in self.features], dtype=np.intp)
        changes = np.zeros(1 + np.concatenate([positions, *self.label_positions]).max())
        for position in np.unique(positions):
            changes[position] = change(positions == position, False)
        for k, dummies in enumerate(self.label_positions):
            changes[dummies] += change(False, np.arange(labels.shape[1]) == k) / len(dummies)
        return changes / (changes.sum() or 1.0)

    def std_error(self, X: FloatArray, labels: IntArray) -> FloatArray:
        """The posterior SD of the mean, given the chosen terms, widened by the fits' disagreement.

        Adding the spread among the fits allows for the choice of terms and of members, as in
        Buckland, Burnham and Augustin (1997).
        """
        basis, terms, posterior = self._posterior
        variance = np.zeros(len(X))
        for block in row_blocks(len(X), len(basis.projection)):
            points = Points(X[block])
            free = free_columns(points.X, np.zeros(len(points.X), np.intp), 1, terms)
            variance[block] = posterior.variance(free, basis(points.X))
            mean = self.fit.model(points)
            for k in np.flatnonzero(self.weights).tolist():
                fits = regressions_in(self.models[k]) or self.models[k : k + 1]
                squares = [np.square(fit(points) - mean).ravel() for fit in fits]
                variance[block] += self.weights[k] * np.mean(squares, axis=0)
        # The scores cannot show what lies outside their span, but the held-out risk does.
        variance = np.maximum(variance, self.row_risk - posterior.noise)
        if (effects := self.fit.effects) is not None:
            by_factor = np.split(effects.on_labels[:, 0], np.cumsum(effects.n_labels)[:-1])
            for codes, shares, own in zip(labels.T, self.label_weights, by_factor, strict=True):
                # An effect's prior variance is at most the fitted effects' plus their errors'.
                sizes = self.n_effective * np.append(shares, 0)
                prior = np.var(own[shares > 0]) + posterior.noise / np.mean(sizes[sizes > 0])
                precision = sizes[np.minimum(codes, len(shares))] / posterior.noise + 1 / prior
                variance += 1 / precision
        return np.sqrt(variance)[:, None]

    @cached_property
    def _posterior(self) -> tuple[Basis, Terms | None, RidgePosterior]:
        """Of a ridge regression on the heaviest member's basis, beside any terms."""
        sample, n_columns = self.sample, self.sample.bases.X.shape[1]
        spec, size = self.bases[int(self.weights.argmax())] or (BasisSpec("linear", 0), None)
        if spec.kind in ("linear", "gaussian") or size is None:
            spec, size = BasisSpec.of("first_order", 2, "auto", n_columns), sample.bases.size
        basis = sample.bases.build(spec, size).basis
        terms = self._searches[0].terms if self._searches else None
        free = free_columns(sample.X, sample.arm, 1, terms)
        regression = Regression(free, basis(sample.X), sample.target, sample.weights, False)
        return basis, terms, RidgePosterior.of(regression, self.n_effective)


def _written(shape: int, x: str, knot: str) -> str:
    gap = f"{x} + {knot[1:]}" if knot.startswith("-") else f"{x} − {knot}"
    return {
        shapes.ABOVE: f"({x} ≥ {knot})",
        shapes.BELOW: f"({x} < {knot})",
        shapes.RISE: f"({gap})₊",
        shapes.FALL: f"({knot} − {x})₊",
        shapes.SIGN: f"sign({gap})",
        shapes.LINE: x if knot == "0" else f"({gap})",
    }[shape]
