"""Detecting terms that are collinear but for rounding, as when blends of 0.333 nearly sum to 1.

The test asks whether some term equals a combination of earlier ones at every point, give or take
what moving each factor by half of its last digit can do there. It does not look at the terms'
sizes, so a year and its square pass.
"""

import ast
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from optrial.errors import InputError
from optrial.formulas.expression import Expression
from optrial.numerics.linalg import (
    Floats,
    Ints,
    dependent_columns,
    row_squares,
    unit_columns,
    whitener,
)
from optrial.tables.table import Table

_SAMPLE = 1000
_STEPS = 20
"""A column that spans fewer units of its last digit was set at those levels, not rounded."""


@dataclass(frozen=True)
class Confounding:
    """A term that is collinear with the terms `parts` up to rounding. All are column indices."""

    term: int
    parts: list[int]
    certain: bool
    """Whether the values have enough digits to be taken for rounded ones."""


MatrixOf = Callable[[Table, Ints], Floats]
"""The model matrix of a table that begins with these rows of the points."""


def rounded_confounding(
    points: Table,
    matrix: Floats,
    matrix_of: MatrixOf,
    fine: dict[str, Floats],
    coarse: dict[str, Floats],
) -> Confounding | None:
    """Find a term that is collinear with earlier ones up to the rounding of `points`.

    `matrix` is their model matrix, and has full rank. `coarse` has each column's possible rounding
    errors, from `half_units`, and `fine` has them only for columns that were surely rounded.
    """
    fine, coarse = (_possible(errors, points) for errors in (fine, coarse))
    if not coarse and not fine:
        return None
    rows = _test_rows(points, list(coarse | fine), matrix)
    sample = _Sample(lambda table: matrix_of(table, rows), points.rows(rows))
    for errors in (fine, coarse):
        if errors and (found := sample.dependency({k: v[rows] for k, v in errors.items()})):
            return Confounding(*found, certain=errors is fine) if sample.fits(matrix) else None
    return None


def _possible(errors: dict[str, Floats], points: Table) -> dict[str, Floats]:
    """Drop the errors that would be a large part of their column's range."""
    spans = {name: np.ptp(points.frame[name].to_numpy(dtype=float)) for name in errors}
    kept = {name: half * (2 * _STEPS * half <= spans[name]) for name, half in errors.items()}
    return {name: half for name, half in kept.items() if half.any()}


def smooth_columns(pieces: Iterable[Expression], used: Iterable[str], points: Table) -> list[str]:
    """List the numeric columns, among those `used`, whose rounding could hide collinearity.

    That leaves out any that enter the model through a step, such as `x > 0` or `C(x)`, and any in
    an exact linear relation, which rounding would have broken.
    """
    stepped: set[str] = set()
    for piece in pieces:
        for node in ast.walk(piece.tree):
            called = isinstance(node, ast.Name) and node.id in ("C", "floor", "ceil", "missing")
            if called or isinstance(node, ast.Compare | ast.Mod | ast.FloorDiv):
                stepped.update(points.lookup(name) or "" for name in piece.names)
    names = dict.fromkeys(used)
    numeric = [name for name in names if points.frame[name].dtype.kind in "fi"]
    numeric = [name for name in numeric if not points.frame[name].hasnans]
    columns = np.column_stack([np.ones(len(points)), points.frame[numeric].to_numpy(dtype=float)])
    tied = {k - 1 for last, parts in dependent_columns(columns).items() for k in (last, *parts)}
    return [name for k, name in enumerate(numeric) if name not in stepped and k not in tied]


def half_units(values: Floats, parameters: int) -> tuple[Floats, bool]:
    """Return each value's largest possible rounding error, and whether the values look rounded.

    They do if they have three decimals, or three digits of which one is a decimal.
    """
    single = (values.astype(np.float32) == values).all()
    if single and (values % 1).any():  # as they would be shown
        levels, which = np.unique(values.astype(np.float32), return_inverse=True)
        values = levels.astype(str).astype(float)[which]
    half, many = _by_column(values, parameters)
    if half.any() or many:  # rows typed by hand can have fewer decimals than others
        for decimals in range(11, 2, -1):
            ends_here = (values.round(decimals) == values) & (values.round(decimals - 1) != values)
            half = np.where(ends_here, np.maximum(half, 10.0**-decimals / 2), half)
    return np.maximum(half, 6e-8 * np.abs(values) * (single and many)), many


