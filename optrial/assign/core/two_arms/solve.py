"""Bounds and solves a problem with two arms, by tabu search or by a method of Wang, Xie and Ryzhov
(2026), "D-optimal partitioning"."""

from collections.abc import Collection
from functools import partial

import numpy as np

from optrial import limits
from optrial.assign.core.results import Allocation, Leaf, Relaxations, concluded
from optrial.assign.core.two_arms.baselines import best_of_ten
from optrial.assign.core.two_arms.bounds.semidefinite import semidefinite_bound
from optrial.assign.core.two_arms.bounds.two_log_det import relax_shares
from optrial.assign.core.two_arms.certificates import certify_shares
from optrial.assign.core.two_arms.enumeration import enumerate_all, halves
from optrial.assign.core.two_arms.milp.column_generation import column_generation
from optrial.assign.core.two_arms.problem import TwoArmProblem
from optrial.assign.core.two_arms.quadratic import MOST_UNITS, certificate_seconds, fits_in_memory
from optrial.assign.core.two_arms.tabu import TabuSearch, compile_search, tabu_search
from optrial.errors import InfeasibleError, InputError, NoSolutionError, listing
from optrial.numerics.linalg import Bools, one_blas_thread
from optrial.numerics.solvers import choose_solver
from optrial.runtime.monitor import Monitor
from optrial.runtime.subprocesses import run_in_subprocess


def relax(
    problem: TwoArmProblem,
    wanted: Collection[str] | None,
    branches: int | None,
    rng: np.random.Generator,
    monitor: Monitor,
) -> Relaxations:
    """Upper bounds from the continuous relaxation (the paper's 7), and from the `wanted` others.

    By default that is the semidefinite relaxation, if it fits in memory.
    """
    monitor.logarithmic = True
    leaves: list[Leaf] = []
    if wanted is None:
        wanted = ["semidefinite"] if fits_in_memory(problem) else []
    elif "semidefinite" in wanted and not fits_in_memory(problem):
        raise InputError(
            f"The semidefinite relaxation is limited to {MOST_UNITS:,} units, and fewer with over "
            "115 parameters. Leave it out of `relaxations`."
        )
    with one_blas_thread(problem.matrix.size < 1e6):
        shares = relax_shares(problem, monitor.share(0.2 if wanted else 1.0), 60 if wanted else 300)
        bounds = {"two_log_determinant": certify_shares(problem, shares)}
        monitor.report(-np.inf, min(bounds.values()))
        if "semidefinite" in wanted:
            found, leaves = _semidefinite(problem, branches, rng, monitor)
            bounds |= found
        if "convex_hull" in wanted:
            bounds["convex_hull"] = column_generation(problem, "scip", rng, monitor).bound
    return Relaxations(bounds=bounds, shares=shares, leaves=leaves)


def _semidefinite(
    problem: TwoArmProblem, branches: int | None, rng: np.random.Generator, monitor: Monitor
) -> tuple[dict[str, float], list[Leaf]]:
    spare = certificate_seconds(problem)
    if not monitor.affords(spare):
        monitor.warn(
            "The D-efficiency may be understated, because there was no time for the semidefinite"
            " bound. Raise `time_limit` to compute it."
        )
        return {}, []
    if branches is None:
        branches = 0 if problem.groups > 300 or halves(problem) else 7
    plain, branched, leaves = semidefinite_bound(problem, branches, rng, monitor.sparing(spare))
    if plain == np.inf:
        return {}, []
    lower = {"semidefinite_with_branching": branched} if branched < plain else {}
    return {"semidefinite": plain} | lower, leaves


