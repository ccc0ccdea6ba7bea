"""Which third-party solver a bound will use. A cached run asks too, so this loads none."""

from optrial.numerics.solvers import choose_solver
from optrial.variance.spec import VarianceSpec


def with_chosen_solver(spec: VarianceSpec) -> VarianceSpec:
    """The spec with the solver that will be used, so that a cache key names it.

    `auto` stays unless it means MOSEK, since its other choices follow from the problem.
    """
    objective = spec.objective
    solver = "auto"
    needs_cvxpy = objective.operator or (objective.entrywise and objective.entrywise.p != 1)
    if spec.bound == "optimized" and (spec.solver != "auto" or needs_cvxpy):
        solver = choose_solver(spec.solver, "auto")
    return spec.model_copy(update={"solver": solver})
