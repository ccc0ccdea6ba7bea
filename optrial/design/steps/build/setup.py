"""A design problem, with what turns its solution back into the user's terms."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from optrial.design.analysis.responses import Responses
from optrial.design.core.aliasing import Interactions
from optrial.design.core.problem import DesignProblem
from optrial.design.steps.build.aliases import AliasTerms
from optrial.design.steps.build.averages import Average
from optrial.design.steps.build.fixed_runs import joined
from optrial.design.steps.build.priors import Priors
from optrial.models.factors import Factors
from optrial.models.regression import Regression
from optrial.numerics.linalg import Ints
from optrial.tables.table import Table


@dataclass(frozen=True)
class DesignLabels:
    """The names and the definitions behind a problem's numbers."""

    terms: list[str]
    factors: list[str]
    continuous: list[str]
    fixed_at: Ints
    """The candidate at which each fixed run was made, or −1."""
    max_replicates: int
    regression: Regression | None = None
    """Early releases did not store it."""
    omitted: AliasTerms | None = None
    variables: Factors | None = None
    """What the points of a region stand for, unless they are rows of a table."""
    where: str | None = None
    average: Average | None = None
    """Over the region, if the candidates are not all of it."""
    size: int | None = None
    """How many points a grid has that is not listed, if that is known."""
    estimated: str = ""
    """In words, which of the criterion and the limits only estimate what they are on the region."""
    priors: Priors | None = None
    """Set if the problem `is_bayesian`, even if all are mere guesses."""
    responses: Responses | None = None
    later_runs: int = 0
    """How many of the study's runs come after this batch."""

    @property
    def guessed(self) -> bool:
        """Whether the model's rows depend on guesses of its parameters."""
        return bool(self.regression and self.regression.parameters)

    @property
    def responses_per_run(self) -> int:
        """How many responses the model has for each run."""
        return max(len(self.regression.means), 1) if self.regression else 1

    def fixed_counts(self, candidates: int) -> Ints:
        """How many of the fixed runs are at each candidate."""
        return np.bincount(self.fixed_at[self.fixed_at >= 0], minlength=candidates)


@dataclass(frozen=True)
class DesignSetup:
    """A design problem, with its points and labels in the user's terms."""

    problem: DesignProblem
    points: Table
    """The candidates, then the fixed runs."""
    labels: DesignLabels
    interactions: Interactions | None = None

    @property
    def candidate_settings(self) -> pd.DataFrame:
        """The candidates' settings of the model's factors."""
        return self.points.frame[list(dict.fromkeys(self.labels.factors))].iloc[
            : self.problem.candidates
        ]

    def with_points(self, further: Table) -> tuple[Table, Ints]:
        """The points with further ones after them, and the row numbers of those."""
        both = joined(self.points, further)
        return both, np.arange(len(self.points), len(both))
