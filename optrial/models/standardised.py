"""A formula's columns in standard units, whatever coding the spec asks for.

Powers and aliases are stated in these units, so that they do not depend on how a spec is written:
categories are in effect coding, and numeric factors run from −1 to 1.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from optrial.errors import InputError
from optrial.formulas.model_matrix import ModelMatrix
from optrial.models.coding import coded_points
from optrial.models.regression import Regression
from optrial.models.rows import regressors
from optrial.numerics.linalg import Bools, Floats, Ints, orthonormal_basis
from optrial.tables.table import Table


def within_span(model: Floats, columns: Floats) -> Bools:
    """Which of the `columns` are linear combinations of the columns of `model`."""
    basis = orthonormal_basis(model)
    left = np.linalg.norm(columns - basis @ (basis.T @ columns), axis=0)
    return np.asarray(left <= 1e-6 * np.linalg.norm(columns, axis=0))


def representative_rows(frame: pd.DataFrame, names: list[str], parameters: int) -> Ints:
    """A sample of the candidates that has every level, and both ends, of the named factors.

    It therefore gives the model the same columns and the same coding as all the candidates do.
    """
    rows = [np.random.default_rng(0).permutation(len(frame))[: 300 + 10 * parameters]]
    for column in (frame[name] for name in names):
        if column.dtype.kind in "fiM" and column.nunique() > 500:
            rows.append(np.array([column.argmin(), column.argmax()]))
        else:
            rows.append(np.array(column.drop_duplicates().index))
    return np.unique(np.concatenate(rows))


def standardised_model(
    spec: Regression, points: Table, candidates: int, uncoded: ModelMatrix | None = None
) -> ModelMatrix:
    """The formula's columns with its factors in standard units.

    Coding a factor can change the model, as it would with log(x). Then each numeric part of a term
    is put on [−1, 1] instead, or only scaled if even that changes the model. `uncoded` is the
    matrix in effect coding and in the factors' given units, if the caller has it.
    """
    # An effect is measured across the settings that can be run, and not across a declared range.
    spec = replace(spec.linear, coding="effect", ends=None)
    given = uncoded if uncoded and not spec.coded else regressors(spec, points, candidates)
    span = np.column_stack([given.values, np.full(len(points), float(not spec.intercept))])

    def same_model(columns: Floats) -> bool:
        return (
            bool(within_span(span, columns).all())
            and orthonormal_basis(columns).shape[1] == orthonormal_basis(given.values).shape[1]
        )

    with suppress(InputError):
        coded = given if spec.coded else regressors(replace(spec, coded=True), points, candidates)
        if coded.terms == given.terms and same_model(coded.values):
            return coded
    for centred in (True, False):
        columns = _with_parts_coded(spec, given, points, candidates, centred)
        if same_model(columns):
            break
    return replace(given, values=columns)


def model_for_tests(spec: Regression, points: Table, candidates: int) -> tuple[ModelMatrix, Ints]:
    """The standardised model in which effects are tested, and the columns that act as intercept.

    In a model without an intercept, a category's levels or a mixture's components may sum to a
    constant. Those are the columns returned, and a mixture's stay proportions.
    """
    plain = replace(spec.linear, coded=False, coding="effect", ends=None)
    uncoded = regressors(plain, points, candidates)
    rows = uncoded.values[:candidates]
    shares = np.linalg.lstsq(rows, np.ones(candidates))[0]
    constant = np.zeros(0, dtype=np.int64)
    has_intercept = not all(uncoded.parts)
    if has_intercept or np.abs(rows @ shares - 1).max() > 5e-3:
        return standardised_model(spec, points, candidates, uncoded), constant
    constant = np.flatnonzero(np.abs(shares * rows).max(axis=0) > 0.02)
    parts = [part for column in constant for part in uncoded.parts[column]]
    if any(part.by_level for part in parts):
        return standardised_model(spec, points, candidates, uncoded), constant
    components = [points.find(name, "") for part in parts for name in part.factor.names]
    coded = coded_points(replace(plain, coded=True), points, candidates)
    frame = coded.frame.assign(**{name: points.frame[name] for name in components})
    with suppress(InputError):
        matrix = regressors(plain, replace(coded, frame=frame), candidates)
        if matrix.terms == uncoded.terms and within_span(uncoded.values, matrix.values).all():
            return matrix, constant
    return uncoded, constant


def _with_parts_coded(
    spec: Regression, matrix: ModelMatrix, points: Table, candidates: int, centred: bool
) -> Floats:
    """The columns, with each numeric part such as log(x) scaled to a range of length 2."""
    columns = np.ones_like(matrix.values)
    for column, parts in zip(columns.T, matrix.parts, strict=True):
        for part in parts:
            if part.by_level is not None:
                labels = matrix.categories[part.factor.text.strip("`")].astype("str")
                column *= labels.map(part.by_level).to_numpy()
                continue
            alone = replace(spec, model=f"0 + {part.factor.text}", intercept=True)
            values = regressors(alone, points, candidates).values[:, 0]
            low = values[:candidates].min()
            high = values[:candidates].max()
            column *= (2 * values - centred * (low + high)) / (high - low) if high > low else values
    return columns
