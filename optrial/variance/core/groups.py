"""Numbering groups of units, and adding up within them."""

from typing import Any

import numpy as np
import scipy.sparse

from optrial.numerics.linalg import Floats, Ints


def renumbered(codes: Ints) -> Ints:
    """From 0, without gaps."""
    return np.asarray((np.cumsum(np.bincount(codes) > 0) - 1)[codes])


def summing(group: Ints, weights: Floats | None = None, groups: int | None = None) -> Any:
    """groups × members: the sparse matrix that adds up each group's members, with weights."""
    count = len(group)
    shape = (int(group.max(initial=-1)) + 1 if groups is None else groups, count)
    values = np.ones(count) if weights is None else weights
    return scipy.sparse.csc_array((values, group, np.arange(count + 1)), shape)
