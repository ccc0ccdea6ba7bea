"""Whether a proof is within reach, judged by the work done and never by the clock.

Work is counted in the seconds that it takes on the benchmarks' machine. So a busy or a faster
machine makes the same decisions, and finds the same design.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

DEFAULT_SECONDS = 60.0
"""The most that a search takes without a `time_limit`."""
_FIRST_LOOK = 0.3
_CLOSER_LOOK = 2.5
_LOYALTY = 2.0
"""A proof that was announced is given up only if it now looks this many times too long."""
_WORTH_SAYING = 5.0
LONGEST = 86_400.0
"""An estimate stops here. Beyond it, all that is said is "more than a day"."""


@dataclass
class Outlook:
    """The work that a search has done, and what it expects a proof to take."""

    allowed: float = math.inf
    """The seconds within which a proof should finish. If infinite, none is ever given up."""
    announce: Callable[[str], None] = lambda message: None
    spent: float = 0.0
    needed: float | None = None
    """The least estimate among the proofs that were given up."""
    parts: tuple[int, int] = (0, 1)
    """If the proof consists of several trees: how many are finished, and how many there are."""
    is_in_doubt: bool = False
    """Whether a decision has been put off."""
    _next_look: float = _FIRST_LOOK
    _announced: bool = False

    @property
    def is_frugal(self) -> bool:
        """Whether the search should stop once more work is unlikely to help."""
        return self.allowed < math.inf

    def is_due_after(self, seconds: float) -> bool:
        """Count some work, and say whether it is time for a new estimate."""
        self.spent += seconds
        return self.is_frugal and self.spent >= self._next_look

    def postpones(self) -> bool:
        """Put off a doubtful decision if it is early. Meanwhile the bound rises, and may close."""
        self._next_look = _CLOSER_LOOK
        self.is_in_doubt = self.spent < _CLOSER_LOOK
        return self.is_in_doubt

    def total_with(self, seconds_left: float) -> float:
        """Estimate the whole proof's work, from what remains of its present tree."""
        finished, count = self.parts
        so_far = self.spent + seconds_left
        return min(so_far * (1 + (count - finished - 1) / (finished + 2)), LONGEST)

    def gives_up(self, seconds_left: float) -> bool:
        """Judge a proof by an estimate of what remains of its present tree."""
        total = self.total_with(seconds_left)
        self.is_in_doubt = False
        if total > self.allowed * (_LOYALTY if self._announced else 1):
            self.needed = min(total, self.needed or LONGEST)
            return True
        self._next_look = max(3 * self.spent, total / 3)
        if total - self.spent > _WORTH_SAYING and not self._announced:
            self._announced = True
            self.announce(
                "A proof looks within reach, so the search goes on, for up to"
                f" {self.allowed:.0f} seconds. Ctrl-C takes the best design so far."
            )
        return False


def duration(seconds: float) -> str:
    """Word an estimate, as in "about 4 minutes". It is good to one digit at best."""
    if seconds >= LONGEST:
        return "more than a day"
    for unit, size in (("hour", 3600), ("minute", 60), ("second", 1)):
        if seconds >= 1.5 * size or size == 1:
            return f"about {float(f'{max(seconds / size, 2):.1g}'):.0f} {unit}s"
    raise AssertionError("the last unit returns")
