"""The steps that improve a node's approximate design and its multipliers.

The weights move by vertex exchange (Böhning 1986, A vertex-exchange-method in D-optimal design
theory, Metrika 33). The terms' multipliers λ take exponentiated-gradient steps (Kivinen and Warmuth
1997, Information and Computation 132), and the constraints' prices μ follow an augmented Lagrangian
(Rockafellar 1973, Journal of Optimization Theory and Applications 12). `kernel_bound.py` defines Φ
and φ. Its bound holds whatever these steps do.
"""

import math

from optrial.design.core.engines.candidates.kernel_algebra import (
    add_weight,
    cross_products,
    term_value,
)
from optrial.design.core.engines.candidates.kernel_data import (
    CELL_TOTAL,
    CROSS_LEVERAGE,
    CROSS_SENSITIVITY,
    DECREASE,
    DEVIATION,
    EXCESS,
    FREE,
    LEVERAGE,
    MULTIPLIERS,
    PRICE,
    ROOM,
    SCALED_VALUE,
    SCORE,
    SENSITIVITY,
    SHARE,
    STATE,
    STEP_SIZE,
    FlatProblem,
    Work,
)
from optrial.design.core.engines.candidates.tree.kernel_node import settled_excess
from optrial.numerics.jit import inner_kernel
from optrial.numerics.linalg import Floats


@inner_kernel
def update_multipliers(
    flat: FlatProblem, node: Floats, work: Work, cutoff: float, log_det: float, turn: int
) -> float:
    """Shift the multipliers λ towards the worst terms, and return max φ_k at Σ = S.

    The step is an exponentiated gradient's: λ_k ∝ λ_k exp(step size × (φ_k − Φ) / Φ).
    """
    size = work.inverse.shape[0]
    terms = flat.caps.shape[0]
    multipliers = node[STATE, MULTIPLIERS:]
    worst = -math.inf
    mean = agreement = total = 0.0
    for term in range(terms):
        target = cutoff if term < flat.objectives else flat.caps[term]
        value = term_value(flat, term, work.inverse, log_det)
        linear = flat.starts[term] < flat.starts[term + 1]
        work.terms[SCALED_VALUE, term] = value / target if linear else 1.0 + (value - target) / size
        worst = max(worst, work.terms[SCALED_VALUE, term])
        mean += multipliers[term] * work.terms[SCALED_VALUE, term]
    for term in range(terms):
        deviation = (work.terms[SCALED_VALUE, term] - mean) / max(mean, 0.1)
        agreement += multipliers[term] * deviation * work.terms[DEVIATION, term]
        work.terms[DEVIATION, term] = deviation
    if turn > 1:  # speed up while successive updates agree, slow down when they reverse
        step_size = node[STATE, STEP_SIZE] * (1.4 if agreement > 0 else 0.5)
        node[STATE, STEP_SIZE] = min(max(step_size, 0.5), 100.0)
    if turn > 0:
        for term in range(terms):
            step = min(max(node[STATE, STEP_SIZE] * work.terms[DEVIATION, term], -2.0), 2.0)
            floor = 1e-3 / terms if step > 0 else 1e-9 / terms
            multipliers[term] = max(multipliers[term] * math.exp(step), floor)
            total += multipliers[term]
        for term in range(terms):
            multipliers[term] /= total
    return worst


@inner_kernel
def load_excess(flat: FlatProblem, work: Work) -> float:
    """Fill EXCESS with a_r'w − b_r, and return the largest violation."""
    violation = 0.0
    for constraint in range(flat.ceilings.shape[0]):
        work.constraints[EXCESS, constraint] = settled_excess(flat, work, constraint)
        for i in range(work.scalars[FREE]):
            coefficient = flat.coefficients[constraint, work.candidate[i]]
            work.constraints[EXCESS, constraint] += work.vectors[SHARE, i] * coefficient
        violation = max(violation, work.constraints[EXCESS, constraint])
    return violation


