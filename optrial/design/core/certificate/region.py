"""The equivalence theorem's bound (`equivalence.py`), for a region and for blocks.

It needs an upper bound on ⟨M, W⟩, for W = SGS or S. A block of n runs with variance ratio η has

    ⟨M_block, W⟩ = min over u of Σ (‖f − u‖²_W + ‖u‖²_W / (nη)),

so any u that is the same for all its runs gives one. Here u is linear in the whole-plot terms,
which are constant within a block. Each run's term, its score, is then the sensitivity function
‖(f, 1) @ sensitivity‖², which is maximised over the region.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.spatial.distance

from optrial.design.core.certificate.equivalence import largest_total
from optrial.design.core.certificate.tangent import DualBound, dual_bound_at
from optrial.design.core.problem import DesignProblem
from optrial.design.core.region.bernstein import Simplices, simplex_cells
from optrial.design.core.region.boxes import Boxes, fits_boxes
from optrial.design.core.region.edges import Edges, fits_edges
from optrial.design.core.region.polynomial import Expansion, expansion
from optrial.design.core.region.polytope import extreme_points
from optrial.design.core.region.semialgebraic import SemialgebraicRegion
from optrial.design.core.region.subdivision import Cells, subdivided_maximum
from optrial.numerics.linalg import Floats, Ints, row_squares

_MOST_PAIRED = 1100


@dataclass(frozen=True)
class RegionCertificate:
    """The certificate for a region or for blocks."""

    root: Floats
    """S = root root', triangular and whitened."""
    rows: Floats
    """G = rows' rows, a mean of the criterion's blocks by `shares`."""
    shares: Floats
    centres: Floats
    """For block type k, u = (f, 1) @ plot_basis @ centres[k]."""
    ceilings: Floats
    """For each block type, the most that its new runs' scores can sum to."""
    rounds: int = 0
    """The most rounds of subdivision that a ceiling took."""
    squares: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    """If the ceilings come from sums of squares, their roots, with a row for each block type."""
    prices: Floats = field(default_factory=lambda: np.zeros(0))
    """With `squares`, the Lagrange multipliers of the constraints on the counts."""

    def bound(self, problem: DesignProblem) -> float:
        """The value, in the user's units, that no design is below, given that the ceilings hold."""
        white = problem.whitened
        total = float(self.ceilings.sum())
        for block_type, sensitivity in zip(
            block_types(problem), sensitivity_matrices(problem, self), strict=True
        ):
            total += scores(problem.fixed[block_type.fixed], sensitivity).sum()
        if not np.isfinite(total):
            return -np.inf
        dual = dual_bound_at(white, self.root, self.rows)
        rounding = dual.rounding + 4 * white.noise * float(np.linalg.norm(self.root))
        return DualBound(dual.level, 0 * dual.scores, total, rounding).bound(white) + white.shift


class BlockType(NamedTuple):
    """Interchangeable blocks: all those of one size without fixed runs, or one block with some."""

    absorbed: float
    """θ, the share of the information in a block's mean that its effect absorbs."""
    new: Ints
    """These blocks' new runs, numbered among the new runs."""
    fixed: Ints
    """Their runs that are already made."""


def block_types(problem: DesignProblem) -> list[BlockType]:
    """Group a problem's blocks into types. Without blocks, all runs are in one."""
    blocks = problem.blocks
    made = len(problem.space.fixed_points)
    begun = np.isin(np.arange(len(blocks.sizes)), blocks.of[:made])
    keys = np.where(begun, -1 - np.arange(len(begun)), blocks.sizes)[blocks.of]
    return [
        BlockType(
            absorbed=float(blocks.absorbed[blocks.of[runs[0]]]),
            new=runs[runs >= made] - made,
            fixed=runs[runs < made],
        )
        for runs in (np.flatnonzero(keys == key) for key in np.unique(keys))
    ]


def lifting(problem: DesignProblem) -> Floats:
    """The matrix that takes (f, 1) to a lifted point: the whitened f, then the whole-plot basis."""
    assert problem.whitened.axes is not None
    return np.hstack([np.pad(problem.whitened.axes, ((0, 1), (0, 0))), problem.plot_basis])


