"""What decides the random choices that put people in arms."""

import hashlib
import json
from typing import TYPE_CHECKING, NamedTuple

from optrial.runtime.monitor import stream

if TYPE_CHECKING:
    from numpy.random import Generator

    from optrial.assign.core.problem import PartitionProblem


class Luck(NamedTuple):
    seed: int
    study: str | None = None
    """The study's name, if it has no seed of its own."""
    wave: int | None = None
    """Under `keep_earlier`, this run's place in the ledger, from 1."""

    def stream(self, purpose: str, problem: "PartitionProblem", ids: list[str]) -> "Generator":
        """Numbers that no other study, and no other wave of this one, gets."""
        digest = hashlib.sha256(json.dumps([purpose, self.study, self.wave, ids]).encode())
        digest.update(problem.matrix.astype("<f4").tobytes())  # last digits differ by processor
        return stream(self.seed, digest.hexdigest())
