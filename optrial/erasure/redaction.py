"""What is left of a stored or delivered table once some people are erased.

A table is kept only if it is known to be safe: because it has no row for a person, or because its
rows have ids by which they can be erased. Any other is removed whole.
"""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from optrial.tables.pseudonyms import ErasedPerson, pseudonymised, pseudonyms_of
from optrial.tables.table import as_text, fold

AGGREGATES = frozenset(
    {"effects", "simulation", "balance", "sweep", "criteria", "power", "participants", "_history"}
    | {"assign_history", "design_history", "variance_history"}
)
"""The tables of summaries, which have no row for a person."""
_BY_PERSON = frozenset({"table", "design", "assignment", "units", "draws", "rows"})
_OF_THE_RANDOMIZATION = ("treated", "arm", "probability", "wave", "draw")

NOTICE = "Somebody was erased after this run, so its warnings, plots and some tables were removed."
FAILURE = "It failed. The reason was removed when somebody was erased."


@dataclass(frozen=True)
class Redaction:
    """The erased people, and how to remove them from a table."""

    people: list[ErasedPerson]
    enrolled: set[str]
    """The ids and pseudonyms of those who were assigned. Other erased rows go altogether."""
    id_columns: list[str]
    """The names that a column of ids may have."""
    group_columns: list[str]
    """Those that the randomization needs, which a pseudonym keeps."""

    def may_keep(self, name: str) -> bool:
        """Whether a table of this name can be kept, once it is redacted."""
        return name in AGGREGATES or name in _BY_PERSON

    def _id_column(self, frame: pd.DataFrame) -> str | None:
        """Of the columns that may be the ids, the one with the most of the enrolled people's."""
        columns = {fold(column): column for column in frame}
        present = [columns[fold(name)] for name in self.id_columns if fold(name) in columns]
        return max(present, key=lambda c: as_text(frame[c]).isin(self.enrolled).sum(), default=None)

    def table(self, name: str, frame: pd.DataFrame) -> pd.DataFrame | None:
        """Redact a table, or return None if it must be removed. `name` is the stem of its file."""
        if name == "effects":  # as in `without_empty_effects`
            return frame[frame["estimate"].notna()].reset_index(drop=True)
        if name in AGGREGATES:  # the errors of a sweep may name units
            return frame.assign(error=None) if name == "sweep" and "error" in frame else frame
        if name not in _BY_PERSON or (id_name := self._id_column(frame)) is None:
            return None
        pseudonyms = pseudonyms_of(frame[id_name], self.people)
        erased = pseudonyms.notna()
        if not erased.any():
            return frame
        kept = {fold(column) for column in (*self.group_columns, *_OF_THE_RANDOMIZATION)}
        if name in ("table", "design"):  # the user's own columns, whatever they are called
            kept = set(map(fold, self.group_columns))
        left = frame.assign(**{id_name: pseudonymised(frame[id_name], self.people)})
        for column in frame.columns.drop(id_name):
            if fold(column) not in kept and not (name == "assignment" and _in_arm(frame, column)):
                left[column] = _blanked(frame[column], erased)
        return left[~erased | pseudonyms.isin(self.enrolled)].reset_index(drop=True)


def without_empty_effects(figures: dict[str, Any]) -> dict[str, Any]:
    """Drop effects without an estimate. A subgroup of one has none, and its name may identify."""
    if "effects" not in figures:
        return figures
    return figures | {"effects": [row for row in figures["effects"] if row["estimate"] is not None]}


def redacted_result(result: dict[str, Any]) -> dict[str, Any]:
    """Remove from a run's result the warnings and errors, which name units and quote cells."""
    found = result | {"warnings": [NOTICE]}
    if "variance" in result:
        found["variance"] = without_empty_effects(result["variance"])
    if "sweep" in result:
        found["sweep"] = [row | {"error": row["error"] and FAILURE} for row in result["sweep"]]
    return found


def _in_arm(assignment: pd.DataFrame, column: str) -> bool:
    """Whether a column only repeats one part of every arm's name, as a factorial's treatment does.

    Its name would not tell, since a column of the user's own may have the same.
    """
    if "arm" not in assignment or assignment["arm"].dtype != "str":
        return False
    levels = assignment["arm"].str.split("/", expand=True)
    return levels.shape[1] > 1 and any(assignment[column].equals(levels[k]) for k in levels)


def _blanked(values: pd.Series, erased: pd.Series) -> pd.Series:
    if pd.api.types.is_bool_dtype(values):
        values = values.astype("boolean")
    return values.mask(erased)
