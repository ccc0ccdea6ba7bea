"""Exact optimal designs, optimal treatment assignment and optimized variance bounds."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from optrial.errors import CheckError, InfeasibleError, InputError, NoSolutionError, OptrialError

if TYPE_CHECKING:
    from optrial.assign.api import Assignment, partition
    from optrial.delivery.result import RunResult
    from optrial.design.api import Design, optimal_design
    from optrial.design.fit_api import Analysis, fit_runs
    from optrial.launch import run
    from optrial.variance.answers import Admissibility, Effect, VarianceBound
    from optrial.variance.api import check_admissibility, estimate_effect, variance_bound

__version__ = "0.1.0"

__all__ = [
    "Admissibility",
    "Analysis",
    "Assignment",
    "CheckError",
    "Design",
    "Effect",
    "InfeasibleError",
    "InputError",
    "NoSolutionError",
    "OptrialError",
    "RunResult",
    "VarianceBound",
    "check_admissibility",
    "estimate_effect",
    "fit_runs",
    "optimal_design",
    "partition",
    "run",
    "variance_bound",
]

# Loaded on first use, so that importing the package does not import the solvers.
_HOMES = {
    "Assignment": "assign.api",
    "partition": "assign.api",
    "Design": "design.api",
    "optimal_design": "design.api",
    "Analysis": "design.fit_api",
    "fit_runs": "design.fit_api",
    "RunResult": "delivery.result",
    "run": "launch",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'optrial' has no attribute {name!r}")
    return getattr(import_module(f"optrial.{_HOMES.get(name, 'variance.api')}"), name)
