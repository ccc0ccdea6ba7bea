"""The search for a Bayesian or multiresponse design, its bound, and on small lists its proof.

The criterion is averaged over a prior on the parameters (Chaloner and Verdinelli 1995, Bayesian
experimental design: a review, Statistical Science 10), by quadrature.
"""

from dataclasses import replace

import numpy as np

from optrial import limits
from optrial.design.core.certificate.prior import (
    PriorCertificate,
    point_scores,
    with_proven_ceiling,
    with_sampled_ceiling,
)
from optrial.design.core.engines.coordinate.lines import nearby_points
from optrial.design.core.engines.coordinate.neighbours import pool_of
from optrial.design.core.engines.coordinate.polish import polished
from optrial.design.core.engines.coordinate.search import STALL, PointSearch
from optrial.design.core.engines.general.exchange import exchanged
from optrial.design.core.engines.general.relaxation import Relaxation
from optrial.design.core.engines.general.tree import bayesian_branch_and_bound, fits_tree
from optrial.design.core.points import value_at
from optrial.design.core.problem import DesignProblem
from optrial.numerics.linalg import Floats
from optrial.runtime.monitor import Monitor

_POOL_CELLS = 400_000


class BayesianSearch(PointSearch):
    """The search for a Bayesian or multiresponse design, by point exchange and gradient steps."""

    best_coarse = np.inf
    """The best value of a design that had seen only one batch of the nodes."""

    def _subsample(self, problem: DesignProblem, cells: float) -> Floats:
        """Draw as many points of the sample as have about `cells` numbers in their model rows."""
        prior = problem.prior
        each = np.prod(prior.fixed_rows.shape[1:]) + prior.targets.shape[0] * prior.targets.shape[1]
        count = max(int(cells / each), 100, 2 * problem.runs)
        return problem.space.sample[self.problem.shuffled_candidates(self.rng)[:count]]

    def one_round(self, monitor: Monitor) -> None:
        """Exchange and polish from one start, which is random or a perturbation of the best design.

        A prior with many nodes is searched on one batch of them, and only a promising design on
        all.
        """
        whole = self.problem
        batch = whole.prior.batch(self.rounds)
        problem = whole if batch is whole.prior else replace(whole, given_prior=batch)
        rng = self.rng
        self.rounds += 1
        options = self._subsample(problem, _POOL_CELLS)[:3000]
        runs = problem.runs
        design = rng.choice(
            options, runs, replace=problem.space.max_replicates > 1 or len(options) < runs
        )
        if self.design is not None and self.rounds % 3:
            kept = rng.permutation(runs)[rng.integers(1, 5) :]
            design[kept] = self.design[kept]
            if not problem.space.is_table:
                nearby = nearby_points(problem, self.design, 0.3 ** (1 + self.rounds % 4), rng)
                options = np.vstack([options[::2], nearby[: len(options) // 2]])
        design = exchanged(problem, *pool_of(problem, design, options), rng, monitor)
        self.offer(design)
        continuous = problem.space.region.continuous.any()
        if continuous and not monitor.expired:
            self.offer(design := polished(problem, design, monitor, 1e-7))
        if (
            problem is whole
            or whole.criterion.excess(value := value_at(whole, design), self.best_coarse) > 0.02
        ):
            return
        self.best_coarse = min(value, self.best_coarse)
        if value < np.inf and continuous:
            self.offer(polished(whole, design, monitor, 1e-5))
        elif value < np.inf:
            self.offer(exchanged(whole, *pool_of(whole, design, options), rng, monitor))

    def descended(self, design: Floats, monitor: Monitor) -> Floats:
        """Find a local optimum from a design, by point exchange."""
        pool = pool_of(self.problem, design, self._subsample(self.problem, _POOL_CELLS)[:3000])
        return exchanged(self.problem, *pool, self.rng, monitor)

    def converged(self, design: Floats, monitor: Monitor) -> Floats:
        """Optimise a design's settings to full precision, by gradient."""
        return polished(self.problem, design, monitor, 1e-15)

    def _offer_bound(
        self, certificate: PriorCertificate, tolerance: float, monitor: Monitor
    ) -> None:
        found = with_proven_ceiling(
            self.problem,
            certificate,
            tolerance,
            lambda rounds: rounds < 150 and not monitor.expired,
        )
        self.certify(found)

    def certify_at_design(self, monitor: Monitor) -> None:
        """Try to prove the best design optimal by the equivalence theorem at its own
        information."""
        if self.design is None or self.proven:
            return
        problem = self.problem
        ones = np.ones(len(self.design))
        at_design = Relaxation(problem, self.design).certificate(ones, ones, 1, monitor)
        at_design = with_sampled_ceiling(
            problem, at_design, np.vstack([self.design, self._subsample(problem, _POOL_CELLS)])
        )
        if -problem.criterion.excess(at_design.bound(problem), self.value) <= limits.OPTIMAL_GAP:
            self._offer_bound(at_design, limits.OPTIMAL_GAP / (10 * problem.parameters), monitor)

    def _relax(self, design: Floats, monitor: Monitor) -> None:
        """Bound every design by an approximate design.

        Its points are this design's, a random sample, and those of highest sensitivity.
        """
        problem = self.problem
        others = self._subsample(problem, 20 * _POOL_CELLS)
        points = np.vstack([design, others[: max(len(others) // 10, 300)]])
        for part, steps in ((monitor.share(0.15), 100), (monitor.share(0.3), 500)):
            pool, upper, _ = pool_of(problem, design, points)
            relaxation = Relaxation(problem, pool)
            even = upper * problem.runs / upper.sum()
            found = relaxation.certificate(upper.astype(float), even, steps, part)
            best = np.argsort(-point_scores(problem, found, others))[: len(points) // 2]
            points = np.vstack([points, others[best]])
        if not problem.space.complete:
            found = replace(found, prices=0 * found.prices)
        self._offer_bound(with_sampled_ceiling(problem, found, points), 1e-3, monitor)

    def run(self, tree: bool, patient: bool) -> str:
        """Run the whole search, as `PointSearch.run` does, and return the method's name."""
        problem = self.problem
        monitor = self.monitor
        method = "exchange"
        self.smooth = True
        self.search(monitor.share(0.4), STALL / 2)
        if self.design is not None and not self.proven:
            self._relax(self.design, monitor.share(min(0.4, 15 / (monitor.remaining + 1e-9))))
        if self.gap < 0.01 * problem.parameters:
            self.finish()
        if tree and not self.proven and fits_tree(problem):
            self.offer_tree(*bayesian_branch_and_bound(problem, self.design, monitor.share(0.85)))
            method = "branch_and_bound"
        if not monitor.expired and self.bound < np.inf:
            late = self.design is None
            settles_soon = problem.space.region.continuous.all() and not late
            patience = STALL if settles_soon else 2 * STALL
            self.search(monitor, np.inf if patient else patience)
            if late and self.design is not None:  # the bound starts from a design
                self._relax(self.design, Monitor(0.3 + min(monitor.time_limit / 20, 2.0)))
        self.finish()
        return method
