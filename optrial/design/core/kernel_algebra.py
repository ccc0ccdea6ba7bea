"""Criterion values, and the products f'Σf and f'ΣGΣf with their rank-one updates."""

import math

from optrial.design.core.kernel_data import (
    CROSS,
    CROSS_SLOPE,
    LEVERAGE,
    RANK,
    SLOPE,
    Model,
    Work,
)
from optrial.numerics.jit import inner_kernel
from optrial.numerics.kernel_cholesky import add_outer
from optrial.numerics.linalg import Floats


@inner_kernel
def term_value(model: Model, term: int, inverse: Floats, log_det: float) -> float:
    if model.starts[term] == model.starts[term + 1]:
        return log_det
    value = 0.0
    for row in range(model.starts[term], model.starts[term + 1]):
        for a in range(inverse.shape[0]):
            total = 0.0
            for b in range(a + 1):
                total += inverse[a, b] * model.rows[row, b]
            value += total * total
    return value


@inner_kernel
def fill_covariance(inverse: Floats, covariance: Floats) -> None:
    """Σ = T'T."""
    size = inverse.shape[0]
    for a in range(size):
        for b in range(a + 1):
            total = 0.0
            for c in range(a, size):
                total += inverse[c, a] * inverse[c, b]
            covariance[a, b] = covariance[b, a] = total


@inner_kernel
def meets_forms(model: Model, covariance: Floats, trace: float) -> bool:
    """Whether ⟨F, Σ⟩ − cap ≤ tolerance × (|cap| + √tr FΣFΣ) for every form F."""
    size = covariance.shape[0]
    for form in range(model.forms.shape[0]):
        entries, cap = model.forms[form], model.form_caps[form]
        excess, squares = -cap - model.tolerance * abs(cap), 0.0
        for a in range(size):
            for b in range(size):
                excess += entries[a, b] * covariance[a, b]
                squares += entries[a, b] ** 2
        if excess <= 0.0:
            continue
        if excess > model.tolerance * math.sqrt(squares) * trace:  # this limit is cheap, and higher
            return False
        squares = 0.0
        for a in range(size):
            for b in range(size):
                left = right = 0.0
                for c in range(size):
                    left += entries[a, c] * covariance[c, b]
                    right += entries[b, c] * covariance[c, a]
                squares += left * right
        if not excess**2 <= model.tolerance**2 * squares:
            return False
    return True


@inner_kernel
def rotate_in(root: Floats, rows: Floats, row: int, weight: float, spare: Floats) -> None:
    """Update upper triangular R so that R'R grows by weight × f f', by Givens rotations."""
    size, scale = root.shape[0], math.sqrt(weight)
    for a in range(size):
        spare[a] = scale * rows[row, a]
    for a in range(size):
        length = math.sqrt(root[a, a] ** 2 + spare[a] ** 2)
        if length > 0.0:
            cosine, sine = root[a, a] / length, spare[a] / length
            for b in range(a, size):
                old = root[a, b]
                root[a, b], spare[b] = (
                    cosine * old + sine * spare[b],
                    cosine * spare[b] - sine * old,
                )


@inner_kernel
def load_prior_root(model: Model, root: Floats, spare: Floats) -> None:
    for a in range(root.shape[0]):
        for b in range(root.shape[0]):
            root[a, b] = 0.0
    for row in range(model.prior.shape[0]):
        rotate_in(root, model.prior, row, 1.0, spare)


@inner_kernel
def exact_value(model: Model, work: Work, cutoff: float) -> float:
    """The criterion at M = R'R for R in `work.matrix`; infinite unless feasible and below cutoff.

    M itself is never formed, because that would blur a poor design with a singular one. The
    linear constraints are the caller's to check.
    """
    root, inverse, log_det, spread = work.matrix, work.inverse, 0.0, 0.0
    for a in range(root.shape[0]):
        if not root[a, a] ** 2 * model.singular_trace > 1.0:
            return math.inf
        for b in range(a + 1):
            total = 1.0 if a == b else 0.0
            for c in range(b, a):
                total -= root[c, a] * inverse[c, b]
            inverse[a, b] = total / root[a, a]
            spread += inverse[a, b] ** 2
        log_det -= 2.0 * math.log(root[a, a])
    if not spread < model.singular_trace:
        return math.inf
    value = -math.inf
    for term in range(model.caps.shape[0]):
        found = term_value(model, term, work.inverse, log_det)
        if term < model.goals:
            value = max(value, found)
            if not found < cutoff:
                return math.inf
        elif not found <= model.caps[term]:
            return math.inf
    if model.forms.shape[0]:
        fill_covariance(work.inverse, work.matrix)
        if not meets_forms(model, work.matrix, spread):
            return math.inf
    return value


