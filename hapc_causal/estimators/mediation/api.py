"""`mediation_tmle`, and the result that it returns."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hapc_causal._runtime.memory import explained_memory_errors
from hapc_causal._runtime.warnings import warn
from hapc_causal.causal.call import Call, read_options
from hapc_causal.causal.estimands import Estimand
from hapc_causal.causal.folds import assign_folds
from hapc_causal.causal.sensitivity import e_value
from hapc_causal.causal.weights import effective_size, propensity_bounds
from hapc_causal.checks.positivity import LEAST_EFFECTIVE_SHARE, MOST_AT_BOUND
from hapc_causal.checks.reliability import design_cautions, outcome_cautions, sparse_subgroup
from hapc_causal.data.notes import Note, Statistic
from hapc_causal.estimators.mediation.analysis import MediationAnalysis, Proportion, proportion
from hapc_causal.estimators.mediation.nuisances import fit_mediation, read_mediation
from hapc_causal.report.diagnostics import WeightingDiagnostics
from hapc_causal.report.html_report import e_value_table
from hapc_causal.report.result import ForestResult
from hapc_causal.report.summary import Details, outcome_note, truncation_note
from hapc_causal.report.tables import Table


def mediation_cautions(analysis: MediationAnalysis) -> list[Note]:
    found = design_cautions(analysis) + _poor_mediator_overlap(analysis)
    return found + outcome_cautions(analysis, "weights_and_influence()")


def _poor_mediator_overlap(analysis: MediationAnalysis) -> list[Note]:
    """Poor overlap in the mediators, beyond any that the covariates have."""
    study, table = analysis.study, analysis.mediator_overlap()
    # Mediators that say nothing more of the arm leave only the covariates' overlap.
    plain = analysis.without_mediators().mediator_overlap()
    sizes = [effective_size(study.row_weights[analysis.informative(arm)]) for arm in table["arm"]]
    many_at_bound = table["share_at_bound"] > plain["share_at_bound"] + 2 * MOST_AT_BOUND
    few_effective = table["effective_size"] < np.minimum(
        LEAST_EFFECTIVE_SHARE * np.array(sizes), plain["effective_size"] / 2
    )
    failing = table[many_at_bound | few_effective].sort_values("share_at_bound")
    if failing.empty:
        return []
    # Any two arms can be compared, but the summary compares each with the reference.
    reported = failing[(failing["arm"] == 0) | (failing["mediators_of"] == 0)]
    worst = (failing if reported.empty else reported).iloc[-1]
    arm = int(worst["arm"])
    caution = Note(
        "poor_mediator_overlap",
        mediators=analysis.mediators,
        share=worst["share_at_bound"],
        other=study.level(int(worst["mediators_of"])),
        arm=study.level(arm),
        n=analysis.informative(arm).sum(),
        effective_size=worst["effective_size"],
        unaffected=study.level(0) if reported.empty else None,
    )
    return [caution]


class MediationDiagnostics(WeightingDiagnostics):
    """Checks of the overlap between the arms: in the covariates, and in the mediators."""

    def mediator_overlap(self) -> pd.DataFrame:
        """Summarise the weights that give one arm the mediators of another.

        Returns
        -------
        DataFrame
            For each ``arm`` weighted to the ``mediators_of`` another: the ``share_at_bound`` of
            that other's rows, whose mediators hardly occur in the arm; the arm's
            ``effective_size``; and the ``largest_weight_share`` that one of its rows has.
        """
        table = self._mean(MediationAnalysis.mediator_overlap, "arm", "mediators_of")
        labels = self._analyses[0].study.labels
        return table.assign(arm=labels(table["arm"]), mediators_of=labels(table["mediators_of"]))


class MediationResult(ForestResult):
    """The estimates of :func:`mediation_tmle`.

    ``result[estimand]`` is an :class:`Estimate`. The total effect "ATE" is "NDE" plus "NIE", and
    also "TNDE" plus "PNIE". "EY0" and "EY1" are the arms' means; "EY10" is the treated mean with
    the reference's mediators, and "EY01" the reverse. A yes/no outcome also has "RR" and "OR", and
    their factors "NDE_RR", "NIE_OR" and so on; an outcome of 0 or more has "MR" likewise. With
    several arms, name one: ``result["NIE", level]``.

    The result holds a copy of the analysed rows, and so does its pickle.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from hapc_causal import mediation_tmle
    >>> rng = np.random.default_rng(0)
    >>> df = pd.DataFrame({"a": rng.integers(2, size=400)})
    >>> df["m"] = rng.binomial(1, 0.25 + 0.5 * df["a"])
    >>> df["y"] = df["a"] + 2 * df["m"] + rng.normal(0, 0.1, 400)
    >>> round(mediation_tmle(df, "a", "m", "y", []).proportion_mediated().estimate, 1)
    0.5
    """

    @property
    def diagnostics(self) -> MediationDiagnostics:
        """Tables and plots for checking the analysis; see :class:`MediationDiagnostics`."""
        return MediationDiagnostics(self._analyses, self._wording)

    def proportion_mediated(self, estimand: Any = "NIE") -> Proportion:
        """Estimate the indirect effect's share of the total effect.

        If the total effect's interval holds 0, the share could be any number. It is then withheld,
        as NaN, with a warning that says so.

        Parameters
        ----------
        estimand : str or (str, level), default="NIE"
            "NIE" or "PNIE".

        Returns
        -------
        Proportion
            The ``estimate`` and Fieller's ``ci``, which may reach outside 0 to 1.
        """
        found = proportion(self._analyses, self._find(estimand, ["NIE", "PNIE"]))
        if found.withheld:
            warn("proportion_withheld", f"The proportion mediated is NaN. {found.withheld}")
        return found

    _subgroup_cautions = staticmethod(sparse_subgroup)

    def _plotted(self) -> list[str]:
        return ["ATE", "NDE", "NIE"]

    def _details(self, estimands: Sequence[Estimand]) -> Details:
        analysis, study, parts = self._analysis, self._analysis.study, self._parts(estimands)
        mediators, overlap = analysis.mediators, analysis.mediator_overlap()
        note = partial(
            Note, treatment=study.treatment_name, mediators=mediators, several=len(mediators) > 1
        )
        smallest = overlap.groupby("arm")["effective_size"].min()
        sizes = [Note("size_of_arm", n=n, arm=study.level(k)) for k, n in enumerate(smallest)]
        share = max(table["share_at_bound"].max() for table in (analysis.overlap(), overlap))
        return Details(
            title=note("mediation_title", outcome=study.outcome_name),
            aim=note("mediation_aim", outcome=outcome_note(study)),
            lead=[note("decomposition")],
            facts=[
                *(self._proportion_note(one) for one in parts if one.name == "NIE"),
                Note("mediation_assumptions"),
                Note("mediation_e_values", effects=list(map(self._e_value_note, parts))),
                Note("mediator_overlap", sizes=sizes),
            ],
            assumptions=[Note("natural_effects"), Note("mediation_assumptions")],
            estimation=[
                truncation_note(analysis, Note("inverse_of_weight"), share),
                Note("fieller"),
            ],
            unadjusted=Note("unadjusted_total"),
        )

    def _sensitivity(self, effects: Sequence[Estimand]) -> tuple[Table, str]:
        return e_value_table(self._summary, self._parts(effects))

    def _parts(self, estimands: Sequence[Estimand]) -> list[Estimand]:
        """The NDE and the NIE of each pair of arms that these compare."""
        pairs = dict.fromkeys((one.arm, one.reference) for one in self._effects_among(estimands))
        return [self._analysis.estimand(name, *pair) for pair in pairs for name in ("NDE", "NIE")]

    def _which_arms(self, effect: Estimand) -> Note | None:
        study = self._analysis.study
        if len(study.arms) == 2:
            return None
        return Note("of_arms", arm=study.level(effect.arm), reference=study.level(effect.reference))

    def _proportion_note(self, effect: Estimand) -> Note:
        found, arms = proportion(self._analyses, effect), self._which_arms(effect)
        if found.withheld:
            return Note("proportion_withheld", arms=arms, reason=found.withheld)
        n_rows = self._summary.n_rows(effect)
        share, lower, upper = (Statistic(one, n_rows) for one in (found.estimate, *found.ci))
        outside = found.ci[0] < 0 or found.ci[1] > 1
        return Note("proportion", arms=arms, share=share, lower=lower, upper=upper, outside=outside)

    def _e_value_note(self, effect: Estimand) -> Note:
        note = partial(Note, name=effect.name, arms=self._which_arms(effect))
        if np.isnan(self._estimate([effect.as_risk_ratio()])[0].estimate):
            return note("undefined_e_value")
        found, n_rows = e_value(self._analyses, effect), self._summary.n_rows(effect)
        return note(
            "e_value", estimate=Statistic(found.estimate, n_rows), ci=Statistic(found.ci, n_rows)
        )


@explained_memory_errors()
def mediation_tmle(
    df: Any,
    A: Hashable,
    M: Any,
    Y: Hashable,
    W: Any,
    *,
    learner: str = "library",
    outcome_learner: Any = None,
    propensity_learner: Any = None,
    observation_learner: Any = None,
    max_degree: int | str | None = "auto",
    extensions: str | Sequence[str] = "auto",
    n_folds: int | str = 5,
    n_repeats: int = 1,
    weights: Hashable | None = None,
    cluster: Hashable | None = None,
    strata: Hashable | None = None,
    trial: Any = False,
    reference: Any = None,
    outcome_reference: Any = None,
    missing_covariates: str = "auto",
    allow: str | Sequence[str] = (),
    propensity_bound: float | str = "auto",
    variance: str = "auto",
    level: float = 0.95,
    random_state: Any = 0,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
) -> MediationResult:
    """Split an effect into the part that passes through mediators, and the rest.

    The natural direct and indirect effects are causal if ``W`` holds every confounder of the
    treatment, and every common cause of the mediators and the outcome, and if the treatment affects
    none of those causes.

    Parameters
    ----------
    df : pandas or polars DataFrame of shape (n_rows, n_columns)
        The data. It is not changed.
    A : column name
        The treatment, with two arms or several.
    M : column name or list of them
        The mediators, taken jointly: numbers, text, categories or dates, with no gaps.
    Y : column name
        The outcome, continuous or binary. Its gaps are assumed missing at random, given ``A``,
        ``M`` and ``W``.
    W : column name or list of them
        The covariates, all from before the treatment.
    learner : {"library", "pchal", "pchar"}, default="library"
        What fits every nuisance, as in :func:`tmle`.
    outcome_learner : scikit-learn estimator, default=None
        Fits instead, separately in each arm, the outcome and then the mean of that fit given ``W``.
        A classifier must take ``sample_weight``.
    propensity_learner : scikit-learn classifier, default=None
        Fits the treatment instead, with and without the mediators.
    observation_learner : scikit-learn classifier, default=None
        Fits whether the outcome is observed instead.
    max_degree, extensions
        As in :func:`tmle`.
    n_folds : int or "auto", default=5
        Folds for cross-fitting. "auto" is the rule of :func:`tmle`.
    n_repeats : int, default=1
        Splits into folds, up to 200. The estimate is their mean, so that the parts still add up.
    weights, cluster, strata, trial, reference, outcome_reference, missing_covariates, allow
        As in :func:`tmle`.
    propensity_bound : float or "auto", default="auto"
        No weight is more than one over this. "auto" is the rule of :func:`tmle`.
    variance, level, random_state, n_jobs, progress
        As in :func:`tmle`.

    Returns
    -------
    MediationResult
        The estimates and their diagnostics. Print it for a summary.

    Warns
    -----
    HAPCWarning
        If rows were dropped, values were recoded, the mediators nearly reveal the arm, or the
        interval is otherwise in doubt.

    Notes
    -----
    Four models are cross-fitted: the outcome given the mediators; the mean of that fit in each arm,
    given the covariates; and the propensity, with and without the mediators. The ratio of the
    mediators' densities is a ratio of those propensities' odds. The two regressions are fluctuated
    in turn. The estimates are consistent if both propensities are right, or both regressions, or
    the outcome's regression and the propensity without the mediators.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from hapc_causal import mediation_tmle
    >>> rng = np.random.default_rng(0)
    >>> df = pd.DataFrame({"age": rng.uniform(20, 80, 600)})
    >>> df["treated"] = rng.uniform(0, 100, 600) < df["age"]
    >>> df["weight"] = df["treated"] / 2 + df["age"] / 50 + rng.normal(size=600)
    >>> df["y"] = 2 * df["treated"] + 2 * df["weight"] + rng.normal(size=600)
    >>> result = mediation_tmle(df, "treated", "weight", "y", ["age"])
    >>> round(result["NDE"].estimate), round(result["NIE"].estimate)
    (2, 1)
    """
    reading, splitting, fitting, inference = read_options(locals())

    study, mediators = read_mediation(df, A, M, Y, W, reading)
    bounds = propensity_bounds(study, propensity_bound)
    repeats = list(fit_mediation(study, mediators, assign_folds(study, splitting), fitting))
    call = Call.of("mediation_tmle", fitting, inference)
    analysis = MediationAnalysis(study, repeats, bounds, call, mediators.names)
    return MediationResult._checked(analysis, mediation_cautions)
