"""The ACIC 2016 contest: the effect on the treated rows, beside its 24 published entries.

There is one replication of each of its 77 settings. Errors and lengths are in standard deviations
of the outcome. "boosting" is DoubleML's IRM, and is there for its time. The other methods are the
variants of `benchmarks.ablation`.
"""

import time
import warnings
from functools import cache, partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import hapc_causal
from benchmarks import ablation, common, datasets, peers

SETTINGS = range(1, 78)
OURS = {"tmle" if name == "default" else name: one for name, one in ablation.VARIANTS.items()}


@cache
def arrays(data: Path) -> dict[str, np.ndarray]:
    return dict(np.load(data / "causal/acic2016/contest.npz"))


def study(data: Path, setting: int) -> datasets.Study:
    covariates = pd.read_csv(data / "causal/acic2016/x.csv")
    z, y = (arrays(data)[name][setting - 1] for name in "zy")
    return datasets.Study(covariates.assign(z=z, y=y), "z", "y", list(covariates))


def measure(data: Path, method: str, setting: int) -> dict:
    arguments, start = study(data, setting), time.process_time()
    if method == "boosting":
        effect = peers.double_ml("IRM", *datasets.encoded(arguments), peers.boosting(0), seed=0)
    else:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hapc_causal.HAPCWarning)  # Poor overlap is by design.
            effect = hapc_causal.tmle(*arguments, **OURS[method])["SATT"]
    lower, upper = effect.ci
    seconds = time.process_time() - start
    return {method: dict(estimate=effect.estimate, lower=lower, upper=upper, seconds=seconds)}


def score(data: Path, fits: pd.DataFrame) -> pd.DataFrame:
    z, y, effect = (arrays(data)[name][fits["setting"] - 1] for name in ("z", "y", "effect"))
    truth, scale = np.average(effect, axis=1, weights=z), y.std(axis=1, ddof=1)
    fits = fits.assign(
        error=(fits["estimate"] - truth) / scale,
        covers=(fits["lower"] <= truth) & (truth <= fits["upper"]),
        length=(fits["upper"] - fits["lower"]) / scale,
    )
    table = fits.groupby("method").agg(
        RMSE=("error", common.rms),
        bias=("error", "mean"),
        coverage=("covers", "mean"),
        length=("length", "mean"),
        settings=("setting", "size"),
    )
    table["RMSE / best entry's"] = table["RMSE"] / table["RMSE"][~table.index.isin(OURS)].min()
    return table.sort_values("RMSE").reset_index()


def main() -> None:
    parser = common.make_parser(__doc__, data=True)
    common.add_selection(parser, "--methods", [*OURS, "boosting"], ["tmle"])
    parser.add_argument("--settings", nargs="+", type=int, choices=SETTINGS, default=SETTINGS)
    common.add_store_options(parser)
    args = parser.parse_args()

    store = common.Store(args.results / "contest", ["setting"])
    if not args.report_only:
        tasks = (task[::-1] for task in product(args.settings, args.methods))
        store.complete(partial(measure, args.data), tasks, args.jobs)
    results = store.read_all(args.methods)
    results = results[results["setting"].isin(args.settings)]
    ours = results[results["method"].isin(OURS)]
    entries = pd.read_csv(args.data / "causal/acic2016/contest_entries.csv")
    fits = pd.concat([ours, entries[entries["setting"].isin(ours["setting"])]], ignore_index=True)
    common.print_table("The SATT", score(args.data, fits))
    seconds = results.pivot(index="setting", columns="method", values="seconds").dropna()
    common.print_table(f"CPU seconds, over {len(seconds)} settings", [dict(seconds.mean())])


if __name__ == "__main__":
    main()
