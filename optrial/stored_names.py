"""The names under which dataclasses and their fields are stored.

Stores and ledgers hold these names, so they never change. A class or field that is renamed in the
code declares its stored name with `stored_as`, and is then written and read as before.
"""

from collections.abc import Callable
from typing import TypeVar

Class = TypeVar("Class", bound=type)

STORED_APART = {"stored_apart": True}
"""The metadata of a field that is not written with its dataclass. It must have a default."""

_CLASS_NAMES: dict[type, str] = {}
_FIELD_NAMES: dict[type, dict[str, str]] = {}


def stored_as(name: str | None = None, /, **fields: str) -> Callable[[Class], Class]:
    """Declare the stored name of a dataclass, or of some of its fields, or both.

    With `@stored_as("Tape", steps="operations")` the class is stored as `Tape`, and its field
    `steps` as `operations`. A subclass inherits the fields' names but not the class's.
    """

    def declare(kind: Class) -> Class:
        if name is not None:
            _CLASS_NAMES[kind] = name
        _FIELD_NAMES[kind] = fields
        return kind

    return declare


def stored_class_name(kind: type) -> str:
    """The name under which instances of `kind` are stored."""
    return _CLASS_NAMES.get(kind, kind.__name__)


def stored_field_names(kind: type) -> dict[str, str]:
    """The stored name of each field of `kind` that has another name in the code."""
    names: dict[str, str] = {}
    for ancestor in reversed(kind.__mro__):
        names |= _FIELD_NAMES.get(ancestor, {})
    return names
