"""`longitudinal_tmle` against `ltmle`'s numbers, `tmle`, and simulated truths."""

import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.tree import DecisionTreeClassifier

from benchmarks.longitudinal_scenarios import SCENARIOS, arguments, simulate, truth
from hapc_causal import longitudinal_tmle, pool, tmle
from tests.checks.helpers import codes, warns
from tests.estimators.longitudinal.helpers import (
    END,
    REFERENCE,
    STUDIES,
    SURVIVAL,
    estimates,
    exact,
    once_ill,
    parametric,
)
from tests.helpers import cohort

EXPECTED = pd.read_csv(REFERENCE / "longitudinal_expected.csv")
RULES = {"never": 0, "always": 1, "dynamic": once_ill, "natural": None, "grace": [None, 1, 1]}
pytestmark = pytest.mark.filterwarnings("ignore::hapc_causal.HAPCWarning")


def scenario(name, n, seed=0):
    return simulate(SCENARIOS[name], n, seed), arguments(SCENARIOS[name])


@pytest.mark.parametrize("study", STUDIES)
def test_cell_means_give_the_numbers_of_ltmle(study):
    result = exact(STUDIES[study], strategies=RULES)
    rows = EXPECTED[EXPECTED["study"] == study]
    assert len(rows) > 0
    for row in rows.itertuples():
        own = result if study == "end" else result.risk(row.period, row.cause)
        rules = row.rule.split(" - ")
        found = own["ATE", *rules] if rules[1:] else own["EY0", *rules]
        assert found.estimate == pytest.approx(row.estimate, abs=1e-7)
        assert found.std_error == pytest.approx(row.se, rel=1e-5)


@pytest.mark.parametrize("df", [END, SURVIVAL], ids=["end", "survival"])
@pytest.mark.parametrize("wrong", ["outcome", "weights"])
def test_either_set_of_models_may_be_wrong(df, wrong):
    options = {"outcome_learner": DummyRegressor()}
    if wrong == "weights":
        options = {"propensity_learner": DummyClassifier(), "censoring_learner": DummyClassifier()}
    found = estimates(exact(df, **options))[:, 0]
    np.testing.assert_allclose(found, estimates(exact(df))[:, 0], atol=1e-7)


def test_whole_weights_act_as_copies_of_people():
    df = SURVIVAL.assign(size=1 + SURVIVAL["id"] % 2)
    copies = pd.concat([df, df[df["size"] == 2].assign(id=lambda df: -df["id"])])
    weighted = estimates(exact(df, weights="size"))[:, 0]
    np.testing.assert_allclose(weighted, estimates(exact(copies))[:, 0], atol=1e-7)


def test_clusters_of_copies_keep_the_standard_error():
    copies = pd.concat([END, END.assign(id=-END["id"])]).assign(twin=lambda df: df["id"].abs())
    np.testing.assert_allclose(estimates(exact(copies, cluster="twin")), estimates(exact()))


def test_a_classifier_can_fit_a_risk():
    found = exact(SURVIVAL, outcome_learner=DecisionTreeClassifier())
    np.testing.assert_allclose(estimates(found), estimates(exact(SURVIVAL)), atol=1e-7)


# `tmle` short-stacks its outcome, which a sequential regression cannot wait for.
UNSTACKED = ["first_order", "knots"]


@pytest.mark.parametrize("outcome", ["Y", "event"])
def test_one_period_is_tmle(outcome):
    df = cohort(300, binary=outcome == "event").assign(id=range(300), period=1)
    if outcome == "Y":
        df["y"] = df["y"].mask((df.index % 4 == 1) & (df["u"] > 0))
    options = {"n_folds": 3, "propensity_bound": 0.35, "extensions": UNSTACKED}
    columns = {"id": "id", "period": "period", outcome: "y"}
    found = longitudinal_tmle(df, "a", "u", "v", **columns, **options)
    point = tmle(df, "a", "y", ["u", "v"], **options)
    assert found["ATE"].ci == pytest.approx(point["ATE"].ci, abs=1e-6)


