"""Covariate adjustment in three public trials, and with their treatment drawn again at random.

Each draw samples rows and tosses a coin for each, so the true effect is 0.
ANCOVA is Lin's (2013): least squares with each centred covariate's interaction with the arm.
"""

import warnings
from functools import cache, partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import common
from hapc_causal import HAPCWarning, tmle

# Each file's treatment, outcome, and columns that were not known at randomisation or name a unit.
TRIALS = {
    "actg175": ("treat", "cd420", "pidnum offtrt cd496 r cd820 cens days arms zprior"),
    "ist": (
        "RXASP",
        "dead_or_dependent",
        "HOSPNUM COUNTRY RXHEP CMPLASP ID14 DIED TD FDEAD OCCODE",
    ),
    "indomethacin": ("rx", "outcome", ""),
}


@cache
def load(folder: Path, name: str) -> pd.DataFrame:
    """The treatment as "a", the outcome as "y", and the covariates."""
    treatment, outcome, others = TRIALS[name]
    df = pd.read_csv(folder / "trials" / f"{name}.csv").drop(columns=others.split())
    df = df.rename(columns={treatment: "a", outcome: "y"}).dropna(subset="y")
    for column in df[["a", "y"]].select_dtypes(exclude="number"):
        df[column] = 1 * (df[column] == df[column].max())
    return df


def least_squares(df: pd.DataFrame, covariates: list[str]) -> tuple[float, float]:
    """The adjusted difference, and Neyman's standard error from the residuals."""
    X = np.ones((len(df), 1))
    if covariates:
        dummies = pd.get_dummies(df[covariates], drop_first=True, dtype=float)
        X = np.column_stack([X, (dummies - dummies.mean()).fillna(0)])
    means, variance = [], 0.0
    for rows in (df["a"].to_numpy() == arm for arm in (0, 1)):
        y, centre = df["y"].to_numpy()[rows], X[rows].mean(axis=0)
        slopes, _, rank, _ = np.linalg.lstsq(X[rows] - centre, y - y.mean(), rcond=1e-10)
        means.append(y.mean() + (X.mean(axis=0) - centre) @ slopes)
        variance += np.var(y - X[rows] @ slopes) / (len(y) - rank - 1)
    return means[1] - means[0], np.sqrt(variance)


def analyse(df: pd.DataFrame, **options) -> dict[str, dict]:
    W = df.columns.drop(["a", "y"]).tolist()
    with warnings.catch_warnings(action="ignore", category=HAPCWarning):
        found = tmle(df, "a", "y", W, trial=True, n_jobs=1, **options)["ATE"]
    rows = {"tmle": (found.estimate, found.std_error, found.ci[0] <= 0 <= found.ci[1])}
    for method, covariates in {"unadjusted": [], "ANCOVA": W}.items():
        estimate, error = least_squares(df, covariates)
        rows[method] = estimate, error, abs(estimate) <= 1.96 * error
    columns = ["estimate", "SE", "covers"]
    return {method: dict(zip(columns, row, strict=True)) for method, row in rows.items()}


def redraw(folder: Path, _: str, name: str, n: int, seed: int) -> dict[str, dict]:
    """Every method's analysis of one draw."""
    df, rng = load(folder, name), np.random.default_rng(seed)
    sample = df.iloc[rng.choice(len(df), min(n, len(df)), replace=False)]
    return analyse(sample.assign(a=rng.integers(2, size=len(sample))), random_state=seed)


def main() -> None:
    parser = common.make_parser(__doc__, data=True)
    parser.add_argument("--sizes", nargs="+", type=int, default=[200, 1000])
    common.add_draw_options(parser, 200)
    common.add_store_options(parser)
    args = parser.parse_args()

    seeds, store = common.seeds(args), common.Store(args.results / "trials", ["trial", "n", "seed"])
    if not args.report_only:
        real = [
            {"trial": name, "method": method, **row}
            for name in TRIALS
            for method, row in analyse(load(args.data, name)).items()
        ]
        common.print_table("The trials as they were run", pd.DataFrame(real).drop(columns="covers"))
        tasks = (("tmle", name, n, seed) for seed, name, n in product(seeds, TRIALS, args.sizes))
        store.complete(partial(redraw, args.data), tasks, args.jobs)
    draws = store.read_all(["unadjusted", "ANCOVA", "tmle"])
    draws = draws[draws["seed"].isin(seeds) & draws["n"].isin(args.sizes)]
    table = draws.groupby(["trial", "n", "method"], sort=False).agg(
        RMSE=("estimate", common.rms),
        SE=("SE", common.rms),
        coverage=("covers", "mean"),
        draws=("seed", "size"),
    )
    common.print_table("With the treatment redrawn", table.reset_index())


if __name__ == "__main__":
    main()
