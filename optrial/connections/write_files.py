"""Publishing results as files in a folder or an object store.

No file system replaces several files at once. So all are uploaded under hidden names first and then
renamed, and a failure puts the old ones back. A hidden receipt beside each file says which study
wrote it. While the file is being replaced, the receipt has its old hash and its new one, so the
next run can finish whatever a kill left.
"""

import hashlib
import json
import posixpath
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from optrial.connections.address import Connection
from optrial.connections.folders import Folder
from optrial.connections.publication import Publication, Written
from optrial.connections.retry import Deadline
from optrial.errors import InputError


@dataclass(frozen=True)
class _File:
    """One file to write, with what it and its receipt held before."""

    publication: Publication
    content: bytes
    old_content: bytes | None
    old_receipt: bytes | None

    @property
    def path(self) -> str:
        return self.publication.target

    def receipt(self, *contents: bytes | None) -> bytes:
        hashes = [_digest(content) for content in contents if content is not None]
        owner = {"study": self.publication.study, "ledger": self.publication.ledger}
        return json.dumps(owner | {"sha256": hashes}).encode()


def require_known_format(path: str) -> None:
    """Raise `InputError` unless a path's suffix says how to write it."""
    if not path.lower().endswith((".csv", ".parquet")):
        raise InputError(
            f"`publish`: in a folder, {path!r} must end in .csv or .parquet. For a table of a"
            " database, name that database's `connection`."
        )


class FileWriter:
    """Publishes to a connection's folder, or without one to the spec's `folder`."""

    def __init__(self, connection: Connection | None, folder: Path, root: Path | None) -> None:
        self.place = str(connection or "the spec's folder")
        self._open = (
            partial(Folder.on, connection) if connection else partial(Folder.of_spec, folder, root)
        )

    def check(self, publications: Sequence[Publication], deadline: Deadline) -> None:
        """Raise as `write` would if a file may not be replaced, but write nothing."""
        folder = self._open()
        for publication in publications:
            _replaceable(folder, publication)

    def write(
        self, results: Sequence[tuple[Publication, pd.DataFrame]], deadline: Deadline
    ) -> Written:
        """Write all the files or none."""
        folder = self._open()
        files = [
            _File(
                publication, _encoded(rows, publication.target), *_replaceable(folder, publication)
            )
            for publication, rows in results
        ]
        return Written(_replace_together(folder, files, deadline), [])


def _replace_together(folder: Folder, files: list[_File], deadline: Deadline) -> list[str]:
    """Replace the files that differ, and return their paths."""
    changed = [file for file in files if file.content != file.old_content]
    begun = []
    try:
        for file in changed:
            _put(folder, _beside(file.path, "draft"), file.content)
        deadline.require_time()
        for file in changed:
            begun.append(file)
            _replace(
                folder, _beside(file.path, "optrial"), file.receipt(file.old_content, file.content)
            )
            _rename(folder, _beside(file.path, "draft"), file.path)
        for file in files:
            if (receipt := file.receipt(file.content)) != file.old_receipt or file in changed:
                _replace(folder, _beside(file.path, "optrial"), receipt)
    except Exception:
        _undo(folder, changed, begun)
        raise
    return [file.path for file in changed]


def _replaceable(folder: Folder, publication: Publication) -> tuple[bytes | None, bytes | None]:
    """Read a file and its receipt, and refuse one that is not this study's."""
    path = publication.target
    old_content = folder.read_if_present(path)
    old_receipt = folder.read_if_present(_beside(path, "optrial"))
    if old_content is not None:
        receipt: dict[str, Any] = {}
        with suppress(ValueError, TypeError):
            receipt = dict(json.loads(old_receipt or b"{}"))
        if "study" in receipt:
            publication.require_successor_of(receipt["study"], receipt.get("ledger"), folder.label)
        if _digest(old_content) not in receipt.get("sha256", ()):
            raise publication.not_ours(folder.label)
    return old_content, old_receipt


def _encoded(rows: pd.DataFrame, path: str) -> bytes:
    """A program reads this file, so an id such as +4917 gets no apostrophe for spreadsheets."""
    if path.lower().endswith(".csv"):
        return str(rows.to_csv(index=False, lineterminator="\n")).encode()
    return bytes(rows.to_parquet(index=False))


def _undo(folder: Folder, changed: list[_File], begun: list[_File]) -> None:
    """Put back the old files, as far as the store still answers. Their receipts come last."""
    for file in begun:
        with suppress(Exception):
            if folder.read_if_present(file.path) != file.old_content:
                _replace(
                    folder,
                    _beside(file.path, "optrial"),
                    file.receipt(file.old_content, file.content),
                )
                _replace(folder, file.path, file.old_content)
            _replace(folder, _beside(file.path, "optrial"), file.old_receipt)
    for file in changed:
        with suppress(Exception):
            _replace(folder, _beside(file.path, "draft"), None)


def _beside(path: str, suffix: str) -> str:
    """A hidden file's path. Readers of a whole folder, such as Spark, pass over those."""
    parent, name = posixpath.split(path)
    return posixpath.join(parent, f".{name}.{suffix}")


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _put(folder: Folder, path: str, content: bytes) -> None:
    with folder.explaining(f"write {path}"):
        place = folder.place(path)
        if not folder.files.async_impl:  # an object store has no folders, but would make a bucket
            folder.files.makedirs(posixpath.dirname(place), exist_ok=True)
        folder.files.pipe_file(place, content)


def _rename(folder: Folder, draft: str, path: str) -> None:
    with folder.explaining(f"write {path}"):
        if folder.files.async_impl:  # its `mv` would take a [ in the name for a pattern
            folder.files.cp_file(folder.place(draft), folder.place(path))
            folder.files.rm_file(folder.place(draft))
        else:
            folder.files.mv(folder.place(draft), folder.place(path))


def _replace(folder: Folder, path: str, content: bytes | None) -> None:
    """Replace a file in one step, or remove it if `content` is None."""
    if content is None:
        with folder.explaining(f"remove {path}"), suppress(FileNotFoundError):
            folder.files.rm_file(folder.place(path))
    elif folder.files.async_impl:  # an upload appears whole or not at all
        _put(folder, path, content)
    else:
        _put(folder, _beside(path, "new"), content)
        _rename(folder, _beside(path, "new"), path)
