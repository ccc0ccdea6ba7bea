"""`publish`: writing a run's results to the database or the folder where they are used."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from optrial.connections.address import Connection
from optrial.connections.publication import Publication
from optrial.connections.retry import Deadline, Retries
from optrial.errors import InputError, listing
from optrial.ledger.entries import Contents, rows_of
from optrial.ledger.records import Ledger
from optrial.store.artifact import Artifact
from optrial.study.load import Spec
from optrial.study.publish_spec import PART_OF_RESULT, Publish
from optrial.tasks.session import Session

if TYPE_CHECKING:
    import pandas as pd

Writer = Callable[[list[Publication], Deadline], list[str]]
"""Writes all the publications or none, and returns the targets that changed."""


def writer_for(settings: Publish, folder: Path, root: Path | None) -> tuple[Writer, str]:
    """Find the connection and its driver. Returns how to write there, and what to call it."""
    connection = (
        Connection.named(settings.connection, folder, root) if settings.connection else None
    )
    if connection and not connection.is_folder:
        from optrial.connections.database import engine_for
        from optrial.connections.write_tables import write_tables

        engine_for(connection)
        return partial(write_tables, connection), str(connection)
    from optrial.connections.folders import Folder
    from optrial.connections.write_files import require_known_format, write_files

    for path in settings.tables.values():
        require_known_format(path)

    def write(publications: list[Publication], deadline: Deadline) -> list[str]:
        target = Folder.on(connection) if connection else Folder.of_spec(folder, root)
        return write_files(target, publications, deadline)

    return write, str(connection or "the spec's folder")


def publish(session: Session, spec: Spec, root: Path | None) -> dict[str, Any]:
    """Publish the results that the spec names, and return what result.json has under `published`.

    A result that this run does not have yet, such as `effects` before any outcome, gets a warning.
    """
    settings = spec.study.publish
    assert settings is not None
    # As in the results folder, a later stage's table replaces an earlier one's.
    holders = {
        Path(file).stem: artifact
        for artifact in session.made.values()
        for file in artifact.manifest["exports"]
    }
    tables = {name: target for name, target in settings.tables.items() if name in holders}
    if absent := [name for name in settings.tables if name not in tables]:
        session.warn(f"`publish`: this run has no {listing(absent)}, so that is not written.")
    changed: list[str] = []
    if tables:
        has_arms = any(PART_OF_RESULT[name] == "assign" for name in tables)
        ledger = _ledger_holding(session.made["assign.test"], spec) if has_arms else Contents()
        publications = [
            _publication(name, holders[name], session.made, spec, ledger) for name in tables
        ]
        write, place = writer_for(settings, spec.folder, root)
        retries = Retries(session.notify, session.stop)
        changed = retries.run(partial(write, publications), place, settings.time_limit)
    return {
        "connection": settings.connection,
        "tables": tables,
        "changed": [name for name, target in tables.items() if target in changed],
    }


def _ledger_holding(tested: Artifact, spec: Spec) -> Contents:
    """Read the ledger from disk, and require that its assignment in force is this very one."""
    from optrial.ledger.rows import arms_in, arms_of

    ledger = Ledger.beside(spec.folder, spec.study_name)
    contents = ledger.read()
    if not arms_in(rows_of(contents.current)).sort_index().equals(arms_of(tested).sort_index()):
        mend = "Remove `pin.assign`" if spec.study.pin.assign else "Make that folder writable"
        raise InputError(
            f"An assignment is published only once {ledger.folder.name} holds it. {mend}."
        )
    return contents


def _publication(
    name: str, holder: Artifact, made: dict[str, Artifact], spec: Spec, ledger: Contents
) -> Publication:
    settings = spec.study.publish
    assert settings is not None
    rows = holder.table(name)
    if PART_OF_RESULT[name] != "assign":
        return Publication(settings.tables[name], rows, spec.study_name)
    from optrial.tasks.assign.ingest import load_labels

    id_column = load_labels(made["assign.ingest"]).id_column
    key = id_column if name == "assignment" and id_column else "id"
    if name == "assignment" and not settings.covariates:
        rows = _without_covariates(rows, key, made["assign.ingest.units"])
    if key in rows and ledger.erased:
        pseudonyms = [person.pseudonym for person in ledger.erased]
        rows = rows[~rows[key].isin(pseudonyms)].reset_index(drop=True)
    units = made["assign.ingest.units"]
    was_read = "reading" in units.notes  # else `design` chose them among its candidates
    source = units if was_read else made.get("design.ingest.candidates", units)
    id_types = source.notes.get("id_types", {})
    return Publication(
        target=settings.tables[name],
        rows=rows,
        study=spec.study_name,
        ledger=ledger.digests[-1],
        ancestors={*ledger.digests, *ledger.joined},
        id_types={key: id_types[id_column]} if id_column in id_types else {},
    )


def _without_covariates(assignment: "pd.DataFrame", key: str, units: Artifact) -> "pd.DataFrame":
    """Keep the id and the columns that `assign` added."""
    own = set(units.table("table").columns)
    # Where a unit's column had the name of one of ours, it was renamed with `_input`.
    renamed = {
        name: former
        for name in assignment
        if name not in own and (former := name.rpartition("_input")[0]) in own
    }
    dropped = (own - set(renamed.values())) | set(renamed) | {key}
    return assignment[[key, *(name for name in assignment if name not in dropped)]]
