"""The versions of the libraries behind a result."""

import platform
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version

_PACKAGES = (
    *("optrial", "numpy", "scipy", "numba", "pandas", "pyarrow", "formulaic"),
    *("cvxpy", "ortools", "highspy", "scs", "clarabel", "mosek"),
)


@cache
def installed_versions() -> dict[str, str]:
    """Return the versions of Python and of the numerical packages that are installed."""
    found = {"python": platform.python_version()}
    for name in _PACKAGES:
        with suppress(PackageNotFoundError):
            found[name] = version(name)
    return found


def merged_versions(stages: Iterable[Mapping[str, str]]) -> dict[str, str]:
    """Merge the stages' versions. Where they differ all are listed, as in "2.1.0, 2.3.1"."""
    found: dict[str, dict[str, None]] = {}
    for versions in stages:
        for name, number in versions.items():
            found.setdefault(name, {})[number] = None
    return {name: ", ".join(numbers) for name, numbers in found.items()}
