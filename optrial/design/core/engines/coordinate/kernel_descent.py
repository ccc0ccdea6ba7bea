"""Coordinate exchange, which finds exact designs on a region or in blocks and proves nothing.

Each coordinate of each run in turn is set to its best value (Meyer and Nachtsheim 1995, The
coordinate-exchange algorithm for constructing exact optimal experimental designs, Technometrics
37). A hard-to-change factor moves for its whole plot at once (Jones and Goos 2007, A
candidate-set-free algorithm for generating D-optimal split-plot designs, Applied Statistics 56),
and runs are interchanged between blocks (Cook and Nachtsheim 1989, Technometrics 31). At a local
optimum the design is perturbed at random and optimised again.
"""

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
    ChainWork,
    ExchangePlan,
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
    added_penalty,
    best_step,
    load_run,
    move_along_line,
    move_runs,
    step_range,
    step_to_level,
    store_run,
    try_run,
    uniform,
)
from optrial.numerics.jit import inner_kernel, lean_kernel
from optrial.numerics.kernel_cholesky import copy_matrix
from optrial.numerics.linalg import Floats, Ints

_STRICT = 1e6
"""The penalty on a constraint once it must hold."""


@inner_kernel
def _sweep_runs(plan: ExchangePlan, work: ChainWork, fine: bool) -> float:
    """Move each new run along each line to its best place, and return the total gain."""
    gained = 0.0
    for block in range(plan.absorbed.shape[0]):
        for run in range(plan.first_new[block], plan.first_run[block + 1]):
            if plan.halt[0]:
                return gained
            load_run(plan, work, run)
            anchor_run(plan, work, block, run)
            for line in range(plan.line_options.shape[0]):
                if plan.line_options[line, WHOLE_PLOT]:
                    continue
                step, found = best_step(plan, work, block, run, line, fine)
                if found > work.scalars[LEAST_GAIN]:
                    try_run(plan, work, run, line, step)
                    update(work)
                    store_run(plan, work, block, run)
                    anchor_run(plan, work, block, run)
                    gained += found
                else:
                    move_along_line(plan, work, run, line, 0.0)
    return gained


@inner_kernel
def _sweep_plots(plan: ExchangePlan, work: ChainWork, fine: bool) -> float:
    """Do the same for each whole plot that has no fixed run, along the hard-to-change lines."""
    gained = 0.0
    information = work.matrices[INFORMATION]
    for block in range(plan.absorbed.shape[0]):
        start = plan.first_run[block]
        end = plan.first_run[block + 1]
        if plan.first_new[block] > start or plan.halt[0]:
            continue
        add_block(plan, work, block, information, -1.0)
        for line in range(plan.line_options.shape[0]):
            if plan.line_options[line, WHOLE_PLOT]:
                step, found = best_step(plan, work, block, start, line, fine)
                if found > max(work.scalars[LEAST_GAIN], 1e-12):
                    move_runs(plan, work, block, start, end, line, step)
                    work.scalars[LOSS] -= found
                    gained += found
        add_block(plan, work, block, information, 1.0)
    return gained


@inner_kernel
def _same_plot(hard: Ints, first: Floats, second: Floats) -> bool:
    """Whether two points agree in every hard-to-change variable."""
    same = True
    for variable in hard:
        same = same and first[variable] == second[variable]
    return same


