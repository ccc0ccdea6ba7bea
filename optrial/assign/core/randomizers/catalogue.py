"""Every randomizer, and the choice among them.

To add one, write a class with the two methods of `Randomizer` and put it in `RANDOMIZERS`. If users
are to ask for it by name, add that name to `Aim` in the spec. Compiled code is imported inside the
methods, so that a randomizer loads only its own.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from numpy.random import Generator

from optrial.assign.core.problem import AssignmentProblem
from optrial.assign.core.randomizers.permuted_blocks import PermutedBlocks
from optrial.assign.core.results import RandomizedDesign
from optrial.assign.core.two_arms.problem import TwoArmProblem, ready_to_randomize
from optrial.errors import confirm
from optrial.runtime.monitor import Monitor


@dataclass(frozen=True)
class Request:
    """What is asked of a randomizer. The settings have the meaning that they have in the spec."""

    draws: int = 0
    """How many assignments to list. With 0, only the one that is used is returned."""
    aim: str = "average"
    min_probability: float | None = None
    block_sizes: Sequence[int] = ()
    wave: bool = False
    """Whether the free groups are a wave of a rolling trial."""
    earlier_arms: Mapping[int, Sequence[int]] = field(default_factory=dict)
    """With `block_sizes`, for each stratum with free groups: the arms given so far, in order."""


class Randomizer(Protocol):
    """A random procedure that puts the free groups of a problem in arms."""

    def applies(self, problem: AssignmentProblem, request: Request) -> bool:
        """Whether this randomizer is the one for this request."""

    def randomize(
        self, problem: AssignmentProblem, request: Request, rng: Generator, monitor: Monitor
    ) -> RandomizedDesign:
        """Equally likely assignments, one of them picked. All randomness must come from `rng`."""


class BlockRandomization:
    """Permuted blocks within each stratum, which go on from the arms given so far."""

    def applies(self, problem: AssignmentProblem, request: Request) -> bool:
        """It is chosen by `block_sizes`."""
        return bool(request.block_sizes)

    def randomize(
        self, problem: AssignmentProblem, request: Request, rng: Generator, monitor: Monitor
    ) -> RandomizedDesign:
        """One assignment, in which the free groups take the next places in their strata."""
        assert problem.ratios is not None
        blocks = PermutedBlocks(problem.ratios, request.block_sizes)
        arms = problem.fixed.astype(np.int8)
        for stratum, earlier in request.earlier_arms.items():
            arrivals = problem.free[problem.free_strata == stratum]
            given = blocks.next_arms(earlier, len(arrivals), rng)
            confirm(blocks.allows([*earlier, *given]), "the allocations are not in permuted blocks")
            arms[arrivals] = given
        return RandomizedDesign(table=arms[None], picked=0, min_probability=0.0)


class CompleteRandomization:
    """Complete randomization within each stratum, which ignores the covariates."""

    def applies(self, problem: AssignmentProblem, request: Request) -> bool:
        """It is chosen when no draws are asked for."""
        return not request.draws

    def randomize(
        self, problem: AssignmentProblem, request: Request, rng: Generator, monitor: Monitor
    ) -> RandomizedDesign:
        """One assignment that meets the limits on the counts."""
        arms = ready_to_randomize(problem).random(rng) if len(problem.free) else problem.fixed
        return RandomizedDesign(table=arms.astype(np.int8)[None], picked=0, min_probability=0.0)


class EqualProbabilityDraws:
    """Rerandomization that gives all the groups of a stratum the same probabilities."""

    def applies(self, problem: AssignmentProblem, request: Request) -> bool:
        """It is chosen by `aim: average`."""
        return request.aim == "average"

    def randomize(
        self, problem: AssignmentProblem, request: Request, rng: Generator, monitor: Monitor
    ) -> RandomizedDesign:
        """Draws that balance the covariates, their products and near neighbours."""
        from optrial.assign.core.randomizers.equal_probability import draws_in_ratios, two_arm_draws

        if problem.ratios is not None and request.min_probability is None:
            return draws_in_ratios(problem, request.draws, rng, monitor)
        two_arms = TwoArmProblem.of(problem)
        return two_arm_draws(two_arms, request.draws, request.min_probability, rng, monitor)


class NearOptimalDraws:
    """Rerandomization among assignments of two arms that nearly maximise the D-criterion."""

    def applies(self, problem: AssignmentProblem, request: Request) -> bool:
        """It is chosen by `aim: variation`."""
        return request.aim == "variation"

    def randomize(
        self, problem: AssignmentProblem, request: Request, rng: Generator, monitor: Monitor
    ) -> RandomizedDesign:
        """Draws from short searches, with a warning of what they cost the average effect."""
        from optrial.assign.core.randomizers.near_optimal import near_optimal_draws, warn_of_cost
        from optrial.assign.core.randomizers.near_optimal_wave import near_optimal_wave

        two_arms = TwoArmProblem.of(problem)
        make = near_optimal_wave if request.wave else near_optimal_draws
        design = make(two_arms, request.draws, request.min_probability, rng, monitor)
        warn_of_cost(two_arms, design, monitor)
        return design


RANDOMIZERS: tuple[Randomizer, ...] = (
    BlockRandomization(),
    CompleteRandomization(),
    EqualProbabilityDraws(),
    NearOptimalDraws(),
)


def randomize(
    problem: AssignmentProblem, request: Request, rng: Generator, monitor: Monitor
) -> RandomizedDesign:
    """Randomize by the first of `RANDOMIZERS` that applies."""
    chosen = next(each for each in RANDOMIZERS if each.applies(problem, request))
    return chosen.randomize(problem, request, rng, monitor)
