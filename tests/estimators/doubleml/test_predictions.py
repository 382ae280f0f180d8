"""`doubleml_predictions` against DoubleML's own fits, `aipw`, and known effects."""

import re

import doubleml as dml
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import log_loss

import hapc_causal as hc
from tests.checks.helpers import warns
from tests.helpers import cohort

pytestmark = pytest.mark.filterwarnings("error::hapc_causal.HAPCWarning")
PLR, IRM, PLIV, IIVM = dml.DoubleMLPLR, dml.DoubleMLIRM, dml.DoubleMLPLIV, dml.DoubleMLIIVM
W = ["u", "v"]


@pytest.fixture(autouse=True)
def _seed_the_folds():
    np.random.seed(0)  # noqa: NPY002


def make(kind, data, regressor=None, classifier=None, **options):
    r, c = regressor or DummyRegressor(), classifier or DummyClassifier()
    learners = {PLR: [r, r], IRM: [r, c], PLIV: [r, r, r], IIVM: [r, c, c]}[kind]
    learners += [r] * (options.get("score") == "IV-type")
    return kind(data, *learners, **{"n_folds": 2, **options})


def fit(kind, data, **options):
    model = make(kind, data, **options)
    return model.fit(external_predictions=hc.doubleml_predictions(model, data, max_degree=1))


def linear_study(n=400, seed=0):
    """Linear models are right, and every effect is 1. Columns in 0 and 1 have short names."""
    rng = np.random.default_rng(seed)
    u, v, hidden, *noise = rng.normal(size=(8, n))
    df = pd.DataFrame({"u": u, "v": v, "a": rng.binomial(1, expit(0.6 * u)), "dose": u + noise[0]})
    df["dose2"] = 0.7 * df["dose"] - v + noise[1]
    df["z"], df["push"] = rng.binomial(1, expit(0.5 * u)), u + noise[2]
    df["t"] = 1 * (3 * df["z"] + hidden + 0.3 * v > 1.5)
    df["s"] = df["t"] * df["z"]
    df["r"] = np.maximum(df["t"], df["z"])
    df["taken"] = 2 * df["z"] + df["push"] + hidden + v
    return df.assign(base=2 * u + v + noise[3] + hidden)


def linear_data(treatments, instruments=None, n=400, **options):
    df = linear_study(n)
    df["y"] = df["base"] + df[treatments].sum(axis=1)
    return dml.DoubleMLData(df, "y", treatments, W, z_cols=instruments, **options)


def subgroups(always, never):
    return {"subgroups": {"always_takers": always, "never_takers": never}}


@pytest.mark.parametrize(
    ("kind", "treatments", "instruments", "options"),
    [
        (PLR, ["a"], None, {}),
        (PLR, ["a"], None, {"score": "IV-type"}),
        (PLR, ["dose"], None, {"n_rep": 2}),
        (PLR, ["dose"], None, {"score": "IV-type"}),
        (PLR, ["dose", "dose2", "a"], None, {}),
        (IRM, ["a"], None, {"score": "ATTE", "n_rep": 3}),
        (PLIV, ["t"], "z", {}),
        (PLIV, ["taken"], "z", {"score": "IV-type"}),
        (PLIV, ["taken"], "push", {}),
        (PLIV, ["taken"], ["z", "push"], {}),
        (IIVM, ["t"], "z", {}),
        (IIVM, ["s"], "z", subgroups(False, True)),
        (IIVM, ["r"], "z", subgroups(True, False)),
    ],
)
def test_it_agrees_with_doublemls_fits_of_the_right_models(kind, treatments, instruments, options):
    data = linear_data(treatments, instruments, n=800)
    ours = fit(kind, data, **options)
    own = make(kind, data, LinearRegression(), LogisticRegression(), **options)
    own.set_sample_splitting(ours.smpls).fit()
    assert np.all(np.abs(ours.coef - own.coef) < 0.6 * own.se)
    assert_allclose(ours.se, own.se, rtol=0.2)
    for name, predicted in ours.predictions.items():
        assert (
            np.sqrt(np.mean((predicted - own.predictions[name]) ** 2)) < 0.1 + 0.2 * predicted.std()
        )


