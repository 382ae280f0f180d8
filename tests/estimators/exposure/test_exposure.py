"""`dose_response` and `shift_tmle` on studies with known curves, and on awkward exposures."""

import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline

from hapc_causal import HAPCWarning, dose_response, pool, shift_tmle, tmle

BLIND = make_pipeline(make_column_transformer(("passthrough", [0])), LinearRegression())
QUICK = {
    "learner": "pchar",
    "max_degree": 1,
    "extensions": ["first_order"],
    "n_folds": 2,
    "n_jobs": 1,
}


def study(n=400, seed=0, exposure=lambda a: a):
    """The curve is 2 a, and the crude slope about 2.8."""
    rng = np.random.default_rng(seed)
    w = rng.normal(size=n)
    a = exposure(0.5 * w + rng.normal(size=n))
    return pd.DataFrame({"w": w, "a": a, "y": 2 * a + 2 * w + rng.normal(size=n)})


def curve(df, W="w", **options):
    return dose_response(
        df, "a", "y", W, **QUICK | {"outcome_learner": LinearRegression()} | options
    )


def shift(df, W="w", **options):
    return shift_tmle(df, "a", "y", W, **QUICK | {"outcome_learner": LinearRegression()} | options)


def in_band(table, truth):
    return ((table["band_lower"] < truth) & (truth < table["band_upper"])).all()


def test_the_default_fits_find_a_curve_and_a_policys_effect():
    df = study(600).assign(y=lambda df: df["y"] + df["a"] ** 2)
    result = dose_response(df, "a", "y", "w")
    table = result.to_frame()
    assert list(table) == [
        "dose",
        "estimate",
        "std_error",
        "ci_lower",
        "ci_upper",
        "band_lower",
        "band_upper",
    ]
    assert in_band(table, 2 * table["dose"] + table["dose"] ** 2)
    assert (table["band_lower"] < table["ci_lower"]).all()
    assert table["std_error"].median() < 0.2
    assert result.notes == ()
    found = shift_tmle(df, "a", "y", "w", shift=0.3)
    assert found.estimate == pytest.approx(0.69 + 0.6 * df["a"].mean(), abs=3 * found.std_error)
    assert found["EY0"].estimate == pytest.approx(df["y"].mean())


def test_the_weights_remove_what_a_blind_outcome_model_leaves():
    df = study(4000)
    result = curve(df, outcome_learner=BLIND)
    found = result.contrast(1, -1)
    assert abs(found.estimate - 4) < 3 * found.std_error < 0.8
    assert curve(df, [], outcome_learner=BLIND).contrast(1, -1).estimate > 5
    before, after = result.diagnostics.balance().loc[0, ["before", "after"]]
    assert before == pytest.approx(df["a"].corr(df["w"]))
    assert abs(after) < 0.08
    assert shift(df, shift=0.5, outcome_learner=BLIND).estimate == pytest.approx(1, abs=0.1)


def test_the_learned_weights_are_near_the_true_ratio():
    df = study(4000)
    weights = shift(df, shift=0.5).weights_and_influence()["weight"]
    true = np.exp(0.5 * (df["a"] - 0.5 * df["w"]) - 0.125)
    assert np.std(weights - true) < 0.3 * true.std()


@pytest.mark.parametrize("options", [{"shift": 0}, {"scale": 1}, {"policy": lambda df: df["a"]}])
def test_an_idle_policy_has_an_effect_of_exactly_zero(options):
    df = study().assign(y=lambda df: df["y"].mask(df.index % 7 == 0))
    result = shift(df, n_repeats=2, **options)
    assert (result.estimate, result.std_error, result.ci) == (0, 0, (0, 0))
    assert result["EY1"] == result["EY0"]
    assert "effect of the policy" in str(result)


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.sampled_from([1e-3, 8.0, 1e4]), st.sampled_from([-50.0, 0.0, 1000.0]))
def test_the_exposures_units_do_not_matter(unit, origin):
    df, doses = study(200), np.array([-1.0, 0.0, 1.0])
    other = df.assign(a=unit * (df["a"] + origin))
    tables = (
        curve(df, doses=doses).to_frame(),
        curve(other, doses=unit * (doses + origin)).to_frame(),
    )
    np.testing.assert_allclose(*(table.iloc[:, 1:] for table in tables), atol=1e-5)
    with warnings.catch_warnings(action="ignore", category=HAPCWarning):
        moved = shift(df, shift=0.3), shift(other, shift=0.3 * unit)
    assert moved[0].estimate == pytest.approx(moved[1].estimate, abs=1e-5)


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


