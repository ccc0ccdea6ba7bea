"""The inequality of `equivalence.py`, for a region and for blocks.

It needs ⟨M, W⟩ from above, for W = SGS or S. A block of n runs has

    ⟨M_block, W⟩ = min over u of Σ (‖f − u‖²_W + ‖u‖²_W / (nη)),

so any u that is the same for all its runs will do. Here u is linear in the regressors that no
block can vary. Each run's term is then ‖(f, 1) @ probe‖², which is maximised over the region.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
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
from optrial.design.core.region.polynomial import Expansion, expansion
from optrial.design.core.region.polytope import extreme_points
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
    """For each kind of block, u = (f, 1) @ plot_basis @ centres[kind]."""
    ceilings: Floats
    """For each kind, the most that its new runs' terms can sum to."""
    rounds: int = 0
    """The most rounds of subdivision that a ceiling took."""

    def bound(self, problem: DesignProblem) -> float:
        """The value, in the user's units, that no design is below, given that the ceilings hold."""
        white = problem.whitened
        total = float(self.ceilings.sum())
        for kind, probe in zip(block_types(problem), probes(problem, self), strict=True):
            total += scores(problem.fixed[kind.made], probe).sum()
        if not np.isfinite(total):
            return -np.inf
        plane = dual_bound_at(white, self.root, self.rows)
        rounding = plane.rounding + 4 * white.noise * float(np.linalg.norm(self.root))
        return DualBound(plane.level, 0 * plane.scores, total, rounding).bound(white) + white.shift


class Kind(NamedTuple):
    """Blocks of one size without fixed runs, or one block with some."""

    absorbed: float
    new: Ints
    made: Ints


def block_types(problem: DesignProblem) -> list[Kind]:
    blocks = problem.blocks
    made = len(problem.space.fixed_points)
    begun = np.isin(np.arange(len(blocks.sizes)), blocks.of[:made])
    keys = np.where(begun, -1 - np.arange(len(begun)), blocks.sizes)[blocks.of]
    return [
        Kind(
            float(blocks.absorbed[blocks.of[runs[0]]]), runs[runs >= made] - made, runs[runs < made]
        )
        for runs in (np.flatnonzero(keys == key) for key in np.unique(keys))
    ]


def mean_criterion_rows(problem: DesignProblem, shares: Floats) -> Floats:
    criterion = problem.whitened.criterion
    return criterion.rows * np.sqrt(np.repeat(shares, np.diff(criterion.starts)))[:, None]


def lifting(problem: DesignProblem) -> Floats:
    """(f, 1) @ this is the whitened f, followed by the plot basis."""
    assert problem.whitened.axes is not None
    return np.hstack([np.pad(problem.whitened.axes, ((0, 1), (0, 0))), problem.plot_basis])


def lifted_probe(root: Floats, rows: Floats, centre: Floats, absorbed: float) -> Floats:
    """The probe for lifted points."""
    probe = root @ (root.T @ rows.T) if len(rows) else root
    if not absorbed:
        return np.pad(probe, ((0, len(centre)), (0, 0)))
    prior = np.sqrt(1 / absorbed - 1) * centre @ probe
    both = np.block([[probe, np.zeros_like(probe)], [-centre @ probe, prior]])
    # The same norms from fewer columns.
    return np.asarray(scipy.linalg.qr(both.T, mode="r")[0][: len(both)].T)


def probes(problem: DesignProblem, certificate: RegionCertificate) -> list[Floats]:
    return [
        lifting(problem) @ lifted_probe(certificate.root, certificate.rows, centre, kind.absorbed)
        for kind, centre in zip(block_types(problem), certificate.centres, strict=True)
    ]


def scores(rows: Floats, probe: Floats) -> Floats:
    return row_squares(rows @ probe[:-1] + probe[-1])


def _by_pairs(problem: DesignProblem, certificate: RegionCertificate, kind: Kind) -> float:
    """A run's share of ⟨M_block, W⟩ at most, knowing that a small block holds only n points:

    ⟨M_block, W⟩ = (1 − θ) Σ ‖f_i‖²_W + (θ / n) Σ_{i<j} ‖f_i − f_j‖²_W.
    """
    if not kind.absorbed or len(kind.made) or problem.candidates > _MOST_PAIRED:
        return np.inf
    size = problem.blocks.sizes[problem.new_blocks[kind.new[0]]]
    plain = problem.whitened.regressors @ lifted_probe(
        certificate.root, certificate.rows, np.zeros(0), 0
    )
    hard = problem.space.sample[:, problem.space.hard]
    own = (1 - kind.absorbed) * row_squares(plain) / 2
    apart = scipy.spatial.distance.cdist(plain, plain, "sqeuclidean")
    pairs = own[:, None] + own + kind.absorbed * (size - 1) / (2 * size) * apart
    return float(pairs[(hard[:, None] == hard).all(axis=2)].max())


