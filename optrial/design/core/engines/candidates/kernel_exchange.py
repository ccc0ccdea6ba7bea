"""Exchange search: replace one run at a time by the best candidate, and perturb when stuck."""

import math

import numpy as np

from optrial.design.core.engines.candidates.kernel_algebra import (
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
from optrial.design.core.engines.candidates.kernel_data import (
    COEFFICIENT,
    COVARIANCE,
    COVARIANCE_COLUMN,
    CROSS_LEVERAGE,
    CROSS_SENSITIVITY,
    EXCESS,
    GAIN,
    GIVENS_ROW,
    INFORMATION,
    LAST_REJECTING,
    LEVERAGE,
    RANK,
    REPLICATES,
    ROOT,
    SENSITIVITY,
    VALUE,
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
def iterated_exchange(
    model: Model,
    work: Work,
    designs: Ints,
    scaled_rows: Floats,
    perturbations: int,
    warm: bool,
    seed: int,
) -> float:
    """Iterated local search. Returns the best feasible value, whose runs go to `designs[0]`.

    `designs` (3 × N) has rows of candidate numbers: the best, the current and the trial design.
    With `warm` the search starts from the first. `scaled_rows` (R × m) is scratch for B T'.
    """
    np.random.seed(seed)
    candidates, size = model.regressors.shape
    runs = model.runs
    counts = work.vectors[REPLICATES]
    trial = designs[2]
    for i in range(candidates):
        for a in range(size):
            work.points[a, i] = model.regressors[i, a]
    simple = model.caps.shape[0] == 1 and model.forms.shape[0] == 0
    best = current = math.inf
    for iteration in range(perturbations + 1):
        if model.halt[0]:
            break
        for i in range(candidates):
            counts[i] = 0.0
        fresh = iteration == 0 and not warm
        for run in range(runs):
            trial[run] = -1 if fresh else designs[min(iteration, 1), run]
        if iteration > 0:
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
            _descend_fedorov(model, work, trial)
        merit = 0.0 if simple else _descend_penalised(model, work, trial, scaled_rows)
        violation = _load_design(model, work, trial, -1)
        root = work.matrices[ROOT]
        incoming = work.small[GIVENS_ROW]
        load_prior_root(model, root, incoming)
        for run in range(runs):
            rotate_in(root, model.regressors, trial[run], 1.0, incoming)
        value = exact_value(model, work, math.inf)
        if simple:
            level = value / size if model.starts[1] == 0 else math.log(value)
            merit = level + _PENALTY * violation
        if violation == 0.0 and value < best:
            best = value
            for run in range(runs):
                designs[0, run] = trial[run]
        if iteration == 0 or merit <= current + 1e-9:
            current = merit
            for run in range(runs):
                designs[1, run] = trial[run]
    return best


@inner_kernel
def _load_design(model: Model, work: Work, design: Ints, without: int) -> float:
    """Fill INFORMATION and EXCESS for `design` (N) less run `without`, or −1 to keep them all.

    Returns the violation of the linear constraints, Σ max(a_r'd − b_r, 0).
    """
    information = work.matrices[INFORMATION]
    for a in range(information.shape[0]):
        for b in range(a + 1):
            information[a, b] = 0.0
    for row in range(model.prior.shape[0]):
        add_outer(information, model.prior, row, 1.0)
    for rule in range(model.ceilings.shape[0]):
        work.rules[EXCESS, rule] = -model.ceilings[rule]
    for run in range(model.runs):
        if run != without:
            add_outer(information, model.regressors, design[run], 1.0)
            for rule in range(model.ceilings.shape[0]):
                work.rules[EXCESS, rule] += model.coefficients[rule, design[run]]
    violation = 0.0
    for rule in range(model.ceilings.shape[0]):
        violation += max(work.rules[EXCESS, rule], 0.0)
    return violation


@inner_kernel
def _descend_fedorov(model: Model, work: Work, design: Ints) -> None:
    """Modified Fedorov exchange of `design` (N), on D or on the sum of the criterion's terms."""
    candidates, size = model.regressors.shape
    vectors = work.vectors
    counts = work.vectors[REPLICATES]
    for term in range(model.caps.shape[0]):
        work.terms[COEFFICIENT, term] = 1.0 if term < model.objectives else 0.0
    load_factor(model, work)
    logarithmic = model.starts[1] == 0
    if logarithmic:
        work.scalars[RANK] = 0
    value = 0.0
    updates = math.inf
    idle = 0
    for visit in range(50 * model.runs):
        if model.halt[0]:
            return
        if updates > 50:
            _load_design(model, work, design, -1)
            invert(work.matrices[INFORMATION], work.inverse, _RIDGE)
            value = project_columns(work, candidates)
            updates = 0.0
        run = visit % model.runs
        old = design[run]
        cross_products(work, old, candidates)
        h = vectors[LEVERAGE, old]
        g = vectors[SENSITIVITY, old]
        # Swapping the run at j = `old` for one at i multiplies det M by
        #     δ = (1 + h_i)(1 − h_j) + h_ij²
        # and lowers v = ⟨Σ, G⟩ by
        #     Δ = ((1 − h_j) g_i + 2 h_ij g_ij − (1 + h_i) g_j) / δ.
        # The gain is (δ − 1) / m or Δ / v: to first order, the fall in the merit.
        for i in range(candidates):
            own = vectors[LEVERAGE, i]
            cross = vectors[CROSS_LEVERAGE, i]
            ratio = max((1.0 + own) * (1.0 - h) + cross * cross, 1e-300)
            drop = (1.0 - h) * vectors[SENSITIVITY, i] + 2.0 * cross * vectors[CROSS_SENSITIVITY, i]
            gain = (ratio - 1.0) / size if logarithmic else (drop - (1.0 + own) * g) / ratio / value
            allowed = ratio > 1e-5 and counts[i] < model.upper[i]
            vectors[GAIN, i] = gain if allowed else -math.inf
        for rule in range(model.ceilings.shape[0]):
            now = work.rules[EXCESS, rule]
            rest = now - model.coefficients[rule, old]
            for i in range(candidates):
                change = max(rest + model.coefficients[rule, i], 0.0) - max(now, 0.0)
                vectors[GAIN, i] -= _PENALTY * change
        new = old
        top = 1e-9
        for i in range(candidates):
            if vectors[GAIN, i] > top:
                new = i
                top = vectors[GAIN, i]
        if new == old:
            idle += 1
            if idle >= model.runs:
                return
            continue
        idle = 1
        design[run] = new
        for point, amount in ((new, 1.0), (old, -1.0)):
            # Updating out of a singular design loses too many digits to go on with.
            updates += 1.0 if vectors[LEVERAGE, point] < 1e3 else 100.0
            cross_products(work, point, candidates)
            # M + t f f' has v − t g / (1 + t h). Adding first keeps M nonsingular in between.
            growth = 1.0 + amount * vectors[LEVERAGE, point]
            value -= amount * vectors[SENSITIVITY, point] / growth
            add_weight(work, point, amount, candidates)
            counts[point] += amount
            for rule in range(model.ceilings.shape[0]):
                work.rules[EXCESS, rule] += amount * model.coefficients[rule, point]


@inner_kernel
def _descend_penalised(model: Model, work: Work, design: Ints, scaled_rows: Floats) -> float:
    """Exchange on the criterion plus a penalty for every kind of constraint; return that merit.

    `design` is N, and `scaled_rows` (R × m) is scratch for B T'.
    """
    candidates, size = model.regressors.shape
    counts = work.vectors[REPLICATES]
    idle = 0
    merit = math.inf
    work.scalars[RANK] = work.scalars[LAST_REJECTING] = 0
    for visit in range(20 * model.runs):
        if model.halt[0]:
            break
        run = visit % model.runs
        old = new = design[run]
        _load_design(model, work, design, run)
        log_det = invert(work.matrices[INFORMATION], work.inverse, _RIDGE)
        project_columns(work, candidates)
        for term in range(model.caps.shape[0]):
            work.terms[VALUE, term] = term_value(model, term, work.inverse, log_det)
        for row in range(model.rows.shape[0]):
            for a in range(size):
                scaled_rows[row, a] = 0.0
                for b in range(a + 1):
                    scaled_rows[row, a] += work.inverse[a, b] * model.rows[row, b]
        if model.forms.shape[0]:
            fill_covariance(work.inverse, work.matrices[COVARIANCE])
        merit = _merit(model, work, scaled_rows, old, math.inf)
        for i in range(candidates):
            if i != old and counts[i] < model.upper[i] and not model.halt[0]:
                found = _merit(model, work, scaled_rows, i, merit)
                if found < merit - 1e-7:
                    new = i
                    merit = found
        design[run] = new
        counts[old] -= 1
        counts[new] += 1
        idle = idle + 1 if new == old else 1
        if idle >= model.runs:
            break
    return merit


@inner_kernel
def _merit(model: Model, work: Work, scaled_rows: Floats, point: int, to_beat: float) -> float:
    """The merit with `point` added, or infinity as soon as it cannot be below `to_beat`.

    The merit is the log of the criterion, or log det Σ / m, plus the penalty on the violations.
    `scaled_rows` (R × m) holds B T'. Adding f changes Σ to Σ − Σff'Σ / (1 + h), which lowers

        tr BΣB' by ‖BΣf‖² / (1 + h)        log det Σ by log(1 + h).
    """
    size = work.scaled.shape[0]
    growth = 1.0 + work.vectors[LEVERAGE, point]
    violation = 0.0
    for rule in range(model.ceilings.shape[0]):
        violation += max(work.rules[EXCESS, rule] + model.coefficients[rule, point], 0.0)
    logarithmic = model.starts[1] == 0
    ceiling = to_beat * size if logarithmic else math.exp(to_beat)
    worst = -math.inf
    over = 0.0
    # The term that ruled out the last candidate is likely to rule out this one: try it first.
    for position in range(-1, model.caps.shape[0]):
        term = work.scalars[LAST_REJECTING] if position < 0 else position
        linear = model.starts[term] < model.starts[term + 1]
        value = work.terms[VALUE, term]
        for row in range(model.starts[term], model.starts[term + 1]):
            total = 0.0
            for a in range(size):
                total += scaled_rows[row, a] * work.scaled[a, point]
            value -= total * total / growth
        if not linear:
            value -= math.log(growth)
        if term >= model.objectives:
            excess = (value - model.caps[term]) / (model.caps[term] if linear else size)
            over = max(over, excess)
        elif value > ceiling:
            work.scalars[LAST_REJECTING] = term
            return math.inf
        else:
            worst = max(worst, value)
    if model.forms.shape[0]:
        covariance = work.matrices[COVARIANCE]
        column = work.small[COVARIANCE_COLUMN]
        for a in range(size):
            column[a] = 0.0
            for b in range(size):
                column[a] += covariance[a, b] * model.regressors[point, b]
        for form in range(model.forms.shape[0]):
            excess = -model.form_caps[form] - 10 * _RIDGE
            for a in range(size):
                for b in range(size):
                    entry = covariance[a, b] - column[a] * column[b] / growth
                    excess += model.forms[form, a, b] * entry
            violation += max(excess, 0.0)
    level = worst / size if logarithmic else math.log(max(worst, 1e-300))
    return level + _PENALTY * (violation + over)
