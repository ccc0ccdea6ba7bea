"""The two-factor interactions that a linear model leaves out, and what they would bias."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from optrial.design.core.aliasing import alias_matrix
from optrial.design.core.layout.blocks import Blocks
from optrial.design.steps.fixed_runs import joined
from optrial.design.steps.regressors import Regression, model_columns, regressors
from optrial.errors import InputError
from optrial.formulas.model_matrix import ModelMatrix
from optrial.numerics.linalg import Bools, Floats, Ints, orthonormal_basis
from optrial.tables.table import Table

_MOST_PAIRS, _ROWS = 5000, 300


@dataclass(frozen=True)
class Omitted:
    effects: Regression
    """The coded main effects."""
    pairs: Ints
    rows: Ints
    """Some candidates that have every level and end, and so give the same columns as all."""


def quietly(spec: Regression, points: Table, candidates: int) -> ModelMatrix:
    return regressors(spec, points, candidates, lambda warning: None)


def _within(model: Floats, columns: Floats) -> Bools:
    basis = orthonormal_basis(model)
    left = np.linalg.norm(columns - basis @ (basis.T @ columns), axis=0)
    return np.asarray(left <= 1e-6 * np.linalg.norm(columns, axis=0))


def omitted_interactions(
    spec: Regression, points: Table, matrix: Floats, gridded: bool
) -> Omitted | None:
    """None unless there are some. `matrix` has the candidates' regressors. In a table, a column
    that seldom repeats is a measurement and not a factor."""
    if spec.mean is not None or spec.family != "gaussian":
        return None
    frame = points.frame.iloc[: len(matrix)]
    names = [
        name
        for name in dict.fromkeys(model_columns(spec, points))
        if frame[name].dtype.kind != "M"
        and 1 < frame[name].nunique() <= len(frame) / (1 if gridded else 2)
    ]
    if not 2 <= len(names) <= 101:
        return None
    rows = [np.random.default_rng(0).permutation(len(frame))[: _ROWS + 10 * matrix.shape[1]]]
    for name in names:
        own = frame[name]
        numeric = own.dtype.kind in "fi"
        rows.append(
            np.array([own.argmin(), own.argmax()] if numeric else own.drop_duplicates().index)
        )
    chosen = np.unique(np.concatenate(rows))
    terms = (f"C(`{name}`)" if frame[name].dtype.kind == "b" else f"`{name}`" for name in names)
    effects = Regression(" + ".join(terms), coded=True, coding="effect", intercept=False)
    found = quietly(
        effects, points.rows(np.append(chosen, np.arange(len(frame), len(points)))), len(chosen)
    )
    owners = [parts[0].factor.text for parts in found.parts]
    pairs = np.array(
        [p for p in itertools.combinations(range(len(owners)), 2) if owners[p[0]] != owners[p[1]]]
    ).T
    if pairs.shape[1] > _MOST_PAIRS:
        return None
    columns, model = found.values[: len(chosen)], matrix[chosen]
    model = model if spec.intercept else np.column_stack([np.ones(len(model)), model])
    pairs = pairs[:, ~_within(model, columns[:, pairs[0]] * columns[:, pairs[1]])]
    return Omitted(effects, pairs, chosen) if pairs.size else None


def alias_table(
    spec: Regression | None, omitted: Omitted | None, points: Table, runs: Table, blocks: Blocks
) -> pd.DataFrame:
    """In coded units and effect coding, unless that would make it another model."""
    if spec is None or omitted is None:
        return pd.DataFrame({"term": [], "interaction": [], "weight": []}).astype(
            {"term": "str", "interaction": "str"}
        )
    count, both = len(omitted.rows), joined(points.rows(omitted.rows), runs)
    model, effects = quietly(spec, both, count), quietly(omitted.effects, both, count)
    try:
        coded = quietly(replace(spec, coded=True, coding="effect"), both, count)
        span = np.column_stack([model.values, np.full(len(both), float(not spec.intercept))])
        if (
            coded.terms == model.terms
            and _within(span, coded.values).all()
            and orthonormal_basis(coded.values).shape[1] == len(model.terms)
        ):
            model = coded
    except InputError:  # such as the log of a coded factor
        pass
    first, second = omitted.pairs
    columns = effects.values[count:, first] * effects.values[count:, second]
    weights = alias_matrix(model.values[count:], columns, blocks)
    sizes = np.sqrt(np.mean(model.values**2, axis=0))
    term, pair = np.nonzero(np.abs(weights) * sizes[:, None] > 1e-9)
    names = np.array([f"{effects.terms[a]}:{effects.terms[b]}" for a, b in omitted.pairs.T])
    table = pd.DataFrame(
        {
            "term": np.array(model.terms)[term],
            "interaction": names[pair],
            "weight": weights[term, pair],
        }
    )
    return table.assign(weight=[float(f"{weight:.10g}") for weight in table["weight"]]).astype(
        {"weight": float}
    )
