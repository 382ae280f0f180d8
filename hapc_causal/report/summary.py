"""The summary of any analysis: its tables of counts and estimates, and a line for each fact."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hapc_causal._runtime.arrays import BoolArray
from hapc_causal.causal.analysis import Analysis, ArmAnalysis, OverTime, estimate
from hapc_causal.causal.estimands import Estimand, latest
from hapc_causal.causal.intervals import Estimate, Inferred
from hapc_causal.causal.nuisances import GIVEN
from hapc_causal.data.notes import Level, Note, Statistic, counted, rounding
from hapc_causal.data.study import Study
from hapc_causal.report.fits import describe_folds, describe_models, describe_variance
from hapc_causal.report.sentences import HEADINGS
from hapc_causal.report.tables import Fact, Table, estimate_cells, headings, number_format
from hapc_causal.report.wording import WITHHELD, Wording, capitalised, in_words, sentences, support

POOLING = (
    "Rubin's rules (Rubin, 1987), with ratios on the log scale and small-sample degrees of freedom "
    "(Barnard and Rubin, 1999)"
)
RATIO_WORDS = {"RR": "risk ratio", "OR": "odds ratio", "MR": "ratio of means"}
EFFECT_WORDS = {
    "ATE": "total",
    "NDE": "natural direct",
    "NIE": "natural indirect",
    "TNDE": "total natural direct",
    "PNIE": "pure natural indirect",
}
_POPULATIONS = {
    "ATE": "everyone",
    "ATT": "{} only",
    "ATC": "{} only",
    "ATO": "overlap-weighted",
    "SATE": "the rows at hand",
    "SATT": "the rows at hand with {}",
}


class Figure(NamedTuple):
    """A figure of the report: ``draw(ax)`` draws it, unless the ``n_rows`` it rests on are few."""

    caption: Note
    draw: Callable[[Any], object]
    n_rows: float
    inches_high: float = 3.6


@dataclass(frozen=True, kw_only=True)
class Details:
    """The parts of the summary and the methods that differ from one estimator to another.

    Attributes
    ----------
    lead, facts : notes
        For the summary: the sentences under its title, and the lines under its tables.
    aim, assumptions, estimation : notes
        For the methods: how they open, what follows the estimands, and what follows the models.
    unadjusted : Note
        What the crude estimates are.
    tables : lists of estimands
        The estimands of each table, if they are not all to be in one.
    counts : table of notes, levels and numbers of rows
        The table of raw counts. By default it has each arm's rows and outcomes.
    flow : pairs of a note and the rows that it counts
        The last steps in the flow of rows. By default there is one: having an outcome.
    selection : DataFrame
        The record of the fits, if its nuisances are to be grouped.
    censored : bool
        Whether outcomes are lost by censoring, which the ``assumptions`` then describe.
    fitted_by_arm : bool
        Whether a user's learner of the outcome was fitted separately in each arm.
    """

    title: Note
    aim: Note
    lead: Sequence[Note | None] = ()
    facts: Sequence[Note] = ()
    assumptions: Sequence[Note | None] = ()
    estimation: Sequence[Note | None] = ()
    unadjusted: Note = field(default_factory=lambda: Note("unadjusted_means"))
    tables: Sequence[Sequence[Estimand]] = ()
    counts: Sequence[Sequence[Any]] = ()
    flow: Sequence[tuple[Note, BoolArray]] = ()
    selection: pd.DataFrame | None = None
    censored: bool = False
    fitted_by_arm: bool = True


def outcome_note(study: Study) -> Note:
    """What follows "the effect on": the outcome's name, or the risk of its event."""
    if study.outcome_levels is None:
        return Note("column", column=study.outcome_name)
    n_events = int(np.nansum(study.outcome))
    return Note(
        "risk_of", event=Level(study.outcome_name, study.outcome_levels[1], n_events, "event")
    )


def bound_range(analysis: Analysis) -> str:
    """The user's own bound in full, and otherwise the lowest and highest to two digits."""
    option, bounds = analysis.call.inference.propensity_bound, analysis.bounds
    if not isinstance(option, str):
        return f"{option:g}"
    return " to ".join(dict.fromkeys(f"{bound:.2g}" for bound in (bounds.min(), bounds.max())))


