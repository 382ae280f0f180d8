"""Test RMSE on eight regression sets: the first 2,000 rows, in five random 80/20 splits."""

import time
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestRegressor
from sklearn.model_selection import train_test_split

import hapc_causal
from benchmarks import common, peers

# Table 1 of Wang, Schuler, van der Laan and García Meixide.
PAPER = pd.DataFrame.from_dict(
    {
        "blog": (7.72, 7.73, 8.50),
        "boston": (3.53, 3.53, 3.68),
        "concrete": (3.82, 4.83, 3.90),
        "energy": (0.375, 0.397, 0.391),
        "kin8nm": (0.141, 0.141, 0.150),
        "naval": (8.98e-4, 8.96e-4, 1.05e-3),
        "protein": (1.81, 1.84, 1.81),
        "yacht": (0.728, 0.728, 0.735),
    },
    orient="index",
    columns=["har", "pchar", "pchal"],
)

LEARNERS = {
    "har": lambda: hapc_causal.PCHARRegressor(max_degree=None, n_components=None),
    "pchar": lambda: hapc_causal.PCHARRegressor(max_degree=None, tuning="paper"),
    "pchal": lambda: hapc_causal.PCHALRegressor(max_degree=None, tuning="paper"),
    "library": lambda: hapc_causal.PCHALibraryRegressor(),
    "forest": lambda: RandomForestRegressor(n_estimators=200),
}
METHODS = [*LEARNERS, "xgboost"]


def split(data: Path, name: str, seed: int, rows: int | None = 2000) -> list[np.ndarray]:
    """Return X_train, X_test, y_train and y_test."""
    table = pd.read_csv(data / "uci" / f"{name}.csv", nrows=rows).to_numpy(float)
    return train_test_split(table[:, :-1], table[:, -1], test_size=0.2, random_state=seed)


def measure(data: Path, method: str, name: str, seed: int) -> dict:
    X, X_test, y, y_test = split(data, name, seed)
    start = time.process_time()
    if method == "xgboost":
        predict = peers.tuned_xgboost(X, y, seed)
    else:
        predict = LEARNERS[method]().set_params(random_state=seed).fit(X, y).predict
    rmse = common.rms(predict(X_test) - y_test)
    return {method: {"rmse": rmse, "seconds": time.process_time() - start}}


def shared_means(results: pd.DataFrame, methods: list[str], value: str) -> pd.DataFrame:
    return common.shared_means(results[results["method"].isin(methods)], "set", "split", value)


def with_geometric_means(table: pd.DataFrame, ratios: list[str]) -> pd.DataFrame:
    means = {
        "geometric mean": table[ratios].apply(common.geometric_mean),
        "the same without blog": table[ratios]
        .drop("blog", errors="ignore")
        .apply(common.geometric_mean),
    }
    return pd.concat([table, pd.DataFrame(means).T]).rename_axis("set").reset_index()


def report_paper(results: pd.DataFrame, methods: list[str]) -> None:
    rmse = shared_means(results, methods, "rmse")
    table = pd.DataFrame(index=rmse.index)
    for method in methods:
        name = method.upper()
        table[name] = rmse[method]
        table[f"{name}, paper"] = PAPER[method]
        table[f"{name} / paper"] = rmse[method] / PAPER[method]
    ratios = [column for column in table if "/" in column]
    common.print_table("Test RMSE beside the paper's", with_geometric_means(table, ratios))


def report_peers(results: pd.DataFrame, methods: list[str]) -> None:
    table = shared_means(results, methods, "rmse")
    others = [method for method in methods if method != "xgboost"]
    ratios = table[others].div(table["xgboost"], axis=0).add_suffix(" / xgboost")
    seconds = shared_means(results, methods, "seconds").add_suffix(", s")
    table = with_geometric_means(table.join([ratios, seconds]), list(ratios))
    common.print_table("Test RMSE, and CPU seconds to tune, fit and predict", table)


def main() -> None:
    parser = common.make_parser(__doc__, data=True)
    common.add_selection(parser, "--methods", METHODS)
    common.add_selection(parser, "--sets", PAPER.index)
    parser.add_argument("--splits", type=int, default=5)
    common.add_store_options(parser)
    args = parser.parse_args()

    store = common.Store(args.results / "uci", ["set", "split"])
    if not args.report_only:
        tasks = product(range(args.splits), args.sets, args.methods)
        store.complete(partial(measure, args.data), (task[::-1] for task in tasks), args.jobs)

    results = store.read_all(args.methods)
    results = results[results["set"].isin(args.sets) & (results["split"] < args.splits)]
    present = set(results["method"])
    if methods := [method for method in PAPER if method in present]:
        report_paper(results, methods)
    if "xgboost" in present:
        report_peers(results, [m for m in ("library", "xgboost", "forest") if m in present])


if __name__ == "__main__":
    main()