@inner_kernel
def _best_partner(
    plan: ExchangePlan, work: ChainWork, run: int, others: Floats, start: int, end: int, offset: int
) -> tuple[int, float]:
    """Find the best of `others[start:end]` to take a run's place, and the gain; −1 if none gains.

    `others` is the runs or the pool, and their coordinates are in the frame from row `offset` on.
    The anchor must be set. The best δ is left in SHIFT.
    """
    frame = work.frame
    width = plan.ranges.shape[1]
    size = plan.axes.shape[0]
    run_row = UNITS + size + plan.criterion_rows.shape[0] + run
    swapping = offset == UNITS + frame.shape[1]
    best = -1
    highest = work.scalars[LEAST_GAIN] + 1e-11
    for turn in range(start, end + 1):
        other = turn if turn < end else best
        if other < 0 or not _same_plot(plan.hard, work.runs[run], others[other]):
            continue
        for c in range(frame.shape[1]):
            frame[SHIFT, c] = frame[offset + other, c] - frame[run_row, c]
        found = gain(frame, work.scalars, size)
        if not swapping and (plan.ceilings.shape[1] or found > highest or work.scalars[LOSS] > 1e3):
            found -= added_penalty(
                plan, work, run, others[other, :width], others[other, width + size :]
            )
        if found > highest:
            best = other
            highest = found
    return best, highest if best >= 0 else 0.0


@inner_kernel
def _copy_or_swap(first: Floats, second: Floats, both: bool) -> None:
    """Copy `second` into `first`, and with `both` also `first` into `second`."""
    for c in range(first.shape[0]):
        before = first[c]
        first[c] = second[c]
        if both:
            second[c] = before


@inner_kernel
def _sweep_exchanges(plan: ExchangePlan, work: ChainWork) -> float:
    """Exchange runs for points of the pool, and swap runs between blocks. Returns the total gain.

    A swap between blocks a and b has g = w_b·sum_b − w_a·sum_a and c = −(w_a + w_b).
    """
    frame = work.frame
    runs = work.runs
    width = plan.ranges.shape[1]
    size = plan.axes.shape[0]
    first_row = UNITS + frame.shape[1]
    count = runs.shape[0]
    gained = 0.0
    for row in range(count + plan.jumps):
        source = runs[row] if row < count else plan.pool[row - count]
        transform(frame[first_row + row], source[width : width + size], frame, UNITS)
    work.scalars[LIVE] = first_row + count + plan.jumps
    work.scalars[EFFORT] += (count + plan.jumps) * size * (frame.shape[1] + 20.0)
    for block in range(plan.absorbed.shape[0]):
        for run in range(plan.first_new[block], plan.first_run[block + 1]):
            for other_block in range(block if plan.jumps else block + 1, plan.absorbed.shape[0]):
                start = plan.first_new[other_block]
                end = plan.first_run[other_block + 1]
                if (
                    plan.halt[0]
                    or start == end
                    or not _same_plot(plan.hard, runs[run], runs[start])
                ):
                    continue
                if other_block == block:
                    anchor_run(plan, work, block, run)
                    others = plan.pool
                    start = 0
                    end = plan.jumps
                    offset = first_row + count
                else:
                    here = plan.absorbed[block] / (
                        plan.first_run[block + 1] - plan.first_run[block]
                    )
                    there = plan.absorbed[other_block] / (end - plan.first_run[other_block])
                    for c in range(size):
                        work.vector[0, c] = (
                            there * work.sums[other_block, c] - here * work.sums[block, c]
                        )
                    set_anchor(work, -here - there)
                    others = runs
                    offset = first_row
                other, found = _best_partner(plan, work, run, others, start, end, offset)
                if other < 0:
                    continue
                update(work)
                for sign, source in ((1.0, others[other]), (-1.0, runs[run])):
                    add_scaled(work.sums[block], source[width:], sign)
                    add_scaled(
                        work.sums[-1 if other_block == block else other_block],
                        source[width:],
                        sign if other_block == block else -sign,
                    )
                _copy_or_swap(runs[run], others[other], other_block != block)
                _copy_or_swap(frame[first_row + run], frame[offset + other], other_block != block)
                gained += found
    return gained


