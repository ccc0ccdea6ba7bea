"""Ingest one file. The artifact's content is its cells, however they were saved."""

from typing import TYPE_CHECKING, Protocol

from optrial.runtime.monitor import Monitor
from optrial.spec.base import Reading
from optrial.store.artifact import Artifact, Output
from optrial.tasks.session import Session
from optrial.tasks.stage import stage

if TYPE_CHECKING:
    from optrial.tables.table import Table

_RARE_FACTS = ("codes", "numerals", "unavailable")
"""Stored only if there are any, so that a plain table's content is what it always was."""


def _ingest_file(
    monitor: Monitor,
    *,
    file: bytes,
    name: str,
    reading: Reading,
    roles: dict[str, str],
    awaited: list[str] | None = None,
    without: bytes | None = None,
) -> Output:
    """A file may have only its header if that names the `awaited` columns. `without` is an encoded
    `Suppression`."""
    from optrial.tables.grid import NoRowsError
    from optrial.tables.read import read_table
    from optrial.tables.suppression import Suppression
    from optrial.tables.table import fold

    try:
        erased = Suppression.decoded(without) if without else None
        table, how = read_table(file, name, reading, roles, monitor.warn, erased)
    except NoRowsError as error:
        if awaited and set(map(fold, awaited)) <= set(map(fold, error.names)):
            return Output(facts={"empty": True})
        raise
    output = table_output(table)
    output.notes["corrected"] = how.pop("corrected")
    output.notes["reading"] = how
    return output


class FileStage(Protocol):
    @property
    def name(self) -> str: ...

    def __call__(
        self,
        session: Session,
        /,
        *,
        file: bytes,
        name: str,
        reading: Reading,
        roles: dict[str, str],
        awaited: list[str] | None = None,
        without: bytes | None = None,
    ) -> Artifact: ...


def file_stage(name: str, key: str) -> FileStage:
    """The stage that reads the file of this key."""
    return stage(name, keys=(key,))(_ingest_file)


def table_output(table: "Table") -> Output:
    import pandas as pd

    rare = {name: getattr(table, name) for name in _RARE_FACTS if getattr(table, name)}
    tables = {"table": table.frame, "_lines": pd.DataFrame({"line": table.lines})}
    if table.spellings:
        tables["spellings"] = pd.DataFrame(table.spellings).reindex(table.lines)
    return Output(
        facts={"problems": table.problems, "notices": table.notices} | rare,
        tables=tables,
        notes={"name": table.name},
    )


def load_table(artifact: Artifact) -> "Table":
    from optrial.tables.table import Table

    facts = artifact.facts
    lines = artifact.table("_lines")["line"].to_numpy()
    spellings = artifact.table("spellings").set_axis(lines) if artifact.has("spellings") else {}
    return Table(
        frame=artifact.table("table"),
        name=artifact.notes["name"],
        lines=lines,
        spellings=dict(spellings.items()),
        problems=facts["problems"],
        notices=facts["notices"],
        **{name: facts.get(name, {}) for name in _RARE_FACTS},
    )
