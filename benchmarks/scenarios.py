"""Simulated observational studies whose true effect and nuisance functions are known."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr


class Population(NamedTuple):
    """Covariates with their true propensity and mean outcome under each arm."""

    W: np.ndarray
    g1: np.ndarray
    q0: np.ndarray
    q1: np.ndarray
    binary_outcome: bool = False


Scenario = Callable[[int, np.random.Generator], Population]


def kang_schafer(n: int, rng: np.random.Generator) -> Population:
    """Kang and Schafer (2007): strong confounders, seen only through distortions."""
    z = rng.normal(size=(n, 4))
    W = np.column_stack(
        [
            np.exp(z[:, 0] / 2),
            z[:, 1] / (1 + np.exp(z[:, 0])) + 10,
            (z[:, 0] * z[:, 2] / 25 + 0.6) ** 3,
            (z[:, 1] + z[:, 3] + 20) ** 2,
        ]
    )
    q0 = 210 + z @ [27.4, 13.7, 13.7, 13.7]
    return Population(W, expit(z @ [-1, 0.5, -0.25, -0.1]), q0, q0 + 10)


def linear(n: int, rng: np.random.Generator) -> Population:
    """A plain regression would be right: flexibility should cost nothing here."""
    W = rng.normal(size=(n, 10))
    W[:, 6:] = W[:, 6:] > 0
    g1 = expit(W[:, :3] @ [0.6, -0.5, 0.4] + 0.5 * W[:, 6] - 0.3)
    q0 = W[:, :4] @ [1, -1, 1, 0.5] + W[:, 6]
    return Population(W, g1, q0, q0 + 1)


def smooth(n: int, rng: np.random.Generator) -> Population:
    """Curved confounding with a pure interaction."""
    W = rng.uniform(-1, 1, (n, 5))
    wave, product, square = np.sin(3 * W[:, 0]), W[:, 1] * W[:, 2], W[:, 3] ** 2
    q0 = 2 * (wave + product + square)
    return Population(W, expit(wave + 1.5 * product + square - 0.4), q0, q0 + 1 + W[:, 0])


def steps(n: int, rng: np.random.Generator) -> Population:
    """Thresholds, as where clinical guidelines decide who is treated."""
    W = rng.random((n, 6))
    single = 1.0 * (W[:, 0] > 0.4)
    joint = 1.0 * (W[:, 1] > 0.5) * (W[:, 2] > 0.3)
    g1 = expit(-1 + 1.2 * single + 1.2 * joint - 0.6 * W[:, 3])
    q0 = 2 * single + 2 * joint - W[:, 3]
    return Population(W, g1, q0, q0 + 0.5 + single)


def binary(n: int, rng: np.random.Generator) -> Population:
    """A cohort with mixed covariate types and a yes/no outcome."""
    W = np.column_stack(
        [
            rng.random(n) < 0.5,
            rng.random(n) < 0.65,
            rng.integers(0, 5, n),
            rng.normal(55, 12, n),
            rng.lognormal(0, 0.5, n),
        ]
    ).astype(float)
    age = (W[:, 3] - 55) / 12
    g1 = expit(-1 + 0.4 * W[:, 1] + 0.25 * W[:, 2] + 0.5 * age - 0.3 * age**2 + 0.3 * W[:, 1] * age)
    risk = -1.8 + 0.3 * W[:, 0] + 0.3 * W[:, 2] + 0.7 * age - 0.25 * age**2 + 0.5 * np.log(W[:, 4])
    return Population(W, g1, expit(risk), expit(risk + 0.6), binary_outcome=True)


def rare_outcome(n: int, rng: np.random.Generator) -> Population:
    """An adverse event in about 6% of patients, likelier in the frail, who are treated more."""
    age, marker, noise = rng.normal(size=(3, n))
    comorbidities = rng.poisson(np.exp(0.3 * age))
    smoker = rng.random(n) < 0.25
    W = np.column_stack([age, marker, comorbidities, smoker, noise]).astype(float)
    frailty = 0.6 * age + 0.4 * np.minimum(comorbidities, 3) + 0.5 * np.maximum(marker, 0)
    risk = -4.1 + frailty + 0.6 * smoker
    g1 = expit(-0.7 + 0.7 * frailty + 0.4 * smoker)
    return Population(W, g1, expit(risk), expit(risk + 0.5), binary_outcome=True)


def rare_exposure(n: int, rng: np.random.Generator) -> Population:
    """About one row in ten is exposed, and the effect varies with a confounder."""
    W = rng.uniform(-1, 1, (n, 6))
    W[:, 4:] = W[:, 4:] > 0.2
    g1 = expit(-2.8 + 0.8 * W[:, 0] + 0.7 * np.abs(W[:, 1]) + 0.5 * W[:, 4])
    q0 = 1.5 * W[:, 0] + 2 * np.abs(W[:, 1]) + W[:, 2] * W[:, 4] + W[:, 4]
    return Population(W, g1, q0, q0 + 1 + 0.5 * W[:, 0])


def wide(n: int, rng: np.random.Generator) -> Population:
    """Forty correlated columns: three confounders, an instrument, a risk factor, and noise."""
    W = rng.normal(size=(n, 40))
    for column in range(1, 40):
        W[:, column] = 0.4 * W[:, column - 1] + np.sqrt(1 - 0.4**2) * W[:, column]
    W[:, 30:] = W[:, 30:] > 0.5
    slope, hinge, flag = W[:, 2], np.maximum(W[:, 11], 0), W[:, 33]
    g1 = expit(-0.6 + 0.5 * slope + 0.8 * hinge + 0.6 * flag - 0.4 * W[:, 24])
    q0 = slope + 1.5 * hinge + flag + np.tanh(2 * W[:, 17])
    return Population(W, g1, q0, q0 + 1)


def skewed_null(n: int, rng: np.random.Generator) -> Population:
    """Income, costs and counts with long tails confound a treatment that does nothing."""
    income = rng.lognormal(0, 1, n)
    costs = (rng.random(n) < 0.6) * rng.gamma(0.8, 3, n)
    visits = rng.negative_binomial(1, 0.25, n)
    W = np.column_stack([income, costs, visits, rng.exponential(size=n), rng.pareto(2.5, n)])
    g1 = expit(-0.9 + 0.5 * np.log(income) + 0.5 * np.log1p(costs) + 0.3 * np.sqrt(visits))
    q0 = np.log(income) + np.sqrt(costs) + 0.15 * visits + 0.5 * W[:, 3]
    return Population(W, g1, q0, q0)


def weak_overlap(n: int, rng: np.random.Generator) -> Population:
    """Severity all but decides treatment: one propensity in eight is outside 0.05 to 0.95."""
    W = rng.normal(size=(n, 5))
    severity = 0.8 * W[:, 0] + 0.6 * W[:, 1]
    q0 = severity + 0.5 * np.maximum(W[:, 0], 0) + np.sin(W[:, 2])
    return Population(W, expit(1.9 * severity + 0.3 * W[:, 2]), q0, q0 + 1 + 0.3 * W[:, 1])


def curved_product(n: int, rng: np.random.Generator) -> Population:
    """Nie and Wager (2021), setup A: a weak signal, a product inside a sine, drives both."""
    W = rng.random((n, 6))
    wave, effect = np.sin(np.pi * W[:, 0] * W[:, 1]), (W[:, 0] + W[:, 1]) / 2
    q0 = wave + 2 * (W[:, 2] - 0.5) ** 2 + W[:, 3] + 0.5 * W[:, 4] - effect / 2
    return Population(W, wave.clip(0.1, 0.9), q0, q0 + effect)


def prognosis(n: int, rng: np.random.Generator) -> Population:
    """After Hahn, Murray and Carvalho (2020): those who would do worst are treated."""
    W = np.column_stack([rng.normal(size=(n, 3)), rng.integers(2, size=n), rng.integers(3, size=n)])
    q0 = np.array([2.0, -1.0, -4.0])[W[:, 4].astype(int)] + 6 * np.abs(W[:, 2] - 1) - 6
    g1 = 0.1 + 0.8 * ndtr(3 * q0 / 5.5 - 0.5 * W[:, 0])
    return Population(W, g1, q0, q0 + 1 + 2 * W[:, 1] * W[:, 3])


def three_way(n: int, rng: np.random.Generator) -> Population:
    """Confounding that no one column, and no two, reveal."""
    W = rng.uniform(-1, 1, (n, 8))
    product = np.sign(W[:, 1]) * W[:, 4] * np.tanh(2 * W[:, 6])
    q0 = 2 * product + 0.5 * W[:, 0]
    return Population(W, expit(1.8 * product), q0, q0 + 1)


def quiet(n: int, rng: np.random.Generator) -> Population:
    """The covariates explain 99% of the outcome, smoothly."""
    W = rng.uniform(-1, 1, (n, 4))
    shape = np.exp(W[:, 0] * W[:, 1]) + np.sin(2 * W[:, 2] + W[:, 3]) + W[:, 0]
    return Population(W, expit(0.7 * (shape - 1)), 10 * shape, 10 * shape + 1)


def many_weak(n: int, rng: np.random.Generator) -> Population:
    """Fifty confounders, each too weak to stand out."""
    W = rng.normal(size=(n, 50))
    W[:, 25:] = 2.0 * (W[:, 25:] > 0.3)
    score = W @ np.linspace(0.5, 1.5, 50) - 24
    return Population(W, expit(0.1 * score), 0.2 * score, 0.2 * score + 1)


def bent_score(n: int, rng: np.random.Generator) -> Population:
    """Both follow a risk score of eight columns, and neither in a straight line."""
    W = rng.normal(size=(n, 12))
    score = W[:, :8] @ np.linspace(1, 0.4, 8) / 2
    q0 = np.logaddexp(0, 2 * score)
    return Population(W, expit(np.abs(score) + 0.4 * score - 0.9), q0, q0 + 1)


def hidden_bump(n: int, rng: np.random.Generator) -> Population:
    """A faint bump over two of ten columns, and a ratio of two more, raise both."""
    W = rng.normal(size=(n, 10))
    bump = np.exp(-((W[:, 2] - W[:, 7]) ** 2 + (W[:, 2] - 0.5) ** 2) / 2)
    ratio = np.tanh(W[:, 4] / (1 + W[:, 5] ** 2))
    q0 = 1.2 * bump + 0.5 * ratio + 0.4 * W[:, 0]
    return Population(W, expit(2 * bump + 0.7 * ratio - 0.7), q0, q0 + 0.5 + bump)


def triage(n: int, rng: np.random.Generator) -> Population:
    """Doctors treat by the risk of death, but spare the hopeless."""
    age, pressure, lactate, *others = rng.normal(size=(6, n))
    sepsis = rng.random(n) < 0.3
    W = np.column_stack([age, pressure, np.exp(0.6 * lactate), sepsis, *others])
    risk = -1.6 + 0.6 * age + 0.5 * np.abs(pressure) + 0.5 * lactate * (1 + sepsis)
    g1 = 0.12 + 0.7 * np.exp(-((risk + 0.3) ** 2) / 3)
    return Population(W, g1, expit(risk), expit(risk - 0.5), binary_outcome=True)


def assay(n: int, rng: np.random.Generator) -> Population:
    """A precise measurement of a saturating curve, which three yes/no factors shift together."""
    dose, heat = rng.lognormal(0, 0.6, n), rng.uniform(0, 1, n)
    flags = rng.random((n, 4)) < 0.5
    parity = flags[:, :3].sum(axis=1) % 2
    yielded = dose / (dose + 0.5 + heat) + 0.15 * parity
    W = np.column_stack([dose, heat, flags])
    return Population(W, expit(3 * yielded - 1.7), 40 * yielded, 42 * yielded)


def ripple(n: int, rng: np.random.Generator) -> Population:
    """A faint wave across two of eight correlated columns, and a distance in two more."""
    W = 0.9 * rng.normal(size=(n, 8)) + 0.45 * rng.normal(size=(n, 1))
    wave, distance = np.cos(W[:, 1] - W[:, 4]), np.hypot(W[:, 0], W[:, 6] - 0.5)
    q0 = 0.6 * wave + 0.5 * distance + 0.3 * W[:, 3]
    return Population(W, expit(0.8 * wave + 0.5 * distance - 1.1), q0, q0 + 1 + 0.3 * wave)


def clinic(n: int, rng: np.random.Generator) -> Population:
    """Treatment by prognosis, which rests on body mass; only height and weight are recorded."""
    male, diabetic = rng.random(n) < 0.5, rng.random(n) < 0.2
    age, height = rng.uniform(30, 85, n), rng.normal(1.63 + 0.13 * male, 0.07)
    mass_index = rng.lognormal(3.25 + 0.1 * diabetic, 0.16)
    others = [rng.poisson(2, n), rng.normal(size=n), rng.integers(4, size=n)]
    W = np.column_stack([male, diabetic, age, height, mass_index * height**2, *others])
    q0 = np.sqrt(4 + (mass_index - 24) ** 2) / 4 + (age - 55) / 25 * (1 + diabetic)
    return Population(W, 0.08 + 0.8 * expit(1.2 * (q0 - 1.3)), q0, q0 - 0.5 - 0.2 * q0)


def guideline(n: int, rng: np.random.Generator) -> Population:
    """A rule on three of twelve columns: one sign counts, unless another is present too."""
    W = rng.normal(size=(n, 12))
    W[:, 8:] = W[:, 8:] > 0.3
    rule = np.where(W[:, 9] == 1, W[:, 2] < 0.2, W[:, 5] > -0.3)
    risk = -1.5 + 1.3 * rule + 0.4 * W[:, 0] + 0.3 * W[:, 8]
    g1 = expit(-1.2 + 1.5 * rule + 0.3 * W[:, 1])
    return Population(W, g1, expit(risk), expit(risk - 0.4), binary_outcome=True)


def impedance(n: int, rng: np.random.Generator) -> Population:
    """After Friedman (1991): a circuit's impedance, measured precisely, and two idle columns."""
    W = rng.uniform([0, 1, 0, 1, 0, 0], [1, 8, 0.5, 4, 1, 1], (n, 6))
    size = np.hypot(W[:, 0], W[:, 1] * W[:, 2] - 1 / (W[:, 1] * W[:, 3]))
    return Population(W, expit(0.8 * size - 1), 15 * size, 15 * size + 2)


