"""However a covariate was stored or typed, it is read as the same numbers."""

import datetime as dt
import io
import pickle
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tests.checks.helpers import encoded_names, warns
from tests.helpers import read_study

pytestmark = pytest.mark.filterwarnings("ignore::hapc_causal._runtime.warnings.HAPCWarning")
NAN = np.nan


def read(values, dtype=None):
    x = values if isinstance(values, pd.Series) else pd.Series(values, dtype=dtype)
    rows = np.arange(len(x))
    return read_study(pd.DataFrame({"x": x, "a": rows % 2, "y": rows + 0.5}), "a", "y", "x")


def encoded(values, dtype=None):
    return read(values, dtype).covariates.squeeze(axis=1)


@pytest.mark.parametrize(
    "dtype",
    [
        "float64",
        "float32",
        "Int8",
        "UInt64",
        "Float64",
        "int64[pyarrow]",
        "double[pyarrow]",
        object,
        pd.SparseDtype(float),
    ],
    ids=str,
)
def test_numbers_in_any_dtype(dtype):
    study = read([3, None, 0, 7], dtype)
    assert_array_equal(study.covariates, [[3], [NAN], [0], [7]])
    assert study.covariate_frame["x"].dtype == np.float64


@pytest.mark.parametrize("gap", [None, NAN, pd.NA, pd.NaT])
def test_numbers_held_as_objects(gap):
    assert_array_equal(encoded([Decimal("1.5"), np.int8(2), gap, 2.5], object), [1.5, 2, NAN, 2.5])
    assert_array_equal(encoded([1, 2, gap, 2.5], object), [1, 2, NAN, 2.5])


@pytest.mark.parametrize("dtype", ["boolean", "bool[pyarrow]", object, "category"])
def test_booleans(dtype):
    assert_array_equal(encoded([True, False, None, True], dtype), [1, 0, NAN, 1])


@pytest.mark.parametrize(
    "dtype",
    [
        object,
        "string",
        "string[pyarrow]",
        pd.ArrowDtype(pa.large_string()),
        pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string())),
        pd.CategoricalDtype(["unused", "west", "north", "east"]),
    ],
    ids=str,
)
def test_labels_become_one_indicator_each(dtype):
    study = read(["north", "east", None, "west"], dtype)
    assert encoded_names(study) == ("x=east", "x=north", "x=west")
    assert_array_equal(study.covariates, [[0, 1, 0], [1, 0, 0], [NAN] * 3, [0, 0, 1]])


def test_two_levels_take_one_column_and_bytes_are_decoded():
    study = read([b"caf\xc3\xa9 ", b"th\xe9", b"", b"caf\xc3\xa9"])
    assert encoded_names(study) == ("x=thé",)
    assert_array_equal(study.covariates[:, 0], [0, 1, NAN, 0])


def test_ordered_categories_keep_their_order():
    dtype = pd.CategoricalDtype(["low", "unused", "mid", "high"], ordered=True)
    assert_array_equal(encoded(["high", "low", None, "mid"], dtype), [2, 0, NAN, 1])
    bands = pd.cut(pd.Series([50, 5, 15, 5]), [0, 9, 20, 100])
    assert_array_equal(encoded(bands), [2, 0, 1, 0])
    assert_array_equal(encoded(pd.Series(pd.IntervalIndex(bands))), [2, 0, 1, 0])


def test_numbers_declared_categorical_are_labels():
    assert encoded_names(read([10, 2, 1, 2], "category")) == ("x=1", "x=2", "x=10")


def test_stata_value_labels_and_missing_codes():
    file = io.BytesIO()
    pd.DataFrame({"school": [2, 0, 1, 2], "age": [30.0, NAN, 41, 52]}).to_stata(
        file, value_labels={"school": {0: "none", 1: "primary", 2: "college"}}
    )
    df = pd.read_stata(io.BytesIO(file.getvalue()), convert_missing=True)
    assert_array_equal(encoded(df["school"]), [2, 0, 1, 2])
    assert_array_equal(encoded(df["age"]), [30, NAN, 41, 52])


def test_zero_from_a_sas_transport_file():
    assert_array_equal(encoded([5.397605346934028e-79, 1]), [0, 1])


DATES = pd.Series(pd.to_datetime(["1970-01-03", None, "1969-12-31", "1971-01-21"]))


