"""Recognising a mixture: factors whose settings always add up to the same total."""

import numpy as np
import pandas as pd

from optrial.numerics.linalg import dependent_columns, with_intercept


def mixture_components(settings: pd.DataFrame, least: int = 3) -> list[str]:
    """At `least` so many of the columns that have the same sum in every row, or none."""
    frame = settings.select_dtypes("number").iloc[:: 1 + len(settings) // 5000]
    columns = with_intercept(frame)
    for last, parts in dependent_columns(columns, 2e-3).items():
        blend = frame.iloc[:, [column - 1 for column in (*parts, last) if column]]
        totals = blend.sum(axis=1)
        if (
            blend.shape[1] >= least
            and blend.min(axis=None) >= 0
            and np.ptp(totals) <= 3e-3 * totals.max()
        ):
            return list(blend)
    return []
