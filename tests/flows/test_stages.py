"""What stages declare, and that the Python functions give what the stages give."""

import dataclasses
import inspect
import tomllib
from typing import get_args

import numpy as np
import pandas as pd
import pytest
from support import ROOT, households

import optrial
from optrial.assign.spec import AssignSpec
from optrial.design.core.criterion import Criterion
from optrial.design.spec import DesignSpec
from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Output
from optrial.store.store import Store
from optrial.study.spec import SECTIONS
from optrial.tasks.registry import all_stages
from optrial.tasks.session import Session
from optrial.tasks.stage import stage
from optrial.variance import estimators
from optrial.variance.spec import VarianceSpec

ONLY_IN_A_SPEC = {
    *("write_mps", "covariance_bounds", "keep_earlier", "block_sizes", "diagnostics"),
    *("bound_file", "target_file", "outcomes", "matrices"),
}


@pytest.mark.parametrize("part", SECTIONS)
def test_every_key_belongs_to_a_stage(part):
    declared = {key for s in all_stages() if s.name.startswith(f"{part}.") for key in s.keys}
    assert declared == SECTIONS[part].model_fields.keys()


def peek(monitor: Monitor, *, spec: VarianceSpec) -> Output:
    return Output(facts={"level": spec.level})


def test_a_stage_cannot_read_a_key_that_it_did_not_declare(folder, monkeypatch):
    monkeypatch.setattr("optrial.tasks.stage.fingerprint", lambda *roots: "")
    session, spec = Session(Store.open(folder)), VarianceSpec(level=0.9)
    assert stage("a", keys=("level",))(peek)(session, spec=spec).facts == {"level": 0.9}
    with pytest.raises(AttributeError, match="level"):
        stage("b", keys=("sigma",))(peek)(session, spec=spec)


@pytest.mark.parametrize(
    ("section", "functions"),
    [
        (DesignSpec, [optrial.optimal_design, optrial.fit_runs]),
        (AssignSpec, [optrial.partition]),
        (VarianceSpec, [optrial.variance_bound, optrial.estimate_effect]),
    ],
)
def test_every_key_is_a_documented_keyword_with_the_same_default(section, functions):
    keywords = set()
    for function in functions:
        for name, keyword in inspect.signature(function).parameters.items():
            assert (
                keyword.annotation is not keyword.empty
                and f"\n        {name}: " in function.__doc__
            )
            keywords.add(name)
            if name in section.model_fields and keyword.default not in (None, keyword.empty):
                default = section.model_fields[name].get_default(call_default_factory=True)
                assert default in (keyword.default, [keyword.default]) or (
                    (default, keyword.default) == ([], ())
                )
    assert section.model_fields.keys() - keywords <= ONLY_IN_A_SPEC


def test_a_wrong_keyword_is_an_input_error_and_warnings_point_at_the_caller():
    with pytest.raises(optrial.InputError, match="Did you mean 'criterion'"):
        optrial.optimal_design([[1]], 1, criteron="A")
    with pytest.raises(optrial.InputError, match="works in a spec"):
        optrial.partition([[1], [2]], keep_earlier=True)
    with pytest.warns(UserWarning, match="constant") as caught:
        optrial.partition(pd.DataFrame({"x": [1, 1]}))
    assert caught.pop(UserWarning).filename == __file__


def test_an_unknown_criterion_or_estimator_is_an_error():
    with pytest.raises(optrial.InputError, match="no criterion 'E'"):
        Criterion.named("E", np.eye(2))
    with pytest.raises(optrial.InputError, match="no estimator 'ridge'"):
        estimators.coefficients("ridge", *np.zeros((4, 1, 2)))
    assert set(get_args(estimators.EstimatorName)) == estimators.ESTIMATORS.keys()


def same_fields(found, result):
    shared = {field.name for field in dataclasses.fields(found)} & result.keys()
    shared -= {
        "seconds",
        "treated",
        "draws",
        "simulation",
        "forecast",
        "cautions",
        "participants",
    }  # in Python these are tables
    assert len(shared) >= 5
    for name in shared:
        value = getattr(found, name)
        expected = result[name]
        numeric = isinstance(expected, float | dict | list)
        assert value == (pytest.approx(expected, rel=1e-9) if numeric else expected), name


@pytest.mark.parametrize("method", ["auto", "milp"])
def test_a_design_is_the_same_from_python_and_from_a_spec(folder, method):
    pool = households(9)
    pool.to_csv("pool.csv", index=False)
    settings = {"model": "age", "runs": 4, "criterion": "I", "method": method}
    settings["constraints"] = [{"sum": "income", "max": 150}]
    done = optrial.run({"seed": 3, "design": settings | {"candidates": "pool.csv"}})
    found = optrial.optimal_design(pool, seed=3, **settings)
    same_fields(found, done.result["design"])
    pd.testing.assert_frame_equal(found.table, pd.read_parquet(done.out / "design.parquet"))


def test_a_trial_with_dropped_units_is_the_same_from_python_and_from_a_spec(folder):
    units = households(81)
    units.loc[7, "age"] = np.nan
    units.to_csv("units.csv", index=False)
    assign = {
        "id": "household",
        "model": "age + income + family_size",
        "missing": "drop",
        "draws": 400,
        "relaxations": [],
    }
    rehearsal = {"outcomes": ["age + 1", "age"], "draws": 50}
    variance = {"model": "age", "estimator": "aipw", "simulate": rehearsal}
    with pytest.warns(UserWarning, match="left out"):
        assignment = optrial.partition(units, seed=3, **assign)
    bound = optrial.variance_bound(units, assignment, seed=3, **variance)
    outcome = units["income"] + units["family_size"] + 2 * assignment.treated
    effect = optrial.estimate_effect(bound, assignment.treated, outcome)

    assignment.table.assign(y=outcome).to_csv("outcomes.csv", index=False)
    variance |= {"outcomes": "outcomes.csv", "treatment": "treated", "outcome": "y"}
    done = optrial.run({"seed": 3, "assign": assign | {"units": "units.csv"}, "variance": variance})
    for found, part in ((assignment, "assign"), (bound, "variance"), (effect, "variance")):
        same_fields(found, done.result[part])
    pd.testing.assert_frame_equal(assignment.draws, pd.read_parquet(done.out / "draws.parquet"))
    pd.testing.assert_frame_equal(bound.simulation, pd.read_csv(done.out / "simulation.csv"))
    assert bound.units == 80


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = {
        path.parent.relative_to(ROOT).parts
        for top in ("optrial", "flows", "tasks", "conf", "data")
        for path in ROOT.glob(f"{top}/**/__init__.py")
    }
    assert set(listed) == {".".join(("optrial", *p[p[0] == "optrial" :])) for p in folders}
