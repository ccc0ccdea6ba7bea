"""A variance bound and an estimate in the user's terms."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from optrial.numerics.linalg import Floats, Ints
from optrial.report.words import finite_or_none
from optrial.variance.core.experiment import Experiment
from optrial.variance.steps.effects_table import EffectRow


def exposure_table(ids: Sequence[str], kept: Ints, probabilities: Floats) -> pd.DataFrame:
    """Each unit's index in the matrices, and its probability of each exposure."""
    columns = {f"exposure_{k + 1}": row for k, row in enumerate(probabilities)}
    return pd.DataFrame(
        {"index": np.arange(len(kept)), "id": [ids[u] for u in kept.tolist()], **columns}
    )


def exposures_by_arm(experiment: Experiment, known: Sequence[tuple[Ints, Floats]]) -> pd.DataFrame:
    """The exposure tables of all arms as one. `known` has each arm's kept units and
    probabilities."""
    tables = [exposure_table(experiment.ids, *pair) for pair in known]
    if len(tables) == 1:
        return tables[0]
    named = zip(tables, (experiment.arms or [])[1:], strict=True)
    return pd.concat([table.assign(arm=arm) for table, arm in named], ignore_index=True)


def estimate_result(row: EffectRow, equivalent_units: float, level: float) -> dict[str, Any]:
    """The fields of result.json that describe the leading estimate."""
    found = row.found
    assert found is not None
    interval = found.interval
    ends = [interval.low, interval.high]
    return {
        **{cell: row.names[cell] for cell in ("outcome", "arm", "versus", "measure")},
        "arm_mean": finite_or_none(found.sides[0]),
        "versus_mean": finite_or_none(found.sides[1]),
        "estimate": interval.estimate,
        "std_error": finite_or_none(interval.std_error),
        "df": finite_or_none(interval.df),
        "interval": ends if np.isfinite(ends).all() else None,
        "level": level,
        "interval_method": found.method,
        "p_value": finite_or_none(interval.p_value),
        "variance": finite_or_none(found.variance),
        "equivalent_units": finite_or_none(equivalent_units) if found.variance > 0 else None,
        "std_errors": {name: finite_or_none(error) for name, error in found.std_errors.items()},
        "analysed_units": row.units,
    }
