"""Publishing results as tables of a database, in one transaction.

People give a published table grants, indexes, triggers and foreign keys. So it is kept where it can
be, and only the rows that differ are touched.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any
from uuid import UUID

import pandas as pd
import sqlalchemy as sa

from optrial.connections.address import Connection
from optrial.connections.database import transaction
from optrial.connections.publication import Publication, Written
from optrial.connections.register import Record, Registration
from optrial.connections.retry import Deadline
from optrial.errors import InputError

_BATCH_ROWS = 20_000
_POSTGRES_LOCK = int.from_bytes(b"optrial", "big")
_SQL_TYPES: dict[str, sa.types.TypeEngine[Any]] = {
    "text": sa.UnicodeText(),
    "integer": sa.BigInteger(),
    "number": sa.Double(),
    "boolean": sa.Boolean(),
    "time": sa.DateTime(),
    "uuid": sa.Uuid(),
}

Row = tuple[Any, ...]
Results = Sequence[tuple[Publication, pd.DataFrame]]


class TableWriter:
    """Publishes to a database."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.place = str(connection)

    def check(self, publications: Sequence[Publication], deadline: Deadline) -> None:
        """Raise as `write` would if a table may not be replaced, but write nothing."""
        names = " ".join(publication.target for publication in publications)
        with transaction(self.connection, deadline, writes=False, public=names) as database:
            for publication in publications:
                Registration(database, publication).checked(self.place)

    def write(self, results: Results, deadline: Deadline) -> Written:
        """Write all the tables or none."""
        names = " ".join(publication.target for publication, _ in results)
        with transaction(self.connection, deadline, writes=True, public=names) as database:
            if database.dialect.name == "postgresql":  # SQLite has one writer anyway
                database.execute(sa.select(sa.func.pg_advisory_xact_lock(_POSTGRES_LOCK)))
            tables = {
                publication.target: _Table(Registration(database, publication), rows, self.place)
                for publication, rows in results
            }
            # MySQL and Oracle commit at each CREATE, so no row is written before the last of those.
            remade = [target for target, table in tables.items() if table.create_if_needed()]
            changed = [target for target, table in tables.items() if table.write_rows(deadline)]
        return Written(changed, remade)


