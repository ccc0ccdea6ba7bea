"""Criterion values, and the variance and sensitivity functions with their rank-one updates.

The variance function is h = f'Sf and the sensitivity function is g = f'SGSf, where S is the inverse
of the information matrix. The updates are those of Sherman and Morrison (1950, Annals of
Mathematical Statistics 21), applied to a square root of S.
"""

import math

from optrial.design.core.engines.candidates.kernel_data import (
    COEFFICIENT,
    COVARIANCE,
    CROSS_LEVERAGE,
    CROSS_SENSITIVITY,
    GRAM,
    LEVERAGE,
    PIVOT_INFLUENCE,
    PIVOT_SCALED,
    RANK,
    ROOT,
    SENSITIVITY,
    SOLVED_ROW,
    FlatProblem,
    Work,
)
from optrial.numerics.jit import inner_kernel
from optrial.numerics.kernel_cholesky import add_outer
from optrial.numerics.linalg import Floats


@inner_kernel
def term_value(flat: FlatProblem, term: int, inverse: Floats, log_det: float) -> float:
    """Compute tr~BΣB' = ‖TB'‖² for T = `inverse` (m × m). A term without rows is `log_det`."""
    if flat.starts[term] == flat.starts[term + 1]:
        return log_det
    value = 0.0
    for row in range(flat.starts[term], flat.starts[term + 1]):
        for a in range(inverse.shape[0]):
            total = 0.0
            for b in range(a + 1):
                total += inverse[a, b] * flat.rows[row, b]
            value += total * total
    return value


@inner_kernel
def fill_covariance(inverse: Floats, covariance: Floats) -> None:
    """Set `covariance` to Σ = T'T for T = `inverse`. Both are m × m."""
    size = inverse.shape[0]
    for a in range(size):
        for b in range(a + 1):
            total = 0.0
            for c in range(a, size):
                total += inverse[c, a] * inverse[c, b]
            covariance[a, b] = covariance[b, a] = total


@inner_kernel
def meets_covariance_constraints(flat: FlatProblem, covariance: Floats, trace: float) -> bool:
    """Whether the covariance Σ (m × m) meets every constraint ⟨F, Σ⟩ ≤ cap, within tolerance:

        ⟨F, Σ⟩ − cap ≤ tolerance × (|cap| + √tr FΣFΣ) + 4ε Σ |F_ab| √(Σ_aa Σ_bb).

    The last term is the rounding of ⟨F, Σ⟩.
    """
    size = covariance.shape[0]
    for form in range(flat.forms.shape[0]):
        entries = flat.forms[form]
        cap = flat.form_caps[form]
        excess = -cap - flat.tolerance * abs(cap)
        squares = 0.0
        for a in range(size):
            for b in range(size):
                excess += entries[a, b] * covariance[a, b]
                squares += entries[a, b] ** 2
        if excess <= 0.0:
            continue
        if excess > 2.0 * flat.tolerance * math.sqrt(squares) * trace:  # a cheap, higher limit
            return False
        squares = 0.0
        for a in range(size):
            for b in range(size):
                spread = math.sqrt(covariance[a, a] * covariance[b, b])
                excess -= 2.0**-50 * abs(entries[a, b]) * spread
                left = right = 0.0
                for c in range(size):
                    left += entries[a, c] * covariance[c, b]
                    right += entries[b, c] * covariance[c, a]
                squares += left * right
        if not excess <= flat.tolerance * math.sqrt(max(squares, 0.0)):
            return False
    return True


@inner_kernel
def rotate_in(root: Floats, rows: Floats, row: int, weight: float, incoming: Floats) -> None:
    """Update upper triangular R so that R'R grows by weight × f f', by Givens rotations.

    R is `root` (m × m), f is `rows[row]` (m), and `incoming` (m) is scratch.
    """
    size = root.shape[0]
    scale = math.sqrt(weight)
    for a in range(size):
        incoming[a] = scale * rows[row, a]
    for a in range(size):
        length = math.sqrt(root[a, a] ** 2 + incoming[a] ** 2)
        if length > 0.0:
            cosine = root[a, a] / length
            sine = incoming[a] / length
            for b in range(a, size):
                old = root[a, b]
                root[a, b] = cosine * old + sine * incoming[b]
                incoming[b] = cosine * incoming[b] - sine * old


