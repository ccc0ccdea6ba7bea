"""The seed of the random choices that put people in arms."""

import hashlib
import json
from typing import TYPE_CHECKING, NamedTuple

from optrial.runtime.monitor import stream

if TYPE_CHECKING:
    from numpy.random import Generator

    from optrial.assign.core.grouped import GroupedUnits


class Seed(NamedTuple):
    """The spec's seed, with what tells one study, wave or reassignment from another.

    Its JSON is hashed into the allocations, so the fields must keep their order.
    """

    number: int
    """The spec's `seed`."""
    study: str | None = None
    """The study's name, if it has no seed of its own."""
    wave: int | None = None
    """Under `keep_earlier`, this run's place in the ledger, from 1."""
    restart: int = 0
    """Under `--reassign`, how many entries the ledger has."""

    @property
    def for_this_study(self) -> int:
        """One integer that depends on every field, for a method that takes a plain seed."""
        if self.study is None and not self.restart:
            return self.number
        return int(hashlib.sha256(json.dumps(self).encode()).hexdigest()[:15], 16)

    def stream(self, purpose: str, problem: "GroupedUnits", ids: list[str]) -> "Generator":
        """A random number generator that no other study, and no other wave of this one, gets."""
        digest = hashlib.sha256(json.dumps([purpose, self.study, self.wave, ids]).encode())
        digest.update(b"+" * self.restart)
        digest.update(problem.matrix.astype("<f4").tobytes())  # last digits differ by processor
        return stream(self.number, digest.hexdigest())
