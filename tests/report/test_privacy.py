"""A report gives away no rare label, date or value, in whatever role it stands.

Nor can a small count be had by subtraction, or one row's value from a statistic.
"""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hapc_causal import (
    aipw,
    dose_response,
    longitudinal_tmle,
    mediation_tmle,
    pool,
    shift_tmle,
    survival_tmle,
    tmle,
)
from hapc_causal.report.wording import WITHHELD
from tests.report.html_report import report_of

pytestmark = pytest.mark.filterwarnings("ignore::hapc_causal.HAPCWarning")
N, QUICK = 240, {"max_degree": 0, "n_folds": 1, "n_jobs": 1}
W = ["x", "job", "born", "dose", "lab", "grade"]
# What the checks make of the planted values. Each finding becomes a note, which must not leak.
PLANTED = [
    "missing_value_code",
    "restated_outcome",
    "restated_mediator",
    "mediator_restates_outcome",
    "unnamed_causes",
]
KINDS = ["continuous", "binary", "survival", "longitudinal", "curve", "shift", "mediation"]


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
            "m": with_rare(rng.normal(size=N), 39_517.0),
            "salt": with_rare(rng.gamma(6, 1, N), 2759.0),
            "end": with_rare(with_rare(rng.choice(["died", "alive"], N), "Zq cause"), "Zq left"),
        }
    )
    df.loc[df["job"].eq("Zq keeper").idxmax(), "job"] = "ZQ KEEPER "
    return df.set_axis([f"Zq patient {k}" for k in row])


def analyse(df, kind, design, W=W):
    design = design | {"allow": PLANTED}
    if kind == "curve":
        return dose_response(df, "salt", "y", W, **QUICK | design)
    if kind == "shift":
        return shift_tmle(df, "salt", "y", W, scale=0.9, **QUICK | design)
    if kind == "longitudinal":
        visits = pd.concat([df.assign(id=df.index, k=k) for k in range(2)])
        options = {"id": "id", "period": "k", "strategies": {"never": "none", "always": "drug"}}
        return longitudinal_tmle(visits, "a", W, [], Y="y", **options, **QUICK | design)
    options = QUICK | {"reference": "none"} | design
    if kind == "mediation":
        return mediation_tmle(df, "a", "m", "y", W, **options)
    if kind == "survival":
        censored = [label for label in ("alive", "Zq left") if label in set(df["end"])]
        end = df.groupby("a")["t"].max().min()
        return survival_tmle(df, "a", "t", "end", W, censored=censored, times=end // 1, **options)
    return (
        aipw(df, "a", "ill", W, outcome_reference="well", **options)
        if kind == "binary"
        else tmle(df, "a", "y", W, **options)
    )


def numbers_in(html):
    """Those of its text and its figures, but for the style sheet's and the references'."""
    text = html.text.partition("This report")[2].partition("References")[0]
    found = re.findall(r"\d+(?:,\d{3})*(?:\.\d+)?(?:e\+?\d+)?", " ".join([text, *html.figures]))
    return np.array([float(one.replace(",", "")) for one in found])


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=3, derandomize=True, deadline=None, database=None, phases=["generate"])
@given(
    seed=st.integers(0, 10**6),
    n_rare=st.integers(2, 4),
    rare_arm=st.booleans(),
    design=st.sampled_from([{}, {"weights": "w"}, {"cluster": "ward", "strata": "area"}]),
    pooled=st.booleans(),
)
def test_nothing_that_was_planted_is_in_the_page(kind, seed, n_rare, rare_arm, design, pooled):
    df = planted(seed, n_rare, rare_arm and "cluster" not in design)
    result = analyse(df, kind, design)
    if pooled:
        result = pool([result, analyse(df.assign(x=df["x"] + (df["x"].abs() < 1)), kind, design)])
    assert "Zq" in str(result) + result.table_one().to_string()

    html = report_of(result, figures=True)
    page = f"{html.text} {' '.join(html.figures)}".lower().replace(",", "")
    secrets = ["zq", "731337", "7.313e", "624113", "6.241e", "4862", "91827", "5417", "8642"]
    secrets += ["39517", "2759"]
    assert [secret for secret in secrets if secret in page] == []
    assert html.cells("Analysed")
    # A mean date in Table 1 may be someone's by chance, but no sentence has a date.
    assert not re.search(r"(?<!since )\b\d{4}-\d\d-\d\d(?! \(\d+ days)", page)
    # A count has a percentage with decimals, unlike a mean and SD of "1 (1)".
    assert not re.search(r"\|[1-4] \(\d+\.\d|\b[1-4] (non-)?events?\b", page)


def cohort():
    """Of 313 on the drug, one is HIV positive. Of 318 others, two lack x. One more has no arm."""
    rng, n, sizes = np.random.default_rng(0), 632, [173, 139, 1, 162, 118, 38, 1]
    hiv = np.repeat([*["negative", "untested", "positive"] * 2, "negative"], sizes)
    df = pd.DataFrame({name: rng.normal(size=n) for name in ("x", "y", "m")}).assign(
        a=np.repeat(["drug", "none", None], [313, 318, 1]),
        salt=np.append(rng.gamma(6, 1, n - 1), np.nan),
        hiv=hiv,
        ill=np.where(np.arange(n) % 3, "well", "sick"),
        t=rng.uniform(0, 900, n),
        end=np.where(np.arange(n) % 3, "alive", "died"),
    )
    df.loc[[400, 401], "x"] = np.nan
    return df


