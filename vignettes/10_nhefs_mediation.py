# %% [markdown]
# # Mediation: does quitting raise blood pressure through weight gain?
# People in NHEFS who quit smoking gained weight. How much of any change in their blood pressure
# passed through that gain? The data are those of Hernán and Robins, *Causal Inference: What If*.

# %%
import matplotlib.pyplot as plt
from causaldata import nhefs_complete

from hapc_causal import mediation_tmle

# Everyone here has the mediator. A few lack the outcome, and are kept.
df = nhefs_complete.load_pandas().data
W = ["sex", "race", "age", "education", "smokeintensity", "smokeyrs", "exercise", "active", "wt71"]
labels = {"qsmk": "quitting", "wt82_71": "weight gain", "sbp": "systolic pressure (mmHg)"}

# %% [markdown]
# ## The effects
# The indirect effect (NIE) passes through weight gain, and the direct effect (NDE) is the rest.

# %%
result = mediation_tmle(df, "qsmk", "wt82_71", "sbp", W).with_labels(labels)
print(result)

# %% [markdown]
# ## Can it be trusted?
# Diet affects both weight and pressure, and is not among the covariates. The E-value says how
# strong such a confounder would have to be. Worse, quitting may change diet: then no adjustment
# identifies these effects, and diet would have to join the mediators.

# %%
print(result.e_value("NIE"))
print(result.diagnostics.mediator_overlap().round(2).to_string(index=False))
result.plot()

plt.show()
