"""A design problem whose runs are points of a region, in blocks or not."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from optrial.design.core.blocks import Blocks
from optrial.design.core.problem import NEARLY, DesignProblem
from optrial.design.core.region.projection import projected
from optrial.design.core.region.region import Region
from optrial.numerics.linalg import Floats, Ints, dependent_columns, whitener

_CHEAP = 16


@dataclass(frozen=True)
class Layout:
    """A design is an array with one point for each new run, in the order of `blocks.of`."""

    problem: DesignProblem
    """The criterion, the constraints and the fixed runs, with `sample` as the candidates."""
    region: Region
    sample: Floats
    complete: bool
    """Whether the sample is the whole region."""
    listed: bool
    """Whether it is a table, whose variables are only a row's number and its hard setting."""
    made: Floats
    """The fixed runs' points."""
    blocks: Blocks
    hard: Ints
    """The variables that are constant within a block."""
    plot_columns: Ints
    """The regressors that depend on no other variables."""
    most: int
    """The most runs at one point."""

    @property
    def white(self) -> DesignProblem:
        return self.problem.whitened

    @property
    def new_blocks(self) -> Ints:
        return self.blocks.of[len(self.made) :]

    @cached_property
    def axes(self) -> Floats:
        """Coordinates in which an average run has information about I."""
        if self.blocks.ratio < np.inf:
            assert self.white.axes is not None
            return self.white.axes
        rows = np.vstack([self.problem.regressors, self.problem.fixed])
        return np.asarray(whitener(rows - rows.mean(axis=0)) * np.sqrt(len(rows)))

    @cached_property
    def plot_basis(self) -> Floats:
        """(f, 1) @ this is an orthonormal basis of the functions that no block can vary."""
        size = self.problem.parameters
        rows = np.vstack([self.problem.regressors, self.problem.fixed])
        columns = np.append(size, self.plot_columns)
        features = np.column_stack([rows, np.ones(len(rows))])[:, columns]
        kept = np.delete(np.arange(len(columns)), list(dependent_columns(features)))
        basis = np.zeros((size + 1, len(kept)))
        basis[columns[kept]] = whitener(features[:, kept]) * np.sqrt(len(rows))
        return basis

    @cached_property
    def _cheapest(self) -> list[Ints]:
        """For each constraint, the sample's points that use least of it, with any that tie."""
        costs = [rule.coefficients for rule in self.problem.on_counts]
        ceilings = [np.sort(own[own < own.max()])[:_CHEAP].max(initial=-np.inf) for own in costs]
        return [np.flatnonzero(own <= most) for own, most in zip(costs, ceilings, strict=True)]

    def shuffled(self, rng: np.random.Generator) -> Ints:
        """The sample's rows in a random order, but for some of the cheapest under each constraint,
        which come first. A search that takes only the first few would else miss the one setting
        that a constraint asks for."""
        order = rng.permutation(len(self.sample))
        first = [rng.permutation(rows)[:_CHEAP] for rows in self._cheapest]
        both = np.concatenate([*first, order])
        return both[np.sort(np.unique(both, return_index=True)[1])]

    def repaired(self, design: Floats) -> Floats:
        """The design with any run that rounding has carried over a wall put back."""
        if self.region.meets_linear(design).all():
            return design
        easy = ~np.isin(np.arange(self.region.size), self.hard)
        return projected(self.region, design, easy)

    def on(self, rows: Floats, costs: Floats, upper: Ints) -> DesignProblem:
        """The whitened problem without blocks, on other candidates."""
        white = self.white
        assert white.axes is not None
        rules = zip(white.on_counts, self.problem.on_counts, costs.T, strict=True)
        return replace(
            white,
            regressors=rows @ white.axes,
            upper=upper,
            on_counts=tuple(
                replace(rule, coefficients=own, most=given.most) for rule, given, own in rules
            ),
        )

    def of_runs(self, rows: Floats, costs: Floats) -> DesignProblem:
        """The problem of making each of these new runs once, which has the design's M."""
        both = self.blocks.decorrelated(np.vstack([self.problem.fixed, rows]))
        made = len(self.made)
        once = self.on(both[made:], costs, np.ones(len(rows), dtype=np.int64))
        assert once.axes is not None
        return replace(once, fixed=both[:made] @ once.axes)

    def at(self, design: Floats) -> DesignProblem:
        region = self.region
        return self.of_runs(region.regressors(design), region.tape.values(region.costs, design))

    def crowded(self, design: Floats) -> bool:
        """Whether a new run is at a point that has too many."""
        if self.most >= len(self.blocks.of) or not len(design):
            return False
        _, which, counts = np.unique(
            np.vstack([self.made, design]), axis=0, return_inverse=True, return_counts=True
        )
        return bool(counts[which[len(self.made) :]].max() > self.most)

    def value(self, design: Floats | None, leeway: float = NEARLY) -> float:
        """In the user's units; infinite for a singular or infeasible design."""
        if design is None or not self.region.contains(design).all() or self.crowded(design):
            return np.inf
        once = self.at(design)
        return once.value(once.upper, leeway) if np.isfinite(once.regressors).all() else np.inf

    def rows_at(self, points: Floats) -> Floats:
        return self.region.regressors(points)

    def loss(self, rows: Floats) -> tuple[float, Floats]:
        """log det Σ or m log tr BΣB' for these new runs, and its gradient in their rows."""
        both = self.blocks.decorrelated(np.vstack([self.problem.fixed, rows]))
        size = rows.shape[1]
        probe = whitener(both)
        criterion = self.problem.criterion
        loss = criterion.value(probe)
        if not criterion.logarithmic:
            probe = probe @ (criterion.rows @ probe).T * np.sqrt(size / loss)
            loss = size * np.log(loss)
        return loss, -2 * self.blocks.decorrelated(both @ probe @ probe.T)[len(self.made) :]

    def excess(self, value: float, reference: float) -> float:
        """How much worse a value is, on the scale of the gap."""
        if not np.isfinite(reference):
            return -np.inf if value < reference else np.inf
        return (value - reference) / (1.0 if self.problem.criterion.logarithmic else reference)
