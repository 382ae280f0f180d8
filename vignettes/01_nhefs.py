# %% [markdown]
# # NHEFS from start to finish
# Does quitting smoking cause weight gain? NHEFS followed 1,629 smokers from 1971 to 1982. The data
# and the choice of confounders are those of Hernán and Robins, *Causal Inference: What If*.

# %%
import matplotlib.pyplot as plt
from causaldata import nhefs

from hapc_causal import tmle

df = nhefs.load_pandas().data
W = ["sex", "race", "age", "education", "smokeintensity", "smokeyrs", "exercise", "active", "wt71"]

# %% [markdown]
# ## The estimate
# Some weights in 1982 are missing, more often among quitters. Leave those rows in: `tmle` models
# who was weighed. Repeats keep the answer from depending on one split into folds.

# %%
result = tmle(df, "qsmk", "wt82_71", W, n_repeats=3)
print(result)

# %% [markdown]
# ## Table 1
# Weighting should bring each standardised mean difference (SMD) below 0.1.

# %%
print(result.table_one().to_string(index=False))

# %% [markdown]
# ## Does the effect differ by age?

# %%
by_age = result.effect_curve("age")
print(by_age)
by_age.plot().set(title="Quitting smoking", xlabel="Age in 1971", ylabel="Weight gain, kg")

# %% [markdown]
# ## For the paper
# The report adds figures of overlap and balance, and says how strong a missed confounder would have
# to be to explain the effect away.

# %%
labels = {"qsmk": "Quit smoking", "wt82_71": "Weight gain (kg)", "wt71": "Weight in 1971 (kg)"}
result = result.with_labels(labels)
print(result.methods("ATE"))
print("The report is", result.report("nhefs.html"))

plt.show()
