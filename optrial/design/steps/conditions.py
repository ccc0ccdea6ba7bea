"""A region's `where`, and a sample that reaches every part of what it allows."""

import itertools
from dataclasses import replace

import numpy as np

from optrial.design.core.region.intervals import enclose
from optrial.design.core.region.points import crossed, grid_points, pinned, spread_points
from optrial.design.core.region.region import Region
from optrial.design.steps.recording import Comparison, Recording
from optrial.errors import listing
from optrial.numerics.linalg import Floats

SPREAD, _GRID = 3000, 10_300
_MOST_ALTERNATIVES, _FEW_LEVELS, _MOST_BOXES = 64, 50, 100_000
_STRICTLY = 1e-7
"""The share of its range by which a continuous factor stays clear of a strict inequality."""


def with_conditions(recording: Recording, box: Region, conditions: list[Comparison]) -> Region:
    recorder = recording.recorder
    walls, equations, others, margins = [box.walls], [box.equations], [], []
    degrees = recorder.tape.degrees(np.ones((1, box.size), dtype=bool))[:, 0]
    for holds, margin, equality, strict in conditions:
        if margin is None or degrees[margin] != 1:
            others.append(holds)
            margins += [] if margin is None or equality else [margin]
            continue
        nodes = [recorder.derivatives([margin], variable)[0] for variable in range(box.size)]
        row = recorder.tape.values([*nodes, margin], np.zeros((1, box.size))) * np.append(
            np.ones(box.size), -1
        )
        if strict and row[0, :-1][box.continuous].any():
            row[0, -1] -= _STRICTLY * np.abs(row[0, :-1] * box.spans)[box.continuous].min(
                initial=np.inf, where=row[0, :-1][box.continuous] != 0
            )
        elif strict or not row[0, :-1].any():
            others.append(holds)
        if row[0, :-1].any():
            (equations if equality else walls).append(row)
    inside = recorder.product(*others)
    return replace(
        box,
        walls=np.vstack(walls),
        equations=np.vstack(equations),
        tape=recorder.tape,
        inside=inside,
        margins=np.array(margins, dtype=np.int64),
    )


def _is_empty(region: Region, labelled: list[int]) -> bool:
    """Whether the conditions that are not linear certainly exclude all of it."""
    parts = [
        (np.array([k]), region.levels[k][:, None])
        for k in np.flatnonzero(region.conditioned)
        if k in labelled or 0 < len(region.levels[k]) <= _FEW_LEVELS
    ]
    if np.prod([len(settings) for _, settings in parts], dtype=float) > _MOST_BOXES:
        return False
    low = crossed(region, parts)
    high = np.where(np.isin(np.arange(region.size), [k for k, _ in parts]), low, region.high)
    return not enclose(region.tape, [region.inside], low, high)[1].any()


def _curved_equation(recording: Recording, region: Region, conditions: list[Comparison]) -> bool:
    degrees = recording.recorder.tape.degrees(region.continuous[None])[:, 0]
    return any(own.equality and degrees[own.margin] > 1 for own in conditions)


def sample_of(recording: Recording, region: Region, where: str | None) -> tuple[Floats, str]:
    """The points, and in words what they may have missed. They are the same for every seed, since
    the coding and the G criterion depend on them.

    Chance would miss a thin part, such as `T == 37` after an `or`. So each alternative is sampled
    as a region of its own, and so is each level that is still absent.
    """
    rng, factors, doubts = np.random.default_rng(0), recording.factors, []
    points = np.vstack([grid_points(region, _GRID), spread_points(region, SPREAD, rng)])
    ways = (
        list(itertools.islice(recording.alternatives(where), _MOST_ALTERNATIVES)) if where else []
    )
    for way in ways if len(ways) > 1 else ():
        box = replace(region, walls=region.walls[:0], equations=region.equations[:0])
        own = spread_points(
            with_conditions(recording, box, way), max(SPREAD // len(ways), 300), rng
        )
        points = np.vstack([points, own[region.contains(own)]])
    if any(_curved_equation(recording, region, way) for way in ways):
        doubts.append(
            "An equation on continuous factors is not linear, so only some round points meet it."
        )
    labelled, unseen = [factors.names.index(name) for name in factors.labels], []
    for k in np.flatnonzero(region.conditioned & ~region.linked).tolist() if len(points) else ():
        levels, name = region.levels[k], factors.names[k]
        for level in (
            np.setdiff1d(levels, points[:, k])
            if k in labelled or len(levels) <= _FEW_LEVELS
            else ()
        ):
            if not _is_empty(part := pinned(region, np.array([k]), np.array([level])), labelled):
                points = np.vstack([points, own := spread_points(part, SPREAD // 3, rng)])
                label = factors.labels[name][int(level)] if k in labelled else f"{level:g}"
                unseen += [f"{name} = {label}"] * (not len(own))
    if unseen:
        doubts.append(f"No point with {listing(unseen)} was found, so the design leaves that out.")
    keys = np.round((points - region.low) / region.spans, 11)
    return points[np.sort(np.unique(keys, axis=0, return_index=True)[1])], " ".join(doubts)