def lifted_sensitivity(root: Floats, rows: Floats, centre: Floats, absorbed: float) -> Floats:
    """Compute the matrix P with which a lifted point z has the score ‖z @ P‖²."""
    sensitivity = root @ (root.T @ rows.T) if len(rows) else root
    if not absorbed:
        return np.pad(sensitivity, ((0, len(centre)), (0, 0)))
    effect_part = np.sqrt(1 / absorbed - 1) * centre @ sensitivity
    both = np.block(
        [[sensitivity, np.zeros_like(sensitivity)], [-centre @ sensitivity, effect_part]]
    )
    # The same norms from fewer columns.
    return np.asarray(scipy.linalg.qr(both.T, mode="r")[0][: len(both)].T)


def sensitivity_matrices(problem: DesignProblem, certificate: RegionCertificate) -> list[Floats]:
    """Compute, for each block type, the matrix P with which a run has the score ‖(f, 1) @ P‖²."""
    return [
        lifting(problem)
        @ lifted_sensitivity(certificate.root, certificate.rows, centre, block_type.absorbed)
        for block_type, centre in zip(block_types(problem), certificate.centres, strict=True)
    ]


def scores(rows: Floats, sensitivity: Floats) -> Floats:
    """Evaluate the sensitivity function ‖(f, 1) @ sensitivity‖² for each row f."""
    return row_squares(rows @ sensitivity[:-1] + sensitivity[-1])


def _pairwise_ceiling(
    problem: DesignProblem, certificate: RegionCertificate, block_type: BlockType
) -> float:
    """Bound a run's share of ⟨M_block, W⟩ by the best pair of candidates. This is tighter for small
    blocks, and rests on

        ⟨M_block, W⟩ = (1 − θ) Σ ‖f_i‖²_W + (θ / n) Σ_{i<j} ‖f_i − f_j‖²_W.
    """
    if not block_type.absorbed or len(block_type.fixed) or problem.candidates > _MOST_PAIRED:
        return np.inf
    size = problem.blocks.sizes[problem.new_blocks[block_type.new[0]]]
    plain = problem.whitened.regressors @ lifted_sensitivity(
        certificate.root, certificate.rows, np.zeros(0), 0
    )
    hard = problem.space.sample[:, problem.space.hard]
    halves = (1 - block_type.absorbed) * row_squares(plain) / 2
    distances = scipy.spatial.distance.cdist(plain, plain, "sqeuclidean")
    pairs = halves[:, None] + halves + block_type.absorbed * (size - 1) / (2 * size) * distances
    return float(pairs[(hard[:, None] == hard).all(axis=2)].max())


