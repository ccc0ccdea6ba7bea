"""Point exchange on a list of candidates. It finds good exact designs and proves nothing.

Each run in turn is replaced by the candidate that improves the criterion most. This is Fedorov's
exchange (1972, Theory of Optimal Experiments) as modified by Cook and Nachtsheim (1980, A
comparison of algorithms for constructing exact D-optimal designs, Technometrics 22). At a local
optimum a few runs are redrawn at random and the exchange resumes, which is iterated local search
(Lourenço, Martin and Stützle 2003, in the Handbook of Metaheuristics).

Constraints enter as penalties. The merit of a design is its log criterion plus those penalties.
"""

import math

import numpy as np

from optrial.design.core.engines.candidates.kernel_algebra import (
    add_weight,
    cross_products,
    exact_value,
    fill_covariance,
    load_factor,
    load_fixed_root,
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
    FlatProblem,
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
    flat: FlatProblem,
    work: Work,
    designs: Ints,
    scaled_rows: Floats,
    perturbations: int,
    warm: bool,
    seed: int,
) -> float:
    """Run one iterated local search, and return the best feasible value. Its runs go to
    `designs[0]`.

    `designs` (3 × N) has rows of candidate numbers: the best, the current and the trial design.
    With `warm` the search starts from the first. `scaled_rows` (R × m) is scratch for B T'.
    """
    np.random.seed(seed)
    candidates, size = flat.regressors.shape
    runs = flat.runs
    counts = work.vectors[REPLICATES]
    trial = designs[2]
    for i in range(candidates):
        for a in range(size):
            work.points[a, i] = flat.regressors[i, a]
    simple = flat.caps.shape[0] == 1 and flat.forms.shape[0] == 0
    best = current = math.inf
    for iteration in range(perturbations + 1):
        if flat.halt[0]:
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
                while counts[point] >= flat.upper[point]:
                    point = (point + 1) % candidates
                trial[run] = point
                counts[point] += 1
        if simple or fresh:
            _descend_fedorov(flat, work, trial)
        merit = 0.0 if simple else _descend_penalised(flat, work, trial, scaled_rows)
        violation = _load_design(flat, work, trial, -1)
        root = work.matrices[ROOT]
        incoming = work.small[GIVENS_ROW]
        load_fixed_root(flat, root, incoming)
        for run in range(runs):
            rotate_in(root, flat.regressors, trial[run], 1.0, incoming)
        value = exact_value(flat, work, math.inf)
        if simple:
            level = value / size if flat.starts[1] == 0 else math.log(value)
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
def _load_design(flat: FlatProblem, work: Work, design: Ints, without: int) -> float:
    """Fill INFORMATION and EXCESS for `design` (N) less run `without`, or −1 to keep them all.

    Returns the violation of the linear constraints, Σ max(a_r'd − b_r, 0).
    """
    information = work.matrices[INFORMATION]
    for a in range(information.shape[0]):
        for b in range(a + 1):
            information[a, b] = 0.0
    for row in range(flat.fixed_rows.shape[0]):
        add_outer(information, flat.fixed_rows, row, 1.0)
    for constraint in range(flat.ceilings.shape[0]):
        work.constraints[EXCESS, constraint] = -flat.ceilings[constraint]
    for run in range(flat.runs):
        if run != without:
            add_outer(information, flat.regressors, design[run], 1.0)
            for constraint in range(flat.ceilings.shape[0]):
                work.constraints[EXCESS, constraint] += flat.coefficients[constraint, design[run]]
    violation = 0.0
    for constraint in range(flat.ceilings.shape[0]):
        violation += max(work.constraints[EXCESS, constraint], 0.0)
    return violation


@inner_kernel
def _descend_fedorov(flat: FlatProblem, work: Work, design: Ints) -> None:
    """Improve `design` (N) by modified Fedorov exchange, on D or the criterion's summed terms."""
    candidates, size = flat.regressors.shape
    vectors = work.vectors
    counts = work.vectors[REPLICATES]
    for term in range(flat.caps.shape[0]):
        work.terms[COEFFICIENT, term] = 1.0 if term < flat.objectives else 0.0
    load_factor(flat, work)
    logarithmic = flat.starts[1] == 0
    if logarithmic:
        work.scalars[RANK] = 0
    value = 0.0
    updates = math.inf
    idle = 0
    for visit in range(50 * flat.runs):
        if flat.halt[0]:
            return
        if updates > 50:
            _load_design(flat, work, design, -1)
            invert(work.matrices[INFORMATION], work.inverse, _RIDGE)
            value = project_columns(work, candidates)
            updates = 0.0
        run = visit % flat.runs
        old = design[run]
        cross_products(work, old, candidates)
        h_j = vectors[LEVERAGE, old]
        g_j = vectors[SENSITIVITY, old]
        # Swapping the run at j = `old` for one at i multiplies det M by
        #     δ = (1 + h_i)(1 − h_j) + h_ij²
        # and lowers v = ⟨Σ, G⟩ by
        #     Δ = ((1 − h_j) g_i + 2 h_ij g_ij − (1 + h_i) g_j) / δ.
        # The gain is (δ − 1) / m or Δ / v: to first order, the fall in the merit.
        for i in range(candidates):
            h_i = vectors[LEVERAGE, i]
            h_ij = vectors[CROSS_LEVERAGE, i]
            ratio = max((1.0 + h_i) * (1.0 - h_j) + h_ij * h_ij, 1e-300)
            drop = (1.0 - h_j) * vectors[SENSITIVITY, i] + 2.0 * h_ij * vectors[
                CROSS_SENSITIVITY, i
            ]
            gain = (
                (ratio - 1.0) / size if logarithmic else (drop - (1.0 + h_i) * g_j) / ratio / value
            )
            allowed = ratio > 1e-5 and counts[i] < flat.upper[i]
            vectors[GAIN, i] = gain if allowed else -math.inf
        for constraint in range(flat.ceilings.shape[0]):
            now = work.constraints[EXCESS, constraint]
            rest = now - flat.coefficients[constraint, old]
            for i in range(candidates):
                change = max(rest + flat.coefficients[constraint, i], 0.0) - max(now, 0.0)
                vectors[GAIN, i] -= _PENALTY * change
        new = old
        top = 1e-9
        for i in range(candidates):
            if vectors[GAIN, i] > top:
                new = i
                top = vectors[GAIN, i]
        if new == old:
            idle += 1
            if idle >= flat.runs:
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
            for constraint in range(flat.ceilings.shape[0]):
                work.constraints[EXCESS, constraint] += (
                    amount * flat.coefficients[constraint, point]
                )


