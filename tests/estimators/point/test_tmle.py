"""One call with the package's own learners, on ordinary and on hostile data."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from causaldata import nhefs
from numpy.testing import assert_allclose

from hapc_causal import HAPCWarning, PCHALClassifier, PCHARRegressor, aipw, tmle
from tests.helpers import TRUE_FITS, codes, cohort, warns_of

pytestmark = pytest.mark.filterwarnings("error")
W = ["u", "v"]
NUMBERS = ["estimate", "std_error", "ci_lower", "ci_upper", "p_value"]


def quietly(df, estimator=tmle, W=W, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HAPCWarning)
        return estimator(df, "a", "y", W, **options)


@pytest.fixture(scope="module")
def plain():
    return tmle(cohort(), "a", "y", W)


def test_nhefs_agrees_with_the_textbook():
    covariates = ["sex", "race", "age", "education", "smokeintensity", "smokeyrs", "wt71"]
    result = tmle(nhefs.load_pandas().data, "qsmk", "wt82_71", [*covariates, "exercise", "active"])
    assert result.n_rows == 1629
    assert (result.estimate, *result.ci) == pytest.approx((3.44, 2.41, 4.47), abs=0.25)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"learner": "pchal"},
        {"learner": "pchar", "max_degree": 1},
        {"n_folds": 1},
        {"outcome_learner": PCHARRegressor(), "propensity_learner": PCHALClassifier()},
    ],
)
@pytest.mark.parametrize("binary", [False, True])
def test_learners_come_near_the_true_nuisances(options, binary):
    df = cohort(400, binary=binary)
    result, oracle = quietly(df, **options), quietly(df, predictions=TRUE_FITS)
    assert abs(result.estimate - oracle.estimate) < oracle.std_error
    assert result.std_error == pytest.approx(oracle.std_error, rel=0.2)
    totals = result.selection.groupby(["nuisance", "fold"])["weight"].sum()
    assert_allclose(totals, 1)


def test_the_same_answer_whatever_the_frame_and_the_cores(plain):
    df = cohort()
    messy = df.assign(a=df["a"].map({0: " NO", 1: "yes"}), junk="?").set_axis(["r"] * len(df))
    before = messy.copy()
    for result in (quietly(messy, n_jobs=2), quietly(pl.from_pandas(df), n_jobs=1)):
        assert result["ATE"] == plain["ATE"]
    pd.testing.assert_frame_equal(messy, before)
    assert quietly(df, random_state=1).estimate != plain.estimate


def test_units_do_not_matter(plain):
    df = cohort()
    result = quietly(df.assign(y=1e6 * df["y"] - 3e7, u=1e-3 * df["u"] + 5))
    assert_allclose(result.ci, 1e6 * np.array(plain.ci), rtol=1e-6)


def test_the_reference_does_not_matter(plain):
    assert quietly(cohort(), reference=1).estimate == pytest.approx(-plain.estimate, abs=1e-6)


def test_the_papers_learners_see_only_the_order_of_a_covariate():
    df = cohort()
    frames = df, df.assign(u=np.exp(5 * df["u"]))
    one, other = (quietly(frame, learner="pchar", extensions=()) for frame in frames)
    assert one["ATE"] == other["ATE"]


def test_every_design_at_once():
    rng = np.random.default_rng(0)
    df = cohort(900).assign(w=rng.uniform(1, 3, 900), c=rng.integers(60, size=900))
    df["a"] = np.where(rng.random(900) < 0.3, "high", np.where(df["a"], "low", "none"))
    df["y"] = df["u"] + df["a"].map({"none": 0, "low": 1, "high": 2}) + rng.normal(size=900)
    df.loc[rng.random(900) < 0.15, "y"] = np.nan
    options = {"weights": "w", "cluster": "c", "reference": "none", "n_folds": 3}
    result = quietly(df, **options)
    for level, truth in {"low": 1, "high": 2}.items():
        for name in ("ATE", "ATT", "ATC"):
            assert (
                abs(result[name, level].estimate - truth) < 3 * result[name, level].std_error < 0.5
            )
    assert (result.predictions.groupby(df["c"])["fold"].nunique() == 1).all()
    rescaled = quietly(df.assign(w=1000 * df["w"]), **options)
    assert_allclose(rescaled.to_frame()[NUMBERS], result.to_frame()[NUMBERS], atol=1e-7)


def test_many_rows_use_a_low_rank_basis():
    df = cohort(15_000)
    result, oracle = quietly(df, n_folds=2), quietly(df, predictions=TRUE_FITS)
    assert (result.low_rank, oracle.low_rank) == (True, False)
    assert abs(result.estimate - oracle.estimate) < 0.3 * oracle.std_error


def test_no_covariates_gives_the_difference_in_means():
    df = cohort()
    difference = df.groupby("a")["y"].mean().diff()[1]
    assert quietly(df, W=[]).estimate == pytest.approx(difference, abs=0.005)


@pytest.mark.parametrize("estimator", [tmle, aipw])
@pytest.mark.parametrize(
    ("change", "code", "undefined"),
    [
        (lambda df: {"y": 0}, "no_events", ["RR", "OR"]),
        (lambda df: {"y": (df["y"] > 0) & (df["a"] == 1)}, "no_events", ["RR", "OR"]),
        (lambda df: {"y": (df["y"] > 0) | (df["a"] == 1)}, "no_events", ["OR"]),
        (lambda df: {"a": (df["u"] > 0) ^ (df.index % 50 == 0)}, "poor_overlap", []),
        (lambda df: {"y": df["y"].mask(df.index == 17, 1e7)}, "dominant_influence", []),
    ],
)
def test_hard_data_gives_numbers_or_a_stated_reason(estimator, change, code, undefined):
    df = cohort(150)
    with warns_of(code):
        result = estimator(df.assign(**change(df)), "a", "y", W)
    assert code in codes(result)
    table = result.to_frame().set_index("estimand")[NUMBERS]
    table.loc[["EY0", "EY1"], "p_value"] = 0  # A mean is not tested.
    assert table.index[~np.isfinite(table).all(axis=1)].tolist() == undefined
    assert "nan" not in str(result).replace("NaN", "")


def test_a_study_with_no_events_has_each_arms_exact_limit():
    df = pd.DataFrame({"a": [0] * 60 + [1] * 40, "y": 0})
    with warns_of("constant_outcome"):
        result = tmle(df, "a", "y", [])
    assert result.ci == pytest.approx((0.025 ** (1 / 60) - 1, 1 - 0.025 ** (1 / 40)))


def test_a_fold_with_no_events():
    df = cohort(150)
    df["y"] = df.groupby("a").cumcount() == 0
    with warns_of("few_events"):
        table = tmle(df, "a", "y", W).to_frame().set_index("estimand")[NUMBERS]
    table.loc[["EY0", "EY1"], "p_value"] = 0
    assert np.isfinite(table).all(axis=None)


def test_poor_overlap_points_to_the_estimand_that_is_spared():
    df = cohort(600)
    df = df.assign(g1=df["g1"].where(df["u"] > -0.5, 0.001), a=df["a"] * (df["u"] > -0.5))
    with pytest.warns(HAPCWarning, match="ATT"):
        tmle(df, "a", "y", W, predictions=TRUE_FITS, propensity_bound=1e-6)


@pytest.mark.parametrize(
    "options",
    [{"level": 95}, {"propensity_bound": (0.1, 0.9)}, {"learner": "hal"}, {"max_degree": -1}],
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        tmle(cohort(), "a", "y", W, **options)
