"""Finds terms of a design's model that only the rounding of its candidates tells apart."""

import numpy as np

from optrial.design.spec import DesignSpec
from optrial.formulas.expression import parse_expression
from optrial.formulas.formula import parse_formula
from optrial.formulas.rounding import Confounding, half_units, rounded_confounding, smooth_columns
from optrial.models.regression import Regression, model_columns
from optrial.models.rows import regressors
from optrial.numerics.linalg import Floats, Ints
from optrial.spec.base import as_list
from optrial.tables.table import Table


def rounded_dependency(
    spec: DesignSpec, regression: Regression, points: Table, candidates: int, matrix: Floats
) -> Confounding | None:
    """The terms that would be confounded if the settings had not been rounded, or None.

    `matrix` has the rows of `points`, and has full rank. The `candidates` come first.
    """
    means = list(map(parse_expression, as_list(spec.mean)))
    pieces = means or parse_formula(spec.model or "").factors
    fine: dict[str, Floats] = {}
    coarse: dict[str, Floats] = {}
    for name in smooth_columns(pieces, model_columns(regression, points), points):
        values = points.frame[name].to_numpy(dtype=float)
        parts = [half_units(part, matrix.shape[1]) for part in np.split(values, [candidates])]
        if spec.factors and spec.factors[name].values is None:
            parts[0] = np.zeros(candidates), True  # spaced by optrial itself
        for errors, wanted in ((fine, True), (coarse, False)):
            listed, fixed = (half * (many or not wanted) for half, many in parts)
            errors[name] = np.append(listed, np.maximum(fixed, listed.min()))

    def regressors_of(table: Table, rows: Ints) -> Floats:
        return regressors(regression, table, int(np.sum(rows < candidates))).values

    return rounded_confounding(points, matrix, regressors_of, fine, coarse)
