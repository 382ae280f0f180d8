"""Bias, error and coverage of the 95% interval for the effect, on simulated studies.

Draws run seed by seed, so that an interrupted run is balanced over the scenarios. The study
designs of `benchmarks.designs` are run only if ``--scenarios`` names them.
"""

import time
import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

import hapc_causal
from benchmarks import common, designs, peers, scenarios

SCENARIOS = {one.__name__: one for one in scenarios.SCENARIOS}
NAMES = [*SCENARIOS, *designs.DESIGNS]
KEYS = ["scenario", "n", "seed"]


def estimate(estimator: str, study: pd.DataFrame, seed: int, **options):
    """Run `tmle` or `aipw` as a user would; the folds vary with the draw."""
    W = scenarios.covariate_names(study)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hapc_causal.HAPCWarning)  # Poor overlap is by design.
        return getattr(hapc_causal, estimator)(study, "A", "Y", W, random_state=seed, **options)


def peer(function, study: pd.DataFrame, **options) -> peers.Effect:
    return function(study, "A", "Y", scenarios.covariate_names(study), **options)


def causal_forest(study: pd.DataFrame, seed: int) -> peers.Effect:
    """With the cross-fitted propensity of `tmle`, whose time is counted in."""
    propensity = estimate("tmle", study, seed).predictions["g1"].to_numpy()
    return peer(peers.causal_forest, study, seed=seed, propensity=propensity)


METHODS = {
    "oracle": partial(estimate, "tmle", predictions={"q0": "q0", "q1": "q1", "g1": "g1"}),
    "tmle": partial(estimate, "tmle"),
    "aipw": partial(estimate, "aipw"),
    "single_sample": partial(estimate, "tmle", n_folds=1),
    "bcf": causal_forest,
    "regression": lambda study, seed: peer(peers.least_squares, study),
}
# Each of our methods, and the peers it is set beside.
COMPARISONS = {"tmle": ["bcf", "regression"]}
# The methods for a design. "aipw", and "influence" (the plain variance), come with "tmle".
DESIGN_METHODS = ["oracle", "tmle", "aipw", "influence", "regression"]


def measure(method: str, scenario: str, n: int, seed: int) -> dict:
    if scenario in designs.DESIGNS:
        return measure_design(method, designs.draw(scenario, n, seed), seed)
    study = scenarios.draw(SCENARIOS[scenario], n, seed)
    effect, seconds = common.timed(METHODS[method], study, seed, clock=time.process_time)
    records = {method: record(effect, seconds)}
    if method == "tmle":
        # aipw would make the same initial fits.
        fits = {key: effect.predictions[key] for key in ("q0", "q1", "g1")}
        records["aipw"] = record(estimate("aipw", study, seed, predictions=fits), seconds)
    return records


def measure_design(method: str, design: designs.Design, seed: int) -> dict:
    if method == "regression":
        return {method: record(*common.timed(designs.regression, design, clock=time.process_time))}
    run = partial(estimate, study=design.study, seed=seed, **design.options)
    nuisances = r"^(q|g|p_obs)\d$"
    given = dict(design.study.filter(regex=nuisances)) if method == "oracle" else None
    result, seconds = common.timed(run, "tmle", predictions=given, clock=time.process_time)
    results = {method: result}
    if method != "oracle":
        fits = dict(result.predictions.filter(regex=nuisances))
        results = {
            "tmle": result,
            "aipw": run("aipw", predictions=fits),
            "influence": run("tmle", predictions=fits, variance="influence"),
        }
    return {name: record(one[design.estimand], seconds) for name, one in results.items()}


def record(effect, seconds: float) -> dict:
    lower, upper = effect.ci
    return {
        "estimate": effect.estimate,
        "std_error": effect.std_error,
        "lower": lower,
        "upper": upper,
        "seconds": seconds,
    }


def target(method: str, scenario: str) -> float:
    if scenario in designs.DESIGNS:
        return designs.true_ate(scenario)
    return scenarios.true_ate(SCENARIOS[scenario])


