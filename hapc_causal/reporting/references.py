"""The works that a methods paragraph may cite."""

# By the words that cite each in the text.
REFERENCES = {
    "Barnard and Rubin, 1999": "Barnard J, Rubin DB. Small-sample degrees of freedom with multiple "
    "imputation. Biometrika 1999;86(4):948-955.",
    "Bell and McCaffrey, 2002": "Bell RM, McCaffrey DF. Bias reduction in standard errors for "
    "linear regression with multi-stage samples. Survey Methodology 2002;28(2):169-181.",
    "Chernozhukov et al., 2018": "Chernozhukov V, Chetverikov D, Demirer M, Duflo E, Hansen C, "
    "Newey W, Robins J. Double/debiased machine learning for treatment and structural parameters. "
    "The Econometrics Journal 2018;21(1):C1-C68.",
    "Chernozhukov et al., 2022": "Chernozhukov V, Cinelli C, Newey W, Sharma A, Syrgkanis V. Long "
    "story short: omitted variable bias in causal machine learning. NBER Working Paper 30302, "
    "2022.",
    "Gruber et al., 2022": "Gruber S, Phillips RV, Lee H, van der Laan MJ. Data-adaptive selection "
    "of the propensity score truncation level for inverse-probability-weighted and targeted "
    "maximum likelihood estimators of marginal point treatment effects. American Journal of "
    "Epidemiology 2022;191(9):1640-1651.",
    "Korn and Graubard, 1998": "Korn EL, Graubard BI. Confidence intervals for proportions with "
    "small expected number of positive counts estimated from survey data. Survey Methodology "
    "1998;24(2):193-201.",
    "Li and Li, 2019": "Li F, Li F. Propensity score weighting for causal inference with multiple "
    "treatments. The Annals of Applied Statistics 2019;13(4):2389-2415.",
    "Li et al., 2018": "Li F, Morgan KL, Zaslavsky AM. Balancing covariates via propensity score "
    "weighting. Journal of the American Statistical Association 2018;113(521):390-400.",
    "Radhakrishnan et al., 2024": "Radhakrishnan A, Beaglehole D, Pandit P, Belkin M. Mechanism "
    "for feature learning in neural networks and backpropagation-free machine learning models. "
    "Science 2024;383(6690):1461-1467.",
    "Robins et al., 1994": "Robins JM, Rotnitzky A, Zhao LP. Estimation of regression coefficients "
    "when some regressors are not always observed. Journal of the American Statistical Association "
    "1994;89(427):846-866.",
    "Rubin, 1987": "Rubin DB. Multiple Imputation for Nonresponse in Surveys. Wiley, 1987.",
    "van der Laan and Rubin, 2006": "van der Laan MJ, Rubin D. Targeted maximum likelihood "
    "learning. The International Journal of Biostatistics 2006;2(1):Article 11.",
    "van der Laan et al., 2007": "van der Laan MJ, Polley EC, Hubbard AE. Super learner. "
    "Statistical Applications in Genetics and Molecular Biology 2007;6(1):Article 25.",
    "VanderWeele and Ding, 2017": "VanderWeele TJ, Ding P. Sensitivity analysis in observational "
    "research: introducing the E-value. Annals of Internal Medicine 2017;167(4):268-274.",
    "Wang et al.": "Wang M, Schuler A, van der Laan M, García Meixide C. Highly adaptive principal "
    "component regression.",
    "Zheng and van der Laan, 2011": "Zheng W, van der Laan MJ. Cross-validated targeted "
    "minimum-loss-based estimation. In: van der Laan MJ, Rose S, editors. Targeted Learning. "
    "Springer, 2011:459-474.",
    "Zou and Donner, 2008": "Zou GY, Donner A. Construction of confidence limits about effect "
    "measures: a general approach. Statistics in Medicine 2008;27(10):1693-1702.",
}


def cited_in(text: str) -> list[str]:
    return [reference for citation, reference in REFERENCES.items() if citation in text]


def with_references(paragraph: str) -> str:
    """The paragraph, an empty line, and each work that it cites on a line of its own."""
    return "\n".join([paragraph, "", "References", *cited_in(paragraph)])
