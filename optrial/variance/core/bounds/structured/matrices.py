"""A structured bound's P, A and B in full, a strip of rows at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from optrial.errors import confirm
from optrial.exposure.mapping import NeighbourExposure, indicators
from optrial.numerics.linalg import Floats
from optrial.variance.core.bounds.structured.blocks import effect_correlation
from optrial.variance.core.bounds.structured.structure import Structure
from optrial.variance.core.experiment import Experiment
from optrial.variance.core.randomization import Draws

_STRIP_CELLS = 50_000


@dataclass(frozen=True)
class LazyRows:
    """A square matrix whose rows are made when they are asked for."""

    size: int
    rows: Callable[[int, slice], Floats]
    """Computes the rows of one exposure and some units."""

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, chosen: slice) -> Floats:
        (start, stop, _) = chosen.indices(self.size)
        units = self.size // 2
        found = np.empty((stop - start, self.size))
        step = max(_STRIP_CELLS // units, 1)
        row = start
        while row < stop:
            exposure, first = divmod(row, units)
            count = min(step, stop - row, units - first)
            found[row - start : row - start + count] = self.rows(
                exposure, slice(first, first + count)
            )
            row += count
        return found


@dataclass(frozen=True)
class ExplicitMatrices:
    """The matrices of a structured bound for two arms, computed a few rows at a time."""

    experiment: Experiment
    structure: Structure

    @property
    def probabilities(self) -> LazyRows:
        """P, the probability that two potential outcomes are both observed."""
        return LazyRows(self.structure.probabilities.size, self._joint)

    @property
    def covariance(self) -> LazyRows:
        """A, the covariance of Horvitz–Thompson's coefficients."""
        return LazyRows(
            len(self.probabilities), lambda e, u: self._covariance(e, u, self._joint(e, u))
        )

    @property
    def bound(self) -> LazyRows:
        """B, the variance bound."""
        return LazyRows(len(self.probabilities), lambda e, u: self._all(e, u)[2])

    def figures(self) -> dict[str, Any]:
        """The figures of result.json that need every entry. It also rechecks the slack's trace."""
        units = len(self.structure.kept)
        totals = np.zeros(4)
        rarest = 1.0
        step = max(_STRIP_CELLS // units, 1)
        for exposure, start in np.ndindex(2, -(-units // step)):
            strip = slice(start * step, min((start + 1) * step, units))
            joint, covariance, bound = self._all(exposure, strip)
            offset = exposure * units + strip.start
            slack = np.trace(bound, offset) - np.trace(covariance, offset)
            squares = [np.vdot(matrix, matrix) for matrix in (bound, covariance)]
            totals += np.array([*squares, np.count_nonzero(joint == 0), slack])
            rarest = min(rarest, joint.min(where=bound != 0, initial=1.0))
        claimed = self.structure.slack_trace
        if claimed is not None and self.structure.network is None:
            confirm(totals[3] <= claimed * (1 + 1e-6), f"the slack's trace is really {totals[3]}")
        norm, plain = np.minimum(totals[:2], 1e300).tolist()
        precision = {"bound_norm2": norm, "covariance_norm2": plain}
        precision |= {"bound_norm2_over_n2": norm / units**2, "rarest_pair_used": float(rarest)}
        return {"unobservable_pairs": int(totals[2]) // 2, "precision": precision}

    def _outcomes(self, exposure: int, units: slice) -> slice:
        offset = exposure * len(self.structure.kept)
        return slice(units.start + offset, units.stop + offset)

    @cached_property
    def _blocks(self) -> list[list[Floats]]:
        """P for each two exposures, where there is no sparse A to make it from."""
        design = self.experiment.randomization
        exposure = self.experiment.exposure
        kept = self.structure.kept
        size = len(kept)
        assert isinstance(exposure, NeighbourExposure)
        if isinstance(design, Draws):
            table, weights = design.support(0)
            seen = indicators(exposure(table)[:, kept], 2)
            # Counts are exact in single precision.
            rows = seen * np.sqrt(weights)[:, None] if np.ptp(weights) else seen.astype(np.float32)
            first = rows[:, :size]
            second = rows[:, size:]
            scale = 1.0 if np.ptp(weights) else weights[0]
            found = [
                np.multiply(a.T @ b, scale, dtype=float)
                for a, b in ((first, first), (first, second), (second, second))
            ]
        else:
            assert exposure.required_arms is not None
            a, b = exposure.required_arms
            whole = (np.asarray(design.joint(*arms)) for arms in ((a, a), (a, b), (b, b)))
            found = [part if len(part) == size else part[kept][:, kept] for part in whole]
        return [found[:2], [found[1].T, found[2]]]

    def _joint(self, exposure: int, units: slice) -> Floats:
        if (network := self.structure.network) is None:
            return np.hstack([block[units] for block in self._blocks[exposure]])
        probabilities = self.structure.probabilities
        signs = np.repeat([1, -1] if exposure == 0 else [-1, 1], probabilities.shape[1])
        ratios = 1 + network.covariance[self._outcomes(exposure, units)].toarray() * signs
        return np.asarray(ratios * probabilities[exposure, units, None] * probabilities.ravel())

    def _covariance(self, exposure: int, units: slice, joint: Floats) -> Floats:
        if network := self.structure.network:
            return np.asarray(network.covariance[self._outcomes(exposure, units)].toarray())
        probabilities = self.structure.probabilities
        found = joint / (probabilities[exposure, units, None] * probabilities.ravel()) - 1
        found *= np.abs(found) >= 1e-14
        found[:, self._outcomes(1 - exposure, slice(0, probabilities.shape[1]))] *= -1
        return np.asarray(found)

    @cached_property
    def _correlation(self) -> Floats:
        kept = self.structure.kept
        if self.structure.form == "blockwise":
            whole = effect_correlation(self.experiment)
            return whole if len(whole) == len(kept) else whole[kept][:, kept]
        if self.experiment.interference:
            return np.zeros((len(kept),) * 2)
        probabilities = self.structure.probabilities[0]
        spreads = probabilities * (1 - probabilities)
        return np.asarray(
            (self._blocks[0][0] - np.outer(probabilities, probabilities)) ** 2
            / spreads
            / spreads[:, None]
        )

    def _all(self, exposure: int, units: slice) -> tuple[Floats, Floats, Floats]:
        """These rows of P, A and B."""
        joint = self._joint(exposure, units)
        rows = self._outcomes(exposure, units)
        covariance = self._covariance(exposure, units, joint)
        if network := self.structure.network:
            slack = (network.factor[rows] @ network.factor.T).toarray()
        else:
            correlation = self._correlation[units]
            slack = np.hstack(
                [-correlation, correlation] if exposure else [correlation, -correlation]
            )
        bound = covariance + slack
        unobservable = joint == 0
        sizes = np.abs(bound, out=slack)
        left = np.add.reduce(sizes, axis=1, where=unobservable)
        bound *= ~unobservable & (sizes >= 1e-14)
        bound[np.arange(len(bound)), np.arange(rows.start, rows.stop)] += left
        return joint, covariance, bound
