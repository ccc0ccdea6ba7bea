"""Running a query, and turning its rows into a Parquet file that does not depend on their order."""

import io
import json
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from decimal import Decimal
from functools import partial
from operator import itemgetter
from typing import Any
from uuid import UUID

import pyarrow as pa
import pyarrow.parquet
import sqlalchemy as sa

from optrial import limits
from optrial.connections.address import Connection
from optrial.connections.database import transaction
from optrial.connections.retry import Deadline
from optrial.connections.sql_values import ResultColumn
from optrial.errors import InputError, listing
from optrial.tables.native import QUERY_MARK
from optrial.tables.table import fold, tidy

_BATCH_ROWS = 5_000
_SENT_AS_TEXT = {"uuid": UUID, "numeric": Decimal}
_ONE_STATEMENT_DRIVERS = ("pysqlite", "psycopg")
"""These refuse a second statement themselves, so a semicolon in a string or a comment is safe."""


def run_query(
    connection: Connection, query: str, ids: Collection[str], deadline: Deadline
) -> bytes:
    """Return a query's result as Parquet, sorted by the columns `ids` and then by the others."""
    columns = _fetch(connection, query, deadline)
    leading = [name for wanted in ids for name in columns if fold(name) == fold(wanted)]
    mark = {
        "id_types": {
            tidy(name): columns[name].id_type for name in leading if columns[name].id_type
        },
        "with_points": [name for name, column in columns.items() if column.has_fractions],
    }
    arrays = {name: column.whole() for name, column in columns.items()}
    table = pa.table(arrays, metadata={QUERY_MARK: json.dumps(mark)})
    table = table.sort_by([(name, "ascending") for name in dict.fromkeys([*leading, *columns])])
    file = io.BytesIO()
    pyarrow.parquet.write_table(
        table, file, compression="none", use_dictionary=False, write_statistics=False
    )
    return file.getvalue()


def _fetch(connection: Connection, query: str, deadline: Deadline) -> dict[str, ResultColumn]:
    """Return the result's columns by name. The rows come in batches, to keep memory low."""
    subject = f"The query on {connection}"
    with (
        transaction(connection, deadline, writes=False, public=query) as database,
        ExitStack() as cleanup,
    ):
        has_semicolon = ";" in query.strip().removesuffix(";")
        if has_semicolon and database.dialect.driver not in _ONE_STATEMENT_DRIVERS:
            raise InputError(f"{subject} may have no semicolon, to be sure that it is read-only.")
        execute = _through_psycopg if database.dialect.driver == "psycopg" else _through_sqlalchemy
        names, columns, batches = cleanup.enter_context(execute(database, query))
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(
                f"{subject} has several columns called {listing(repeated)}. Name each with AS, or"
                " leave one out."
            )
        if not names:
            raise InputError(f"{subject} returns no columns.")
        cells = 0
        for rows in batches:
            deadline.require_time()
            cells += len(rows) * len(names)
            what = f"cells from the query on {connection}"
            limits.require_within(cells, limits.MODEL_CELLS, what, "Select only what is needed.")
            for place, column in enumerate(columns):
                column.extend(list(map(itemgetter(place), rows)))
    return dict(zip(names, columns, strict=True))


_Result = tuple[list[str], list[ResultColumn], Iterator[Sequence[Any]]]
"""The columns' names, an empty column for each, and the batches of rows."""


@contextmanager
def _through_sqlalchemy(database: sa.Connection, query: str) -> Iterator[_Result]:
    options = {"no_parameters": True, "stream_results": True}  # so % and : are plain text
    result = database.exec_driver_sql(query, execution_options=options)
    names = list(map(str, result.keys()))
    yield names, [ResultColumn() for _ in names], result.partitions(_BATCH_ROWS)


@contextmanager
def _through_psycopg(database: sa.Connection, query: str) -> Iterator[_Result]:
    """The same in half the time: rows stay tuples, and UUIDs and decimals stay text."""
    from psycopg.types.string import TextLoader

    driver: Any = database.connection.driver_connection
    as_text = {driver.adapters.types[name].oid: kind for name, kind in _SENT_AS_TEXT.items()}
    cursor = driver.cursor("optrial")
    try:
        for type_id in as_text:
            cursor.adapters.register_loader(type_id, TextLoader)
        described = cursor.execute(query).description or []
        yield (
            [column.name for column in described],
            [ResultColumn(as_text.get(column.type_code)) for column in described],
            iter(partial(cursor.fetchmany, _BATCH_ROWS), []),
        )
    finally:
        with suppress(Exception):  # a lost connection is reported by the error that it caused
            cursor.close()