def score(results: pd.DataFrame) -> pd.DataFrame:
    """Add each draw's error, whether its interval covers, and the oracle's error on that draw."""
    truth = np.array(list(map(target, results["method"], results["scenario"])))
    results = results.assign(
        error=results["estimate"] - truth,
        covers=(results["lower"] <= truth) & (truth <= results["upper"]),
        scenario=pd.Categorical(results["scenario"], NAMES),
    )
    oracle = results.loc[results["method"] == "oracle", [*KEYS, "error", "std_error"]]
    return results.merge(oracle, on=KEYS, how="left", suffixes=("", "_oracle"))


def summarise(draws: pd.DataFrame) -> dict:
    coverage = draws["covers"].mean(skipna=False)
    rmse = common.rms(draws["error"].to_numpy())
    shifts = (draws["error"] - draws["error_oracle"]) / draws["std_error_oracle"]
    return {
        "bias": draws["error"].mean(skipna=False),
        "shift from the oracle, SE": shifts.mean(),
        "RMSE": rmse,
        "RMSE / oracle": rmse / common.rms(draws["error_oracle"].to_numpy()),
        "width": (draws["upper"] - draws["lower"]).mean(),
        "SE / SD": draws["std_error"].mean() / draws["error"].std(),
        "coverage": f"{coverage:.3f} ± {np.sqrt(coverage * (1 - coverage) / len(draws)):.3f}",
        "CPU s": draws["seconds"].mean(),
        "draws": len(draws),
    }


def report_method(results: pd.DataFrame, method: str) -> None:
    groups = results[results["method"] == method].groupby(["n", "scenario"], observed=True)
    rows = [{"n": n, "scenario": name} | summarise(draws) for (n, name), draws in groups]
    if rows:
        common.print_table(method, pd.DataFrame(rows).dropna(axis=1, how="all"))


def report_comparison(results: pd.DataFrame, ours: str, others: list[str]) -> None:
    """Set `ours` beside `others`, on the draws that all of them have."""
    methods = [ours, *others]
    results = results[results["method"].isin(methods)]
    results = results[
        results.groupby(KEYS, observed=True)["method"].transform("size") == len(methods)
    ]
    rows = []
    for n, same_size in results.groupby("n"):
        block = []
        for name, draws in same_size.groupby("scenario", observed=True):
            by_method = {method: draws[draws["method"] == method] for method in methods}
            rmse = {m: common.rms(own["error"].to_numpy()) for m, own in by_method.items()}
            block.append(
                {"n": n, "scenario": name, f"RMSE, {ours}": rmse[ours]}
                | {f"RMSE / {other}'s": rmse[ours] / rmse[other] for other in others}
                | {f"coverage, {m}": f"{own['covers'].mean():.2f}" for m, own in by_method.items()}
                | {"draws": str(len(by_method[ours]))}
            )
        means = pd.DataFrame(block).filter(like="/").apply(common.geometric_mean).to_dict()
        rows += [*block, {"n": n, "scenario": "geometric mean"} | means]
    if rows:
        common.print_table(f"{ours} beside its peers, on the same draws", rows)


def main() -> None:
    parser = common.make_parser(__doc__)
    common.add_selection(parser, "--methods", dict.fromkeys([*METHODS, *DESIGN_METHODS]))
    common.add_selection(parser, "--scenarios", NAMES, SCENARIOS)
    parser.add_argument("--sizes", nargs="+", type=int, default=[500, 2000])
    common.add_draw_options(parser, 200)
    common.add_store_options(parser)
    args = parser.parse_args()

    seeds = common.seeds(args)
    store = common.Store(args.results / "coverage", KEYS)
    if not args.report_only:
        draws = list(product(args.sizes, seeds, args.scenarios))
        tasks = (
            (method, name, n, seed)
            for (n, seed, name), method in product(draws, args.methods)
            if method in (METHODS if name in SCENARIOS else ["oracle", "tmle", "regression"])
        )
        store.complete(measure, tasks, args.jobs)

    # The oracle and the peers are read from earlier runs too.
    results = store.read_all(dict.fromkeys([*METHODS, *DESIGN_METHODS]))
    results = results[
        results["scenario"].isin(args.scenarios)
        & results["n"].isin(args.sizes)
        & results["seed"].isin(seeds)
    ]
    results = score(results)
    for method in args.methods:
        report_method(results, method)
        others = [peer for peer in COMPARISONS.get(method, []) if peer in set(results["method"])]
        if others:
            report_comparison(results, method, others)


if __name__ == "__main__":
    main()
