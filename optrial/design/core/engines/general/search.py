"""The search for a design with several responses or under a prior, its bound and its proof."""

from dataclasses import replace

import numpy as np

from optrial import limits
from optrial.design.core.certificate.prior import (
    StackedCertificate,
    completed,
    point_scores,
    sampled,
    stacked_bound,
)
from optrial.design.core.engines.coordinate.lines import nearby_points
from optrial.design.core.engines.coordinate.neighbours import pool_of
from optrial.design.core.engines.coordinate.polish import polished
from optrial.design.core.engines.coordinate.search import STALL, Placer
from optrial.design.core.engines.general.exchange import exchanged
from optrial.design.core.engines.general.relaxation import Relaxation
from optrial.design.core.engines.general.tree import fits_tree, prove_stacked
from optrial.design.core.prior import StackedLayout
from optrial.numerics.linalg import Floats
from optrial.runtime.monitor import Monitor

_POOL_CELLS = 400_000


class StackedPlacer(Placer):
    layout: StackedLayout
    best_coarse = np.inf
    """The best value of a design that had seen only one batch of the nodes."""

    def _some(self, layout: StackedLayout, cells: float) -> Floats:
        """As much of the sample as has so many numbers."""
        each = (
            np.prod(layout.fixed_rows.shape[1:]) + layout.targets.shape[0] * layout.targets.shape[1]
        )
        count = max(int(cells / each), 100, 2 * layout.problem.runs)
        return layout.sample[self.layout.shuffled(self.rng)[:count]]

    def one_round(self, monitor: Monitor) -> None:
        layout = self.layout.coarse(self.rounds)
        rng = self.rng
        self.rounds = self.rounds + 1
        options = self._some(layout, _POOL_CELLS)[:3000]
        runs = layout.problem.runs
        design = rng.choice(options, runs, replace=layout.most > 1 or len(options) < runs)
        if self.design is not None and self.rounds % 3:
            kept = rng.permutation(runs)[rng.integers(1, 5) :]
            design[kept] = self.design[kept]
            if not layout.listed:
                nearby = nearby_points(layout, self.design, 0.3 ** (1 + self.rounds % 4), rng)
                options = np.vstack([options[::2], nearby[: len(options) // 2]])
        design = exchanged(layout, *pool_of(layout, design, options), rng, monitor)
        self.offer(design)
        ranged = layout.region.continuous.any()
        whole = self.layout
        if ranged and not monitor.expired:
            self.offer(design := polished(layout, design, monitor, 1e-7))
        if layout is whole or whole.excess(value := whole.value(design), self.best_coarse) > 0.02:
            return
        self.best_coarse = min(value, self.best_coarse)
        if value < np.inf and ranged:
            self.offer(polished(whole, design, monitor, 1e-5))
        elif value < np.inf:
            self.offer(exchanged(whole, *pool_of(whole, design, options), rng, monitor))

    def descended(self, design: Floats, monitor: Monitor) -> Floats:
        pool = pool_of(self.layout, design, self._some(self.layout, _POOL_CELLS)[:3000])
        return exchanged(self.layout, *pool, self.rng, monitor)

    def converged(self, design: Floats, monitor: Monitor) -> Floats:
        return polished(self.layout, design, monitor, 1e-15)

    def _offer_bound(
        self, certificate: StackedCertificate, tolerance: float, monitor: Monitor
    ) -> None:
        found = completed(
            self.layout, certificate, tolerance, lambda rounds: rounds < 150 and not monitor.expired
        )
        if (bound := stacked_bound(self.layout, found)) > self.bound:
            self.certificate = found
            self.bound = bound
            self.by_tree = False
            self.monitor.report(self.value, bound)

    def certify_itself(self, monitor: Monitor) -> None:
        if self.design is None or self.proven:
            return
        layout = self.layout
        ones = np.ones(len(self.design))
        own = Relaxation(layout, self.design).certificate(ones, ones, 1, monitor)
        own = sampled(layout, own, np.vstack([self.design, self._some(layout, _POOL_CELLS)]))
        if -layout.excess(stacked_bound(layout, own), self.value) <= limits.OPTIMAL_GAP:
            self._offer_bound(own, limits.OPTIMAL_GAP / (10 * layout.problem.parameters), monitor)

    def _relax(self, design: Floats, monitor: Monitor) -> None:
        layout = self.layout
        others = self._some(self.layout, 20 * _POOL_CELLS)
        points = np.vstack([design, others[: max(len(others) // 10, 300)]])
        for part in (monitor.share(0.15), monitor.share(0.3)):
            pool, upper, _ = pool_of(layout, design, points)
            relaxation = Relaxation(layout, pool)
            even = upper * layout.problem.runs / upper.sum()
            found = relaxation.certificate(upper.astype(float), even, 500, part)
            best = np.argsort(-point_scores(layout, found, others))[: len(points) // 2]
            points = np.vstack([points, others[best]])
        if not layout.complete:
            found = replace(found, prices=0 * found.prices)
        self._offer_bound(sampled(layout, found, points), 1e-3, monitor)

    def run(self, tree: bool, patient: bool) -> str:
        layout = self.layout
        monitor = self.monitor
        method = "exchange"
        self.smooth = True
        self.search(monitor.share(0.4), STALL / 2)
        if self.design is not None and not self.proven:
            self._relax(self.design, monitor.share(min(0.4, 15 / (monitor.remaining + 1e-9))))
        if self.gap < 0.01 * layout.problem.parameters:
            self.finish()
        if tree and not self.proven and fits_tree(layout):
            best, bound = prove_stacked(layout, self.design, monitor.share(0.85))
            self.offer(best)
            method = "branch_and_bound"
            if bound > self.bound:
                self.bound = bound
                self.by_tree = True
        if not monitor.expired and self.bound < np.inf:
            late = self.design is None
            self.search(monitor, np.inf if patient else 2 * STALL)
            if late and self.design is not None:  # the bound starts from a design
                self._relax(self.design, Monitor(0.3 + min(monitor.time_limit / 20, 2.0)))
        self.finish()
        return method