class SensitivityMaximiser:
    """Bounds a sensitivity function over a problem's region, by whichever methods suit the region.

    In order of cost they are a polynomial's terms, the extreme points, and subdivision. A
    certificate may instead bring its own sums of squares.
    """

    def __init__(self, problem: DesignProblem) -> None:
        self.problem = problem
        self.region = problem.space.region.closure

    @cached_property
    def extremes(self) -> Floats | None:
        """A short list of regressors that has all the others in its convex hull, or None."""
        if self.problem.space.complete:
            return self.problem.regressors
        points = extreme_points(self.region)
        if points is None or len(points) * len(self.region.rows) > 5e7:
            return None
        rows = self.region.regressors(points)
        return rows if np.isfinite(rows).all() else None

    @cached_property
    def polynomial(self) -> Expansion | None:
        """The regressors as polynomials on the enclosing box, if they are such.

        It is None for a region with equations, about which a bound on the box would say nothing.
        """
        flat = self.problem.space.complete or len(self.region.equations)
        return None if flat else expansion(self.region)

    @cached_property
    def simplices(self) -> Floats | None:
        """Simplices that cover the region, if it is a polytope on which the model is a
        polynomial."""
        return simplex_cells(self.region)

    @cached_property
    def semialgebraic(self) -> SemialgebraicRegion | None:
        """The region in polynomials, if it is not a list and the model is a polynomial."""
        return None if self.problem.space.complete else SemialgebraicRegion.of(self.region)

    @cached_property
    def peaks_on_edges(self) -> bool:
        """Whether every sensitivity function has its maximum on an edge of the box."""
        return not self.problem.space.complete and fits_edges(self.region)

    def cells(self, sensitivity: Floats) -> Cells | None:
        """The cells by which to subdivide the region: simplices, edges or boxes, or else None."""
        if self.simplices is not None:
            return Simplices(self.region, sensitivity, self.simplices)
        if self.peaks_on_edges:
            return Edges(self.region, sensitivity[None], np.zeros((1, 0)))
        return (
            Boxes(self.region, sensitivity[None], np.zeros((1, 0)))
            if fits_boxes(self.region)
            else None
        )

    @property
    def is_general(self) -> bool:
        """Whether some method gives a tight bound for any S, and not only for a
        symmetric design's."""
        by_cells = self.peaks_on_edges or fits_boxes(self.region) or self.simplices is not None
        return by_cells or self.extremes is not None

    def with_sampled_ceilings(self, found: RegionCertificate, rows: Floats) -> RegionCertificate:
        """Set the ceilings to what the sample and these regressors reach. Only on a list do those
        hold."""
        problem = self.problem
        ceilings = []
        for block_type, sensitivity in zip(
            block_types(problem), sensitivity_matrices(problem, found), strict=True
        ):
            sample_scores = scores(problem.regressors, sensitivity)
            runs = len(block_type.new)
            if problem.space.complete:
                by_runs = largest_total(sample_scores, problem.upper, runs)
                ceilings.append(
                    min(by_runs, runs * _pairwise_ceiling(problem, found, block_type))
                    if runs
                    else 0
                )
            else:
                ceilings.append(
                    runs * sample_scores.max(initial=scores(rows, sensitivity).max(initial=0))
                )
        return replace(found, ceilings=np.array(ceilings, dtype=float))

    def ceiling(
        self,
        sensitivity: Floats,
        runs: int,
        attained: float,
        tolerance: float,
        may_continue: Callable[[int], bool],
    ) -> tuple[float, int]:
        """Bound the sum of `runs` scores over the region. Also returns the rounds of subdivision.

        It stops once the bound is within `tolerance` of `attained`, a sum that known points reach.
        """
        if not runs:
            return 0.0, 0
        found = np.inf
        rounds = 0
        each = attained / runs
        if self.polynomial:
            found = self.polynomial.maximum(sensitivity)
        if found > each * (1 + tolerance) and self.extremes is not None:
            found = min(found, float(scores(self.extremes, sensitivity).max()))
            if (
                self.region.continuous[self.region.linearly_constrained].all()
                and not self.region.nonlinearly_constrained.any()
            ):
                return runs * found, 0
        if found > each * (1 + tolerance) and (cells := self.cells(sensitivity)):
            batch = int(np.clip(1e7 / sensitivity.size / (self.region.size + 1), 50, 2000))
            divided, rounds = subdivided_maximum(cells, batch, each, tolerance, may_continue)
            found = min(found, divided)
        return runs * found, rounds

    def with_proven_ceilings(
        self, sampled: RegionCertificate, tolerance: float, may_continue: Callable[[int], bool]
    ) -> RegionCertificate:
        """Replace the ceilings of `sampled` by ones that hold over the whole region."""
        if self.problem.space.complete:
            return self.with_sampled_ceilings(sampled, self.problem.fixed[:0])
        if sampled.squares.size:
            return replace(sampled, ceilings=self._by_squares(sampled))
        types = zip(
            block_types(self.problem),
            sensitivity_matrices(self.problem, sampled),
            sampled.ceilings,
            strict=True,
        )
        found = [
            self.ceiling(sensitivity, len(each.new), attained, tolerance, may_continue)
            for each, sensitivity, attained in types
        ]
        ceilings, rounds = zip(*found, strict=True)
        return replace(sampled, ceilings=np.array(ceilings), rounds=max(rounds))

    def _by_squares(self, certificate: RegionCertificate) -> Floats:
        """Each block type's ceiling. The scores less the priced costs are bounded run by run, and
        the costs by their budgets."""
        problem = self.problem
        types = block_types(problem)
        prices = certificate.prices
        most, allowed = problem.budgets
        if not self.semialgebraic or len(prices) != len(most) or not (prices >= 0).all():
            return np.full(len(types), np.inf)
        parts = zip(
            types, sensitivity_matrices(problem, certificate), certificate.squares, strict=True
        )
        ceilings = [
            len(each.new) * self.semialgebraic.maximum(sensitivity, prices, roots)
            if len(each.new)
            else 0.0
            for each, sensitivity, roots in parts
        ]
        ceilings[0] += float(prices @ (most + 2 * allowed))
        return np.array(ceilings)
