"""What a solver needs from its surroundings: a clock, a stop signal, somewhere to report."""

import copy
import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

from optrial.runtime.outlook import Outlook

if TYPE_CHECKING:
    from numpy.random import Generator

    from optrial.numerics.linalg import Ints

GRACE = 0.1
"""Seconds that a kernel gets however late it starts, so that a small problem is never cut short."""

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
"""Applies a picklable function to items, possibly elsewhere, and yields results in order."""


class Step(NamedTuple):
    """The best value and bound at one moment of a search."""

    seconds: float
    value: float
    bound: float


class Monitor:
    """Gives a solver its time limit and stop signal, and collects its progress and warnings."""

    def __init__(
        self,
        time_limit: float = math.inf,
        stop: threading.Event | None = None,
        announce: Callable[[str], None] = lambda message: None,
        mapper: Mapper | None = None,
    ) -> None:
        self.time_limit = time_limit
        self.stop = stop or threading.Event()
        self.announce = announce
        self.mapper = mapper
        self.history: list[Step] = []
        self.warnings: list[str] = []
        self.logarithmic = False
        self.outlook = Outlook()
        self._started = [time.perf_counter()]  # in a list, so that shares see pauses
        self._hurried = [False]

    @property
    def hurried(self) -> bool:
        """Whether the time limit has cut anything short, here or in a monitor derived from this.

        If not, more time would have given the same result.
        """
        return self._hurried[0]

    def _short_of_time(self, short: bool) -> bool:
        self._hurried[0] |= short
        return short

    @property
    def seconds(self) -> float:
        """The time on the clock, not counting pauses."""
        return time.perf_counter() - self._started[0]

    @property
    def remaining(self) -> float:
        """The seconds that are left, which is 0 after a stop signal."""
        return 0.0 if self.stop.is_set() else max(0.0, self.time_limit - self.seconds)

    @property
    def expired(self) -> bool:
        """Whether the time is up or a stop was asked for."""
        return self._short_of_time(self.remaining <= 0)

    @property
    def cause(self) -> str:
        """Why an unfinished search ended."""
        return "interrupted" if self.stop.is_set() else "time limit"

    def restart(self, time_limit: float = math.inf) -> None:
        """Start the clock afresh, once imports and inputs are loaded."""
        self.time_limit = time_limit
        self._started[0] = time.perf_counter()

    def share(self, fraction: float, silent: bool = False) -> "Monitor":
        """Return a monitor on the same clock that expires after a fraction of the remaining time.

        If `silent`, its progress is not added to this monitor's history.
        """
        part = copy.copy(self)
        part.time_limit = self.seconds + fraction * self.remaining
        if silent:
            part.history = []
        return part

    def stop_if_expired(self, intermediate_result: object) -> None:
        """A callback that ends SciPy's `minimize` on time. SciPy goes by its argument's name."""
        if self.expired:
            raise StopIteration

    def affords(self, seconds: float) -> bool:
        """Whether there is time for an uninterruptible step this long. A short one always fits."""
        return not self._short_of_time(seconds > self.remaining + 3 * GRACE)

    def expire(self) -> None:
        """Give up the remaining time, which is too short for the next step."""
        self.time_limit = self.seconds
        self._hurried[0] = True

    def spare_work(self) -> None:
        """Record that a frugal search stopped early, so that a `time_limit` might give more."""
        self._hurried[0] = True

    def sparing(self, seconds: float) -> "Monitor":
        """Return a monitor that expires early enough to leave `seconds` for a last step."""
        part = copy.copy(self)
        part.time_limit = self.time_limit - max(seconds - 3 * GRACE, 0.0)
        return part

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Keep imports and compilation off the clock."""
        before = time.perf_counter()
        try:
            yield
        finally:
            self._started[0] += time.perf_counter() - before

    @contextmanager
    def alarm(self) -> Iterator["Ints"]:
        """Yield a one-element array that turns 1 when this monitor expires, for kernels to poll."""
        import numpy as np

        halt = np.zeros(1, dtype=np.int64)
        done = threading.Event()

        def watch() -> None:
            done.wait(GRACE)
            while not self.expired and not done.wait(0.02):
                pass
            halt[0] = 1

        threading.Thread(target=watch, daemon=True).start()
        try:
            yield halt
        finally:
            done.set()

    def report(self, value: float, bound: float = math.nan) -> None:
        """Record the best value and bound. Quick successive reports replace each other."""
        step = Step(self.seconds, float(value), float(bound))
        if len(self.history) > 1 and step.seconds < 1.02 * self.history[-2].seconds:
            self.history[-1] = step
        else:
            self.history.append(step)

    def warn(self, message: str) -> None:
        """Record a warning, once."""
        if message not in self.warnings:
            self.warnings.append(message)


def gap_between(value: float, bound: float, logarithmic: bool) -> float:
    """Return the optimality gap: absolute for log-determinants, and otherwise relative."""
    distance = abs(value - bound)
    return distance if logarithmic or value == 0 else distance / abs(value)


def stream(seed: int, purpose: str) -> "Generator":
    """Return a random generator for one purpose, independent of those for other purposes."""
    from numpy.random import default_rng

    return default_rng([seed, *purpose.encode()])
