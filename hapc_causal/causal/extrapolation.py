"""Holding back outcome fits that are far outside anything that was observed.

AIPW, and the sensitivity bound, use a fit as it is, so one wild prediction can be all their answer.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hapc_causal.causal.nuisance import InitialFits
from hapc_causal.study.notes import counted
from hapc_causal.study.study import Study


def hold_back(study: Study, repeats: Sequence[InitialFits]) -> tuple[list[InitialFits], list[str]]:
    """The fits, with any that overshoots the outcomes by their whole range moved to its end.

    Also returns the caution that says so, if one was moved.
    """
    low, high = np.nanmin(study.outcome), np.nanmax(study.outcome)
    held, moved = [], np.zeros(len(study.arm), dtype=bool)
    for fits in repeats:
        inside = fits.outcome.clip(low, high)
        wild = (np.abs(fits.outcome - inside) > high - low) & (high > low)
        outcome = np.where(wild, inside, fits.outcome)
        held.append(replace(fits, outcome=outcome, held_back=bool(wild.any())))
        moved |= wild.any(axis=1)
    if not moved.any():
        return held, []
    return held, [
        f"The outcome model extrapolates wildly: in {counted(int(moved.sum()), 'row')} it predicts "
        f"far outside the range of {study.outcome_name!r}. Those predictions were moved to the end "
        "of that range. Look for a stray value in a covariate, check that supplied predictions "
        "are on the outcome's scale, or choose another outcome_learner."
    ]
