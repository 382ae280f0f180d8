"""What `conditional_effects` and `transport` return: effects for rows, rules and populations."""

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from hapc_causal._runtime.arrays import BoolArray, FloatArray
from hapc_causal.causal.intervals import Estimate
from hapc_causal.data.columns import Numbers
from hapc_causal.data.frames import Frame
from hapc_causal.data.notes import Notes
from hapc_causal.data.study import Study
from hapc_causal.estimators.point.conditional import (
    Branch,
    ConditionalFit,
    Tree,
    learn_rule,
    sequential_autoc,
    treats,
)
from hapc_causal.estimators.point.transport import outside_support
from hapc_causal.hal.spec import check_choice, is_count
from hapc_causal.report import plots
from hapc_causal.report.estimates import Estimates
from hapc_causal.report.summary import POOLING, Summary
from hapc_causal.report.tables import (
    Page,
    Printed,
    estimate_cells,
    headings,
    number_format,
    p_value_text,
    with_interval,
)
from hapc_causal.report.wording import warn_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_DEPTH, _N_GROUPS, _IMPORTANCE_ROWS = 4, 5, 1000


@dataclass(frozen=True, eq=False, repr=False)
class ConditionalEffects(Printed):
    """The effect given some covariates, as made by :meth:`CausalResult.conditional_effects`.

    Print it for a summary. It holds a copy of the analysed rows, and so does its pickle.
    """

    _fit: ConditionalFit
    _summary: Summary

    def predict(self, df: Any = None) -> pd.DataFrame:
        """Estimate the average effect among rows like each of these.

        The intervals cover on average over the rows, and not at each one.

        Parameters
        ----------
        df : pandas or polars DataFrame of shape (n_rows, n_columns), default=None
            Rows with the modifiers. By default the analysed rows, each with its out-of-fold value.

        Returns
        -------
        DataFrame of shape (n_rows, 4)
            On the index of ``df``: ``estimate``, ``std_error``, ``ci_lower`` and ``ci_upper``.

        Warns
        -----
        HAPCWarning
            If some rows are outside the study's support.
        """
        fit, analysis = self._fit, self._fit.analysis
        X, index = _read_rows(fit.study, df)
        limit = 1 if fit.study.binary_outcome else np.inf
        values = (fit.held_out if df is None else fit.predict(X)).clip(-limit, limit)
        errors = fit.std_errors(X)
        margins = errors * stdtrit(analysis.design.degrees_of_freedom(), (1 + analysis.level) / 2)
        lower, upper = np.clip([values - margins, values + margins], -limit, limit)
        columns = {"estimate": values, "std_error": errors, "ci_lower": lower, "ci_upper": upper}
        return pd.DataFrame(columns, index=index)

    def test(self) -> Estimate:
        """Test whether the effect varies with the modifiers.

        Each fold's rows are ranked by a fit to the folds before it. The AUTOC is how far the effect
        among the rows that rank highest exceeds the average effect, averaged over every cut-off.

        Returns
        -------
        Estimate
            The AUTOC, which is 0 if the effect is constant, and its two-sided ``p_value``.
        """
        return sequential_autoc(self._fit)

    def importance(self) -> pd.DataFrame:
        """Measure how much the fitted effect depends on each modifier.

        This describes the fit, which always varies a little. Read it only if :meth:`test` rejects.

        Returns
        -------
        DataFrame of shape (n_modifiers, 2)
            Each ``modifier``, the most important first. Its ``importance`` is the mean squared
            change in the fitted effect when its values are shuffled, scaled to add up to 1.
        """
        fit, study = self._fit, self._fit.study
        rng, shares = np.random.default_rng(0), study.row_weights / study.row_weights.sum()
        X, others = study.covariates[rng.choice(len(shares), (2, _IMPORTANCE_ROWS), p=shares)]
        fitted, changes = fit.predict(X), []
        for column in study.columns:
            shuffled = [name.fields["column"] == column.name for name in study.covariate_names]
            changes.append(np.mean((fit.predict(np.where(shuffled, others, X)) - fitted) ** 2))
        names = [self._summary.wording.name(column.name) for column in study.columns]
        table = pd.DataFrame(
            {"modifier": names, "importance": np.divide(changes, sum(changes) or 1)}
        )
        return table.sort_values("importance", ascending=False, ignore_index=True)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the doubly robust effect in each fifth of the rows, by out-of-fold fitted effect.

        If the fit is good, those effects rise with it. To judge whether they differ, use
        :meth:`test`.

        Parameters
        ----------
        ax : Axes, default=None
            Where to draw; a new figure by default.

        Returns
        -------
        Axes
            The plot.
        """
        fit, (labels, fitted, found) = self._fit, zip(*self._groups(), strict=True)
        title = f"Effect of {self._summary.effect(fit.estimand)}, by fitted effect"
        ax = plots.estimates(labels, found, fit.estimand, self._summary, title, ax)
        ax.plot(fitted, range(len(fitted)), "x", color="C1", label="mean fitted effect")
        ax.legend(frameon=False)
        return ax

    def rule(self, better: str, depth: int = 2, cost: float = 0) -> "TreatmentRule":
        """Learn whom to treat, as a shallow decision tree on the modifiers.

        Parameters
        ----------
        better : {"higher", "lower"}
            Which outcomes are wanted. For a harmful event, "lower".
        depth : int, default=2
            The most questions that are asked of a row, up to 4. The search is exact up to 2.
        cost : float, default=0
            The cost of treating one row, in units of the outcome.

        Returns
        -------
        TreatmentRule
            The tree, with held-out estimates of what it achieves.
        """
        check_choice("better", better, ["higher", "lower"])
        if not is_count(depth, 0) or depth > _MAX_DEPTH:
            raise ValueError(f"depth must be an integer from 0 to {_MAX_DEPTH}, not {depth!r}.")
        if not isinstance(cost, Real) or not np.isfinite(float(cost)):
            raise ValueError(f"cost must be one number, in units of the outcome, not {cost!r}.")
        found = learn_rule(self._fit, 1 if better == "higher" else -1, float(cost), depth)
        return TreatmentRule(*found, self._fit, self._summary, better, float(cost))

    def _groups(self) -> Iterator[tuple[str, float, Estimate]]:
        """For each fifth of the rows: a label, its mean fitted effect, and its estimate."""
        fit, weights = self._fit, self._fit.study.row_weights
        # Within folds, since each fold's fit has its own level. Tied rows stay together.
        ranks = pd.Series(fit.held_out).groupby(fit.fold).rank(pct=True).to_numpy()
        group = np.ceil(_N_GROUPS * ranks).astype(int)
        for number, k in enumerate(np.unique(group), 1):
            fitted = np.average(fit.held_out, weights=weights * (group == k))
            yield f"Group {number}", float(fitted), fit.mean(fit.robust_scores, group == k)

    def _page(self) -> Page:
        fit, summary, test = self._fit, self._summary, self.test()
        groups = list(self._groups())
        write = number_format(fit.estimand, [one for *_, one in groups])
        table = [["By fitted effect", "Fitted", *headings(fit.analysis.level)[:3]]]
        for label, value, one in groups:
            table.append([label, write(value), *estimate_cells(fit.estimand, one, write)[:3]])
        autoc = f"AUTOC {with_interval(test, write)}, p-value {p_value_text(test.p_value)}."
        verdict = "The effect varies." if test.ci[0] > 0 else "The data do not show that it varies."
        shares = fit.stack_weights
        facts = [
            ("Heterogeneity", f"{autoc} {verdict}"),
            ("Fit", f"The library's fit has the weight {shares[0]:.2f}, a smooth ridge fit "
             f"{shares[1]:.2f}, and a constant the rest."),
        ]  # fmt: skip
        modifiers = summary.wording([one.name for one in fit.study.columns], "name")
        title = f"Conditional effect of {summary.effect(fit.estimand)}"
        return Page(title, f"Given {modifiers}.", [table], facts)


@dataclass(frozen=True, eq=False, repr=False)
class TreatmentRule(Printed):
    """Whom to treat, as made by :meth:`ConditionalEffects.rule`. It prints as a decision tree.

    Its estimates are held out: each fold follows the tree that is learned from the folds before it.
    Those trees have fewer rows than this one, so the estimates err on the modest side.

    Attributes
    ----------
    value : Estimate
        The mean outcome under the rule, made worse by the ``cost`` of those treated.
    gain : Estimate
        How much better that is than the better of treating all and none. Positive is better.
    """

    value: Estimate
    gain: Estimate
    _tree: Tree
    _against_everyone: bool
    _fit: ConditionalFit
    _summary: Summary
    _better: str
    _cost: float

    def predict(self, df: Any = None) -> pd.Series:
        """Give each row its arm.

        Parameters
        ----------
        df : pandas or polars DataFrame of shape (n_rows, n_columns), default=None
            Rows with the modifiers; by default, the analysed rows.

        Returns
        -------
        Series of shape (n_rows,)
            A level of the treatment, on the index of ``df``.
        """
        study = self._fit.study
        X, index = _read_rows(study, df)
        arms = np.take(self._fit.estimand.arms, treats(self._tree, X))
        return pd.Series(study.labels(arms), index, name=study.treatment_name)

    def _page(self) -> Page:
        fit, summary = self._fit, self._summary
        tree = self._lines(self._tree, fit.study.everyone)
        write = number_format(fit.estimand, [self.value, self.gain])
        value, gain = (estimate_cells(fit.estimand, one, write) for one in (self.value, self.gain))
        table = [
            ["Held out", *headings(fit.analysis.level)],
            ["Mean outcome and cost" if self._cost else "Mean outcome", *value[:3], ""],
            [f"Gain over {self._arm(self._against_everyone)} for all", *gain],
        ]
        cost = f", and treatment costs {self._cost:g}" if self._cost else ""
        caution = [("Caution", "The data do not show that this is better than one arm for all.")]
        return Page(
            f"A rule for {summary.effect(fit.estimand)}",
            f"{self._better.capitalize()} is better{cost}.",
            [[["Rule", "Share of rows"], *tree], table],
            [] if self.gain.ci[0] > 0 else caution,
        )

    def _arm(self, treated: bool) -> str:
        return self._summary.wording(self._fit.study.level(self._fit.estimand.arms[treated]))

    def _lines(self, tree: Tree, rows: BoolArray, indent: str = "") -> Iterator[list[str]]:
        """The tree as nested conditions, with the share of the study in each leaf."""
        study = self._fit.study
        if not isinstance(tree, Branch):
            yield [indent + self._arm(tree), f"{np.average(rows, weights=study.row_weights):.0%}"]
            return
        above = study.covariates[:, tree.column] > tree.threshold
        yield [f"{indent}if {self._condition(tree)}:", ""]
        yield from self._lines(tree.above, rows & above, indent + "    ")
        yield [f"{indent}else:", ""]
        yield from self._lines(tree.otherwise, rows & ~above, indent + "    ")

    def _condition(self, branch: Branch) -> str:
        study, wording = self._fit.study, self._summary.wording
        term = study.covariate_names[branch.column].fields
        if "level" in term:
            return wording(term["level"])
        column = next(one for one in study.columns if one.name == term["column"])
        threshold: Any = f"{branch.threshold:z.12g}"
        if not isinstance(column, Numbers):
            threshold = column.levels[int(branch.threshold)]
        elif column.kind == "date":
            threshold = str(pd.to_datetime(branch.threshold, unit="D")).removesuffix(" 00:00:00")
        return f"{wording.name(column.name)} > {threshold}"


def _read_rows(study: Study, df: Any) -> tuple[FloatArray, pd.Index]:
    """The encoded modifiers and the index of new rows; or with no ``df``, of the analysed rows."""
    if df is None:
        return study.covariates, study.index.copy()
    X = study.encode(df, notes := Notes())
    if n_outside := outside_support(study.covariates, X).sum():
        notes.warn("rows_outside_support", n=n_outside)
    warn_of(notes.warnings)
    return X, Frame(df).index.copy()


class TransportedEffects(Estimates):
    """The estimates in another population, as made by :meth:`CausalResult.transport`.

    It is indexed like the result, by "EY0", "EY1", "ATE" and the ratios. Each is an
    :class:`Estimate`.
    """

    __iter__ = None

    def __getitem__(self, estimand: Any) -> Estimate:
        return self._estimate([self._find(estimand)])[0]

    def _page(self) -> Page:
        analysis, summary, estimands = self._analysis, self._summary, self._estimands()
        table = [["", *headings(analysis.level)]]
        for one, found in zip(estimands, self._estimate(estimands), strict=True):
            table.append(
                [summary.label(one), *estimate_cells(one, found, number_format(one, [found]))]
            )
        sizes = (
            f"The target has {analysis.in_target.sum():,} rows. Weighted to stand for them, the "
            f"study's {analysis.study.observed.sum():,} count as {analysis.effective_size():,.0f}."
        )
        assumed = "W holds every modifier of the effect that differs between the two populations."
        warnings = [("Warning", text) for text in self._caution_texts()]
        title = f"{summary.headline(estimands[0])}, in the target population"
        facts = [*warnings, ("Assumption", assumed)]
        if summary.pooled:
            facts.append(("Pooling", f"{POOLING}."))
        return Page(title, sizes, [table], facts)