def test_one_period_is_widened_for_the_fits_error_as_tmle_is():
    df = cohort(400).assign(id=range(400), t=1)
    wave = np.sin(9 * df["u"] * df["v"]) + np.sin(7 * df["u"])
    df["a"] = 1 * (np.random.default_rng(1).logistic(size=400) < 1.5 * wave)
    df["y"] = df["a"] + wave
    options = {"n_folds": 3, "propensity_bound": 0.04, "extensions": UNSTACKED}
    found = longitudinal_tmle(df, "a", "u", "v", id="id", period="t", Y="y", **options)
    point = tmle(df, "a", "y", ["u", "v"], **options)
    assert "widened" in point.methods()
    assert "widened" in found.methods()
    assert found["ATE"].ci == pytest.approx(point["ATE"].ci, abs=1e-6)


def test_a_second_strategy_keeps_the_outcome_models_robustness():
    """The treatment model is blind, and one strategy's regression alone has an interaction."""
    rng, n = np.random.default_rng(0), 1200
    u, v, z = rng.uniform(-1, 1, (3, n))
    people = pd.DataFrame({"id": range(n), "u": u, "v": v, "z": z})
    first, second = rng.binomial(1, 0.5 + 0.45 * u * v), rng.integers(2, size=n)
    y = rng.normal(3 * z + 4 * second * u * v, 0.2)
    df = pd.concat([people.assign(t=1, a=first), people.assign(t=2, a=second, y=y)])
    options = {"id": "id", "period": "t", "Y": "y", "propensity_learner": DummyClassifier()}
    result = longitudinal_tmle(df, "a", ["u", "v", "z"], [], n_folds=2, **options)
    assert result.estimate == pytest.approx(np.mean(4 * u * v), abs=0.06)


def test_horizons_that_are_not_fitted_agree_with_their_own_fits():
    df, options = scenario("competing", 600)
    options |= {"n_folds": 2, "outcome_learner": LinearRegression()}
    shared = parametric(df, **options, times=range(1, 9))
    alone = parametric(df, **options, times=[6, 8])
    assert shared.risk(8, 1).estimate == pytest.approx(alone.risk(8, 1).estimate, abs=1e-9)
    found, right = shared.risk(6, 1)["ATE"], alone.risk(6, 1)["ATE"]
    assert found.estimate == pytest.approx(right.estimate, abs=0.05 * right.std_error)


def test_what_follows_the_last_horizon_has_no_bearing():
    closed = SURVIVAL[(SURVIVAL["period"] < 3) | (SURVIVAL["W"] == 0)]
    found, short = exact(closed, times=2), exact(SURVIVAL.query("period < 3"), times=2)
    np.testing.assert_allclose(estimates(found), estimates(short), atol=1e-9)
    assert "poor_overlap_over_time" not in codes(found)


def test_the_default_fits_remove_time_varying_confounding():
    df, options = scenario("curved", 700)
    result = longitudinal_tmle(df, **options, n_folds=3)
    true = np.diff(truth("curved", 50_000)[:, 0])[0]
    assert result.estimate == pytest.approx(true, abs=2.5 * result.std_error)
    assert result.std_error < 0.2
    assert "PCHAL" in result.methods()


def test_the_default_fits_share_regressions_between_horizons():
    options = {"id": "id", "period": "period", "event": "outcome", "n_folds": 2}
    found = longitudinal_tmle(SURVIVAL, "A", "W", "L", learner="pchar", **options)
    (values, _), (right, errors) = estimates(found).T, estimates(exact(SURVIVAL)).T
    on_scale = np.where(
        found.to_frame()["estimand"] == "RR", np.log(abs(values / right)), values - right
    )
    assert np.abs(on_scale / errors).max() < 1


def test_risk_curves_never_fall_and_their_bands_hold_the_truth():
    df, options = scenario("competing", 1000)
    result = parametric(df, **options, times=range(1, 8), n_folds=2)
    curves = result.curves()
    for _, curve in curves[curves["estimand"] != "ATE"].groupby(["cause", "arm"], sort=False):
        assert curve["estimate"].is_monotonic_increasing
    assert (curves["band_lower"] <= curves["ci_lower"]).all()
    first = curves[(curves["cause"] == 1) & (curves["estimand"] != "ATE")]
    true = truth("competing", 50_000)[:, :7].ravel()
    assert ((first["band_lower"] < true) & (true < first["band_upper"])).all()
    assert first["estimate"].iloc[-1] == result.risk(7, 1)["EY1"].estimate
    parts = [result.risk(7, cause).estimate for cause in (1, 2, "any")]
    assert parts[0] + parts[1] == pytest.approx(parts[2])


