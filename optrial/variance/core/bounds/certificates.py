"""What Lagrange multipliers prove of a bound: how low its objective can go, and its
admissibility."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from optrial.numerics.linalg import Bools, Floats, Ints
from optrial.variance.core.bounds.objective import Objective, lower_bound
from optrial.variance.core.bounds.results import DualCertificate
from optrial.variance.core.bounds.validity import components, scale_of
from optrial.variance.core.experiment import upper_pairs


def grouped_pairs(group: Ints, pairs: Ints) -> list[tuple[Ints, Bools, Ints]]:
    """For each group its indices, which pairs lie inside it, and those pairs renumbered."""
    pieces: list[tuple[Ints, Bools, Ints]] = []
    for number in range(group.max() + 1):
        indices = np.flatnonzero(group == number)
        inside = (group[pairs] == number).all(axis=0)
        pieces.append((indices, inside, np.searchsorted(indices, pairs[:, inside])))
    return pieces


def separable(objective: Objective) -> Objective:
    """An objective that is never higher, and that entries between groups cannot lower."""
    return replace(objective, factor=objective.factor[:, :0])


def certify(
    objective: Objective,
    covariance: Floats,
    unobservable: Bools,
    evidence: DualCertificate,
    value: float,
) -> float:
    """A lower bound on the objective of every valid bound, block diagonal or not."""
    pieces = grouped_pairs(evidence.group, upper_pairs(unobservable))
    if len(pieces) > 1:
        objective = separable(objective)
        if not (objective.ridge or objective.trace or objective.frobenius):
            return 0.0
    total = 0.0
    for indices, inside, local in pieces:
        part = covariance[np.ix_(indices, indices)]
        multipliers = evidence.floor_multipliers[inside]
        total += lower_bound(
            objective.within(indices), part, local, multipliers, evidence.slopes, value
        )
    return float(np.clip(total, 0.0, value))


@dataclass(frozen=True)
class SlackBlock:
    """One diagonal block of the slack: LL', plus eigenvalues too small to use."""

    indices: Ints
    inside: Ints
    pairs: Ints
    spectrum: Floats
    lift: Floats

    @property
    def kept_spectrum(self) -> Floats:
        """The eigenvalues that L keeps, which are the diagonal of L'L."""
        return self.spectrum[len(self.spectrum) - self.lift.shape[1] :]

    def transformed(self, multipliers: Floats) -> Floats:
        """L'YL, for the symmetric matrix Y that has these multipliers on the pairs."""
        half = scipy.sparse.csr_array((multipliers, tuple(self.pairs)), shape=(len(self.lift),) * 2)
        return np.asarray(self.lift.T @ ((half + half.T) @ self.lift))

    def removable(self, transformed: Floats) -> float:
        """The trace of the positive part of L'L − L'YL, which limits the slack that can be
        removed."""
        return float(
            np.maximum(np.linalg.eigvalsh(np.diag(self.kept_spectrum) - transformed), 0).sum()
        )


def slack_blocks(covariance: Floats, bound: Floats, unobservable: Bools) -> list[SlackBlock]:
    """The diagonal blocks of the slack B − A, each with its eigendecomposition.

    They can be tested separately: a smaller valid slack stays one if its entries between the blocks
    are set to zero.
    """
    pairs = upper_pairs(unobservable)
    blocks = components(bound != covariance)
    label, place = np.zeros((2, len(bound)), dtype=np.int64)
    for number, indices in enumerate(blocks):
        label[indices] = number
        place[indices] = np.arange(len(indices))
    owners = np.where(label[pairs[0]] == label[pairs[1]], label[pairs[0]], len(blocks))
    order = np.argsort(owners, kind="stable")
    insides = np.split(order, np.searchsorted(owners[order], np.arange(1, len(blocks) + 1)))
    parts = []
    noise = 1e-14 * scale_of(covariance)
    for indices, inside in zip(blocks, insides, strict=False):
        block = np.ix_(indices, indices)
        spectrum, axes = np.linalg.eigh(bound[block] - covariance[block])
        used = spectrum > max(noise, 1e-13 * spectrum[-1])
        lift = axes[:, used] * np.sqrt(spectrum[used])
        parts.append(
            SlackBlock(
                indices=indices,
                inside=inside,
                pairs=place[pairs[:, inside]],
                spectrum=spectrum,
                lift=lift,
            )
        )
    return parts


def removable_share(
    covariance: Floats, bound: Floats, unobservable: Bools, multipliers: Floats
) -> float:
    """What these multipliers prove: the share of the slack that can be removed, at most."""
    parts = slack_blocks(covariance, bound, unobservable)
    removable = sum(part.removable(part.transformed(multipliers[part.inside])) for part in parts)
    return removable / (sum(float(part.kept_spectrum.sum()) for part in parts) or 1.0)
