"""Trying a transfer again after a passing fault, within a time limit."""

import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass, field
from typing import TypeVar

from optrial.errors import NoSolutionError, UnreachableError, quiet

Result = TypeVar("Result")

PAUSES = (0.5, 1.0, 2.0, 4.0, 8.0, 15.0)
"""Seconds between attempts. In all, they outlast the restart of a database."""


class PassingFaultError(Exception):
    """A failure that may not recur, such as a lost connection. Its message has no address."""


@dataclass(frozen=True)
class Deadline:
    """When a transfer has to end."""

    at: float
    abandoned: threading.Event = field(default_factory=threading.Event)

    @property
    def seconds_left(self) -> float:
        """The time that remains, which is 0 once nobody waits for the transfer."""
        return 0.0 if self.abandoned.is_set() else max(self.at - time.monotonic(), 0.0)

    def require_time(self) -> None:
        """Call this before a commit, so that a write that was given up does not land later."""
        if not self.seconds_left:
            raise PassingFaultError("it took too long")


@dataclass(frozen=True)
class Retries:
    """How long to go on trying, and whom to tell."""

    notify: Callable[[str], None] = quiet
    stop: threading.Event = field(default_factory=threading.Event)
    pauses: Sequence[float] | None = None
    """Default: `PAUSES`."""

    def run(self, attempt: Callable[[Deadline], Result], place: str, seconds: float) -> Result:
        """Call `attempt` until it has no passing fault. `place` names what it talks to.

        Raises:
            UnreachableError: If the faults outlast the pauses, or `seconds` pass.
        """
        deadline = Deadline(time.monotonic() + seconds)
        pauses = iter(PAUSES if self.pauses is None else self.pauses)
        subject = place[0].upper() + place[1:]
        try:
            while True:
                try:
                    return self._wait_for(attempt, deadline)
                except PassingFaultError as fault:
                    cause = str(fault).rstrip(".")
                pause = next(pauses, None)
                if pause is None or pause >= deadline.seconds_left:
                    break
                self.notify(f"{subject} failed ({cause}). Trying again in {pause:g} s.")
                self.stop.wait(pause)
        finally:
            deadline.abandoned.set()
        limit = "" if pause is None else f" within its `time_limit` of {seconds:g} s"
        raise UnreachableError(f"{subject} {UnreachableError.PHRASE}{limit}: {cause}.")

    def _wait_for(self, attempt: Callable[[Deadline], Result], deadline: Deadline) -> Result:
        """Run one attempt in a thread, since a driver can wait for ever on a silent server."""
        future: Future[Result] = Future()

        def work() -> None:
            try:
                future.set_result(attempt(deadline))
            except BaseException as error:
                future.set_exception(error)

        if not self.stop.is_set():
            threading.Thread(target=work, daemon=True).start()
        while not wait([future], timeout=0.1).done:
            if self.stop.is_set():
                raise NoSolutionError("Interrupted while waiting for a connection.")
            deadline.require_time()
        return future.result()
