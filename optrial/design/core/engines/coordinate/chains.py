"""Several chains of iterated descent, in rounds."""

from collections.abc import Iterable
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
from optrial.numerics.linalg import Floats, Ints
from optrial.runtime.monitor import Monitor

_CHAINS = 4
"""It is fixed, so that the result does not depend on the number of cores."""
_FIRST_EFFORT = 2e6
_MOST_EFFORT = 3e8
_POOL = 2000
_JUMPS = 256


def _counted(lists: Iterable[Ints]) -> Ints:
    """One list a row, after its length."""
    rows = [np.append(len(own), own) for own in lists]
    padded = np.zeros((len(rows), max(map(len, rows), default=2)), dtype=np.uint32)
    for row, own in zip(padded, rows, strict=True):
        row[: len(own)] = own
    return padded


def _plan(problem: DesignProblem, rng: np.random.Generator) -> ExchangePlan:
    """Without its pool."""
    region = problem.space.region
    tape = problem.space.region.graph
    blocks = problem.blocks
    outputs = np.concatenate([region.rows, region.costs, [region.inside]])
    needed = tape.needed(outputs)
    needed = needed[tape.steps[needed, 0] > CONSTANT]
    lines = np.zeros((0, region.size)) if problem.space.is_table else directions(region, rng)
    degrees = tape.degrees(lines != 0)
    matters = (degrees[outputs] > 0).any(axis=0) | (lines[:, region.linearly_constrained] != 0).any(
        axis=1
    )
    matters |= problem.space.max_replicates < len(blocks.of)
    lines = lines[matters]
    degrees = degrees[:, matters]
    # A line is led by a hard variable, or else by the one whose levels are furthest apart along it.
    gaps = region.spans / np.array([len(levels) or 1e9 for levels in region.levels])
    gaps[problem.space.hard] *= 1e30
    orders = [
        own[np.argsort(-gaps[own] / np.abs(line[own]))]
        for line in lines
        for own in [np.flatnonzero(line)]
    ]
    variables = _counted(orders)
    slopes = np.take_along_axis(lines, variables.astype(np.int64) % region.size, axis=1)
    highest = degrees[outputs].max(axis=0)
    anchors = np.where(highest > 3, 7, np.maximum(highest - 1, not problem.criterion.logarithmic))
    made = np.bincount(blocks.of[: len(problem.space.fixed_points)], minlength=len(blocks.sizes))
    first_run = np.append(0, np.cumsum(blocks.sizes))
    spent = zip(problem.on_counts, problem.whitened.on_counts, strict=True)
    return ExchangePlan(
        steps=tape.steps.astype(np.uint32),
        tables=tape.tables,
        outputs=outputs.astype(np.uint32),
        touched=_counted([*(needed[own[needed] > 0] for own in degrees.T), needed]),
        changed=_counted(np.flatnonzero(own[region.rows]) for own in degrees.T),
        variables=variables,
        slopes=slopes / slopes[:, 1:2],
        line_options=np.column_stack(
            [(lines[:, problem.space.hard] != 0).any(axis=1), anchors]
        ).astype(np.int64),
        ranges=np.array([region.low, region.high]),
        levels=np.concatenate(region.levels),
        first_level=np.cumsum([0, *map(len, region.levels)]),
        inequalities=np.ascontiguousarray(region.inequalities),
        hard=problem.space.hard.astype(np.int64),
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
        max_replicates=problem.space.max_replicates,
        pool=np.zeros((0, 0)),
        jumps=0,
        halt=np.zeros(1, dtype=np.int64),
    )


@dataclass
class _Chain:
    runs: Floats
    fine: bool
    heat: float
    scramble: int
    lowest: float = np.inf
    idle: float = 0.0
    """The effort since it last improved."""
    age: float = 0.0


