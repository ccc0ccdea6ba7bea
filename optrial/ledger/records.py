"""Reading and appending to a study's ledger, which is a folder beside its spec.

`entries/NNNNNN.json` holds one or more records. It is written last and in one step, after the files
that it names, so a crash leaves the ledger as it was or as it should be. No record is ever
rewritten: a later one amends it. Each has a digest of its content and of the record before it.
"""

import json
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from optrial.errors import InputError, OptrialError
from optrial.ledger.entries import Contents, Entry, Erasure, short_digest
from optrial.store.artifact import digest_of
from optrial.store.runs import Run, StageRecord
from optrial.store.store import Store, write_bytes, write_json, writing
from optrial.tables.pseudonyms import ErasedPerson
from optrial.text import slug

SUFFIX = ".ledger"
_FORMAT = 2
"""In format 1 every record is an assignment, and has no digest of its own."""

Record = dict[str, Any]


class DamagedLedgerError(OptrialError):
    """A record, or a file that it names, is not what was written."""


@dataclass(frozen=True)
class Ledger:
    """The folder that holds a ledger."""

    folder: Path

    @classmethod
    def beside(cls, spec_folder: Path, name: str) -> "Ledger":
        """Return the ledger of the study `name`, whose spec is in `spec_folder`."""
        return cls(spec_folder / f"{slug(name)}{SUFFIX}")

    @property
    def store(self) -> Store:
        """The ledger's folder as a store, which holds its copies of artifacts."""
        return Store(self.folder)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the ledger's lock, so that no other process writes to it."""
        with self.store.locked("ledger"):
            yield

    def batches(self) -> list[Path]:
        """List the files of records, oldest first. Each was written by one `append`."""
        return sorted(self.folder.glob("entries/[0-9]*.json"))

    def _damaged(self, path: Path, why: object) -> DamagedLedgerError:
        return DamagedLedgerError(
            f"The ledger's entry {path} is damaged ({why}). Nobody can be assigned without it."
            " Restore the whole folder from a backup, or move it aside so that it is made again"
            " from the store."
        )

    def records(self) -> list[tuple[Path, Record]]:
        """Read each record with its file's path, checking the chain of digests."""
        found: list[tuple[Path, Record]] = []
        for number, path in enumerate(self.batches(), 1):
            try:
                batch = json.loads(path.read_bytes())
                if batch["format"] > _FORMAT:
                    raise InputError(f"A later optrial wrote the ledger {self.folder}. Upgrade.")
                if int(path.stem) != number:
                    raise ValueError("an earlier entry is missing")
                for record in batch["entries"]:
                    found.append((path, self._chained(record, batch["format"], found)))
            except InputError:
                raise
            except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
                raise self._damaged(path, error) from None
        return found

    def _chained(self, record: Record, version: int, before: list[tuple[Path, Record]]) -> Record:
        previous = before[-1][1]["digest"] if before else ""
        if version == 1 and "digest" not in record:
            if before and "previous" in before[-1][1]:
                raise ValueError("it has no digest, though the entry before it has one")
            return record | {"digest": digest_of([previous, record])}
        if record["digest"] != _digest_of(record):
            raise ValueError("it was altered")
        for (path, earlier), digest in zip(before, record.get("earlier", ()), strict=False):
            if earlier["digest"] != digest:
                raise self._damaged(path, "it was altered")
        if record["previous"] != previous:
            raise ValueError("it does not follow the entry before it, which may be another copy's")
        return record

    def read(self, artifacts: Store | None = None) -> Contents:
        """Read the whole ledger. `artifacts` is the store that has them, if not the ledger's
        own."""
        records = self.records()
        amendments = _amendments(records)
        entries: list[Entry] = []
        erasures: list[Erasure] = []
        joined: set[str] = set()
        branch = 0
        for path, record in records:
            try:
                if "run" in record:
                    amended = record | amendments.get(record["run"]["id"], {})
                    entries.append(self._entry(amended, artifacts or self.store))
                if "erased" in record:
                    people = [ErasedPerson(**person) for person in record["erased"]]
                    erasures.append(Erasure(record["at"], people))
                joined.update(record.get("joined", ()))
                branch = max(branch, record.get("branch", 0))
            except (OSError, ValueError, KeyError, TypeError) as error:
                raise self._damaged(path, error) from None
        digests = [record["digest"] for _, record in records]
        return Contents(
            entries=entries,
            erasures=erasures,
            digests=digests,
            joined=frozenset(joined),
            branch=branch,
        )

    def _entry(self, record: Record, artifacts: Store) -> Entry:
        rows = self._file(record["rows"], ".csv").read_bytes()
        if short_digest(rows) != record["rows"]:  # as git may check it out on Windows
            rows = rows.replace(b"\r\n", b"\n")
        if short_digest(rows) != record["rows"]:
            raise ValueError("its rows were changed")
        wave = self._file(record["wave"], ".parquet").read_bytes() if record.get("wave") else None
        if wave is not None and short_digest(wave) != record["wave"]:
            raise ValueError("its draws were changed")
        listed = record["run"]["stages"] if record.get("artifacts", True) else []
        return Entry(
            run=Run(**record["run"] | {"stages": [StageRecord(**stage) for stage in listed]}),
            store=artifacts,
            starts=record["starts"],
            rows=rows,
            source=record["source"],
            wave=wave,
            branch=record.get("branch", 0),
        )

    def _file(self, digest: str, suffix: str) -> Path:
        return self.folder / "entries" / f"{Path(digest).name}{suffix}"

    def files(self) -> set[Path]:
        """Return the files of rows and of draws that the records use, after any amendments."""
        records = self.records()
        amendments = _amendments(records)
        used = [r | amendments.get(r["run"]["id"], {}) for _, r in records if "run" in r]
        waves = {self._file(record["wave"], ".parquet") for record in used if record.get("wave")}
        return waves | {self._file(record["rows"], ".csv") for record in used}

    def append(
        self,
        entries: Sequence[Entry] = (),
        amended: Sequence[Entry] = (),
        others: Sequence[Record] = (),
    ) -> None:
        """Add records atomically. Call this under the lock.

        `amended` are new versions of existing entries, and `others` are erasures and joins.
        """
        with writing(self.folder):
            (self.folder / "entries").mkdir(exist_ok=True)
            for entry in entries:
                for stage in entry.run.stages:
                    self.store.take(entry.run.artifact(entry.store, stage))
            new = [*map(self._record_of, entries), *others]
            if amended:
                new[0] |= {"amends": {entry.run.id: self._parts(entry) for entry in amended}}
            before = [record for _, record in self.records()]
            if before and "previous" not in before[-1]:  # so that an altered one can be named
                new[0] |= {"earlier": [record["digest"] for record in before]}
            previous = before[-1]["digest"] if before else ""
            for record in new:
                record["previous"] = previous
                record["digest"] = previous = _digest_of(record)
            path = self.folder / "entries" / f"{len(self.batches()) + 1:06}.json"
            write_json(path, {"format": _FORMAT, "entries": new})

    def _parts(self, entry: Entry) -> Record:
        """Write an entry's rows and draws, and return the fields that name those files."""
        write_bytes(self._file(short_digest(entry.rows), ".csv"), entry.rows)
        if entry.wave is not None:
            write_bytes(self._file(short_digest(entry.wave), ".parquet"), entry.wave)
        return {
            "rows": short_digest(entry.rows),
            "wave": entry.wave and short_digest(entry.wave),
            "artifacts": bool(entry.run.stages),
        }

    def _record_of(self, entry: Entry) -> Record:
        run = json.loads(json.dumps(asdict(replace(entry.run, result={}, status="completed"))))
        facts = {"starts": entry.starts, "source": entry.source, "branch": entry.branch}
        return {"run": run} | facts | self._parts(entry)

    def copy_records(self, source: "Ledger") -> None:
        """Replace the records by those of `source`.

        If this is interrupted, what remains is a valid beginning of one of the two ledgers.
        """
        wanted = {path.name: path for path in [*sorted(source.files()), *source.batches()]}
        target = self.folder / "entries"
        with writing(self.folder):
            target.mkdir(parents=True, exist_ok=True)
            existing = self.batches()
            same = [
                p.name in wanted and p.read_bytes() == wanted[p.name].read_bytes() for p in existing
            ]
            for path in reversed(existing[[*same, False].index(False) :]):
                path.unlink()
            for name, path in wanted.items():
                if not (target / name).exists():
                    write_bytes(target / name, path.read_bytes())
            for path in target.iterdir():
                if path.name not in wanted:
                    path.unlink()

    def restore_records(self, source: "Ledger") -> None:
        """Copy the records of `source` into a ledger that has none.

        They arrive all at once, since a part of them would look like an old backup.
        """
        draft = Ledger(self.folder / "drafts" / "restored")
        draft.copy_records(source)
        with writing(self.folder):
            shutil.rmtree(self.folder / "entries", ignore_errors=True)
            (draft.folder / "entries").rename(self.folder / "entries")

    def discard_if_empty(self) -> None:
        """Remove a folder that holds only the lock, which would block renaming a ledger to it."""
        with suppress(OSError):
            if [path.name for path in self.folder.iterdir()] == ["locks"]:
                shutil.rmtree(self.folder)


def _digest_of(record: Mapping[str, Any]) -> str:
    return digest_of({key: value for key, value in record.items() if key != "digest"})


def _amendments(records: list[tuple[Path, Record]]) -> dict[str, Record]:
    """Return the latest amendment of each entry, by the id of its run."""
    return {run: new for _, record in records for run, new in record.get("amends", {}).items()}


def erasure_record(erasure: Erasure) -> Record:
    """Convert an erasure to a record."""
    return {"at": erasure.at, "erased": [asdict(person) for person in erasure.people]}
