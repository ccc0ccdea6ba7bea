"""Arrays from Python as tables."""

import numpy as np
import pandas as pd

from optrial.errors import InputError


def as_frame(data: object, name: str) -> tuple[pd.DataFrame, str]:
    """Convert data to a frame, and return it with a formula for all its columns.

    The formula has an intercept if the data were a frame, and none if they were an array.
    """
    if isinstance(data, pd.DataFrame):
        return data, " + ".join(["1", *(f"`{column}`" for column in data.columns)])
    try:
        array = np.asarray(data, dtype=float)
    except (TypeError, ValueError):
        array = np.zeros(0)
    if array.ndim != 2:
        raise InputError(f"`{name}` must be a data frame or a two-dimensional array of numbers.")
    frame = pd.DataFrame(array, columns=[f"x{k + 1}" for k in range(array.shape[1])])
    return frame, " + ".join(["0", *frame.columns])
