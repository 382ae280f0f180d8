# %% [markdown]
# # Quick start
# How much weight did smokers in NHEFS gain, over a decade, because they quit? Hernán and Robins
# (*Causal Inference: What If*) find 3.4 kg, with a 95% interval of 2.4 to 4.5.

# %%
import numpy as np
from causaldata import nhefs
from doubleml import DoubleMLData, DoubleMLPLR

from hapc_causal import PCHALClassifier, PCHALRegressor, tmle

df = nhefs.load_pandas().data
W = ["sex", "race", "age", "education", "smokeintensity", "smokeyrs", "exercise", "active", "wt71"]

print(tmle(df, "qsmk", "wt82_71", W))

# %% [markdown]
# The learners also plug into DoubleML, which needs numbers and no missing outcome.

# %%
complete = df[["qsmk", "wt82_71", *W]].dropna().astype(float)
data = DoubleMLData(complete, y_col="wt82_71", d_cols="qsmk", x_cols=W)

np.random.seed(0)  # DoubleML draws its folds from numpy's global generator.
plr = DoubleMLPLR(data, ml_l=PCHALRegressor(), ml_m=PCHALClassifier()).fit()
lower, upper = plr.confint().loc["qsmk"]
print(f"\nDoubleMLPLR with PCHAL: {plr.coef[0]:.2f} kg (95% CI {lower:.2f} to {upper:.2f})")
