"""What the Python functions of `variance` return."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from optrial.errors import InputError
from optrial.formulas.model_matrix import Levels
from optrial.numerics.linalg import Bools, Floats
from optrial.report.display import Displayed
from optrial.report.words import caution_sentences
from optrial.tables.table import Table
from optrial.variance.core.bounds.dense.bound import DenseBound
from optrial.variance.core.bounds.structured.bound import StructuredBound
from optrial.variance.core.bounds.structured.matrices import ExplicitMatrices
from optrial.variance.core.covariance.moments import require_size
from optrial.variance.core.standard_errors.choice import Plan
from optrial.variance.effect_wording import effect_sentences
from optrial.variance.spec import VarianceSpec
from optrial.variance.steps.describe import exposures_by_arm
from optrial.variance.wording import admissibility_sentence, variance_sentences


@dataclass(frozen=True, repr=False, eq=False)
class VarianceBound(Displayed):
    """A valid bound: Var(estimate) = θ'Aθ/n² ≤ θ'Bθ/n². Index e·n + i is unit i under exposure e.

    The scalar fields are those of `variance` in result.json.
    """

    dominating: Floats | None
    """If B is inadmissible, a valid bound that is never larger."""
    simulation: pd.DataFrame | None
    """With `simulate`: bias, coverage, width and power under each bound."""
    forecast: pd.DataFrame
    """For each guess in `planning`: the smallest detectable effect, and the equivalent units."""
    cautions: tuple[str, ...]
    """Why the design cannot support a trustworthy interval, if it cannot."""
    status: str
    units: int
    form: str
    objective: float | None
    lower_bound: float | None
    admissible: bool | None
    removable_slack: float
    covariance_method: str
    simulation_error: float
    seconds: float
    warnings: tuple[str, ...]
    _result: dict[str, Any]
    _spec: VarianceSpec
    _plans: list[Plan]
    _units: Table
    _levels: list[Levels]
    _present: Bools
    """Which rows of `units` are analysed: all but those that `partition` or `where` left out."""
    _index: pd.Index | None
    """That of `units`."""
    _seed: int
    _dense: Callable[[], "VarianceBound"]
    """The same call, solved with dense matrices."""

    @cached_property
    def _matrices(self) -> ExplicitMatrices:
        bound = self._plans[0].bound
        assert isinstance(bound, StructuredBound)
        if len(self._plans) > 1:
            raise InputError("With more than two arms there is no single matrix.")
        require_size(self.units)
        return ExplicitMatrices(bound.experiment, bound.structure)

    @cached_property
    def matrix(self) -> Floats:
        """B, the bound. Like the other matrices, it is there for two arms and up to 6,000 units."""
        bound = self._plans[0].bound
        return bound.matrix if isinstance(bound, DenseBound) else self._matrices.bound[:]

    @cached_property
    def covariance(self) -> Floats:
        """A, the matrix of the estimator's true variance."""
        bound = self._plans[0].bound
        return (
            bound.moments.covariance
            if isinstance(bound, DenseBound)
            else self._matrices.covariance[:]
        )

    @cached_property
    def probabilities(self) -> Floats:
        """How likely two potential outcomes are to be observed together."""
        bound = self._plans[0].bound
        return (
            bound.moments.joint
            if isinstance(bound, DenseBound)
            else self._matrices.probabilities[:]
        )

    @cached_property
    def unobservable(self) -> Bools:
        """Marks the pairs of potential outcomes that are never observed together."""
        bound = self._plans[0].bound
        return (
            bound.moments.unobservable if isinstance(bound, DenseBound) else self.probabilities == 0
        )

    @cached_property
    def precision(self) -> dict[str, float]:
        """Figures on how precisely the bound itself can be estimated, as in result.json."""
        return dict(self._result.get("precision") or self._matrices.figures()["precision"])

    @cached_property
    def exposures(self) -> pd.DataFrame:
        """Each unit's index and exposure probabilities."""
        known = [(p.bound.kept, p.bound.kept_probabilities) for p in self._plans]
        return exposures_by_arm(self._plans[0].experiment, known)

    def _sentences(self) -> list[str]:
        return caution_sentences(self._result) + variance_sentences(self._result)[1:]

    def _table(self) -> pd.DataFrame | None:
        return self.simulation


@dataclass(frozen=True, repr=False, eq=False)
class Admissibility(Displayed):
    """Whether a valid bound is admissible: no other is sometimes tighter and never looser."""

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
    """How many outcomes are missing in each arm. Unnamed ones are `treated` and `control`."""
    df: float | None = None
    """Of the interval's t distribution; None for a normal one."""
    p_value: float | None = None
    interval_method: str = "bound"
    analysed_units: int = 0
    equivalent_units: float | None = None
    """How many completely randomized units would have been as precise, without covariates."""
    cautions: tuple[str, ...] = ()
    measure: str = "difference"
    """For a ratio, `std_error` and `variance` are those of its logarithm."""
    arm_mean: float | None = None
    versus_mean: float | None = None
    participants: pd.DataFrame = field(default_factory=pd.DataFrame)
    """How many units of each arm were assigned, lost and analysed, as in participants.csv."""
    survival: pd.DataFrame | None = None
    """With `event`: the Kaplan–Meier curves, as in survival.csv."""
    _result: dict[str, Any] = field(default_factory=dict)
    _tabulate: Callable[[], pd.DataFrame] = pd.DataFrame

    @cached_property
    def effects(self) -> pd.DataFrame:
        """Every comparison, as in effects.csv. The other fields are of its first estimate."""
        return self._tabulate()

    def _sentences(self) -> list[str]:
        return caution_sentences(vars(self)) + effect_sentences(self._result)

    def _table(self) -> pd.DataFrame:
        if "effects" in self._result:
            return self.effects
        return pd.DataFrame(self.std_errors.items(), columns=["bound", "std_error"])
