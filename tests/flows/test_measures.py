"""Measures of effect through the whole pipeline, from an assignment to the report."""

import json

import numpy as np
import pandas as pd
import pytest
from support import command, computed, households, traces, write_spec

import optrial

FACTORIAL = {
    "assign": {
        "units": "units.csv",
        "id": "household",
        "model": "age",
        "factorial": {"letter": ["N", "Y"], "visit": ["N", "Y"]},
        "draws": 400,
        "keep_earlier": True,
        "time_limit": 0.2,
    }
}


def test_a_factorial_goes_from_its_assignment_to_its_main_effects_and_survives_an_erasure(
    folder, no_plots
):
    households(48).to_csv("units.csv", index=False)
    units = pd.read_csv(optrial.run(write_spec("trial.yaml", FACTORIAL)).out / "assignment.csv")
    noise = np.random.default_rng(0).normal(size=48)
    units["gain"] = 3 * (units["letter"] == "Y") + noise
    outcomes = units.assign(later=units["income"] + units["gain"]).iloc[::-1]
    outcomes[["household", "letter", "visit", "later"]].to_csv("later.csv", index=False)
    analysis = {"outcomes": "later.csv", "treatment": ["letter", "visit"]}
    spec = write_spec(
        "trial.yaml", FACTORIAL | {"variance": analysis | {"outcome": "later - income"}}
    )

    done = optrial.run(spec)
    effects = pd.read_csv(done.out / "effects.csv", index_col="arm")
    cells = units.groupby("arm")["gain"].mean()
    assert list(effects.index) == ["letter", "visit", "letter:visit", "N/Y", "Y/N", "Y/Y"]
    assert effects["estimate"][:3].tolist() == pytest.approx(
        np.array([[-0.5, -0.5, 0.5, 0.5], [-0.5, 0.5, -0.5, 0.5], [1, -1, -1, 1]]) @ cells
    )
    assert effects["low"]["letter"] < 3 < effects["high"]["letter"]
    page = (done.out / "report.html").read_text("utf-8")
    assert page.index("With letter at Y instead of N, the mean of later - income") < page.index(
        'href="#assign"'
    )
    assert "Verified" in command("verify", "latest").stdout

    gone = units["household"][0]
    command("forget", spec, gone)
    counts = pd.read_csv(optrial.run(spec).out / "participants.csv", index_col="arm")
    assert counts["lost"][units["arm"][0]] == counts["lost"].sum() == 1
    assert not traces([gone], "results", ".optrial")


@pytest.fixture
def trial(folder):
    rng = np.random.default_rng(0)
    units = pd.DataFrame(
        {"id": range(40), "z": np.arange(40) % 2, "days": 1, "w": 1 + rng.random(40)}
    )
    units.to_csv("units.csv", index=False)
    followed = pd.DataFrame({"id": range(39, -1, -1), "time": rng.integers(1, 100, 40)})
    followed.assign(status=rng.choice(["dead", "alive"], 40)).to_csv("followed.csv", index=False)
    analysis = {"units": "units.csv", "outcomes": "followed.csv", "randomization": {"treated": 20}}
    analysis |= {"treatment": "z", "outcome": "time", "event": "status == 'dead'", "weights": "w"}
    return write_spec("trial.yaml", {"variance": analysis})


def test_times_get_curves_and_a_log_axis_and_a_new_horizon_recomputes_only_the_estimate(trial):
    first = optrial.run(trial)
    page = (first.out / "report.html").read_text("utf-8")
    for text in ("Kaplan–Meier curves", "on a log scale", "Who was assigned, lost and analysed"):
        assert text in page
    joined = pd.read_csv("units.csv").merge(pd.read_csv("followed.csv"))
    bound = optrial.variance_bound(joined, {"treated": 20})
    in_python = optrial.estimate_effect(bound, "z", "time", event="status == 'dead'", weights="w")
    assert first.result["variance"]["interval"] == pytest.approx(in_python.interval)
    assert pd.read_csv(first.out / "survival.csv")["survival"].tolist() == pytest.approx(
        in_python.survival["survival"].tolist()
    )
    again = optrial.run(trial, changes={"variance.horizon": 50})
    assert computed(again.result) == {"variance.estimate", "report"}


def test_an_unbounded_interval_is_delivered_as_valid_json(trial):
    changes = {"variance.event": None, "variance.received": "id in [1, 3, 4]"}
    done = optrial.run(trial, changes=changes)
    compliers = json.loads((done.out / "result.json").read_text())["variance"]["effects"][1]
    assert compliers["high"] is None and compliers["std_error"] > 0
    assert pd.read_csv(done.out / "effects.csv")["high"][1] == np.inf


def test_a_baseline_in_the_units_does_not_pass_for_a_missing_column_of_outcomes(trial):
    with pytest.raises(optrial.InputError, match=r"followed.csv has no column `days`"):
        optrial.run(trial, changes={"variance.outcome": "days"})