class _Table:
    """One table to write. Making this object checks that it may be replaced."""

    def __init__(self, entry: Registration, frame: pd.DataFrame, place: str) -> None:
        self.entry = entry
        self.database = entry.database
        publication = entry.publication
        _require_short([entry.name, *frame.columns], self.database.dialect, place)
        self.old = entry.checked(place)
        earlier = self.old.layout if self.old else {}
        layout = {}
        columns = []
        for name in frame.columns:
            id_type = publication.id_type if name == publication.key else None
            layout[name], values = _sql_column(frame[name], id_type, earlier.get(name))
            columns.append(values)
        self.record = Record(publication.study, publication.ledger, layout)
        self.rows: list[Row] = list(zip(*columns, strict=True))
        has_key = publication.key in layout and frame[publication.key].is_unique
        self.key = list(layout).index(str(publication.key)) if has_key else None
        self.table = sa.Table(
            sa.quoted_name(entry.name, True),
            sa.MetaData(),
            # A key of our own keeps the column's name out of the statement's placeholders.
            *(
                sa.Column(sa.quoted_name(name, True), _SQL_TYPES[kind], key=f"c{number}")
                for number, (name, kind) in enumerate(layout.items())
            ),
            sa.CheckConstraint("1 = 1", name=entry.mark),
            schema=entry.schema,
        )

    def create_if_needed(self) -> bool:
        """Create the table if it lacks these columns, and say whether an old one had to go."""
        fits = self.old is not None and [*self.old.layout.items()] == [*self.record.layout.items()]
        if self.old is not None and not fits:
            self.table.drop(self.database)
        if not fits:
            # Other databases cannot index text of any length.
            if self.key is not None and self.database.dialect.name in ("sqlite", "postgresql"):
                sa.Index(f"{self.entry.mark}_key", self.table.c[self.key])
            self.table.create(self.database)
        if not fits or self.old != self.record:
            self.entry.enter(self.record)
        return self.old is not None and not fits

    def write_rows(self, deadline: Deadline) -> bool:
        """Make the table hold the rows, and say whether that changed it."""
        present = list(map(tuple, self.database.execute(sa.select(self.table))))
        if Counter(present) == Counter(self.rows):
            return False
        if self.key is None:
            self.database.execute(sa.delete(self.table))
            new = self.rows
        else:
            new = self._amend(present, self.key, deadline)
        self._execute(sa.insert(self.table), list(map(self._values, new)), deadline)
        return True

    def _amend(self, present: list[Row], key: int, deadline: Deadline) -> list[Row]:
        """Update or delete the rows that differ, by their key. Returns those still to insert."""
        found: dict[Any, list[Row]] = defaultdict(list)
        for row in present:
            found[row[key]].append(row)
        wanted = {row[key]: row for row in self.rows}
        gone = {name for name, rows in found.items() if name not in wanted or len(rows) > 1}
        kept = found.keys() - gone
        column = self.table.c[key]
        matching = column == sa.bindparam("wanted")
        if None in gone:
            self.database.execute(sa.delete(self.table).where(column.is_(None)))
        self._execute(
            sa.delete(self.table).where(matching), [{"wanted": k} for k in gone], deadline
        )
        updates = [
            self._values(wanted[name]) | {"wanted": name}
            for name in kept
            if found[name] != [wanted[name]]
        ]
        self._execute(sa.update(self.table).where(matching), updates, deadline)
        return [row for row in self.rows if row[key] not in kept]

    def _values(self, row: Row) -> dict[str, Any]:
        return {f"c{number}": value for number, value in enumerate(row)}

    def _execute(
        self, statement: sa.Executable, values: list[dict[str, Any]], deadline: Deadline
    ) -> None:
        for start in range(0, len(values), _BATCH_ROWS):
            deadline.require_time()
            self.database.execute(statement, values[start : start + _BATCH_ROWS])


def _require_short(names: list[str], dialect: sa.Dialect, place: str) -> None:
    """PostgreSQL would cut a long name, which might then be another table's."""
    for name in names:
        if len(name.encode()) > dialect.max_identifier_length:
            raise InputError(
                f"`publish`: the name {name!r} is too long for {place}, which takes"
                f" {dialect.max_identifier_length} bytes."
            )


def _sql_column(
    column: pd.Series, id_type: str | None, earlier: str | None
) -> tuple[str, list[Any]]:
    """Return a column's kind in `_SQL_TYPES`, and its values as Python's, with None if missing.

    The `earlier` kind stays if it can hold the values. A first gap turns integers into doubles.
    """
    types = pd.api.types
    values = column.astype(object).where(column.notna(), None).tolist()
    known = column.dropna()
    if earlier and not len(known):
        return earlier, values
    if types.is_bool_dtype(column):
        return "boolean", values
    if types.is_numeric_dtype(column):
        exact = known.abs().lt(2**53).all()
        if earlier == "integer" and exact and known.mod(1).eq(0).all():
            return "integer", [value if value is None else int(value) for value in values]
        is_integer = types.is_integer_dtype(column) and not (earlier == "number" and exact)
        return "integer" if is_integer else "number", values
    if types.is_datetime64_any_dtype(column):
        return "time", [value and value.to_pydatetime() for value in values]
    texts = [None if value is None else str(value) for value in values]
    if id_type == "uuid":
        return "uuid", [text and UUID(text) for text in texts]
    if id_type == "integer" and all(abs(int(text)) < 2**63 for text in texts if text):
        return "integer", [text and int(text) for text in texts]
    return "text", texts
