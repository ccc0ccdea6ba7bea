"""A model in the units in which its effects are judged, whatever the spec's coding."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from optrial.errors import InputError
from optrial.formulas.model_matrix import ModelMatrix
from optrial.models.rows import Regression, coded_points, regressors
from optrial.numerics.linalg import Bools, Floats, Ints, orthonormal_basis
from optrial.tables.table import Table


def within_span(model: Floats, columns: Floats) -> Bools:
    basis = orthonormal_basis(model)
    left = np.linalg.norm(columns - basis @ (basis.T @ columns), axis=0)
    return np.asarray(left <= 1e-6 * np.linalg.norm(columns, axis=0))


def representative_rows(frame: pd.DataFrame, names: list[str], parameters: int) -> Ints:
    """Some candidates that have every level and end, and so give the same columns as all."""
    rows = [np.random.default_rng(0).permutation(len(frame))[: 300 + 10 * parameters]]
    for own in (frame[name] for name in names):
        ends = own.dtype.kind in "fiM" and own.nunique() > 500
        rows.append(np.array([own.argmin(), own.argmax()] if ends else own.drop_duplicates().index))
    return np.unique(np.concatenate(rows))


def coded_model(spec: Regression, points: Table, candidates: int) -> ModelMatrix:
    """Categories in effect coding, and numeric factors on [−1, 1]. Where that would be another
    model, as with log(x), each numeric part of a term is put on [−1, 1], or else only scaled."""
    spec = replace(spec, ends=None)  # an effect is judged across the settings that can be run
    own = regressors(replace(spec.linear, coding="effect"), points, candidates)
    span = np.column_stack([own.values, np.full(len(points), float(not spec.intercept))])

    def same_model(columns: Floats) -> bool:
        return (
            bool(within_span(span, columns).all())
            and orthonormal_basis(columns).shape[1] == orthonormal_basis(own.values).shape[1]
        )

    with suppress(InputError):
        coded = regressors(replace(spec.linear, coded=True, coding="effect"), points, candidates)
        if coded.terms == own.terms and same_model(coded.values):
            return coded
    for centred in (True, False):
        columns = _parts_coded(spec, own, points, candidates, centred)
        if same_model(columns):
            break
    return replace(own, values=columns)


def judged_model(spec: Regression, points: Table, candidates: int) -> tuple[ModelMatrix, Ints]:
    """The coded model, and the columns that sum to a constant if it has no intercept: a category's
    levels, or a mixture's components. Those keep their proportions."""
    plain = replace(spec.linear, coded=False, coding="effect", ends=None)
    none = np.zeros(0, dtype=np.int64)
    own = regressors(plain, points, candidates)
    rows = own.values[:candidates]
    ones = np.ones(candidates)
    shares = np.linalg.lstsq(rows, ones)[0]
    if not all(own.parts) or np.abs(rows @ shares - 1).max() > 5e-3:
        return coded_model(spec, points, candidates), none
    levels = np.flatnonzero(np.abs(shares * rows).max(axis=0) > 0.02)
    if any(part.by_level for k in levels for part in own.parts[k]):
        return coded_model(spec, points, candidates), levels
    kept = [points.find(n, "") for k in levels for part in own.parts[k] for n in part.factor.names]
    others = coded_points(replace(plain, coded=True), points, candidates)
    others = replace(others, frame=others.frame.assign(**{n: points.frame[n] for n in kept}))
    with suppress(InputError):
        coded = regressors(plain, others, candidates)
        if coded.terms == own.terms and within_span(own.values, coded.values).all():
            return coded, levels
    return own, levels


def _parts_coded(
    spec: Regression, own: ModelMatrix, points: Table, candidates: int, centred: bool
) -> Floats:
    columns = np.ones_like(own.values)
    for column, parts in zip(columns.T, own.parts, strict=True):
        for part in parts:
            if part.by_level is not None:
                column *= (
                    own.categories[part.factor.text.strip("`")]
                    .astype("str")
                    .map(part.by_level)
                    .to_numpy()
                )
                continue
            alone = replace(spec.linear, model=f"0 + {part.factor.text}", intercept=True)
            values = regressors(alone, points, candidates).values[:, 0]
            low = values[:candidates].min()
            high = values[:candidates].max()
            column *= (2 * values - centred * (low + high)) / (high - low) if high > low else values
    return columns
