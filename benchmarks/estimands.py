"""Do the intervals of the ATO, the ratio of means, compare, effect_curve and pool cover?

Most cases are given true or cheaply fitted nuisances, so that they test the estimand's own
inference. Those whose names end in "library" fit everything, and take seconds a draw.

    python -m benchmarks.estimands
    python -m benchmarks.estimands --cases ato_weak_overlap_library ato_smooth_library --draws 100
"""

import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, softmax
from sklearn.linear_model import LinearRegression, LogisticRegression

from benchmarks import common, scenarios
from hapc_causal import HAPCWarning, pool, tmle

N, N_FOR_TRUTH = 1000, 2_000_000
TRUE_FITS = {"q0": "q0", "q1": "q1", "g1": "g1"}


def estimate(*arguments, predictions, **options):
    """Given fits need no folds."""
    n_folds = 1 if predictions else 5
    return tmle(*arguments, predictions=predictions, n_folds=n_folds, n_jobs=1, **options)


def score(lower, upper, truth, **peers):
    """Whether the intervals all cover, their mean width, and the same of each peer's."""
    scores = {"": (lower, upper), **peers}
    return {
        f"{name} {measure}".strip(): value
        for name, (low, high) in scores.items()
        for measure, value in {
            "covers": float(np.all((low <= truth) & (truth <= high))),
            "width": float(np.mean(np.subtract(high, low))),
        }.items()
    }