def test_missing_outcomes_are_weighted_for():
    df = study(4000)
    df["y"] = df["y"].mask(np.random.default_rng(1).random(4000) < expit(df["w"] - 1))
    options = {"outcome_learner": BLIND, "observation_learner": LogisticRegression()}
    assert curve(df, doses=0, **options).to_frame()["estimate"][0] == pytest.approx(0, abs=0.25)
    assert shift(df, shift=0.3, **options)["EY0"].estimate == pytest.approx(0, abs=0.25)


def test_sampling_weights_choose_the_population():
    df = study(2000).assign(size=lambda df: np.where(df["w"] > 0, 3.1, 1.0))
    table = curve(df, doses=[0], weights="size").to_frame()
    assert table["estimate"][0] == pytest.approx(
        2 * np.average(df["w"], weights=df["size"]), abs=0.2
    )


def test_clusters_of_copies_are_not_new_information():
    df = study(300).assign(site=range(300))
    copies = pd.concat([df] * 4)
    for call in (
        lambda *a, **k: shift(*a, shift=0.3, **k)["EY1"],
        lambda *a, **k: curve(*a, **k).contrast(1, -1),
    ):
        assert call(copies, cluster="site").std_error == pytest.approx(call(df).std_error, rel=0.3)


def test_limits_hold_rows_where_they_are():
    df = study().assign(floor=lambda df: np.where(df["w"] > 0, 0.0, -1.0))
    result = shift(df, shift=-0.5, limits=("floor", 1.5))
    moved = (df["a"] - 0.5).between(df["floor"], 1.5)
    expected = {"moved": moved.sum(), "stayed": (~moved).sum(), "held_by_limits": (~moved).sum()}
    assert result.moves.items() > expected.items()
    assert result.estimate == pytest.approx(-moved.mean(), abs=3 * result.std_error)
    assert any("'floor' was adjusted for" in note for note in result.notes)

    def policy(rows):
        return rows["a"].mask((rows["a"] - 0.5).between(rows["floor"], 1.5), rows["a"] - 0.5)

    assert shift(df, ["w", "floor"], policy=policy)["ATE"] == result["ATE"]


@pytest.mark.parametrize(
    ("exposure", "options", "message"),
    [
        (np.exp, {"scale": 100}, r"\(9\d%\) outside the support"),
        (lambda a: 5 * np.round(a) + (a > 1.8), {"shift": 2}, "heaps"),
        (lambda a: a.clip(0), {"shift": 0.5}, "heaps"),
        (lambda a: a, {"policy": lambda df: df["a"].clip(upper=0.5)}, "heaps.*such as 0.5"),
        (lambda a: a, {"shift": 1, "limits": (50, None)}, "hold every row"),
    ],
)
def test_a_policy_that_the_data_cannot_support_is_warned_of(exposure, options, message):
    with warnings.catch_warnings(record=True, action="always") as caught:
        shift(study(exposure=exposure), **options)
    assert pd.Series([str(one.message) for one in caught]).str.contains(message).any()


def test_heaps_may_move_onto_heaps():
    with warnings.catch_warnings(action="error"):
        result = shift(study(exposure=lambda a: 5 * np.round(a)), shift=-5, limits=(-5, None))
    assert result.estimate == pytest.approx(-10 * result.moves["moved"] / 400, abs=0.3)


def test_an_exposure_that_the_covariates_determine_is_warned_of():
    df = study().assign(a=lambda df: df["w"] + 0.2 * df["a"])
    with warnings.catch_warnings(record=True, action="always") as caught:
        curve(df)
    assert any("nearly determine the exposure" in str(one.message) for one in caught)


