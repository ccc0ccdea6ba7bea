"""A design's loss, and how it changes, in coordinates in which its information is I.

These coordinates are called the frame. The information is that of generalised least squares with
random block effects (Goos 2002, The Optimal Design of Blocked and Split-Plot Experiments).

Moving a run by δ, or swapping two between blocks, changes M by δg' + gδ' + cδδ'. With inner
products in those coordinates, det M grows by the factor

    ρ = (1 + δ·g)² − δ·δ (g·g − c),

and with v = BΣ of each vector, tr BΣB' grows by

    ((g·g − c) v_δ·v_δ − 2(1 + δ·g) v_δ·v_g + δ·δ v_g·v_g) / ρ.
"""

import math

from optrial.design.core.engines.coordinate.kernel_data import (
    ANCHOR,
    ANCHOR_SQUARE,
    ANCHOR_TRACE,
    CURVATURE,
    EFFORT,
    INFORMATION,
    INVERSE,
    LIVE,
    LOSS,
    PRICE,
    RIDGE,
    SHIFT,
    TRACE,
    TRIAL,
    UNITS,
    ChainWork,
    ExchangePlan,
)
from optrial.numerics.jit import inner_kernel
from optrial.numerics.kernel_cholesky import add_outer, copy_matrix, invert
from optrial.numerics.linalg import Floats

FORBIDDEN_LOSS = 1e4
"""The loss for being singular, and for each run too many at a point."""


@inner_kernel
def dot(frame: Floats, a: int, b: int, start: int, end: int) -> float:
    """Compute the inner product of rows a and b of the frame, over the columns start to end."""
    total = 0.0
    left = frame[a, start:end]
    right = frame[b, start:end]
    for c in range(end - start):
        total += left[c] * right[c]
    return total


@inner_kernel
def add_scaled(target: Floats, source: Floats, weight: float) -> None:
    """Add `weight` times `source` to `target`, in place."""
    for c in range(target.shape[0]):
        target[c] += weight * source[c]


@inner_kernel
def clear(vector: Floats) -> None:
    """Set a vector to zero, in place."""
    for c in range(vector.shape[0]):
        vector[c] = 0.0


@inner_kernel
def transform(target: Floats, vector: Floats, basis: Floats, first: int) -> None:
    """Set target = vector @ basis[first:]."""
    clear(target)
    for c in range(vector.shape[0]):
        add_scaled(target, basis[first + c], vector[c])


@inner_kernel
def add_block(plan: ExchangePlan, work: ChainWork, block: int, matrix: Floats, sign: float) -> None:
    """Add a block's information, times `sign`, to `matrix`, and recompute the block's sums.

    That information is Σ (f − κ·mean)(f − κ·mean)' over its runs, with κ = 1 − √(1 − θ).
    """
    start = plan.first_run[block]
    end = plan.first_run[block + 1]
    width = plan.ranges.shape[1]
    size = plan.axes.shape[0]
    sums = work.sums[block]
    add_scaled(work.sums[-1], sums, -1.0)
    clear(sums)
    for run in range(start, end):
        add_scaled(sums, work.runs[run, width:], 1.0)
    add_scaled(work.sums[-1], sums, 1.0)
    share = (1.0 - math.sqrt(1.0 - plan.absorbed[block])) / (end - start)
    for run in range(start, end):
        for c in range(size):
            work.vector[0, c] = work.runs[run, width + c] - share * sums[c]
        transform(work.vector[1], work.vector[0], plan.axes, 0)
        add_outer(matrix, work.vector, 1, sign)
    work.scalars[EFFORT] += 2.0 * (end - start) * size * (size + 20)


@inner_kernel
def budget_penalty(plan: ExchangePlan, work: ChainWork, constraint: int, added: float) -> float:
    """Compute the penalty on a constraint on the counts, if its total cost grew by `added`."""
    total = work.sums[-1, plan.axes.shape[0] + constraint] + added
    return float(
        work.scalars[PRICE]
        * max(total - plan.ceilings[0, constraint], 0.0)
        / plan.ceilings[1, constraint]
    )


@inner_kernel
def replicates(runs: Floats, point: Floats) -> int:
    """Count the runs that are at `point`."""
    count = 0
    for run in range(runs.shape[0]):
        same = 0
        while same < point.shape[0] and runs[run, same] == point[same]:
            same += 1
        count += same == point.shape[0]
    return count


@inner_kernel
def trial_loss(plan: ExchangePlan, work: ChainWork) -> float:
    """Compute the loss for the information in TRIAL, which is overwritten. It sets INVERSE."""
    inverse = work.matrices[INVERSE]
    size = plan.axes.shape[0]
    loss = invert(work.matrices[TRIAL], inverse, work.scalars[RIDGE])
    work.scalars[EFFORT] += size * size * (size + 30.0)
    if plan.criterion_rows.shape[0] and loss < math.inf:
        trace = 0.0
        for target in range(plan.criterion_rows.shape[0]):
            for a in range(size):
                total = 0.0
                for b in range(a + 1):
                    total += inverse[a, b] * plan.criterion_rows[target, b]
                trace += total * total
        work.scalars[TRACE] = trace
        loss = size * math.log(trace)
    for constraint in range(plan.ceilings.shape[1]):
        loss += budget_penalty(plan, work, constraint, 0.0)
    if plan.max_replicates < work.runs.shape[0]:
        for block in range(plan.absorbed.shape[0]):
            for run in range(plan.first_new[block], plan.first_run[block + 1]):
                count = replicates(work.runs, work.runs[run, : plan.ranges.shape[1]])
                loss += FORBIDDEN_LOSS * max(count - plan.max_replicates, 0) / count
    return loss + (FORBIDDEN_LOSS if work.scalars[RIDGE] else 0.0)


