"""The sentence for each note on the data, and for each reason to doubt an estimate.

`wording.py` explains their fields. What follows a newline is advice for the analyst, such as a line
of Python, which a report leaves out.
"""

_ROUGH = (
    "The intervals rest on a large-sample approximation, and may be too narrow: treat them as "
    "rough."
)
_LITTLE_ADJUSTMENT = "The intervals allow for that, but so few say little about confounding."
_UNCALIBRATED = (
    "are not calibrated: {gap}. So the weights are wrong, and the estimate and its standard error "
    "may be too."
)
_DOMINATES = "so it dominates the estimate, and the interval is unreliable."
_EXTRAPOLATES = "There the estimate leans on extrapolation, and its interval may miss."
_RESTRICT = "Restrict the study to the kinds of row that occur in every arm."

_LEAVE_OUT = "Covariates must precede the treatment: remove from W (or x_cols) any that did not."

FINDINGS = {
    # Findings that stop the call
    "allowed": "The call allowed these findings of the checks: {codes:public repr}.",
    "unusable_covariate": "{reason} If this is allowed, {column:quoted} is left out of W.",
    "ambiguous_event": "The outcome {column:quoted} has the values {levels:repr}, and either could "
    "be the event.\nName the one that is not, as in outcome_reference={levels[0]:repr}, which is "
    "assumed if this is allowed.",
    "label_or_blank": "The outcome {column:quoted} is either {label:repr} or blank. Blanks are "
    "read as missing, which leaves no effect to estimate.\nIf they mean no event, fill them in: "
    "df[{column:public repr}] = df[{column:public repr}].notna().",
    "ambiguous_arm": "The treatment {column:quoted} has the label {label:repr}, which could be an "
    "arm or a missing value.\nGive it a name, or replace it with None: "
    "df[{column:public repr}].replace({label:repr}, 'none').",
    "missing_value_code": "Column {column:quoted} has {values} in {n:count row}, where the others "
    "run from {low} to {high}. That looks like a code for a missing value, and would be averaged "
    "in.\nReplace it with NaN: df[{column:public repr}].replace({values[0]}, np.nan).",
    "ambiguous_spellings": "Column {column:quoted} is ambiguous: {labels:some repr} differ only in "
    "case or spaces, but their rows differ clearly in {response:quoted}.\nIf they are different "
    "levels, use .astype('category'). If they are the same, give them one spelling, as with "
    ".str.strip().str.lower().",
    "restated_outcome": "The outcome {target:quoted} can be read off {columns:some quoted}, so any "
    "effect is adjusted away.\n" + _LEAVE_OUT,
    "restated_censoring": "Whether {target:quoted} is known can be read off {columns:some quoted}, "
    "so the rows that lack it are like none that have it.\n" + _LEAVE_OUT + " If all did, "
    "restrict the study to the kinds of row that can have it.",
    "restated_mediator": "The mediator {target:quoted} can be read off {columns:some quoted}, so "
    "the indirect effect is adjusted away.\n" + _LEAVE_OUT,
    "mediator_restates_outcome": "The outcome {target:quoted} can be read off the mediator "
    "{columns:some quoted}, so all of the effect will seem indirect. Remove it from M.",
    "fixed_treatment": "The treatment {target:quoted} is fixed by {columns:some quoted}, so no "
    "similar rows differ in it, and the estimate is a guess.\nRemove {columns:quoted} from W (or "
    "x_cols). If it marks groups that were treated whole, pass it as cluster= instead.",
    "table_of_counts": "The weights {column:quoted} look like the counts of a table, since no kind "
    "of row occurs twice. As sampling weights, they would give the intervals of "
    "{n:count} people.\nFor frequencies, leave weights= out and pass "
    "df.loc[df.index.repeat(df[{column:public repr}])].",
    "copied_rows": "{n:count} of the {n_rows:count row} are duplicates, far more than chance "
    "allows, and no cluster keeps them together. They make the interval too narrow.\nRemove them "
    "with df.drop_duplicates(), or give each row the cluster of its copies.",
    "missing_treatment": "The treatment {column:quoted} is missing in {n:count row}, which differ "
    "from the rest in {columns:some quoted}. Without them, the effect is that of another "
    "population. If a blank means untreated, fill it in; if not, impute it several times and pool "
    "the results.\nFor the effect in the rest, pass df.dropna(subset=[{column:public repr}]).",
    "missing_confounder": "The gaps in {columns:some quoted} leave confounding: the rows without "
    "them give a clearly different effect.\nImpute them several times and pool the results, or "
    "choose missing_covariates='drop' or 'keep' (in DoubleML, drop the incomplete rows).",
    "wrong_allocation": "The sizes of the arms of {column:quoted} are too far from what trial= "
    "states to be chance. A single probability is that of the arm that is not the reference.\nMap "
    "each arm to its own, or pass trial=True. If rows were left out by arm, put them back.",
    "not_randomised": "The arms differ in {columns:some quoted} by more than chance allows.\n"
    "If the probabilities varied, give them in trial=, or name their blocks in strata=. Leave out "
    "of W whatever was measured after randomisation. If the arms were not randomised, omit trial=.",
    "frozen_learner": "{option:public} holds a frozen model, which is already fitted. It cannot be "
    "refitted by fold or by arm, so the estimate and its interval would be wrong. Pass the "
    "unfitted model: {option:public}=clone(frozen.estimator).",
    # Reading a column
    "column_name_trimmed": "Column {column:quoted} was taken for {asked:quoted}.",
    "measured_in_days": "Column {column:quoted} is measured in days{dates:if  since 1970-01-01}.",
    "sas_zero": "Column {column:quoted}: 5.4e-79, a SAS transport file's zero, was read as 0.",
    "read_as": "{text:some repr} as {value:repr}",
    "read_as_missing": "Column {column:quoted}: {markers:some public repr} was read as missing "
    "({n:count row}).",
    "numbers_as_text": "Column {column:quoted} holds numbers as text, and was read as numbers "
    "({text:repr} as {value}).",
    "dates_as_text": "Column {column:quoted} holds dates as text, and was read as dates "
    "({text:repr} as {value:%d %B %Y}).",
    "spellings_kept_apart": "Column {column:quoted} has labels that differ only in case or spaces: "
    "{labels:some repr}. They were kept apart. If they mean the same, give them one spelling.",
    "spellings_merged": "Column {column:quoted}: labels that differ only in case, spaces or "
    "spelling were read as one level: {merged:some}.\nIf they are different levels, use "
    ".astype('category').",
    # The treatment and the outcome
    "reference_assumed": "The treatment {column:quoted} has levels {levels:some repr}; the first, "
    "{reference:repr}, was taken as the reference.\nChoose with reference=.",
    "event_assumed": "The outcome {column:quoted} was read as binary, with {levels[1]:repr} as the "
    "event and {levels[0]:repr} as the reference.\nChoose with outcome_reference=.",
    "constant_outcome": "The outcome {column:quoted} is constant, so every effect is estimated as "
    "zero. The intervals are exact binomial ones.",
    "three_valued_outcome": "The outcome {column:quoted} has three values, and was analysed as a "
    "measurement. If one of them means unknown, replace it with NaN.",
    # Covariates
    "categorical_read_as_numbers": "Covariate {column:quoted} is a categorical of {n:public ,} "
    "numbers, and was read as numbers{labels:if  ({labels:some})}. To read it otherwise, convert "
    "it to numbers yourself.",
    "numbers_read_as_labels": "Covariate {column:quoted} is a categorical of {n:public ,} numbers"
    "{labels:if  and a few labels ({labels:some repr})}, and was read as labels{rank:if , by "
    "rank}. If they are amounts, convert them to numbers, with NaN where unknown.\nIf they are "
    "codes, .cat.rename_categories('code {{}}'.format) says so.",
    "labels_resemble_numbers": "Covariate {column:quoted} was read as labels with no order: "
    "{labels:some repr}.\nIf they are amounts, convert them to numbers; if not, "
    ".astype('category') says so.",
    "enum_read_by_rank": "Covariate {column:quoted} is an Enum, and was adjusted for by the rank "
    "of its levels. If their order means nothing, use .cast(pl.Categorical).",
    "ordered_identifier": "Covariate {column:quoted} has {n_levels:count} ordered codes in "
    "{n:count row}, so it looks like an identifier. It was adjusted for by rank.\nLeave it out of "
    "W, or pass it as cluster=. If it holds amounts, convert it to numbers.",
    "too_many_categories": "Column {column:quoted} of X has too many categories, and was read as "
    "numbers.",
    "unseen_labels": "Column {column:quoted} has labels that the fit did not see: "
    "{labels:some repr} ({n:count row}). They were read as none of the known labels"
    "{missing:if , and so as missing}.",
    "numbers_act_like_codes": "Covariate {column:quoted} was read as an amount, but its "
    "{n:public ,} values act like codes: rows that share one are alike in treatment and outcome, "
    "and unlike those at the next. It is then only partly adjusted for.\nIf it holds codes, of "
    "hospitals for instance, use .astype('category'). If such rows are clusters, pass cluster=.",
    "stray_value": "Column {column:quoted} has a stray value in {n:count row}: {values}, where the "
    "others run from {low} to {high}. It was kept. If it is a slip, or a code for none or for a "
    "missing value, correct it or replace it with NaN.",
    # Rows that are dropped or incomplete
    "dropped_rows": "Dropped {n:count row} {reason}.",
    "no_treatment": "with no treatment ({column:quoted})",
    "zero_weight": "with zero weight ({column:quoted})",
    "incomplete_rows": "with missing covariates: {gaps}",
    "gaps": "{column:quoted} ({n:count})",
    "missing_covariates_kept": "Covariates are missing in {n:count row}: {gaps}. The rows were "
    "kept, and being missing is adjusted for like any other value.\nThe alternatives are "
    "missing_covariates='drop' and 'raise'.",
    # The sampling design
    "lonely_strata": "In {column:quoted}, only one {unit:public} was sampled from "
    "{strata:some repr}. Such a {unit:public} is compared with the mean of all {unit:public}s, "
    "which errs on the wide side. To avoid that, merge its stratum with a similar one.",
    "clusters_nested_in_strata": "Labels of {cluster:quoted} repeat across {strata:quoted}, and "
    "were read as a different cluster in each stratum: {n:public ,} clusters in all.",
    "sites_left_out": "The treatment {treatment:quoted} never varies within a site, so the site "
    "cannot be adjusted for, and {columns:some quoted} was left out of W. The estimate is causal "
    "only if the other covariates hold all that confounds it between sites.",
    "cluster_read_as_amount": "The cluster {column:quoted} is also in W, but its {n:public ,} "
    "values are too many to adjust for one by one. It was read as an amount: leave it out.",
    "possible_site_codes": "Covariate {column:quoted} was read as an amount, although no two "
    "clusters share a value of it.\nIf its values are codes of sites, use .astype('category') to "
    "adjust for each.",
    "small_sites": "The sites in W typically have {n:public} rows, too few to learn each site's "
    "effect, so they are adjusted for only in part, and the estimate may be biased. Add "
    "covariates that describe the sites, or compare with a regression on site fixed effects.",
    "copies_clustered": "{n:count} of the {n_rows:count row} are exact copies of others, as from a "
    "merge or a bootstrap. Each row and its copies were treated as one cluster.\nIf they are "
    "different people, pass allow='copied_rows'.",
    "repeated_covariates": "The {n_rows:count row} have only {n:count} different sets of "
    "covariates, and rows that share one also share the treatment.\nIf they are records of one "
    "person or place, the interval is too narrow: pass its identifier as cluster=.",
    "shared_exposure": "Rows that share one of the {n:count} values of {column:quoted} have alike "
    "outcomes, unlike those at the next value.\nIf they are areas or other groups, the intervals "
    "are too narrow: pass their identifier as cluster=.",
    "unadjusted_strata": "The strata {column:quoted} predict the treatment {treatment:quoted}, but "
    "strata= changes only the variance. If they also affect the outcome, as a trial's blocks may, "
    "adjust for them: add {column:quoted} to W, as a categorical.",
    # Positivity
    "poor_overlap": "Poor overlap: {reasons}. {advice}",
    "rare_arm": "{share:public .0%} of rows have a probability below {bound:public .2g} of {arm}"
    "{gaps:if  with an observed outcome}",
    "small_effective_size": "once weighted, the {n:count row} of {arm} count as only {size:count}",
    "empty_region": "none of the {n:count row} with {region} had {arm}",
    "region_missing": "{column:name} missing",
    "region_of_levels": "{column:name} = {values:some}",
    "region_between": "{column:name} from {low} to {high}",
    "region_above": "{column:name} over {value}",
    "region_below": "{column:name} under {value}",
    "restrict_to_overlap": f"{_EXTRAPOLATES} {{other:if {{other}} }}{_RESTRICT}\nLeave out of W "
    "whatever affects only the treatment, and see result.diagnostics.plot_overlap().",
    "restrict_interactive_model": f"{_EXTRAPOLATES} {_RESTRICT}"
    '{on_treated:if  Or use score="ATTE", which does not need those rows.}',
    "restrict_linear_model": "A partially linear model gives those rows little weight, so its "
    f"coefficient is their effect only if the effect is the same for everyone. {_RESTRICT}",
    # The user's own probabilities
    "uncalibrated_learner": "The probabilities of {event} from the {nuisance:public} model "
    "({learner:public}) " + _UNCALIBRATED + "\nRemove any class_weight or resampling from that "
    "learner, wrap it in CalibratedClassifierCV, or leave {nuisance:public}_learner= out.",
    "uncalibrated_predictions": "The probabilities of {event} from predictions "
    + _UNCALIBRATED
    + "\nCheck that they are for that arm and these rows, from a model with the study's weights "
    "and no class_weight or resampling; or leave them out of predictions=.",
    "calibration_gap": "{quarter:if in their {quarter:public} quarter }they average "
    "{predicted:.1%}, but the share seen is {seen:.1%}",
    "predictions_off_scale": "The predictions of {column:quoted} (q0, q1, ...) fit it far worse "
    "than its mean does, which widens the interval and can bias the estimate. Check that they are "
    "on the outcome's own scale, and are for these rows.",
    "no_residual": "The fit of {column:quoted} from {source:public} leaves no residual, as if it "
    "had memorised its rows. The standard error is then too small. Use cross-fitted, out-of-sample "
    "predictions.",
    "outcome_under": "an outcome under {arm}",
    "unused_predictions": "No outcome is missing, so the p_obs predictions were not used.",
    "predictions_count_from_reference": "The keys of predictions count arms from the reference, "
    "not by label: in order from 0, they are {arms:value}.",
    "predictions_matched_by_label": "{option:public} was matched to df by index label, though df "
    "is in another order.\nTo match by position, pass its .to_numpy().",
    # Few rows or events, and dominant rows
    "small_arm": "The arm {arm} has only {n:count {unit:public}}. " + _ROUGH,
    "no_events": "The arm {arm} has no {kind}s, so ratios with it may be undefined (NaN).",
    "few_events": "The arm {arm} has only {n:count {kind:public}}. " + _LITTLE_ADJUSTMENT,
    "constant_in_arm": "The arm {arm} has the same outcome in every row. If that is 0, the MR is "
    "undefined (NaN).",
    "nearly_constant_in_arm": "The arm {arm} has the same outcome in all but {n:count row}. "
    + _ROUGH,
    "one_row": "One {unit:public} (index {label:repr})",
    "copies_of_one_row": "One row and its copies (index {label:repr})",
    "one_cluster": "One cluster of {column:quoted} ({label:repr})",
    "dominant_weight": "{unit} has {share:.0%} of the weight ({weights:quoted}){arm:if  in the arm "
    "{arm}}, " + _DOMINATES + " Check that weight, or trim the largest weights.",
    "dominant_cluster": "{unit} has {share:.0%} of the {weights:if weighted }rows{arm:if  in the "
    "arm {arm}}, " + _DOMINATES + " See whether the conclusion holds without it.",
    "dominant_influence": "{unit} carries {share:.0%} of the ATE's variance, so the interval is "
    "unreliable.\nCheck its outcome and its weight in result.{where:public}.",
    "influential_row": "The estimate rests on one row, at position {position}: without it, it "
    "moves by more than its standard error. If that row lies far out in a covariate, the fits "
    "cannot reach it, and the estimate is biased. Restrict the data to that covariate's ordinary "
    "range.",
    # tmle and aipw
    "extreme_predictions": "The outcome model extrapolates wildly: in {n:count row} it predicts "
    "far outside the range of {column:quoted}. Those predictions were moved to the end of that "
    "range.\nLook for a stray value in a covariate, check that supplied predictions are on the "
    "outcome's scale, or choose another outcome_learner.",
    "report_other_estimand": "Report {estimand:if the {estimand:public}, which does not need "
    'those rows, or }the overlap-weighted effect, result["ATO"], which gives them little weight.',
    "impossible_risk": "AIPW puts the risk under {arm} at {risk:.3g}, outside 0 to 1, so ratios "
    "with it are meaningless or undefined (NaN). Use tmle, which stays in range.",
    # Mediation
    "poor_mediator_overlap": "The arm can nearly be read off M ({mediators:quoted}). "
    "{share:public .0%} of the rows with {other} have values that hardly occur with {arm}, whose "
    "{n:count row} count as {effective_size:count} once weighted to stand for them.\nThe direct "
    "and indirect effects then lean on extrapolation, and their intervals may miss."
    "{unaffected:if  The comparisons with {unaffected} are not affected.} Check that no mediator "
    "records the treatment itself, such as a dose or attendance, and see "
    "result.diagnostics.mediator_overlap().",
    # Any continuous exposure
    "an_outcome": "an outcome",
    "exposure_nearly_determined": "The covariates nearly determine the exposure {column:quoted}: "
    "they predict {share:public .0%} of its variance. Similar rows then hardly differ in it, so "
    "the estimate leans on extrapolation, and its interval may miss. Leave out of W whatever "
    "restates the exposure, or affects only it.",
    "extreme_exposure_weights": "Poor overlap: once weighted, the {n:count row} count as only "
    "{size:count}, so the interval may miss.\nSee result.diagnostics.weights().",
    "outcome_rarely_observed": "Poor overlap: {share:public .0%} of rows have a probability below "
    "{bound:public .2g} of having an outcome. " + _EXTRAPOLATES + " Restrict the study to the "
    "kinds of row whose outcome was measured.",
    "nearly_constant_outcome": "Fewer than five rows differ from the others in outcome. " + _ROUGH,
    "few_clusters": "There are fewer than ten clusters. " + _ROUGH,
    # Dose-response curves
    "dose_outside_support": "Poor overlap: {share:public .0%} of the rows have covariates with "
    "which {dose} is never seen. " + _EXTRAPOLATES + "\nAsk for fewer doses, or use shift_tmle, "
    "which needs only doses near each row's own.",
    "few_rows_near_dose": "Near {dose}, the curve rests on {n:count row} with an outcome, and its "
    "interval may be too narrow.\nChoose other doses with doses=.",
    # Policies
    "policy": "{steps}",
    "policy_limit": "{steps}, except where that would take it {limits}",
    "policy_limits": "{steps}, except where that would take it {limits[0]} or {limits[1]}",
    "policy_scale": "multiplies {column:name} by {by:public g}",
    "policy_shift": "adds {by:public g} to {column:name}",
    "policy_function": "changes {column:name} by a function of it and the covariates",
    "limit_number": "{side:public} {limit:public g}",
    "limit_column": "{side:public} {limit:name}",
    "limit_adjusted_for": "The limit {column:quoted} was adjusted for, as the policy reads it.",
    "limits_hold_every_row": "The limits hold every row where it is, so the effect is 0.",
    "policy_moves_few_rows": "The policy moves {n:count row}. " + _ROUGH,
    "policy_outside_support": "The policy takes {n:count row} ({share:.0%}) outside the support of "
    "{column:quoted}: to values that rows like them never have. " + _EXTRAPOLATES + "\nChoose a "
    "smaller change, or keep such rows as they are with limits=.",
    "policy_makes_heaps": "The policy heaps {share:.0%} of the rows on values of {column:quoted} "
    "that few rows have, such as {value:g}. That comes of moving a heap or a mass of zeros to "
    "between the heaps, or of clipping at a limit. The estimate then assumes that the outcome is "
    "smooth across those values, and its interval may be too narrow.\nMove heaps onto heaps, and "
    "leave rows as they are with limits=.",
    "policy_ignores_exposure": "The policy gives {n:count row} a value of {column:quoted} that "
    "does not depend on the one it was shown, and that rows like them are not seen at. The "
    "estimate then assumes that the outcome is smooth there, and its interval may be too narrow. "
    "If the policy reads the exposure from another frame, make it read its own argument.\nIf it "
    "clips, leave rows as they are with limits= instead.",
    # Events
    "flag_of_censoring": "In {column:quoted}, {causes:repr} would be read as the event, but the "
    "column's name suggests that it marks censoring or survival. Name the value that means no "
    "event with {option:public}=.",
    "unnamed_causes": "In {column:quoted}, {causes:repr} would be read as competing causes. If one "
    "means that follow-up was lost, or that its ending is unknown, the other risks are too low.\n"
    "Say which values are events with causes=, and which are not with {option:public}=.",
    "absent_cause": "causes= names {labels:repr}, which is not a value of {column:quoted}.",
    "events_at_closing_date": "In {column:quoted}, {label:repr} would be read as an event, but "
    "many rows have it at the very last time, as censored rows do when a study closes.\nSay which "
    "values are events with causes=, and which are censored with censored=.",
    "few_events_by": "The arm {arm} has {n:count event} ({cause}) by {time}. The intervals "
    "allow for that, but so few say little about confounding, and with none a ratio is undefined.",
    # Times to an event
    "times_tied": "Values of {column:quoted} that differ only by rounding error were taken as "
    "tied.",
    "start_stop_rows": "{sign}, as when one person has several rows (start-stop, or long format).\n"
    "Each row would be a person followed from time 0, even with cluster=. Pass one row for each "
    "person: the first treatment and covariates, the whole time followed, and how it ended.",
    "starts_intervals": "{column:quoted} carries on from the {time:quoted} of the row before",
    "events_come_last": "Among rows with the same {column:quoted}, only the last has an event",
    "events_come_last_in_kind": "Among rows with the same index, or the same arm and covariates, "
    "only the last has an event",
    "late_time": "By {time}, almost nobody is left uncensored in some arm or kind of row, so from "
    "then on the estimates lean on few rows, and their intervals may miss.\nThe latest time that "
    "the data support is {latest:.10g}: report that time or an earlier one, and see "
    "result.diagnostics.censoring().",
    "follow_up_begins_late": "No value of {column:quoted} is below {first:.4g}, and many are soon "
    "after, as when it is an age or a date. Everyone was taken to be at risk from 0, so if people "
    "joined later the risks are far too low.\nPass the time of joining as entry=; or if all were "
    "followed from 0, pass start=0.",
    "ended_by_start": "whose follow-up had ended by the start ({start})",
    "start_chosen": "The curves start at {start}, the first round time at which every arm has "
    "enough rows at risk.\nChoose another with start=.",
    "restated_entry": "The entry {target:quoted} can be read off {columns:quoted}. Nobody like "
    "those who entered late is ever at risk early, so their early risk cannot be estimated. Remove "
    "that from W: the time scale already adjusts for it.",
    "small_risk_set": "The arm {arm} has only {n:count row} at risk at {time}. One event then "
    "would move its whole curve, and the intervals may miss.\nPass a later start=.",
    "poor_overlap_of_entry": "In the arm {arm}, {share:public .0%} of rows would almost surely "
    "have entered after the start, given their covariates. Their early risk is extrapolated, and "
    "the intervals may miss.\nPass a later start=, or leave out of W whatever gives the time of "
    "entry, such as age at entry or year of birth.",
    "few_survivors": "The arm {arm} has {n:count row} still followed and free of events at {time}. "
    "Use an earlier time, or the restricted mean.",
    # Long tables
    "with_no_person": "with no person, period or treatment",
    "periods_ordered": "The periods of {column:quoted} were ordered by the numbers in their "
    "labels.",
    "censored_label": "In {column:quoted}, 'censored' was read as a blank outcome.",
    "outcome_visit": "The last period has no treatment, and was read as the outcome's visit.",
    "rows_after_follow_up": "Ignored {n:count row} with no treatment, after a person's follow-up "
    "ended.",
    "gaps_carried": "There were gaps (a skipped period, or a blank treatment or event) for "
    "{n:count person}. The last treatment and covariates were carried forward, and a blank was no "
    "event.",
    "gaps_censored": "There were gaps (a skipped period, or a blank treatment or event) for "
    "{n:count person}.\nFollow-up was censored at the first.{n_events:if  That leaves out "
    "{n_events:count event}. If a treatment is blank because of its period's event, the risks are "
    "too low: pass gaps='carry'.}",
    "earlier_outcomes_unused": "The outcome is {column:quoted} in the last period, and its earlier "
    "values were not used. To adjust for them, put each period's previous value in L.",
    "outcome_only_earlier": "The outcome is {column:quoted} in the last period, so {n:count "
    "person} with only an earlier value counted as censored. To adjust for the earlier values, put "
    "each period's previous one in L.\nIf it is an event that ends follow-up, pass it as event= "
    "instead.",
    "carried_forward": "{column:quoted} is missing in {n:count row}. Its last value was carried "
    "forward, if it had one, and the time since then is adjusted for. That suffices if treatment "
    "followed only recorded values.",
    # Strategies
    "function_rule": "assigned by a function of the history",
    "column_rule": "as assigned in {column:quoted}",
    "constant_rule": "{treatment} in every period",
    "spell_rule": "{earlier}{earlier:if , then }{treatment} for {n:public} period{several:if s}",
    "as_observed": "as observed",
    "rule_reads_present_treatment": "The strategy {strategy:public repr} computes its answer from "
    "the present {column:quoted}, which is not yet known, so it would be taken for the natural "
    "course.\nUse earlier rows only, as with past.groupby(id)[A].shift(), and return NaN for the "
    "treatment as observed.",
    "event_as_final_outcome": "{column:quoted} looks like an event that ends follow-up.\nAs Y= it "
    "is read only in the last period, so {n:count person} who left earlier would count as "
    "censored. Pass it as event= instead.",
    "column_added_to_history": "The strategy {strategy:public repr} reads {column:quoted}, which "
    "is in neither W nor L, so it was added to L.",
    "few_followers": "Few follow the strategy '{strategy}': by the end of {time} it has {n:count "
    "person}, or in effect {effective_size:count} once weighted. Its estimate leans on "
    "extrapolation, and its interval may miss.\nChoose an earlier horizon with times=, or a "
    "strategy closer to practice, such as one with a grace period. See "
    "result.diagnostics.followers().",
    "heavy_truncation": "Under the strategy '{strategy}', the followers whose weights were "
    "truncated stand for {share:.0%} of the population at {time}. For them the estimate leans on "
    "the outcome model, and may be biased.\nCompare it with that from a lower propensity_bound.",
    "poor_overlap_over_time": "Poor overlap: under the strategy '{strategy}', {share:public .0%} "
    "of people would reach a history after which the probability of following it{censoring:if , "
    "uncensored,} is below {bound:public .2g}, most often at {time}. There the estimate leans on "
    "extrapolation, and its interval may miss.\nLet the strategy leave such people as observed, "
    "and leave out of W and L whatever affects only the treatment.{censoring:if  Where nearly "
    "everyone is censored, no strategy helps: restrict the study, or choose an earlier horizon "
    "with times=.}",
    "each_treatment": "each treatment",
    "a_known_event": "a known event",
    "remaining_in_study": "remaining in the study",
    # Subgroups and modifiers
    "modifier_follows_treatment": "{option:public} has the name of the column {column:quoted}. A "
    "modifier must be fixed before treatment: a comparison within levels of the treatment, a "
    "mediator or the outcome is not an effect.\nIf these values are a function of W alone, say so "
    "with .rename().",
    "modifier_unbalanced": "{column:quoted} differs between the arms even after weighting. If the "
    "treatment affects it, a comparison within its levels is not an effect.\nIf it was fixed "
    "before treatment, add it to W.",
    "in_no_subgroup": "{column:quoted} is missing in {n:count {unit:public}}, too few for an "
    "effect of their own. They are in no subgroup.",
    "modifier_missing": "The modifier {column:quoted} is missing in {n:count row}. The curve is "
    "that of the other rows.",
    "term_of_one_unit": "The standard error is undefined (NaN) for {terms:some}: one side of the "
    "comparison is a single {unit:public}. Merge that value of the modifier with another.",
    "thin_stretches": "Along {column:quoted}, {stretches:some}{clustered:if  (one for each value "
    "and cluster)}. There the curve leans on the outcome model, and its band may be too narrow.",
    "thin_stretch": "from {low:.4g} to {high:.4g}, {arm} has {n:count outcome}",
    # New rows and other populations
    "rows_outside_support": "Outside the study's support: {n:count row}, with covariates far from "
    "those of any analysed row, or with a gap that none had. The effects there are extrapolations, "
    "and their intervals may miss. Check that each column has the study's units.",
    "poor_target_overlap": "Poor overlap: {share:public .0%} of the target is of kinds of row that "
    "the study hardly has. Weighted to stand for the target, the study's {n:count row} count as "
    "{size:count}. The estimate leans on extrapolation, and its interval may miss. Restrict the "
    "target to those who could have entered the study.",
    # Pooling
    "more_gaps": "{message:public}",
    "repeated_imputation": "The data of {n:public} of the {m:public} results repeat those of "
    "another. If anything was imputed, the intervals are too narrow: impute each data set afresh.",
    "different_samples": "No column has the same values in all the results, so they may be of "
    "different samples. Rubin's rules hold only for completed copies of one data set.",
    # Times
    "times_chosen": "No times were asked for, so the package chose {times:value}, within what the "
    "data support.\nChoose your own with times=.",
    "curves_end_early": "The curves end at {time}, after which a strategy has no followers.",
}
