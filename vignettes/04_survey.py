# %% [markdown]
# # A clustered, weighted study with three arms
# In this simulated survey, households in 80 villages use untreated, chlorinated or filtered water.
# The outcome is whether a child had diarrhoea. Rural villages were oversampled.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from hapc_causal import tmle

rng = np.random.default_rng(0)
village = np.repeat(np.arange(80), rng.integers(10, 40, 80))
n = len(village)
rural = (rng.random(80) < 0.6)[village]
wealth = rng.normal(size=n) - 0.5 * rural
age = rng.uniform(0, 5, n)

# Wealthier households treat their water more, and are ill less. Filters help more in the country.
chances = softmax(np.outer(wealth, [0, 0.3, 0.6]), axis=1)
arm = rng.multinomial(1, chances).argmax(axis=1)
baseline = -0.3 - 0.6 * wealth - 0.8 * (age > 2) + rng.normal(0, 0.4, 80)[village]
risks = expit(np.column_stack([baseline, baseline - 0.5, baseline - 0.2 - 1.2 * rural]))

df = pd.DataFrame(
    {
        "village": village,
        "weight": np.where(rural, 1.0, 2.0),
        "area": np.where(rural, "rural", "urban"),
        "wealth": wealth,
        "age": age,
        "water": np.array(["untreated", "chlorine", "filter"])[arm],
        "diarrhoea": np.where(rng.random(n) < risks[np.arange(n), arm], "yes", "no"),
    }
)

# %% [markdown]
# ## One call
# The outcome is recognised as binary, so there are risk ratios and odds ratios too.

# %%
W = ["area", "wealth", "age"]
result = tmle(
    df, "water", "diarrhoea", W, reference="untreated", weights="weight", cluster="village"
)
print(result)

# %% [markdown]
# With several arms, name the one to compare with the reference. Here we also know the truth.

# %%
true_risks = np.average(risks, axis=0, weights=df["weight"])
for level, true_ratio in zip(["chlorine", "filter"], true_risks[1:] / true_risks[0], strict=True):
    lower, upper = result["RR", level].ci
    print(f"{level}: the true risk ratio is {true_ratio:.2f}; 95% CI {lower:.2f} to {upper:.2f}")

# %% [markdown]
# ## For whom do filters work?
# Subgroups compare the levels of one covariate. A projection fits a line to the risk difference.

# %%
by_area = result.subgroups("area", ("RR", "filter"))
print(by_area)
print(result.projection(["area", "wealth"], ("ATE", "filter")).round(3))

# %%
_, (left, right) = plt.subplots(1, 2, figsize=(11, 3), layout="constrained")
result.plot("RR", ax=left)
by_area.plot(ax=right)

plt.show()
