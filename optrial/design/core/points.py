"""What a design is worth when it is given as points, one for each new run.

The points come in the order of the problem's blocks. These functions allow for the blocks and the
prior, which the methods on counts in `problem.py` do not.
"""

from dataclasses import replace

import numpy as np

from optrial.design.core.problem import NEARLY, DesignProblem
from optrial.numerics.linalg import Floats, Ints, whitener

_SINGULAR = 1e-9
"""Under a prior, a whitened design is singular if a pivot of its triangular root is below this."""


def rows_at(problem: DesignProblem, points: Floats) -> Floats:
    """The model's rows: points × m, or under a prior points × nodes × responses × m."""
    if not problem.is_bayesian:
        return problem.space.region.regressors(points)
    prior = problem.prior
    if prior.table is not None:
        return prior.table[points[:, 0].astype(np.int64)]
    rows = problem.space.region.scenario_regressors(points, prior.nodes)
    return rows.reshape(len(points), *prior.fixed_rows.shape[1:])


def on_candidates(
    problem: DesignProblem, rows: Floats, costs: Floats, upper: Ints
) -> DesignProblem:
    """The whitened problem without blocks, on other candidates with these rows and costs."""
    white = problem.whitened
    assert white.axes is not None
    rules = tuple(
        replace(rule, coefficients=column, most=given.most)
        for rule, given, column in zip(white.on_counts, problem.on_counts, costs.T, strict=True)
    )
    return replace(white, regressors=rows @ white.axes, upper=upper, on_counts=rules)


def decorrelated_runs(problem: DesignProblem, rows: Floats, costs: Floats) -> DesignProblem:
    """The problem of making each of these new runs once, with rows V^(−1/2) F.

    Its only design has the information F'V⁻¹F of the runs in their blocks.
    """
    both = problem.blocks.decorrelated(np.vstack([problem.fixed, rows]))
    made = len(problem.fixed)
    once = on_candidates(problem, both[made:], costs, np.ones(len(rows), dtype=np.int64))
    assert once.axes is not None
    return replace(once, fixed=both[:made] @ once.axes)


def value_at(problem: DesignProblem, design: Floats | None, leeway: float = NEARLY) -> float:
    """The criterion in the user's units; infinite for a singular or infeasible design."""
    space = problem.space
    if design is None or not space.region.contains(design).all():
        return np.inf
    if space.has_excess_replicates(design):
        return np.inf
    return value_of_rows(problem, rows_at(problem, design), space.costs_at(design), leeway)


def value_of_rows(
    problem: DesignProblem, rows: Floats, costs: Floats, leeway: float = NEARLY
) -> float:
    """The same from the new runs' model rows and costs, wherever the runs may lie."""
    if not problem.is_bayesian:
        once = decorrelated_runs(problem, rows, costs)
        return once.value(once.upper, leeway) if np.isfinite(once.regressors).all() else np.inf
    roots = problem.prior.covariance_roots(rows)
    most, allowed = problem.budgets
    if roots is None or np.abs(roots).max() * _SINGULAR > leeway:
        return np.inf
    if (costs.sum(axis=0) > most + leeway * allowed).any():
        return np.inf
    return problem.prior.mean_value(roots, problem.criterion.starts) + problem.prior.shift


def loss_and_gradient(problem: DesignProblem, rows: Floats) -> tuple[float, Floats]:
    """log det Σ or m log tr BΣB' for new runs with these rows, and its gradient in the rows."""
    if problem.is_bayesian:
        return _prior_loss_and_gradient(problem, rows)
    both = problem.blocks.decorrelated(np.vstack([problem.fixed, rows]))
    root = whitener(both)
    criterion = problem.criterion
    loss = criterion.value(root)
    if not criterion.logarithmic:
        root = root @ (criterion.rows @ root).T * np.sqrt(problem.parameters / loss)
        loss = problem.parameters * np.log(loss)
    return loss, -2 * problem.blocks.decorrelated(both @ root @ root.T)[len(problem.fixed) :]


def _prior_loss_and_gradient(problem: DesignProblem, rows: Floats) -> tuple[float, Floats]:
    prior = problem.prior
    roots = prior.covariance_roots(rows)
    if roots is None:
        raise np.linalg.LinAlgError
    loss = prior.mean_value(roots, problem.criterion.starts)
    if not problem.criterion.logarithmic:
        roots = roots @ (prior.white_targets @ roots).mT * np.sqrt(problem.parameters / loss)
        loss = problem.parameters * np.log(loss)
    slopes = rows @ prior.whiteners @ roots @ (prior.whiteners @ roots).mT
    return loss, -2 * prior.weights[:, None, None] * slopes
