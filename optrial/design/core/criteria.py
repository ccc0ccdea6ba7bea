"""The optimality criteria that a spec can name, one class each.

Each is a function of the estimates' covariance Σ = M⁻¹, and is minimised (Atkinson, Donev and
Tobias 2007, Optimum Experimental Designs, with SAS, chapter 10). Apart from D, a criterion is the
sum or the largest of the variances of some linear combinations of the estimates. A new one needs a
class that says which, and its name in `CriterionName`.

Reading a spec loads this module, so it imports no numerical library.
"""

from typing import TYPE_CHECKING, ClassVar, Literal

if TYPE_CHECKING:
    from optrial.numerics.linalg import Floats

CriterionName = Literal["A", "I", "G", "MV", "D", "c", "minimax"]

CRITERIA: dict[str, "Optimality"] = {}
"""Every subclass of `Optimality`, by its name."""


class Optimality:
    """The definition of a criterion. `Criterion.named` applies it to a model."""

    name: ClassVar[str]
    meaning: ClassVar[str]
    """What it measures, as the summary and the report say it."""
    logarithmic = False
    """Whether it is a log determinant, which may be negative, rather than a variance."""
    worst_case = False
    """Whether it is the largest of the variances, rather than their sum."""
    of_predictions = False
    """Whether the variances are those of predictions, so that it depends on the region."""
    of_contrasts = False
    """Whether the user gives the linear combinations, as `contrasts`."""
    depends_on_units = False
    """Whether the best design changes with the factors' units."""
    always_reported = False
    """Whether criteria.csv has it for every design."""

    def __init_subclass__(cls) -> None:
        CRITERIA[cls.name] = cls()

    @property
    def is_mean_prediction_variance(self) -> bool:
        """Whether it sums over the region, so that its points can have `weights`."""
        return self.of_predictions and not self.worst_case

    def combinations(self, estimates: "Floats", predictions: "Floats") -> "Floats":
        """The linear combinations whose variances count, one a row.

        Args:
            estimates: The identity matrix, whose rows pick out the single estimates.
            predictions: The candidates' model rows, which give the predictions there.
        """
        return predictions if self.of_predictions else estimates


class DOptimality(Optimality):
    """log det Σ, which measures the volume of the estimates' confidence ellipsoid."""

    name = "D"
    meaning = "the log-determinant of the estimates' covariance matrix"
    logarithmic = True
    always_reported = True


class AOptimality(Optimality):
    """The sum of the estimates' variances, tr Σ."""

    name = "A"
    meaning = "the sum of the estimates' variances"
    depends_on_units = True
    always_reported = True


class IOptimality(Optimality):
    """The prediction variance, summed over the candidates or averaged over the region."""

    name = "I"
    meaning = "proportional to the average variance of a prediction"
    of_predictions = True
    always_reported = True


class GOptimality(Optimality):
    """The largest prediction variance."""

    name = "G"
    meaning = "the largest variance of a prediction"
    of_predictions = True
    worst_case = True
    always_reported = True


class MVOptimality(Optimality):
    """The largest of the estimates' variances."""

    name = "MV"
    meaning = "the largest variance of an estimate"
    worst_case = True
    depends_on_units = True
    always_reported = True


class COptimality(Optimality):
    """The variance of a contrast, or the summed variances of several."""

    name = "c"
    meaning = "the variance of the estimated contrast"
    of_contrasts = True


class MinimaxOptimality(Optimality):
    """The largest summed variance among some blocks of contrasts."""

    name = "minimax"
    meaning = "the largest variance among the contrasts"
    of_contrasts = True
    worst_case = True
