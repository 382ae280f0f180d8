"""What `survival_tmle` returns."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from hapc_causal._runtime.arrays import BoolArray, FloatArray
from hapc_causal.causal.estimands import Estimand, Horizon
from hapc_causal.causal.sensitivity import EValue, e_value
from hapc_causal.data.labels import ANY_CAUSE
from hapc_causal.data.notes import Note, Statistic
from hapc_causal.estimators.survival.analysis import refuse_late_times
from hapc_causal.estimators.survival.diagnostics import SurvivalDiagnostics, time_cautions
from hapc_causal.estimators.survival.hazards import most_fitted_rows
from hapc_causal.report import plots
from hapc_causal.report.estimates import RowEffects
from hapc_causal.report.fits import used_covariates
from hapc_causal.report.modification import Subgroups
from hapc_causal.report.result import RiskResult
from hapc_causal.report.summary import Details, Figure, truncation_note
from hapc_causal.report.tables import Table
from hapc_causal.report.wording import warn_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_KINDS = {"risk": "risks", "rmst": "restricted mean survival times", "time_lost": "mean times lost"}


class SurvivalEstimates(RowEffects):
    """What :meth:`SurvivalResult.risk`, ``time_lost`` and ``rmst`` return.

    ``estimates[estimand]`` is an :class:`Estimate`: "EY0" and "EY1" for the arms, "ATE" for their
    difference, and for their ratio "RR" of a risk or "MR" of a mean time. With several arms, name
    the one to compare with the reference, ``estimates["ATE", level]``, or any two,
    ``estimates["ATE", level, other]``.
    """

    @staticmethod
    def _subgroup_cautions(analysis: Any, estimand: Estimand, rows: BoolArray) -> list[Note]:
        return time_cautions(analysis, [estimand.at], estimand.arms, rows)


class SurvivalResult(RiskResult):
    """The risk curves of one study, as made by :func:`survival_tmle`.

    A ``cause`` is a label of the event column, or "any". It may be left out if there is only one.
    A ``time`` is any within follow-up, and need not be among ``times``.

    The result holds a copy of the analysed rows, and so does its pickle.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from hapc_causal import survival_tmle
    >>> rng = np.random.default_rng(0)
    >>> df = pd.DataFrame({"a": rng.integers(2, size=300), "months": rng.uniform(0, 24, 300)})
    >>> causes = ["relapse", "death"]
    >>> df["end"] = rng.choice([*causes, "censored"], 300)
    >>> result = survival_tmle(df, "a", "months", "end", [], causes=causes, times=12)
    >>> round(result.risk(12, "relapse")["EY1"].estimate, 1)
    0.2
    >>> lost = result.time_lost(12, "any")["ATE"].estimate
    >>> round(result.rmst(12)["ATE"].estimate + lost, 9) == 0
    True
    """

    @property
    def times(self) -> tuple[float, ...]:
        """The reported times; in days, if the column held durations."""
        return self._analysis.times

    @property
    def start(self) -> float:
        """Where the curves begin. Risks are for people who are free of events then."""
        return self._analysis.follow_up.start

    @property
    def latest_time(self) -> float:
        """The latest time that the data support. Asking for a later one warns."""
        return min(analysis.latest for analysis in self._analyses)

    @property
    def diagnostics(self) -> SurvivalDiagnostics:
        """Tables and plots for checking the analysis; see :class:`SurvivalDiagnostics`."""
        return SurvivalDiagnostics(self._analyses, self._wording)

    def risk(self, time: Any, cause: Any = None) -> SurvivalEstimates:
        """Estimate the probability of having had a cause by a time.

        Parameters
        ----------
        time : number or duration
            Events at that very time count.
        cause : label of ``event`` or "any", default=None
            Needed if there are several causes. The others compete with it, and are not removed.

        Returns
        -------
        SurvivalEstimates
            Indexed by "EY0", "EY1", "ATE" and "RR".
        """
        return self._at_time("risk", time, cause)

    def time_lost(self, time: Any, cause: Any = None) -> SurvivalEstimates:
        """Estimate the mean time lost to a cause: the area under its risk curve.

        Parameters
        ----------
        time : number or duration
            Where the area ends.
        cause : label of ``event`` or "any", default=None
            Needed if there are several causes.

        Returns
        -------
        SurvivalEstimates
            Indexed by "EY0", "EY1" and "ATE", in the unit of time; and by "MR" for the ratio.
        """
        return self._at_time("time_lost", time, cause)

    def rmst(self, time: Any) -> SurvivalEstimates:
        """Estimate the restricted mean survival time: the mean time free of every cause.

        Parameters
        ----------
        time : number or duration
            The time to which the mean is restricted. The mean counts from :attr:`start`.

        Returns
        -------
        SurvivalEstimates
            Indexed by "EY0", "EY1" and "ATE", in the unit of time; and by "MR" for the ratio.
        """
        return self._at_time("rmst", time, ANY_CAUSE)

    def subgroups(
        self, by: Any, time: Any = None, cause: Any = None, estimand: Any = "ATE"
    ) -> Subgroups:
        """Estimate the effect on a risk within subgroups, and test whether it differs.

        For a restricted mean, call ``result.rmst(time).subgroups(by)``.

        Parameters
        ----------
        by : column name, Series, array of shape (len(df),) or callable
            As in :meth:`CausalResult.subgroups`.
        time : number or duration, default=None
            By default the last of the reported times.
        cause : label of ``event`` or "any", default=None
            Needed if there are several causes.
        estimand : str or (str, level), default="ATE"
            "ATE" or "RR".

        Returns
        -------
        Subgroups
            The estimates and the test.
        """
        return self.risk(self.times[-1] if time is None else time, cause).subgroups(by, estimand)

    def e_value(self, time: Any = None, cause: Any = None, estimand: Any = "RR") -> EValue:
        """Compute the E-value of VanderWeele and Ding, from a risk ratio.

        Parameters
        ----------
        time : number or duration, default=None
            By default the last of the reported times.
        cause : label of ``event`` or "any", default=None
            Needed if there are several causes.
        estimand : str or (str, level), default="RR"
            "RR" or "ATE", which are null together and so share one E-value.

        Returns
        -------
        EValue
            For the estimate, and for the interval.
        """
        risk = self.risk(self.times[-1] if time is None else time, cause)
        return e_value(self._analyses, risk._find(estimand, ["ATE", "RR"]))

    def _at_time(
        self, kind: Literal["risk", "time_lost", "rmst"], time: Any, cause: Any
    ) -> SurvivalEstimates:
        times = self._analysis.follow_up.read_times(time, "time")
        if len(times) > 1:
            raise ValueError("time takes one time. For several, pass times= and call to_frame().")
        at, cautions = Horizon(float(times[0]), self._analysis.causes.find(cause), kind), []
        for one in self._analyses:
            # The reported times were checked by the call.
            if at.time not in one.times:
                refuse_late_times(one.study, one.follow_up, times)
                cautions += time_cautions(one, [at], one.study.arms)
        warn_of(cautions, self._analysis.study.allow)
        first, *others = self._cautions
        return SurvivalEstimates(self._analyses, ([*first, *cautions], *others), self._wording, at)

    def _curve_times(self) -> list[float]:
        times = self._analysis.curve_times()
        return self._wording.drawn_times(times, self._analysis.follow_up.start).tolist()

    def _time_axis(self, ax: "Axes") -> FloatArray:
        study, follow_up = self._analysis.study, self._analysis.follow_up
        self.diagnostics._time_axis(ax)
        plots.numbers_at_risk(study, follow_up.at_risk, self._wording, ax)
        return np.array(self._curve_times())

    def _details(self, estimands: Sequence[Estimand]) -> Details:
        analysis, study, follow_up = self._analysis, self._analysis.study, self._analysis.follow_up
        causes, competing, last = analysis.causes.levels, analysis.causes.competing, self.times[-1]
        several, when = len(causes) > 1, analysis.time_level(last)
        n_periods = len(analysis.grid.ends)
        periods = Note("hazard_periods", n=n_periods, several=n_periods > 1)
        had, lost = follow_up.had(None, last), follow_up.censored_before(last)
        # Each cause's risks; then at the last time the restricted mean, and its parts if several.
        of_causes = [one for one in estimands if one.at.kind == "rmst" or one.at.cause is not None]
        mean_times = ("rmst", "time_lost") if several else ("rmst",)
        treatment, event = study.treatment_name, follow_up.event_name
        start = analysis.time_level(follow_up.start)
        population = Note("event_free_at_start", start=start) if follow_up.start > 0 else None
        delayed = follow_up.delayed
        bounded = "probability_of_observation" if delayed else "probability_of_follow_up"
        flow = [
            (Note("events_by", cause=analysis.causes.level(None), time=when), had),
            (Note("censored_before", time=when), lost),
            (Note("event_free_at", time=when), follow_up.at_risk(last) & ~had),
        ]
        if (not_entered := follow_up.entry >= last).any():
            flow.append((Note("entered_after", time=when), not_entered))
        return Details(
            title=Note("survival_title", treatment=treatment, event=event, several=several),
            aim=Note("survival_aim", treatment=treatment, causes=causes),
            lead=[Note("risks_without_censoring"), population, competing],
            facts=[periods, self._uncensored()],
            assumptions=[
                Note(
                    "survival_measures",
                    kinds=list(dict.fromkeys(_KINDS[one.at.kind] for one in estimands)),
                    times=list(map(analysis.time_level, self.times)),
                    chosen=analysis.chosen,
                ),
                competing,
                self._censoring_assumption(),
                population,
                Note("independent_entry", column=follow_up.entry_name) if delayed else None,
            ],
            estimation=[
                periods,
                Note("sampled_hazards") if self._hazards_were_sampled() else None,
                Note("hazard_targeting"),
                Note("weights_for_entry") if delayed else None,
                truncation_note(analysis, Note(bounded)),
                Note("exact_bands"),
            ],
            unadjusted=Note(
                "unadjusted_curves", method="Aalen and Johansen" if several else "Kaplan and Meier"
            ),
            tables=[
                [one for one in of_causes if one.at.kind == "risk"],
                [one for one in of_causes if one.at.kind in mean_times and one.at.time == last],
            ],
            counts=self._counts(),
            flow=flow,
            selection=self._selection_by_role(),
            censored=True,
        )

    def _figures(self, estimands: Sequence[Estimand]) -> Iterator[Figure]:
        yield from self._curve_figures()
        yield self.diagnostics._overlap_figure()
        if self._analysis.follow_up.censored_before(self.times[-1]).any():
            draw = self.diagnostics.plot_censoring
            caption = Note("censoring_figure", delayed=self._analysis.follow_up.delayed)
            yield Figure(caption, draw, self._n_censored().min())

    def _sensitivity(self, effects: Sequence[Estimand]) -> tuple[Table, str]:
        risks = (Horizon(self.times[-1], cause) for cause in self._analysis.causes.each)
        usual = [one for at in risks for one in replace(self, _at=at)._estimands("ATE")]
        return super()._sensitivity(usual)

    def _counts(self) -> list[list[Any]]:
        """Each arm's rows, person-time, events and numbers at risk, counted with no weights."""
        analysis, study, follow_up = self._analysis, self._analysis.study, self._analysis.follow_up
        last, when = self.times[-1], analysis.time_level(self.times[-1])
        marks = [(Note("all_rows"), follow_up.time >= 0)]
        for cause in analysis.causes.each:
            heading = Note("events_by", cause=analysis.causes.level(cause), time=when)
            marks.append((heading, follow_up.had(cause, last)))
        marks.append((Note("censored_before", time=when), follow_up.censored_before(last)))
        for time in self.times:
            marks.append(
                (Note("at_risk_at", time=analysis.time_level(time)), follow_up.at_risk(time))
            )
        table = [[heading, *np.bincount(study.arm, rows)] for heading, rows in marks]
        followed = follow_up.time.clip(max=last) - follow_up.entry.clip(follow_up.start, last)
        person_time = np.bincount(study.arm, followed)
        table.insert(1, [Note("person_time", time=when), *person_time])
        return [[None, *map(study.level, study.arms)], *table]

    def _censoring_assumption(self) -> Note:
        follow_up = self._analysis.follow_up
        if not follow_up.censored:
            return Note("nobody_censored", latest=None)
        fields = {"event": follow_up.event_name, "labels": list(follow_up.censored)}
        return Note("independent_censoring", n=np.sum(~follow_up.had(None)), **fields)

    def _uncensored(self) -> Note:
        analysis, follow_up = self._analysis, self._analysis.follow_up
        latest = Note("latest_time", time=follow_up.time_level(analysis.latest, of_a_row=True))
        if follow_up.delayed:
            n = np.isfinite(follow_up.entry).sum()
            fields = {"column": follow_up.entry_name, "start": analysis.time_level(follow_up.start)}
            censoring = self._censoring_assumption()
            return Note("delayed_entry", n=n, censoring=censoring, latest=latest, **fields)
        if not follow_up.censored:
            return Note("nobody_censored", latest=latest)
        fitted = analysis.censoring(self.times[-1:])["uncensored"]
        return Note(
            "uncensored",
            event=follow_up.event_name,
            labels=list(follow_up.censored),
            time=analysis.time_level(self.times[-1]),
            chances=[
                Note("chance_in_arm", chance=Statistic(fitted[k], n), arm=analysis.study.level(k))
                for k, n in enumerate(self._n_censored())
            ],
            latest=latest,
        )

    def _n_censored(self) -> FloatArray:
        """For disclosure control: the rows behind each arm's probability of being uncensored."""
        study, follow_up = self._analysis.study, self._analysis.follow_up
        lost = np.bincount(study.arm, follow_up.censored_before(self.times[-1]))
        return np.where(lost, lost, study.arm_sizes)

    def _selection_by_role(self) -> pd.DataFrame:
        """The record of the fits, with the hazards of all the causes as one nuisance."""
        table = self._analysis.selection()
        roles = {"propensity": "propensity", "hazard of censoring": "censoring hazard"}
        roles["hazard of entry"] = "entry hazard"
        table["nuisance"] = table["nuisance"].map(roles).fillna("event hazard")
        if not self._analysis.follow_up.censored:
            table = table[table["nuisance"] != "censoring hazard"]
        return table

    def _hazards_were_sampled(self) -> bool:
        hazards = self._selection_by_role().query("nuisance != 'propensity'")
        n_rows = int(np.count_nonzero(self._analysis.repeats[0].fold)) or self.n_rows
        return used_covariates(hazards) and n_rows > most_fitted_rows(n_rows)
