"""The methods paragraph of any analysis."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from hapc_causal.causal.analysis import OverTime, estimate
from hapc_causal.causal.estimands import MEANS, Estimand
from hapc_causal.causal.nuisances import GIVEN
from hapc_causal.data.notes import counted, plural
from hapc_causal.data.predictions import prediction_keys
from hapc_causal.hal.nuisance_fitter import fitted_row_count
from hapc_causal.report import fits
from hapc_causal.report.summary import EFFECT_WORDS, POOLING, RATIO_WORDS, Details, Summary
from hapc_causal.report.wording import in_words, sentences

_ESTIMANDS = {
    "ATE": "the average treatment effect (ATE)",
    "ATT": "the average effect on the treated (ATT)",
    "ATC": "the average effect on the controls (ATC)",
    "ATO": "the overlap-weighted average effect (ATO; {source})",
    "SATE": "the sample average treatment effect (SATE)",
    "SATT": "the sample average effect on the treated (SATT)",
}
_NUISANCES = {
    "outcome": "the outcome",
    "nested outcome": "the mean of that fit given the covariates",
    "propensity": "the propensity",
    "mediated propensity": "the propensity given the mediators",
    "exposure": "the mean of the exposure's normal score",
    "observation": "the probability of having an outcome",
    "hazard": "the hazard of each cause",
    "censoring": "censoring",
    "event hazard": "the hazard of each event",
    "censoring hazard": "the hazard of censoring",
    "entry hazard": "the hazard of entry",
}
# The longest opening paragraph that a clinical journal would print.
_MOST_WORDS = 170
_FITTED_BY_ARM = ("outcome", "observation", "nested outcome", "hazard", "censoring")
# These have a solver of their own, which does not tune by cross-validation.
_SURVIVAL_HAZARDS = ("event hazard", "censoring hazard", "entry hazard")


class Methods(Summary):
    """Each private method writes the sentences on one topic, or nothing if it does not apply."""

    def paragraphs(self, estimands: Sequence[Estimand], details: Details) -> list[str]:
        """A short paragraph for the paper itself, and the rest for its supplement."""
        wording, selection = self.wording, self.selection(details)
        aim, comparisons = wording(details.aim), self._comparisons(estimands)
        estimand_list, *definitions = self._estimands(estimands)
        opening = [aim, comparisons, estimand_list, self._approach(selection), self._covariates()]
        opening.append(self._assumptions(details))
        # Lists can be of any length. They move to the supplement, longest first, to make room.
        overflow = []
        for text in sorted([comparisons, estimand_list, self._covariates()], key=len, reverse=True):
            if len(sentences(*opening).split()) > _MOST_WORDS:
                opening.remove(text)
                overflow.append(text)
        supplement = sentences(
            *overflow,
            *map(wording, self.trial_notes()),
            *definitions,
            *map(wording, details.assumptions),
            self._imputation(),
            *self._rows(),
            "" if details.censored else self._missing_outcomes(),
            self._sampling(),
            *self._models(selection, details.fitted_by_arm),
            *self._approximations(selection),
            self._folds(selection),
            *map(wording, details.estimation),
            *self._intervals(estimands),
            self._software(),
        )
        return [" ".join(text.split()) for text in (sentences(*opening), supplement)]

    def _approach(self, selection: pd.DataFrame) -> str:
        """Who was analysed and how, in a few words."""
        study, over_time = self.study, self.study.unit == "person"
        size = self.wording.count(len(study.arm), "person" if over_time else "observation")
        covariates = counted(study.covariate_frame.shape[1], "covariate")
        if study.trial is not None:
            size += " from a randomised trial"
        text = f"We analysed {size}, adjusting for {'their history' if over_time else covariates}"
        external = selection.groupby("nuisance").filter(fits.is_external)["member"].unique()
        models = ["predictions made elsewhere" if name == GIVEN else name for name in external]
        if fits.used_covariates(selection):
            models.insert(0, "highly adaptive principal-component regression (Wang et al., 2026)")
        if models:
            text += f" with {in_words(models)}"
        design = {"weights": study.weights, "clusters": study.cluster, "strata": study.strata_name}
        if study.trial is not None:
            design = {"weights": study.weights}
        if parts := [name for name, given in design.items() if given is not None]:
            text += f", and allowing for sampling {in_words(parts)}"
        if self.pooled:
            text += f", and pooled the estimates from {len(self.analyses)} imputed data sets"
        return f"{text}."

    def _assumptions(self, details: Details) -> str:
        trial = self.study.trial is not None
        assumed = [] if trial else ["no unmeasured confounding"]
        if "NDE" in self.analysis.offered:
            of_what = "the mediators" if trial else "the treatment or the mediators"
            assumed = [f"no unmeasured confounding of {of_what}"]
            assumed.append("no mediator-outcome confounder that the treatment affects")
        assumed += ["positivity"] if assumed else []
        assumed += ["consistency", "no interference"]
        if details.censored:
            assumed.append("censoring at random given the observed data")
        if self.pooled or not (details.censored or self.study.observed.all()):
            assumed.append("data missing at random")
        return (
            f"A causal interpretation assumes {in_words(assumed)}. We report "
            f"{100 * self.analysis.level:g}% confidence intervals."
        )

    def _imputation(self) -> str:
        if not self.pooled:
            return ""
        return (
            f"Missing values were multiply imputed. We analysed each of {len(self.analyses)} "
            f"completed data sets in the same way, and pooled the estimates by {POOLING}. The "
            "counts and fits described are those of the first, and the intervals the pooled ones."
        )

    def _comparisons(self, estimands: Sequence[Estimand]) -> str:
        level = self.analysis.compared.level
        compared: dict[str, dict[str, None]] = {}
        for one in estimands:
            if one.null is not None:
                reference, arm = (self.wording(level(arm), "brief") for arm in one.arms)
                compared.setdefault(reference, {})[arm] = None
        if not compared:
            return ""
        text = in_words(
            f"{in_words(arms)} with {reference}" for reference, arms in compared.items()
        )
        if sum(map(len, compared.values())) > 1:
            text += ", with no adjustment for multiple comparisons"
        return f"We compared {text}."

    def _estimands(self, estimands: Sequence[Estimand]) -> Iterator[str]:
        arms = self.analysis.compared
        measure = "risk" if any(one.of_risks for one in estimands) else "mean"
        if len({one.of_risks for one in estimands}) > 1:
            measure = "risk and the restricted mean time"
        source = "Li and Li, 2019" if arms.arms[2:] else "Li et al., 2018"
        kinds = []
        if means := dict.fromkeys(one.arm for one in estimands if one.name in MEANS):
            levels = (self.wording(arms.level(arm), "brief") for arm in means)
            every = arms is self.study and len(means) == len(arms.arms)
            kinds.append(f"the {measure} under {'each arm' if every else in_words(levels)}")
        for one in estimands:
            if one.name in ("EY10", "EY01"):
                kinds.append(f"the {measure} under one arm with the mediators as under another")
            elif one.null is not None and "NDE" in self.analysis.offered:
                kinds.append(f"the {EFFECT_WORDS[one.effect]} effect ({one.effect})")
            elif one.null == 0:
                kinds.append(_ESTIMANDS[one.name].format(source=source))
        ratios = (one.contrast.ratio for one in estimands)
        kinds += [f"the marginal {RATIO_WORDS[ratio]}" for ratio in ratios if ratio]
        kinds = list(dict.fromkeys(kinds))
        when = ""
        if isinstance(self.analysis, OverTime) and estimands[0].at:
            times = dict.fromkeys(self.analysis.time_level(one.at.time) for one in estimands)
            when = f", at {self.wording(list(times))}"
        yield f"The estimand{'s were' if kinds[1:] else ' was'} {in_words(kinds)}{when}."
        if measures := {"risks" if one.of_risks else "means" for one in estimands if one.null == 0}:
            yield f"Average effects are differences in {' or '.join(sorted(measures))}."
        if any(one.contrast.in_sample for one in estimands):
            yield (
                "A sample effect is the mean conditional effect of the analysed rows, given their "
                "covariates. Its interval uses only the weighted residuals' part of the influence "
                "curve, and does not extend to a wider population."
            )

    def _covariates(self) -> str:
        names = list(map(self.wording.name, self.study.covariate_frame))
        noun = "baseline covariate" if self.study.unit == "person" else "covariate"
        if not names:
            return f"There were no {noun}s."
        return f"The {noun}{'s were' if names[1:] else ' was'} {in_words(names)}."

    def _rows(self) -> Iterator[str]:
        """The rows that were dropped and why, and those that lack a covariate."""
        study, wording, count = self.study, self.wording, self.wording.count
        given = count(len(study.kept), study.unit)
        if study.dropped:
            dropped = in_words(f"{count(n)} {wording(reason)}" for reason, n in study.dropped)
            yield f"Of {given} we dropped {dropped}. That left {count(len(study.arm))}."
        else:
            yield f"All {given} were analysed."
        missing = study.covariate_frame.isna()
        if n_incomplete := missing.any(axis=1).sum():
            gaps = (f"{wording.name(name)} in {count(n)}" for name, n in missing.sum().items() if n)
            kept = count(n_incomplete, study.unit)
            yield f"We kept the {kept} with a missing covariate ({in_words(gaps)})."

    def _missing_outcomes(self) -> str:
        study = self.study
        if not study.observed.all():
            mediators = ", the mediators" if "NDE" in self.analysis.offered else ""
            missing = self.wording.count(int(np.sum(~study.observed)), "row")
            return (
                f"The outcome was missing in {missing}. We kept such rows, assumed the outcome "
                f"missing at random given the treatment{mediators} and the covariates, and "
                "weighted by the inverse of the probability of having one."
            )
        if not self.pooled:
            return "No outcome was missing."
        first, *others = (np.sort(one.study.outcome) for one in self.analyses)
        if all(np.array_equal(first, other) for other in others):
            return "The completed data sets had no missing outcome."
        return "Missing outcomes were among the values imputed."

    def _sampling(self) -> str:
        study, name, parts = self.study, self.wording.name, []
        if study.weights is not None:
            parts.append(f"weighted by {name(study.weights_name)}")
        if study.cluster is not None:
            clusters = counted(study.cluster.max() + 1, "cluster")
            by = "identical rows" if study.cluster_name is None else name(study.cluster_name)
            parts.append(f"grouped in {clusters} ({by})")
        if study.strata_name is not None and study.trial is None:
            parts.append(f"stratified by {name(study.strata_name)}")
        known = "" if study.weights is None else " The sampling weights were treated as known."
        return f"The {plural(study.unit)} were {in_words(parts)}.{known}" if parts else ""

    def _models(self, selection: pd.DataFrame, by_arm: bool) -> Iterator[str]:
        """What fitted each nuisance."""
        by_nuisance = selection.groupby("nuisance", sort=False)
        tables = {str(name): table for name, table in by_nuisance if name in _NUISANCES}
        own = {name: table for name, table in tables.items() if not fits.is_external(table)}
        if hazards := {name: own.pop(name) for name in _SURVIVAL_HAZARDS if name in own}:
            yield from self._own_hazards(hazards)
        if own:
            yield from self._own_models(own)
        by_learner: dict[str, list[str]] = {}
        for name, table in tables.items():
            if fits.is_external(table):
                by_learner.setdefault(table["member"].iloc[0], []).append(name)
        for learner, names in by_learner.items():
            yield self._external_models(learner, names, by_arm)
        given, study = self.analysis.call.given, self.study
        for name in (name for name in tables if name in _FITTED_BY_ARM and given):
            keys = prediction_keys(name, len(study.arms))
            arms = [study.level(arm) for key, arm in keys.items() if key in given]
            if 0 < len(arms) < len(keys):
                supplied = f"supplied predictions of {_NUISANCES[name]}"
                yield f"Under {self.wording(arms)}, {supplied} were used instead."

    def _external_models(self, learner: str, names: Sequence[str], by_arm: bool) -> str:
        subject = in_words(_NUISANCES[name] for name in names)
        if learner == GIVEN:
            return f"Predictions of {subject} were made elsewhere and supplied."
        text = f"We modelled {subject} with {learner}"
        apart = [_NUISANCES[name] for name in names if name in _FITTED_BY_ARM + _SURVIVAL_HAZARDS]
        if by_arm and apart:
            text += ", separately in each arm"
            if len(apart) < len(names):
                text += f" for {in_words(apart)}"
        if set(names) & set(_SURVIVAL_HAZARDS):
            text += ". Hazards were fitted to a row for each person and period"
        return f"{text}."

    def _own_hazards(self, tables: dict[str, pd.DataFrame]) -> Iterator[str]:
        for name, table in tables.items():
            if not fits.used_covariates(table):
                yield f"We modelled {_NUISANCES[name]} with no covariates."
        tables = {name: table for name, table in tables.items() if fits.used_covariates(table)}
        if not tables:
            return
        selection = pd.concat(tables.values())
        yield (
            f"We modelled {in_words(_NUISANCES[name] for name in tables)} by "
            f"{fits.family(selection)}. These fits were logistic, with effects that could vary "
            "with the arm and with time, and penalties chosen by marginal likelihood."
        )
        yield fits.additions(selection)
        if "event hazard" in tables:
            yield "The fit of each event's hazard was undersmoothed."

    def _own_models(self, tables: dict[str, pd.DataFrame]) -> Iterator[str]:
        spec, selection = self.analysis.call.spec, pd.concat(tables.values())
        subject = in_words(_NUISANCES[name] for name in tables)
        if not fits.used_covariates(selection):
            yield f"We modelled {subject} with no covariates."
            return
        yield f"We modelled {subject} by {fits.family(selection)}."
        yield fits.additions(selection)
        yield fits.order_rule(spec.max_degree)
        if "stacking" in spec.extensions:
            yield (
                "The fits were tuned by cross-validation, and stacked by the risk of their "
                "out-of-sample predictions (super learner; van der Laan et al., 2007)."
            )
        else:
            yield "The best fit in each training set was chosen by cross-validation."
        leaders = (f"for {_NUISANCES[name]}, {fits.leader(own)}" for name, own in tables.items())
        yield f"The member with the most weight was: {'; '.join(leaders)}."
        if "nested outcome" in tables or ("outcome" in tables and not self.study.weights_are_known):
            yield "The outcome's fit was undersmoothed."
        if (n_fitted := fitted_row_count(len(self.study.arm))) < len(self.study.arm):
            yield f"These fits were trained within a random sample of about {n_fitted:,} rows."
        if self.analysis.repeats[0].winsorised:
            yield "In these fits, far-outlying covariates were winsorised."

    def _approximations(self, selection: pd.DataFrame) -> Iterator[str]:
        """How the package's own fits handled a large sample, and missing covariates."""
        if not fits.used_covariates(selection):
            return
        if self.analysis.repeats[0].low_rank:
            yield "Kernels were approximated on a sample of the rows."
        if self.study.covariate_frame.isna().any(axis=None):
            yield (
                "In the package's fits, a missing covariate (or each indicator of a missing label) "
                "was replaced by its median, with an indicator of being missing."
            )

    def _folds(self, selection: pd.DataFrame) -> str:
        given = selection["member"] == GIVEN
        n_folds, n_repeats = (selection[name].nunique() for name in ("fold", "repeat"))
        if given.all():
            return ""
        if n_folds == 1:
            return "The models were not cross-fitted: they predicted their own training rows."
        targeted = self.analysis.call.estimator.endswith("tmle")
        source = "Zheng and van der Laan, 2011" if targeted else "Chernozhukov et al., 2018"
        text = (
            f"The {'other ' if given.any() else ''}models were cross-fitted ({source}) in "
            f"{n_folds} folds {fits.describe_folds(self.study)}."
        )
        if n_repeats > 1:
            text += (
                f" We report the {self.analysis.over_repeats} over {n_repeats} splits into folds, "
                "and its variance includes their spread."
            )
        return text

    def _intervals(self, estimands: Sequence[Estimand]) -> Iterator[str]:
        design, found = self.analysis.design, estimate(self.analyses, estimands)
        source = " (Bell and McCaffrey, 2002)" if design.method == "auto" else ""
        yield f"Standard errors came from {fits.describe_variance(design)}{source}."
        text = "normal quantiles"
        if dfs := [one.df for one in found if one.df < np.inf]:
            ends = dict.fromkeys(map(self.degrees_of_freedom, (min(dfs), max(dfs))))
            text = f"t quantiles with {' to '.join(ends)} degrees of freedom"
        scales = []
        if any(one.scale == "log" for one in estimands):
            scales.append("the log scale for ratios")
        if any(one.scale == "logit" for one in estimands) and design.method != "influence":
            scales.append("the logit scale for risks")
        if scales:
            text += f", on {in_words(scales)}"
        yield f"The {100 * self.analysis.level:g}% confidence intervals used {text}."
        if any(one.exact_weight for one in found):
            yield (
                "Where events were few, intervals and p-values came from exact limits on the "
                "effective sample size (Korn and Graubard, 1998), combined for contrasts (Zou and "
                "Donner, 2008)."
            )
        strata = design.unit_strata
        if strata is not None and (n_single := np.sum(np.bincount(strata) == 1)):
            unit = "row" if design.cluster is None else "cluster"
            yield (
                f"In the {n_single:,} {'stratum' if n_single == 1 else 'strata'} with a single "
                f"{unit}, it was compared with the mean of all {unit}s."
            )
        if wider := self.widening(estimands):
            yield f"Standard errors were widened {wider}, for the bias that the fits could leave."

    def _software(self) -> str:
        versions, seeds = self.analysis.call.versions, [one.call.seed for one in self.analyses]
        seeded = f"seed {seeds[0]}"
        if len(set(seeds)) > 1:
            in_a_row = len(seeds) > 2 and (np.diff(seeds) == 1).all()
            listed = f"{seeds[0]} to {seeds[-1]}" if in_a_row else in_words(map(str, seeds))
            seeded = f"seeds {listed}, in the order of the data sets"
        return (
            f"We used hapc_causal {versions['hapc_causal']} in Python {versions['Python']}, with "
            f"the random {seeded}."
        )
