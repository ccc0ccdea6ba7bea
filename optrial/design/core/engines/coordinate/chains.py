"""Several searches by coordinate exchange, called chains, which advance together in rounds.

Each chain repeatedly perturbs its design and optimises it again, as `kernel_descent.py` describes.
A chain that has stopped improving starts afresh.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from optrial.design.core.engines.coordinate.kernel_data import (
    BEST,
    CURRENT,
    ExchangePlan,
    workspace,
)
from optrial.design.core.engines.coordinate.kernel_descent import iterated_descent
from optrial.design.core.engines.coordinate.lines import directions
from optrial.design.core.problem import DesignProblem
from optrial.models.graph import CONSTANT
from optrial.numerics.jit import compiling, threads
from optrial.numerics.linalg import Floats, Ints, dense_ranks
from optrial.runtime.monitor import Monitor

_CHAINS = 4
"""The number of chains is fixed, so that the result does not depend on the number of cores."""
_FIRST_EFFORT = 2e6
_MOST_EFFORT = 3e8
_EFFORT_SPEED = 2.4e9
"""The effort that the benchmarks' machine gets through in a second."""
_POOL = 2000
_JUMPS = 256


def _counted(lists: Iterable[Ints]) -> Ints:
    """Pack lists into a matrix, with each row holding a list's length and then its items."""
    rows = [np.append(len(items), items) for items in lists]
    padded = np.zeros((len(rows), max(map(len, rows), default=2)), dtype=np.uint32)
    for row, items in zip(padded, rows, strict=True):
        row[: len(items)] = items
    return padded


def _plan(problem: DesignProblem, rng: np.random.Generator) -> ExchangePlan:
    """Convert a problem to the kernels' arrays. The pool of points is added for each round."""
    space = problem.space
    region = space.region
    graph = region.graph
    blocks = problem.blocks
    outputs = np.concatenate([region.rows, region.costs, [region.inside]])
    needed = graph.needed(outputs)
    needed = needed[graph.steps[needed, 0] > CONSTANT]
    lines = np.zeros((0, region.size)) if space.is_table else directions(region, rng)
    degrees = graph.degrees(lines != 0)
    matters = (degrees[outputs] > 0).any(axis=0) | (lines[:, region.linearly_constrained] != 0).any(
        axis=1
    )
    matters |= space.max_replicates < len(blocks.of)
    lines = lines[matters]
    degrees = degrees[:, matters]
    # A line is led by a hard variable, or else by the one whose levels are furthest apart along it.
    gaps = region.spans / np.array([len(levels) or 1e9 for levels in region.levels])
    gaps[space.hard] *= 1e30
    orders = [
        moved[np.argsort(-gaps[moved] / np.abs(line[moved]))]
        for line in lines
        for moved in [np.flatnonzero(line)]
    ]
    variables = _counted(orders)
    slopes = np.take_along_axis(lines, variables.astype(np.int64) % region.size, axis=1)
    highest = degrees[outputs].max(axis=0)
    inner_points = np.where(
        highest > 3, 7, np.maximum(highest - 1, not problem.criterion.logarithmic)
    )
    made = np.bincount(problem.fixed_blocks, minlength=len(blocks.sizes))
    first_run = np.append(0, np.cumsum(blocks.sizes))
    spent = zip(problem.on_counts, problem.whitened.on_counts, strict=True)
    return ExchangePlan(
        steps=graph.steps.astype(np.uint32),
        tables=graph.tables,
        outputs=outputs.astype(np.uint32),
        touched=_counted([*(needed[in_line[needed] > 0] for in_line in degrees.T), needed]),
        changed=_counted(np.flatnonzero(in_line[region.rows]) for in_line in degrees.T),
        variables=variables,
        slopes=slopes / slopes[:, 1:2],
        line_options=np.column_stack(
            [(lines[:, space.hard] != 0).any(axis=1), inner_points]
        ).astype(np.int64),
        ranges=np.array([region.low, region.high]),
        levels=np.concatenate(region.levels),
        first_level=np.cumsum([0, *map(len, region.levels)]),
        inequalities=np.ascontiguousarray(region.inequalities),
        hard=space.hard.astype(np.int64),
        first_run=first_run,
        first_new=first_run[:-1] + made,
        absorbed=blocks.absorbed,
        axes=np.ascontiguousarray(problem.block_axes),
        criterion_rows=np.ascontiguousarray(problem.criterion.rows @ problem.block_axes),
        ceilings=np.array(
            [
                [given.most + (r.ceiling - r.most) / 2 for given, r in spent],
                [np.ptp(rule.coefficients) or 1.0 for rule in problem.on_counts],
            ]
        ),
        max_replicates=space.max_replicates,
        pool=np.zeros((0, 0)),
        jumps=0,
        halt=np.zeros(1, dtype=np.int64),
    )


