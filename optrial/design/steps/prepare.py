"""From the `design` section and its tables to a design problem."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from optrial import limits
from optrial.design.core.problem import Criterion, DesignProblem, Inequality, Limit
from optrial.design.spec import CountConstraint, CovarianceConstraint, CriterionLimit, DesignSpec
from optrial.design.steps.candidates import candidate_table, continuous_factors, fixed_table, locate
from optrial.design.steps.regressors import model_columns, regressors, term_index, term_vector
from optrial.design.steps.rounding import Confounding, rounded_dependency
from optrial.errors import InputError, listing
from optrial.formulas.evaluate import Evaluator
from optrial.formulas.expression import parse_expression
from optrial.numerics.linalg import Floats, Ints, dependent_columns
from optrial.tables.table import Table, Warn


@dataclass(frozen=True)
class DesignLabels:
    """What turns a solution back into the user's terms."""

    terms: list[str]
    factors: list[str]
    continuous: list[str]
    fixed_at: Ints
    """The candidate at which each fixed run was made, or −1."""
    max_replicates: int


@dataclass(frozen=True)
class DesignSetup:
    problem: DesignProblem
    points: Table
    """The candidates, then the fixed runs."""
    labels: DesignLabels


def prepare_design(
    spec: DesignSpec, table: Table | None, done: Table | None, warn: Warn
) -> DesignSetup:
    candidates = candidate_table(spec, table, warn)
    factors, count = model_columns(spec, candidates), len(candidates)
    texts = [text for rule in spec.constraints for text in (rule.where, rule.sum) if text]
    names = [name for text in texts for name in parse_expression(text).names]
    needed = factors + [candidates.find(name, "design.constraints") for name in names]
    for name in needed:
        candidates.column(name, "design.candidates", warn)
    fixed = fixed_table(candidates, done, needed, warn)
    if len(fixed) > spec.runs:
        raise InputError(
            f"`design.runs` is {spec.runs}, but it includes the {len(fixed)} fixed runs. Raise it."
        )
    points = _joined(candidates, fixed)
    matrix, terms = regressors(spec, points, count, warn)
    most = min(spec.max_replicates or (spec.runs if table is None else 1), spec.runs)
    fixed_at = locate(candidates, fixed, most)
    upper = np.maximum(most - np.bincount(fixed_at[fixed_at >= 0], minlength=count), 0)
    problem = DesignProblem(
        regressors=matrix[:count],
        runs=spec.runs - len(fixed),
        criterion=_criterion(spec, "design", matrix[:count], terms, candidates, warn),
        upper=upper,
        fixed=matrix[count:],
        on_counts=tuple(_count_rules(spec, points, count, warn)),
        on_covariance=tuple(_covariance_rules(spec, terms)),
        limits=tuple(
            Limit(
                _criterion(limit, "design.limits", matrix[:count], terms, candidates, warn),
                limit.max,
            )
            for limit in spec.limits
        ),
    )
    _require_estimable(problem, terms, warn)
    if confounding := rounded_dependency(spec, points, count, matrix):
        _refuse_confounding(confounding, terms, points.name, warn)
    _warn_of_scales(spec, candidates, factors, warn)
    return DesignSetup(
        problem, points, DesignLabels(terms, factors, continuous_factors(spec), fixed_at, most)
    )


def _joined(candidates: Table, fixed: Table) -> Table:
    if not len(fixed):
        return candidates
    frame = pd.concat([candidates.frame, fixed.frame], ignore_index=True)
    frame = frame.astype({name: "str" for name in frame if frame[name].dtype == object})
    lines, name = np.append(candidates.lines, fixed.lines), f"{candidates.name} or {fixed.name}"
    return replace(candidates, frame=frame, lines=lines, name=name)


def _criterion(
    spec: DesignSpec | CriterionLimit,
    key: str,
    matrix: Floats,
    terms: list[str],
    table: Table,
    warn: Warn,
) -> Criterion:
    if spec.weights is not None:
        weights = Evaluator(table, f"{key}.weights", warn).numbers(spec.weights)
        if weights.min() < 0 or not (weights @ np.abs(matrix)).any():
            raise InputError(f"`{key}.weights` must not be negative, nor all zero.")
        return Criterion.total("I", matrix * np.sqrt(weights)[:, None])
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
    if spec.criterion == "c":
        return Criterion.total("c", np.vstack(blocks))
    if spec.criterion == "minimax":
        return Criterion.minimax("minimax", blocks)
    raise InputError(f"`{key}`: criterion {spec.criterion} takes no `contrasts`.")


