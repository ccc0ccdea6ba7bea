"""The `design` section."""

import re
from collections.abc import Mapping
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from optrial import limits
from optrial.design.core.criteria import CRITERIA, CriterionName
from optrial.design.core.engines.features import Feature
from optrial.design.core.engines.table import choose_engine, features_among, method_features
from optrial.errors import InputError
from optrial.models.families import FAMILIES, FamilyName
from optrial.runtime.outlook import DEFAULT_SECONDS
from optrial.spec.base import (
    Columns,
    ExpressionText,
    FormulaText,
    MipSolver,
    Seconds,
    Section,
    Source,
    as_list,
)
from optrial.spec.validation import validate

DesignMethod = Literal["auto", "branch_and_bound", "milp", "misocp", "exchange"]
Coding = Literal["reference", "effect"]
Formulation = Literal["strengthened", "printed"]
Contrast = dict[str, float] | list[float]
Contrasts = Contrast | list[Contrast | list[Contrast]]


class Factor(Section):
    """One factor. A plain list stands for `values`."""

    min: float | None = None
    """The lowest level."""
    max: float | None = None
    """The highest level."""
    levels: int | None = Field(default=None, ge=2)
    """How many evenly spaced levels. Without it or `step`, the factor is continuous."""
    step: float | None = Field(default=None, gt=0)
    """The finest setting that can be made: the levels are `min`, `min` + `step`, and so on."""
    values: list[float | str] | None = Field(default=None, min_length=1)
    """The levels themselves: numbers, or the names of categories."""

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if self.values is not None:
            for name in ("min", "max", "levels", "step"):
                self.at_most_one("values", name)
            if len(set(self.values)) < len(self.values):
                raise InputError("`values` lists a level twice.")
        elif self.min is None or self.max is None or self.min >= self.max:
            raise InputError("give `values`, or a `min` that is below a `max`.")
        elif self.step is not None and self.step > (self.max - self.min) * (1 + 1e-9):
            raise InputError("`step` is larger than the range, which leaves only one level.")
        self.at_most_one("levels", "step")
        return self


class Blocking(Section):
    """Groups of runs that share a day, a batch or a whole plot."""

    count: int | None = Field(default=None, ge=1)
    """How many. If it does not divide the runs, the first blocks have one more."""
    sizes: list[Annotated[int, Field(ge=1)]] | None = Field(default=None, min_length=1)
    """Each block's runs, instead of `count`."""
    variance_ratio: float | None = Field(default=None, ge=0, le=1e6)
    """The variance between blocks over that of a run's own error. Default: 1."""
    fixed: bool = False
    """Estimates each block's effect in place of the intercept, and assumes nothing about them."""

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        self.at_most_one("count", "sizes")
        if self.count is None and self.sizes is None:
            raise InputError("give the blocks' `count`, or their `sizes`.")
        if self.fixed and self.variance_ratio is not None:
            raise InputError("fixed blocks have no `variance_ratio`.")
        return self


class Prior(Section):
    """What is believed of a parameter: uniform from `min` to `max`, or normal."""

    min: float | None = None
    """The least that it can be. For a normal prior the default is 3 `sd` below the mean."""
    max: float | None = None
    """The most that it can be. For a normal prior the default is 3 `sd` above the mean."""
    mean: float | None = None
    """A normal prior's mean."""
    sd: float | None = Field(default=None, gt=0)
    """A normal prior's standard deviation."""

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        self.needs("sd", self.mean is not None, "a prior's `mean`")
        if self.mean is None and (self.min is None or self.max is None):
            raise InputError("a prior needs `min` and `max`, or `mean` and `sd`.")
        reach = 3 * (self.sd or 0.0)
        low = (self.mean or 0.0) - reach if self.min is None else self.min
        if low >= ((self.mean or 0.0) + reach if self.max is None else self.max):
            raise InputError("a prior's `min` must be below its `max`.")
        return self


class Desirability(Section):
    """How desirable each value of a response is: 0 at `low` and at `high`, 1 at `best`, and linear
    between."""

    low: float | None = None
    """Without it, anything below `best` is as good."""
    best: float
    """The ideal."""
    high: float | None = None
    """Without it, anything above `best` is as good."""

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.low is None and self.high is None:
            raise InputError(
                "give `low`, `high` or both, where the response stops being acceptable."
            )
        if not (self.low is None or self.low < self.best) or not (
            self.high is None or self.best < self.high
        ):
            raise InputError("`best` must be above `low` and below `high`.")
        return self


