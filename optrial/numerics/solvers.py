"""Choosing a third-party solver. MOSEK is used only when it is installed and licensed."""

import warnings
from functools import cache
from typing import Any

from optrial.errors import InputError, OptrialError


@cache
def mosek_obstacle() -> str | None:
    """Say why MOSEK cannot run, or return None if it can."""
    try:
        import mosek
    except ImportError:
        return "it is not installed. Install optrial with its `mosek` extra and a licence"
    try:
        with mosek.Env() as environment:
            environment.checkoutlicense(mosek.feature.pts)
    except mosek.Error:
        return "no licence was found. Put one in ~/mosek/mosek.lic or set MOSEKLM_LICENSE_FILE"
    return None


def mosek_failure(error: Exception) -> OptrialError:
    """Word an error of MOSEK's for the user. Its licence may have expired or be in use."""
    return OptrialError(
        f"MOSEK failed: {str(error).rstrip('.')}. Mend that, or name a free `solver`."
    )


def choose_solver(wanted: str, free: str) -> str:
    """Resolve `auto` to MOSEK or the `free` solver, and refuse a MOSEK that cannot run."""
    if wanted == "auto":
        return free if mosek_obstacle() else "mosek"
    if wanted == "mosek" and (obstacle := mosek_obstacle()):
        raise InputError(f"`solver: mosek` cannot run: {obstacle}, or use `solver: auto`.")
    return wanted


def keyed_solver(wanted: str, used: bool) -> str:
    """Name the mixed-integer solver for a cache key: the one that will run, or else `auto`."""
    return choose_solver(wanted, "scip") if used else "auto"


def solve_convex(program: Any, solver: str, seconds: float) -> bool:
    """Solve a CVXPY problem; False if that gave no solution. Callers certify what they use."""
    import cvxpy

    seconds = min(max(seconds, 0.1), 1e7)
    options: dict[str, dict[str, Any]] = {
        "scs": {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iters": 200_000, "time_limit_secs": seconds},
        "clarabel": {"time_limit": seconds},
        "mosek": {"mosek_params": {"MSK_DPAR_OPTIMIZER_MAX_TIME": seconds}},
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Solution may be inaccurate")
        try:
            program.solve(solver=solver.upper(), **options[solver])
        except cvxpy.SolverError:
            return False
        except Exception as error:
            if type(error).__module__.startswith("mosek"):
                raise mosek_failure(error) from None
            raise
    return program.status in (cvxpy.OPTIMAL, cvxpy.OPTIMAL_INACCURATE, cvxpy.USER_LIMIT)
