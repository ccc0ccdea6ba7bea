"""The two steps of finding an exact design on a list: a good start, and the search for a proof."""

from dataclasses import dataclass, replace

import numpy as np

from optrial import limits
from optrial.design.core.aliasing import Interactions
from optrial.design.core.certificate.tangent import ListCertificate
from optrial.design.core.engines.candidates.exchange import exchange, exchange_further
from optrial.design.core.engines.candidates.hadamard import orthogonal_start
from optrial.design.core.engines.candidates.kernel_data import flatten
from optrial.design.core.engines.candidates.large import LARGE, exchange_on_subsets, search_support
from optrial.design.core.engines.candidates.milp.covariance_bounds import (
    CovarianceBounds,
    covariance_bounds,
    require_spanning,
)
from optrial.design.core.engines.candidates.milp.formulations import (
    Formulation,
    conic,
    linear_constraints,
    mccormick,
)
from optrial.design.core.engines.candidates.ties import least_aliased
from optrial.design.core.engines.candidates.tree.approximate import approximate_design
from optrial.design.core.engines.candidates.tree.branch_and_bound import branch_and_bound
from optrial.design.core.engines.candidates.tree.two_level import TwoLevel, search_grams
from optrial.design.core.problem import DesignProblem
from optrial.design.core.proof import RefutedError
from optrial.design.core.result import Approximate, ExactDesign, Search, Start
from optrial.errors import InputError, NoSolutionError, listing
from optrial.numerics.linalg import Floats, Ints
from optrial.numerics.solvers import choose_solver
from optrial.runtime.monitor import Monitor, gap_between

_BRIEF = 5000
"""Nodes that the tree gets where another method can give the answer, but no proof to replay."""
_LAST_EXCHANGE = 0.6
"""The seconds of fruitless exchange after which a search ends, once its proof is given up."""


@dataclass(frozen=True)
class Method:
    """How to search a list: the spec's `method`, `solver` and `formulation`."""

    name: str
    solver: str
    printed: bool
    patient: bool = False
    """Whether a search that cannot end in a proof goes on until the time is up."""

    @classmethod
    def named(cls, name: str, solver: str = "auto", formulation: str = "") -> "Method":
        """From the spec's values, in which `auto` means branch and bound."""
        return cls("branch_and_bound" if name == "auto" else name, solver, formulation == "printed")


def find_start(
    problem: DesignProblem, rng: np.random.Generator, monitor: Monitor, need_feasible: bool = False
) -> Start:
    """Run the exchange and the relaxation. With `need_feasible`, fall back on a tree search."""
    white = problem.whitened
    monitor.logarithmic = problem.criterion.logarithmic
    if problem.runs == 0:
        nothing = np.zeros(problem.candidates, dtype=np.int64)
        return Start(nothing if white.value(nothing) < np.inf else None, _at_design(white, nothing))
    orthogonal = orthogonal_start(problem, rng)
    if orthogonal is not None:
        at_orthogonal = _at_design(white, orthogonal)
        if gap_between(white.value(orthogonal), at_orthogonal.bound, monitor.logarithmic) < 1e-7:
            monitor.report(white.value(orthogonal), at_orthogonal.bound)
            return Start(orthogonal, at_orthogonal)
    large = problem.candidates > LARGE
    search = exchange_on_subsets if large else exchange
    counts = search(white, rng, monitor.share(0.3 if large else 0.8), orthogonal)
    if counts is None and problem.on_counts:
        feasible = _meet_linear_constraints(white, monitor)
        if feasible is not None and not large:
            counts = exchange(white, rng, monitor.share(0.5), feasible)
    approximate = approximate_design(white, counts, rng, monitor.share(0.4))
    if large:
        counts = exchange_on_subsets(white, rng, monitor, counts, approximate)
    if counts is None and need_feasible:
        counts = require_design(
            white, branch_and_bound(white, None, rng, monitor, recorded=True), monitor
        )
    monitor.report(white.value(counts), approximate.bound)
    return Start(counts, approximate)


def _at_design(white: DesignProblem, counts: Ints) -> Approximate:
    """The bound at a design's own information."""
    terms = white.criterion.terms(white.softened_root(counts))
    worst = (terms >= terms.max() - 1e-12 * abs(terms.max())).astype(float)
    certificate = ListCertificate(counts.astype(float), worst, np.zeros(len(white.on_counts)))
    return Approximate(certificate, certificate.bound(white))


