"""Partitioning. The paper's methods use one core, so two of them run at a time."""

import numpy as np

from benchmarks.common import in_processes, show, timed
from optrial.assign.core.two_arms.bounds.semidefinite import semidefinite_bound
from optrial.assign.core.two_arms.problem import TwoArmProblem
from optrial.assign.core.two_arms.solve import relax, solve_two_arms
from optrial.assign.core.two_arms.tabu import compile_search
from optrial.errors import NoSolutionError
from optrial.numerics.linalg import one_blas_thread
from optrial.runtime.monitor import Monitor

METHODS = [
    "improved_row_generation",
    "row_generation",
    "conic",
    "pivotal",
    "coin_flip",
]


def sphere(units, most=None):
    """The paper's data: points on the unit sphere in 15 dimensions, and one outlier of norm 10."""
    x = np.random.default_rng(0).normal(size=(units, 15))
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    x[-1] *= 10
    return TwoArmProblem.simple(x, most=most)


def run(problem, method):
    """The value, the bound, the seconds and the history; the default also gets its usual bounds."""
    rng = np.random.default_rng(0)
    compile_search(Monitor())
    relaxations, before = timed(
        relax, problem, None if method == "auto" else [], None, rng, Monitor(30)
    )
    monitor = Monitor(60)
    try:
        found = solve_two_arms(problem, relaxations, method, "scip", rng, monitor)
    except NoSolutionError:
        return None, min(relaxations.bounds.values()), monitor.seconds, []
    return found.value, found.bound, monitor.seconds + before * (method == "auto"), monitor.history


def reached(history, value):
    return next((step.seconds for step in history if step.value >= value - 1e-9), np.inf)


SETTINGS = [(101, None), (1001, None), (101, 20), (1001, 20)]
HEADER = ["method", *(f"n = {n}" + (f", k = {k}" if k else "") for n, k in SETTINGS)]


def cell(value, bound, seconds, _):
    return f"{'none' if value is None else f'{value:.3f}'} / {bound:.3f}, {seconds:.1f} s"


def default_search():
    own, hull = (
        [run(sphere(*s), method) for s in SETTINGS] for method in ("auto", "column_generation")
    )
    rows = [
        ["auto", *(cell(*result) for result in own)],
        ["column_generation", *(cell(*result) for result in hull)],
        ["column generation reaches its final value, s", *(reached(h[3], h[0]) for h in hull)],
        [
            "the default's search reaches that value, s",
            *(reached(o[3], h[0]) for o, h in zip(own, hull, strict=True)),
        ],
    ]
    show("Tables 1 to 4, the default and column generation: value / bound, time", HEADER, rows)


def tables():
    jobs = [(sphere(*setting), method) for method in METHODS for setting in SETTINGS]
    found = iter(in_processes(run, jobs, 2))
    rows = [[method, *(cell(*next(found)[0]) for _ in SETTINGS)] for method in METHODS]
    show("Tables 1 to 4, the other methods: value / bound, time", HEADER, rows)


def _own_bound(units, most, branches=0):
    with one_blas_thread():
        bounds, seconds = timed(
            semidefinite_bound, sphere(units, most), branches, np.random.default_rng(0), Monitor()
        )
    return bounds[1], seconds


def _scs_bound(units, most):
    import cvxpy

    problem, outer = sphere(units, most), cvxpy.Variable((units, units), PSD=True)
    basis = problem.basis
    goal = cvxpy.log_det(basis.T @ cvxpy.multiply(np.eye(units) - basis @ basis.T, outer) @ basis)
    rules = [cvxpy.diag(outer) == 1] + (
        [cvxpy.sum(outer) >= (units - 2 * most) ** 2] if most else []
    )
    value, seconds = timed(
        cvxpy.Problem(cvxpy.Maximize(goal), rules).solve, solver="SCS", time_limit_secs=120
    )
    return value + problem.ceiling, seconds


def semidefinite():
    small, rows = [(101, None), (101, 20)], []
    peers = [result for result, _ in in_processes(_scs_bound, small, 2)] + [None] * 2
    for setting, peer in zip([*small, (1001, None), (1001, 20)], peers, strict=True):
        [((bound, seconds), memory)] = in_processes(_own_bound, [setting])
        branched = _own_bound(*setting, 7) if peer else None
        rows.append([setting[0], setting[1] or "none", f"{bound:.3f}", seconds, memory])
        rows[-1] += (
            [f"{peer[0]:.3f}", peer[1], round(peer[1] / seconds), f"{branched[0]:.3f}", branched[1]]
            if peer
            else [""] * 5
        )
    show(
        "The semidefinite bound",
        ["n", "budget", "bound", "s", "GB", "SCS", "s", "ratio", "7 branchings", "s"],
        rows,
    )


def _large(units, most):
    rng = np.random.default_rng(0)
    problem = TwoArmProblem.simple(
        np.column_stack([np.ones(units), rng.normal(size=(units, 19))]), most=most
    )
    compile_search(Monitor())
    monitor = Monitor(30)
    found = solve_two_arms(
        problem, relax(problem, None, None, rng, monitor.share(0.5)), "auto", "auto", rng, monitor
    )
    chance = np.mean([problem.value(problem.random(rng)) for _ in range(10)])
    soon = reached(monitor.history, chance + 0.99 * (found.bound - chance))
    return (
        f"{(found.value - chance) / (found.bound - chance):.2%}",
        soon,
        monitor.history[-1].seconds,
    )


def scale():
    settings = [(10_000, None), (30_000, None), (100_000, None), (100_000, 10_000)]
    rows = [
        [n, most or "none", *result, memory]
        for (n, most), (result, memory) in zip(
            settings, in_processes(_large, settings), strict=True
        )
    ]
    show(
        "Many units, 20 parameters",
        ["n", "budget", "gap closed", "s to 99%", "s in all", "GB"],
        rows,
    )


BENCHMARKS = [default_search, tables, semidefinite, scale]
