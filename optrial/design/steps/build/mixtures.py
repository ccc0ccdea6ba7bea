"""Recognising a mixture: factors whose settings always add up to the same total."""

import itertools

import numpy as np
import pandas as pd

from optrial.numerics.linalg import dependent_columns, with_intercept

_MOST_WEIGHED = 12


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


def weighed_components(settings: pd.DataFrame) -> list[str]:
    """The most columns whose sum is constant to within rounding or weighing, or none."""
    frame = settings.select_dtypes("number")
    names = list(frame.columns[frame.min() >= 0])[:_MOST_WEIGHED]
    for size in range(len(names), 1, -1):
        for blend in map(list, itertools.combinations(names, size)):
            shares = frame[blend].to_numpy()
            totals = shares.sum(axis=1)
            if np.ptp(totals) < min(0.06 * totals.max(), 0.3 * np.ptp(shares, axis=0).min()):
                return blend
    return []
