"""A small study of times to an event."""

import numpy as np
import pandas as pd
from scipy.special import expit

from hapc_causal import survival_tmle


def cohort(n=300, seed=0, causes=1, censoring=0.15):
    """The frail (high ``u``) are treated more, fail sooner and drop out sooner."""
    rng = np.random.default_rng(seed)
    u, v = rng.uniform(-1, 1, (2, n))
    a = rng.binomial(1, expit(u))
    rates = [0.3 * np.exp(u - 0.5 * a), 0.2 * np.exp(v)][:causes]
    with np.errstate(divide="ignore"):
        waits = rng.exponential(size=(causes + 1, n)) / [censoring * np.exp(u), *rates]
    return pd.DataFrame({"u": u, "v": v, "a": a, "t": waits.min(0), "e": waits.argmin(0)})


def fit(df, W=("u", "v"), **options):
    return survival_tmle(df, "a", "t", "e", list(W), **({"n_folds": 2, "n_jobs": 1} | options))


def crude(df, **options):
    return fit(df, [], n_folds=1, **({"variance": "influence"} | options))
