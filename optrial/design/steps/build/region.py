"""Giving a region its model, and a design problem its layout."""

from dataclasses import replace

import numpy as np

from optrial.design.core.blocks import Blocks
from optrial.design.core.problem import DesignProblem
from optrial.design.core.region.points import pinned, spread_points
from optrial.design.core.region.region import Region
from optrial.design.core.space import Layout
from optrial.design.spec import CountConstraint
from optrial.design.steps.build.candidates import Space, bare_region
from optrial.design.steps.build.fixed_runs import KEY, joined
from optrial.errors import InputError
from optrial.formulas.model_matrix import ModelMatrix
from optrial.models.compiler import Compiler
from optrial.models.factors import Factors
from optrial.models.rows import Regression, coded_ranges
from optrial.numerics.linalg import Floats, Ints
from optrial.tables.table import Table

_MOST_FOR_SLOPES = 16


def fixed_points(space: Space, fixed: Table) -> Floats:
    """Settings that are a level to seven digits become that level."""
    assert space.compiler and space.region
    points = space.compiler.factors.points(fixed)
    for own, levels, span in zip(points.T, space.region.levels, space.region.spans, strict=True):
        if len(levels):
            nearest = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, np.nan_to_num(own))]
            own[:] = np.where(np.abs(nearest - own) <= 1e-7 * span, nearest, own)
    return points


def with_begun_plots(space: Space, fixed: Table, blocks: Blocks, hard: list[str]) -> Space:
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
    space: Space,
    points: Table,
    models: list[tuple[Regression, ModelMatrix]],
    rules: list[tuple[CountConstraint, float, float]],
) -> Region:
    """`models` has the design's, and perhaps that of the main effects. Each rule has its sign, and
    the origin from which its signed costs are measured."""
    assert space.compiler and space.region
    compiler = space.compiler
    builder = space.compiler.builder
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
    arrays = {name: np.array(own, dtype=np.int64) for name, own in nodes.items()}
    return replace(space.region, tape=builder.graph, **arrays)  # type: ignore[arg-type]


def region_layout(
    problem: DesignProblem,
    space: Space,
    region: Region,
    fixed: Table,
    blocks: Blocks,
    hard: list[str],
    most: int,
) -> Layout:
    assert space.compiler
    factors = space.compiler.factors
    variables = np.array([factors.names.index(name) for name in hard], dtype=np.int64)
    within = np.delete(region.degrees[region.rows], variables, axis=1).any(axis=1)
    sample = factors.points(space.candidates)
    made = fixed_points(space, fixed)
    layout = Layout(
        problem,
        region,
        sample,
        space.complete,
        False,
        made,
        blocks,
        variables,
        np.flatnonzero(~within),
        most,
    )
    return _with_room(layout)


def table_layout(
    problem: DesignProblem,
    points: Table,
    effects: Floats,
    fixed_at: Ints,
    blocks: Blocks,
    hard: list[str],
    most: int,
) -> Layout:
    """A candidate's variables are its row and the number of its hard setting."""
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
        name: np.array([compiler.builder.table(0, column) for column in own], dtype=np.int64)
        for name, own in columns.items()
    }
    sample = everything[:count]
    region = bare_region(
        compiler, sample.min(axis=0), sample.max(axis=0), list(map(np.unique, sample.T))
    )
    rows = np.vstack([problem.regressors, problem.fixed])
    first = np.unique(settings, return_index=True)[1][settings]
    whole = np.flatnonzero(
        (np.abs(rows - rows[first]) <= 1e-12 * np.abs(rows).max(axis=0)).all(axis=0)
    )
    variables = np.ones(int(bool(hard)), dtype=np.int64)
    region = replace(region, **nodes)  # type: ignore[arg-type]
    return _with_room(
        Layout(
            problem, region, sample, True, True, everything[count:], blocks, variables, whole, most
        )
    )


def _with_room(layout: Layout) -> Layout:
    for point, block in zip(layout.made[:, layout.hard], layout.blocks.of, strict=False):
        if (
            block in layout.new_blocks
            and not (layout.sample[:, layout.hard] == point).all(axis=1).any()
        ):
            raise InputError(
                f"`{KEY}`: block {block + 1} was begun at a setting of the hard factors that the"
                " spec does not allow, so it cannot be filled. Allow it, or make that block"
                " smaller."
            )
    return layout