@inner_kernel
def _descend(plan: ExchangePlan, work: ChainWork, fine: bool, tolerance: float) -> float:
    """Repeat the three sweeps, cheapest first, until none gains `tolerance`. Returns the loss."""
    work.scalars[LEAST_GAIN] = tolerance / work.runs.shape[0]
    stale = True
    sweep = 0
    idle = 0
    can_exchange = plan.jumps > 0 or plan.absorbed.shape[0] > 1
    for _ in range(1000):
        if stale:
            refresh(plan, work)
        gained = 0.0
        if sweep == 0:
            gained = _sweep_runs(plan, work, fine)
        elif sweep == 1 and can_exchange:
            gained = _sweep_exchanges(plan, work)
            work.scalars[LIVE] = UNITS + work.frame.shape[1]
        elif sweep == 2 and plan.hard.shape[0]:
            gained = _sweep_plots(plan, work, fine)
        stale = gained > 0.0 or (sweep == 2 and plan.hard.shape[0] > 0)
        sweep, idle = (0, 0) if gained > tolerance else ((sweep + 1) % 3, idle + 1)
        if idle == 3 or plan.halt[0]:
            break
    if stale:
        refresh(plan, work)
    return float(work.scalars[LOSS])


@inner_kernel
def _perturb(plan: ExchangePlan, work: ChainWork, jump_chance: float) -> None:
    """Move a random run, or its whole plot: along a line, or with `jump_chance` to the pool."""
    block = int(uniform(work.random) * plan.absorbed.shape[0])
    start = plan.first_new[block]
    end = plan.first_run[block + 1]
    if start == end:
        return
    run = start + int(uniform(work.random) * (end - start))
    lines = plan.line_options.shape[0]
    plot_is_new = plan.hard.shape[0] > 0 and start == plan.first_run[block]
    if lines and uniform(work.random) >= jump_chance:
        line = int(uniform(work.random) * lines)
        if not plan.line_options[line, WHOLE_PLOT]:
            start = run
            end = run + 1
        elif not plot_is_new:
            return
        low, high = step_range(plan, work, start, end, line)
        share = uniform(work.random)
        step = low if share < 0.35 else high if share > 0.65 else 0.5 * (low + high)
        step = low + (high - low) * uniform(work.random) if abs(share - 0.5) < 0.05 else step
        step = step_to_level(plan, work, start, line, high + low if step == 0.0 else step, 0)
        if low <= step <= high:
            move_runs(plan, work, block, start, end, line, step)
        return
    size = plan.pool.shape[0]
    like = plan.pool[int(uniform(work.random) * size)]
    if not (plot_is_new and uniform(work.random) < 0.5):
        like = work.runs[run]
        start = run
        end = run + 1
    for run in range(start, end):
        point = int(uniform(work.random) * size)
        for _ in range(size):
            if _same_plot(plan.hard, like, plan.pool[point]):
                _copy_or_swap(work.runs[run], plan.pool[point], False)
                break
            point = (point + 7919) % size


@lean_kernel
def iterated_descent(
    plan: ExchangePlan,
    work: ChainWork,
    effort: float,
    perturbations: int,
    temperature: float,
    fine: bool,
    tolerance: float,
) -> float:
    """Perturb and re-optimise the CURRENT design, and return the loss of the BEST one met.

    It starts with `perturbations` random moves, and stops after about `effort` multiplications. As
    in simulated annealing, a worse design is accepted with chance exp(−difference / temperature).
    """
    current = math.inf
    lowest = math.inf
    work.scalars[EFFORT] = 0.0
    while True:
        copy_matrix(work.kept[CURRENT], work.runs)
        for _ in range(perturbations):
            _perturb(plan, work, 0.2)
        # A low price first lets the design pass through some that break a constraint.
        for strict in range(0 if plan.ceilings.shape[1] and perturbations else 1, 2):
            work.scalars[PRICE] = _STRICT if strict else math.exp(8.0 * uniform(work.random) - 4.0)
            loss = _descend(plan, work, fine, tolerance)
        if loss < lowest:
            lowest = loss
            copy_matrix(work.runs, work.kept[BEST])
        if loss <= current - temperature * math.log(1.0 - uniform(work.random)):
            current = loss
            copy_matrix(work.runs, work.kept[CURRENT])
        if work.scalars[EFFORT] >= effort or plan.halt[0]:
            return lowest
        perturbations = 1 + int(12.0 * uniform(work.random) ** 2)
