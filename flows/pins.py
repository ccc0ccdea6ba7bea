"""Pins, which reuse the design or the assignment of an earlier run unchanged."""

from contextlib import suppress
from dataclasses import replace

from optrial.assign.spec import AssignSpec
from optrial.errors import InputError, UnreachableError, listing, quiet
from optrial.flows.files import Files
from optrial.store.runs import Run, is_redacted, manifest_of
from optrial.tasks.assign.ingest import load_labels
from optrial.tasks.session import Session


def adopt(session: Session, part: str, run: Run) -> None:
    """Add the stages of one part of an earlier run to this run, marked as pinned."""
    if part not in run.result:
        raise InputError(
            f"`pin.{part}`: run {run.id} has no finished `{part}`. See `optrial runs`."
        )
    if is_redacted(session.store, run):
        raise InputError(
            f"`pin.{part}`: run {run.id} lost its data when somebody was erased. Remove the pin:"
            " the ledger keeps the assignment."
        )
    for record in run.stages:
        if record.name.startswith(f"{part}.") and record.name not in session.made:
            pinned = replace(record, cached=True, seconds=0.0, pinned=True)
            session.show(record.name, artifact := run.artifact(session.store, record))
            session.keep(pinned, artifact)


def warn_of_arrivals(files: Files, spec: AssignSpec, run: Run) -> None:
    """Warn if the table of units has gained units since the pinned run. The file may be gone."""
    session = files.session
    records = {record.name: record for record in run.stages}
    if spec.units is None or "assign.ingest" not in records or is_redacted(session.store, run):
        return
    with suppress(InputError, UnreachableError):
        then = manifest_of(session.store, records["assign.ingest.units"]).get("parameters", {})
        if files.digest(spec.units, spec.roles) in (None, then.get("file")):
            return
        from optrial.tables.units import id_column, id_index, unit_ids

        table = files.sources.table(spec.units, spec.roles)
        ids = id_index(unit_ids(table, id_column(table, spec.id, "id"), "id", quiet))
        pinned = load_labels(run.artifact(session.store, records["assign.ingest"])).ids
        if len(new := ids[~ids.isin(id_index(pinned))]):
            session.warn(
                f"`pin.assign` leaves out {len(new):,} units that {table.name} has gained since run"
                f" {run.id}: {listing(new)}. They are neither assigned nor analysed."
            )
