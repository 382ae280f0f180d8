"""What `longitudinal_tmle` returns."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hapc_causal import _constants as constants
from hapc_causal._runtime.arrays import BoolArray, FloatArray
from hapc_causal.causal.estimands import Estimand, Horizon
from hapc_causal.causal.sensitivity import EValue, e_value
from hapc_causal.data.frames import Frame, is_frame
from hapc_causal.data.notes import Note
from hapc_causal.data.text import tidy_label
from hapc_causal.estimators.longitudinal.diagnostics import (
    LongitudinalDiagnostics,
    few_followers,
    truncated_share,
)
from hapc_causal.estimators.longitudinal.panel import CENSORED, Panel, find_period
from hapc_causal.report import plots
from hapc_causal.report.estimates import Effects
from hapc_causal.report.fits import used_covariates
from hapc_causal.report.html_report import forest_figures
from hapc_causal.report.modification import Subgroups
from hapc_causal.report.result import RiskResult
from hapc_causal.report.summary import Details, Figure, bound_range, outcome_note, truncation_note

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NOT_FITTED = " The risk by any other was not fitted: choose it with times= in the call."
_MOST_PERIODS_SHOWN, _MOST_TICKS = 24, 12


class StrategyRisks(Effects):
    """What :meth:`LongitudinalResult.risk` returns. It is indexed as that result is."""

    def subgroups(self, by: Any, estimand: Any = "ATE") -> Subgroups:
        """Estimate an effect within subgroups of people, and test whether it differs between them.

        The initial fits are reused, and corrected afresh in each subgroup.

        Parameters
        ----------
        by : column name, Series, array of shape (len(df),) or callable
            A covariate in ``W``, or values that are a function of ``W``: one for each row of
            ``df``, such as ``df["age"] > 50``, or a Series whose index is the column ``id``. A
            callable, such as ``lambda W: W["age"] > 50``, is given each person's covariates.
        estimand : str or (str, strategy), default="ATE"
            A difference or a ratio.

        Returns
        -------
        Subgroups
            The estimates and the test.
        """
        panel, index = self._analysis.panel, self._analysis.study.index
        if is_frame(by) and by.shape[1] == 1:
            by = by.iloc[:, 0] if isinstance(by, pd.DataFrame) else by.to_series()
        if hasattr(by, "shape") and len(by.shape) == 1 and not isinstance(by, pd.Index):
            by = _by_person(by, panel, index).set_axis(index)
        return super().subgroups(by, estimand)

    @staticmethod
    def _subgroup_cautions(analysis: Any, estimand: Estimand, rows: BoolArray) -> list[Note]:
        return few_followers(analysis, estimand.arms, rows, estimand.at)

    def _find(self, written: Any, allowed: Sequence[str] = ()) -> Estimand:
        if self._at is None and (causes := self._analysis.panel.causes)[1:]:
            raise KeyError(
                f"There are several causes, so name one: result.risk(period, {causes[0]!r})."
            )
        return super()._find(written, allowed)


class LongitudinalResult(RiskResult, StrategyRisks):
    """The estimates of :func:`longitudinal_tmle`.

    Strategies are indexed like arms, and the first is the reference. ``result["EY0"]`` is its mean
    outcome, ``result["EY1", name]`` another's, and ``result["ATE", name]`` their difference, as an
    :class:`Estimate`; with two strategies the name may be left out. Any two are compared by
    ``result["ATE", name, other]``. The ratios are "RR", "OR" and "MR". With ``event``, index
    ``result.risk(period, cause)`` in the same way.

    The result holds a copy of the analysed rows, and so does its pickle.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from hapc_causal import longitudinal_tmle
    >>> rng = np.random.default_rng(0)
    >>> df = pd.DataFrame({"id": np.repeat(range(800), 2), "year": [1, 2] * 800})
    >>> df["drug"] = rng.integers(2, size=1600)
    >>> df["died"] = rng.binomial(1, 0.3 - 0.2 * df["drug"])
    >>> df = df[df.groupby("id")["died"].shift(fill_value=0) == 0]
    >>> result = longitudinal_tmle(df, "drug", [], [], id="id", period="year", event="died")
    >>> round(result.risk(2)["ATE"].estimate, 1)
    -0.3
    """

    @property
    def times(self) -> tuple[Any, ...]:
        """The periods by whose end the outcome was estimated."""
        return tuple(self._analysis.panel.periods[period] for period in self._analysis.periods)

    @property
    def diagnostics(self) -> LongitudinalDiagnostics:
        """Tables and plots for checking the analysis; see :class:`LongitudinalDiagnostics`."""
        return LongitudinalDiagnostics(self._analyses, self._wording)

    def risk(self, period: Any = None, cause: Any = None) -> StrategyRisks:
        """Estimate each strategy's probability of having had a cause by the end of a period.

        Parameters
        ----------
        period : label of a period, default=None
            One of :attr:`times`; by default the last.
        cause : label of ``event`` or "any", default=None
            Needed if there are several causes. The others compete with it, and are not removed.

        Returns
        -------
        StrategyRisks
            Indexed by "EY0", "EY1", "ATE", "RR" and "OR".
        """
        causes = self._analysis.causes
        position = -1 if period is None else find_period(self.times, period, "period", _NOT_FITTED)
        at = Horizon(self._analysis.periods[position], causes.find(cause))
        return StrategyRisks(self._analyses, self._cautions, self._wording, at)

    def e_value(self, estimand: Any = "ATE", period: Any = None, cause: Any = None) -> EValue:
        """Compute the E-value of VanderWeele and Ding, for following one strategy and not another.

        Parameters
        ----------
        estimand : str or (str, strategy), default="ATE"
            The comparison. A yes/no outcome or an event has the E-value of its risk ratio.
        period, cause
            With ``event``, as in :meth:`risk`.

        Returns
        -------
        EValue
            For the estimate, and for the interval.
        """
        final = period is None and cause is None and not self._analysis.panel.causes
        effects = self if final else self.risk(period, cause)
        return e_value(self._analyses, effects._find(estimand, self._analysis.effects))

    def _shown(self, written: Any = None) -> list[Estimand]:
        periods = self._analysis.shown_periods
        return [one for one in self._estimands(written) if not one.at or one.at.time in periods]

    def _curve_times(self) -> tuple[int, ...]:
        return self._analysis.periods

    def _time_axis(self, ax: "Axes") -> FloatArray:
        analysis = self._analysis
        ticks = analysis.periods[:: int(np.ceil(len(analysis.periods) / _MOST_TICKS))]
        labels = [self._wording(analysis.time_level(period), "value") for period in ticks]
        slant = 30 if max(map(len, labels)) > 6 else 0
        ax.set_xticks(np.add(ticks, 1), labels, rotation=slant, **plots.LITERAL)
        ax.set_xlabel(f"End of {self._wording.name(analysis.panel.period_name)}", **plots.LITERAL)
        ends = np.add(analysis.periods, 1.0)
        ax.set_xlim(0, 1.04 * ends[-1])
        return ends

    def _details(self, estimands: Sequence[Estimand]) -> Details:
        analysis, study, panel = self._analysis, self._analysis.study, self._analysis.panel
        outcome, lead = outcome_note(study), [self._strategies()]
        if panel.causes:
            times = list(map(analysis.time_level, analysis.shown_periods))
            outcome = Note("risks_by", causes=analysis.causes.levels, times=times)
        else:
            lead.append(Note("final_outcome", time=analysis.time_level(analysis.periods[-1])))
        censoring, n_censored = Note("nobody_censored", latest=None), self._censored().sum()
        if n_censored:
            instead = "a cause in event=" if panel.causes else "part of a composite outcome"
            censoring = Note("lost_to_follow_up", n=n_censored, instead=instead)
        treatment, n = study.treatment_name, analysis.periods[-1] + 1
        arms, level = analysis.strategies.arms, analysis.strategies.level
        return Details(
            title=Note("longitudinal_title", treatment=treatment, outcome=study.outcome_name),
            aim=Note("longitudinal_aim", treatment=treatment, n=n, several=n > 1, outcome=outcome),
            lead=lead,
            facts=[
                Note("followers", bound=bound_range(analysis)),
                Note("order_within_period"),
                self._history(),
                censoring,
            ],
            assumptions=[
                self._strategies(),
                Note("sequential_ignorability"),
                panel.counted_causes.competing,
                self._history(),
                Note("values_carried") if panel.n_carried else None,
                None if analysis.gaps == "raise" else Note(f"gaps_{analysis.gaps}"),
                Note("n_censored", n=n_censored),
            ],
            estimation=list(self._estimation()),
            unadjusted=Note("unadjusted_followers"),
            counts=self._counts(),
            flow=[
                (Note("followed", strategy=level(arm)), analysis.informative(arm)) for arm in arms
            ],
            censored=True,
        )

    def _figures(self, estimands: Sequence[Estimand]) -> Iterator[Figure]:
        analysis = self._analysis
        if analysis.panel.causes:
            yield from self._curve_figures()
        else:
            yield from forest_figures(self._summary, estimands)
        fewest = min(analysis.informative(arm).sum() for arm in analysis.strategies.arms)
        yield Figure(Note("followers_figure"), self.diagnostics.plot_followers, fewest)

    def _strategies(self) -> Note:
        strategies = self._analysis.strategies
        each = [Note("strategy", name=rule.name, rule=rule.words) for rule in strategies.rules]
        return Note("strategies" if len(each) > 1 else "one_strategy", strategies=each)

    def _history(self) -> Note:
        panel, history = self._analysis.panel, self._analysis.history
        n = history.n_lags
        past = Note("recent_past", n=n, several=n != 1, summarised=history.summarised)
        if n == len(panel.periods) - 1:
            past = Note("whole_past")
        return Note("history", columns=list(panel.varying_names), past=past)

    def _estimation(self) -> Iterator[Note]:
        analysis, table = self._analysis, self._analysis.followers
        yield Note("pooled_over_periods")
        pooled = analysis.selection().query("nuisance != 'outcome'")
        if analysis.panel.n_decisions > 1 and used_covariates(pooled):
            yield Note("sampled_periods")
        if len(analysis.periods) > constants.FEWEST_HORIZONS + 1:
            yield Note("shared_horizons")
        subject = Note("probability_of_following")
        if analysis.bounds.any():
            yield Note(
                "weight_truncation",
                subject=subject,
                bound=bound_range(analysis),
                by_factor=analysis.design.method != "influence",
                share=truncated_share(table.loc[table["floored_weight_share"].idxmax()]),
            )
        else:
            yield truncation_note(analysis, subject)
        if len(analysis.periods) > 1:
            yield Note("isotonic_curves")

    def _censored(self) -> BoolArray:
        """Who was censored in each period or at its end, before the last period's outcome."""
        panel, end = self._analysis.panel, self._analysis.periods[-1]
        censored = panel.present & ~panel.had(None) & ~panel.continuing
        if panel.causes:
            censored[:, end] &= panel.ending[:, end] == CENSORED
        censored[:, end + 1 :] = False
        return censored

    def _counts(self) -> list[list[Any]]:
        """By period: those at risk, the events, the censored, and each strategy's followers."""
        analysis, panel = self._analysis, self._analysis.panel
        strategies, causes = analysis.strategies, panel.counted_causes
        followers = analysis.followers.set_index(["strategy", "period"]).to_dict("index")
        head = [Note("column", column=panel.period_name), Note("at_risk")]
        head += [*causes.levels, Note("censored")]
        table: list[list[Any]] = [[*head, *map(strategies.level, strategies.arms)]]
        seen = np.sum([panel.present, *map(panel.had, causes.each), self._censored()], axis=1).T
        shown = np.linspace(0, analysis.periods[-1], _MOST_PERIODS_SHOWN).round().astype(int)
        for period in np.unique(shown).tolist():
            cells = [
                Note("followers_cell", **own, truncated=truncated_share(own))
                for own in (followers[arm, period] for arm in strategies.arms)
            ]
            label = Note("level_alone", level=analysis.time_level(period))
            table.append([label, *seen[period], *cells])
        return table