def hard_baseline(n: int, rng: np.random.Generator) -> Population:
    """Nie and Wager (2021), setup C: a constant effect, and a baseline that bends with an index."""
    W = rng.normal(size=(n, 6))
    q0 = 2 * np.logaddexp(0, W[:, :3].sum(axis=1)) - 0.5
    return Population(W, expit(-W[:, 1] - W[:, 2]), q0, q0 + 1)


def unrelated_arms(n: int, rng: np.random.Generator) -> Population:
    """Nie and Wager (2021), setup D: each arm follows its own columns."""
    W = rng.normal(size=(n, 6))
    g1 = 1 / (1 + np.exp(-W[:, 0]) + np.exp(-W[:, 1]))
    return Population(W, g1, W[:, 3:5].sum(axis=1).clip(0), W[:, :3].sum(axis=1).clip(0))


def decaying(n: int, rng: np.random.Generator) -> Population:
    """After Belloni and others (2017), as in DoubleML's `make_irm_data`: slopes fall as 1 / j²."""
    columns = np.arange(20)
    covariance, slopes = 0.5 ** np.abs(columns - columns[:, None]), 1 / (columns + 1) ** 2
    W = rng.multivariate_normal(np.zeros(20), covariance, n, method="cholesky")
    score = W @ slopes / np.sqrt(slopes @ covariance @ slopes)
    return Population(W, expit(np.pi / np.sqrt(3) * score), np.zeros(n), 0.5 + score)