@pytest.mark.parametrize(
    "dates",
    [
        DATES,
        DATES.dt.as_unit("s"),
        DATES.dt.tz_localize("UTC").dt.tz_convert("Asia/Dhaka"),
        DATES.dt.date,
        DATES.astype(object),
        DATES.astype("timestamp[ms][pyarrow]"),
        DATES.astype("date32[pyarrow]"),
        DATES.dt.to_period("D"),
        DATES - pd.Timestamp(0),
        (DATES - pd.Timestamp(0)).astype(object),
        (DATES - pd.Timestamp(0)).astype("duration[s][pyarrow]"),
        *(
            DATES.dt.strftime(style)
            for style in [
                "%Y-%m-%d",
                "%Y/%m/%d",
                "%Y-%m-%dT%H:%M:%SZ",
                "%d/%m/%Y",
                "%d.%m.%Y %H:%M",
                "%m/%d/%Y",
                "%d%b%Y",
                "%d %B %Y",
                "%b %d, %Y",
            ]
        ),
        pd.Series([dt.datetime(1970, 1, 3), ".", "1969-12-31", dt.date(1971, 1, 21)]),
    ],
    ids=lambda dates: f"{dates.dtype}-{dates[0]}",
)
def test_dates_and_durations_are_days(dates):
    assert_array_equal(encoded(dates), [2, NAN, -1, 385])


def test_times_of_day():
    assert_allclose(encoded([dt.time(6), dt.time(18)]), [0.25, 0.75])


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (["1.5", ".", " 2 ", "n/a", "", "-3e2"], [1.5, NAN, 2, NAN, NAN, -300]),
        (["1.5", "NA", ".b", "#DIV/0!", "-", "Unknown"], [1.5, *[NAN] * 5]),
        (["1,5", "2", "1,250"], [1.5, 2, 1.25]),
        (["1,500", "2,000.25"], [1500, 2000.25]),
        (["1,500", "1,200,000"], [1500, 1.2e6]),
        (["1.500", "2.000,25"], [1500, 2000.25]),
        (["0,125", "1,500"], [0.125, 1.5]),
        (["1\u202f500,5", "−2"], [1500.5, -2]),
        (["1'500.5", "+2"], [1500.5, 2]),
        (["23.456", "21.500"], [23.456, 21.5]),
        (["2,5", "3.5"], [2.5, 3.5]),
        (["$1,200.50", "-$3"], [1200.5, -3]),
        (["12,5 %", "3%"], [12.5, 3]),
        ([1.25, "2,5", "."], [1.25, 2.5, NAN]),
        (["２．５", "－１"], [2.5, -1]),
        ([b"1.5", b"2"], [1.5, 2]),
    ],
)
def test_numbers_held_as_text(texts, expected):
    with warns("numbers_as_text", "x"):
        assert_array_equal(encoded(texts, object), expected)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.lists(st.integers(-(10**9), 10**9), min_size=2, max_size=8),
    st.sampled_from([(".", ""), (".", ","), (",", ""), (",", "."), (",", " ")]),
    st.integers(0, 4),
)
def test_formatted_numbers_are_read_right_or_refused(integers, marks, decimals):
    decimal, thousands = marks
    values = [integer / 10**decimals for integer in integers]
    swap = str.maketrans({".": decimal, ",": thousands})
    texts = [f"{value:,.{decimals}f}".translate(swap) for value in values]
    if thousands == "." and decimals == 0:
        # "1.234" alone is a decimal, as for pandas; a value with two marks settles it.
        texts, values = [*texts, "1.000.000"], [*values, 1e6]
    try:
        result = encoded(texts)
    except ValueError as error:
        result = str(error)
    if isinstance(result, str):
        assert "ambiguous" in result
        assert decimals in (0, 3)
    else:
        assert_allclose(result, values, rtol=1e-14)


MANY = [str(number) for number in range(20)]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["1,500", "2,250", "7"], "'x' is ambiguous: in '1,500', '2,250'"),
        (["1.500", "950"], "'x' is ambiguous: in '1.500'"),
        (["1,500", "2,5", "3.5"], "'x' is ambiguous: in '1,500'"),
        ([*MANY, "<5", "None"], "'x' holds numbers, but also '<5', 'None'"),
        (["01/02/2024", "03/04/2024"], "'x' is ambiguous.*day or the month"),
        (["13/02/2024", "03/14/2024"], "'x' is ambiguous.*day or the month"),
        (["13/02/24", "14/02/24"], "'x' is ambiguous.*century"),
        (["2024-02-30", "2024-02-01"], "'x' holds dates, but also '2024-02-30'"),
        ([*(f"2024-01-{day}" for day in range(1, 20)), "soon"], "dates, but also 'soon'"),
        ([1.0, np.inf], "'x' has infinite values in 1 row"),
        (["1", "-inf"], "'x' has infinite values"),
        ([1j, 2], "'x' holds complex"),
        ([[1], [2]], "'x' holds lists"),
        ([dt.date(2024, 1, 2), 1.5], "not all numbers, all dates or all text"),
        ([f"P{i}" for i in range(30)], "'x' has 30 different labels.*identifier"),
        ([f"H{i // 3}" for i in range(900)], "300 different labels.*identifier"),
    ],
)
def test_unreadable_columns_are_refused_by_name(values, message):
    with pytest.raises(ValueError, match=message):
        read(values)


