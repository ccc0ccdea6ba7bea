"""Whether a recomputed figure or table is the stored one, to within rounding."""

import math
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from optrial.store.artifact import Artifact, Output
from optrial.store.migrations import columns_added_since

if TYPE_CHECKING:
    import pandas as pd


def agree(found: Any, recorded: Any) -> bool:
    """Whether two JSON values are equal up to rounding, in the keys that both have."""
    if isinstance(found, dict) and isinstance(recorded, dict):
        return all(agree(found[key], recorded[key]) for key in found.keys() & recorded.keys())
    if isinstance(found, list) and isinstance(recorded, list):
        return len(found) == len(recorded) and all(map(agree, found, recorded))
    if isinstance(found, float) and isinstance(recorded, float):
        return math.isclose(found, recorded, rel_tol=1e-6, abs_tol=1e-9)
    return bool(found == recorded)


def compared(
    again: Output, stored: Artifact, arguments: dict[str, Any]
) -> Iterator[tuple[str, bool]]:
    """Yield the name of each recomputed table and matrix, and whether the stored one agrees.

    `again` is the stage's output, recomputed from `arguments`.
    """
    import numpy as np

    for name, matrix in again.matrices.items():
        old = stored.matrix(name) if stored.has(name) else np.zeros((0, 0))
        margin = 1e-8 * max(old.max(initial=0), -old.min(initial=0))
        strips = (slice(start, start + 500) for start in range(0, len(old), 500))
        same = (np.allclose(old[rows], matrix[rows], rtol=1e-6, atol=margin) for rows in strips)
        yield name, len(old) == len(matrix) and all(same)
    delivered = {Path(name).stem for name in stored.manifest["exports"]} | {"table"}
    for name in sorted(again.tables.keys() & delivered):
        new = _as_stored(again.tables[name].drop(columns=columns_added_since(stored, name)))
        yield name, stored.has(name) and _same_table(name, new, stored.table(name), arguments)


def _as_stored(frame: "pd.DataFrame") -> "pd.DataFrame":
    from optrial.store.parquet import read_frame, write_frame

    with tempfile.TemporaryDirectory() as folder:
        write_frame(frame, path := Path(folder, "table.parquet"))
        return read_frame(path)


def _same_table(
    name: str, new: "pd.DataFrame", old: "pd.DataFrame", arguments: dict[str, Any]
) -> bool:
    import numpy as np

    if list(new.columns) != list(old.columns) or len(new) != len(old):
        return False
    for column in new:
        if (name, column) == ("criteria", "efficiency"):
            from optrial.audit.efficiencies import efficiencies_stand

            same = efficiencies_stand(old, new, arguments["model"])
        elif new[column].dtype.kind == old[column].dtype.kind == "f":
            margin = 1e-9 * np.abs(new[column][np.isfinite(new[column])].to_numpy()).max(
                initial=1e-3
            )
            same = np.allclose(new[column], old[column], rtol=1e-6, atol=margin, equal_nan=True)
        else:
            same = new[column].astype("str").equals(old[column].astype("str"))
        if not same:
            return False
    return True
