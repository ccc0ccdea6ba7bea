"""What the Python functions of `variance` return."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from optrial.numerics.linalg import Bools, Floats
from optrial.report.display import Displayed
from optrial.variance.spec import VarianceSpec
from optrial.variance.steps.analyse import Plan
from optrial.variance.wording import admissibility_sentence, estimate_sentence, variance_sentences


@dataclass(frozen=True, repr=False, eq=False)
class VarianceBound(Displayed):
    """A valid bound: Var(estimate) = θ'Aθ/n² ≤ θ'Bθ/n². Index e·n + i is unit i under exposure e.

    The scalar fields are those of `variance` in result.json.
    """

    matrix: Floats
    """B."""
    covariance: Floats
    """A."""
    probabilities: Floats
    """How likely two potential outcomes are to be observed together."""
    unobservable: Bools
    dominating: Floats | None
    """If B is inadmissible, a valid bound that is never larger."""
    exposures: pd.DataFrame
    """Each unit's index and exposure probabilities."""
    simulation: pd.DataFrame | None
    """With `simulate`: bias, coverage, width and power under each bound."""
    status: str
    units: int
    objective: float
    lower_bound: float | None
    admissible: bool | None
    removable_slack: float
    covariance_method: str
    simulation_error: float
    precision: dict[str, float]
    seconds: float
    warnings: tuple[str, ...]
    _result: dict[str, Any]
    _spec: VarianceSpec
    _plan: Plan
    _present: Bools
    """Which rows of `units` are analysed: all but those that `partition` dropped."""

    def _sentences(self) -> list[str]:
        return variance_sentences(self._result)[1:]

    def _table(self) -> pd.DataFrame | None:
        return self.simulation


@dataclass(frozen=True, repr=False, eq=False)
class Admissibility(Displayed):
    admissible: bool | None
    """None if the test ended undecided."""
    removable_slack: float
    """A share of the slack's trace: what `dominating` removes, or else the most that could be."""
    dominating: Floats | None
    warnings: tuple[str, ...]

    def _sentences(self) -> list[str]:
        return [
            "The bound is valid.",
            admissibility_sentence(self.admissible, self.removable_slack),
        ]


@dataclass(frozen=True, repr=False, eq=False)
class Effect(Displayed):
    """An estimate. `std_error` and `interval` are None if `variance` came out negative."""

    estimate: float
    std_error: float | None
    interval: tuple[float, float] | None
    level: float
    variance: float
    std_errors: dict[str, float | None]
    """Under each bound that applies."""
    warnings: tuple[str, ...]
    missing_by_arm: dict[str, int] = field(default_factory=dict)
    """How many outcomes are missing among the `treated` and the `control` units."""

    def _sentences(self) -> list[str]:
        return [estimate_sentence(vars(self))]

    def _table(self) -> pd.DataFrame:
        return pd.DataFrame(self.std_errors.items(), columns=["bound", "std_error"])
