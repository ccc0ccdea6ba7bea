"""One transaction on a database, through SQLAlchemy, with its failures put into words."""

import logging
import re
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy.pool import NullPool

from optrial.connections.address import Connection
from optrial.connections.drivers import missing_driver
from optrial.connections.retry import Deadline, PassingFaultError
from optrial.errors import InputError, OptrialError

_CONNECT_SECONDS = 10
_LOCK_SECONDS = 5
_PASSING_STATES = ("08", "40", "53300", "55P03", "57")
"""SQLSTATE's classes: a lost connection, a deadlock, a full server, a lock, and a shutdown."""
_REFUSAL = re.compile(
    r"password|authentica|does not exist|pg_hba|denied|unknown database|login failed|invalid"
    r"|unable to open|not a database|certificate|not support",
    re.IGNORECASE,
)
"""While connecting there is no SQLSTATE, so the words must tell a refusal from an outage."""
_TALKATIVE_LOGGERS = ("psycopg", "sqlalchemy.pool.impl.NullPool")
"""They log the address when they clean up after a broken connection."""


def engine_for(connection: Connection) -> sa.Engine:
    """Load the driver for a connection, without connecting."""
    if connection.is_folder:
        raise InputError(
            f"A query needs a database, but {connection.variable} names a folder or is no URL. A"
            " database's starts with its kind, such as postgresql or sqlite, a colon and slashes."
        )
    try:
        url = sa.make_url(connection.url)
    except (sa.exc.ArgumentError, ValueError):
        raise InputError(
            f"{connection.variable} is not a database URL. See SQLAlchemy's form for one, and"
            " write any @ or / in a password as %40 or %2F."
        ) from None
    if url.drivername in ("postgres", "postgresql"):
        only_older = find_spec("psycopg2") and not find_spec("psycopg")
        url = url.set(drivername=f"postgresql+psycopg{'2' if only_older else ''}")
    try:
        engine = sa.create_engine(url, poolclass=NullPool, connect_args=_driver_options(url))
    except (ImportError, sa.exc.NoSuchModuleError):
        raise missing_driver(str(connection), url.drivername, connection.variable) from None
    except (sa.exc.SQLAlchemyError, ValueError, TypeError):
        raise InputError(f"The driver cannot use the URL in {connection.variable}.") from None
    if engine.dialect.is_async:
        raise InputError(f"{connection.variable} names an asynchronous driver. Leave it out.")
    is_file = engine.dialect.name == "sqlite" and "uri" not in url.query
    if is_file and not Path(url.database or "").is_file():  # SQLite would create an empty one
        raise InputError(f"There is no SQLite file at the path in {connection.variable}.")
    return engine


def _driver_options(url: sa.URL) -> dict[str, Any]:
    if url.get_backend_name() == "sqlite":
        # Left to itself, Python's driver would begin no transaction before CREATE TABLE.
        return {"isolation_level": None, "timeout": _LOCK_SECONDS}
    if url.drivername.startswith("postgresql+psycopg") and "connect_timeout" not in url.query:
        return {"connect_timeout": _CONNECT_SECONDS}
    return {}


@contextmanager
def transaction(
    connection: Connection, deadline: Deadline, *, writes: bool, public: str
) -> Iterator[sa.Connection]:
    """Open a transaction. It is committed at the end if it `writes`, and is otherwise read-only.

    `public` is the spec's text that a message may repeat: the query, or the tables' names.

    Raises:
        PassingFaultError: If another attempt may succeed.
        InputError: For any other failure.
    """
    engine = engine_for(connection)
    for name in _TALKATIVE_LOGGERS:
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        database = engine.connect()
    except Exception as error:
        raise _failure_to_connect(connection, error) from None
    try:
        _begin(database, deadline, writes)
        yield database
        if writes:
            deadline.require_time()
            database.commit()
    except (OptrialError, PassingFaultError, MemoryError):
        raise
    except Exception as error:
        said = connection.concealed(_first_line(error), public)
        if _is_lost(database) or _is_passing(error):
            raise PassingFaultError(said) from None
        doing = "Writing to" if writes else "The query on"
        raise InputError(f"{doing} {connection} failed: {said.rstrip('.')}.") from None
    finally:
        with suppress(Exception):  # the server rolls back when the connection goes
            database.close()


def _begin(database: sa.Connection, deadline: Deadline, writes: bool) -> None:
    dialect = database.dialect.name
    if dialect == "sqlite":
        driver = database.connection.driver_connection
        assert driver is not None
        driver.set_progress_handler(lambda: not deadline.seconds_left, 100_000)
        database.exec_driver_sql("BEGIN IMMEDIATE" if writes else "PRAGMA query_only = ON")
    elif not writes and dialect in ("postgresql", "mysql", "mariadb", "oracle"):
        database.exec_driver_sql("SET TRANSACTION READ ONLY")
    if dialect == "postgresql":  # so that the server gives up too
        milliseconds = min(int(1000 * deadline.seconds_left) + 1, 2**31 - 1)
        database.exec_driver_sql(f"SET LOCAL statement_timeout = {milliseconds}")


def _first_line(error: Exception) -> str:
    """The driver's own words. SQLAlchemy's wrapper would add the statement and people's rows."""
    cause = getattr(error, "orig", None) or error
    return str(cause).strip().partition("\n")[0] or type(cause).__name__


def _failure_to_connect(connection: Connection, error: Exception) -> Exception:
    # Before the last colon, and in quotes, drivers repeat the address as they resolved it.
    reason = re.split(r"failed: (?:FATAL: +)?", _first_line(error))[-1]
    said = connection.concealed(re.sub(r"\"[^\"]*\"|'[^']*'", "…", reason)).rstrip(".")
    is_outage = isinstance(error, sa.exc.OperationalError | sa.exc.InterfaceError | OSError)
    if is_outage and not _REFUSAL.search(reason):
        return PassingFaultError(said)
    return InputError(f"Cannot open {connection}: {said}. Check {connection.variable}.")


def _is_lost(database: sa.Connection) -> bool:
    """Whether the connection broke, also while psycopg was used without SQLAlchemy."""
    return database.invalidated or getattr(database.connection.driver_connection, "broken", False)


def _is_passing(error: Exception) -> bool:
    cause = getattr(error, "orig", None) or error
    if isinstance(cause, sqlite3.Error):
        name = getattr(cause, "sqlite_errorname", "")
        return name.startswith(("SQLITE_BUSY", "SQLITE_LOCKED", "SQLITE_INTERRUPT"))
    state = getattr(cause, "sqlstate", None) or getattr(cause, "pgcode", None) or ""
    return isinstance(cause, OSError) or state.startswith(_PASSING_STATES)