@pytest.mark.parametrize("kind", KINDS)
def test_no_exact_count_is_there_to_subtract_from(kind):
    df = cohort()
    if kind == "longitudinal":
        df = df.dropna(subset="a")
    result = analyse(df, kind, {}, ["x", "hiv"])
    exact = {632, 631, 629, 313, 318, 316, 312, 317, 173, 139, 162, 118}
    assert "631" in str(result)
    html = report_of(result, figures=True)
    assert not exact & set(numbers_in(html))
    # A percentage and its count would give the arm's size.
    assert not {55.3, 44.4, 50.9, 37.1} & set(numbers_in(html))
    tables = html.text.partition("Flow of rows")[2].partition("Figures")[0]
    counts = re.findall(r"\|(\d+)(?=\|| \(\d+\.\d%| effective)", tables)
    assert len(counts) > 8
    assert [one for one in counts if int(one) % 5] == []
    assert not re.search(r"\b[1-4] (rows?|people|person)\b", html.text)


@pytest.mark.parametrize("pooled", [False, True])
def test_a_second_cell_is_withheld_beside_a_small_one(pooled):
    results = [
        analyse(cohort().assign(y=lambda df, k=k: df["y"] + k), "continuous", {}, ["hiv"])
        for k in (0, 1)
    ]
    text = report_of(pool(results) if pooled else results[0]).text
    assert "negative|160 (50.0%)|175 (55.6%)|" in text
    assert "positive|40 (12.5%)|<5|–|12.5%|–|–|" in text
    assert "untested|120 (37.5%)|–|–|37.5%|–|–|" in text


@pytest.mark.parametrize("kind", KINDS)
def test_one_rows_value_does_not_follow_from_a_mean_or_a_spread(kind):
    """In the second of two imputed data sets alone, for the covariate."""
    df, secret = cohort().dropna(), 87_650_000
    df.loc[0, ["y", "m"]] = secret
    results = [
        analyse(one, kind, {}, ["x"])
        for one in (df, df.assign(x=df["x"].mask(df.index == 0, secret)))
    ]
    shown = numbers_in(report_of(pool(results), figures=True))
    # Any statistic that it dominates is at least the secret over the number of rows.
    assert shown.max() < secret / (20 * len(df))


@pytest.mark.parametrize("kind", ["continuous", "survival", "longitudinal", "shift", "mediation"])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_row_with_most_of_the_weight_does_not_stand_for_its_arm(kind):
    df = cohort().dropna().assign(w=1.0)
    df[["x", "y"]] = 500 + 20 * df[["x", "y"]]
    df.loc[0, ["x", "y", "w"]] = 537.0, 461.0, 1e6
    html = report_of(analyse(df, kind, {"weights": "w"}, ["x"]), figures=True)
    assert np.abs(numbers_in(html)[:, None] - [537, 461]).min() > 1


@pytest.mark.parametrize("usual", [np.arange(200) % 3 * 10.0, np.arange(200) % 51 / 10])
def test_the_curve_is_withheld_at_a_dose_that_one_row_has(usual):
    df = pd.DataFrame({"dose": usual, "y": 130 + 9 * np.sin(np.arange(200) ** 2)})
    df.loc[0] = 40, 147.0
    result = dose_response(df, "dose", "y", [], doses=[0, usual.max(), 40], **QUICK)
    html = report_of(result, figures=True)
    at_zero, _, at_forty = (cells[0] for cells in html.cells("EY"))
    assert float(at_zero) == pytest.approx(130, abs=3)
    assert at_forty == WITHHELD
    assert "40" not in html.figures[0].split()


