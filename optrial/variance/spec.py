"""The `variance` section."""

from fractions import Fraction
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from optrial import limits
from optrial.errors import InputError
from optrial.spec.base import (
    Columns,
    ExpressionText,
    FormulaText,
    Planning,
    Seconds,
    Section,
    Source,
    as_list,
)
from optrial.spec.roles import column_roles, parsed, without_names
from optrial.variance.estimators import EstimatorName

ConvexSolver = Literal["auto", "scs", "clarabel", "mosek"]
VarianceEstimator = Literal["assisted", "horvitz_thompson"]
BoundName = Literal["optimized", "aronow_samii", "neyman", "file"]
Weight = Annotated[float, Field(ge=0)]
Pair = tuple[ExpressionText, ExpressionText]
Measure = Literal["difference", "ratio", "odds_ratio"]
_STATE_NAMES = {"z", "treated_neighbors", "neighbors"}

COMPANIONS = ("per", "weights", "received", "event")
"""The keys that name a column which is analysed together with the outcome."""


_NOT_WITH_EVENT = {
    "measure": "a censored time has no mean. It gets a hazard ratio, and with `horizon` two"
    " differences",
    "per": "the outcome is already the time at risk. For events over time, make the event the"
    " `outcome` and the time `per`, without `event`",
    "received": "the compliers' hazard ratio does not follow from the arms'. Use an outcome such"
    " as `died and days <= 365`, if everyone was followed that long",
    "planned_units": "it is the events that inform, and not the units. Give `planned_events`",
}


def _fraction(given: Any) -> Any:
    """Reads "1/3" as a number, since no decimals add up to 1 as three thirds do."""
    try:
        return float(Fraction(given.replace(" ", ""))) if "/" in given else given
    except (TypeError, ValueError, ZeroDivisionError):
        return given


_Coefficient = Annotated[float, BeforeValidator(_fraction, json_schema_input_type=float | str)]
_Measures = Annotated[
    list[Measure],
    Field(min_length=1),
    BeforeValidator(
        lambda given: [given] if isinstance(given, str) else given,
        json_schema_input_type=Measure | list[Measure],
    ),
]


class RandomizationSpec(Section):
    """How treatment was, or will be, assigned."""

    kind: Literal["complete", "bernoulli", "draws"] = "complete"
    """Pairs are blocks of two."""
    treated: int | str | dict[str, int] | None = Field(default=None, union_mode="left_to_right")
    """For `complete`: the number in each block, a column that holds it, or the numbers by block
    name. It counts clusters if any. Without it and `probability`, counts are taken as observed."""
    probability: float | str | None = Field(default=None, union_mode="left_to_right")
    """A number or a column. Under `complete`, a fractional count is rounded at random."""
    blocks: Columns | None = None
    """The columns within whose values treatment is randomized."""
    clusters: str | None = None
    """The column whose values are treated whole."""
    file: Source | None = None
    """For `draws`: columns `draw`, `id` of each treated unit, and optionally `weight` and `arm`."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.at_most_one("treated", "probability")
        if self.kind == "draws":
            for name in ("treated", "probability", "blocks", "clusters"):
                self.needs(name, False, "kind complete or bernoulli")
            return self
        self.needs("file", False, "`kind: draws`")
        if self.kind == "bernoulli":
            self.needs("probability", True, "bernoulli")
        if isinstance(self.treated, dict) and self.blocks is None:
            raise InputError("counts by name in `treated` need `blocks`.")
        return self


def group_columns(design: RandomizationSpec | None) -> list[str | None]:
    """The columns that name blocks and clusters."""
    return [*as_list(design.blocks), design.clusters] if design else []


def as_observed(design: RandomizationSpec | None) -> bool:
    """Whether its counts come from the treatment."""
    if design is None or design.kind != "complete":
        return False
    return design.treated is None and design.probability is None


class Schatten(Section):
    """A Schatten norm of the bound."""

    p: float = Field(ge=1)
    """1 is the trace; large values approach the operator norm."""
    weight: Weight = 1.0
    """Its weight in the objective."""


class Entrywise(Section):
    """The sum over rows of each row's squared 2p-norm. A plain number stands for `weight`."""

    p: float | None = Field(default=None, ge=1)
    """Default: infinity, each row's largest entry."""
    weight: Weight = 1.0
    """Its weight in the objective."""


_AnyEntrywise = Annotated[
    Entrywise,
    BeforeValidator(
        lambda given: given if isinstance(given, dict | Entrywise) else {"weight": given},
        json_schema_input_type=Entrywise | float,
    ),
]


