"""The bookkeeping behind the published figures."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks import common, coverage, designs, scenarios


def test_store_resumes_where_it_stopped(tmp_path):
    calls = []

    def measure(method, seed):
        calls.append(seed)
        return {method: {"square": seed**2}}

    store = common.Store(tmp_path, ["seed"])
    store.complete(measure, [("a", 1), ("a", 2)], jobs=1)
    store.complete(measure, [("a", 2), ("a", 3)], jobs=1)
    assert calls == [1, 2, 3]
    assert store.read("a")["square"].tolist() == [1, 4, 9]


SCRIPT = """
from functools import cache, partial
from pathlib import Path
from benchmarks import common

@cache
def power(base, exponent):
    return base**exponent

def measure(exponent, method, seed):
    return {method: {"power": power(seed, exponent)}}

if __name__ == "__main__":
    common.Store(Path(), ["seed"]).complete(partial(measure, 3), [("a", 2), ("a", 3)], jobs=2)
"""


def test_a_script_that_caches_runs_in_several_processes(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    env = os.environ | {"PYTHONPATH": str(Path(common.__file__).parents[1])}
    subprocess.run([sys.executable, "-m", "script"], cwd=tmp_path, env=env, check=True)
    assert common.Store(tmp_path, ["seed"]).read("a")["power"].tolist() == [8, 27]


def test_summary_matches_a_worked_example():
    # The true effect is 0. The oracle's third draw is not among those of tmle, so is left out.
    results = pd.DataFrame(
        {
            "method": ["tmle", "tmle", "oracle", "oracle", "oracle"],
            "seed": [0, 1, 0, 1, 2],
            "estimate": [1.0, 7.0, 2.0, -2.0, 100.0],
        }
    ).assign(scenario="skewed_null", n=500, std_error=1.0, seconds=0.0)
    results = results.assign(lower=results["estimate"] - 2, upper=results["estimate"] + 2)
    scored = coverage.score(results)
    summary = coverage.summarise(scored[scored["method"] == "tmle"])
    assert summary["bias"] == 4
    assert summary["RMSE"] == 5
    assert summary["RMSE / oracle"] == 2.5
    assert summary["SE / SD"] == pytest.approx(1 / np.sqrt(18))
    assert summary["coverage"] == "0.500 ± 0.354"


@pytest.mark.parametrize("scenario", scenarios.SCENARIOS)
def test_scenario_is_confounded_and_its_true_nuisances_remove_the_bias(scenario):
    study = scenarios.draw(scenario, 50_000, seed=0)
    A, Y, g1, q0, q1 = (study[name] for name in ["A", "Y", "g1", "q0", "q1"])
    correction = A * (Y - q1) / g1 - (1 - A) * (Y - q0) / (1 - g1)
    noise = 4 * correction.sem()
    assert abs(correction.mean()) < noise
    assert abs(Y[A == 1].mean() - Y[A == 0].mean() - (q1 - q0).mean()) > noise


@pytest.mark.parametrize("name", designs.DESIGNS)
def test_a_designs_true_nuisances_recover_its_effect(name):
    design = designs.draw(name, 5000, seed=0)
    oracle = coverage.measure_design("oracle", design, seed=0)["oracle"]
    study = designs.draw(name, 50_000, seed=1).study
    effects = study["q2" if name == "three_arms" else "q1"] - study["q0"]
    truth = np.average(effects, weights=study.get("weight"))
    assert oracle["estimate"] == pytest.approx(truth, abs=3 * oracle["std_error"])
    assert oracle["std_error"] < truth / 4


def test_a_choice_with_a_percent_sign_is_shown_in_the_help():
    parser = common.make_parser("A benchmark.")
    common.add_selection(parser, "--designs", ["5% treated"])
    assert "default: 5% treated" in " ".join(parser.format_help().split())
