# %% [markdown]
# # Choosing the interaction order, and the library against its oracle
# The interaction order is the most covariates that one basis function may involve. Too low a one
# misses structure, and too high a one adds noise. The true surface here has order 2.

# %%
import matplotlib.pyplot as plt
import numpy as np
from sklearn.ensemble import RandomForestRegressor

from hapc_causal import PCHALibraryRegressor, PCHARRegressor, select_interaction_order

rng = np.random.default_rng(0)


def draw(n):
    X = rng.uniform(-1, 1, (n, 5))
    mean = np.sin(3 * X[:, 0]) + 2 * X[:, 1] * X[:, 2] + (X[:, 3] > 0.2)
    return X, mean + rng.normal(0, 0.3, n)


(X, y), (X_test, y_test) = draw(400), draw(5000)

# %% [markdown]
# ## Two rules
# The forward rule stops at the first order that the next does not improve on. The global rule tries
# them all. Learners use the forward rule unless told otherwise.

# %%
forward = select_interaction_order(X, y)
every = select_interaction_order(X, y, rule="global")
print(forward.risks, f"\nForward: order {forward.max_degree}. Global: order {every.max_degree}.")

# %% [markdown]
# In a simulation we can check the held-out risk against the error on new rows.

# %%
orders = every.risks["max_degree"]
predictions = [PCHARRegressor(max_degree=order).fit(X, y).predict(X_test) for order in orders]

_, ax = plt.subplots(layout="constrained")
ax.plot(orders, every.risks["risk"], "o-", label="held out from 400 rows")
ax.plot(orders, np.mean((predictions - y_test) ** 2, axis=1), "s--", label="5,000 new rows")
ax.set(xlabel="Interaction order", ylabel="Mean squared error", xticks=orders, ylim=0)
ax.legend()

# %% [markdown]
# ## The library
# The library also searches over bases and penalties, and stacks its members. Any scikit-learn
# estimator can join it.

# %%
forest = RandomForestRegressor(n_estimators=50, min_samples_leaf=3)
library = PCHALibraryRegressor(estimators=[("forest", forest)]).fit(X, y)

# %% [markdown]
# The oracle knows the test set, and picks the best single member. The regret is how much worse the
# library does without that knowledge. A stack can beat every member, which makes it negative.

# %%
comparison = library.compare_with_oracle(X_test, y_test)
print(comparison.members.sort_values("risk").to_string(index=False))
print(f"The oracle picks {comparison.oracle['member']!r}.")
print(
    f"The library's test risk is {comparison.test_risk:.3f}, a regret of {comparison.regret:.3f}."
)

plt.show()
