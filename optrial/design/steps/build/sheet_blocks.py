"""The block in which each fixed run was made: from the column `block`, or else from their order."""

import itertools
import re
from dataclasses import replace
from difflib import get_close_matches
from typing import NamedTuple

import numpy as np
import pandas as pd

from optrial.design.spec import DesignSpec
from optrial.design.steps.build.fixed_runs import KEY
from optrial.design.steps.build.response_columns import RESPONSE, measured_columns
from optrial.design.steps.build.sheet_cells import is_only_mixed, quoted
from optrial.errors import InputError, Warn, listing
from optrial.numerics.linalg import Ints
from optrial.tables.table import Table, as_text, fold


class MadeBlocks(NamedTuple):
    """The blocks in which the fixed runs were made."""

    of: Ints
    """Each fixed run's block, from 0."""
    labels: list[str]
    """What each of the design's blocks is called."""


def block_sizes(spec: DesignSpec) -> Ints:
    """The runs that each block holds."""
    assert spec.blocks
    if spec.blocks.sizes:
        return np.array(spec.blocks.sizes)
    return np.array(
        [len(runs) for runs in np.array_split(range(spec.runs), spec.blocks.count or 1)]
    )


def every_block(spec: DesignSpec, made: MadeBlocks) -> Ints:
    """The block of every run: first the fixed ones, then those that fill what room is left."""
    sizes = block_sizes(spec)
    left = sizes - np.bincount(made.of, minlength=len(sizes))
    return np.append(made.of, np.repeat(np.arange(len(sizes)), left))


def numbered(count: int) -> list[str]:
    """The labels of blocks that have no others."""
    return [str(block + 1) for block in range(count)]


def labelled_blocks(spec: DesignSpec, sheet: Table, warn: Warn) -> MadeBlocks:
    """Reads the fixed runs' blocks from the column `block`, of numbers, words or dates."""
    sizes = block_sizes(spec)
    found = sheet.find("block", KEY)
    # The reader's doubts about the column's type do not matter for labels.
    labelled = replace(sheet, problems={}, notices={}) if is_only_mixed(sheet, found) else sheet
    cells = labelled.column("block", KEY, warn)
    texts = as_text(cells)
    codes = pd.factorize(texts.map(fold))[0]
    labels = texts[~pd.Series(codes).duplicated().to_numpy()].tolist()
    made = np.bincount(codes)
    _refuse_mistyped(sheet, codes, labels, sizes)
    places = _places(labels, made, sizes, spec.batch is not None)
    _require_room(spec, sheet, codes, labels, places, sizes)
    _warn_of_misspellings(sheet, codes, labels, sizes[places], warn)
    return MadeBlocks(places[codes], _all_labels(labels, places, len(sizes)))


def _all_labels(labels: list[str], places: Ints, count: int) -> list[str]:
    """A label for every block. The next run sheet needs them for those not yet begun too."""
    begun = dict(zip(places.tolist(), labels, strict=True))
    if all(label == str(block + 1) for block, label in begun.items()):
        return numbered(count)
    taken = set(map(fold, labels))
    for block in sorted(set(range(count)) - begun.keys()):
        options = (f"block {number}" for number in itertools.count(block + 1))
        begun[block] = next(label for label in options if label not in taken)
        taken.add(begun[block])
    return [begun[block] for block in range(count)]


def _warn_of_misspellings(
    sheet: Table, codes: Ints, labels: list[str], sizes: Ints, warn: Warn
) -> None:
    """Warns of a lone label that resembles another, since it would silently begin a new block."""
    made = np.bincount(codes)
    with_room = [labels[code] for code in np.flatnonzero((made > 1) & (made < sizes))]
    for code in np.flatnonzero((made == 1) & (sizes > 1)):
        digits = re.findall(r"\d+", labels[code])
        options = [label for label in with_room if re.findall(r"\d+", label) == digits]
        if near := get_close_matches(labels[code], options, n=1):
            warn(
                f"`{KEY}`: `block` is {quoted(sheet, 'block', codes == code)} alone, which was"
                f" taken as a block of its own. Correct it if you meant {near[0]!r}."
            )


def _number_in(label: str, count: int, bare: bool) -> int:
    """The block, from 0, that a label such as 3 or "Day 3" names; or −1."""
    match = re.fullmatch(r"([1-9]\d{0,8})" if bare else r"\D*(\d{1,9})\D*", label)
    return int(match[1]) - 1 if match and 1 <= int(match[1]) <= count else -1


def _refuse_mistyped(sheet: Table, codes: Ints, labels: list[str], sizes: Ints) -> None:
    """Refuses a label that looks mistyped, and more labels than there are blocks."""
    made = np.bincount(codes)
    count = len(sizes)
    numeric = pd.to_numeric(pd.Series(labels), errors="coerce").notna().to_numpy()
    odd = np.array([_number_in(label, count, bare=True) < 0 for label in labels])
    # Among numbers, a lone 0, 11 or l is likelier a typo than the first run of a new block.
    lone = odd & (made == 1) & (sizes.min() > 1)
    if 2 * made[numeric].sum() > made.sum() and lone.any() and (made[odd] == 1).all():
        raise InputError(
            f"`{KEY}`: `block` is {quoted(sheet, 'block', lone[codes])}, but the blocks are"
            f" numbered from 1 to {count}. Correct that, or give every block a name, such as"
            " `lot 7`."
        )
    if len(labels) > count:
        rarest = np.argsort(made, kind="stable")[: len(labels) - count]
        raise InputError(
            f"`{KEY}`: `block` has {len(labels)} different values ({listing(labels, 12)}), but"
            f" `design.blocks` gives {count} blocks. The fewest runs are under"
            f" {quoted(sheet, 'block', np.isin(codes, rarest))}. Correct any slip, or declare"
            f" {len(labels)} blocks."
        )


