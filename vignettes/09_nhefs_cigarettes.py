# %% [markdown]
# # A continuous exposure: cigarettes a day and weight
# How does weight gain depend on the change in cigarettes smoked a day? This is section 12.4 of
# Hernán and Robins, *Causal Inference: What If*: the 1,162 people in NHEFS who smoked at most 25.

# %%
import matplotlib.pyplot as plt
import numpy as np
from causaldata import nhefs_complete

from hapc_causal import dose_response, shift_tmle

df = nhefs_complete.load_pandas().data.query("smokeintensity <= 25")
W = ["sex", "race", "age", "education", "smokeintensity", "smokeyrs", "exercise", "active", "wt71"]
labels = {"smkintensity82_71": "Change in cigarettes a day", "wt82_71": "weight gain (kg)"}

# %% [markdown]
# ## The curve
# Nobody can cut more than they smoked, so the call leaves out the large cuts that many could not
# have made. The book assumes a parabola and a normal exposure, and draws its curve there too.

# %%
curve = dose_response(df, "smkintensity82_71", "wt82_71", W).with_labels(labels)
print(curve)

figure, axes = plt.subplots(1, 2, figsize=(12, 4.5), layout="constrained")
curve.plot(ax=axes[0])
table = curve.to_frame()
table["book"] = np.polyval([0.00269, -0.10899, 2.00452], table["dose"])
axes[0].plot(table["dose"], table["book"], "k--", label="the book's parabola")
axes[0].legend(frameon=False)
curve.diagnostics.plot_balance(ax=axes[1])
print(table.iloc[::5].round(2).to_string(index=False))

# %% [markdown]
# ## Five fewer a day
# A policy asks less of the data than a curve does. Whoever would fall below no cigarettes at all
# stays as they were. Most answers are multiples of five, so this moves heaps onto heaps.

# %%
df = df.assign(largest_cut=-df["smokeintensity"])
policy = shift_tmle(df, "smkintensity82_71", "wt82_71", W, shift=-5, limits=("largest_cut", None))
print(policy.with_labels(labels))

plt.show()
