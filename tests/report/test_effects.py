"""Results side by side, in a table and in a forest plot."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from hapc_causal import effects_table, forest_plot, mediation_tmle, pool, survival_tmle, tmle
from tests.helpers import TRUE_FITS, cohort

pytestmark = pytest.mark.filterwarnings("ignore::hapc_causal.HAPCWarning")
ROW, QUICK = np.arange(600), {"max_degree": 0, "n_folds": 1}
DF = cohort(600, binary=True).assign(site=np.resize(["east", "north", "west"], 600))


def fit(df=DF, **options):
    return tmle(df, "a", "y", ["u", "site"], predictions=TRUE_FITS, **options)


def numbers(row):
    found = re.findall(r"-?\d+\.?\d*", " ".join(row).replace(",", ""))
    return np.array(found, dtype=float)


def expected(result, df, per=100):
    """Each arm's events, rows and risk; and the difference and the ratio, with their limits."""
    arms = [(y.sum(), y.count()) for _, y in df.groupby("a")["y"]]
    ate, ratio = result["ATE"], result["RR"]
    return [
        *(*arms[0], per * result["EY0"].estimate, *arms[1], per * result["EY1"].estimate),
        *(per * np.array([ate.estimate, *ate.ci])),
        *(ratio.estimate, *ratio.ci),
    ]


@pytest.fixture(scope="module")
def result():
    return fit()


@pytest.mark.parametrize("per", [None, 1000])
def test_a_row_has_each_arm_and_both_contrasts(result, per):
    (row,) = effects_table(result, per).to_numpy()
    assert_allclose(numbers(row), expected(result, DF, per or 100), atol=0.051)
    assert_allclose(numbers(row)[-3:], expected(result, DF)[-3:], atol=0.0051)


def test_mediation_has_rows_for_the_total_effect_and_its_parts():
    df = DF.assign(m=DF["a"] + DF["u"])
    result = mediation_tmle(df, "a", "m", "y", ["v"], max_degree=1, n_folds=2, learner="pchar")
    table = effects_table(result)
    assert table.index.is_unique
    names = [("ATE", "RR"), ("NDE", "NDE_RR"), ("NIE", "NIE_RR")]
    for row, (difference, ratio) in zip(table.to_numpy(), names, strict=True):
        assert numbers(row)[-6] == pytest.approx(100 * result[difference].estimate, abs=0.051)
        assert numbers(row)[-3] == pytest.approx(result[ratio].estimate, abs=0.0051)


def test_a_subgroups_row_is_the_analysis_of_its_rows_and_the_first_has_the_tests(result):
    table = effects_table({"All": result, "Site": result.subgroups("site")})
    assert table.index.tolist() == ["All", "Site: east", "Site: north", "Site: west"]
    north = DF[DF["site"] == "north"]
    assert_allclose(numbers(table.iloc[2]), expected(fit(north), north), rtol=0.02, atol=0.06)
    p_values = [result.subgroups("site", name).p_value for name in ("ATE", "RR")]
    assert_allclose(numbers(table.iloc[1])[-2:], p_values, atol=5e-4)


def test_a_subgroup_with_no_events_does_not_cancel_the_test():
    df = DF.assign(y=DF["y"] * (DF["site"] != "west"))
    result, others = fit(df), fit(df[df["site"] != "west"])
    groups = result.subgroups("site", "RR")
    assert np.isnan(groups["west"].estimate)
    assert groups.df == 1
    assert groups.p_value == pytest.approx(others.subgroups("site", "RR").p_value, abs=0.01)
    assert f"{groups.p_value:.3f}" == effects_table(groups).iloc[0, -1]
    # With one other subgroup, there is only the difference to test.
    halves = df["site"] == "west"
    assert result.subgroups(halves, "RR").p_value == result.subgroups(halves, "ATE").p_value


def test_pooled_counts_are_means_and_a_survival_result_has_a_row_for_each_time(result):
    other = DF.assign(y=DF["y"].mask(ROW < 100, 0))
    counts = np.mean([expected(result, df)[:2] for df in (DF, other)], axis=0)
    assert_allclose(
        numbers(effects_table(pool([result, fit(other)])).iloc[0])[:2], counts, atol=0.5
    )
    df = DF.assign(t=1 + ROW % 10)
    curves = survival_tmle(df, "a", "t", "y", [], times=[4, 8], **QUICK)
    person_time = df["t"].clip(upper=8).groupby(df["a"]).sum()
    assert re.search(" +".join(f"{total:,}" for total in person_time), str(curves))
    for time, row in zip((4, 8), effects_table(curves).to_numpy(), strict=True):
        by_then = df.assign(y=df["y"] * (df["t"] <= time))
        assert_allclose(numbers(row), expected(curves.risk(time), by_then), atol=0.051)


def test_rows_that_compare_other_arms_name_them(result):
    three = tmle(DF, "site", "u", [], **QUICK)
    table = effects_table({"Risk": result, "Mean": three})
    assert table.index[1:].tolist() == ["Mean: north vs east", "Mean: west vs east"]
    assert numbers(table.iloc[2])[4] == pytest.approx(three["ATE", "west"].estimate, abs=5e-3)
    with pytest.raises(ValueError, match="axis"):
        forest_plot({"Risk": result, "Mean": three}, "difference")


@pytest.mark.parametrize(("scale", "name", "per"), [("auto", "RR", 1), ("difference", "ATE", 100)])
def test_the_forest_plot_draws_the_rows(result, scale, name, per):
    ax = forest_plot({r"$\bad{ $": result, "Site": result.subgroups("site")}, scale)
    ax.figure.draw_without_rendering()
    found = [
        result[name],
        *map(result.subgroups("site", name).__getitem__, ["east", "north", "west"]),
    ]
    assert_allclose(ax.lines[0].get_data(), [[per * one.estimate for one in found], [0, 2, 3, 4]])
    limits = np.array(ax.collections[0].get_segments())[..., 0]
    assert_allclose(limits, per * np.array([one.ci for one in found]))
    plt.close(ax.figure)


def test_bad_requests(result):
    with pytest.raises(TypeError, match="list"):
        effects_table([result])
    with pytest.raises(ValueError, match="per"):
        effects_table(result, per=0)
    with pytest.raises(ValueError, match="90%, 95%"):
        effects_table({"a": result, "b": fit(level=0.9)})
    with pytest.raises(ValueError, match="scale"):
        forest_plot(result, "log")
