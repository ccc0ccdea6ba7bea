"""Codes numeric factors, that is, scales them to [−1, 1], in a table or in an expression graph."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from optrial.models.graph import ADD, DIVIDE, POINTWISE, GraphBuilder
from optrial.models.regression import Regression, model_columns
from optrial.numerics.linalg import Floats
from optrial.tables.table import Table


class CodedRange(NamedTuple):
    """The settings of a factor that are coded as −1 and 1: x becomes (2x − low − high) / width.

    Both forms use the graph's addition, so that the centre is coded as exactly 0.
    """

    low: float
    high: float

    @property
    def width(self) -> float:
        """The length of the range, or 1 if the factor has a single setting."""
        return (self.high - self.low) or 1.0

    def coded(self, settings: Floats) -> Floats:
        """The coded values of these settings."""
        return POINTWISE[ADD](2 * settings - self.low, np.array(-self.high)) / self.width

    def coded_node(self, builder: GraphBuilder, setting: int) -> int:
        """The node of the coded value, given the node of the setting."""
        doubled = builder.scaled(setting, 2.0)
        centred = builder.sum(doubled, builder.constant(-self.low), builder.constant(-self.high))
        return builder.apply(DIVIDE, centred, builder.constant(self.width))


def coded_ranges(spec: Regression, points: Table, candidates: int) -> dict[str, CodedRange]:
    """The range of each factor that the model codes. The first rows are the `candidates`."""
    ranges = {}
    for name in model_columns(spec, points):
        if spec.coded and points.frame[name].dtype.kind in "fi":
            settings = points.frame[name].to_numpy()[:candidates]
            ends = (spec.ends or {}).get(name) or (float(settings.min()), float(settings.max()))
            ranges[name] = CodedRange(*ends)
    return ranges


def coded_points(spec: Regression, points: Table, candidates: int) -> Table:
    """The table with its numeric factors coded, if the model asks for that."""
    coded = {
        name: ends.coded(points.frame[name].to_numpy())
        for name, ends in coded_ranges(spec, points, candidates).items()
        if ends != (-1, 1)
    }
    if not coded:
        return points
    return replace(points, frame=pd.DataFrame(dict(points.frame.items()) | coded, copy=False))
