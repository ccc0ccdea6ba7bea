"""The nearest positive semidefinite matrix with set entries, by a semismooth Newton method.

The dual, min ½‖(C + Y)₊‖² − ⟨Y, wanted⟩ over symmetric Y on the pairs, is smooth. Each step costs
one eigendecomposition; its conjugate gradients cost only matrix products. This follows Qi and Sun
(2006), "A quadratically convergent Newton method for computing the nearest correlation matrix",
SIAM Journal on Matrix Analysis and Applications 28, 360–385.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from optrial.numerics.linalg import Floats, Ints, row_squares
from optrial.runtime.monitor import Monitor


@dataclass(frozen=True)
class Projection:
    """C + Y = axes diag(spectrum) axes', and the residual of its clipped part on the pairs."""

    multipliers: Floats
    spectrum: Floats
    clipped: Floats
    axes: Floats
    residual: Floats
    dual: float

    @property
    def matrix(self) -> Floats:
        """The projected matrix, with the clipped eigenvalues."""
        used = self.clipped > 0
        half = self.axes[:, used] * np.sqrt(self.clipped[used])
        return half @ half.T


@dataclass(frozen=True)
class Projector:
    """Finds 0 ⪯ X ⪯ top·I nearest to `centre` with (L X L')[pairs] = wanted; L = `lift` or I."""

    centre: Floats
    pairs: Ints
    wanted: Floats
    lift: Floats | None = None
    top: float = np.inf
    barrier: float = 0.0
    """The weight μ of a barrier −log det X, which rounds off the corner of (·)₊. Not with `top`."""

    @cached_property
    def _pattern(self) -> tuple[Any, Ints]:
        """A symmetric matrix on the pairs, and the pair that each of its entries holds."""
        size = len(self.centre if self.lift is None else self.lift)
        count = self.pairs.shape[1]
        half = scipy.sparse.csr_array((np.arange(1, count + 1), tuple(self.pairs)), (size, size))
        whole = half + half.T
        return whole, whole.data - 1

    def _sparse(self, values: Floats) -> scipy.sparse.csr_array:
        whole, order = self._pattern
        matrix = copy.copy(whole)  # building one anew would take longer than multiplying by it
        matrix.data = values[order]
        return matrix

    def _entries(self, left: Floats, right: Floats) -> Floats:
        """(left right')[pairs], symmetrised."""
        i, j = self.pairs
        if len(i) * 100 > len(left) ** 2:
            product = left @ right.T
            return np.asarray((product[i, j] + product[j, i]) / 2)
        pieces = [
            np.einsum("ij,ij->i", left[i[k : k + 256]], right[j[k : k + 256]])
            + np.einsum("ij,ij->i", left[j[k : k + 256]], right[i[k : k + 256]])
            for k in range(0, len(i), 256)
        ]
        return np.concatenate([np.zeros(0), *pieces]) / 2

    def at(self, multipliers: Floats) -> Projection:
        """The projection and the dual's value at these multipliers."""
        shift = self._sparse(multipliers)
        moved = self.centre + (shift if self.lift is None else self.lift.T @ (shift @ self.lift))
        spectrum, axes = np.linalg.eigh(moved)
        axes = np.ascontiguousarray(axes if self.lift is None else self.lift @ axes)
        clipped = np.clip(spectrum, 0, self.top)
        if self.barrier:
            clipped += (
                2 * self.barrier / (np.abs(spectrum) + np.sqrt(spectrum**2 + 4 * self.barrier))
            )
        half = axes[:, clipped > 0] * np.sqrt(clipped[clipped > 0])
        dual = clipped @ (spectrum - clipped / 2) / 2 - multipliers @ self.wanted
        dual += self.barrier * np.log(clipped).sum() / 2 if self.barrier else 0.0
        residual = self._entries(half, half) - self.wanted
        return Projection(
            multipliers=multipliers,
            spectrum=spectrum,
            clipped=clipped,
            axes=axes,
            residual=residual,
            dual=float(dual),
        )

    def solve(
        self,
        start: Floats,
        done: Callable[[Projection], bool],
        monitor: Monitor,
        steps: int = 100,
        damping: float = 1e-2,
    ) -> Projection:
        """Takes damped Newton steps with a line search, until `done` or out of steps or time."""
        point = self.at(start)
        for _ in range(steps):
            if done(point) or monitor.expired or not point.residual.any():
                break
            direction = self._newton(point, damping, monitor)
            length = 1.0
            slope = float(direction @ point.residual)
            for _ in range(25):
                if monitor.expired:
                    return point
                trial = self.at(point.multipliers + length * direction)
                falls = trial.dual <= point.dual + 1e-4 * length * slope
                # Near the end the dual's change is lost in rounding, and the residual decides.
                level = abs(trial.dual - point.dual) <= 1e-11 * abs(point.dual)
                if falls or (level and _size(trial) < _size(point)):
                    break
                # The secant on the directional derivative, kept within safe limits.
                ratio = slope / min(slope - float(direction @ trial.residual), -1e-300)
                length *= float(np.clip(ratio, 0.1, 0.5))
            else:
                break
            damping = max(damping / 8, 1e-14) if length == 1 else min(damping * 2 / length, 1.0)
            point = trial
        return point

    def along_path(self, point: Projection, factor: float, monitor: Monitor) -> Floats:
        """The multipliers that the path's tangent predicts for a barrier `factor` times this
        one."""
        rates = 1 / np.sqrt(point.spectrum**2 + 4 * self.barrier)
        drift = (factor - 1) * self.barrier * self._entries(point.axes * rates, point.axes)
        return point.multipliers + self._newton(
            replace(point, residual=point.residual + drift), 1e-9, monitor
        )

    def _slopes(self, point: Projection) -> Floats:
        """Γ, the divided differences of the clipping, in the columns that are not clipped to 0."""
        if self.barrier:
            widths = np.sqrt(point.spectrum**2 + 4 * self.barrier)
            return np.add.outer(point.clipped, point.clipped) / np.add.outer(widths, widths)
        spectrum = point.spectrum
        clipped = point.clipped
        used = clipped > 0
        gaps = spectrum[:, None] - spectrum[used]
        close = np.abs(gaps) <= 1e-13 * np.abs(spectrum).max()
        slopes = (clipped[:, None] - clipped[used]) / np.where(close, 1.0, gaps)
        slopes = np.where(close, clipped[used] < self.top, slopes)
        slopes[~used] *= 2  # these stand for their mirror images too
        return slopes

    def _newton(self, point: Projection, damping: float, monitor: Monitor) -> Floats:
        """Solve (J + damping) d = −residual, where J y = (Q (Γ ∘ Q'YQ) Q')[pairs]."""
        spectrum = point.spectrum
        used = point.clipped > 0
        slopes = self._slopes(point)
        # Single precision halves the cost, and a Newton direction need not be exact.
        kind: Any = (
            np.float32 if len(spectrum) > 100 and (self.barrier or damping > 1e-7) else np.float64
        )
        axes = point.axes.astype(kind)
        slopes = slopes.astype(kind)
        active = np.ascontiguousarray(axes[:, used])
        scale = float(np.mean(row_squares(axes))) ** 2

        def apply(values: Floats) -> Floats:
            if monitor.expired:  # this lets the conjugate gradients run out at no cost
                return values
            inner = axes.T @ (self._sparse(values.astype(kind)) @ active)
            return self._entries(axes @ (slopes * inner), active) + damping * scale * values

        diagonal = self._entries(axes**2 @ slopes, active**2) + damping * scale
        shape = (len(diagonal),) * 2
        size = _size(point)
        direction: Floats = scipy.sparse.linalg.cg(
            scipy.sparse.linalg.LinearOperator(shape, apply, dtype=float),
            -point.residual / size,
            rtol=0.05 if self.barrier else 0.02,
            maxiter=60 if len(spectrum) > 1000 else 200,
            M=scipy.sparse.diags_array(1 / diagonal),
        )[0]
        return direction * size


def _size(point: Projection) -> float:
    return float(np.linalg.norm(point.residual))
