"""The line search of the coordinate exchange: the best step for one run, or for a whole plot."""

import math

from optrial.design.core.engines.coordinate.kernel_data import (
    EFFORT,
    INFORMATION,
    INNER_POINTS,
    LEAST_GAIN,
    LOSS,
    SHIFT,
    TRIAL,
    UNITS,
    WHOLE_PLOT,
    ChainWork,
    ExchangePlan,
)
from optrial.design.core.engines.coordinate.kernel_frame import (
    FORBIDDEN_LOSS,
    add_block,
    add_scaled,
    budget_penalty,
    clear,
    gain,
    replicates,
    trial_loss,
)
from optrial.models.graph import (
    ADD,
    CANCELLED,
    DIVIDE,
    EQUAL,
    EXP,
    EXPIT,
    FLOOR,
    LESS,
    LOG,
    MAXIMUM,
    POWER,
    SIN,
    TABLE,
    TIED,
    TIMES,
)
from optrial.numerics.jit import inner_kernel
from optrial.numerics.kernel_cholesky import copy_matrix
from optrial.numerics.linalg import Floats, Ints

FEW_LEVELS = 9
"""Up to this many, every level is tried."""


@inner_kernel
def uniform(state: Ints) -> float:
    """Draw from [0, 1) by a linear congruential generator, so each chain has its own stream."""
    state[0] = state[0] * 6364136223846793005 + 1442695040888963407
    return float(((state[0] >> 11) & (2**53 - 1)) / 2.0**53)


@inner_kernel
def evaluate(steps: Ints, tables: Floats, nodes: Ints, values: Floats) -> None:
    """Recompute some nodes of the expression graph in `values`. `nodes` starts with their count."""
    for position in range(1, nodes[0] + 1):
        node = nodes[position]
        operation = steps[node, 0]
        a = values[steps[node, 1]]
        b = values[steps[node, 2]]
        if operation == TIMES:
            value = a * b
            if value != value and (a == 0.0 or b == 0.0):
                value = 0.0
        elif operation == ADD:
            value = 0.0 if abs(a + b) < CANCELLED * abs(a) else a + b
        elif operation == POWER:
            value = a * a if b == 2.0 else a**b
        elif operation == TABLE:
            value = tables[int(a + b)]
        elif operation == DIVIDE:
            value = a / b
        elif operation == EXP:
            value = math.exp(a)
        elif operation == LOG:
            value = math.log(a)
        elif operation == SIN:
            value = math.sin(a)
        elif operation == EXPIT:
            value = 1.0 / (1.0 + math.exp(-a))
        elif operation == FLOOR:
            value = a // 1.0
        elif operation == MAXIMUM:
            value = max(a, b)
        else:
            tied = a == b or abs(a - b) < TIED * max(abs(a), abs(b))
            holds = (operation == EQUAL and tied) or (operation == LESS and a < b and not tied)
            value = 1.0 if holds else 0.0
        values[node] = value


@inner_kernel
def load_run(plan: ExchangePlan, work: ChainWork, run: int) -> None:
    """Evaluate the whole expression graph at a run's point, into `work.values`."""
    for variable in range(plan.ranges.shape[1]):
        work.values[variable] = work.runs[run, variable]
    evaluate(plan.steps, plan.tables, plan.touched[-1], work.values)
    work.scalars[EFFORT] += 10.0 * plan.touched[-1, 0]


@inner_kernel
def store_run(plan: ExchangePlan, work: ChainWork, block: int, run: int) -> None:
    """Move a run to the point in `work.values`, and update the sums of its block and of all."""
    width = plan.ranges.shape[1]
    for variable in range(width):
        work.runs[run, variable] = work.values[variable]
    for c in range(plan.outputs.shape[0] - 1):
        change = work.values[plan.outputs[c]] - work.runs[run, width + c]
        work.runs[run, width + c] = work.values[plan.outputs[c]]
        work.sums[block, c] += change
        work.sums[-1, c] += change


@inner_kernel
def nearest_level(levels: Floats, low: int, end: int, setting: float) -> int:
    """Find the index of the level nearest to `setting` among the sorted `levels[low:end]`."""
    high = end - 1
    while high - low > 1:
        middle = (low + high) // 2
        if levels[middle] <= setting:
            low = middle
        else:
            high = middle
    return low if setting - levels[low] <= levels[high] - setting else high


