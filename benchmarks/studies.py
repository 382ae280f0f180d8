"""Default `tmle` and `mediation_tmle` on raw public studies, beside the published figures."""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pandas as pd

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

# By file: the mediator, the outcome and the covariates.
MEDIATED = {
    "jobs": (
        "job_seek",
        "depress2",
        ["depress1", "econ_hard", "sex", "age", "occp", "marital", "nonwhite", "educ", "income"],
    ),
    "framing": ("emo", "cong_mesg", ["age", "educ", "gender", "income"]),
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


def decompose(data: Path, name: str) -> dict:
    df = pd.read_csv(data / f"exposure/{name}.csv")
    result = hapc_causal.mediation_tmle(df, "treat", *MEDIATED[name])
    effects = {key: result[key] for key in ("NIE", "PNIE", "NDE", "TNDE", "ATE")}
    return {"study": name} | {
        key: "{:.3f} ({:.3f} to {:.3f})".format(one.estimate, *one.ci)
        for key, one in effects.items()
    }


def main() -> None:
    parser = common.make_parser(__doc__, data=True)
    common.add_selection(parser, "--studies", [*CASES, *MEDIATED])
    args = parser.parse_args()
    for title, run, cases in [("Raw studies", measure, CASES), ("Mediation", decompose, MEDIATED)]:
        common.print_table(title, [run(args.data, name) for name in args.studies if name in cases])


if __name__ == "__main__":
    main()
