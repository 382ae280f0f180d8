"""The paper's simulation: does cross-validation choose the interaction order as an oracle would?

The oracle picks the order and the penalty with the smallest error on 5,000 new rows.
"""

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks import common
from hapc_causal import HAPrincipalComponents, PCHARRegressor, select_interaction_order

ORDERS = [1, 2, 3]
RULES = ["forward", "global"]
# As the oracle has them, and with no chosen knots.
EVERY_COMPONENT = PCHARRegressor(n_components=None)
ORACLE_PENALTIES = np.logspace(-10, 0, 41)


def draw(n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    X = rng.uniform(-1, 1, (n, 3))
    mean = X @ [1.2, -1.0, 0.8] + 0.3 * (X[:, 0] * X[:, 1] - 1.5 * X[:, 1] * X[:, 2])
    return X, mean + rng.normal(0, 0.03, n)


def oracle_risk(order: int, X, y, X_test, y_test) -> float:
    """The smallest test risk on the ridge path, by the closed form on orthogonal scores."""
    basis = HAPrincipalComponents(max_degree=order, n_components=None).fit(X)
    scores = basis.transform(X)
    shrunken = np.sum(scores**2, axis=0)[:, None] + len(X) * ORACLE_PENALTIES
    coefficients = (scores.T @ (y - y.mean()))[:, None] / shrunken
    errors = y.mean() + basis.transform(X_test) @ coefficients - y_test[:, None]
    return float(np.mean(errors**2, axis=0).min())


def measure(n: int, seed: int) -> list[dict]:
    rng = np.random.default_rng(seed)
    (X, y), (X_test, y_test) = draw(n, rng), draw(5000, rng)
    risks = {order: oracle_risk(order, X, y, X_test, y_test) for order in ORDERS}
    best = min(risks, key=risks.get)
    rows = [{"n": n, "selector": "oracle", "order": best, "ratio": 1.0}]
    for rule in RULES:
        order = select_interaction_order(X, y, rule=rule, estimator=EVERY_COMPONENT).max_degree
        predictions = PCHARRegressor(max_degree=order, n_components=None).fit(X, y).predict(X_test)
        ratio = np.mean((predictions - y_test) ** 2) / risks[best]
        rows.append({"n": n, "selector": rule, "order": order, "ratio": ratio})
    return rows


def main() -> None:
    parser = common.make_parser(__doc__)
    parser.add_argument("--sizes", nargs="+", type=int, default=[100, 300, 500])
    common.add_draw_options(parser, 50)
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()

    seeds = common.seeds(args)
    tasks = (delayed(measure)(n, seed) for n in args.sizes for seed in seeds)
    results = pd.DataFrame([row for rows in Parallel(args.jobs)(tasks) for row in rows])
    rows = [
        {"n": n, "selector": selector}
        | {f"order {order}": f"{(draws['order'] == order).mean():.2f}" for order in ORDERS}
        | {
            "risk / oracle's": f"{draws['ratio'].mean():.3f}",
            "worst": f"{draws['ratio'].max():.3f}",
        }
        for (n, selector), draws in results.groupby(["n", "selector"], sort=False)
    ]
    common.print_table(f"Share of {args.draws} draws in which each order is chosen", rows)


if __name__ == "__main__":
    main()
