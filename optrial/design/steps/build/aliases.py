"""The two-factor interactions that a linear model leaves out, and the bias that they would cause.

The bias is given by the alias matrix (Box and Wilson 1951, Journal of the Royal Statistical Society
B 13).
"""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd

from optrial.design.core.aliasing import alias_matrix
from optrial.design.core.blocks import Blocks
from optrial.design.steps.build.fixed_runs import joined
from optrial.models.regression import Regression, model_columns
from optrial.models.rows import regressors
from optrial.models.standardised import representative_rows, standardised_model, within_span
from optrial.numerics.linalg import Floats, Ints, with_intercept
from optrial.stored_names import stored_as
from optrial.tables.table import Table

_MOST_PAIRS = 5000


@stored_as("Omitted")
@dataclass(frozen=True)
class AliasTerms:
    """The two-factor interactions that are not in the model."""

    effects: Regression
    """The coded main effects."""
    pairs: Ints
    """2 × interactions: the two columns of `effects` whose product each interaction is."""
    rows: Ints
    """A sample of the candidates that gives the same columns and coding as all of them."""


def alias_terms(
    spec: Regression, points: Table, matrix: Floats, gridded: bool
) -> AliasTerms | None:
    """The interactions that a linear model leaves out, or None if there are none or too many.

    `matrix` has the candidates' rows. Unless they are `gridded`, a column whose values seldom
    repeat is taken for a measurement, and not for a factor.
    """
    if spec.mean is not None or not spec.distribution.is_normal:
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
    chosen = representative_rows(frame, names, matrix.shape[1])
    terms = (f"C(`{name}`)" if frame[name].dtype.kind == "b" else f"`{name}`" for name in names)
    # Without an intercept, as in a mixture, an interaction is the plain product.
    coded = spec.coded or not spec.intercept or bool((np.ptp(matrix[chosen], axis=0) == 0).any())
    coded |= not all(frame[name].dtype.kind in "fi" for name in names)
    effects = Regression(" + ".join(terms), coded=coded, coding="effect", intercept=False)
    found = regressors(
        effects, points.rows(np.append(chosen, np.arange(len(frame), len(points)))), len(chosen)
    )
    factor_of = [parts[0].factor.text for parts in found.parts]
    pairs = np.array(
        [
            p
            for p in itertools.combinations(range(len(factor_of)), 2)
            if factor_of[p[0]] != factor_of[p[1]]
        ]
    ).T
    if pairs.shape[1] > _MOST_PAIRS:
        return None
    columns = found.values[: len(chosen)]
    model = matrix[chosen]
    model = model if spec.intercept else with_intercept(model)
    pairs = pairs[:, ~within_span(model, columns[:, pairs[0]] * columns[:, pairs[1]])]
    return AliasTerms(effects, pairs, chosen) if pairs.size else None


def alias_table(
    spec: Regression | None, omitted: AliasTerms | None, points: Table, runs: Table, blocks: Blocks
) -> pd.DataFrame:
    """The entries of the runs' alias matrix that are not 0, in standard units."""
    if spec is None or omitted is None:
        return pd.DataFrame({"term": [], "interaction": [], "weight": []}).astype(
            {"term": "str", "interaction": "str"}
        )
    count = len(omitted.rows)
    both = joined(points.rows(omitted.rows), runs)
    model = (standardised_model if omitted.effects.coded else regressors)(spec, both, count)
    effects = regressors(omitted.effects, both, count)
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
