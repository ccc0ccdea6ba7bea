"""How optrial knows the tables of a database that it made.

The table `optrial_published` says which study made each, and with which columns. Each table also
has a constraint whose name marks it, since somebody may drop it and make their own.
"""

import hashlib
import json
from typing import NamedTuple

import sqlalchemy as sa

from optrial.connections.publication import Publication
from optrial.errors import InputError

_REGISTER = "optrial_published"


class Record(NamedTuple):
    """What the register has about one table."""

    study: str
    ledger: str | None
    layout: dict[str, str]
    """Each column's kind, by its name."""


class Registration:
    """One publication's table, and its entry in the register of its schema."""

    def __init__(self, database: sa.Connection, publication: Publication) -> None:
        self.database = database
        self.publication = publication
        self.schema, self.name = _split_name(publication.target, database.dialect)
        self.mark = f"optrial_{hashlib.sha256(self.name.encode()).hexdigest()[:16]}"
        self.register = sa.Table(
            _REGISTER,
            sa.MetaData(),
            sa.Column("name", sa.Unicode(255), primary_key=True),
            sa.Column("study", sa.UnicodeText()),
            sa.Column("ledger", sa.String(64)),
            sa.Column("layout", sa.UnicodeText()),
            schema=self.schema,
        )

    def checked(self, place: str) -> Record | None:
        """Return the table's record, or None if there is no such table yet.

        Raises:
            InputError: If there is one that this publication may not replace.
        """
        inspector = sa.inspect(self.database)
        if not inspector.has_table(self.name, self.schema):
            return None
        row = None
        if inspector.has_table(_REGISTER, self.schema):
            wanted = sa.select(self.register).where(self.register.c.name == self.name)
            row = self.database.execute(wanted).first()
        if row is None or not self._has_mark(inspector):
            raise self.publication.not_ours(place)
        record = Record(row.study, row.ledger, json.loads(row.layout))
        self.publication.require_successor_of(record.study, record.ledger, place)
        present = [column["name"] for column in inspector.get_columns(self.name, self.schema)]
        if present != list(record.layout):
            raise self.publication.not_ours(place)
        return record

    def _has_mark(self, inspector: sa.Inspector) -> bool:
        try:
            constraints = inspector.get_check_constraints(self.name, self.schema)
        except NotImplementedError:  # then the register and the columns have to do
            return True
        return any(constraint["name"] == self.mark for constraint in constraints)

    def enter(self, record: Record) -> None:
        """Write the table's record."""
        self.register.create(self.database, checkfirst=True)
        self.database.execute(sa.delete(self.register).where(self.register.c.name == self.name))
        values = record._asdict() | {"name": self.name, "layout": json.dumps(record.layout)}
        self.database.execute(sa.insert(self.register).values(values))


def _split_name(target: str, dialect: sa.Dialect) -> tuple[str | None, str]:
    """Split `schema.table`. SQLite has no schemas, so there a dot is part of the name."""
    schema, dot, name = target.partition(".")
    if not dot or dialect.name == "sqlite":
        name = target
        schema = ""
    if not name or name.casefold() == _REGISTER:
        raise InputError(f"`publish`: {target!r} cannot be the name of a table.")
    return sa.quoted_name(schema, True) if schema else None, name