def test_a_curve_that_would_fall_is_levelled():
    rng = np.random.default_rng(3)
    df, options = scenario("competing", 300)
    df["Y"] = df["Y"].mask(df["period"].isin([3, 5]) & (df["Y"] > 0))
    df["L2"] = rng.normal(size=len(df))
    curves = parametric(df, **options, times=range(1, 7), n_folds=2).curves(1)
    risks = curves.query("estimand != 'ATE'")["estimate"].to_numpy().reshape(2, -1)
    assert np.diff(risks).min() == 0


def test_a_period_with_no_censoring_or_switching_needs_no_fit():
    class Refusing(LogisticRegression):
        def fit(self, X, y, sample_weight=None):
            raise AssertionError

    df, options = scenario("threshold", 300)
    df = df[df.groupby("id")["Y"].transform("count") == 1]
    result = parametric(df, **options, censoring_learner=Refusing())
    assert set(result.selection["nuisance"]) == {"outcome", "propensity"}
    weights = result.diagnostics.weights().merge(df).query("A == 1 and strategy == 'early'")
    assert (weights.groupby("id")["weight"].nunique() == 1).all()


def test_fits_to_a_sample_of_the_periods_give_the_rates_of_them_all():
    df, options = scenario("competing", 500)
    df["w"] = 1 + 3 * df["W3"]
    quick = {"learner": "pchar", "max_degree": 1, "extensions": "stacking", "n_folds": 2}
    result = longitudinal_tmle(df, **options, **quick, times=6, weights="w", n_jobs=1)
    fits, df = result._analysis.repeats[0].of[0], df.query("period <= 6")
    person, period, known = df["id"], df["period"] - 1, df["Y"].notna()
    w = df["w"] * known
    assert df["w"] @ (1 - fits.p_event_known[person, period]) == pytest.approx(
        df["w"] @ ~known, rel=0.15
    )
    assert w @ fits.hazards[person, period, df["A"], 0] == pytest.approx(
        w @ df["Y"].eq(1), rel=0.15
    )
    assert "case-control" in result.methods()


def test_no_held_out_outcome_reaches_a_persons_fits():
    df, options = scenario("feedback", 300)
    person = df.dropna()["id"].iloc[0]
    fits = [
        parametric(one, **options, outcome_learner=LinearRegression())._analysis.repeats[0].of[0].m
        for one in (df, df.assign(Y=df["Y"] + 5 * (df["id"] == person)))
    ]
    first = [key for key in fits[0] if key[0] == 0]
    assert not all(np.allclose(fits[0][key], fits[1][key]) for key in first)
    for key in first:
        assert fits[0][key][person] == pytest.approx(fits[1][key][person])


@pytest.mark.parametrize(("history", "n_columns"), [(0, 7), (1, 10), ("auto", 16), ("all", 20)])
def test_the_history_limits_what_a_model_sees(history, n_columns):
    widths = []

    class Spy(DummyRegressor):
        def fit(self, X, y, sample_weight=None):
            widths.append(X.shape[1])
            return super().fit(X, y)

    df, options = scenario("weak", 1000)
    parametric(df, **options, outcome_learner=Spy(), history=history, n_folds=1)
    assert max(widths) == n_columns


def test_followers_are_counted_and_few_are_warned_of():
    df, options = scenario("weak", 1000)
    with warns("few_followers", "always"):
        result = parametric(df, **options, propensity_bound=0.03)
    last = result.diagnostics.followers().iloc[-1]
    people = df.groupby("id").agg({"A": "sum", "Y": "count"})
    assert last["followers"] == ((people["A"] == 6) & (people["Y"] == 1)).sum()
    weights = result.diagnostics.weights().query("strategy == 'always' and period == 6")["weight"]
    assert last["effective_size"] == pytest.approx(weights.sum() ** 2 / (weights**2).sum())
    assert last["n_floored"] == np.isclose(weights, 1 / 0.03).sum() > 0


