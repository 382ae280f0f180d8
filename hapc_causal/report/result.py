"""A whole analysis, as the user sees it: its summary, Table 1, methods and report; and `pool`."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
import pandas as pd

from hapc_causal._runtime.arrays import FloatArray
from hapc_causal.causal.analysis import ArmAnalysis, RiskCurve, risk_curves, unadjusted_values
from hapc_causal.causal.estimands import DIFFERENCES, Estimand, Horizon, latest
from hapc_causal.causal.pooling import check_poolable
from hapc_causal.causal.sensitivity import EValue, e_value
from hapc_causal.data.notes import Note, Notes
from hapc_causal.report import plots
from hapc_causal.report.diagnostics import WeightingDiagnostics
from hapc_causal.report.estimates import Effects, Estimates
from hapc_causal.report.html_report import draw_images, e_value_table, flow_table, forest_figures
from hapc_causal.report.methods import Methods
from hapc_causal.report.sentences import cited_in
from hapc_causal.report.summary import Details, Figure
from hapc_causal.report.table_one import TableOne
from hapc_causal.report.tables import Page, Table, fill
from hapc_causal.report.wording import SMALLEST_CELL, sentences, warn_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class NoteText(str):
    """A note's sentence, with the ``code`` that identifies its kind."""

    code: str


