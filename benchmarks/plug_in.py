"""Coverage of DoubleML's PLR and IRM, with each pair of learners at its defaults.

PLR estimates the effect weighted by the variance of treatment, so it is scored against that.
"""

import time
from itertools import product

import numpy as np
import pandas as pd

from benchmarks import common, designs, peers, scenarios

SCENARIOS = {scenario.__name__: scenario for scenario in scenarios.SCENARIOS}
# DoubleML's own generators, in which the effect is this for both models.
GENERATORS, GENERATED_EFFECT = ["make_plr_CCDDHNR2018", "make_irm_data"], 0.5
# Treatment by village, which DoubleML is told of and its learners are not.
VILLAGES = "by_cluster"
NAMES = [*SCENARIOS, *GENERATORS, VILLAGES]
DEFAULT_NAMES = [*(scenario.__name__ for scenario in scenarios.ORDINARY), *GENERATORS, VILLAGES]
KEYS = ["scenario", "n", "seed"]


def draw(name: str, n: int, seed: int) -> pd.DataFrame:
    if name in SCENARIOS:
        return scenarios.draw(SCENARIOS[name], n, seed)
    if name == VILLAGES:
        return designs.draw(name, n, seed).study
    from doubleml.irm.datasets import make_irm_data
    from doubleml.plm.datasets import make_plr_CCDDHNR2018

    np.random.seed(seed)  # noqa: NPY002 (the generators draw from it)
    if name == "make_irm_data":
        X, y, d = make_irm_data(n, theta=GENERATED_EFFECT, return_type="array")
    else:
        X, y, d = make_plr_CCDDHNR2018(n, alpha=GENERATED_EFFECT, return_type="array")
    return pd.DataFrame(X).add_prefix("W").assign(A=d, Y=y)


def truth(model: str, name: str) -> float:
    if name in GENERATORS:
        return GENERATED_EFFECT
    if name == VILLAGES:
        return designs.true_ate(name)
    if model == "PLR":
        return scenarios.true_variance_weighted_effect(SCENARIOS[name])
    return scenarios.true_ate(SCENARIOS[name])


def measure(learners: str, name: str, n: int, seed: int) -> dict:
    """Fit PLR and then IRM, which would fit the same propensity on the same folds."""
    df, record, propensity = draw(name, n, seed), {}, None
    cluster = "village" if name == VILLAGES else None
    study, start = (df, "A", "Y", scenarios.covariate_names(df)), time.process_time()
    for model in ("PLR", "IRM"):
        record[f"{model} error"] = record[f"{model} std_error"] = np.nan
        if model == "PLR" or df["A"].nunique() == 2:
            pair = peers.LEARNERS[learners](seed)
            fit = peers.fit_double_ml(
                model, *study, pair, seed, propensity=propensity, cluster=cluster
            )
            propensity = fit.predictions["ml_m"][:, :, 0]
            record[f"{model} error"] = fit.coef[0] - truth(model, name)
            record[f"{model} std_error"] = fit.se[0]
    return {learners: record | {"seconds": time.process_time() - start}}


def report(results: pd.DataFrame, model: str) -> None:
    results = results.dropna(subset=f"{model} error")
    error, std_error = results[f"{model} error"], results[f"{model} std_error"]
    results = results.assign(covers=error.abs() < 1.96 * std_error, square=error**2)
    by_cell = results.groupby(["scenario", "method"], observed=True, sort=False)
    coverage, rmse = by_cell["covers"].mean().unstack(), by_cell["square"].mean().unstack() ** 0.5
    table = coverage.map("{:.2f}".format) + " (" + rmse.map(common.format_cell) + ")"
    table = table.where(coverage.notna())
    table = table.loc[[name for name in NAMES if name in table.index], results["method"].unique()]
    table.loc["draws"] = by_cell.size().unstack().min().astype(int).astype(str)
    table.loc["RMSE, geometric mean"] = rmse.apply(common.geometric_mean).map(common.format_cell)
    common.print_table(f"{model}: coverage (RMSE)", table.reset_index())


def main() -> None:
    parser = common.make_parser(__doc__)
    common.add_selection(
        parser, "--learners", peers.LEARNERS, ["pchal", "library", "forests", "lasso"]
    )
    common.add_selection(parser, "--scenarios", NAMES, DEFAULT_NAMES)
    parser.add_argument("--n", type=int, default=500)
    common.add_draw_options(parser, 100)
    common.add_store_options(parser)
    args = parser.parse_args()

    seeds = common.seeds(args)
    store = common.Store(args.results / "plug_in", KEYS)
    if not args.report_only:
        tasks = product(seeds, args.scenarios, args.learners)
        store.complete(measure, ((one, name, args.n, seed) for seed, name, one in tasks), args.jobs)
    results = store.read_all(args.learners)
    wanted = results["scenario"].isin(args.scenarios) & results["seed"].isin(seeds)
    for model in ("PLR", "IRM"):
        report(results[wanted & (results["n"] == args.n)], model)


if __name__ == "__main__":
    main()
