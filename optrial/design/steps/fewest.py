"""The fewest runs that give every effect some power."""

from types import SimpleNamespace
from typing import cast

import pandas as pd

from optrial.design.spec import DesignSpec
from optrial.design.steps.power import powers
from optrial.design.steps.prepare import prepare_design
from optrial.design.steps.runs import design_runs
from optrial.design.steps.search import find_start, place, search
from optrial.errors import InputError, NoSolutionError
from optrial.runtime.monitor import Monitor
from optrial.tables.table import Table

_TRIALS, _BELOW = 15, 4
"""About how many sizes share the time; and how many below the least are tried too, since a
design's power need not rise with every run."""


def fewest_runs(
    monitor: Monitor,
    spec: DesignSpec,
    table: Table | None,
    done: Table | None,
    seconds: float,
    seed: int,
) -> tuple[int, pd.DataFrame]:
    """By doubling and halving. Returns them, and the least power at each size that was tried."""
    assert spec.power is not None
    whole = prepare_design(spec, table, done, False, lambda warning: None)
    tried: dict[int, float] = {}
    settings = {
        "time_limit": seconds / _TRIALS,
        "method": "auto",
        "solver": "auto",
        "formulation": "",
        "write_mps": False,
    }

    def enough(runs: int) -> bool:
        if runs not in tried:
            tried[runs] = _least_power(
                monitor,
                cast(DesignSpec, SimpleNamespace(**vars(spec) | settings | {"runs": runs})),
                table,
                done,
                seed,
            )
        return tried[runs] >= (spec.power or 0)

    responses = len(whole.labels.regression.means) if whole.labels.regression else 1
    floor = max(
        -(-whole.problem.parameters // max(responses, 1)),
        len(whole.problem.fixed),
        (spec.blocks.count or 1) if spec.blocks else 1,
    )
    low, high = floor - 1, min(floor, spec.runs)
    while not enough(high) and high < spec.runs:
        low, high = high, min(2 * high, spec.runs)
    if enough(high):
        while high - low > 1:
            low, high = (low, middle) if enough(middle := (low + high) // 2) else (middle, high)
    while smaller := [runs for runs in range(max(floor, high - _BELOW), high) if enough(runs)]:
        high = smaller[0]
    return high, pd.DataFrame(sorted(tried.items()), columns=["runs", "least_power"])


def _least_power(
    monitor: Monitor, spec: DesignSpec, table: Table | None, done: Table | None, seed: int
) -> float:
    """NaN if there is no design of this size, or it leaves some effect without a test."""
    clock = Monitor(stop=monitor.stop, announce=monitor.announce)
    assert spec.time_limit is not None
    try:
        setup = prepare_design(spec, table, done, False, clock.warn)
        if setup.layout:
            runs = design_runs(
                setup, place(clock, spec, setup.layout, setup.interactions, False, seed)
            )
        else:
            start = find_start(clock, setup.problem, False, spec.time_limit, seed)
            solution = search(
                clock,
                spec,
                setup.problem,
                start,
                None,
                clock.seconds,
                seed,
                False,
                setup.interactions,
            )[0]
            runs = design_runs(setup, solution)
    except (InputError, NoSolutionError):
        return float("nan")
    least = powers(setup, runs, spec.effect_size, spec.alpha, spec.family == "gaussian").least
    return float("nan") if least is None else least