@inner_kernel
def move_along_line(plan: ExchangePlan, work: ChainWork, run: int, line: int, step: float) -> bool:
    """Set `work.values` to the run's point moved along a line. False if it leaves the region."""
    inside = True
    for position in range(1, plan.variables[line, 0] + 1):
        variable = plan.variables[line, position]
        low = plan.ranges[0, variable]
        high = plan.ranges[1, variable]
        setting = work.runs[run, variable] + step * plan.slopes[line, position]
        first = plan.first_level[variable]
        end = plan.first_level[variable + 1]
        if step != 0.0 and end > first:
            level = plan.levels[nearest_level(plan.levels, first, end, setting)]
            inside = inside and abs(level - setting) <= 1e-9 * (high - low) + CANCELLED * abs(level)
            setting = level
        elif step != 0.0 and min(setting - low, high - setting) < 1e-13 * (high - low):
            setting = low if setting - low < high - setting else high
        work.values[variable] = setting
    evaluate(plan.steps, plan.tables, plan.touched[line], work.values)
    work.scalars[EFFORT] += 10.0 * plan.touched[line, 0] + 50.0
    return bool(inside and work.values[plan.outputs[-1]] == 1.0)


@inner_kernel
def step_range(
    plan: ExchangePlan, work: ChainWork, start: int, end: int, line: int
) -> tuple[float, float]:
    """Find the least and greatest step that keep these runs within the ranges and inequalities."""
    low = -math.inf
    high = math.inf
    width = plan.ranges.shape[1]
    for run in range(start, end):
        for position in range(1, plan.variables[line, 0] + 1):
            variable = plan.variables[line, position]
            slope = plan.slopes[line, position]
            down = (plan.ranges[0, variable] - work.runs[run, variable]) / slope
            up = (plan.ranges[1, variable] - work.runs[run, variable]) / slope
            low = max(low, min(down, up))
            high = min(high, max(down, up))
        for inequality in range(plan.inequalities.shape[0]):
            rate = 0.0
            size = 0.0
            slack = plan.inequalities[inequality, width]
            for position in range(1, plan.variables[line, 0] + 1):
                term = (
                    plan.inequalities[inequality, plan.variables[line, position]]
                    * plan.slopes[line, position]
                )
                rate = rate + term
                size = size + abs(term)
            if abs(rate) > 1e-12 * size:
                for variable in range(width):
                    slack -= plan.inequalities[inequality, variable] * work.runs[run, variable]
                step = max(slack, 0.0) / rate
                low, high = (low, min(high, step)) if rate > 0 else (max(low, step), high)
    return low, high


@inner_kernel
def added_penalty(
    plan: ExchangePlan, work: ChainWork, run: int, point: Floats, costs: Floats
) -> float:
    """Compute what moving a run to a point with these costs would add to the penalties."""
    total = 0.0
    first = work.runs.shape[1] - plan.ceilings.shape[1]
    for constraint in range(plan.ceilings.shape[1]):
        added = costs[constraint] - work.runs[run, first + constraint]
        total += budget_penalty(plan, work, constraint, added) - budget_penalty(
            plan, work, constraint, 0.0
        )
    if plan.max_replicates < work.runs.shape[0]:
        total += FORBIDDEN_LOSS * (replicates(work.runs, point) >= plan.max_replicates)
        total -= FORBIDDEN_LOSS * (
            replicates(work.runs, work.runs[run, : point.shape[0]]) > plan.max_replicates
        )
    return total


@inner_kernel
def try_run(plan: ExchangePlan, work: ChainWork, run: int, line: int, step: float) -> float:
    """Compute the gain from moving one run by `step` along a line, and leave δ in SHIFT.

    `load_run` and `anchor_run` must have been called for this run.
    """
    if not move_along_line(plan, work, run, line, step):
        return -math.inf
    frame = work.frame
    width = plan.ranges.shape[1]
    size = plan.axes.shape[0]
    clear(frame[SHIFT])
    for position in range(1, plan.changed[line, 0] + 1):
        c = plan.changed[line, position]
        change = work.values[plan.outputs[c]] - work.runs[run, width + c]
        if change != 0.0:
            add_scaled(frame[SHIFT], frame[UNITS + c], change)
    work.scalars[EFFORT] += plan.changed[line, 0] * (frame.shape[1] + 20.0)
    found = gain(frame, work.scalars, size)
    if plan.ceilings.shape[1] or plan.max_replicates < work.runs.shape[0]:
        for constraint in range(plan.ceilings.shape[1]):
            work.costs[constraint] = work.values[plan.outputs[size + constraint]]
        found -= added_penalty(plan, work, run, work.values[:width], work.costs)
    return found


@inner_kernel
def move_runs(
    plan: ExchangePlan, work: ChainWork, block: int, start: int, end: int, line: int, step: float
) -> bool:
    """Move these runs, with a copy in `moved` to go back to. False if one leaves the region."""
    copy_matrix(work.runs[start:end], work.moved)
    for run in range(start, end):
        load_run(plan, work, run)
        inside = move_along_line(plan, work, run, line, step)
        for c in range(plan.outputs.shape[0]):
            inside = inside and abs(work.values[plan.outputs[c]]) < math.inf
        if not inside:
            copy_matrix(work.moved[: end - start], work.runs[start:end])
            return False
        store_run(plan, work, block, run)
    return True


