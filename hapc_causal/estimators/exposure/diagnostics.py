"""Checking the analysis of a continuous exposure: cautions, tables and plots."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hapc_causal._runtime.arrays import BoolArray
from hapc_causal.causal.weights import effective_size, vanishing_bound
from hapc_causal.checks.positivity import FEW_UNITS, LEAST_EFFECTIVE_SHARE, MOST_AT_BOUND
from hapc_causal.checks.reliability import (
    FEW_EVENTS,
    dominant_influence,
    dominant_weight,
    poor_calibration,
    small_sites,
)
from hapc_causal.data.notes import Note, Statistic
from hapc_causal.data.study import Study
from hapc_causal.estimators.exposure.analysis import CurveAnalysis, ExposureAnalysis, ShiftAnalysis
from hapc_causal.estimators.exposure.exposure import UNSUPPORTED_WARNING
from hapc_causal.report import plots
from hapc_causal.report.diagnostics import Checks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Past this share of the exposure's variance, the covariates nearly determine it.
_MOST_EXPLAINED = 0.8
# A value is crowded if this many times more rows arrive at it than the nearest observed one has.
_CROWDED = 5
# With this share of the rows it is a heap, and must arrive at an observed value.
_HEAP = 0.1


def curve_cautions(analysis: CurveAnalysis) -> list[Note]:
    return _exposure_cautions(analysis) + dose_cautions(analysis)


def dose_cautions(analysis: CurveAnalysis) -> list[Note]:
    """Doses that many rows could not have had, or that few rows are near."""
    cautions, doses = [], analysis.doses
    shares = [analysis.share_unsupported(dose) for dose in doses.values]
    if max(shares) > UNSUPPORTED_WARNING:
        worst = doses.level(int(np.argmax(shares)))
        cautions.append(Note("dose_outside_support", share=max(shares), dose=worst))
    near = analysis.rows_near(doses.values)
    if near.min() < FEW_UNITS:
        worst = doses.level(int(near.argmin()))
        cautions.append(Note("few_rows_near_dose", dose=worst, n=int(near.min())))
    return cautions


def shift_cautions(analysis: ShiftAnalysis) -> list[Note]:
    cautions, n_moved = _exposure_cautions(analysis), int(analysis.moved.sum())
    if analysis.shifted.held_by_limits.any() and not n_moved:
        cautions.append(Note("limits_hold_every_row"))
    elif 0 < n_moved < FEW_UNITS:
        cautions.append(Note("policy_moves_few_rows", n=n_moved))
    cautions += _if_many_rows("policy_outside_support", analysis, analysis.unsupported.sum())
    cautions += _new_heaps(analysis) or _new_masses_by_row(analysis)
    return cautions or dominant_influence(analysis, "weights_and_influence()")


def _if_many_rows(code: str, analysis: ShiftAnalysis, n_rows: int, **fields: Any) -> list[Note]:
    """That caution, if the rows are a sizeable share of the study, or most of those that move."""
    moved, column = analysis.moved, analysis.study.treatment_name
    if n_rows <= max(min(MOST_AT_BOUND * len(moved), moved.sum() / 2), 2):
        return []
    share = Statistic(n_rows / len(moved), n_rows)
    return [Note(code, n=n_rows, share=share, column=column, **fields)]


def _new_heaps(analysis: ShiftAnalysis) -> list[Note]:
    """A point mass that the policy makes, and the data lack, has no ratio of densities."""
    values, counts = analysis.exposure.distinct
    arrivals, n_arriving = np.unique(analysis.shifted.new[analysis.moved], return_counts=True)
    nearest = analysis.exposure.nearest(arrivals)
    # A large heap must land exactly on an observed value. A small one may be merely near it.
    between = (n_arriving >= _HEAP * len(analysis.moved)) & (values[nearest] != arrivals)
    crowded = n_arriving >= np.maximum(FEW_UNITS, _CROWDED * counts[nearest] * ~between)
    if not crowded.any():
        return []
    worst = np.argmax(n_arriving * crowded)
    value = Statistic(arrivals[worst], n_arriving[worst])
    return _if_many_rows("policy_makes_heaps", analysis, n_arriving[crowded].sum(), value=value)


def _new_masses_by_row(analysis: ShiftAnalysis) -> list[Note]:
    """A point mass that differs by row, as when each is clipped at its own cap, shows no heap."""
    (values, counts), shifted = analysis.exposure.distinct, analysis.shifted
    fixed = shifted.ignores_exposure & ~np.isin(shifted.new, values[counts > 1])
    n_arriving, n_there = (int(np.sum(fixed & rows)) for rows in (analysis.moved, ~analysis.moved))
    if n_arriving < _CROWDED * n_there:
        return []
    return _if_many_rows("policy_ignores_exposure", analysis, n_arriving)


def _exposure_cautions(analysis: ExposureAnalysis) -> list[Note]:
    study, fits = analysis.study, analysis.repeats[0]
    check: Any = Note("an_outcome"), study.everyone, study.observed, fits.observed
    cautions = poor_calibration(study, fits.selection, {"observation": [check]})
    cautions += small_sites(study) + dominant_weight(study)
    cautions += sparse_rows(study, study.everyone) + _rarely_observed(analysis)
    size, share = effective_size(analysis.weights), analysis.explained
    if share > _MOST_EXPLAINED:
        cautions.append(
            Note("exposure_nearly_determined", column=study.treatment_name, share=share)
        )
    elif size < LEAST_EFFECTIVE_SHARE * effective_size(study.row_weights * study.observed):
        cautions.append(Note("extreme_exposure_weights", n=study.observed.sum(), size=size))
    return cautions


def _rarely_observed(analysis: ExposureAnalysis) -> list[Note]:
    """If some kind of row never has an outcome, no large weight shows it. So check directly."""
    # A user's low bound must not hide the problem.
    bound = max(analysis.bounds[0], vanishing_bound(len(analysis.study.arm)))
    rare = np.mean([fits.observed < bound for fits in analysis.repeats], axis=0)
    if (share := np.average(rare, weights=analysis.study.row_weights)) <= MOST_AT_BOUND:
        return []
    return [Note("outcome_rarely_observed", share=share, bound=bound)]


def sparse_rows(study: Study, rows: BoolArray) -> list[Note]:
    """Too little variation in the outcome, or too few clusters, among these ``rows``."""
    cautions, y = [], study.outcome[rows & study.observed]
    if np.sum(y != np.median(y)) < min(FEW_EVENTS, len(y) / 2):
        cautions.append(Note("nearly_constant_outcome"))
    if study.cluster is not None and len(np.unique(study.cluster[rows])) < FEW_UNITS:
        cautions.append(Note("few_clusters"))
    return cautions


class ExposureDiagnostics(Checks):
    """Checks of the weights. Repeats and imputed data sets are averaged."""

    def balance(self) -> pd.DataFrame:
        """Correlate each covariate with the exposure, before and after weighting.

        A curve's weights should remove the correlation. A policy's should instead make it that of
        the new exposure.

        Returns
        -------
        DataFrame
            Each encoded ``covariate``'s correlation ``before`` and ``after`` weighting, and the
            ``target`` that the weights aim for.
        """
        return self._by_covariate(ExposureAnalysis.correlations)

    def weights(self) -> pd.DataFrame:
        """Summarise the weights.

        Returns
        -------
        DataFrame
            One row: the ``n_rows`` with an outcome; their ``effective_size`` once weighted; the
            ``largest_weight_share`` that one has; the ``share_at_bound`` of the weights; and the
            share of the exposure's variance, as normal scores, that is ``explained`` by the
            covariates.
        """
        table = pd.DataFrame(one.weights_summary() for one in self._analyses)
        return table.mean().to_frame().T.astype({"n_rows": int})

    def plot_balance(self, ax: "Axes | None" = None) -> "Axes":
        """Plot how far each correlation is from its target, for the worst 30 at most."""
        table = self.balance().set_index("covariate")
        gaps = table[["before", "after"]].sub(table["target"], axis=0).reset_index()
        ax = plots.balance(gaps, ax)
        ax.set_xlabel("Correlation with the exposure: distance from its target")
        return ax