def ato_on_scenario(scenario, seed, *, fit=False):
    df = scenarios.draw(scenario, N // 2 if fit else N, seed)
    W, given = (scenarios.covariate_names(df), None) if fit else ([], TRUE_FITS)
    result = estimate(df, "A", "Y", W, predictions=given)
    scores = score(*result["ATO"].ci, scenarios.true_variance_weighted_effect(scenario))
    ate = score(*result.ci, scenarios.true_ate(scenario))
    return scores | {f"ATE {name}": value for name, value in ate.items()}


def varying_effect(n, rng):
    """The effect varies most where the propensity does, so that the fitted weights matter."""
    x = rng.normal(size=(n, 1))
    return scenarios.Population(x, expit(1.5 * x[:, 0] - 1), x[:, 0], 1 + 5 * x[:, 0])


def ato_fitted_propensity(seed):
    """Beside an interval that takes the fitted overlap weights as known."""
    df = scenarios.draw(varying_effect, N, seed)
    g = LogisticRegression(C=1e6).fit(df[["W0"]], df["A"]).predict_proba(df[["W0"]])[:, 1]
    result = estimate(df.assign(g1=g), "A", "Y", [], predictions=TRUE_FITS)
    tilt, effect = g * (1 - g), df["q1"] - df["q0"]
    residual = (df["A"] - g) * (df["Y"] - df["q0"] - df["A"] * effect)
    value = (tilt * effect + residual).sum() / tilt.sum()
    margin = 1.96 * ((tilt * (effect - value) + residual) / tilt.mean()).sem()
    truth = scenarios.true_variance_weighted_effect(varying_effect)
    return score(*result["ATO"].ci, truth, **{"weights as known": (value - margin, value + margin)})


def several_arms(n, n_arms, seed):
    """Rows, their true fits, and each arm's overlap-weighted effect."""
    rng = np.random.default_rng(seed)
    x, arms = rng.normal(size=n), np.arange(n_arms)
    g, q = softmax(np.outer(x, 0.4 * arms), axis=1), x[:, None] + np.outer(1 + x, 0.5 * arms)
    arm = rng.multinomial(1, g).argmax(axis=1)
    df = pd.DataFrame({"x": x, "A": arm, "Y": q[np.arange(n), arm] + rng.normal(size=n)})
    fits = {f"q{k}": q[:, k] for k in arms} | {f"g{k}": g[:, k] for k in arms[1:]}
    return df, fits, np.average(q - q[:, :1], axis=0, weights=1 / (1 / g).sum(axis=1))


@cache
def true_overlap_effects():
    return several_arms(N_FOR_TRUTH, 3, 1)[2]


def ato_survey(seed):
    """Three arms, missing outcomes, sampling weights, and an effect that varies by cluster."""
    df, fits, _ = several_arms(N, 3, seed)
    rng = np.random.default_rng([seed, 1])
    df["cluster"], df["weight"] = rng.integers(50, size=N), rng.lognormal(0, 0.5, N)
    seen = expit(1.5 + 0.5 * df["x"])
    df["Y"] = (df["Y"] + df["A"] * rng.normal(0, 0.3, 50)[df["cluster"]]).where(
        rng.random(N) < seen
    )
    fits |= {f"p_obs{k}": seen for k in range(3)}
    result = estimate(df, "A", "Y", [], predictions=fits, weights="weight", cluster="cluster")
    return score(*result["ATO", 2, 1].ci, np.diff(true_overlap_effects())[1])


def mean_ratio(kind, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=N)
    g, q0 = expit(0.8 * x), np.exp(0.5 * x)
    arm = rng.binomial(1, g)
    mean = q0 * 1.3**arm
    if kind == "costs":
        y = mean * (rng.random(N) < 0.7) / 0.7 * rng.lognormal(-0.5, 1, N)
    else:
        y = rng.negative_binomial(2, 2 / (2 + mean))
    fits = {"q0": q0, "q1": 1.3 * q0, "g1": g}
    return score(
        *estimate(pd.DataFrame({"A": arm, "Y": y}), "A", "Y", [], predictions=fits)["MR"].ci, 1.3
    )


def all_pairs(seed):
    df, fits, _ = several_arms(N, 4, seed)
    table = estimate(df, "A", "Y", [], predictions=fits).compare()
    margin = stats.norm.isf(0.025 / len(table)) * table["std_error"]
    return score(
        table["simultaneous_lower"],
        table["simultaneous_upper"],
        0.5 * (table["arm"] - table["reference"]),
        unadjusted=(table["ci_lower"], table["ci_upper"]),
        Bonferroni=(table["estimate"] - margin, table["estimate"] + margin),
    )


SHAPES = {
    "flat": lambda x: 1 + 0 * x,
    "wave": lambda x: np.sin(3 * x),
    "hinge": lambda x: 2 * np.maximum(x - 0.5, 0),
    "bump": lambda x: 2 * np.exp(-((x / 0.4) ** 2)),
    "step": lambda x: 1.0 * (x > 0.3),
    "skewed": np.log,
    "clustered": lambda x: x**2 / 2,
}


def curve(shape, seed, *, fit=False):
    """In "clustered", the modifier belongs to each of 100 clusters, whose effects vary."""
    rng = np.random.default_rng(seed)
    x, other, cluster = rng.uniform(-2, 2, N), rng.normal(size=N), np.arange(N) % 100
    if shape == "skewed":
        x = rng.lognormal(size=N)
    x, noise = (x[cluster], rng.normal(0, 0.5, 100)[cluster]) if shape == "clustered" else (x, 0)
    df = pd.DataFrame({"x": x, "other": other, "cluster": cluster, "q0": np.tanh(x) + other})
    df["q1"], df["g1"] = df["q0"] + SHAPES[shape](x), expit(0.6 * np.tanh(x) + 0.6 * other)
    df["A"] = rng.binomial(1, df["g1"])
    df["Y"] = np.where(df["A"], df["q1"] + noise, df["q0"]) + rng.normal(size=N)
    options = {"cluster": "cluster"} if shape == "clustered" else {}
    given = None if fit else TRUE_FITS
    result = estimate(df, "A", "Y", ["x", "other"], predictions=given, **options)
    table = result.effect_curve("x").to_frame()
    truth = SHAPES[shape](table["value"])
    pointwise = truth.between(table["ci_lower"], table["ci_upper"]).mean()
    return score(table["band_lower"], table["band_upper"], truth) | {"each point covers": pointwise}


def imputed(seed):
    """A confounder is missing at random in about 40% of rows, and imputed five times."""
    rng, n = np.random.default_rng(seed), N // 2
    arm = rng.integers(2, size=n)
    x = arm + rng.normal(size=n)
    y = arm + 1.5 * x + rng.normal(size=n)
    gone, design = rng.random(n) < expit(0.3 * y - 0.8), np.column_stack([np.ones(n), arm, y])
    coefficients, (squares,), *_ = np.linalg.lstsq(design[~gone], x[~gone])
    results = []
    for _ in range(5):
        variance = squares / rng.chisquare(np.sum(~gone) - 3)
        spread = variance * np.linalg.inv(design[~gone].T @ design[~gone])
        drawn = rng.normal(design @ rng.multivariate_normal(coefficients, spread), variance**0.5)
        X = np.where(gone, drawn, x)[:, None]
        fits = {
            f"q{k}": LinearRegression().fit(X[arm == k], y[arm == k]).predict(X) for k in (0, 1)
        }
        fits["g1"] = LogisticRegression(C=1e6).fit(X, arm).predict_proba(X)[:, 1]
        df = pd.DataFrame({"A": arm, "Y": y, "x": X[:, 0]})
        results.append(estimate(df, "A", "Y", "x", predictions=fits))
    return score(*pool(results).ci, 1.0, **{"one imputation": results[0].ci})


CASES = {
    "ato_weak_overlap": partial(ato_on_scenario, scenarios.weak_overlap),
    "ato_binary": partial(ato_on_scenario, scenarios.binary),
    "ato_fitted_propensity": ato_fitted_propensity,
    "ato_survey": ato_survey,
    "mr_costs": partial(mean_ratio, "costs"),
    "mr_counts": partial(mean_ratio, "counts"),
    "all_pairs": all_pairs,
    **{f"curve_{shape}": partial(curve, shape) for shape in SHAPES},
    "pool": imputed,
    "ato_weak_overlap_library": partial(ato_on_scenario, scenarios.weak_overlap, fit=True),
    "ato_smooth_library": partial(ato_on_scenario, scenarios.smooth, fit=True),
    "curve_wave_library": partial(curve, "wave", fit=True),
}


def measure(case, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HAPCWarning)
        return {case: CASES[case](seed)}


def main():
    parser = common.make_parser(__doc__)
    cheap = [case for case in CASES if not case.endswith("library")]
    common.add_selection(parser, "--cases", CASES, cheap)
    common.add_draw_options(parser, 500)
    common.add_store_options(parser)
    options = parser.parse_args()

    store = common.Store(options.results / "estimands", ["seed"])
    seeds = range(options.first_seed, options.first_seed + options.draws)
    if not options.report_only:
        tasks = [(case, seed) for case in options.cases for seed in seeds]
        store.complete(measure, tasks, options.jobs)
    rows = []
    for case in options.cases:
        draws = store.read(case).set_index("seed").filter(seeds, axis=0)
        means = draws.mean()
        for name in means.filter(like="covers").index:
            peer = name.removesuffix("covers")
            width = means.get(f"{peer}width")
            rows.append((case, peer.strip(), len(draws), means[name], width))
    columns = ["case", "interval", "draws", "coverage", "width"]
    common.print_table("Coverage of 95% intervals", pd.DataFrame(rows, columns=columns))


if __name__ == "__main__":
    main()
