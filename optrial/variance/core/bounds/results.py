"""What the solvers return, and the evidence that comes with it."""

from dataclasses import dataclass

from optrial import limits
from optrial.numerics.linalg import Floats, Ints
from optrial.stored_names import stored_as
from optrial.variance.core.bounds.objective import Objective


@stored_as("Evidence")
@dataclass(frozen=True)
class DualCertificate:
    """The multipliers from which `certify` proves a lower limit on the objective.

    They are on `upper_pairs(unobservable)`. `group` numbers each outcome's diagonal block.
    """

    group: Ints
    multipliers: Floats
    floor_multipliers: Floats
    """Those of the separable objective below the real one; the same when solved whole."""
    slopes: tuple[Floats, ...]


@stored_as(lower_limit="floor")
@dataclass(frozen=True)
class Claim:
    """A bound's name and objective value. An optimized one also has a proven `lower_limit`."""

    kind: str
    objective: Objective
    value: float
    lower_limit: float | None = None
    evidence: DualCertificate | None = None

    @property
    def multipliers(self) -> Floats | None:
        """The solver's multipliers, from which the admissibility test starts."""
        return None if self.evidence is None else self.evidence.multipliers

    @property
    def gap(self) -> float | None:
        """How far the objective may be above its minimum, as a share of its value."""
        return (
            None
            if self.lower_limit is None
            else (self.value - self.lower_limit) / (self.value or 1.0)
        )

    @property
    def status(self) -> str:
        """`optimal` if the gap is within the tolerance, and otherwise `feasible`."""
        return "optimal" if self.gap is not None and self.gap <= limits.VARIANCE_GAP else "feasible"


@stored_as("Verdict")
@dataclass(frozen=True)
class AdmissibilityTest:
    """Whether a bound is admissible, or None if the test ended undecided.

    `removable_at_most` and `removed` are shares of the slack's trace.
    """

    admissible: bool | None
    removable_at_most: float
    removed: float
    dominating: Floats | None
    multipliers: Floats
    """The Y behind `removable_at_most`, on `upper_pairs(unobservable)`."""
    spectrum: Floats
    """The slack's eigenvalues, largest first. Empty if there was no time to find them."""

    @property
    def removable_slack(self) -> float:
        """The share that the dominating bound removes, or else the most that any could."""
        return self.removed if self.admissible is False else self.removable_at_most
