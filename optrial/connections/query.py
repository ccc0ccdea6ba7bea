"""Running a query, and turning its rows into a Parquet file that does not depend on their order."""

import datetime
import io
import json
from collections import Counter
from collections.abc import Collection, Sequence
from decimal import Decimal
from operator import itemgetter
from typing import Any
from uuid import UUID

import pyarrow as pa
import pyarrow.parquet

from optrial import limits
from optrial.connections.address import Connection
from optrial.connections.database import transaction
from optrial.connections.retry import Deadline
from optrial.errors import InputError, listing
from optrial.tables.native import QUERY_MARK
from optrial.tables.table import fold

_BATCH_ROWS = 20_000
_SQL_TYPES = {int: "integer", UUID: "uuid"}
_ARROW_TYPES: dict[frozenset[type], pa.DataType] = {
    frozenset({str}): pa.large_string(),
    frozenset({int}): pa.int64(),
    frozenset({float}): pa.float64(),
    frozenset({int, float}): pa.float64(),
    frozenset({bool}): pa.bool_(),
    frozenset({datetime.date}): pa.date32(),
    frozenset({datetime.datetime}): pa.timestamp("us"),
    frozenset({bytes}): pa.large_binary(),
    frozenset({memoryview}): pa.large_binary(),
}


def run_query(
    connection: Connection, query: str, ids: Collection[str], deadline: Deadline
) -> bytes:
    """Return a query's result as Parquet, sorted by the columns `ids` and then by the others."""
    names, columns = _fetch(connection, query, deadline)
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(
            f"The query on {connection} has several columns called {listing(repeated)}. Name each"
            " with AS, or leave one out."
        )
    leading = [name for wanted in ids for name in names if fold(name) == fold(wanted)]
    arrays = {}
    id_types = {}
    for name, values in zip(names, columns, strict=True):
        kinds = frozenset(map(type, values)) - {type(None)}
        arrays[name] = _as_array(values, kinds)
        if name in leading and len(kinds) == 1 and (sql_type := _SQL_TYPES.get(*kinds)):
            id_types[name] = sql_type
        values.clear()
    table = pa.table(arrays, metadata={QUERY_MARK: json.dumps(id_types)})
    table = table.sort_by([(name, "ascending") for name in dict.fromkeys([*leading, *names])])
    file = io.BytesIO()
    pyarrow.parquet.write_table(
        table, file, compression="none", use_dictionary=False, write_statistics=False
    )
    return file.getvalue()


def _fetch(
    connection: Connection, query: str, deadline: Deadline
) -> tuple[list[str], list[list[Any]]]:
    """Return the columns' names and values. The rows come in batches, to stop at a limit."""
    with transaction(connection, deadline, writes=False, public=query) as database:
        # Without parameters, % and : in the query are plain text.
        options = {"no_parameters": True, "stream_results": True}
        result = database.exec_driver_sql(query, execution_options=options)
        names = list(map(str, result.keys()))
        columns: list[list[Any]] = [[] for _ in names]
        if not names:
            raise InputError(f"The query on {connection} returns no columns.")
        for rows in result.partitions(_BATCH_ROWS):
            deadline.require_time()
            for place, column in enumerate(columns):
                column.extend(map(itemgetter(place), rows))
            what = f"cells from the query on {connection}"
            cells = len(names) * len(columns[0])
            limits.require_within(cells, limits.QUERY_CELLS, what, "Select only what is needed.")
    return names, columns


def _as_array(values: Sequence[Any], kinds: frozenset[type]) -> pa.Array:
    """Keep a column's type if Arrow can hold all its values exactly, and else write them as text.

    That text is read as a file's would be. So a decimal keeps its digits as an id or a label, and
    is a number otherwise. Times with a zone become UTC.
    """
    if wanted := _ARROW_TYPES.get(kinds):
        try:
            array = pa.array(values, wanted)
        except (OverflowError, pa.ArrowInvalid):
            pass
        else:
            return array.cast(pa.timestamp("us")) if wanted == pa.date32() else array
    return pa.array([None if v is None else _as_text(v) for v in values], pa.large_string())


def _as_text(value: object) -> str:
    if isinstance(value, Decimal):
        return f"{value:f}"
    if isinstance(value, dict | list):
        return json.dumps(value, ensure_ascii=False, default=str)
    return value.hex() if isinstance(value, bytes) else str(value)
