"""Solving a node's continuous relaxation, in which the counts become weights.

`relax` alternates between the lower bound at the present weights (`kernel_bound.py`) and the steps
that improve those weights (`kernel_steps.py`).
"""

import math

from optrial.design.core.engines.candidates.kernel_algebra import (
    project_columns,
)
from optrial.design.core.engines.candidates.kernel_data import (
    BASE,
    MULTIPLIERS,
    PRICE,
    RANK,
    SCORE,
    SHARE,
    STATE,
    USED,
    WEIGHT,
    FlatProblem,
    Work,
)
from optrial.design.core.engines.candidates.tree.kernel_bound import (
    bound_lagrangian,
    combine_terms,
    invert_information,
    rounding_errors,
    settled_score,
)
from optrial.design.core.engines.candidates.tree.kernel_node import maximise_score
from optrial.design.core.engines.candidates.tree.kernel_steps import (
    load_excess,
    rescore,
    update_multipliers,
    vertex_exchange,
)
from optrial.numerics.jit import lean_kernel
from optrial.numerics.linalg import Floats


@lean_kernel
def relax(
    flat: FlatProblem, node: Floats, work: Work, cutoff: float, rounds: int, gap_ratio: float
) -> tuple[float, float, float, float]:
    """Improve the weights of the loaded `node` (6 × width) until it is clear whether it is pruned.

    Returns a lower bound on the criterion, max s'x, the threshold at or below which that prunes the
    node, and α. SCORE and VERTEX are left to match. It stops when the duality gap is below
    `gap_ratio` times the distance that the bound still has to go.
    """
    size = work.inverse.shape[0]
    vectors = work.vectors
    terms = flat.caps.shape[0]
    used = work.scalars[USED]
    bound = worst = -math.inf
    top_score = threshold = log_weight = 0.0
    for turn in range(rounds):
        log_det = invert_information(work)
        if terms > 1:
            worst = update_multipliers(flat, node, work, cutoff, log_det, turn)
        log_weight, constant, on_criterion, on_limits = combine_terms(flat, node, work, cutoff)
        value = project_columns(work, (used + 7) // 8 * 8)
        violation = load_excess(flat, work)
        rescore(flat, node, work, log_weight)
        for constraint in range(flat.ceilings.shape[0]):
            node[STATE, MULTIPLIERS + terms + constraint] = work.constraints[PRICE, constraint]
        settled, priced = settled_score(flat, work, log_weight)
        top_score = maximise_score(work, SCORE)

        # With e and e_G from `rounding_errors`, and mass = αm:
        #     settled ← settled + e (|settled| + |max s'x| + priced + v + mass)
        #     v       ← v (1 − e) − e_G
        #     κ       ← κ − e (|κ| + α |log det S| + mass)
        relative, absolute = rounding_errors(flat, work)
        mass = log_weight * size
        settled += relative * (abs(settled) + abs(top_score) + priced + value + mass)
        value = max(value * (1.0 - relative) - absolute, 0.0)
        constant -= relative * (abs(constant) + log_weight * abs(log_det) + mass)

        mean = constant + value + log_weight * log_det  # Φ at Σ = S
        proven, threshold = bound_lagrangian(
            mean, value, mass, work.scalars[RANK], settled, top_score
        )
        bound = -math.inf  # only the last turn's bound goes into the proof
        if on_criterion > 1e-6:
            # The limits' terms have φ_k ≤ 1, so proven ≤ Φ ≤ on_criterion · φ + on_limits, where
            # φ is the criterion's worst term. Solve for φ, and undo its scaling:
            #     criterion ≥ cutoff · φ        or, for D,        cutoff + (φ − 1) m.
            ratio = (proven - on_limits * (1.0 + relative)) / on_criterion
            bound = cutoff + (ratio - 1.0) * size if flat.starts[1] == 0 else cutoff * ratio

        worst = worst if terms > 1 else mean
        clear = worst - proven < gap_ratio * (1.0 - proven) and violation < gap_ratio
        if top_score <= threshold or clear or turn == rounds - 1 or (turn > 0 and flat.halt[0]):
            break
        for _ in range(size + 2):
            if flat.halt[0] or not vertex_exchange(flat, work, log_weight):
                break
            rescore(flat, node, work, log_weight)
    for i in range(used - flat.fixed_rows.shape[0]):
        node[WEIGHT, work.candidate[i]] = vectors[BASE, i] + vectors[SHARE, i]
    return bound, top_score, threshold, log_weight
