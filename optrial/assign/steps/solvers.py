"""Which third-party solver an assignment will use. A cached run asks too, so this loads none."""

from optrial.assign.spec import AssignSpec
from optrial.numerics.solvers import keyed_solver


def with_chosen_solver(spec: AssignSpec) -> AssignSpec:
    """The spec with `solver: auto` replaced by the solver that will run, for the cache key."""
    if "row_generation" in spec.method:  # only SCIP has lazy constraints; any other is refused
        solver: str = "scip" if spec.solver == "auto" else spec.solver
    else:
        solver = keyed_solver(spec.solver, used=spec.method in ("column_generation", "conic"))
    return spec.model_copy(update={"solver": solver})
