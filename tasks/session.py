"""What the stages of one run share."""

import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from optrial.runtime.monitor import Mapper
from optrial.store.artifact import Artifact
from optrial.store.runs import Run, StageRecord, recent_runs
from optrial.store.store import Store

Outcome = tuple[Artifact, bool]
"""A stage's artifact, and whether it came from the cache."""


Progress = Callable[[str, float], None]
"""Receives a stage's progress: a line of text, and the share of its time limit that is used."""

Work = Callable[[Progress], Outcome]

Execute = Callable[["Session", str, list[str], Work], Outcome]
"""Runs a stage, given its name and its inputs' keys: in place, or as a Prefect task."""


def in_place(session: "Session", name: str, inputs: list[str], work: Work) -> Outcome:
    """Run a stage directly, without Prefect."""
    return work(lambda text, share: session.notify(text))


def to_stderr(message: str) -> None:
    """Print a message to standard error."""
    print(f"{message}\n", end="", file=sys.stderr, flush=True)  # one write, so threads do not mix


@dataclass
class Session:
    """The state of one run: its store, its options, and the stages that it has finished."""

    store: Store
    refresh: tuple[str, ...] = ()
    notify: Callable[[str], None] = to_stderr
    stop: threading.Event = field(default_factory=threading.Event)
    execute: Execute = in_place
    mapper: Mapper | None = None
    scratch: Store | None = None
    """If set, only ingest stages run, and they write here. That is `optrial check`."""
    probing: bool = False
    """If set, stages are only looked up, and nothing is recorded."""
    study: str = ""
    tasks: dict[str, Any] = field(default_factory=dict)
    """The Prefect state of each finished stage, by its key."""
    fetched: dict[Any, bytes] = field(default_factory=dict)
    """The tables that have come from connections. A sweep's combinations share them."""
    notices: list[str] = field(default_factory=list)
    records: list[StageRecord] = field(default_factory=list)
    made: dict[str, Artifact] = field(default_factory=dict)
    """The artifact of each finished stage, by the stage's name."""

    @cached_property
    def recent_runs(self) -> list[Run]:
        """The store's latest run records, oldest first. They are read once for the whole run."""
        return list(recent_runs(self.store))

    def refreshes(self, name: str) -> bool:
        """Whether `--refresh` selects a stage. `solve` and `design` both select design.solve."""
        return any(wanted == "all" or f".{wanted}." in f".{name}." for wanted in self.refresh)

    def keep(self, record: StageRecord, artifact: Artifact) -> None:
        """Record a finished stage, replacing any of that name, and print its new warnings."""
        self.records[:] = [old for old in self.records if old.name != record.name] + [record]
        self.made.pop(record.name, None)
        self.made[record.name] = artifact
        for warning in artifact.manifest.get("warnings", []):
            if warning not in self.warnings(before=record.name):
                self.notify(f"warning: {warning}")

    def discard(self, name: str) -> None:
        """Remove a stage from the run, when its artifact turns out to be of no use."""
        self.records[:] = [record for record in self.records if record.name != name]
        del self.made[name]

    def show(self, name: str, artifact: Artifact) -> None:
        """Report an artifact from another run or the ledger to Prefect, as a cached stage."""
        inputs = [parent["key"] for parent in artifact.manifest["inputs"].values()]
        self.execute(self, name, inputs, lambda progress: (artifact, True))

    def warn(self, message: str) -> None:
        """Print and record a warning about this run, which is not cached with any stage."""
        self.notices.append(message)
        self.notify(f"warning: {message}")

    def warnings(self, before: str | None = None) -> list[str]:
        """List the distinct warnings of the finished stages, except the stage named `before`."""
        found = [a.manifest.get("warnings", []) for name, a in self.made.items() if name != before]
        return list(dict.fromkeys(warning for each in found for warning in each))
