"""What the stages of one run share."""

import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from optrial.runtime.monitor import Mapper
from optrial.store.artifact import Artifact
from optrial.store.runs import StageRecord
from optrial.store.store import Store

Outcome = tuple[Artifact, bool]
"""A stage's artifact, and whether it came from the cache."""


Progress = Callable[[str, float], None]
"""Hears how a stage is getting on: in words, and as the share of its time limit that is used."""

Work = Callable[[Progress], Outcome]

Execute = Callable[["Session", str, list[str], Work], Outcome]
"""Runs a stage, given its name and its inputs' keys: in place, or as a Prefect task."""


def in_place(session: "Session", name: str, inputs: list[str], work: Work) -> Outcome:
    return work(lambda text, share: session.notify(text))


def to_stderr(message: str) -> None:
    print(f"{message}\n", end="", file=sys.stderr, flush=True)  # one write, so threads do not mix


@dataclass
class Session:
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
    """What `execute` remembers of each stage, by its key."""
    notices: list[str] = field(default_factory=list)
    records: list[StageRecord] = field(default_factory=list)
    made: dict[str, Artifact] = field(default_factory=dict)

    def refreshes(self, name: str) -> bool:
        """`solve`, `design` and `design.solve` all select the stage design.solve."""
        return any(wanted == "all" or f".{wanted}." in f".{name}." for wanted in self.refresh)

    def keep(self, record: StageRecord, artifact: Artifact) -> None:
        """It replaces any earlier record of the same stage."""
        self.records[:] = [old for old in self.records if old.name != record.name] + [record]
        self.made.pop(record.name, None)
        self.made[record.name] = artifact
        for warning in artifact.manifest.get("warnings", []):
            if warning not in self.warnings(before=record.name):
                self.notify(f"warning: {warning}")

    def discard(self, name: str) -> None:
        """Forget a stage whose artifact turned out to be of no use."""
        self.records[:] = [record for record in self.records if record.name != name]
        del self.made[name]

    def show(self, name: str, artifact: Artifact) -> None:
        """Let an artifact that was taken from elsewhere appear as a cached stage."""
        inputs = [parent["key"] for parent in artifact.manifest["inputs"].values()]
        self.execute(self, name, inputs, lambda progress: (artifact, True))

    def warn(self, message: str) -> None:
        """A warning about this run, which no stage keeps."""
        self.notices.append(message)
        self.notify(f"warning: {message}")

    def warnings(self, before: str | None = None) -> list[str]:
        found = [a.manifest.get("warnings", []) for name, a in self.made.items() if name != before]
        return list(dict.fromkeys(warning for each in found for warning in each))