def _sides(rule: CountConstraint | CovarianceConstraint) -> list[tuple[str, float, float]]:
    """As inequalities: wording, sign, and the most that sign × value may be."""
    low, high = (rule.min, rule.max) if rule.equals is None else (rule.equals, rule.equals)
    below = [] if low is None else [(f"≥ {low:g}", -1.0, -low)]
    return below + ([] if high is None else [(f"≤ {high:g}", 1.0, high)])


def _count_rules(spec: DesignSpec, points: Table, count: int, warn: Warn) -> list[Inequality]:
    evaluator, rules = Evaluator(points, "design.constraints", warn), []
    for rule in spec.constraints:
        each = evaluator.numbers(rule.sum or "1") * evaluator.truths(rule.where or "True")
        name = (f"sum of {rule.sum}" if rule.sum else "runs") + (
            f" where {rule.where}" if rule.where else ""
        )
        for wording, sign, most in _sides(rule):
            left = most - sign * math.fsum(each[count:])
            scale = float(np.abs(each[count:]).max(initial=abs(most)))
            rules.append(Inequality(f"[{name}] {wording}", sign * each[:count], left, scale))
    return rules


def _covariance_rules(spec: DesignSpec, terms: list[str]) -> list[Inequality]:
    size, key, rules = len(terms), "design.covariance_constraints", []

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
            for text, sign, most in _sides(rule)
        ]
    return rules


def _faults(rows: Floats, terms: list[str], tolerance: float = 1e-10) -> list[str]:
    return [
        (
            f"{terms[k]} is confounded with {listing(terms[p] for p in parts)}"
            if parts
            else f"{terms[k]} is always 0"
        )
        for k, parts in dependent_columns(rows, tolerance).items()
    ]


def _require_estimable(problem: DesignProblem, terms: list[str], warn: Warn) -> None:
    size, made = len(terms), len(problem.fixed)
    total, everything = problem.runs + made, np.vstack([problem.regressors, problem.fixed])
    nearly = _faults(everything, terms, 1e-7)
    if nearly and (faults := _faults(everything, terms)):
        raise InputError(
            "The candidates cannot estimate the model, however many runs are made:"
            f" {listing(faults)}. Add levels or drop those terms. A mixture needs `0 +`, and a"
            " factor far from 0 `coded: true`."
        )
    if nearly:
        warn(f"To seven digits, {listing(nearly)}. Drop those terms, or set `coded: true`.")
    if total < size:
        raise InputError(
            f"`design.runs` is {total}, but the model has {size} parameters ({listing(terms, 12)})."
            f" The number of runs is the cause: raise it to at least {size}, or drop terms."
        )
    faults = _faults(problem.fixed, terms) if made else terms
    if len(faults) > problem.runs:
        raise InputError(
            f"In the {made} fixed runs, {listing(faults)}. The number of runs is the cause: raise "
            f"`design.runs` to at least {made + len(faults)}."
        )
    if problem.upper.sum() < problem.runs:
        raise InputError(
            f"`design.runs` asks for {problem.runs} new runs, but the candidates hold only "
            f"{problem.upper.sum()}. Raise `max_replicates`, or add candidates."
        )


def _refuse_confounding(found: Confounding, terms: list[str], source: str, warn: Warn) -> None:
    fact = (
        f"within the rounding of {source}, {terms[found.term]} is confounded with"
        f" {listing(terms[part] for part in found.parts)}"
    )
    mend = "Drop that term, or add points that tell them apart. A mixture needs `0 +`."
    if found.certain:
        raise InputError(
            f"The candidates cannot estimate the model, however many runs are made: {fact}. {mend}"
            " If the values are exact, give them in units that make them whole numbers."
        )
    warn(f"If its values were rounded, the model cannot be estimated: {fact}. {mend}")


def _warn_of_scales(spec: DesignSpec, candidates: Table, factors: list[str], warn: Warn) -> None:
    numeric = candidates.frame[factors].select_dtypes("number")
    ranges = (numeric.max() - numeric.min()).loc[lambda spread: spread > 0]
    if (
        spec.criterion in ("A", "MV")
        and not spec.coded
        and len(ranges)
        and ranges.max() > 10 * ranges.min()
    ):
        warn(
            f"Criterion {spec.criterion} depends on the factors' units, and the range of"
            f" {ranges.idxmax()} is {ranges.max() / ranges.min():,.0f} times that of"
            f" {ranges.idxmin()}. Set `coded: true`, or use I or D."
        )
