"""Following a proof from its root, to confirm that no design is better than its bound.

The root holds every design. At each node the replay works out for itself which of its designs could
be better. It confirms that the limits which the proof goes on with keep all of those, and builds
the children itself, so that they cover the node. A child that holds any design must be in the
proof. So if the replay reaches the end, no better design exists.
"""

import numpy as np

from optrial.design.check.replay.claim import Claim
from optrial.design.check.replay.form import well_formed
from optrial.design.check.replay.listed import try_each
from optrial.design.check.replay.nodes import NUMBERS_AT_ONCE, Entries, Knapsack, Nodes
from optrial.design.check.replay.planes import plane_inequality
from optrial.design.check.replay.symmetry import confirm_symmetries, orbits
from optrial.design.core.problem import DesignProblem
from optrial.design.core.proof import (
    BY_COUNT,
    BY_GROUP,
    LISTED,
    LOWER,
    NARROWED,
    SIBLING,
    UPPER,
    Proof,
)
from optrial.errors import confirm
from optrial.numerics.linalg import Floats, Ints, one_blas_thread


def replay(problem: DesignProblem, proof: Proof, bound: float) -> None:
    """Confirm that no design is better than `bound`, or raise CheckError.

    An infinite bound claims that no design meets the constraints and can estimate the model.
    """
    claim = Claim(problem, bound)
    proof = well_formed(claim, proof)
    confirm_symmetries(claim, proof.permutations)
    tree = _Tree(claim, proof)
    white = claim.problem
    high = np.minimum(white.upper, white.runs).astype(np.int32)[None]
    none = np.full(1, -1)
    root = Nodes(
        row=tree.child_of(none, LOWER),
        low=0 * high,
        high=high,
        cell=0 * high,
        totals=np.array([[white.runs]]),
        grows=none,
        shrinks=none,
    )
    pending = [root]
    batch = 1 + NUMBERS_AT_ONCE // ((white.candidates + len(claim.blocks)) * white.parameters)
    with one_blas_thread():
        while pending:
            parts = [pending.pop()]
            while pending and sum(map(len, parts)) < batch:
                parts.append(pending.pop())
            nodes = Nodes.joined(parts)
            if len(nodes) > batch:
                pending.append(nodes.take(slice(batch, None)))
            pending += filter(len, tree.children(nodes.take(slice(batch))))


