"""Default `tmle` on raw public studies, in one call each, beside the published figures."""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import hapc_causal
from benchmarks import common, datasets


class Case(NamedTuple):
    load: Callable[[Path], datasets.Study]
    published: str
    estimand: str | tuple[str, str] = "ATE"
    reference: str | None = None


CASES = {
    f"nhefs_{name.lower()}": Case(
        partial(datasets.nhefs, file_format=name), "3.44 (2.41 to 4.47), by weighting"
    )
    for name in datasets.NHEFS_FILES
} | {
    "rhc": Case(datasets.rhc, "0.074, unadjusted", reference="No RHC"),
    "401k": Case(datasets.pension, "7,900 to 8,600, by DoubleML's IRM"),
    "wash": Case(datasets.wash, "0.00 (SE 0.05)", ("ATE", "Nutrition + WSH"), "Control"),
    "lalonde_psid": Case(datasets.lalonde_psid, "1,794, in the experiment", "ATT"),
}


def measure(data: Path, name: str) -> dict:
    case = CASES[name]
    study = case.load(data)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result, seconds = common.timed(hapc_causal.tmle, *study, reference=case.reference)
    for warning in caught:
        print(f"{name}: {warning.message}", file=sys.stderr)
    effect = result[case.estimand]
    return {
        "study": name,
        "rows": len(study.df),
        "estimand": case.estimand if isinstance(case.estimand, str) else ", ".join(case.estimand),
        "estimate": effect.estimate,
        "95% interval": " to ".join(map(common.format_cell, effect.ci)),
        "for comparison": case.published,
        "warns of overlap": "yes"
        if any("overlap" in str(w.message).lower() for w in caught)
        else "no",
        "seconds": seconds,
    }


def main() -> None:
    parser = common.make_parser(__doc__, data=True)
    common.add_selection(parser, "--studies", CASES)
    args = parser.parse_args()
    common.print_table("Raw studies", [measure(args.data, name) for name in args.studies])


if __name__ == "__main__":
    main()