def truncation_note(analysis: Analysis, subject: Note, share: float | None = None) -> Note:
    """How the probability that ``subject`` names was truncated, and for what ``share`` of rows."""
    if not analysis.bounds.any():
        return Note("no_truncation", subject=subject)
    bound, option = bound_range(analysis), analysis.call.inference.propensity_bound
    automatic = option == "auto" and analysis.study.trial is None
    affected = None if share is None else Note("rows_truncated", share=np.ceil(1e3 * share) / 1e3)
    return Note("truncation", subject=subject, bound=bound, automatic=automatic, affected=affected)


@dataclass(frozen=True)
class Summary:
    """The text about one analysis, or several pooled ones. Counts are always of the first."""

    analyses: Sequence[Analysis]
    wording: Wording

    @property
    def analysis(self) -> Analysis:
        return self.analyses[0]

    @property
    def study(self) -> Study:
        return self.analysis.study

    @property
    def pooled(self) -> bool:
        return len(self.analyses) > 1

    def estimate(self, estimands: Sequence[Estimand]) -> list[Estimate]:
        return [one.estimate for one in estimate(self.analyses, estimands)]

    def n_rows(self, estimand: Estimand) -> float:
        """The fewest rows that any of its means rests on. Only a report needs to know."""
        if not self.wording.private:
            return np.inf
        arms = {arm for mean in estimand.means for arm in (mean.arm, mean.mediator_arm)}
        supports = []
        for one, arm in product(self.analyses, arms):
            supports.append(support(*one.weighted_outcomes(arm, estimand.at)))
            if estimand.at is None:
                # An outlying outcome shows in the mean, even if its row has little weight in it.
                weights = one.study.row_weights * one.informative(arm)
                supports.append(support(one.study.outcome, weights))
        return max(min(supports), 1)

    def outcome(self, estimand: Estimand) -> str:
        """What the estimand is an effect on: a column, or "the risk of" a cause by a time."""
        if estimand.at is None or not isinstance(self.analysis, OverTime):
            return self.wording.name(self.study.outcome_name)
        time, cause, kind = estimand.at
        when, cause = self.analysis.time_level(time), self.analysis.causes.level(cause)
        if kind == "risk" and when.role == "time" and (unit := self.wording.time_unit):
            span = self.wording(replace(when, role=""), "value")
            return f"the {span}-{unit.removesuffix('s')} risk of {self.wording(cause, 'brief')}"
        return "the " + self.wording(Note(kind, cause=cause, time=when))

    def arm(self, arm: int, kind: str = "brief") -> str:
        """The name of one of the arms that are compared. ``kind`` is as for a `Level`."""
        return self.wording(self.analysis.compared.level(arm), kind)

    def effect(self, estimand: Estimand) -> str:
        """As "drug = 1 vs 0 on blood pressure"."""
        arm, reference = self.arm(estimand.arm), self.arm(estimand.reference, "value")
        return f"{arm} vs {reference} on {self.outcome(estimand)}"

    def headline(self, estimand: Estimand) -> str:
        treatment = self.wording.name(self.study.treatment_name)
        return f"Effect of {treatment} on {self.outcome(estimand)}"

    def label(self, estimand: Estimand) -> str:
        """The heading of the estimand's row in a table: its name, and what that means."""
        analysis = self.analysis
        name = estimand.name.ljust(max(map(len, analysis.reported)))
        if estimand.null is None:
            arm, mediator_arm, *_ = estimand.means[0]
            words = "risk" if estimand.of_risks else "mean"
            words += f" under {self.arm(arm)}"
            if mediator_arm != arm:
                words += f", mediators as under {self.arm(mediator_arm, 'value')}"
            return f"{name}  {words}"
        difference = "risk difference" if estimand.of_risks else "difference"
        words = RATIO_WORDS.get(estimand.contrast.ratio or "", difference)
        if "NDE" in analysis.offered:
            noun = words if estimand.contrast.ratio else "effect"
            words = f"{EFFECT_WORDS[estimand.effect]} {noun}"
        if analysis.compared is not self.study or self.study.arms[2:] or estimand.reference:
            words += ", " + " vs ".join(self.arm(arm, "value") for arm in estimand.arms[::-1])
        elif "ATT" in analysis.offered and estimand.name in _POPULATIONS:
            among = estimand.among if isinstance(estimand.among, int) else 0
            words += ", " + _POPULATIONS[estimand.name].format(self.arm(among))
        return f"{name}  {words}"

    def comparison(self) -> str:
        """Which of the study's arms are compared with which, and their sizes."""
        if self.analysis.compared is not self.study:
            return ""
        reference, *others = (
            f"{self.arm(arm)} ({self.wording.count(size, 'row')})"
            for arm, size in enumerate(self.study.arm_sizes)
        )
        return f"We compare {in_words(others)} with {reference}."

    def estimates(self, estimands: Sequence[Estimand], at: Any = None) -> Table:
        """The table of estimates, with a subheading for each horizon other than ``at``."""
        head = headings(self.analysis.level)
        head = [*head, "df", "FMI"] if self.pooled else ["Crude", "Adjusted", *head[1:]]
        table, withheld, section = [["", *head]], self._withheld(estimands), at
        for one, row in zip(estimands, self._cells(estimands), strict=True):
            if one.at != section:
                section, title = one.at, self.outcome(one).removeprefix("the ")
                table.append([capitalised(title), *[""] * len(head)])
            cells = [WITHHELD, *[""] * len(head[1:])] if one in withheld else row
            table.append([("" if one.at == at else "  ") + self.label(one), *cells])
        return table

    def pooling_fact(self) -> list[Fact]:
        if not self.pooled:
            return []
        return [("Pooling", f"{POOLING}. FMI is the fraction of missing information.")]

    def _cells(self, estimands: Sequence[Estimand]) -> Iterator[list[str]]:
        """Each estimand's numbers. Each kind of number has its own rounding."""
        found: list[Any] = self.estimate(estimands)
        kinds = [(one.name if one.contrast.ratio else None, one.of_risks) for one in estimands]
        unadjusted = self.analysis.unadjusted()
        wanted = [one for one in estimands if unadjusted.has_unadjusted(one) and not self.pooled]
        crude = dict(zip(wanted, unadjusted.estimate(wanted), strict=True))
        for estimand, one, kind in zip(estimands, found, kinds, strict=True):
            write = number_format(estimand, compress(found, (other == kind for other in kinds)))
            row = estimate_cells(estimand, one, write)
            if not self.pooled:
                yield [write(crude[estimand].estimate.estimate) if estimand in crude else "", *row]
            elif one.df > 0:
                yield [*row, f"{one.df:,.0f}", f"{one.missing_information:.0%}"]
            else:
                yield [*row, "", ""]

    def _withheld(self, estimands: Sequence[Estimand]) -> set[Estimand]:
        """The estimands that rest on a few rows, or differ from a later time's by a few events."""
        withheld = {one for one in estimands if self.wording.withholds(self.n_rows(one))}
        over_time = defaultdict(list)
        for one in estimands:
            if one.at is not None and self.wording.private:
                over_time[one.name, one.arms, one.at.kind, one.at.cause].append(one)
        for series in over_time.values():
            for arm in series[0].arms:
                events = [self.n_rows(Estimand("EY1", arm, at=one.at)) for one in series]
                withheld.update(compress(series, self.wording.too_close(events)))
        return withheld