class _Range(Section):
    min: float | None = None
    """The least allowed."""
    max: float | None = None
    """The most allowed."""
    equals: float | None = None
    """The exact value."""

    @model_validator(mode="after")
    def _some_end(self) -> Self:
        self.at_most_one("equals", "min")
        self.at_most_one("equals", "max")
        if self.min is None and self.max is None and self.equals is None:
            raise InputError("give `min`, `max` or `equals`.")
        return self


class CountConstraint(_Range):
    """A sum over all runs, the fixed ones included."""

    where: ExpressionText | None = None
    """Which runs count."""
    sum: ExpressionText | None = None
    """What each run adds, such as its cost. Without it, each adds 1."""


class Entry(Section):
    """One entry of the covariance matrix."""

    row: str
    """A term's name."""
    col: str
    """A term's name."""
    weight: float = 1.0
    """Its coefficient in the sum."""


class CovarianceConstraint(_Range):
    """A weighted sum of covariance entries."""

    entries: list[Entry] = Field(min_length=1)
    """The entries to add up."""


class _WithCriterion(Section):
    criterion: CriterionName = "D"
    """What is minimised."""
    contrasts: Contrasts | None = None
    """For `c`, a contrast: coefficients by term name, or a list in the terms' order. For `minimax`,
    a list of blocks, each a contrast or a list of contrasts."""
    weights: ExpressionText | None = None
    """For `I`, each candidate's weight."""

    @model_validator(mode="after")
    def _criterion_inputs(self) -> Self:
        definition = CRITERIA[self.criterion]
        self.needs("contrasts", definition.of_contrasts, "criterion c or minimax")
        if not definition.is_mean_prediction_variance:
            self.needs("weights", False, "criterion I")
        return self


class CriterionLimit(_WithCriterion):
    """A ceiling on another criterion."""

    criterion: CriterionName
    """The criterion to limit."""
    max: float
    """The most that it may be."""

    @model_validator(mode="after")
    def _positive(self) -> Self:
        if not CRITERIA[self.criterion].logarithmic and self.max <= 0:
            raise InputError("a variance is positive, so `max` must be above 0.")
        return self


_AnyFactor = Annotated[
    Factor,
    BeforeValidator(
        lambda given: {"values": given} if isinstance(given, list | tuple) else given,
        json_schema_input_type=Factor | list[float | str],
    ),
]


def _belief(given: object) -> object:
    """So that a faulty prior is reported as one, and not also as a faulty number."""
    return validate(Prior, dict(given), "a prior") if isinstance(given, Mapping) else given


_Belief = Annotated[float | Prior, BeforeValidator(_belief)]


def _goal(given: object) -> object:
    """So that a faulty desirability is reported as one, and not also as a faulty number."""
    if not isinstance(given, Mapping):
        return given
    if not given:
        raise InputError("name at least one response.")
    return {name: validate(Desirability, each, f"`{name}`") for name, each in given.items()}


_Goal = Annotated[Literal["max", "min"] | float | dict[str, Desirability], BeforeValidator(_goal)]


