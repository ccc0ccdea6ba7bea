"""Writing a proof as Arrow tables, and reading it back."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa

from optrial.design.core.proof import Lists, Proof
from optrial.errors import confirm

_PLAIN = ("parent", "child", "step", "split")
_CHANGES = ("changed", "low", "high")


def _column(lists: Lists) -> pa.Array:
    return pa.LargeListArray.from_arrays(lists.starts, pa.array(np.ascontiguousarray(lists.items)))


def _rows(matrix: np.ndarray) -> pa.Array:
    return _column(Lists(matrix.ravel(), np.arange(len(matrix) + 1) * matrix.shape[1]))


def _checked_column(table: pa.Table, name: str, of_lists: bool = False) -> pa.Array:
    """Read a column of numbers, or of lists of numbers, and confirm that none is missing."""
    confirm(name in table.column_names, f"the proof has no `{name}`")
    column = table[name].combine_chunks()
    confirm(pa.types.is_large_list(column.type) == of_lists, f"the proof's `{name}` is misshapen")
    numbers = column.flatten() if of_lists else column
    numeric = pa.types.is_integer(numbers.type) or pa.types.is_floating(numbers.type)
    complete = not column.null_count and not numbers.null_count
    confirm(numeric and complete, f"the proof's `{name}` holds something other than numbers")
    return column


def _lists(table: pa.Table, name: str) -> Lists:
    column = _checked_column(table, name, of_lists=True)
    starts = column.offsets.to_numpy()
    return Lists(column.flatten().to_numpy(), starts - starts[0])


def _matrix(lists: Lists, width: int, name: str) -> np.ndarray:
    even = (np.diff(lists.starts) == width).all()
    confirm(even, f"a row of the proof's `{name}` has the wrong length")
    return np.asarray(lists.items.reshape(len(lists.starts) - 1, width))


def proof_tables(proof: Proof) -> dict[str, pa.Table]:
    """Write a proof as the tables `proof`, with one row a node, and `symmetries`."""
    columns = {name: getattr(proof, name) for name in _PLAIN} | {"plane": _rows(proof.plane)}
    for name, items in zip(_CHANGES, proof.changes.items.T, strict=True):
        columns[name] = _column(Lists(items, proof.changes.starts))
    columns |= {"group": _column(proof.group), "symmetries": _column(proof.symmetries)}
    return {
        "proof": pa.table(columns),
        "symmetries": pa.table({"images": _rows(proof.permutations)}),
    }


def read_proof(read: Callable[[str], pa.Table], candidates: int) -> Proof:
    """Rebuild a proof from its tables. Raises CheckError if they are not shaped like one.

    Whether its numbers prove anything is for the replay to decide.
    """
    nodes = read("proof")
    confirm(len(nodes), "the proof has no nodes")
    changes = [_lists(nodes, name) for name in _CHANGES]
    aligned = all(np.array_equal(column.starts, changes[0].starts) for column in changes)
    confirm(aligned, "the proof's `changed`, `low` and `high` differ in length")
    planes = _lists(nodes, "plane")
    return Proof(
        **{name: _checked_column(nodes, name).to_numpy() for name in _PLAIN},
        plane=_matrix(planes, int(planes.starts[1]), "plane"),
        changes=Lists(np.column_stack([column.items for column in changes]), changes[0].starts),
        group=_lists(nodes, "group"),
        symmetries=_lists(nodes, "symmetries"),
        permutations=_matrix(_lists(read("symmetries"), "images"), candidates, "images"),
    )
