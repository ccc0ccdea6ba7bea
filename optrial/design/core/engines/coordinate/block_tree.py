"""Proofs for blocks and split plots, by the branch and bound for lists.

Each block's effect becomes one more parameter, with a prior row if it is random. The candidates are
then points × blocks, with a set count in each block. Σ for the model's own parameters is unchanged,
and log det Σ falls by Σ log(n + 1/η). A split plot is one such problem for each way of giving the
blocks their hard settings.

The block effects are eliminated as in the mixed model equations (Henderson 1950). See Goos (2002,
The Optimal Design of Blocked and Split-Plot Experiments) for the model.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from optrial.design.core.engines.candidates.tree.branch_and_bound import branch_and_bound
from optrial.design.core.engines.candidates.tree.kernel_search import MARGIN, cutoff_below
from optrial.design.core.points import value_at
from optrial.design.core.problem import DesignProblem, Inequality
from optrial.numerics.linalg import Floats, Ints, dense_ranks, dependent_columns
from optrial.runtime.monitor import Monitor

_MOST_SETTINGS = 3000
_MOST_CANDIDATES = 400
_MOST_PARAMETERS = 30
_SETUP_SECONDS = 0.006
"""The work of starting one tree."""


def _choices(problem: DesignProblem) -> tuple[Ints, list[tuple[Ints, list[int]]]]:
    """Number each point's hard setting, and group like blocks with the settings open to them."""
    space = problem.space
    hard = np.vstack([space.sample, space.fixed_points])[:, space.hard]
    settings, made = np.split(dense_ranks(hard), [len(space.sample)])
    begun = dict(zip(problem.blocks.of.tolist(), made.tolist(), strict=False))
    sizes = problem.blocks.sizes
    groups = [(np.array([block]), [setting]) for block, setting in begun.items()]
    unbegun = np.setdiff1d(np.arange(len(sizes)), list(begun))
    every = np.unique(settings).tolist()
    return settings, groups + [
        (unbegun[sizes[unbegun] == size], every) for size in np.unique(sizes[unbegun])
    ]


def _ways(problem: DesignProblem) -> int:
    """Count the ways of giving the blocks their hard settings."""
    groups = _choices(problem)[1]
    return math.prod(math.comb(len(open_) + len(group) - 1, len(group)) for group, open_ in groups)


def can_prove(problem: DesignProblem) -> bool:
    """Whether the problem is a list small enough for `blocked_branch_and_bound`."""
    blocks = len(problem.blocks.sizes)
    if not problem.space.complete or problem.parameters + blocks > _MOST_PARAMETERS:
        return False
    settings = _choices(problem)[0]
    capped = problem.space.max_replicates < len(problem.blocks.of) and len(settings) > 60
    return (
        _ways(problem) <= _MOST_SETTINGS
        and np.bincount(settings).max() * blocks <= _MOST_CANDIDATES
        and not capped
    )


def _candidates(problem: DesignProblem) -> Iterator[tuple[Ints, Ints]]:
    """Yield, for each way of giving the blocks hard settings, every candidate's block and point."""
    settings, groups = _choices(problem)
    ways = (
        itertools.combinations_with_replacement(allowed, len(group)) for group, allowed in groups
    )
    chosen = np.zeros(len(problem.blocks.sizes), dtype=np.int64)
    left = np.bincount(problem.new_blocks, minlength=len(chosen))
    for way in itertools.product(*ways):
        chosen[np.concatenate([group for group, _ in groups])] = np.concatenate(way)
        blocks, points = np.nonzero(
            (chosen[:, None] == settings) & (left[:, None] > 0) & (problem.upper > 0)
        )
        if (np.bincount(blocks, problem.upper[points], len(left)) >= left).all():
            yield blocks, points


def _augmented(problem: DesignProblem, blocks: Ints, points: Ints) -> DesignProblem | None:
    """Build the problem with a parameter for each block. None if it cannot estimate the model."""
    count = len(problem.blocks.sizes)
    axes = problem.block_axes
    indicators = np.eye(count)
    left = np.bincount(problem.new_blocks, minlength=count)
    origin = problem.regressors.mean(axis=0) * (problem.blocks.ratio == np.inf)
    rows = np.hstack([(problem.regressors[points] - origin) @ axes, indicators[blocks]])
    fixed = np.hstack(
        [
            (problem.fixed - origin) @ axes,
            indicators[problem.fixed_blocks],
        ]
    )
    if problem.blocks.ratio < np.inf:
        effect_rows = np.pad(indicators / np.sqrt(problem.blocks.ratio), ((0, 0), (len(axes), 0)))
        fixed = np.vstack([fixed, effect_rows])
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
    return DesignProblem(
        regressors=rows,
        runs=problem.runs,
        criterion=criterion,
        upper=upper,
        fixed=fixed,
        on_counts=tuple(rules),
    )


def blocked_branch_and_bound(
    problem: DesignProblem, design: Floats | None, rng: np.random.Generator, monitor: Monitor
) -> tuple[Floats | None, float]:
    """Search every design in blocks, and return the best one met and a lower bound.

    The bound is infinite if there is proven to be no design, and −∞ if the search was cut short.
    """
    logarithmic = problem.criterion.logarithmic
    value = value_at(problem, design)
    bound = np.inf
    shift = 0.0
    if logarithmic:
        shift = 2 * np.linalg.slogdet(problem.block_axes)[1]
        shift += np.log(problem.blocks.sizes + 1 / problem.blocks.ratio).sum()
    outlook = monitor.outlook
    ways = _ways(problem)
    for finished, (blocks, points) in enumerate(_candidates(problem)):
        outlook.parts = (finished, ways)
        if outlook.needed or (outlook.is_due_after(_SETUP_SECONDS) and outlook.gives_up(0.0)):
            return design, -np.inf
        if monitor.expired or bound < value - 2 * MARGIN * (1.0 if logarithmic else value):
            return design, -np.inf
        if augmented := _augmented(problem, blocks, points):
            silent = monitor.share(1.0, silent=True)
            search = branch_and_bound(augmented, None, rng, silent, to_beat=value - shift)
            bound = min(bound, search.bound + shift)
            if search.counts is not None:
                design = np.empty((problem.runs, problem.space.region.size))
                design[np.argsort(problem.new_blocks, kind="stable")] = np.repeat(
                    problem.space.sample[points], search.counts, axis=0
                )
                value = value_at(problem, design)
    return design, min(bound, cutoff_below(value, logarithmic) if value < np.inf else value)