@pytest.mark.parametrize(
    ("binary", "learner", "cluster"), [(False, "library", None), (True, "pchar", "k")]
)
def test_irm_is_aipw(binary, learner, cluster):
    df = cohort(200, binary=binary).assign(k=np.arange(200) // 4)
    df.loc[::9, "u"] = np.nan
    options = {"learner": learner, "max_degree": 1}
    with warns("missing_covariates_kept"):
        same = {"n_folds": 2, "n_repeats": 2, "cluster": cluster, "propensity_bound": 0.01}
        result = hc.aipw(df, "a", "y", W, **same, **options)
    repeats = [rows for _, rows in result.predictions.groupby("repeat")]
    folds = [rows["fold"].to_numpy() for rows in repeats]
    splits = [[(np.flatnonzero(f != k), np.flatnonzero(f == k)) for k in (0, 1)] for f in folds]
    units = [[tuple([df["k"][part].unique()] for part in s) for s in each] for each in splits]

    data = dml.DoubleMLData(df, "y", "a", W, cluster_cols=cluster, force_all_x_finite="allow-nan")
    model = make(IRM, data).set_sample_splitting(splits, cluster and units)
    predictions = hc.doubleml_predictions(model, data, **options)
    for theirs, ours in {"ml_g0": "q0", "ml_g1": "q1", "ml_m": "g1"}.items():
        assert_allclose(predictions["a"][theirs].T, [rows[ours] for rows in repeats])
    model.fit(external_predictions=predictions)
    assert model.coef[0] == pytest.approx(result.estimate, abs=0.1 * result.std_error)


def test_irm_is_aipw_where_folds_share_their_tuning():
    df = cohort(14_000)
    fits = hc.aipw(df, "a", "y", W, n_folds=4, max_degree=1).predictions
    splits = [
        (np.flatnonzero(fits["fold"] != k), np.flatnonzero(fits["fold"] == k)) for k in range(4)
    ]
    data = dml.DoubleMLData(df, "y", "a", W)
    model = make(IRM, data).set_sample_splitting(splits)
    predictions = hc.doubleml_predictions(model, data, max_degree=1)["a"]
    for theirs, ours in {"ml_g0": "q0", "ml_g1": "q1", "ml_m": "g1"}.items():
        assert_allclose(predictions[theirs][:, 0], fits[ours])


@pytest.mark.parametrize("treatment", ["a", "dose"])
def test_a_large_effect_is_estimated_as_well_as_a_small_one(treatment):
    df, errors = linear_study(200), []
    for effect in (0, 50):
        np.random.seed(0)  # noqa: NPY002
        df = df.assign(y=df["base"] + df["u"] ** 2 + effect * df[treatment])
        errors.append(fit(PLR, dml.DoubleMLData(df, "y", treatment, W)).coef[0] - effect)
    assert errors[0] == pytest.approx(errors[1], abs=0.03)


def test_two_values_need_not_be_0_and_1():
    df, estimates = cohort(150), []
    for a in (df["a"], 3 + 2 * df["a"]):
        np.random.seed(0)  # noqa: NPY002
        estimates.append(fit(PLR, dml.DoubleMLData(df.assign(a=a), "y", "a", W)).coef[0])
    assert estimates[0] == pytest.approx(2 * estimates[1])


@pytest.mark.parametrize(("kind", "treatment", "z"), [(PLR, "dose", None), (IIVM, "s", "z")])
def test_a_binary_outcome_gets_probabilities(kind, treatment, z):
    df = linear_study(200).assign(y=lambda df: df["base"] > 2).astype({"y": int})
    predictions = fit(kind, dml.DoubleMLData(df, "y", treatment, W, z_cols=z)).predictions
    for name in {"ml_l", "ml_g0", "ml_g1"} & set(predictions):
        assert 0 < predictions[name].min() < predictions[name].max() < 1
    if kind is IIVM:
        assert not predictions["ml_r0"].any()


def test_other_treatments_are_covariates_only_if_the_data_says_so():
    data = linear_data(["dose", "dose2"], use_other_treat_as_covariate=False)
    # Left out, the second dose adds 0.7 of its effect to the first's.
    assert fit(PLR, data).coef[0] == pytest.approx(1.7, abs=0.25)


def test_a_row_cannot_change_its_own_predictions_and_nothing_is_changed():
    df = cohort(120)
    data = dml.DoubleMLData(df, "y", "a", W)
    model, before = make(PLR, data), df.copy()
    held_out = model.smpls[0][0][1]
    # Short-stacking's weights see every row. Its members are tested with the stack.
    options = {"max_degree": 1, "extensions": ["first_order", "knots", "directions"]}
    one = hc.doubleml_predictions(model, data, **options)["a"]
    pd.testing.assert_frame_equal(df, before)
    before.loc[held_out, ["a", "y"]] = 1 - df[["a", "y"]]
    data = dml.DoubleMLData(before, "y", "a", W)
    model = make(PLR, data).set_sample_splitting(model.smpls)
    other = hc.doubleml_predictions(model, data, **options)["a"]
    for name in one:
        assert_array_equal(one[name][held_out], other[name][held_out])
        assert not np.allclose(one[name], other[name])


def villages(seed=1):
    """Treatment and covariates belong to the village, and each is seen in six waves."""
    rng, village = np.random.default_rng(seed), np.arange(360) // 6
    traits = rng.normal(size=(60, 2))
    df = pd.DataFrame(traits[village], columns=W).assign(village=village, wave=np.arange(360) % 6)
    df["a"] = rng.binomial(1, expit(0.5 * traits[:, 0]))[village]
    return df.assign(
        y=df["a"] + df["u"] + 0.5 * rng.normal(size=60)[village] + rng.normal(size=360)
    )


@pytest.mark.parametrize(("clusters", "n_folds"), [(["village"], 5), (["wave", "village"], 3)])
def test_villages_are_not_memorised(clusters, n_folds):
    df = villages()
    data = dml.DoubleMLData(df, "y", "a", W, cluster_cols=clusters)
    model = make(IRM, data, n_folds=n_folds)
    model.fit(external_predictions=hc.doubleml_predictions(model, data))
    assert abs(model.coef[0] - 1) < 2 * model.se[0] < 1
    propensity = model.predictions["ml_m"].ravel()
    assert -np.log(np.where(df["a"], propensity, 1 - propensity)).mean() < 0.8


QUICK = {"learner": "pchar", "max_degree": 1, "extensions": ()}


def sites(n_sites, size, form="dummies", seed=0):
    """Each site's habit confounds all else, and shifts the covariate. Every effect is 1."""
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(n_sites), size)
    habit, (u, push, hidden, *noise) = (
        rng.normal(size=n_sites)[site],
        rng.normal(size=(5, len(site))),
    )
    df = pd.DataFrame({"site": site, "u": u + habit, "push": push + habit})
    df["a"] = rng.binomial(1, expit(0.6 * habit))
    df["dose"], df["taken"] = 2 * habit + u + noise[0], df["push"] + hidden + habit
    df["base"] = 4 * habit + u + hidden + noise[1]
    named = df[["site"]].add_prefix("code of ")
    if form == "dummies":
        named = pd.get_dummies(site, "at", dtype=float)
    return pd.concat([df, named], axis=1), ["u", *named]


