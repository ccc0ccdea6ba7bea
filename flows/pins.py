"""Taking a part from an earlier run as it is."""

from optrial.errors import InputError
from optrial.store.runs import Run, StageRecord
from optrial.tasks.session import Session


def adopt(session: Session, part: str, run: Run) -> None:
    if part not in run.result:
        raise InputError(
            f"`pin.{part}`: run {run.id} has no finished `{part}`. See `optrial runs`."
        )
    for record in run.stages:
        if record.name.startswith(f"{part}.") and record.name not in session.made:
            pinned = StageRecord(record.name, record.key, record.content, True, 0.0, True)
            session.keep(pinned, run.artifact(session.store, record))
