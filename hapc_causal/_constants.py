"""Every constant that can move an estimator's default fit, with its reason.

Tolerances, grids of penalties and limits on iterations stay with their solvers: they decide how
closely an optimum is found, and not which one. The last two extensions here have further
thresholds in their own modules. `benchmarks.ablation` measures what each extension gains.
"""

# Cross-fitting

# There are 1 + c / √n folds, within these limits. The random split adds a share of the estimate's
# variance of about (parameters per row) / (folds - 1), and parameters per row fall as 1 / √n.
FOLDS_TIMES_ROOT, FEWEST_FOLDS, MOST_FOLDS = 200, 5, 10
# If a covariate has at most this many clusters per level, its levels are spread over the folds.
SMALL_BLOCK = 3
# A propensity score is truncated at no more than its arm's share divided by this. Otherwise every
# score of a rare exposure would be truncated.
SHARE_OVER_FLOOR = 10
# An arm with a share s of the rows has its weights smoothed by c = this times s (1 - s) / √n. That
# adds a bias of about c times the outcome fit's error, which falls faster than the standard error.
SMOOTHING = 8.0

# The size of a basis

# A fit starts from min(a + b √n, c n^(1/12)) components: √n keeps the truncation's bias below the
# standard error, and the second branch takes over at 1,000 rows, where a pass becomes costly.
RANK_START, RANK_PER_ROOT, RANK_CEILING = 30, 4, 88
# The Nyström approximation has two landmarks for each component, within these limits. Below the
# lower limit an exact decomposition is as cheap, and the upper limit takes a gigabyte.
FEWEST_LANDMARKS, MOST_LANDMARKS = 300, 5000
# If the rows are at most this multiple of the landmarks, all are used: exact scores are orthogonal,
# which saves a decomposition in each fit.
NEARLY_EXACT = 1.5
# With no extensions the basis is exact, as in the paper, while that takes a few seconds. Past that
# it has 10 √n landmarks, within limits that keep it as quick.
EXACT_ROWS, FIXED_LANDMARKS_PER_ROOT, FIXED_LANDMARKS = 3000, 10, (1200, 2000)
# The zero-order kernel costs rows x landmarks x knots, so a low-rank one has few knots.
LANDMARKS_PER_128_KNOTS, MOST_STEP_KNOTS = 200, 512
# The first-order basis has a knot at every 32nd of a column's distribution.
FIRST_ORDER_KNOTS = 33
# Order l has weight (spread / d)^l among d columns, so that its share of the kernel does not grow
# with d. Past order 2 the spread is doubled. The paper's zero-order kernel weights all alike.
ORDER_SPREAD = {"first_order": 1.5, "two_sided": 3.0}

# The search over orders and ranks

# Double the components while halving them raises the held-out risk by 4%, the last doubling lowered
# it by 2%, and the basis is within 30% of the best member. Smaller differences are mostly noise.
UNDERFITTING_RISK_RATIO, DOUBLING_GAIN, GROWING_RISK_RATIO = 1.04, 0.02, 1.3
# Cross-fitting repeats the search in every fold, and so stops after two doublings.
CROSS_FITTING_GROWTH = 4
# "lookahead" goes on from order 2 to every order at once if order 2 lowered the risk by this share.
LOOKAHEAD_GAIN = 0.005
# A member whose columns look at the target searches again in this many folds, and a classifier's
# in this many more if its own risk is below this share of the best basis's. In short-stacking it
# searches again only below that share, since chance alone gains less.
SEARCH_FOLDS, MORE_SEARCH_FOLDS, AVERAGING_RISK_RATIO = 3, 8, 0.8

# Large samples

# Tuning uses the larger of 5,000 and 25 √n rows, and the nuisances are fitted on 200 √n. A signal
# too weak for so many rows to detect then shrinks as fast as the standard error.
TUNING_ROWS, TUNING_ROWS_PER_ROOT, FITTED_ROWS_PER_ROOT = 5000, 25, 200
# A subsample saves too little unless the sample is this many times its size.
SUBSAMPLING_RATIO = 1.25
# Each arm and class is oversampled to a tenth of such a subsample, or a rare one would vanish.
RARE_STRATUM = 10
# The scores that the folds share take at most 160 MB for each basis.
MOST_SHARED_SCORES = 40_000_000
# A member with less weight than this is dropped, and not refitted.
LEAST_REFITTED_WEIGHT = 0.2

# Nuisances

# The outcome's penalty is the best for prediction over this, since shrinkage leaves confounding.
UNDERSMOOTH = 4.0
# The prior standard deviation of an arm's departure from the shared function, relative to that
# function's. It is also the share of the components that may differ between arms.
HETEROGENEITY = 0.3
# At least this many components may vary with the arm. In a hazard, exactly this many vary with the
# arm and with time.
VARYING_RANK = 16
# A normal prior with standard deviation 4 on a unit-scale log odds ratio. It has no effect on
# ordinary data, and keeps a fit finite under separation.
LEAST_PENALTY = 1 / 16
# A logistic fit has at least this many events per degree of freedom, whatever its held-out risk.
EVENTS_PER_PARAMETER = 2

# Winsorising, for the bases and terms that use a covariate's values and not only its ranks

# A value is an outlier if it is in the outer 2%, and lies twice the others' range beyond them.
OUTLIER_SHARE, OUTLIER_GAP = 0.02, 2.0
# A column is clipped at this share of its range beyond its ends. If it has no outliers, the margin
# is at least twice the span of its outer 2%.
WINSORISING_MARGIN = 0.1

# The extension "knots"

