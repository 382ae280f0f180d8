# %% [markdown]
# # Inside the method
# The highly adaptive lasso fits a sum of steps: one for each row and each set of covariates. There
# are too many to write down, but their kernel is cheap, and its principal components make a small
# orthogonal basis. This script follows Wang, Schuler, van der Laan and García Meixide, *Highly
# Adaptive Principal Component Regression*, with one covariate, so that everything can be drawn.

# %%
import matplotlib.pyplot as plt
import numpy as np

from hapc_causal import HAPrincipalComponents, PCHAGradientRegressor, PCHALRegressor, ha_kernel

rng = np.random.default_rng(0)
n = 200
x = np.sort(rng.random(n))
X = x[:, None]
y = np.sin(6 * x) + (x > 0.6) + rng.normal(0, 0.3, n)

# %% [markdown]
# ## The kernel
# Column j of H is the step up at row j. The kernel is H Hᵀ, computed without H.

# %%
H = (x[:, None] >= x).astype(float)
print("The kernel equals H Hᵀ:", np.array_equal(ha_kernel(X), H @ H.T))

# %% [markdown]
# ## Its eigenvectors are sines
# They are waves in the *rank* of x, so a monotone change of a covariate changes nothing. The
# learners centre the kernel first, which turns the sines into cosines.

# %%
_, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
(sines, components), (path, descent) = axes

rank = np.arange(1, n + 1)
eigenvectors = np.linalg.eigh(ha_kernel(X)).eigenvectors[:, ::-1]
for k in range(3):
    sine = 2 / np.sqrt(2 * n + 1) * np.sin((2 * k + 1) * np.pi * rank / (2 * n + 1))
    sines.plot(rank, eigenvectors[:, k] * np.sign(eigenvectors[0, k]), linewidth=4, alpha=0.5)
    sines.plot(rank, sine, "k:")
sines.set(title="Eigenvectors, and the sine formula (dotted)", xlabel="Rank of x")

basis = HAPrincipalComponents().fit(X)
components.plot(x, basis.transform(X)[:, :4])
components.set(title="The first four component scores", xlabel="x")
share = basis.eigenvalues_[:10].sum() / basis.eigenvalues_.sum()
print(f"Ten of the {basis.n_components_} components hold {share:.0%} of the variance.")

# %% [markdown]
# ## PCHAL's path
# On orthogonal scores the lasso is a threshold: a component is in the fit exactly when the penalty
# is below its own threshold. So the fits along the path are nested.

# %%
lasso = PCHALRegressor(max_degree=1, n_components=None).fit(X, y)
number = np.arange(1, lasso.n_components_ + 1)
path.loglog(number[lasso.active_], lasso.thresholds_[lasso.active_], "o", label="in the fit")
path.loglog(
    number[~lasso.active_], lasso.thresholds_[~lasso.active_], ".", c="0.6", label="left out"
)
path.axhline(lasso.alpha_, color="k", linestyle="--", label="chosen penalty")
path.set(title="PCHAL's thresholds", xlabel="Component")
path.legend()
print(f"PCHAL keeps {lasso.active_.sum()} components.")

# %% [markdown]
# ## Early stopping
# Gradient descent learns the leading components first, so stopping early is a soft truncation. The
# fit after any number of steps has a closed form.

# %%
descent.plot(x, y, ".", color="0.8")
for n_steps in (3, "auto", 100_000):
    model = PCHAGradientRegressor(max_degree=1, n_steps=n_steps).fit(X, y)
    label = f"{model.n_steps_:,} steps: {model.effective_components_:.0f} components"
    chosen = n_steps == "auto"
    label += " (chosen)" if chosen else ""
    descent.plot(x, model.predict(X), lw=2.5 if chosen else 0.8, label=label)
descent.set(title="Gradient descent, stopped early", xlabel="x")
descent.legend()

plt.show()