@inner_kernel
def load_fixed_root(flat: FlatProblem, root: Floats, incoming: Floats) -> None:
    """Set `root` (m × m) to the triangular root of the fixed runs' information.

    `incoming` (m) is scratch.
    """
    for a in range(root.shape[0]):
        for b in range(root.shape[0]):
            root[a, b] = 0.0
    for row in range(flat.fixed_rows.shape[0]):
        rotate_in(root, flat.fixed_rows, row, 1.0, incoming)


@inner_kernel
def exact_value(flat: FlatProblem, work: Work, cutoff: float) -> float:
    """Compute the criterion of an exact design, whose information is M = R'R for R in ROOT.

    The result is infinite unless the design is feasible and its value is below `cutoff`.

    M itself is never formed, because that would blur a poor design with a singular one. The linear
    constraints are the caller's to check.
    """
    root = work.matrices[ROOT]
    inverse = work.inverse
    log_det = 0.0
    trace = 0.0
    for a in range(root.shape[0]):
        if not root[a, a] ** 2 * flat.singular_trace > 1.0:
            return math.inf
        for b in range(a + 1):
            total = 1.0 if a == b else 0.0
            for c in range(b, a):
                total -= root[c, a] * inverse[c, b]
            inverse[a, b] = total / root[a, a]
            trace += inverse[a, b] ** 2
        log_det -= 2.0 * math.log(root[a, a])
    if not trace < flat.singular_trace:
        return math.inf
    value = -math.inf
    for term in range(flat.caps.shape[0]):
        found = term_value(flat, term, work.inverse, log_det)
        if term < flat.objectives:
            value = max(value, found)
            if not found < cutoff:
                return math.inf
        elif not found <= flat.caps[term]:
            return math.inf
    if flat.forms.shape[0]:
        fill_covariance(work.inverse, work.matrices[COVARIANCE])
        if not meets_covariance_constraints(flat, work.matrices[COVARIANCE], trace):
            return math.inf
    return value


@inner_kernel
def project_columns(work: Work, columns: int) -> float:
    """Fill `scaled`, `influence`, LEVERAGE and SENSITIVITY from T and C; return v = ⟨S, G⟩.

    Each row of `influence` is y'f for y ≈ S c, and v is the sum of y'c. Any y at all has
    (y'c)² ≤ y'My · c'M⁻¹c, so the bound built from them holds however inexact T is.
    """
    size = work.inverse.shape[0]
    vectors = work.vectors
    points = work.points
    for i in range(columns):
        vectors[LEVERAGE, i] = vectors[SENSITIVITY, i] = 0.0
    for a in range(size):
        _combine(work.inverse, a, a + 1, points, work.scaled, a, columns)
        for i in range(columns):
            vectors[LEVERAGE, i] += work.scaled[a, i] * work.scaled[a, i]
    value = 0.0
    for row in range(work.scalars[RANK]):
        for a in range(size):
            work.small[SOLVED_ROW, a] = 0.0
        for a in range(size):
            total = 0.0
            for b in range(size):
                total += work.inverse[a, b] * work.factor[row, b]
            for b in range(size):
                work.small[SOLVED_ROW, b] += total * work.inverse[a, b]
        for a in range(size):
            value += work.small[SOLVED_ROW, a] * work.factor[row, a]
        _combine(work.small, SOLVED_ROW, size, points, work.influence, row, columns)
        for i in range(columns):
            vectors[SENSITIVITY, i] += work.influence[row, i] * work.influence[row, i]
    return value


@inner_kernel
def _combine(
    weights: Floats, which: int, count: int, rows: Floats, out: Floats, into: int, columns: int
) -> None:
    """Set out[into] = weights[which, :count] @ rows[:count].

    It takes four rows in each pass, which saves writes to memory.
    """
    for i in range(columns):
        out[into, i] = 0.0
    whole = count - count % 4
    for a in range(0, whole, 4):
        p = weights[which, a]
        q = weights[which, a + 1]
        r = weights[which, a + 2]
        s = weights[which, a + 3]
        one = rows[a]
        two = rows[a + 1]
        three = rows[a + 2]
        four = rows[a + 3]
        for i in range(columns):
            out[into, i] += p * one[i] + q * two[i] + r * three[i] + s * four[i]
    for a in range(whole, count):
        p = weights[which, a]
        for i in range(columns):
            out[into, i] += p * rows[a, i]


