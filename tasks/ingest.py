"""The stage that reads one table. Its artifact depends on the cells, not on the file's format."""

from typing import TYPE_CHECKING, Protocol

from optrial.runtime.monitor import Monitor
from optrial.spec.base import Reading
from optrial.store.artifact import Artifact, Output
from optrial.tasks.session import Session
from optrial.tasks.stage import stage

if TYPE_CHECKING:
    from optrial.tables.table import Table

_RARE_FACTS = ("codes", "numerals", "unavailable")
"""Stored only if not empty, so that a plain table has the same hash in every release."""


def ingest_file(
    monitor: Monitor,
    *,
    file: bytes,
    name: str,
    reading: Reading,
    roles: dict[str, str],
    without: bytes | None = None,
) -> Output:
    """Read a table from the bytes of a file.

    `without` is an encoded `Suppression`: the erased people to leave out.
    """
    from optrial.tables.read import read_table
    from optrial.tables.suppression import Suppression

    erased = Suppression.decoded(without) if without else None
    table, how = read_table(file, name, reading, roles, monitor.warn, erased)
    output = table_output(table)
    output.notes["corrected"] = how.pop("corrected")
    if id_types := how.pop("id_types", None):
        output.notes["id_types"] = id_types
    output.notes["reading"] = how
    if table.percentages:
        output.notes["percentages"] = table.percentages
    return output


class FileStage(Protocol):
    """The type of a stage that reads a file. Its arguments are those of `ingest_file`."""

    @property
    def name(self) -> str:
        """The stage's name."""

    def __call__(
        self,
        session: Session,
        /,
        *,
        file: bytes,
        name: str,
        reading: Reading,
        roles: dict[str, str],
        without: bytes | None = None,
    ) -> Artifact: ...


def file_stage(name: str, key: str) -> FileStage:
    """Declare a stage that reads the file named by the spec's `key`."""
    return stage(name, keys=(key,))(ingest_file)


def table_output(table: "Table") -> Output:
    """Convert a table to a stage's output."""
    import pandas as pd

    rare = {name: getattr(table, name) for name in _RARE_FACTS if getattr(table, name)}
    tables = {"table": table.frame, "_lines": pd.DataFrame({"line": table.lines})}
    if table.spellings:
        tables["spellings"] = pd.DataFrame(table.spellings).reindex(table.lines)
    return Output(
        facts={"problems": table.problems, "notices": table.notices} | rare,
        tables=tables,
        notes={"name": table.name} | ({"offsets": table.offsets} if table.offsets else {}),
    )


def load_table(artifact: Artifact) -> "Table":
    """Load the table that `table_output` stored."""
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
        offsets=artifact.notes.get("offsets", {}),
        percentages=facts.get("percentages", []),
        **{name: facts.get(name, {}) for name in _RARE_FACTS},
    )
