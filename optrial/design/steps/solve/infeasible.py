"""What to tell the user when a search proves that its problem has no design.

The problem that was searched may be narrower than the user's: a grid in continuous ranges, one
batch of a study, or a model at guessed parameters. Only the user's own is called infeasible.
"""

from typing import NoReturn

import numpy as np
import scipy.linalg

from optrial.design.core.points import value_of_rows
from optrial.design.core.problem import DesignProblem
from optrial.design.core.proof import Proof
from optrial.design.steps.build.estimability import POOR_GUESSES
from optrial.design.steps.build.setup import DesignSetup
from optrial.design.steps.solve.replaying import refuse
from optrial.errors import InputError, NoSolutionError, listing


def refuse_design(setup: DesignSetup, message: str, proof: Proof | None) -> NoReturn:
    """Raise the error that names the cause. `message` and `proof` are the search's."""
    problem = setup.problem
    labels = setup.labels
    rules = listing(problem.constraint_names)
    blocked = bool(problem.blocks.ratio)
    if not (rules or blocked) or _is_singular(setup):
        raise InputError(_singular_message(problem, labels.guessed)) from None
    if labels.continuous and not problem.by_points and problem.runs:
        raise NoSolutionError(
            f"No design on a grid of {problem.candidates:,} points in the ranges of"
            f" {listing(labels.continuous)} meets {rules}, though one may lie between them. Use"
            " the default method without `covariance_bounds`, which needs no grid."
        ) from None
    if labels.later_runs:
        raise NoSolutionError(
            f"No batch of {problem.runs} runs can estimate the model and meet"
            f" {rules or 'the sizes of the blocks'}, though the whole study may. Raise"
            " `design.batch`, or loosen a constraint."
        ) from None
    if labels.guessed:
        message += " Whether a design can estimate the model was judged at its `parameters`."
    refuse(problem, message, proof)


def _is_singular(setup: DesignSetup) -> bool:
    """Whether the model stays singular to rounding, whatever the constraints, when the new runs are
    those that tell its parameters apart best. Pivoted QR picks them. Under a prior or with several
    responses it is known only if all the runs are given."""
    problem = setup.problem
    if problem.is_bayesian:
        free = np.full((1, len(problem.on_counts)), -np.inf)
        return (
            not problem.runs
            and value_of_rows(problem, problem.prior.fixed_rows[:0], free) == np.inf
        )
    white = problem.whitened
    spread = white.regressors @ white.softened_root(np.zeros(problem.candidates))
    best = scipy.linalg.qr(spread.T, mode="r", pivoting=True)[1][: problem.runs]
    return problem.covariance_root(np.bincount(best, minlength=problem.candidates)) is None


def _singular_message(problem: DesignProblem, guessed: bool) -> str:
    made = len(problem.fixed)
    runs = f"The {made} fixed runs" if not problem.runs else f"{problem.total_runs} runs"
    mend = POOR_GUESSES if guessed else "Set `coded: true`, drop terms, or allow more `runs`."
    return f"{runs} cannot tell the model's parameters apart, to within rounding. {mend}"
