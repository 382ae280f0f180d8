"""A study with a known curve, and quick calls on it."""

import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

from hapc_causal import dose_response, shift_tmle

BLIND = make_pipeline(make_column_transformer(("passthrough", [0])), LinearRegression())
QUICK = {
    "learner": "pchar",
    "max_degree": 1,
    "extensions": ["first_order"],
    "n_folds": 2,
    "n_jobs": 1,
}


def study(n=400, seed=0, exposure=lambda a: a):
    """The curve is 2 a, and the crude slope about 2.8."""
    rng = np.random.default_rng(seed)
    w = rng.normal(size=n)
    a = exposure(0.5 * w + rng.normal(size=n))
    return pd.DataFrame({"w": w, "a": a, "y": 2 * a + 2 * w + rng.normal(size=n)})


def curve(df, W="w", **options):
    return dose_response(
        df, "a", "y", W, **QUICK | {"outcome_learner": LinearRegression()} | options
    )


def shift(df, W="w", **options):
    return shift_tmle(df, "a", "y", W, **QUICK | {"outcome_learner": LinearRegression()} | options)


def in_band(table, truth):
    return ((table["band_lower"] < truth) & (truth < table["band_upper"])).all()