class SensitivityMaximiser:
    """The ways in which a score can be bounded over this problem's region."""

    def __init__(self, problem: DesignProblem) -> None:
        self.problem = problem
        self.region = problem.space.region.closure

    @cached_property
    def extremes(self) -> Floats | None:
        """Regressors that have all the others in their convex hull."""
        if self.problem.space.complete:
            return self.problem.regressors
        points = extreme_points(self.region)
        if points is None or len(points) * len(self.region.rows) > 5e7:
            return None
        rows = self.region.regressors(points)
        return rows if np.isfinite(rows).all() else None

    @cached_property
    def polynomial(self) -> Expansion | None:
        """A bound from the box around a flat region would say nothing."""
        flat = self.problem.space.complete or len(self.region.equations)
        return None if flat else expansion(self.region)

    @cached_property
    def simplices(self) -> Floats | None:
        return simplex_cells(self.region)

    def cells(self, probe: Floats) -> Cells | None:
        if self.simplices is not None:
            return Simplices(self.region, probe, self.simplices)
        return (
            Boxes(self.region, probe[None], np.zeros((1, 0))) if fits_boxes(self.region) else None
        )

    @property
    def is_general(self) -> bool:
        """Whether it does well for any S, and not only for a symmetric one."""
        return self.extremes is not None or fits_boxes(self.region) or self.simplices is not None

    def with_sampled_ceilings(self, found: RegionCertificate, rows: Floats) -> RegionCertificate:
        """With the ceilings that the sample and these regressors reach. On a list, those hold."""
        problem = self.problem
        ceilings = []
        for kind, probe in zip(block_types(problem), probes(problem, found), strict=True):
            own = scores(problem.regressors, probe)
            runs = len(kind.new)
            if problem.space.complete:
                by_runs = largest_total(own, problem.upper, runs)
                ceilings.append(min(by_runs, runs * _by_pairs(problem, found, kind)) if runs else 0)
            else:
                ceilings.append(runs * own.max(initial=scores(rows, probe).max(initial=0)))
        return replace(found, ceilings=np.array(ceilings, dtype=float))

    def ceiling(
        self,
        probe: Floats,
        runs: int,
        attained: float,
        tolerance: float,
        goes_on: Callable[[int], bool],
    ) -> tuple[float, int]:
        """For the sum of so many runs' scores, of which one may try to reach `attained`."""
        if not runs:
            return 0.0, 0
        found = np.inf
        rounds = 0
        each = attained / runs
        if self.polynomial:
            found = self.polynomial.maximum(probe)
        if found > each * (1 + tolerance) and self.extremes is not None:
            found = min(found, float(scores(self.extremes, probe).max()))
            if (
                self.region.continuous[self.region.linearly_constrained].all()
                and not self.region.nonlinearly_constrained.any()
            ):
                return runs * found, 0
        if found > each * (1 + tolerance) and (cells := self.cells(probe)):
            batch = int(np.clip(1e7 / probe.size / (self.region.size + 1), 50, 2000))
            divided, rounds = subdivided_maximum(cells, batch, each, tolerance, goes_on)
            found = min(found, divided)
        return runs * found, rounds

    def with_proven_ceilings(
        self, sampled: RegionCertificate, tolerance: float, goes_on: Callable[[int], bool]
    ) -> RegionCertificate:
        """`sampled` has ceilings that only some points are known to stay below."""
        if self.problem.space.complete:
            return self.with_sampled_ceilings(sampled, self.problem.fixed[:0])
        kinds = zip(
            block_types(self.problem), probes(self.problem, sampled), sampled.ceilings, strict=True
        )
        found = [
            self.ceiling(probe, len(k.new), own, tolerance, goes_on) for k, probe, own in kinds
        ]
        ceilings, rounds = zip(*found, strict=True)
        return replace(sampled, ceilings=np.array(ceilings), rounds=max(rounds))
