"""A design problem, with what turns its solution back into the user's terms."""

from dataclasses import dataclass

from optrial.design.analysis.responses import Responses
from optrial.design.core.aliasing import Interactions
from optrial.design.core.problem import DesignProblem
from optrial.design.steps.build.aliases import AliasTerms
from optrial.design.steps.build.averages import Average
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


@dataclass(frozen=True)
class DesignSetup:
    """A design problem, with its points and labels in the user's terms."""

    problem: DesignProblem
    points: Table
    """The candidates, then the fixed runs."""
    labels: DesignLabels
    interactions: Interactions | None = None