def test_the_truncated_share_is_of_the_weight_and_is_warned_of():
    free = exact(propensity_bound=0).diagnostics.weights()
    weights = free.query("strategy == 'always' and period == 3")["weight"]
    largest = weights.median() + 1e-6
    with warns("heavy_truncation"):
        last = exact(propensity_bound=1 / largest).diagnostics.followers().iloc[-1]
    share = weights[weights > largest].sum() / weights.sum()
    assert last["floored_weight_share"] == pytest.approx(share)
    assert share > last["n_floored"] / last["followers"]


def test_a_history_that_cannot_follow_is_warned_of():
    df = END.assign(A=END["A"].mask((END["period"] == 2) & (END["L"] == 1), 1))
    with warns("poor_overlap_over_time", match="'never'.*period = 2"):
        exact(df)


def test_a_learner_that_rebalances_is_warned_of():
    df, options = scenario("feedback", 1000)
    with warns("uncalibrated_learner", match="censoring_learner"):
        parametric(df, **options, censoring_learner=LogisticRegression(class_weight="balanced"))


def test_two_rules_that_one_person_fits_share_their_errors():
    result = exact(strategies={"always": 1, "grace": [None, 1, 1], "again": 1})
    (v0, shared), (_, v1) = result.covariance(["EY0", ("EY1", "grace")]).to_numpy()
    assert shared > 0
    assert result["ATE", "grace"].std_error ** 2 == pytest.approx(v0 + v1 - 2 * shared)
    assert result["ATE", "again"].estimate == 0
    assert len(result.compare()) == 3


def test_subgroups_are_the_analyses_of_their_people():
    alone = exact(END[END["W"] == 1])
    assert exact().subgroups("W")[1].estimate == pytest.approx(alone.estimate)
    assert exact().subgroups(END["W"] > 0)[True].estimate == pytest.approx(alone.estimate)


def test_crude_means_are_those_of_the_followers():
    followers = END[END.groupby("id")["A"].transform("sum") == 3]
    crude = exact()._analysis.unadjusted()
    found = crude.estimate([crude.estimand("EY1", 1)])[0].estimate
    assert found.estimate == pytest.approx(followers["outcome"].mean())


@pytest.mark.parametrize("df", [END, SURVIVAL], ids=["end", "survival"])
@pytest.mark.parametrize("strategies", [None, {"<i>as it was": None}], ids=["two", "one"])
def test_the_write_up(df, strategies, tmp_path):
    result = exact(df, strategies=strategies).with_labels({"L": "Fever", "period": "Visit"})
    assert "Fever" in result.methods()
    assert list(result.table_one()["covariate"]) == ["People", "W"]
    html = result.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert html.count("[withheld]") == 1
    assert "<i>as" not in html
    assert result.plot().has_data()
    plt.close("all")
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_methods_do_not_deny_covariates_that_only_vary():
    assert "no covariates" not in exact(W=[]).methods()


def test_table_one_balances_the_followers():
    table = exact().table_one(formatted=False)
    np.testing.assert_allclose(table["weighted_mean"], END.groupby("id")["W"].first().mean())


def test_pooling(tmp_path):
    rng = np.random.default_rng(0)
    noise = (rng.random(len(SURVIVAL)) < 0.05 for _ in range(3))
    results = [exact(SURVIVAL.assign(L=SURVIVAL["L"] ^ flip)) for flip in noise]
    with warnings.catch_warnings(action="error"):
        pooled = pool(results)
    mean = np.mean([one.risk(2, 1).estimate for one in results])
    assert pooled.risk(2, 1).estimate == pytest.approx(mean)
    assert pooled.risk(2, 1)["ATE"].missing_information > 0
    assert pooled.curves(1)["estimate"].iloc[-2] == pytest.approx(mean)
    assert "Pooled over 3" in pooled.report(tmp_path / "report.html").read_text(encoding="utf-8")
    with pytest.raises(ValueError, match="strategies"):
        pool([results[0], exact(SURVIVAL, strategies={"never": 0, "always": [0, 1, 1]})])


