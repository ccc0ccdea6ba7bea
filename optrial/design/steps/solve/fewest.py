"""The fewest runs that give every effect some power.

Power need not rise with the runs. A budget makes a large design impossible, or fills it with cheap
runs, and an exact total may allow only every other size. So a size without a design says nothing
about the others.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from types import SimpleNamespace
from typing import cast

import numpy as np
import pandas as pd
import scipy.optimize

from optrial.design.spec import DesignSpec
from optrial.design.steps.build.estimability import TooManyRunsError
from optrial.design.steps.build.prepare import prepare_design
from optrial.design.steps.build.setup import DesignSetup
from optrial.design.steps.describe.power import powers
from optrial.design.steps.describe.runs import design_runs
from optrial.design.steps.solve.search import solve_in_memory
from optrial.errors import InfeasibleError, InputError, NoSolutionError, quiet
from optrial.runtime.in_memory import Steps
from optrial.runtime.monitor import Monitor
from optrial.tables.table import Table

_TRIALS = 15
"""About how many sizes share the time."""
_BELOW = 4
"""How many possible sizes below the least are tried too."""
_MOST_EXTRA = 40
"""The most sizes that are tried between the doubled ones, or passed over as impossible."""


def fewest_runs(
    monitor: Monitor,
    spec: DesignSpec,
    table: Table | None,
    done: Table | None,
    seconds: float,
    seed: int,
) -> tuple[int, pd.DataFrame]:
    """The fewest runs with `spec.power`, and the least power at each size that was tried.

    If no size has that power, it is the most runs allowed; under constraints, the size with the
    most power.
    """
    assert spec.power is not None

    def prepare(sized: DesignSpec) -> DesignSetup:
        reduce_at = spec.alpha if spec.plan_for == "reduced" else None
        return prepare_design(sized, table, done, False, quiet, reduce_at)

    sizes = _Sizes(monitor, spec, prepare, seconds / _TRIALS, seed)
    least, most = sizes.limits()
    constrained = bool(
        spec.constraints
        or spec.limits
        or spec.covariance_constraints
        or spec.max_abs_covariance is not None
    )
    runs = least
    while not sizes.enough(runs) and runs < most:
        runs = min(2 * runs, most)
    clock = Monitor(seconds, monitor.stop)
    for _ in range(_MOST_EXTRA if constrained else 0):
        if sizes.sufficient or clock.expired or (between := sizes.next_between()) is None:
            break
        sizes.enough(between)
    if sizes.sufficient:
        runs = _halved(sizes, least)
    elif constrained:
        runs = sizes.strongest(least, most)
    curve = sorted(
        (size, math.nan if power is None else power) for size, power in sizes.tried.items()
    )
    return runs, pd.DataFrame(curve, columns=["runs", "least_power"])


def _halved(sizes: "_Sizes", least: int) -> int:
    """Bisect from a size that is enough down to the fewest runs that are."""
    high = min(sizes.sufficient)
    low = max((runs for runs in sizes.tried if runs < high), default=high - 1)
    while high - low > 1:
        middle = (low + high) // 2
        if sizes.enough(middle):
            high = middle
        else:
            low = middle
    possible = 0
    runs = high - 1
    while runs >= max(least, high - _MOST_EXTRA) and possible < _BELOW:
        if sizes.enough(runs):
            high = runs
            possible = 0
        elif runs not in sizes.impossible:
            possible += 1
        runs -= 1
    return high


class _Sizes:
    """The least power of the design at each size that has been tried."""

    def __init__(
        self,
        monitor: Monitor,
        spec: DesignSpec,
        prepare: Callable[[DesignSpec], DesignSetup],
        seconds: float,
        seed: int,
    ) -> None:
        self.monitor = monitor
        self.spec = spec
        self.seconds = seconds
        self.seed = seed
        self.prepare = prepare
        self.tried: dict[int, float | None] = {}
        """None if no design was found, and NaN if the design leaves some effect without a test."""
        self.impossible: set[int] = set()
        """The sizes that are proven to have no design."""

    @property
    def sufficient(self) -> list[int]:
        wanted = self.spec.power or 0.0
        return [runs for runs, power in self.tried.items() if (power or 0.0) >= wanted]

    def enough(self, runs: int) -> bool:
        if runs not in self.tried:
            try:
                self.tried[runs] = self._least_power(runs)
            except (InputError, NoSolutionError) as error:
                self.tried[runs] = None
                if isinstance(error, InputError | InfeasibleError):
                    self.impossible.add(runs)
        return runs in self.sufficient

    def limits(self) -> tuple[int, int]:
        """The fewest and the most runs that the model, the candidates and the constraints allow."""
        most = self.spec.runs
        try:
            whole = self.prepare(self._sized(most))
        except TooManyRunsError as error:
            most = error.most
            whole = self.prepare(self._sized(most))
        least = max(
            -(-whole.problem.parameters // whole.labels.responses_per_run),
            len(whole.problem.fixed),
            (self.spec.blocks.count or 1) if self.spec.blocks else 1,
        )
        fewest, largest = _divisible_totals(whole)
        if max(least, fewest) > min(most, largest):  # the searches will say why
            return min(least, most), most
        return max(least, fewest), min(most, largest)

    def next_between(self) -> int | None:
        """An untried size: beside the one with the most power, or else in the widest gap."""
        gaps = [pair for pair in pairwise(sorted(self.tried)) if pair[1] - pair[0] > 1]
        beside = [pair for pair in gaps if self._best() in pair]
        widest = max(beside or gaps, key=lambda pair: pair[1] / pair[0], default=None)
        return None if widest is None else sum(widest) // 2

    def strongest(self, least: int, most: int) -> int:
        """The size with the most power, for when none has enough."""
        if (best := self._best()) is not None:
            return best
        fewest, largest = _divisible_totals(self.prepare(self._sized(most)))
        if self.impossible.issuperset(range(max(least, fewest), min(most, largest) + 1)):
            return most  # whose search will give the proof
        raise NoSolutionError(
            f"No design that meets the constraints was found at any of {len(self.tried)} sizes from"
            f" {least} to {most} runs, though one may exist. Raise `time_limit`, or loosen a"
            " constraint."
        )

    def _best(self) -> int | None:
        """The size with the most power, among those that have a design."""
        found = [
            (np.nan_to_num(power), runs) for runs, power in self.tried.items() if power is not None
        ]
        return max(found)[1] if found else None

    def _sized(self, runs: int) -> DesignSpec:
        settings = {
            "runs": runs,
            "time_limit": self.seconds,
            "method": "auto",
            "solver": "auto",
            "formulation": "",
            "write_mps": False,
            "seconds": self.seconds,
            "bounds_covariance": False,
        }
        return cast(DesignSpec, SimpleNamespace(**vars(self.spec) | settings))

    def _least_power(self, runs: int) -> float:
        spec = self._sized(runs)
        setup = self.prepare(spec)
        steps = Steps(stop=self.monitor.stop, announce=self.monitor.announce)
        made = design_runs(setup, solve_in_memory(steps, spec, setup, self.seed, patient=False)[1])
        least = powers(setup, made, spec.effect_size, spec.alpha, difference=spec.difference).least
        return math.nan if least is None else least


def _divisible_totals(setup: DesignSetup) -> tuple[int, int]:
    """The fewest and the most runs in all with which divisible runs can meet the constraints on the
    counts. The first is the larger if none can. A region's sample may miss its cheapest point, so
    there the range is a run wider."""
    problem = setup.problem
    made = len(problem.fixed)
    if not problem.on_counts:
        return made, problem.total_runs
    costs = np.array([rule.coefficients + rule.origin for rule in problem.on_counts])
    ceilings = np.array([r.ceiling + r.origin * problem.runs for r in problem.on_counts])
    kinds, which = np.unique(costs, axis=1, return_inverse=True)
    room = np.column_stack([np.zeros(kinds.shape[1]), np.bincount(which, problem.upper)])
    units = np.abs(kinds).max(axis=1, initial=1e-300)
    totals = []
    for sign in (1.0, -1.0):
        aim = np.full(len(room), sign)
        solved = scipy.optimize.linprog(aim, kinds / units[:, None], ceilings / units, bounds=room)
        if not solved.success:
            infeasible = problem.is_listed and solved.status == 2
            return (1, 0) if infeasible else (made, problem.total_runs)
        totals.append(made + solved.x.sum())
    spare = 1e-5 + (not problem.is_listed)
    return math.ceil(totals[0] - spare), math.floor(totals[1] + spare)
