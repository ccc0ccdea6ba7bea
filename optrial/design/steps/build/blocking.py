"""From `blocks` and `hard_to_change` to each run's block, and whether the model can bear them."""

import numpy as np

from optrial import limits
from optrial.design.core.blocks import Blocks
from optrial.design.core.problem import DesignProblem
from optrial.design.spec import DesignSpec
from optrial.design.steps.build.fixed_runs import KEY, fixed_table
from optrial.design.steps.build.sheet_blocks import (
    MadeBlocks,
    blocks_in_order,
    every_block,
    labelled_blocks,
)
from optrial.design.steps.build.sheet_cells import quoted
from optrial.errors import InputError, Warn, listing
from optrial.numerics.linalg import Floats, dependent_columns
from optrial.spec.base import as_list
from optrial.tables.table import Table

_NO_VARIANCE = 1e-12
"""Stands for a `variance_ratio` of 0, so that the runs are still in blocks."""


def hard_factors(spec: DesignSpec, candidates: Table) -> list[str]:
    """The columns that `hard_to_change` names."""
    names = (
        candidates.find(name, "design.hard_to_change") for name in as_list(spec.hard_to_change)
    )
    return list(dict.fromkeys(names))


def run_blocks(spec: DesignSpec, candidates: Table, done: Table | None, warn: Warn) -> Blocks:
    """The blocks of the whole design, with the fixed runs in those that their sheet gives."""
    if (given := spec.blocks) is None:
        return Blocks.none(spec.runs)
    if name := candidates.lookup("block"):
        raise InputError(
            f"`design.blocks` adds a column `block`, so rename `{name}` in {candidates.name}."
        )
    count = given.count or len(given.sizes or ())
    limits.require_within(count, limits.BLOCKS, "blocks", "Design a few, and repeat them.")
    made = MadeBlocks(np.zeros(0, dtype=np.int64), [])
    if done and done.lookup("block"):
        made = labelled_blocks(spec, done, warn)
    elif done:
        made = blocks_in_order(spec, candidates, done, warn)
    ratio = 1.0 if given.variance_ratio is None else max(given.variance_ratio, _NO_VARIANCE)
    blocks = Blocks(every_block(spec, made), np.inf if given.fixed else ratio)
    if done and done.lookup("block"):
        hard = hard_factors(spec, candidates)
        require_constant(blocks, fixed_table(candidates, done, hard, warn), hard, made.labels)
    return blocks


def require_constant(
    blocks: Blocks, fixed: Table, hard: list[str], labels: list[str] | None = None
) -> None:
    """Refuses a hard factor that varies within a block. `labels` are the blocks', if the sheet has
    a column for them."""
    of = blocks.of[: len(fixed)]
    for name in hard if len(fixed) else ():
        settings = fixed.frame[name].groupby(of).nunique()
        if settings.max() > 1:
            block = int(settings.idxmax())
            mend = (
                f"Correct `{name}` or `block` there."
                if labels
                else "Correct any slip, or give each run's whole plot in a column `block`."
            )
            raise InputError(
                f"`{KEY}`: `{name}` is hard to change, but varies within block"
                f" {labels[block] if labels else block + 1}: it is"
                f" {quoted(fixed, name, of == block)}. {mend}"
            )


def _rank(rows: Floats) -> int:
    return rows.shape[1] - len(dependent_columns(rows)) if rows.size else 0


def require_estimable_in_blocks(problem: DesignProblem, terms: list[str], warn: Warn) -> None:
    """Refuse terms that fixed blocks absorb, and too few whole plots for the whole-plot terms."""
    rows = problem.all_rows
    count = len(problem.blocks.sizes)
    runs = len(problem.blocks.of)
    ones = np.ones((len(rows), 1))
    whole = [terms[column] for column in problem.space.plot_columns]
    tied = [terms[column - 1] for column in dependent_columns(np.hstack([ones, rows]))]
    if problem.blocks.ratio == np.inf:
        if whole or tied:
            raise InputError(
                f"Fixed blocks cannot be told apart from {listing(whole or tied)}"
                f"{', given the terms before it' * (not whole)}. Drop that, or"
                " leave out `fixed: true`."
            )
        if runs < len(terms) + count:
            raise InputError(
                f"The model has {len(terms)} parameters and the fixed blocks {count} more, which"
                f" takes at least {len(terms) + count} runs, but there are {runs}. Raise"
                " `design.runs`, or `batch` if that is what limits them, or use fewer blocks."
            )
    if not len(problem.space.hard):
        return
    plots = rows[:, problem.space.plot_columns]
    needed = _rank(np.hstack([plots, ones]) if tied else plots)
    if count < needed:
        raise InputError(
            f"Too few whole plots: {needed} terms ({listing(whole, 12)}"
            f"{', and the mean' * (needed > len(whole))}) stay the same within a block, and"
            f" the runs are in only {count}. Use at least {needed} blocks, and {needed + 1} to test"
            " those terms. A first `batch` must reach that many."
        )
    if count == needed:
        warn(
            f"The {count} whole plots are all used up by {listing(whole)}, so those terms cannot be"
            " tested until a further block is made."
        )