@inner_kernel
def rescore(flat: FlatProblem, node: Floats, work: Work, log_weight: float) -> None:
    """Set the scores s_i = g_i + α h_i − Σ μ_r a_ri of the free columns.

    The prices are an augmented Lagrangian's: μ_r = max(the node's μ_r + ρ (a_r'w − b_r), 0).
    """
    vectors = work.vectors
    for i in range((work.scalars[FREE] + 7) // 8 * 8):
        vectors[SCORE, i] = vectors[SENSITIVITY, i] + log_weight * vectors[LEVERAGE, i]
    for constraint in range(flat.ceilings.shape[0]):
        held = node[STATE, MULTIPLIERS + flat.caps.shape[0] + constraint]
        price = max(held + _penalty_parameter(flat) * work.constraints[EXCESS, constraint], 0.0)
        work.constraints[PRICE, constraint] = price
        for i in range(work.scalars[FREE]):
            vectors[SCORE, i] -= price * flat.coefficients[constraint, work.candidate[i]]


@inner_kernel
def _penalty_parameter(flat: FlatProblem) -> float:
    """ρ, the augmented Lagrangian's penalty: about the criterion's own curvature in one count."""
    return float(2.0 * flat.regressors.shape[1] / max(flat.runs, 1) ** 2)


@inner_kernel
def vertex_exchange(flat: FlatProblem, work: Work, log_weight: float) -> bool:
    """Move weight to the best-scoring point from the one whose loss of weight lowers Φ most.

    Returns False if no such move is left.
    """
    vectors = work.vectors
    columns = (work.scalars[FREE] + 7) // 8 * 8
    entering = -1
    chosen = -1
    widest = 1e-13
    for cell in range(work.scalars[CELL_TOTAL]):
        best = -1
        top = -math.inf
        bottom = math.inf
        for i in range(work.first[cell], work.first[cell + 1]):
            score = vectors[SCORE, i]
            bottom = min(bottom, score if vectors[SHARE, i] > 0.0 else math.inf)
            score = score if vectors[SHARE, i] < vectors[ROOM, i] else -math.inf
            if score > top:
                best = i
                top = score
        if top - bottom > widest:
            entering = best
            chosen = cell
            widest = top - bottom
    if entering < 0:
        return False
    cross_products(work, entering, columns)
    h_j = vectors[LEVERAGE, entering]
    g_j = vectors[SENSITIVITY, entering]
    top = vectors[SCORE, entering]
    room = vectors[ROOM, entering] - vectors[SHARE, entering]
    # Moving t from i to j = `entering` lowers Φ by about (s_j − s_i) t − curvature · t² / 2, with
    #     curvature = 2 (h_j g_j + h_i g_i − 2 h_ij g_ij) + α (h_j² + h_i² − 2 h_ij²).
    for i in range(columns):
        h_i = vectors[LEVERAGE, i]
        h_ij = vectors[CROSS_LEVERAGE, i]
        curvature = 2.0 * (
            h_j * g_j + h_i * vectors[SENSITIVITY, i] - 2.0 * h_ij * vectors[CROSS_SENSITIVITY, i]
        )
        curvature = max(
            curvature + log_weight * (h_j * h_j + h_i * h_i - 2.0 * h_ij * h_ij), 1e-300
        )
        rise = max(top - vectors[SCORE, i], 0.0)
        step = min(rise / curvature, vectors[SHARE, i], room)
        vectors[DECREASE, i] = step * (rise - 0.5 * curvature * step)
    leaving = -1
    most = 0.0
    for i in range(work.first[chosen], work.first[chosen + 1]):
        if vectors[DECREASE, i] > most:
            leaving = i
            most = vectors[DECREASE, i]
    if leaving < 0:
        return False
    point_in = work.candidate[entering]
    point_out = work.candidate[leaving]
    linear = quadratic = 0.0
    for constraint in range(flat.ceilings.shape[0]):
        change = flat.coefficients[constraint, point_in] - flat.coefficients[constraint, point_out]
        linear += work.constraints[PRICE, constraint] * change
        if work.constraints[PRICE, constraint] > 0 or change > 0:
            quadratic += _penalty_parameter(flat) * change * change
    limit = min(room, vectors[SHARE, leaving])
    step = _line_search(work, entering, leaving, log_weight, linear, quadratic, limit)
    add_weight(work, entering, step, columns)
    cross_products(work, leaving, columns)
    add_weight(work, leaving, -step, columns)
    full = step == room
    vectors[SHARE, entering] = vectors[ROOM, entering] if full else vectors[SHARE, entering] + step
    vectors[SHARE, leaving] -= step
    for constraint in range(flat.ceilings.shape[0]):
        change = flat.coefficients[constraint, point_in] - flat.coefficients[constraint, point_out]
        work.constraints[EXCESS, constraint] += step * change
    return True


@inner_kernel
def _line_search(
    work: Work,
    entering: int,
    leaving: int,
    log_weight: float,
    linear: float,
    quadratic: float,
    most: float,
) -> float:
    """Find the weight t ≤ `most` to move from `leaving` (i) to `entering` (j), by safeguarded
    Newton steps.

    The move multiplies det M by δ = 1 + ct − et², and changes the augmented Lagrangian by

        −(at + bt²) / δ − α log δ + linear · t + quadratic · t² / 2,

    where a = g_j − g_i, b = 2 h_ij g_ij − h_j g_i − h_i g_j, c = h_j − h_i, e = h_i h_j − h_ij².
    """
    vectors = work.vectors
    h_in = vectors[LEVERAGE, entering]
    h_out = vectors[LEVERAGE, leaving]
    g_in = vectors[SENSITIVITY, entering]
    g_out = vectors[SENSITIVITY, leaving]
    h_cross = vectors[CROSS_LEVERAGE, leaving]
    g_cross = vectors[CROSS_SENSITIVITY, leaving]
    a = g_in - g_out
    b = 2.0 * h_cross * g_cross - h_in * g_out - h_out * g_in
    c = h_in - h_out
    e = h_in * h_out - h_cross * h_cross
    low = 0.0
    high = most
    step = 0.0
    for attempt in range(40):
        ratio = 1.0 + (c - e * step) * step
        ratio_slope = c - 2.0 * e * step
        if ratio < 1e-6:
            high = step
            step = 0.5 * (low + step)
            continue
        top = a + (2.0 * b + (a * e + b * c) * step) * step
        over = 1.0 / ratio
        slope = linear + quadratic * step - (top * over + log_weight * ratio_slope) * over
        curvature = 2.0 * (top * ratio_slope * over - b - (a * e + b * c) * step) * over * over
        curvature += quadratic + log_weight * (2.0 * e + ratio_slope * ratio_slope * over) * over
        if slope <= 0:
            low = step
        else:
            high = step
        after = step - slope / curvature if curvature > 0 else high
        if low == most or (attempt > 0 and abs(after - step) < 0.1 * step):
            return step
        if after >= most and high == most and step < most:
            step = most
        else:
            step = after if low < after < high else 0.5 * (low + high)
    return low
