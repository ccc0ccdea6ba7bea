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
    """The assignment that one run added to the ledger."""

    run: Run
    """The run, with only the stages that led to the assignment, and none after an erasure."""
    store: Store
    """The store that has those stages' artifacts."""
    starts: bool
    """Whether it replaces all earlier entries. If not, it is a further wave."""
    rows: bytes
    """Its lines of ledger.csv, without the header."""
    source: str | None = None
    """The name of the spec's file, if it had one."""
    wave: bytes | None = None
    """How its units were randomized, as `waves.py` writes it. If None, see its artifacts."""
    branch: int = 0
    """Distinguishes waves that were enrolled in parallel, in different copies of the ledger."""

    @property
    def keeps_earlier(self) -> bool:
        """Whether its run had `keep_earlier`, and so belongs to a rolling trial."""
        return bool(self.run.spec.get("assign", {}).get("keep_earlier"))

    @property
    def was_randomized(self) -> bool:
        """Whether its artifacts have draws or permuted blocks."""
        return bool(self.record(DRAWS) or self.record(BLOCKS))

    @property
    def has_artifacts(self) -> bool:
        """Whether its artifacts still exist. A rolling trial keeps only its latest wave's."""
        folders = [self.store.folder(stage.key, stage.content) for stage in self.run.stages]
        return bool(folders) and all(folder.is_dir() for folder in folders)

    def record(self, stage: str) -> StageRecord | None:
        """Return the record of the named stage, or None if the run did not have it."""
        return next((record for record in self.run.stages if record.name == stage), None)

    def artifact(self, stage: str) -> Artifact:
        """Open the artifact of the named stage."""
        record = self.record(stage)
        assert record is not None, stage
        return self.run.artifact(self.store, record)

    def content(self, stage: str) -> str | None:
        """Return the content hash of the named stage, or None if the run did not have it."""
        return record.content if (record := self.record(stage)) else None

    def without_artifacts(self) -> "Entry":
        """Return a copy that refers to no artifacts."""
        return replace(self, run=replace(self.run, stages=[]))


@dataclass(frozen=True)
class Erasure:
    """One use of `optrial forget`."""

    at: str
    """When, in UTC."""
    people: list[ErasedPerson]


@dataclass(frozen=True)
class Contents:
    """All that a ledger holds, oldest first. Later amendments have been applied to the entries."""

    entries: list[Entry] = field(default_factory=list)
    erasures: list[Erasure] = field(default_factory=list)
    digests: list[str] = field(default_factory=list)
    """One for each record. Each covers all before it, so the last identifies the whole ledger."""
    joined: frozenset[str] = frozenset()
    """The digests of other copies whose entries were taken in."""
    branch: int = 0
    """The `branch` that the next entry will have."""

    @property
    def current(self) -> list[Entry]:
        """The entries in force: the last full assignment, and the waves added since."""
        starts = [place for place, entry in enumerate(self.entries) if entry.starts]
        return self.entries[max(starts, default=0) :]

    @property
    def erased(self) -> list[ErasedPerson]:
        """Everyone who has been erased, once each, though two joined copies both erased them."""
        people = (person for erasure in self.erasures for person in erasure.people)
        return list({person.mark: person for person in people}.values())

    @property
    def erased_digest(self) -> str | None:
        """A hash of the set of erased people. Each run records the one that applied to it."""
        marks = sorted(person.mark for person in self.erased)
        return short_digest("".join(marks).encode()) if marks else None

    def includes(self, digest: str) -> bool:
        """Whether it holds everything that the ledger with this digest held."""
        return digest in self.digests or digest in self.joined


def short_digest(content: bytes) -> str:
    """Return the first 20 digits of the SHA-256 hash."""
    return hashlib.sha256(content).hexdigest()[:20]


def rows_of(entries: list[Entry]) -> bytes:
    """Join the entries' lines of ledger.csv."""
    return b"".join(entry.rows for entry in entries)


def entry_of(run: Run, store: Store, source: str | None = None) -> Entry:
    """Make an entry from a run, with the stages that led to its assignment but no rows yet."""
    parts = ("assign.",) if run.spec.get("assign", {}).get("units") else ("design.", "assign.")
    derived = ("design.describe", "assign.describe", "assign.solve.waves", "assign.appraise")
    stages = [s for s in run.stages if s.name.startswith(parts) and s.name not in derived]
    return Entry(run=replace(run, stages=stages), store=store, starts=True, rows=b"", source=source)
