"""Noticing that a table has several rows for one person."""

import re
from collections.abc import Collection

import pandas as pd

from optrial.tables.table import Table, fold

_PERSON = re.compile(
    r"(?:patient|subject|subj|participant|person|respondent|student|pupil|user|customer|volunteer"
    r"|animal|mouse)[ _.-]?(?:id|no|nr|num|number|code|name)?|child[ _.-]?id|pid|usubjid|mrn"
)
_GROUP = re.compile(
    r".*(?:id|code|cluster|school|class|room|village|town|site|clinic|ward|household|home|family"
    r"|cage|litter|team|store|plot)"
)
_LEAST_PEOPLE = 8
"""With fewer values, a column such as `subject` is more likely a school's subjects."""


def names_people(column: str) -> bool:
    """Whether a column's name is one that is usual for people's ids."""
    return bool(_PERSON.fullmatch(fold(column)))


def names_groups(column: str) -> bool:
    """Whether a column's name is one that is usual for people's ids, or for clusters."""
    return names_people(column) or bool(_GROUP.fullmatch(fold(column)))


def repeated_people(table: Table, groups: Collection[str | None]) -> str | None:
    """Find a column that seems to hold people's ids and has repeats, other than the `groups`."""
    declared = {fold(name) for name in groups if name}
    once = ~pd.Index(table.lines).duplicated()  # a design may have replicated its rows
    for name, values in table.frame.items():
        if names_people(name) and fold(name) not in declared:
            ids = values[once].dropna()
            if _LEAST_PEOPLE <= ids.nunique() < len(ids):
                return str(name)
    return None
