"""Erasing people from the database of the Prefect server that `optrial serve` keeps in the store.

Its artifacts show the tables of a run, and its logs, events and states repeat the warnings and the
errors. Prefect's API can delete only whole flow runs, and only while it is up, so this uses SQL.
"""

import sqlite3
from contextlib import closing
from pathlib import PurePath

from optrial.errors import OptrialError
from optrial.store.store import Store
from optrial.study.load import Spec


def erase_from_prefect(store: Store, spec: Spec, run_ids: list[str]) -> int:
    """Delete the artifacts, logs and events of a study's flow runs, and count those runs."""
    path = store.root / "prefect" / "prefect.db"
    if not path.is_file():
        return 0
    try:
        with closing(sqlite3.connect(path, timeout=60)) as database:
            database.execute("PRAGMA secure_delete = ON")
            with database:
                flows = _flow_runs(database, spec, run_ids)
                for flow in flows:
                    _clear(database, flow)
            # Pages that were freed earlier, and the write-ahead log, still hold old rows.
            database.execute("VACUUM")
            busy = database.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]
    except sqlite3.Error as error:
        busy = error
    if busy:
        raise OptrialError(
            f"Prefect's database {path} could not be cleared ({busy}). The rest is erased. Stop"
            " `optrial serve`, and run this command again."
        )
    return len(flows)


def _flow_runs(database: sqlite3.Connection, spec: Spec, run_ids: list[str]) -> set[str]:
    """Find the flow runs whose summary names one of the runs, or of this spec that have none."""
    summaries = dict(
        database.execute("SELECT flow_run_id, data FROM artifact WHERE key = 'summary'")
    )
    found = {flow for flow, text in summaries.items() if any(run in text for run in run_ids)}
    started = database.execute(
        "SELECT id, json_extract(parameters, '$.spec') FROM flow_run WHERE start_time IS NOT NULL"
    )
    of_spec = {
        flow for flow, given in started if PurePath(str(given)).name in (spec.source, spec.name)
    }
    return found | (of_spec - summaries.keys())


def _clear(database: sqlite3.Connection, flow: str) -> None:
    tasks = "SELECT id FROM task_run WHERE flow_run_id = :flow"
    events = "SELECT event_id FROM event_resources WHERE resource_id = 'prefect.flow-run.' || :flow"
    for statement in (
        "DELETE FROM artifact_collection WHERE flow_run_id = :flow",
        "DELETE FROM artifact WHERE flow_run_id = :flow",
        "DELETE FROM log WHERE flow_run_id = :flow",
        f"DELETE FROM events WHERE id IN ({events})",
        f"DELETE FROM event_resources WHERE event_id IN ({events})",
        "UPDATE flow_run_state SET message = NULL, data = NULL WHERE flow_run_id = :flow",
        f"UPDATE task_run_state SET message = NULL, data = NULL WHERE task_run_id IN ({tasks})",
    ):
        database.execute(statement, {"flow": flow})