@pytest.mark.filterwarnings("ignore:Poor overlap")
@pytest.mark.parametrize(
    ("kind", "treatment", "z", "design", "options"),
    [
        (PLR, "a", None, (12, 40, "dummies"), {}),
        (PLR, "dose", None, (12, 40, "codes"), {"score": "IV-type", "n_rep": 2}),
        (PLR, "dose", None, (100, 4, "codes"), {}),
        (PLIV, "taken", "push", (12, 40, "dummies"), {}),
    ],
)
def test_sites_that_are_the_clusters_get_fixed_effects(kind, treatment, z, design, options):
    df, covariates = sites(*design)
    df["y"] = df["base"] + df[treatment]
    data = dml.DoubleMLData(df, "y", treatment, covariates, z_cols=z, cluster_cols="site")
    model = make(kind, data, n_folds=4, **options)
    model.fit(external_predictions=hc.doubleml_predictions(model, data, **QUICK))
    controls = np.column_stack([df["u"], pd.get_dummies(df["site"])]).astype(float)
    columns = df[["y", treatment, z or treatment]].to_numpy()
    y, d, instrument = (columns - controls @ np.linalg.lstsq(controls, columns)[0]).T
    within = instrument @ y / (instrument @ d)
    assert model.coef[0] == pytest.approx(within, abs=model.se[0])
    assert model.se[0] < 0.25


