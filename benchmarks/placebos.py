"""Real covariates and real outcomes under a made-up treatment, so that the true effect is 0.

Nobody wrote these outcome surfaces. The treatment follows the fitted prognosis and, where the
study has one, the fitted propensity of its real treatment. So it is confounded as a real one is.
"""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri
from scipy.stats import rankdata
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

from benchmarks import datasets

Columns = tuple[pd.DataFrame, pd.Series | None, pd.Series]
_GENTLE = {"max_depth": 4, "learning_rate": 0.06, "min_samples_leaf": 40, "early_stopping": False}


def savings(data: Path) -> Columns:
    df, A, Y, W = datasets.pension(data)
    return df[W], df[A], df[Y] / 1000


def intensive_care(data: Path) -> Columns:
    df = datasets.rhc(data).df
    W = [
        "age", "sex", "cat1", "ca", "dnr1", "aps1", "scoma1", "meanbp1", "pafi1", "hrt1", "resp1",
        "temp1", "alb1", "crea1", "bili1", "paco21", "ph1", "das2d3pc",
    ]  # fmt: skip
    return pd.get_dummies(df[W], drop_first=True), df["swang1"] == "RHC", df["dth30"] == "Yes"


def visits(data: Path) -> Columns:
    from statsmodels.datasets import randhie

    df = randhie.load_pandas().data
    return df.drop(columns=["mdvis", "idp"]), df["idp"], df["mdvis"]


def proteins(data: Path) -> Columns:
    df = pd.read_csv(data / "uci/protein.csv")[::3]
    return df.drop(columns="RMSD"), None, df["RMSD"]


STUDIES = {study.__name__: study for study in (savings, intensive_care, visits, proteins)}


@cache
def population(data: Path, name: str) -> pd.DataFrame:
    """Half of the rows, with an oracle's fits from the other half."""
    covariates, treated, outcome = STUDIES[name](data)
    X, y = covariates.to_numpy(float), outcome.to_numpy(float)
    fit, kept = np.array_split(np.random.default_rng(0).permutation(len(y)), 2)
    q = HistGradientBoostingRegressor(**_GENTLE).fit(X[fit], y[fit]).predict(X[kept])
    score = 0.7 * ndtri(rankdata(q) / (len(q) + 1))
    if treated is not None:
        real = HistGradientBoostingClassifier(**_GENTLE).fit(X[fit], treated.to_numpy()[fit])
        propensity = real.predict_proba(X[kept])[:, 1].clip(0.05, 0.95)
        score += 0.5 * (logit(propensity) - logit(treated.mean()))
    q, g1 = q.clip(y.min() + 1e-3, y.max() - 1e-3), expit(score - 0.3).clip(0.07, 0.93)
    return pd.DataFrame(X[kept]).add_prefix("W").assign(Y=y[kept], g1=g1, q0=q, q1=q)


def draw(data: Path, name: str, n: int, seed: int) -> pd.DataFrame:
    """One study, with the columns of `scenarios.draw`."""
    rng = np.random.default_rng(seed)
    df = population(data, name).sample(n, random_state=rng, ignore_index=True)
    return df.assign(A=1 * (rng.random(n) < df["g1"]))
