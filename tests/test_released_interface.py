"""Whatever a release offered is still there.

``reference/interface-VERSION.json`` is `describe_interface` as it stood at that release. For the
next, add what ``python -m tests.test_released_interface`` prints.
"""

import inspect
import json
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import BaseEstimator, is_classifier

import hapc_causal as hc
from tests.helpers import TRUE_FITS, cohort, regression

PINNED = sorted((Path(__file__).parent / "reference").glob("interface-*.json"))
# Defaults that the upgrade note says have moved. Their old values can still be passed.
MOVED = {"max_degree='forward'": "max_degree='auto'", "members=(": "members='auto'"}


def parameters(function):
    return [str(p.replace(annotation=p.empty)) for p in _signature(function)]


def positional(function):
    return [p.name for p in _signature(function) if p.kind is p.POSITIONAL_OR_KEYWORD]


def _signature(function):
    return list(inspect.signature(function).parameters.values())


def describe_object(value):
    """Its public attributes, and the parameters of the methods that this package defines."""
    methods, attributes = {}, []
    for name in (name for name in dir(value) if not name.startswith("_")):
        member = inspect.getattr_static(value, name)
        if inspect.isfunction(member) and member.__module__.startswith("hapc_causal"):
            methods[name] = getattr(value, name)
        elif not callable(member) and not name.startswith("set_"):
            attributes.append(name)
    return attributes, methods


def further_results():
    """What the longitudinal, exposure and mediation estimators return, and its tables."""
    df = cohort(400, binary=True).assign(id=range(400), period=1)
    imputed = [df.assign(v=df["v"] + k * df["u"]) for k in (0, 0.1)]
    calls = [
        partial(hc.longitudinal_tmle, A="a", W="v", L="u", id="id", period="period", event="y"),
        partial(hc.dose_response, A="u", Y="y", W="v"),
        partial(hc.shift_tmle, A="u", Y="y", W="v", scale=0.9),
        partial(hc.mediation_tmle, A="a", M="u", Y="y", W="v"),
    ]
    results = [
        [call(one, learner="pchar", max_degree=1, n_folds=2) for one in imputed] for call in calls
    ]
    (strategies, _), _, _, (mediation, _) = results
    objects = [strategies.risk(), mediation.proportion_mediated()]
    objects += [one for own in results for one in (own[0], hc.pool(own), own[0].diagnostics)]
    tables = {"strategies' curves": strategies.curves()}
    for one in objects:
        for name, method in describe_object(one)[1].items():
            is_check = type(one).__name__.endswith("Diagnostics") and not name.startswith("plot")
            if is_check or name in ("to_frame", "weights_and_influence"):
                tables[f"{type(one).__name__}.{name}"] = method()
    return {type(one).__name__: one for one in objects}, tables


