"""Every estimator asks the same questions of its data, and stops where a guess would be wrong."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
from doubleml import DoubleMLData, DoubleMLPLR
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import hapc_causal as hc
from hapc_causal.data.study import ReadingOptions
from hapc_causal.estimators.survival.api import prepare_survival_study
from tests.checks.helpers import codes, note, refuses
from tests.helpers import TRUE_FITS, cohort, read_study, regressions

pytestmark = pytest.mark.filterwarnings("ignore::hapc_causal.HAPCWarning")
RNG, N = np.random.default_rng(3), 600
DF = cohort(N).assign(time=RNG.exponential(size=N), id=range(N), period=0)
DF = DF.assign(m=DF["a"] + RNG.normal(size=N), dose=DF["u"] + RNG.normal(size=N))
DF = DF.assign(ill=1 * (DF["y"] + RNG.normal(size=N) > 1))
QUICK = regressions() | {"n_folds": 2, "n_jobs": 1}


def fit(df, W=("u", "v"), **options):
    return hc.tmle(df, "a", "y", list(W), **QUICK | options)


def doubleml(df, W, **options):
    data = DoubleMLData(df, "y", "a", W)
    model = DoubleMLPLR(data, LinearRegression(), LinearRegression(), n_folds=2)
    return hc.doubleml_predictions(model, data, **options)


# Each call, with its treatment and its outcome.
CALLS = {
    "tmle": (lambda df, W: hc.tmle(df, "a", "y", W), "a", "y"),
    "aipw": (lambda df, W: hc.aipw(df, "a", "y", W), "a", "y"),
    "survival": (lambda df, W: hc.survival_tmle(df, "a", "time", "ill", W), "a", "ill"),
    "longitudinal": (
        lambda df, W: hc.longitudinal_tmle(df, "a", W, [], id="id", period="period", Y="y"),
        "a",
        "y",
    ),
    "mediation": (lambda df, W: hc.mediation_tmle(df, "a", "m", "y", W), "a", "y"),
    "curve": (lambda df, W: hc.dose_response(df, "dose", "y", W), "dose", "y"),
    "shift": (lambda df, W: hc.shift_tmle(df, "dose", "y", W, shift=0.1), "dose", "y"),
    "doubleml": (doubleml, "a", "y"),
}


@pytest.mark.parametrize(("call", "treatment", "outcome"), CALLS.values(), ids=CALLS)
def test_every_estimator_lists_all_its_findings_at_once(call, treatment, outcome):
    df = DF.assign(later=3 * DF[outcome] + 1, total=DF[treatment] + DF["v"])
    with pytest.raises(hc.AmbiguousDataError) as caught:
        call(df, ["u", "v", "later", "total"])
    error = pickle.loads(pickle.dumps(caught.value))
    assert {"restated_outcome", "fixed_treatment"} <= set(error.codes)
    assert error.code == error.codes[0]
    assert set(error.columns) == {"later", "v", "total"}


def test_unusable_covariates_are_listed_with_the_other_findings():
    df = DF.assign(y=DF["ill"] + 1, name=DF["id"].map("p{}".format), cost=["1,500", "7"] * 300)
    with pytest.raises(hc.AmbiguousDataError) as caught:
        fit(df, ["u", "name", "cost"])
    assert set(caught.value.columns) == {"y", "name", "cost"}
    allowed = fit(df, ["u", "name", "cost"], allow=caught.value.codes)
    assert allowed.estimate == fit(df, ["u"], outcome_reference=1).estimate


def test_only_what_is_allowed_passes_and_the_summary_records_it():
    df = DF.assign(later=np.exp(DF["y"]), sent=DF["a"].map({0: "none", 1: "letter"}))
    with refuses("fixed_treatment", "sent") as caught:
        fit(df, ["later", "sent"], allow="restated_outcome")
    assert caught.value.codes == ("fixed_treatment",)
    result = fit(df, ["u", "later"], allow="restated_outcome")
    assert {"restated_outcome", "allowed"} <= set(codes(result))
    assert "restated_outcome" in str(result)
    with pytest.raises(ValueError, match="'restated'"):
        fit(DF, allow="restated")


@pytest.mark.parametrize(
    ("y", "code"),
    [
        (DF["ill"].map({0: "control", 1: "case"}), "ambiguous_event"),
        (DF["ill"].map({0: "control", 1: "case"}).astype("category"), "ambiguous_event"),
        (2 - DF["ill"], "ambiguous_event"),
        (DF["ill"].map({1: "Yes"}), "label_or_blank"),
        (DF["y"].mask(DF.index == 3, -999), "missing_value_code"),
    ],
)
def test_an_outcome_whose_labels_are_unclear(y, code):
    with refuses(code, "y"):
        fit(DF.assign(y=y))


def test_an_outlier_is_only_warned_of():
    assert "stray_value" in codes(fit(DF.assign(y=DF["y"].mask(DF.index == 3, 412.3))))


def test_a_closing_date_or_the_top_of_a_scale_is_no_code():
    score = np.ceil(60 * DF["time"]).clip(upper=99)
    assert "stray_value" in codes(fit(DF.assign(y=score)))
    months = score.mask(score.between(80, 98), 79)
    prepare_survival_study(
        DF.assign(time=months, ill=months < 99), "a", "time", "ill", [], None, ReadingOptions()
    )
    with refuses("missing_value_code", "y"):
        fit(DF.assign(y=months))


def test_a_label_that_may_be_an_arm_is_not_dropped():
    arms = DF["a"].map({0: "placebo", 1: "statin"}).mask(DF.index % 3 == 0, "NA")
    with refuses("ambiguous_arm", "a"):
        fit(DF.assign(a=arms))
    assert fit(DF.assign(a=arms.replace({"placebo": "no", "statin": "yes"}))).n_rows == 400


@pytest.mark.parametrize(
    "x",
    [
        DF["a"] * RNG.uniform(1, 5, N),
        DF["m"].where(DF["a"] == 1),
        np.where(DF.index < 3, 1 - DF["a"], DF["a"]),
        (2 * DF["a"] - 1) * RNG.uniform(size=N),
        2 * (DF.index % 10) + DF["a"],
    ],
    ids=["dose", "blank", "copy with slips", "cut-off", "clinics"],
)
def test_a_covariate_that_fixes_the_treatment(x):
    with refuses("fixed_treatment", "x"):
        read_study(DF.assign(x=x), "a", "y", ["u", "x"])


def test_eligibility_and_a_few_clusters_do_not_fix_it():
    eligible = DF.index < 40
    read_study(DF.assign(x=eligible, a=DF["a"] * eligible), "a", "y", ["x"])
    clinic = DF.index // 100
    df = DF.assign(clinic=clinic, size=np.sqrt(2 + clinic), a=clinic > 2)
    read_study(df, "a", "y", ["size"], cluster="clinic")


def test_a_covariate_that_gives_the_mediator_or_who_has_an_outcome():
    with refuses("restated_mediator", "x"):
        hc.mediation_tmle(DF.assign(x=DF["m"] - 1), "a", "m", "y", ["x"])
    lost = DF.index % 4 == 0
    with refuses("restated_censoring", "x"):
        fit(DF.assign(y=DF["y"].mask(lost), x=DF["m"].mask(lost)), ["x"])


@pytest.mark.parametrize("outcome", ["y", "ill"])
@pytest.mark.parametrize("design", [{}, {"weights": "w", "strata": "s"}], ids=["plain", "survey"])
def test_copies_get_the_interval_of_their_clusters(outcome, design):
    people = DF.assign(y=DF[outcome], w=RNG.uniform(1, 2, N), s=DF.index % 5)
    df = people.sample(frac=1, replace=True, random_state=0)
    found, known = fit(df, **design), fit(df, cluster="id", **design)
    assert (found.estimate, found.std_error) == pytest.approx((known.estimate, known.std_error))
    assert ["copies_clustered" in codes(one) for one in (found, known)] == [True, False]
    assert fit(df, allow="copied_rows", **design).std_error < 0.85 * found.std_error


def test_copied_clusters_are_joined_unless_that_chains_them_all():
    df = DF.assign(site=DF.index // 20)
    twice = pd.concat([df, df.assign(site=df["site"] + 100)])
    assert read_study(twice, "a", "y", ["u"], cluster="site").cluster.max() + 1 == 30
    with refuses("copied_rows"):
        fit(pd.concat([df, df.assign(site=DF.index % 30)]), cluster="site")
    with refuses("copied_rows"):
        doubleml(twice, ["u"])


@pytest.mark.parametrize("rate", [0.5, 0.02])
@pytest.mark.parametrize("n_columns", [0, 2, 5, 10])
def test_rows_that_agree_by_chance_are_not_copies(n_columns, rate):
    df = pd.DataFrame(RNG.integers(2, size=(1000, 10)))
    chance = rate * (0.2 + 0.8 * df[0] + 0.8 * df[1])
    df = df.assign(a=RNG.random(1000) < chance, y=RNG.random(1000) < chance)
    assert read_study(df, "a", "y", list(range(n_columns))).cluster is None


def test_equal_doses_are_not_copies_for_being_in_the_same_third():
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"a": rng.integers(40, size=600), "y": rng.integers(2, size=600)})
    curve = hc.dose_response(df, "a", "y", [], outcome_learner=LogisticRegression())
    assert "copies_clustered" not in [one.code for one in curve.notes]


def test_some_copies_are_found_among_rounded_values_and_none_where_there_is_no_risk():
    df = DF.assign(y=DF["ill"], u=DF["u"].round(2), v=DF["v"].round(2))
    assert read_study(pd.concat([df, df[:200]]), "a", "y", ["u", "v"]).cluster is not None
    at_risk = DF.index % 60 < 4
    df = DF.assign(x=DF.index % 60, a=DF["a"] * at_risk, y=DF["ill"] * at_risk)
    assert read_study(df, "a", "y", ["x"]).cluster is None


def test_zero_costs_that_agree_by_chance_stay_apart_among_copies():
    df = DF.assign(y=np.exp(DF["y"]) * DF["ill"], x=DF["u"] > 0)
    cluster = read_study(pd.concat([df, df]), "a", "y", ["x"]).cluster
    assert np.bincount(cluster).max() == 2


def test_copies_do_not_hide_a_persons_other_rows():
    second_visit = DF.assign(y=DF["y"] + (DF.index % 2))
    found = codes(fit(pd.concat([DF, second_visit])))
    assert {"copies_clustered", "repeated_covariates"} <= set(found)
    assert "repeated_covariates" not in codes(fit(pd.concat([DF, DF])))


def test_rows_that_may_not_be_independent_are_warned_of():
    visits = DF[:100].loc[np.repeat(range(100), 6)].assign(y=DF["y"].to_numpy())
    assert "repeated_covariates" in codes(fit(visits))
    assert "repeated_covariates" not in codes(fit(visits, cluster="id"))
    block = DF.assign(block=np.where(RNG.random(N) < 0.6, DF["a"], 2))
    assert "unadjusted_strata" in codes(fit(block, strata="block"))
    assert "unadjusted_strata" not in codes(fit(DF.assign(y=DF["ill"]), strata="ill"))
    adjusted = block.assign(block=block["block"].mask(DF.index % 5 == 0, DF.index % 2))
    assert "unadjusted_strata" not in codes(fit(adjusted, ["block"], strata="block"))


def test_rows_with_no_treatment_may_be_dropped_only_if_like_the_rest():
    assert fit(DF.assign(a=DF["a"].mask(DF.index % 3 == 0))).n_rows == 400
    unlike = DF.assign(a=DF["a"].mask((DF["u"] > 0) & (DF.index % 2 == 0)))
    with refuses("missing_treatment", "u"):
        fit(unlike)
    fit(unlike.assign(w=1 * unlike["a"].notna()), weights="w")


def test_gaps_are_refused_only_if_they_leave_confounding():
    rng = np.random.default_rng(0)
    x, gap = rng.normal(size=2000), rng.random(2000) < 0.4

    def study(cause_of_treatment, effect=0):
        a = rng.binomial(1, expit(cause_of_treatment))
        y = 2 * x + effect * a + rng.normal(size=2000)
        return pd.DataFrame({"x": np.where(gap, np.nan, x), "a": a, "y": y})

    confounded = study(x)
    with refuses("missing_confounder", "x"):
        fit(confounded, ["x"])
    assert abs(fit(confounded, ["x"], missing_covariates="drop").estimate) < 0.2
    assert fit(confounded, ["x"], missing_covariates="keep").estimate > 0.5
    # What was not measured did not guide the treatment; and a trial whose effect varies.
    assert abs(fit(study(x * ~gap), ["x"]).estimate) < 0.25
    assert fit(study(0 * x, effect=3 * gap), ["x"]).estimate == pytest.approx(1.2, abs=0.25)


class Untagged(BaseEstimator, ClassifierMixin):
    """Its bases are in the order that loses the tag, and it gives one probability for each row."""

    def fit(self, X, y):
        self.model_ = LogisticRegression().fit(X, y)
        self.classes_ = self.model_.classes_
        return self

    def predict_proba(self, X):
        return self.model_.predict_proba(X)[:, 1]


def test_an_unusual_classifier_gives_the_usual_result():
    usual, unusual = (
        fit(DF.assign(y=DF["ill"]), outcome_learner=one, propensity_learner=one).estimate
        for one in (LogisticRegression(), Untagged())
    )
    assert unusual == pytest.approx(usual)


def test_a_frozen_predictor_is_refused_but_not_a_frozen_transformer():
    X = DF[["u", "v"]].to_numpy()
    line, scaler = (
        FrozenEstimator(k().fit(X, DF["y"])) for k in (LinearRegression, StandardScaler)
    )
    with refuses("frozen_learner"):
        fit(DF, outcome_learner=make_pipeline(StandardScaler(), line))
    scaled = fit(DF, outcome_learner=make_pipeline(scaler, LinearRegression()))
    assert scaled.estimate == pytest.approx(fit(DF).estimate)


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({}, []),
        ({"y": DF["y"] + 6}, ["predictions_off_scale"]),
        ({"q0": DF["y"], "q1": DF["y"]}, ["no_residual"]),
    ],
)
def test_outcome_predictions_that_fit_too_badly_or_too_well(columns, expected):
    assert codes(hc.aipw(DF.assign(**columns), "a", "y", [], predictions=TRUE_FITS)) == expected


def test_a_warning_stays_on_whatever_is_printed():
    df = DF.assign(v=DF["v"].mask(DF.index == 0, 999), w=np.where(DF.index == 7, 200, 1))
    point = fit(df, weights="w")
    learners = dict.fromkeys(["outcome_learner", "censoring_learner"], LogisticRegression())
    survival = hc.survival_tmle(df, "a", "time", "ill", "v", weights="w", **QUICK | learners)
    for result, parts in [
        (point, [point.subgroups(df["u"] > 0), point.effect_curve("u")]),
        (survival, [survival.risk(1), survival.rmst(0.5).subgroups(df["u"] > 0)]),
    ]:
        for part, code in product(parts, ["stray_value", "dominant_weight"]):
            assert note(result, code) in " ".join(str(part).split())