@inner_kernel
def try_plot(plan: ExchangePlan, work: ChainWork, block: int, line: int, step: float) -> float:
    """Compute the gain from moving a whole plot by `step`. INFORMATION must leave that plot out."""
    start = plan.first_run[block]
    end = plan.first_run[block + 1]
    if not move_runs(plan, work, block, start, end, line, step):
        return -math.inf
    copy_matrix(work.matrices[INFORMATION], work.matrices[TRIAL])
    add_block(plan, work, block, work.matrices[TRIAL], 1.0)
    found = work.scalars[LOSS] - trial_loss(plan, work)
    copy_matrix(work.moved[: end - start], work.runs[start:end])
    return float(found)


@inner_kernel
def step_to_level(
    plan: ExchangePlan, work: ChainWork, run: int, line: int, step: float, further: int
) -> float:
    """Adjust a step so that the line's leader lands on its nearest level, or `further` beyond.

    For a continuous leader, one level further means a hundred-thousandth of its range.
    """
    leader = plan.variables[line, 1]
    first = plan.first_level[leader]
    end = plan.first_level[leader + 1]
    if end == first:
        return float(step + further * 1e-5 * (plan.ranges[1, leader] - plan.ranges[0, leader]))
    level = nearest_level(plan.levels, first, end, work.runs[run, leader] + step) + further
    return float(plan.levels[min(max(level, first), end - 1)] - work.runs[run, leader])


@inner_kernel
def best_step(
    plan: ExchangePlan, work: ChainWork, block: int, run: int, line: int, fine: bool
) -> tuple[float, float]:
    """Search along a line, and return the best step found and its gain.

    If the leader has few levels, all are tried. Otherwise the two ends and some inner points are. A
    `fine` search then tries the neighbours of the best, and the top of the parabola through the
    three.
    """
    whole_plot = plan.line_options[line, WHOLE_PLOT]
    leader = plan.variables[line, 1]
    low, high = step_range(
        plan, work, run, plan.first_run[block + 1] if whole_plot else run + 1, line
    )
    first = plan.first_level[leader]
    tiny = 1e-12 * (plan.ranges[1, leader] - plan.ranges[0, leader])
    levels = plan.first_level[leader + 1] - first
    inner_points = plan.line_options[line, INNER_POINTS]
    few = 0 < levels <= FEW_LEVELS
    tries = levels if few else inner_points + 2
    best = 0.0
    highest = 0.0
    centre = 0.0
    middle = 0.0
    left = 0.0
    right = 0.0
    near = 0.0
    far = 0.0
    for attempt in range(tries + (8 if fine and not few else 0)):
        stage = attempt - tries
        if few:
            step = plan.levels[first + attempt] - work.runs[run, leader]
        elif stage < 0:
            place = attempt + (
                uniform(work.random) - 0.5
                if inner_points > 2 and 0 < attempt <= inner_points
                else 0.0
            )
            step = step_to_level(
                plan, work, run, line, low + (high - low) * place / (inner_points + 1), 0
            )
            step = step_to_level(
                plan, work, run, line, step, (step < low - tiny) - (step > high + tiny)
            )
        elif stage == 0:
            centre = best
            middle = highest
            step = near = step_to_level(plan, work, run, line, centre, -1)
        elif stage == 1:
            step = far = step_to_level(plan, work, run, line, centre, 1)
        else:
            if stage == 2:
                if not highest > middle and not min(left, right) > -math.inf:
                    break
                step = centre + (0.25 if right > left else -0.25) * (high - low)
                if min(left, right) > -math.inf:
                    before = (middle - left) / (centre - near)
                    after = (right - middle) / (far - centre)
                    if after < before:
                        step = 0.5 * (near + centre) + 0.5 * (far - near) * before / (
                            before - after
                        )
                        if 0.5 * abs((before + after) * (step - centre)) < work.scalars[LEAST_GAIN]:
                            break
                far = min(max(step, low), high)
            else:
                far = centre + 0.3 * (far - centre)
            step = step_to_level(plan, work, run, line, far, 0)
        found = -math.inf
        if low - tiny <= step <= high + tiny and not (stage >= 0 and abs(step - centre) <= tiny):
            if abs(step) <= tiny:
                found = 0.0
            elif whole_plot:
                found = try_plot(plan, work, block, line, step)
            else:
                found = try_run(plan, work, run, line, step)
        left, right = (found, right) if stage == 0 else (left, found)
        if found > highest:
            best = step
            highest = found
            if stage >= 2:
                break
    return best, highest
