"""From the `variance` section to an objective, and from tables to matrices."""

import numpy as np

from optrial.errors import InputError, Warn
from optrial.formulas.evaluate import Evaluator
from optrial.numerics.linalg import Floats, Ints
from optrial.tables.table import Table
from optrial.variance.core.bounds.objective import Norm, Objective, covariate_factor
from optrial.variance.spec import VarianceSpec


def outcome_pair(texts: tuple[str, str], units: Table, key: str, warn: Warn) -> Floats:
    """The values of two expressions, one for each exposure: 2 × units."""
    return np.array([Evaluator(units, f"variance.{key}", warn).numbers(text) for text in texts])


def bound_weights(spec: VarianceSpec, units: Table, warn: Warn) -> Floats | None:
    """The weights of the weighted Aronow–Samii bound, 2 × units, if the spec gives them."""
    if spec.bound_weights is None:
        return None
    weights = outcome_pair(spec.bound_weights, units, "bound_weights", warn)
    if weights.min() <= 0:
        raise InputError(
            "`variance.bound_weights` must be positive; see"
            f" {units.place(weights.min(axis=0) <= 0)}."
        )
    return weights


def guessed_outcomes(spec: VarianceSpec, units: Table, warn: Warn) -> Floats | None:
    """The spec's `guesses` evaluated on the units: guesses × 2 × units."""
    if spec.guesses is None:
        return None
    return np.array([outcome_pair(pair, units, "guesses", warn) for pair in spec.guesses])


def symmetric_matrix(table: Table, size: int, key: str, warn: Warn) -> Floats:
    """The matrix in a table's columns `row`, `col` and `value`. One triangle is enough."""
    rows, columns, values = (table.numbers(name, key, warn) for name in ("row", "col", "value"))
    places = np.array([rows, columns])
    if (odd := ((places < 0) | (places >= size) | (places % 1 != 0)).any(axis=0)).any():
        raise InputError(
            f"`{key}`: indices must be whole numbers from 0 to {size - 1}; see {table.place(odd)}."
        )
    low, high = np.sort(places.astype(np.int64), axis=0)
    matrix = np.zeros((size, size))
    matrix[low, high] = values
    if (clash := np.abs(matrix[low, high] - values) > 1e-9 * np.abs(values).max()).any():
        raise InputError(
            f"`{key}`: the matrix must be symmetric, with one value an entry; see"
            f" {table.place(clash)}."
        )
    matrix[high, low] = matrix[low, high]
    return matrix


def build_objective(
    spec: VarianceSpec,
    covariates: Floats,
    kept: Ints,
    exposures: int,
    guesses: Floats | None,
    target: Floats | None,
) -> Objective:
    """The spec's objective. Its target matrix is `target`, or comes from guesses or covariates."""
    weights = spec.objective
    ridge = (spec.sigma if weights.sigma is None else weights.sigma) ** 2
    if not weights.target:
        factor = np.zeros((exposures * len(kept), 0))
    elif target is not None:
        spectrum, axes = np.linalg.eigh(target)
        if spectrum[0] < -1e-7 * spectrum[-1] or spectrum[-1] <= 0:
            raise InputError(
                "The target matrix must be positive semidefinite, but has the eigenvalue"
                f" {spectrum[0]:.3g}."
            )
        ridge = float(spectrum[0]) if spectrum[0] > 1e-12 * spectrum[-1] else 0.0
        used = spectrum - ridge > 1e-12 * spectrum[-1]
        factor = axes[:, used] * np.sqrt(spectrum[used] - ridge)
    elif guesses is not None:
        factor = guesses[:, :, kept].reshape(len(guesses), -1).T
        factor = factor / (np.sqrt(np.mean(factor**2)) or 1.0)  # so that units do not matter
    else:
        factor = covariate_factor(covariates[kept], exposures)
    norms = [Norm(np.inf, weights.operator)]
    trace = weights.trace
    frobenius = weights.frobenius
    if schatten := weights.schatten:
        trace += schatten.weight * (schatten.p == 1)
        norms += [Norm(schatten.p, schatten.weight)] if schatten.p > 1 else []
    if entrywise := weights.entrywise:
        frobenius += entrywise.weight * (entrywise.p == 1)
        norms += (
            [Norm(entrywise.p or np.inf, entrywise.weight, entrywise=True)]
            if entrywise.p != 1
            else []
        )
    used_norms = tuple(norm for norm in norms if norm.weight)
    return Objective(
        factor=factor * np.sqrt(weights.target),
        ridge=ridge * weights.target,
        trace=trace,
        frobenius=frobenius,
        norms=used_norms,
    )
