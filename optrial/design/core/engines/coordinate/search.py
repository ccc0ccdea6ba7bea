"""The search for a design on a region or in blocks, its bound, and on small lists its proof."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from optrial import limits
from optrial.design.core.aliasing import TIED, Interactions
from optrial.design.core.certificate.equivalence import Certificate
from optrial.design.core.certificate.region import SensitivityMaximiser
from optrial.design.core.criterion import Criterion
from optrial.design.core.engines.candidates.hadamard import blocked_design, two_level_designs
from optrial.design.core.engines.candidates.solve import find_start
from optrial.design.core.engines.candidates.tree.branch_and_bound import branch_and_bound
from optrial.design.core.engines.coordinate.block_tree import can_prove, prove_blocked
from optrial.design.core.engines.coordinate.chains import Chains
from optrial.design.core.engines.coordinate.feasible import feasible_design
from optrial.design.core.engines.coordinate.neighbours import exchanged_nearby
from optrial.design.core.engines.coordinate.polish import polished
from optrial.design.core.engines.coordinate.relaxation import own_certificate, relaxed_certificate
from optrial.design.core.engines.coordinate.rounding import ROUNDING_COST, rounded
from optrial.design.core.points import value_at
from optrial.design.core.problem import CLEARLY, DesignProblem
from optrial.errors import InfeasibleError
from optrial.numerics.linalg import Floats
from optrial.runtime.monitor import Monitor

STALL = 20
"""A search has stalled after so many rounds without progress, and twice as many as led to it."""


def _orthogonal_designs(problem: DesignProblem, rng: np.random.Generator) -> Iterator[Floats]:
    region = problem.space.region
    sizes = problem.blocks.sizes
    two_ends = (region.degrees[region.rows].max(axis=0) <= 1) | (
        np.array(list(map(len, region.levels))) == 2
    )
    if problem.space.is_table or len(region.equations) or not two_ends.all():
        return
    designs = (
        [] if len(problem.space.hard) else list(two_level_designs(region.size, problem.runs, rng))
    )
    if problem.blocks.ratio and not len(problem.space.fixed_points) and not np.ptp(sizes):
        order = np.append(
            np.setdiff1d(np.arange(region.size), problem.space.hard), problem.space.hard
        )
        found = blocked_design(
            region.size - len(problem.space.hard),
            len(problem.space.hard),
            len(sizes),
            sizes[0],
            rng,
        )
        designs += [] if found is None else [found[:, np.argsort(order)]]
    yield from (np.where(design > 0, region.high, region.low) for design in designs)


def _has_exact_total(problem: DesignProblem) -> bool:
    """Whether a sum over the runs, and not just a count, must equal some number."""
    return any(
        low.most == -high.most
        and np.array_equal(low.coefficients, -high.coefficients)
        and len(np.unique(low.coefficients)) > 2
        for low, high in pairwise(problem.on_counts)
    )


class PointSearch:
    """A search for a design of points, which holds the best design and bound so far."""

    def __init__(
        self,
        problem: DesignProblem,
        interactions: Interactions | None,
        rng: np.random.Generator,
        monitor: Monitor,
    ) -> None:
        self.problem = problem
        self.interactions = interactions
        self.rng = rng
        self.monitor = monitor
        self.design: Floats | None = None
        self.certificate: Certificate | None = None
        self.value = np.inf
        self.bound = -np.inf
        self.by_tree = False
        self.rounds = 0
        self.improved_at = 0
        self.finished = False
        self.maximiser = SensitivityMaximiser(problem)
        self.shares = np.ones(problem.criterion.size) / problem.criterion.size
        self.smooth = (
            problem.criterion.size == 1 and not problem.limits and not problem.on_covariance
        )

    @cached_property
    def chains(self) -> Chains:
        return Chains(self.problem, self.rng, self.monitor, self.design)

    @property
    def gap(self) -> float:
        return (
            np.inf
            if self.design is None
            else -self.problem.criterion.excess(self.bound, self.value)
        )

    @property
    def proven(self) -> bool:
        return self.gap <= limits.OPTIMAL_GAP

    def aliasing(self, design: Floats | None) -> tuple[float, float]:
        problem = self.problem
        interactions = self.interactions
        if interactions is None or design is None:
            return 0.0, 0.0
        rows = np.vstack([problem.fixed, problem.space.region.regressors(design)])
        effects = problem.space.region.graph.values(problem.space.region.effects, design)
        return interactions.aliasing(
            rows,
            np.vstack([interactions.effects[len(problem.space.sample) :], effects]),
            problem.blocks,
        )

    def offer(self, design: Floats | None) -> None:
        value = value_at(self.problem, design, CLEARLY)
        excess = self.problem.criterion.excess(value, self.value)
        if excess < -TIED or (
            excess <= TIED and self.aliasing(design) < self.aliasing(self.design)
        ):
            self.design = design
            self.value = value
            self.finished = False
            self.improved_at = self.rounds if excess < -1e-5 else self.improved_at
            self.monitor.report(value, self.bound)

    def certify(self, certificate: Certificate | None) -> None:
        """Keep the certificate if its bound is the highest so far."""
        if certificate and (bound := certificate.bound(self.problem)) > self.bound:
            self.certificate = certificate
            self.bound = bound
            self.by_tree = False
            self.monitor.report(self.value, bound)

    def certify_itself(self, monitor: Monitor) -> None:
        if self.design is not None and not self.proven:
            self.certify(own_certificate(self.maximiser, self.design, self.shares, monitor))

    def start_on_sample(self, monitor: Monitor) -> None:
        """The methods for lists know every criterion, and how to meet constraints."""
        problem = self.problem
        silent = monitor.share(1.0, silent=True)
        if not self.smooth and problem.space.region.continuous.any() and _has_exact_total(problem):
            self.offer(self._d_optimal_start(silent.share(0.3)))
            if self.design is not None:
                return
        with suppress(InfeasibleError):  # of the sample, which says nothing of the region
            start = find_start(problem, self.rng, silent)
            counts = start.counts
            terms = np.maximum(start.approximate.certificate.terms, 0)
            self.shares = terms / terms.sum()
            if counts is None:
                counts = branch_and_bound(
                    problem.whitened, None, self.rng, self.monitor.share(0.7, silent=True)
                ).counts
            self.offer(None if counts is None else np.repeat(problem.space.sample, counts, axis=0))

    def _d_optimal_start(self, monitor: Monitor) -> Floats | None:
        """A design within the constraints on the counts. The points of a sample seldom sum to an
        exact total, but the search for a smooth criterion can move runs until they do."""
        problem = self.problem
        criterion = Criterion.determinant(problem.parameters)
        smooth = replace(problem, criterion=criterion, limits=(), on_covariance=())
        search = PointSearch(smooth, None, self.rng, monitor)
        while search.design is None and search.rounds < STALL and not monitor.expired:
            search.one_round(monitor)
        return search.design

    def start_feasible(self, monitor: Monitor) -> None:
        """For when moving runs has met no design within the constraints."""
        if (start := feasible_design(self.problem, self.rng, monitor)) is not None:
            self.offer(start)
            self.offer(self.descended(start, monitor))

    def descended(self, design: Floats, monitor: Monitor) -> Floats:
        """A local optimum near a design, which may be singular."""
        return self.converged(design, monitor)

    def one_round(self, monitor: Monitor) -> None:
        problem = self.problem
        self.rounds = self.rounds + 1
        if not self.smooth:
            if self.design is not None:
                self.offer(exchanged_nearby(problem, self.design, self.rounds, self.rng, monitor))
            return
        chains = self.chains
        with monitor.alarm() as halt:
            designs = chains.round(halt)
        for design in designs:
            self.offer(design)
        if self.sticks and not monitor.expired:
            self.offer(
                polished(problem, min(designs, key=lambda found: value_at(problem, found)), monitor)
            )

    @property
    def sticks(self) -> bool:
        """Whether moving one run at a time can stop short of a local optimum."""
        region = self.problem.space.region
        return bool(
            region.continuous.any()
            and len(region.nonlinear_inequalities) + len(region.costs) + len(region.inequalities)
        )

    def search(self, monitor: Monitor, patience: float) -> None:
        """Until the gap is closed, time is up, or it has stalled for `patience` rounds."""
        while not self.proven and (self.smooth or self.design is not None):
            before = self.value
            self.one_round(monitor)
            if self.design is None and self.problem.on_counts:
                self.start_feasible(monitor)
            if self.problem.criterion.excess(self.value, before) < -1e-5:
                self.certify_itself(monitor)
            if monitor.expired or self.rounds - self.improved_at >= max(
                patience, 2 * self.improved_at
            ):
                break

    def converged(self, design: Floats, monitor: Monitor) -> Floats:
        with monitor.alarm() as halt:
            return self.chains.descended(design, halt, 1e-14)

    def finish(self) -> None:
        """Converge in full and round. This may run a little over the time."""
        problem = self.problem
        extra = Monitor(0.3 + min(self.monitor.time_limit / 20, 2.0))
        if self.design is None or self.finished or not problem.space.region.continuous.any():
            return
        design = self.design
        value = self.value
        if self.smooth and self.rounds:
            design = min(
                self.converged(design, extra),
                self.design,
                key=lambda own: value_at(problem, own, CLEARLY),
            )
            self.design = design
            self.value = (value := value_at(problem, design))
            self.certify_itself(extra)
        # A proof is worth one more digit.
        self.design = rounded(problem, design, ROUNDING_COST)
        self.value = value_at(problem, self.design)
        self.finished = True
        self.certify_itself(extra)
        spare = limits.OPTIMAL_GAP + problem.criterion.excess(self.bound, value)
        if not self.proven and spare > 0:
            self.design = rounded(problem, design, 0.9 * spare)
            self.value = value_at(problem, self.design)

    def run(self, tree: bool, patient: bool) -> str:
        """Returns the method's name."""
        problem = self.problem
        rng = self.rng
        monitor = self.monitor
        method = "exchange"
        for design in _orthogonal_designs(problem, rng):
            self.offer(design)
        self.certify_itself(monitor.share(0.2))
        if self.proven:
            return "hadamard"
        if not problem.blocks.ratio and (not self.smooth or problem.on_counts):
            self.start_on_sample(monitor.share(0.3))
        self.search(monitor.share(0.5), STALL / 4)
        if not self.proven:
            part = monitor.share(min(0.4, 10 / (monitor.remaining + 1e-9)))
            self.certify(relaxed_certificate(self.maximiser, self.design, self.shares, rng, part))
        if self.gap < 0.01 * problem.parameters:
            self.finish()
        if tree and not self.proven and can_prove(problem):
            best, bound = prove_blocked(problem, self.design, rng, monitor.share(0.75))
            self.offer(best)
            method = "branch_and_bound"
            if bound > self.bound:
                self.bound = bound
                self.by_tree = True
        if not monitor.expired and self.bound < np.inf:
            self.search(monitor, np.inf if patient else STALL)
        if self.proven and self.smooth and any(self.aliasing(self.design)):
            while self.rounds < STALL / 2 and not monitor.expired:
                self.one_round(monitor)
        self.finish()
        return method
