"""Looking estimates up, relabelling and tabulating them: what every result shares."""

from abc import abstractmethod
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from hapc_causal._runtime.arrays import BoolArray, FloatArray
from hapc_causal._runtime.warnings import warn
from hapc_causal.causal.estimands import Estimand, Horizon, name_of, spell_out
from hapc_causal.causal.intervals import Estimate, simultaneous_level
from hapc_causal.causal.projection import fit_curve, project
from hapc_causal.causal.subgroups import estimate_subgroups, read_modifiers
from hapc_causal.data.columns import Numbers
from hapc_causal.data.frames import Frame
from hapc_causal.data.notes import Note, Notes
from hapc_causal.data.study import Study
from hapc_causal.report.modification import EffectCurve, Subgroups
from hapc_causal.report.summary import Summary
from hapc_causal.report.tables import Fact, Page, Printed, estimate_table
from hapc_causal.report.wording import Wording, sentences, value_key, warn_of


@dataclass(frozen=True, eq=False, repr=False)
class Estimates(Printed):
    """The estimates of one analysis, or the pooled estimates of several imputed data sets.

    ``_analyses`` has an analysis for each data set, and ``_cautions`` the warnings about each.
    If ``_at`` is set, only the estimates at that `Horizon` are shown.
    """

    _analyses: tuple[Any, ...]
    _cautions: tuple[Sequence[Note], ...] = ()
    _wording: Wording = field(default_factory=Wording)
    _at: Horizon | None = None

    def with_labels(
        self,
        labels: Mapping[Hashable, str],
        values: Mapping[Hashable, Mapping[Any, str]] | None = None,
        time_unit: str | None = None,
    ) -> Self:
        """Use the reader's words in the summary, formatted tables, plots, methods and report.

        Nothing is refitted. Arguments such as ``by`` still take the data's own names and values.

        Parameters
        ----------
        labels : dict
            From the name of a column of ``df`` to its label. Columns that the analysis did not use
            may be among them.
        values : dict of dicts, default=None
            For some columns, the labels of their values, as in ``{"sex": {"f": "Women"}}``.
        time_unit : str, default=None
            The unit of a survival analysis's times, such as "years", which gives "10-year risk".
            Other analyses ignore it, as do times that were durations, which are in days.

        Returns
        -------
        result
            A result with the same numbers. This one is not changed, and keeps its own labels.

        Examples
        --------
        >>> import pandas as pd
        >>> from hapc_causal import tmle
        >>> df = pd.DataFrame({"trt": [0, 1] * 50, "sbp": range(100, 200)})
        >>> labels = {"trt": "Drug", "sbp": "Systolic pressure (mmHg)"}
        >>> values = {"trt": {0: "placebo", 1: "diuretic"}}
        >>> print(tmle(df, "trt", "sbp", []).with_labels(labels, values))  # doctest: +ELLIPSIS
        Effect of Drug on Systolic pressure (mmHg), by TMLE
        We compare diuretic (50 rows) with placebo (50 rows).
        ...
        """
        study, wording = self._analysis.study, self._wording
        names, levels = dict(wording.labels), dict(wording.values)
        for name, label in _items(labels, "labels"):
            names |= dict.fromkeys(_spellings(study, name, "labels"), _read_label(label, name))
        for name, own in _items({} if values is None else values, "values"):
            given = {value_key(k): _read_label(v, k) for k, v in _items(own, f"values[{name!r}]")}
            if len(set(given.values())) < len(given):
                raise ValueError(f"values[{name!r}] gives two values the same label.")
            for column in _spellings(study, name, "values"):
                levels |= {(column, key): label for key, label in given.items()}
        unit = wording.time_unit if time_unit is None else _read_label(time_unit, "time_unit")
        return replace(self, _wording=Wording(names, values=levels, time_unit=unit))

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the estimates that are reported by default.

        Returns
        -------
        DataFrame
            A row for each ``estimand`` and ``arm``: the ``reference`` arm, ``estimate``,
            ``std_error``, ``ci_lower``, ``ci_upper`` and, except for a mean, ``p_value``. A ratio's
            ``std_error`` is that of its logarithm. For a whole survival analysis, the ``measure``
            ("risk", "rmst" or "time_lost"), ``cause`` and ``time`` come first. Pooled estimates
            also have the degrees of freedom ``df`` and the fraction of ``missing_information``.
        """
        return self._frame(self._estimands())

    @property
    def _analysis(self) -> Any:
        return self._analyses[0]

    @property
    def _summary(self) -> Summary:
        return Summary(self._analyses, self._wording)

    def _estimate(self, estimands: Sequence[Estimand]) -> list[Estimate]:
        found = self._summary.estimate(estimands)
        for estimand, one in zip(estimands, found, strict=True):
            if estimand.name == "MR" and np.isnan(one.estimate):
                warn("undefined_ratio", "The ratio of means is NaN, as a mean is not above 0.")
        return found

    def _find(self, written: Any, allowed: Sequence[str] = ()) -> Estimand:
        """The one estimand that the user named, at the last horizon unless ``_at`` is set."""
        at = self._at or self._analysis.horizons()[-1]
        # Ask every data set: a negative imputed outcome in just one rules out the ratio of means.
        found, *_ = (analysis.find(written, allowed, at) for analysis in self._analyses)
        return found

    def _estimands(self, written: Any = None, *, every_pair: bool = False) -> list[Estimand]:
        """The estimands that the user named, at each horizon that has them; by default, all."""
        analysis = self._analysis
        if written is None:
            return analysis.estimands(self._at)
        horizons, found = [self._at] if self._at else analysis.horizons(), []
        for one in spell_out(analysis.compared, written, every_pair=every_pair):
            having = [at for at in horizons if name_of(one) not in analysis.unavailable(at)]
            found += [replace(self, _at=at)._find(one) for at in having or horizons]
        return sorted(dict.fromkeys(found), key=lambda one: horizons.index(one.at))

    def _main_effects(self) -> list[Estimand]:
        """The rows of `effects_table`: each arm's ATE and its parts; over time, on the risks."""
        effects = [one for one in self._shown() if one.name in ("ATE", "NDE", "NIE")]
        return [one for one in effects if self._at or not one.at or one.at.kind == "risk"]

    def _shown(self, written: Any = None) -> list[Estimand]:
        """The estimands that the summary, the methods and the report are about."""
        return self._estimands(written)

    def _labels(self, estimands: Sequence[Estimand]) -> pd.DataFrame:
        """The leading columns of a table, which say what each row is of."""
        analysis, levels = self._analysis, self._analysis.compared.arm_levels
        return pd.DataFrame(
            (analysis.horizon_columns(one.at) if one.at != self._at else {})
            | {"estimand": one.name, "arm": levels[one.arm], "reference": levels[one.reference]}
            for one in estimands
        )

    def _frame(self, estimands: Sequence[Estimand]) -> pd.DataFrame:
        estimates = self._estimate(estimands)
        table = self._labels(estimands).join(estimate_table(estimates))
        table.loc[[one.null is None for one in estimands], "p_value"] = np.nan
        if len(self._analyses) > 1:
            for name in ("df", "missing_information"):
                table[name] = [getattr(one, name) for one in estimates]
        return table

    def _caution_texts(self) -> list[str]:
        """The cautions of every data set, leaving out any whose code an earlier one had."""
        texts: list[str] = []
        seen: set[str] = set()
        for position, cautions in enumerate(self._cautions):
            whose = f"In data set {position + 1}: " if position else ""
            texts += [whose + self._wording(one) for one in cautions if one.code not in seen]
            seen.update(one.code for one in cautions)
        return texts

    def _warnings(self, more: Iterable[Note] = ()) -> list[Fact]:
        """Every warning of the call, and some ``more``, for whatever is printed apart from it."""
        others = map(self._wording, [*more, *self._analysis.study.warnings])
        return [("Warning", text) for text in dict.fromkeys([*self._caution_texts(), *others])]

    def _page(self) -> Page:
        summary, estimands = self._summary, self._estimands()
        pooled = f"Pooled over {len(self._analyses)} imputed data sets." if summary.pooled else ""
        title = summary.headline(estimands[0])
        table = summary.estimates(estimands, self._at)
        facts = [*self._warnings(), *summary.pooling_fact()]
        return Page(title, sentences(pooled, summary.comparison()), [table], facts)


