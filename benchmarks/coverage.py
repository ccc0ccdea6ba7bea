"""Do the default 95% intervals cover? Real covariates, simulated outcomes, 2,000 draws each."""

from pathlib import Path

import numpy as np
import pandas as pd

import optrial
from benchmarks.common import show
from benchmarks.variance import SPILLOVER, ring

MODEL = "age + income + married + family_size + has_ira"


def coverage():
    units, rng = (
        pd.read_csv(Path(__file__).parents[1] / "data/households.csv"),
        np.random.default_rng(0),
    )
    units = units.head(200)
    units["pair"] = units["income"].rank(method="first").sub(1) // 2
    units["cluster"] = np.sort(np.append(np.arange(50), rng.integers(50, size=150)))
    shared = rng.normal(size=50)[units["cluster"]]
    units["y"] = 0.06 * units["income"] + 0.03 * units["age"] + shared + rng.normal(size=200)
    units["y"] -= units["y"].mean()
    optimised = {
        name: optrial.partition(
            units, model=MODEL, draws=2000, relaxations=[], time_limit=1, **count
        )
        for name, count in (("equal arms", {"treated": 100}), ("60 of 200", {"max_treated": 60}))
    }
    designs = {
        "complete": {"randomization": {"treated": 100}},
        "paired": {"randomization": {"blocks": "pair", "treated": 1}},
        "clustered": {"randomization": {"clusters": "cluster", "treated": 25}},
        "network": SPILLOVER | {"network": ring(200)[1]},
        **{
            f"optimised draws, {name}": {"randomization": draws}
            for name, draws in optimised.items()
        },
    }
    rows = []
    for name, design in designs.items():
        for model in ("1", MODEL):
            row = [name, "none" if model == "1" else "five"]
            for mean in (0, 1000):
                # A constant effect is the hardest case: it can leave a bound no slack.
                rehearsal = {"outcomes": [f"y + {mean + 1}", f"y + {mean}"], "draws": 2000}
                found = optrial.variance_bound(
                    units, model=model, simulate=rehearsal, **design
                ).simulation.set_index("bound")
                row.append(f"{found['coverage']['optimized']:.1%}")
            rows.append(
                [
                    *row,
                    found["width"]["optimized"] / found["width"]["aronow_samii"],
                    found["width"]["optimized"] / (2 * 1.96 * found["true_std_error"].iloc[0]),
                ]
            )
    show(
        "Coverage",
        ["design", "covariates", "mean 0", "mean 1,000", "width / Aronow–Samii's", "width / ideal"],
        rows,
    )


BENCHMARKS = [coverage]
