"""The effect on the treated rows, where treatment goes by prognosis and overlap is poor.

The peer is Bayesian causal forests, which were designed for this case. They are given the
cross-fitted propensity of `tmle`.
"""

from itertools import product

import pandas as pd

from benchmarks import common, coverage, peers, scenarios

METHODS = ["oracle", "tmle", "bcf"]


def measure(_: str, n: int, seed: int) -> dict:
    """Every method's fit to one draw, since the forests need that of `tmle`."""
    study = scenarios.draw(scenarios.targeted_selection, n, seed)
    truth = (study["q1"] - study["q0"])[study["A"] == 1].mean()
    oracle, ours = (coverage.METHODS[name](study, seed) for name in METHODS[:2])
    options = {"seed": seed, "propensity": ours.predictions["g1"].to_numpy(), "estimand": "SATT"}
    effects = oracle["SATT"], ours["SATT"], coverage.peer(peers.causal_forest, study, **options)
    return {
        name: {
            "error": effect.estimate - truth,
            "std_error": effect.std_error,
            "covers": effect.ci[0] <= truth <= effect.ci[1],
        }
        for name, effect in zip(METHODS, effects, strict=True)
    }


def summarise(draws: pd.DataFrame) -> dict:
    return {
        "bias": draws["error"].mean(),
        "RMSE": common.rms(draws["error"]),
        "standard error": draws["std_error"].mean(),
        "coverage": draws["covers"].mean(),
        "draws": len(draws),
    }


def main() -> None:
    parser = common.make_parser(__doc__)
    parser.add_argument("--n", type=int, default=2000)
    common.add_draw_options(parser, 40)
    common.add_store_options(parser)
    args = parser.parse_args()

    seeds, store = common.seeds(args), common.Store(args.results / "poor_overlap", ["n", "seed"])
    if not args.report_only:
        store.complete(measure, product(METHODS[-1:], [args.n], seeds), args.jobs)
    results = store.read_all(METHODS)
    results = results[results["seed"].isin(seeds) & (results["n"] == args.n)]
    groups = results.groupby("method", sort=False)
    common.print_table("The SATT", [{"method": name} | summarise(one) for name, one in groups])


if __name__ == "__main__":
    main()