class Effects(Estimates):
    """Estimates that are looked up by name. The ATE's numbers are also attributes."""

    # Without this, Python would iterate by asking for self[0].
    __iter__ = None

    def __getitem__(self, estimand: Any) -> Estimate:
        return self._estimate([self._find(estimand)])[0]

    def __contains__(self, estimand: Any) -> bool:
        try:
            self._find(estimand)
        except KeyError:
            return False
        return True

    @property
    def estimate(self) -> float:
        """The ATE."""
        return self["ATE"].estimate

    @property
    def std_error(self) -> float:
        """The ATE's standard error."""
        return self["ATE"].std_error

    @property
    def ci(self) -> tuple[float, float]:
        """The ATE's confidence interval."""
        return self["ATE"].ci

    @property
    def p_value(self) -> float:
        """The ATE's two-sided p-value."""
        return self["ATE"].p_value

    def subgroups(self, by: Any, estimand: Any = "ATE") -> Subgroups:
        """Estimate an effect within subgroups, and test whether it differs between them.

        The initial fits are reused, and corrected afresh in each subgroup.

        Parameters
        ----------
        by : column name, Series, array of shape (len(df),) or callable
            A covariate in ``W``, or values that are a function of ``W``, such as
            ``df["age"] > 50``. Anything else may leave confounding within the subgroups. A
            callable, such as ``lambda W: W["age"] > 50``, is given the covariates: of each imputed
            data set in turn, if the result is pooled.
        estimand : str or (str, level), default="ATE"
            A difference or a ratio.

        Returns
        -------
        Subgroups
            The estimates and the test.
        """
        effect, notes = self._find(estimand, self._analysis.effects), Notes()
        found = estimate_subgroups(self._analyses, effect, by, self._subgroup_cautions, notes)
        warn_of(notes.warnings)
        groups = Subgroups(
            *found.test, found, effect, self._summary, self._warnings(notes.warnings)
        )
        for text, code in groups._caution_texts().items():
            warn(code, text)
        return groups

    def compare(self, estimands: Any = "ATE") -> pd.DataFrame:
        """Make several comparisons, with intervals that all hold together.

        The intervals allow for the estimates' correlation, and so are shorter than Bonferroni's.

        Parameters
        ----------
        estimands : estimand or list of them, default="ATE"
            A name alone stands for every pair of arms. To compare each arm with the reference
            only, list them: ``[("ATE", "low"), ("ATE", "high")]``.

        Returns
        -------
        DataFrame
            A row for each ``estimand``, ``arm`` and ``reference``: the ``estimate``, its
            ``std_error``, its own ``ci_lower``, ``ci_upper`` and ``p_value``, and the limits
            ``simultaneous_lower`` and ``simultaneous_upper``.
        """
        analysis, wanted = self._single("compare"), self._estimands(estimands, every_pair=True)
        level = simultaneous_level(self._covariance(wanted), analysis.level)
        lower, upper = np.transpose([one.joint_limits(level) for one in analysis.estimate(wanted)])
        return self._frame(wanted).assign(simultaneous_lower=lower, simultaneous_upper=upper)

    def covariance(self, estimands: Any = None) -> pd.DataFrame:
        """Give the covariance of several estimates, for contrasts of your own.

        Parameters
        ----------
        estimands : estimand or list of them, default=None
            By default, all that the summary shows. A name with no level stands for every arm.

        Returns
        -------
        DataFrame of shape (n_estimands, n_estimands)
            Indexed both ways by ``estimand``, ``arm`` and ``reference``. A ratio's is that of its
            logarithm. It is averaged over the repeats, and leaves out their spread.
        """
        self._single("covariance")
        wanted = self._estimands(estimands)
        index = pd.MultiIndex.from_frame(self._labels(wanted))
        return pd.DataFrame(self._covariance(wanted), index, index)

    def weights_and_influence(self, estimand: Any = "ATE") -> pd.DataFrame:
        """Give each row's weight and influence value, for analyses of your own.

        Both are averaged over the repeats.

        Parameters
        ----------
        estimand : estimand, default="ATE"
            Whose weights and influence.

        Returns
        -------
        DataFrame of shape (n_rows, 3)
            By the index of ``df``, each analysed row's ``arm``, ``weight`` and ``influence``. The
            weight is the sampling weight, scaled to a mean of 1, times the bounded inverse-
            probability weight. It is 0 if the outcome is not known, or the arm is not compared.
            The error of the estimate (for a ratio, of its logarithm) is about the mean influence.
            Strategies have a row for each person, with the ``id`` in place of the arm, and also the
            ``reference_weight``. A continuous exposure has no arm.
        """
        analysis, key = self._single("weights_and_influence"), self._find(estimand)
        influence = np.mean([one.influence for one in analysis.influence(key)], axis=0)
        columns = analysis.ip_weights(key) | {"influence": influence}
        return pd.DataFrame(columns, index=analysis.study.index.copy())

    @staticmethod
    @abstractmethod
    def _subgroup_cautions(analysis: Any, estimand: Estimand, rows: BoolArray) -> list[Note]:
        """The reasons to doubt the estimate in a subgroup."""

    def _single(self, method: str) -> Any:
        """The one analysis, for a method that needs each row's influence or fit."""
        if len(self._analyses) > 1:
            raise ValueError(
                f"{method} needs each row's own values, which a pooled result does not have. Use "
                "it on the result of each imputed data set."
            )
        return self._analysis

    def _covariance(self, wanted: list[Estimand]) -> FloatArray:
        # The influence curves come in order of time, and are not all held in memory at once.
        in_order = self._analysis.influence_estimates(wanted)
        covariance = self._analysis.design.covariance(repeats for _, repeats in in_order)
        ranks = rankdata([one.time for one in wanted], "ordinal").astype(int) - 1
        return covariance[np.ix_(ranks, ranks)]


