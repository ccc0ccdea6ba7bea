"""Reading from PostgreSQL and publishing to it, beside pandas."""

import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import sqlalchemy

from benchmarks.common import in_processes, show, timed
from optrial.connections.address import Connection
from optrial.connections.publication import Publication
from optrial.connections.retry import Deadline
from optrial.connections.sources import Sources
from optrial.connections.write_tables import TableWriter
from optrial.flows.files import Files
from optrial.spec.base import TableFile
from optrial.store.store import Store
from optrial.tasks.assign.ingest import units_file
from optrial.tasks.session import Session

ROWS = 1_000_000
_COLUMNS = {
    "integers, doubles and text": (
        "k as id, k % 90 as age, random() as x, random() as y, 'site ' || k % 50 as site"
    ),
    "UUIDs, decimals, dates, zones and nulls": (
        "md5(k::text)::uuid as id, (random() * 1e5)::numeric(10, 2) as income,"
        " date '1950-01-01' + k % 20000 as born, now() - k * interval '1 s' as seen,"
        " nullif(k % 3, 0) = 1 as agreed"
    ),
}


def _engine():
    url = os.environ["OPTRIAL_CONNECTION_CLINIC"]
    return sqlalchemy.create_engine(url.replace("postgresql", "postgresql+psycopg", 1))


def _ingest():
    """All that a run does with a query: fetch it, sort it, give it types, and store it."""
    with tempfile.TemporaryDirectory() as folder:
        session = Session(Store.open(Path(folder)))
        source = TableFile(connection="clinic", query="select * from people")
        Files(session, Sources(Path(folder))).read(units_file, source, {"id": "id"})
        assert session.made[units_file.name].notes["reading"]["rows"] == ROWS


def _read_sql():
    assert len(pd.read_sql("select * from people", _engine())) == ROWS


def _median_seconds(work):
    return timed(work, repeats=3)[1]


def _writing():
    ids = np.arange(ROWS)
    table = pd.DataFrame({"id": ids.astype(str), "treated": ids % 2, "probability": 0.5})
    writer = TableWriter(Connection.named("clinic", Path()))
    results = [(Publication("allocation", "benchmark", key="id"), table)]
    deadline = Deadline(time.monotonic() + 3600)
    first, again = (timed(writer.write, results, deadline)[1] for _ in range(2))
    return [first, again, timed(table.to_sql, "by_pandas", _engine(), index=False)[1]]


def postgres():
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from services import Postgres

    rows = []
    with Postgres() as server:
        os.environ["OPTRIAL_CONNECTION_CLINIC"] = server.url
        for name, columns in _COLUMNS.items():
            server.sql(
                f"drop table if exists people; create table people as select {columns}"
                f" from generate_series(1, {ROWS}) k order by random()"
            )
            server.sql("vacuum analyze people")
            ours, theirs = in_processes(_median_seconds, [(_ingest,), (_read_sql,)])
            rows.append([name, ours[0], theirs[0], ours[0] / theirs[0], ours[1], theirs[1]])
        header = ["five columns", "optrial, s", "pandas, s", "ratio", "optrial, GB", "pandas, GB"]
        show("A million rows from PostgreSQL", header, rows)
        header = ["optrial, s", "unchanged, s", "pandas.to_sql, s"]
        show("Publishing a million rows", header, [_writing()])


BENCHMARKS = [postgres]
