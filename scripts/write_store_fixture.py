"""Write a store that holds every stage and every stored class, as a zip for tests/store/.

Run it with a release installed, once for each release that changes what is stored:

    python scripts/write_store_fixture.py tests/store/NAME.zip
    python scripts/write_store_fixture.py tests/store/NAME_rolling.zip      # a trial in two waves
    python scripts/write_store_fixture.py tests/store/NAME_trials.zip       # a folder with ledgers
"""

import contextlib
import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import optrial

LINE = {"factors": {"x": [-1, -0.5, 0, 0.5, 1]}, "model": "x + I(x**2)", "runs": 5}
TRIAL = {"units": "units.csv", "treatment": "z", "outcome": "y"}
PAIRS = TRIAL | {"randomization": {"blocks": "pair", "treated": 1}}
SPECS = {
    "constrained": {
        "design": LINE
        | {
            "criterion": "A",
            "method": "milp",
            "write_mps": True,
            "fixed_runs": "fixed.csv",
            "constraints": [{"sum": "x**2", "max": 3}],
            "limits": [{"criterion": "G", "max": 2}],
            "max_abs_covariance": 0.9,
        }
    },
    "no start": {
        "design": {
            "candidates": "grid.csv",
            "model": "a + b",
            "runs": 6,
            "criterion": "G",
            "covariance_constraints": [{"entries": [{"row": "a", "col": "b"}], "equals": 0}],
        }
    },
    "sweep": {"design": LINE, "sweep": {"design.runs": [2, 4]}},
    "enrolled": {
        "design": {"candidates": "units.csv", "model": "x", "runs": 12},
        "assign": {"model": "x", "treated": 6, "draws": 60, "branches": 2},
        "variance": {"model": "x", "estimator": "aipw"},
    },
    "strata": {
        "assign": {
            "units": "households.csv",
            "model": "x",
            "strata": "site",
            "treated_share": 0.3,
            "draws": 60,
        }
    },
    "network": {
        "variance": {
            "units": "units.csv",
            "network": "edges.csv",
            "randomization": {"kind": "bernoulli", "probability": 0.4},
            "contrast": ["z == 1", "z == 0 and treated_neighbors == 0"],
            "objective": {"target": 1, "schatten": {"p": 3}},
            "target_file": "identity.csv",
            "simulate": {"outcomes": ["x + 1", "x"], "draws": 50},
            "diagnostics": True,
            "outcomes": "outcomes.csv",
            "treatment": "z",
            "outcome": "y",
        }
    },
    "attrition": {"variance": PAIRS | {"outcome": "partial", "missing_outcomes": "drop"}},
    "inadmissible": {"variance": PAIRS | {"bound": "aronow_samii", "level": 0.9}},
    "given": {
        "variance": TRIAL
        | {
            "randomization": {"kind": "draws", "file": "draws.csv"},
            "bound": "file",
            "bound_file": "loose.csv",
            "variance_estimator": "horvitz_thompson",
        }
    },
}


