"""A correction to how tables are read must move nobody whom an earlier release assigned."""

from collections.abc import Mapping

from optrial.ledger.entries import Entry
from optrial.spec.roles import OTHER_COLUMNS
from optrial.store.artifact import Artifact

_UNITS = "assign.ingest.units"
_TABLES = (_UNITS, "design.ingest.candidates", "design.ingest.fixed_runs")


def correction_since(entry: Entry, made: Mapping[str, Artifact], columns: set[str]) -> str | None:
    """Why this run reads a table otherwise than the release that made `entry` did, if it does.

    `columns` are those of the units on which the assignment depends.
    """
    if not entry.has_artifacts:
        return None
    used = {name.casefold() for name in columns} | {OTHER_COLUMNS}
    for stage in _TABLES:
        corrected = made[stage].notes.get("corrected") if stage in made else None
        if not corrected or not entry.record(stage) or "corrected" in entry.artifact(stage).notes:
            continue
        for column, reason in corrected.items():
            if stage != _UNITS or column.casefold() in used:
                place = "" if column == OTHER_COLUMNS else f", column `{column}`"
                return f"In {made[stage].notes['name']}{place}, {reason}"
    return None
