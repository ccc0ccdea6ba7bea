"""The points of a design problem: the candidates, and the runs already made."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from optrial import limits
from optrial.design.spec import DesignSpec, Factor
from optrial.errors import InputError
from optrial.formulas.evaluate import Evaluator
from optrial.numerics.linalg import Ints
from optrial.tables.spellings import lookalikes
from optrial.tables.table import Table, Warn, as_text, fold

_FINE_GRID = 200_000


def continuous_factors(spec: DesignSpec) -> list[str]:
    factors = (spec.factors or {}).items()
    return [name for name, factor in factors if factor.values is None and factor.levels is None]


def _levels(factor: Factor, fine: int) -> pd.Series:
    if factor.values is not None:
        levels = pd.Series(factor.values)
        return levels if pd.api.types.is_numeric_dtype(levels) else as_text(levels)
    assert factor.min is not None and factor.max is not None
    spaced = np.linspace(factor.min, factor.max, factor.levels or fine)
    digits = 14 - math.floor(math.log10(np.abs(spaced).max()))
    return pd.Series(np.round(spaced, digits) + 0.0 if abs(digits) < 22 else spaced)


def candidate_table(spec: DesignSpec, table: Table | None, warn: Warn) -> Table:
    if table is None:
        factors, ranges = spec.factors or {}, len(continuous_factors(spec))
        size = math.prod(len(f.values) if f.values else f.levels or 1 for f in factors.values())
        # An odd number of levels, so that the centre is one of them.
        fine = (
            int(
                np.clip((_FINE_GRID / min(size, _FINE_GRID)) ** (1 / max(ranges, 1)), 3, 10_001) - 1
            )
            // 2
            * 2
            + 1
        )
        mend = "Use fewer levels, or give a sample of the points as `candidates`."
        limits.require_within(
            size * fine**ranges, limits.CANDIDATES, "points in `design.factors`", mend
        )
        levels = {name: _levels(factor, fine) for name, factor in factors.items()}
        places = np.meshgrid(
            *(np.arange(len(each), dtype=np.int32) for each in levels.values()),
            indexing="ij",
            copy=False,
        )
        grid = {
            name: each.array.take(place.ravel())
            for (name, each), place in zip(levels.items(), places, strict=True)
        }
        table = Table.of(pd.DataFrame(grid), "the factor grid")
    limits.require_within(len(table), limits.CANDIDATES, "candidates", "Use a sample of them.")
    if spec.where is None:
        return table
    kept = Evaluator(table, "design.where", warn).truths(spec.where)
    if not kept.any():
        raise InputError(f"`design.where`: no candidate satisfies `{spec.where}`. Loosen it.")
    return table.rows(kept)


def fixed_table(candidates: Table, fixed: Table | None, needed: list[str], warn: Warn) -> Table:
    """The runs already made, one a row, with the candidates' columns and spellings."""
    if fixed is None:
        return candidates.rows(np.zeros(0, dtype=np.int64))
    key = "design.fixed_runs"
    columns: dict[str, object] = {}
    if fixed.lookup("count") and not candidates.lookup("count"):
        counts = fixed.numbers("count", key, warn)
        if (odd := (counts < 0) | (counts % 1 != 0)).any() or counts.sum() > limits.RUNS:
            raise InputError(
                f"`{key}`: `count` must be a small whole number; see {fixed.place(odd)}."
            )
        fixed = fixed.rows(np.repeat(np.arange(len(fixed)), counts.astype(int)))
    for name, own in candidates.frame.items():
        if name not in needed:
            columns |= {name: fixed.frame[found]} if (found := fixed.lookup(name)) else {}
        elif isinstance(own.dtype, pd.StringDtype):
            spelling = {fold(level): level for level in own.dropna().unique()}
            levels = set(spelling.values())
            given = [
                label if label in levels else spelling.get(fold(label), label)
                for label in fixed.labels(name, key, warn)
            ]
            if not levels.issuperset(given) and (alike := lookalikes([*sorted(levels), *given])):
                warn(f"`{key}`, column `{name}`: {alike}")
            columns[name] = pd.array(given, "str")
        elif own.dtype.kind in "fi":
            columns[name] = fixed.numbers(name, key, warn)
        else:
            columns[name] = fixed.column(name, key, warn)
    return replace(
        fixed,
        frame=pd.DataFrame(columns, index=range(len(fixed))),
        problems={},
        notices={},
        codes={},
    )


def locate(candidates: Table, fixed: Table, most: int) -> Ints:
    """The candidate at which each fixed run was made, or −1."""
    found, used = np.full(len(fixed), -1), np.zeros(len(candidates), dtype=np.int64)
    matches = [np.arange(len(candidates))] * len(fixed)
    for name in fixed.frame:
        ours, theirs = candidates.frame[name], fixed.frame[name]
        if ours.dtype.kind in "fi" and theirs.dtype.kind in "fi":
            values, reach = ours.to_numpy(dtype=float), 1e-7 * (ours.max() - ours.min())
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
