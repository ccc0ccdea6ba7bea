"""How far a trial is towards its planned size, for intervals that hold at every look."""

from dataclasses import dataclass
from typing import Any

from optrial.errors import Warn
from optrial.numerics.linalg import Bools
from optrial.variance.core.estimands.outcome import Outcome


@dataclass(frozen=True)
class Progress:
    """The units that inform so far: those with an outcome, or for times those with an event."""

    informing: Bools
    planned: int
    counts: str
    """`outcomes` or `events`."""

    @classmethod
    def of(cls, outcome: Outcome, enrolled: Bools, planned: int) -> "Progress":
        """Among the `enrolled` units."""
        known = enrolled & ~outcome.absent
        if outcome.event is None:
            return cls(known, planned, "outcomes")
        return cls(known & (outcome.event > 0), planned, "events")

    @property
    def observed(self) -> int:
        """The number of outcomes or events so far."""
        return int(self.informing.sum())

    def fraction(self, among: Bools) -> float:
        """The least share of their final information that these units have.

        All that is still to come could fall to them, as to a subgroup that enrols late.
        """
        count = max(int((self.informing & among).sum()), 1)
        return count / (count + max(self.planned - self.observed, 0))

    def result(self) -> dict[str, Any]:
        """The object `looks` of result.json."""
        return {"counts": self.counts, "observed": self.observed, "planned": self.planned}

    def warn_if_past_plan(self, warn: Warn) -> None:
        """Warns once the trial has gone on beyond its plan."""
        if self.observed > self.planned:
            key = "planned_events" if self.counts == "events" else "planned_units"
            warn(
                f"There are {self.observed:,} {self.counts}, more than the {self.planned:,} of"
                f" `{key}`, so the guarantee over repeated looks has ended. Each further look adds"
                " to the chance of a false alarm, and raising the plan now does not undo that."
            )
