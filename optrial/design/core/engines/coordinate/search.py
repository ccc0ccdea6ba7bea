"""The search for a design on a region or in blocks, its bound, and on small lists its proof.

`PointSearch.run` has the sequence: an orthogonal design if one is optimal; else coordinate exchange
(`chains.py`), a bound from the equivalence theorem (`relaxation.py`), and branch and bound
(`block_tree.py`) if the candidates are few.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from optrial import limits
from optrial.design.core.aliasing import TIED, Interactions
from optrial.design.core.certificate.equivalence import Certificate
from optrial.design.core.certificate.region import RegionCertificate, SensitivityMaximiser
from optrial.design.core.criterion import Criterion
from optrial.design.core.engines.candidates.hadamard import blocked_design, two_level_designs
from optrial.design.core.engines.candidates.solve import find_start
from optrial.design.core.engines.candidates.tree.branch_and_bound import branch_and_bound
from optrial.design.core.engines.coordinate.annealing import Annealing, suits_annealing
from optrial.design.core.engines.coordinate.block_tree import blocked_branch_and_bound, can_prove
from optrial.design.core.engines.coordinate.chains import Chains
from optrial.design.core.engines.coordinate.feasible import feasible_design
from optrial.design.core.engines.coordinate.neighbours import exchanged_nearby
from optrial.design.core.engines.coordinate.polish import polished
from optrial.design.core.engines.coordinate.relaxation import (
    certificate_at_design,
    relaxed_certificate,
)
from optrial.design.core.engines.coordinate.rounding import ROUNDING_COST, rounded
from optrial.design.core.points import value_at
from optrial.design.core.problem import CLEARLY, DesignProblem
from optrial.errors import InfeasibleError
from optrial.numerics.linalg import Floats
from optrial.runtime.monitor import Monitor

STALL = 20
"""A search stops after this many rounds without progress, or after twice as many as its last
improvement took, whichever is more."""
_ANNEALING_ROUNDS = 50
"""Where annealing applies, it takes all but one of so many rounds, which are brief."""
_SLIDING = 0.01
_NEARBY_SECONDS = 0.1
_ALLOWANCE = 3.5
_WORTH_MORE = 0.005
"""Without a `time_limit`, a search goes on after so many seconds of work only while doubling its
work has gained this share of efficiency."""


def _orthogonal_designs(problem: DesignProblem, rng: np.random.Generator) -> Iterator[Floats]:
    """Yield designs from Hadamard matrices, if every factor needs only the two ends of
    its range."""
    space = problem.space
    region = space.region
    sizes = problem.blocks.sizes
    is_two_level = (region.degrees[region.rows].max(axis=0) <= 1) | (
        np.array(list(map(len, region.levels))) == 2
    )
    if space.is_table or len(region.equations) or not is_two_level.all():
        return
    designs = [] if len(space.hard) else list(two_level_designs(region.size, problem.runs, rng))
    if problem.blocks.ratio and not len(space.fixed_points) and not np.ptp(sizes):
        order = np.append(np.setdiff1d(np.arange(region.size), space.hard), space.hard)
        found = blocked_design(
            region.size - len(space.hard),
            len(space.hard),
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
    """A search for a design given as points, which holds the best design and bound so far.

    The problem is `smooth` if its criterion has one term and nothing constrains the covariance.
    Only then does the coordinate exchange apply; otherwise runs are exchanged for nearby points.
    """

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
        self.slides = False
        """Whether moving all runs at once gains much, as on a ball. Chains then only give
        starts."""
        self.annealing: Annealing | None = None
        self.starts: list[Floats] = []
        self.progress: list[tuple[float, float]] = []
        """The work done and the best value, after each round."""
        self.maximiser = SensitivityMaximiser(problem)
        self.shares = np.ones(problem.criterion.size) / problem.criterion.size
        self.smooth = (
            problem.criterion.size == 1 and not problem.limits and not problem.on_covariance
        )

    @cached_property
    def chains(self) -> Chains:
        """The coordinate exchange, which is compiled and started only when it is needed."""
        return Chains(self.problem, self.rng, self.monitor, self.design)

    @property
    def has_had_enough(self) -> bool:
        """Whether a frugal search has used its allowance, and gained little in its second half."""
        outlook = self.monitor.outlook
        if not outlook.is_frugal or not self.progress or self.design is None:
            return False
        spent = self.progress[-1][0]
        halfway = next(value for then, value in self.progress if then >= spent / 2)
        gained = 1 - self.problem.criterion.efficiency(halfway, self.value)
        return spent > _ALLOWANCE and gained < _WORTH_MORE

    @property
    def gap(self) -> float:
        """How far the best design's value is above the bound; infinite without a design."""
        return (
            np.inf
            if self.design is None
            else -self.problem.criterion.excess(self.bound, self.value)
        )

    @property
    def proven(self) -> bool:
        """Whether the gap is small enough to call the design optimal."""
        return self.gap <= limits.OPTIMAL_GAP

    def aliasing(self, design: Floats | None) -> tuple[float, float]:
        """Score a design's aliasing with omitted interactions, as `Interactions.aliasing` does."""
        problem = self.problem
        space = problem.space
        interactions = self.interactions
        if interactions is None or design is None:
            return 0.0, 0.0
        rows = np.vstack([problem.fixed, space.region.regressors(design)])
        effects = space.region.graph.values(space.region.effects, design)
        return interactions.aliasing(
            rows,
            np.vstack([interactions.effects[len(space.sample) :], effects]),
            problem.blocks,
        )

    def offer(self, design: Floats | None) -> None:
        """Keep a design if it is better than the best so far, or as good and less aliased."""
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

    def offer_tree(self, design: Floats | None, bound: float) -> None:
        """Keep the design and the bound of a branch and bound, each if it is the best so far."""
        self.offer(design)
        if bound > self.bound:
            self.bound = bound
            self.by_tree = True

    def certify(self, certificate: Certificate | None) -> None:
        """Keep the certificate if its bound is the highest so far."""
        if certificate and (bound := certificate.bound(self.problem)) > self.bound:
            self.certificate = certificate
            self.bound = bound
            self.by_tree = False
            self.monitor.report(self.value, bound)

    def certify_at_design(self, monitor: Monitor) -> None:
        """Try to prove the best design optimal by the equivalence theorem at its own
        information."""
        if self.design is not None and not self.proven:
            self.certify(certificate_at_design(self.maximiser, self.design, self.shares, monitor))

    def start_on_sample(self, monitor: Monitor) -> None:
        """Find a start on the region's sample, by the engine for lists, which takes any
        constraint."""
        problem = self.problem
        silent = monitor.share(1.0, silent=True)
        if not self.smooth and problem.space.region.continuous.any() and _has_exact_total(problem):
            self.offer(self._d_optimal_start(silent.share(0.3)))
            if self.design is not None:
                return
        with suppress(InfeasibleError):  # the region may be feasible though its sample is not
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
        """Find a design within the constraints on the counts, by searching for a D-optimal one.

        The points of a sample seldom sum to an exact total, but the coordinate exchange can move
        runs until they do.
        """
        problem = self.problem
        criterion = Criterion.determinant(problem.parameters)
        smooth = replace(problem, criterion=criterion, limits=(), on_covariance=())
        search = PointSearch(smooth, None, self.rng, monitor)
        while search.design is None and search.rounds < STALL and not monitor.expired:
            search.one_round(monitor)
        return search.design

    def start_feasible(self, monitor: Monitor) -> None:
        """Start from an integer program's design, when moving runs has met none that is
        feasible."""
        if (start := feasible_design(self.problem, self.rng, monitor)) is not None:
            self.offer(start)
            self.offer(self.descended(start, monitor))

    def descended(self, design: Floats, monitor: Monitor) -> Floats:
        """Find a local optimum from a design, which may be singular."""
        return self.converged(design, monitor)

    def one_round(self, monitor: Monitor) -> None:
        """Run one round of the exchange, and offer the designs that it finds."""
        problem = self.problem
        self.rounds += 1
        if not self.smooth:
            if self.design is not None:
                self.offer(exchanged_nearby(problem, self.design, self.rounds, self.rng, monitor))
                monitor.outlook.spent += _NEARBY_SECONDS
            return
        if self.slides and self.design is not None and (self.starts or self.rounds % 2):
            self.offer(polished(problem, self._next_start(self.design), monitor))
            return
        chains = self.chains
        with monitor.alarm() as halt:
            if self.annealing and self.rounds % _ANNEALING_ROUNDS:
                for design in self.annealing.round(chains.descent(halt, 1e-4), self.rng, monitor):
                    self.offer(design)
                return
            monitor.outlook.spent += chains.round_seconds
            designs = chains.round(halt)
        for design in designs:
            self.offer(design)
        if self.needs_polish and not monitor.expired:
            first, *others = sorted(designs, key=lambda found: value_at(problem, found))
            self.offer(better := polished(problem, first, monitor))
            gain = problem.criterion.excess(value_at(problem, first), value_at(problem, better))
            scale = problem.parameters if problem.criterion.logarithmic else 1
            if _SLIDING * scale < gain < np.inf and len(
                problem.space.region.nonlinear_inequalities
            ):
                self.slides = True
                self.starts = others
                chains.hold_back()

    def _next_start(self, best: Floats) -> Floats:
        """In turn, a design that a chain found, and the best one with a few runs put elsewhere."""
        problem = self.problem
        space = problem.space
        if self.starts and not self.rounds % 2:
            return self.starts.pop(0)
        start = best.copy()
        moved = self.rng.permutation(problem.runs)[: self.rng.integers(2, 6)]
        start[moved] = self.rng.choice(space.sample, len(moved))
        start[:, space.hard] = best[:, space.hard]
        return start if value_at(problem, start) < np.inf else best

    @property
    def needs_polish(self) -> bool:
        """Whether moving one run at a time can stop short of a local optimum."""
        region = self.problem.space.region
        return bool(
            region.continuous.any()
            and len(region.nonlinear_inequalities) + len(region.costs) + len(region.inequalities)
        )

    def search(self, monitor: Monitor, patience: float) -> None:
        """Run rounds until the gap is closed, time is up, or `patience` rounds bring no
        progress."""
        while not self.proven and (self.smooth or self.design is not None):
            if self.has_had_enough:
                break
            before = self.value
            spent = monitor.outlook.spent
            self.one_round(monitor)
            so_far = self.progress[-1][0] if self.progress else 0.0
            self.progress.append((so_far + monitor.outlook.spent - spent, self.value))
            if self.design is None and self.problem.on_counts:
                self.start_feasible(monitor)
            if self.problem.criterion.excess(self.value, before) < -1e-5:
                self.certify_at_design(monitor)
            stalled = max(
                patience * (10 if self.annealing else 1), 2 * self.improved_at * bool(patience)
            )
            if monitor.expired or self.rounds - self.improved_at >= stalled:
                break

    def converged(self, design: Floats, monitor: Monitor) -> Floats:
        """Optimise a design's settings to full precision."""
        with monitor.alarm() as halt:
            return self.chains.descent(halt, 1e-14)(design)

    def finish(self) -> None:
        """Optimise the best design to full precision, and round it. This may run a little over
        time."""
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
                key=lambda found: value_at(problem, found, CLEARLY),
            )
            value = value_at(problem, design)
            self.design = design
            self.value = value
            self.certify_at_design(extra)
        # Round the settings; but if that loses a proof of optimality, keep more digits.
        self.design = rounded(problem, design, ROUNDING_COST)
        self.value = value_at(problem, self.design)
        self.finished = True
        self.certify_at_design(extra)
        spare = limits.OPTIMAL_GAP + problem.criterion.excess(self.bound, value)
        if not self.proven and spare > 0:
            self.design = rounded(problem, design, 0.9 * spare)
            self.value = value_at(problem, self.design)

    def run(self, tree: bool, patient: bool) -> str:
        """Run the whole search, and return the name of the method that ended it.

        `tree` allows branch and bound. A `patient` search goes on until time is up or the gap is
        closed.
        """
        problem = self.problem
        rng = self.rng
        monitor = self.monitor
        method = "exchange"
        for design in _orthogonal_designs(problem, rng):
            self.offer(design)
        self.certify_at_design(monitor.share(0.2))
        if self.proven:
            return "hadamard"
        if not problem.blocks.ratio and (not self.smooth or problem.on_counts):
            self.start_on_sample(monitor.share(0.3))
        self.search(
            monitor.share(0.5), 0 if self.smooth and suits_annealing(problem) else STALL / 4
        )
        if not self.proven:
            part = monitor.share(min(0.4, 10 / (monitor.remaining + 1e-9)))
            self.certify(relaxed_certificate(self.maximiser, self.design, self.shares, rng, part))
        certificate = self.certificate
        has_start = self.smooth and self.design is not None and not self.proven
        if has_start and isinstance(certificate, RegionCertificate) and suits_annealing(problem):
            assert self.design is not None
            self.annealing = Annealing(problem, certificate, self.design)
        if self.gap < 0.01 * problem.parameters:
            self.finish()
        if tree and not self.proven and can_prove(problem):
            self.offer_tree(
                *blocked_branch_and_bound(problem, self.design, rng, monitor.share(0.75))
            )
            method = "branch_and_bound"
        if not monitor.expired and self.bound < np.inf:
            self.search(monitor, np.inf if patient else STALL)
        if self.proven and self.smooth and any(self.aliasing(self.design)):
            while self.rounds < STALL / 2 and not monitor.expired:
                self.one_round(monitor)
        self.finish()
        return method
