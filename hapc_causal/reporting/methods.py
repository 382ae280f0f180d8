"""The sentences of a methods paragraph that hold for any kind of outcome."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from hapc_causal._runtime.arrays import FloatArray
from hapc_causal.basis.imputation import Imputer
from hapc_causal.basis.recoding import Fences
from hapc_causal.causal.folds import describe_folds, whole_clusters
from hapc_causal.causal.keys import MEANS, Key
from hapc_causal.causal.variance import SamplingDesign
from hapc_causal.fitting.nuisance_fitter import fitted_row_count
from hapc_causal.reporting.call import Call
from hapc_causal.reporting.fits import GIVEN, in_words, is_external, shares, words_for
from hapc_causal.study.notes import counted
from hapc_causal.study.predictions import prediction_keys
from hapc_causal.study.sites import varies_within
from hapc_causal.study.study import Study

TMLE = "targeted maximum likelihood estimation (TMLE; van der Laan and Rubin, 2006)"
_FITTED_BY_ARM = ("outcome", "observation")


def paragraph(*sentences: str) -> str:
    """On one line, whatever the user's labels hold."""
    return " ".join(" ".join(sentences).split())


def comparisons(study: Study, keys: Iterable[Key]) -> str:
    """Which arms are compared with which."""
    compared: dict[int, dict[int, None]] = {}
    for key in (key for key in keys if key.name not in MEANS):
        compared.setdefault(key.reference, {})[key.arm] = None
    if not compared:
        return ""
    pairs = [
        f"{in_words(map(study.describe_arm, arms))} with {study.describe_arm(reference)}"
        for reference, arms in compared.items()
    ]
    several = ", with no adjustment for multiple comparisons" * (
        sum(map(len, compared.values())) > 1
    )
    return f"We compared {in_words(pairs, '; ')}{several}."


def covariates(study: Study) -> str:
    names = study.covariate_frame.columns.tolist()
    if not names:
        return "There were no covariates."
    return f"The covariate{'s were' if names[1:] else ' was'} {in_words(names)}."


def rows(study: Study) -> str:
    """The rows that were dropped and why, and those that lack a covariate."""
    text = f"All {len(study.arm):,} rows were analysed."
    if study.dropped:
        dropped = in_words((f"{count:,} {reason}" for reason, count in study.dropped), "; ")
        text = f"Of {len(study.kept):,} rows we dropped {dropped}. That left {len(study.arm):,}."
    missing = study.covariate_frame.isna()
    if incomplete := int(missing.any(axis=1).sum()):
        counts = in_words(f"{name} in {count:,}" for name, count in missing.sum().items() if count)
        text += f" We kept the {counted(incomplete, 'row')} with a missing covariate ({counts})."
    return text


def sampling(study: Study) -> str:
    parts = []
    if study.weights is not None:
        parts.append(f"weighted by {study.weights_name}")
    if study.cluster is not None:
        parts.append(
            f"grouped in {counted(int(study.cluster.max()) + 1, 'cluster')} ({study.cluster_name})"
        )
    if study.unit_strata is not None:
        parts.append(f"stratified by {study.strata_name}")
    known = " The sampling weights were treated as known." * (study.weights is not None)
    return f"The rows were {in_words(parts)}.{known}" if parts else ""


def models(study: Study, selection: pd.DataFrame, call: Call, names: Mapping[str, str]) -> str:
    """What fitted each nuisance. ``names`` has the words for each, such as "the outcome"."""
    tables = {str(name): table for name, table in selection.groupby("nuisance", sort=False)}
    own = {name: table for name, table in tables.items() if not is_external(table)}
    external: dict[str, list[str]] = {}
    for name in (name for name in tables if name not in own):
        external.setdefault(tables[name]["member"].iloc[0], []).append(name)

    sentences = [_own_models(study, own, call, names)] if own else []
    for learner, nuisances in external.items():
        subject = in_words(names[name] for name in nuisances)
        if learner == GIVEN:
            sentences.append(f"Predictions of {subject} were made elsewhere and supplied.")
        else:
            apart = [names[name] for name in nuisances if name in _FITTED_BY_ARM]
            by_arm = ", separately in each arm" if apart else ""
            if 0 < len(apart) < len(nuisances):
                by_arm += f" for {in_words(apart)}"
            sentences.append(f"We modelled {subject} with {learner}{by_arm}.")
    for name in (name for name in tables if name in _FITTED_BY_ARM):
        keys = prediction_keys(name, len(study.arm_levels))
        arms = [study.describe_arm(arm) for key, arm in keys.items() if key in call.given]
        if 0 < len(arms) < len(keys):
            sentences.append(
                f"Under {in_words(arms)}, supplied predictions of {names[name]} were used instead."
            )
    return " ".join(sentences)


def used_bases(selection: pd.DataFrame) -> bool:
    """Whether any of these fits was the package's own, and had covariates."""
    return bool((selection["max_degree"] > 0).any())


def approximations(study: Study, selection: pd.DataFrame, low_rank: bool) -> str:
    """What the package's own fits did about many rows, and about missing covariates."""
    text = "Kernels were approximated on a sample of the rows." * low_rank
    if study.covariate_frame.isna().any(axis=None):
        text += (
            " In the package's fits, a missing covariate (or each indicator of a missing label) "
            "was replaced by its median, with an indicator of being missing."
        )
    return text * used_bases(selection)


