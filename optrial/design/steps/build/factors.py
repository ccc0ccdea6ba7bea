"""The levels of the spec's factors, and the grid of all their combinations."""

import math

import numpy as np
import pandas as pd

from optrial import limits
from optrial.design.core.region.points import spaced
from optrial.design.spec import DesignSpec, Factor
from optrial.errors import Warn
from optrial.models.factors import GRID
from optrial.tables.table import Table, as_text

_FINE_GRID = 200_000


def factor_levels(name: str, factor: Factor, warn: Warn) -> pd.Series | None:
    """The levels of a factor, or None if it is continuous."""
    if factor.values is not None:
        levels = pd.Series(factor.values)
        return levels if pd.api.types.is_numeric_dtype(levels) else as_text(levels)
    assert factor.min is not None and factor.max is not None
    count = factor.levels
    highest = factor.max
    if factor.step is not None:
        steps = (factor.max - factor.min) / factor.step
        rounding = 1e-9 * steps + 2 * limits.ROUNDING * abs(factor.max) / factor.step
        count = math.floor(min(steps + rounding, 1e19)) + 1
        if steps - (count - 1) > rounding:
            highest = float(f"{factor.min + (count - 1) * factor.step:.14g}")
            warn(
                f"`design.factors.{name}`: steps of {factor.step:g} from {factor.min:.14g} end"
                f" at {highest:.14g}, short of its `max` of {factor.max:.14g}."
            )
    if count is None:
        return None
    mend = "Use fewer, or leave out `levels` and `step` to make it continuous."
    limits.require_within(count, limits.CANDIDATES, f"levels of `{name}`", mend)
    return pd.Series(spaced(factor.min, highest, count))


def grid_size(levels: dict[str, pd.Series | None]) -> int:
    """The number of combinations of the factors that have levels."""
    return math.prod(1 if listed is None else len(listed) for listed in levels.values())


def whole_grid(spec: DesignSpec, given: dict[str, pd.Series | None]) -> Table:
    """Every combination of the levels, as a table.

    A continuous factor gets an odd number of evenly spaced levels, so that its centre is one.
    """
    size = grid_size(given)
    ranges = sum(listed is None for listed in given.values())
    fine = int(np.clip((_FINE_GRID / min(size, _FINE_GRID)) ** (1 / max(ranges, 1)), 3, 10_001) - 1)
    fine = fine // 2 * 2 + 1
    mend = "Use fewer levels, or the default method without `covariance_bounds`."
    limits.require_within(
        size * fine**ranges, limits.CANDIDATES, "points in `design.factors`", mend
    )
    levels = {
        name: pd.Series(spaced(factor.min or 0.0, factor.max or 0.0, fine))
        if listed is None
        else listed
        for (name, listed), factor in zip(given.items(), (spec.factors or {}).values(), strict=True)
    }
    places = np.meshgrid(
        *(np.arange(len(each), dtype=np.int32) for each in levels.values()),
        indexing="ij",
        copy=False,
    )
    grid = {
        name: each.array.take(place.ravel())
        for (name, each), place in zip(levels.items(), places, strict=True)
    }
    return Table.of(pd.DataFrame(grid), GRID)