class DesignSpec(_WithCriterion):
    """Which runs to make, or whom to enrol."""

    factors: dict[str, _AnyFactor] | None = Field(default=None, min_length=1)
    """Every combination of these factors' levels and ranges."""
    candidates: Source | None = None
    """A table with one candidate a row, instead of `factors`."""
    where: ExpressionText | None = None
    """Keeps the candidates, or the part of the factors' ranges, for which it is true."""
    model: FormulaText | None = None
    """A linear model's formula."""
    mean: ExpressionText | Annotated[list[ExpressionText], Field(min_length=1)] | None = None
    """A nonlinear mean, instead of `model`. It is linearised at `parameters`. A list stands for
    several responses a run, with independent errors of equal variance."""
    parameters: dict[str, _Belief] | list[_Belief] | None = None
    """Guessed values or priors: of the parameters in `mean`, or of the coefficients of a binomial
    or Poisson `model`."""
    family: FamilyName = "gaussian"
    """The response's distribution. With `model` the link is logit or log."""
    coded: bool = False
    """Scales numeric factors to [-1, 1] before the model: a continuous one from its `min` to its
    `max`, and any other over the candidates. `where` and `constraints` keep their units."""
    coding: Coding = "reference"
    """Categories as 0/1 columns against their first level, or as orthogonal contrasts of mean
    square 1."""
    runs: int = Field(ge=1, le=limits.RUNS)
    """The total, fixed runs included."""
    blocks: Blocking | None = None
    """Divides the runs into blocks."""
    hard_to_change: Columns | None = None
    """Factors that stay the same within each block: a split-plot design."""
    max_replicates: int | None = Field(default=None, ge=1)
    """The most runs at one point. Default: unlimited for `factors`, 1 for `candidates`."""
    fixed_runs: Source | None = None
    """Runs already made, one a row or with a `count` column. They need not be candidates."""
    constraints: list[CountConstraint] = Field(default_factory=list)
    """Linear constraints on the run counts."""
    limits: list[CriterionLimit] = Field(default_factory=list)
    """Ceilings on other criteria."""
    max_abs_covariance: float | None = Field(default=None, ge=0)
    """A ceiling on every covariance off the diagonal."""
    covariance_constraints: list[CovarianceConstraint] = Field(default_factory=list)
    """Linear constraints on covariance entries."""
    method: DesignMethod = "auto"
    """`auto` is `branch_and_bound`."""
    solver: MipSolver = "auto"
    """For `milp` and `misocp`. `auto` is MOSEK if it is licensed, else SCIP."""
    formulation: Formulation = "strengthened"
    """For `milp`: `printed` is the paper's model without cuts."""
    write_mps: bool = False
    """For `milp`: also writes the model as `design.mps`."""
    covariance_bounds: bool = False
    """Computes `covariance_bounds.parquet` even when the method does not need it."""
    effect_size: float = Field(default=1.0, gt=0)
    """The coefficient at which a linear model's power is given, in error standard deviations, with
    numeric factors on [-1, 1] and categories in effect coding."""
    difference: float | None = Field(default=None, gt=0)
    """In place of `effect_size`: the change to detect between two levels of a factor, or between
    its ends, in error standard deviations."""
    alpha: float = Field(default=0.05, gt=0, lt=1)
    """The level of the two-sided tests. Intervals have confidence 1 - `alpha`."""
    power: float | None = Field(default=None, gt=0, lt=1)
    """Makes the fewest runs, up to `runs`, that give every effect this power."""
    response: Columns | None = None
    """Columns of `fixed_runs`, or expressions such as `log(y)`. A `model` is fitted to each, and
    several means take one each. The estimates replace the guesses."""
    trials: Annotated[int, Field(ge=1)] | str | None = Field(
        default=None, union_mode="left_to_right"
    )
    """A binomial response then counts the successes of so many: a number or a column."""
    reduce: Literal["backward"] | None = None
    """Drops the effect with the largest p-value above `alpha`, one at a time, and keeps the
    hierarchy."""
    plan_for: Literal["full", "reduced"] = "full"
    """The model for which new runs are chosen. `reduced` has the effects kept for any response."""
    goal: _Goal = "max"
    """What the best predicted setting is best at: the most of the first response, the least, or
    nearest to a number. Or a desirability for each of several, by name."""
    batch: int | None = Field(default=None, ge=1)
    """Proposes only so many further runs, up to `runs` in all. Fixed runs that still await their
    `response` count towards it."""
    time_limit: Seconds | None = None
    """Seconds for the search, which uses them all unless it closes its gap. Without it the search
    stops once it has stalled, unless a proof looks likely within 60."""

    @property
    def bounds_covariance(self) -> bool:
        """Whether intervals for the optimal covariance are computed before the search."""
        return self.method == "milp" or self.covariance_bounds

    @property
    def needs_list(self) -> bool:
        """Whether the method works only on listed candidates."""
        return self.method == "misocp" or self.bounds_covariance

    @property
    def column_roles(self) -> dict[str, str]:
        """The blocks, and the factors whose levels are names, so that fixed runs keep a label such
        as 1.10."""
        factors = (self.factors or {}).items()
        named = (
            name for name, given in factors if given.values and isinstance(given.values[0], str)
        )
        return dict.fromkeys(named, "category") | ({"block": "label"} if self.blocks else {})

    @property
    def plain_goal(self) -> str | float | dict[str, dict[str, float | None]]:
        """`goal` in plain values."""
        if not isinstance(self.goal, dict):
            return self.goal
        return {name: each.model_dump() for name, each in self.goal.items()}

    @property
    def planning_alpha(self) -> float | None:
        """The level at which the model is reduced before new runs are chosen, if it is."""
        return self.alpha if self.plan_for == "reduced" else None

    @property
    def seconds(self) -> float:
        """The time limit, or its default."""
        return self.time_limit or DEFAULT_SECONDS

    @model_validator(mode="after")
    def _learning_is_possible(self) -> Self:
        self.at_most_one("power", "batch")
        if self.power is not None and self.blocks and self.blocks.sizes:
            raise InputError("`power` chooses the number of runs, so give the blocks' `count`.")
        names = as_list(self.response)
        if self.mean is not None and len(names) not in (0, means := len(as_list(self.mean))):
            raise InputError(f"`response` must name {means} column(s), one for each mean.")
        if len(set(names)) < len(names):
            raise InputError("`response` names a response twice.")
        if not FAMILIES[self.family].is_binary:
            self.needs("trials", False, "`family: binomial`")
        if isinstance(self.trials, str) and re.fullmatch(r"[-+.\d]+", self.trials):
            raise InputError("`trials` must be a whole number from 1, or a column.")
        if self.reduce and self.mean is not None:
            raise InputError("`reduce` drops terms of a `model`. A nonlinear `mean` has none.")
        if self.plan_for == "reduced":
            self.needs("reduce", True, "`plan_for: reduced`")
        if (self.reduce or isinstance(self.goal, dict)) and not names:
            raise InputError(f"`{'reduce' if self.reduce else 'goal'}` needs `response`.")
        return self

    @model_validator(mode="after")
    def _one_effect_to_detect(self) -> Self:
        if self.difference is None:
            return self
        if "effect_size" in self.model_fields_set:
            raise InputError("give `effect_size` or `difference`, not both.")
        if self.mean is not None or not FAMILIES[self.family].is_normal:
            raise InputError(
                "`difference` goes only with a linear `model` of a Gaussian response. For any"
                " other, the effects to detect are the guessed `parameters`."
            )
        return self

    @model_validator(mode="after")
    def _blocks_are_possible(self) -> Self:
        if self.blocks is None:
            if self.hard_to_change is not None:
                raise InputError("`hard_to_change` needs `blocks`, which are the whole plots.")
            return self
        if self.blocks.sizes and (total := sum(self.blocks.sizes)) != self.runs:
            raise InputError(f"`blocks.sizes` sum to {total}, but `runs` is {self.runs}.")
        if (self.blocks.count or 0) > self.runs:
            raise InputError(f"{self.runs} runs cannot fill {self.blocks.count} blocks.")
        return self

    @model_validator(mode="after")
    def _some_engine_fits(self) -> Self:
        """Refuses what the keys alone rule out. The rest is known once the problem is built."""
        beliefs = self.parameters.values() if isinstance(self.parameters, dict) else self.parameters
        present: dict[Feature, object] = {
            Feature.PRIOR: any(isinstance(belief, Prior) for belief in beliefs or ()),
            Feature.SEVERAL_MEANS: len(as_list(self.mean)) > 1,
            Feature.BLOCKS: self.blocks,
        }
        if features_among(present):
            present |= {
                Feature.WORST_CASE: CRITERIA[self.criterion].worst_case,
                Feature.FAMILY: not FAMILIES[self.family].is_normal,
                Feature.LIMITS: self.limits,
                Feature.MAX_ABS_COVARIANCE: self.max_abs_covariance is not None,
                Feature.COVARIANCE_CONSTRAINTS: self.covariance_constraints,
                Feature.COVARIANCE_BOUNDS: self.covariance_bounds,
            }
            features = features_among(present) | method_features(self.method, self.solver)
            choose_engine(features, self.criterion)
        return self

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.at_most_one("factors", "candidates")
        self.at_most_one("model", "mean")
        if self.model is None and self.mean is None:
            raise InputError("give a `model` formula or a nonlinear `mean`.")
        guessed = self.mean is not None or not FAMILIES[self.family].is_normal
        self.needs("parameters", guessed, "`mean`, or a binomial or Poisson `family`")
        if self.mean is not None and not isinstance(self.parameters, dict):
            raise InputError("with `mean`, give `parameters` by name, as in {a: 1, b: 2}.")
        if self.method != "milp" and (self.write_mps or self.formulation == "printed"):
            raise InputError("`write_mps` and `formulation` go only with `method: milp`.")
        return self
