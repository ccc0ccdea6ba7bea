"""The Python values that a database's driver returns, as Arrow columns that lose nothing."""

import datetime
import json
from collections.abc import Sequence
from decimal import Decimal
from typing import Any
from uuid import UUID

import pyarrow as pa

_TEXT = pa.large_string()
_ARROW_TYPES: dict[frozenset[type], pa.DataType] = {
    frozenset(): pa.null(),
    frozenset({str}): _TEXT,
    frozenset({int}): pa.int64(),
    frozenset({float}): pa.float64(),
    frozenset({int, float}): pa.float64(),
    frozenset({bool}): pa.bool_(),
    frozenset({datetime.date}): pa.date32(),
    frozenset({datetime.datetime}): pa.timestamp("us"),
    frozenset({bytes}): pa.large_binary(),
    frozenset({memoryview}): pa.large_binary(),
}
_ID_TYPES: dict[frozenset[type], str] = {frozenset({int}): "integer", frozenset({UUID}): "uuid"}


class ResultColumn:
    """One column of a query's result, gathered in batches.

    It keeps its type if Arrow can hold all its values exactly, and is otherwise text, which is read
    as a file's would be. So a decimal keeps its digits as an id or a label, and is a number
    elsewhere. Times with a zone become UTC. SQLite may mix types in one column.

    `spelled` is the type that the values stand for, if the driver hands them over as text.
    """

    def __init__(self, spelled: type | None = None) -> None:
        self.spelled = spelled
        self.batches: list[pa.Array] = []
        self.kinds: frozenset[type] = frozenset()

    def extend(self, values: Sequence[Any]) -> None:
        """Add a batch of values."""
        kinds = frozenset(map(type, values)) - {type(None)}
        self.kinds |= {self.spelled} if self.spelled else kinds
        try:
            self.batches.append(pa.array(values, _ARROW_TYPES[kinds]))
        except (KeyError, OverflowError, pa.ArrowInvalid):
            self.batches.append(_texts(values))

    @property
    def id_type(self) -> str | None:
        """The SQL type to give these values when they are published as ids, if it is not text."""
        return _ID_TYPES.get(self.kinds)

    @property
    def has_fractions(self) -> bool:
        """Whether it has numbers that, as text, would have a decimal point."""
        return bool(self.kinds & {float, Decimal})

    def whole(self) -> pa.Array:
        """Join the batches. The result does not depend on which values shared a batch."""
        wanted = _ARROW_TYPES.get(self.kinds, _TEXT) if self.kinds else _TEXT
        if wanted != _TEXT and all(batch.type != _TEXT for batch in self.batches):
            try:
                array = pa.concat_arrays([batch.cast(wanted) for batch in self.batches])
            except pa.ArrowInvalid:  # an integer too long for the doubles beside it
                pass
            else:
                return array.cast(pa.timestamp("us")) if wanted == pa.date32() else array
        texts = [b if b.type == _TEXT else _texts(b.to_pylist()) for b in self.batches]
        return pa.concat_arrays([pa.array([], _TEXT), *texts])


def _texts(values: Sequence[Any]) -> pa.Array:
    return pa.array([None if value is None else _as_text(value) for value in values], _TEXT)


def _as_text(value: object) -> str:
    if isinstance(value, Decimal):
        return f"{value:f}"
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, dict | list):
        return json.dumps(value, ensure_ascii=False, default=str)
    return value.hex() if isinstance(value, bytes) else str(value)
