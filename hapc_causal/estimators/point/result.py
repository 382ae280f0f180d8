"""What `tmle` and `aipw` return."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hapc_causal._runtime.memory import explained_memory_errors
from hapc_causal.causal.estimands import DIFFERENCES, Estimand
from hapc_causal.causal.nuisances import InitialFits, fit_nuisances
from hapc_causal.causal.sensitivity import DEFAULT_SHARE, Sensitivity, benchmark_shares, bound_bias
from hapc_causal.causal.weights import smoothing_constants
from hapc_causal.checks.reliability import sparse_subgroup
from hapc_causal.data.notes import Note, Notes
from hapc_causal.data.predictions import checksum, prediction_keys
from hapc_causal.estimators.point.analysis import PointAnalysis
from hapc_causal.estimators.point.conditional import ConditionalFit
from hapc_causal.estimators.point.diagnostics import Diagnostics, clip_extreme_predictions
from hapc_causal.estimators.point.heterogeneity import ConditionalEffects, TransportedEffects
from hapc_causal.estimators.point.transport import transport
from hapc_causal.report.estimates import RowEffects
from hapc_causal.report.html_report import bias_table
from hapc_causal.report.result import ForestResult
from hapc_causal.report.summary import Details, outcome_note, truncation_note
from hapc_causal.report.tables import Table
from hapc_causal.report.wording import warn_of


class CausalResult(ForestResult, RowEffects):
    """The estimates of one study, as made by :func:`tmle` or :func:`aipw`.

    ``result[estimand]`` is an :class:`Estimate`, for "EY0", "EY1", "ATE", "ATT", "ATC" and "ATO";
    for "SATE" and "SATT", which are the ATE and ATT with an interval for the rows at hand; for "RR"
    and "OR" if the outcome is binary; and for "MR" if it is never negative. With several arms, name
    the one to compare with the reference, ``result["ATE", level]``, or any two,
    ``result["ATE", level, other]``. Methods take an ``estimand`` in the same form.

    The result holds a copy of the analysed rows, and so does its pickle.

    Notes
    -----
    **The SATE and SATT** are means of the conditional effect E[Y(1) - Y(0) | W] over the analysed
    rows, or the treated ones. The mean of the rows' own effects would also depend on the
    correlation of the two potential outcomes, which no data show. Their intervals use only the
    residual part of the influence curve, so keep the cross-fitting: with ``n_folds=1`` the
    residuals are too small. A shorter interval also leaves less room for the bias of poor fits.
    With ``weights`` the mean is weighted. With ``cluster`` the standard error is never less than
    that of independent rows, since a fit that knows the sites removes their noise.
    ``survival_tmle``, :meth:`projection`, :meth:`effect_curve` and :meth:`e_value` do not take
    them.

    **The ATO's** influence curve has a term for the fitted weights. With several arms, its weight
    is one over the sum of the inverse propensities (Li and Li), so that all comparisons share one
    population.

    **With repeats,** each estimand has its own median, so the ATE need not equal EY1 - EY0 exactly.
    Its variance is the median of each split's variance plus its squared distance from the estimate.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from hapc_causal import tmle
    >>> rng = np.random.default_rng(0)
    >>> df = pd.DataFrame({"sex": rng.choice(["f", "m"], 200), "a": rng.integers(2, size=200)})
    >>> df["y"] = df["a"] * np.where(df["sex"] == "f", 1, 3) + rng.normal(0, 0.1, 200)
    >>> result = tmle(df, "a", "y", "sex")
    >>> result.to_frame()["estimand"].tolist()
    ['EY0', 'EY1', 'ATE', 'ATT', 'ATC']
    >>> round(result.subgroups("sex")["m"].estimate)
    3
    >>> result.projection("sex")["estimate"].round().tolist()
    [1.0, 2.0]
    >>> result.e_value().ci > 2 and result.sensitivity().robustness_value > 0.5
    True
    """

    @property
    def diagnostics(self) -> Diagnostics:
        """Tables and plots for checking the analysis; see :class:`Diagnostics`."""
        return Diagnostics(self._analyses, self._wording)

    @property
    def predictions(self) -> pd.DataFrame:
        """The initial fits by row and ``repeat``, named as in the ``predictions`` option.

        If the weights were smoothed, there is also a ``checksum`` of the outcome's fits. A call
        that is given this table smooths its weights too, unless those fits have been changed.
        """
        analysis, tables = self._single("predictions"), []
        for repeat, fits in enumerate(analysis.repeats):
            columns: dict[str, Any] = {"repeat": repeat, "fold": fits.fold}
            for nuisance, values in fits.by_nuisance().items():
                keys = prediction_keys(nuisance, len(analysis.study.arms))
                columns |= {key: values[:, arm] for key, arm in keys.items()}
            if analysis.smoothed:
                columns["checksum"] = checksum(fits.outcome)
            tables.append(pd.DataFrame(columns, index=analysis.study.index.copy()))
        return pd.concat(tables)

    def conditional_effects(self, modifiers: Any = None, *, arm: Any = None) -> ConditionalEffects:
        """Learn how the effect varies with the covariates, to predict it and to choose an arm.

        It uses this result's folds, weights and clusters; see :doc:`/heterogeneity`.

        Parameters
        ----------
        modifiers : column name or list of them, default=None
            The covariates that the effect may depend on; by default all of ``W``. The others are
            still adjusted for.
        arm : level of ``A``, default=None
            The arm to compare with the reference, if there are several.

        Returns
        -------
        ConditionalEffects
            The conditional average treatment effect (CATE), as a difference.

        Examples
        --------
        >>> import numpy as np, pandas as pd
        >>> from hapc_causal import tmle
        >>> rng = np.random.default_rng(0)
        >>> df = pd.DataFrame({"x": rng.uniform(-2, 2, 200), "a": rng.integers(2, size=200)})
        >>> df["y"] = df["a"] * df["x"] + rng.normal(0, 0.2, 200)
        >>> effects = tmle(df, "a", "y", "x").conditional_effects()
        >>> new = pd.DataFrame({"x": [-1, 1]})
        >>> effects.predict(new)["estimate"].round().tolist(), effects.test().p_value < 0.01
        ([-1.0, 1.0], True)
        >>> effects.rule(better="higher").predict(new).tolist()
        [0, 1]
        """
        levels = self._single("conditional_effects").study.arm_levels
        if arm is None and len(levels) > 2:
            raise ValueError(f"There are several arms. Name one, as in arm={levels[1]!r}.")
        estimand = self._find("ATE" if arm is None else ("ATE", arm))
        fit = ConditionalFit(self._analysis, estimand, modifiers)
        return ConditionalEffects(fit, self._summary)

    def transport(
        self, target: Any, weights: Hashable | None = None, cluster: Hashable | None = None
    ) -> TransportedEffects:
        """Estimate the effect in another population, from a sample of its covariates.

        It is causal there if ``W`` holds every modifier of the effect that differs between the two
        populations, and every kind of row in the target could have been in the study. The outcome,
        and the chance of being in the study, are cross-fitted with the learners of the call.

        Parameters
        ----------
        target : pandas or polars DataFrame of shape (n_rows, n_columns)
            The sample, with every column of ``W``.
        weights, cluster : column name, default=None
            The target's own sampling weights and clusters.

        Returns
        -------
        TransportedEffects
            The arms' means, the ATE and the ratios in the target population.

        Warns
        -----
        HAPCWarning
            If the study does not overlap the target.

        Examples
        --------
        >>> import numpy as np, pandas as pd
        >>> from hapc_causal import tmle
        >>> df = pd.DataFrame({"frail": [0, 0, 1, 1] * 50, "a": [0, 1] * 100})
        >>> df["y"] = df["a"] * (1 + 10 * df["frail"]) + np.random.default_rng(0).normal(size=200)
        >>> target = pd.DataFrame({"frail": [1] * 80 + [0] * 20})
        >>> round(tmle(df, "a", "y", "frail").transport(target)["ATE"].estimate)
        9
        """
        notes = Notes()
        with explained_memory_errors():
            analyses = tuple(
                transport(one, target, weights, cluster, notes) for one in self._analyses
            )
        cautions = tuple([*notes.warnings, *one.cautions()] for one in analyses)
        warn_of(note for found in cautions for note in found)
        return TransportedEffects(analyses, cautions, self._wording)

    def sensitivity(
        self,
        estimand: Any = "ATE",
        *,
        outcome_share: float = DEFAULT_SHARE,
        treatment_share: float = DEFAULT_SHARE,
        benchmark: Any = None,
    ) -> Sensitivity:
        """Bound the bias from omitted confounders.

        Parameters
        ----------
        estimand : str or (str, level), default="ATE"
            "ATE", "ATT", "ATC", "ATO", "SATE" or "SATT".
        outcome_share : float, default=0.03
            The share of the outcome's residual variance that they explain; DoubleML's ``cf_y``.
        treatment_share : float, default=0.03
            Their share of the variance of the true inverse-probability weights; ``cf_d``.
        benchmark : list of covariates, default=None
            In place of the two shares, those of a confounder as strong as these covariates.
            The models are refitted without them, on the same folds, as in DoubleML's
            ``sensitivity_benchmark``. That takes about as long as the call itself.

        Returns
        -------
        Sensitivity
            The bounds at this strength, and the strength at which they reach zero.
        """
        key = self._find(estimand, DIFFERENCES)
        if benchmark is not None:
            if (outcome_share, treatment_share) != (DEFAULT_SHARE, DEFAULT_SHARE):
                raise ValueError("benchmark sets both shares, so pass either it or them.")
            shares = [
                pair
                for one in self._analyses
                for pair in benchmark_shares(one, _refit_without(one, benchmark), key)
            ]
            outcome_share, treatment_share = np.median(shares, axis=0)
        return bound_bias(self._analyses, key, outcome_share, treatment_share)

    _subgroup_cautions = staticmethod(sparse_subgroup)

    def _plotted(self) -> list[str]:
        study = self._analysis.study
        return ["ATE"] if study.arms[2:] or study.trial else ["ATE", "ATT", "ATC"]

    def _details(self, estimands: Sequence[Estimand]) -> Details:
        analysis, study = self._analysis, self._analysis.study
        names, gaps = {one.name for one in estimands}, not study.observed.all()
        estimation = [Note("clipped_predictions")] if analysis.n_clipped else []
        share = analysis.overlap()["share_at_bound"].max()
        if names != {"ATO"} and (share or not study.weights_are_known):
            if analysis.smoothed:
                ends = dict.fromkeys(f"{c:.2g}" for c in smoothing_constants(study))
                estimation.append(Note("smooth_weights", constants=", ".join(ends)))
            estimation.append(
                truncation_note(analysis, Note("probability_of_arm", gaps=gaps), share)
            )
        if "ATO" in names:
            estimation.append(Note("overlap_weights"))
        if "ATO" in names and gaps:
            estimation.append(truncation_note(analysis, Note("probability_of_outcome")))
        estimator, note = analysis.call.estimator, partial(Note, treatment=study.treatment_name)
        return Details(
            title=note("point_title", outcome=study.outcome_name, method=estimator.upper()),
            aim=note(f"{estimator}_aim", outcome=outcome_note(study)),
            estimation=estimation,
        )

    def _sensitivity(self, effects: Sequence[Estimand]) -> tuple[Table, str]:
        effects = self._effects_among(effects)
        return bias_table(self._summary, [one for one in effects if one.name == effects[0].name])


def _refit_without(analysis: PointAnalysis, benchmark: Any) -> Sequence[InitialFits]:
    """Each repeat's fits, on the same folds, without the covariates of the ``benchmark``."""
    if not (names := analysis.study.find_covariates(benchmark, "benchmark")):
        raise ValueError("benchmark is empty. Name one or more covariates.")
    if analysis.call.given or analysis.fitting is None:
        raise ValueError(
            "benchmark refits the models, which it cannot do if predictions= replaced any, or if "
            "the result had your own learners and was pickled or copied. Make the call again."
        )
    study, folds = analysis.study.without(names), np.array([one.fold for one in analysis.repeats])
    with explained_memory_errors():
        return clip_extreme_predictions(study, fit_nuisances(study, folds, {}, analysis.fitting))[0]
