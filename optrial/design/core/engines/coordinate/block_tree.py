"""Proofs for blocks and split plots, by the branch and bound for lists.

Each block's effect becomes one more parameter, with a prior row if it is random. The candidates
are then points × blocks, with a set count in each block. Σ for the model's own parameters is
unchanged, and log det Σ falls by Σ log(n + 1/η). A split plot is one such problem for each way of
giving the blocks their hard settings.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from optrial.design.core.engines.candidates.tree.branch_and_bound import branch_and_bound
from optrial.design.core.engines.candidates.tree.kernel_search import MARGIN
from optrial.design.core.problem import DesignProblem, Inequality
from optrial.design.core.space import Layout
from optrial.numerics.linalg import Floats, Ints, dependent_columns
from optrial.runtime.monitor import Monitor

_MOST_SETTINGS = 3000
_MOST_CANDIDATES = 400
_MOST_PARAMETERS = 30


def _choices(layout: Layout) -> tuple[Ints, list[tuple[Ints, list[int]]]]:
    """Each point's hard setting; and groups of like blocks, with the settings open to them."""
    hard = np.vstack([layout.sample, layout.made])[:, layout.hard]
    settings, made = np.split(np.unique(hard, axis=0, return_inverse=True)[1], [len(layout.sample)])
    begun = dict(zip(layout.blocks.of.tolist(), made.tolist(), strict=False))
    sizes = layout.blocks.sizes
    groups = [(np.array([block]), [setting]) for block, setting in begun.items()]
    unbegun = np.setdiff1d(np.arange(len(sizes)), list(begun))
    every = np.unique(settings).tolist()
    return settings, groups + [
        (unbegun[sizes[unbegun] == size], every) for size in np.unique(sizes[unbegun])
    ]


def can_prove(layout: Layout) -> bool:
    blocks = len(layout.blocks.sizes)
    if not layout.complete or layout.problem.parameters + blocks > _MOST_PARAMETERS:
        return False
    settings, groups = _choices(layout)
    ways = math.prod(math.comb(len(open_) + len(own) - 1, len(own)) for own, open_ in groups)
    capped = layout.most < len(layout.blocks.of) and len(settings) > 60
    return (
        ways <= _MOST_SETTINGS
        and np.bincount(settings).max() * blocks <= _MOST_CANDIDATES
        and not capped
    )


def _candidates(layout: Layout) -> Iterator[tuple[Ints, Ints]]:
    """For each way of setting the blocks: every candidate's block and point."""
    settings, groups = _choices(layout)
    ways = (itertools.combinations_with_replacement(open_, len(own)) for own, open_ in groups)
    chosen = np.zeros(len(layout.blocks.sizes), dtype=np.int64)
    left = np.bincount(layout.new_blocks, minlength=len(chosen))
    for way in itertools.product(*ways):
        chosen[np.concatenate([own for own, _ in groups])] = np.concatenate(way)
        blocks, points = np.nonzero(
            (chosen[:, None] == settings) & (left[:, None] > 0) & (layout.problem.upper > 0)
        )
        if (np.bincount(blocks, layout.problem.upper[points], len(left)) >= left).all():
            yield blocks, points


def _augmented(layout: Layout, blocks: Ints, points: Ints) -> DesignProblem | None:
    """None if these candidates cannot estimate the model."""
    problem = layout.problem
    count = len(layout.blocks.sizes)
    axes = layout.axes
    indicators = np.eye(count)
    left = np.bincount(layout.new_blocks, minlength=count)
    origin = problem.regressors.mean(axis=0) * (layout.blocks.ratio == np.inf)
    rows = np.hstack([(problem.regressors[points] - origin) @ axes, indicators[blocks]])
    fixed = np.hstack(
        [(problem.fixed - origin) @ axes, indicators[layout.blocks.of[: len(layout.made)]]]
    )
    if layout.blocks.ratio < np.inf:
        prior = np.pad(indicators / np.sqrt(layout.blocks.ratio), ((0, 0), (len(axes), 0)))
        fixed = np.vstack([fixed, prior])
    if len(rows) + len(fixed) < rows.shape[1] or dependent_columns(np.vstack([rows, fixed])):
        return None
    rules = [replace(rule, coefficients=rule.coefficients[points]) for rule in problem.on_counts]
    # The blocks' counts sum to the runs, so a ceiling on each makes it exact.
    rules += [Inequality("block", 1.0 * (blocks == b), float(left[b])) for b in np.unique(blocks)]
    upper = np.minimum(problem.upper[points], left[blocks])
    rules += [
        Inequality("replicates", 1.0 * (points == point), float(problem.upper[point]))
        for point in np.unique(points)
        if min(upper[points == point].sum(), problem.runs) > problem.upper[point]
    ]
    criterion = replace(
        problem.criterion, rows=np.pad(problem.criterion.rows @ axes, ((0, 0), (0, count)))
    )
    return DesignProblem(rows, problem.runs, criterion, upper, fixed, tuple(rules))


def prove_blocked(
    layout: Layout, design: Floats | None, rng: np.random.Generator, monitor: Monitor
) -> tuple[Floats | None, float]:
    """The best design met, and a bound; infinite if there is proven to be no design."""
    logarithmic = layout.problem.criterion.logarithmic
    value = layout.value(design)
    bound = np.inf
    shift = 0.0
    if logarithmic:
        shift = 2 * np.linalg.slogdet(layout.axes)[1]
        shift += np.log(layout.blocks.sizes + 1 / layout.blocks.ratio).sum()
    for blocks, points in _candidates(layout):
        if monitor.expired or bound < value - 2 * MARGIN * (1.0 if logarithmic else value):
            return design, -np.inf
        if problem := _augmented(layout, blocks, points):
            silent = monitor.share(1.0, silent=True)
            search = branch_and_bound(problem, None, rng, silent, to_beat=value - shift)
            bound = min(bound, search.bound + shift)
            if search.counts is not None:
                design = np.empty((problem.runs, layout.region.size))
                design[np.argsort(layout.new_blocks, kind="stable")] = np.repeat(
                    layout.sample[points], search.counts, axis=0
                )
                value = layout.value(design)
    return design, min(
        bound, value - MARGIN * (1.0 if logarithmic else value) if value < np.inf else value
    )