def solve_two_arms(
    problem: TwoArmProblem,
    relaxations: Relaxations,
    method: str,
    solver: str,
    rng: np.random.Generator,
    monitor: Monitor,
) -> Allocation:
    """The best assignment that `method` finds. `auto` is tabu search, and then enumeration."""
    monitor.logarithmic = True
    bounds = dict(relaxations.bounds)
    if problem.always_singular:
        raise _failure({"enumeration": -np.inf}, method, monitor)
    if method == "auto":
        method = "tabu"
        bound = min(bounds.values())
        treated = tabu_search(problem, relaxations.shares, bound, rng, monitor)
        if problem.value(treated) < bound - limits.OPTIMAL_GAP or treated is None:
            treated, complete = enumerate_all(problem, treated, bound, monitor)
            if complete:
                bounds["enumeration"] = problem.value(treated)
    elif method in ("coin_flip", "pivotal"):
        treated = best_of_ten(problem, method == "pivotal", rng, monitor)
    else:
        with one_blas_thread():
            treated, claims = _paper_method(problem, method, solver, rng, monitor)
        bounds |= _unrefuted(problem, treated, claims, rng, monitor)
    if treated is None or problem.value(treated) == -np.inf:
        raise _failure(bounds, method, monitor)
    return concluded(problem, treated, bounds, method, monitor)


def _paper_method(
    problem: TwoArmProblem, method: str, solver: str, rng: np.random.Generator, monitor: Monitor
) -> tuple[Bools | None, dict[str, float]]:
    """The assignment that one of the paper's solver-based methods finds, and its claimed bounds."""
    if "row_generation" in method and solver not in ("auto", "scip"):
        raise InputError(f"`method: {method}` needs lazy constraints. Use `solver: scip`.")
    solver = choose_solver(solver, "scip")
    if method == "column_generation":
        hull = column_generation(problem, solver, rng, monitor)
        return hull.treated, {"convex_hull": hull.bound}
    with monitor.paused():
        from optrial.assign.core.two_arms.milp.formulations import (
            MOST_PRODUCTS,
            conic,
            row_generation,
        )

    if method == "improved_row_generation":
        hull = column_generation(problem, solver, rng, monitor.share(0.5))
        work = partial(row_generation, problem, hull.mixed)
        dense = 60 < len(problem.free) <= MOST_PRODUCTS  # SCIP hears no stop during a long LP
        found = run_in_subprocess(work, monitor) if dense else work(monitor)
        treated, bound = found or (None, np.inf)
        return max(treated, hull.treated, key=problem.value), {
            "convex_hull": hull.bound,
            method: bound,
        }
    if method == "conic":
        treated, bound = conic(problem, solver, monitor)
    else:
        treated, bound = row_generation(problem, None, monitor)
    return treated, {method: bound}


def _unrefuted(
    problem: TwoArmProblem,
    treated: Bools | None,
    claims: dict[str, float],
    rng: np.random.Generator,
    monitor: Monitor,
) -> dict[str, float]:
    """The claimed bounds that a short independent search does not refute."""
    compile_search(monitor)
    if problem.with_outliers_shrunk is not problem:
        monitor.warn(
            f"The bound from {listing(claims)} was discarded: an extreme outlier takes this"
            " problem beyond that method's precision."
        )
        return {}
    start = problem.random(rng) if treated is None else treated
    with monitor.alarm() as halt:
        reached = TabuSearch(problem, halt).run(problem, start, 300, 300, 0)[0]
    for name, bound in claims.items():
        if bound < reached - limits.OPTIMAL_GAP:
            monitor.warn(f"The bound from {name} was discarded: an assignment exceeds it.")
    return {
        name: max(bound, reached)
        for name, bound in claims.items()
        if reached - limits.OPTIMAL_GAP <= bound < np.inf
    }


def _failure(bounds: dict[str, float], method: str, monitor: Monitor) -> NoSolutionError:
    goal = "assignment in which both arms can estimate the model"
    if bounds.get("enumeration") == -np.inf:
        return InfeasibleError(
            f"The assignment is infeasible: there is no {goal}. Simplify `model`, or loosen the"
            " counts."
        )
    cause = monitor.cause if monitor.expired else f"{method} gave up"
    return NoSolutionError(
        f"No {goal} was found ({cause}), though one may exist. Use `method: auto` with a higher "
        "`time_limit`, merge rare categories, or loosen the counts."
    )
