"""The optimal approximate design, in which counts are relaxed to weights.

By the equivalence theorem (Kiefer and Wolfowitz 1960) it gives a bound on every exact design. The
weights are found by the vertex exchange of `kernel_steps.py`.
"""

from dataclasses import replace

import numpy as np

from optrial.design.core.certificate.tangent import ListCertificate, dual_bound_of
from optrial.design.core.engines.candidates.compiled import compile_kernels
from optrial.design.core.engines.candidates.kernel_data import (
    MULTIPLIERS,
    STATE,
    WEIGHT,
    flatten,
    root_node,
    workspace,
)
from optrial.design.core.engines.candidates.tree.kernel_node import load_node
from optrial.design.core.engines.candidates.tree.kernel_relaxation import relax
from optrial.design.core.engines.candidates.working_set import WorkingSet
from optrial.design.core.problem import DesignProblem
from optrial.design.core.result import Approximate
from optrial.numerics.linalg import Floats, Ints
from optrial.runtime.monitor import Monitor, gap_between


def approximate_design(
    problem: DesignProblem, start: Ints | None, rng: np.random.Generator, monitor: Monitor
) -> Approximate:
    """Find the optimal approximate design and its bound.

    A large problem is solved on a working set, to which the points of highest sensitivity are
    added.
    """
    white = replace(problem.whitened, limits=(), on_covariance=())
    logarithmic = white.criterion.logarithmic
    even = white.upper * white.runs / white.upper.sum()
    weights = even if start is None else start.astype(float)
    # Equal weights are optimal for many factorials, and cost one evaluation to try.
    terms = np.full(white.criterion.size, 1 / white.criterion.size)
    current = ListCertificate(even, terms, np.zeros(len(white.on_counts)))
    best = Approximate(current, dual_bound_of(white, current).bound(white))
    value = white.criterion.value(white.softened_root(even))
    solved = not white.on_counts and gap_between(value, best.bound, logarithmic) < 1e-7
    if solved or not monitor.affords(1e-9 * white.regressors.size * white.parameters):
        return replace(best, bound=best.bound + white.shift)
    compile_kernels(monitor, tree=False)
    subset = WorkingSet(white, rng, 1000)
    subset.add(np.flatnonzero(weights) if start is not None else np.zeros(0, dtype=np.int64))
    for _ in range(40):
        with monitor.alarm() as halt:
            current = _solve_subset(white, subset, replace(current, weights=weights), halt)
        weights = current.weights
        plane = dual_bound_of(white, current)
        if (bound := plane.bound(white)) > best.bound:
            best = Approximate(current, bound)
        root = white.softened_root(weights)
        close = gap_between(white.criterion.value(root), best.bound, logarithmic) < 1e-6
        if close or subset.whole or monitor.expired:
            break
        subset.keep(np.flatnonzero(weights))
        subset.add_best(plane.scores)
        subset.add_worst_terms(root)
    return replace(best, bound=best.bound + white.shift)


def _solve_subset(
    white: DesignProblem, subset: WorkingSet, start: ListCertificate, halt: Ints
) -> ListCertificate:
    part = subset.problem()
    flat = flatten(part, halt)
    size = part.criterion.size
    node = root_node(flat, start.weights[subset.candidates])
    work = workspace(flat)
    prices = slice(MULTIPLIERS + size, MULTIPLIERS + size + len(part.on_counts))
    logarithmic = part.criterion.logarithmic
    value = white.criterion.value(white.softened_root(start.weights))
    cutoff = value + white.parameters if logarithmic else 3 * value
    load_node(flat, node, work)
    reached = -np.inf
    for _ in range(20):
        before = reached
        reached = relax(flat, node, work, cutoff, 50, 1e-8)[0]
        if gap_between(reached, before, logarithmic) < 1e-8 or halt[0]:
            break
    weights = np.zeros(white.candidates)
    terms = np.zeros(white.criterion.size)
    weights[subset.candidates] = node[WEIGHT, : part.candidates]
    terms[subset.terms] = node[STATE, MULTIPLIERS : MULTIPLIERS + size]
    # The kernels divide the criterion by `scale`, and each constraint by its spread.
    spreads: Floats = np.array([np.ptp(rule.coefficients) or 1.0 for rule in part.on_counts])
    scale = white.parameters if logarithmic else cutoff
    return ListCertificate(weights, terms, node[STATE, prices] * scale / spreads)
