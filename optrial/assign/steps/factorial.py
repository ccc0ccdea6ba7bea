"""The columns that a factorial trial's assignment has for its treatments."""

import pandas as pd

from optrial.errors import Warn
from optrial.report.frames import with_columns


def with_treatments(assignment: pd.DataFrame, treatments: list[str], warn: Warn) -> pd.DataFrame:
    """Add each unit's level of each treatment, after `arm`. Units without an arm have none.

    A user's column of the same name is kept under a new one.
    """
    levels = assignment["arm"].str.split("/", expand=True).set_axis(treatments, axis=1)
    table = with_columns(assignment, warn, **levels)
    others = [name for name in table.columns if name not in treatments]
    after = others.index("arm") + 1
    return table[[*others[:after], *treatments, *others[after:]]]
