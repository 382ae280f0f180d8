"""Checking the fits of a continuous or binary outcome: cautions, tables and plots."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hapc_causal._runtime.arrays import FloatArray
from hapc_causal.causal.nuisances import InitialFits
from hapc_causal.checks.reliability import (
    design_cautions,
    outcome_cautions,
    outcome_fit_cautions,
)
from hapc_causal.data.notes import Note
from hapc_causal.data.study import Study
from hapc_causal.estimators.point.analysis import PointAnalysis
from hapc_causal.hal.regression import SMALLEST_PROBABILITY, risk
from hapc_causal.hal.spec import check_choice, is_count
from hapc_causal.report import plots
from hapc_causal.report.diagnostics import WeightingDiagnostics

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def clip_extreme_predictions(
    study: Study, repeats: Sequence[InitialFits]
) -> tuple[list[InitialFits], int]:
    """Clip to the outcome's range any prediction that misses it by more than its width.

    AIPW, and the sensitivity bound, use a fit as it is, so one extreme prediction can dominate
    them. Also returns the number of rows that were clipped.
    """
    low, high = study.outcome_range
    clipped, moved = [], np.zeros(len(study.arm), dtype=bool)
    for fits in repeats:
        inside = fits.outcome.clip(low, high)
        extreme = (np.abs(fits.outcome - inside) > high - low) & (high > low)
        clipped.append(replace(fits, outcome=np.where(extreme, inside, fits.outcome)))
        moved |= extreme.any(axis=1)
    return clipped, int(moved.sum())


def point_cautions(analysis: PointAnalysis) -> list[Note]:
    study = analysis.study
    if analysis.n_clipped:
        cautions = [Note("extreme_predictions", n=analysis.n_clipped, column=study.outcome_name)]
    else:
        cautions = outcome_fit_cautions(study, analysis.repeats[0])
    cautions += design_cautions(analysis, partial(_overlap_advice, study))
    cautions += outcome_cautions(analysis, "diagnostics.influential_rows()")
    for one in analysis.estimands():
        if one.scale == "logit" and not 0 <= (mean := analysis.estimate([one])[0].value) <= 1:
            cautions.append(Note("impossible_risk", arm=study.level(one.arm), risk=mean))
    return cautions


def _overlap_advice(study: Study, rare_arms: set[int]) -> Note:
    """Another estimand, which depends less on the rows for which an arm is rare."""
    if study.observed.all() and (0 not in rare_arms or rare_arms == {0}):
        return Note("report_other_estimand", estimand="ATC" if rare_arms == {0} else "ATT")
    return Note("report_other_estimand", estimand=None)


class Diagnostics(WeightingDiagnostics):
    """Checks of an analysis, reached as ``result.diagnostics``.

    Each table is a new data frame, averaged over the repeats and any imputed data sets. Each
    ``plot_`` method draws on ``ax``, or on a new figure, and returns the axes.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from hapc_causal import tmle
    >>> rng = np.random.default_rng(0)
    >>> df = pd.DataFrame({"w": rng.uniform(size=300), "y": rng.normal(size=300)})
    >>> df["a"] = rng.uniform(size=300) < 0.2 + 0.6 * df["w"]
    >>> balance = tmle(df, "a", "y", "w").diagnostics.balance().iloc[0]
    >>> bool(abs(balance["after"]) < abs(balance["before"]))
    True
    """

    def calibration(self, n_bins: int = 10) -> pd.DataFrame:
        """Compare predictions with what happened, in bins of equal size.

        Parameters
        ----------
        n_bins : int, default=10
            Bins for each nuisance. With several arms, all their propensities are pooled.

        Returns
        -------
        DataFrame
            For each ``nuisance`` and ``bin``: its ``count``, and the mean ``predicted`` and
            ``observed``.
        """
        shares, rows = np.linspace(0, 1, _positive("n_bins", n_bins) + 1)[1:-1], []
        for nuisance, predicted, seen, weights in self._predicted_and_seen():
            weights = np.repeat(weights, seen.shape[1])
            pairs = np.column_stack([predicted.ravel(), seen.ravel()])
            # Tied predictions share a bin, so that the order of the rows cannot matter.
            bins = np.searchsorted(np.quantile(predicted, shares), predicted.ravel())
            for number in np.unique(bins):
                inside = bins == number
                means = np.average(pairs[inside], axis=0, weights=weights[inside])
                rows.append((nuisance, number + 1, inside.sum(), *means))
        table = pd.DataFrame(rows, columns=["nuisance", "bin", "count", "predicted", "observed"])
        return table.groupby(["nuisance", "bin"], sort=False, as_index=False).mean()

    def risks(self) -> pd.DataFrame:
        """Score the initial fits. The risk is held out unless ``n_folds=1``.

        Returns
        -------
        DataFrame
            For each ``nuisance``: the ``loss``, the fit's ``risk``, and the ``risk_of_mean``.
        """
        rows = []
        for nuisance, predicted, seen, weights in self._predicted_and_seen():
            logistic = nuisance != "outcome" or self._analyses[0].study.binary_outcome
            constant = np.average(seen, axis=0, weights=weights)
            both = np.array(np.broadcast_arrays(predicted, constant))
            if logistic:
                both = both.clip(SMALLEST_PROBABILITY, 1 - SMALLEST_PROBABILITY)
            loss = "log loss" if logistic else "mean squared error"
            rows.append((nuisance, loss, *risk(seen, both, weights, logistic)))
        table = pd.DataFrame(rows, columns=["nuisance", "loss", "risk", "risk_of_mean"])
        return table.groupby(["nuisance", "loss"], sort=False, as_index=False).mean()

    def risk_by_order(self) -> pd.DataFrame:
        """Profile the risk within the training folds over interaction orders.

        Returns
        -------
        DataFrame
            For each ``nuisance`` and ``max_degree``: the best member's ``risk``, its
            ``ratio_to_best`` order in the same fold, and the ``n_folds`` that tried it. A kernel
            with every order counts as the number of encoded columns. Your own learners and
            predictions have no rows.
        """
        return self._mean(_risk_by_order, "nuisance", "max_degree")

    def influential_rows(self, estimand: Any = "ATE", n_rows: int = 10) -> pd.DataFrame:
        """List the rows that move an estimate most.

        Parameters
        ----------
        estimand : str or (str, level), default="ATE"
            The estimate.
        n_rows : int, default=10
            How many.

        Returns
        -------
        DataFrame
            By the index of ``df``: the ``arm``, ``outcome``, ``predicted`` outcome and
            ``propensity`` of that arm; the ``pull``, by about which the estimate (for a ratio,
            its log) would fall without the row; and the row's ``variance_share``. Of imputed
            data sets, it is from the one in which that share is greatest.
        """
        table = pd.concat(_influence(one, estimand) for one in self._analyses)
        table = table.sort_values("variance_share", ascending=False, kind="stable")
        return table[~table.index.duplicated()].droplevel(-1).head(_positive("n_rows", n_rows))

    def plot_calibration(self, nuisance: str = "propensity", ax: "Axes | None" = None) -> "Axes":
        """Plot :meth:`calibration` for "outcome", "propensity" or "observation", with its risk."""
        table, risks = self.calibration(), self.risks().set_index("nuisance")
        check_choice("nuisance", nuisance, list(risks.index))
        return plots.calibration(table[table["nuisance"] == nuisance], risks.loc[nuisance], ax)

    def plot_risk_by_order(self, ax: "Axes | None" = None) -> "Axes":
        """Plot :meth:`risk_by_order`."""
        table = self.risk_by_order()
        if table.empty:
            raise ValueError(
                "No order was tried: every fit came from your learners or predictions."
            )
        return plots.risk_by_order(table, ax)

    def plot_influential_rows(
        self, estimand: Any = "ATE", n_rows: int = 10, ax: "Axes | None" = None
    ) -> "Axes":
        """Plot :meth:`influential_rows`."""
        name = self._analyses[0].find(estimand).name
        return plots.influential_rows(self.influential_rows(estimand, n_rows), name, ax)

    def _predicted_and_seen(self) -> Iterator[tuple[str, FloatArray, FloatArray, FloatArray]]:
        """Each fit's nuisance, its predictions and targets by class, and the rows' weights."""
        for analysis in self._analyses:
            study = analysis.study
            own = np.arange(len(study.arm)), study.arm
            seen, weights = study.observed, study.row_weights
            first, arms = int(len(study.arms) == 2), np.eye(len(study.arms))[study.arm]
            for fits in analysis.repeats:
                predicted = fits.outcome[own][seen, None]
                yield "outcome", predicted, study.outcome[seen, None], weights[seen]
                yield "propensity", fits.propensity[:, first:], arms[:, first:], weights
                if fits.observed is not None:
                    yield "observation", fits.observed[own][:, None], 1.0 * seen[:, None], weights


def _positive(option: str, value: Any) -> int:
    if not is_count(value, 1):
        raise ValueError(f"{option} must be a positive integer, not {value!r}.")
    return value


def _risk_by_order(analysis: PointAnalysis) -> pd.DataFrame:
    fold = ["nuisance", "repeat", "fold"]
    tried = analysis.selection().dropna(subset=["max_degree", "risk"])
    best = tried.groupby([*fold, "max_degree"], as_index=False)["risk"].min()
    # Folds differ in difficulty, and not every fold tries every order.
    least = best.groupby(fold)["risk"].transform("min")
    best["ratio_to_best"] = (best["risk"] / least).where(least > 0, 1.0)
    table = best.groupby(["nuisance", "max_degree"], as_index=False).agg(
        risk=("risk", "mean"), ratio_to_best=("ratio_to_best", "mean"), n_folds=("risk", "size")
    )
    return table.astype({"max_degree": int})


def _influence(analysis: PointAnalysis, estimand: Any) -> pd.DataFrame:
    """Its index has each row's label and occurrence of that, which imputed data sets share."""
    study, key = analysis.study, analysis.find(estimand)
    values = np.mean([one.influence for one in analysis.influence(key)], axis=0)
    own = np.arange(len(values)), study.arm
    columns = {
        "arm": study.labels(study.arm),
        "outcome": study.outcome,
        "predicted": np.mean([fits.outcome[own] for fits in analysis.repeats], axis=0),
        "propensity": analysis.mean_propensity()[own],
        "pull": values / len(values),
        "variance_share": values**2 / (values @ values or 1.0),
    }
    table = pd.DataFrame(columns, index=study.index)
    return table.set_index(table.groupby(pd.factorize(table.index)[0]).cumcount(), append=True)