def _meet_linear_constraints(white: DesignProblem, monitor: Monitor) -> Ints | None:
    with monitor.paused():
        from optrial.numerics.mip.solve import solve_program

    if white.candidates > 10 * LARGE:
        return None
    verdict = solve_program(linear_constraints(white).program, "scip", monitor.share(0.5))
    if verdict.bound == np.inf:
        counted = replace(white, limits=(), on_covariance=())
        require_design(counted, _refutation(white, monitor), monitor)
    return None if verdict.solution is None else np.round(verdict.solution).astype(np.int64)


def require_design(problem: DesignProblem, search: Search, monitor: Monitor) -> Ints:
    """The search's counts; or an error that says whether it is proven that there are none."""
    if search.counts is not None:
        return search.counts
    blocked = bool(problem.blocks.ratio)
    rules = (
        listing(problem.constraint_names + ["the blocks' sizes"] * blocked) or "the number of runs"
    )
    larger = " Each block may need more runs." * blocked
    if search.bound == np.inf:
        raise RefutedError(
            "The design problem is infeasible: it is proven that no design which can estimate "
            f"the model meets {rules}. Loosen a constraint, or allow more runs.{larger}",
            search.proof,
        )
    cause = monitor.cause if monitor.expired else "the method is not exhaustive"
    raise NoSolutionError(
        f"No design that meets {rules} was found ({cause}), though one may exist. Raise "
        f"`time_limit` and use `method: auto`, or loosen a constraint.{larger}"
    )


def require_expressible(problem: DesignProblem, method: Method) -> None:
    """Refuse a mixed-integer program that would be unbounded or too large, or lacks its solver."""
    choose_solver(method.solver, "scip")
    require_spanning(problem.whitened.criterion, f"`method: {method.name}`")
    size = np.minimum(problem.upper, problem.runs).sum() * problem.parameters**2 / 2
    limits.require_within(size, limits.MIP_VARIABLES, "solver variables", "Use `method: auto`.")


def bound_covariance(
    problem: DesignProblem, start: Ints, solver: str, monitor: Monitor
) -> tuple[CovarianceBounds, CovarianceBounds]:
    """Covariance bounds in the user's units, and in the whitened coordinates of the MILP."""
    white = problem.whitened
    assert white.axes is not None
    alpha = white.value(start)
    shown = covariance_bounds(white, alpha, white.axes, solver, monitor)
    return shown, covariance_bounds(white, alpha, np.eye(white.parameters), solver, monitor)


def formulate(
    problem: DesignProblem, start: Ints, method: Method, low: Floats, high: Floats, monitor: Monitor
) -> Formulation:
    """The MILP. The bounds are in the user's units if it is `printed`, else whitened."""
    model = problem if method.printed else problem.whitened
    if not np.abs([low, high]).max() * max(np.abs(model.regressors).max() ** 2, 1) < 1e15:
        raise InputError(
            "`method: milp` cannot solve this problem reliably, since its numbers span too many"
            " powers of ten. Set `coded: true`, or use the default method."
        )
    return mccormick(model, low, high, start, method.printed, monitor)


def _use_the_time(
    white: DesignProblem,
    search: Search,
    approximate: Approximate,
    rng: np.random.Generator,
    monitor: Monitor,
) -> Search:
    """Go on exchanging, from fresh starts, while the gap is open."""
    best = search.counts
    bound = max(search.bound, approximate.bound)
    while bound < np.inf and not monitor.expired:
        value = white.value(best)
        if value < np.inf and gap_between(value, bound, monitor.logarithmic) <= limits.OPTIMAL_GAP:
            break
        silent = monitor.share(1.0, silent=True)
        if white.candidates > LARGE:
            best = exchange_on_subsets(white, rng, silent, best, approximate)
        else:
            best = exchange(white, rng, silent, best)
        monitor.report(white.value(best), bound)
    return replace(search, counts=best)