def test_many_levels_are_accepted_once_declared():
    labels = [f"H{i // 3}" for i in np.random.default_rng(0).permutation(900)]
    assert read(labels, "category").covariates.shape == (900, 300)


def test_a_few_numbers_among_labels_are_labels():
    with warns("labels_resemble_numbers", "x"):
        assert encoded_names(read(["0", 1, "1", "2+"], object)) == ("x=0", "x=1", "x=2+")


def test_signs_alone_are_labels():
    assert_array_equal(encoded(["-", "?", "-"]), [0, 1, 0])


@pytest.mark.parametrize("dtype", [object, "string"])
def test_case_and_spaces_make_one_level(dtype):
    with warns("spellings_merged", "x"):
        study = read(["New York", " new  york", "Ohio", "New York", "NEW\xa0YORK", "n/a"], dtype)
    assert list(study.covariate_frame["x"].cat.categories) == ["New York", "Ohio"]
    assert_array_equal(study.covariates[:, 0], [0, 0, 1, 0, 0, NAN])


def test_forms_of_yes_make_one_level():
    assert_array_equal(encoded(["Yes", "N", "y", "FALSE", True], object), [1, 0, 1, 0, 1])


@pytest.mark.parametrize("values", [[None, None], ["", " "], ["same", "same"], [4, 4]])
def test_uninformative_columns_are_harmless(values):
    first, second = encoded(values)
    assert_array_equal(first, second)


def test_polars_equals_pandas():
    grades = ["low", "mid", "high"]
    df = pl.DataFrame(
        {
            "a": [True, False, True, False, None],
            "y": [0.5, None, 2.0, 3.0, 4.0],
            "count": [1, None, 3, 4, 5],
            "small": pl.Series([1, 2, 3, 4, 5], dtype=pl.UInt8),
            "text": ["u", "v", None, "w", "u"],
            "label": pl.Series(["u", "v", "w", None, "u"], dtype=pl.Categorical),
            "grade": pl.Series(["high", "low", "mid", None, "low"], dtype=pl.Enum(grades)),
            "day": [dt.date(2020, 1, day) for day in range(1, 6)],
            "at": [dt.datetime(2020, 1, 1, hour, tzinfo=dt.UTC) for hour in range(5)],
            "wait": [dt.timedelta(hours=hour) for hour in range(5)],
            "cost": [Decimal("1.50"), None, Decimal(2), Decimal(3), Decimal(4)],
        }
    )
    ours, theirs = (read_study(d, "a", "y", df.columns[2:]) for d in (df, df.to_pandas()))
    assert ours.covariate_names == theirs.covariate_names
    assert ours.arm_levels == (False, True)
    assert_array_equal(ours.covariates, theirs.covariates)
    assert_array_equal(ours.outcome, theirs.outcome)
    with pytest.raises(TypeError, match="collect"):
        read_study(df.lazy(), "a", "y", [])


def test_polars_needs_no_pyarrow():
    code = """
import sys
sys.modules["pyarrow"] = None
import polars as pl
from hapc_causal.data.frames import Frame
frame = Frame(pl.DataFrame({"n": [1, None], "t": ["u", "v"]}).with_columns(
    c=pl.col("t").cast(pl.Categorical), d=pl.col("n").cast(pl.Date)))
print([frame.column(i).count().item() for i in range(4)])
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.stdout.strip() == "[1, 2, 2, 1]", run.stderr


@pytest.mark.parametrize("dtype", [float, "category", str])
def test_a_trials_probabilities_are_copied_from_any_dtype(dtype):
    rows = np.arange(40)
    chances = np.where(rows < 20, 0.4, 0.6)
    df = pd.DataFrame({"a": rows % 2, "y": np.sin(rows), "p": chances}).astype({"p": dtype})
    study = read_study(df, "a", "y", [], trial="p")
    assert_array_equal(study.trial.probabilities[:, 1], chances)
    assert not np.shares_memory(study.columns[0].values, df["p"].to_numpy())


def test_a_saved_study_holds_no_frame_of_its_covariates():
    study = read(np.sin(np.arange(200)))
    before, frame = len(pickle.dumps(study)), study.covariate_frame
    assert len(pickle.dumps(study)) == before
    assert pickle.loads(pickle.dumps(study)).covariate_frame.equals(frame)
