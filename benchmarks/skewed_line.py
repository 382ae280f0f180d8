"""DoubleML's difference in differences, where the outcome is a straight line in skewed covariates.

This is type 1 of `make_did_SZ2020` (Sant'Anna and Zhao, 2020). The lasso's model is right, and the
effect is 0.
"""

import warnings
from itertools import product

import numpy as np

from benchmarks import common, peers


def measure(learners: str, seed: int) -> dict:
    import doubleml
    from doubleml.did.datasets import make_did_SZ2020

    np.random.seed(seed)  # noqa: NPY002 (the generator and the folds draw from it)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of propensities near 0, and of the class's deprecation.
        data = make_did_SZ2020(500, dgp_type=1)
        fit = doubleml.DoubleMLDID(data, *peers.LEARNERS[learners](seed)).fit()
    return {learners: {"estimate": fit.coef[0], "std_error": fit.se[0]}}


def main() -> None:
    parser = common.make_parser(__doc__)
    common.add_selection(parser, "--learners", peers.LEARNERS, ["lasso", "pchal"])
    common.add_draw_options(parser, 100)
    common.add_store_options(parser)
    args = parser.parse_args()

    seeds, store = common.seeds(args), common.Store(args.results / "skewed_line", ["seed"])
    if not args.report_only:
        store.complete(measure, product(args.learners, seeds), args.jobs)
    results = store.read_all(args.learners)
    rows = [
        {
            "learners": name,
            "RMSE": common.rms(fits["estimate"]),
            "coverage": np.mean(fits["estimate"].abs() < 1.96 * fits["std_error"]),
            "draws": len(fits),
        }
        for name, fits in results[results["seed"].isin(seeds)].groupby("method")
    ]
    common.print_table("The ATT, in 500 rows", rows)


if __name__ == "__main__":
    main()