def _prove(
    problem: DesignProblem, start: Start, rng: np.random.Generator, monitor: Monitor
) -> tuple[Search, str]:
    """Search for a proof, and name the method that ended it.

    The tree goes first, because its proof can be replayed.
    """
    counts = start.counts
    bound = start.approximate.bound
    name = "branch_and_bound"
    if counts is not None and (form := TwoLevel.of(problem)):
        brief = monitor.share(0.3)
        first = branch_and_bound(
            problem, counts, rng, brief, bound, recorded=True, most_nodes=_BRIEF
        )
        if first.finished or first.counts is None:
            return first, name
        second = search_grams(problem, form, first.counts, monitor.share(0.6))
        if second.finished:
            return second, "information_matrices"
        counts = second.counts
        bound = max(bound, second.bound)
    # A tree that takes over the matrices' bound is not the whole proof.
    whole = bound == start.approximate.bound
    search = branch_and_bound(problem, counts, rng, monitor, bound, recorded=whole)
    if search.bound == np.inf and not search.nodes:  # the approximate design's bound sufficed
        search = _refutation(problem, monitor)
    return search, name


def _refutation(problem: DesignProblem, monitor: Monitor) -> Search:
    """For a problem known to have no design: a proof to replay, if a brief search has one."""
    proof = None
    rng = np.random.default_rng(0)
    if problem.candidates <= LARGE:
        search = branch_and_bound(problem, None, rng, monitor, recorded=True, most_nodes=_BRIEF)
        proof = search.proof if search.bound == np.inf else None
    return Search(None, np.inf, True, proof=proof)


def solve_design(
    problem: DesignProblem,
    start: Start,
    method: Method,
    rng: np.random.Generator,
    monitor: Monitor,
    milp: Formulation | None = None,
    interactions: Interactions | None = None,
) -> ExactDesign:
    """Search from `start` by `method`. `milp` comes from `formulate`."""
    white = problem.whitened
    root_bound = start.approximate.bound
    name = method.name
    scope = ""
    monitor.logarithmic = logarithmic = problem.criterion.logarithmic
    value = white.value(start.counts)
    proven = (
        value < np.inf and gap_between(value, root_bound, logarithmic) <= limits.OPTIMAL_GAP / 2
    )
    if problem.runs == 0:
        search = Search(start.counts, value, True)
        name = "evaluation"
    elif name in ("milp", "misocp") and monitor.expired:
        search = Search(start.counts, root_bound, False)
    elif name in ("milp", "misocp"):
        with monitor.paused():
            from optrial.design.core.engines.candidates.milp.mip_search import solve_formulation

        solver = choose_solver(method.solver, "scip")
        formulation = milp or conic(white, start.counts)
        search = solve_formulation(white, formulation, start.counts, solver, rng, monitor)
        name = f"{name} ({solver})"
    elif proven or name == "exchange":
        search = Search(start.counts, root_bound, True)
    elif problem.candidates > LARGE:
        search, points = search_support(white, start.counts, start.approximate, rng, monitor)
        state = "is proven best" if search.finished else "was searched for"
        scope = (
            f"The design {state} only among the {points:,} points that support the optimal "
            "approximate design or the starting design. The bound holds for all "
            f"{problem.candidates:,} candidates."
        )
    else:
        search, name = _prove(problem, start, rng, monitor)
    if method.patient and problem.runs and (name == "exchange" or scope):
        before = search.counts
        search = _use_the_time(white, search, start.approximate, rng, monitor)
        if scope and white.value(search.counts) < white.value(before):
            scope = "There are too many candidates for a proof, but the bound holds for them all."
    if monitor.outlook.needed and search.counts is not None and not search.finished and not scope:
        with monitor.alarm() as halt:
            better = exchange_further(
                white, flatten(white, halt), search.counts, rng, _LAST_EXCHANGE
            )
        search = replace(search, counts=better)
    counts = require_design(white, search, monitor)
    cut_short = monitor.expired
    if interactions and problem.runs:
        extra = Monitor(0.3 + min(monitor.time_limit / 20, 2.0), monitor.stop, monitor.announce)
        counts = least_aliased(problem, interactions, counts, rng, extra)
    value = white.value(counts)
    bound = min(max(search.bound, root_bound), value)
    monitor.report(value, bound)
    gap = gap_between(value, bound, logarithmic)
    optimal = gap <= limits.OPTIMAL_GAP
    stopped = monitor.cause if cut_short else "search complete"
    return ExactDesign(
        counts=counts,
        value=value,
        bound=bound,
        gap=gap,
        status="optimal" if optimal else "feasible",
        method=name,
        stopped="proven" if optimal else stopped,
        nodes=search.nodes,
        scope="" if optimal else scope,
        proof_seconds=None if optimal or scope else monitor.outlook.needed,
        proof=search.proof if optimal and root_bound < search.bound else None,
    )
