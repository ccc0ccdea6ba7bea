"""Fetching the bytes of a table, wherever the spec says that it is."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from optrial import limits
from optrial.connections.address import Connection
from optrial.connections.patterns import is_pattern, local_matches
from optrial.connections.retry import Deadline, PassingFaultError, Retries
from optrial.errors import quiet
from optrial.spec.base import TableFile
from optrial.spec.roles import ID
from optrial.tables.bundle import pack
from optrial.text import confined, read_file, require_file

if TYPE_CHECKING:
    from optrial.tables.table import Table


@dataclass(frozen=True)
class Sources:
    """Reads the tables of one spec."""

    folder: Path
    """The spec's folder, to which its paths are relative."""
    root: Path | None = None
    """The served folder, outside which no local file is read."""
    retries: Retries = field(default_factory=Retries)
    fetched: dict[Any, bytes] = field(default_factory=dict)
    """What has come from connections. Each is asked once, so that a run sees one state of it."""

    def is_pattern(self, source: TableFile) -> bool:
        """Whether it stands for all the files that match."""
        if source.path is None or not is_pattern(source.path):
            return False
        return bool(source.connection) or not os.path.lexists(self.folder / source.path)

    def changes_unseen(self, source: TableFile) -> bool:
        """Whether it can change while the spec and the files that it names stay as they are."""
        return bool(source.connection) or self.is_pattern(source)

    def name(self, source: TableFile, key: str) -> str:
        """What messages call the table that the spec's `key` names."""
        if source.path is None:
            return f"the {key} query on {source.connection}"
        if source.connection:
            return f"{source.connection}/{source.path}"
        return source.path if self.is_pattern(source) else self._local(source.path).name

    def content(self, source: TableFile, roles: Mapping[str, str]) -> bytes:
        """Return a file's bytes, a bundle of a pattern's files, or a query's result as Parquet.

        A query's rows are sorted first by the columns whose role is that of an id.
        """
        if source.connection:
            ids = (*(name for name, role in roles.items() if role == ID), "id", "run")
            key = (source.connection, source.path, source.query, source.query and ids)
            if key not in self.fetched:
                self.fetched.setdefault(key, self._from_connection(source, ids))
            return self.fetched[key]
        assert source.path is not None
        if not self.is_pattern(source):
            return read_file(self._local(source.path), limits.FILE_BYTES)
        matches = local_matches(source.path, self.folder, self.root)
        return pack({name: read_file(path, limits.FILE_BYTES) for name, path in matches.items()})

    def table(self, source: TableFile, roles: Mapping[str, str]) -> "Table":
        """Read a table outside any stage, and so without its warnings."""
        from optrial.tables.read import read_table

        name = self.name(source, "table")
        return read_table(self.content(source, roles), name, source.reading, roles, quiet)[0]

    def versions(self, source: TableFile) -> object:
        """The sizes and times of a table's files, which show a change without reading them."""
        assert source.path is not None
        path = source.path
        if source.connection:
            from optrial.connections.folders import Folder

            connection = Connection.named(source.connection, self.folder, self.root)
            return self.retries.run(
                lambda _: Folder.on(connection).matches(path), str(connection), source.time_limit
            )
        if self.is_pattern(source):
            matches = local_matches(path, self.folder, self.root)
        else:
            matches = {path: self._local(path)}
            require_file(matches[path], limits.FILE_BYTES)
        states = {name: file.stat() for name, file in matches.items()}
        return {name: (state.st_size, state.st_mtime_ns) for name, state in states.items()}

    def _local(self, path: str) -> Path:
        return confined(self.folder / path, self.root)

    def _from_connection(self, source: TableFile, ids: tuple[str, ...]) -> bytes:
        assert source.connection is not None
        connection = Connection.named(source.connection, self.folder, self.root)
        if source.query is not None:
            from optrial.connections.query import run_query

            attempt = partial(run_query, connection, source.query, ids)
        else:
            attempt = partial(_read_files, connection, str(source.path))
        return self.retries.run(attempt, str(connection), source.time_limit)


def _read_files(connection: Connection, path: str, deadline: Deadline) -> bytes:
    from optrial.connections.folders import Folder

    folder = Folder.on(connection)
    matches = folder.matches(path)
    if path in matches:
        return folder.read(path)
    files = {}
    for name in matches:
        deadline.require_time()
        files[f"{connection.name}/{name}"] = folder.read(name)
    if folder.matches(path) != matches:
        raise PassingFaultError(f"the files {path} changed while they were read")
    return pack(files)
