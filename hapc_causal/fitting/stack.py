"""Members with their weights."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hapc_causal import _constants as constants
from hapc_causal._runtime.arrays import FloatArray
from hapc_causal._runtime.parallel import run_tasks
from hapc_causal.extensions.stacking import convex_weights
from hapc_causal.fitting.members import Member, Tuner
from hapc_causal.fitting.models import AverageModel
from hapc_causal.solvers.regression import Model
from hapc_causal.solvers.rows import TrainingRows


@dataclass(frozen=True)
class Stack:
    """Every member that was tried, its weight, and the most landmarks that any of them used.

    ``plain`` has the first basis's member at every order and rank that was tried, its choice last.
    """

    members: Sequence[Member]
    shares: FloatArray
    n_landmarks: int
    plain: Sequence[Member]

    @property
    def model(self) -> Model:
        used = np.flatnonzero(self.shares).tolist()
        return AverageModel([self.members[k].model for k in used], self.shares[used])

    def table(self) -> pd.DataFrame:
        rows = [(m.name, m.max_degree, m.method, m.alpha, m.risk) for m in self.members]
        table = pd.DataFrame(rows, columns=["member", "max_degree", "penalty", "alpha", "risk"])
        return table.assign(weight=self.shares, description=[m.description for m in self.members])

    def refitted(self, rows: TrainingRows, n_jobs: int | None = 1) -> "Stack":
        """With the members that have weight refitted on ``rows``, if tuned on a subsample."""
        members = list(self.members)
        stale = [k for k, member in enumerate(members) if member.refit and self.shares[k]]
        if stale:
            tasks = [(members[k], rows) for k in stale]
            refitted = run_tasks(Member.refitted, tasks, n_jobs=n_jobs)
            for k, member in zip(stale, refitted, strict=True):
                members[k] = member
        return replace(self, members=members)


def weigh(members: list[Member], tuner: Tuner, stack: bool = True) -> FloatArray:
    """The convex weights of least held-out risk; unless ``stack``, all on the best member."""
    risks = np.array([member.risk for member in members])
    shares = np.eye(len(members))[np.argmax(risks <= risks.min() * (1 + 1e-9))]
    if stack:
        tested = tuner.sample.take(tuner.splits.tested)
        held_out = np.array([member.held_out for member in members])
        shares = convex_weights(held_out, tested.target, tested.weights, tested.logistic)
    if not members[0].basis:
        # Weight on the mean is shrinkage too.
        shares[0] /= tuner.undersmooth
    if members[0].refit is not None:
        shares = np.where(shares >= min(constants.WORTH_REFITTING, shares.max()), shares, 0)
    return shares / shares.sum()