class RowEffects(Effects):
    """Effects for which each row has a doubly robust score, which can be regressed on modifiers."""

    def projection(self, modifiers: Any, estimand: Any = "ATE") -> pd.DataFrame:
        """Fit the best linear approximation to how the effect varies with some covariates.

        Parameters
        ----------
        modifiers : column name, list of names, Series or DataFrame
            Covariates in ``W``, or values that are functions of them. Labels are compared with
            their first level.
        estimand : "ATE" or ("ATE", level), default="ATE"
            The effect to project.

        Returns
        -------
        DataFrame
            A row for each ``term``: ``estimate``, ``std_error``, ``ci_lower``, ``ci_upper`` and
            ``p_value``. The intercept is the effect where every other term is zero.

        Notes
        -----
        A modifier may have 50 labels, or one for every two rows up to 1,000. A label that only one
        row or cluster has gets a coefficient with no standard error, and a warning.
        """
        analysis, key, notes = self._single("projection"), self._find(estimand, ["ATE"]), Notes()
        columns = read_modifiers(analysis.study, modifiers, "modifiers", notes)
        terms = project(analysis, key, columns, notes)
        warn_of(notes.warnings)
        return estimate_table(terms.values(), term=list(map(self._wording, terms)))

    def effect_curve(self, modifier: Any, estimand: Any = "ATE") -> EffectCurve:
        """Estimate how the effect varies with a continuous covariate, in no set form.

        Each row's doubly robust effect is regressed on a natural cubic spline, whose number of
        knots follows the data.

        Parameters
        ----------
        modifier : column name, Series or array of shape (len(df),)
            A covariate in ``W``, or values that are a function of ``W``. Rows that lack it are
            left out, with a warning.
        estimand : "ATE" or ("ATE", level), default="ATE"
            The effect.

        Returns
        -------
        EffectCurve
            The curve, with pointwise intervals and a simultaneous band.

        Examples
        --------
        >>> import numpy as np, pandas as pd
        >>> from hapc_causal import tmle
        >>> rng = np.random.default_rng(0)
        >>> df = pd.DataFrame({"x": rng.uniform(-2, 2, 300), "a": rng.integers(2, size=300)})
        >>> df["y"] = df["a"] * df["x"] ** 2 + rng.normal(0, 0.1, 300)
        >>> curve = tmle(df, "a", "y", "x").effect_curve("x").to_frame()
        >>> np.allclose(curve["estimate"], curve["value"] ** 2, atol=0.2)
        True
        """
        analysis, key, notes = self._single("effect_curve"), self._find(estimand, ["ATE"]), Notes()
        columns = read_modifiers(analysis.study, modifier, "modifier", notes)
        if len(columns) != 1:
            raise ValueError("modifier takes one column. For several, use result.projection.")
        column = columns[0]
        table = fit_curve(analysis, key, column, notes)
        warn_of(notes.warnings)
        dated = isinstance(column, Numbers) and column.kind == "date"
        if dated or (np.isscalar(modifier) and column.name in analysis.study.date_covariates):
            table["value"] = pd.to_datetime(table["value"], unit="D").dt.round("s")
        effect = f"Effect of {self._summary.effect(key)}"
        name, warnings = self._wording.name(column.name), self._warnings(notes.warnings)
        return EffectCurve(table, name, effect, analysis.level, warnings)


def _items(mapping: Any, option: str) -> Iterable[tuple[Any, Any]]:
    if not isinstance(mapping, Mapping | pd.Series):
        raise TypeError(f"{option} must be a dict, not a {type(mapping).__name__}.")
    return mapping.items()


def _read_label(label: Any, of: Any) -> str:
    if not isinstance(label, str) or not label.strip():
        raise ValueError(f"The label of {of!r} must be some text, not {label!r}.")
    return " ".join(label.split())


def _spellings(study: Study, name: Hashable, option: str) -> list[Hashable]:
    """A column's name in ``df``, and any other spelling of it that the call used."""
    frame = Frame(pd.DataFrame(0, [0], pd.Index(study.column_names, tupleize_cols=False)))
    position = frame.find(name, option, Notes())
    used = [other for other, place in study.positions.items() if place == position]
    return [frame.names[position], *used]
