"""Public studies, read as an analyst would read them, with no clean-up."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

NHEFS_COVARIATES = [
    "sex", "race", "age", "education", "smokeintensity", "smokeyrs", "exercise", "active", "wt71",
]  # fmt: skip
NHEFS_FILES = {
    "CSV": (pd.read_csv, "nhefs.csv"),
    "Stata": (pd.read_stata, "raw/nhefs.dta"),
    "SAS": (pd.read_sas, "raw/nhefs.sas7bdat"),
    "Excel": (pd.read_excel, "raw/NHEFS.xls"),
}


class Study(NamedTuple):
    """The positional arguments of `tmle`."""

    df: pd.DataFrame
    A: str
    Y: str
    W: list[str]


def nhefs(data: Path, file_format: str = "CSV") -> Study:
    read, name = NHEFS_FILES[file_format]
    return Study(read(data / "causal" / name), "qsmk", "wt82_71", NHEFS_COVARIATES)


def rhc(data: Path) -> Study:
    not_covariates = ["X", "ptid", "sadmdte", "dschdte", "dthdte", "lstctdte", "t3d30", "death"]
    return _adjust_for_rest(pd.read_csv(data / "causal/rhc.csv"), "swang1", "dth30", not_covariates)


def pension(data: Path) -> Study:
    W = ["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"]
    return Study(pd.read_csv(data / "causal/sipp1991.csv"), "e401", "net_tfa", W)


def wash(data: Path) -> Study:
    return _adjust_for_rest(pd.read_csv(data / "causal/washb_data.csv"), "tr", "whz", [])


def lalonde_psid(data: Path) -> Study:
    """The experiment's treated, stacked on survey controls."""
    experiment = pd.read_csv(data / "causal/lalonde_nsw_dw.csv")
    controls = pd.read_csv(data / "causal/lalonde_psid_controls.csv")
    df = pd.concat([experiment[experiment["treat"] == 1], controls])
    return _adjust_for_rest(df, "treat", "re78", ["data_id"])


def ihdp(data: Path, number: int) -> Study:
    """Columns mu0 and mu1 hold the true mean outcomes."""
    df = pd.read_csv(data / f"causal/ihdp/ihdp_{number:02}.csv")
    return _adjust_for_rest(df, "treatment", "y_factual", ["y_cfactual", "mu0", "mu1"])


def acic(data: Path, number: int = 1) -> Study:
    """Columns mu0 and mu1 hold the true mean outcomes."""
    covariates = pd.read_csv(data / "causal/acic2016/x.csv")
    df = covariates.join(pd.read_csv(data / f"causal/acic2016/zymu_{number}.csv"))
    return Study(
        df.assign(y=np.where(df["z"] == 1, df["y1"], df["y0"])), "z", "y", list(covariates)
    )


def encoded(study: Study) -> Study:
    """The same study with text covariates as indicators, for tools that take only numbers."""
    covariates = pd.get_dummies(study.df[study.W], dtype=float)
    df = study.df.drop(columns=study.W).join(covariates)
    return study._replace(df=df, W=list(covariates))


def _adjust_for_rest(df: pd.DataFrame, A: str, Y: str, not_covariates: list[str]) -> Study:
    return Study(df, A, Y, list(df.columns.drop([A, Y, *not_covariates])))