def _by_column(values: Floats, parameters: int) -> tuple[Floats, bool]:
    distinct = np.unique(values[values != 0])
    sizes = 10 ** np.floor(np.log10(np.abs(distinct)))

    def places(scaled: Floats) -> int | None:
        tries = (k for k in range(12) if np.allclose(scaled.round(k), scaled, rtol=1e-14, atol=0))
        return next(tries, None)

    decimals = places(distinct)
    digits = places(distinct / sizes)
    if digits is None:
        return np.zeros(len(values)), True
    unit = 0.0 if decimals is None else 10.0**-decimals
    levels = np.unique(values)
    if len(levels) <= parameters and (np.diff(levels) < 1.5 * unit).any():
        return np.zeros(len(values)), False  # levels that only the last digit tells apart
    half = np.full(len(values), unit / 2)
    many = decimals is None or decimals >= 3
    if decimals != 0 and digits >= 2:
        leading = 10 ** np.floor(np.log10(np.abs(values) + 1e-300))
        return np.maximum(half, leading / 10**digits / 2), True
    return half, many


def _test_rows(points: Table, names: list[str], matrix: Floats) -> Ints:
    """Choose rows to test: some at random, each factor's extremes, and those of most leverage."""
    if len(matrix) <= 2 * _SAMPLE:
        return np.arange(len(matrix))
    leverage = row_squares(matrix @ whitener(matrix))
    ends = [end(points.frame[name]) for name in names for end in (np.argmin, np.argmax)]
    chance = np.random.default_rng(0).integers(len(matrix), size=_SAMPLE)
    return np.unique(np.concatenate([np.argpartition(leverage, -_SAMPLE)[-_SAMPLE:], chance, ends]))


@dataclass
class _Sample:
    matrix_of: Callable[[Table], Floats]
    points: Table
    columns: int = 0

    def fits(self, matrix: Floats) -> bool:
        """False if a category is absent from the sample, so that its terms are other ones."""
        return bool(self.columns == matrix.shape[1])

    def _moved(self, steps: dict[str, Floats]) -> tuple[Floats, Floats]:
        """The regressors, and their change when factors take these steps towards their middle."""
        frame = self.points.frame
        middles = {name: (frame[name].min() + frame[name].max()) / 2 for name in steps}
        moved = frame.assign(
            **{
                name: frame[name] + np.where(frame[name] > middles[name], -step, step)
                for name, step in steps.items()
            }
        )
        both = replace(
            self.points,
            frame=pd.concat([frame, moved], ignore_index=True),
            lines=np.tile(self.points.lines, 2),
        )
        values = self.matrix_of(both)
        self.columns = values.shape[1]
        return values[: len(frame)], values[len(frame) :] - values[: len(frame)]

    def dependency(self, errors: dict[str, Floats]) -> tuple[int, list[int]] | None:
        rng = np.random.default_rng(0)
        try:
            matrix, change = self._moved({k: v * rng.random(len(v)) for k, v in errors.items()})
            if dependent_columns(matrix) or np.linalg.norm(change @ whitener(matrix)) < 0.02:
                return None  # rounding moves no combination of terms by more than a trifle
            changes = np.array([self._moved({name: half})[1] for name, half in errors.items()])
        except InputError:  # the model is undefined just beside some point
            return None
        scaled, lengths = unit_columns(matrix)
        changes /= lengths
        for term, weights in enumerate(whitener(scaled).T):
            if term and (parts := _explained(scaled, changes, term, weights / weights[term])):
                return term, parts
        return None


def _explained(matrix: Floats, changes: Floats, term: int, weights: Floats) -> list[int]:
    """The earlier columns that make up `term` to within the changes, if they do.

    `weights` start as the least-squares residual's. Rows that rounding moves little count more.
    """
    for _ in range(3):
        reach = np.abs(changes @ weights).sum(axis=0)
        if np.linalg.norm(matrix @ weights) > 2 * np.linalg.norm(reach):
            return []
        rows = matrix[:, : term + 1] / np.maximum(reach, 1e-4 * reach.max())[:, None]
        weights[:term] = -np.linalg.lstsq(rows[:, :term], rows[:, term], rcond=None)[0]
        if np.abs(rows @ weights[: term + 1]).max() <= 1.5:
            sizes = np.abs(weights[:term])
            return list(np.flatnonzero(sizes > 0.05 * sizes.max()))
    return []
