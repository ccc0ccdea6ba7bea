"""The `assign` section of a spec."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Annotated, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from optrial import limits
from optrial.errors import InputError, listing
from optrial.spec.base import (
    Columns,
    ExpressionText,
    FormulaText,
    MipSolver,
    Planning,
    Seconds,
    Section,
    Source,
    as_list,
)
from optrial.spec.roles import column_roles, parsed

AssignMethod = Literal[
    "auto",
    "column_generation",
    "row_generation",
    "improved_row_generation",
    "conic",
    "coin_flip",
    "pivotal",
]
RelaxationName = Literal["two_log_determinant", "semidefinite", "convex_hull"]
Aim = Literal["average", "variation"]
Count = Annotated[int, Field(ge=0, le=limits.UNITS)]

_COUNT_KEYS = ("treated", "treated_share", "max_treated")
_TWO_ARM_KEYS = (*_COUNT_KEYS, "min_probability", "method", "branches")
_RESULT_COLUMNS = ("id", "arm", "treated", "probability", "wave")


class AssignSpec(Section):
    """Whom to treat. With `clusters`, every count counts clusters."""

    units: Source | None = None
    """One unit a row. Default: the rows that `design` chose."""
    id: str | None = None
    """The column that names the units. Default: a column called `id`, else the row number
    from 0."""
    model: FormulaText = "1"
    """The covariates with which the treatment effect may vary. It is required, except with
    `block_sizes`."""
    where: ExpressionText | None = None
    """Picks the rows to assign. The others stay in the results, without an arm."""
    factorial: dict[str, list[str]] | None = None
    """Two or more treatments, each with its levels, of which the first is its control. It is short
    for `arms` with one arm for each combination, such as `N/Y`, and the assignment also gets a
    column for each treatment. Beside it, `arms` may give those arms' relative sizes."""
    arms: list[str] | dict[str, Annotated[float, Field(ge=0)]] | None = Field(
        default=None, validate_default=True
    )
    """Named arms of equal size, or each with its relative size, in every stratum. The first is the
    control. With a list of two names, `treated`, `treated_share` and `max_treated` count the
    second. Under `keep_earlier`, a size of 0 closes an arm. Default: treated and untreated."""
    max_treated: Count | None = None
    """A budget on the total."""
    treated: Count | dict[str, Count] | None = None
    """The exact number. With `strata`: in each stratum, or by the stratum's name, such as
    `north/female` for two columns."""
    treated_share: float | None = Field(default=None, gt=0, lt=1)
    """The share treated among the units being assigned. Each stratum's count and the total round
    either way, at random under `draws`. With `strata` alone, half of each stratum is treated."""
    strata: Columns | None = None
    """The columns within whose values the counts hold."""
    clusters: str | None = None
    """The column whose values are assigned whole."""
    assigned: str | None = None
    """A column with the arm of units already assigned, and empty for the others."""
    keep_earlier: bool = False
    """Never moves a unit in the study's ledger, and assigns the others as a new wave. It needs
    `id`."""
    draws: int = Field(default=0, ge=0, le=limits.DRAWS)
    """Above 0: a randomized design of that many balanced assignments."""
    block_sizes: list[Annotated[int, Field(ge=2, le=200)]] | None = Field(
        default=None, min_length=1
    )
    """Under `keep_earlier`, in place of `draws`: permuted blocks within each stratum, each of one
    of these sizes at random."""
    aim: Aim = "average"
    """What the draws serve. `average` gives the units of a stratum the same probability.
    `variation` only maximises `value`, which can cost the average effect much of its precision."""
    planning: Planning = Planning()
    """For the forecast that comes with draws."""
    min_probability: float | None = Field(default=None, ge=0, le=0.5)
    """The least probability of either arm in the draws. Default under `aim: variation`: 0.02, or
    half the smaller arm's share."""
    missing: Literal["error", "drop", "indicate"] = "error"
    """`drop` leaves such units unassigned; `indicate` fills in the mean and adds an indicator."""
    method: AssignMethod = "auto"
    """`auto` is tabu search, then enumeration if the problem is small."""
    solver: MipSolver = "auto"
    """For exact pricing and `conic`. `auto` is MOSEK if it is licensed, else SCIP."""
    relaxations: list[RelaxationName] | None = None
    """The bounds to compute. The first always is, and by default the second if its size allows."""
    branches: int | None = Field(default=None, ge=0, le=1000)
    """How often to split the semidefinite bound on a unit of high leverage. Default: 7 up to
    300 units."""
    time_limit: Seconds | None = None
    """Seconds for the bounds and the search, at most. Without it the limit is 60, and they stop
    after a few if more would gain under 0.01% of efficiency. Making the draws takes further
    time."""

    @property
    def roles(self) -> dict[str, str]:
        """The role of each column of `units` that the spec names, which decides how it is read."""
        labels = [*as_list(self.strata), self.clusters, self.assigned if self.arms else None]
        return column_roles(self.id, labels, parsed([self.where], [self.model]))

    @property
    def columns(self) -> set[str]:
        """The columns of `units` on which the assignment depends."""
        named = [self.id or "id", *as_list(self.strata), self.clusters, self.assigned]
        used = [name for part in parsed([self.where], [self.model]) for name in part.names]
        return {name for name in (*named, *used) if name}

    @field_validator("factorial")
    @classmethod
    def _crossable(
        cls, factorial: dict[str, list[str]] | None, info: ValidationInfo
    ) -> dict[str, list[str]] | None:
        if factorial is None:
            return None
        if len(factorial) < 2 or not _distinct(factorial):
            raise InputError(
                "name two or more different treatments. For a single one, list its levels as"
                " `arms`."
            )
        taken = {_folded(name) for name in (*_RESULT_COLUMNS, info.data.get("id") or "id")}
        for name, levels in factorial.items():
            if _folded(name) in taken:
                raise InputError(
                    f"the results need the column `{name}` for something else. Rename that"
                    " treatment."
                )
            if len(levels) < 2 or not _distinct(levels):
                raise InputError(
                    f"`{name}` needs two or more levels, none of them empty or repeated."
                )
            if slashed := [level for level in levels if "/" in level]:
                raise InputError(
                    f"the level {slashed[0]!r} of `{name}` has a `/`, which divides the levels in"
                    " an arm's name. Write it without one."
                )
        size = math.prod(map(len, factorial.values()))
        limits.require_within(size, limits.ARMS, "arms", "Use fewer treatments or levels.")
        # In `assigned`, its units would be taken for unassigned, and be given other arms.
        if "n/a" in map(_folded, combinations(factorial)):
            raise InputError(
                "one arm would be called N/A, which is read as an empty cell. Rename one of those"
                " two levels."
            )
        return factorial

    @field_validator("arms")
    @classmethod
    def _from_factorial(
        cls, arms: list[str] | dict[str, float] | None, info: ValidationInfo
    ) -> list[str] | dict[str, float] | None:
        """Spell out a factorial's arms, so that nothing that assigns units needs to know of it."""
        if not (factorial := info.data.get("factorial")):
            return arms
        names = combinations(factorial)
        if arms is None:
            return names
        if isinstance(arms, list) or set(arms) != set(names):
            raise InputError(
                "beside `factorial`, `arms` can only give a relative size to each of"
                f" {listing(names, 12)}, as in `{{{names[0]}: 2, ...}}`. For equal sizes, remove"
                " it."
            )
        # Sorting them would change the seeded allocation of a study that already has these `arms`.
        if next(iter(arms)) != names[0]:
            raise InputError(f"put {names[0]} first, since it is the control of `factorial`.")
        return arms

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.block_sizes:
            self._fits_blocks()
        elif "model" not in self.model_fields_set:
            raise InputError("`model` is required. Write `model: 1` if there are no covariates.")
        self.at_most_one("treated", "treated_share")
        if self.arms is not None:
            self._fits_arms(self.arms)
        if self.strata is None:
            self.at_most_one("treated", "max_treated")
        if isinstance(self.treated, dict) and self.strata is None:
            raise InputError("counts by name in `treated` need `strata`.")
        if self.draws == 1:
            raise InputError("one draw randomizes nothing. Use hundreds of `draws`, or 0.")
        if self.draws and self.method != "auto":
            raise InputError("`draws` come from the default search. Use `method: auto`.")
        if self.keep_earlier and self.id is None:
            raise InputError("`keep_earlier` needs `id`, to know the units again.")
        return self

    def _fits_blocks(self) -> None:
        if not self.keep_earlier:
            raise InputError(
                "`block_sizes` goes with `keep_earlier: true`, for enrolment over time."
            )
        if given := self.changed(
            "draws", "treated", "max_treated", "aim", "min_probability", "method"
        ):
            raise InputError(
                f"give `block_sizes` or `{given[0]}`, not both. `treated_share` or `arms` set the"
                " blocks' shares."
            )

    def _fits_arms(self, arms: list[str] | dict[str, float]) -> None:
        if not 2 <= len(arms) <= limits.ARMS or not _distinct(arms):
            raise InputError(f"`arms` needs from 2 to {limits.ARMS} different names.")
        sizes = list(arms.values()) if isinstance(arms, dict) else [1.0] * len(arms)
        if 0 in sizes and not (self.keep_earlier and sizes[0] and sum(map(bool, sizes)) > 1):
            raise InputError(
                "`arms`: a size of 0 closes an arm of a trial under `keep_earlier`. The control and"
                " one other arm must stay open."
            )
        given = self.changed(*_TWO_ARM_KEYS)
        given += ["relaxations"] * bool(self.relaxations)
        given += ["aim: variation"] * (self.aim == "variation")
        if given and self.factorial:
            raise InputError(f"`{given[0]}` goes only with two arms, so not with `factorial`.")
        if given and len(arms) > 2:
            raise InputError(
                f"`{given[0]}` goes only with two arms. Remove it, or name two `arms`."
            )
        if isinstance(arms, dict) and not in_ratios(self):
            raise InputError(
                f"give sizes in `arms` or `{given[0]}`, not both. To use `{given[0]}`, list only"
                f" the names: `arms: [{', '.join(arms)}]`."
            )


def _folded(name: str) -> str:
    return " ".join(name.split()).casefold()


def _distinct(names: Iterable[str]) -> bool:
    """Whether none is empty, and they differ by more than case and spacing."""
    folded = list(map(_folded, names))
    return len(set(folded)) == len(folded) and "" not in folded


def combinations(factorial: Mapping[str, Iterable[object]]) -> list[str]:
    """The names of a factorial's arms: the control first, the last treatment varying fastest."""
    return ["/".join(map(str, levels)) for levels in itertools.product(*factorial.values())]


def in_ratios(spec: AssignSpec) -> bool:
    """Whether `arms` sets the arms' sizes. Beside a count or a share, it only names two arms."""
    return spec.arms is not None and all(getattr(spec, key) is None for key in _COUNT_KEYS)
