"""pyoptex and pydoe on a quadratic surface, each at its best setting. Prints [value, seconds]
of each."""

import itertools
import json
import sys
import time

import numpy as np
import pydoe
from pyoptex.doe.fixed_structure import (
    Factor,
    create_fixed_structure_design,
    create_parameters,
    default_fn,
)
from pyoptex.doe.fixed_structure.metric import Dopt, Iopt

levels, factors, runs = map(int, sys.argv[1:4])
criterion = sys.argv[4]
GRID = np.array(list(itertools.product(np.linspace(-1, 1, levels), repeat=factors)))
FIRST, SECOND = np.triu_indices(factors)


def regressors(x):
    return np.column_stack([np.ones(len(x)), x, x[:, FIRST] * x[:, SECOND]])


MOMENTS = regressors(GRID).T @ regressors(GRID)


def value(x):
    information = regressors(x).T @ regressors(x)
    if np.linalg.matrix_rank(information) < len(information):
        return np.inf
    return (
        -np.linalg.slogdet(information)[1]
        if criterion == "D"
        else np.trace(np.linalg.solve(information, MOMENTS))
    )


class GridIopt(Iopt):
    """Averages over the grid, not over random points."""

    def preinit(self, params):
        self.moments = MOMENTS


def with_pyoptex(tries=10):
    columns = [
        Factor(f"x{k}", type="continuous", levels=np.linspace(-1, 1, levels))
        for k in range(factors)
    ]
    functions = default_fn(columns, Dopt() if criterion == "D" else GridIopt(), regressors)
    return create_fixed_structure_design(
        create_parameters(columns, functions, runs), n_tries=tries
    )[0].to_numpy()


def with_pydoe(method, replicates):
    return pydoe.optimal_design(GRID, runs, 2, criterion, method, replicates=replicates)[0]


def measured(search, *arguments):
    started = time.perf_counter()
    return float(value(search(*arguments))), time.perf_counter() - started


np.random.seed(0)
with_pyoptex(1)  # compiles
settings = itertools.product(["detmax", "modified_fedorov"], [False, True])
pydoe_results = [measured(with_pydoe, *setting) for setting in settings]
best = min(pydoe_results, key=lambda result: (round(result[0], 6), result[1]))
print(json.dumps([measured(with_pyoptex), best]))
