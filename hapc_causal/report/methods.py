"""The methods paragraph of any analysis."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from hapc_causal.causal.analysis import OverTime
from hapc_causal.causal.estimands import MEANS
from hapc_causal.causal.nuisances import GIVEN
from hapc_causal.data.notes import counted, plural
from hapc_causal.data.predictions import prediction_keys
from hapc_causal.hal.nuisance_fitter import fitted_row_count
from hapc_causal.report import fits
from hapc_causal.report.summary import EFFECT_WORDS, POOLING, RATIO_WORDS, WriteUp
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


def _subject(nuisances: Sequence[str]) -> str:
    return in_words(_NUISANCES[name] for name in nuisances)


class Methods(WriteUp):
    """Each private method writes the sentences on one topic, or nothing if it does not apply."""

    def paragraphs(self) -> list[str]:
        """A short paragraph for the paper itself, and the rest for its supplement."""
        wording, details = self.wording, self.details
        comparisons, covariates = self._comparisons(), self._covariates()
        estimand_list, *definitions = self._estimands()
        opening = [wording(details.aim), comparisons, estimand_list, self._approach(), covariates]
        opening.append(self._assumptions())
        # Lists can be of any length. They move to the supplement, longest first, to make room.
        overflow = []
        for text in sorted([comparisons, estimand_list, covariates], key=len, reverse=True):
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
            *self._models(),
            *self._approximations(),
            self._folds(),
            *map(wording, details.estimation),
            *self._intervals(),
            self._software(),
        )
        return [" ".join(text.split()) for text in (sentences(*opening), supplement)]

    def _approach(self) -> str:
        """Who was analysed and how, in a few words."""
        study, over_time = self.study, self.study.unit == "person"
        size = self.wording.count(len(study.arm), "person" if over_time else "observation")
        covariates = counted(study.covariate_frame.shape[1], "covariate")
        if study.trial is not None:
            size += " from a randomised trial"
        text = f"We analysed {size}, adjusting for {'their history' if over_time else covariates}"
        external = self.selection.groupby("nuisance").filter(fits.is_external)["member"].unique()
        models = ["predictions made elsewhere" if name == GIVEN else name for name in external]
        if fits.used_covariates(self.selection):
            models.insert(0, "highly adaptive principal-component regression (Wang et al., 2026)")
        if models:
            text += f" with {in_words(models)}"
        design: dict[str, object] = {"weights": study.weights}
        if study.trial is None:
            design |= {"clusters": study.cluster, "strata": study.strata_name}
        if parts := [name for name, given in design.items() if given is not None]:
            text += f", and allowing for sampling {in_words(parts)}"
        if self.pooled:
            text += f", and pooled the estimates from {len(self.analyses)} imputed data sets"
        return f"{text}."

    def _assumptions(self) -> str:
        trial = self.study.trial is not None
        assumed = [] if trial else ["no unmeasured confounding"]
        if "NDE" in self.analysis.offered:
            of_what = "the mediators" if trial else "the treatment or the mediators"
            assumed = [f"no unmeasured confounding of {of_what}"]
            assumed.append("no mediator-outcome confounder that the treatment affects")
        assumed += ["positivity"] if assumed else []
        assumed += ["consistency", "no interference"]
        if self.details.censored:
            assumed.append("censoring at random given the observed data")
        if self.pooled or not (self.details.censored or self.study.observed.all()):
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

    def _comparisons(self) -> str:
        pairs = dict.fromkeys(one.arms for one in self.estimands if one.null is not None)
        if not pairs:
            return ""
        compared = defaultdict(list)
        for reference, arm in pairs:
            compared[self.arm(reference)].append(self.arm(arm))
        text = in_words(
            f"{in_words(arms)} with {reference}" for reference, arms in compared.items()
        )
        if len(pairs) > 1:
            text += ", with no adjustment for multiple comparisons"
        return f"We compared {text}."

    def _estimands(self) -> Iterator[str]:
        arms, estimands = self.analysis.compared, self.estimands
        measure = "risk" if any(one.of_risks for one in estimands) else "mean"
        if len({one.of_risks for one in estimands}) > 1:
            measure = "risk and the restricted mean time"
        source = "Li and Li, 2019" if arms.arms[2:] else "Li et al., 2018"
        kinds = []
        if means := dict.fromkeys(one.arm for one in estimands if one.name in MEANS):
            every = arms is self.study and len(means) == len(arms.arms)
            under = "each arm" if every else in_words(map(self.arm, means))
            kinds.append(f"the {measure} under {under}")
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
            times = dict.fromkeys(self.analysis.time_level(one.time) for one in estimands)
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
        parts = in_words(self.sampling())
        known = "" if self.study.weights is None else " The sampling weights were treated as known."
        return parts and f"The {plural(self.study.unit)} were {parts}.{known}"

    def _models(self) -> Iterator[str]:
        """What fitted each nuisance."""
        selection = self.selection[self.selection["nuisance"].isin(_NUISANCES)]
        crude, hazards, own, by_learner = [], list[str](), list[str](), defaultdict(list)
        for name, table in selection.groupby("nuisance", sort=False):
            if fits.is_external(table):
                by_learner[table["member"].iloc[0]].append(name)
            elif not fits.used_covariates(table):
                crude.append(name)
            else:
                (hazards if name in _SURVIVAL_HAZARDS else own).append(name)
        if crude:
            yield f"We modelled {_subject(crude)} with no covariates."
        for names, tuning in [(hazards, self._hazard_tuning), (own, self._library_tuning)]:
            if names:
                table = selection[selection["nuisance"].isin(names)]
                yield f"We modelled {_subject(names)} by {fits.family(table)}."
                yield fits.additions(table)
                yield from tuning(names)
        yield from map(self._external_models, by_learner, by_learner.values())
        for name in ("outcome", "observation"):
            keys = prediction_keys(name, len(self.study.arms))
            given = [arm for key, arm in keys.items() if key in self.analysis.call.given]
            if 0 < len(given) < len(keys) and name in set(selection["nuisance"]):
                arms = self.wording(list(map(self.study.level, given)))
                yield f"Under {arms}, supplied predictions of {_NUISANCES[name]} were used instead."

    def _external_models(self, learner: str, names: Sequence[str]) -> str:
        subject = _subject(names)
        if learner == GIVEN:
            return f"Predictions of {subject} were made elsewhere and supplied."
        text = f"We modelled {subject} with {learner}"
        apart = [name for name in names if name in _FITTED_BY_ARM + _SURVIVAL_HAZARDS]
        if self.details.fitted_by_arm and apart:
            text += ", separately in each arm"
            if len(apart) < len(names):
                text += f" for {_subject(apart)}"
        if set(names) & set(_SURVIVAL_HAZARDS):
            text += ". Hazards were fitted to a row for each person and period"
        return f"{text}."

    def _hazard_tuning(self, names: Sequence[str]) -> Iterator[str]:
        yield (
            "These fits were logistic, with effects that could vary with the arm and with time, "
            "and penalties chosen by marginal likelihood."
        )
        if "event hazard" in names:
            yield "The fit of each event's hazard was undersmoothed."

    def _library_tuning(self, names: Sequence[str]) -> Iterator[str]:
        spec, by_nuisance = self.analysis.call.spec, self.selection.groupby("nuisance")
        yield fits.order_rule(spec.max_degree)
        if "stacking" in spec.extensions:
            yield (
                "The fits were tuned by cross-validation, and stacked by the risk of their "
                "out-of-sample predictions (super learner; van der Laan et al., 2007)."
            )
        else:
            yield "The best fit in each training set was chosen by cross-validation."
        leaders = (f"for {_NUISANCES[k]}, {fits.leader(by_nuisance.get_group(k))}" for k in names)
        yield f"The member with the most weight was: {'; '.join(leaders)}."
        if "nested outcome" in names or ("outcome" in names and not self.study.weights_are_known):
            yield "The outcome's fit was undersmoothed."
        if (n_fitted := fitted_row_count(len(self.study.arm))) < len(self.study.arm):
            yield f"These fits were trained within a random sample of about {n_fitted:,} rows."
        if self.analysis.repeats[0].winsorised:
            yield "In these fits, far-outlying covariates were winsorised."

    def _approximations(self) -> Iterator[str]:
        """How the package's own fits handled a large sample, and missing covariates."""
        if not fits.used_covariates(self.selection):
            return
        if self.analysis.repeats[0].low_rank:
            yield "Kernels were approximated on a sample of the rows."
        if self.study.covariate_frame.isna().any(axis=None):
            yield (
                "In the package's fits, a missing covariate (or each indicator of a missing label) "
                "was replaced by its median, with an indicator of being missing."
            )

    def _folds(self) -> str:
        given = self.selection["member"] == GIVEN
        n_folds, n_repeats = self.analysis.n_folds, len(self.analysis.repeats)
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

    def _intervals(self) -> Iterator[str]:
        design, found = self.analysis.design, self.found
        source = " (Bell and McCaffrey, 2002)" if design.method == "auto" else ""
        yield f"Standard errors came from {fits.describe_variance(design)}{source}."
        text = "normal quantiles"
        if dfs := [one.df for one in found if one.df < np.inf]:
            ends = dict.fromkeys(map(self.degrees_of_freedom, (min(dfs), max(dfs))))
            text = f"t quantiles with {' to '.join(ends)} degrees of freedom"
        scales, used = [], {one.scale for one in self.estimands}
        if "log" in used:
            scales.append("the log scale for ratios")
        if "logit" in used and design.method != "influence":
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
        if wider := self.widening():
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
