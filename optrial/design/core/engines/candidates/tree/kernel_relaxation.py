"""A node's continuous relaxation, and the bound that it proves.

A better design keeps every term below its target t_k: the cutoff for the criterion's terms, the
cap for a limit's. Each term is scaled so that its target is 1,

    φ_k = tr B_k Σ B_k' / t_k        or        φ_k = 1 + (log det Σ − t_k) / m,

and multipliers λ ≥ 0 that sum to 1 combine them into

    Φ = Σ λ_k φ_k = ⟨Σ, G⟩ + α log det Σ + κ.

If Φ ≥ 1 at every design in the node that meets the linear constraints, the node is pruned. The
bounds on Φ hold for any S, λ and prices μ ≥ 0, so the steps that improve those can cost
time but cannot make a bound wrong.

Every quantity that enters a bound is first moved against it by the most that rounding can have
changed it. Without an incumbent the cutoff is enormous, and would magnify the last digit.
"""

import math

from optrial.design.core.engines.candidates.kernel_algebra import (
    add_weight,
    cross_products,
    load_factor,
    project_columns,
    term_value,
)
from optrial.design.core.engines.candidates.kernel_data import (
    BASE,
    CELL_TOTAL,
    COEFFICIENT,
    CROSS_LEVERAGE,
    CROSS_SENSITIVITY,
    DECREASE,
    DEVIATION,
    EXCESS,
    FREE,
    INFORMATION,
    LEVERAGE,
    MULTIPLIERS,
    PRICE,
    RANK,
    ROOM,
    SCALED_VALUE,
    SCORE,
    SENSITIVITY,
    SHARE,
    STATE,
    STEP_SIZE,
    USED,
    WEIGHT,
    WEIGHTED,
    Model,
    Work,
)
from optrial.design.core.engines.candidates.tree.kernel_box import maximise_score, settled_excess
from optrial.numerics.jit import inner_kernel, lean_kernel
from optrial.numerics.kernel_cholesky import invert
from optrial.numerics.linalg import Floats

_RIDGE = 1e-10
_ROUNDING = 2.0**-51
"""ε, which is twice `limits.ROUNDING`."""


