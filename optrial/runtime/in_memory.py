"""Running a part's steps one after another without the store, as the Python functions do."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Concatenate, ParamSpec, TypeVar

from optrial.runtime.interrupt import run_interruptibly
from optrial.runtime.monitor import Monitor

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@dataclass
class Steps:
    """Runs steps in turn, each with a fresh monitor. They share their warnings and Ctrl-C."""

    seconds: float = 0.0
    """The solving time so far."""
    warnings: list[str] = field(default_factory=list)
    stop: threading.Event = field(default_factory=threading.Event)
    announce: Callable[[str], None] = lambda message: None
    """Shows a message on progress."""

    def warn(self, message: str) -> None:
        """Record a warning, once."""
        if message not in self.warnings:
            self.warnings.append(message)

    def run(
        self,
        step: Callable[Concatenate[Monitor, Arguments], Result],
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> Result:
        """Call `step` with a fresh monitor and these arguments."""
        monitor = self._monitor()
        return run_interruptibly(lambda: step(monitor, *args, **kwargs), self.stop)

    def solve(
        self,
        step: Callable[Concatenate[Monitor, Arguments], Result],
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> Result:
        """Call `step` as `run` does, and add its time to `seconds`."""
        monitor = self._monitor()
        result = run_interruptibly(lambda: step(monitor, *args, **kwargs), self.stop)
        self.seconds += monitor.seconds
        return result

    def _monitor(self) -> Monitor:
        monitor = Monitor(stop=self.stop, announce=self.announce)
        monitor.warnings = self.warnings
        return monitor
