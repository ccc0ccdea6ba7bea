"""Exchange search: replace one run at a time by the best candidate, and kick when stuck."""

import math

import numpy as np

from optrial.design.core.kernel_algebra import (
    add_weight,
    cross_products,
    exact_value,
    fill_covariance,
    load_factor,
    load_prior_root,
    project_columns,
    rotate_in,
    term_value,
)
from optrial.design.core.kernel_data import (
    CROSS,
    CROSS_SLOPE,
    FILL,
    LEVERAGE,
    RANK,
    SCORE,
    SLOPE,
    SPARE,
    Model,
    Work,
)
from optrial.numerics.jit import inner_kernel, lean_kernel
from optrial.numerics.kernel_cholesky import add_outer, invert
from optrial.numerics.linalg import Floats, Ints

_RIDGE = 1e-7
_PENALTY = 1e3
"""What breaking a constraint by one unit costs, in units of the log of the criterion."""


@lean_kernel
def wander(
    model: Model, work: Work, designs: Ints, turned: Floats, kicks: int, warm: bool, seed: int
) -> float:
    """Iterated local search. Returns the best feasible value, whose runs go to `designs[0]`.

    `designs` has three rows of candidate numbers: the best, the current and the trial design.
    With `warm` the search starts from the first. `turned` has the shape of `model.rows`.
    """
    np.random.seed(seed)
    candidates, size = model.regressors.shape
    runs, counts, trial = model.runs, work.vectors[FILL], designs[2]
    for i in range(candidates):
        for a in range(size):
            work.points[a, i] = model.regressors[i, a]
    simple = model.caps.shape[0] == 1 and model.forms.shape[0] == 0
    best = current = math.inf
    for kick in range(kicks + 1):
        if model.halt[0]:
            break
        for i in range(candidates):
            counts[i] = 0.0
        fresh = kick == 0 and not warm
        for run in range(runs):
            trial[run] = -1 if fresh else designs[min(kick, 1), run]
        if kick > 0:
            for _ in range(2 + np.random.randint(0, 2 + runs // 6)):
                trial[np.random.randint(0, runs)] = -1
        for run in range(runs):
            if trial[run] >= 0:
                counts[trial[run]] += 1
        for run in range(runs):
            if trial[run] < 0:
                point = np.random.randint(0, candidates)
                while counts[point] >= model.upper[point]:
                    point = (point + 1) % candidates
                trial[run] = point
                counts[point] += 1
        if simple or fresh:
            _descend_smooth(model, work, trial)
        merit = 0.0 if simple else _descend_general(model, work, trial, turned)
        breach = _load_design(model, work, trial, -1)
        load_prior_root(model, work.matrix, work.small[0])
        for run in range(runs):
            rotate_in(work.matrix, model.regressors, trial[run], 1.0, work.small[0])
        value = exact_value(model, work, math.inf)
        if simple:
            merit = (value / size if model.starts[1] == 0 else math.log(value)) + _PENALTY * breach
        if breach == 0.0 and value < best:
            best = value
            for run in range(runs):
                designs[0, run] = trial[run]
        if kick == 0 or merit <= current + 1e-9:
            current = merit
            for run in range(runs):
                designs[1, run] = trial[run]
    return best


@inner_kernel
def _load_design(model: Model, work: Work, design: Ints, without: int) -> float:
    """Put M in `work.matrix`, leaving one run out; return the breach of the linear constraints."""
    for a in range(work.matrix.shape[0]):
        for b in range(a + 1):
            work.matrix[a, b] = 0.0
    for row in range(model.prior.shape[0]):
        add_outer(work.matrix, model.prior, row, 1.0)
    for rule in range(model.ceilings.shape[0]):
        work.activity[0, rule] = -model.ceilings[rule]
    for run in range(model.runs):
        if run != without:
            add_outer(work.matrix, model.regressors, design[run], 1.0)
            for rule in range(model.ceilings.shape[0]):
                work.activity[0, rule] += model.sides[rule, design[run]]
    breach = 0.0
    for rule in range(model.ceilings.shape[0]):
        breach += max(work.activity[0, rule], 0.0)
    return breach


@inner_kernel
def _descend_smooth(model: Model, work: Work, design: Ints) -> None:
    """Descend on D, or on the sum of the criterion's terms, with rank-one updates."""
    candidates, size = model.regressors.shape
    vectors, counts = work.vectors, work.vectors[FILL]
    for term in range(model.caps.shape[0]):
        work.terms[0, term] = 1.0 if term < model.goals else 0.0
    load_factor(model, work, work.terms, 0)
    logarithmic = model.starts[1] == 0
    if logarithmic:
        work.sizes[RANK] = 0
    value, updates, idle = 0.0, math.inf, 0
    for visit in range(50 * model.runs):
        if model.halt[0]:
            return
        if updates > 50:
            _load_design(model, work, design, -1)
            invert(work.matrix, work.inverse, _RIDGE)
            value, updates = project_columns(work, candidates), 0.0
        run = visit % model.runs
        old = design[run]
        cross_products(work, old, candidates)
        h, g = vectors[LEVERAGE, old], vectors[SLOPE, old]
        for i in range(candidates):
            own, cross = vectors[LEVERAGE, i], vectors[CROSS, i]
            ratio = max((1.0 + own) * (1.0 - h) + cross * cross, 1e-300)
            drop = (1.0 - h) * vectors[SLOPE, i] + 2.0 * cross * vectors[CROSS_SLOPE, i]
            gain = (ratio - 1.0) / size if logarithmic else (drop - (1.0 + own) * g) / ratio / value
            allowed = ratio > 1e-5 and counts[i] < model.upper[i]
            vectors[SCORE, i] = gain if allowed else -math.inf
        for rule in range(model.ceilings.shape[0]):
            rest, now = work.activity[0, rule] - model.sides[rule, old], work.activity[0, rule]
            for i in range(candidates):
                change = max(rest + model.sides[rule, i], 0.0) - max(now, 0.0)
                vectors[SCORE, i] -= _PENALTY * change
        new, top = old, 1e-9
        for i in range(candidates):
            if vectors[SCORE, i] > top:
                new, top = i, vectors[SCORE, i]
        if new == old:
            idle += 1
            if idle >= model.runs:
                return
            continue
        idle, design[run] = 1, new
        for point, amount in ((new, 1.0), (old, -1.0)):
            # Updating out of a singular design loses too many digits to go on with.
            updates += 1.0 if vectors[LEVERAGE, point] < 1e3 else 100.0
            cross_products(work, point, candidates)
            value -= amount * vectors[SLOPE, point] / (1.0 + amount * vectors[LEVERAGE, point])
            add_weight(work, point, amount, candidates)
            counts[point] += amount
            for rule in range(model.ceilings.shape[0]):
                work.activity[0, rule] += amount * model.sides[rule, point]


@inner_kernel
def _descend_general(model: Model, work: Work, design: Ints, turned: Floats) -> float:
    """Descend on the criterion plus a penalty for every kind of constraint; return that merit."""
    candidates, size = model.regressors.shape
    counts, idle, merit = work.vectors[FILL], 0, math.inf
    work.sizes[RANK] = work.candidate[0] = 0
    for visit in range(20 * model.runs):
        if model.halt[0]:
            break
        run = visit % model.runs
        old = new = design[run]
        _load_design(model, work, design, run)
        log_det = invert(work.matrix, work.inverse, _RIDGE)
        project_columns(work, candidates)
        for term in range(model.caps.shape[0]):
            work.terms[0, term] = term_value(model, term, work.inverse, log_det)
        for row in range(model.rows.shape[0]):
            for a in range(size):
                turned[row, a] = 0.0
                for b in range(a + 1):
                    turned[row, a] += work.inverse[a, b] * model.rows[row, b]
        if model.forms.shape[0]:
            fill_covariance(work.inverse, work.base)
        merit = _merit(model, work, turned, old, math.inf)
        for i in range(candidates):
            if i != old and counts[i] < model.upper[i] and not model.halt[0]:
                found = _merit(model, work, turned, i, merit)
                if found < merit - 1e-7:
                    new, merit = i, found
        design[run] = new
        counts[old] -= 1
        counts[new] += 1
        idle = idle + 1 if new == old else 1
        if idle >= model.runs:
            break
    return merit


@inner_kernel
def _merit(model: Model, work: Work, turned: Floats, point: int, to_beat: float) -> float:
    """The merit with `point` added, or infinity as soon as it cannot be below `to_beat`."""
    size, growth = work.scaled.shape[0], 1.0 + work.vectors[LEVERAGE, point]
    breach = 0.0
    for rule in range(model.ceilings.shape[0]):
        breach += max(work.activity[0, rule] + model.sides[rule, point], 0.0)
    logarithmic = model.starts[1] == 0
    ceiling = to_beat * size if logarithmic else math.exp(to_beat)
    worst, over = -math.inf, 0.0
    # The term that ruled out the last candidate is likely to rule out this one: try it first.
    for position in range(-1, model.caps.shape[0]):
        term = work.candidate[0] if position < 0 else position
        linear, value = model.starts[term] < model.starts[term + 1], work.terms[0, term]
        for row in range(model.starts[term], model.starts[term + 1]):
            total = 0.0
            for a in range(size):
                total += turned[row, a] * work.scaled[a, point]
            value -= total * total / growth
        if not linear:
            value -= math.log(growth)
        if term >= model.goals:
            excess = (value - model.caps[term]) / (model.caps[term] if linear else size)
            over = max(over, excess)
        elif value > ceiling:
            work.candidate[0] = term
            return math.inf
        else:
            worst = max(worst, value)
    if model.forms.shape[0]:
        column = work.vectors[SPARE]
        for a in range(size):
            column[a] = 0.0
            for b in range(size):
                column[a] += work.base[a, b] * model.regressors[point, b]
        for form in range(model.forms.shape[0]):
            excess = -model.form_caps[form] - 10 * _RIDGE
            for a in range(size):
                for b in range(size):
                    entry = work.base[a, b] - column[a] * column[b] / growth
                    excess += model.forms[form, a, b] * entry
            breach += max(excess, 0.0)
    level = worst / size if logarithmic else math.log(max(worst, 1e-300))
    return level + _PENALTY * (breach + over)
