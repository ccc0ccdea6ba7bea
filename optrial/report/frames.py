"""Small helpers for result tables."""

import pandas as pd

from optrial.errors import Warn
from optrial.runtime.monitor import Monitor


def with_columns(frame: pd.DataFrame, warn: Warn, /, **columns: object) -> pd.DataFrame:
    """Add result columns. A user's column of the same name is kept under a new one."""
    for name in columns.keys() & set(frame.columns):
        renamed = f"{name}_input"
        while renamed in frame.columns or renamed in columns:
            renamed += "_"
        warn(
            f"The results have a column `{name}` of their own, so yours is called `{renamed}`"
            " there."
        )
        frame = frame.rename(columns={name: renamed})
    return frame.assign(**columns)


def history_frame(
    monitor: Monitor, earlier: pd.DataFrame | None = None, spent: float = 0.0
) -> pd.DataFrame:
    """Tabulate the best value and the bound over time.

    The rows follow those of an `earlier` stage, which took `spent` seconds.
    """
    steps = pd.DataFrame(monitor.history, columns=["seconds", "value", "bound"], dtype=float)
    return pd.concat([earlier, steps.assign(seconds=steps["seconds"] + spent)], ignore_index=True)