def targeted_selection(n: int, rng: np.random.Generator) -> Population:
    """After Hahn, Dorie and Murray (2019): the outcome bends with an extreme propensity."""
    W = rng.normal(size=(n, 12))
    W[:, 1] = 0.3 * W[:, 0] + 0.8 * np.exp(0.6 * W[:, 1]) - 1
    W[:, 6:] = W[:, 6:] > 0.5
    g1 = expit(1 - 2.2 * (W[:, 0] + W[:, 1] + 0.3 * W[:, 6]))
    q0 = 1.5 * W[:, 1] - 12 * np.sin(ndtr(g1))
    return Population(W, g1, q0, q0 + 0.5 + 0.5 * (W[:, 2] * W[:, 7] + W[:, 8] - W[:, 9]))


# Keep these out of the choice of defaults. So far only ripple and guideline have been looked at.
SET_ASIDE: list[Scenario] = [ripple, clinic, guideline, impedance]
ORDINARY: list[Scenario] = [
    kang_schafer,
    linear,
    smooth,
    steps,
    binary,
    rare_outcome,
    rare_exposure,
    wide,
    skewed_null,
    weak_overlap,
]
HARD: list[Scenario] = [
    curved_product,
    prognosis,
    three_way,
    quiet,
    many_weak,
    bent_score,
    hidden_bump,
    triage,
    assay,
]
SCENARIOS = [*ORDINARY, *HARD, *SET_ASIDE]
# Designed by others. The first three are among the scenarios above.
PUBLISHED: list[Scenario] = [
    kang_schafer,
    curved_product,
    prognosis,
    hard_baseline,
    unrelated_arms,
    decaying,
]


