"""Loading a spec from a file or a mapping, and overriding its settings."""

import copy
import itertools
import json
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from optrial import limits
from optrial.errors import InputError, without_addresses
from optrial.spec.plain_yaml import KeyPath, parse_yaml
from optrial.spec.validation import validate
from optrial.study.spec import Study
from optrial.text import decode, read_file


@dataclass(frozen=True)
class Spec:
    """A spec as it was loaded: its raw data, and where it came from.

    Paths in the data are relative to `folder`. `source` names it in messages, and `lines` has the
    line of each key.
    """

    data: dict[str, Any]
    folder: Path
    source: str = "spec"
    lines: dict[KeyPath, int] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    what_if: bool = False
    """Whether keys were changed for this run alone. It then reads the ledger but adds nothing."""
    file: str | None = None
    """The name of its file, if it has one."""
    swept_from: str | None = None
    """For one combination of a sweep, the name of the study."""

    @cached_property
    def study(self) -> Study:
        """The validated settings. A mistake in them raises `InputError` on first use."""
        return validate(Study, self.data, self.source, self.lines)

    @property
    def name(self) -> str:
        """The run's name: the spec's `name`, or else the stem of its file."""
        return str(self.data.get("name") or Path(self.source).stem)

    @property
    def study_name(self) -> str:
        """The name of the study, which all combinations of a sweep share."""
        return self.swept_from or self.name

    def changed(self, changes: Mapping[str, Any]) -> "Spec":
        """Return a copy with new values for dotted keys like `design.runs`. None removes a key."""
        data = copy.deepcopy(self.data)
        lines = dict(self.lines)
        for key, value in changes.items():
            path = tuple(key.split("."))
            _put(data, path, _plain(value))
            lines = {place: line for place, line in lines.items() if place[: len(path)] != path}
            lines[path] = 0
        return replace(self, data=data, lines=lines, what_if=self.what_if or bool(changes))

    def combinations(self) -> list[dict[str, Any]]:
        """List the settings of each run of the sweep. Without a sweep there is one, empty."""
        sweep = self.study.sweep
        return [
            dict(zip(sweep, values, strict=True)) for values in itertools.product(*sweep.values())
        ]


def combination_name(study: str, number: int | str) -> str:
    """Name one run of a sweep. The study's name is cut to keep within the limit on `name`."""
    return f"{study[:190]} {number}"


def is_combination_of(name: str, studies: Iterable[str]) -> bool:
    """Whether `name` is that of a run in a sweep of one of these studies."""
    number = name.rpartition(" ")[2]
    return number.isdigit() and any(name == combination_name(study, number) for study in studies)


def load_spec(path: Path) -> Spec:
    """Read a YAML spec. Its settings are validated when `Spec.study` is first used."""
    text, encoding, guessed = decode(read_file(path, limits.SPEC_BYTES), path.name)
    data, lines = parse_yaml(text.replace("\xa0", " "), path.name)  # as pasted from a web page
    if not isinstance(data, dict):
        raise InputError(f"{path.name} must be a mapping with `design`, `assign` or `variance`.")
    warning = (
        f"{path.name} is not Unicode, and was read as {encoding}. Save it as UTF-8 if names look"
        " wrong."
    )
    return Spec(
        data=data,
        folder=path.resolve().parent,
        source=path.name,
        lines=lines,
        warnings=(warning,) if guessed else (),
        file=path.name,
    )


def spec_from_mapping(data: Mapping[str, Any]) -> Spec:
    """Make a spec from a Python mapping. Its paths are relative to the working folder."""
    return Spec(_plain(dict(data)), Path.cwd())


def _plain(data: Any) -> Any:
    """Copy the data as plain JSON values: paths become text, and NumPy's numbers Python's."""

    def convert(value: Any) -> Any:
        return value.tolist() if hasattr(value, "tolist") else os.fspath(value)

    try:
        return json.loads(json.dumps(data, default=convert, allow_nan=False))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"A spec holds only text, finite numbers, lists and mappings: {error}."
        ) from None


def parse_changes(settings: Iterable[str]) -> dict[str, Any]:
    """Parse settings like `design.runs=8` into a mapping. Each value is read as YAML."""
    changes = {}
    for setting in settings:
        key, equals, value = setting.partition("=")
        if not equals or not key.strip() or "://" in key:
            shown = without_addresses(setting)
            raise InputError(f"Cannot set `{shown}`. Write KEY=VALUE, as in design.runs=8.")
        changes[key.strip()] = parse_yaml(value, f"the value of {key}", (key.strip(),))[0]
    return changes


def _put(data: Any, path: KeyPath, value: Any) -> None:
    for depth, step in enumerate(path):
        last = depth == len(path) - 1
        if isinstance(data, list) and step.isdecimal() and int(step) < len(data):
            data[int(step)] = value if last else data[int(step)]
            data = data[int(step)]
        elif not isinstance(data, dict):
            raise InputError(
                f"Cannot set `{'.'.join(path)}`: `{'.'.join(path[:depth])}` has no `{step}`."
            )
        elif last and value is None:
            data.pop(step, None)
        elif last:
            data[step] = value
        else:
            data = data.setdefault(step, {})
