"""What a solver needs from its surroundings: a clock, a stop signal, somewhere to report."""

import copy
import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from numpy.random import Generator

    from optrial.numerics.linalg import Ints

GRACE = 0.1
"""Seconds that a kernel gets however late it starts, so that a small problem is never cut short."""

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
"""Applies a picklable function to items, possibly elsewhere, and yields results in order."""


class Step(NamedTuple):
    seconds: float
    value: float
    bound: float


class Monitor:
    """Carries the deadline in, and progress and warnings out."""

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
        self._started = [time.perf_counter()]  # in a list, so that shares see pauses
        self._hurried = [False]

    @property
    def hurried(self) -> bool:
        """Whether the clock has cut anything short, here or in a share. If not, more time would
        have given the same result."""
        return self._hurried[0]

    def _short_of_time(self, short: bool) -> bool:
        self._hurried[0] |= short
        return short

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started[0]

    @property
    def remaining(self) -> float:
        return 0.0 if self.stop.is_set() else max(0.0, self.time_limit - self.seconds)

    @property
    def expired(self) -> bool:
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
        """A monitor on the same clock that expires after this fraction of the remaining time."""
        part = copy.copy(self)
        part.time_limit = self.seconds + fraction * self.remaining
        if silent:
            part.history = []
        return part

    def affords(self, seconds: float) -> bool:
        """Whether to begin a step this long that cannot be stopped. A short one always may."""
        return not self._short_of_time(seconds > self.remaining + 3 * GRACE)

    def expire(self) -> None:
        """Give up the remaining time, which is too short for the next step."""
        self.time_limit = self.seconds
        self._hurried[0] = True

    def sparing(self, seconds: float) -> "Monitor":
        """A monitor that expires early enough to leave time for a last step this long."""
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
        """An array whose one number turns 1 when this monitor expires. Kernels poll it."""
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
        if message not in self.warnings:
            self.warnings.append(message)


def gap_between(value: float, bound: float, logarithmic: bool) -> float:
    """Absolute for log-determinants, relative to the value otherwise."""
    distance = abs(value - bound)
    return distance if logarithmic or value == 0 else distance / abs(value)


def stream(seed: int, purpose: str) -> "Generator":
    """Random numbers for one purpose, independent of every other purpose's."""
    from numpy.random import default_rng

    return default_rng([seed, *purpose.encode()])
