"""`publish`: writing a run's results to the database or the folder where they are used."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from optrial.connections.address import Connection
from optrial.connections.publication import OtherAssignmentError, Publication, Written
from optrial.connections.retry import Retries
from optrial.errors import InputError, OptrialError, listing
from optrial.ledger.entries import Contents, rows_of
from optrial.ledger.records import Ledger
from optrial.store.artifact import Artifact
from optrial.study.load import Spec
from optrial.study.publish_spec import PART_OF_RESULT, Publish
from optrial.tasks.session import Session

if TYPE_CHECKING:
    import pandas as pd

    from optrial.connections.write_files import FileWriter
    from optrial.connections.write_tables import TableWriter

_CHECK_SECONDS = 15.0


def writer_for(settings: Publish, folder: Path, root: Path | None) -> "TableWriter | FileWriter":
    """Find the connection and its driver, without connecting."""
    name = settings.connection
    connection = Connection.named(name, folder, root) if name else None
    if connection and not connection.is_folder:
        from optrial.connections.database import engine_for
        from optrial.connections.write_tables import TableWriter

        engine_for(connection)
        return TableWriter(connection)
    from optrial.connections.write_files import FileWriter, require_known_format

    for path in settings.tables.values():
        require_known_format(path)
    return FileWriter(connection, folder, root)


def require_room_to_publish(
    spec: Spec, ledger: Contents | None, out: Path, root: Path | None
) -> None:
    """Refuse, before anybody is assigned, a run whose ledger lacks the published assignment.

    Any other obstacle can wait until the run publishes, which may be after an outage has ended.
    """
    settings = spec.study.publish
    if not settings or spec.what_if:
        return
    for path in () if settings.connection else settings.tables.values():
        if (spec.folder / path).resolve().parent == out.resolve():
            raise InputError(f"`publish`: {path} is in the results folder. Choose another place.")
    names = [name for name in settings.tables if PART_OF_RESULT[name] == "assign"]
    if ledger is None or not names:
        return
    try:
        writer = writer_for(settings, spec.folder, root)
        check = partial(writer.check, [_publication(name, spec, ledger) for name in names])
        Retries(pauses=()).run(check, writer.place, min(settings.time_limit, _CHECK_SECONDS))
    except OtherAssignmentError:
        raise
    except OptrialError:
        return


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
    written = Written([], [])
    if tables:
        has_arms = any(PART_OF_RESULT[name] == "assign" for name in tables)
        ledger = _ledger_holding(session.made["assign.test"], spec) if has_arms else Contents()
        results = [_result(name, holders[name], session.made, spec, ledger) for name in tables]
        writer = writer_for(settings, spec.folder, root)
        retries = Retries(session.notify, session.stop)
        written = retries.run(partial(writer.write, results), writer.place, settings.time_limit)
    if written.remade:
        session.warn(
            f"`publish`: the columns of {listing(written.remade)} have changed, so it was made"
            " again. Any grants, indexes and triggers that you gave it are gone."
        )
    return {
        "connection": settings.connection,
        "tables": tables,
        "changed": [name for name, target in tables.items() if target in written.changed],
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


def _publication(name: str, spec: Spec, ledger: Contents) -> Publication:
    assert spec.study.publish is not None
    publication = Publication(spec.study.publish.tables[name], spec.study_name)
    if PART_OF_RESULT[name] != "assign":
        return replace(publication, key="run" if name == "run_sheet" else None)
    ancestors = {*ledger.digests, *ledger.joined}
    return replace(publication, ledger=next(reversed(ledger.digests), None), ancestors=ancestors)


def _result(
    name: str, holder: Artifact, made: dict[str, Artifact], spec: Spec, ledger: Contents
) -> tuple[Publication, "pd.DataFrame"]:
    """Return where a result goes, and its rows."""
    from optrial.tasks.assign.ingest import load_labels

    assert spec.study.publish is not None
    publication = _publication(name, spec, ledger)
    rows = holder.table(name)
    if PART_OF_RESULT[name] != "assign" or name == "balance":
        return publication, rows
    units = made["assign.ingest.units"]
    id_column = load_labels(made["assign.ingest"]).id_column
    key = id_column if name == "assignment" and id_column else "id"
    if name == "assignment":
        rows = _assignment(rows, key, units, spec.study.publish.covariates)
    if ledger.erased:
        pseudonyms = [person.pseudonym for person in ledger.erased]
        rows = rows[~rows[key].isin(pseudonyms)].reset_index(drop=True)
    was_read = "reading" in units.notes  # else `design` chose them among its candidates
    source = units if was_read else made.get("design.ingest.candidates", units)
    id_type = source.notes.get("id_types", {}).get(id_column)
    return replace(publication, key=key, id_type=id_type), rows


def _assignment(
    table: "pd.DataFrame", key: str, units: Artifact, covariates: bool
) -> "pd.DataFrame":
    """Keep the id and the columns that `assign` added, and the others if `covariates`."""
    own = set(units.table("table").columns)
    # Where a unit's column had the name of one of ours, it was renamed with `_input`.
    renamed = {
        name: former
        for name in table
        if name not in own and (former := name.rpartition("_input")[0]) in own
    }
    theirs = ((own - set(renamed.values())) | set(renamed)) - {key}
    added = [name for name in table if name not in theirs | {key}]
    # A unit without an arm would make these doubles, and so change the table's columns.
    table = table.astype({name: "Int64" for name in added if name in ("treated", "wave")})
    if not covariates:
        return table[[key, *added]]
    taken = {name.casefold() for name in added}  # SQL does not tell `Treated` from `treated`
    return table.rename(columns={n: f"{n}_input" for n in theirs if n.casefold() in taken})