@inner_kernel
def refresh(plan: ExchangePlan, work: ChainWork) -> None:
    """Recompute M, the loss and the frame from the runs, which discards the updates' rounding."""
    size = plan.axes.shape[0]
    rank = plan.criterion_rows.shape[0]
    frame = work.frame
    information = work.matrices[INFORMATION]
    inverse = work.matrices[INVERSE]
    for a in range(size):
        clear(information[a])
    for block in range(work.sums.shape[0]):
        clear(work.sums[block])
    for block in range(plan.absorbed.shape[0]):
        add_block(plan, work, block, information, 1.0)
    for attempt in range(2):
        copy_matrix(information, work.matrices[TRIAL])
        work.scalars[RIDGE] = 1e-5 * attempt
        work.scalars[LOSS] = trial_loss(plan, work)
        if work.scalars[LOSS] < math.inf:
            break
    for row in range(size + rank):
        source = plan.axes[row] if row < size else plan.criterion_rows[row - size]
        for a in range(size):
            total = 0.0
            for b in range(a + 1):
                total += inverse[a, b] * source[b]
            frame[UNITS + row, a] = total
    for row in range(size):
        for target in range(rank):
            frame[UNITS + row, size + target] = dot(
                frame, UNITS + row, UNITS + size + target, 0, size
            )
    work.scalars[LIVE] = UNITS + size + rank
    work.scalars[EFFORT] += size * size * (size + 2.0 * rank)


@inner_kernel
def set_anchor(work: ChainWork, curvature: float) -> None:
    """Prepare for moves with c = `curvature`, whose g is the regressor vector `work.vector[0]`."""
    frame = work.frame
    size = work.vector.shape[1]
    transform(frame[ANCHOR], work.vector[0], frame, UNITS)
    work.scalars[CURVATURE] = curvature
    work.scalars[ANCHOR_SQUARE] = dot(frame, ANCHOR, ANCHOR, 0, size)
    work.scalars[ANCHOR_TRACE] = dot(frame, ANCHOR, ANCHOR, size, frame.shape[1])
    work.scalars[EFFORT] += size * (frame.shape[1] + 20.0)


@inner_kernel
def anchor_run(plan: ExchangePlan, work: ChainWork, block: int, run: int) -> None:
    """Prepare for moves of one run: g = f − w·(its block's sum) and c = 1 − w, with w = θ / n."""
    weight = plan.absorbed[block] / (plan.first_run[block + 1] - plan.first_run[block])
    for c in range(plan.axes.shape[0]):
        work.vector[0, c] = work.runs[run, plan.ranges.shape[1] + c] - weight * work.sums[block, c]
    set_anchor(work, 1.0 - weight)


@inner_kernel
def gain(frame: Floats, scalars: Floats, size: int) -> float:
    """Compute by how much the move in SHIFT and ANCHOR would lower the loss, without penalties."""
    shift = frame[SHIFT]
    anchor = frame[ANCHOR]
    square = 0.0
    cross = 0.0
    for c in range(size):
        square += shift[c] * shift[c]
        cross += shift[c] * anchor[c]
    spare = scalars[ANCHOR_SQUARE] - scalars[CURVATURE]
    growth = cross * (2.0 + cross) - square * spare
    scalars[EFFORT] += 4.0 * frame.shape[1] + 60.0
    if not growth > 1e-7 - 1.0:
        return -math.inf
    if frame.shape[1] == size:
        return math.log1p(growth) if growth > -0.01 else math.log(1.0 + growth)
    rise = spare * dot(frame, SHIFT, SHIFT, size, frame.shape[1]) + square * scalars[ANCHOR_TRACE]
    rise -= 2.0 * (1.0 + cross) * dot(frame, SHIFT, ANCHOR, size, frame.shape[1])
    rise /= (1.0 + growth) * scalars[TRACE]
    return -size * math.log1p(rise) if rise > -1.0 else -math.inf


@inner_kernel
def update(work: ChainWork) -> None:
    """Change M by SHIFT and ANCHOR, as aa' − bb' with a, b = (sδ ± (g + cδ/2) / s) / √2.

    For M = I ± aa', the coordinates become z (I + γaa') with γ = ((1 ± a·a)^(−1/2) − 1) / a·a.
    """
    frame = work.frame
    size = work.vector.shape[1]
    live = int(work.scalars[LIVE])
    rank = frame.shape[1] - size
    add_scaled(frame[ANCHOR], frame[SHIFT], 0.5 * work.scalars[CURVATURE])
    balance = (dot(frame, ANCHOR, ANCHOR, 0, size) + 1e-30) / (
        dot(frame, SHIFT, SHIFT, 0, size) + 1e-30
    )
    scale = math.sqrt(math.sqrt(balance))
    half = math.sqrt(0.5)
    for c in range(frame.shape[1]):
        shift = half * scale * frame[SHIFT, c]
        anchor = half * frame[ANCHOR, c] / scale
        frame[SHIFT, c] = shift + anchor
        frame[ANCHOR, c] = shift - anchor
    for pivot in range(2):
        sign = 1.0 - 2.0 * pivot
        square = dot(frame, pivot, pivot, 0, size)
        grown = max(1.0 + sign * square, 1e-14)
        turn = -sign / (grown + math.sqrt(grown))
        drop = -sign / grown
        work.scalars[TRACE] += drop * dot(frame, pivot, pivot, size, size + rank)
        for c in range(size + rank):
            frame[pivot, c] *= 1.0 if c < size else drop / turn
        for row in range(pivot + 1, live):
            add_scaled(frame[row], frame[pivot], turn * dot(frame, row, pivot, 0, size))
    work.scalars[EFFORT] += 2.0 * live * (2.0 * size + rank + 20.0)
