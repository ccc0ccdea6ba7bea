"""Write a store that holds every stage and every stored class, as a zip for tests/store/.

Run it with a release installed, once for each release that changes what is stored:

    python scripts/write_store_fixture.py tests/store/NAME.zip
    python scripts/write_store_fixture.py tests/store/NAME_rolling.zip      # a trial in two waves
"""

import contextlib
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


def main(target):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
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
