"""Detecting that this release reads a table differently from the one that assigned its units.

Such a correction must not change anybody's arm.
"""

from collections.abc import Mapping

from optrial.ledger.entries import Entry
from optrial.spec.roles import OTHER_COLUMNS
from optrial.store.artifact import Artifact

_UNITS = "assign.ingest.units"
_TABLES = (_UNITS, "design.ingest.candidates", "design.ingest.fixed_runs")


def correction_since(entry: Entry, made: Mapping[str, Artifact], columns: set[str]) -> str | None:
    """Describe a correction to how tables are read that came after `entry`, if one applies.

    `columns` are the columns of the units' table on which the assignment depends.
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