@dataclass
class _Chain:
    """One chain's current design and settings. A `fine` chain also refines each line search."""

    runs: Floats
    fine: bool
    temperature: float
    perturbations: int
    lowest: float = np.inf
    idle: float = 0.0
    """The effort since it last improved."""
    age: float = 0.0


class Chains:
    """The chains of a coordinate exchange, of which one begins at `start` if that is given."""

    def __init__(
        self,
        problem: DesignProblem,
        rng: np.random.Generator,
        monitor: Monitor,
        start: Floats | None,
    ) -> None:
        space = problem.space
        self.problem = problem
        self.rng = rng
        self.plan = _plan(problem, rng)
        self.order = np.argsort(problem.blocks.of, kind="stable")
        costs = np.array([rule.coefficients for rule in problem.on_counts])
        self.pool = np.hstack(
            [
                space.sample,
                problem.regressors,
                costs.reshape(-1, len(space.sample)).T,
            ]
        )
        self.settings = dense_ranks(space.sample[:, space.hard])
        self.effort = _FIRST_EFFORT
        size = 3e4 * problem.runs * space.region.size * problem.parameters
        self.full_effort = float(np.clip(size, 3 * _FIRST_EFFORT, _MOST_EFFORT))
        self.chains = [self._fresh(number) for number in range(_CHAINS)]
        if start is not None:
            self.chains[1] = _Chain(self._runs(start), fine=True, temperature=0.03, perturbations=0)
        with compiling(monitor):
            halted = self._with_pool(np.ones(1, dtype=np.int64))
            self._run(halted, self.chains[0].runs, 0, 0.0, 0, 0.0, False, 1.0)

    def _runs(self, design: Floats) -> Floats:
        """Convert a design to the kernels' rows (point, f, costs), sorted by block with the fixed
        runs."""
        problem = self.problem
        space = problem.space
        region = space.region
        new = np.hstack([design, region.graph.values([*region.rows, *region.costs], design)])
        # The constraints' ceilings already allow for the fixed runs.
        made = np.hstack(
            [
                space.fixed_points,
                problem.fixed,
                np.zeros((len(space.fixed_points), len(region.costs))),
            ]
        )
        return np.ascontiguousarray(np.vstack([made, new])[self.order])

    def _design(self, runs: Floats) -> Floats:
        """Convert the kernels' rows back to the new runs' points."""
        space = self.problem.space
        new_runs = runs[np.argsort(self.order)][len(space.fixed_points) :]
        return space.repaired(new_runs[:, : space.region.size])

    def _fresh(self, number: int) -> _Chain:
        """Start a chain from random points of the sample, with one hard setting in each
        whole plot."""
        problem = self.problem
        space = problem.space
        rng = self.rng
        chosen = rng.integers(len(space.sample), size=len(problem.new_blocks))
        for block in np.unique(problem.new_blocks) if len(space.hard) else ():
            in_block = problem.new_blocks == block
            made = space.fixed_points[problem.fixed_blocks == block]
            alike = self.settings == self.settings[chosen[in_block][0]]
            if len(made):
                alike = (space.sample[:, space.hard] == made[0, space.hard]).all(axis=1)
            chosen[in_block] = rng.choice(np.flatnonzero(alike), in_block.sum())
        temperature = (
            rng.choice([0.01, 0.03, 0.1, 0.3]) * problem.parameters / len(problem.blocks.of)
        )
        fine = (
            number % 2 == 1
            or not space.region.is_box
            or self.plan.line_options[:, 1].max(initial=0) > 2
        )
        perturbations = len(chosen) * space.region.size * bool(len(space.hard))
        return _Chain(self._runs(space.sample[chosen]), bool(fine), temperature, perturbations)

    def _with_pool(self, halt: Ints) -> ExchangePlan:
        """Give the plan a new random pool, and decide how many of its points every run is tried at.

        Such jumps help where moves along lines miss much: on lists, in few dimensions, under
        constraints.
        """
        problem = self.problem
        space = problem.space
        pool = self.pool[problem.shuffled_candidates(self.rng)[:_POOL]]
        jumps = 0
        if space.is_table:
            jumps = _POOL
        elif space.region.size <= 3 or not space.region.is_box or len(space.region.costs):
            jumps = _JUMPS
        return self.plan._replace(pool=pool, jumps=min(jumps, len(pool)), halt=halt)

    def _run(
        self,
        plan: ExchangePlan,
        runs: Floats,
        seed: int,
        effort: float,
        perturbations: int,
        temperature: float,
        fine: bool,
        tolerance: float,
    ) -> tuple[float, Floats]:
        work = workspace(plan, self.problem.space.region.graph.constants, runs, seed)
        return iterated_descent(
            plan, work, effort, perturbations, float(temperature), fine, tolerance
        ), work.kept

    def descent(self, halt: Ints, tolerance: float) -> Callable[[Floats], Floats]:
        """The coordinate exchange from a design to its local optimum, without perturbing it.

        Several threads may call it.
        """
        plan = self._with_pool(halt)

        def descend(design: Floats) -> Floats:
            kept = self._run(plan, self._runs(design), 0, 0.0, 0, 0.0, True, tolerance)[1]
            return self._design(kept[BEST])

        return descend

    @property
    def round_seconds(self) -> float:
        """The work of the next round, as `Outlook` counts it."""
        problem = self.problem
        descent = 40 * problem.runs * len(self.plan.variables) * problem.parameters**2
        return 0.01 + _CHAINS * (self.effort + descent) / _EFFORT_SPEED

    def hold_back(self) -> None:
        """Go back to brief searches, when something else does better with the time."""
        self.effort = _FIRST_EFFORT

    def round(self, halt: Ints) -> list[Floats]:
        """Advance every chain, and return the best design that each met."""
        plan = self._with_pool(halt)
        seeds = self.rng.integers(2**62, size=_CHAINS).tolist()

        def advance(chain: _Chain, seed: int) -> tuple[float, Floats, Floats]:
            loss, kept = self._run(
                plan,
                chain.runs,
                seed,
                self.effort,
                chain.perturbations,
                chain.temperature,
                chain.fine,
                1e-3,
            )
            best = kept[BEST]
            if self.problem.space.region.continuous.any() or not chain.fine:
                best = self._run(plan, best, seed, 0.0, 0, 0.0, True, 1e-6)[1][BEST]
            return loss, kept[CURRENT], best

        found = list(threads().map(advance, self.chains, seeds))
        for number, (chain, (loss, runs, _)) in enumerate(zip(self.chains, found, strict=True)):
            chain.idle = 0.0 if loss < chain.lowest - 1e-4 else chain.idle + self.effort
            chain.runs = runs
            chain.lowest = min(loss, chain.lowest)
            chain.perturbations = 0
            chain.age += self.effort
            if chain.idle > max(0.6 * chain.age, 1.5 * self.effort):
                self.chains[number] = self._fresh(number)
        self.effort = min(1.5 * self.effort, self.full_effort)
        return [self._design(best) for _, _, best in found]
