"""Builds the design space of a problem whose runs are points: a modelled region, or a table."""

from dataclasses import replace

import numpy as np

from optrial.design.core.blocks import Blocks
from optrial.design.core.problem import DesignProblem
from optrial.design.core.region.points import pinned, spread_points
from optrial.design.core.region.region import Region
from optrial.design.core.space import DesignSpace
from optrial.design.spec import CountConstraint
from optrial.design.steps.build.candidates import CandidateSet, bare_region
from optrial.design.steps.build.fixed_runs import KEY, joined
from optrial.errors import InputError
from optrial.formulas.model_matrix import ModelMatrix
from optrial.models.coding import coded_ranges
from optrial.models.compiler import Compiler
from optrial.models.factors import Factors
from optrial.models.regression import Regression
from optrial.numerics.linalg import Floats, Ints
from optrial.tables.table import Table

_MOST_FOR_SLOPES = 16


def fixed_points(space: CandidateSet, fixed: Table) -> Floats:
    """The fixed runs as points of the region. A setting that is a level to seven digits becomes
    that level.
    """
    assert space.compiler and space.region
    points = space.compiler.factors.points(fixed)
    for settings, levels, span in zip(
        points.T, space.region.levels, space.region.spans, strict=True
    ):
        if len(levels):
            nearest = levels[
                np.searchsorted((levels[1:] + levels[:-1]) / 2, np.nan_to_num(settings))
            ]
            settings[:] = np.where(np.abs(nearest - settings) <= 1e-7 * span, nearest, settings)
    return points


def with_begun_plots(
    space: CandidateSet, fixed: Table, blocks: Blocks, hard: list[str]
) -> CandidateSet:
    """A sample that also has points at the hard settings of the blocks that are still to fill."""
    if space.complete or not hard or not len(fixed):
        return space
    assert space.compiler and space.region
    factors = space.compiler.factors
    region = space.region
    candidates = space.candidates
    variables = np.array([factors.names.index(name) for name in hard])
    unfinished = np.isin(blocks.of[: len(fixed)], blocks.of[len(fixed) :])
    for settings in np.unique(fixed_points(space, fixed)[unfinished][:, variables], axis=0):
        allowed = (
            setting in region.levels[v]
            if len(region.levels[v])
            else region.low[v] <= setting <= region.high[v]
            for v, setting in zip(variables, settings, strict=True)
        )
        if all(allowed):
            points = spread_points(
                pinned(region, variables, settings), 100, np.random.default_rng(0)
            )
            candidates = replace(joined(candidates, factors.table(points)), name=candidates.name)
    return replace(space, candidates=candidates)


def modelled_region(
    space: CandidateSet,
    points: Table,
    models: list[tuple[Regression, ModelMatrix]],
    rules: list[tuple[CountConstraint, float, float]],
) -> Region:
    """The region with the model's rows and the constraints' costs in its expression graph.

    `models` has the design's model, and perhaps that of the main effects. Each rule has its
    sign, and the origin from which its signed costs are measured.
    """
    assert space.compiler and space.region
    compiler = space.compiler
    builder = compiler.builder
    size = space.region.size
    rows, *effects = (
        compiler.rows(spec, matrix, coded_ranges(spec, points, len(space.candidates)))
        for spec, matrix in models
    )
    costs = [
        builder.sum(
            builder.product(
                builder.constant(sign),
                compiler.expression(rule.sum or "1"),
                compiler.expression(rule.where or "True"),
            ),
            builder.constant(-origin),
        )
        for rule, sign, origin in rules
    ]
    slopes = [
        builder.derivatives(rows, variable) for variable in range(size * (size <= _MOST_FOR_SLOPES))
    ]
    nodes = {
        "rows": rows,
        "slopes": slopes,
        "costs": costs,
        "parameters": compiler.parameters,
        "effects": effects[0] if effects else [],
    }
    arrays = {name: np.array(numbers, dtype=np.int64) for name, numbers in nodes.items()}
    return replace(space.region, graph=builder.graph, **arrays)  # type: ignore[arg-type]


def on_region(
    problem: DesignProblem,
    space: CandidateSet,
    region: Region,
    fixed: Table,
    blocks: Blocks,
    hard: list[str],
    most: int,
) -> DesignProblem:
    """The problem with its runs at points of this region, in these blocks."""
    assert space.compiler
    factors = space.compiler.factors
    variables = np.array([factors.names.index(name) for name in hard], dtype=np.int64)
    within = np.delete(region.degrees[region.rows], variables, axis=1).any(axis=1)
    design_space = DesignSpace(
        region=region,
        sample=factors.points(space.candidates),
        complete=space.complete,
        is_table=False,
        fixed_points=fixed_points(space, fixed),
        hard=variables,
        plot_columns=np.flatnonzero(~within),
        max_replicates=most,
    )
    return _in_space(problem, design_space, blocks)


def on_table(
    problem: DesignProblem,
    points: Table,
    effects: Floats,
    fixed_at: Ints,
    blocks: Blocks,
    hard: list[str],
    most: int,
) -> DesignProblem:
    """The problem with its runs at rows of a table, in these blocks.

    A candidate's variables are its row and the number of its hard setting.
    """
    count = problem.candidates
    compiler = Compiler(Factors(["row", "setting"], {}))
    settings = (
        points.frame.groupby(hard).ngroup().to_numpy() if hard else np.zeros(len(points), int)
    )
    everything = np.column_stack([np.append(np.arange(count), fixed_at), settings]).astype(float)
    columns = {
        "rows": problem.regressors.T,
        "costs": np.array([rule.coefficients for rule in problem.on_counts]),
        "effects": effects[:count].T,
    }
    nodes = {
        name: np.array([compiler.builder.table(0, column) for column in matrix], dtype=np.int64)
        for name, matrix in columns.items()
    }
    sample = everything[:count]
    region = bare_region(
        compiler, sample.min(axis=0), sample.max(axis=0), list(map(np.unique, sample.T))
    )
    rows = problem.all_rows
    first = np.unique(settings, return_index=True)[1][settings]
    whole = np.flatnonzero(
        (np.abs(rows - rows[first]) <= 1e-12 * np.abs(rows).max(axis=0)).all(axis=0)
    )
    design_space = DesignSpace(
        region=replace(region, **nodes),  # type: ignore[arg-type]
        sample=sample,
        complete=True,
        is_table=True,
        fixed_points=everything[count:],
        hard=np.ones(int(bool(hard)), dtype=np.int64),
        plot_columns=whole,
        max_replicates=most,
    )
    return _in_space(problem, design_space, blocks)


def _in_space(problem: DesignProblem, space: DesignSpace, blocks: Blocks) -> DesignProblem:
    """Refuses a block that was begun at a hard setting which no allowed point has."""
    unfilled = blocks.of[len(problem.fixed) :]
    for point, block in zip(space.fixed_points[:, space.hard], blocks.of, strict=False):
        if block in unfilled and not (space.sample[:, space.hard] == point).all(axis=1).any():
            raise InputError(
                f"`{KEY}`: block {block + 1} was begun at a setting of the hard factors that the"
                " spec does not allow, so it cannot be filled. Allow it, or make that block"
                " smaller."
            )
    return replace(problem, given_space=space, given_blocks=blocks)
