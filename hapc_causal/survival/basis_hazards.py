"""Hazards on the principal components of the covariates, crossed with a small basis of time.

One penalised fit holds every kind of column: a line, an additive surface, interactions, chosen
terms, each arm's departure, and change over time. Each kind has its own penalty, so those that
the data do not call for are shrunk away. The baseline hazard is free in each arm and period.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.linalg import helmert
from scipy.special import logit

from hapc_causal._runtime.arrays import FloatArray, IntArray
from hapc_causal.causal.nuisance import single_member
from hapc_causal.fitting.nuisance_fitter import NuisanceFitter
from hapc_causal.fitting.options import basis_spec, ceiling_of
from hapc_causal.solvers.hazard import FREE, HazardRegression, fit_hazard, time_coefficients
from hapc_causal.solvers.knot_search import choose_terms
from hapc_causal.solvers.terms import Terms, standardise
from hapc_causal.survival.hazards import Exposure

# As for tmle's outcome: a cause's bias reaches the estimate, while its noise mostly averages out.
_UNDERSMOOTH = 4.0
# So no surface of a cause is shrunk away, even one too faint for the likelihood to ask for.
_GREATEST_SURFACE_PENALTY = 1.0
# Of each basis without interactions, this many components may vary with the arm and with time.
_VARYING_RANK = 16
# Noise in censoring's fit is amplified by the weights, most where few rows are left to fit it.
_DAMPING = 4.0


@dataclass(frozen=True)
class FoldFit:
    """One hazard's coefficients on ``time_basis`` for a fold's test rows, and how it was fitted."""

    coefficients: FloatArray
    time_basis: FloatArray
    selection: pd.DataFrame
    terms: tuple[Terms, ...] = ()


@dataclass(frozen=True)
class BasisHazards:
    """The complete covariates ``X``, and the ``scores`` of each basis, which every fit shares."""

    X: FloatArray
    scores: tuple[FloatArray, ...]
    learner: str
    max_degree: int | None
    highest_order: int
    seed: int

    @classmethod
    def of(cls, shared: NuisanceFitter) -> Self:
        learner, max_degree = shared.learner, shared.max_degree
        X, everyone = shared.bases.X, np.arange(len(shared.bases.X))
        ceiling = ceiling_of(max_degree)
        highest = 2 if max_degree == "forward" else ceiling
        wanted = [("zero_order", 1, shared.rank // 2), ("zero_order", highest, shared.rank)]
        if learner == "library":
            wanted = [("linear", 1, shared.rank), ("first_order", 1, shared.rank // 4)]
            wanted.append(("first_order", highest, shared.rank // 2))
        ranks = {basis_spec(kind, m, "auto", X.shape[1]): rank for kind, m, rank in wanted}
        if max_degree == 0 or not np.ptp(X, axis=0).any():
            ranks = {}
        scores = tuple(shared.bases[spec].scores(everyone, rank) for spec, rank in ranks.items())
        order = max((spec.max_degree for spec in ranks), default=0)
        return cls(X, scores, learner, ceiling, order, shared.bases.seed)

    def fit(
        self, train: Exposure, test: IntArray, *, censoring: bool, offered: tuple[Terms, ...]
    ) -> FoldFit:
        """Fit on ``train``, with the terms ``offered`` by other hazards beside its own."""
        crude, basis = train.crude_hazards(), train.time_basis
        if not self.scores or not crude.any():
            flat = np.zeros((train.n_arms, len(basis), len(test)))
            selection = single_member("mean").assign(max_degree=0, risk=train.crude_loss(crude))
            return FoldFit(flat, basis, selection)
        train = train.informative_rows(crude, self.seed)
        seen, expected = train.seen_and_expected(crude)
        own: tuple[Terms, ...] = ()
        if self.learner == "library":
            own = (self._search(train, seen, expected),)
            own += () if censoring else (self._search_confounders(train, seen - expected),)
        terms = tuple(found for found in (*own, *offered) if found.terms)
        steady, varying, group = self._columns(train.rows, train.arm, train.n_arms, terms)
        weights = train.weights
        regression = HazardRegression(
            steady=steady,
            varying=varying,
            time_basis=basis,
            group=group,
            offset=logit(np.where(crude > 0, crude, 0.5))[train.arm],
            exposure=train.at_risk(crude) * weights[:, None],
            events=(weights * seen)[:, None] * basis.T[train.last],
            weights=weights,
            cluster=train.cluster,
        )
        fit = fit_hazard(regression, _damp if censoring else _undersmooth, self.learner == "pchal")
        coefficients = []
        for arm in range(train.n_arms):
            steady, varying, _ = self._columns(test, np.full(len(test), arm), train.n_arms, terms)
            coefficients.append(time_coefficients(steady, varying, fit.coefficients).T)
        order = max([self.highest_order, *(found.max_degree(self.X.shape[1]) for found in terms)])
        selection = single_member("hazard" if self.learner == "library" else self.learner).assign(
            max_degree=order, risk=fit.loss / regression.exposure.sum()
        )
        return FoldFit(np.array(coefficients), basis, selection, own[:1])

    def _columns(
        self, rows: IntArray, arm: IntArray, n_arms: int, terms: tuple[Terms, ...]
    ) -> tuple[FloatArray, FloatArray, IntArray]:
        """The steady and the varying columns, and each coefficient's group."""
        arms = np.eye(n_arms)[arm]
        X = self._with_arms(rows, arm, n_arms)
        chosen = [found(X) / np.sqrt(len(found.terms)) for found in terms]
        scores = [basis[rows] for basis in self.scores]
        leading = np.hstack([*chosen, *(basis[:, :_VARYING_RANK] for basis in scores[:2])])
        contrasts = helmert(n_arms)[:, arm]
        departures = np.hstack([leading * contrast[:, None] for contrast in contrasts])
        shrunk = [*chosen, *scores, departures]
        on_steady = np.repeat(
            [FREE, *range(len(shrunk))], [block.shape[1] for block in (arms, *shrunk)]
        )
        on_time = np.repeat([FREE, len(shrunk)], [n_arms, leading.shape[1]])
        group = np.concatenate([on_steady, on_time, on_time])
        return np.hstack([arms, *shrunk]), np.hstack([arms, leading]), group

    def _search(self, train: Exposure, seen: FloatArray, expected: FloatArray) -> Terms:
        """Choose terms for the log hazard ratio, which is the log odds of seen against expected."""
        return choose_terms(
            self._with_arms(train.rows, train.arm, train.n_arms),
            seen / (seen + expected),
            train.weights * (seen + expected),
            logistic=True,
            n_given=train.n_arms - 1,
            max_degree=self.max_degree,
            groups=train.cluster,
        )

    def _search_confounders(self, train: Exposure, excess: FloatArray) -> Terms:
        """Choose terms for the sum of the ``excess`` of events and being in an arm.

        A term that bears a little on both is a confounder, though neither alone would reveal it.
        """
        X = self._with_arms(train.rows, train.arm, train.n_arms)
        covariates, weights = X[:, : self.X.shape[1]], train.weights
        responses = standardise(np.column_stack([excess, np.eye(train.n_arms)[train.arm]]))[0]
        options: dict[str, Any] = {"logistic": False, "n_given": 0, "max_degree": self.max_degree}
        found = [
            choose_terms(
                covariates, responses[:, 0] + in_arm, weights, groups=train.cluster, **options
            )
            for in_arm in responses.T[1:]
        ]
        return Terms.fit((term for each in found for term in each.terms), X)

    def _with_arms(self, rows: IntArray, arm: IntArray, n_arms: int) -> FloatArray:
        return np.hstack([self.X[rows], np.eye(n_arms)[arm, 1:]])


def _undersmooth(penalties: FloatArray) -> FloatArray:
    """A cause's penalties. The last two groups are the arms' departures, and change over time."""
    relaxed = penalties / _UNDERSMOOTH
    return np.append(np.minimum(relaxed[:-2], _GREATEST_SURFACE_PENALTY), relaxed[-2:])


def _damp(penalties: FloatArray) -> FloatArray:
    """Censoring's penalties, in the same order."""
    return np.append(penalties[:-2], _DAMPING * penalties[-2:])
