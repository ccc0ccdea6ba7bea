"""Simulated annealing on a polytope, among the points of highest sensitivity.

There the runs of every good design lie at or near a few kinds of point, such as vertices, and what
is hard is to choose among those. Annealing does that far faster than line searches, which then only
adjust each run.
"""

from collections.abc import Callable

import numpy as np

from optrial.design.core.certificate.region import RegionCertificate, scores, sensitivity_matrices
from optrial.design.core.engines.coordinate.kernel_annealing import anneal
from optrial.design.core.points import value_at
from optrial.design.core.problem import DesignProblem
from optrial.numerics.jit import compiling, threads
from optrial.numerics.linalg import Floats
from optrial.runtime.monitor import Monitor

_WALKERS = 2
"""It is fixed, so that the result does not depend on the number of cores."""
_POINTS = 1100
_SWEEPS = 40
"""In a round. Many brief rounds do better than few long ones, as each ends in a true value."""
_TEMPERATURES = (0.032, 0.013)
"""At the start and the end of a round, as multiples of a run's mean leverage."""
_TOLERATED = 0.03
"""The mean loss in log det M that a walker accepts from a round."""
_CELL_SECONDS = 1.3e-10


def suits_annealing(problem: DesignProblem) -> bool:
    """Whether it is a large D-optimal design on a polytope, with no other restriction."""
    region = problem.space.region
    is_polytope = region.linearly_constrained.any() and not region.nonlinearly_constrained.any()
    is_free = not problem.blocks.ratio and not problem.on_counts and not problem.is_bayesian
    is_free &= problem.space.max_replicates >= problem.total_runs
    is_large = problem.parameters > 20 and bool(region.continuous.any())
    return bool(is_polytope and is_free and is_large and problem.criterion.logarithmic)


class Annealing:
    """Some walkers, which each anneal their design again in every round."""

    def __init__(
        self, problem: DesignProblem, certificate: RegionCertificate, start: Floats
    ) -> None:
        self.problem = problem
        sensitivities = scores(problem.regressors, sensitivity_matrices(problem, certificate)[0])
        self.points = problem.space.sample[np.argsort(-sensitivities)[:_POINTS]]
        self.walkers = [(value_at(problem, start), start)] * _WALKERS

    def round(
        self, descend: Callable[[Floats], Floats], rng: np.random.Generator, monitor: Monitor
    ) -> list[Floats]:
        """Anneal each walker's design, and return the local optima to which they `descend`."""
        problem = self.problem
        if not getattr(anneal, "signatures", None):
            with compiling(monitor):
                self._annealed(self.walkers[0][1], np.random.default_rng(0))

        def advance(walker: tuple[float, Floats], own: np.random.Generator) -> Floats:
            return descend(self._annealed(walker[1], own))

        designs = list(threads().map(advance, self.walkers, rng.spawn(_WALKERS)))
        for number, design in enumerate(designs):
            value = value_at(problem, design)
            if value < self.walkers[number][0] + rng.exponential(_TOLERATED):
                self.walkers[number] = (value, design)
        cells = _SWEEPS * problem.runs * len(self.points) * problem.parameters
        monitor.outlook.spent += 0.006 + _CELL_SECONDS * cells
        return designs

    def _annealed(self, design: Floats, rng: np.random.Generator) -> Floats:
        problem = self.problem
        white = problem.whitened
        assert white.axes is not None
        points = np.vstack([design, self.points])
        rows = problem.space.region.regressors(points) @ white.axes
        columns = np.ascontiguousarray(rows.T, dtype=np.float32)
        chosen = np.arange(problem.runs)
        leverage = problem.parameters / problem.total_runs
        temperatures = leverage * np.geomspace(*_TEMPERATURES, _SWEEPS * problem.runs)
        vectors = np.zeros((4, len(rows)), dtype=np.float32)
        runs = np.vstack([rows[chosen], white.fixed])
        covariance = np.linalg.pinv(runs.T @ runs, hermitian=True)
        vectors[0] = ((rows @ covariance) * rows).sum(axis=1)
        uniforms = rng.random(len(temperatures))
        solved = np.zeros((2, problem.parameters))
        anneal(columns, covariance, chosen, temperatures, uniforms, vectors, solved)
        return points[chosen]
