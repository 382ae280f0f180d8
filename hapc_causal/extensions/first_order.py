"""Smoother bases beside the paper's steps, which shrink smooth confounding far more.

Their kernels are in `basis/`, since ``basis=`` offers them to any learner.
"""

from collections.abc import Sequence


def with_smooth_bases(bases: Sequence[str]) -> tuple[str, ...]:
    """The linear basis is the first-order one with no knots, and suits many weak confounders."""
    return tuple(dict.fromkeys([*bases, "first_order", "linear"]))