class Result(Estimates):
    """What every estimator returns. Each subclass supplies its own `Details` and figures."""

    @classmethod
    def _checked(cls, analysis: Any, check: Callable[[Any], list[Note]]) -> Self:
        """Make the result of one analysis, and warn of each caution that ``check`` finds."""
        analysis.estimate(analysis.estimands())
        cautions = check(analysis)
        warn_of(cautions, analysis.study.allow)
        return cls((analysis,), (cautions,))

    @abstractmethod
    def _details(self, estimands: Sequence[Estimand]) -> Details: ...

    @abstractmethod
    def _figures(self, estimands: Sequence[Estimand]) -> Iterable[Figure]: ...

    @property
    def n_rows(self) -> int:
        """The number of rows analysed, including any with a missing outcome."""
        return len(self._analysis.study.arm)

    @property
    def low_rank(self) -> bool:
        """Whether the bases were built on a sample of the rows."""
        return self._analysis.repeats[0].low_rank

    @property
    def notes(self) -> tuple[NoteText, ...]:
        """Each reason for doubt, and all that was dropped, recoded, assumed or chosen.

        Each is a string, whose ``code`` says what kind of note it is.
        """
        texts: dict[NoteText, None] = {}
        for analysis, cautions in zip(self._analyses, self._cautions, strict=True):
            for note in (*cautions, *analysis.study.notes):
                text = NoteText(self._wording(note))
                text.code = note.code
                texts[text] = None
        return tuple(texts)

    @property
    def selection(self) -> pd.DataFrame:
        """Each ``member`` tried for each nuisance and fold, with its ``risk`` and ``weight``.

        A pooled result has those of each ``imputation``.
        """
        if len(self._analyses) == 1:
            return self._analysis.selection()
        tables = [one.selection().assign(imputation=k) for k, one in enumerate(self._analyses)]
        return pd.concat(tables, ignore_index=True)

    def table_one(
        self,
        estimand: Any = "ATE",
        *,
        formatted: bool = True,
        medians: Any = None,
        covariates: Any = None,
        columns: Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """Describe each covariate in each arm, as observed and once weighted by the propensity.

        Numbers have a mean and SD. Labels have a count and a percentage of the rows with a value.
        A column of yes and no, or of 1 and 0, has one row, which counts the yeses or the 1s.
        A covariate with gaps has the further level "(missing)".
        Sampling weights enter both halves of the table, but not the counts. A pooled result
        describes its imputed data sets together, with their mean counts.

        Parameters
        ----------
        estimand : estimand, default="ATE"
            Whose population the weighted arms stand for. The "ATT", "ATC" and "ATO" have their own.
        formatted : bool, default=True
            Whether to give text, as a paper prints it, or numbers.
        medians : "auto", list of covariates or None, default=None
            The numbers to describe by their median and quartiles, weighted as the means are.
            "auto" is those whose skewness is beyond ±1. The SMD is still that of the means.
        covariates : list of covariates, default=None
            Those to describe, in this order; by default, all.
        columns : list of {"overall", "arms", "smd", "weighted"}, default=None
            What a formatted table has: a column for everyone, one for each arm, the standardised
            mean differences (SMDs) from the reference, and a weighted copy of the last two.
            By default it has them all, and for a trial the first two.

        Returns
        -------
        DataFrame
            A row for each ``covariate`` and ``level``, with the ``columns`` that were asked for.
            If not ``formatted``, a row for each ``arm`` too, with the ``count``, ``mean`` (of a
            level, its share), ``sd``, ``smd``, ``weighted_mean``, ``weighted_sd`` and
            ``weighted_smd``; and with ``medians``, the ``median``, ``q1`` and ``q3``, both ways.

        Notes
        -----
        The SMD is an arm's difference in means from the reference, over the root of the two arms'
        mean variance before weighting. The variance of a share is p (1 - p). Weighted quartiles are
        those of statsmodels' ``DescrStatsW``, which follows SAS. "Effective rows" is Kish's number,
        of all rows, whereas the summary's counts only those with an outcome. To list numeric codes
        as levels, make them a categorical. An ordered categorical of more than ten numbers, as from
        Stata, has their mean and SD, and the count of each labelled value.

        Examples
        --------
        >>> import pandas as pd
        >>> from hapc_causal import tmle
        >>> df = pd.DataFrame({"sex": [*"ffffmmmm"] * 25, "a": [0, 0, 0, 1, 0, 1, 1, 1] * 25})
        >>> result = tmle(df.assign(y=range(200)), "a", "y", "sex")
        >>> result.table_one(columns=["overall", "arms", "smd"])  # doctest: +NORMALIZE_WHITESPACE
          covariate level      Overall       a = 0       a = 1    SMD
        0      Rows                200         100         100
        1       sex     f  100 (50.0%)  75 (75.0%)  25 (25.0%)  -1.15
        2       sex     m  100 (50.0%)  25 (25.0%)  75 (75.0%)   1.15
        """
        estimands = self._estimands(estimand if self._analysis.compared.arms[1:] else None)
        if len({one.among for one in estimands}) > 1:
            example = (estimands[0].name, self._analysis.compared.arm_levels[1])
            raise KeyError(f"The table is of one population. Name one, as in {example!r}.")
        table = TableOne(self._analyses, estimands[0].among, self._wording, medians, covariates)
        return table.text(columns) if formatted else table.numbers()

    def methods(self, estimands: Any = None) -> str:
        """Describe this very analysis: briefly for a paper, and in full for its supplement.

        Parameters
        ----------
        estimands : estimand or list of them, default=None
            Those that you report; by default, all that the summary shows. A name with no level
            stands for every arm.

        Returns
        -------
        str
            Three parts, between empty lines: a paragraph of at most 170 words with the assumptions;
            a paragraph of technical detail; and the works that they cite, one to a line.
        """
        main, detail = self._write_up(estimands).paragraphs()
        return "\n".join([main, "", detail, "", "References", *cited_in(main + detail)])

    def report(self, path: str | PathLike[str], estimands: Any = None) -> Path:
        """Write the whole analysis to one HTML file, which needs nothing else to be read.

        It has the cautions, estimates, flow of rows, Table 1, figures, sensitivity, methods and
        versions. It holds no row of data, rounds counts to the nearest five, and withholds whatever
        rests on fewer than five rows or is dominated by one or two. Without matplotlib it has no
        figures, and says so.

        Parameters
        ----------
        path : str or Path
            The file, ending in ".html". If it exists, it is replaced.
        estimands : estimand or list of them, default=None
            As in :meth:`methods`. Table 1 and the sensitivity analysis are of the first effect.

        Returns
        -------
        Path
            The file.

        Notes
        -----
        **Rounding** keeps a small count from following by subtraction, so totals may not add up. It
        covers events, dropped rows, missing values, numbers at risk, followers, effective sizes,
        degrees of freedom without clusters, and the heights in a figure. Percentages are taken from
        the rounded counts. A count of one to four is shown as "<5".

        **A statistic rests on too few rows** if fewer than five differ from the commonest value; if
        two hold over 85% of the squared deviations from the median; or if its weights leave an
        effective size under five. It is then withheld, with any estimate, E-value or figure that
        involves its arm or dose. These are withheld too:

        - any value, index or label that a note would quote;
        - in Table 1, the arm's next smallest level beside a withheld one, and medians and the
          overall column;
        - the label of a rare arm or cause, and a covariate's rare levels, which are merged;
        - a risk that is within four events of the arm's next one;
        - a cut point of an exposure that few rows have, for which a round number stands.

        **Figures** have no mark for a row, and sparse bins are merged. Risk curves step at evenly
        spaced times. Each starts once it has five events, and is interpolated until it has five
        more.

        Column names, your labels and the number of clusters are always shown. In a pooled report,
        estimates and Table 1 are judged by the data set with the fewest rows, and the rest by the
        first.
        """
        file = Path(path).expanduser()
        if file.suffix.lower() not in (".html", ".htm"):
            raise ValueError(
                f"The report is HTML, so path must end in .html, which {file.name!r} does not. "
                "For a PDF, print it from a browser."
            )
        if not file.parent.is_dir():
            raise FileNotFoundError(f"The folder of path, {str(file.parent)!r}, does not exist.")
        private = replace(self, _wording=replace(self._wording, private=True))
        html = private._report_html(estimands)
        file.write_text(html, encoding="utf-8", errors="xmlcharrefreplace")
        return file

    def _write_up(self, written: Any = None) -> Methods:
        shown = self._shown(written)
        return Methods(self._analyses, self._wording, shown, self._details(shown))

    def _report_html(self, written: Any) -> str:
        writer = self._write_up(written)
        effects = [one for one in writer.estimands if one.null is not None]
        table_one = TableOne(self._analyses, effects[0].among if effects else None, self._wording)
        figures = list(self._figures(writer.estimands))
        if trial := writer.study.trial is not None:
            figures = [one for one in figures if one.caption.code != "overlap_figure"]
        elif len(balance := table_one.balance()):
            draw, height = partial(plots.balance, balance), plots.balance_height(len(balance))
            fewest = writer.study.arm_sizes.min()
            figures.append(Figure(Note("balance_figure"), draw, fewest, height))
        # Randomising the treatment does not randomise a mediator.
        unconfounded = trial and "NDE" not in self._analysis.offered
        sensitivity = ([], "") if unconfounded else self._sensitivity(effects)
        methods = writer.paragraphs()
        return fill(
            "report.html",
            smallest=SMALLEST_CELL,
            trial=unconfounded,
            summary=writer,
            cautions=self._caution_texts(),
            flow=flow_table(writer),
            table_one=table_one,
            images=draw_images(figures, self._wording),
            sensitivity=sensitivity,
            notes=self._note_texts(),
            methods=methods,
            references=cited_in(sentences(*methods, sensitivity[1])),
            versions=self._analysis.call.versions,
        )

    def _sensitivity(self, effects: Sequence[Estimand]) -> tuple[Table, str]:
        """The report's table on unmeasured confounding, and the words that explain it."""
        return e_value_table(self._summary, [replace(one, name="ATE") for one in latest(effects)])

    def _note_texts(self) -> list[str]:
        """The notes on the data; of a pooled result, those on its first data set."""
        texts = list(dict.fromkeys(map(self._wording, self._analysis.study.notes)))
        if len(self._analyses) > 1:
            texts = [f"In the first data set: {text}" for text in texts]
            if n_warned := sum(map(bool, self._cautions)):
                warned = f"{n_warned} of the {len(self._analyses)} data sets"
                texts.insert(0, f"There were warnings for {warned}. All are in .notes.")
        return texts

    def _page(self) -> Page:
        summary = self._write_up()
        facts = [
            *(("Warning", text) for text in self._caution_texts()),
            *summary.own_facts(),
            *summary.shared_facts(),
            *(("Note", text) for text in self._note_texts()),
        ]
        return Page(summary.title, summary.lead(), summary.tables(), facts)


_Result = TypeVar("_Result", bound=Result)


def pool(results: Iterable[_Result]) -> _Result:
    """Pool the results of one analysis of several imputed data sets, by Rubin's rules.

    Ratios are pooled on the log scale, and the degrees of freedom are Barnard and Rubin's.

    Parameters
    ----------
    results : iterable of results
        Two or more, from the same call on each completed data set. Their seeds may differ.

    Returns
    -------
    result
        Of the same class as the ``results``, with the labels of the first. Each of its estimates
        also has ``df`` and ``missing_information``.

    Raises
    ------
    ValueError
        If the results are not of the same analysis, or one is of the incomplete data.

    Notes
    -----
    The degrees of freedom start from the analysis's own, and are those of R's ``mice``.
    ``mitools::MIcombine`` gives slightly more, since its observed-data term leaves out the factor 1
    + 1/m. The missing information is λ + 2 (1 - λ) / (df + 3), where λ is the share of the variance
    that lies between the imputations. With few clusters it is above zero even if nothing is
    missing.

    - Table 1 describes the data sets stacked, with their mean counts. Diagnostics are means over
      the data sets.
    - Subgroups are each data set's own, if ``by`` is a name or a function such as ``lambda W:
      W["bmi"] > 30``. They are tested by the D1 of Li, Raghunathan and Rubin (1991).
    - E-values are those of the pooled estimate. Each sensitivity bound is pooled.
    - Curves are pooled at each time, and their band comes from the pooled covariance.
    - The summary has every data set's cautions, and the first one's counts, fits and notes.
      ``notes`` has them all.
    - ``compare``, ``projection``, ``effect_curve``, ``weights_and_influence`` and ``predictions``
      need a single result.

    Results are refused if they differ in their estimator, columns, arms, causes, number of rows,
    options or learners. Functions, such as a policy or a strategy, are not compared: pass the same
    ones to each call. There is a warning if a data set repeats another or has more gaps than the
    others, or if they have no column in common.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from hapc_causal import pool, tmle
    >>> rng = np.random.default_rng(0)
    >>> df = pd.DataFrame({"a": rng.integers(2, size=200)})
    >>> df["y"] = (2 * df["a"] + rng.normal(size=200)).mask(df.index < 40)
    >>> draws = [2 * df["a"] + rng.normal(size=200) for _ in range(5)]
    >>> pooled = pool(tmle(df.fillna({"y": draw}), "a", "y", []) for draw in draws)
    >>> round(pooled["ATE"].estimate), pooled["ATE"].missing_information < 0.5
    (2, True)
    """
    if not isinstance(results, Iterable) or isinstance(results, str | pd.DataFrame):
        raise TypeError(f"pool takes a list of results, not a {type(results).__name__}.")
    results = list(results.values() if isinstance(results, Mapping) else results)
    for position, result in enumerate(results):
        if not isinstance(result, Result) or len(result._analyses) > 1:
            kind = "pooled already" if isinstance(result, Result) else f"a {type(result).__name__}"
            raise TypeError(
                f"pool takes the estimators' results, but results[{position}] is {kind}."
            )
    if len(results) < 2:
        raise ValueError(
            f"pool needs the results of two imputed data sets or more, and got {len(results)}."
        )
    analyses, notes = [result._analysis for result in results], Notes()
    check_poolable(analyses, notes)
    warn_of(notes.warnings)
    return replace(
        results[0],
        _analyses=tuple(analyses[0].align(analyses)),
        _cautions=tuple(result._cautions[0] for result in results),
    )


class ForestResult(Result, Effects):
    """A result for an outcome that is measured once, whose effects are drawn as forest plots."""

    def _plotted(self) -> list[str]:
        """The estimands of the default plot."""
        return ["ATE"]

    def plot(self, estimands: Any = None, ax: "Axes | None" = None) -> "Axes":
        """Draw a forest plot.

        Parameters
        ----------
        estimands : estimand or list of them, default=None
            What to show. A name with no level stands for every arm. Ratios need a plot of their
            own. By default the ATE; also the ATT and ATC for :func:`tmle` of two arms that were not
            randomised, and the NDE and NIE for mediation.
        ax : Axes, default=None
            Where to draw; a new figure by default.

        Returns
        -------
        Axes
            The plot.
        """
        wanted = self._estimands(self._plotted() if estimands is None else estimands)
        return plots.estimands(self._summary, wanted, ax)

    def e_value(self, estimand: Any = "ATE") -> EValue:
        """Compute the E-value of VanderWeele and Ding.

        It comes from the risk ratio. For a continuous outcome that ratio is approximated from the
        difference, in standard deviations of the outcome.

        Parameters
        ----------
        estimand : str or (str, level), default="ATE"
            "ATE", "RR" or "OR", which are null together and so share one E-value; or "MR", which
            is used as a risk ratio is. Or for mediation a direct or an indirect effect, whose
            E-value is about a confounder of the mediators and the outcome (Smith and VanderWeele,
            2019).

        Returns
        -------
        EValue
            For the estimate, and for the interval.
        """
        allowed = [one for one in self._analysis.effects if one == "ATE" or one not in DIFFERENCES]
        return e_value(self._analyses, self._find(estimand, allowed))

    def _figures(self, estimands: Sequence[Estimand]) -> Iterator[Figure]:
        yield from forest_figures(self._summary, self._effects_among(estimands))
        yield WeightingDiagnostics(self._analyses, self._wording)._overlap_figure()

    def _effects_among(self, estimands: Sequence[Estimand]) -> list[Estimand]:
        return [one for one in estimands if one.null is not None] or self._estimands("ATE")


class RiskResult(Result):
    """A result with a risk curve for each arm and cause."""

    @abstractmethod
    def _curve_times(self) -> Sequence[Any]:
        """The times at which the curves are estimated."""

    @abstractmethod
    def _time_axis(self, ax: "Axes") -> FloatArray:
        """Label the horizontal axis, and return the place on it of each of the curves' times."""

    def curves(self, cause: Any = None) -> pd.DataFrame:
        """Tabulate the whole risk curves, to the last of the reported times.

        They are given at the reported times. For a time to an event, they are also given at the
        times of events, thinned to 100 if there are more.

        Parameters
        ----------
        cause : label of ``event`` or "any", default=None
            By default each cause and, if they are several, any.

        Returns
        -------
        DataFrame
            A row for each ``cause``, ``time`` or ``period``, ``estimand`` ("EY0", "EY1" or "ATE")
            and ``arm``: the ``reference`` arm, ``estimate`` and ``std_error``; the pointwise
            ``ci_lower`` and ``ci_upper``; and ``band_lower`` and ``band_upper``, which hold that
            curve at all of its times together.
        """
        causes = self._analysis.causes
        tables = [
            self._labels(estimands).drop(columns="measure", errors="ignore").join(table)
            for one in (causes.reported if cause is None else [causes.find(cause)])
            for estimands, table in self._curves(one)
        ]
        return pd.concat(tables, ignore_index=True)

    def plot(
        self, cause: Any = None, ax: "Axes | None" = None, *, difference: bool = False
    ) -> "Axes":
        """Draw the adjusted risk curves with their bands, and the crude curves.

        A time to an event has the numbers at risk beneath. Strategies with a final outcome have no
        curves, and get a forest plot.

        Parameters
        ----------
        cause : label of ``event`` or "any", default=None
            By default each cause has a panel. With ``ax`` and several causes, name one.
        ax : Axes, default=None
            Where to draw; a new figure by default.
        difference : bool, default=False
            Whether to draw each arm's difference from the reference, and not the arms' risks.

        Returns
        -------
        Axes
            The plot, or its first panel.
        """
        # With a single strategy there is no difference, and asking for one raises.
        effects = self._estimands("ATE") if difference else []
        if self._analysis.horizons() == [None] and cause is None:
            means = [one for one in self._estimands() if one.null is None]
            return plots.estimands(self._summary, effects or means, ax)
        causes = self._analysis.causes
        drawn = causes.each if cause is None and ax is None else [causes.find(cause)]
        axes = plots.panels(len(drawn), self._panel_height(), ax)
        for one, panel in zip(drawn, axes, strict=True):
            self._draw(one, panel, difference=difference)
        return axes[0]

    def _curve_figures(self) -> Iterator[Figure]:
        analysis = self._analysis
        for cause in analysis.causes.each:
            at = Horizon(self._curve_times()[-1], cause)
            n_rows = min(map(self._summary.n_rows, analysis.estimands(at)))
            caption = Note("risk_figure", cause=analysis.causes.level(cause))
            yield Figure(caption, partial(self._draw, cause), n_rows, self._panel_height())

    def _panel_height(self) -> float:
        return 4.2 + 0.18 * len(self._analysis.study.arms)

    def _draw(self, cause: int | None, ax: "Axes", *, difference: bool = False) -> None:
        """Either the arms' risks or their differences, each with its band and its crude curve."""
        analysis, wording = self._analysis, self._wording
        x, names = np.append(0, self._time_axis(ax)), plots.arm_names(analysis.compared, wording)
        reference = f" vs {self._summary.arm(0, 'value')}" if difference else ""
        lines = [
            (names[curve.estimands[0].arm] + reference, self._lines(curve, x))
            for curve in self._curves(cause)
            if (curve.estimands[0].null is not None) == difference
        ]
        # A strategy's risk is estimated only at the ends of periods, and rises between them.
        steps = isinstance(analysis, ArmAnalysis)
        plots.risk_curves(x, lines, analysis.level, ax, differences=difference, steps=steps)
        what = "Difference in risk" if difference else "Risk"
        treatment = wording.name(analysis.study.treatment_name)
        ylabel = f"{what} of {wording(analysis.causes.level(cause), 'brief')}"
        plots.label_axes(ax, title=f"Adjusted {what.lower()}, by {treatment}", ylabel=ylabel)

    def _lines(self, curve: RiskCurve, x: FloatArray) -> FloatArray:
        """The estimate, the two limits of its band, and the crude estimate, from time 0."""
        adjusted = curve.table[["estimate", "band_lower", "band_upper"]].to_numpy().T
        crude = unadjusted_values(self._analyses, curve.estimands)
        lines = np.pad(np.vstack([adjusted, crude]), ((0, 0), (1, 0)))
        if not self._wording.private:
            return lines
        n_rows = list(map(self._summary.n_rows, curve.estimands))
        hidden = np.array([False, *map(self._wording.withholds, n_rows)])
        # A small step's height would reveal its number of events, so interpolate across it.
        kept = np.flatnonzero(np.append(True, ~self._wording.too_close(n_rows)) & ~hidden)
        lines = np.array([np.interp(x, x[kept], line[kept]) for line in lines])
        if hidden.any():
            # Leave a gap. Also leave out the stretch at 0, whose end would date the first event.
            lines[:, hidden | (lines[-1] == 0)] = np.nan
        return lines

    def _curves(self, cause: int | None) -> list[RiskCurve]:
        if cause not in self._curve_cache:
            self._curve_cache[cause] = risk_curves(self._analyses, cause, self._curve_times())
        return self._curve_cache[cause]

    @cached_property
    def _curve_cache(self) -> dict[int | None, list[RiskCurve]]:
        return {}