@inner_kernel
def project_columns(work: Work, columns: int) -> float:
    """Fill `scaled`, `probed`, LEVERAGE and SLOPE from T and C, and return ⟨Σ, G⟩.

    Each row of `probed` is y'f for some vector y, and the value is the sum of y'c, so that the
    bound built from them holds however inexact T is.
    """
    size, vectors, points = work.inverse.shape[0], work.vectors, work.points
    for i in range(columns):
        vectors[LEVERAGE, i] = vectors[SLOPE, i] = 0.0
    for a in range(size):
        _combine(work.inverse, a, a + 1, points, work.scaled, a, columns)
        for i in range(columns):
            vectors[LEVERAGE, i] += work.scaled[a, i] * work.scaled[a, i]
    value = 0.0
    for row in range(work.sizes[RANK]):
        for a in range(size):
            work.small[0, a] = 0.0
        for a in range(size):
            total = 0.0
            for b in range(size):
                total += work.inverse[a, b] * work.factor[row, b]
            for b in range(size):
                work.small[0, b] += total * work.inverse[a, b]
        for a in range(size):
            value += work.small[0, a] * work.factor[row, a]
        _combine(work.small, 0, size, points, work.probed, row, columns)
        for i in range(columns):
            vectors[SLOPE, i] += work.probed[row, i] * work.probed[row, i]
    return value


@inner_kernel
def _combine(
    weights: Floats, which: int, count: int, rows: Floats, out: Floats, into: int, columns: int
) -> None:
    """out[into] = weights[which, :count] @ rows[:count], four rows a pass to spare stores."""
    for i in range(columns):
        out[into, i] = 0.0
    whole = count - count % 4
    for a in range(0, whole, 4):
        p, q = weights[which, a], weights[which, a + 1]
        r, s = weights[which, a + 2], weights[which, a + 3]
        one, two, three, four = rows[a], rows[a + 1], rows[a + 2], rows[a + 3]
        for i in range(columns):
            out[into, i] += p * one[i] + q * two[i] + r * three[i] + s * four[i]
    for a in range(whole, count):
        p = weights[which, a]
        for i in range(columns):
            out[into, i] += p * rows[a, i]


@inner_kernel
def cross_products(work: Work, column: int, columns: int) -> None:
    """CROSS = f_i'Σf and CROSS_SLOPE = f_i'ΣGΣf for one column's f. Leaves f in `small`."""
    size, rank = work.scaled.shape[0], work.sizes[RANK]
    for a in range(size):
        work.small[0, a] = work.scaled[a, column]
        work.small[1, a] = work.probed[a, column]
    _combine(work.small, 0, size, work.scaled, work.vectors, CROSS, columns)
    _combine(work.small, 1, rank, work.probed, work.vectors, CROSS_SLOPE, columns)


@inner_kernel
def add_weight(work: Work, column: int, amount: float, columns: int) -> None:
    """Update for M + amount f f'. `cross_products` must have just run for this column."""
    vectors = work.vectors
    leverage, slope = vectors[CROSS, column], vectors[CROSS_SLOPE, column]
    growth = max(1.0 + amount * leverage, 1e-14)
    shrink, root = amount / growth, math.sqrt(growth)
    shrink_root = amount / (root * (1.0 + root))
    for a in range(work.scaled.shape[0]):
        step = shrink_root * work.small[0, a]
        for i in range(columns):
            work.scaled[a, i] -= step * vectors[CROSS, i]
    for a in range(work.sizes[RANK]):
        step = shrink * work.small[1, a]
        for i in range(columns):
            work.probed[a, i] -= step * vectors[CROSS, i]
    for i in range(columns):
        moved = shrink * vectors[CROSS, i]
        vectors[LEVERAGE, i] -= moved * vectors[CROSS, i]
        vectors[SLOPE, i] += moved * (moved * slope - 2.0 * vectors[CROSS_SLOPE, i])


@inner_kernel
def load_factor(model: Model, work: Work, weights: Floats, row: int) -> None:
    """Set C with C'C = Σ weights[row, term] B'B over the terms. Overwrites `work.base`."""
    size, terms = work.factor.shape[0], model.caps.shape[0]
    if model.rows.shape[0] <= size:
        for term in range(terms):
            root = math.sqrt(weights[row, term])
            for r in range(model.starts[term], model.starts[term + 1]):
                for a in range(size):
                    work.factor[r, a] = root * model.rows[r, a]
        work.sizes[RANK] = model.rows.shape[0]
        return
    gram = work.base
    for a in range(size):
        for b in range(size):
            gram[a, b] = work.factor[a, b] = 0.0
    for term in range(terms):
        for r in range(model.starts[term], model.starts[term + 1]):
            add_outer(gram, model.rows, r, weights[row, term])
    largest = 0.0
    for a in range(size):
        largest = max(largest, gram[a, a])
    # Pivoted Cholesky. What it leaves out is positive semidefinite, so C'C never exceeds G.
    work.sizes[RANK] = 0
    for rank in range(size):
        pivot = 0
        for a in range(size):
            if gram[a, a] > gram[pivot, pivot]:
                pivot = a
        if not gram[pivot, pivot] > 1e-13 * largest:
            break
        scale = 1.0 / math.sqrt(gram[pivot, pivot])
        for a in range(size):
            work.factor[rank, a] = scale * gram[max(a, pivot), min(a, pivot)]
        add_outer(gram, work.factor, rank, -1.0)
        work.sizes[RANK] = rank + 1
