"""A report gives away no rare label, date or value, in whatever role it stands."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hapc_causal import aipw, longitudinal_tmle, pool, survival_tmle, tmle
from tests.render.html_report import Html

pytestmark = pytest.mark.filterwarnings("ignore::hapc_causal.HAPCWarning")
N, QUICK = 240, {"max_degree": 0, "n_folds": 1, "n_jobs": 1}
W = ["x", "job", "born", "dose", "lab", "grade"]


def planted(seed, n_rare, rare_arm):
    """A study in which every role holds a label or a value that only ``n_rare`` rows have."""
    rng, row = np.random.default_rng(seed), np.arange(N)

    def with_rare(usual, rare):
        values = np.array(usual, dtype=object)
        values[rng.choice(N, n_rare, replace=False)] = rare
        return pd.Series(values).infer_objects()

    born = pd.Timestamp("1940-01-01") + pd.to_timedelta(rng.choice(20_000, N, False), "D")
    arm = np.where((born > born.sort_values()[70]) & (rng.random(N) < 0.6), "drug", "none")
    df = pd.DataFrame(
        {
            "a": with_rare(arm, "Zq arm") if rare_arm else arm,
            "x": with_rare(rng.normal(size=N), 731_337.0),
            "y": with_rare(rng.normal(size=N), -624_113.0),
            "ill": with_rare(["well"] * N, "Zq disease"),
            "job": with_rare(rng.choice(["nurse", "clerk"], N), "Zq keeper"),
            "born": born,
            "dose": with_rare(np.zeros(N), 4862.5),
            "lab": with_rare(rng.normal(size=N).round(2).astype(str), "91827.25"),
            "grade": with_rare(rng.choice(["low", "high"], N), "Zq grade").astype("category"),
            "ward": with_rare([f"w{k}" for k in row // 6], "Zq bed"),
            "area": with_rare(np.where(row < 120, "north", "south"), "Zq islet"),
            "w": with_rare(rng.uniform(1, 2, N), 5417.0),
            "t": with_rare(rng.uniform(0, 900, N).round(3), 8642.0),
            "end": with_rare(with_rare(rng.choice(["died", "alive"], N), "Zq cause"), "Zq left"),
        }
    )
    df.loc[df["job"].eq("Zq keeper").idxmax(), "job"] = "ZQ KEEPER "
    return df.set_axis([f"Zq patient {k}" for k in row])


def analyse(df, kind, design):
    options = QUICK | {"reference": "none"} | design
    if kind == "survival":
        censored = [label for label in ("alive", "Zq left") if label in set(df["end"])]
        end = df.groupby("a")["t"].max().min()
        return survival_tmle(df, "a", "t", "end", W, censored=censored, times=end // 1, **options)
    return (
        aipw(df, "a", "ill", W, outcome_reference="well", **options)
        if kind == "binary"
        else tmle(df, "a", "y", W, **options)
    )


@pytest.mark.parametrize("kind", ["continuous", "binary", "survival"])
@settings(max_examples=4, derandomize=True, deadline=None, database=None, phases=["generate"])
@given(
    seed=st.integers(0, 10**6),
    n_rare=st.integers(2, 4),
    rare_arm=st.booleans(),
    design=st.sampled_from([{}, {"weights": "w"}, {"cluster": "ward", "strata": "area"}]),
    pooled=st.booleans(),
)
def test_nothing_that_was_planted_is_in_the_page(
    tmp_path_factory, kind, seed, n_rare, rare_arm, design, pooled
):
    df = planted(seed, n_rare, rare_arm and "cluster" not in design)
    result = analyse(df, kind, design)
    if pooled:
        result = pool([result, analyse(df.assign(x=df["x"] + (df["x"].abs() < 1)), kind, design)])
    assert "Zq" in str(result) + result.table_one().to_string()

    html = Html(result.report(tmp_path_factory.mktemp("report") / "report.html"))
    page = f"{html.text} {' '.join(html.figures)}".lower().replace(",", "")
    secrets = ["zq", "731337", "7.313e", "624113", "6.241e", "4862", "91827", "5417", "8642"]
    assert [secret for secret in secrets if secret in page] == []
    assert "fewer than 5 rows is withheld" in page
    # A mean date in Table 1 may be someone's by chance, but no sentence has a date.
    assert not re.search(r"(?<!since )\b\d{4}-\d\d-\d\d(?! \(\d+ days)", page)
    assert not re.search(r"\|[1-4] \(\d|\b[1-4] (non-)?events?\b", page)


def test_nothing_is_shown_that_rests_on_a_tiny_arm_and_the_rest_still_is(tmp_path):
    rng = np.random.default_rng(0)
    df = pd.DataFrame(
        {"a": np.arange(200) % 2, "x": rng.normal(size=200), "y": rng.normal(size=200)}
    )
    df.loc[:1, "a"], df.loc[:1, "y"], df.loc[:1, "x"] = 2, [7.25, 9.75], [0.77, 0.79]
    result = tmle(df, "a", "y", "x", reference=0, **QUICK)
    assert "8.50" in str(result)
    html = Html(result.report(tmp_path / "report.html"))
    assert not re.search(r"8\.5|0\.78", html.text + "".join(html.figures))
    assert f"|{result['ATE', 1].estimate:.2f}|" in html.text
    assert "ATE  [arm 3] vs 0|[withheld]|" in html.text
    assert "It is withheld" in html.text


def test_the_time_of_a_lone_event_does_not_follow_from_the_time_lost(tmp_path):
    df = pd.DataFrame({"a": np.arange(200) % 2, "t": np.arange(200.0), "end": "censored"})
    df.loc[::3, "end"], df.loc[37, "end"] = "death", "transplant"
    result = survival_tmle(df, "a", "t", "end", [], times=150, **QUICK)
    html = Html(result.report(tmp_path / "report.html"))
    lost = html.text.partition("Mean time lost to end = [cause 2] by t = 150")[2]
    assert "EY1  if a = 1|[withheld]|" in lost
    assert sum("Risk of end" in figure for figure in html.figures) == 1


def test_an_ordinary_report_withholds_none_of_its_own_words(tmp_path):
    df = planted(0, 0, False).assign(job="nurse")[lambda df: df["born"] > "1960"]
    result = tmle(df, "a", "y", ["x"], reference="none", weights="w", cluster="ward", n_folds=2)
    html = Html(result.report(tmp_path / "report.html", ["ATE", "ATO", "SATT"]))
    assert html.text.count("[withheld]") == 1  # In the sentence that explains it.


def test_table_one_withholds_what_a_lone_row_leaves_of_the_others(tmp_path):
    row = np.arange(200)
    df = pd.DataFrame({"a": row % 2, "y": np.sin(row), "alive": 1 * (row != 1)})
    df["hiv"] = np.where((df["a"] == 0) | (row == 3), row % 4 == 0, np.nan)
    html = Html(tmle(df, "a", "y", ["alive", "hiv"], **QUICK).report(tmp_path / "report.html"))
    assert "alive|1|100 (100.0%)|–|–|" in html.text
    assert "hiv|1|50 (50.0%)|–|–|" in html.text


def test_a_pooled_estimate_is_withheld_if_any_data_set_has_too_few_events(tmp_path):
    row = np.arange(200)
    frames = [pd.DataFrame({"a": row % 2, "y": (row < 2 * k) | (row % 8 == 1)}) for k in (5, 1)]
    pooled = pool([tmle(df, "a", "y", [], **QUICK) for df in frames])
    html = Html(pooled.report(tmp_path / "report.html"))
    assert "risk if a = 0|[withheld]|" in html.text
    assert "E-value|[withheld]|" in html.text


@pytest.mark.parametrize("kind", ["point", "long"])
def test_a_note_names_the_common_labels_and_not_one_persons(tmp_path, kind):
    person = np.arange(120)
    df = pd.DataFrame({"id": person, "a": np.where(person % 2, "drug", "placebo")})
    df.loc[:1, "a"], df["y"] = "Zq arm", np.where(person % 3, "cured", "worse")
    if kind == "point":
        result = tmle(df, "a", "y", [], **QUICK)
    else:
        df = pd.concat([df.assign(k=k) for k in range(3)])
        options = {"id": "id", "period": "k", "Y": "y", "strategies": {"p": "placebo", "d": "drug"}}
        result = longitudinal_tmle(df, "a", [], [], **options, **QUICK)
    text = Html(result.report(tmp_path / "report.html")).text
    assert "has levels 'drug', 'placebo', [withheld]; the first, 'drug', was" in text
    assert "with 'worse' as the event" in text
