"""What decides the random choices that put people in arms."""

import hashlib
import json
from typing import TYPE_CHECKING, NamedTuple

from optrial.runtime.monitor import stream

if TYPE_CHECKING:
    from numpy.random import Generator

    from optrial.assign.core.grouped import Grouped


class Luck(NamedTuple):
    seed: int
    study: str | None = None
    """The study's name, if it has no seed of its own."""
    wave: int | None = None
    """Under `keep_earlier`, this run's place in the ledger, from 1."""
    restart: int = 0
    """Under `--reassign`, how many entries the ledger has."""

    @property
    def own_seed(self) -> int:
        """For the methods that are themselves random."""
        if self.study is None and not self.restart:
            return self.seed
        return int(hashlib.sha256(json.dumps(self).encode()).hexdigest()[:15], 16)

    def stream(self, purpose: str, problem: "Grouped", ids: list[str]) -> "Generator":
        """Numbers that no other study, and no other wave of this one, gets."""
        digest = hashlib.sha256(json.dumps([purpose, self.study, self.wave, ids]).encode())
        digest.update(b"+" * self.restart)
        digest.update(problem.matrix.astype("<f4").tobytes())  # last digits differ by processor
        return stream(self.seed, digest.hexdigest())
