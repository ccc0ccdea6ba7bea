"""Restricts a region to where its conditions hold, and samples every part of what is left."""

import itertools
from dataclasses import replace

import numpy as np

from optrial.design.core.region.extent import FEW_LEVELS, is_empty, narrowed
from optrial.design.core.region.points import grid_points, pinned, spread_points
from optrial.design.core.region.projection import projected
from optrial.design.core.region.region import Region
from optrial.errors import listing
from optrial.models.compiler import Compiler, Condition
from optrial.models.graph import TIED
from optrial.numerics.linalg import Bools, Floats

SPREAD = 3000
_GRID = 10_300
_MOST_ALTERNATIVES = 64
_FEW_POINTS = 300
"""A part of the region with fewer points in the sample gets a sample of its own."""
_STRICTLY = 1e-7
"""The share of its range by which a continuous factor stays clear of a strict inequality."""


def with_conditions(compiler: Compiler, box: Region, conditions: list[Condition]) -> Region:
    """The part of `box` in which all the conditions hold, with its ranges narrowed to fit."""
    builder = compiler.builder
    inequalities = []
    equations = []
    are_strict = []
    others = [box.inside]
    margins = box.nonlinear_inequalities.tolist()
    degrees = builder.graph.degrees(np.ones((1, box.size), dtype=bool))[:, 0]
    for holds, margin, equality, strict in conditions:
        if margin is None or degrees[margin] != 1:
            others.append(holds)
            margins += [] if margin is None or equality else [margin]
            continue
        nodes = [builder.derivatives([margin], variable)[0] for variable in range(box.size)]
        row = builder.graph.values([*nodes, margin], np.zeros((1, box.size)))[0]
        row[-1] *= -1
        if not row[:-1].any():
            others.append(holds)
        elif equality:
            equations.append(row)
        else:
            inequalities.append(row)
            are_strict.append(strict)
    inside = builder.product(*others)
    closed = replace(
        box,
        inequalities=np.vstack([box.inequalities, *inequalities]),
        equations=np.vstack([box.equations, *equations]),
        graph=builder.graph,
        inside=inside,
        nonlinear_inequalities=np.array(margins, dtype=np.int64),
        clearances=np.zeros(0),
    )
    return _cleared(
        narrowed(closed), np.array([False] * len(box.inequalities) + are_strict, dtype=bool)
    )


def _cleared(region: Region, strict: Bools) -> Region:
    """Moves the strict inequalities inwards, so far that no tolerance lets a run reach them."""
    normals = np.abs(region.inequalities[:, :-1])
    reaches = normals * region.spans * region.continuous
    smallest = np.where(reaches > 0, reaches, np.inf).min(axis=1)
    on_ranges = reaches.any(axis=1)
    ties = 4 * region.allowance(region.inequalities) + 2 * TIED * normals @ region.magnitudes
    steps = np.where(on_ranges, _STRICTLY * smallest, 0.0)
    distances = strict * np.maximum(steps, ties)
    inequalities = region.inequalities.copy()
    inequalities[:, -1] -= distances
    # Between levels there are no points, so a bound need not cover the gap.
    return replace(
        region, inequalities=inequalities, clearances=np.where(on_ranges, distances, 0.0)
    )


def _curved_equation(compiler: Compiler, region: Region, conditions: list[Condition]) -> bool:
    """Whether some condition is an equation that is not linear in the continuous factors."""
    degrees = compiler.builder.graph.degrees(region.continuous[None])[:, 0]
    return any(condition.equality and degrees[condition.margin] > 1 for condition in conditions)


def _reached_points(region: Region, count: int, rng: np.random.Generator) -> Floats:
    """Random points of the region. If few meet its nonlinear conditions, more are moved there."""
    points = spread_points(region, count, rng)
    if len(points) > count // 10 or not len(region.nonlinear_inequalities):
        return points
    ranges = replace(region, inequalities=region.inequalities[:0], inside=_always(region))
    moved = projected(region, spread_points(ranges, count, rng), region.continuous)
    return np.vstack([points, moved[region.contains(moved)]])


def _always(region: Region) -> int:
    """The node of the constant 1."""
    return int(np.flatnonzero(region.graph.constants == 1)[0])


