"""Trying the library's members in turn, then picking or stacking them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import call
from typing import Any

import numpy as np
import pandas as pd

from hapc_causal._parallel import run_tasks
from hapc_causal._typing import FloatArray
from hapc_causal.basis.bank import BankedBasis
from hapc_causal.basis.components import BASES, BasisSpec
from hapc_causal.learners.design import ArmwiseModel, AverageModel, Model
from hapc_causal.learners.members import Member, Trial
from hapc_causal.learners.options import basis_spec
from hapc_causal.solvers.stacking import convex_weights
from hapc_causal.solvers.terms import Terms

ADAPTIVE = ("knots", "relevance")
MEMBERS = (*BASES, *ADAPTIVE)

# A higher order must lower the risk by this share for the next one to be tried.
_WORTH_CLIMBING = 0.005
# A member with less weight than this is not worth a pass over very many rows.
_WORTH_REFITTING = 0.2
_LOOSELY_TIED, _LOOSE_HETEROGENEITY = "loosely tied arms", 0.9
_WORTH_UNTYING = 0.01
_ROWS_TO_STAND_ALONE = 30


@dataclass(frozen=True)
class LibraryRecipe:
    """What to try. Members that need repeated fits use only ``leading_rank`` components."""

    members: Sequence[str]
    methods: Sequence[str]
    max_degree: int | str | None
    rank: int | None
    leading_rank: int
    stack: bool = True
    estimators: Sequence[tuple[str, Any]] = ()
    # Terms chosen for another target, to offer beside the best basis.
    borrowed: Terms | None = None
    seed: int = 0


@dataclass(frozen=True)
class Selection:
    """Every member that was tried, and its weight."""

    members: Sequence[Member]
    shares: FloatArray

    @property
    def model(self) -> Model:
        used = np.flatnonzero(self.shares).tolist()
        return AverageModel([self.members[k].model for k in used], self.shares[used])

    def table(self) -> pd.DataFrame:
        rows = [(m.name, m.max_degree, m.method, m.alpha, m.risk) for m in self.members]
        table = pd.DataFrame(rows, columns=["member", "max_degree", "penalty", "alpha", "risk"])
        return table.assign(weight=self.shares)

    def on_all_rows(self, n_jobs: int | None = 1) -> "Selection":
        """With the members that have weight refitted, if they were tuned on a subsample."""
        refits = {k: m.refit for k, m in enumerate(self.members) if m.refit and self.shares[k]}
        if not refits:
            return self
        models = run_tasks(call, [(refit,) for refit in refits.values()], n_jobs=n_jobs)
        members = list(self.members)
        for k, model in zip(refits, models, strict=True):
            members[k] = replace(members[k], model=model, refit=None)
        return Selection(members, self.shares)


@dataclass(frozen=True)
class _Family:
    """One basis at each order that was tried, and the basis of the best."""

    members: list[Member]
    best: Member
    banked: BankedBasis


def select_members(recipe: LibraryRecipe, trial: Trial, n_jobs: int | None = 1) -> Selection:
    members = _try_members(recipe, trial, n_jobs)
    risks = np.array([member.risk for member in members])
    shares = np.eye(len(members))[np.argmax(risks <= risks.min() * (1 + 1e-9))]
    if recipe.stack:
        tested = trial.sample.take(trial.splits.tested)
        held_out = np.array([member.held_out for member in members])
        shares = convex_weights(held_out, tested.target, tested.weights, tested.logistic)
    if trial.subsampled:
        shares = np.where(shares >= min(_WORTH_REFITTING, shares.max()), shares, 0)
    return Selection(members, shares / shares.sum())


def _try_members(recipe: LibraryRecipe, trial: Trial, n_jobs: int | None) -> list[Member]:
    mean = trial.sample.bank[BasisSpec("linear", 0)]
    members = [trial.member("mean", 0, trial.design(mean, None))]
    if recipe.max_degree != 0 and trial.sample.bank.X.shape[1] > 0:
        tasks = [(kind, recipe, trial) for kind in BASES if kind in recipe.members]
        families = run_tasks(_climb_orders, tasks, n_jobs=n_jobs)
        members += [member for family in families for member in family.members]
        nothing = _Family([], members[0], mean)
        best = min(families, key=lambda family: family.best.risk, default=nothing)
        members += _vary_best(best, recipe, trial)
        members += _adaptive_members(best, recipe, trial, n_jobs)
        members += _arms_alone(members, best, recipe, trial)
    return members + run_tasks(trial.estimator_member, recipe.estimators, n_jobs=n_jobs)


def _climb_orders(kind: str, recipe: LibraryRecipe, trial: Trial) -> _Family:
    """Try orders 1, 2 and then all. Order 2 always gets its turn: an effect can be pure."""
    bank = trial.sample.bank
    orders = [1, 2, None] if isinstance(recipe.max_degree, str) else [recipe.max_degree]
    method = "ridge" if "ridge" in recipe.methods else "lasso"
    members: list[Member] = []
    for spec in dict.fromkeys(basis_spec(kind, m, "auto", bank.X.shape[1]) for m in orders):
        banked = bank[spec].keeping(trial.sample.rows)
        member = trial.member(kind, spec.max_degree, trial.design(banked, recipe.rank), method)
        previous = min((other.risk for other in members), default=np.inf)
        members.append(member)
        if len(members) == 1 or member.risk < previous:
            family = _Family(members, member, banked)
        if recipe.max_degree == "forward" and member.risk > previous * (1 - _WORTH_CLIMBING):
            break
    return family


def _vary_best(family: _Family, recipe: LibraryRecipe, trial: Trial) -> list[Member]:
    """Variations that would cost too much on every basis."""
    name, order, banked = family.best.name, family.best.max_degree, family.banked
    members = []
    if family.members and {"ridge", "lasso"} <= set(recipe.methods):
        members.append(
            trial.member(name, order, trial.design(banked, recipe.leading_rank), "lasso")
        )
    if trial.sample.n_arms > 1:
        members += _vary_heterogeneity(family, recipe, trial)
    if recipe.borrowed is not None and recipe.borrowed.terms:
        design = trial.design(banked, recipe.rank, recipe.borrowed)
        members.append(trial.member(f"{name}, outcome's knots", order, design))
    return members


def _vary_heterogeneity(family: _Family, recipe: LibraryRecipe, trial: Trial) -> list[Member]:
    """Let the arms differ by a constant, and if that is worse, by more than at first."""

    def member(label: str, heterogeneity: float) -> Member:
        design = replace(trial, heterogeneity=heterogeneity).design(family.banked, recipe.rank)
        return trial.member(f"{family.best.name}, {label}", family.best.max_degree, design)

    members = [member("constant effect", 0.0)]
    if members[-1].risk > family.best.risk:
        members.append(member(_LOOSELY_TIED, _LOOSE_HETEROGENEITY))
    return members


def _arms_alone(
    members: list[Member], family: _Family, recipe: LibraryRecipe, trial: Trial
) -> list[Member]:
    """Untie the arms, if loosening them clearly helped and each has rows enough."""
    loose = [member.risk for member in members if member.name.endswith(_LOOSELY_TIED)]
    if not loose or loose[0] > family.best.risk * (1 - _WORTH_UNTYING):
        return []
    arms = [trial.of_arm(arm) for arm in range(trial.sample.n_arms)]
    if any(len(train) < _ROWS_TO_STAND_ALONE for arm in arms for train, _ in arm.splits.folds):
        return []
    return [_armwise_member(recipe, trial, arms)]


def _armwise_member(recipe: LibraryRecipe, trial: Trial, arms: list[Trial]) -> Member:
    """A library of its own for each arm, whose shape and noise may be nothing like the others'."""
    selections = [select_members(recipe, arm) for arm in arms]
    held_out = np.empty_like(trial.sample.target[trial.splits.tested])
    for arm, selection in enumerate(selections):
        means = [member.held_out for member in selection.members]
        held_out[trial.sample.arm[trial.splits.tested] == arm] = np.tensordot(
            selection.shares, means, 1
        )
    model = ArmwiseModel([selection.model for selection in selections])
    return trial.scored_member(
        "each arm alone", held_out, model, trial.later(_refit_arms, selections)
    )


def _refit_arms(selections: list[Selection]) -> Model:
    return ArmwiseModel([selection.on_all_rows().model for selection in selections])


def _adaptive_members(
    family: _Family, recipe: LibraryRecipe, trial: Trial, n_jobs: int | None
) -> list[Member]:
    if not set(ADAPTIVE) & set(recipe.members):
        return []
    ceiling = None if isinstance(recipe.max_degree, str) else recipe.max_degree
    searches, rank = trial.search(ceiling, n_jobs), recipe.leading_rank
    members = []
    if "knots" in recipe.members:
        members.append(trial.knots_member(searches, family.banked, rank))
    if "relevance" in recipe.members:
        members.append(trial.relevance_member(searches, ceiling, rank, recipe.seed))
    return members
