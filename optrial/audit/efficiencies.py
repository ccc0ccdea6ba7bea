"""Whether the stored efficiencies under each criterion can be true.

Each is a lower limit, found against the clock, and another machine may find a lower one. That says
nothing against the first. Only a design in hand does: if a divisible design is worth w, the best is
worth at most w, which puts a ceiling on the efficiency.
"""

import numpy as np
import pandas as pd

from optrial.design.core.engines.candidates.tree.approximate import approximate_design
from optrial.design.core.problem import DesignProblem
from optrial.design.steps.build.setup import DesignSetup
from optrial.design.steps.describe.figures import named_criterion
from optrial.numerics.linalg import dependent_columns
from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact
from optrial.tasks.design.ingest import load_setup

_ROUNDING = 1 + 1e-6
_SECONDS = 5.0
"""For each divisible design. A poorer one gives a higher ceiling, which is still true."""


def efficiencies_stand(stored: pd.DataFrame, again: pd.DataFrame, model: Artifact) -> bool:
    """Whether no design refutes a `stored` efficiency. The tables agree in all other columns."""
    unconfirmed = stored["efficiency"].notna() & ~(
        stored["efficiency"] <= _ROUNDING * again["efficiency"]
    )
    if not unconfirmed.any():
        return True
    setup = load_setup(model)
    if setup.labels.priors:  # this figure is no search's, but follows from the design's own bound
        return bool(again["efficiency"][unconfirmed].isna().all())
    return all(
        row.efficiency <= _ROUNDING * _ceiling(setup, row.criterion, row.value)
        for row in stored[unconfirmed].itertuples()
    )


def _ceiling(setup: DesignSetup, name: str, value: float) -> float:
    """The most that the efficiency can be, of a design with this value of the named criterion."""
    problem = setup.problem
    # The design is a rival to itself, unless it has given runs that are no candidates.
    ceiling = 1.0 if (setup.labels.fixed_at >= 0).all() else np.inf
    if problem.blocks.ratio:
        return ceiling  # a bound for small blocks uses whole runs, and divisible ones can beat it
    criterion = named_criterion(setup, name)
    if dependent_columns(problem.regressors):
        return ceiling  # no design on the candidates alone has a value
    runs = problem.total_runs
    most = max(setup.labels.max_replicates, -(-runs // problem.candidates))
    free = DesignProblem(
        problem.regressors, runs, criterion, np.full(problem.candidates, most), problem.fixed[:0]
    )
    return min(ceiling, _against_divisible(free, value))


def _against_divisible(free: DesignProblem, value: float) -> float:
    criterion = free.criterion
    found = approximate_design(free, None, np.random.default_rng(0), Monitor(_SECONDS))
    # Whatever the search returned, these weights are a design of no more than the given runs.
    weights = np.clip(found.certificate.weights, 0, free.upper)
    root = free.covariance_root(weights * min(free.runs / weights.sum(), 1.0))
    return np.inf if root is None else criterion.efficiency(value, criterion.value(root))
