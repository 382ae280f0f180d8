"""The established tools that the benchmarks compare with."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.ensemble import (
    HistGradientBoostingClassifier,
    HistGradientBoostingRegressor,
    RandomForestClassifier,
    RandomForestRegressor,
)
from sklearn.model_selection import KFold, StratifiedKFold

# (learning rate, depth, smallest child weight): a half fraction of the paper's grid, in which
# every rate meets every depth.
XGBOOST_GRID = [
    (rate, depth, (1, 5)[(i + j) % 2])
    for i, rate in enumerate([0.05, 0.1, 0.2])
    for j, depth in enumerate([3, 5, 7])
]


class Effect(NamedTuple):
    estimate: float
    std_error: float
    ci: tuple[float, float]


def forests(seed: int) -> tuple:
    """A regressor and a classifier."""
    options = {"n_estimators": 100, "min_samples_leaf": 5, "random_state": seed}
    return RandomForestRegressor(**options), RandomForestClassifier(**options)


def boosting(seed: int) -> tuple:
    """A regressor and a classifier, at scikit-learn's defaults."""
    return (
        HistGradientBoostingRegressor(random_state=seed),
        HistGradientBoostingClassifier(random_state=seed),
    )


def double_ml(
    model: str,
    df: pd.DataFrame,
    A: str,
    Y: str,
    W: list[str],
    learners: tuple,
    seed: int,
    n_jobs: int | None = None,
) -> Effect:
    """Fit DoubleML's "IRM" or "PLR" on five seeded folds, with a regressor and a classifier."""
    import doubleml

    regressor, classifier = learners
    data = doubleml.DoubleMLData(df[[*W, A, Y]], y_col=Y, d_cols=A, x_cols=W)
    if model == "IRM":
        outcome_learner = classifier if df[Y].nunique() == 2 else regressor
        fit = doubleml.DoubleMLIRM(data, outcome_learner, classifier, draw_sample_splitting=False)
    else:
        fit = doubleml.DoubleMLPLR(data, regressor, classifier, draw_sample_splitting=False)
    folds = StratifiedKFold(5, shuffle=True, random_state=seed)
    fit.set_sample_splitting(list(folds.split(df, df[A])))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Propensity predictions .* close to zero or one")
        warnings.filterwarnings("ignore", "The estimated nu2")  # For its sensitivity analysis.
        fit.fit(n_jobs_cv=n_jobs)
    lower, upper = fit.confint().to_numpy()[0]
    return Effect(fit.coef[0], fit.se[0], (lower, upper))


def tuned_xgboost(X: np.ndarray, y: np.ndarray, seed: int, grid: list[tuple] = XGBOOST_GRID):
    """XGBoost, with its settings and number of rounds chosen by three-fold cross-validation.

    Returns the function that predicts.
    """
    import xgboost

    # XGBoost ignores gains below a fixed threshold, so it needs an outcome on a unit scale.
    centre, scale = y.mean(), y.std()
    data = xgboost.DMatrix(X, (y - centre) / scale)
    folds = list(KFold(3, shuffle=True, random_state=seed).split(X))
    trials = []
    for rate, depth, child_weight in grid:
        settings = {
            "eta": rate,
            "max_depth": depth,
            "min_child_weight": child_weight,
            "subsample": 0.8,
            "colsample_bytree": 0.8,
            "seed": seed,
        }
        risks = xgboost.cv(settings, data, 1200, folds=folds, early_stopping_rounds=60)
        trials.append((risks["test-rmse-mean"].iloc[-1], len(risks), settings))
    _, rounds, settings = min(trials, key=lambda trial: trial[0])
    booster = xgboost.train(settings, data, rounds)
    return lambda new: centre + scale * booster.inplace_predict(new).astype(float)
