# %% [markdown]
# # A large cohort, and the same on Dask
# Large data needs no new arguments. The bases are built on a sample of the rows, and the fits pass
# over all of them in blocks. Raise `n` to a million if you have a minute or two.

# %%
import time

import joblib
import numpy as np
import pandas as pd
from distributed import Client
from scipy.special import expit

from hapc_causal import tmle

rng = np.random.default_rng(0)
n = 20_000
df = pd.DataFrame(
    {
        "age": rng.uniform(40, 90, n),
        "cholesterol": rng.normal(5.5, 1, n),
        "diabetes": rng.random(n) < 0.15,
    }
)
severity = (df["age"] - 65) / 20 + 0.8 * (df["cholesterol"] > 6) + 0.5 * df["diabetes"]
df["statin"] = rng.random(n) < expit(severity - 1)
df["stroke"] = rng.random(n) < expit(severity - 2.5 - 0.4 * df["statin"])
W = ["age", "cholesterol", "diabetes"]
print(f"True risk difference: {np.mean(expit(severity - 2.9) - expit(severity - 2.5)):.4f}")

# %% [markdown]
# ## On this machine
# Every core is used. In a terminal or a notebook, long work shows a progress bar.

# %%
start = time.perf_counter()
local = tmle(df, "statin", "stroke", W)
print(local)
print(f"That took {time.perf_counter() - start:.0f} s.")

# %% [markdown]
# ## On a cluster
# Each nuisance in each fold is a joblib task, so the call does not change. This cluster lives in
# the script's own process. For a real one, give `Client` the address of its scheduler.

# %%
client = Client(processes=False, n_workers=2, threads_per_worker=1, dashboard_address=None)
with client, joblib.parallel_config(backend="dask"):
    spread = tmle(df, "statin", "stroke", W)

print(f"Here {local.estimate:.6f}, and on Dask {spread.estimate:.6f}.")
