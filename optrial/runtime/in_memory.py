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
    """Each step gets a monitor of its own, as a stage does. They share warnings and Ctrl-C."""

    seconds: float = 0.0
    """The solving time so far."""
    warnings: list[str] = field(default_factory=list)
    stop: threading.Event = field(default_factory=threading.Event)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def run(
        self,
        step: Callable[Concatenate[Monitor, Arguments], Result],
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> Result:
        monitor = self._monitor()
        return run_interruptibly(lambda: step(monitor, *args, **kwargs), self.stop)

    def solve(
        self,
        step: Callable[Concatenate[Monitor, Arguments], Result],
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> Result:
        """Run a step whose time counts."""
        monitor = self._monitor()
        result = run_interruptibly(lambda: step(monitor, *args, **kwargs), self.stop)
        self.seconds += monitor.seconds
        return result

    def _monitor(self) -> Monitor:
        monitor = Monitor(stop=self.stop)
        monitor.warnings = self.warnings
        return monitor
