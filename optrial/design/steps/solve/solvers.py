"""Which third-party solvers a design will use. A cached run asks too, so this loads none."""

from optrial.design.spec import DesignSpec
from optrial.numerics.solvers import choose_solver, keyed_solver


def with_chosen_solver(spec: DesignSpec) -> DesignSpec:
    """The spec with `solver: auto` resolved, so that a cache key names the solver that is used."""
    solver = keyed_solver(spec.solver, used=spec.method in ("milp", "misocp"))
    return spec.model_copy(update={"solver": solver})


def convex_solver(spec: DesignSpec) -> str:
    """The solver for the covariance bounds."""
    return choose_solver("mosek" if spec.solver == "mosek" else "auto", "clarabel")
