"""The largest problem sizes that are accepted, and the numerical tolerances."""

from optrial.errors import InputError

CANDIDATES = 5_000_000
PARAMETERS = 500
MODEL_CELLS = 200_000_000
RUNS = 100_000
BLOCKS = 1_000
UNITS = 2_000_000
DRAWS = 1_000_000
DRAW_CELLS = 200_000_000
VARIANCE_OUTCOMES = 12_000
VARIANCE_GROUP = 5_000
NETWORK_PAIRS = 20_000_000
ARMS = 100
SUBGROUPS = 200
MIP_VARIABLES = 2_000_000
FILE_BYTES = 1_000_000_000
PATTERN_FILES = 10_000
TABLE_COLUMNS = 20_000
SWEEP = 1_000
REPLAYED_NODES = 100_000
"""A run replays a proof of up to so many nodes. `verify` replays any that was kept."""
EXPRESSION_CHARACTERS = 10_000
SPEC_BYTES = 1_000_000
SPEC_DEPTH = 20
SPEC_NODES = 100_000

OPTIMAL_GAP = 1e-6
"""Designs and assignments are `optimal` at or below this gap."""
VARIANCE_GAP = 1e-4
"""Variance bounds are `optimal` at or below this relative gap."""
ADMISSIBLE_SHARE = 1e-4
"""A bound is admissible when at most this share of its slack's trace can be removed."""
FEASIBLE = 1e-9
"""The relative amount by which a design may exceed a constraint."""
ROUNDING = 2.0**-52
"""The relative error of one operation in double precision, at most."""


def require_within(count: float, limit: int, what: str, advice: str) -> None:
    """Raise `InputError` if `count` exceeds `limit`.

    `what` is the plural noun for the count, and `advice` says what to do instead.
    """
    if count > limit:
        shown = f"{count:,.0f}" if count < 10**18 else "more than 10^18"
        raise InputError(f"Too large: {shown} {what}, and the limit is {limit:,}. {advice}")


def require_room_for_draws(draws: int, units: int) -> None:
    """Refuses a table of draws that would be too large."""
    require_within(draws * units, DRAW_CELLS, "draws × units", "Use fewer draws.")
