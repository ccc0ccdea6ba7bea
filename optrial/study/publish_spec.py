"""The `publish` section of a spec."""

import posixpath
from collections.abc import Collection, Mapping
from pathlib import PurePosixPath
from typing import Self

from pydantic import Field, model_validator

from optrial.errors import InputError, suggestion
from optrial.spec.base import (
    CONNECTION_SECONDS,
    ConnectionName,
    PathText,
    Seconds,
    Section,
    TableFile,
)

_RESULTS = {
    "design": (
        *("design", "run_sheet", "terms", "criteria", "aliases", "power", "power_curve", "prior"),
        *("fit", "residuals", "anova", "fit_summary", "best", "covariance_bounds"),
    ),
    "assign": ("assignment", "units", "balance", "draws"),
    "variance": ("effects", "participants", "survival", "exposures", "simulation"),
}
PART_OF_RESULT = {name: part for part, names in _RESULTS.items() for name in names}
"""The results that can be published, each with the part that makes it."""


class Publish(Section):
    """Results to write to a database or a folder after each run: all of them, or none."""

    connection: ConnectionName | None = None
    """The database or object store. Default: the spec's folder."""
    tables: dict[str, PathText] = Field(min_length=1)
    """For each result, such as `assignment` or `effects`, the table to write; or in a folder, the
    path of a .csv or .parquet file."""
    covariates: bool = False
    """Whether `assignment` also has the units' own columns."""
    time_limit: Seconds = CONNECTION_SECONDS
    """Seconds to write, with any retries."""

    @model_validator(mode="after")
    def _known_results(self) -> Self:
        for name, target in self.tables.items():
            if name not in PART_OF_RESULT:
                raise InputError(f"there is no result `{name}`. {suggestion(name, PART_OF_RESULT)}")
            if not target.strip() or not target.isprintable():
                raise InputError(f"give `{name}` the name of a table, or a path.")
        if len({posixpath.normpath(target).casefold() for target in self.tables.values()}) < len(
            self.tables
        ):
            raise InputError("two results would be written to the same place.")
        return self

    def require_parts(self, parts: Collection[str]) -> None:
        """Raise `InputError` for a result that none of the spec's `parts` makes."""
        for name in self.tables:
            if PART_OF_RESULT[name] not in parts:
                raise InputError(f"`publish`: the result `{name}` needs `{PART_OF_RESULT[name]}`.")

    def require_apart_from(self, sources: Mapping[str, TableFile]) -> None:
        """Raise `InputError` for a path that the next run would read as part of a pattern."""
        for key, source in sources.items():
            if source.connection != self.connection or "*" not in (source.path or ""):
                continue
            pattern = posixpath.normpath(str(source.path))
            for target in self.tables.values():
                if PurePosixPath("/", posixpath.normpath(target)).match(f"/{pattern}"):
                    raise InputError(f"`publish`: {target} would be read as part of `{key}`.")
