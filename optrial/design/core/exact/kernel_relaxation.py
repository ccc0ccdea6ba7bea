"""A node's continuous relaxation, and the bound that it proves.

A better design keeps every term below its target: the cutoff for the criterion's terms, the
cap for a limit's. Each term is scaled so that its target is 1. If some weighted mean of them,
with the linear constraints priced in, is at least 1 throughout the node, the node is empty.

Every quantity that enters a bound is first moved against it by the most that rounding can have
changed it. Without an incumbent the cutoff is enormous, and would magnify the last digit.
"""

import math

from optrial.design.core.exact.kernel_box import greedy_fill, settled_excess
from optrial.design.core.kernel_algebra import (
    add_weight,
    cross_products,
    load_factor,
    project_columns,
    term_value,
)
from optrial.design.core.kernel_data import (
    BASE,
    CELL_TOTAL,
    CROSS,
    CROSS_SLOPE,
    FREE,
    LEVERAGE,
    MULTIPLIERS,
    PACE,
    RANK,
    ROOM,
    SCORE,
    SHARE,
    SLOPE,
    SPARE,
    STATE,
    USED,
    WEIGHT,
    Model,
    Work,
)
from optrial.numerics.jit import inner_kernel, lean_kernel
from optrial.numerics.kernel_cholesky import invert
from optrial.numerics.linalg import Floats

_RIDGE = 1e-10
_ROUNDING = 2.0**-51


