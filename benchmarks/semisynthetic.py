"""Error in the ATE on IHDP and ACIC 2016: real covariates, simulated outcomes."""

import time
from functools import partial
from pathlib import Path

import numpy as np

import hapc_causal
from benchmarks import common, datasets, peers

COLLECTIONS = {"ihdp": (datasets.ihdp, 10), "acic": (datasets.acic, 5)}
METHODS = {
    "tmle": lambda study: hapc_causal.tmle(*study),
    "irm_forest": lambda study: peers.double_ml(
        "IRM", *datasets.encoded(study), peers.forests(seed=0), seed=0
    ),
}


def measure(data: Path, method: str, collection: str, number: int) -> dict:
    study = COLLECTIONS[collection][0](data, number)
    truth = (study.df["mu1"] - study.df["mu0"]).mean()
    effect, seconds = common.timed(METHODS[method], study, clock=time.process_time)
    covers = effect.ci[0] <= truth <= effect.ci[1]
    return {method: {"error": effect.estimate - truth, "covers": covers, "seconds": seconds}}


def main() -> None:
    parser = common.make_parser(__doc__, data=True)
    common.add_selection(parser, "--methods", METHODS)
    common.add_selection(parser, "--collections", COLLECTIONS)
    parser.add_argument("--first", type=int, default=10, help="data sets of each collection")
    common.add_store_options(parser)
    args = parser.parse_args()

    store = common.Store(args.results / "semisynthetic", ["collection", "number"])
    if not args.report_only:
        tasks = [
            (method, collection, number + 1)
            for collection in args.collections
            for number in range(min(args.first, COLLECTIONS[collection][1]))
            for method in args.methods
        ]
        store.complete(partial(measure, args.data), tasks, args.jobs)

    results = store.read_all(args.methods)
    results = results[
        results["collection"].isin(args.collections) & (results["number"] <= args.first)
    ]
    rows = [
        {
            "data": collection.upper(),
            "method": method,
            "mean absolute error": np.abs(fits["error"].to_numpy()).mean(),
            "RMSE": common.rms(fits["error"].to_numpy()),
            "intervals that cover": f"{fits['covers'].sum()} of {len(fits)}",
            "CPU s": fits["seconds"].mean(),
        }
        for (collection, method), fits in results.groupby(["collection", "method"])
    ]
    common.print_table("Error in the ATE", rows)


if __name__ == "__main__":
    main()
