"""Converts factor settings between a table and the numeric variables of an expression graph."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from optrial.numerics.linalg import Floats
from optrial.tables.table import Table, as_text

GRID = "the factor grid"
"""What messages call a table of points that was generated from the factors."""


@dataclass(frozen=True)
class Factors:
    """The factors, which are the graph's variables in the order of `names`.

    A categorical factor's variable is the position of its level among its `labels`.
    """

    names: list[str]
    labels: dict[str, list[str]]

    def table(self, points: Floats) -> Table:
        """The settings that these points (one a row) stand for."""
        columns = {
            name: pd.array(self.labels[name], "str").take(values.astype(int))
            if name in self.labels
            else values + 0.0  # which is 0 for −0
            for name, values in zip(self.names, points.T, strict=True)
        }
        return Table.of(pd.DataFrame(columns), GRID)

    def points(self, table: Table) -> Floats:
        """The table's rows as points, with NaN for a setting that is missing or unknvalues."""
        frame = table.frame.reindex(columns=self.names)
        for name, labels in self.labels.items():
            frame[name] = as_text(frame[name]).map({label: k for k, label in enumerate(labels)})
        return np.array(frame.apply(pd.to_numeric, errors="coerce"), dtype=float)
