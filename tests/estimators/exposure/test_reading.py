"""Exposures, policies and limits as they come, and those that are refused."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hapc_causal import HAPCWarning, tmle
from tests.estimators.exposure.helpers import curve, shift, study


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


def test_single_precision_does_not_cross_a_limit():
    df, options = study().round(1), {"shift": -0.1, "limits": (0.6, None)}
    assert shift(df.astype("float32"), **options).moves["moved"] == (df["a"] > 0.65).sum()


def test_a_policys_answer_finds_its_rows_in_a_sorted_frame():
    df = study(200).sort_values("w")
    answers = [lambda df: pd.Series(df["a"].to_numpy() + 0.25), lambda df: df["a"][::-1] + 0.25]
    for answer in answers:
        assert shift(df, policy=answer).estimate == shift(df, shift=0.25).estimate


@pytest.mark.parametrize("name", ["a", "y"])
def test_a_limit_must_precede_the_exposure(name):
    with pytest.raises(ValueError, match=f"'{name}' is the .* limits"):
        shift(study(), shift=1, limits=(None, name))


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


def test_the_one_label_among_an_exposures_numbers_is_named():
    df = study(300).assign(a=lambda df: df["a"].rank().floordiv(10).astype("category"))
    with pytest.raises(ValueError, match=r"holds labels: '30 or more'\."):
        curve(df.assign(a=df["a"].cat.rename_categories({30: "30 or more"})))


@pytest.mark.filterwarnings("ignore::hapc_causal.HAPCWarning")
@pytest.mark.parametrize(("n_below", "n_zeros"), [(0, 198), (2, 198), (100, 198)])
def test_a_mass_leaves_no_third_too_small_for_the_folds(n_below, n_zeros):
    df = study(300).sort_values("a", ignore_index=True)
    df.loc[n_below : n_below + n_zeros - 1, "a"] = df["a"][n_below]
    df["y"] = 2 * df["a"] + df["w"]
    found = shift(df, scale=0.9, n_folds=5)
    assert found.estimate == pytest.approx(-0.2 * df["a"].mean(), rel=0.01)