@lean_kernel
def relax(
    model: Model, node: Floats, work: Work, cutoff: float, rounds: int, gap_ratio: float
) -> tuple[float, float, float, float]:
    """Improve the weights of the gathered `node` (6 × width) until its fate is clear.

    Returns a lower bound on the criterion, max s'x, the threshold at or below which that prunes
    the node, and α. SCORE and VERTEX are left to match. It stops when the duality gap is below
    `gap_ratio` times the distance that the bound still has to go.
    """
    size = work.inverse.shape[0]
    vectors = work.vectors
    terms = model.caps.shape[0]
    used = work.scalars[USED]
    bound = worst = -math.inf
    top_score = threshold = log_weight = 0.0
    for turn in range(rounds):
        log_det = _invert_information(work)
        if terms > 1:
            worst = _update_multipliers(model, node, work, cutoff, log_det, turn)
        log_weight, constant, on_criterion, on_limits = _combine_terms(model, node, work, cutoff)
        value = project_columns(work, (used + 7) // 8 * 8)
        violation = _load_excess(model, work)
        _rescore(model, node, work, log_weight)
        for rule in range(model.ceilings.shape[0]):
            node[STATE, MULTIPLIERS + terms + rule] = work.rules[PRICE, rule]
        settled, priced = _settled_score(model, work, log_weight)
        top_score = maximise_score(work, SCORE)

        # With e and e_G from `_rounding`, and mass = αm:
        #     settled ← settled + e (|settled| + |max s'x| + priced + v + mass)
        #     v       ← v (1 − e) − e_G
        #     κ       ← κ − e (|κ| + α |log det S| + mass)
        relative, absolute = _rounding(model, work)
        mass = log_weight * size
        settled += relative * (abs(settled) + abs(top_score) + priced + value + mass)
        value = max(value * (1.0 - relative) - absolute, 0.0)
        constant -= relative * (abs(constant) + log_weight * abs(log_det) + mass)

        mean = constant + value + log_weight * log_det  # Φ at Σ = S
        proven, threshold = _bound_mean(mean, value, mass, work.scalars[RANK], settled, top_score)
        bound = -math.inf  # only the last turn's plane goes into the proof
        if on_criterion > 1e-6:
            # The limits' terms have φ_k ≤ 1, so proven ≤ Φ ≤ on_criterion · φ + on_limits, where
            # φ is the criterion's worst term. Solve for φ, and undo its scaling:
            #     criterion ≥ cutoff · φ        or, for D,        cutoff + (φ − 1) m.
            ratio = (proven - on_limits * (1.0 + relative)) / on_criterion
            bound = cutoff + (ratio - 1.0) * size if model.starts[1] == 0 else cutoff * ratio

        worst = worst if terms > 1 else mean
        clear = worst - proven < gap_ratio * (1.0 - proven) and violation < gap_ratio
        if top_score <= threshold or clear or turn == rounds - 1 or (turn > 0 and model.halt[0]):
            break
        for _ in range(size + 2):
            if model.halt[0] or not _vertex_exchange(model, work, log_weight):
                break
            _rescore(model, node, work, log_weight)
    for i in range(used - model.prior.shape[0]):
        node[WEIGHT, work.candidate[i]] = vectors[BASE, i] + vectors[SHARE, i]
    return bound, top_score, threshold, log_weight


@inner_kernel
def _bound_mean(
    mean: float, value: float, mass: float, rank: int, settled: float, top_score: float
) -> tuple[float, float]:
    """A lower bound on Φ over the node, and the value of max s'x at which that bound is 1.

    `mean` is Φ(S) = κ + v + α log det S, `value` is v, `mass` is αm, and `rank` is that of G.
    Every feasible design in the node has Σ d_i (g_i + α h_i) ≤ U = settled + max s'x.
    """
    total = settled + top_score
    if mass == 0.0:
        # Traces only. By Cauchy–Schwarz, ⟨Σ, G⟩ ≥ v² / Σ d_i g_i, so
        #     Φ ≥ v² / U,        which reaches 1 at U = v².
        return value * value / max(total, 1e-300), value * value - settled
    if rank == 0:
        # Determinants only. By the AM–GM inequality on the eigenvalues of SM,
        # log det Σ ≥ log det S − m log(Σ d_i h_i / m), so
        #     Φ ≥ Φ(S) − αm log(U / αm),        which reaches 1 at U = αm exp((Φ(S) − 1) / αm).
        proven = mean - mass * math.log(max(total, 1e-300) / mass)
        return proven, mass * math.exp(min((mean - 1.0) / mass, 300.0)) - settled
    # Both. The tangents ⟨Σ, G⟩ ≥ 2v − Σ d_i g_i and log det Σ ≥ log det S + m − Σ d_i h_i add to
    #     Φ ≥ Φ(S) + v + αm − U,        which reaches 1 at U = Φ(S) + v + αm − 1.
    return mean + value + mass - total, mean + value + mass - 1.0 - settled


@inner_kernel
def _settled_score(model: Model, work: Work, log_weight: float) -> tuple[float, float]:
    """The part of U that the free runs cannot change, and the size of the prices' terms in U.

    A feasible design d = ℓ + x has −μ_r (a_r'd − b_r) ≥ 0. Adding these to Σ d_i (g_i + α h_i)
    gives settled + s'x, with the prior's rows counted once each in

        settled = Σ ℓ_i (g_i + α h_i) − Σ μ_r (a_r'ℓ − b_r)        priced = Σ μ_r (N + |b_r|).
    """
    vectors = work.vectors
    settled = 0.0
    priced = 0.0
    for i in range(work.scalars[USED]):
        settled += vectors[BASE, i] * (vectors[SENSITIVITY, i] + log_weight * vectors[LEVERAGE, i])
    for rule in range(model.ceilings.shape[0]):
        priced += work.rules[PRICE, rule] * (model.runs + abs(model.ceilings[rule]))
        settled -= work.rules[PRICE, rule] * settled_excess(model, work, rule)
    return settled, priced


@inner_kernel
def _rescore(model: Model, node: Floats, work: Work, log_weight: float) -> None:
    """s_i = g_i + α h_i − Σ μ_r a_ri over the free columns.

    The prices are an augmented Lagrangian's: μ_r = max(the node's μ_r + ρ (a_r'w − b_r), 0).
    """
    vectors = work.vectors
    for i in range((work.scalars[FREE] + 7) // 8 * 8):
        vectors[SCORE, i] = vectors[SENSITIVITY, i] + log_weight * vectors[LEVERAGE, i]
    for rule in range(model.ceilings.shape[0]):
        held = node[STATE, MULTIPLIERS + model.caps.shape[0] + rule]
        price = max(held + _penalty_parameter(model) * work.rules[EXCESS, rule], 0.0)
        work.rules[PRICE, rule] = price
        for i in range(work.scalars[FREE]):
            vectors[SCORE, i] -= price * model.coefficients[rule, work.candidate[i]]


@inner_kernel
def _rounding(model: Model, work: Work) -> tuple[float, float]:
    """The relative error e of the sums behind a bound, and the further error e_G of v.

        e = ε (K + columns + 4 + m √(tr S · max tr M))        e_G = ε m tr G · tr S

    A sum loses ε for each of its terms. A product y'f is off by εm‖y‖‖f‖, and ‖y‖² ≤ tr S · y'c,
    so by Cauchy–Schwarz Σ d_i g_i is off by at most εm √(tr S · tr M) (Σ d_i g_i + v). The same
    holds for Σ d_i h_i, with 1 for v.

    Only where C comes from factorising G is C'C off, by εm tr G. Its effect on ⟨Σ, G⟩ is taken
    at Σ = S, so e_G is an estimate, not a bound, for a design with tr Σ far above tr S.
    """
    size = work.inverse.shape[0]
    trace = 0.0
    gram_trace = 0.0
    for a in range(size):
        for b in range(a + 1):
            trace += work.inverse[a, b] ** 2
    if model.rows.shape[0] > size:
        for a in range(work.scalars[RANK]):
            for b in range(size):
                gram_trace += work.factor[a, b] ** 2
    steps = model.caps.shape[0] + work.scalars[USED] + size * math.sqrt(trace * model.max_trace)
    return _ROUNDING * (steps + 4.0), _ROUNDING * size * gram_trace * trace


@inner_kernel
def _combine_terms(
    model: Model, node: Floats, work: Work, cutoff: float
) -> tuple[float, float, float, float]:
    """Load C for G. Returns α, κ, and the sums of λ over the criterion and over the limits.

    Over the traces, G = Σ λ_k B_k'B_k / t_k. Over the determinants, α = Σ λ_k / m and
    κ = Σ λ_k (1 − t_k / m).
    """
    size = work.inverse.shape[0]
    multipliers = node[STATE, MULTIPLIERS:]
    log_weight = constant = on_criterion = on_limits = 0.0
    for term in range(model.caps.shape[0]):
        target = cutoff if term < model.objectives else model.caps[term]
        on_criterion += multipliers[term] if term < model.objectives else 0.0
        on_limits += 0.0 if term < model.objectives else multipliers[term]
        if model.starts[term] < model.starts[term + 1]:
            work.terms[COEFFICIENT, term] = multipliers[term] / target
        else:
            work.terms[COEFFICIENT, term] = 0.0
            log_weight += multipliers[term] / size
            constant += multipliers[term] * (1.0 - target / size)
    load_factor(model, work)
    return log_weight, constant, on_criterion, on_limits


@inner_kernel
def _invert_information(work: Work) -> float:
    """Set T for S = (Σ w_i f_i f_i' + ridge I)⁻¹, and return log det S."""
    vectors = work.vectors
    points = work.points
    columns = (work.scalars[USED] + 7) // 8 * 8
    information = work.matrices[INFORMATION]
    for a in range(information.shape[0]):
        for i in range(columns):
            vectors[WEIGHTED, i] = (vectors[BASE, i] + vectors[SHARE, i]) * points[a, i]
        for b in range(a + 1):
            total = 0.0
            for i in range(columns):
                total += vectors[WEIGHTED, i] * points[b, i]
            information[a, b] = total
    return invert(information, work.inverse, _RIDGE)


@inner_kernel
def _update_multipliers(
    model: Model, node: Floats, work: Work, cutoff: float, log_det: float, turn: int
) -> float:
    """Shift λ to the worst terms, and return max φ_k at Σ = S.

    The step is an exponentiated gradient's: λ_k ∝ λ_k exp(step size × (φ_k − Φ) / Φ).
    """
    size = work.inverse.shape[0]
    terms = model.caps.shape[0]
    multipliers = node[STATE, MULTIPLIERS:]
    worst = -math.inf
    mean = agreement = total = 0.0
    for term in range(terms):
        target = cutoff if term < model.objectives else model.caps[term]
        value = term_value(model, term, work.inverse, log_det)
        linear = model.starts[term] < model.starts[term + 1]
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
def _load_excess(model: Model, work: Work) -> float:
    """Fill EXCESS with a_r'w − b_r, and return the largest violation."""
    violation = 0.0
    for rule in range(model.ceilings.shape[0]):
        work.rules[EXCESS, rule] = settled_excess(model, work, rule)
        for i in range(work.scalars[FREE]):
            coefficient = model.coefficients[rule, work.candidate[i]]
            work.rules[EXCESS, rule] += work.vectors[SHARE, i] * coefficient
        violation = max(violation, work.rules[EXCESS, rule])
    return violation


@inner_kernel
def _penalty_parameter(model: Model) -> float:
    """ρ, the augmented Lagrangian's penalty: about the criterion's own curvature in one count."""
    return float(2.0 * model.regressors.shape[1] / max(model.runs, 1) ** 2)


@inner_kernel
def _vertex_exchange(model: Model, work: Work, log_weight: float) -> bool:
    """Move weight to the best-scoring point from the partner that promises the most."""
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
    h = vectors[LEVERAGE, entering]
    g = vectors[SENSITIVITY, entering]
    top = vectors[SCORE, entering]
    room = vectors[ROOM, entering] - vectors[SHARE, entering]
    # Moving t from i to j = `entering` lowers Φ by about (s_j − s_i) t − curvature · t² / 2, with
    #     curvature = 2 (h_j g_j + h_i g_i − 2 h_ij g_ij) + α (h_j² + h_i² − 2 h_ij²).
    for i in range(columns):
        own = vectors[LEVERAGE, i]
        cross = vectors[CROSS_LEVERAGE, i]
        curvature = 2.0 * (
            h * g + own * vectors[SENSITIVITY, i] - 2.0 * cross * vectors[CROSS_SENSITIVITY, i]
        )
        curvature = max(curvature + log_weight * (h * h + own * own - 2.0 * cross * cross), 1e-300)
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
    for rule in range(model.ceilings.shape[0]):
        change = model.coefficients[rule, point_in] - model.coefficients[rule, point_out]
        linear += work.rules[PRICE, rule] * change
        if work.rules[PRICE, rule] > 0 or change > 0:
            quadratic += _penalty_parameter(model) * change * change
    limit = min(room, vectors[SHARE, leaving])
    step = _line_search(work, entering, leaving, log_weight, linear, quadratic, limit)
    add_weight(work, entering, step, columns)
    cross_products(work, leaving, columns)
    add_weight(work, leaving, -step, columns)
    full = step == room
    vectors[SHARE, entering] = vectors[ROOM, entering] if full else vectors[SHARE, entering] + step
    vectors[SHARE, leaving] -= step
    for rule in range(model.ceilings.shape[0]):
        change = model.coefficients[rule, point_in] - model.coefficients[rule, point_out]
        work.rules[EXCESS, rule] += step * change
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
    """The weight t ≤ `most` to move from `leaving` (i) to `entering` (j), by safeguarded Newton.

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
