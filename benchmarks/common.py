"""What the benchmarks share: options, resumable results, timing and Markdown tables."""

import argparse
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from joblib.externals.loky import get_reusable_executor
from threadpoolctl import threadpool_limits

RESULTS = Path(__file__).parent / "results"
FIRST_REPORTED_SEED = 10_000  # Defaults are tuned on the seeds below this one.


def make_parser(description: str, *, data: bool = False) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    if data:
        parser.add_argument("data", type=Path, help="the folder that holds uci/ and causal/")
    return parser


def add_selection(
    parser: argparse.ArgumentParser,
    option: str,
    choices: Iterable[str],
    default: Iterable[str] | None = None,
) -> None:
    """Add an option that picks some of `choices`: all of them, unless `default` says otherwise."""
    choices = list(choices)
    default = choices if default is None else list(default)
    shown = " ".join(default).replace("%", "%%")  # argparse reads a lone % as a format.
    parser.add_argument(
        option, nargs="+", choices=choices, default=default, help=f"default: {shown}"
    )


def add_draw_options(parser: argparse.ArgumentParser, draws: int) -> None:
    parser.add_argument("--draws", type=int, default=draws)
    parser.add_argument("--first-seed", type=int, default=FIRST_REPORTED_SEED)


def seeds(args: argparse.Namespace) -> range:
    return range(args.first_seed, args.first_seed + args.draws)


def add_store_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--results", type=Path, default=RESULTS, help="where finished fits are kept"
    )
    parser.add_argument("--report-only", action="store_true", help="fit nothing")
    parser.add_argument("--jobs", type=int, default=1, help="processes, of one thread each")


class Store:
    """Finished fits, one CSV file a method, so that a benchmark resumes where it stopped.

    Nothing here notices a change of code: delete a method's file to measure it afresh.
    """

    def __init__(self, folder: Path, keys: list[str]) -> None:
        self.folder = folder
        self.keys = keys

    def read(self, method: str) -> pd.DataFrame:
        path = self.folder / f"{method}.csv"
        if not path.exists():
            return pd.DataFrame(columns=self.keys)
        # A scenario may be called "null".
        results = pd.read_csv(path, keep_default_na=False, na_values=[""])
        return results.drop_duplicates(self.keys, keep="last")

    def read_all(self, methods: Iterable[str]) -> pd.DataFrame:
        frames = [self.read(method).assign(method=method) for method in methods]
        frames = [frame for frame in frames if len(frame)]
        if not frames:
            raise SystemExit(f"No results in {self.folder} for these methods.")
        return pd.concat(frames, ignore_index=True)

    def complete(self, measure: Callable, tasks: Iterable[tuple], jobs: int) -> None:
        """Run and record the tasks, each ``(method, *keys)``, that have no result yet.

        ``measure(method, *keys)`` returns ``{method: {column: value}}``, so that one fit can also
        record the methods that it yields at no further cost.
        """
        tasks = list(tasks)
        finished = {
            (method, *keys)
            for method in {task[0] for task in tasks}
            for keys in self.read(method)[self.keys].itertuples(index=False)
        }
        tasks = [task for task in tasks if task not in finished]
        measure = _importable(measure)
        outcomes = Parallel(jobs, return_as="generator", batch_size=1)(
            delayed(_on_one_thread)(measure, *task) for task in tasks
        )
        self.folder.mkdir(parents=True, exist_ok=True)
        for (_, *keys), outcome in zip(tasks, outcomes, strict=True):
            for method, values in outcome.items():
                path = self.folder / f"{method}.csv"
                row = pd.DataFrame([dict(zip(self.keys, keys, strict=True)) | values])
                row.to_csv(path, mode="a", header=not path.exists(), index=False)


def _importable(function: Callable) -> Callable:
    """A script's function by its module's real name: ufuncs and caches in __main__ don't pickle."""
    if isinstance(function, partial):
        return partial(_importable(function.func), *function.args, **function.keywords)
    if getattr(function, "__module__", None) != "__main__":
        return function
    return getattr(import_module(sys.modules["__main__"].__spec__.name), function.__name__)


def _on_one_thread(function: Callable, *args):
    with threadpool_limits(1):
        return function(*args)


def shared_means(results: pd.DataFrame, by: str, over: str, value: str) -> pd.DataFrame:
    """A column of means for each method, over the repetitions that every method has."""
    table = results.pivot(index=[by, over], columns="method", values=value)
    return table[results["method"].unique()].dropna().groupby(by).mean()


def timed(function: Callable, *args, clock: Callable[[], float] = time.perf_counter, **kwargs):
    """Return what the call returns, and the seconds it took."""
    start = clock()
    value = function(*args, **kwargs)
    return value, clock() - start


def median_seconds(function: Callable, budget: float = 3.0, most: int = 9):
    """Repeat a call until `budget` seconds are spent; return its value and the median time."""
    times = []
    while sum(times) < budget and len(times) < most:
        value, seconds = timed(function)
        times.append(seconds)
    return value, float(np.median(times))


def in_new_process(function: Callable, *args):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_then_stop_workers, function, *args).result()


def _then_stop_workers(function: Callable, *args):
    """joblib's idle workers would keep the process alive for five minutes."""
    try:
        return function(*args)
    finally:
        get_reusable_executor(reuse=True).shutdown(kill_workers=True)


def peak_gigabytes() -> float:
    """The largest resident memory of this process so far (Linux)."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def rms(errors) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def geometric_mean(ratios) -> float:
    return float(np.exp(np.mean(np.log(ratios))))


def print_table(title: str, table: pd.DataFrame | list[dict]) -> None:
    """Print a Markdown table, with three significant digits."""
    table = pd.DataFrame(table)
    if table.empty:
        return
    lines = [list(map(str, table.columns)), ["---"] * table.shape[1]]
    lines += [list(map(format_cell, row)) for row in table.itertuples(index=False)]
    print(f"\n**{title}**\n")
    print("\n".join(f"| {' | '.join(line)} |" for line in lines), flush=True)


def format_cell(value: object) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if isinstance(value, float | np.floating):
        return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:#.3g}"
    return str(value)
