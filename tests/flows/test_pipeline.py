"""Features that only whole runs have."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import QUADRATIC, command, computed, households, write_spec

import optrial


def test_a_recurring_run_adds_arrivals_and_never_moves_an_earlier_unit(folder, no_plots):
    spec = {
        "name": "weekly",
        "assign": {
            "units": "u.csv",
            "id": "household",
            "model": "age + income",
            "keep_earlier": True,
        },
    }
    arms = []
    for count in (14, 22, 22):
        households(count)[::-1].to_csv("u.csv", index=False)
        done = optrial.run(spec)
        arms.append(pd.read_csv(done.out / "assignment.csv", index_col="household")["treated"])
    assert (
        arms[1][arms[0].index].equals(arms[0])
        and arms[2].equals(arms[1])
        and not computed(done.result)
    )
    households(13).to_csv("u.csv", index=False)
    with pytest.raises(optrial.InputError, match="assigned before"):
        optrial.run(spec)


def test_a_dominating_bound_can_be_handed_back_as_a_file(folder, no_plots):
    pd.DataFrame({"pair": np.arange(8) // 2}).to_csv("u.csv", index=False)
    variance = {
        "units": "u.csv",
        "randomization": {"blocks": "pair", "treated": 1},
        "diagnostics": True,
    }
    loose = optrial.run({"variance": variance | {"bound": "aronow_samii"}}, out="loose").result[
        "variance"
    ]
    tight = optrial.run(
        {"variance": variance | {"bound": "file", "bound_file": "loose/dominating_bound.parquet"}}
    ).result["variance"]
    assert (loose["admissible"], tight["admissible"]) == (False, True) and tight["diagnostics"][
        "exact"
    ]
    with pytest.raises(optrial.InputError, match="unit 0 under exposure 1"):
        optrial.run(
            {"variance": variance | {"bound": "file", "bound_file": "loose/covariance.parquet"}}
        )


def test_ids_match_across_formats_and_dropped_units_stay_out(folder, no_plots):
    units = households(21).assign(household=np.arange(100, 121))
    units.loc[4, "age"] = np.nan
    units.to_excel("u.xlsx", index=False)
    spec = {
        "assign": {
            "units": "u.xlsx",
            "id": "household",
            "model": "age",
            "missing": "drop",
            "draws": 100,
        },
        "variance": {},
    }
    given = pd.read_csv(optrial.run(spec).out / "assignment.csv")
    given.assign(household=given["household"] * 1.0, y=3 * given["treated"])[::-1].to_stata("y.dta")
    spec["variance"] = {"outcomes": "y.dta", "treatment": "treated", "outcome": "y"}
    result = optrial.run(spec).result["variance"]
    assert (result["units"], result["estimate"]) == (20, pytest.approx(3))


def test_the_milp_writes_its_bounds_and_its_model(folder):
    changes = {"criterion": "A", "max_replicates": 1, "method": "milp", "write_mps": True}
    done = optrial.run({"design": QUADRATIC | changes})
    bounds = pd.read_parquet(done.out / "covariance_bounds.parquet").set_index(
        ["source", "row", "col"]
    )
    assert bounds.loc[("semidefinite", "Intercept", "x"), "high"] == pytest.approx(
        done.result["design"]["value"] / 2
    )
    assert "ENDATA" in (done.out / "design.mps").read_text()


def test_a_sweep_shares_stages_and_survives_a_failure(folder):
    done = optrial.run(
        {
            "design": QUADRATIC,
            "sweep": {"design.runs": [2, 6], "design.method": ["auto", "exchange"]},
        }
    )
    table = pd.read_parquet(done.out / "sweep.parquet")
    assert table["error"].notna().tolist() == [True, True, False, False]
    assert table["design.value"][2:].tolist() == pytest.approx([-np.log(32)] * 2)
    members = [computed(json.loads((done.out / name / "result.json").read_text())) for name in "34"]
    assert sum("design.precompute" in member for member in members) == 1
    assert command("verify", done.id).stdout.count("design.test") == 2


def test_dask_gives_the_same_results_as_one_process(folder, no_plots):
    distributed = pytest.importorskip("distributed")
    households(30).to_csv("u.csv", index=False)
    study = {
        "assign": {"units": "u.csv", "model": "age", "max_treated": 10, "draws": 1000},
        "variance": {
            "units": "u.csv",
            "randomization": {"kind": "bernoulli", "probability": 0.5},
            "simulation_draws": 5000,
        },
    }
    sweep = {"design": QUADRATIC | {"criterion": "I"}, "sweep": {"design.runs": [4, 5, 6]}}
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, **local) as cluster:
        for spec, files in ((study, ["draws", "covariance"]), (sweep, ["sweep", "2/design"])):
            alone = optrial.run(spec, out="alone", store="one")
            shutil.rmtree("spec.ledger", ignore_errors=True)  # or its draws would be used again
            spread = optrial.run(spec, out="spread", store="two", dask=cluster.scheduler_address)
            for name in files:
                pd.testing.assert_frame_equal(
                    *(pd.read_parquet(done.out / f"{name}.parquet") for done in (alone, spread))
                )
        assert cluster.scheduler.n_tasks >= 4 + 3 + 3


def test_users_text_stays_text(folder):
    attack = "<script>alert(1)</script>"
    pd.DataFrame({"$x$": [0, 1, 2, 3], attack: [attack, "=cmd()", attack, "=cmd()"]}).to_csv(
        "p.csv", index=False
    )
    write_spec(
        "s.yaml",
        {
            "name": f"../../{attack}",
            "design": {"candidates": "p.csv", "model": f"`$x$` + `{attack}`", "runs": 4},
        },
    )
    done = optrial.run("s.yaml")
    assert done.out.resolve().parent == Path("results").resolve()
    page = (done.out / "report.html").read_text()
    assert (
        "<script" not in page
        and "&lt;script&gt;" in page
        and "http" not in page.replace("http-equiv", "")[:3000]
    )
    assert "'=cmd()" in (done.out / "run_sheet.csv").read_text()


def test_the_order_of_parameters_is_part_of_the_cache_key(folder, no_plots):
    design = {
        "factors": {"x": [0, 0.5, 1]},
        "mean": "a*exp(-b*x)",
        "runs": 4,
        "criterion": "c",
        "contrasts": [1, 0],
    }
    values = [
        optrial.run({"design": design | {"parameters": order}}).result["design"]["value"]
        for order in ({"a": 1, "b": 2}, {"b": 2, "a": 1})
    ]
    assert values[0] == pytest.approx(1 / 3) and values[1] > 10


def test_replicates_of_a_candidate_with_an_id_are_units_of_their_own(folder, no_plots):
    pd.DataFrame({"id": [1, 2, 3], "x": [0, 1, 2]}).to_csv("p.csv", index=False)
    design = {"candidates": "p.csv", "model": "x", "runs": 4, "max_replicates": 2}
    done = optrial.run({"design": design, "assign": {"model": "x"}})
    assert pd.read_csv(done.out / "assignment.csv")["id_input"].tolist() == [1, 1, 3, 3]
