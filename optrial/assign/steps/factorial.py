"""The columns that a factorial trial's assignment has for its treatments."""

import pandas as pd

from optrial.errors import Warn


def with_treatments(assignment: pd.DataFrame, treatments: list[str], warn: Warn) -> pd.DataFrame:
    """Add each unit's level of each treatment, after `arm`. Units without an arm have none.

    A user's column of the same name is kept under a new one.
    """
    table = assignment.copy()
    levels = table["arm"].str.split("/", expand=True)
    after = list(table.columns).index("arm") + 1
    for place, name in enumerate(treatments):
        if name in table.columns:
            renamed = f"{name}_input"
            while renamed in (*table.columns, *treatments):
                renamed += "_"
            warn(
                f"The results have a column `{name}` of their own, so yours is called `{renamed}`"
                " there."
            )
            table = table.rename(columns={name: renamed})
        table.insert(after + place, name, levels[place])
    return table