class ObjectiveSpec(Section):
    """The weights of the terms that the bound minimises."""

    target: Weight = 0.0
    """⟨W, B − A⟩, where W comes from `model`, `guesses` or `target_file`."""
    frobenius: Weight = 0.0
    """The squared Frobenius norm of B."""
    trace: Weight = 0.0
    """The trace of B."""
    operator: Weight = 0.0
    """The largest eigenvalue of B."""
    entrywise: _AnyEntrywise | None = None
    """An entrywise norm of B."""
    schatten: Schatten | None = None
    """A Schatten norm of B."""
    sigma: Weight | None = None
    """Overrides the section's `sigma`."""

    @model_validator(mode="after")
    def _some_term(self) -> Self:
        norms = [norm.weight for norm in (self.entrywise, self.schatten) if norm]
        if not any([self.target, self.frobenius, self.trace, self.operator, *norms]):
            raise InputError("give a positive weight to at least one term, as in {target: 1}.")
        return self


class SimulationSpec(Section):
    """A simulation of the experiment on guessed outcomes."""

    outcomes: Pair
    """Each unit's outcome under the two exposures."""
    draws: int = Field(default=2000, ge=10, le=limits.DRAWS)
    """How many experiments to simulate."""


class VarianceSpec(Section):
    """How uncertain the estimated effect is."""

    units: Source | None = None
    """One unit a row. Default: the units of `assign`."""
    id: str | None = None
    """The column that names the units. Default: that of `assign`, a column called `id`, or
    the row number from 0."""
    where: ExpressionText | None = None
    """Picks the rows of `units` that were in the experiment."""
    randomization: RandomizationSpec | None = None
    """Default: the draws of `assign`."""
    network: Source | None = None
    """Edges, in columns `source` and `target`, or `from` and `to`, or two without a header."""
    directed: bool = False
    """If true, a unit's neighbours are the targets of its edges."""
    contrast: Pair = ("z == 1", "z == 0")
    """Two exclusive exposures, from `z`, `treated_neighbors`, `neighbors` and unit columns."""
    estimator: EstimatorName = "hajek"
    """The estimator of the first exposure's mean outcome less the second's."""
    model: FormulaText = "1"
    """Covariates for the estimator, the target and the assisted variance estimate. The last also
    uses those of `assign`."""
    missing: Literal["error", "indicate"] = "error"
    """For missing covariates: `indicate` fills in the mean and adds an indicator."""
    unreachable: Literal["error", "drop"] = "error"
    """`drop` restricts the estimand to the units that can receive both exposures."""
    allow_bias: bool = False
    """Permits an unweighted estimator although probabilities differ between units."""
    simulation_draws: int = Field(default=20_000, ge=100, le=limits.DRAWS)
    """For a covariance that has no closed form and cannot be enumerated."""
    min_probability: float = Field(default=0.0, ge=0, lt=1)
    """Pairs observed less often than this count as unobservable."""
    bound: BoundName = "optimized"
    """Which bound the interval rests on."""
    bound_file: Source | None = None
    """For `bound: file`: columns `row`, `col`, `value`."""
    bound_weights: Pair | None = None
    """For `aronow_samii`: the guessed mean square of each outcome, which gives its weighted
    form."""
    objective: ObjectiveSpec = ObjectiveSpec(target=1, frobenius=0.05)
    """What an optimized bound minimises. At its default, a large problem gets a structured bound
    of least trace instead."""
    sigma: Weight = 1.0
    """The target gets σ²I added, so that no direction is ignored."""
    guesses: list[Pair] | None = Field(default=None, min_length=1)
    """Guessed outcomes under the two exposures. Scaled to mean square 1, they make the target
    Σθθ' + σ²I."""
    target_file: Source | None = None
    """The target matrix itself: columns `row`, `col`, `value`."""
    solver: ConvexSolver = "auto"
    """`auto` uses the built-in solvers where they apply; a name forces CVXPY."""
    time_limit: Seconds = 600
    """Seconds for the bound, and again for its linearised form and for the admissibility test."""
    variance_estimator: VarianceEstimator = "assisted"
    """`horvitz_thompson` is the paper's: exactly unbiased for the bound, with a normal interval,
    but it can be very noisy."""
    level: float = Field(default=0.95, gt=0, lt=1)
    """The interval's confidence level."""
    outcomes: Source | None = None
    """A table joined on `id`, in which a unit that is absent has a missing outcome. Without it,
    `treatment` and `outcome` are columns of `units`."""
    treatment: Columns | None = None
    """The column with what each unit really got: in `outcomes`, or else in `units`. Several make a
    factorial, whose arms are named like `Y/N`."""
    control: str | None = None
    """The label of the arm with which each other is compared. Without it, `treatment` is 0/1 or
    yes/no, or has the `arms` of `assign`, whose first is then the control."""
    outcome: Columns | None = None
    """The outcome's column or an expression, or several. Without it the run stops at the bound."""
    measure: _Measures = ["difference"]  # noqa: RUF012
    """How the arms' means are compared: one measure, or several."""
    per: str | None = None
    """An arm's mean is then a rate: its total outcome over its total of this. Like the next three,
    it is a column or an expression."""
    weights: str | None = None
    """Survey weights, for the effect in the population that they stand for."""
    received: str | None = None
    """Who took the treatment. It adds the effect among compliers."""
    event: str | None = None
    """The outcome is then a time, censored where this is false, and the effect a hazard ratio."""
    horizon: float | None = Field(default=None, gt=0)
    """With `event`: also compares survival at this time, and the restricted mean up to it."""
    comparisons: dict[str, dict[str, _Coefficient]] | None = None
    """Further contrasts by name, each with the arms' coefficients, which add up to 0."""
    planned_units: int | None = Field(default=None, ge=2)
    """Intervals and p-values then hold at every look up to so many outcomes, all at once."""
    planned_events: int | None = Field(default=None, ge=1)
    """The same with `event`, up to so many events."""
    randomization_test: bool = True
    """Whether to compute `p_randomization`."""
    by: Columns | None = None
    """Columns of `units`, within each of whose values the effects are also estimated."""
    effect_model: FormulaText | None = None
    """Also estimates the least-squares fit of the units' effects on these covariates."""
    missing_outcomes: Literal["error", "drop"] = "error"
    """`drop` estimates the effect among the other units. It assumes that treatment does not
    change who is missing."""
    simulate: SimulationSpec | None = None
    """Simulates bias, coverage, width and power under each bound."""
    planning: Planning = Planning()
    """For the forecast of what the design can detect. Default: that of `assign`."""
    matrices: bool = True
    """Whether a structured bound also writes its matrices, if they are not too large."""
    diagnostics: bool = False
    """Also computes ‖Cov(R)‖, which bounds the variance estimate's own error."""

    @property
    def aimed(self) -> bool:
        """Whether any key shapes the optimized bound otherwise than by default."""
        return bool(self.changed("objective", "sigma", "guesses", "target_file", "min_probability"))

    @property
    def roles(self) -> dict[str, str]:
        """How to read each column of the units that the section names."""
        pairs = [
            self.bound_weights,
            self.simulate and self.simulate.outcomes,
            *(self.guesses or ()),
        ]
        texts = [self.where, *(text for pair in pairs if pair for text in pair)]
        used = parsed(texts, [self.model, self.effect_model])
        used += [without_names(side, _STATE_NAMES) for side in parsed(self.contrast, [])]
        labels = [*group_columns(self.randomization), *self.treatments * self.names_arms]
        design = self.randomization
        counts = [design.treated, design.probability] if design else []
        values = [name for name in counts if isinstance(name, str)]
        return column_roles(self.id, labels, used, as_list(self.by), values)

    @property
    def treatments(self) -> list[str]:
        """The column of `treatment`, or those of a factorial."""
        return as_list(self.treatment)

    @property
    def names_arms(self) -> bool:
        """Whether `treatment` holds labels, and not just 0 and 1."""
        return self.control is not None or len(self.treatments) > 1

    @property
    def reads_arms(self) -> bool:
        """Whether the design itself depends on `treatment`."""
        if self.randomization is None:
            return self.control is not None
        return self.names_arms or as_observed(self.randomization)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.outcome is not None or not self.reads_arms:
            self.needs("treatment", self.outcome is not None, "`outcome`")
        for name in ("treatment", "outcome", "by"):
            if len(set(columns := as_list(getattr(self, name)))) < len(columns):
                raise InputError(f"`{name}` names a column twice.")
        if self.outcomes is not None:
            self.needs("outcome", True, "`outcomes`")
        if self.bound != "file":
            self.needs("bound_file", False, "`bound: file`")
        if self.bound != "aronow_samii":
            self.needs("bound_weights", False, "`bound: aronow_samii`")
        self.at_most_one("guesses", "target_file")
        if (self.guesses or self.target_file) and not self.objective.target:
            raise InputError("`guesses` and `target_file` need a `target` weight in `objective`.")
        return self

    @model_validator(mode="after")
    def _measures_fit(self) -> Self:
        if len(set(self.measure)) < len(self.measure):
            raise InputError("`measure` names a measure twice.")
        if self.effect_model and (given := self.changed("per", "weights", "event")):
            raise InputError(
                "`effect_model` fits each unit's own difference in outcomes, which does not give"
                f" the effect that `{given[0]}` asks for. Use `by` to see how that varies."
            )
        if self.event is None:
            self.needs("horizon", False, "`event`")
            self.needs("planned_events", False, "`event`")
            return self
        if given := self.changed(*_NOT_WITH_EVENT):
            raise InputError(f"`{given[0]}` does not go with `event`: {_NOT_WITH_EVENT[given[0]]}.")
        if len(as_list(self.outcome)) > 1:
            raise InputError("`event` says how one time ended, so give a single `outcome`.")
        return self

    @model_validator(mode="after")
    def _comparisons_are_contrasts(self) -> Self:
        for name, coefficients in (self.comparisons or {}).items():
            size = sum(map(abs, coefficients.values()))
            if not name.strip() or not size:
                raise InputError(
                    "each of `comparisons` needs a name, and the arms that it compares."
                )
            if abs(total := sum(coefficients.values())) > 1e-12 * size:
                raise InputError(
                    f"the coefficients of the comparison `{name}` must add up to 0, but make"
                    f" {total:.4g}. For thirds, write 1/3."
                )
        return self