def test_sites_that_cannot_be_adjusted_for_are_refused():
    df, covariates = sites(12, 10)
    df["policy"] = df["site"] % 2
    for kind, treatments in [(IRM, "a"), (PLR, ["a", "policy"])]:
        data = dml.DoubleMLData(df, "base", treatments, covariates, cluster_cols="site")
        with pytest.raises(ValueError, match="'site'"):
            hc.doubleml_predictions(make(kind, data), data)


@pytest.mark.parametrize("kind", [PLR, IRM])
def test_each_repeat_of_two_way_clusters_may_have_its_own_empty_folds(kind):
    df = cohort(240).assign(village=np.arange(240) % 24, district=np.arange(240) % 24 // 2)
    data = dml.DoubleMLData(df, "y", "a", W, cluster_cols=["village", "district"])
    model = make(kind, data, n_folds=5, n_rep=3)
    assert len({sum(len(test) > 0 for _, test in folds) for folds in model.smpls}) > 1
    model.fit(external_predictions=hc.doubleml_predictions(model, data, **QUICK))
    assert model.coef[0] == pytest.approx(1, abs=0.5)


def test_too_many_repeats_are_refused():
    data = dml.DoubleMLData(cohort(60), "y", "a", W)
    with pytest.raises(ValueError, match="n_rep"):
        hc.doubleml_predictions(make(PLR, data, n_rep=201), data)


def test_a_stray_value_is_named_and_does_no_harm():
    df = cohort()
    df.loc[0, "u"] = 9999
    with warns("stray_value", "u"):
        assert abs(fit(IRM, dml.DoubleMLData(df, "y", "a", W)).coef[0] - 1) < 0.5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": cohort(99)}, "n_obs is 99"),
        ({"data": cohort(100)[::-1]}, "'y' has other values, or another order"),
        ({"d_cols": "g1"}, "d_cols is ..g1"),
        ({"y_col": "q0"}, "y_col is 'q0'"),
        ({"x_cols": ["u"]}, "x_cols"),
        ({"cluster_cols": "q1"}, "cluster_cols is ..q1"),
    ],
)
def test_other_data_is_refused(change, message):
    options = {"data": cohort(100), "y_col": "y", "d_cols": "a", "x_cols": W}
    model = make(PLR, dml.DoubleMLData(**options))
    with pytest.raises(ValueError, match=message):
        hc.doubleml_predictions(model, dml.DoubleMLData(**options | change))


@pytest.mark.parametrize("name", ["y", "a", "u"])
def test_a_frame_that_changed_under_the_model_is_refused(name):
    df = cohort(60)
    data = dml.DoubleMLData(df, "y", "a", W)
    model = make(PLR, data)
    df[name] = 1 - df[name]
    with pytest.raises(ValueError, match=f"'{name}' has changed"):
        hc.doubleml_predictions(model, data)


def test_a_copy_of_the_data_will_do_but_not_a_frame():
    model = make(PLR, dml.DoubleMLData(cohort(60), "y", "a", W))
    copy = dml.DoubleMLData(cohort(60), "y", "a", W)
    assert hc.doubleml_predictions(model, copy, max_degree=0)["a"]["ml_l"].shape == (60, 1)
    with pytest.raises(TypeError, match="not a DataFrame"):
        hc.doubleml_predictions(model, cohort(60))


def test_splits_that_cannot_be_fitted_are_refused():
    data = dml.DoubleMLData(cohort(60).assign(a=1 * (np.arange(60) == 0)), "y", "a", W)
    with pytest.raises(ValueError, match="'a' does not vary"):
        hc.doubleml_predictions(make(PLR, data), data)
    with pytest.raises(ValueError, match="Sample splitting not specified"):
        hc.doubleml_predictions(make(PLR, data, draw_sample_splitting=False), data)


def test_other_models_are_refused_by_name():
    class Mine(PLR):
        pass

    data = dml.DoubleMLData(cohort(60), "y", "a", W)
    r, c = DummyRegressor(), DummyClassifier()
    others = [Mine(data, r, r), dml.DoubleMLAPO(data, r, c, 1), dml.DoubleMLQTE(data, c, c), data]
    for model in others:
        with pytest.raises(TypeError, match=f"not {type(model).__name__}"):
            hc.doubleml_predictions(model, data)


