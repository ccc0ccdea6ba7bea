"""Running the coordinate or the general engine, whose designs are a point for each new run."""

import numpy as np

from optrial.design.core.certificate.region import block_types
from optrial.design.core.engines.candidates.solve import require_design
from optrial.design.core.engines.coordinate.search import PointSearch
from optrial.design.core.points import value_at
from optrial.design.core.problem import DesignProblem
from optrial.design.core.result import ExactDesign, Search
from optrial.numerics.linalg import Floats, one_blas_thread
from optrial.runtime.monitor import gap_between


def search_points(search: PointSearch, tree: bool, patient: bool) -> ExactDesign:
    """`tree` allows a proof by branch and bound. A `patient` search does not stop for stalling."""
    problem = search.problem
    monitor = search.monitor
    monitor.logarithmic = problem.criterion.logarithmic
    with one_blas_thread():
        if not problem.runs:
            search.offer(np.zeros((0, problem.space.region.size)))
            search.bound = search.value
            method = "evaluation"
        else:
            method = search.run(tree, patient)
    if search.design is None:
        require_design(problem, Search(None, search.bound, True), monitor)
    assert search.design is not None
    stopped = "proven" if search.proven else monitor.cause if monitor.expired else "search complete"
    value = value_at(problem, search.design)
    bound = min(search.bound, value)
    monitor.report(value, bound)
    return ExactDesign(
        points=search.design,
        value=value,
        bound=bound,
        gap=gap_between(value, bound, monitor.logarithmic),
        status="optimal" if search.proven else "feasible",
        method=method,
        stopped=stopped,
        certificate=search.certificate,
        by_tree=search.by_tree,
        proof_seconds=None if search.proven else monitor.outlook.needed,
    )


def with_blocks_shuffled(
    problem: DesignProblem, design: Floats, rng: np.random.Generator
) -> Floats:
    """The same design, with interchangeable blocks in a random order."""
    points = design.copy()
    for block_type in block_types(problem):
        runs = block_type.new.reshape(len(np.unique(problem.new_blocks[block_type.new])) or 1, -1)
        points[runs] = points[rng.permutation(runs)]
    return points
