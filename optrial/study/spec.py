"""The model of a whole spec, and the checks that span its sections."""

import math
from collections.abc import Iterator
from typing import Any, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import Field, field_validator, model_validator

from optrial import limits
from optrial.assign.spec import AssignSpec
from optrial.design.spec import DesignSpec
from optrial.errors import InputError
from optrial.spec.base import Section, TableFile, require_connection_name, require_no_address
from optrial.study.publish_spec import Publish
from optrial.variance.spec import VarianceSpec
from optrial.variance.wording import not_randomized

SECTIONS: dict[str, type[Section]] = {
    "design": DesignSpec,
    "assign": AssignSpec,
    "variance": VarianceSpec,
}


class Schedule(Section):
    """When `optrial serve` runs the spec."""

    cron: str | None = None
    """A cron expression."""
    interval: float | None = Field(default=None, ge=1, le=1e9)
    """Seconds between runs, instead of `cron`. With `on_change`: seconds between looks at the
    inputs, by default 60 if any is on a connection, and otherwise 2."""
    on_change: bool = False
    """Runs when the spec or an input has changed, and has then stayed the same for 5 seconds."""
    timezone: str = "UTC"
    """An IANA name such as Europe/Berlin."""

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise InputError(
                f"{name!r} is not a time zone. Use a name like Europe/Berlin."
            ) from None
        return name

    @model_validator(mode="after")
    def _one_rule(self) -> Self:
        if not self.on_change:
            self.at_most_one("cron", "interval")
            if self.cron is None and self.interval is None:
                raise InputError("give `cron`, `interval` or `on_change: true`.")
        return self

    @property
    def timetable(self) -> dict[str, Any] | None:
        """The settings that start runs by the clock, or None if only a change starts one."""
        interval = None if self.on_change else self.interval
        if self.cron is None and interval is None:
            return None
        return {"cron": self.cron, "interval": interval, "timezone": self.timezone}


class Pins(Section):
    """Parts taken as they are from earlier runs, whatever the code or the data do later."""

    design: str | None = None
    """The id of the run whose design to keep."""
    assign: str | None = None
    """The id of the run whose units, assignment and draws to keep."""


class Study(Section):
    """An optrial spec. Its parts run in the order design, assign, variance."""

    name: str | None = Field(default=None, min_length=1, max_length=200)
    """Default: the file's stem."""
    seed: int = Field(default=0, ge=0)
    """Fixes everything that is random. Without it, who is treated also depends on the study's name
    and units."""
    schedule: Schedule | None = None
    """Used by `optrial serve`."""
    sweep: dict[str, list[Any]] = Field(default_factory=dict)
    """Values for keys like `design.runs`. There is one run for each combination."""
    pin: Pins = Pins()
    """Earlier runs to take parts from."""
    design: DesignSpec | None = None
    """Which runs to make, or whom to enrol."""
    assign: AssignSpec | None = None
    """Whom to treat."""
    variance: VarianceSpec | None = None
    """How uncertain the estimated effect is."""
    publish: Publish | None = None
    """Where else to write results."""

    @property
    def sources(self) -> dict[str, TableFile]:
        """Every table that the spec names, by its dotted key."""
        return dict(_sources(self, ""))

    @property
    def analysis(self) -> VarianceSpec | None:
        """The `variance` section, with `id` and `planning` from `assign` if it analyses that
        assignment."""
        variance = self.variance
        assign = self.assign
        if not variance or not assign or variance.randomization:
            return variance
        guesses = variance if "planning" in variance.model_fields_set else assign
        taken = {"id": variance.id or assign.id, "planning": guesses.planning}
        return variance.model_copy(update=taken)

    @model_validator(mode="after")
    def _parts_fit(self) -> Self:
        design = self.design
        assign = self.assign
        variance = self.variance
        if not (design or assign or variance or self.pin.design or self.pin.assign):
            raise InputError("the spec needs at least one of `design`, `assign` and `variance`.")
        if design and design.factors is None and design.candidates is None:
            raise InputError("`design` needs `factors` or `candidates`.")
        if assign and assign.units is None and not (design or self.pin.design or self.pin.assign):
            raise InputError("`assign` needs `units`, or a `design` to take them from.")
        if variance:
            self._variance_has_inputs(variance)
        if self.publish:
            parts = [part for part in SECTIONS if getattr(self, part) or getattr(self.pin, part, 0)]
            self.publish.require_parts(parts)
            self.publish.require_apart_from(self.sources)
        _refuse_addresses("sweep", self.sweep)
        if not all(self.sweep.values()):
            raise InputError("each key of `sweep` needs at least one value.")
        if barred := [
            key for key in self.sweep if key.split(".")[0] in ("name", "schedule", "sweep")
        ]:
            raise InputError(f"`sweep` cannot vary `{barred[0]}`.")
        size = math.prod(map(len, self.sweep.values()))
        limits.require_within(size, limits.SWEEP, "combinations in `sweep`", "Vary fewer values.")
        return self

    def _variance_has_inputs(self, variance: VarianceSpec) -> None:
        assigned = self.assign or self.pin.assign
        randomized = self.assign and (self.assign.draws or self.assign.block_sizes)
        if variance.units is None and not assigned:
            raise InputError("`variance` needs `units`, or an `assign` to take them from.")
        if self.assign and not self.pin.assign and not randomized and not variance.units:
            raise InputError(not_randomized(self.assign.model_dump()))
        if variance.randomization is None and not (self.pin.assign or randomized):
            raise InputError(
                "`variance` needs `randomization`, or an `assign` with `draws` above 0."
            )
        if variance.where and not variance.randomization:
            raise InputError(
                "`variance.where` goes with `variance.randomization`. The units of `assign` were"
                " all in the experiment: use `assign.where`, or `variance.by` for subgroups."
            )
        if variance.randomization and variance.units is None:
            raise InputError(
                "the units of `assign` are randomized by its draws. Remove"
                " `variance.randomization`, or give `variance.units`."
            )
        if variance.randomization and variance.randomization.kind == "draws":
            variance.randomization.needs("file", True, "`kind: draws`")
        variance.needs("bound_file", variance.bound == "file", "`bound: file`")


def _sources(section: Section, prefix: str) -> Iterator[tuple[str, TableFile]]:
    for key, value in section:
        if isinstance(value, TableFile):
            yield prefix + key, value
        elif isinstance(value, Section):
            yield from _sources(value, f"{prefix}{key}.")


_PLACES = {"path", "units", "candidates", "fixed_runs", "network", "outcomes", "file"}
_PLACES |= {"bound_file", "target_file", "publish"}


def _refuse_addresses(key: str, value: Any) -> None:
    """Check a sweep's values now, since it is stored before its combinations are validated."""
    if isinstance(value, dict):
        for inner, item in value.items():
            _refuse_addresses(str(inner).rpartition(".")[2], item)
    elif isinstance(value, list):
        for item in value:
            _refuse_addresses(key, item)
    elif isinstance(value, str) and key == "connection":
        require_connection_name(value)
    elif isinstance(value, str) and key in _PLACES:
        require_no_address(value)
