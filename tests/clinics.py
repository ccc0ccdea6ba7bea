"""A small trial whose people are in a database."""

import sqlite3
from contextlib import closing
from pathlib import Path

from support import households, write_spec

from optrial.store.runs import find_run
from optrial.store.store import Store

EVERYONE = {"connection": "clinic", "query": "select * from enrolled"}
ALLOCATION = {"connection": "clinic", "tables": {"assignment": "allocation"}}


def sqlite(statement, *values, path="clinic.sqlite"):
    with closing(sqlite3.connect(path)) as database, database:
        return database.execute(statement, values).fetchall()


def dump(path="clinic.sqlite"):
    with closing(sqlite3.connect(path)) as database:
        return list(database.iterdump())


def enrol_in_sqlite(count, path="clinic.sqlite"):
    with closing(sqlite3.connect(path)) as database:
        households(count).to_sql("enrolled", database, index=False, if_exists="replace")


def clinic(path="trial.yaml", top=None, **settings):
    """Writes the spec. `settings` go in `assign`, and `top` beside it."""
    assign = {"units": EVERYONE, "id": "household", "model": "age + income", "draws": 40}
    assign = {k: v for k, v in (assign | {"relaxations": []} | settings).items() if v is not None}
    return write_spec(path, {"assign": assign} | (top or {}))


def stored_table(done, stage="assign.ingest.units"):
    store = Store.open(Path(".optrial"))
    return find_run(store, done.id).artifacts(store)[stage].table("table")


def snapshot(*folders):
    files = [path for folder in folders for path in Path(folder).rglob("*") if path.is_file()]
    return {path: path.read_bytes() for path in files if "locks" not in path.parts}
