"""A study's ledger on disk, in a folder beside its spec.

`entries/NNNNNN.json` is the record. It is written last and in one step, after its rows and its
artifacts, so a crash leaves the ledger as it was or as it should be. `ledger.csv` is all the
entries' rows, for people.
"""

import hashlib
import json
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from optrial.errors import InputError, OptrialError
from optrial.store.artifact import Artifact
from optrial.store.runs import Run, StageRecord
from optrial.store.store import Store, write_bytes, write_json, writing
from optrial.text import slug, spare_name

SUFFIX = ".ledger"
_FORMAT = 1


@dataclass(frozen=True)
class Entry:
    """One run's delivery."""

    run: Run
    """With only the stages that led to the assignment."""
    store: Store
    """Where their artifacts are."""
    starts: bool
    """Whether it replaces all earlier entries. If not, it is a further wave."""
    rows: bytes
    source: str | None = None
    """The name of the spec's file, if it had one."""

    @property
    def keeps_earlier(self) -> bool:
        return bool(self.run.spec.get("assign", {}).get("keep_earlier"))

    def record(self, stage: str) -> StageRecord | None:
        return next((record for record in self.run.stages if record.name == stage), None)

    def artifact(self, stage: str) -> Artifact:
        record = self.record(stage)
        assert record is not None, stage
        return self.run.artifact(self.store, record)

    def content(self, stage: str) -> str | None:
        return record.content if (record := self.record(stage)) else None


@dataclass(frozen=True)
class Ledger:
    folder: Path

    @classmethod
    def beside(cls, spec_folder: Path, name: str) -> "Ledger":
        return cls(spec_folder / f"{slug(name)}{SUFFIX}")

    @property
    def _store(self) -> Store:
        return Store(self.folder)

    @contextmanager
    def locked(self) -> Iterator[None]:
        with self._store.locked("ledger"):
            yield

    def _batches(self) -> list[Path]:
        return sorted(self.folder.glob("entries/[0-9]*.json"))

    def entries(self) -> list[Entry]:
        found = []
        for number, path in enumerate(self._batches(), 1):
            try:
                batch = json.loads(path.read_bytes())
                if batch["format"] > _FORMAT:
                    raise InputError(f"A later optrial wrote the ledger {self.folder}. Upgrade.")
                if int(path.stem) != number:
                    raise ValueError("an earlier entry is missing")
                found += [self._read(entry) for entry in batch["entries"]]
            except InputError:
                raise
            except (OSError, ValueError, KeyError, TypeError) as error:
                raise OptrialError(
                    f"The ledger's entry {path} is damaged ({error}). Nobody can be assigned"
                    " without it. Restore the folder from a backup."
                ) from None
        return found

    def _read(self, entry: dict[str, Any]) -> Entry:
        rows = (self.folder / "entries" / f"{entry['rows']}.csv").read_bytes()
        if _digest(rows) != entry["rows"]:  # as git may check it out on Windows
            rows = rows.replace(b"\r\n", b"\n")
        if _digest(rows) != entry["rows"]:
            raise ValueError("its rows were changed")
        stages = [StageRecord(**record) for record in entry["run"]["stages"]]
        run = Run(**entry["run"] | {"stages": stages})
        return Entry(run, self._store, entry["starts"], rows, entry["source"])

    def append(self, entries: Sequence[Entry]) -> None:
        """Add them all or none. Call this under the lock."""
        batch = []
        with writing(self.folder):
            (self.folder / "entries").mkdir(exist_ok=True)
            for entry in entries:
                for record in entry.run.stages:
                    self._store.take(entry.run.artifact(entry.store, record))
                write_bytes(self.folder / "entries" / f"{_digest(entry.rows)}.csv", entry.rows)
                run = asdict(replace(entry.run, result={}, status="completed"))
                facts = {
                    "starts": entry.starts,
                    "source": entry.source,
                    "rows": _digest(entry.rows),
                }
                batch.append({"run": run} | facts)
            path = self.folder / "entries" / f"{len(self._batches()) + 1:06}.json"
            write_json(path, {"format": _FORMAT, "entries": batch})

    def is_behind_table(self, entries: Sequence[Entry]) -> bool:
        """Whether ledger.csv goes on after these entries with rows whose file is still there."""
        path = self.folder / "ledger.csv"
        table = path.read_bytes().replace(b"\r\n", b"\n") if path.exists() else b""
        rows, known = table.partition(b"\n")[2], b"".join(entry.rows for entry in entries)
        extra = rows.removeprefix(known) if rows.startswith(known) else b""
        files = self.folder.glob("entries/*.csv") if extra else ()
        return any(extra.startswith(own) for file in files if (own := file.read_bytes()))

    def discard_if_empty(self) -> None:
        """Taking the lock made the folder, which would be in the way of a renamed ledger."""
        with suppress(OSError):
            if [path.name for path in self.folder.iterdir()] == ["locks"]:
                shutil.rmtree(self.folder)

    def write_table(
        self, header: bytes, entries: Sequence[Entry], warn: Callable[[str], None]
    ) -> None:
        """Bring ledger.csv up to date. Call this under the lock."""
        path, text = self.folder / "ledger.csv", header + b"".join(entry.rows for entry in entries)
        with writing(self.folder):
            old = path.read_bytes() if path.exists() else b""
            if old == text:
                return
            if not text.startswith((old, old.replace(b"\r\n", b"\n"))):
                write_bytes(kept := spare_name(path, "edited"), old)
                warn(f"{path} was edited, which moves nobody. Your version is kept as {kept.name}.")
            write_bytes(path, text)


def _digest(rows: bytes) -> str:
    return hashlib.sha256(rows).hexdigest()[:20]


def entry_of(run: Run, store: Store, source: str | None = None) -> Entry:
    """A run as an entry, as yet without rows."""
    parts = ("assign.",) if run.spec.get("assign", {}).get("units") else ("design.", "assign.")
    derived = ("design.describe", "assign.solve.waves", "assign.appraise")
    stages = [s for s in run.stages if s.name.startswith(parts) and s.name not in derived]
    return Entry(replace(run, stages=stages), store, True, b"", source)