@lean_kernel
def relax(
    model: Model, node: Floats, work: Work, cutoff: float, rounds: int, patience: float
) -> tuple[float, float, float, float]:
    """Improve the gathered node's weights until its fate is clear.

    Returns a lower bound on the criterion, the greedy fill's score, the score at or below which
    the node is empty, and the weight on log det Σ. SCORE and FILL are left to match. It stops
    when the duality gap is below `patience` times the distance that the bound still has to go.
    """
    size, vectors = work.matrix.shape[0], work.vectors
    terms, free, used = model.caps.shape[0], work.sizes[FREE], work.sizes[USED]
    bound = -math.inf
    filled = needed = on_log = 0.0
    for turn in range(rounds):
        log_det = _factorise(work)
        on_log, constant, on_goal, on_limits, worst = _weigh_terms(
            model, node, work, cutoff, log_det, turn
        )
        value = project_columns(work, (used + 7) // 8 * 8)
        relative, absolute = _rounding(model, work)
        settled = 0.0
        for i in range(used):
            settled += vectors[BASE, i] * (vectors[SLOPE, i] + on_log * vectors[LEVERAGE, i])
        breach = 0.0
        for rule in range(model.ceilings.shape[0]):
            excess = settled_excess(model, work, rule)
            work.activity[0, rule] = excess
            for i in range(free):
                work.activity[0, rule] += vectors[SHARE, i] * model.sides[rule, work.candidate[i]]
            breach = max(breach, work.activity[0, rule])
        _rescore(model, node, work, on_log)
        priced = 0.0
        for rule in range(model.ceilings.shape[0]):
            priced += work.activity[1, rule] * (model.runs + abs(model.ceilings[rule]))
            node[STATE, MULTIPLIERS + terms + rule] = work.activity[1, rule]
            settled -= work.activity[1, rule] * settled_excess(model, work, rule)
        filled = greedy_fill(work)
        mass = on_log * size
        settled += relative * (abs(settled) + abs(filled) + priced + value + mass)
        value = max(value * (1.0 - relative) - absolute, 0.0)
        constant -= relative * (abs(constant) + on_log * abs(log_det) + mass)
        total, mean = settled + filled, constant + value + on_log * log_det
        if mass == 0.0:
            proven, needed = value * value / max(total, 1e-300), value * value - settled
        elif work.sizes[RANK] == 0:
            proven = mean - mass * math.log(max(total, 1e-300) / mass)
            needed = mass * math.exp(min((mean - 1.0) / mass, 300.0)) - settled
        else:
            proven, needed = mean + value + mass - total, mean + value + mass - 1.0 - settled
        if on_goal > 1e-6:
            ratio = (proven - on_limits * (1.0 + relative)) / on_goal
            found = cutoff + (ratio - 1.0) * size if model.starts[1] == 0 else cutoff * ratio
            bound = max(bound, found)
        worst = worst if terms > 1 else mean
        clear = worst - proven < patience * (1.0 - proven) and breach < patience
        if filled <= needed or clear or turn == rounds - 1 or (turn > 0 and model.halt[0]):
            break
        for _ in range(size + 2):
            if model.halt[0] or not _move_weight(model, work, on_log):
                break
            _rescore(model, node, work, on_log)
    for i in range(used - model.prior.shape[0]):
        node[WEIGHT, work.candidate[i]] = vectors[BASE, i] + vectors[SHARE, i]
    return bound, filled, needed, on_log


@inner_kernel
def _rounding(model: Model, work: Work) -> tuple[float, float]:
    """The relative error of the sums behind a bound, and the further error of ⟨S, G⟩.

    A product y'f is off by ε‖y‖‖f‖, and ‖y‖² ≤ tr S · y'c. Where C comes from factorising G,
    C'C is off by ε tr G.
    """
    size, trace, weight = work.inverse.shape[0], 0.0, 0.0
    for a in range(size):
        for b in range(a + 1):
            trace += work.inverse[a, b] ** 2
    if model.rows.shape[0] > size:
        for a in range(work.sizes[RANK]):
            for b in range(size):
                weight += work.factor[a, b] ** 2
    steps = model.caps.shape[0] + work.sizes[USED] + size * math.sqrt(trace * model.heaviest)
    return _ROUNDING * (steps + 4.0), _ROUNDING * size * weight * trace


@inner_kernel
def _factorise(work: Work) -> float:
    vectors, points, columns = work.vectors, work.points, (work.sizes[USED] + 7) // 8 * 8
    for a in range(work.matrix.shape[0]):
        for i in range(columns):
            vectors[SPARE, i] = (vectors[BASE, i] + vectors[SHARE, i]) * points[a, i]
        for b in range(a + 1):
            total = 0.0
            for i in range(columns):
                total += vectors[SPARE, i] * points[b, i]
            work.matrix[a, b] = total
    return invert(work.matrix, work.inverse, _RIDGE)


@inner_kernel
def _weigh_terms(
    model: Model, node: Floats, work: Work, cutoff: float, log_det: float, turn: int
) -> tuple[float, float, float, float, float]:
    """Shift weight to the worst terms and load C.

    Returns the weight on log det Σ, the constant beside it, the criterion's and the limits'
    shares of the weight, and the worst scaled term.
    """
    size, terms = work.matrix.shape[0], model.caps.shape[0]
    weights, worst = node[STATE, MULTIPLIERS:], -math.inf
    if terms > 1:
        mean = agreement = total = 0.0
        for term in range(terms):
            target = cutoff if term < model.goals else model.caps[term]
            value = term_value(model, term, work.inverse, log_det)
            linear = model.starts[term] < model.starts[term + 1]
            work.terms[0, term] = value / target if linear else 1.0 + (value - target) / size
            worst = max(worst, work.terms[0, term])
            mean += weights[term] * work.terms[0, term]
        for term in range(terms):
            excess = (work.terms[0, term] - mean) / max(mean, 0.1)
            agreement += weights[term] * excess * work.terms[1, term]
            work.terms[1, term] = excess
        if turn > 1:  # speed up while successive updates agree, slow down when they reverse
            pace = node[STATE, PACE] * (1.4 if agreement > 0 else 0.5)
            node[STATE, PACE] = min(max(pace, 0.5), 100.0)
        if turn > 0:
            for term in range(terms):
                push = min(max(node[STATE, PACE] * work.terms[1, term], -2.0), 2.0)
                floor = 1e-3 / terms if push > 0 else 1e-9 / terms
                weights[term] = max(weights[term] * math.exp(push), floor)
                total += weights[term]
            for term in range(terms):
                weights[term] /= total
    on_log = constant = on_goal = on_limits = 0.0
    for term in range(terms):
        target = cutoff if term < model.goals else model.caps[term]
        on_goal += weights[term] if term < model.goals else 0.0
        on_limits += 0.0 if term < model.goals else weights[term]
        if model.starts[term] < model.starts[term + 1]:
            work.terms[0, term] = weights[term] / target
        else:
            work.terms[0, term] = 0.0
            on_log += weights[term] / size
            constant += weights[term] * (1.0 - target / size)
    load_factor(model, work, work.terms, 0)
    return on_log, constant, on_goal, on_limits, worst


@inner_kernel
def _stiffness(model: Model) -> float:
    """The augmented Lagrangian's penalty: about the criterion's own curvature in one count."""
    return float(2.0 * model.regressors.shape[1] / max(model.runs, 1) ** 2)


@inner_kernel
def _rescore(model: Model, node: Floats, work: Work, on_log: float) -> None:
    vectors = work.vectors
    for i in range((work.sizes[FREE] + 7) // 8 * 8):
        vectors[SCORE, i] = vectors[SLOPE, i] + on_log * vectors[LEVERAGE, i]
    for rule in range(model.ceilings.shape[0]):
        held = node[STATE, MULTIPLIERS + model.caps.shape[0] + rule]
        price = max(held + _stiffness(model) * work.activity[0, rule], 0.0)
        work.activity[1, rule] = price
        for i in range(work.sizes[FREE]):
            vectors[SCORE, i] -= price * model.sides[rule, work.candidate[i]]


@inner_kernel
def _move_weight(model: Model, work: Work, on_log: float) -> bool:
    """Move weight to the best-scoring point from the partner that promises the most."""
    vectors, columns = work.vectors, (work.sizes[FREE] + 7) // 8 * 8
    gainer, chosen, widest = -1, -1, 1e-13
    for cell in range(work.sizes[CELL_TOTAL]):
        best, top, bottom = -1, -math.inf, math.inf
        for i in range(work.first[cell], work.first[cell + 1]):
            score = vectors[SCORE, i]
            bottom = min(bottom, score if vectors[SHARE, i] > 0.0 else math.inf)
            score = score if vectors[SHARE, i] < vectors[ROOM, i] else -math.inf
            if score > top:
                best, top = i, score
        if top - bottom > widest:
            gainer, chosen, widest = best, cell, top - bottom
    if gainer < 0:
        return False
    cross_products(work, gainer, columns)
    h, g, top = vectors[LEVERAGE, gainer], vectors[SLOPE, gainer], vectors[SCORE, gainer]
    room = vectors[ROOM, gainer] - vectors[SHARE, gainer]
    for i in range(columns):
        own, cross = vectors[LEVERAGE, i], vectors[CROSS, i]
        curvature = 2.0 * (h * g + own * vectors[SLOPE, i] - 2.0 * cross * vectors[CROSS_SLOPE, i])
        curvature = max(curvature + on_log * (h * h + own * own - 2.0 * cross * cross), 1e-300)
        rise = max(top - vectors[SCORE, i], 0.0)
        step = min(rise / curvature, vectors[SHARE, i], room)
        vectors[SPARE, i] = step * (rise - 0.5 * curvature * step)
    loser, most = -1, 0.0
    for i in range(work.first[chosen], work.first[chosen + 1]):
        if vectors[SPARE, i] > most:
            loser, most = i, vectors[SPARE, i]
    if loser < 0:
        return False
    tilt = bend = 0.0
    for rule in range(model.ceilings.shape[0]):
        change = (
            model.sides[rule, work.candidate[gainer]] - model.sides[rule, work.candidate[loser]]
        )
        tilt += work.activity[1, rule] * change
        if work.activity[1, rule] > 0 or change > 0:
            bend += _stiffness(model) * change * change
    step = _line_search(work, gainer, loser, on_log, tilt, bend, min(room, vectors[SHARE, loser]))
    add_weight(work, gainer, step, columns)
    cross_products(work, loser, columns)
    add_weight(work, loser, -step, columns)
    full = step == room
    vectors[SHARE, gainer] = vectors[ROOM, gainer] if full else vectors[SHARE, gainer] + step
    vectors[SHARE, loser] -= step
    for rule in range(model.ceilings.shape[0]):
        change = (
            model.sides[rule, work.candidate[gainer]] - model.sides[rule, work.candidate[loser]]
        )
        work.activity[0, rule] += step * change
    return True


@inner_kernel
def _line_search(
    work: Work, gainer: int, loser: int, on_log: float, tilt: float, bend: float, most: float
) -> float:
    """Minimise −(at + bt²)/δ − on_log·log δ + tilt·t + bend·t²/2, δ = 1 + ct − et², over t."""
    vectors = work.vectors
    h_in, h_out, cross = vectors[LEVERAGE, gainer], vectors[LEVERAGE, loser], vectors[CROSS, loser]
    g_in, g_out = vectors[SLOPE, gainer], vectors[SLOPE, loser]
    a, b = g_in - g_out, 2.0 * cross * vectors[CROSS_SLOPE, loser] - h_in * g_out - h_out * g_in
    c, e = h_in - h_out, h_in * h_out - cross * cross
    low, high, step = 0.0, most, 0.0
    for attempt in range(40):
        ratio, turn = 1.0 + (c - e * step) * step, c - 2.0 * e * step
        if ratio < 1e-6:
            high, step = step, 0.5 * (low + step)
            continue
        top, over = a + (2.0 * b + (a * e + b * c) * step) * step, 1.0 / ratio
        slope = tilt + bend * step - (top * over + on_log * turn) * over
        curve = 2.0 * (top * turn * over - b - (a * e + b * c) * step) * over * over
        curve += bend + on_log * (2.0 * e + turn * turn * over) * over
        if slope <= 0:
            low = step
        else:
            high = step
        after = step - slope / curve if curve > 0 else high
        if low == most or (attempt > 0 and abs(after - step) < 0.1 * step):
            return step
        if after >= most and high == most and step < most:
            step = most
        else:
            step = after if low < after < high else 0.5 * (low + high)
    return low
