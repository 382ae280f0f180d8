"""What was fitted and how, in a reader's words, from the record of the fits."""

import pandas as pd

from hapc_causal.causal.variance import SamplingDesign
from hapc_causal.data.notes import plural
from hapc_causal.data.study import Study
from hapc_causal.hal.members import MEMBER_EXTENSIONS, METHOD_NAMES, basis_name
from hapc_causal.report.wording import capitalised, in_words

_ESTIMATORS = {
    "lasso": "the principal-component highly adaptive lasso (PCHAL)",
    "ridge": "principal-component highly adaptive ridge (PCHAR)",
}
_ADDITIONS = {
    "knots": "greedily chosen steps, hinges and their products, beside the components (knots; "
    "Friedman, 1991)",
    "double_selection": "knots that were chosen for another of the models (double selection; "
    "Belloni et al., 2014)",
    "random_effects": "a random effect for each covariate that had many labels",
    "directions": "a kernel that favours a few learned directions (Radhakrishnan et al., 2024)",
}


def is_external(selection: pd.DataFrame) -> bool:
    """Whether a nuisance came from the user's learner or predictions. Those have no risk."""
    return bool(selection["risk"].isna().all())


def used_covariates(selection: pd.DataFrame) -> bool:
    """Whether any of these fits was the package's own, and had covariates."""
    return bool(selection["basis"].notna().any() or selection[[*MEMBER_EXTENSIONS]].any(axis=None))


def family(selection: pd.DataFrame) -> str:
    """The estimators and the bases that the package's own fits tried."""
    tried = selection.dropna(subset="basis")
    if tried.empty:
        return "the mean"
    methods = set(tried["method"])
    estimators = in_words(words for name, words in _ESTIMATORS.items() if name in methods)
    bases = list(map(basis_name, tried["basis"].unique()))
    noun = "bases" if len(bases) > 1 else "basis"
    return f"{estimators}, on the {in_words(bases)} {noun} (Wang et al., 2026)"


def additions(selection: pd.DataFrame) -> str:
    """A sentence on any extensions of the paper's method that the fits used."""
    added = [words for name, words in _ADDITIONS.items() if selection[name].any()]
    return f"Extensions of that method were {in_words(added)}." if added else ""


def leader(selection: pd.DataFrame) -> str:
    """The member with the most weight, and its share unless it has it all."""
    weights = selection.groupby("member", sort=False)["weight"].sum()
    name, share = weights.idxmax(), weights.max() / weights.sum()
    return f"{name}" if share > 0.995 else f"{name} ({share:.0%})"


def order_rule(max_degree: int | str | None) -> str:
    """A sentence on how the order of interactions was set."""
    if max_degree is None:
        return "Interactions of every order were allowed."
    if not isinstance(max_degree, str):
        return f"Interactions were limited to order {max_degree}."
    how = {
        "forward": "raising it until the risk stopped falling",
        "lookahead": "looking at least as far as order 2",
        "global": "among all orders",
    }
    return f"The order of interactions was chosen by held-out risk, {how[max_degree]}."


def describe_models(selection: pd.DataFrame) -> str:
    """The summary's line on the fits. Nuisances that were fitted alike are named together."""
    by_model: dict[str, list[str]] = {}
    for nuisance, table in selection.groupby("nuisance", sort=False):
        by_model.setdefault(_model_name(table), []).append(str(nuisance))
    lines = (f"{capitalised(in_words(names))}: {model}." for model, names in by_model.items())
    return " ".join(lines)


def _model_name(selection: pd.DataFrame) -> str:
    if is_external(selection):
        return f"your {selection['member'].iloc[0]}"
    used = selection[selection["weight"] > 0]
    methods = set(used.dropna(subset="basis")["method"])
    if methods:
        return in_words(name for method, name in METHOD_NAMES.items() if method in methods)
    return "linear in a few selected terms" if used_covariates(used) else "no covariates"


def describe_folds(study: Study) -> str:
    """How the folds were made, in words that follow "5 folds"."""
    if study.sites is not None:
        return "that share out the rows of each site, so that the site is adjusted for"
    return f"of {plural(study.unit)}" if study.cluster is None else "of whole clusters"


def describe_variance(design: SamplingDesign) -> str:
    """How the standard errors were found, in words that follow "standard errors from"."""
    unit = "row" if design.cluster is None else "cluster"
    words = ("" if design.cluster is None else "cluster totals of ") + "the influence curve"
    if design.method == "jackknife":
        words = f"a jackknife that deletes one {unit} at a time, with the fits held fixed"
    if design.unit_strata is not None:
        n_strata = int(design.unit_strata.max()) + 1
        words += f", within {n_strata:,} {'stratum' if n_strata == 1 else 'strata'}"
    if design.method == "auto":
        words += ", with a correction for leverage"
    return words
