"""Bias, error and coverage of `survival_tmle`, on simulated times to an event.

The estimands are the differences in the risk of cause 1 and in restricted mean survival, at the
scenario's horizon. A band covers if it holds the true curve at every time that `curves` lists.
The oracle has the true propensity and hazards. A case-cohort study's efficient standard error is
that of its whole cohort.
"""

import time
import warnings
from dataclasses import replace
from itertools import product

import numpy as np

import hapc_causal
from benchmarks import common
from benchmarks.survival_scenarios import SCENARIOS, covariate_names, draw, truth
from hapc_causal.estimators.survival.hazards import Hazard

KEYS = ["scenario", "n", "seed"]
BANDS = ["EY0", "EY1", "ATE"]


def with_true_hazards(result, scenario, W: np.ndarray):
    """``result``, which has the true propensity already. No option takes hazards as they are."""
    analysis = result._analysis
    edges = np.append(0, analysis.grid.ends)[:, None] / scenario.horizon
    by_arm = []
    for arm in (0, 1):
        A = np.full(W.shape[1], arm)
        clocks = [*scenario.causes(W, A), scenario.censoring(W, A)]
        steps = [np.diff(np.exp(log) * edges**shape, axis=0) for log, shape in clocks]
        by_arm.append(np.log(np.expm1(steps)))
    hazards = tuple(Hazard(links, np.eye(len(edges) - 1)) for links in np.stack(by_arm, axis=1))
    analysis = replace(analysis, repeats=(replace(analysis.repeats[0], hazards=hazards),))
    return replace(result, _analyses=(analysis,))


def measure(method: str, name: str, n: int, seed: int) -> dict:
    scenario = SCENARIOS[name]
    study, true, horizon = draw(scenario, n, seed), truth(scenario), scenario.horizon

    def fit(W, **options):
        options["weights"] = "weight" if "weight" in study else None
        return hapc_causal.survival_tmle(
            study, "A", "time", "event", W, times=horizon, random_state=seed, **options
        )

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hapc_causal.HAPCWarning)
        W = study[covariate_names(study)].to_numpy().T
        # Kaplan-Meier weighted by the true propensity, which leaves only censoring's bias.
        weighted = fit([], predictions={"g1": scenario.propensity(W)}, n_folds=1)
        if method == "oracle":
            result, seconds = with_true_hazards(weighted, scenario, W), 0.0
        else:
            result, seconds = common.timed(fit, covariate_names(study), clock=time.process_time)

    record = {"seconds": seconds, "warned": bool(result.notes)}
    for measure, effect in {"risk": result.risk(horizon, 1), "rmst": result.rmst(horizon)}.items():
        value = getattr(true, measure)[0]
        record[f"{measure}_error"] = effect.estimate - value
        record[f"{measure}_std_error"] = effect.std_error
        record[f"{measure}_covers"] = effect.ci[0] <= value <= effect.ci[1]
    effect = weighted.risk(horizon, 1)
    record["weighted_error"] = effect.estimate - true.risk[0]
    record["weighted_covers"] = effect.ci[0] <= true.risk[0] <= effect.ci[1]
    curves = result.curves(1)
    for estimand, risks in zip(BANDS, [*true.risks, true.risks[1] - true.risks[0]], strict=True):
        curve = curves[curves["estimand"] == estimand]
        values = np.interp(curve["time"], true.times, risks)
        record[estimand] = ((curve["band_lower"] <= values) & (values <= curve["band_upper"])).all()
    return {method: record}


def summarise(draws, measure: str) -> dict:
    name, n = draws.iloc[0][["scenario", "n"]]
    value, spread = getattr(truth(SCENARIOS[name]), measure)
    errors, efficient = draws[f"{measure}_error"], spread / np.sqrt(SCENARIOS[name].cohort_size(n))
    return {
        "truth": value,
        "bias": errors.mean(),
        "RMSE": common.rms(errors),
        "efficient SE": efficient,
        "RMSE / efficient": common.rms(errors) / efficient,
        "SE / efficient": draws[f"{measure}_std_error"].mean() / efficient,
        "coverage": draws[f"{measure}_covers"].mean(),
    }


def summarise_rest(draws) -> dict:
    return {f"band, {estimand}": draws[estimand].mean() for estimand in BANDS} | {
        "warned": draws["warned"].mean(),
        "CPU s": draws["seconds"].mean(),
        "weighted KM, bias": draws["weighted_error"].mean(),
        "weighted KM, coverage": draws["weighted_covers"].mean(),
    }


def main() -> None:
    parser = common.make_parser(__doc__)
    common.add_selection(parser, "--scenarios", SCENARIOS)
    parser.add_argument("--method", choices=["tmle", "oracle"], default="tmle")
    parser.add_argument("--rows", type=int, default=1000)
    common.add_draw_options(parser, 100)
    common.add_store_options(parser)
    args = parser.parse_args()

    seeds = common.seeds(args)
    store = common.Store(args.results / "survival", KEYS)
    if not args.report_only:
        tasks = ((args.method, name, args.rows, s) for s, name in product(seeds, args.scenarios))
        store.complete(measure, tasks, args.jobs)
    results = store.read_all([args.method])
    results = results[(results["n"] == args.rows) & results["seed"].isin(seeds)]
    groups = {name: results[results["scenario"] == name] for name in args.scenarios}
    tables = {
        "The risk difference": lambda draws: summarise(draws, "risk"),
        "The difference in restricted mean survival": lambda draws: summarise(draws, "rmst"),
        "Bands, and Kaplan-Meier weighted for treatment alone": summarise_rest,
    }
    for title, columns in tables.items():
        rows = [
            {"scenario": name, "draws": len(own)} | columns(own) for name, own in groups.items()
        ]
        common.print_table(title, rows)


if __name__ == "__main__":
    main()