@dataclass(frozen=True)
class WriteUp(Summary):
    """The summary of a whole analysis: of these ``estimands``, with the estimator's ``details``."""

    estimands: Sequence[Estimand]
    details: Details

    @cached_property
    def found(self) -> list[Inferred]:
        return estimate(self.analyses, self.estimands)

    @cached_property
    def selection(self) -> pd.DataFrame:
        own = self.details.selection
        return self.analysis.selection() if own is None else own

    @property
    def title(self) -> str:
        return self.wording(self.details.title)

    def lead(self) -> str:
        pooling = event = ""
        if self.pooled:
            pooling = (
                f"Pooled over {len(self.analyses)} imputed data sets. The counts, and the lines on "
                "the fits, are those of the first."
            )
        if self.study.binary_outcome and self.analysis.horizons() == [None]:
            level = replace(outcome_note(self.study).fields["event"], role="")
            event = f"The event is {self.wording(level, 'brief')}."
        return sentences(pooling, self.comparison(), *map(self.wording, self.details.lead), event)

    def tables(self) -> list[Table]:
        """The estimates, and then the raw counts."""
        counts = [
            [self.wording(cell, "brief" if isinstance(cell, Level) else "count") for cell in row]
            for row in self.details.counts
            # Person-time over the length of follow-up can be an arm's exact size.
            if not (self.wording.private and getattr(row[0], "code", None) == "person_time")
        ]
        shown = [own for own in self.details.tables or [self.estimands] if own]
        return [*map(self.estimates, shown), counts or self._outcomes_by_arm()]

    def estimates_note(self) -> str:
        """The report's footnote to the table of estimates."""
        crude, ratios = not self.pooled, any(one.scale == "log" for one in self.estimands)
        return sentences(
            self.wording(self.details.unadjusted) if crude else "",
            "They use the sampling weights." if crude and self.study.weights is not None else "",
            "A ratio's standard error is that of its logarithm." if ratios else "",
        )

    def own_facts(self) -> list[Fact]:
        """A heading and a sentence for each fact that is particular to the design or estimator."""
        notes = [*self.trial_notes(), *self.details.facts]
        return [(HEADINGS[note.code], self.wording(note)) for note in notes]

    def trial_notes(self) -> Iterator[Note]:
        """How a trial was randomised, and what the adjustment gained at the last horizon."""
        study, strata = self.study, self.study.strata_name
        if (trial := study.trial) is None:
            return
        propensity, blocks = Note("observed_propensity", strata=strata is not None), None
        if trial.stated:
            own = [
                Note("chance_of_arm", chance=chance, arm=study.level(arm))
                for arm, chance in enumerate(trial.probabilities[0])
            ]
            chances = Note("chances", chances=own) if trial.uniform else None
            propensity = Note("stated_propensity", chances=chances)
        if strata is not None and not trial.small_blocks:
            blocks = Note("strata_as_covariate")
        elif strata is not None and study.cluster_name == strata:
            blocks = Note("blocks_as_units")
        design = {"cluster": trial.cluster_name, "n": trial.unit.max() + 1, "strata": strata}
        yield Note("randomised", **design, propensity=propensity, blocks=blocks)

        effect = latest([one for one in self.analysis.estimands() if one.name == "ATE"])[0]
        adjusted, crude = (
            estimate(analyses, [effect])[0].error
            for analyses in (self.analyses, [one.unadjusted() for one in self.analyses])
        )
        if adjusted > 0 and crude > 0:
            gain, n_rows = (crude / adjusted) ** 2 - 1, self.n_rows(effect)
            yield Note(
                "precision",
                effect=self.effect(effect),
                adjusted=Statistic(adjusted, n_rows),
                crude=Statistic(crude, n_rows),
                gain=Statistic(abs(gain), n_rows),
                more=round(gain, 2) >= 0,
                uniform=trial.uniform,
            )

    def shared_facts(self) -> Iterator[Fact]:
        """A heading and a sentence for the data, the fits, the inference and the overlap."""
        yield "Data", self._data()
        yield "Fits", describe_models(self.selection)
        yield "Inference", self._inference()
        if isinstance(self.analysis, ArmAnalysis) and not self.study.weights_are_known:
            yield "Overlap", self._overlap(self.analysis)
        yield from self.pooling_fact()

    def widening(self) -> str:
        """As "by up to 5%", if standard errors were widened to allow for the fits' own error."""
        most = max(one.widening for one in self.found)
        return f"by up to {np.ceil(100 * most):.0f}%" if most > 0 else ""

    def degrees_of_freedom(self, df: float) -> str:
        """With no clusters they nearly equal the number of rows, so a report rounds them too."""
        return self.wording.count(df) if self.study.cluster is None else f"{df:,.0f}"

    def _outcomes_by_arm(self) -> Table:
        """Each arm's rows and outcomes as they were counted, with no weights."""
        study, wording = self.study, self.wording
        write = rounding(float(np.nanstd(study.outcome)), digits=3)
        percent = rounding(min(100 * float(np.nanmean(study.outcome)), 1.0))
        heading = "Events (%)" if study.binary_outcome else "Mean (SD)"
        if study.weights is not None:
            heading += ", unweighted"
        table = [["", "Rows", "With an outcome", heading]]
        for arm, size in enumerate(study.arm_sizes):
            y = study.outcome[(study.arm == arm) & study.observed]
            cell = f"{write(y.mean())} ({write(y.std(ddof=1))})"
            if study.binary_outcome:
                share = wording.share(y.mean(), len(y))
                cell = f"{wording.count(y.sum())} ({percent(100 * share)})"
            sizes = map(wording.count, (size, len(y)))
            table.append([wording(study.level(arm), "brief"), *sizes, wording.protect(cell, y)])
        return [[*row[:2], row[3]] for row in table] if study.observed.all() else table

    def _data(self) -> str:
        study, count = self.study, self.wording.count
        parts = [
            count(len(study.arm), study.unit),
            counted(study.covariate_frame.shape[1], "covariate"),
        ]
        if study.binary_outcome:
            parts.append(count(int(np.nansum(study.outcome)), "event"))
        if n_missing := int(np.sum(~study.observed)):
            parts.append(f"{count(n_missing, 'missing outcome')}, assumed missing at random")
        return "; ".join([*parts, *self.sampling()]) + "."

    def sampling(self) -> Iterator[str]:
        """How the rows were weighted, grouped and stratified."""
        study, name = self.study, self.wording.name
        if study.weights is not None:
            yield f"weighted by {name(study.weights_name)}"
        if study.cluster is not None:
            clusters = counted(study.cluster.max() + 1, "cluster")
            by = "identical rows" if study.cluster_name is None else name(study.cluster_name)
            yield f"grouped in {clusters} of {by}"
        if study.strata_name is not None and study.trial is None:
            yield f"stratified by {name(study.strata_name)}"

    def _inference(self) -> str:
        analysis, n_folds = self.analysis, self.analysis.n_folds
        if (analysis.repeats[0].selection["member"] == GIVEN).all():
            parts = ["All fits were supplied"]
        else:
            folds = f"Cross-fitted in {n_folds} folds {describe_folds(self.study)}"
            parts = [folds if n_folds > 1 else "Not cross-fitted"]
            if len(analysis.repeats) > 1:
                parts.append(f"{analysis.over_repeats} of {len(analysis.repeats)} repeats")
        parts.append(f"standard errors from {describe_variance(analysis.design)}")
        if wider := self.widening():
            parts.append(f"widened {wider} for the fits' own error")
        last = latest(self.estimands)
        main = next((one for one in last if one.null is not None), last[0])
        if (df := estimate(self.analyses, [main])[0].df) < np.inf:
            parts.append(f"t quantiles with {self.degrees_of_freedom(df)} degrees of freedom")
            if analysis.design.method == "auto" or self.pooled:
                parts[-1] += f" for the {main.name}"
        return "; ".join(parts) + "."

    def _overlap(self, analysis: ArmAnalysis) -> str:
        table, study = analysis.overlap(), self.study
        sizes = (
            f"{self.wording.count(size)} ({self.wording(study.level(arm), 'value')})"
            for arm, size in enumerate(table["effective_size"])
        )
        whose = "" if study.observed.all() else " of the rows with an outcome"
        subject = "Propensity scores were"
        if analysis.smoothed:
            subject = "Weights were smoothed. For standard errors, propensity scores were"
        return (
            f"{subject} truncated at {bound_range(self.analysis)}, which affected "
            f"{table['share_at_bound'].max():.1%} of rows in the worst arm. Effective "
            f"sizes{whose}: {', '.join(sizes)}."
        )
