# %% [markdown]
# # NHEFS from start to finish
# Does quitting smoking cause weight gain? NHEFS followed 1,629 smokers from 1971 to 1982. The data
# and the choice of confounders are those of Hernán and Robins, *Causal Inference: What If*.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from causaldata import nhefs

from hapc_causal import tmle

df = nhefs.load_pandas().data
W = ["sex", "race", "age", "education", "smokeintensity", "smokeyrs", "exercise", "active", "wt71"]
print(df.groupby("qsmk")["wt82_71"].agg(["size", "count", "mean"]))

# %% [markdown]
# ## The estimate
# Some weights in 1982 are missing, more often among quitters. Leave those rows in: `tmle` models
# who was weighed. Repeats keep the answer from depending on one split into folds.

# %%
result = tmle(df, "qsmk", "wt82_71", W, n_repeats=3)
print(result)

# %% [markdown]
# ## Can it be trusted?
# The arms' propensities should overlap, weighting should bring each covariate's difference below
# 0.1, the predicted propensities should match the shares who quit, and no row should dominate.

# %%
checks = result.diagnostics
diagnostics, axes = plt.subplots(2, 2, figsize=(11, 9), layout="constrained")
checks.plot_overlap(ax=axes[0, 0])
checks.plot_balance(ax=axes[0, 1])
checks.plot_calibration("propensity", ax=axes[1, 0])
checks.plot_influential_rows(ax=axes[1, 1])
print(checks.weights().round(3))

# %% [markdown]
# ## What if a confounder is missing?
# No diagnostic can tell. We can only say how strong it would have to be.

# %%
e_value, bound = result.e_value(), result.sensitivity(outcome_share=0.03, treatment_share=0.03)
print(f"E-value {e_value.estimate:.2f}, and {e_value.ci:.2f} for the interval.")
print("With 3% of treatment and outcome unexplained: {:.1f} to {:.1f} kg.".format(*bound.ci))
print(f"It would take {bound.robustness_value:.0%} of both to explain the effect away.")

# %% [markdown]
# ## Does the effect differ by age?

# %%
by_age = result.subgroups(pd.cut(df["age"], [0, 39, 54, 99], labels=["25-39", "40-54", "55-74"]))
print(by_age)

# %% [markdown]
# ## The table and figures for a paper

# %%
estimates, (left, right) = plt.subplots(1, 2, figsize=(11, 3), layout="constrained")
result.plot(ax=left).set(title="Quitting smoking", xlabel="Weight gain, kg (95% CI)")
by_age.plot(ax=right).set(title="By age in 1971", xlabel="Weight gain, kg (95% CI)")

folder = Path("nhefs_results")
folder.mkdir(exist_ok=True)
result.to_frame().to_csv(folder / "estimates.csv", index=False)
estimates.savefig(folder / "estimates.png", dpi=150)
diagnostics.savefig(folder / "diagnostics.png", dpi=150)
print(f"The table and figures are in {folder}/.")

plt.show()
