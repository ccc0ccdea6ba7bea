"""Every stage, found in the modules of this package. All lists of stages come from here."""

import pkgutil
from functools import cache
from importlib import import_module
from typing import Any

from optrial import tasks
from optrial.tasks.stage import Stage


@cache
def all_stages() -> list[Stage[Any]]:
    """Import every module of `tasks`, and return the stages that they declare."""
    names = [found.name for found in pkgutil.walk_packages(tasks.__path__, f"{tasks.__name__}.")]
    values = [value for name in names for value in vars(import_module(name)).values()]
    return list(dict.fromkeys(value for value in values if isinstance(value, Stage)))


def stage_named(name: str) -> Stage[Any] | None:
    """Look up a stage. Returns None for one that only another release has."""
    return next((stage for stage in all_stages() if stage.name == name), None)
