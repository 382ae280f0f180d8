"""What the low-rank basis costs and allows.

Parts: cost sets it beside the exact kernel where both run. protein fits all 45,730 rows beside
XGBoost. refusal asks for an exact kernel on 500,000 rows under a memory cap.
"""

import resource
import time
from pathlib import Path

import numpy as np

import hapc_causal
from benchmarks import common, peers, uci

LEARNERS = {"pchar": hapc_causal.PCHARRegressor, "library": hapc_causal.PCHALibraryRegressor}
# The sets with enough rows for the default to leave the exact route.
LARGE_SETS = ["kin8nm", "naval", "protein"]
MEMORY_CAP = 6 * 10**9


def fit_and_score(model, X, X_test, y, y_test) -> tuple[float, float]:
    model.fit(X[:100], y[:100])  # Load the compiled code.
    _, seconds = common.timed(model.fit, X, y)
    return common.rms(model.predict(X_test) - y_test), seconds


def cost(data: Path, name: str, learner: str, rows: int) -> dict:
    split = uci.split(data, name, seed=0, rows=rows)
    default = LEARNERS[learner]()
    rmse, seconds = fit_and_score(default, *split)
    exact_rmse, exact_seconds = fit_and_score(LEARNERS[learner](n_landmarks=None), *split)
    return {
        "set": name,
        "learner": learner,
        "training rows": len(split[0]),
        "landmarks": default.n_landmarks_,
        "RMSE": rmse,
        "RMSE / exact": f"{rmse / exact_rmse:.3f}",
        "s": seconds,
        "exact, s": exact_seconds,
    }


def protein(data: Path, learners: list[str]) -> list[dict]:
    X, X_test, y, y_test = split = uci.split(data, "protein", seed=0, rows=None)
    # To bound the time, only the deepest trees of the grid are tried.
    deepest = [settings for settings in peers.XGBOOST_GRID if settings[1] == 7]
    predict, seconds = common.timed(peers.tuned_xgboost, X, y, seed=0, grid=deepest)
    scores = {"xgboost": (common.rms(predict(X_test) - y_test), seconds)}
    scores |= {learner: fit_and_score(LEARNERS[learner](), *split) for learner in learners}
    return [
        {"learner": name, "RMSE": rmse, "RMSE / xgboost": rmse / scores["xgboost"][0], "s": seconds}
        for name, (rmse, seconds) in scores.items()
    ]


def refusal() -> dict:
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
    X = np.random.default_rng(0).random((500_000, 8))
    start = time.perf_counter()
    try:
        hapc_causal.PCHARRegressor(n_landmarks=None).fit(X, X[:, 0])
    except MemoryError as error:
        seconds = time.perf_counter() - start
        return {"s": seconds, "peak GB": common.peak_gigabytes(), "message": str(error)}
    raise AssertionError("An exact kernel on 500,000 rows was not refused.")


def main() -> None:
    parser = common.make_parser(__doc__, data=True)
    common.add_selection(parser, "--parts", ["refusal", "cost", "protein"])
    common.add_selection(parser, "--learners", LEARNERS)
    common.add_selection(parser, "--sets", LARGE_SETS)
    parser.add_argument("--rows", type=int, default=5000, help="for cost; a fifth is held out")
    args = parser.parse_args()

    if "refusal" in args.parts:
        common.print_table("An exact kernel on 500,000 rows", [common.in_new_process(refusal)])
    if "cost" in args.parts:
        rows = [
            cost(args.data, name, one, args.rows) for one in args.learners for name in args.sets
        ]
        common.print_table("The low-rank basis beside the exact kernel", rows)
    if "protein" in args.parts:
        common.print_table("All of protein, split 80/20", protein(args.data, args.learners))


if __name__ == "__main__":
    main()
