"""Simulated studies whose difficulty is their design: sites, clusters, weights, gaps, arms, costs.

`benchmarks.coverage` runs them: name them in its ``--scenarios``.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from benchmarks import peers, scenarios


class Design(NamedTuple):
    """A study with its true nuisances, the options that describe it, and the effect to report."""

    study: pd.DataFrame
    options: dict[str, str]
    estimand: Any = "ATE"


def _covariates(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Three confounders of which one acts through a bend, with their effects on both models."""
    df = pd.DataFrame(rng.normal(size=(n, 3))).add_prefix("W")
    df["W2"] = 1.0 * (df["W2"] > 0)
    bend = np.maximum(df["W1"], 0) - 0.4
    return df.assign(
        log_odds=0.5 * df["W0"] + 0.6 * bend + 0.4 * (df["W2"] - 0.5),
        q0=df["W0"] + 1.5 * bend + 0.5 * df["W2"],
    )


def _assign_rows(df: pd.DataFrame, rng: np.random.Generator, noise: Any = 0.0) -> pd.DataFrame:
    A = 1 * (rng.random(len(df)) < expit(df["log_odds"]))
    Y = np.where(A, df["q1"], df["q0"]) + noise + rng.normal(size=len(df))
    return df.assign(A=A, Y=Y, g1=expit(df["log_odds"]))


def sites(n: int, rng: np.random.Generator) -> Design:
    """Twenty hospitals of unequal size. Those with worse outcomes treat more."""
    size = rng.lognormal(0, 0.4, 20)
    site, df = rng.choice(20, n, p=size / size.sum()), _covariates(n, rng)
    level = rng.uniform(-1.5, 1.5, 20)[site]
    df = df.assign(log_odds=df["log_odds"] + 0.7 * level, q0=df["q0"] + level)
    df = df.assign(Wsite=[f"hospital {k}" for k in site], q1=df["q0"] + 1)
    return Design(_assign_rows(df, rng), {"cluster": "Wsite"})


def by_cluster(n: int, rng: np.random.Generator) -> Design:
    """Fifty villages of unequal size are treated whole, the wealthier more often."""
    size = rng.lognormal(0, 0.7, 50)
    village, df = rng.choice(50, n, p=size / size.sum()), _covariates(n, rng)
    wealth, shared = rng.normal(size=(2, 50))
    g1 = expit(0.6 * wealth - 0.3)
    A, q0 = 1 * (rng.random(50) < g1)[village], df["q0"] + 0.7 * wealth[village]
    Y = q0 + A + 0.5 * shared[village] + rng.normal(size=n)
    df = df.assign(W3=wealth[village], village=village, A=A, Y=Y, g1=g1[village], q0=q0, q1=q0 + 1)
    return Design(df, {"cluster": "village"})


