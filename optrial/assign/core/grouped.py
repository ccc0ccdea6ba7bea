"""Units in groups and strata, which every assignment problem starts from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from optrial.numerics.linalg import Floats, Ints, row_squares, whitener

FREE = -1
"""Stands in place of an arm for a group that is still to be assigned."""


@dataclass(frozen=True)
class GroupedUnits:
    """The units' covariates, groups and strata. A group is assigned whole: it is a cluster, or a
    single unit."""

    matrix: Floats
    """X, the model matrix: units × d."""
    group: Ints
    """Each unit's group, from 0."""
    stratum: Ints
    """Each group's stratum, from 0."""

    @property
    def groups(self) -> int:
        """The number of groups."""
        return len(self.stratum)

    @property
    def parameters(self) -> int:
        """d, the number of columns of the model matrix."""
        return int(self.matrix.shape[1])

    @cached_property
    def basis(self) -> Floats:
        """U, an orthonormal basis of the model matrix."""
        rough = self.matrix @ whitener(self.matrix)
        return rough @ whitener(rough)

    @property
    def leverage(self) -> Floats:
        """Each unit's leverage: its diagonal entry of the hat matrix UU'."""
        return row_squares(self.basis)

    @cached_property
    def membership(self) -> scipy.sparse.csr_array:
        """groups × units: 1 where the unit is in the group."""
        units = np.arange(len(self.group))
        return scipy.sparse.csr_array((np.ones(len(units)), (self.group, units)))

    @cached_property
    def grams(self) -> Floats:
        """groups × d²: each group's information matrix in the basis U, flattened."""
        basis = self.basis
        return np.hstack(
            [self.membership @ (basis * basis[:, [a]]) for a in range(self.parameters)]
        )
