"""Trying the library's members in turn, then picking or stacking them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hapc_causal._runtime.parallel import run_tasks
from hapc_causal.basis.cache import BasisSize, CachedBasis
from hapc_causal.basis.components import BASES, BasisSpec
from hapc_causal.fitting.adaptive import Searches, joint_member, knots_member, relevance_member
from hapc_causal.fitting.members import CrossValidation, Member, TriedBasis
from hapc_causal.fitting.models import ArmwiseModel, Model
from hapc_causal.fitting.options import (
    WORTH_CLIMBING,
    WORTH_DOUBLING,
    basis_spec,
    ceiling_of,
    order_within,
)
from hapc_causal.fitting.rows import TrainingRows
from hapc_causal.fitting.stack import Stack, weigh
from hapc_causal.fitting.user_members import user_member
from hapc_causal.solvers.terms import Terms

MEMBERS = (*BASES, "knots", "relevance")

# A basis whose risk is within this factor of the best could pass it with more components.
_IN_CONTENTION = 1.3
# These kernels take a pass over the knots, so the others go first and set the risk to beat.
_COSTLY = ("zero_order", "two_sided")
_LOOSELY_TIED, _LOOSE_HETEROGENEITY = "loosely tied arms", 0.9
_WORTH_UNTYING = 0.01
_ROWS_TO_STAND_ALONE = 30


@dataclass(frozen=True)
class LibrarySettings:
    """What to try. Members that need repeated fits use only ``leading_rank`` components."""

    members: Sequence[str]
    methods: Sequence[str]
    max_degree: int | str | None
    leading_rank: int
    # The share of each basis's components that is used.
    rank_share: float = 1.0
    stack: bool = True
    estimators: Sequence[tuple[str, Any]] = ()
    # Chosen for another target: terms to offer beside the best basis, and a basis.
    borrowed: Terms | None = None
    borrowed_basis: CachedBasis | None = None

    @property
    def ceiling(self) -> int | None:
        return ceiling_of(self.max_degree)

    def rank(self, size: BasisSize) -> int | None:
        return None if size.rank is None else max(int(self.rank_share * size.rank), 1)


def fit_library(
    settings: LibrarySettings, validation: CrossValidation, n_jobs: int | None = 1
) -> Stack:
    bases = validation.sample.bases
    nothing = bases[BasisSpec("linear", 0)]
    members = [validation.member("mean", 0, validation.features(nothing))]
    tried = []
    if settings.max_degree != 0 and bases.X.shape[1] > 0:
        tried = _try_bases(settings, validation, n_jobs)
        mean = TriedBasis([], members[0], nothing, bases.size)
        best = min(tried, key=lambda orders: orders.best.risk, default=mean)
        members += [member for orders in tried for member in orders.members]
        members += _vary_best(best, settings, validation)
        members += _adaptive_members(best, settings, validation, n_jobs)
        members += _arms_alone(members, best, settings, validation)
    tasks = [(validation, *named) for named in settings.estimators]
    members += run_tasks(user_member, tasks, n_jobs=n_jobs)
    n_landmarks = max(size.n_landmarks for size in [bases.size, *(one.size for one in tried)])
    shares = weigh(members, validation, settings.stack)
    # Weight on the mean is shrinkage too.
    shares[0] /= validation.undersmooth
    return Stack(members, shares / shares.sum(), n_landmarks)


def _try_bases(
    settings: LibrarySettings, validation: CrossValidation, n_jobs: int | None
) -> list[TriedBasis]:
    """Try each basis small, then double those that are cramped for as long as it pays."""
    bases, kinds = validation.sample.bases, [kind for kind in BASES if kind in settings.members]
    size: BasisSize | None = bases.size
    tried: dict[str, TriedBasis] = {}
    while kinds and size is not None:
        found: dict[str, TriedBasis] = {}
        for costly in (False, True):
            turn = [kind for kind in kinds if (kind in _COSTLY) == costly]
            to_beat = min((orders.best.risk for orders in found.values()), default=np.inf)
            tasks = [(kind, size, tried.get(kind), to_beat, settings, validation) for kind in turn]
            found |= zip(turn, run_tasks(_climb_orders, tasks, n_jobs=n_jobs), strict=True)
        before = {kind: tried[kind].best.risk if kind in tried else np.inf for kind in kinds}
        tried |= {kind: found[kind] for kind in kinds if found[kind].best.risk < before[kind]}
        least = min(orders.best.risk for orders in tried.values())
        kinds = [
            kind
            for kind, orders in found.items()
            if orders.larger_size()
            and orders.best.risk < min(before[kind] * (1 - WORTH_DOUBLING), _IN_CONTENTION * least)
        ]
        size = size.doubled(len(bases.X))
    return list(tried.values())


def _climb_orders(
    kind: str,
    size: BasisSize,
    smaller: TriedBasis | None,
    to_beat: float,
    settings: LibrarySettings,
    validation: CrossValidation,
) -> TriedBasis:
    """Try orders 1, 2 and then all. Order 2 always gets its turn: an effect can be pure.

    Orders below the best at a ``smaller`` size are not tried again. The climb ends if as much gain
    again would leave the risk above ``to_beat``.
    """
    bases, rank = validation.sample.bases, settings.rank(size)
    orders = [1, 2, None] if isinstance(settings.max_degree, str) else [settings.max_degree]
    method = "ridge" if "ridge" in settings.methods else "lasso"
    lowest = 0 if smaller is None else smaller.best.max_degree
    members = [] if smaller is None else [m for m in smaller.members if m.max_degree < lowest]
    best = None
    for spec in dict.fromkeys(basis_spec(kind, m, "auto", bases.X.shape[1]) for m in orders):
        if spec.max_degree < lowest:
            continue
        cached = bases.of_size(spec, size).keeping(validation.sample.rows)
        features, may_grow = validation.features(cached, rank), cached.basis.rank == size.rank
        member = validation.member(kind, spec.max_degree, features, method, may_grow=may_grow)
        members.append(member)
        previous = np.inf if best is None else best.best.risk
        if best is None or member.risk < previous:
            best = TriedBasis(members, member, cached, size)
        slight = member.risk > previous * (1 - WORTH_CLIMBING)
        if settings.max_degree == "forward" and (slight or 2 * member.risk - previous > to_beat):
            break
    assert best is not None
    return best


def _vary_best(
    orders: TriedBasis, settings: LibrarySettings, validation: CrossValidation
) -> list[Member]:
    """Variations that would cost too much on every basis."""
    name, order, cached = orders.best.name, orders.best.max_degree, orders.cached
    members = []
    if orders.members and {"ridge", "lasso"} <= set(settings.methods):
        features = validation.features(cached, settings.leading_rank)
        members.append(validation.member(name, order, features, "lasso"))
    if validation.sample.n_arms > 1:
        members += _vary_heterogeneity(orders, settings, validation)
    if settings.borrowed is not None and settings.borrowed.terms:
        features = validation.features(cached, settings.rank(orders.size), settings.borrowed)
        members.append(validation.member(f"{name}, outcome's knots", order, features))
    if settings.borrowed_basis is not None:
        features = validation.features(settings.borrowed_basis, settings.rank(orders.size))
        highest = order_within(settings.ceiling, cached.X.shape[1])
        members.append(validation.member("relevance, the outcome's", highest, features))
    return members


def _vary_heterogeneity(
    orders: TriedBasis, settings: LibrarySettings, validation: CrossValidation
) -> list[Member]:
    """Let the arms differ by a constant, and if that is worse, by more than at first."""

    def member(label: str, heterogeneity: float) -> Member:
        tied = replace(validation, heterogeneity=heterogeneity)
        features = tied.features(orders.cached, settings.rank(orders.size))
        return tied.member(f"{orders.best.name}, {label}", orders.best.max_degree, features)

    members = [member("constant effect", 0.0)]
    if members[-1].risk > orders.best.risk:
        members.append(member(_LOOSELY_TIED, _LOOSE_HETEROGENEITY))
    return members


def _arms_alone(
    members: list[Member],
    orders: TriedBasis,
    settings: LibrarySettings,
    validation: CrossValidation,
) -> list[Member]:
    """Untie the arms, if loosening them clearly helped and each has rows enough.

    Each then has a library of its own, as its shape and noise may be nothing like the others'.
    """
    loose = [member.risk for member in members if member.name.endswith(_LOOSELY_TIED)]
    if not loose or loose[0] > orders.best.risk * (1 - _WORTH_UNTYING):
        return []
    sample, tested = validation.sample, validation.splits.tested
    arms = [validation.of_arm(arm) for arm in range(sample.n_arms)]
    if any(len(train) < _ROWS_TO_STAND_ALONE for arm in arms for train, _ in arm.splits.folds):
        return []
    stacks = [fit_library(settings, arm) for arm in arms]
    held_out = np.empty_like(sample.target[tested])
    for arm, stack in enumerate(stacks):
        means = [member.held_out for member in stack.members]
        held_out[sample.arm[tested] == arm] = np.tensordot(stack.shares, means, 1)
    model = ArmwiseModel([stack.model for stack in stacks])
    refit = validation.later(_refit_arms, stacks)
    return [validation.scored("each arm alone", held_out, model, refit)]


def _refit_arms(stacks: list[Stack], rows: TrainingRows) -> Model:
    return ArmwiseModel([one.refitted(rows.of_arm(arm)).model for arm, one in enumerate(stacks)])


def _adaptive_members(
    orders: TriedBasis, settings: LibrarySettings, validation: CrossValidation, n_jobs: int | None
) -> list[Member]:
    searches, members = Searches(validation, settings.ceiling, n_jobs), []
    if "knots" in settings.members:
        # A basis that had to grow shows that the data repay more components.
        grew = orders.size != validation.sample.bases.size
        rank = settings.leading_rank * (2 if grew else 1)
        members.append(knots_member(searches, orders.cached, rank, "ridge"))
    if "relevance" in settings.members:
        members.append(relevance_member(searches))
    if len(members) == 2 and searches.terms.terms:
        joint = joint_member(searches, min(member.risk for member in [orders.best, *members]))
        members += [] if joint is None else [joint]
    return members
