"""How one wave was randomized, as the ledger keeps it: a Parquet file with a row for each unit.

It has no ids and no covariates. So it is as large as its wave, and an erasure need not touch it.
"""

import io
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from optrial.assign.core.grouped import FREE
from optrial.assign.core.problem import AssignmentProblem
from optrial.assign.core.results import RandomizedDesign
from optrial.assign.core.stored import StoredRatios, StoredTreatedLimits
from optrial.assign.steps.describe import present_ids
from optrial.assign.steps.prepare import UnitLabels
from optrial.assign.steps.waves import Wave
from optrial.ledger.entries import BLOCKS, DRAWS, Entry
from optrial.ledger.rows import arm_labels, read_rows, rewritten
from optrial.ledger.upkeep import draws_path
from optrial.tables.units import id_index


def with_wave(entry: Entry) -> Entry:
    """Fill in a randomized entry's `wave` from its artifacts, if it has none yet."""
    if entry.wave is not None or not entry.was_randomized:
        return entry
    ids = id_index(read_rows(entry.rows)["id"])
    table = _in_blocks(entry, ids) if entry.record(BLOCKS) else _drawn(entry, ids)
    pq.write_table(table, file := io.BytesIO(), compression="zstd")
    return replace(entry, wave=file.getvalue())


def with_draws_in_place_of_artifacts(entry: Entry) -> Entry:
    """Keep an entry's draws but drop its artifacts, which hold covariates, for an erasure."""
    if entry.has_artifacts:
        entry = with_wave(entry)
    moved = draws_path(entry.run.id) if entry.wave else "erased"

    def pointed(rows: pd.DataFrame) -> pd.DataFrame:
        in_artifacts = rows["randomization"].str.startswith("artifacts/")
        return rows.assign(randomization=rows["randomization"].mask(in_artifacts, moved))

    return replace(entry.without_artifacts(), rows=rewritten(entry.rows, pointed))


def _drawn(entry: Entry, ids: pd.Index) -> pa.Table:
    """Tabulate each unit's arm in every draw, one byte a draw. A preassigned unit has none."""
    model = entry.artifact("assign.ingest")
    problem = model.load("problem", AssignmentProblem, StoredTreatedLimits, StoredRatios)
    labels = model.load("labels", UnitLabels)
    groups = problem.group[id_index(present_ids(labels)).get_indexer(ids)]
    table = entry.artifact(DRAWS).load("draws", RandomizedDesign).table
    columns = np.ascontiguousarray(table[:, groups].T, dtype=np.int8)
    free = problem.fixed[groups] == FREE
    draws = [arms.tobytes() if drawn else None for arms, drawn in zip(columns, free, strict=True)]
    facts = {"arms": json.dumps(labels.arms)}
    return pa.table({"draws": pa.array(draws, pa.large_binary())}, metadata=facts)


def _in_blocks(entry: Entry, ids: pd.Index) -> pa.Table:
    """Tabulate each unit's stratum at enrolment. A unit outside the permuted blocks has none."""
    allocated = entry.artifact(BLOCKS)
    units = allocated.table("allocated")
    strata = units["stratum"].set_axis(id_index(units["id"])).reindex(ids)
    facts = {name: json.dumps(allocated.facts[name]) for name in ("arms", "scheme")}
    return pa.table({"stratum": pa.array(strata, pa.string())}, metadata=facts)


def read_wave(rows: bytes, wave: bytes, branch: int) -> Wave:
    """Rebuild a wave's randomization from the `rows`, `wave` and `branch` of its entry."""
    table = pq.read_table(io.BytesIO(wave))
    facts = {key.decode(): json.loads(value) for key, value in table.schema.metadata.items()}
    took_part = table[0].is_valid().to_numpy()
    units = read_rows(rows)[took_part]
    found = Wave(list(units["id"]), list(arm_labels(units)), facts["arms"])
    values = table[0].drop_null().to_pylist()
    if "scheme" in facts:
        return replace(found, strata=values, scheme=facts["scheme"], branch=branch)
    draws = np.frombuffer(b"".join(values), np.int8).reshape(len(values), -1 if values else 0)
    return replace(found, draws=draws.T)


def draws_file(entry: Entry) -> bytes:
    """Return a wave's draws.parquet, which lists for each draw the units outside the control."""
    assert entry.wave is not None
    wave = read_wave(entry.rows, entry.wave, entry.branch)
    assert wave.draws is not None
    draw, unit = np.nonzero(wave.draws)
    columns = {"draw": draw, "id": pa.array(wave.ids, pa.string()).take(unit)}
    if wave.arms:
        columns["arm"] = pa.array(wave.arms).take(wave.draws[draw, unit])
    pq.write_table(pa.table(columns), file := io.BytesIO())
    return file.getvalue()
