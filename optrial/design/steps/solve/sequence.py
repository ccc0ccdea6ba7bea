"""The order in which a design is solved, for the flow and the Python function alike.

A cached run follows it too, so it loads no solver.
"""

from collections.abc import Callable
from typing import TypeVar

from optrial.design.spec import DesignSpec

Start = TypeVar("Start")
Bounds = TypeVar("Bounds")
Design = TypeVar("Design")


def solve_in_order(
    spec: DesignSpec,
    by_points: bool,
    *,
    find_start: Callable[[bool], Start],
    bound_covariance: Callable[[Start], Bounds],
    search: Callable[[Start | None, Bounds | None], Design],
    refutation: Callable[[Start], Design | None] = lambda start: None,
) -> tuple[Start | None, Design, Bounds | None]:
    """The start, the design and the covariance bounds, from steps that share `time_limit`.

    The caller gives the steps, as cached stages or as plain calls. `find_start` is told whether its
    design must be feasible. Where a start cannot raise its proof that there is no design,
    `refutation` gives what stands in for the design.
    """
    if by_points:  # these engines make their own start
        return None, search(None, None), None
    start = find_start(spec.bounds_covariance)
    if (refuted := refutation(start)) is not None:
        return None, refuted, None
    bounds = bound_covariance(start) if spec.bounds_covariance else None
    return start, search(start, bounds if spec.method == "milp" else None), bounds
