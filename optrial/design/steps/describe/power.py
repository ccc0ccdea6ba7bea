"""The power to detect each effect, in units that do not depend on how the spec was written."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.special

from optrial.design.analysis.degrees_of_freedom import contrast_strata
from optrial.design.steps.build.fixed_runs import joined
from optrial.design.steps.build.setup import DesignSetup
from optrial.design.steps.describe.runs import Runs
from optrial.formulas.model_matrix import ModelMatrix, Part, helmert
from optrial.models.coding import judged_model, representative_rows
from optrial.models.rows import regressors
from optrial.numerics.linalg import Floats, Ints, row_squares, whitener

_MANY = 10**6
"""Degrees of freedom that stand for a known variance."""


class Powers(NamedTuple):
    effects: pd.DataFrame
    terms: pd.DataFrame
    least: float | None
    """Among the effects, those guessed to be 0 aside; None if one cannot be tested."""


class _Judged(NamedTuple):
    """The runs' rows in the model that is judged, each term's effect, and any guessed values."""

    rows: Floats
    effects: list[str]
    guesses: Floats | None
    contrasts: dict[str, Floats]
    """For the effects that are not simply their own coefficients."""
    parts: Sequence[tuple[Part, ...]] = ()
    """What each of a linear model's columns is a product of."""


def _contrasts(
    coded: ModelMatrix, effects: list[str], levels: Ints, count: int
) -> dict[str, Floats]:
    """The `levels` are the columns that stand in for an intercept. Only their differences are
    effects. `count` rows are candidates."""
    units = np.eye(len(effects))
    reach = np.ptp(coded.values[:count], axis=0) / 2
    if len({effects[k] for k in levels}) == 1:  # a category
        across = [helmert(len(levels), k) / len(levels) for k in range(1, len(levels))]
        return {effects[levels[0]]: np.array(across) @ units[levels]}
    blended = {part.factor.text for k in levels for part in coded.parts[k]}
    found = {
        effects[k]: units[[k]] * reach[k]
        for k, parts in enumerate(coded.parts)
        if effects.count(effects[k]) == 1 and blended & {part.factor.text for part in parts}
    }
    for k in levels:
        found[effects[k]] = (units[[k]] - units[levels[levels != k]].mean(axis=0)) * reach[k]
    return found


def _judged(setup: DesignSetup, runs: Runs) -> _Judged:
    labels = setup.labels
    spec = setup.labels.regression
    if spec is None:
        return _Judged(runs.rows, labels.terms, None, {})
    if spec.mean is not None:
        estimates = labels.responses and labels.responses.estimates
        sigma = estimates.sigma if estimates and estimates.sigma > 0 else 1.0
        return _Judged(runs.rows, labels.terms, spec.guesses(labels.terms) / sigma, {})
    frame = setup.points.frame.iloc[: setup.problem.candidates]
    chosen = representative_rows(frame, labels.factors, len(labels.terms))
    both = joined(setup.points.rows(chosen), runs.table)
    coded, levels = judged_model(spec, both, len(chosen))
    effects = [
        ":".join(part.factor.text.strip("`") for part in parts) or "Intercept"
        for parts in coded.parts
    ]
    rows = coded.values[len(chosen) :]
    contrasts = _contrasts(coded, effects, levels, len(chosen)) if len(levels) > 1 else {}
    if spec.family == "gaussian":
        return _Judged(rows, effects, None, contrasts, coded.parts)
    own = regressors(spec.linear, both, len(chosen)).values
    guesses = np.linalg.lstsq(coded.values, own @ spec.guesses(labels.terms))[0].astype(float)
    weights = row_squares(runs.rows) / np.maximum(row_squares(own[len(chosen) :]), 1e-300)
    return _Judged(rows * np.sqrt(weights)[:, None], effects, guesses, contrasts)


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
    gaussian: bool,
    difference: float | None = None,
) -> Powers:
    """The power of each effect's F test, and for other families of its Wald test.

    A linear model's effect has coefficients of length `effect_size`, in their least favourable
    direction. With a `difference`, two of its levels are that far apart instead, and the other
    levels lie where they are hardest to detect (Scheffé 1959, The Analysis of Variance, 3.3).
    """
    rows, effects, guesses, contrasts, parts = _judged(setup, runs)
    root = whitener(runs.blocks.decorrelated(rows))
    size = len(effects)
    inside = np.ones(size, dtype=bool)
    spare = np.full(size, len(rows) - size if gaussian else _MANY)
    if runs.blocks.ratio:
        inside, spare = contrast_strata(rows, runs.blocks, root, np.eye(size))
    found = {}
    for effect in dict.fromkeys(effects):
        own = np.flatnonzero(np.array(effects) == effect)
        tested = contrasts.get(effect, np.eye(size)[own])
        if difference and len(tested) > 1:
            signal = (difference / 2) ** 2 / _widest_difference(
                [parts[k] for k in own.tolist()], root[own]
            )
        elif guesses is None:
            coefficient = difference / 2 if difference else effect_size
            signal = float((coefficient / np.linalg.norm(tested @ root, 2)) ** 2)
        else:
            signal = float(np.sum(np.linalg.lstsq(tested @ root, tested @ guesses)[0] ** 2))
            signal *= signal > 1e-16
        df = int(spare[own].min() if inside[own].all() else spare[own][~inside[own]].min())
        if effect in contrasts and runs.blocks.ratio:
            df = int(contrast_strata(rows, runs.blocks, root, tested)[1].min())
        critical = scipy.special.fdtri(len(tested), df, 1 - alpha)
        missed = scipy.special.ncfdtr(len(tested), df, min(signal, 200.0**2), critical)
        power = 1 - (0.0 if np.isnan(missed) and df else missed) if signal else alpha
        found[effect] = (len(tested), df if gaussian else np.inf, power, signal > 0)
    table = pd.DataFrame.from_dict(found, "index", columns=["df", "error_df", "power", "real"])
    terms = pd.DataFrame(
        {
            "term": setup.labels.terms,
            "std_error": np.sqrt(row_squares(runs.root)),
            "power": table["power"][effects].to_numpy(),
        }
    )
    if runs.blocks.ratio:
        terms = terms.assign(stratum=np.where(inside, "within blocks", "between blocks"), df=spare)
    table = table.drop(index="Intercept", errors="ignore") if len(table) > 1 else table
    least = table["power"][table["real"]].min(skipna=False)
    shown = table.drop(columns="real").rename_axis("effect").reset_index()
    return Powers(shown, terms, float(least) if np.isfinite(least) else None)