class _Tree:
    """A proof, indexed so that each node's children can be looked up."""

    def __init__(self, claim: Claim, proof: Proof) -> None:
        self.claim = claim
        self.proof = proof
        self.rows = np.full((len(proof) + 1, 3), -1)  # the last row is for the root's parent
        self.rows[proof.parent, proof.child] = np.arange(len(proof))

    def child_of(self, rows: Ints, child: int) -> Ints:
        return np.asarray(self.rows[rows, child])

    def children(self, nodes: Nodes) -> list[Nodes]:
        """Check a batch of nodes, and return nodes that hold all their better designs up to
        symmetry."""
        entries = Entries(nodes)
        if (empty := entries.is_empty()).any():
            confirm(
                entries.is_empty(nodes.sibling_shift())[empty].all(),
                "the proof skips a node's siblings",
            )
            if not len(nodes := nodes.take(~empty)):
                return []
            entries = Entries(nodes)
        confirm((nodes.row >= 0).all(), "the proof has no leaf for some designs")

        scores, least = plane_inequality(self.claim, self.proof.plane[nodes.row], entries)
        knapsack = Knapsack(entries, scores)
        siblings = self._siblings(nodes, knapsack, least)
        is_open = knapsack.highest() >= least
        low, high = knapsack.limits(least)
        for costs, budget in zip(self.claim.costs, self.claim.budgets, strict=True):
            saving = Knapsack(entries, -costs[entries.point])
            enough = np.full(len(nodes), -budget)
            affordable = saving.limits(enough)
            is_open &= saving.highest() >= enough
            low = np.maximum(low, affordable[0])
            high = np.minimum(high, affordable[1])

        labels = self._orbits(nodes)
        if len(self.proof.permutations):  # what holds at one candidate holds in all its orbit
            orbit = labels[entries.node, entries.point]
            ends = np.full((2, labels.size), np.inf)
            np.minimum.at(ends[0], orbit, -low)
            np.minimum.at(ends[1], orbit, high)
            low = -ends[0, orbit]
            high = ends[1, orbit]
        is_open &= entries.by_node(low > high) == 0

        owners, changes = self.proof.changes.of(nodes.row)
        confirm(nodes.high[owners, changes[:, 0]].all(), "the proof changes a barred candidate")
        nodes.low[owners, changes[:, 0]], nodes.high[owners, changes[:, 0]] = changes[:, 1:].T
        lost = low < nodes.low[entries.node, entries.point]
        lost |= high > nodes.high[entries.node, entries.point]
        confirm(not (lost & is_open[entries.node]).any(), "the proof narrows a node too far")

        steps = self.proof.step[nodes.row]
        nodes.grows[:] = nodes.shrinks[:] = -1
        by_step = [is_open & (steps == step) for step in (NARROWED, LISTED, BY_COUNT, BY_GROUP)]
        confirm((np.any(by_step, axis=0) == is_open).all(), "a leaf of the proof is not pruned")
        narrowed, listed, counted, grouped = map(nodes.take, by_step)
        narrowed.row = self.child_of(narrowed.row, LOWER)
        all_scores = np.zeros(nodes.low.shape)
        all_scores[entries.node, entries.point] = scores
        try_each(self.claim, listed, all_scores[by_step[1]], least[by_step[1]])
        return [
            siblings,
            narrowed,
            *self._by_count(counted, labels[by_step[2]]),
            *self._by_group(grouped),
        ]

    def _siblings(self, nodes: Nodes, knapsack: Knapsack, least: Floats) -> Nodes:
        """Build each node's next sibling, unless the node's plane prunes all of its siblings.

        The highest score is concave in the runs that are moved, so no move raises it more than the
        first.
        """
        shift = nodes.sibling_shift()
        entries = knapsack.entries
        fits = shift.any(axis=1) & (
            np.minimum(entries.left + shift, entries.spare - shift) >= 0
        ).all(axis=1)
        after = knapsack.highest(shift)
        rise = after - knapsack.highest() + knapsack.rounding(shift) + knapsack.rounding()
        rise = np.maximum(rise, 0) * self.claim.problem.runs
        siblings = nodes.take(fits & (after + rise >= least))
        siblings.totals = siblings.totals + siblings.sibling_shift()
        siblings.row = self.child_of(siblings.row, SIBLING)
        return siblings

    def _orbits(self, nodes: Nodes) -> Ints:
        owners, used = self.proof.symmetries.of(nodes.row)
        labels = np.arange(nodes.low.size).reshape(nodes.low.shape)
        if len(used):
            some, owners = np.unique(owners, return_inverse=True)
            found = orbits(nodes.take(some), owners, self.proof.permutations[used])
            labels[some] = labels[some].ravel()[found]
        return labels

    def _halves(self, nodes: Nodes) -> tuple[Nodes, Nodes, Ints, Ints, Ints]:
        """Start the two children of each node as copies of it.

        Also returns each branching candidate's node, those candidates, and each node's first one.
        """
        lower = nodes
        upper = nodes.take(np.arange(len(nodes)))
        owners, members = self.proof.group.of(nodes.row)
        confirm(np.bincount(owners, minlength=len(nodes)).all(), "a branching has no candidate")
        lower.row = self.child_of(lower.row, LOWER)
        upper.row = self.child_of(upper.row, UPPER)
        return lower, upper, owners, members, members[np.searchsorted(owners, range(len(nodes)))]

    def _by_count(self, nodes: Nodes, labels: Ints) -> list[Nodes]:
        """Branch on a count: no member has over `split` runs, or, up to symmetry, the first one
        has."""
        split = self.proof.split[nodes.row]
        each = np.arange(len(nodes))
        lower, upper, owners, members, first = self._halves(nodes)
        same = labels[owners, members] == labels[each, first][owners]
        confirm(same.all(), "the proof branches on candidates that no symmetry connects")
        lower.high[owners, members] = np.minimum(lower.high[owners, members], split[owners])
        upper.low[each, first] = np.maximum(upper.low[each, first], split + 1)
        return [lower, upper]

    def _by_group(self, nodes: Nodes) -> list[Nodes]:
        """Branch on a total: the members become a cell, with at most `split` runs or with more."""
        split = self.proof.split[nodes.row]
        each = np.arange(len(nodes))
        lower, upper, owners, members, first = self._halves(nodes)
        old = nodes.cell[each, first]
        new = nodes.cell.max(axis=1) + 1
        confirm((nodes.cell[owners, members] == old[owners]).all(), "a group spans two cells")
        for half, total in ((lower, split), (upper, split + 1)):
            wider = max(new.max(initial=0) + 1 - half.totals.shape[1], 0)
            half.totals = np.pad(half.totals, [(0, 0), (0, wider)])
            confirm(not half.totals[each, new].any(), "a group takes a cell that has runs")
            half.cell[owners, members] = new[owners]
            half.totals[each, old] -= total
            half.totals[each, new] = total
        lower.grows = old
        lower.shrinks = new
        upper.grows = new.copy()
        upper.shrinks = old.copy()
        return [lower, upper]