def test_a_cut_point_is_a_round_number_unless_many_rows_have_it():
    row = np.arange(150)
    for doses, cuts, shown in [
        (3013 + 40.0 * row, {4973, 6973}, {5000, 7000}),
        (3013 + 40.0 * (row // 25), {3053, 3133}, {3053, 3133}),
    ]:
        df = pd.DataFrame({"dose": doses, "y": np.sin(row)})
        result = shift_tmle(df, "dose", "y", [], scale=0.9, **QUICK)
        assert all(str(cut) in str(result) for cut in cuts)
        numbers = {int(one) for one in re.findall(r"\d+", report_of(result).text)}
        assert numbers & (cuts | shown) == shown


def test_an_outlier_that_a_policy_does_not_move_is_not_in_the_mean_under_it():
    row, secret = np.arange(200), 87_650_000
    df = pd.DataFrame({"dose": row / 10, "y": np.where(row == 0, secret, np.sin(row))})
    result = shift_tmle(df, "dose", "y", [], policy=lambda df: df["dose"].clip(upper=15), **QUICK)
    assert result["EY1"].estimate > secret / 400
    assert numbers_in(report_of(result)).max() < secret / 4000


def test_two_risks_do_not_count_the_few_events_between_them():
    """By the times 10, 20 and 30, one arm has 10, 20 and 21 events, and the other 10, 20 and 30."""
    times = np.column_stack([np.arange(1.0, 101)] * 2)
    times[21:30, 0] = 50
    df = pd.DataFrame({"a": np.arange(200) % 2, "t": times.ravel(), "e": 1})
    result = survival_tmle(df, "a", "t", "e", [], times=[10, 20, 30], **QUICK)
    html = report_of(result)
    for name, risks in {"EY0": [10, None, 21], "EY1": [10, 20, 30]}.items():
        crude = [cells[0] for cells in html.cells(name)[:3]]
        assert [None if one == WITHHELD else float(one[:-1]) for one in crude] == risks


def test_nothing_is_shown_that_rests_on_a_tiny_arm_and_the_rest_still_is():
    rng = np.random.default_rng(0)
    df = pd.DataFrame(
        {"a": np.arange(200) % 2, "x": rng.normal(size=200), "y": rng.normal(size=200)}
    )
    df.loc[:1, "a"], df.loc[:1, "y"], df.loc[:1, "x"] = 2, [7.25, 9.75], [0.77, 0.79]
    result = tmle(df, "a", "y", "x", reference=0, **QUICK)
    assert "8.50" in str(result)
    html = report_of(result, figures=True)
    assert not re.search(r"8\.5|0\.78", html.text + "".join(html.figures))
    common, tiny = html.cells("ATE  ")
    assert (common[1], tiny[0]) == (f"{result['ATE', 1].estimate:.2f}", WITHHELD)
    # Only the forest plot of the other arm is left.
    assert len(html.figures) == 1


def test_the_time_of_a_lone_event_does_not_follow_from_the_time_lost():
    df = pd.DataFrame({"a": np.arange(200) % 2, "t": np.arange(200.0), "end": "censored"})
    df.loc[::3, "end"], df.loc[37, "end"] = "death", "transplant"
    result = survival_tmle(df, "a", "t", "end", [], times=150, allow="unnamed_causes", **QUICK)
    html = report_of(result, figures=True)
    # The last two rows of that name are the times lost to each cause.
    *_, death, transplant = html.cells("EY1")
    assert float(death[1]) > 0
    assert transplant[0] == WITHHELD
    assert sum("Risk of " in figure for figure in html.figures) == 1


def test_an_ordinary_report_withholds_none_of_its_own_words():
    df = planted(0, 0, False).assign(job="nurse")[lambda df: df["born"] > "1960"]
    result = tmle(
        df, "a", "y", ["x"], reference="none", weights="w", cluster="ward", n_folds=2, max_degree=1
    )
    html = report_of(result, ["ATE", "ATO", "SATT"])
    assert html.text.count(WITHHELD) == 1  # In the sentence that explains it.


def test_table_one_withholds_what_a_lone_row_leaves_of_the_others():
    row = np.arange(200)
    df = pd.DataFrame({"a": row % 2, "y": np.sin(row), "alive": 1 * (row != 1)})
    df["hiv"] = np.where((df["a"] == 0) | (row == 3), row % 4 == 0, np.nan)
    html = report_of(tmle(df, "a", "y", ["alive", "hiv"], allow="fixed_treatment", **QUICK))
    assert "alive|n (%)|100 (100.0%)|–|–|" in html.text
    assert "hiv|n (%)|50 (50.0%)|–|–|" in html.text


def test_a_pooled_estimate_is_withheld_if_any_data_set_has_too_few_events():
    row = np.arange(200)
    frames = [pd.DataFrame({"a": row % 2, "y": (row < 2 * k) | (row % 8 == 1)}) for k in (5, 1)]
    pooled = pool([tmle(df, "a", "y", [], **QUICK) for df in frames])
    html = report_of(pooled)
    assert html.cells("EY0")[0][0] == html.cells("E-value")[0][0] == WITHHELD


@pytest.mark.parametrize("kind", ["point", "long"])
def test_a_note_names_the_common_labels_and_not_one_persons(kind):
    person = np.arange(120)
    df = pd.DataFrame({"id": person, "a": np.where(person % 2, "drug", "placebo")})
    df.loc[:1, "a"], df["y"] = "Zq arm", np.where(person % 3, "cured", "worse")
    if kind == "point":
        result = tmle(df, "a", "y", [], allow="ambiguous_event", **QUICK)
    else:
        df = pd.concat([df.assign(k=k) for k in range(3)])
        options = {"id": "id", "period": "k", "Y": "y", "strategies": {"p": "placebo", "d": "drug"}}
        result = longitudinal_tmle(df, "a", [], [], allow="ambiguous_event", **options, **QUICK)
    text = report_of(result).text
    listed = next(note for note in result.notes if all(one in note for one in ("Zq", "placebo")))
    # A report has the finding, and not the advice that follows it.
    finding = listed.partition(". ")[0]
    assert "placebo" in finding
    assert finding.replace("'Zq arm'", WITHHELD) in text.replace("[arm 3]", WITHHELD)
    assert "Zq" not in text
    assert "worse" in text