def _places(labels: list[str], made: Ints, sizes: Ints, in_batches: bool) -> Ints:
    """The design's block for each label.

    A label with a block's number takes that block, and the others follow in the order in which
    they first appear. If the runs do not fit so, each label takes the smallest block that holds
    them, the fullest first.
    """
    count = len(sizes)
    places = np.array([_number_in(label, count, bare=True) for label in labels])
    if (places >= 0).all() and len(set(places)) == len(places):
        return places
    places = np.array([_number_in(label, count, bare=False) for label in labels])
    if any(
        place < 0 and re.search(r"\d", label) for place, label in zip(places, labels, strict=True)
    ):
        places[:] = -1  # the numbers are of something else, as in 0 to 3, or days 2, 9 and 16
    places[pd.Series(places).duplicated(keep=False).to_numpy()] = -1
    if in_batches:  # they fill the blocks in order, and so can skip none
        places[places >= len(labels)] = -1
    places[places < 0] = np.setdiff1d(np.arange(count), places)[: (places < 0).sum()]
    if (made <= sizes[places]).all():
        return places
    free = list(range(count))
    for label in np.argsort(-made, kind="stable"):
        fitting = [block for block in free if sizes[block] >= made[label]]
        largest = max(free, key=lambda block: sizes[block])
        places[label] = min(fitting, key=lambda block: sizes[block], default=largest)
        free.remove(places[label])
    return places


def _require_room(
    spec: DesignSpec, sheet: Table, codes: Ints, labels: list[str], places: Ints, sizes: Ints
) -> None:
    """Refuses more runs in a block than it holds, and suggests sizes that would hold them."""
    made = np.bincount(places[codes], minlength=len(sizes))
    over = int((made - sizes).argmax())
    if made[over] <= sizes[over]:
        return
    # The nearest sizes that hold these runs, with the same total if that is possible.
    wanted = np.maximum(sizes, made)
    while wanted.sum() > spec.runs and (spare := wanted - np.maximum(made, 1)).any():
        wanted[len(sizes) - 1 - spare[::-1].argmax()] -= 1
    # `power` cannot go with `sizes`. Only the stage that chooses the runs for it has that key.
    if getattr(spec, "power", None):
        mend = f"raise `runs` to {made.max() * len(sizes)}"
    else:
        instead = " in place of `count`" * bool(spec.blocks and spec.blocks.count)
        mend = f"set `sizes: {wanted.tolist()}` in `design.blocks`{instead}"
        mend += f", and `runs: {wanted.sum()}`" * int(wanted.sum() > spec.runs)
    lines = np.unique(sheet.lines[places[codes] == over])
    raise InputError(
        f"`{KEY}` has {made[over]} runs in block {labels[places.tolist().index(over)]}, which holds"
        f" {sizes[over]}: row{'s' * (len(lines) > 1)} {listing(lines, 12)} of {sheet.name}. Correct"
        f" `block` there, or {mend}."
    )


def blocks_in_order(spec: DesignSpec, candidates: Table, sheet: Table, warn: Warn) -> MadeBlocks:
    """For a sheet without the column `block`: the runs fill the blocks in their order.

    A fit in the wrong blocks is wrong throughout, so this is refused if there are responses and
    another column suggests other blocks.
    """
    sizes = block_sizes(spec)
    of = np.repeat(np.arange(len(sizes)), sizes)[: len(sheet)]
    responses = [sheet.find(name, RESPONSE) for name in measured_columns(spec, candidates, sheet)]
    if sheet.frame[responses].notna().to_numpy().any():
        others = [
            name
            for name in sheet.frame
            if name not in responses
            and not candidates.lookup(name)
            and fold(name) not in ("run", "count", "fixed")
        ]
        if rivals := [name for name in others if _groups_otherwise(sheet.frame[name], of, sizes)]:
            named = " or ".join(f"`{name}`" for name in rivals)
            raise InputError(
                f"`{KEY}`: the fit needs each run's block, and {sheet.name} has no column `block`."
                f" The order of its rows cannot be relied on, because {named} puts them into other"
                " groups of the blocks' sizes. If those are the blocks, rename that column to"
                " `block`. If not, add a column `block`."
            )
    warn(f"`{KEY}` has no column `block`, so its runs fill the first blocks, in their order.")
    return MadeBlocks(of, numbered(len(sizes)))


def _groups_otherwise(column: pd.Series, in_order: Ints, sizes: Ints) -> bool:
    """Whether a column's values form groups of the blocks' sizes, but not those of `in_order`.

    Runs that are still to be made may have no value, and one group may be unfinished.
    """
    filled = column.notna().to_numpy()
    groups = pd.factorize(as_text(column[filled]).map(fold))[0]
    left = sizes.tolist()
    unfinished = []
    for size in np.bincount(groups).tolist():
        if size in left:
            left.remove(size)
        else:
            unfinished.append(size)
    whole = len(sizes) - len(left)
    if len(unfinished) > 1 or sum(unfinished) > max(left, default=0):
        return False
    if whole < 2 and whole + len(unfinished) < len(sizes):
        return False  # one group of the right size is too easily a coincidence
    return not np.array_equal(groups, pd.factorize(in_order[filled])[0])
