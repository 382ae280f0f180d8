"""The fit that PCHAL, PCHAR and the gradient learner share."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import is_classifier

from hapc_causal._runtime.arrays import FloatArray
from hapc_causal.basis.components import BASES
from hapc_causal.fitting import options
from hapc_causal.fitting.fit import Fit
from hapc_causal.fitting.members import Member
from hapc_causal.fitting.models import ScoreModel
from hapc_causal.fitting.spec import SINGLE_EXTENSIONS, FitSpec, read_extensions
from hapc_causal.fitting.stack import Stack
from hapc_causal.learners.base import Learner
from hapc_causal.solvers.rows import TrainingRows


class OneBasisLearner(Learner):
    """One basis and one method, tuned over order, rank and the amount of shrinkage."""

    _method: ClassVar[str]
    max_degree: int | str | None
    basis: str
    decay: float | str
    n_landmarks: int | str | None

    def _spec_with(
        self,
        extensions: Any,
        n_components: int | str | None,
        grid: FloatArray | None,
        paper_tuning: bool = False,
    ) -> FitSpec:
        """With ``extensions="auto"``, the more that the user has fixed, the less is added."""
        options.check_choice("basis", self.basis, BASES)
        options.check_number("decay", self.decay, ["auto"])
        tuned = isinstance(n_components, str) or isinstance(self.max_degree, str)
        tuned = tuned or grid is None or len(grid) > 1
        automatic: tuple[str, ...] = ("hidden_groups",) * (tuned and not paper_tuning)
        if automatic and grid is None and n_components == "auto" and self.basis == "zero_order":
            automatic += SINGLE_EXTENSIONS
        return FitSpec.of(
            [self._method],
            self.max_degree,
            read_extensions(extensions, automatic, refused="double_selection"),
            self.basis,
            n_components=n_components,
            grid=grid,
            decay=self.decay,
            paper_tuning=paper_tuning,
            n_landmarks=self.n_landmarks,
        )

    def _describe(self, stack: Stack, fit: Fit, rows: TrainingRows) -> None:
        """The attributes describe the paper's fit, whatever its weight."""
        tables = [_tabulate(member) for member in stack.plain]
        self.cv_results_ = pd.concat(tables).sort_values("max_degree", kind="stable")
        self.cv_results_.index = pd.RangeIndex(len(self.cv_results_))
        member = stack.plain[-1] if rows.logistic else stack.plain[-1].refitted(rows)
        assert isinstance(member.model, ScoreModel)
        spectrum, n_scores = member.model.spectrum, len(member.model.coefficients) - 1
        self.max_degree_ = int(member.max_degree)
        self.n_components_ = n_scores if spectrum is None else len(spectrum.kept)
        with_knots = ["knots" in one.additions for one in stack.members]
        self.knots_weight_ = float(stack.shares[with_knots].sum())
        self._describe_member(member, rows.weights.sum())

    def _describe_member(self, member: Member, total_weight: float) -> None:
        """Set the fitted attributes that belong to the method."""
        raise NotImplementedError


def _tabulate(member: Member) -> pd.DataFrame:
    rank, amount, risk = member.tried.T
    by_steps = member.method == "gradient"
    name, amount = ("n_steps", amount.astype(np.int64)) if by_steps else ("alpha", amount)
    settings = {"max_degree": int(member.max_degree), "n_components": rank.astype(np.int64)}
    table = pd.DataFrame({**settings, name: amount, "risk": risk})
    table = table.drop_duplicates(["n_components", name])
    return table.sort_values(["n_components", name], ascending=[True, by_steps])


class PenalisedLearner(OneBasisLearner):
    """A single learner whose shrinkage is a ridge or lasso penalty."""

    def __init__(
        self,
        *,
        max_degree: int | str | None = "auto",
        extensions: str | Sequence[str] = "auto",
        n_components: int | str | None = "auto",
        alpha: float | ArrayLike | str = "auto",
        tuning: str = "held_out",
        basis: str = "zero_order",
        decay: float | str = "auto",
        n_landmarks: int | str | None = "auto",
        cv: Any = None,
        random_state: Any = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.max_degree = max_degree
        self.extensions = extensions
        self.n_components = n_components
        self.alpha = alpha
        self.tuning = tuning
        self.basis = basis
        self.decay = decay
        self.n_landmarks = n_landmarks
        self.cv = cv
        self.random_state = random_state
        self.n_jobs = n_jobs

    def _spec(self, weights: FloatArray, seed: int) -> FitSpec:
        options.check_count("n_components", self.n_components, 1, ["auto"])
        options.check_choice("tuning", self.tuning, ["held_out", "paper"])
        # Unpenalised log odds have no finite fit when the classes separate.
        grid = options.read_grid("alpha", self.alpha, allow_zero=not is_classifier(self))
        return self._spec_with(self.extensions, self.n_components, grid, self.tuning == "paper")

    def _describe_member(self, member: Member, total_weight: float) -> None:
        self.alpha_ = float(member.alpha)
