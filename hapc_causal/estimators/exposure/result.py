"""What `dose_response` and `shift_tmle` return."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hapc_causal._runtime.arrays import BoolArray
from hapc_causal._runtime.warnings import warn
from hapc_causal.causal.analysis import estimate
from hapc_causal.causal.estimands import Estimand
from hapc_causal.causal.intervals import Estimate, curve_table
from hapc_causal.checks.positivity import FEW_UNITS
from hapc_causal.data.notes import Level, Note, Statistic
from hapc_causal.estimators.exposure.analysis import common_span
from hapc_causal.estimators.exposure.diagnostics import (
    ExposureDiagnostics,
    dose_cautions,
    sparse_rows,
)
from hapc_causal.estimators.exposure.exposure import MAX_UNSUPPORTED, SHOWN, read_doses
from hapc_causal.report import plots
from hapc_causal.report.html_report import forest_figures
from hapc_causal.report.result import ForestResult, Result
from hapc_causal.report.summary import Details, Figure, outcome_note
from hapc_causal.report.wording import warn_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _ExposureResult(Result):
    @property
    def diagnostics(self) -> ExposureDiagnostics:
        """Tables and plots for checking the analysis; see :class:`ExposureDiagnostics`."""
        return ExposureDiagnostics(self._analyses, self._wording)

    def _shared_details(self, kind: str, *, by_row: bool = False, **fields: Any) -> Details:
        """The details that a "curve" and a "shift" share. ``fields`` fill their first sentences."""
        analysis, study = self._analysis, self._analysis.study
        note = partial(Note, treatment=study.treatment_name, **fields)
        bound = 1 / analysis.bounds[0] if analysis.bounds[0] else 0
        return Details(
            title=note(f"{kind}_title", outcome=study.outcome_name),
            aim=note(f"{kind}_aim", outcome=outcome_note(study)),
            lead=[note(kind), Note("exposure_groups", n=len(study.arms), cuts=self._cuts())],
            estimation=[Note("riesz_weights", by_row=by_row, bound=bound)],
            fitted_by_arm=False,
        )

    def _figures(self, estimands: Sequence[Estimand]) -> Iterator[Figure]:
        if n_columns := self._analysis.study.covariates.shape[1]:
            draw, height = self.diagnostics.plot_balance, plots.balance_height(n_columns)
            yield Figure(Note("correlation_figure"), draw, self.n_rows, height)

    def _cuts(self) -> list[Level]:
        """The greatest exposure in each third but the last, each with a round number near it."""
        exposure = self._analysis.exposure
        spread = np.ptp(np.quantile(exposure.distinct[0], [0.25, 0.75], method="lower"))
        decimals, cuts = -int(np.floor(np.log10(spread / 4))), []
        for cut in self._analysis.cuts():
            exact = np.format_float_positional(cut, 4, unique=False, fractional=False, trim="-")
            near = f"about {round(cut, decimals):z.12g}"
            cuts.append(Level(None, exact, np.sum(exposure.values == cut), near))
        return cuts

    def _weights(self) -> Note:
        table, correlations = self._analysis.correlations(), None
        if len(table):
            before, after = table[["before", "after"]].sub(table["target"], axis=0).abs().max()
            correlations = Note("correlations", before=before, after=after)
        return Note(
            "exposure_weights", **self._analysis.weights_summary(), correlations=correlations
        )


class DoseResponse(_ExposureResult):
    """The curve that :func:`dose_response` estimates.

    The result holds a copy of the analysed rows, and so does its pickle.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from hapc_causal import dose_response
    >>> rng = np.random.default_rng(0)
    >>> df = pd.DataFrame({"dose": rng.uniform(0, 4, 300)})
    >>> df["y"] = df["dose"] ** 2 + rng.normal(0, 0.3, 300)
    >>> round(dose_response(df, "dose", "y", []).contrast(3, 1).estimate)
    8
    """

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the curve.

        Returns
        -------
        DataFrame of shape (n_doses, 7)
            At each ``dose``: the ``estimate``, its ``std_error``, its own interval (``ci_lower``,
            ``ci_upper``), and the band that holds all the doses at once (``band_lower``,
            ``band_upper``).
        """
        doses = self._analysis.doses
        means = list(map(self._analysis.mean_at, doses.arms))
        table = curve_table((one.estimate(means), one.covariance()) for one in self._analyses)
        return pd.DataFrame({"dose": doses.values}).join(table)

    def contrast(self, dose: float, reference: float, estimand: str = "ATE") -> Estimate:
        """Compare giving everyone one dose with giving everyone another.

        Parameters
        ----------
        dose, reference : float
            Any two within the range that was fitted: the exposure's 1st to 99th percentiles, and
            any ``doses`` of the call.
        estimand : {"ATE", "RR", "OR", "MR"}, default="ATE"
            The difference, or a ratio.

        Returns
        -------
        Estimate
            With a pointwise interval.
        """
        exposure, span = self._analysis.exposure, common_span(self._analyses)
        first, second = (read_doses(one, exposure, span, "contrast") for one in (reference, dose))
        pair = replace(first, arm_levels=first.arm_levels + second.arm_levels)
        if len(pair.arms) > 2:
            raise ValueError("contrast takes one dose and one reference.")
        analyses = [replace(one, doses=pair) for one in self._analyses]
        warn_of(dose_cautions(analyses[0]))
        key = analyses[0].find(estimand, analyses[0].effects)
        found = estimate(analyses, [key])[0].estimate
        if np.isnan(found.estimate):
            warn(
                "undefined_ratio",
                f"The {key.name} is undefined (NaN), since the curve is estimated to reach 0, or a "
                "risk of 1, at one of those doses. Use the difference, or other doses.",
            )
        return found

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the curve, its intervals and its band, over a histogram of the exposure.

        Parameters
        ----------
        ax : Axes, default=None
            Where to draw; a new figure by default.

        Returns
        -------
        Axes
            The plot.
        """
        return plots.dose_curve(self._summary, self.to_frame(), FEW_UNITS, ax)

    def _details(self, estimands: Sequence[Estimand]) -> Details:
        analysis, table = self._analysis, self.to_frame()
        measure = "risk" if analysis.study.binary_outcome else "mean outcome"
        masses = [
            Statistic(one, np.sum(analysis.exposure.values == one)) for one in analysis.masses
        ]
        smoothing = Note("smoothing", n_knots=len(analysis.knots), masses=masses)
        flat = table["band_lower"].max() <= table["band_upper"].min()
        shared = self._shared_details("curve", measure=measure)
        band = Note("band", article="A" if flat else "No")
        return replace(
            shared,
            facts=[self._range(), smoothing, band, self._weights()],
            assumptions=[smoothing, self._range()],
            estimation=[*shared.estimation, Note("normal_band")],
        )

    def _figures(self, estimands: Sequence[Estimand]) -> Iterator[Figure]:
        yield Figure(Note("dose_figure"), self.plot, max(map(self._summary.n_rows, estimands)), 4.0)
        yield from super()._figures(estimands)

    def _range(self) -> Note:
        doses, values = self._analysis.doses, self._analysis.exposure.values
        reason = Note("doses_within_reach", share=MAX_UNSUPPORTED)
        if not doses.chosen:
            reason = Note("doses_asked")
        elif np.ptp(np.quantile(values, SHOWN, method="nearest")) == 0:
            reason = Note("doses_beside_mass")
        low, high = (doses.level(int(end(doses.values))) for end in (np.argmin, np.argmax))
        return Note("dose_range", low=low, high=high, reason=reason)


class ShiftResult(_ExposureResult, ForestResult):
    """The estimates of :func:`shift_tmle`.

    ``result["EY0"]`` is the mean outcome as things are, ``result["EY1"]`` the mean under the
    policy, and ``result["ATE"]`` their difference, which is the policy's effect. Each is an
    :class:`Estimate`. The ratios are "RR", "OR" and "MR".

    The result holds a copy of the analysed rows, and so does its pickle.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from hapc_causal import shift_tmle
    >>> df = pd.DataFrame({"dose": np.arange(100.0), "y": np.arange(100) % 7})
    >>> result = shift_tmle(df, "dose", "y", [], shift=0)
    >>> result["ATE"].estimate, round(result["EY1"].estimate, 2), result.moves["stayed"]
    (0.0, 2.95, 100)
    """

    @property
    def moves(self) -> dict[str, int]:
        """How many rows ``moved``, ``stayed``, were ``held_by_limits``, and ``left_support``."""
        analysis = self._analysis
        return {
            "moved": int(analysis.moved.sum()),
            "stayed": int((~analysis.moved).sum()),
            "held_by_limits": int(analysis.shifted.held_by_limits.sum()),
            "left_support": int(analysis.unsupported.sum()),
        }

    @staticmethod
    def _subgroup_cautions(analysis: Any, estimand: Estimand, rows: BoolArray) -> list[Note]:
        return sparse_rows(analysis.study, rows)

    def _details(self, estimands: Sequence[Estimand]) -> Details:
        analysis, shifted = self._analysis, self._analysis.shifted
        changes = shifted.new - analysis.exposure.values
        change = Statistic(np.average(changes, weights=analysis.study.row_weights), changes)
        moves = Note("moves", **self.moves, change=change)
        shared = self._shared_details(
            "shift", by_row=shifted.depends_on_row, policy=shifted.options
        )
        return replace(shared, facts=[moves, self._weights()], assumptions=[moves])

    def _figures(self, estimands: Sequence[Estimand]) -> Iterator[Figure]:
        yield from forest_figures(self._summary, estimands)
        yield from super()._figures(estimands)