def test_doses_out_of_many_rows_reach_are_left_out_or_warned_of():
    df = study(1000).assign(a=lambda df: df["a"] + df["w"])
    doses = curve(df).to_frame()["dose"]
    assert df["a"].quantile(0.07) < doses.min() < df["a"].quantile(0.3)
    with pytest.warns(HAPCWarning, match="a = 3.5 is never seen"):
        curve(df, doses=[0, 3.5])


def test_a_hard_limit_on_one_side_is_noticed():
    df = study(1000).assign(smoked=np.random.default_rng(1).uniform(0, 2, 1000))
    df = df.assign(a=np.maximum(df["a"], -df["smoked"]))
    with pytest.warns(HAPCWarning, match="is never seen"):
        assert curve(df, ["w", "smoked"]).to_frame()["dose"].min() > df["a"].quantile(0.2)
    with pytest.warns(HAPCWarning, match="outside the support"):
        shift(df, ["w", "smoked"], shift=-0.5)
    held = shift(df.assign(floor=-df["smoked"]), shift=-0.5, limits=("floor", None))
    assert held.moves["left_support"] < 25


@pytest.mark.parametrize(
    ("call", "options", "message"),
    [
        (shift, {}, "Pass shift=, scale="),
        (shift, {"shift": 1, "policy": abs}, "Pass shift=, scale="),
        (shift, {"shift": "w"}, "one finite number"),
        (shift, {"shift": 1, "limits": 0}, r"must be \(low, high\)"),
        (shift, {"shift": 1, "limits": (1, 0)}, "low one is above"),
        (shift, {"shift": 1, "limits": ("lowest", None)}, "limits: df has no column"),
        (shift, {"policy": lambda df: df["a"] + df["y"]}, "policy reads 'y'"),
        (shift, {"policy": lambda df: df["a"].where(df["w"] > 0)}, "missing or infinite"),
        (shift, {"policy": lambda df: df["a"].to_numpy()[1:]}, "one new exposure for each"),
        (shift, {"policy": lambda df: df["a"] > 0}, "not labels or flags"),
        (curve, {"doses": [0, 99]}, "99 is outside the range"),
        (curve, {"doses": []}, "from 1 to"),
        (curve, {"doses": ["low"]}, "finite amounts"),
    ],
)
def test_refusals(call, options, message):
    with pytest.raises(ValueError, match=message):
        call(study(100), **options)


def test_tmle_names_these_calls():
    with pytest.raises(ValueError, match=r"dose_response.*shift_tmle"):
        tmle(study(), "a", "y", "w")


@pytest.mark.parametrize(
    "mess",
    [
        lambda df: df.astype({"a": str}).set_axis([0] * len(df)),
        lambda df: df.astype({"a": "category"}).set_axis(df.index[::-1]),
        lambda df: df.convert_dtypes(),
        lambda df: pl.DataFrame({name: df[name].tolist() for name in df}),
    ],
)
def test_ordinary_mess_changes_nothing(mess):
    df, policy = study(200).round(1), {"policy": lambda df: df["a"] + 0.2 * (df["w"] > 0)}
    assert shift(mess(df), **policy).estimate == pytest.approx(shift(df, **policy).estimate)


@pytest.mark.parametrize(
    ("call", "options"), [(curve, {}), (shift, {"policy": lambda df: df["a"] / 2})]
)
def test_the_write_up_and_pooling(call, options, tmp_path):
    df, rng = study(), np.random.default_rng(1)
    results = [call(df.assign(a=df["a"] + 0.2 * rng.normal(size=400)), **options) for _ in range(3)]
    assert str(pickle.loads(pickle.dumps(results[0]))) == str(results[0])
    pooled = pool(results).with_labels({"a": "<b>Salt"})
    own = [one.contrast(1, 0) if call is curve else one["ATE"] for one in [pooled, *results]]
    assert own[0].estimate == pytest.approx(np.mean([one.estimate for one in own[1:]]))
    assert own[0].missing_information > 0
    assert pooled.to_frame()["std_error"].gt(0).all()
    assert "No density was estimated" in pooled.methods()
    smd = pooled.table_one(formatted=False).iloc[-1]
    assert abs(smd["weighted_smd"]) < smd["smd"] / 2
    html = pooled.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;Salt" in html
    assert html.count("[withheld]") == 1
    assert pooled.plot().has_data()
    plt.close("all")