def _own_models(
    study: Study, tables: Mapping[str, pd.DataFrame], call: Call, names: Mapping[str, str]
) -> str:
    subject = in_words(names[name] for name in tables)
    tried_for: dict[str, list[str]] = {}
    for name, table in tables.items():
        for member in shares(table).index:
            tried_for.setdefault(member, []).append(names[name])
    selection = pd.concat(tables.values())
    if not used_bases(selection):
        return f"We modelled {subject} with no covariates."

    members = [
        words_for(member).full + ("" if len(users) == len(tables) else f" (for {in_words(users)})")
        for member, users in tried_for.items()
    ]
    if len(members) == 1:
        text = f"We modelled {subject} by {members[0]} (Wang et al.), tuned by cross-validation."
    else:
        text = (
            f"We modelled {subject}{', each' if len(tables) > 1 else ''} with a stack (super "
            "learner; van der Laan et al., 2007), tuned and weighted by cross-validation, of: "
            f"{in_words(members, '; ')}. Its highly adaptive kernels adapt those of Wang et al."
        )
    if isinstance(call.max_degree, str):
        text += " The order of interactions was chosen by cross-validation."
    elif call.max_degree is None:
        text += " Interactions of every order were allowed."
    else:
        text += f" Interactions were limited to order {call.max_degree}."
    if selection["member"].str.contains("outcome's").any():
        text += " What was chosen for the outcome was also offered to the propensity's stack."
    if "outcome" in tables:
        text += f" The outcome's fit was undersmoothed{_treatments_terms(study, call)}."
    if (n_fitted := fitted_row_count(len(study.arm))) < len(study.arm):
        text += f" These fits were trained within a random sample of about {n_fitted:,} rows."
    if call.learner == "library":
        X = Imputer.fit(study.covariates)(study.covariates)
        if (Fences.fit(X)(X) != X).any():
            text += " In these fits, far-outlying covariates were pulled in towards the rest."
    return text


def _treatments_terms(study: Study, call: Call) -> str:
    if call.learner != "library" or study.follow_up is not None:
        return ""
    cluster, unless = whole_clusters(study), ""
    if cluster is not None:
        if not varies_within(study.arm, cluster):
            return ""
        unless = ", unless a fold's treatment went largely by cluster"
    return f", and held any terms chosen for the treatment, unpenalised{unless}"


def folds(study: Study, selection: pd.DataFrame, *, targeted: bool) -> str:
    if (selection["member"] == GIVEN).all():
        return ""
    n_folds, n_repeats = (selection[name].nunique() for name in ("fold", "repeat"))
    if n_folds == 1:
        return "The models were not cross-fitted: they predicted the rows that they were fitted to."
    source = "Zheng and van der Laan, 2011" if targeted else "Chernozhukov et al., 2018"
    subject = "The other models" if (selection["member"] == GIVEN).any() else "The models"
    text = f"{subject} were cross-fitted ({source}) in {n_folds} folds {describe_folds(study)}."
    if n_repeats > 1:
        text += (
            f" We report the median over {n_repeats} splits into folds, and its variance includes "
            "their spread."
        )
    return text


def floor(bounds: FloatArray, call: Call, subject: str, share: float | None = None) -> str:
    """The bound on the probabilities so described, below which lay this ``share`` of rows."""
    if not bounds.any():
        return f"The {subject} was not bounded."
    rule = ""
    if call.propensity_bound == "auto":
        rule = ", the smaller of 5/(√n ln n) (Gruber et al., 2022) and a tenth of the arm's share"
    text = f"The {subject} was bounded below at {bound_range(bounds, call.propensity_bound)}{rule}"
    if share is None:
        return f"{text}."
    affected = f"at most {np.ceil(1000 * share) / 1000:.1%} of rows" if share else "no rows"
    return f"{text}; this affected {affected} in any arm."


def bound_range(bounds: FloatArray, option: float | str = "auto") -> str:
    """The user's own number in full, and otherwise the lowest and highest to two digits."""
    if not isinstance(option, str):
        return f"{option:g}"
    return " to ".join(dict.fromkeys(f"{bound:.2g}" for bound in (bounds.min(), bounds.max())))


def intervals(
    design: SamplingDesign,
    level: float,
    dfs: Sequence[float],
    scales: Iterable[str],
    where: str = "",
) -> str:
    """``dfs`` and ``scales`` are those of the estimates that are reported, or those ``where``."""
    errors = design.describe().replace("Bell and McCaffrey's", "a")
    if design.method == "auto":
        errors += " (Bell and McCaffrey, 2002)"
    quantiles = "normal quantiles"
    if finite := [df for df in dfs if df < np.inf]:
        span = " to ".join(dict.fromkeys(f"{df:,.0f}" for df in (min(finite), max(finite))))
        quantiles = f"t quantiles with {span} degrees of freedom{where}"
    scales = set(scales) - ({"logit"} if design.method == "influence" else set())
    bent = {"log": "the log scale for ratios", "logit": "the logit scale for risks"}
    on = [words for scale, words in bent.items() if scale in scales]
    text = (
        f"Standard errors came from {errors}. The {100 * level:g}% confidence intervals used "
        f"{quantiles}{f', on {in_words(on)}' if on else ''}."
    )
    if design.unit_strata is not None and (lonely := np.sum(np.bincount(design.unit_strata) == 1)):
        unit = "row" if design.cluster is None else "cluster"
        text += (
            f" In the {lonely:,} {'stratum' if lonely == 1 else 'strata'} with a single {unit}, it "
            f"was compared with the mean of all {unit}s."
        )
    return text


def software(call: Call) -> str:
    return (
        f"We used hapc_causal {call.versions['hapc_causal']} in Python {call.versions['Python']}, "
        f"with the random seed {call.seed}."
    )
