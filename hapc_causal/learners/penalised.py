"""The fit that PCHAL, PCHAR and the gradient learner share."""

from dataclasses import replace
from typing import Any, ClassVar, Self, cast

from numpy.typing import ArrayLike
from sklearn.base import is_classifier

from hapc_causal._runtime.arrays import FloatArray
from hapc_causal.basis.cache import BasisSize
from hapc_causal.basis.components import BASES
from hapc_causal.basis.recoding import Fences, NormalScores
from hapc_causal.fitting import options
from hapc_causal.fitting.members import CrossValidation, Member
from hapc_causal.fitting.models import Model, ScoreModel
from hapc_causal.fitting.one_basis import OneBasisSettings, fit_one_basis
from hapc_causal.learners.base import Learner, Recoding


class OneBasisLearner(Learner):
    """One basis and one method, tuned over order, rank and the amount of shrinkage."""

    _method: ClassVar[str]
    max_degree: int | str | None
    basis: str
    decay: float | str
    n_landmarks: int | str | None
    n_jobs: int | None

    def _settings(self) -> OneBasisSettings:
        raise NotImplementedError

    def _describe(self, member: Member, total_weight: float) -> None:
        """Set the fitted attributes that belong to the method."""
        raise NotImplementedError

    def _fit_recoding(self, X: FloatArray) -> Recoding | None:
        if self._settings().knots:
            return NormalScores.fit(X)
        return Fences.fit(X) if self.basis in ("first_order", "linear") else None

    def _n_folds(self) -> int:
        return super()._n_folds() if self._settings().knots else 5

    def _basis_size(self, n_rows: int) -> BasisSize:
        settings = self._settings()
        if settings.paper_tuning or not isinstance(settings.n_components, str):
            return options.basis_size(self.n_landmarks, n_rows)
        size = options.basis_size(self.n_landmarks, n_rows, options.leading_rank(n_rows) // 2)
        if is_classifier(self):
            return options.for_classes(size, n_rows)
        return options.for_ridge(size, n_rows) if self._method == "ridge" else size

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Choose whatever the options leave open by held-out risk, and fit.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Covariates, with NaN where missing. A sparse matrix is made dense. A data frame's text
            and categorical columns are read as ``tmle`` reads them.
        y : array-like of shape (n_samples,)
            The outcome.
        sample_weight : array-like of shape (n_samples,), default=None
            Each row's weight in the loss; their scale does not matter. A row of weight zero is
            left out.
        groups : array-like of shape (n_samples,), default=None
            Clusters to keep whole when holding rows out. They are also passed to ``cv``.

        Returns
        -------
        self
            The fitted estimator.
        """
        options.check_count("max_degree", self.max_degree, 0, options.ORDER_RULES)
        options.check_choice("basis", self.basis, BASES)
        options.check_number("decay", self.decay, ["auto"])
        settings = self._settings()
        as_in_paper = settings.is_fixed or settings.paper_tuning
        self._fit(X, y, sample_weight, groups, as_in_paper=as_in_paper)
        return self

    def _fit_model(self, validation: CrossValidation) -> Model:
        precise = replace(validation, precise=True)
        stack, self.cv_results_ = fit_one_basis(self._settings(), precise, self.n_jobs)
        stack = stack.refitted(validation.full, self.n_jobs)
        # The attributes describe the paper's fit, whatever its weight.
        member = stack.members[0].refitted(validation.full)
        spectrum = cast(ScoreModel, member.model).spectrum
        n_scores = len(cast(ScoreModel, member.model).coefficients) - 1
        self.max_degree_ = int(member.max_degree)
        self.n_components_ = n_scores if spectrum is None else len(spectrum.kept)
        self.n_landmarks_ = stack.n_landmarks
        self.knots_weight_ = float(stack.shares[1:].sum())
        self._describe(member, validation.full.weights.sum())
        return stack.model


class PenalisedLearner(OneBasisLearner):
    """A single learner whose shrinkage is a ridge or lasso penalty."""

    def __init__(
        self,
        *,
        max_degree: int | str | None = "forward",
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
        self.n_components = n_components
        self.alpha = alpha
        self.tuning = tuning
        self.basis = basis
        self.decay = decay
        self.n_landmarks = n_landmarks
        self.cv = cv
        self.random_state = random_state
        self.n_jobs = n_jobs

    def _settings(self) -> OneBasisSettings:
        options.check_count("n_components", self.n_components, 1, ["auto"])
        options.check_choice("tuning", self.tuning, ["held_out", "paper"])
        # Unpenalised log odds have no finite fit when the classes separate.
        grid = options.read_grid("alpha", self.alpha, allow_zero=not is_classifier(self))
        left_open = grid is None and isinstance(self.n_components, str)
        return OneBasisSettings(
            method=self._method,
            max_degree=self.max_degree,
            n_components=self.n_components,
            grid=grid,
            basis=self.basis,
            decay=self.decay,
            paper_tuning=self.tuning == "paper",
            knots=left_open and self.tuning != "paper" and self.basis == "zero_order",
        )

    def _describe(self, member: Member, total_weight: float) -> None:
        self.alpha_ = float(member.alpha)
