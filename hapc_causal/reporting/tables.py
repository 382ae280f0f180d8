"""Estimates as data frames, and data frames as text."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from hapc_causal.causal.inference import Estimate


def estimate_table(estimates: Iterable[Estimate], **labels: Iterable[object]) -> pd.DataFrame:
    """One row for each estimate, after the columns that label them."""
    numbers = pd.DataFrame(
        [(one.estimate, one.std_error, *one.ci, one.p_value) for one in estimates],
        columns=["estimate", "std_error", "ci_lower", "ci_upper", "p_value"],
    )
    return pd.DataFrame({name: list(values) for name, values in labels.items()}).join(numbers)


def headings(level: float) -> list[str]:
    return ["Estimate", "Std. error", f"{100 * level:g}% CI", "p-value"]


def cells(one: Estimate, *, tested: bool = True) -> list[str]:
    """The numbers under `headings`, rounded so that the standard error has two digits or more."""
    if np.isnan(one.estimate):
        return ["undefined", "", "", ""]
    size = one.std_error or abs(one.estimate) / 100 or 0.1
    decimals = max(0, 1 - int(np.floor(np.log10(size))))

    def number(value: float) -> str:
        return f"{value:z,.{decimals}f}" if decimals <= 8 and abs(value) < 1e12 else f"{value:.4g}"

    p_value = "<0.001" if one.p_value < 0.001 else f"{one.p_value:.3f}"
    interval = f"{number(one.ci[0])} to {number(one.ci[1])}"
    return [number(one.estimate), number(one.std_error), interval, p_value if tested else ""]