def _by_person(by: Any, panel: Panel, first_rows: pd.Index) -> pd.Series:
    """One value of ``by`` for each person. An array must have one for each row of the table."""
    owners = panel.owners
    if not isinstance(by, pd.Series):
        values = Frame(by.to_frame()).column(0).array if hasattr(by, "to_frame") else by
        by = pd.Series(values, name=getattr(by, "name", None))
        fits = len(by) == len(owners)
    elif not (fits := by.index.equals(owners.index)):
        labels = pd.Index(panel.ids) if by.index.name == panel.id_name else first_rows
        if by.index.is_unique and labels.isin(by.index).all():
            return by.reindex(labels)
    if not fits:
        raise ValueError(
            f"by must have a value for each of the {len(owners):,} rows of df, or be a Series with "
            f"one for each person, whose index is {panel.id_name!r}."
        )
    used = owners.to_numpy() >= 0
    people = by[used].groupby(owners.to_numpy()[used])
    if (varies := people.nunique() > 1).any():
        raise ValueError(
            f"by must be the same in all of a person's rows, but it changes for {panel.id_name} = "
            f"{tidy_label(panel.ids.iloc[np.argmax(varies)])!r}. Subgroups must be fixed at entry: "
            "name a column of W, or pass a function of W, such as lambda W: W['age'] > 50."
        )
    return people.first()