def draw(scenario: Scenario, n: int, seed: int) -> pd.DataFrame:
    """One study: covariates W0, W1, ..., treatment A, outcome Y, and the true g1, q0, q1."""
    rng = np.random.default_rng(seed)
    W, g1, q0, q1, binary_outcome = scenario(n, rng)
    A = (rng.random(n) < g1).astype(int)
    mean = np.where(A == 1, q1, q0)
    Y = (rng.random(n) < mean).astype(int) if binary_outcome else mean + rng.normal(size=n)
    return pd.DataFrame(W).add_prefix("W").assign(A=A, Y=Y, g1=g1, q0=q0, q1=q1)


def covariate_names(study: pd.DataFrame) -> list[str]:
    """The covariates of a study made by `draw`."""
    return [name for name in study if name.startswith("W")]


def true_ate(scenario: Scenario) -> float:
    """The population effect, by Monte Carlo."""
    return _true_effects(scenario)[0]


def true_variance_weighted_effect(scenario: Scenario) -> float:
    """The effect weighted by g(1 - g), which is what a partially linear model estimates."""
    return _true_effects(scenario)[1]


@cache
def _true_effects(scenario: Scenario) -> tuple[float, float]:
    _, g1, q0, q1, _ = scenario(2_000_000, np.random.default_rng(1))
    return float(np.mean(q1 - q0)), float(np.average(q1 - q0, weights=g1 * (1 - g1)))