def _points_where(
    compiler: Compiler, region: Region, ways: list[list[Condition]], rng: np.random.Generator
) -> list[Floats]:
    """For each set of conditions, points of the region that meet it."""
    parts = (with_conditions(compiler, region, way) for way in ways)
    count = max(SPREAD // max(len(ways), 1), _FEW_POINTS)
    found = (_reached_points(part, count, rng) for part in parts)
    return [points[region.contains(points)] for points in found]


def _alternatives(compiler: Compiler, condition: str) -> list[list[Condition]]:
    return list(itertools.islice(compiler.alternatives(condition), _MOST_ALTERNATIVES))


def _absent_levels(
    compiler: Compiler, region: Region, points: Floats, rng: np.random.Generator
) -> tuple[Floats, list[str]]:
    """Adds points at each level that the sample lacks, and names the levels that have none."""
    factors = compiler.factors
    unseen = []
    for k in np.flatnonzero(region.nonlinearly_constrained & ~region.linearly_constrained).tolist():
        name = factors.names[k]
        if name not in factors.labels and len(region.levels[k]) > FEW_LEVELS:
            continue
        for level in np.setdiff1d(region.levels[k], points[:, k]):
            part = pinned(region, np.array([k]), np.array([level]))
            if is_empty(part):
                continue
            found = _reached_points(narrowed(part), SPREAD // 3, rng)
            points = np.vstack([points, found[region.contains(found)]])
            label = factors.labels[name][int(level)] if name in factors.labels else f"{level:.15g}"
            unseen += [f"{name} = {label}"] * (not len(found))
    return points, unseen


def sample_of(
    compiler: Compiler, region: Region, where: str | None, wanted: list[str]
) -> tuple[Floats, str]:
    """A sample of the region, and sentences on what it may have missed.

    The sample is the same for every seed, since the coding and the G criterion depend on it.

    Random points would miss a thin part, such as `T == 37` after an `or`. So each alternative is
    sampled as a region of its own. So is each level that is still absent, and each of the `wanted`
    conditions, which a constraint may need some runs to meet.
    """
    rng = np.random.default_rng(0)
    doubts = []
    points = np.vstack([grid_points(region, _GRID), _reached_points(region, SPREAD, rng)])
    ways = _alternatives(compiler, where) if where else []
    if len(ways) > 1:
        points = np.vstack([points, *_points_where(compiler, region, ways, rng)])
    if any(_curved_equation(compiler, region, way) for way in ways):
        doubts.append(
            "An equation on continuous factors is not linear, so only some round points meet it."
        )
    if len(points):
        points, unseen = _absent_levels(compiler, region, points, rng)
        if unseen:
            doubts.append(
                f"No point with {listing(unseen)} was found, so the design leaves that out."
            )
    asked = [way for condition in wanted for way in _alternatives(compiler, condition)]
    points = _with_asked_parts(
        compiler, region, points, ways if len(ways) > 1 else [[]], asked, rng
    )
    return _distinct(points), " ".join(doubts)


def _with_asked_parts(
    compiler: Compiler,
    region: Region,
    points: Floats,
    ways: list[list[Condition]],
    asked: list[list[Condition]],
    rng: np.random.Generator,
) -> Floats:
    """Adds points wherever few meet a set of conditions that is `asked` for, or several at once.

    Each is looked for in each of the `ways`, which are the alternatives of the region's `where`.
    """
    builder = compiler.builder
    rare: list[list[Condition]] = []
    for conditions in asked:
        meets = builder.product(*(comparison.holds for comparison in conditions))
        if builder.graph.values([meets], points).sum() < _FEW_POINTS:
            rare.append(conditions)
    # One run may have to count for several constraints.
    pending = [(conditions, k + 1) for k, conditions in enumerate(rare)]
    for _ in range(len(rare) + _MOST_ALTERNATIVES):
        if not pending:
            break
        conditions, following = pending.pop(0)
        sides = [
            side
            for condition in conditions
            for side in _as_inequalities(compiler, region, condition)
        ]
        found = np.vstack(_points_where(compiler, region, [[*sides, *way] for way in ways], rng))
        points = np.vstack([points, rng.permutation(found)[:_FEW_POINTS]])
        if len(found):
            pending += [([*conditions, *rare[k]], k + 1) for k in range(following, len(rare))]
    return points


def _as_inequalities(compiler: Compiler, region: Region, condition: Condition) -> list[Condition]:
    """A curved equation as two inequalities, so that points are moved until they meet it."""
    if condition.margin is None or not _curved_equation(compiler, region, [condition]):
        return [condition]
    opposite = compiler.builder.scaled(condition.margin, -1.0)
    return [Condition(condition.holds, condition.margin), Condition(condition.holds, opposite)]


def _distinct(points: Floats) -> Floats:
    """The points, without those that repeat an earlier one but for rounding."""
    lowest = points.min(axis=0, initial=np.inf)
    fractions, exponents = np.frexp(points - lowest)
    keys = np.ldexp(np.round(fractions, 11), exponents)
    return points[np.sort(np.unique(keys, axis=0, return_index=True)[1])]
