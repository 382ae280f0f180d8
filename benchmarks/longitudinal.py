"""Bias, error and coverage of `longitudinal_tmle`, for the difference between two strategies."""

import time
import warnings
from itertools import product

import numpy as np

import hapc_causal
from benchmarks import common
from benchmarks.longitudinal_scenarios import LTMLE_RMSE, SCENARIOS, arguments, simulate, truth

KEYS = ["scenario", "n", "seed"]


def measure(method: str, name: str, n: int, seed: int) -> dict:
    scenario, true = SCENARIOS[name], np.diff(truth(name), axis=0)[0]
    df, options = simulate(scenario, n, seed), arguments(scenario) | {"n_jobs": 1}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", hapc_causal.HAPCWarning)
        result, seconds = common.timed(
            hapc_causal.longitudinal_tmle, df, clock=time.process_time, **options
        )
    found, band = (result.risk(cause=1) if scenario.hazards else result)["ATE"], np.nan
    if scenario.hazards:
        curve = result.curves(1).query("estimand == 'ATE'")
        band = float(((curve["band_lower"] <= true) & (true <= curve["band_upper"])).all())
    record = {
        "error": found.estimate - true[-1],
        "std_error": found.std_error,
        "covers": found.ci[0] <= true[-1] <= found.ci[1],
        "band": band,
        "warned": bool(caught),
        "seconds": seconds,
    }
    return {method: record}


def main() -> None:
    parser = common.make_parser(__doc__)
    common.add_selection(parser, "--scenarios", SCENARIOS)
    common.add_draw_options(parser, 100)
    common.add_store_options(parser)
    args = parser.parse_args()

    seeds, store = common.seeds(args), common.Store(args.results / "longitudinal", KEYS)
    if not args.report_only:
        tasks = (("tmle", name, 1000, seed) for seed, name in product(seeds, args.scenarios))
        store.complete(measure, tasks, args.jobs)
    results = store.read_all(["tmle"])
    results = results[results["seed"].isin(seeds) & results["scenario"].isin(args.scenarios)]
    rows = [
        {
            "scenario": name,
            "bias": draws["error"].mean(),
            "RMSE": common.rms(draws["error"]),
            "RMSE / ltmle's": common.rms(draws["error"]) / LTMLE_RMSE[name],
            "mean SE": draws["std_error"].mean(),
            "coverage": draws["covers"].mean(),
            "band": draws["band"].mean(),
            "warned": draws["warned"].mean(),
            "CPU s": draws["seconds"].mean(),
            "draws": len(draws),
        }
        for name, draws in results.groupby("scenario", sort=False)
    ]
    common.print_table("The second strategy less the first, in 1,000 people", rows)


if __name__ == "__main__":
    main()