# A term's likelihood-ratio statistic must exceed twice the log of the alternatives searched. That
# is 2 log d + 1 for its column, and these for a step's knot, a hinge's, each further covariate, an
# interaction with the arm, and each weak slope in an index that was fitted to the same rows.
STEP_COST, HINGE_COST, FACTOR_COST, ARM_COST, SLOPE_COST = 8.0, 4.5, 6.0, 2.0, 1.5
# A term must be nonzero on at least this many rows, and there are at least this many rows per term.
MIN_SUPPORT = 8
# These bound the time: factors in a term, terms, and the quantiles at which knots are first tried.
MOST_FACTORS, MOST_TERMS, COARSE_BINS = 3, 64, 12
# The search ends after this many terms in a row whose statistic is below their cost.
PATIENCE = 2
# Before its knots are fine-tuned, a term is kept if its statistic exceeds this share of its cost.
FIRST_PRUNING = 0.5
# A linear index is used only if its squared slopes add up to this multiple of the largest.
# Otherwise it is nearly a single column.
INDEX_SPREAD = 1.2
# Columns can interact without having main effects. So from the start the search tries products with
# the 10 strongest columns. It also screens all pairs and triples, if there are at most this many
# columns, and tries the best 4 of each.
SEEDED_COLUMNS, SCREENED_PRODUCTS, MOST_SCREENED_COLUMNS = 10, 4, {2: 1000, 3: 30}
# A PCHAL or PCHAR regressor gives all its weight to the member with knots, unless that member's
# risk exceeds this multiple of the best. Its terms are unpenalised, which avoids a shrinkage bias
# in the effect that predictive risk does not reveal. Probabilities are always stacked, since
# inverse weighting amplifies their noise.
KNOTS_RISK_RATIO = 1.2

# The extension "random_effects"

# More labels than this would crowd the other covariates out of the leading components.
MANY_LABELS = 30

# The widening of an interval for the fits' own error

# A bias below this many standard errors is ignored: it costs a 95% interval one point of coverage.
HARMLESS_BIAS = 0.3
# The squared bias beyond that is multiplied by this, and added to the variance. The folds share
# most of their training rows, so their disagreement understates their error. Set by simulation.
SQUARED_BIAS_FACTOR = 2.0
# The folds' disagreement is measured on about this many rows, which every fold predicts.
PROBE_ROWS = 500

# Hazards

# The penalty on a cause's covariate effects is at most this. Weak confounding is then still
# adjusted for, even if the marginal likelihood would shrink it away.
GREATEST_SURFACE_PENALTY = 1.0

# Treatments that change over time

# A model sees this many earlier periods in full, and a summary of the rest. All of a long history
# would swamp the few columns that matter.
RECENT_PERIODS = 2
# A model of person-periods keeps this many of those in which nothing happens for each other one.
# That keeps about 8/9 of the information, and such rows are most of the cost.
CONTROLS_PER_CASE = 8
# Of the horizons ahead of a period, n to this power are fitted, or at least this many. The others
# are combinations of those, so that the fits grow with the periods and not with their square.
HORIZON_GROWTH, FEWEST_HORIZONS = 1 / 6, 3
# One period's regressions share at most n to this power of principal components, each with a share
# of their variance above this over n. So the error from leaving out the rest vanishes with n.
COMPONENT_GROWTH, NEGLIGIBLE_COMPONENT = 1 / 5, 2.0

# Continuous exposures

# The Riesz regression for the weights uses at most m = 100 √n rows, and 10 m^(1/4) components in
# each stage. Both grow with n, since otherwise a wrong outcome model would leave a lasting bias.
WEIGHT_ROWS_PER_ROOT, WEIGHT_COMPONENTS = 100, 10
# The weights' distance from 1 is multiplied by a slope, fitted out of fold, that undoes the ridge
# penalty's shrinkage. That slope is noisy if the weights are nearly constant, so it is capped.
MAX_CALIBRATION_SLOPE = 3.0
# A curve's weights are fitted to about this many pairs of one row's covariates with another row's
# exposure, which stand for a population in which the two are independent.
INDEPENDENT_DRAWS = 6000
# For a curve, each row's outcome is predicted at this many doses, and interpolated between them.
INTERPOLATION_DOSES = 7

# The extension "directions"

# These bound the time: the columns that are kept, and the rounds and landmarks of the search.
DIRECTION_COLUMNS, DIRECTION_ROUNDS, DIRECTION_LANDMARKS = 12, 4, 50
# The score of a column with no detected effect. It may still be in a three-way interaction.
BASELINE_SCORE = 2.0
# The stretched columns' total variance, in squared bandwidths, and the power of the gradient's
# variance by which each direction is stretched. A higher one collapses onto one direction.
DIRECTION_SPREAD, DIRECTION_POWER = 1.2, 0.25
# The variance of each column's slope, as a share of that of the Gaussian part.
LINE_SHARE = 0.04

# The extension "hidden_groups", which only the scikit-learn learners have

# Groups are detected only if there are 4 or more, and are held out in tuning if there are 10.
FEWEST_GROUPS, ENOUGH_GROUPS = 4, 10
# A column may be constant within clusters if adjacent rows differ in it this much less often than
# they would by chance.
TIE_MARGIN = 0.1
# Groups matter if their effects explain at least this share of the target's variance.
LEAST_GROUP_VARIANCE = 0.04
# Identical rows are taken for copies, as in a bootstrap, if their groups average fewer than this.
MOST_COPIES = 4
# Probabilities for new groups are shrunk as if this many more groups had shown no pattern.
PSEUDO_GROUPS = 4