def never_offered(flip=False, instruments=None):
    """Nobody with a high ``v`` has z = 1, or if ``flip`` has z = 0."""
    df = linear_study(300)
    df["z"] = (df["z"] & (df["v"] < 0.5)) ^ flip
    treatment = "t" if instruments else "z"
    return dml.DoubleMLData(df, "base", treatment, W, z_cols=instruments)


@pytest.mark.parametrize(
    ("kind", "data", "options", "named"),
    [
        (IRM, {}, {}, "z = 1.*ATTE"),
        (IRM, {"flip": True}, {"score": "ATTE"}, "z = 0"),
        (PLR, {}, {}, "z = 1"),
        (IIVM, {"instruments": "z"}, {}, "z = 1"),
    ],
)
def test_a_failure_of_positivity_is_named(kind, data, options, named):
    data = never_offered(**data)
    with warns("poor_overlap") as caught:
        hc.doubleml_predictions(make(kind, data, **options), data, learner="pchar", max_degree=1)
    assert re.search(rf"\bv\b.*{named}", str(caught[-1].message))


def test_the_effect_on_the_treated_does_not_need_the_never_treated():
    data = never_offered()
    hc.doubleml_predictions(make(IRM, data, score="ATTE"), data, learner="pchar", max_degree=1)


def test_the_dummies_of_one_treatment_overlap_unless_an_arm_is_really_absent():
    df = linear_study(450)
    arm = np.arange(450) % 3
    df = df.assign(low=1 * (arm == 1), high=1 * (arm == 2))
    data = dml.DoubleMLData(df, "base", ["low", "high"], W)
    hc.doubleml_predictions(make(PLR, data), data, **QUICK)
    data = dml.DoubleMLData(df.assign(low=df["low"] * (df["v"] < 0)), "base", ["low", "high"], W)
    with warns("poor_overlap"):
        hc.doubleml_predictions(make(PLR, data), data, **QUICK)


def test_only_the_rows_that_irm_weights_need_overlap():
    data = never_offered()
    inside = (data.data["v"] < 0).to_numpy()
    hc.doubleml_predictions(make(IRM, data, weights=inside / inside.mean()), data, **QUICK)
    with warns("poor_overlap"):
        hc.doubleml_predictions(make(IRM, data, weights=~inside / np.mean(~inside)), data, **QUICK)


def test_a_row_far_out_in_a_tail_is_named_and_the_rest_give_the_effect():
    df = linear_study(300)
    df["w"] = np.where(df.index == 7, 150, np.exp(df["u"]))
    df["d"] = df["w"] + df["push"] - df["u"]
    df["y"] = df["d"] + df["w"] + df["v"]
    with warns("influential_row") as caught:
        fit(PLR, dml.DoubleMLData(df, "y", "d", ["w"]))
    assert any("position 7" in str(each.message) for each in caught)
    rest = df[df["w"] < 6]
    linear = LinearRegression().fit(rest[["d", "w"]], rest["y"]).coef_[0]
    assert_allclose(fit(PLR, dml.DoubleMLData(rest, "y", "d", ["w"])).coef, linear, atol=0.04)


@pytest.mark.parametrize(
    ("kind", "treatment", "instruments"), [(PLIV, "taken", ["z", "push"]), (IIVM, "t", ["z"])]
)
def test_the_losses_are_scored_on_doublemls_own_targets(kind, treatment, instruments):
    data = linear_data([treatment], instruments, n=300)
    model = make(kind, data, n_rep=2).fit()
    predictions = hc.doubleml_predictions(model, data, max_degree=1, extensions=())
    for name, fits in predictions[treatment].items():
        target, loss = model.nuisance_targets[name][..., 0], predictions.loss.loc[treatment, name]
        assert loss["rmse"] == pytest.approx(np.sqrt(np.nanmean((target - fits) ** 2, 0)).mean())
        if name in ("ml_m", "ml_r0", "ml_r1"):
            known = ~np.isnan(target)
            assert loss["log_loss"] == pytest.approx(log_loss(target[known], fits[known]))
