"""The search over interaction orders and ranks, which every fit shares."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol, TypeVar

import numpy as np

from hapc_causal import _constants as constants
from hapc_causal._runtime.parallel import run_tasks
from hapc_causal.basis.cache import BasisSize, CachedBasis, leading_rank
from hapc_causal.basis.components import BasisSpec
from hapc_causal.fitting.members import Member, Tuner
from hapc_causal.fitting.paper_tuning import tune_as_in_paper
from hapc_causal.fitting.spec import FitSpec
from hapc_causal.solvers.tuning import Splits

# Past this order, the next one tried is every order at once.
_LAST_SEPARATE_ORDER = 10


class _Scored(Protocol):
    @property
    def risk(self) -> float: ...


_Fit = TypeVar("_Fit", bound=_Scored)


@dataclass(frozen=True)
class Tuned:
    """The member of one basis, order and size."""

    member: Member
    cached: CachedBasis
    size: BasisSize

    @property
    def risk(self) -> float:
        return self.member.risk

    @property
    def order(self) -> int:
        return self.cached.spec.max_degree


def search_orders(
    max_degree: int | str | None, highest: int, fit: Callable[[int], _Fit], lowest: int = 0
) -> list[_Fit]:
    """Fit the orders from ``lowest`` up, for as long as the rule goes on.

    "forward" is the paper's rule: stop at the first order that the next does not improve on.
    "lookahead" always tries order 2, since an interaction can be pure, and then every order at once
    if that gained enough. "global" tries them all.
    """
    if not isinstance(max_degree, str):
        return [fit(highest if max_degree is None else min(int(max_degree), highest))]
    last = 2 if max_degree == "lookahead" else _LAST_SEPARATE_ORDER
    fits: list[_Fit] = []
    for order in sorted({*range(lowest, min(highest, last) + 1), highest}):
        fits.append(fit(order))
        if len(fits) == 1:
            continue
        now, before = fits[-1].risk, fits[-2].risk
        if max_degree == "forward" and not now < before * (1 - 1e-9):
            break
        slight = not now < before * (1 - constants.WORTH_CLIMBING)
        if max_degree == "lookahead" and order > 1 and slight:
            break
    return fits


def least_risk(fits: list[_Fit]) -> _Fit:
    """The first of the best. Rounding must not decide between equal fits."""
    risks = np.array([fit.risk for fit in fits])
    return fits[int(np.argmax(risks <= risks.min() * (1 + 1e-9)))]


def search_bases(
    spec: FitSpec,
    tuner: Tuner,
    mean: Tuned,
    rivals: Callable[[Tuned], list[Member]],
    n_jobs: int | None,
) -> list[list[Tuned]]:
    """For each basis, all that was tried, with its choice last.

    The components are doubled while halving them raises the held-out risk by 4%, doubling lowered
    it by 2%, and the basis is within 30% of the best member that has no use for more. Each time the
    orders are searched again, from the best. ``rivals`` gives the members beside a basis.
    """
    bases = tuner.sample.bases
    tried: dict[str, list[Tuned]] = {kind: [] for kind in spec.bases}
    chosen: dict[str, Tuned] = {}
    growing = dict.fromkeys(spec.bases, bases.size)
    while growing:
        starts = {kind: chosen[kind].order if kind in chosen else 0 for kind in growing}
        tasks = [(spec, tuner, mean, kind, growing[kind], starts[kind]) for kind in growing]
        results = run_tasks(partial(_climb, n_jobs=n_jobs), tasks, n_jobs=n_jobs)
        paid = []
        for kind, fits in zip(growing, results, strict=True):
            tried[kind] += fits
            best = least_risk(fits)
            # Risks are not comparable past half the rows: leaving a row out flatters a truncation,
            # as the row stays in the eigenvectors, and a lasso on them all is scored on folds.
            comparable = kind in chosen and 2 * best.member.rank < len(bases.X)
            before = chosen[kind].risk if comparable else np.inf
            if not best.risk >= before:
                chosen[kind] = best
            if best.member.underfits and best.risk < before * (1 - constants.WORTH_DOUBLING):
                paid.append(kind)
        best = least_risk(list(chosen.values()))
        content = [member.risk for member in rivals(best) if not member.underfits] if paid else []
        to_beat = constants.IN_CONTENTION * min([best.risk, *content])
        growing = {
            kind: larger
            for kind in paid
            if chosen[kind].risk <= to_beat and (larger := chosen[kind].size.doubled(len(bases.X)))
        }
    return [
        [*(fit for fit in fits if fit is not chosen[kind]), chosen[kind]]
        for kind, fits in tried.items()
    ]


def _climb(
    spec: FitSpec,
    tuner: Tuner,
    mean: Tuned,
    kind: str,
    size: BasisSize,
    lowest: int,
    n_jobs: int | None,
) -> list[Tuned]:
    n_columns = tuner.sample.bases.X.shape[1]

    def fit(order: int) -> Tuned:
        return tune_basis(spec, tuner, kind, order, size, n_jobs) if order else mean

    highest = min(n_columns, 1) if kind == "linear" else n_columns
    return search_orders(spec.max_degree, highest, fit, lowest)


def tune_basis(
    spec: FitSpec,
    tuner: Tuner,
    kind: str,
    order: int,
    size: BasisSize,
    n_jobs: int | None = 1,
) -> Tuned:
    """Tune the penalty of the first of the methods."""
    sample, method = tuner.sample, spec.methods[0]
    basis = BasisSpec.of(kind, order, spec.decay, sample.bases.X.shape[1])
    cached = sample.bases.of_size(basis, size).keeping(sample.rows)
    if spec.paper_tuning:
        return Tuned(tune_as_in_paper(spec, tuner, cached, n_jobs), cached, size)
    rank = kept = None
    may_grow = False
    if spec.chooses_rank:
        rank = usual_rank(size, tuner)
        if method == "ridge" and not sample.logistic and sample.has_orthogonal_scores(cached):
            # With no rotation to pay for, every component costs no more than a few.
            rank = None
        most = leading_rank(len(sample.bases.X)) if sample.logistic else np.inf
        may_grow = rank is not None and rank <= cached.basis.rank and rank < most
    else:
        kept = min(int(spec.n_components or cached.basis.rank), cached.basis.rank)
        if method == "lasso":
            tuner = replace(tuner, splits=Splits(tuner.splits.folds))
    features = tuner.features(cached, rank)
    member = tuner.member(
        features, method, grid=spec.grid, rank=kept, may_grow=may_grow, n_jobs=n_jobs
    )
    return Tuned(member, cached, size)


def usual_rank(size: BasisSize, tuner: Tuner) -> int | None:
    """A yes or no carries less information than a number, and supports half the components."""
    if not tuner.sample.logistic:
        return size.rank
    most = leading_rank(len(tuner.sample.bases.X))
    return most if size.rank is None else min((size.rank + 1) // 2, most)
