"""Sizes past a limit are refused at once, and in the package's words."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import hapc_causal as hc
from hapc_causal._runtime import memory
from hapc_causal.data import frames as limits
from tests.helpers import cohort, read_study

pytestmark = pytest.mark.filterwarnings("error")


def frame(n_labels):
    rows = np.arange(2 * n_labels + 2)
    return pd.DataFrame({"a": rows % 2, "y": np.sin(rows), "x": pd.Categorical(rows % n_labels)})


def test_many_labels_are_adjacent_indicators():
    df = frame(1001).assign(u=0.5, v=0.25)
    encoded = read_study(df, "a", "y", ["u", "x", "v"]).covariates
    assert_array_equal(encoded[:, 1:-1], np.eye(1001)[df["x"].cat.codes])


def test_too_many_labels_arms_or_columns():
    with pytest.raises(ValueError, match=r"'x' has 10,001 different labels.*limit is 10,000"):
        hc.tmle(frame(limits.MOST_LABELS + 1), "a", "y", ["x"])
    with pytest.raises(ValueError, match="'x' has 101 arms, and the limit is 100"):
        hc.tmle(frame(limits.MOST_ARMS + 1), "x", "y", [])
    with pytest.raises(ValueError, match=r"20,001 columns.*limit is 20,000"):
        hc.aipw(frame(3), "a", "y", range(limits.MOST_COLUMNS + 1))


def test_labels_count_as_columns_in_a_learner_too(monkeypatch):
    monkeypatch.setattr(limits, "MOST_COLUMNS", 50)
    df = frame(30).assign(z=lambda df: df["x"])
    with pytest.raises(ValueError, match="60 columns"):
        hc.tmle(df, "a", "y", ["x", "z"])
    with pytest.raises(ValueError, match="60 columns"):
        hc.PCHALRegressor().fit(df[["x", "z"]], df["y"])


def test_indicators_that_the_memory_cannot_hold(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 10**9)
    with pytest.raises(MemoryError, match=r"10,002 rows and 5,000 columns.*group the labels"):
        hc.tmle(frame(5000), "a", "y", ["x"])


def test_an_allocation_that_fails_is_explained(monkeypatch):
    def fail(*arguments):
        raise MemoryError("Unable to allocate")

    df = cohort(100, binary=True)
    monkeypatch.setattr("hapc_causal.data.reading.encode", fail)
    for call in (
        lambda: hc.tmle(df, "a", "y", []),
        lambda: hc.survival_tmle(df, "a", "g1", "y", []),
    ):
        with pytest.raises(MemoryError, match="ran out of memory") as caught:
            call()
        assert "Unable to allocate" in str(caught.value.__cause__)
