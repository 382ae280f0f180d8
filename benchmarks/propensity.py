"""Held-out log loss of the propensity score in four studies, on stratified 80/20 splits."""

import time
from functools import partial
from itertools import product
from pathlib import Path

from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import hapc_causal
from benchmarks import common, datasets

STUDIES = {
    "nhefs": datasets.nhefs,
    "rhc": datasets.rhc,
    "401k": datasets.pension,
    "acic": datasets.acic,
}
LEARNERS = {
    "library": lambda: hapc_causal.PCHALibraryClassifier(random_state=0),
    "logistic": lambda: make_pipeline(
        SimpleImputer(strategy="median", add_indicator=True),
        StandardScaler(),
        GridSearchCV(
            LogisticRegression(max_iter=1000), {"C": [0.01, 0.1, 1, 10]}, scoring="neg_log_loss"
        ),
    ),
    # At its default of no early stopping below 10,000 rows, boosting overfits the log loss.
    "boosting": lambda: HistGradientBoostingClassifier(
        max_iter=500, learning_rate=0.05, early_stopping=True, random_state=0
    ),
}


def measure(data: Path, method: str, name: str, fold: int) -> dict:
    df, A, _, W = datasets.encoded(STUDIES[name](data))
    X, arm = df[W].to_numpy(float), df[A].to_numpy()
    train, test = list(StratifiedKFold(5, shuffle=True, random_state=0).split(X, arm))[fold]
    start = time.process_time()
    probabilities = LEARNERS[method]().fit(X[train], arm[train]).predict_proba(X[test])
    seconds = time.process_time() - start
    return {method: {"loss": log_loss(arm[test], probabilities), "seconds": seconds}}


def main() -> None:
    parser = common.make_parser(__doc__, data=True)
    common.add_selection(parser, "--methods", LEARNERS)
    common.add_selection(parser, "--studies", STUDIES)
    parser.add_argument("--folds", type=int, choices=range(1, 6), default=5, help="of the five")
    common.add_store_options(parser)
    args = parser.parse_args()

    store = common.Store(args.results / "propensity", ["study", "fold"])
    if not args.report_only:
        tasks = (task[::-1] for task in product(range(args.folds), args.studies, args.methods))
        store.complete(partial(measure, args.data), tasks, args.jobs)

    results = store.read_all(args.methods)
    results = results[results["study"].isin(args.studies) & (results["fold"] < args.folds)]
    table = common.shared_means(results, "study", "fold", "loss")
    if {"library", "logistic", "boosting"} <= set(table):
        ratio = table["library"] / table[["logistic", "boosting"]].min(axis=1)
        table["library / better peer"] = ratio
    seconds = common.shared_means(results, "study", "fold", "seconds").add_suffix(", s")
    table = table.map("{:.3f}".format).join(seconds)
    common.print_table("Held-out log loss, and CPU seconds a fit", table.reset_index())


if __name__ == "__main__":
    main()
