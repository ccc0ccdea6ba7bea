"""From `blocks` and `hard_to_change` to each run's block, and whether the model can bear them."""

import numpy as np

from optrial import limits
from optrial.design.core.layout.blocks import Blocks
from optrial.design.core.layout.problem import Layout
from optrial.design.spec import DesignSpec
from optrial.design.steps.fixed_runs import KEY
from optrial.errors import InputError, listing
from optrial.numerics.linalg import Floats, dependent_columns
from optrial.spec.base import as_list
from optrial.tables.table import Table, Warn

_NO_VARIANCE = 1e-12
"""Stands for a `variance_ratio` of 0, so that the runs are still in blocks."""


def hard_factors(spec: DesignSpec, candidates: Table) -> list[str]:
    names = (
        candidates.find(name, "design.hard_to_change") for name in as_list(spec.hard_to_change)
    )
    return list(dict.fromkeys(names))


def run_blocks(spec: DesignSpec, candidates: Table, done: Table | None, warn: Warn) -> Blocks:
    if (given := spec.blocks) is None:
        return Blocks.none(spec.runs)
    if name := candidates.lookup("block"):
        raise InputError(
            f"`design.blocks` adds a column `block`, so rename `{name}` in {candidates.name}."
        )
    count = given.count or len(given.sizes or ())
    limits.require_within(count, limits.BLOCKS, "blocks", "Design a few, and repeat them.")
    sizes = np.array(given.sizes or [len(own) for own in np.array_split(range(spec.runs), count)])
    made = np.repeat(np.arange(count), sizes)[: len(done or ())]
    if done and done.lookup("block"):
        numbers = done.numbers("block", KEY, warn)
        if (odd := ~np.isin(numbers, np.arange(1, count + 1))).any():
            raise InputError(
                f"`{KEY}`: `block` must be a whole number from 1 to {count}; see {done.place(odd)}."
            )
        made = numbers.astype(np.int64) - 1
    elif done:
        warn(f"`{KEY}` has no column `block`, so its runs fill the first blocks, in their order.")
    left = sizes - np.bincount(made, minlength=count)
    if (block := left.argmin()) >= 0 and left[block] < 0:
        raise InputError(
            f"`{KEY}` has {sizes[block] - left[block]} runs in block {block + 1}, which holds"
            f" {sizes[block]}. Give the blocks' `sizes`."
        )
    ratio = 1.0 if given.variance_ratio is None else max(given.variance_ratio, _NO_VARIANCE)
    return Blocks(
        np.append(made, np.repeat(np.arange(count), left)), np.inf if given.fixed else ratio
    )


def require_constant(blocks: Blocks, fixed: Table, hard: list[str]) -> None:
    for name in hard if len(fixed) else ():
        settings = fixed.frame[name].groupby(blocks.of[: len(fixed)]).nunique()
        if settings.max() > 1:
            raise InputError(
                f"`{KEY}`: `{name}` is hard to change, but varies within block"
                f" {settings.idxmax() + 1}. Give each run's whole plot in a column `block`."
            )


def _rank(rows: Floats) -> int:
    return rows.shape[1] - len(dependent_columns(rows)) if rows.size else 0


def require_estimable_in_blocks(layout: Layout, terms: list[str], warn: Warn) -> None:
    rows = np.vstack([layout.problem.regressors, layout.problem.fixed])
    count, runs, ones = len(layout.blocks.sizes), len(layout.blocks.of), np.ones((len(rows), 1))
    whole = [terms[column] for column in layout.plot_columns]
    tied = [terms[column - 1] for column in dependent_columns(np.hstack([ones, rows]))]
    if layout.blocks.ratio == np.inf:
        if whole or tied:
            raise InputError(
                f"Fixed blocks cannot be told apart from {listing(whole or tied)}"
                f"{', given the terms before it' * (not whole)}. Drop that, or"
                " leave out `fixed: true`."
            )
        if runs < len(terms) + count:
            raise InputError(
                f"`design.runs` is {runs}, but the model has {len(terms)} parameters and the fixed"
                f" blocks {count} more. Raise it to at least {len(terms) + count}, or use"
                " fewer blocks."
            )
    if not len(layout.hard):
        return
    plots = rows[:, layout.plot_columns]
    needed = _rank(np.hstack([plots, ones]) if tied else plots)
    if count < needed:
        raise InputError(
            f"Too few whole plots: {needed} terms ({listing(whole, 12)}"
            f"{', and the mean' * (needed > len(whole))}) stay the same within a block, and"
            f" `design.blocks` gives only {count}. Use at least {needed} blocks, and"
            f" {needed + 1} to test those terms."
        )
    if count == needed:
        warn(
            f"The {count} whole plots are all used up by {listing(whole)}, so those terms cannot be"
            " tested. Add a block."
        )
