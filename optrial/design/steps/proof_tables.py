"""A proof as Arrow tables, with a list in each cell that needs one."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa

from optrial.design.core.proof import Lists, Proof

_PLAIN = ("parent", "child", "step", "split")
_CHANGES = ("changed", "low", "high")


def _column(lists: Lists) -> pa.Array:
    return pa.LargeListArray.from_arrays(lists.starts, pa.array(np.ascontiguousarray(lists.items)))


def _rows(matrix: np.ndarray) -> pa.Array:
    return _column(Lists(matrix.ravel(), np.arange(len(matrix) + 1) * matrix.shape[1]))


def _lists(column: pa.ChunkedArray) -> Lists:
    whole = column.combine_chunks()
    starts = whole.offsets.to_numpy()
    return Lists(whole.flatten().to_numpy(), starts - starts[0])


def proof_tables(proof: Proof) -> dict[str, pa.Table]:
    columns = {name: getattr(proof, name) for name in _PLAIN} | {"plane": _rows(proof.plane)}
    for name, items in zip(_CHANGES, proof.changes.items.T, strict=True):
        columns[name] = _column(Lists(items, proof.changes.starts))
    columns |= {"group": _column(proof.group), "symmetries": _column(proof.symmetries)}
    return {
        "proof": pa.table(columns),
        "symmetries": pa.table({"images": _rows(proof.permutations)}),
    }


def read_proof(read: Callable[[str], pa.Table], candidates: int) -> Proof:
    nodes = read("proof")
    changes = [_lists(nodes[name]) for name in _CHANGES]
    parent, child, step, split = (nodes[name].to_numpy() for name in _PLAIN)
    return Proof(
        parent,
        child,
        step,
        split,
        _lists(nodes["plane"]).items.reshape(len(nodes), -1),
        Lists(np.column_stack([own.items for own in changes]), changes[0].starts),
        _lists(nodes["group"]),
        _lists(nodes["symmetries"]),
        _lists(read("symmetries")["images"]).items.reshape(-1, candidates),
    )
