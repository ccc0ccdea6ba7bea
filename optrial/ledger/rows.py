"""The ledger's table: one row for each time that a unit was given an arm."""

import io
from collections.abc import Collection

import pandas as pd

from optrial.store.artifact import Artifact
from optrial.store.runs import Run
from optrial.tables.table import as_text
from optrial.tables.write import csv_text, unguarded

COLUMNS = (
    *("id", "treated", "arm", "probability", "wave", "event"),
    *("assigned_at", "run", "randomization", "draw"),
)
HEADER = f"{','.join(COLUMNS)}\n".encode()


def arm_labels(table: pd.DataFrame) -> pd.Series:
    """Each row's arm by name. Unnamed ones are "0" and "1"."""
    plain = table["treated"].astype("str")
    return table["arm"].where(table["arm"] != "", plain) if "arm" in table else plain


def arms_of(tested: Artifact) -> pd.Series:
    """Each assigned unit's arm, by the form of its id in which 7 and 7.0 match."""
    units = tested.table("units")
    return arm_labels(units).set_axis(as_text(units["id"]))


def arms_in(rows: bytes) -> pd.Series:
    table = read_rows(rows)
    return arm_labels(table).set_axis(as_text(table["id"]))


def read_rows(rows: bytes) -> pd.DataFrame:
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
    """The rows for the units with these ids, which this run assigned."""
    rows, assigned = tested.table("units").filter(COLUMNS), tested.table("assignment")
    if drawn or (event == "wave" and {"probability", "wave"} <= set(assigned)):
        rows["probability"] = assigned["probability"].dropna().to_numpy()
    if drawn:
        rows["draw"] = drawn.facts["picked"]
    rows = rows.assign(
        wave=wave,
        event=event,
        assigned_at=f"{run.started[:19]}Z",
        run=run.id,
        randomization=f"artifacts/{drawn.key}/{drawn.content}/draws.parquet" if drawn else "none",
    )
    chosen = rows[as_text(rows["id"]).isin(ids)].reindex(columns=COLUMNS)
    return csv_text(chosen).partition("\n")[2].encode()