@inner_kernel
def _descend_penalised(flat: FlatProblem, work: Work, design: Ints, scaled_rows: Floats) -> float:
    """Improve `design` by exchange on the merit, with every kind of constraint. Returns the merit.

    `design` is N, and `scaled_rows` (R × m) is scratch for B T'.
    """
    candidates, size = flat.regressors.shape
    counts = work.vectors[REPLICATES]
    idle = 0
    merit = math.inf
    work.scalars[RANK] = work.scalars[LAST_REJECTING] = 0
    for visit in range(20 * flat.runs):
        if flat.halt[0]:
            break
        run = visit % flat.runs
        old = new = design[run]
        _load_design(flat, work, design, run)
        log_det = invert(work.matrices[INFORMATION], work.inverse, _RIDGE)
        project_columns(work, candidates)
        for term in range(flat.caps.shape[0]):
            work.terms[VALUE, term] = term_value(flat, term, work.inverse, log_det)
        for row in range(flat.rows.shape[0]):
            for a in range(size):
                scaled_rows[row, a] = 0.0
                for b in range(a + 1):
                    scaled_rows[row, a] += work.inverse[a, b] * flat.rows[row, b]
        if flat.forms.shape[0]:
            fill_covariance(work.inverse, work.matrices[COVARIANCE])
        merit = _merit(flat, work, scaled_rows, old, math.inf)
        for i in range(candidates):
            if i != old and counts[i] < flat.upper[i] and not flat.halt[0]:
                found = _merit(flat, work, scaled_rows, i, merit)
                if found < merit - 1e-7:
                    new = i
                    merit = found
        design[run] = new
        counts[old] -= 1
        counts[new] += 1
        idle = idle + 1 if new == old else 1
        if idle >= flat.runs:
            break
    return merit


@inner_kernel
def _merit(flat: FlatProblem, work: Work, scaled_rows: Floats, point: int, to_beat: float) -> float:
    """Compute the merit with `point` added, or infinity as soon as it cannot be below `to_beat`.

    The merit is the log of the criterion, or log det Σ / m, plus the penalty on the violations.
    `scaled_rows` (R × m) holds B T'. Adding f changes Σ to Σ − Σff'Σ / (1 + h), which lowers

        tr BΣB' by ‖BΣf‖² / (1 + h)        log det Σ by log(1 + h).
    """
    size = work.scaled.shape[0]
    growth = 1.0 + work.vectors[LEVERAGE, point]
    violation = 0.0
    for constraint in range(flat.ceilings.shape[0]):
        violation += max(
            work.constraints[EXCESS, constraint] + flat.coefficients[constraint, point], 0.0
        )
    logarithmic = flat.starts[1] == 0
    ceiling = to_beat * size if logarithmic else math.exp(to_beat)
    worst = -math.inf
    limit_excess = 0.0
    # The term that ruled out the last candidate is likely to rule out this one: try it first.
    for position in range(-1, flat.caps.shape[0]):
        term = work.scalars[LAST_REJECTING] if position < 0 else position
        linear = flat.starts[term] < flat.starts[term + 1]
        value = work.terms[VALUE, term]
        for row in range(flat.starts[term], flat.starts[term + 1]):
            total = 0.0
            for a in range(size):
                total += scaled_rows[row, a] * work.scaled[a, point]
            value -= total * total / growth
        if not linear:
            value -= math.log(growth)
        if term >= flat.objectives:
            excess = (value - flat.caps[term]) / (flat.caps[term] if linear else size)
            limit_excess = max(limit_excess, excess)
        elif value > ceiling:
            work.scalars[LAST_REJECTING] = term
            return math.inf
        else:
            worst = max(worst, value)
    if flat.forms.shape[0]:
        covariance = work.matrices[COVARIANCE]
        column = work.small[COVARIANCE_COLUMN]
        for a in range(size):
            column[a] = 0.0
            for b in range(size):
                column[a] += covariance[a, b] * flat.regressors[point, b]
        for form in range(flat.forms.shape[0]):
            excess = -flat.form_caps[form] - 10 * _RIDGE
            for a in range(size):
                for b in range(size):
                    entry = covariance[a, b] - column[a] * column[b] / growth
                    excess += flat.forms[form, a, b] * entry
            violation += max(excess, 0.0)
    level = worst / size if logarithmic else math.log(max(worst, 1e-300))
    return level + _PENALTY * (violation + limit_excess)
