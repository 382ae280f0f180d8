"""Knots that were chosen for one nuisance, lent to the other.

An estimate's bias is about the product of the errors in the outcome regression and the propensity,
so it needs both to miss the same thing. A confounder can show clearly in one and only faintly in
the other. This is the idea of Belloni, Chernozhukov and Hansen (2014), with HAL's basis functions
in the place of columns.
"""

from dataclasses import replace

from hapc_causal import _constants as constants
from hapc_causal.extensions.knots.screening import design_effects
from hapc_causal.solvers.rows import TrainingRows, class_target


def treatment_rows(rows: TrainingRows) -> TrainingRows | None:
    """The rows with their arm as the target, if its knots may be forced on the outcome's fit.

    They may not where the arm is much alike within clusters: a few terms could then pick out the
    treated clusters, and stand in for the treatment itself.
    """
    target = class_target(rows.arm, rows.n_arms)
    inflation = max(design_effects(arm[:, None], arm, rows.groups)[0] for arm in target.T)
    if rows.n_arms == 1 or inflation > constants.TREATED_BY_CLUSTER:
        return None
    return replace(rows, target=target, logistic=True, arm=0 * rows.arm, n_arms=1, offset=None)
