"""Reads the runs that were already made, and matches them with the candidates."""

from dataclasses import replace

import numpy as np
import pandas as pd

from optrial import limits
from optrial.design.steps.build.sheet_cells import quoted, setting_numbers
from optrial.errors import InputError, Warn
from optrial.numerics.linalg import Ints
from optrial.tables.spellings import lookalikes
from optrial.tables.table import Table, as_text, fold

KEY = "design.fixed_runs"


def one_row_a_run(candidates: Table, fixed: Table | None, warn: Warn) -> Table | None:
    """The fixed runs with each row repeated as often as its `count` says, or None without rows."""
    if not fixed:
        return None
    if not fixed.lookup("count") or candidates.lookup("count"):
        return fixed
    counts = setting_numbers(fixed, "count", KEY, warn)
    if (odd := (counts < 0) | (counts % 1 != 0)).any():
        raise InputError(
            f"`{KEY}`: `count` says how often a run was made, but is {quoted(fixed, 'count', odd)}."
            " Correct that, or rename the column if it counts something else."
        )
    mend = "Rename `count` if it is not how often each run was made."
    limits.require_within(counts.sum(), limits.RUNS, f"runs in {fixed.name}", mend)
    return fixed.rows(np.repeat(np.arange(len(fixed)), counts.astype(int)))


def joined(first: Table, second: Table) -> Table:
    """The rows of one table followed by those of another."""
    if not len(second):
        return first
    frame = pd.concat([first.frame, second.frame], ignore_index=True)
    frame = frame.astype({name: "str" for name in frame if frame[name].dtype == object})
    lines = np.append(first.lines, second.lines)
    name = f"{first.name} or {second.name}"
    return replace(first, frame=frame, lines=lines, name=name)


def fixed_table(candidates: Table, fixed: Table | None, needed: list[str], warn: Warn) -> Table:
    """The fixed runs with the candidates' columns, types and spellings.

    The `needed` columns must be complete. The candidates' other columns are kept if they are there.
    """
    if fixed is None:
        return candidates.rows(np.zeros(0, dtype=np.int64))
    columns: dict[str, object] = {}
    for name, column in candidates.frame.items():
        if name not in needed:
            if found := fixed.lookup(name):
                columns[name] = _with_zeros(column, fixed.frame[found], warn)
        elif isinstance(column.dtype, pd.StringDtype):
            spelling = {fold(level): level for level in column.dropna().unique()}
            levels = set(spelling.values())
            given = [
                label if label in levels else spelling.get(fold(label), label)
                for label in fixed.labels(name, KEY, warn)
            ]
            if not levels.issuperset(given) and (alike := lookalikes([*sorted(levels), *given])):
                warn(f"`{KEY}`, column `{name}`: {alike}")
            columns[name] = pd.array(given, "str")
        elif column.dtype.kind in "fi":
            columns[name] = setting_numbers(fixed, name, KEY, warn)
        elif column.dtype.kind == "b":  # or one mistyped cell would make categories of them all
            columns[name] = fixed.arms(name, KEY, warn) == 1
        else:
            columns[name] = fixed.column(name, KEY, warn)
    return replace(
        fixed,
        frame=pd.DataFrame(columns, index=range(len(fixed))),
        problems={},
        notices={},
        codes={},
    )


def _with_zeros(ours: pd.Series, theirs: pd.Series, warn: Warn) -> pd.Series:
    """Restores the leading zeros of labels.

    A spreadsheet turns the id 007 into 7, and that unit would then be chosen a second time.
    """
    if not isinstance(ours.dtype, pd.StringDtype):
        return theirs
    padded = ours[ours.str.fullmatch(r"0\d+", na=False)].drop_duplicates()
    bare = padded.str.replace(r"^0+(\d)", r"\1", regex=True)
    clear = ~bare.duplicated(keep=False) & ~bare.isin(ours)
    restored = as_text(theirs).map(dict(zip(bare[clear], padded[clear], strict=True)))
    if restored.isna().all():
        return theirs
    warn(
        f"`{KEY}`: `{ours.name}` has lost its leading zeros, so its values were matched with the"
        f" candidates' that have them, such as {restored.dropna().iloc[0]}."
    )
    return restored.fillna(as_text(theirs)).astype("str")


def locate(candidates: Table, fixed: Table, most: int) -> Ints:
    """The candidate at which each fixed run was made, or −1 if it matches none.

    Among identical candidates it is the first that has fewer than `most` runs.
    """
    found = np.full(len(fixed), -1)
    used = np.zeros(len(candidates), dtype=np.int64)
    matches = [np.arange(len(candidates))] * len(fixed)
    for name in fixed.frame:
        ours = candidates.frame[name]
        theirs = fixed.frame[name]
        if ours.dtype.kind in "fi" and theirs.dtype.kind in "fi":
            values = ours.to_numpy(dtype=float)
            reach = 1e-7 * (ours.max() - ours.min())
            matches = [
                m[~(np.abs(values[m] - x) > reach)] for m, x in zip(matches, theirs, strict=True)
            ]
        else:
            words = as_text(ours).fillna("").to_numpy()
            matches = [
                m[words[m] == x] for m, x in zip(matches, as_text(theirs).fillna(""), strict=True)
            ]
    for run, options in enumerate(matches):
        if len(options):
            found[run] = options[np.argmax(used[options] < most)]
            used[found[run]] += 1
    return found
