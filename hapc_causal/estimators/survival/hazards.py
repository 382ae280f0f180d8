"""What a hazard is fitted to, and the form in which its fit is kept."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import entr

from hapc_causal._runtime.arrays import BoolArray, FloatArray, IntArray
from hapc_causal.crossfit.nuisances import InitialFits
from hapc_causal.estimators.survival.follow_up import FollowUp
from hapc_causal.estimators.survival.grid import Grid
from hapc_causal.sample.study import Study

_LARGEST_LINK = 15.0


def most_fitted_rows(n_rows: int) -> float:
    """Past this many, a hazard is fitted to a sample of its ``n_rows`` training rows."""
    return max(6000, 30 * n_rows**0.5)


@dataclass(frozen=True)
class Hazard:
    """Log odds for each arm, row and period: ``time_basis.T @ coefficients[arm]``.

    The shapes are (n_arms, m, n) and (m, n_periods).
    Targeting sets the level of each arm and period afresh, so only how the rows differ matters.
    """

    coefficients: FloatArray
    time_basis: FloatArray

    def odds(self, arm: int, period: int) -> FloatArray:
        used = np.flatnonzero(self.time_basis[:, period])
        link = self.time_basis[used, period] @ self.coefficients[arm, used]
        return np.exp(link.clip(-_LARGEST_LINK, _LARGEST_LINK))


@dataclass(frozen=True)
class HazardFits(InitialFits):
    """One repeat's out-of-fold fits. Hazards of each cause, then censoring, replace ``outcome``."""

    hazards: tuple[Hazard, ...]


@dataclass(frozen=True)
class PersonTime:
    """Some ``rows`` of a study, as they were exposed to one hazard.

    Each was at risk in every period before its ``last``, and for a ``share`` of that one. Arms are
    numbered as they first appear, so that their labels and the reference cannot change a fit.
    """

    rows: IntArray
    arm: IntArray
    weights: FloatArray
    cluster: IntArray | None
    last: IntArray
    share: FloatArray
    happened: BoolArray
    time_basis: FloatArray
    n_arms: int

    @classmethod
    def of(
        cls, study: Study, follow_up: FollowUp, grid: Grid, ending: int, cluster: IntArray | None
    ) -> Self:
        # Censoring in the last period gives no later period its weights.
        n_modelled = len(grid.ends) - (ending == len(follow_up.causes))
        happened = (follow_up.ending == ending) & (grid.last < n_modelled)
        return cls(
            rows=np.arange(len(study.arm)),
            arm=pd.factorize(study.arm)[0],
            weights=study.row_weights,
            cluster=cluster,
            last=grid.last,
            share=grid.share_exposed(follow_up, ending),
            happened=happened,
            time_basis=grid.time_basis(happened),
            n_arms=len(study.arm_levels),
        )

    def take(self, positions: IntArray) -> Self:
        return replace(
            self,
            rows=self.rows[positions],
            arm=self.arm[positions],
            weights=self.weights[positions],
            cluster=None if self.cluster is None else self.cluster[positions],
            last=self.last[positions],
            share=self.share[positions],
            happened=self.happened[positions],
        )

    def informative_rows(self, crude: FloatArray, seed: int) -> Self:
        """The rows that bear on a fit.

        Of very many, a sample is drawn that favours those with events. It grows as √n: a fit's
        noise mostly averages out, and what it shrinks falls as fast as the standard error.
        """
        seen, expected = self.seen_and_expected(crude)
        worth, size = self.weights * (seen + expected), most_fitted_rows(len(seen))
        chance = np.sign(worth) if len(seen) <= size else (size * worth / worth.sum()).clip(max=1)
        used = np.flatnonzero(np.random.default_rng(seed).random(len(seen)) < chance)
        return replace(self.take(used), weights=self.weights[used] / chance[used])

    def balanced(self, crude: FloatArray) -> tuple[FloatArray, FloatArray, float]:
        """Weights of the rows and of their periods, and the shift of the log odds that they make.

        Where events were oversampled, nothing holds the hazard down near a few of them that no
        other row is close to. Dividing the weight of every period without an event by one number
        only multiplies the odds by it (Prentice and Pyke, 1979). Here it makes a whole row without
        an event weigh about as much as an event. With equal weights it is 1.
        """
        (seen, expected), at_risk = self.seen_and_expected(crude), self.at_risk(crude)
        events, ratio, odds = seen > 0, 1.0, 1.0
        if events.any() and not events.all():
            ratio = max(self.weights[~events].mean() / self.weights[events].mean(), 1.0)
            odds += (ratio - 1) * at_risk[~events].sum(axis=1).mean()
        periods = at_risk / odds
        periods[events, self.last[events]] *= odds
        weights = np.where(events, self.weights, self.weights / ratio)
        # So scaled, the likelihood says how much the rows know.
        squares = weights * np.square(seen - expected)
        scale = squares.sum() / (weights @ squares)
        return scale * weights, scale * self.weights[:, None] * periods, float(np.log(odds))

    def crude_hazards(self) -> FloatArray:
        """The hazard in each arm and period; 0 where it says nothing of how rows differ.

        That is where it befell nobody, or everybody, as on a closing date.
        """
        shape = self.n_arms, self.time_basis.shape[1]
        cell = np.ravel_multi_index((self.arm, self.last), shape)
        events, ended, partly = (
            np.bincount(cell, self.weights * values, shape[0] * shape[1]).reshape(shape)
            for values in (self.happened, 1.0, self.share)
        )
        exposed = np.cumsum(ended[:, ::-1], axis=1)[:, ::-1] - ended + partly
        informative = (events > 0) & (events < exposed * (1 - 1e-9))
        return np.divide(events, exposed, out=np.zeros(shape), where=informative)

    def crude_loss(self, crude: FloatArray) -> float:
        """The mean log loss of the ``crude`` hazards, over the informative person-periods."""
        exposed = (np.eye(self.n_arms)[self.arm].T * self.weights) @ self.at_risk(crude)
        return float(np.vdot(exposed, entr(crude) + entr(1 - crude)) / (exposed.sum() or 1.0))

    def at_risk(self, crude: FloatArray) -> FloatArray:
        """The share of each informative period for which each row was at risk: (n, n_periods)."""
        shares = 1.0 * (np.arange(crude.shape[1]) < self.last[:, None])
        shares[np.arange(len(shares)), self.last] = self.share
        return np.multiply(shares, (crude > 0)[self.arm], out=shares)

    def seen_and_expected(self, crude: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each row's number of events in the informative periods, and the ``crude`` forecast."""
        own = self.arm, self.last
        expected = (np.cumsum(crude, axis=1) - crude)[own] + self.share * crude[own]
        return 1.0 * (self.happened & (crude[own] > 0)), expected
