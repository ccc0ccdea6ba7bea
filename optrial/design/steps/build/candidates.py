"""Where runs may go: a list of candidates, or a region of which only a sample is made."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from optrial import limits
from optrial.design.core.criteria import CRITERIA
from optrial.design.core.engines.candidates.large import LARGE
from optrial.design.core.region.points import listed, spread_points
from optrial.design.core.region.region import Region
from optrial.design.spec import DesignSpec
from optrial.design.steps.build.conditions import SPREAD, sample_of, with_conditions
from optrial.design.steps.build.factors import factor_levels, grid_size, whole_grid
from optrial.design.steps.build.priors import Priors
from optrial.design.steps.build.regression import regression_of
from optrial.errors import InputError, Warn, quiet
from optrial.formulas.evaluate import Evaluator
from optrial.models.compiler import Compiler
from optrial.models.factors import Factors
from optrial.models.rows import regressors
from optrial.numerics.linalg import Floats
from optrial.tables.table import Table

_WORTH_LISTING = 200_000


@dataclass(frozen=True)
class CandidateSet:
    """The points at which runs may be made: all of them, or a sample of their region."""

    candidates: Table
    complete: bool = True
    """False if they are only a sample."""
    compiler: Compiler | None = None
    region: Region | None = None
    """For `factors`, unless a list is all that is needed. It has no model yet."""
    size: int | None = None
    """How many points a grid has that is not listed, if that is known."""
    caveat: str = ""
    """What the sample may have missed."""

    @property
    def continuous(self) -> list[str]:
        """The names of the continuous factors."""
        if self.compiler is None or self.region is None:
            return []
        return list(itertools.compress(self.compiler.factors.names, self.region.continuous))


def find_candidates(
    spec: DesignSpec, table: Table | None, needs_list: bool, warn: Warn
) -> CandidateSet:
    """The candidates that `where` keeps. A grid too large to list is sampled, like a region,
    unless the method `needs_list`.
    """
    if table is not None:
        limits.require_within(len(table), limits.CANDIDATES, "candidates", "Use a sample of them.")
        return CandidateSet(_kept(spec, table, warn))
    levels = {
        name: factor_levels(name, factor, warn) for name, factor in (spec.factors or {}).items()
    }
    size = grid_size(levels)
    continuous = any(values is None for values in levels.values())
    if not continuous and size <= LARGE and not spec.blocks:
        return CandidateSet(_kept(spec, whole_grid(spec, levels), warn))
    compiler, region = _region(spec, levels, warn)
    factors = compiler.factors
    whole = CandidateSet(factors.table(np.zeros((0, region.size))), True, compiler, region)
    if not continuous and size > limits.CANDIDATES and region.linearly_constrained.any():
        points = listed(region, 5 * _WORTH_LISTING)
        if points is not None and len(points) <= _WORTH_LISTING:
            return replace(whole, candidates=_kept(spec, factors.table(points), warn))
    if continuous or size > LARGE:
        points, caveat = sample_of(compiler, region, spec.where, _wanted(spec, region, factors))
        sample = factors.table(points)
        must_list = (
            not continuous
            and size <= limits.CANDIDATES
            and (not len(sample) or caveat or _better_listed(spec, sample, size))
        )
        if not needs_list and not must_list:
            if not len(sample):
                raise InputError(
                    f"`design.where`: no point within the factors' ranges was found that satisfies"
                    f" `{spec.where}`. Loosen it. An equation on continuous factors must be linear."
                )
            known = None if continuous or spec.where else size
            if caveat:
                warn(f"`design.where`: {caveat}")
            return CandidateSet(sample, False, compiler, region, known, caveat)
    return replace(whole, candidates=_kept(spec, whole_grid(spec, levels), warn))


def _wanted(spec: DesignSpec, region: Region, factors: Factors) -> list[str]:
    """Conditions that a constraint may need some runs to meet: being among the runs that it counts
    or among the others, and costing no more than a whole budget."""
    if not spec.constraints:
        return []
    points = spread_points(region, 100, np.random.default_rng(0))
    trial = Evaluator(factors.table(points), "design.constraints", quiet)
    conditions = []
    for rule in spec.constraints:
        trial.numbers(rule.sum or "1", trial.truths(rule.where or "True"))  # for its errors
        if rule.where:
            conditions += [rule.where, f"not ({rule.where})"]
        if rule.sum and (most := rule.equals if rule.max is None else rule.max) is not None:
            conditions.append(f"({rule.where or True}) and ({rule.sum}) <= {most!r}")
    return conditions


def _better_listed(spec: DesignSpec, sample: Table, size: int) -> bool:
    """Whether to list a large grid whole. A list gives the tighter bound, and a region the
    better search.
    """
    if Priors.of(spec.parameters).uncertain or len(regression_of(spec).means) > 1:
        return False
    parameters = len(regressors(regression_of(spec), sample, len(sample), quiet).terms)
    if size * parameters > limits.MODEL_CELLS or (spec.blocks and not spec.where):
        return False
    special = (spec.where, spec.weights, spec.mean, spec.parameters, spec.constraints)
    rules = (spec.limits, spec.covariance_constraints, spec.max_abs_covariance is not None)
    definition = CRITERIA[spec.criterion]
    plain = not (definition.worst_case or definition.of_contrasts or any(special) or any(rules))
    return (
        not plain
        or len(sample.frame.columns) < 6
        or (spec.runs > 4 * parameters and size < 500_000)
    )


def _kept(spec: DesignSpec, table: Table, warn: Warn) -> Table:
    if spec.where is None:
        return table
    kept = Evaluator(table, "design.where", warn).truths(spec.where)
    if not kept.any():
        raise InputError(f"`design.where`: no candidate satisfies `{spec.where}`. Loosen it.")
    return table.rows(kept)


def bare_region(compiler: Compiler, low: Floats, high: Floats, levels: list[Floats]) -> Region:
    """The box between these ends, without a model or any condition."""
    none = np.zeros(0, dtype=np.int64)
    conditions = np.zeros((0, len(low) + 1))
    return Region(
        low=low,
        high=high,
        levels=tuple(levels),
        inequalities=conditions,
        equations=conditions,
        graph=compiler.builder.graph,
        rows=none,
        slopes=none,
        costs=none,
        effects=none,
        inside=compiler.builder.one,
        nonlinear_inequalities=none,
    )


def _region(
    spec: DesignSpec, given: dict[str, pd.Series | None], warn: Warn
) -> tuple[Compiler, Region]:
    labels = {
        n: values.tolist()
        for n, values in given.items()
        if values is not None and values.dtype.kind != "f"
    }
    compiler = Compiler(Factors(list(given), labels))
    levels = []
    ends = []
    for (name, values), factor in zip(given.items(), (spec.factors or {}).values(), strict=True):
        settings = [] if values is None else range(len(values)) if name in labels else values
        levels.append(np.sort(np.array(settings, dtype=float)))
        ends.append([factor.min, factor.max] if values is None else levels[-1][[0, -1]])
    low, high = np.array(ends, dtype=float).T.copy()
    box = bare_region(compiler, low, high, levels)
    if spec.where is None:
        return compiler, box
    trial = compiler.factors.table(spread_points(box, SPREAD, np.random.default_rng(0)))
    Evaluator(trial, "design.where", warn).truths(spec.where)  # for its errors and warnings
    return compiler, with_conditions(compiler, box, list(compiler.conditions(spec.where)))
