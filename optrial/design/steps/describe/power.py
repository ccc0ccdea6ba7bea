"""The power to detect each effect, in units that do not depend on how the spec was written."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.special

from optrial.design.analysis.degrees_of_freedom import contrast_strata
from optrial.design.analysis.effects import coded_effects
from optrial.design.steps.build.fixed_runs import joined
from optrial.design.steps.build.setup import DesignSetup
from optrial.design.steps.describe.runs import Runs
from optrial.formulas.model_matrix import Part
from optrial.models.rows import regressors
from optrial.models.standardised import representative_rows
from optrial.numerics.linalg import Floats, row_squares, whitener
from optrial.report.words import finite_or_none

_MANY = 10**6
"""Degrees of freedom that stand for a known variance."""


class Powers(NamedTuple):
    """The power for each effect, and each term's standard error with its effect's power."""

    effects: pd.DataFrame
    terms: pd.DataFrame
    least: float | None
    """The lowest power among the effects that are not guessed to be 0. It is None if one of them
    cannot be tested."""


class _TestedModel(NamedTuple):
    """The model in the units in which its effects are tested."""

    rows: Floats
    """The runs' rows."""
    effects: list[str]
    """The effect that each column belongs to."""
    guesses: Floats | None
    """The guessed parameters, in error standard deviations. A linear model has none."""
    contrasts: dict[str, Floats]
    """What is tested, for the effects for which that is not simply their own coefficients."""
    parts: Sequence[tuple[Part, ...]] = ()
    """What each of a linear model's columns is a product of."""


def _tested_model(setup: DesignSetup, runs: Runs) -> _TestedModel:
    labels = setup.labels
    spec = labels.regression
    if spec is None:
        return _TestedModel(rows=runs.rows, effects=labels.terms, guesses=None, contrasts={})
    estimates = labels.responses.estimates if labels.responses else None
    sigma = estimates.sigma if estimates and estimates.sigma > 0 else 1.0
    guesses = spec.guesses(labels.terms) / sigma
    if spec.mean is not None:
        return _TestedModel(rows=runs.rows, effects=labels.terms, guesses=guesses, contrasts={})
    frame = setup.points.frame.iloc[: setup.problem.candidates]
    chosen = representative_rows(frame, labels.factors, len(labels.terms))
    both = joined(setup.points.rows(chosen), runs.table)
    coded, effects, contrasts, _ = coded_effects(spec, both, len(chosen))
    rows = coded.values[len(chosen) :]
    if spec.distribution.is_normal:
        return _TestedModel(
            rows=rows, effects=effects, guesses=None, contrasts=contrasts, parts=coded.parts
        )
    unweighted = regressors(spec.linear, both, len(chosen)).values
    guesses = np.linalg.lstsq(coded.values, unweighted @ guesses)[0].astype(float)
    weights = row_squares(runs.rows) / np.maximum(row_squares(unweighted[len(chosen) :]), 1e-300)
    rows = rows * np.sqrt(weights)[:, None]
    return _TestedModel(rows=rows, effects=effects, guesses=guesses, contrasts=contrasts)


def _widest_difference(columns: list[tuple[Part, ...]], root: Floats) -> float:
    """The largest variance of half the difference between two levels of a category. For an
    interaction it is that of a product of such half differences, one from each category.

    Args:
        columns: The parts of each of the effect's columns.
        root: The rows of the covariance's root for those columns.
    """
    cells = np.ones((len(columns), 1))
    shape = []
    for parts in zip(*columns, strict=True):
        if parts[0].by_level is not None:
            weights = np.array([list((part.by_level or {}).values()) for part in parts])
            cells = (cells[:, :, None] * weights[:, None]).reshape(len(columns), -1)
            shape.append(weights.shape[1])
    means = cells.T @ root
    variances = (means @ means.T).reshape(shape + shape)
    # For one category after another, Var(a − b) = Var(a) + Var(b) − 2 Cov(a, b).
    for axis in range(len(shape)):
        pair = (axis, axis + len(shape))
        covariances = np.moveaxis(variances, pair, (-2, -1))
        alone = np.diagonal(covariances, axis1=-2, axis2=-1)
        halved = (alone[..., :, None] + alone[..., None, :] - covariances - covariances.mT) / 4
        variances = np.moveaxis(halved, (-2, -1), pair)
    return float(variances.max())


def powers(
    setup: DesignSetup,
    runs: Runs,
    effect_size: float,
    alpha: float,
    *,
    difference: float | None = None,
    gaussian: bool = True,
) -> Powers:
    """The power of each effect's F test, or of its Wald test if the family fixes the dispersion.

    A linear model's effect has coefficients of length `effect_size`, in their least favourable
    direction. With a `difference`, two of its levels are that far apart instead, and the other
    levels lie where they are hardest to detect (Scheffé 1959, The Analysis of Variance, 3.3).
    `gaussian` stands for the family in a design that was stored without its model.
    """
    spec = setup.labels.regression
    f_tests = spec.distribution.estimates_dispersion if spec else gaussian
    rows, effects, guesses, contrasts, parts = _tested_model(setup, runs)
    root = whitener(runs.blocks.decorrelated(rows))
    size = len(effects)
    inside = np.ones(size, dtype=bool)
    error_df = np.full(size, len(rows) - size if f_tests else _MANY)
    if runs.blocks.ratio:
        inside, error_df = contrast_strata(rows, runs.blocks, root, np.eye(size))
    found = {}
    for effect in dict.fromkeys(effects):
        columns = np.flatnonzero(np.array(effects) == effect)
        tested = contrasts.get(effect, np.eye(size)[columns])
        if difference and len(tested) > 1:
            noncentrality = (difference / 2) ** 2 / _widest_difference(
                [parts[k] for k in columns.tolist()], root[columns]
            )
        elif guesses is None:
            coefficient = difference / 2 if difference else effect_size
            noncentrality = float((coefficient / np.linalg.norm(tested @ root, 2)) ** 2)
        else:
            noncentrality = float(np.sum(np.linalg.lstsq(tested @ root, tested @ guesses)[0] ** 2))
            noncentrality *= noncentrality > 1e-16
        df = int(
            error_df[columns].min()
            if inside[columns].all()
            else error_df[columns][~inside[columns]].min()
        )
        if effect in contrasts and runs.blocks.ratio:
            df = int(contrast_strata(rows, runs.blocks, root, tested)[1].min())
        critical = scipy.special.fdtri(len(tested), df, 1 - alpha)
        missed = scipy.special.ncfdtr(len(tested), df, min(noncentrality, 200.0**2), critical)
        power = 1 - (0.0 if np.isnan(missed) and df else missed) if noncentrality else alpha
        found[effect] = (len(tested), df if f_tests else np.inf, power, noncentrality > 0)
    table = pd.DataFrame.from_dict(found, "index", columns=["df", "error_df", "power", "nonzero"])
    terms = pd.DataFrame(
        {
            "term": setup.labels.terms,
            "std_error": np.sqrt(row_squares(runs.root)),
            "power": table["power"][effects].to_numpy(),
        }
    )
    if runs.blocks.ratio:
        terms = terms.assign(
            stratum=np.where(inside, "within blocks", "between blocks"), df=error_df
        )
    table = table.drop(index="Intercept", errors="ignore") if len(table) > 1 else table
    least = table["power"][table["nonzero"]].min(skipna=False)
    shown = table.drop(columns="nonzero").rename_axis("effect").reset_index()
    return Powers(shown, terms, finite_or_none(least))
