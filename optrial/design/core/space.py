"""The design space, for problems whose runs are chosen as points and not as counts on a list."""

from dataclasses import dataclass

import numpy as np

from optrial.design.core.region.projection import projected
from optrial.design.core.region.region import Region
from optrial.numerics.linalg import Floats, Ints


@dataclass(frozen=True)
class DesignSpace:
    """Where runs may go. A point has one number for each of the region's variables."""

    region: Region
    sample: Floats
    """The points whose model rows are the problem's `regressors`."""
    complete: bool
    """Whether the sample is the whole region."""
    is_table: bool
    """Whether it is the user's table, whose variables are a row's number and its hard setting."""
    fixed_points: Floats
    """The points of the runs already made."""
    hard: Ints
    """The hard-to-change variables, which are constant within a block."""
    plot_columns: Ints
    """The whole-plot terms: the model's columns that depend on no other variables."""
    max_replicates: int
    """The most runs at one point."""

    def costs_at(self, points: Floats) -> Floats:
        """What a run at each point adds to each constraint on the counts."""
        return self.region.graph.values(self.region.costs, points)

    def has_excess_replicates(self, design: Floats) -> bool:
        """Whether a new run is at a point that has more than `max_replicates` runs."""
        made = len(self.fixed_points)
        if self.max_replicates >= made + len(design) or not len(design):
            return False
        every_run = np.vstack([self.fixed_points, design])
        _, which, counts = np.unique(every_run, axis=0, return_inverse=True, return_counts=True)
        return bool(counts[which[made:]].max() > self.max_replicates)

    def repaired(self, design: Floats) -> Floats:
        """The design, with any run put back that rounding has carried out of the region."""
        if self.region.meets_linear(design).all():
            return design
        easy = ~np.isin(np.arange(self.region.size), self.hard)
        return projected(self.region, design, easy)
