"""Iterated descent: disturb the design, make every move that helps, and keep it if it is good."""

import math

from optrial.design.core.engines.coordinate.kernel_data import (
    BEST,
    CURRENT,
    EFFORT,
    INFORMATION,
    LEAST_GAIN,
    LIVE,
    LOSS,
    PRICE,
    SHIFT,
    UNITS,
    WHOLE_PLOT,
    Plan,
    Work,
)
from optrial.design.core.engines.coordinate.kernel_frame import (
    add_block,
    add_scaled,
    anchor_run,
    gain,
    refresh,
    set_anchor,
    transform,
    update,
)
from optrial.design.core.engines.coordinate.kernel_lines import (
    best_step,
    load,
    move_runs,
    on_level,
    penalty,
    room,
    shift,
    store,
    try_run,
    uniform,
)
from optrial.numerics.jit import inner_kernel, lean_kernel
from optrial.numerics.kernel_cholesky import copy_matrix
from optrial.numerics.linalg import Floats, Ints

_STRICT = 1e6
"""The price of a constraint that is to hold."""


@inner_kernel
def _sweep_runs(plan: Plan, work: Work, fine: bool) -> float:
    gained = 0.0
    for block in range(plan.absorbed.shape[0]):
        for run in range(plan.first_new[block], plan.first_run[block + 1]):
            if plan.halt[0]:
                return gained
            load(plan, work, run)
            anchor_run(plan, work, block, run)
            for line in range(plan.kinds.shape[0]):
                if plan.kinds[line, WHOLE_PLOT]:
                    continue
                step, found = best_step(plan, work, block, run, line, fine)
                if found > work.scalars[LEAST_GAIN]:
                    try_run(plan, work, run, line, step)
                    update(work)
                    store(plan, work, block, run)
                    anchor_run(plan, work, block, run)
                    gained += found
                else:
                    shift(plan, work, run, line, 0.0)
    return gained


@inner_kernel
def _sweep_plots(plan: Plan, work: Work, fine: bool) -> float:
    gained = 0.0
    information = work.matrices[INFORMATION]
    for block in range(plan.absorbed.shape[0]):
        start = plan.first_run[block]
        end = plan.first_run[block + 1]
        if plan.first_new[block] > start or plan.halt[0]:
            continue
        add_block(plan, work, block, information, -1.0)
        for line in range(plan.kinds.shape[0]):
            if plan.kinds[line, WHOLE_PLOT]:
                step, found = best_step(plan, work, block, start, line, fine)
                if found > max(work.scalars[LEAST_GAIN], 1e-12):
                    move_runs(plan, work, block, start, end, line, step)
                    work.scalars[LOSS] -= found
                    gained += found
        add_block(plan, work, block, information, 1.0)
    return gained


@inner_kernel
def _same_plot(hard: Ints, first: Floats, second: Floats) -> bool:
    same = True
    for variable in hard:
        same = same and first[variable] == second[variable]
    return same


@inner_kernel
def _best_partner(
    plan: Plan, work: Work, run: int, others: Floats, start: int, end: int, offset: int
) -> tuple[int, float]:
    """Among some other runs, or some of the pool, the best point for a run with this anchor.

    Their coordinates are in the frame from row `offset` on. It leaves the best δ in SHIFT.
    """
    frame = work.frame
    width = plan.ranges.shape[1]
    size = plan.axes.shape[0]
    own = UNITS + size + plan.targets.shape[0] + run
    swapping = offset == UNITS + frame.shape[1]
    best = -1
    highest = work.scalars[LEAST_GAIN] + 1e-11
    for turn in range(start, end + 1):
        other = turn if turn < end else best
        if other < 0 or not _same_plot(plan.hard, work.runs[run], others[other]):
            continue
        for c in range(frame.shape[1]):
            frame[SHIFT, c] = frame[offset + other, c] - frame[own, c]
        found = gain(frame, work.scalars, size)
        if not swapping and (plan.ceilings.shape[1] or found > highest or work.scalars[LOSS] > 1e3):
            found -= penalty(plan, work, run, others[other, :width], others[other, width + size :])
        if found > highest:
            best = other
            highest = found
    return best, highest if best >= 0 else 0.0


@inner_kernel
def _trade(first: Floats, second: Floats, both: bool) -> None:
    for c in range(first.shape[0]):
        before = first[c]
        first[c] = second[c]
        if both:
            second[c] = before


