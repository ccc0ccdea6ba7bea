"""Units in groups and strata: what every assignment problem starts from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from optrial.numerics.linalg import Floats, Ints, row_squares, whitener

FREE = -1


@dataclass(frozen=True)
class Grouped:
    """A group is a cluster, or one unit."""

    matrix: Floats
    group: Ints
    """For each unit."""
    stratum: Ints
    """For each group."""

    @property
    def groups(self) -> int:
        return len(self.stratum)

    @property
    def parameters(self) -> int:
        return int(self.matrix.shape[1])

    @cached_property
    def basis(self) -> Floats:
        """U, an orthonormal basis of the model matrix."""
        rough = self.matrix @ whitener(self.matrix)
        return rough @ whitener(rough)

    @property
    def leverage(self) -> Floats:
        return row_squares(self.basis)

    @cached_property
    def membership(self) -> scipy.sparse.csr_array:
        """groups × units."""
        units = np.arange(len(self.group))
        return scipy.sparse.csr_array((np.ones(len(units)), (self.group, units)))

    @cached_property
    def grams(self) -> Floats:
        """Each group's information, flattened: groups × d²."""
        basis = self.basis
        return np.hstack(
            [self.membership @ (basis * basis[:, [a]]) for a in range(self.parameters)]
        )