def test_single_precision_does_not_cross_a_limit():
    df, options = study().round(1), {"shift": -0.1, "limits": (0.6, None)}
    assert shift(df.astype("float32"), **options).moves["moved"] == (df["a"] > 0.65).sum()


def test_a_policys_answer_finds_its_rows_in_a_sorted_frame():
    df = study(200).sort_values("w")
    answers = [lambda df: pd.Series(df["a"].to_numpy() + 0.25), lambda df: df["a"][::-1] + 0.25]
    for answer in answers:
        assert shift(df, policy=answer).estimate == shift(df, shift=0.25).estimate


def test_different_policies_are_not_pooled():
    def by(amount):
        return lambda df: df["a"] + amount

    with pytest.raises(ValueError, match="differ in the policy"):
        pool([shift(study(200), policy=by(amount)) for amount in (0.2, -0.2)])


def test_a_constant_outcome_has_a_flat_curve():
    with pytest.warns(HAPCWarning):
        result = curve(study().assign(y=7.3))
    assert (result.contrast(1, 0).estimate, result.contrast(1, 0).p_value) == (0, 1)
    assert "A flat line fits" in " ".join(str(result).split())


@pytest.mark.parametrize("name", ["a", "y"])
def test_a_limit_must_precede_the_exposure(name):
    with pytest.raises(ValueError, match=f"limits names '{name}'"):
        shift(study(), shift=1, limits=(None, name))


def test_a_policy_that_pushes_like_rows_opposite_ways_has_its_own_weights():
    df = study(1500).assign(g=lambda df: 1 - 2 * (df.index % 2))
    found = shift(df, ["w", "g"], policy=lambda df: df["a"] + 0.5 * df["g"])
    true = np.exp(0.5 * df["g"] * (df["a"] - 0.5 * df["w"]) - 0.125)
    assert np.std(found.weights_and_influence()["weight"] - true) < 0.6 * true.std()


def test_a_function_of_the_exposure_alone_is_the_same_policy():
    df = study(200)
    assert shift(df, policy=lambda df: 0.8 * df["a"])["ATE"] == shift(df, scale=0.8)["ATE"]


def test_a_policy_that_reads_other_rows_keeps_sound_weights():
    df = study()
    fixed = shift(df, shift=-0.5, limits=(df["a"].median() - 0.5, None))
    found = shift(df, policy=lambda df: df["a"] - 0.5 * (df["a"] > df["a"].median()))
    assert found.std_error == pytest.approx(fixed.std_error, rel=0.2)


def test_a_cap_on_few_rows_is_warned_of_and_leaves_the_others_weights_alone():
    df = study(500)
    cap = df["a"].quantile(0.98)
    with pytest.warns(HAPCWarning, match="heaps 2%"):
        found = shift(df, policy=lambda df: df["a"].clip(upper=cap))
    assert found.diagnostics.weights()["effective_size"][0] > 450


def test_a_cap_of_each_rows_own_is_warned_of_unless_rows_are_seen_at_it():
    df = study().assign(cap=lambda df: df["w"] / 2 + 0.5)
    with pytest.warns(HAPCWarning, match="does not depend on the one it was shown"):
        shift(df, ["w", "cap"], policy=lambda df: df["a"].clip(upper=df["cap"]))
    df["a"] = df["a"].clip(upper=df["cap"])
    found = shift(df, ["w", "cap"], policy=lambda df: (df["a"] + 0.2).clip(upper=df["cap"]))
    assert not any("does not depend" in note for note in found.notes)


def test_a_policy_may_be_a_table_of_the_observed_values():
    df = study(200, exposure=lambda a: np.round(a).clip(-1, 1))
    table = {-1: -1, 0: -1, 1: 0}
    found = shift(df, policy=lambda df: [table[a] for a in df["a"]])
    assert found["ATE"] == shift(df, shift=-1, limits=(-1, None))["ATE"]