@inner_kernel
def _sweep_far(plan: Plan, work: Work) -> float:
    """Jump runs to points of the pool, and swap runs between blocks.

    A swap between blocks a and b has g = w_b·sum_b − w_a·sum_a and c = −(w_a + w_b).
    """
    frame = work.frame
    runs = work.runs
    width = plan.ranges.shape[1]
    size = plan.axes.shape[0]
    own = UNITS + frame.shape[1]
    count = runs.shape[0]
    gained = 0.0
    for row in range(count + plan.jumps):
        source = runs[row] if row < count else plan.pool[row - count]
        transform(frame[own + row], source[width : width + size], frame, UNITS)
    work.scalars[LIVE] = own + count + plan.jumps
    work.scalars[EFFORT] += (count + plan.jumps) * size * (frame.shape[1] + 20.0)
    for block in range(plan.absorbed.shape[0]):
        for run in range(plan.first_new[block], plan.first_run[block + 1]):
            for to in range(block if plan.jumps else block + 1, plan.absorbed.shape[0]):
                start = plan.first_new[to]
                end = plan.first_run[to + 1]
                if (
                    plan.halt[0]
                    or start == end
                    or not _same_plot(plan.hard, runs[run], runs[start])
                ):
                    continue
                if to == block:
                    anchor_run(plan, work, block, run)
                    others = plan.pool
                    start = 0
                    end = plan.jumps
                    offset = own + count
                else:
                    here = plan.absorbed[block] / (
                        plan.first_run[block + 1] - plan.first_run[block]
                    )
                    there = plan.absorbed[to] / (end - plan.first_run[to])
                    for c in range(size):
                        work.vector[0, c] = there * work.sums[to, c] - here * work.sums[block, c]
                    set_anchor(work, -here - there)
                    others = runs
                    offset = own
                other, found = _best_partner(plan, work, run, others, start, end, offset)
                if other < 0:
                    continue
                update(work)
                for sign, source in ((1.0, others[other]), (-1.0, runs[run])):
                    add_scaled(work.sums[block], source[width:], sign)
                    add_scaled(
                        work.sums[-1 if to == block else to],
                        source[width:],
                        sign if to == block else -sign,
                    )
                _trade(runs[run], others[other], to != block)
                _trade(frame[own + run], frame[offset + other], to != block)
                gained += found
    return gained


@inner_kernel
def _descend(plan: Plan, work: Work, fine: bool, tolerance: float) -> float:
    """Cycle through the kinds of move until none gains `tolerance`. Cheap ones repeat first."""
    work.scalars[LEAST_GAIN] = tolerance / work.runs.shape[0]
    stale = True
    kind = 0
    idle = 0
    far = plan.jumps > 0 or plan.absorbed.shape[0] > 1
    for _ in range(1000):
        if stale:
            refresh(plan, work)
        gained = 0.0
        if kind == 0:
            gained = _sweep_runs(plan, work, fine)
        elif kind == 1 and far:
            gained = _sweep_far(plan, work)
            work.scalars[LIVE] = UNITS + work.frame.shape[1]
        elif kind == 2 and plan.hard.shape[0]:
            gained = _sweep_plots(plan, work, fine)
        stale = gained > 0.0 or (kind == 2 and plan.hard.shape[0] > 0)
        kind, idle = (0, 0) if gained > tolerance else ((kind + 1) % 3, idle + 1)
        if idle == 3 or plan.halt[0]:
            break
    if stale:
        refresh(plan, work)
    return float(work.scalars[LOSS])


@inner_kernel
def _disturb(plan: Plan, work: Work, pooled: float) -> None:
    """Move a random run, or its whole plot: along a line, or with chance `pooled` to the pool."""
    block = int(uniform(work.random) * plan.absorbed.shape[0])
    start = plan.first_new[block]
    end = plan.first_run[block + 1]
    if start == end:
        return
    run = start + int(uniform(work.random) * (end - start))
    lines = plan.kinds.shape[0]
    unbegun = plan.hard.shape[0] > 0 and start == plan.first_run[block]
    if lines and uniform(work.random) >= pooled:
        line = int(uniform(work.random) * lines)
        if not plan.kinds[line, WHOLE_PLOT]:
            start = run
            end = run + 1
        elif not unbegun:
            return
        low, high = room(plan, work, start, end, line)
        share = uniform(work.random)
        step = low if share < 0.35 else high if share > 0.65 else 0.5 * (low + high)
        step = low + (high - low) * uniform(work.random) if abs(share - 0.5) < 0.05 else step
        step = on_level(plan, work, start, line, high + low if step == 0.0 else step, 0)
        if low <= step <= high:
            move_runs(plan, work, block, start, end, line, step)
        return
    size = plan.pool.shape[0]
    like = plan.pool[int(uniform(work.random) * size)]
    if not (unbegun and uniform(work.random) < 0.5):
        like = work.runs[run]
        start = run
        end = run + 1
    for run in range(start, end):
        point = int(uniform(work.random) * size)
        for _ in range(size):
            if _same_plot(plan.hard, like, plan.pool[point]):
                _trade(work.runs[run], plan.pool[point], False)
                break
            point = (point + 7919) % size


@lean_kernel
def iterated_descent(
    plan: Plan, work: Work, effort: float, scramble: int, heat: float, fine: bool, tolerance: float
) -> float:
    """Go on from the CURRENT design, disturbed `scramble` times, for about `effort`. A worse design
    is taken up with chance exp(−difference / heat). Returns the loss of the BEST one."""
    current = math.inf
    lowest = math.inf
    work.scalars[EFFORT] = 0.0
    while True:
        copy_matrix(work.kept[CURRENT], work.runs)
        for _ in range(scramble):
            _disturb(plan, work, 0.2)
        # A low price first lets the design pass through some that break a constraint.
        for strict in range(0 if plan.ceilings.shape[1] and scramble else 1, 2):
            work.scalars[PRICE] = _STRICT if strict else math.exp(8.0 * uniform(work.random) - 4.0)
            loss = _descend(plan, work, fine, tolerance)
        if loss < lowest:
            lowest = loss
            copy_matrix(work.runs, work.kept[BEST])
        if loss <= current - heat * math.log(1.0 - uniform(work.random)):
            current = loss
            copy_matrix(work.runs, work.kept[CURRENT])
        if work.scalars[EFFORT] >= effort or plan.halt[0]:
            return lowest
        scramble = 1 + int(12.0 * uniform(work.random) ** 2)