def test_default_curves_are_pooled_as_far_as_all_of_them_reach():
    nobody_stays = SURVIVAL.assign(A=SURVIVAL["A"].mask(SURVIVAL["period"] == 3, 0))
    results = [exact(SURVIVAL), exact(nobody_stays)]
    pooled = pool(results)
    assert [one.times for one in (*results, pooled)] == [(1, 2, 3), (1, 2), (1, 2)]
    assert pooled.risk(cause=1).estimate == pytest.approx(results[0].risk(2, 1).estimate)
    assert len(pooled.curves(1)) == 6


def test_a_history_that_is_too_wide_names_its_option(monkeypatch):
    monkeypatch.setattr("hapc_causal.data.frames.MOST_COLUMNS", 9)
    with pytest.raises(ValueError, match="history="):
        exact(history="all")
    assert np.isfinite(exact(history=1).estimate)


def test_asking_for_what_was_not_fitted():
    result = exact(SURVIVAL, times=2)
    assert result.times == (2,)
    with pytest.raises(ValueError, match="times="):
        result.risk(3, 1)
    with pytest.raises(ValueError, match="1, 2, 'any'"):
        result.risk(2)
    with pytest.raises(KeyError, match="risk"):
        result["ATE"]
    with pytest.raises(ValueError, match="event="):
        exact().risk(3)
    with pytest.raises(ValueError, match="'never'"):
        exact(strategies={"never": 0}).compare()


def test_subgroups_find_each_persons_value():
    df = END.assign(id=END["id"].rank(method="dense").astype(int) - 1).sample(
        frac=1, random_state=0
    )
    df = df.sort_values("period", kind="stable").reset_index(drop=True)
    result, repeated = exact(df), df.set_axis(df["period"].to_numpy())
    found = [result.subgroups(by) for by in (df["W"].to_numpy(), df.groupby("id")["W"].first())]
    for one in [*found, exact(repeated).subgroups(repeated["W"])]:
        assert one[1].estimate == pytest.approx(result.subgroups("W")[1].estimate)
    with pytest.raises(ValueError, match="'id'"):
        result.subgroups(df.drop_duplicates("id")["W"].to_numpy())
    with pytest.raises(ValueError, match="id = "):
        result.subgroups(df["L"])


def test_a_risk_that_rests_on_a_last_follower_who_died_is_warned_of():
    always = SURVIVAL.groupby("id")["A"].cumsum() == 2
    last = always & (SURVIVAL["period"] == 2)
    died = SURVIVAL["id"][last & (SURVIVAL["outcome"] == 1)].iloc[0]
    df = SURVIVAL.assign(A=SURVIVAL["A"].mask(last & (SURVIVAL["id"] != died), 0))
    with warns("few_followers", match="'always'.*period = 2.* 1 person"):
        assert exact(df).risk(3, "any")["EY1"].estimate == pytest.approx(1)


def test_an_early_horizon_has_its_own_cautions_and_censoring():
    early = SURVIVAL["period"] == 1
    df = SURVIVAL.assign(outcome=SURVIVAL["outcome"].mask(early & (SURVIVAL["outcome"] == 2), 1))
    with warns("few_events_by", match="0 events.*outcome = 2.*period = 1"):
        exact(df, times=[1, 3])
    # Those whose rows stop after the horizon were followed to it.
    assert "Censored: 0 people" in exact(STUDIES["rows_stop"], times=1).methods()


def test_plots_show_the_last_periods_band_and_no_null_line_for_means():
    ax = exact(SURVIVAL).plot()
    assert ax.collections[0].get_paths()[0].vertices[:, 0].max() == ax.get_xlim()[1]
    assert exact().plot().get_xlim()[0] > 0
    plt.close("all")


def test_a_plot_does_not_hold_the_risk_at_zero_before_the_first_of_the_times():
    result = exact(SURVIVAL, times=2)
    x, risk = result.plot(1).lines[0].get_path().vertices.T
    assert 0 < np.interp(1, x, risk) < result.risk(2, 1)["EY0"].estimate
    plt.close("all")


def test_certain_censoring_is_not_blamed_on_the_strategy():
    df = END.assign(outcome=END["outcome"].mask(END["W"] == 1))
    with warns("poor_overlap_over_time", match="times="):
        exact(df, strategies={"natural": None})
