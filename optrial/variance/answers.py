"""What the Python functions of `variance` return."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from optrial.numerics.linalg import Bools, Floats
from optrial.report.display import Displayed
from optrial.report.words import caution_sentences
from optrial.variance.core.interval.plan import Plan
from optrial.variance.spec import VarianceSpec
from optrial.variance.wording import admissibility_sentence, effect_sentences, variance_sentences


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
    forecast: pd.DataFrame
    """For each guess in `planning`: the smallest detectable effect, and the equivalent units."""
    cautions: tuple[str, ...]
    """Why the design cannot support a trustworthy interval, if it cannot."""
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
        return caution_sentences(self._result) + variance_sentences(self._result)[1:]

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
    """An estimate. `std_error` and `interval` are None if `variance` is negative or unknown."""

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
    df: float | None = None
    """Of the interval's t distribution; None for a normal one."""
    p_value: float | None = None
    interval_method: str = "bound"
    analysed_units: int = 0
    equivalent_units: float | None = None
    """How many plainly randomized units would have been as precise."""
    cautions: tuple[str, ...] = ()

    def _sentences(self) -> list[str]:
        return caution_sentences(vars(self)) + effect_sentences(vars(self))

    def _table(self) -> pd.DataFrame:
        return pd.DataFrame(self.std_errors.items(), columns=["bound", "std_error"])
