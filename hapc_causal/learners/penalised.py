"""The fit that PCHAL, PCHAR and the gradient learner share."""

from typing import Any, ClassVar, Self

from numpy.typing import ArrayLike
from sklearn.base import is_classifier

from hapc_causal._typing import FloatArray
from hapc_causal.basis.bank import BasisBank
from hapc_causal.basis.components import BASES
from hapc_causal.learners import options
from hapc_causal.learners.base import Learner
from hapc_causal.learners.candidate import Fit
from hapc_causal.learners.docs import documented
from hapc_causal.learners.sample import Sample
from hapc_causal.learners.single import SingleRecipe, choose_single
from hapc_causal.solvers.tuning import Splits


class SingleLearner(Learner):
    """One basis and one method, tuned over order, rank and the amount of shrinkage."""

    _method: ClassVar[str]
    max_degree: int | str | None
    basis: str
    decay: float | str
    n_landmarks: int | str | None
    random_state: Any
    n_jobs: int | None

    def _recipe(self) -> SingleRecipe:
        raise NotImplementedError

    def _describe(self, fit: Fit, full: Sample) -> None:
        """Set the fitted attributes that belong to the method."""
        raise NotImplementedError

    def _bank(self, X: FloatArray, seed: int) -> BasisBank:
        n_landmarks = options.count_landmarks(self.n_landmarks, len(X))
        return BasisBank(X, n_landmarks, None, seed, shared=False)

    @documented
    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Choose whatever the options leave open by held-out risk, and fit.

        {fit}
        """
        options.check_count("max_degree", self.max_degree, 0, options.ORDER_RULES)
        options.check_choice("basis", self.basis, BASES)
        options.check_number("decay", self.decay, ["auto"])
        recipe, seed = self._recipe(), options.read_seed(self.random_state)
        full, sample, splits = self._samples(X, y, sample_weight, groups, seed)
        if recipe.paper_tuning:
            splits = Splits(splits.folds)

        choice = choose_single(
            recipe, full, sample, None if recipe.is_fixed else splits, self.n_jobs
        )
        fit = choice.candidate.fit(full, choice.candidate.alpha(full), precise=True)

        self._model = fit.model
        self.max_degree_ = choice.max_degree
        self.n_components_ = fit.rank
        self.n_landmarks_ = full.bank.n_landmarks
        self.cv_results_ = choice.results
        self._describe(fit, full)
        return self


class PenalisedLearner(SingleLearner):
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

    def _recipe(self) -> SingleRecipe:
        options.check_count("n_components", self.n_components, 1, ["auto"])
        options.check_choice("tuning", self.tuning, ["held_out", "paper"])
        return SingleRecipe(
            method=self._method,
            max_degree=self.max_degree,
            n_components=self.n_components,
            # Unpenalised log odds have no finite fit when the classes separate.
            grid=options.read_grid("alpha", self.alpha, allow_zero=not is_classifier(self)),
            basis=self.basis,
            decay=self.decay,
            paper_tuning=self.tuning == "paper",
        )

    def _describe(self, fit: Fit, full: Sample) -> None:
        self.alpha_ = float(fit.alpha)