@inner_kernel
def cross_products(work: Work, column: int, columns: int) -> None:
    """Make `column` the pivot j: fill the PIVOT rows, and h_ij and g_ij for i < `columns`."""
    size = work.scaled.shape[0]
    rank = work.scalars[RANK]
    for a in range(size):
        work.small[PIVOT_SCALED, a] = work.scaled[a, column]
        work.small[PIVOT_INFLUENCE, a] = work.influence[a, column]
    _combine(work.small, PIVOT_SCALED, size, work.scaled, work.vectors, CROSS_LEVERAGE, columns)
    _combine(
        work.small, PIVOT_INFLUENCE, rank, work.influence, work.vectors, CROSS_SENSITIVITY, columns
    )


@inner_kernel
def add_weight(work: Work, column: int, amount: float, columns: int) -> None:
    """Update the first `columns` columns for M + t f_j f_j', where t = `amount`, j = `column`.

    `cross_products` must have just made j the pivot. `work.inverse` is not updated.
    """
    vectors = work.vectors
    leverage = vectors[CROSS_LEVERAGE, column]
    sensitivity = vectors[CROSS_SENSITIVITY, column]
    # Sherman–Morrison: S ← S − β S f_j f_j'S, with β = t / r² and r² = 1 + t h_j.
    growth = max(1.0 + amount * leverage, 1e-14)
    shrink = amount / growth
    root = math.sqrt(growth)
    shrink_root = amount / (root * (1.0 + root))
    # T f_i ← T f_i − γ h_ij T f_j, where γ = t / (r (1 + r)) solves 2γ − γ² h_j = β.
    for a in range(work.scaled.shape[0]):
        step = shrink_root * work.small[PIVOT_SCALED, a]
        for i in range(columns):
            work.scaled[a, i] -= step * vectors[CROSS_LEVERAGE, i]
    # C S f_i ← C S f_i − β h_ij C S f_j
    for a in range(work.scalars[RANK]):
        step = shrink * work.small[PIVOT_INFLUENCE, a]
        for i in range(columns):
            work.influence[a, i] -= step * vectors[CROSS_LEVERAGE, i]
    # h_i ← h_i − β h_ij²        g_i ← g_i − 2β h_ij g_ij + β² h_ij² g_j
    for i in range(columns):
        moved = shrink * vectors[CROSS_LEVERAGE, i]
        vectors[LEVERAGE, i] -= moved * vectors[CROSS_LEVERAGE, i]
        cross = vectors[CROSS_SENSITIVITY, i]
        vectors[SENSITIVITY, i] += moved * (moved * sensitivity - 2.0 * cross)


@inner_kernel
def load_factor(flat: FlatProblem, work: Work) -> None:
    """Set C (RANK × m) with C'C = G = Σ COEFFICIENT_k B_k'B_k."""
    size = work.factor.shape[0]
    terms = flat.caps.shape[0]
    if flat.rows.shape[0] <= size:
        for term in range(terms):
            root = math.sqrt(work.terms[COEFFICIENT, term])
            for r in range(flat.starts[term], flat.starts[term + 1]):
                for a in range(size):
                    work.factor[r, a] = root * flat.rows[r, a]
        work.scalars[RANK] = flat.rows.shape[0]
        return
    gram = work.matrices[GRAM]
    for a in range(size):
        for b in range(size):
            gram[a, b] = work.factor[a, b] = 0.0
    for term in range(terms):
        for r in range(flat.starts[term], flat.starts[term + 1]):
            add_outer(gram, flat.rows, r, work.terms[COEFFICIENT, term])
    largest = 0.0
    for a in range(size):
        largest = max(largest, gram[a, a])
    # Pivoted Cholesky. The remainder is positive semidefinite, so C'C ≤ G up to rounding.
    work.scalars[RANK] = 0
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
        work.scalars[RANK] = rank + 1