def test_a_reordered_answer_needs_a_unique_index():
    df = study(100).set_axis(np.arange(100) // 2)
    with pytest.raises(ValueError, match="index of df has duplicates"):
        shift(df, policy=lambda df: df.sort_values("w")["a"] + 0.1)


def test_rounding_does_not_part_a_dose_from_a_mass():
    df = study(exposure=lambda a: np.round(3 * a).clip(0) + 2)
    tenths = df.assign(a=df["a"] / 10)
    whole = shift(df, shift=-1, limits=(2, None))
    found = shift(tenths, shift=-0.1, limits=(0.2, None))
    assert found.estimate == pytest.approx(whole.estimate, rel=1e-5)
    single = curve(tenths.astype({"a": "float32"}), doses=[0.2, 0.4]).to_frame()
    np.testing.assert_allclose(
        single["estimate"], curve(df, doses=[2, 4]).to_frame()["estimate"], atol=1e-3
    )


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
    with pytest.warns(HAPCWarning, match="Near a = 0.1, the curve rests on 0 rows"):
        curve(study(exposure=exposure), [], doses=[0, 0.1])


def test_an_undefined_ratio_is_warned_of():
    df = study(200).assign(y=lambda df: df["a"] > 0.5)
    result = curve(df, [], doses=np.arange(-1, 1.5, 0.1))
    zero = result.to_frame().query("estimate == 0")["dose"].iloc[0]
    with pytest.warns(HAPCWarning, match="RR is undefined"):
        assert np.isnan(result.contrast(1, zero, "RR").estimate)


def test_the_summary_says_where_the_thirds_are_cut():
    df = study(300).assign(a=lambda df: 200 * df["a"].rank())
    assert "cut after 20000 and 40000" in " ".join(str(shift(df, shift=1)).split())


def test_the_one_label_among_an_exposures_numbers_is_named():
    df = study(300).assign(a=lambda df: df["a"].rank().floordiv(10).astype("category"))
    with pytest.raises(ValueError, match=r"holds labels: '30 or more'\."):
        curve(df.assign(a=df["a"].cat.rename_categories({30: "30 or more"})))


@pytest.mark.parametrize(("call", "options"), [(curve, {}), (shift, {"shift": 0.2})])
def test_a_kind_of_row_that_never_has_an_outcome_is_warned_of(call, options):
    df = study(300).assign(site=np.arange(300) % 3 == 0)
    learner = {"observation_learner": LogisticRegression(C=1e4)}
    with pytest.warns(HAPCWarning, match="33% of rows have a probability below .* an outcome"):
        call(df.assign(y=df["y"].mask(df["site"])), ["w", "site"], **options | learner)


def test_a_clusters_rows_are_not_separate_evidence_that_a_dose_is_out_of_reach():
    areas = study(60)
    df = areas.loc[areas.index.repeat(8)].reset_index(names="area")
    alone, copies = curve(areas, doses=[-1, 1]), curve(df, doses=[-1, 1], cluster="area")
    assert alone.notes == copies.notes == ()


def test_the_summary_has_every_mass_and_the_degrees_of_freedom_of_its_own_contrast():
    result = curve(study(exposure=lambda a: np.where(abs(a - 0.2) < 0.3, 0.2, a)))
    text, doses = " ".join(str(result).split()), result.to_frame()["dose"]
    assert "if a = 0.2 " in text
    half = np.diff(result.contrast(doses.max(), doses.min()).ci)[0] / 2
    df = int(text.split("t quantiles with ")[1].split()[0])
    error = result.contrast(doses.max(), doses.min()).std_error
    assert half == pytest.approx(stats.t.ppf(0.975, df) * error, rel=2e-4)


def test_the_default_doses_stop_before_one_that_would_be_warned_of():
    assert curve(study()).notes == ()


def test_no_band_is_drawn_across_a_hole():
    result = curve(study(exposure=lambda a: a + 8 * (a > 0)), [])
    x = result.plot().lines[0].get_xdata()
    plt.close("all")
    assert np.nanmax(np.diff(x)) < 2 < np.nanmax(x)
