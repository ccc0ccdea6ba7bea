"""Publishing results as tables of a database, in one transaction.

The table `optrial_published` says which study made each table, and with which columns. Each table
also has a constraint whose name marks it, since somebody may drop it and make their own.
"""

import hashlib
import json
from collections import Counter
from collections.abc import Sequence
from typing import Any
from uuid import UUID

import pandas as pd
import sqlalchemy as sa

from optrial.connections.address import Connection
from optrial.connections.database import transaction
from optrial.connections.publication import Publication
from optrial.connections.retry import Deadline
from optrial.errors import InputError

REGISTER = "optrial_published"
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


def write_tables(
    connection: Connection, publications: Sequence[Publication], deadline: Deadline
) -> list[str]:
    """Write all the tables or none, and return the names of those that changed."""
    names = " ".join(publication.target for publication in publications)
    with transaction(connection, deadline, writes=True, public=names) as database:
        if database.dialect.name == "postgresql":  # SQLite has one writer anyway
            database.execute(sa.select(sa.func.pg_advisory_xact_lock(_POSTGRES_LOCK)))
        tables = [_Table(database, publication, str(connection)) for publication in publications]
        # MySQL and Oracle commit at each CREATE, so no row is written before the last of those.
        for table in tables:
            table.create_if_needed()
        return [table.publication.target for table in tables if table.write_rows(deadline)]


class _Table:
    """One table to write. Making this object checks that it may be replaced."""

    def __init__(self, database: sa.Connection, publication: Publication, place: str) -> None:
        self.database = database
        self.publication = publication
        self.schema, self.name = _split_name(publication.target, database.dialect)
        self.mark = f"optrial_{hashlib.sha256(self.name.encode()).hexdigest()[:16]}"
        self.register = _register(self.schema)
        columns = {
            str(name): _sql_column(values, publication.id_types.get(str(name)))
            for name, values in publication.rows.items()
        }
        self.kinds = {name: kind for name, (kind, _) in columns.items()}
        self.rows: list[Row] = list(zip(*(values for _, values in columns.values()), strict=True))
        _require_short([self.name, *self.kinds], database.dialect, place)
        self.table = sa.Table(
            sa.quoted_name(self.name, True),
            sa.MetaData(),
            # A key of our own keeps the column's name out of the statement's placeholders.
            *(
                sa.Column(sa.quoted_name(name, True), _SQL_TYPES[kind], key=f"c{number}")
                for number, (name, kind) in enumerate(self.kinds.items())
            ),
            sa.CheckConstraint("1 = 1", name=self.mark),
            schema=self.schema,
        )
        self.record = self._record_if_ours(place)

    def _record_if_ours(self, place: str) -> sa.Row[Any] | None:
        """The register's row for the table, or None if the table does not exist."""
        inspector = sa.inspect(self.database)
        if not inspector.has_table(self.name, self.schema):
            return None
        record = None
        if inspector.has_table(REGISTER, self.schema):
            wanted = sa.select(self.register).where(self.register.c.name == self.name)
            record = self.database.execute(wanted).first()
        if record is None or not self._has_mark(inspector):
            raise self.publication.not_ours(place)
        present = [column["name"] for column in inspector.get_columns(self.name, self.schema)]
        if present != list(json.loads(record.layout)):
            raise self.publication.not_ours(place)
        self.publication.require_successor_of(record.study, record.ledger, place)
        return record

    def _has_mark(self, inspector: sa.Inspector) -> bool:
        try:
            constraints = inspector.get_check_constraints(self.name, self.schema)
        except NotImplementedError:  # then the register and the columns have to do
            return True
        return any(constraint["name"] == self.mark for constraint in constraints)

    def create_if_needed(self) -> None:
        """Create the table, or make it anew if its columns have changed.

        Otherwise it stays, and with it any grants, indexes and views that people gave it.
        """
        layout = json.dumps(self.kinds)
        if self.record is not None and self.record.layout == layout:
            return
        if self.record is not None:
            self.table.drop(self.database)
        self.register.create(self.database, checkfirst=True)
        self.table.create(self.database)
        self._enter_in_register()

    def write_rows(self, deadline: Deadline) -> bool:
        """Make the table hold the rows, and say whether that changed it.

        A new wave only adds its rows, so a trigger on the table sees each person once.
        """
        present = Counter(map(tuple, self.database.execute(sa.select(self.table))))
        wanted = Counter(self.rows)
        new = list((wanted - present).elements())
        if outdated := bool(present - wanted):
            self.database.execute(sa.delete(self.table))
            new = self.rows
        keys = self.table.columns.keys()
        for start in range(0, len(new), _BATCH_ROWS):
            deadline.require_time()
            batch = [dict(zip(keys, row, strict=True)) for row in new[start : start + _BATCH_ROWS]]
            self.database.execute(sa.insert(self.table), batch)
        owner = (self.publication.study, self.publication.ledger)
        if self.record is not None and (self.record.study, self.record.ledger) != owner:
            self._enter_in_register()
        return bool(new) or outdated

    def _enter_in_register(self) -> None:
        self.database.execute(sa.delete(self.register).where(self.register.c.name == self.name))
        self.database.execute(
            sa.insert(self.register).values(
                name=self.name,
                study=self.publication.study,
                ledger=self.publication.ledger,
                layout=json.dumps(self.kinds),
            )
        )


def _register(schema: str | None) -> sa.Table:
    return sa.Table(
        REGISTER,
        sa.MetaData(),
        sa.Column("name", sa.Unicode(255), primary_key=True),
        sa.Column("study", sa.UnicodeText()),
        sa.Column("ledger", sa.String(64)),
        sa.Column("layout", sa.UnicodeText()),
        schema=schema,
    )


def _split_name(target: str, dialect: sa.Dialect) -> tuple[str | None, str]:
    """Split `schema.table`. SQLite has no schemas, so there a dot is part of the name."""
    schema, dot, name = target.partition(".")
    if not dot or dialect.name == "sqlite":
        name = target
        schema = ""
    if not name or name.casefold() == REGISTER:
        raise InputError(f"`publish`: {target!r} cannot be the name of a table.")
    return sa.quoted_name(schema, True) if schema else None, name


def _require_short(names: list[str], dialect: sa.Dialect, place: str) -> None:
    """PostgreSQL would cut a long name, which might then be another table's."""
    for name in names:
        if len(name.encode()) > dialect.max_identifier_length:
            raise InputError(
                f"`publish`: the name {name!r} is too long for {place}, which takes"
                f" {dialect.max_identifier_length} bytes."
            )


def _sql_column(column: pd.Series, id_type: str | None) -> tuple[str, list[Any]]:
    """Return a column's kind in `_SQL_TYPES`, and its values as Python's, with None if missing."""
    types = pd.api.types
    values = column.astype(object).where(column.notna(), None).tolist()
    if types.is_bool_dtype(column):
        return "boolean", values
    if types.is_numeric_dtype(column):
        return "integer" if types.is_integer_dtype(column) else "number", values
    if types.is_datetime64_any_dtype(column):
        return "time", [value and value.to_pydatetime() for value in values]
    texts = [None if value is None else str(value) for value in values]
    if id_type == "uuid":
        return "uuid", [text and UUID(text) for text in texts]
    if id_type == "integer" and all(abs(int(text)) < 2**63 for text in texts if text):
        return "integer", [text and int(text) for text in texts]
    return "text", texts