def describe_interface():
    X, y = regression(40)
    callables = {name: getattr(hc, name) for name in hc.__all__}
    objects = {}
    for name, value in callables.items():
        if isinstance(value, type) and issubclass(value, BaseEstimator):
            objects[name] = value().fit(X, y > 0 if is_classifier(value()) else y)
    del callables["HAPCWarning"]
    callables = {
        name: value
        for name, value in callables.items()
        if not name.endswith(("Result", "Response"))
    }

    df = cohort(200, binary=True).assign(p=0.9)
    result = hc.tmle(df, "a", "y", ["u", "v"], max_degree=1, n_folds=2)
    gappy = df.assign(y=df["y"].mask(df.index < 20))
    observed = TRUE_FITS | {"p_obs0": "p", "p_obs1": "p"}
    checks, subgroups = result.diagnostics, result.subgroups(df["u"] > 0)
    imputed = [df.assign(v=df["v"] + k * df["u"], t=np.abs(df["u"])) for k in (0, 0.1)]
    options = {"max_degree": 1, "n_folds": 2}
    pooled = hc.pool([hc.tmle(one, "a", "y", ["v"], **options) for one in imputed])
    survival, other = (
        hc.survival_tmle(one, "a", "t", "y", ["v"], times=0.5, **options) for one in imputed
    )
    pooled_survival = hc.pool([survival, other])
    objects |= {
        "CausalResult": result,
        "Estimate": result["ATE"],
        "Diagnostics": checks,
        "Subgroups": subgroups,
        "EValue": result.e_value(),
        "Sensitivity": result.sensitivity(),
        "OracleComparison": objects["PCHALibraryRegressor"].compare_with_oracle(X, y),
        "OrderSelection": hc.select_interaction_order(X, y),
        "EffectCurve": result.effect_curve("u"),
        "PooledResult": pooled,
        "PooledEstimate": pooled["ATE"],
        "SurvivalResult": survival,
        "SurvivalEstimates": survival.risk(0.5),
        "SurvivalDiagnostics": survival.diagnostics,
        "PooledSurvivalResult": pooled_survival,
        "PooledEstimates": pooled_survival.risk(0.5),
    }
    estimates = {
        "binary": result.to_frame(),
        "continuous": hc.aipw(cohort(200), "a", "y", [], predictions=TRUE_FITS).to_frame(),
        "three arms": hc.tmle(df.assign(a=df.index % 3), "a", "y", [], reference=0).to_frame(),
    }
    tables = {
        "selection": result.selection,
        "projection": result.projection("u"),
        "subgroups": subgroups.to_frame(),
        "compare": result.compare(),
        "curves": survival.curves(),
        "censoring": survival.diagnostics.censoring(),
        **{
            f"{name}.to_frame": objects[name].to_frame()
            for name in ("EffectCurve", "PooledResult", "SurvivalResult", "PooledSurvivalResult")
        },
        "OrderSelection.risks": objects["OrderSelection"].risks,
        **{name: one.cv_results_ for name, one in objects.items() if hasattr(one, "cv_results_")},
        **{
            name: method()
            for name, method in describe_object(checks)[1].items()
            if not name.startswith("plot")
        },
    }
    further, further_tables = further_results()
    objects, tables = objects | further, tables | further_tables
    attributes = {}
    for name, value in objects.items():
        attributes[name], methods = describe_object(value)
        callables |= {f"{name}.{key}": method for key, method in methods.items()}
    return {
        "at least": {
            "names": sorted(hc.__all__),
            **{f"parameters of {name}": parameters(one) for name, one in callables.items()},
            **{f"attributes of {name}": names for name, names in attributes.items()},
            **{f"columns of {name}": list(table) for name, table in tables.items()},
        },
        "first": {name: positional(one) for name, one in callables.items() if positional(one)},
        "exactly": {
            "columns of to_frame": list(result.to_frame()),
            "columns of predictions": list(
                hc.tmle(gappy, "a", "y", [], predictions=observed).predictions
            ),
            **{f"rows, {name}": table["estimand"].tolist() for name, table in estimates.items()},
        },
    }


@pytest.fixture(scope="module")
def current():
    return describe_interface()


@pytest.fixture(params=PINNED, ids=lambda path: path.stem)
def interfaces(request, current):
    return json.loads(request.param.read_text()), current


def test_this_release_is_pinned():
    assert f"interface-{hc.__version__}" in [path.stem for path in PINNED]


def as_now(name):
    return next((new for old, new in MOVED.items() if name.startswith(old)), name)


def test_no_name_parameter_default_attribute_or_column_is_gone(interfaces):
    released, current = (one["at least"] for one in interfaces)
    gone = {
        key: set(map(as_now, names)) - set(current.get(key, [])) for key, names in released.items()
    }
    assert {key: names for key, names in gone.items() if names} == {}


def test_positional_parameters_keep_their_places(interfaces):
    released, current = (one["first"] for one in interfaces)
    assert {key: current[key][: len(names)] for key, names in released.items()} == released


def test_the_default_tables_keep_their_rows_and_columns(interfaces):
    released, current = (one["exactly"] for one in interfaces)
    assert {key: current[key] for key in released} == released


if __name__ == "__main__":
    print(json.dumps(describe_interface(), indent=1))
