"""The time of the longitudinal, exposure and mediation estimators, beside `tmle`'s.

`tmle` has as many rows, and the same covariates. Its treatment is the first period's, or whether
the exposure is above its median. Each case runs in a new process, with every core.
"""

import warnings
from functools import partial

import hapc_causal
from benchmarks import common, exposure_scenarios, longitudinal_scenarios, mediation


def longitudinal(name, n):
    scenario = longitudinal_scenarios.SCENARIOS[name]
    df = longitudinal_scenarios.simulate(scenario, n, common.FIRST_REPORTED_SEED)
    options = longitudinal_scenarios.arguments(scenario)
    options |= {"strategies": None, "times": scenario.n_periods}
    people = df[df["period"] == 1].assign(Y=df.groupby("id")["Y"].last().fillna(0).to_numpy())
    if scenario.hazards:
        people["Y"] = people["Y"] == 1
    peer = partial(hapc_causal.tmle, people, "A", "Y", options["W"] + options["L"])
    return partial(hapc_causal.longitudinal_tmle, df, **options), peer


def exposure(estimator, n):
    scenario = exposure_scenarios.SCENARIOS["threshold"]
    df, W = exposure_scenarios.draw(scenario, n, common.FIRST_REPORTED_SEED)
    options = scenario.policy if estimator == "shift_tmle" else {}
    peer = partial(hapc_causal.tmle, df.assign(A=df["A"] > df["A"].median()), "A", "Y", W)
    return partial(getattr(hapc_causal, estimator), df, "A", "Y", W, **options), peer


def mediated(name, n):
    df, M, W = mediation.draw(mediation.SCENARIOS[name], n, common.FIRST_REPORTED_SEED)
    peer = partial(hapc_causal.tmle, df, "A", "Y", W)
    return partial(hapc_causal.mediation_tmle, df, "A", M, "Y", W), peer


CASES = {
    "4_periods": (longitudinal, "feedback", 1000),
    "12_periods_10k": (longitudinal, "competing", 10_000),
    "12_periods_100k": (longitudinal, "competing", 100_000),
    "curve": (exposure, "dose_response", 1000),
    "curve_100k": (exposure, "dose_response", 100_000),
    "shift": (exposure, "shift_tmle", 1000),
    "shift_100k": (exposure, "shift_tmle", 100_000),
    "mediation": (mediated, "curved", 1000),
}


def measure(case: str) -> dict:
    warnings.simplefilter("ignore", hapc_causal.HAPCWarning)
    make, name, n = CASES[case]
    mediated("linear", 200)[1]()  # Compiles.
    ours, peer = make(name, n)
    seconds = common.median_seconds(lambda: str(ours()), budget=8)[1]
    row = {"case": case, "rows or people": n, "s": seconds, "peak GB": common.peak_gigabytes()}
    peer_seconds = common.median_seconds(lambda: str(peer()), budget=5)[1]
    return row | {"tmle, s": peer_seconds, "ratio": seconds / peer_seconds}


def main() -> None:
    parser = common.make_parser(__doc__)
    common.add_selection(parser, "--cases", CASES)
    rows = [common.in_new_process(measure, case) for case in parser.parse_args().cases]
    common.print_table("Seconds for the call and its summary", rows)


if __name__ == "__main__":
    main()