def write_inputs():
    rng, row = np.random.default_rng(0), np.arange(16)
    units = pd.DataFrame({"id": row, "pair": row // 2, "x": rng.normal(size=16).round(2)})
    units = units.assign(z=row % 2, y=(units["x"] + row % 2 + rng.normal(size=16)).round(2))
    units.assign(partial=units["y"].where(row % 5 > 0)).to_csv("units.csv", index=False)
    units[["id", "z", "y"]].to_csv("outcomes.csv", index=False)
    units.assign(id=row // 2, site=row // 4).to_csv("households.csv", index=False)
    pd.DataFrame({"x": [0.25]}).to_csv("fixed.csv", index=False)
    pd.DataFrame({"source": row[:4], "target": row[4:8]}).to_csv("edges.csv", index=False)
    diagonal = pd.DataFrame({"row": range(32), "col": range(32)})
    diagonal.assign(value=1).to_csv("identity.csv", index=False)
    diagonal.assign(value=40).to_csv("loose.csv", index=False)
    table = np.array([row % 2, *(rng.permutation(row % 2) for _ in range(29))])
    draws = np.argwhere(np.vstack([table, 1 - table]))
    pd.DataFrame(draws, columns=["draw", "id"]).to_csv("draws.csv", index=False)
    points = np.random.default_rng(47).integers(60, size=(20, 2))
    pd.DataFrame(points, columns=["a", "b"]).to_csv("grid.csv", index=False)


ROLLING = {
    "name": "rolling",
    "assign": {"units": "arrived.csv", "id": "id", "model": "x", "keep_earlier": True, "draws": 60},
}


def write_arrivals(count):
    pd.read_csv("units.csv")[["id", "x"]].head(count).to_csv("arrived.csv", index=False)


PEOPLE = {"units": "people.csv", "treatment": "z", "outcome": "y", "simulation_draws": 100}
IN_BLOCKS = PEOPLE | {"randomization": {"blocks": "block", "treated": 2}}
DRAWN = {"units": "people.csv", "id": "id", "model": "x", "draws": 60, "relaxations": []}
AFTERWARDS = {"outcomes": "measured.csv", "treatment": "treated", "outcome": "y"}
TRIALS = {
    "complete": {"variance": PEOPLE | {"randomization": {}, "by": "site", "effect_model": "x"}},
    "dropouts": {"variance": IN_BLOCKS | {"outcome": "partial", "missing_outcomes": "drop"}},
    "subgroups": {"variance": IN_BLOCKS | {"by": "young"}},
    "shares": {
        "assign": DRAWN | {"strata": "site", "treated": {"north": 4, "south": 8}},
        "variance": AFTERWARDS
        | {"effect_model": "x", "simulate": {"outcomes": ["x + 1", "x"], "draws": 20}},
    },
    "waves": {
        "assign": DRAWN | {"units": "arrived.csv", "keep_earlier": True},
        "variance": AFTERWARDS,
    },
    "ring": {
        "variance": {
            "units": "ring.csv",
            "network": "ring_edges.csv",
            "randomization": {"kind": "draws", "file": "ring_draws.csv"},
            "contrast": ["z == 1", "z == 0 and treated_neighbors == 0"],
            "matrices": False,
            "treatment": "z",
            "outcome": "y",
        }
    },
}


def write_trial_inputs():
    rng = np.random.default_rng(1)
    row = np.arange(32)
    people = pd.DataFrame({"id": row + 100, "block": row // 4, "z": row % 2})
    people["x"] = rng.normal(size=32).round(2)
    people["site"] = np.where(row < 16, "north", "south")
    people["young"] = row % 7 > 0
    people["y"] = (people["x"] + people["block"] + rng.normal(size=32)).round(2)
    people["partial"] = people["y"].where(~people.index.isin([28, 30]))
    people.to_csv("people.csv", index=False)
    unit = np.arange(304)
    table = rng.random((60, 304)) < 0.3
    pd.DataFrame({"id": unit, "z": table[0], "y": rng.normal(size=304).round(2)}).to_csv(
        "ring.csv", index=False
    )
    pd.DataFrame({"source": unit, "target": np.roll(unit, 1)}).to_csv("ring_edges.csv", index=False)
    pd.DataFrame(np.argwhere(table), columns=["draw", "id"]).to_csv("ring_draws.csv", index=False)
    return people


def write_trials(target):
    """The whole folder, as a user has it: tables, specs, the store and the ledgers."""
    people = write_trial_inputs()
    for name, spec in TRIALS.items():
        for count in ((12, 32) if name == "waves" else (32,)) if "assign" in spec else ():
            people[["id", "x"]].head(count).to_csv("arrived.csv", index=False)
            Path(f"{name}.yaml").write_text(json.dumps({"assign": spec["assign"]}))
            done = optrial.run(f"{name}.yaml", server=False)
            arms = pd.read_csv(done.out / "assignment.csv")[["id", "treated"]]
            arms.assign(y=people["y"]).to_csv(f"{name}_measured.csv", index=False)
        Path(f"{name}.yaml").write_text(json.dumps(spec).replace("measured", f"{name}_measured"))
        optrial.run(f"{name}.yaml", server=False)
    for folder in ["results", *Path().glob("*/locks")]:
        shutil.rmtree(folder)
    shutil.make_archive(str(target.with_suffix("")), "zip")


def main(target):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        if target.stem.endswith("trials"):
            write_trials(target)
            return
        write_inputs()
        rolling = target.stem.endswith("rolling")
        for count in (8, 14) if rolling else ():
            write_arrivals(count)
            optrial.run(ROLLING, store="store", server=False)
        for name, spec in {} if rolling else SPECS.items():
            optrial.run(spec | {"name": name}, store="store", server=False)
        shutil.rmtree("store/locks")
        shutil.make_archive(str(target.with_suffix("")), "zip", "store")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
