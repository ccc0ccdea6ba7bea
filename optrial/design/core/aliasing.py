"""How much the two-factor interactions that a model leaves out would bias its estimates.

The measure is the alias matrix of Box and Wilson (1951, On the experimental attainment of optimum
conditions, Journal of the Royal Statistical Society B 13).
"""

from dataclasses import dataclass

import numpy as np

from optrial.design.core.blocks import Blocks
from optrial.numerics.linalg import Floats, Ints, unit_columns

TIED = 1e-9
"""Criterion values this close count as equal: absolutely for D, and otherwise relatively."""


def alias_matrix(rows: Floats, omitted: Floats, blocks: Blocks) -> Floats:
    """Compute A = (X'V⁻¹X)⁻¹X'V⁻¹Z for the model's `rows` X and the `omitted` columns Z.

    The estimates then have mean β + Aγ, where γ holds the omitted terms' coefficients.
    """
    scaled, lengths = unit_columns(blocks.decorrelated(rows))
    fit = np.linalg.lstsq(scaled, blocks.decorrelated(omitted), rcond=1e-14)[0]
    return np.asarray(fit / lengths[:, None])


@dataclass(frozen=True)
class Interactions:
    """The two-factor interactions that the model omits, by which equally good designs
    are ranked."""

    effects: Floats
    """The coded main effects of the candidates, then of the fixed runs."""
    pairs: Ints
    """The two effects of each omitted interaction, as two rows."""
    moments: Floats
    """Rows whose Gram matrix is the mean of ff'."""

    def columns(self, effects: Floats) -> Floats:
        """Compute the omitted interactions' columns from some runs' coded main effects."""
        return np.asarray(effects[:, self.pairs[0]] * effects[:, self.pairs[1]])

    def aliasing(self, rows: Floats, effects: Floats, blocks: Blocks) -> tuple[float, float]:
        """Score a design by two numbers, of which the second decides ties. Lower is better.

        The first is the mean squared bias of a prediction, summed over the interactions, which for
        ±1 factors is ‖A‖². The second is how much the interactions are correlated with each other.
        """
        omitted = self.columns(effects)
        bias = np.linalg.norm(self.moments @ alias_matrix(rows, omitted, blocks)) ** 2
        products = omitted.T @ omitted if len(omitted) > omitted.shape[1] else omitted @ omitted.T
        overlap = np.vdot(products, products) - ((omitted**2).sum(axis=0) ** 2).sum()
        return round(float(bias), 7), round(float(overlap) / len(rows) ** 2, 7)
