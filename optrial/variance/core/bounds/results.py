"""What the solvers return, and the evidence that comes with it."""

from dataclasses import dataclass

from optrial import limits
from optrial.numerics.linalg import Floats, Ints
from optrial.stored_names import stored_as
from optrial.variance.core.bounds.objective import Objective


@stored_as("Evidence")
@dataclass(frozen=True)
class DualCertificate:
    """What `certify` needs. Multipliers are on `upper_pairs(unobservable)`."""

    group: Ints
    multipliers: Floats
    floor_multipliers: Floats
    """Those of the separable objective below the real one; the same when solved whole."""
    slopes: tuple[Floats, ...]


@dataclass(frozen=True)
class Claim:
    """What is claimed of a bound. Only an optimized one has a `floor` and evidence for it."""

    kind: str
    objective: Objective
    value: float
    floor: float | None = None
    evidence: DualCertificate | None = None

    @property
    def hint(self) -> Floats | None:
        return None if self.evidence is None else self.evidence.multipliers

    @property
    def gap(self) -> float | None:
        return None if self.floor is None else (self.value - self.floor) / (self.value or 1.0)

    @property
    def status(self) -> str:
        return "optimal" if self.gap is not None and self.gap <= limits.VARIANCE_GAP else "feasible"


@stored_as("Verdict")
@dataclass(frozen=True)
class AdmissibilityTest:
    """`admissible` is None if the test ended undecided. Shares are of the slack's trace."""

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
        return self.removed if self.admissible is False else self.removable_at_most
