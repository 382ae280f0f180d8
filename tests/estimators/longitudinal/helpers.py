"""Small cohorts, and quick calls on them."""

from pathlib import Path

import pandas as pd
from sklearn.linear_model import LogisticRegression
from sklearn.tree import DecisionTreeClassifier

from hapc_causal import longitudinal_tmle
from tests.helpers import cell_means, regressions

REFERENCE = Path(__file__).parents[2] / "reference"
_INPUT = pd.read_csv(REFERENCE / "longitudinal_input.csv")
STUDIES = {name: rows.reset_index(drop=True) for name, rows in _INPUT.groupby("study")}
STUDIES["rows_stop"] = STUDIES["survival"].query("censored == 0")
END, SURVIVAL = STUDIES["end"], STUDIES["survival"]


def exact(df=END, W="W", L="L", **options):
    """With every nuisance the mean of its cell."""
    outcome = "Y" if (df["study"] == "end").any() else "event"
    settings = cell_means() | {"censoring_learner": DecisionTreeClassifier(), outcome: "outcome"}
    return longitudinal_tmle(df, "A", W, L, id="id", period="period", **settings | options)


def parametric(df, **options):
    learners = regressions() | {"censoring_learner": LogisticRegression(), "n_jobs": 1}
    return longitudinal_tmle(df, **learners | options)


def estimates(result):
    return result.to_frame()[["estimate", "std_error"]].to_numpy()


def once_ill(history):
    return history.groupby("id")["L"].max()
