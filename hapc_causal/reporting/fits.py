"""What was fitted, in a reader's words, from a result's ``selection``."""

from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd


class Words(NamedTuple):
    """A member's name in a summary, and its description in a methods section."""

    brief: str
    full: str


_PAPERS_BASIS = "on the principal components of the highly adaptive lasso's indicator basis"
# By the member's name up to any comma, after which comes a variant of it.
MEMBERS = {
    "mean": Words("a fit with no covariates", "the mean"),
    "linear": Words("a penalised linear fit", "ridge-penalised linear fits"),
    "first_order": Words(
        "a piecewise-linear fit",
        "ridge regression on the principal components of a piecewise-linear (first-order) highly "
        "adaptive kernel",
    ),
    "knots": Words(
        "a fit with chosen steps, hinges and products",
        "regression on greedily chosen steps, hinges and their products, beside a kernel's scores",
    ),
    "relevance": Words(
        "a smooth fit in a few learned directions",
        "ridge regression on a kernel that favours the relevant covariates and directions, "
        "adapted from the recursive feature machine (Radhakrishnan et al., 2024)",
    ),
    "hazard": Words(
        "a piecewise-linear hazard, whose effects may change with the arm and with time",
        "ridge-penalised logistic regression on the covariates, on the principal components of "
        "piecewise-linear (first-order) highly adaptive kernels, and on greedily chosen steps, "
        "hinges and products, with effects that could vary with the arm and with time, and "
        "penalties chosen by marginal likelihood",
    ),
    "each arm alone": Words("a separate fit in each arm", "a separate such stack in each arm"),
    "pchal": Words("PCHAL", f"PCHAL, the lasso {_PAPERS_BASIS}"),
    "pchar": Words("PCHAR", f"PCHAR, ridge regression {_PAPERS_BASIS}"),
}
GIVEN = "predictions"
# Members with less of the weight than this are left to `result.selection`.
_WORTH_NAMING = 0.1


def in_words(items: Iterable[object], separator: str = ", ") -> str:
    """Items as prose: "a, b and c". Between items that have commas, pass "; "."""
    *first, last = map(str, items)
    conjunction = " and " if separator == ", " else f"{separator}and "
    return f"{separator.join(first)}{conjunction}{last}" if first else last


def words_for(member: str) -> Words:
    return MEMBERS.get(member, Words(member, member))


def shares(selection: pd.DataFrame) -> pd.Series:
    """Each member's share of one nuisance's weight, variants included, in the order tried."""
    members = selection["member"].str.partition(",")[0]
    return selection["weight"].groupby(members, sort=False).sum() / selection["weight"].sum()


def is_external(selection: pd.DataFrame) -> bool:
    """Whether one nuisance came from the user's learner or predictions, which nothing scored."""
    return bool(selection["risk"].isna().all())


def model_facts(selection: pd.DataFrame) -> list[tuple[str, str]]:
    """A label and a sentence for each nuisance."""
    return [
        (f"{str(nuisance).capitalize()} model", _briefly(table))
        for nuisance, table in selection.groupby("nuisance", sort=False)
    ]


def _briefly(selection: pd.DataFrame) -> str:
    weights = shares(selection).sort_values(ascending=False, kind="stable")
    first = weights.index[0]
    if is_external(selection):
        return "Your predictions." if first == GIVEN else f"Your {selection['member'].iloc[0]}."
    if len(weights) == 1:
        brief = words_for(first).brief
        return f"{brief[0].upper()}{brief[1:]}."
    if paper := [name for name in ("pchal", "pchar") if name in weights.index]:
        return f"{words_for(paper[0]).brief}, stacked with a fit that adds chosen knots."
    others = [words_for(name).brief for name in weights.index[1:][weights[1:] >= _WORTH_NAMING]]
    then = "".join(f", then {brief}" for brief in others)
    return f"A stack, with most weight on {words_for(first).brief}{then}."
