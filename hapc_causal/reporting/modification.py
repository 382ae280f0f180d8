"""Asking the result of `tmle` or `aipw` how the effect varies."""

from typing import Any

import numpy as np
import pandas as pd

from hapc_causal._runtime.arrays import BoolArray
from hapc_causal.causal.cautions import sparse_arms
from hapc_causal.causal.effect_curve import fit_curve
from hapc_causal.causal.estimands import Analysis
from hapc_causal.causal.keys import DIFFERENCES, RATIOS, Key
from hapc_causal.causal.modifiers import (
    heterogeneity_test,
    read_modifiers,
    split_into_subgroups,
)
from hapc_causal.causal.projection import project
from hapc_causal.reporting.effect_curve import EffectCurve
from hapc_causal.reporting.subgroups import Subgroups
from hapc_causal.reporting.summary import versus
from hapc_causal.reporting.tables import estimate_table
from hapc_causal.study.columns import Numbers


class Modification:
    """The methods of a `CausalResult` that look for effect modification."""

    _analysis: Analysis

    def _outcome(self) -> str:
        """What the effect is on."""
        return str(self._analysis.study.outcome_name)

    def _cautions_within(self, rows: BoolArray, key: Key) -> list[str]:
        return sparse_arms(self._analysis.study, rows, key.arms)

    def subgroups(self, by: Any, estimand: Any = "ATE") -> Subgroups:
        """Estimate an effect within subgroups, and test whether it differs between them.

        The initial fits are reused, and corrected afresh in each subgroup.

        Parameters
        ----------
        by : column name, Series or array of shape (len(df),)
            A covariate in ``W``, or values that are a function of ``W``, such as
            ``df["age"] > 50``. Anything else may leave confounding within the subgroups.
        estimand : str or (str, level), default="ATE"
            A difference or a ratio.

        Returns
        -------
        Subgroups
            The estimates and the test.
        """
        analysis, study = self._analysis, self._analysis.study
        key = analysis.find(estimand, DIFFERENCES + RATIOS)
        columns = read_modifiers(study, by, "by")
        if len(columns) != 1:
            raise ValueError("by takes one column. Combine several into one Series of labels.")
        masks = split_into_subgroups(study, columns[0], key, self._cautions_within)
        return Subgroups(
            *heterogeneity_test(analysis, key, list(masks.values())),
            _by=str(columns[0].name),
            _estimand=key.name,
            _comparison=versus(study, key),
            _confidence=analysis.level,
            _levels=tuple(masks),
            _sizes=tuple(int(rows.sum()) for rows in masks.values()),
            _estimates=tuple(analysis.estimate([key], rows)[0] for rows in masks.values()),
        )

    def projection(self, modifiers: Any, estimand: Any = "ATE") -> pd.DataFrame:
        """Fit the best linear approximation to how the effect varies with some covariates.

        Parameters
        ----------
        modifiers : column name, list of names, Series or DataFrame
            Covariates in ``W``, or values that are functions of them. Labels are compared with
            their first level.
        estimand : "ATE" or ("ATE", level), default="ATE"
            The effect to project.

        Returns
        -------
        DataFrame
            A row for each ``term``: ``estimate``, ``std_error``, ``ci_lower``, ``ci_upper`` and
            ``p_value``. The intercept is the effect where every other term is zero.
        """
        key = self._analysis.find(estimand, ["ATE"])
        columns = read_modifiers(self._analysis.study, modifiers, "modifiers")
        terms = project(self._analysis, key, columns)
        return estimate_table(terms.values(), term=terms)

    def effect_curve(self, modifier: Any, estimand: Any = "ATE") -> EffectCurve:
        """Estimate how the effect varies with a continuous covariate, in no set form.

        Each row's doubly robust effect is regressed on a natural cubic spline, whose number of
        knots follows the data.

        Parameters
        ----------
        modifier : column name, Series or array of shape (len(df),)
            A covariate in ``W``, or values that are a function of ``W``. Rows that lack it are
            left out, with a warning.
        estimand : "ATE" or ("ATE", level), default="ATE"
            The effect.

        Returns
        -------
        EffectCurve
            The curve, with pointwise intervals and a simultaneous band.

        Examples
        --------
        >>> import numpy as np, pandas as pd
        >>> from hapc_causal import tmle
        >>> rng = np.random.default_rng(0)
        >>> df = pd.DataFrame({"x": rng.uniform(-2, 2, 300), "a": rng.integers(2, size=300)})
        >>> df["y"] = df["a"] * df["x"] ** 2 + rng.normal(0, 0.1, 300)
        >>> curve = tmle(df, "a", "y", "x").effect_curve("x").to_frame()
        >>> np.allclose(curve["estimate"], curve["value"] ** 2, atol=0.2)
        True
        """
        analysis, study = self._analysis, self._analysis.study
        key = analysis.find(estimand, ["ATE"])
        columns = read_modifiers(study, modifier, "modifier")
        if len(columns) != 1:
            raise ValueError("modifier takes one column. For several, use result.projection.")
        column = columns[0]
        table = pd.DataFrame(fit_curve(analysis, key, column))
        dated = isinstance(column, Numbers) and column.kind == "date"
        if dated or (np.isscalar(modifier) and column.name in study.date_covariates):
            table["value"] = pd.to_datetime(table["value"], unit="D").dt.round("s")
        effect = f"Effect of {versus(study, key)} on {self._outcome()}"
        return EffectCurve(table, str(column.name), effect, analysis.level)
