"""The sentences in which each estimator describes itself, and the works that they cite."""

_TMLE = "targeted maximum likelihood estimation (TMLE; van der Laan and Rubin, 2006)"

# The heading of each note that has a line of its own in a summary.
HEADINGS = {
    "randomised": "Trial",
    "precision": "Precision",
    "hazard_periods": "Time",
    "uncensored": "Censoring",
    "delayed_entry": "Entry",
    "followers": "Followers",
    "order_within_period": "Order",
    "history": "History",
    "lost_to_follow_up": "Censoring",
    "nobody_censored": "Censoring",
    "moves": "Rows",
    "dose_range": "Range",
    "smoothing": "Smoothing",
    "band": "Band",
    "exposure_weights": "Weights",
    "proportion": "Mediated",
    "proportion_withheld": "Mediated",
    "mediation_assumptions": "Assumptions",
    "mediation_e_values": "E-values",
    "mediator_overlap": "Mediators",
}

SENTENCES = {
    # Phrases that any estimator uses.
    "column": "{column:name}",
    "risk_of": "the risk of {event:brief}",
    "size_of_arm": "{n:count} ({arm:value})",
    "risk": "risk of {cause:brief} by {time}",
    "time_lost": "mean time lost to {cause:brief} by {time}",
    "rmst": "mean time free of events (RMST) to {time}",
    "term": "{column:name}={level:value}",
    "intercept": "(intercept)",
    "missing_indicator": "{column:name} is missing",
    "unadjusted_means": "Crude estimates use the observed outcomes and no covariate.",
    "truncation": "The {subject} was bounded below at {bound:public}{automatic:if , the smaller of "
    "5/(sqrt(n) ln n) (Gruber et al., 2022) and a tenth of the arm's share}{affected}.",
    "smooth_weights": "To limit the variance from extreme propensity scores g, residuals were "
    "weighted by (1 - g)/(g(1 - g) + c) in place of 1/g, normalised within each arm, with c = "
    "{constants:public}: that is 8s(1 - s)/sqrt(n), for an arm with a share s of the rows. These "
    "weights lie between inverse probability weights and overlap weights, so where overlap was "
    "poor the estimate relied on the outcome model (van der Laan et al., 2023). Standard "
    "errors and diagnostics used the inverse probability weights, bounded as follows.",
    "no_truncation": "The {subject} was not bounded.",
    "rows_truncated": "; this affected {share:if at most {share:public .1%} of}{share:unless no} "
    "rows in any arm",
    "balanced_to_everyone": "Weighting by the fitted propensity makes each arm stand for everyone.",
    "balanced_to_overlap": "Weighting by the fitted propensity makes each arm stand for the "
    "overlap population.",
    "balanced_to_arm": "Weighting by the fitted propensity makes each arm stand for the rows with "
    "{arm}.",
    "differences_figure": "Adjusted differences.",
    "ratios_figure": "Adjusted ratios.",
    "overlap_figure": "The fitted propensity, with sparse bins merged. Near 0 or 1, the estimates "
    "lean on extrapolation.",
    "balance_figure": "Table 1's standardised differences. Those under 0.1 are usually taken as "
    "balanced.",
    "risk_figure": "The risk of {cause:brief}. A curve is left out where it has too few events, "
    "and interpolated where it gains too few.",
    # Trials
    "randomised": "{cluster:if {n:public} clusters of {cluster:name} were}"
    "{cluster:unless Individuals were} randomised{strata:if  within strata of {strata:name}}. "
    "{propensity}{blocks}",
    "stated_propensity": "The probabilities of the arms were the design's{chances}.",
    "observed_propensity": "The probabilities of the arms were taken as their shares"
    "{strata:if  in each stratum}.",
    "chances": ": {chances}",
    "chance_of_arm": "{chance:public .3g} for {arm}",
    "blocks_as_units": " Each stratum counted as one cluster for the standard errors.",
    "strata_as_covariate": " The strata were among the covariates.",
    "precision": "For {effect:public}, the standard error was {adjusted:.3g}, against "
    "{crude:.3g} in the crude analysis{uniform:unless , which is weighted by those probabilities}. "
    "That is worth {gain:.0%} {more:if more}{more:unless fewer} participants.",
    "table_of_trial": "The arms were randomised, so their differences are due to chance"
    "{uniform:unless  or to the design's unequal probabilities}.",
    # tmle and aipw
    "point_title": "Effect of {treatment:name} on {outcome:name}, by {method:public}",
    "tmle_aim": f"We estimated the effect of {{treatment:name}} on {{outcome}} by {_TMLE}.",
    "aipw_aim": "We estimated the effect of {treatment:name} on {outcome} by augmented inverse "
    "probability weighting (AIPW; Robins et al., 1994).",
    "probability_of_arm": "probability of being in an arm{gaps:if  and having an outcome}",
    "probability_of_outcome": "probability of having an outcome, for the ATO,",
    "clipped_predictions": "Predictions far outside the outcome's observed range were moved to its "
    "nearer end.",
    "overlap_weights": "The ATO's weights need no bound on the propensity, and its influence curve "
    "allows for the propensity's being fitted.",
    # survival_tmle
    "survival_title": "Effect of {treatment:name} on the risk of {several:if each cause in }"
    "{event:name}, by TMLE",
    "survival_aim": "We estimated the effect of {treatment:name} on the risk of {causes:brief} by "
    f"{_TMLE}.",
    "risks_without_censoring": "Risks are those if everyone had the arm, and nobody was censored.",
    "competing_causes": "The causes {causes:brief} compete: none is treated as censoring for "
    "another.",
    "survival_measures": "We estimated {kinds:public} at {times}, had nobody been censored."
    "{chosen:if  These times were chosen automatically, within follow-up.}",
    "independent_censoring": "Follow-up was censored in {n:count row}, where {event:name} was "
    "{labels:value}. We assumed censoring independent of the event given the treatment and the "
    "covariates, and at tied times put events first.",
    "nobody_censored": "Nobody was censored.{latest}",
    "uncensored": "{event:name} = {labels:value} means censored. The chance of being uncensored "
    "at {time} is {chances}.{latest}",
    "event_free_at_start": "Risks and mean times are for people who are free of events at {start}, "
    "and count from then. The population is the rows whose follow-up ended later.",
    "delayed_entry": "{n:count row} entered after {start}, and each was at risk only after its "
    "entry ({column:name}). {censoring}{latest}",
    "independent_entry": "Entry was delayed (left truncation): each row was at risk only after its "
    "entry ({column:name}). We assumed entry independent of the event given the treatment and "
    "the covariates.",
    "weights_for_entry": "The probability of being under observation was built from the hazards of "
    "entry, censoring and the events. So the estimates' bias is of second order, but they need the "
    "events' hazards to be consistent.",
    "probability_of_observation": "probability of being in an arm and under observation, over that "
    "arm's overall probability of being under observation,",
    "entered_after": "Not yet entered at {time}",
    "chance_in_arm": "{chance:.0%} ({arm:value})",
    "latest_time": " The data support times up to {time:value}.",
    "hazard_periods": "Hazards were modelled in {n:public} period{several:if s} of time, and were "
    "not assumed proportional.",
    "sampled_hazards": "The package's hazards were fitted to a weighted sample of the training "
    "rows, which favoured those with events.",
    "hazard_targeting": "The hazards were targeted on all rows, forward in time, in each arm and "
    "period.",
    "probability_of_follow_up": "probability of being in an arm and uncensored, over that arm's "
    "overall probability of being uncensored,",
    "exact_bands": "Simultaneous bands for the curves used limits for a proportion on the "
    "effective sample size (Korn and Graubard, 1998), combined for differences (Zou and Donner, "
    "2008).",
    "unadjusted_curves": "Crude estimates are {method:public}'s.",
    "all_rows": "Rows",
    "person_time": "Person-time up to {time}",
    "events_by": "Events ({cause:brief}) by {time}",
    "censored_before": "Censored before {time}",
    "at_risk_at": "At risk at {time}",
    "event_free_at": "Free of events at {time}",
    "censoring_figure": "The fitted chance of being uncensored{delayed:if  and entered, relative "
    "to its peak}.",
    # longitudinal_tmle
    "longitudinal_title": "Effect of {treatment:name} over time on {outcome:name}, by longitudinal "
    "TMLE",
    "longitudinal_aim": "We estimated the effect of {treatment:name} over {n:public} "
    "period{several:if s} on {outcome}, by longitudinal targeted maximum likelihood estimation "
    "(van der Laan and Gruber, 2012), with sequential regressions (Bang and Robins, 2005).",
    "risks_by": "the risk of {causes:brief} by the end of {times}",
    "strategy": "{name} ({rule})",
    "one_strategy": "The strategy is {strategies}.",
    "strategies": "The strategies are {strategies}. The first is the reference.",
    "final_outcome": "The outcome is that at {time}.",
    "order_within_period": "Each period is taken to run: covariates, treatment, censoring, "
    "outcome. So a covariate that was measured after the treatment belongs in the next period's "
    "row.",
    "sequential_ignorability": "Within a period, covariates preceded treatment, then censoring, "
    "then the outcome. We assumed that the history held every confounder of treatment and of "
    "censoring, and that people with any history could have followed each strategy.",
    "history": "{columns:if Over time, we adjusted for {columns:name}.}"
    "{columns:unless No covariate varied over time.} Each model saw the period's own "
    "covariates, and {past}.",
    "whole_past": "all earlier covariates and treatments",
    "recent_past": "the {n:public} period{several:if s} before, and the first period's covariates"
    "{summarised:if , with the mean of all earlier covariates and the number of treated periods}",
    "values_carried": "Missing values were carried forward, with the time since measurement.",
    "gaps_carry": "Across any gap in follow-up, the last treatment was carried forward.",
    "gaps_censor": "Follow-up was censored at the first gap, if any.",
    "n_censored": "Censored: {n:count person}.",
    "lost_to_follow_up": "Follow-up ended early for {n:count person}, assumed at random given the "
    "history. The estimates imagine that nobody is censored: if that includes deaths, they are for "
    "a world in which nobody dies. To avoid that, make death {instead:public}.",
    "followers": "Under each strategy: those who still follow it, uncensored (their effective "
    "number; the share of their weight that was truncated). The cumulative probability of "
    "following was truncated at {bound:public}.",
    "followers_cell": "{followers:count} ({effective_size:count}; {truncated:.0%})",
    "at_risk": "At risk",
    "censored": "Censored",
    "level_alone": "{level:value}",
    "followed": "Followed {strategy} until their outcome",
    "pooled_over_periods": "The outcome had a regression in each period. The models of treatment, "
    "censoring and any hazards were pooled over periods; that of treatment apart for the first "
    "period and after each level.",
    "sampled_periods": "Where one value was far commoner than the rest, the package's pooled "
    "models were fitted to a weighted case-control sample of the person-periods.",
    "shared_horizons": "Where many horizons lay ahead of a period, its regressions were fitted for "
    "a few, evenly spaced, and those for the others were linear combinations of them.",
    "probability_of_following": "cumulative probability of following a strategy, uncensored,",
    "weight_truncation": "The {subject} was bounded below at {bound:public}{by_factor:if ; for the "
    "standard errors, only each of its factors was}. In any one strategy and period, the bound "
    "affected at most {share:.0%} of the weight.",
    "isotonic_curves": "Risk curves were made monotone by isotonic regression.",
    "unadjusted_followers": "Crude estimates use each strategy's followers and no covariate.",
    "balanced_followers": "Each column has those who followed the strategy, uncensored, until "
    "their outcome; one person may be in several. Weighting by the fitted probability of that "
    "makes them stand for everyone.",
    "followers_figure": "Each strategy's followers. Where few are left, the estimate leans on "
    "extrapolation.",
    # dose_response and shift_tmle
    "shift_title": "Effect of changing {treatment:name} on {outcome:name}, by TMLE",
    "shift_aim": "We estimated the effect on {outcome} of a modified treatment policy (Díaz and "
    f"van der Laan, 2012), which {{policy}}, by {_TMLE}.",
    "shift": "The policy {policy}.",
    "moves": "The policy moved {moved:count row}; {stayed:count} stayed, {held_by_limits:count} of "
    "them at a limit. Of those moved, {left_support:count} left the support. The mean exposure "
    "changed by {change:.3g}.",
    "curve_title": "Dose-response curve of {treatment:name} on {outcome:name}",
    "curve_aim": "We estimated the dose-response curve of {treatment:name} on {outcome}: its mean "
    "had everyone had each dose. We regressed doubly robust pseudo-outcomes on the exposure "
    "(Kennedy et al., 2017).",
    "curve": "The {measure:public} had everyone had each dose.\nto_frame() has every dose.",
    "dose_range": "The curve runs from {low:value} to {high:value}, {reason}.",
    "doses_asked": "as asked",
    "doses_within_reach": "within the exposure's 5th to 95th percentiles, less any tail that over "
    "{share:public .0%} of rows could not have had, given their covariates, and any dose that few "
    "rows are near",
    "doses_beside_mass": "over the exposure's other values, since nine rows in ten share one",
    "smoothing": "The curve is a natural cubic spline with {n_knots:public} knots: where the data "
    "allow, more than generalised cross-validation would choose, so that its bias is small beside "
    "its error.{masses:if  The mass at {masses:g} has its own mean.}",
    "band": "The intervals above hold each dose alone, and the band all doses at once. "
    "{article:public} flat line fits in it.",
    "normal_band": "The simultaneous band took its level from the largest of normal errors with "
    "the curve's correlation.",
    "exposure_groups": "The rows are counted in {n:public} groups of the exposure, cut after "
    "{cuts}.",
    "exposure_weights": "Effective size {effective_size:count}. The covariates predict "
    "{explained:public .0%} of the exposure's variance.{correlations}",
    "correlations": " Their correlations with it are up to {before:public .2f} from their targets "
    "before weighting, and {after:public .2f} after.",
    "riesz_weights": "No density was estimated: the weights were learned by Riesz regression "
    "(Chernozhukov, Newey and Singh, 2022), on principal-component scores of the exposure's normal "
    "score, its fitted mean and spread, and the covariates{by_row:if , and on the change that the "
    "policy makes in each row}. They were {bound:if bounded above at {bound:public .3g}}"
    "{bound:unless not bounded}.",
    "balanced_thirds": "The columns are thirds of the exposure, with ties kept together. The "
    "weights make the exposure independent of the covariates, so that each column stands for "
    "everyone.",
    "dose_figure": "The curve, with its intervals and band. Bins of very few rows are not drawn.",
    "correlation_figure": "Each covariate's correlation with the exposure, before and after "
    "weighting.",
    # mediation_tmle
    "mediation_title": "Effect of {treatment:name} on {outcome:name}, through {mediators:name} and "
    "otherwise, by TMLE",
    "mediation_aim": "We split the effect of {treatment:name} on {outcome} into natural direct and "
    "indirect effects (Pearl, 2001), through {mediators:name}{several:if  taken jointly}, by "
    f"{_TMLE} for mediation (Zheng and van der Laan, 2012).",
    "decomposition": "{several:if The mediators are taken jointly. }ATE = NDE + NIE = TNDE + PNIE.",
    "natural_effects": "The NDE changes the treatment with the mediators as under the reference, "
    "and the NIE then changes the mediators; the PNIE and the TNDE make those changes in the other "
    "order. The outcome was modelled given the mediators too.",
    "mediation_assumptions": "Beyond the total effect's assumptions, the direct and indirect "
    "effects need that the covariates hold every common cause of the mediators and the outcome, "
    "which randomising the treatment does not ensure; that the treatment affects no such common "
    "cause, measured or not; and that the mediators' values occur in every arm.",
    "of_arms": " of {arm} vs {reference:value}",
    "proportion": "NIE / ATE{arms} is {share:z.0%} (Fieller's interval, {lower:z.0%} to "
    "{upper:z.0%}).{outside:if  A share outside 0 to 100% means that the two effects have opposite "
    "signs.}",
    "proportion_withheld": "The proportion{arms} is withheld. {reason:public}",
    "mediation_e_values": "For a confounder of the mediators and the outcome: {effects}.",
    "e_value": "{name:public}{arms} {estimate:.2f} (of its interval, {ci:.2f})",
    "undefined_e_value": "{name:public}{arms} undefined",
    "mediator_overlap": "Effective sizes, weighted to another arm's mediators: {sizes}.",
    "inverse_of_weight": "inverse of each weight",
    "fieller": "The proportion mediated is NIE / ATE, with the interval of Fieller (1954); it is "
    "withheld if the total effect's interval holds 0. E-values are for an unmeasured confounder of "
    "the mediators and the outcome (Smith and VanderWeele, 2019).",
    "unadjusted_total": "Crude estimates, which only the total effect has, use the observed "
    "outcomes and no covariate.",
}


