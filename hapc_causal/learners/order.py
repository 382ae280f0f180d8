"""Choosing the interaction order by cross-validation."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone

from hapc_causal.hal import spec as options
from hapc_causal.hal.spec import ORDER_RULES
from hapc_causal.learners.base import OneBasisLearner
from hapc_causal.learners.pcha import PCHARRegressor
from hapc_causal.report import plots
from hapc_causal.report.tables import Page, Printed

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class OrderSelection(Printed):
    """The ``max_degree`` that a ``rule`` chose, and the held-out ``risks`` of the orders tried."""

    max_degree: int
    risks: pd.DataFrame
    rule: str

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the held-out risk against the order, and mark the chosen one.

        Parameters
        ----------
        ax : Axes, default=None
            Where to draw; a new figure by default.

        Returns
        -------
        Axes
            The plot.
        """
        return plots.chosen_order(self.risks, self.max_degree, ax)

    def _page(self) -> Page:
        shrinkage = "Penalty" if "alpha" in self.risks else "Steps"
        rows = [
            [
                f"{order}{' (chosen)' if order == self.max_degree else ''}",
                f"{rank:,}",
                f"{amount:.3g}" if rank else "",
                f"{held_out:#.4g}",
            ]
            for order, rank, amount, held_out in self.risks.itertuples(index=False)
        ]
        return Page(
            "Choice of the interaction order",
            f"The {self.rule} rule chose order {self.max_degree}. Order 0 is the mean.",
            [[["Order", "Components", shrinkage, "Held-out risk"], *rows]],
        )


def select_interaction_order(
    X: ArrayLike,
    y: ArrayLike,
    *,
    rule: str = "forward",
    estimator: Any = None,
    sample_weight: ArrayLike | None = None,
    groups: ArrayLike | None = None,
) -> OrderSelection:
    """Choose the interaction order by held-out risk, profiled over the penalty and the rank.

    Parameters
    ----------
    X : {array-like, sparse matrix} of shape (n_samples, n_features)
        Covariates, with NaN where missing. A sparse matrix is made dense. A data frame's text
        and categorical columns are read as ``tmle`` reads them.
    y : array-like of shape (n_samples,)
        The outcome.
    rule : {"forward", "lookahead", "global"}, default="forward"
        "forward" starts at order 0, the mean, and stops at the first order that the next does
        not improve on; later orders are never computed. It can stop short when an interaction
        has no main effect. "lookahead" tries orders 0 to 2, and then every order at once if 2
        gained enough. "global" takes the best of all orders.
    estimator : PCHAR, PCHAL or gradient learner, default=None
        Sets the method, basis, folds and seed; its own ``max_degree`` is not used. Defaults to
        ``PCHARRegressor()``.
    sample_weight : array-like of shape (n_samples,), default=None
        Each row's weight in the loss.
    groups : array-like of shape (n_samples,), default=None
        Clusters to keep whole when holding rows out.

    Returns
    -------
    OrderSelection
        ``max_degree`` is the chosen order. ``risks`` is a data frame with one row per order
        tried: ``max_degree``, its best settings, and their ``risk``. Print it for that table, or
        draw it with ``plot``.

    Examples
    --------
    >>> import numpy as np
    >>> from hapc_causal import select_interaction_order
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(size=(200, 4))
    >>> selection = select_interaction_order(X, X[:, 0] + rng.normal(0, 0.05, 200))
    >>> selection.max_degree, selection.risks["max_degree"].tolist()
    (1, [0, 1, 2])
    """
    options.check_choice("rule", rule, ORDER_RULES)
    estimator = PCHARRegressor() if estimator is None else estimator
    if not isinstance(estimator, OneBasisLearner):
        raise TypeError(
            f"estimator must be a PCHAR, PCHAL or gradient learner, not {estimator!r}. "
            "A library shows its risk by order in cv_results_."
        )
    fitted = clone(estimator).set_params(max_degree=rule).fit(X, y, sample_weight, groups)
    results = fitted.cv_results_.query("not (knots or directions)")
    results = results.drop(columns=["knots", "directions", "weight"])
    risks = results.loc[results.groupby("max_degree")["risk"].idxmin()].reset_index(drop=True)
    return OrderSelection(fitted._basis_order, risks, rule)
