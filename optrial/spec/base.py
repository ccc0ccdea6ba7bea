"""The base class of the spec's sections, and the settings that several sections have."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    model_validator,
)

from optrial.errors import ADDRESS, InputError, suggestion
from optrial.formulas.expression import parse_expression
from optrial.formulas.formula import parse_formula
from optrial.spec.sql import require_one_select


class UnknownKeyError(InputError):
    """A section has a key that does not exist."""

    key = ""


class Section(BaseModel):
    """A mapping in a spec. It is immutable, and suggests a correction for an unknown key."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        coerce_numbers_to_str=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, dict) else ():
            if key not in cls.model_fields:
                error = UnknownKeyError(f"unknown key. {suggestion(str(key), cls.model_fields)}")
                error.key = str(key)
                raise error
        return given

    def changed(self, *names: str) -> list[str]:
        """Those of these keys whose values differ from their defaults."""
        fields = type(self).model_fields
        return [name for name in names if getattr(self, name) != fields[name].default]

    def at_most_one(self, *names: str) -> None:
        """Raise `InputError` if more than one of these keys is given."""
        given = [name for name in names if getattr(self, name) is not None]
        if len(given) > 1:
            raise InputError(f"give `{given[0]}` or `{given[1]}`, not both.")

    def needs(self, name: str, wanted: bool, condition: str) -> None:
        """Require a key to be given if `wanted`, and absent otherwise. `condition` says when."""
        if wanted != (getattr(self, name) is not None):
            raise InputError(
                f"`{name}` {'is required' if wanted else 'goes only'} with {condition}."
            )


def _expression(text: str) -> str:
    parse_expression(text)
    return text


def _formula(text: str) -> str:
    parse_formula(text)
    return text


ExpressionText = Annotated[str, AfterValidator(_expression)]
FormulaText = Annotated[str, AfterValidator(_formula)]
MipSolver = Literal["auto", "scip", "highs", "mosek"]
Columns = Annotated[
    str | Annotated[list[str], Field(min_length=1)], Field(union_mode="left_to_right")
]
Seconds = Annotated[float, Field(gt=0)]


class Planning(Section):
    """The guesses behind the forecast of what a design can detect."""

    explained: list[Annotated[float, Field(ge=0, lt=1)]] = Field(
        default=[0.25, 0.5, 0.75], min_length=1
    )
    """Shares of the outcome's variance that the covariates, or else the blocks, may explain."""
    power: float = Field(default=0.8, ge=0.5, lt=1)
    """The chance with which the smallest detectable effect is detected."""
    intraclass: float = Field(default=0.1, ge=0, le=1)
    """The share of the unexplained variance that the units of a cluster have in common."""


class Reading(Section):
    """How to read a table. Everything is detected unless it is given."""

    sheet: str | None = None
    """The workbook's sheet, by name."""
    encoding: str | None = None
    """For example `cp1252`."""
    separator: Literal[",", ";", "tab", "|", "space"] | None = None
    """What divides the cells."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark."""
    header_row: int | None = Field(default=None, ge=1)
    """The line that holds the column names, from 1."""
    units_row: bool | None = None
    """Whether the row under the header holds units of measurement, and is not data."""
    skip_footer: int | None = Field(default=None, ge=0)
    """How many rows at the end are not data."""
    day_first: bool | None = None
    """Whether 01/02/2024 is the first of February."""
    types: dict[str, Literal["number", "category", "date"]] = Field(default_factory=dict)
    """The type of a column, by name. With `category`, only empty cells are missing."""


def require_no_address(text: str) -> str:
    """Refuse a URL, without repeating it: it may hold a password."""
    if ADDRESS.search(text):
        raise InputError(
            "a spec never holds an address. Put it in an environment variable such as"
            " OPTRIAL_CONNECTION_CLINIC, and write `connection: clinic`."
        )
    return text


def require_connection_name(name: str) -> str:
    """Refuse anything but a plain word, without repeating it."""
    if not re.fullmatch(r"[A-Za-z0-9_-]{1,60}", require_no_address(name)):
        raise InputError("a connection's name has only letters, digits, `_` and `-`.")
    return name


ConnectionName = Annotated[str, AfterValidator(require_connection_name)]
PathText = Annotated[str, AfterValidator(require_no_address)]
CONNECTION_SECONDS = 300.0


class TableFile(Reading):
    """A table: its path alone, or a mapping with `path` or `query`, and any of these settings."""

    path: PathText | None = None
    """Relative to the spec, or to the folder of `connection`. A pattern such as `sites/*.csv`
    stacks the files that match."""
    connection: ConnectionName | None = None
    """The database or object store. The address of `clinic` is in the environment variable
    `OPTRIAL_CONNECTION_CLINIC`."""
    query: str | None = None
    """In place of `path`: one SQL statement that only reads."""
    time_limit: Seconds = CONNECTION_SECONDS
    """Seconds to read from `connection`, with any retries."""

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        self.at_most_one("path", "query")
        if self.path is None and self.query is None:
            raise InputError("give `path`, or `connection` and `query`.")
        if self.query is not None:
            self.needs("connection", True, "`query`")
            require_one_select(self.query)
        return self

    @property
    def reading(self) -> Reading:
        """The settings that say how to read it, without those that say where it is."""
        return Reading.model_validate(self.model_dump(include=set(Reading.model_fields)))


Source = Annotated[
    TableFile,
    BeforeValidator(
        lambda given: {"path": given} if isinstance(given, str) else given,
        json_schema_input_type=TableFile | str,
    ),
]


def as_list(given: str | list[str] | None) -> list[str]:
    """Return as a list the value of a key that takes one name or several."""
    return [given] if isinstance(given, str) else list(given or ())
