"""Fitting a specification: try its members in turn, then pick or stack them.

PCHAL and PCHAR are libraries of one basis and one method.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from hapc_causal import _constants as constants
from hapc_causal._runtime.arrays import FloatArray
from hapc_causal._runtime.parallel import run_tasks
from hapc_causal.basis.cache import leading_rank
from hapc_causal.extensions.directions.basis import learn_basis
from hapc_causal.extensions.knots.search import search_terms
from hapc_causal.extensions.knots.terms import Terms
from hapc_causal.fitting.features import Features
from hapc_causal.fitting.members import Member, Tuner
from hapc_causal.fitting.search import Tuned, least_risk, search_bases, tune_basis, usual_rank
from hapc_causal.fitting.spec import FitSpec
from hapc_causal.fitting.stack import Stack, weigh
from hapc_causal.fitting.user_members import user_member
from hapc_causal.solvers.rows import TrainingRows
from hapc_causal.solvers.tuning import Splits

_Found = TypeVar("_Found")


def fit_library(
    spec: FitSpec, tuner: Tuner, n_jobs: int | None = 1, lent: Terms | None = None
) -> Stack:
    """``lent`` are terms that were chosen for another target, to be tried beside the best basis."""
    if spec.is_fixed or spec.paper_tuning:
        folds = [] if spec.is_fixed else tuner.splits.folds
        tuner = replace(tuner, splits=Splits(folds))
    tuner = replace(
        tuner,
        precise=not spec.searches_columns,
        forward=spec.rule == "forward" and bool(spec.bases),
        optimism=_optimism(spec, tuner),
    )
    mean = tune_basis(spec, tuner, "linear", 0, tuner.sample.bases.size)
    found: dict[int, tuple[Tuned, list[Member]]] = {}

    def beside(best: Tuned) -> list[Member]:
        if id(best) not in found:
            found[id(best)] = best, _searched_members(spec, tuner, best, lent, n_jobs)
        return found[id(best)][1]

    searched = search_bases(spec, tuner, mean, beside, n_jobs)
    chosen = [fits[-1] for fits in searched]

    members = [mean.member] if spec.rule or spec.is_library or not chosen[0].order else []
    for fits in searched:
        by_order = {fit.order: fit.member for fit in fits if fit.order}
        members += [by_order[order] for order in sorted(by_order)]
    for fit in chosen:
        if fit.order and (fit.cached.spec.kind != "linear" or len(chosen) == 1):
            features = tuner.features(fit.cached, _repeated_rank(spec, fit, tuner))
            members += [tuner.member(features, method) for method in spec.methods[1:]]

    # The mean of a pure interaction, or of noise, leaves no basis for the knots to stand beside.
    best = least_risk([fit for fit in chosen if fit.order] or [mean])
    members += beside(best)
    tasks = [(tuner, *named) for named in spec.estimators]
    members += run_tasks(user_member, tasks, n_jobs=n_jobs)

    shares = weigh(members, tuner, "stacking" in spec.extensions)
    if len(spec.bases) == 1 and not (spec.is_library or tuner.sample.logistic):
        shares = _favouring_knots(members, shares)
    n_landmarks = max(fit.size.n_landmarks for fit in [mean, *chosen])
    plain = [fit.member for fits in searched[:1] for fit in fits]
    return Stack(members, shares, n_landmarks, plain)


def _optimism(spec: FitSpec, tuner: Tuner) -> float:
    """0 on clusters, where chance knots flatter far more, and if a refit will end the median."""
    sample = tuner.sample
    is_median = sample.groups is None and len(sample) == len(tuner.full)
    return constants.OPTIMISM if spec.is_library and is_median and not sample.logistic else 0.0


def _favouring_knots(members: list[Member], shares: FloatArray) -> FloatArray:
    limit = constants.KNOTS_ALONE * min(member.risk for member in members)
    alone = np.array([member.name == "knots" and member.risk < limit for member in members])
    return 1.0 * alone if alone.any() else shares


def _repeated_rank(spec: FitSpec, fit: Tuned, tuner: Tuner) -> int:
    """For fits that cost more than ridge's. A basis that grew shows that more components pay."""
    if not spec.chooses_rank:
        return fit.member.rank
    bases = tuner.sample.bases
    start = usual_rank(bases.size, tuner) or leading_rank(len(bases.X))
    return start if fit.size == bases.size else 2 * start


def _searched_members(
    spec: FitSpec, tuner: Tuner, best: Tuned, lent: Terms | None, n_jobs: int | None
) -> list[Member]:
    """Members whose columns look at a target: each fold searches again, without its test rows."""
    sample, members, method = tuner.sample, list[Member](), spec.methods[0]
    ceiling = best.order if tuner.forward else spec.ceiling
    if ceiling == 0 or not sample.bases.X.shape[1]:
        return members

    def everywhere(search: Callable[[TrainingRows, int | None], _Found]) -> list[_Found]:
        tasks = [(sample.take(train), ceiling) for train, _ in tuner.splits.folds]
        return [sample.searched(search, ceiling), *run_tasks(search, tasks, n_jobs=n_jobs)]

    terms = everywhere(search_terms) if "knots" in spec.extensions else []
    if any(each.terms for each in terms):
        rank = _repeated_rank(spec, best, tuner)
        features = [tuner.features(best.cached, rank, each) for each in terms]
        member = tuner.searched_member("knots", features, method, spec.grid).adding("knots")
        members.append(_with_degree_of(member, features[0]))
    if "directions" in spec.extensions:
        bases = [each.keeping(sample.rows) for each in everywhere(learn_basis)]
        features = list(map(tuner.features, bases))
        member = tuner.searched_member("relevance", features, "ridge")
        members.append(member.adding("learned directions"))
        if terms and terms[0].terms:
            features = list(map(tuner.features, bases, [None] * len(bases), terms))
            member = tuner.searched_member("relevance, with knots", features, "ridge")
            members.append(member.adding("learned directions", "knots"))
    if lent is not None and lent.terms:
        with_lent = tuner.features(best.cached, best.member.rank, lent)
        member = tuner.member(with_lent, method).adding("double selection")
        members.append(_with_degree_of(member, with_lent))
    return members


def _with_degree_of(member: Member, features: Features) -> Member:
    degrees = [terms.max_degree(features.cached.X.shape[1]) for terms in features.terms]
    return replace(member, max_degree=max([member.max_degree, *degrees]))
