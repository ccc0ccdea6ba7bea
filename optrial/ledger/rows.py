"""The ledger's table: one row for each time that a unit was given an arm."""

import io
from collections.abc import Callable, Collection

import pandas as pd

from optrial.ledger.upkeep import COLUMNS, HEADER, draws_path
from optrial.store.artifact import Artifact
from optrial.store.runs import Run
from optrial.tables.table import as_text
from optrial.tables.write import csv_text, unguarded


def arm_labels(table: pd.DataFrame) -> pd.Series:
    """Return the name of each row's arm. Unnamed arms are "0" and "1"."""
    plain = table["treated"].astype("str")
    return table["arm"].where(table["arm"] != "", plain) if "arm" in table else plain


def arms_by_id(table: pd.DataFrame) -> pd.Series:
    """Return each unit's arm, indexed by its id in the form in which 7 and 7.0 match."""
    return arm_labels(table).set_axis(as_text(table["id"]))


def arms_of(tested: Artifact) -> pd.Series:
    """Return each unit's arm by id, from the artifact of `assign.test`."""
    return arms_by_id(tested.table("units"))


def arms_in(rows: bytes) -> pd.Series:
    """Return each unit's arm by id, from lines of ledger.csv."""
    return arms_by_id(read_rows(rows))


def rewritten(rows: bytes, change: Callable[[pd.DataFrame], pd.DataFrame]) -> bytes:
    """Apply `change` to lines of ledger.csv. Columns that it leaves alone keep their exact text."""
    table = pd.read_csv(io.BytesIO(HEADER + rows), dtype="str", keep_default_na=False)
    return as_rows(change(table.assign(id=unguarded(table["id"]), arm=unguarded(table["arm"]))))


def as_rows(table: pd.DataFrame) -> bytes:
    """Format a table as lines of ledger.csv, without the header."""
    return csv_text(table.reindex(columns=COLUMNS)).partition("\n")[2].encode()


def read_rows(rows: bytes) -> pd.DataFrame:
    """Parse lines of ledger.csv, given without the header."""
    kinds = {"id": "str", "treated": int, "arm": "str", "probability": float, "wave": int}
    absent = {"probability": [""], "draw": [""]}
    file = io.BytesIO(HEADER + rows)
    table = pd.read_csv(file, dtype=kinds, keep_default_na=False, na_values=absent)
    return table.assign(id=unguarded(table["id"]), arm=unguarded(table["arm"]))


def new_rows(
    run: Run,
    tested: Artifact,
    drawn: Artifact | None,
    ids: Collection[str],
    wave: int,
    event: str,
) -> bytes:
    """Format the lines of ledger.csv for the units with these ids.

    `tested` is the run's artifact of `assign.test`, and `drawn` that of its draws, if it has any.
    """
    rows = tested.table("units").filter(COLUMNS)
    assigned = tested.table("assignment")
    rolling = bool(run.spec["assign"].get("keep_earlier"))
    randomized = event == "wave" or run.spec["assign"].get("block_sizes")
    if drawn or (randomized and {"probability", "wave"} <= set(assigned)):
        rows["probability"] = assigned["probability"].dropna().to_numpy()
    randomization = "permuted blocks" if run.spec["assign"].get("block_sizes") else "none"
    if drawn:
        rows["draw"] = drawn.facts["picked"]
        whole = f"artifacts/{drawn.key}/{drawn.content}/draws.parquet"
        randomization = draws_path(run.id) if rolling else whole
    rows = rows.assign(
        wave=wave,
        event=event,
        assigned_at=f"{run.started[:19]}Z",
        run=run.id,
        randomization=randomization,
    )
    return as_rows(rows[as_text(rows["id"]).isin(ids)])