def survey(n: int, rng: np.random.Generator) -> Design:
    """Two clusters from each of 15 strata. Those who gain most are sampled three times as often."""
    psu, df = np.arange(n) % 30, _covariates(n, rng)
    df["W3"] = 1.0 * (rng.random(n) < 0.5)
    weight = np.where(df["W3"], 1, 3) * rng.lognormal(0, 0.4, n)
    df = df.assign(stratum=psu // 2, psu=psu % 2, weight=weight, q1=df["q0"] + 0.5 + 2 * df["W3"])
    shared = np.linspace(-0.5, 0.5, 15)[psu // 2] + rng.normal(0, 0.3, 30)[psu]
    options = {"weights": "weight", "cluster": "psu", "strata": "stratum"}
    return Design(_assign_rows(df, rng, shared), options)


def missing_outcomes(n: int, rng: np.random.Generator) -> Design:
    """Three outcomes in ten are lost, most among the treated who gain most."""
    df = _covariates(n, rng)
    df = _assign_rows(df.assign(q1=df["q0"] + 1 + 0.7 * df["W0"]), rng)
    df = df.assign(p_obs0=expit(1.2 + 0.4 * df["W1"]), p_obs1=expit(0.8 - 0.7 * df["W0"]))
    seen = rng.random(n) < np.where(df["A"], df["p_obs1"], df["p_obs0"])
    return Design(df.assign(Y=df["Y"].where(seen)), {})


def three_arms(n: int, rng: np.random.Generator) -> Design:
    """The rarest of three arms, a fifth of the rows, against the reference."""
    df = _covariates(n, rng)
    g = softmax(np.c_[np.zeros(n), -0.2 - 0.5 * df["log_odds"], df["log_odds"] - 0.8], axis=1)
    q = df[["q0"]].to_numpy() + np.c_[np.zeros(n), np.full(n, 0.5), 1 + 0.5 * df["W0"]]
    A = (rng.random((n, 1)) > g.cumsum(axis=1)[:, :2]).sum(axis=1)
    Y = q[np.arange(n), A] + rng.normal(size=n)
    df = df.assign(A=A, Y=Y, g1=g[:, 1], g2=g[:, 2], q1=q[:, 1], q2=q[:, 2])
    return Design(df, {"reference": "0"}, ("ATE", 2))


def skewed_costs(n: int, rng: np.random.Generator) -> Design:
    """A fifth of the costs are zero and the rest lognormal. The treatment adds 30%."""
    df = _covariates(n, rng)
    q0 = 1000 * np.exp(0.4 * df["q0"])
    df = _assign_rows(df.assign(q0=q0, q1=1.3 * q0), rng)
    spread = (rng.random(n) < 0.8) / 0.8 * rng.lognormal(-0.5, 1, n)
    return Design(df.assign(Y=np.where(df["A"], df["q1"], df["q0"]) * spread), {})


def many_hospitals(n: int, rng: np.random.Generator) -> Design:
    """A hospital for every 20 rows, of unequal size. Those with worse outcomes treat more."""
    size, level = rng.lognormal(0, 0.5, n // 20), rng.normal(0, 0.7, n // 20)
    site, df = rng.choice(len(size), n, p=size / size.sum()), _covariates(n, rng)
    df = df.assign(log_odds=df["log_odds"] + 0.8 * level[site], q0=df["q0"] + level[site])
    return Design(_assign_rows(df.assign(Wsite=pd.Categorical(site), q1=df["q0"] + 1), rng), {})


def case_control(n: int, rng: np.random.Generator) -> Design:
    """As many cases as controls, of a disease of 1 in 1,000 whose risk the treatment doubles."""
    df = _covariates(n + 100_000, rng)
    q0 = 0.001 * expit(0.8 * df["q0"] - 2) / 0.27
    df = _assign_rows(df.assign(q0=q0, q1=2 * q0), rng)
    risk = np.where(df["A"], df["q1"], df["q0"])
    rows = [rng.choice(len(df), n // 2, p=chance / chance.sum()) for chance in (1 - risk, risk)]
    Y = np.repeat([0, 1], n // 2)
    df = df.iloc[np.concatenate(rows)].reset_index(drop=True)
    df = df.assign(Y=Y, sampled_as=Y, weight=np.where(Y, risk.mean(), 1 - risk.mean()))
    return Design(df, {"weights": "weight", "strata": "sampled_as"})


DESIGNS: dict[str, Callable[[int, np.random.Generator], Design]] = {
    design.__name__: design
    for design in (
        sites,
        many_hospitals,
        by_cluster,
        survey,
        case_control,
        missing_outcomes,
        three_arms,
        skewed_costs,
    )
}


def draw(name: str, n: int, seed: int) -> Design:
    return DESIGNS[name](n, np.random.default_rng(seed))


@cache
def true_ate(name: str) -> float:
    """The population effect, by Monte Carlo."""
    study, options, estimand = draw(name, 1_000_000, 1)
    effects = study["q1" if estimand == "ATE" else f"q{estimand[1]}"] - study["q0"]
    return float(np.average(effects, weights=study.get(options.get("weights"))))


def regression(design: Design) -> peers.Effect:
    """Least squares on the arm and the covariates: weighted, clustered, on the complete rows."""
    from statsmodels.formula.api import wls

    study, options = design.study.dropna(subset="Y"), design.options
    formula = " + ".join(["Y ~ C(A)", *scenarios.covariate_names(study)])
    robust: dict[str, Any] = {"cov_type": "HC3"}
    if "cluster" in options:
        units = study.groupby([options[key] for key in ("strata", "cluster") if key in options])
        robust = {"cov_type": "cluster", "cov_kwds": {"groups": units.ngroup()}}
    fit = wls(formula, study, weights=study.get(options.get("weights"), 1.0)).fit(
        use_t=True, **robust
    )
    term = f"C(A)[T.{1 if design.estimand == 'ATE' else design.estimand[1]}]"
    return peers.Effect(fit.params[term], fit.bse[term], tuple(fit.conf_int().loc[term]))
