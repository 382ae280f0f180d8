"""Roles, labels, dropped rows and errors, from data frame to study."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from hapc_causal import HAPCWarning
from hapc_causal.data.notes import Notes
from tests.checks.helpers import codes, encoded_names, refuses, warns
from tests.helpers import read_study

pytestmark = pytest.mark.filterwarnings("error")
ARM = np.array([0, 1, 1, 0, 1, 0, 0, 1, 0, 1, 1, 0])
NAN = np.nan


def frame(**columns):
    return pd.DataFrame(
        {
            "treated": ARM,
            "gain": np.linspace(-1, 4, 12),
            "age": np.arange(30, 42),
            "site": list("abc") * 4,
            "w": np.arange(1.0, 13),
        }
    ).assign(**columns)


def prepare(df, A="treated", Y="gain", W=("age", "site"), **options):
    return read_study(df, A, Y, W, **options)


def labelled(no, yes):
    return pd.Series([yes if arm else no for arm in ARM])


def assert_same(first, second):
    for name in ("covariates", "covariate_names", "arm", "outcome", "weights", "cluster"):
        assert_array_equal(getattr(first, name), getattr(second, name), err_msg=name)


def test_clean_data_is_read_in_silence_and_in_the_order_of_w():
    study = prepare(frame(), W=["site", "age"], weights="w", cluster="site")
    assert study.notes == ()
    assert encoded_names(study) == ("site=a", "site=b", "site=c", "age")
    assert list(study.covariate_frame) == ["site", "age"]
    assert (study.arm_levels, study.outcome_levels, study.binary_outcome) == ((0, 1), None, False)
    assert_allclose(study.weights, np.arange(1, 13) / 6.5)
    assert_array_equal(study.cluster, [0, 1, 2] * 4)


def test_the_frame_is_neither_changed_nor_shared():
    df = frame(age=np.arange(12.0))
    before = df.copy(deep=True)
    study = prepare(df, weights="w")
    for array in (study.outcome, study.covariates, study.weights, study.arm):
        array[:] = 0
    study.covariate_frame.iloc[:, 0] = -1.0
    pd.testing.assert_frame_equal(df, before)


@pytest.mark.parametrize(
    ("W", "n_columns"),
    [("age", 1), ([], 0), (None, 0), (pd.Index(["age", "w"]), 2), (np.array(["w"]), 1), ({"w"}, 1)],
)
def test_forms_of_w(W, n_columns):
    assert prepare(frame(), W=W).covariates.shape == (12, n_columns)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([7] * 12),
        pd.Index(list("lkjihgfedcba")),
        pd.MultiIndex.from_product([range(6), ["x", "y"]]),
        pd.date_range("2020", periods=12),
    ],
)
def test_index_and_other_columns_never_matter(index):
    clean = frame(treated=[NAN, *ARM[1:]])
    junk = pd.DataFrame({"junk": [[np.inf]] * 12})
    messy = pd.concat([junk, clean, junk], axis=1).set_axis(index)
    with warns("dropped_rows"):
        studies = [prepare(df, weights="w", cluster="site") for df in (messy, clean)]
    assert_same(*studies)
    assert studies[0].index.equals(index[1:])


@pytest.mark.parametrize(
    "names", [[0, 1, 2, 3, 4], pd.MultiIndex.from_product([["v"], list("abcde")])], ids=type
)
def test_names_need_not_be_text(names):
    study = prepare(frame().set_axis(names, axis=1), names[0], names[1], names[2], weights=names[4])
    assert list(study.covariate_frame) == [names[2]]
    assert_array_equal(study.covariates[:, 0], frame()["age"])


def test_stray_spaces_in_a_header_are_forgiven():
    messy = frame().rename(columns={"treated": "\ufefftreated", "age": " age "})
    assert_same(prepare(messy), prepare(frame()))


@pytest.mark.parametrize(
    "column",
    [
        labelled(0.0, 1.0),
        labelled(False, True),
        labelled(False, True).astype("boolean"),
        labelled(" NO", "Yes "),
        labelled("false", "TRUE"),
        labelled("F", "T"),
        labelled(b"N", b"Y"),
        labelled("no", "yes").astype(pd.CategoricalDtype(["maybe", "yes", "no"], ordered=True)),
        labelled(0, 1).astype(pd.CategoricalDtype([1, 0])),
    ],
    ids=lambda column: f"{column[0]!r}-{column.dtype}",
)
def test_yes_and_no_need_no_argument(column):
    study = prepare(frame(treated=column, gain=column))
    assert_array_equal(study.arm, ARM)
    assert_array_equal(study.outcome, ARM)
    assert study.binary_outcome


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.lists(st.sampled_from([str, str.upper, str.title, " {} ".format]), min_size=12))
def test_case_and_spaces_never_change_the_study(styles):
    clean = frame(treated=labelled("control", "drug"), gain=labelled("no", "yes")[::-1].to_numpy())
    messy = clean.copy()
    for name in ("treated", "gain", "site"):
        messy[name] = [style(text) for style, text in zip(styles, clean[name], strict=False)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HAPCWarning)
        first, second = (prepare(df) for df in (clean, messy))
    for name in ("covariates", "arm", "outcome"):
        assert_array_equal(getattr(first, name), getattr(second, name))


@pytest.mark.parametrize(
    ("column", "levels"),
    [
        (labelled("placebo", "Drug"), ("Drug", "placebo")),
        (labelled("a", "B"), ("a", "B")),
        (labelled(2.0, 10.0), (2, 10)),
        (labelled("p", "d").astype(pd.CategoricalDtype(["none", "p", "d"])), ("p", "d")),
    ],
)
def test_other_labels_take_the_first_as_reference_and_say_so(column, levels):
    with warns("reference_assumed", "treated") as caught:
        study = prepare(frame(treated=column))
    assert study.arm_levels == levels
    assert [study.arm_levels[arm] for arm in study.arm] == list(column)
    assert codes(study) == ["reference_assumed"]
    assert "hapc_causal" not in Path(caught[0].filename).parts[-3:]
    with warns("event_assumed") if column.dtype == "category" else refuses("ambiguous_event"):
        prepare(frame(gain=column))
    allow = ["ambiguous_event", "event_assumed"]
    assert prepare(frame(gain=column), allow=allow).outcome_levels == levels


@pytest.mark.parametrize(
    ("column", "reference"),
    [(ARM, 1), (ARM, "1"), (ARM, True), (labelled("no", "yes"), 1), (labelled("A", "B"), " b")],
)
def test_a_chosen_reference_comes_first(column, reference):
    df = frame(treated=column, gain=column)
    study = prepare(df, reference=reference, outcome_reference=reference)
    assert_array_equal(study.arm, 1 - ARM)
    assert_array_equal(study.outcome, 1 - ARM)


def test_several_arms():
    study = prepare(frame(treated=[0, 0.5, 2] * 4), reference=0.5)
    assert study.arm_levels == (0.5, 0, 2)
    assert_array_equal(study.arm, [1, 0, 2] * 4)


@pytest.mark.parametrize(
    ("value", "number", "levels"),
    [
        (0, 0, (0, 1)),
        (1, 1, (0, 1)),
        (True, 1, (False, True)),
        ("Yes", 1, ("no", "Yes")),
    ],
)
def test_constant_outcome(value, number, levels):
    with warns("constant_outcome", "gain"):
        study = prepare(frame(gain=value))
    assert study.outcome_levels == levels
    assert (study.outcome == number).all()


@pytest.mark.parametrize("value", [7, -0.5, pd.Timedelta(days=3), [2, np.nan] * 6])
def test_a_constant_measurement_is_refused_since_it_has_no_interval(value):
    with pytest.raises(ValueError, match="wherever it is known"):
        prepare(frame(gain=value))


def test_numeric_outcome_in_a_categorical_keeps_its_values():
    scores = [10, 20, 50] * 4
    assert_array_equal(prepare(frame(gain=pd.Categorical(scores, ordered=True))).outcome, scores)


def test_missing_outcomes_are_kept():
    with warns("read_as_missing", "gain"):
        study = prepare(frame(gain=[".", *labelled("no", "yes")[1:]]))
    assert_array_equal(study.outcome, [NAN, *ARM[1:]])


def test_rows_without_a_treatment_are_counted_and_cannot_matter():
    footer = pd.DataFrame({"age": [None, "Total", np.inf], "site": [None, "z", "z"]})
    with warns("dropped_rows"):
        study = prepare(pd.concat([frame(), footer]), weights="w", cluster="site")
    assert_same(study, prepare(frame(), weights="w", cluster="site"))
    assert_array_equal(study.kept, [True] * 12 + [False] * 3)


def test_rows_of_zero_weight_are_dropped():
    df = frame(w=[0.0, 2, 3] * 4)
    with warns("dropped_rows"):
        study = prepare(df, weights="w")
    assert_same(study, prepare(df[df["w"] > 0], weights="w"))


def test_missing_covariates_are_kept_dropped_or_refused():
    df = frame(age=[NAN, NAN, *range(10)], site=["z", None, None, *"abc" * 3])
    with warns("missing_covariates_kept", "age"):
        assert len(prepare(df).arm) == 12
    with warns("dropped_rows"):
        study = prepare(df, missing_covariates="drop", weights="w")
    assert_same(study, prepare(df[3:], weights="w"))
    with pytest.raises(ValueError, match="'age', 'site'"):
        prepare(df, missing_covariates="raise")


def test_weights_held_as_text():
    with warns("numbers_as_text", "w"):
        assert_allclose(prepare(frame(w=["0,5", "1,5"] * 6), weights="w").weights, [0.5, 1.5] * 6)


@pytest.mark.parametrize(
    "labels",
    [
        [2**60 + 1, 2**60, 2**60 + 2],
        ["1.1", "1.10", "01.1"],
        ["y", "1", "yes"],
        list(pd.date_range("2020", periods=3)),
        [(1, 2), (1, 3), (2, 2)],
    ],
)
def test_distinct_cluster_labels_stay_distinct(labels):
    assert_array_equal(prepare(frame(k=labels * 4), cluster="k").cluster, [0, 1, 2] * 4)


@pytest.mark.parametrize(
    ("df", "options", "message"),
    [
        (frame(), {"W": ["agee"]}, "W: df has no column 'agee'. Did you mean 'age'"),
        (frame(), {"A": "TREATED"}, "Did you mean 'treated'"),
        (frame(), {"cluster": "zzz"}, "cluster: df has no column 'zzz'. Its columns are 'treated'"),
        (frame().set_index("site"), {}, "reset_index"),
        (pd.DataFrame({"id;treated;gain;age;site;weight": [1]}), {}, "separator"),
        (frame().rename(columns={"w": "age"}), {}, "2 columns named 'age'"),
        (frame(), {"W": ["age", "age"]}, "duplicate name 'age'"),
        (frame(), {"W": ["treated"]}, "'treated' is the treatment.*Remove it from W"),
        (frame(), {"W": ["gain"]}, "'gain' is the outcome"),
        (frame(), {"Y": "treated"}, "is the treatment"),
        (frame(treated=1), {}, "'treated' has only one arm, 1"),
        (frame(treated=NAN), {}, "No rows are left"),
        (frame(treated=np.linspace(0, 1, 12)), {}, "continuous.*dose_response.*shift_tmle"),
        (frame(treated=pd.date_range("2020", periods=12)), {}, "holds dates"),
        (frame(), {"reference": "control"}, "reference='control' is not a level.*0, 1"),
        (frame(), {"outcome_reference": 0}, "for a binary outcome"),
        (frame(gain=NAN), {}, "'gain' is missing in every row"),
        (frame(gain=np.where(ARM, NAN, np.arange(12))), {}, "every row of arm 1"),
        (frame(gain=["yes", "no", "maybe"] * 4), {}, "'gain' has 3 levels"),
        (frame(gain=pd.date_range("2020", periods=12)), {}, "holds dates"),
        (frame(gain=[np.inf, *range(11)]), {}, "'gain' has infinite"),
        (frame(w=[-1, *range(11)]), {"weights": "w"}, r"'w' are negative in 1 row \(index 0\)"),
        (frame(w=[NAN, *range(11)]), {"weights": "w"}, "'w' are missing"),
        (frame(w=0), {"weights": "w"}, "No rows are left"),
        (frame(), {"weights": "site"}, "'site' must be numbers"),
        (frame(k=[" ", *"abcdefghijk"]), {"cluster": "k"}, "'k' is missing in 1 row"),
        (frame(k=1), {"cluster": "k"}, "only one value"),
        (frame()[:0], {}, "df is empty"),
        (frame(), {"missing_covariates": "omit"}, "missing_covariates must be"),
    ],
)
def test_errors_name_the_cause(df, options, message):
    with pytest.raises(ValueError, match=message):
        prepare(df, **options)


@pytest.mark.parametrize(
    ("df", "options"),
    [
        (frame().to_numpy(), {}),
        (frame(), {"A": ARM}),
        (frame(), {"weights": frame()["w"]}),
        (frame(), {"W": frame()[["age"]]}),
    ],
)
def test_values_in_place_of_names_are_refused(df, options):
    with pytest.raises(TypeError, match=r"name|DataFrame"):
        prepare(df, **options)


def test_new_rows_are_encoded_as_the_studys_own_were():
    grade = pd.Categorical([*"lhmh"] * 3, [*"lmh"], ordered=True)
    df = frame(grade=grade, cost=["1.500", "2.000,5"] * 6, day=pd.date_range("2020", periods=12))
    with warns("numbers_as_text", "cost"):
        study = prepare(df, W=["site", "age", "grade", "cost", "day"])
    new = df.iloc[[4, 0], ::-1].astype({"grade": str}).assign(site=[" B", "z"])
    expected = study.covariates[[4, 0]]
    expected[1, :3] = 0
    assert_array_equal(study.encode(new, notes := Notes()), expected)
    assert [one.code for one in notes.warnings] == ["unseen_labels"]
