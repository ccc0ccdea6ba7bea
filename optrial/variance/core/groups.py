"""Numbering groups of units, and adding up within them."""

from typing import Any

import numpy as np
import scipy.sparse

from optrial.numerics.linalg import Arms, Floats, Ints


def renumbered(codes: Ints) -> Ints:
    """The same groups, numbered from 0 without gaps."""
    return np.asarray((np.cumsum(np.bincount(codes) > 0) - 1)[codes])


def summing(group: Ints, weights: Floats | None = None, groups: int | None = None) -> Any:
    """The sparse matrix, groups × members, that adds up each group's weighted members."""
    count = len(group)
    shape = (int(group.max(initial=-1)) + 1 if groups is None else groups, count)
    values = np.ones(count) if weights is None else weights
    return scipy.sparse.csc_array((values, group, np.arange(count + 1)), shape)


def shared_value(group: Ints, values: Ints | Arms) -> Ints:
    """For each group, the value of its last member, which stands for all if they agree."""
    found = np.zeros(group.max() + 1, dtype=np.int64)
    found[group] = values
    return found
