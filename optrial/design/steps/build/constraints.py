"""The spec's criteria and constraints, as arrays."""

import itertools
import math
from typing import Any

import numpy as np

from optrial import limits
from optrial.design.core.criteria import CRITERIA
from optrial.design.core.criterion import Criterion
from optrial.design.core.problem import Inequality
from optrial.design.spec import CountConstraint, CovarianceConstraint, CriterionLimit, DesignSpec
from optrial.design.steps.build.averages import point_weights
from optrial.design.steps.build.batches import Budget
from optrial.errors import InputError, Warn
from optrial.formulas.evaluate import Evaluator
from optrial.models.regression import term_index, term_vector
from optrial.numerics.linalg import Floats
from optrial.tables.table import Table

_FAR = 1000
"""Costs that lie so many times their range from 0 are measured from the least of them."""


def criterion_of(
    spec: DesignSpec | CriterionLimit,
    key: str,
    matrix: Floats,
    terms: list[str],
    table: Table,
    warn: Warn,
) -> Criterion:
    """The criterion of a spec or a limit, for the candidates in `table` and their model
    `matrix`.
    """
    if spec.weights is not None:
        weights = point_weights(spec.weights, table, f"{key}.weights", warn)
        if not (weights @ np.abs(matrix)).any():
            raise InputError(f"`{key}.weights` must not be negative, nor all zero.")
        return Criterion.named(spec.criterion, matrix * np.sqrt(weights)[:, None])
    if spec.contrasts is None:
        return Criterion.named(spec.criterion, matrix)

    def single(given: object) -> bool:
        return not isinstance(given, list) or all(isinstance(item, float) for item in given)

    def rows(block: Any) -> Floats:
        contrasts = block if isinstance(block, list) and not single(block) else [block]
        found = np.array([term_vector(one, terms, f"{key}.contrasts") for one in contrasts])
        if not found.any(axis=1).all():
            raise InputError(f"`{key}.contrasts`: a contrast is all zero.")
        return found

    blocks = [
        rows(block) for block in ([spec.contrasts] if single(spec.contrasts) else spec.contrasts)
    ]
    if CRITERIA[spec.criterion].worst_case:
        return Criterion.minimax(spec.criterion, blocks)
    return Criterion.total(spec.criterion, np.vstack(blocks))


def sides(rule: CountConstraint | CovarianceConstraint) -> list[tuple[str, float, float]]:
    """A range as inequalities. Each has its wording, a sign, and the most that sign × value may
    be.
    """
    low, high = (rule.min, rule.max) if rule.equals is None else (rule.equals, rule.equals)
    below = [] if low is None else [(f"≥ {low:.12g}", -1.0, -low)]
    return below + ([] if high is None else [(f"≤ {high:.12g}", 1.0, high)])


def count_rules(spec: DesignSpec, points: Table, count: int, warn: Warn) -> list[Budget]:
    """Each side of each constraint, on all the runs that are still to be made.

    `points` has `count` candidates, and then the fixed runs.
    """
    evaluator = Evaluator(points, "design.constraints", warn)
    budgets = []
    for rule in spec.constraints:
        each = evaluator.numbers(rule.sum or "1", evaluator.truths(rule.where or "True"))
        name = (f"sum of {rule.sum}" if rule.sum else "runs") + (
            f" where {rule.where}" if rule.where else ""
        )
        far = 0 < _FAR * np.ptp(each) < np.abs(each).min()
        origin = float(each.min()) if far else 0.0
        each = each - origin
        for wording, sign, limit in sides(rule):
            most = limit - sign * origin * spec.runs
            left = most - sign * math.fsum(each[count:])
            rounding = 2 * limits.ROUNDING * abs(origin) * spec.runs / limits.FEASIBLE
            scale = float(np.abs(each[count:]).max(initial=max(abs(most), rounding)))
            side = Inequality(
                f"[{name}] {wording}", sign * each[:count], left, scale, sign * origin
            )
            budgets.append(Budget(side, not rule.sum, bool(rule.sum) and rule.equals is not None))
    return budgets


def covariance_rules(spec: DesignSpec, terms: list[str]) -> list[Inequality]:
    """`max_abs_covariance` and `covariance_constraints`, as linear inequalities on Σ."""
    size = len(terms)
    key = "design.covariance_constraints"
    rules = []

    def entry(row: int, column: int) -> Floats:
        form = np.zeros((size, size))
        form[row, column] = 0.5
        return form + form.T

    if (most := spec.max_abs_covariance) is not None:
        limits.require_within(
            size, 60, "parameters under `max_abs_covariance`", "Constrain single entries."
        )
        for (j, k), sign in itertools.product(itertools.combinations(range(size), 2), (1, -1)):
            rules.append(Inequality(f"max_abs_covariance {most:g}", sign * entry(j, k), most))
    for rule in spec.covariance_constraints:
        forms = [
            e.weight * entry(term_index(e.row, terms, key), term_index(e.col, terms, key))
            for e in rule.entries
        ]
        name = " + ".join(f"{e.weight:g} cov({e.row}, {e.col})" for e in rule.entries)
        rules += [
            Inequality(f"[{name}] {text}", sign * np.sum(forms, axis=0), most)
            for text, sign, most in sides(rule)
        ]
    return rules
