"""`dose_response`: its contrasts, masses and doses."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from hapc_causal import HAPCWarning
from tests.estimators.exposure.helpers import BLIND, curve, in_band, study
from tests.helpers import warns_of


def test_a_contrast_is_the_curves_difference_with_less_error():
    result = curve(study(), doses=[1, 0.9, -1])
    high, near, low = result.to_frame().itertuples()
    assert result.contrast(1, -1).estimate == pytest.approx(high.estimate - low.estimate)
    assert result.contrast(1, 0.9).std_error < near.std_error / 2
    assert result.contrast(0.5, 0.5).estimate == 0
    with pytest.raises(ValueError, match="outside the range"):
        result.contrast(9, 0)


@pytest.mark.parametrize(
    "exposure",
    [np.exp, lambda a: a - 10, lambda a: a.clip(0), lambda a: 5 * np.round(a), np.sign],
    ids=["skewed", "negative", "zeros", "heaped", "two values"],
)
def test_real_exposures(exposure):
    df = study(1000, exposure=exposure)
    if exposure is np.sign:
        with pytest.raises(ValueError, match="use tmle"):
            curve(df)
        return
    table = curve(df).to_frame()
    assert in_band(table, 2 * table["dose"] + 2 * df["w"].mean())
    assert len(table) > 2


@pytest.mark.parametrize("exposure", [lambda a: a.clip(0), lambda a: a - a.clip(-0.4, 0.4)])
def test_a_mass_at_zero_has_a_mean_of_its_own(exposure):
    df = study(1000, exposure=exposure).assign(y=lambda df: df["y"] + 3 * (df["a"] == 0))
    result = curve(df, doses=[0, 0.2])
    assert result.contrast(0, 0.2).estimate == pytest.approx(2.6, abs=0.5)
    assert "mass at 0 has its own mean" in result.methods()


def test_the_mode_of_a_count_is_not_a_mass():
    df = study(1000, exposure=lambda a: np.round(2 * a))
    assert df["a"].value_counts(normalize=True).max() > 0.15
    assert "own mean" not in curve(df).methods()


def test_risks_stay_between_zero_and_one_and_are_never_certain():
    df = study(1000)
    df["y"] = np.random.default_rng(1).random(1000) < expit(2 * df["a"] - 3)
    result = curve(df, outcome_learner=LogisticRegression())
    table = result.to_frame()
    assert table.iloc[:, 1:].stack().between(0, 1).all()
    assert in_band(table, expit(2 * table["dose"] - 3))
    assert result.contrast(1.5, 0.5, "RR").ci[0] > 1


def test_sampling_weights_choose_the_population():
    df = study(2000).assign(size=lambda df: np.where(df["w"] > 0, 3.1, 1.0))
    table = curve(df, doses=[0], weights="size").to_frame()
    assert table["estimate"][0] == pytest.approx(
        2 * np.average(df["w"], weights=df["size"]), abs=0.2
    )


def test_an_exposure_that_the_covariates_determine_is_warned_of():
    df = study().assign(a=lambda df: df["w"] + 0.2 * df["a"])
    with warns_of("exposure_nearly_determined"):
        curve(df)


def test_doses_out_of_many_rows_reach_are_left_out_or_warned_of():
    df = study(1000).assign(a=lambda df: df["a"] + df["w"])
    doses = curve(df).to_frame()["dose"]
    assert df["a"].quantile(0.07) < doses.min() < df["a"].quantile(0.3)
    with warns_of("dose_outside_support"):
        curve(df, doses=[0, 3.5])


def test_a_constant_outcome_has_a_flat_curve():
    with pytest.warns(HAPCWarning):
        result = curve(study().assign(y=0))
    assert (result.contrast(1, 0).estimate, result.contrast(1, 0).p_value) == (0, 1)
    assert "A flat line fits" in " ".join(str(result).split())


def test_the_default_doses_are_where_the_exposures_are():
    def doses(exposure):
        df = study(exposure=exposure)
        return df["a"], curve(df, []).to_frame()["dose"]

    counts, found = doses(lambda a: np.round(2.5 * a))
    assert found.isin(counts).all()
    assert not doses(lambda a: np.where(a > 0, 50 + 20 * a, 0))[1].between(1, 49).any()
    skewed, found = doses(lambda a: np.exp(2 * a))
    assert found.min() < skewed.quantile(0.2)


@pytest.mark.parametrize(
    "exposure", [lambda a: np.where(a > 0, 5 + a, 0), lambda a: np.round(a).clip(-1, 1)]
)
def test_a_mass_does_not_vouch_for_the_doses_beside_it(exposure):
    with warns_of("few_rows_near_dose"):
        curve(study(exposure=exposure), [], doses=[0, 0.1])


def test_an_undefined_ratio_is_warned_of():
    df = study(200).assign(y=lambda df: df["a"] > 0.5)
    result = curve(df, [], doses=np.arange(-1, 1.5, 0.1))
    zero = result.to_frame().query("estimate == 0")["dose"].iloc[0]
    with warns_of("undefined_ratio"):
        assert np.isnan(result.contrast(1, zero, "RR").estimate)


def test_a_clusters_rows_are_not_separate_evidence_that_a_dose_is_out_of_reach():
    areas = study(60)
    df = areas.loc[areas.index.repeat(8)].reset_index(names="area")
    alone, copies = curve(areas, doses=[-1, 1]), curve(df, doses=[-1, 1], cluster="area")
    assert alone.notes == copies.notes == ()


def test_the_default_doses_stop_before_one_that_would_be_warned_of():
    assert curve(study()).notes == ()


def test_an_exact_outcome_model_is_not_spoiled_between_the_doses_it_is_taken_at():
    """The curve is 0, but each kind of row has its own wave, and its own skew of exposure."""
    rng, n = np.random.default_rng(0), 4000
    w = rng.choice([-1.0, 1.0], n)
    df = pd.DataFrame({"w": w, "a": w * (rng.beta(1, 2, n) - 0.5)})
    df["y"] = w * np.sin(30 * df["a"]) + 0.01 * rng.normal(size=n)
    wave = FunctionTransformer(lambda X: np.sin(30 * np.asarray(X)[:, :1]) * np.asarray(X)[:, 1:])
    exact = make_pipeline(wave, LinearRegression())
    result = curve(
        df, outcome_learner=exact, propensity_bound=0.49, doses=np.linspace(-0.3, 0.3, 13)
    )
    assert in_band(result.to_frame(), 0)


def test_a_case_control_curve_has_about_the_error_that_its_residuals_show():
    rng = np.random.default_rng(0)
    y = np.arange(1000) % 2
    df = pd.DataFrame({"a": rng.normal(0.4 * y), "y": y, "size": np.where(y, 0.001, 0.999)})
    options = {"weights": "size", "doses": [-1, 0, 1], "outcome_learner": None}
    auto, plain = (curve(df, [], variance=one, **options) for one in ("auto", "influence"))
    ratios = auto.to_frame()["std_error"] / plain.to_frame()["std_error"]
    assert ratios.between(0.95, 1.4).all()


def test_the_weights_remove_confounding_that_moves_neither_the_centre_nor_the_spread():
    """Half of the rows have two humps of exposure, and the others one."""
    rng, n = np.random.default_rng(0), 4000
    w = rng.choice([-1.0, 1.0], n)
    humps = 0.8 * rng.choice([-1, 1], n) + rng.normal(0, 0.4, n)
    a = np.where(w > 0, humps, rng.normal(0, 1, n))
    df = pd.DataFrame({"w": w, "a": a, "y": a + w + rng.normal(0, 0.1, n)})
    found = curve(df, outcome_learner=BLIND, doses=[0, 0.8]).contrast(0.8, 0)
    crude = curve(df, [], outcome_learner=BLIND, doses=[0, 0.8]).contrast(0.8, 0)
    assert abs(found.estimate - 0.8) < 0.4 * abs(crude.estimate - 0.8)
