"""Checking the shape of a proof and the range of each of its numbers, before any is used.

NumPy wraps an integer that overflows, counts a negative index from the end, and takes every
comparison with NaN to be false. Each of those could drop designs from the tree unseen.
"""

from typing import Any

import numpy as np

from optrial.design.check.replay.claim import Claim
from optrial.design.core.proof import BY_GROUP, LOWER, PRUNED, SIBLING, Lists, Proof
from optrial.errors import confirm
from optrial.numerics.linalg import Floats, Ints

LARGEST = 1e40
"""The largest number that a plane may hold. A product of six of them is far from overflowing."""


def well_formed(claim: Claim, proof: Proof) -> Proof:
    """Return the proof with signed integers and double precision throughout.

    Raises CheckError if a column has the wrong shape, or a number is outside its range.
    """
    nodes = len(proof)
    runs = claim.problem.runs
    candidates = claim.problem.candidates
    symmetries = len(proof.permutations)
    parent = _integers(proof.parent, (nodes,), -1, nodes, "parent")
    confirm((parent < np.arange(nodes)).all(), "a node comes before its parent")
    # Limits that cross, by one run at most, mark a node as empty.
    changes = _lists(proof.changes, nodes, (3,), -1, max(candidates, runs + 1), "changes")
    changed, low, high = changes.items.T
    _integers(changed, changed.shape, 0, candidates - 1, "changed")
    _integers(low, low.shape, 0, runs + 1, "low")
    _integers(high, high.shape, -1, runs, "high")
    return Proof(
        parent=parent,
        child=_integers(proof.child, (nodes,), LOWER, SIBLING, "child"),
        step=_integers(proof.step, (nodes,), PRUNED, BY_GROUP, "step"),
        split=_integers(proof.split, (nodes,), -1, runs, "split"),
        plane=_planes(claim, proof.plane, nodes),
        changes=changes,
        group=_lists(proof.group, nodes, (), 0, candidates - 1, "group"),
        symmetries=_lists(proof.symmetries, nodes, (), 0, symmetries - 1, "symmetries"),
        permutations=_integers(
            proof.permutations, (symmetries, candidates), 0, candidates - 1, "images"
        ),
    )


def _integers(values: Any, shape: tuple[int, ...], least: int, most: int, name: str) -> Ints:
    confirm(values.shape == shape, f"the proof's `{name}` has the wrong shape")
    confirm(values.dtype.kind in "iu", f"the proof's `{name}` does not hold whole numbers")
    within = not values.size or least <= int(values.min()) <= int(values.max()) <= most
    confirm(within, f"the proof's `{name}` has a number outside {least} to {most}")
    # The search's own types are kept, since a copy of a large proof may not fit in memory.
    return np.asarray(values, values.dtype if values.dtype == np.int32 else np.int64)


def _lists(
    lists: Lists, nodes: int, shape: tuple[int, ...], least: int, most: int, name: str
) -> Lists:
    """Check one list for each node, whose items each have this `shape`."""
    count = len(lists.items)
    starts = _integers(lists.starts, (nodes + 1,), 0, count, name)
    confirm((np.diff(starts) >= 0).all(), f"the lists in the proof's `{name}` overlap")
    return Lists(_integers(lists.items, (count, *shape), least, most, name), starts)


def _planes(claim: Claim, planes: Any, nodes: int) -> Floats:
    size = claim.problem.parameters
    triangle = size * (size + 1) // 2
    units = np.concatenate([np.ones(triangle), claim.scales, np.ones(len(claim.budgets))])
    confirm(planes.shape == (nodes, len(units)), "the proof's `plane` has the wrong shape")
    confirm(planes.dtype.kind == "f", "the proof's `plane` does not hold real numbers")
    doubles = np.asarray(planes, dtype=float)
    lowest = doubles.min(axis=0, initial=0.0)
    highest = doubles.max(axis=0, initial=0.0)
    with np.errstate(all="ignore"):
        within = np.maximum(highest, -lowest) * units <= LARGEST
    confirm(within.all(), f"the proof's `plane` has a number that is not within ±{LARGEST:g}")
    confirm((lowest[triangle:] >= 0).all(), "a weight in the proof is negative")
    return doubles
