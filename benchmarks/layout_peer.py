"""pyoptex on one layout, with its update formulas. Prints its design and its seconds."""

import json
import sys
import time

import numpy as np
from pyoptex.doe.fixed_structure import Factor
from pyoptex.doe.fixed_structure.splitk_plot import (
    Plot,
    create_parameters,
    create_splitk_plot_design,
    default_fn,
)
from pyoptex.doe.fixed_structure.splitk_plot.metric import Dopt, Iopt

problem = json.loads(sys.argv[1])
FIRST, SECOND = np.triu_indices(problem["factors"] * problem["quadratic"])


def regressors(x):
    return np.column_stack([np.ones(len(x)), x, x[:, FIRST] * x[:, SECOND]])


class ExactIopt(Iopt):
    def preinit(self, params):
        self.moments = np.array(problem["moments"])


blocks = problem["blocks"] or 1
runs, plots = Plot(level=0, size=problem["runs"] // blocks), Plot(level=1, size=blocks, ratio=1)
levels = np.linspace(-1, 1, problem["levels"])
factors = [
    Factor(f"x{k}", plots if k < problem["hard"] else runs, type="continuous", levels=levels)
    for k in range(problem["factors"])
]
metric = Dopt() if problem["criterion"] == "D" else ExactIopt()
if problem["blocks"] and not problem["hard"]:  # pyoptex learns of a stratum only from a factor
    factors.append(Factor("block", plots, type="continuous", levels=np.array([-1.0, 1.0])))
functions = default_fn(factors, metric, lambda x: regressors(x[:, : problem["factors"]]))
parameters = create_parameters(factors, functions)
np.random.seed(0)
create_splitk_plot_design(parameters, n_tries=1)  # compiles
started = time.perf_counter()
design = create_splitk_plot_design(parameters, n_tries=problem["tries"])[0]
seconds = time.perf_counter() - started
print(json.dumps([design.to_numpy()[:, : problem["factors"]].tolist(), seconds]))
