"""Replaying the leaves whose few designs are evaluated one by one."""

import numpy as np

from optrial.design.check.replay.claim import Claim, square_root
from optrial.design.check.replay.nodes import NUMBERS_AT_ONCE, Entries, Nodes
from optrial.errors import confirm
from optrial.numerics.linalg import Floats, Ints


def try_each(claim: Claim, nodes: Nodes, all_scores: Floats, least: Floats) -> None:
    """Confirm that no completion of these nodes, with at most two runs left, refutes the claim.

    Only the designs that meet their node's plane are evaluated: those whose total of `all_scores`
    (nodes × candidates) is at least `least`.
    """
    holding = ~Entries(nodes).is_empty()
    if not holding.any():
        return
    nodes = nodes.take(holding)
    least = least[holding]
    entries = Entries(nodes)
    left = entries.left.sum(axis=1)
    confirm((left <= 2).all(), "a leaf has too many designs to list")
    scores = all_scores[holding][entries.node, entries.point]
    node, added = _completions(entries, left)
    points = np.append(entries.point, -1)[added]
    viable = (
        np.append(scores, 0)[added].sum(axis=1)
        >= (least - entries.by_node(scores * entries.low))[node]
    )
    for costs, budget in zip(claim.costs, claim.budgets, strict=True):
        viable &= (nodes.low @ costs)[node] + np.append(costs, 0)[points].sum(axis=1) <= budget
    node = node[viable]
    points = points[viable]
    used = np.argsort(nodes.low == 0, axis=1)[:, : (nodes.low > 0).sum(axis=1).max()]
    rows = np.vstack([claim.problem.regressors, np.zeros(claim.problem.parameters)])
    settled = np.sqrt(np.take_along_axis(nodes.low, used, axis=1))[..., None] * rows[used]
    settled = square_root(np.hstack([settled, np.tile(claim.fixed_root, (len(nodes), 1, 1))]))
    step = 1 + NUMBERS_AT_ONCE // (settled[0].size + claim.blocks.size)
    for first in range(0, len(node), step):
        some = slice(first, first + step)
        designs = np.hstack([settled[node[some]], rows[points[some]]])
        confirm(not claim.is_better(designs).any(), "a design in the proof beats its bound")


def _completions(entries: Entries, left: Ints) -> tuple[Ints, Ints]:
    """List every way to place the runs that are left, ignoring the cells' totals.

    Returns each way's node, and the two entries that get a run, with −1 for none.
    """
    free = np.flatnonzero(entries.room > 0)
    owners = entries.node[free]
    later = (np.searchsorted(owners, owners, side="right") - np.arange(len(free))) * (
        left[owners] == 2
    )
    one = np.repeat(np.arange(len(free)), later)
    two = one + np.arange(len(one)) - np.repeat(np.cumsum(later) - later, later)
    pairs = np.column_stack([free[one], free[two]])[(one != two) | (entries.room[free[one]] > 1)]
    singles = free[left[owners] == 1]
    whole = np.flatnonzero(left == 0)
    added = np.vstack(
        [pairs, np.column_stack([singles, 0 * singles - 1]), np.full((len(whole), 2), -1)]
    )
    return np.concatenate([entries.node[pairs[:, 0]], entries.node[singles], whole]), added
