"""What a ledger records: assignments, erasures, and the digests that chain them."""

import hashlib
from dataclasses import dataclass, field, replace

from optrial.store.artifact import Artifact
from optrial.store.runs import Run, StageRecord
from optrial.store.store import Store
from optrial.tables.pseudonyms import ErasedPerson

DRAWS = "assign.solve.draws"
BLOCKS = "assign.solve.blocks"


@dataclass(frozen=True)
class Entry:
    """One run's delivery."""

    run: Run
    """With only the stages that led to the assignment, and none once an erasure removed them."""
    store: Store
    """Where their artifacts are."""
    starts: bool
    """Whether it replaces all earlier entries. If not, it is a further wave."""
    rows: bytes
    source: str | None = None
    """The name of the spec's file, if it had one."""
    wave: bytes | None = None
    """How its rows were randomized, as `waves.py` writes it. Without it, the artifacts say so."""
    branch: int = 0
    """Tells apart the waves that different copies of the ledger entered side by side."""

    @property
    def keeps_earlier(self) -> bool:
        return bool(self.run.spec.get("assign", {}).get("keep_earlier"))

    @property
    def was_randomized(self) -> bool:
        """Whether its artifacts have draws or permuted blocks."""
        return bool(self.record(DRAWS) or self.record(BLOCKS))

    @property
    def has_artifacts(self) -> bool:
        """Whether they are still there. A rolling trial keeps only those of its latest wave."""
        folders = [self.store.folder(stage.key, stage.content) for stage in self.run.stages]
        return bool(folders) and all(folder.is_dir() for folder in folders)

    def record(self, stage: str) -> StageRecord | None:
        return next((record for record in self.run.stages if record.name == stage), None)

    def artifact(self, stage: str) -> Artifact:
        record = self.record(stage)
        assert record is not None, stage
        return self.run.artifact(self.store, record)

    def content(self, stage: str) -> str | None:
        return record.content if (record := self.record(stage)) else None

    def without_artifacts(self) -> "Entry":
        return replace(self, run=replace(self.run, stages=[]))


@dataclass(frozen=True)
class Erasure:
    at: str
    """When, in UTC."""
    people: list[ErasedPerson]


@dataclass(frozen=True)
class Contents:
    """All that a ledger holds, oldest first. Later amendments have been applied to the entries."""

    entries: list[Entry] = field(default_factory=list)
    erasures: list[Erasure] = field(default_factory=list)
    digests: list[str] = field(default_factory=list)
    """One for each record. Each covers all before it, so the last one names the ledger's state."""
    joined: frozenset[str] = frozenset()
    """The digests of other copies whose entries were taken in."""
    branch: int = 0
    """That of the next entry."""

    @property
    def current(self) -> list[Entry]:
        """The entries that nothing has replaced."""
        starts = [place for place, entry in enumerate(self.entries) if entry.starts]
        return self.entries[max(starts, default=0) :]

    @property
    def erased(self) -> list[ErasedPerson]:
        return [person for erasure in self.erasures for person in erasure.people]

    @property
    def erased_digest(self) -> str | None:
        """Names the set of erased people. A run's record has the one that it obeys."""
        marks = sorted(person.mark for person in self.erased)
        return short_digest("".join(marks).encode()) if marks else None

    def includes(self, digest: str) -> bool:
        """Whether it holds everything that the ledger with this digest held."""
        return digest in self.digests or digest in self.joined


def short_digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:20]


def rows_of(entries: list[Entry]) -> bytes:
    return b"".join(entry.rows for entry in entries)


def entry_of(run: Run, store: Store, source: str | None = None) -> Entry:
    """A run as an entry, as yet without rows."""
    parts = ("assign.",) if run.spec.get("assign", {}).get("units") else ("design.", "assign.")
    derived = ("design.describe", "assign.solve.waves", "assign.appraise")
    stages = [s for s in run.stages if s.name.startswith(parts) and s.name not in derived]
    return Entry(replace(run, stages=stages), store, True, b"", source)
