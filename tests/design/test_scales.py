"""Regions at any origin and scale, strict inequalities and guards, against closed forms."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from crossed_designs import shorten_searches
from support import warned

import optrial
from optrial.audit.verify import verify_run
from optrial.design.spec import DesignSpec
from optrial.design.steps.build.prepare import prepare_design
from optrial.design.steps.solve.verify import _meets_where
from optrial.store.runs import find_run
from optrial.store.store import Store

EPOCH = 1_700_000_000
DECAY = {"mean": "a * exp(-k * t)", "parameters": {"a": 1, "k": 0.01}}


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    shorten_searches(monkeypatch)


def span(low, high, **more):
    return {"min": low, "max": high} | more


def design(runs, factors, **settings):
    return optrial.optimal_design(runs=runs, factors=factors, **settings)


@pytest.mark.parametrize("where", ["t > 0", "not t <= 0", "0 < t < 5000", "t > 0 or t > 7"])
def test_the_bound_covers_runs_next_to_a_strict_inequality(where):
    found = design(2, {"t": span(0, 86400)}, where=where, **DECAY)
    at_0_and_100 = -2 * np.log(100 / np.e)
    assert at_0_and_100 - 0.01 < found.bound <= at_0_and_100 < found.value < at_0_and_100 + 1e-3
    assert found.table["t"].min() > 0


def test_so_does_the_bound_under_a_prior():
    prior = {"a": 1, "k": span(0.009999, 0.010001)}
    found = design(2, {"t": span(0, 8_640_000)}, where="t > 0", **DECAY | {"parameters": prior})
    assert found.bound <= -2 * np.log(100 / np.e) + 1e-6 < found.value


@pytest.mark.parametrize(("where", "corrected"), [("t > 0", True), ("t >= 1", False)])
def test_verify_names_an_earlier_editions_bound_as_corrected(
    folder, no_plots, monkeypatch, where, corrected
):
    monkeypatch.setattr("optrial.tasks.stage.EDITION", 2)
    done = optrial.run(
        {"design": {"factors": {"t": span(0, 9)}, "where": where, "model": "t", "runs": 2}}
    )
    store = Store.open(folder / ".optrial")
    said = " ".join(verify_run(store, find_run(store, done.result["run"])))
    assert ("strict inequality" in said) == corrected


def test_a_model_without_a_limit_at_a_strict_inequality_has_no_bound():
    found = design(2, {"t": span(0, 10)}, where="t > 0", model="log(t)")
    assert found.bound is None and "name the nearest setting" in found.scope


@pytest.mark.parametrize("where", [None, "t > 0"])
def test_a_hill_curve_is_proven_down_to_a_dose_of_zero(where):
    hill = {"mean": "t**h / (e**h + t**h)", "parameters": {"h": 2, "e": 10}}
    found = design(2, {"t": span(0, 100)}, where=where, **hill)
    logits = np.array([-1.0436, 1.0436])  # which maximise (u₂ − u₁)·p₁q₁·p₂q₂
    assert found.status == "optimal"
    assert found.table["t"].to_numpy() == pytest.approx(10 * np.exp(logits / 2), rel=1e-3)


@pytest.mark.parametrize(("origin", "length"), [(0, 10), (2020, 0.1), (EPOCH, 10), (-EPOCH, 10)])
@pytest.mark.parametrize("sign", ["<=", "<"])
def test_a_wall_holds_at_any_origin(origin, length, sign):
    wall = origin + length / 2
    factors = {"t": span(origin, origin + length)}
    found = design(2, factors, where=f"t {sign} {wall}", model="t", coded=True)
    # The coded runs are at −1 and 0.
    assert found.table.eval(f"t {sign} {wall}").all() and found.bound <= 0
    assert -1e-12 < found.value < 1e-4


def test_an_equation_holds_between_timestamps():
    factors = dict.fromkeys(["start", "end"], span(EPOCH, EPOCH + 10))
    found = design(3, factors, where="end - start == 3.3", model="quadratic(start)", coded=True)
    assert found.table["start"].to_numpy() - EPOCH == pytest.approx([0, 3.35, 6.7], abs=1e-2)
    assert (found.table["end"] - found.table["start"]).to_numpy() == pytest.approx(3.3, abs=1e-6)


@pytest.mark.parametrize(
    ("high", "where", "twice_the_area"),
    [
        (1e9, "x + y <= 1", 1),
        (1e9, "-1 <= x - y <= 1 and 7 <= x + y <= 9", 2),
        (1e9, "(x - 5)**2 + (y - 5)**2 <= 1", 3**1.5 / 2),
        (1, "0.7 <= (x - 0.5)**2 * 4 + (y - 0.5)**2 * 4 <= 0.700001", 0.700001 / 4 * 3**1.5 / 2),
        (1, "y <= x <= y + 1e-6", 1e-6),
    ],
)
def test_a_thin_region_gets_its_largest_triangle(high, where, twice_the_area):
    with warned(maybe=["To seven digits"]):
        found = design(3, dict.fromkeys("xy", span(0, high)), where=where, model="x + y")
    best = -2 * np.log(twice_the_area)
    assert found.bound <= best + 1e-9 and found.value == pytest.approx(best, abs=1e-3)


def test_a_wall_near_zero_holds_in_a_wide_range():
    found = design(2, {"x": span(0, 1e9)}, where="x >= 0.005", model="x")
    assert found.table["x"].min() >= 0.005 - 1e-5


@pytest.mark.parametrize("blocks", [None, {"count": 1}])
@pytest.mark.parametrize(
    ("where", "last"), [("t - 2020 <= 0.07", 2020.07), ("(t - 2020)**2 < 0.05**2", 2020.04)]
)
def test_a_level_on_a_wall_ties_with_it(where, last, blocks):
    factors = {"t": span(2020, 2020.1, step=0.01)}
    assert design(2, factors, where=where, model="t", blocks=blocks).table["t"].max() == last


def test_steps_between_timestamps_reach_the_end():
    found = design(2, {"t": span(EPOCH + 0.1, EPOCH + 0.7, step=0.1)}, model="t", coded=True)
    assert found.candidates == 7


def test_a_sum_of_timestamps_is_held_to_the_second():
    rule = {"sum": "t", "max": 4 * EPOCH + 19}
    found = design(
        4, {"t": span(EPOCH, EPOCH + 10, step=1)}, model="t", coded=True, constraints=[rule]
    )
    assert (found.table["t"] - EPOCH).tolist() == [0, 9, 10]


@pytest.mark.parametrize(("beyond", "allowed"), [(0, True), (1e-4, False)])
def test_the_recheck_sees_a_run_just_beyond_a_wall_far_from_zero(beyond, allowed):
    where = f"t <= {EPOCH + 5}"
    spec = DesignSpec(factors={"t": span(EPOCH, EPOCH + 10)}, model="t", coded=True, runs=2)
    setup = prepare_design(spec, None, None, False, print)
    setup = replace(setup, labels=replace(setup.labels, where=where))
    assert _meets_where(setup, np.array([[EPOCH + 5 + beyond]]), print) == allowed


@pytest.mark.parametrize("where", ["y > 0 and x / y < 5", "not (y == 0 or x / y >= 5)"])
@pytest.mark.parametrize("blocks", [None, {"count": 1, "variance_ratio": 0}])
def test_a_condition_guards_a_division(where, blocks):
    found = design(4, dict.fromkeys("xy", (0, 1, 2)), where=where, model="x + y", blocks=blocks)
    assert found.value == pytest.approx(-np.log(16))


def test_it_does_so_on_ranges_and_for_a_cost():
    rule = {"where": "y > 0", "sum": "1 / y", "max": 1}
    factors = dict.fromkeys("xy", span(0, 2))
    found = design(3, factors, where="y == 0 or x / y <= 1", model="x + y", constraints=[rule])
    assert found.value == pytest.approx(-np.log(16), abs=1e-5)


def test_a_sheet_shows_no_negative_zero(folder, no_plots):
    pd.DataFrame({"x": [-0.0], "y": [0.5]}).to_csv("done.csv", index=False)
    factors = {"x": span(-1, -0.0), "y": [-0.0, 0.5]}
    for x in (factors["x"], [-1, -0.0]):
        spec = {
            "factors": factors | {"x": x},
            "model": "x * y",
            "runs": 4,
            "fixed_runs": "done.csv",
        }
        out = optrial.run({"design": spec}).out
        for name in ("run_sheet.csv", "design.csv"):
            cells = pd.read_csv(out / name)[["x", "y"]].to_numpy()
            assert (cells == 0).sum() == 4 and not np.signbit(cells[cells == 0]).any()


@pytest.mark.parametrize("x", [[0, 5, 10], span(0, 10)])
def test_runs_outside_the_range_get_no_efficiency_above_one(folder, no_plots, x):
    pd.DataFrame({"x": [-5, 15]}).to_csv("done.csv", index=False)
    spec = {"factors": {"x": x}, "model": "x", "runs": 4, "fixed_runs": "done.csv"}
    done = optrial.run({"design": spec})
    efficiency = pd.read_csv(done.out / "criteria.csv", index_col="criterion")["efficiency"]
    assert np.isnan(efficiency["D"]) and not (efficiency > 1).any()
    assert "beats every design of allowed runs" in " ".join(done.result["warnings"])
