"""How much the two-factor interactions that a model leaves out would bias it."""

from dataclasses import dataclass

import numpy as np

from optrial.design.core.blocks import Blocks
from optrial.numerics.linalg import Floats, Ints, unit_columns

TIED = 1e-9
"""Values this close, on the scale of the gap, are equal."""


def alias_matrix(rows: Floats, omitted: Floats, blocks: Blocks) -> Floats:
    """A, with which the estimates have mean β + A·(the omitted coefficients)."""
    scaled, lengths = unit_columns(blocks.decorrelated(rows))
    fit = np.linalg.lstsq(scaled, blocks.decorrelated(omitted), rcond=1e-14)[0]
    return np.asarray(fit / lengths[:, None])


@dataclass(frozen=True)
class Interactions:
    effects: Floats
    """The coded main effects of the candidates, then of the fixed runs."""
    pairs: Ints
    """The two effects of each omitted interaction, as two rows."""
    moments: Floats
    """Rows whose Gram matrix is the mean of ff'."""

    def columns(self, effects: Floats) -> Floats:
        return np.asarray(effects[:, self.pairs[0]] * effects[:, self.pairs[1]])

    def aliasing(self, rows: Floats, effects: Floats, blocks: Blocks) -> tuple[float, float]:
        """The mean squared bias of a prediction, summed over the interactions, which for ±1
        factors is ‖A‖²; and, to decide ties, how much the interactions overlap each other."""
        omitted = self.columns(effects)
        bias = np.linalg.norm(self.moments @ alias_matrix(rows, omitted, blocks)) ** 2
        products = omitted.T @ omitted if len(omitted) > omitted.shape[1] else omitted @ omitted.T
        overlap = np.vdot(products, products) - ((omitted**2).sum(axis=0) ** 2).sum()
        return round(float(bias), 7), round(float(overlap) / len(rows) ** 2, 7)
