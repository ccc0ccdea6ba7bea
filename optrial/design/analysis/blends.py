"""The centre of a mixture's region, and the effect of a component there.

A component moves in the direction of Piepel (1982), "Measuring component effects in constrained
mixture experiments", Technometrics 24, 29–39: the others keep the proportions of what they have
above their lower limits.
"""

import numpy as np
import pandas as pd

from optrial.errors import quiet
from optrial.formulas.evaluate import Evaluator
from optrial.formulas.model_matrix import ModelMatrix
from optrial.numerics.linalg import Floats
from optrial.tables.table import Table

_STEP = 1e-4


def blend_centre(blends: pd.DataFrame) -> pd.Series:
    """The blend that has every component at the same share of its range."""
    low = blends.min()
    spans = blends.max() - low
    return low + spans * (blends.sum(axis=1).median() - low.sum()) / (spans.sum() or 1.0)


def component_slopes(matrix: ModelMatrix, blends: pd.DataFrame) -> Floats:
    """Each column's slope at the centre, per half of a component's range: components × columns.

    A column with any other factor has none, since that factor's coded centre is 0.
    """
    centre = blend_centre(blends).to_numpy()
    others = (1 - np.eye(len(centre))) * (centre - blends.min().to_numpy())
    directions = np.eye(len(centre)) - others / others.sum(axis=1, keepdims=True)
    steps = _STEP * directions * np.ptp(blends.to_numpy(dtype=float), axis=0)[:, None] / 2
    around = pd.DataFrame(np.vstack([centre + steps, centre - steps]), columns=blends.columns)
    table = Table.of(around, "the centre of the mixture")
    evaluator = Evaluator(table, "design.model", quiet)
    values = np.zeros((len(around), len(matrix.parts)))
    for column, parts in enumerate(matrix.parts):
        if all(not part.by_level and all(map(table.lookup, part.factor.names)) for part in parts):
            values[:, column] = np.prod([evaluator.values(part.factor) for part in parts], axis=0)
    return np.asarray(values[: len(centre)] - values[len(centre) :]) / (2 * _STEP)