class Chains:
    def __init__(
        self,
        problem: DesignProblem,
        rng: np.random.Generator,
        monitor: Monitor,
        start: Floats | None,
    ) -> None:
        self.problem = problem
        self.rng = rng
        self.plan = _plan(problem, rng)
        self.order = np.argsort(problem.blocks.of, kind="stable")
        costs = np.array([rule.coefficients for rule in problem.on_counts])
        self.pool = np.hstack(
            [
                problem.space.sample,
                problem.regressors,
                costs.reshape(-1, len(problem.space.sample)).T,
            ]
        )
        self.settings = np.unique(
            problem.space.sample[:, problem.space.hard], axis=0, return_inverse=True
        )[1]
        self.effort = _FIRST_EFFORT
        size = 3e4 * problem.runs * problem.space.region.size * problem.parameters
        self.full_effort = float(np.clip(size, 3 * _FIRST_EFFORT, _MOST_EFFORT))
        self.chains = [self._fresh(number) for number in range(_CHAINS)]
        if start is not None:
            self.chains[1] = _Chain(self._runs(start), True, 0.03, 0)
        with compiling(monitor):
            halted = self._with_pool(np.ones(1, dtype=np.int64))
            self._run(halted, self.chains[0].runs, 0, 0.0, 0, 0.0, False, 1.0)

    def _runs(self, design: Floats) -> Floats:
        problem = self.problem
        region = self.problem.space.region
        new = np.hstack([design, region.graph.values([*region.rows, *region.costs], design)])
        # The constraints' ceilings already allow for the fixed runs.
        made = np.hstack(
            [
                problem.space.fixed_points,
                problem.fixed,
                np.zeros((len(problem.space.fixed_points), len(region.costs))),
            ]
        )
        return np.ascontiguousarray(np.vstack([made, new])[self.order])

    def _design(self, runs: Floats) -> Floats:
        problem = self.problem
        return problem.space.repaired(
            runs[np.argsort(self.order)][
                len(problem.space.fixed_points) :, : problem.space.region.size
            ]
        )

    def _fresh(self, number: int) -> _Chain:
        problem = self.problem
        rng = self.rng
        chosen = rng.integers(len(problem.space.sample), size=len(problem.new_blocks))
        for block in np.unique(problem.new_blocks) if len(problem.space.hard) else ():
            own = problem.new_blocks == block
            made = problem.space.fixed_points[
                problem.blocks.of[: len(problem.space.fixed_points)] == block
            ]
            alike = self.settings == self.settings[chosen[own][0]]
            if len(made):
                alike = (
                    problem.space.sample[:, problem.space.hard] == made[0, problem.space.hard]
                ).all(axis=1)
            chosen[own] = rng.choice(np.flatnonzero(alike), own.sum())
        heat = rng.choice([0.01, 0.03, 0.1, 0.3]) * problem.parameters / len(problem.blocks.of)
        fine = (
            number % 2 == 1
            or not problem.space.region.is_box
            or self.plan.line_options[:, 1].max(initial=0) > 2
        )
        scramble = len(chosen) * problem.space.region.size * bool(len(problem.space.hard))
        return _Chain(self._runs(problem.space.sample[chosen]), bool(fine), heat, scramble)

    def _with_pool(self, halt: Ints) -> ExchangePlan:
        """Jumps pay where lines are few or miss much: on lists, and in few dimensions."""
        problem = self.problem
        pool = self.pool[problem.shuffled_candidates(self.rng)[:_POOL]]
        jumps = 0
        if problem.space.is_table:
            jumps = _POOL
        elif (
            problem.space.region.size <= 3
            or not problem.space.region.is_box
            or len(problem.space.region.costs)
        ):
            jumps = _JUMPS
        return self.plan._replace(pool=pool, jumps=min(jumps, len(pool)), halt=halt)

    def _run(
        self,
        plan: ExchangePlan,
        runs: Floats,
        seed: int,
        effort: float,
        scramble: int,
        heat: float,
        fine: bool,
        tolerance: float,
    ) -> tuple[float, Floats]:
        work = workspace(plan, self.problem.space.region.graph.constants, runs, seed)
        return iterated_descent(
            plan, work, effort, scramble, float(heat), fine, tolerance
        ), work.kept

    def descended(self, design: Floats, halt: Ints, tolerance: float) -> Floats:
        """The local optimum that a design leads to."""
        kept = self._run(
            self._with_pool(halt), self._runs(design), 0, 0.0, 0, 0.0, True, tolerance
        )[1]
        return self._design(kept[BEST])

    def round(self, halt: Ints) -> list[Floats]:
        """Advance every chain, and return the best design that each met."""
        plan = self._with_pool(halt)
        seeds = self.rng.integers(2**62, size=_CHAINS).tolist()

        def advance(chain: _Chain, seed: int) -> tuple[float, Floats, Floats]:
            loss, kept = self._run(
                plan, chain.runs, seed, self.effort, chain.scramble, chain.heat, chain.fine, 1e-3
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
            chain.scramble = 0
            chain.age += self.effort
            if chain.idle > max(0.6 * chain.age, 1.5 * self.effort):
                self.chains[number] = self._fresh(number)
        self.effort = min(1.5 * self.effort, self.full_effort)
        return [self._design(best) for _, _, best in found]