# Each reference, under the words by which the text cites it.
REFERENCES = {
    "Bang and Robins, 2005": "Bang H, Robins JM. Doubly robust estimation in missing data and "
    "causal inference models. Biometrics 2005;61(4):962-973.",
    "Barnard and Rubin, 1999": "Barnard J, Rubin DB. Small-sample degrees of freedom with multiple "
    "imputation. Biometrika 1999;86(4):948-955.",
    "Bell and McCaffrey, 2002": "Bell RM, McCaffrey DF. Bias reduction in standard errors for "
    "linear regression with multi-stage samples. Survey Methodology 2002;28(2):169-181.",
    "Belloni et al., 2014": "Belloni A, Chernozhukov V, Hansen C. Inference on treatment effects "
    "after selection among high-dimensional controls. The Review of Economic Studies "
    "2014;81(2):608-650.",
    "Chernozhukov et al., 2018": "Chernozhukov V, Chetverikov D, Demirer M, Duflo E, Hansen C, "
    "Newey W, Robins J. Double/debiased machine learning for treatment and structural parameters. "
    "The Econometrics Journal 2018;21(1):C1-C68.",
    "Chernozhukov et al., 2022": "Chernozhukov V, Cinelli C, Newey W, Sharma A, Syrgkanis V. Long "
    "story short: omitted variable bias in causal machine learning. NBER Working Paper 30302, "
    "2022.",
    "Chernozhukov, Newey and Singh, 2022": "Chernozhukov V, Newey WK, Singh R. Automatic debiased "
    "machine learning of causal and structural effects. Econometrica 2022;90(3):967-1027.",
    "Díaz and van der Laan, 2012": "Díaz Muñoz I, van der Laan M. Population intervention causal "
    "effects based on stochastic interventions. Biometrics 2012;68(2):541-549.",
    "Fieller (1954)": "Fieller EC. Some problems in interval estimation. Journal of the Royal "
    "Statistical Society, Series B 1954;16(2):175-185.",
    "Friedman, 1991": "Friedman JH. Multivariate adaptive regression splines. The Annals of "
    "Statistics 1991;19(1):1-67.",
    "Gruber et al., 2022": "Gruber S, Phillips RV, Lee H, van der Laan MJ. Data-adaptive selection "
    "of the propensity score truncation level for inverse-probability-weighted and targeted "
    "maximum likelihood estimators of marginal point treatment effects. American Journal of "
    "Epidemiology 2022;191(9):1640-1651.",
    "Kennedy et al., 2017": "Kennedy EH, Ma Z, McHugh MD, Small DS. Non-parametric methods for "
    "doubly robust estimation of continuous treatment effects. Journal of the Royal Statistical "
    "Society, Series B 2017;79(4):1229-1245.",
    "Korn and Graubard, 1998": "Korn EL, Graubard BI. Confidence intervals for proportions with "
    "small expected number of positive counts estimated from survey data. Survey Methodology "
    "1998;24(2):193-201.",
    "Li and Li, 2019": "Li F, Li F. Propensity score weighting for causal inference with multiple "
    "treatments. The Annals of Applied Statistics 2019;13(4):2389-2415.",
    "Li et al., 2018": "Li F, Morgan KL, Zaslavsky AM. Balancing covariates via propensity score "
    "weighting. Journal of the American Statistical Association 2018;113(521):390-400.",
    "Pearl, 2001": "Pearl J. Direct and indirect effects. In: Proceedings of the Seventeenth "
    "Conference on Uncertainty in Artificial Intelligence. Morgan Kaufmann, 2001:411-420.",
    "Radhakrishnan et al., 2024": "Radhakrishnan A, Beaglehole D, Pandit P, Belkin M. Mechanism "
    "for feature learning in neural networks and backpropagation-free machine learning models. "
    "Science 2024;383(6690):1461-1467.",
    "Robins et al., 1994": "Robins JM, Rotnitzky A, Zhao LP. Estimation of regression coefficients "
    "when some regressors are not always observed. Journal of the American Statistical Association "
    "1994;89(427):846-866.",
    "Rubin, 1987": "Rubin DB. Multiple Imputation for Nonresponse in Surveys. Wiley, 1987.",
    "Smith and VanderWeele, 2019": "Smith LH, VanderWeele TJ. Mediational E-values: approximate "
    "sensitivity analysis for unmeasured mediator-outcome confounding. Epidemiology "
    "2019;30(6):835-837.",
    "van der Laan and Gruber, 2012": "van der Laan MJ, Gruber S. Targeted minimum loss based "
    "estimation of causal effects of multiple time point interventions. The International Journal "
    "of Biostatistics 2012;8(1):Article 9.",
    "van der Laan and Rubin, 2006": "van der Laan MJ, Rubin D. Targeted maximum likelihood "
    "learning. The International Journal of Biostatistics 2006;2(1):Article 11.",
    "van der Laan et al., 2007": "van der Laan MJ, Polley EC, Hubbard AE. Super learner. "
    "Statistical Applications in Genetics and Molecular Biology 2007;6(1):Article 25.",
    "VanderWeele and Ding, 2017": "VanderWeele TJ, Ding P. Sensitivity analysis in observational "
    "research: introducing the E-value. Annals of Internal Medicine 2017;167(4):268-274.",
    "van der Laan et al., 2023": "van der Laan L, Carone M, Luedtke A, van der Laan M. Adaptive "
    "debiased machine learning using data-driven model selection techniques. arXiv:2307.12544, "
    "2023.",
    "Wang et al., 2026": "Wang M, Schuler A, van der Laan M, García Meixide C. Highly Adaptive "
    "Principal Component Regression. arXiv:2602.10613, 2026.",
    "Zheng and van der Laan, 2011": "Zheng W, van der Laan MJ. Cross-validated targeted "
    "minimum-loss-based estimation. In: van der Laan MJ, Rose S, editors. Targeted Learning. "
    "Springer, 2011:459-474.",
    "Zheng and van der Laan, 2012": "Zheng W, van der Laan MJ. Targeted maximum likelihood "
    "estimation of natural direct effects. The International Journal of Biostatistics "
    "2012;8(1):Article 3.",
    "Zou and Donner, 2008": "Zou GY, Donner A. Construction of confidence limits about effect "
    "measures: a general approach. Statistics in Medicine 2008;27(10):1693-1702.",
}


def cited_in(text: str) -> list[str]:
    """The references that the text cites."""
    return [reference for citation, reference in REFERENCES.items() if citation in text]
