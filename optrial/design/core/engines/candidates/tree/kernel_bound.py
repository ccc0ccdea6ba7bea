"""The lower bound on every exact design in a node, from any approximate design.

This is the efficiency bound of the equivalence theorem (Kiefer and Wolfowitz 1960, The equivalence
of two extremum problems, Canadian Journal of Mathematics 12; Kiefer 1974, Annals of Statistics 2),
with Lagrange multipliers for several terms and for the linear constraints.

A better design keeps every term below its target t_k: the cutoff for the criterion's terms, the cap
for a limit's. Each term is scaled so that its target is 1,

    φ_k = tr B_k Σ B_k' / t_k        or        φ_k = 1 + (log det Σ − t_k) / m,

and multipliers λ ≥ 0 that sum to 1 combine them into

    Φ = Σ λ_k φ_k = ⟨Σ, G⟩ + α log det Σ + κ.

If Φ ≥ 1 at every design in the node that meets the linear constraints, the node is pruned. The
bounds on Φ hold for any S, λ and prices μ ≥ 0, so the steps that improve those can cost time but
cannot make a bound wrong.

Every quantity that enters a bound is first moved against it by the most that rounding can have
changed it. Without an incumbent the cutoff is enormous, and would magnify the last digit.
"""

import math

from optrial.design.core.engines.candidates.kernel_algebra import (
    load_factor,
)
from optrial.design.core.engines.candidates.kernel_data import (
    BASE,
    COEFFICIENT,
    INFORMATION,
    LEVERAGE,
    MULTIPLIERS,
    PRICE,
    RANK,
    SENSITIVITY,
    SHARE,
    STATE,
    USED,
    WEIGHTED,
    FlatProblem,
    Work,
)
from optrial.design.core.engines.candidates.tree.kernel_node import settled_excess
from optrial.numerics.jit import inner_kernel
from optrial.numerics.kernel_cholesky import invert
from optrial.numerics.linalg import Floats

_RIDGE = 1e-10
_ROUNDING = 2.0**-51
"""ε, which is twice `limits.ROUNDING`."""


@inner_kernel
def invert_information(work: Work) -> float:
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
def combine_terms(
    flat: FlatProblem, node: Floats, work: Work, cutoff: float
) -> tuple[float, float, float, float]:
    """Load C for G. Returns α, κ, and the sums of λ over the criterion and over the limits.

    Over the traces, G = Σ λ_k B_k'B_k / t_k. Over the determinants, α = Σ λ_k / m and
    κ = Σ λ_k (1 − t_k / m).
    """
    size = work.inverse.shape[0]
    multipliers = node[STATE, MULTIPLIERS:]
    log_weight = constant = on_criterion = on_limits = 0.0
    for term in range(flat.caps.shape[0]):
        target = cutoff if term < flat.objectives else flat.caps[term]
        on_criterion += multipliers[term] if term < flat.objectives else 0.0
        on_limits += 0.0 if term < flat.objectives else multipliers[term]
        if flat.starts[term] < flat.starts[term + 1]:
            work.terms[COEFFICIENT, term] = multipliers[term] / target
        else:
            work.terms[COEFFICIENT, term] = 0.0
            log_weight += multipliers[term] / size
            constant += multipliers[term] * (1.0 - target / size)
    load_factor(flat, work)
    return log_weight, constant, on_criterion, on_limits


@inner_kernel
def settled_score(flat: FlatProblem, work: Work, log_weight: float) -> tuple[float, float]:
    """Compute the part of U that the free runs cannot change, and the size of the prices' terms.

    A feasible design d = ℓ + x has −μ_r (a_r'd − b_r) ≥ 0. Adding these to Σ d_i (g_i + α h_i)
    gives settled + s'x, with the fixed rows counted once each in

        settled = Σ ℓ_i (g_i + α h_i) − Σ μ_r (a_r'ℓ − b_r)        priced = Σ μ_r (N + |b_r|).
    """
    vectors = work.vectors
    settled = 0.0
    priced = 0.0
    for i in range(work.scalars[USED]):
        settled += vectors[BASE, i] * (vectors[SENSITIVITY, i] + log_weight * vectors[LEVERAGE, i])
    for constraint in range(flat.ceilings.shape[0]):
        priced += work.constraints[PRICE, constraint] * (flat.runs + abs(flat.ceilings[constraint]))
        settled -= work.constraints[PRICE, constraint] * settled_excess(flat, work, constraint)
    return settled, priced


@inner_kernel
def bound_lagrangian(
    mean: float, value: float, mass: float, rank: int, settled: float, top_score: float
) -> tuple[float, float]:
    """Compute a lower bound on Φ over the node, and the value of max s'x at which it is 1.

    `mean` is Φ(S) = κ + v + α log det S, `value` is v, `mass` is αm, and `rank` is that of G. Every
    feasible design in the node has Σ d_i (g_i + α h_i) ≤ U = settled + max s'x.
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
def rounding_errors(flat: FlatProblem, work: Work) -> tuple[float, float]:
    """Bound the relative error e of the sums behind a bound, and the further error e_G of v.

        e = ε (K + columns + 4 + m √(tr S · max tr M))        e_G = ε m tr G · tr S

    A sum loses ε for each of its terms. A product y'f is off by εm‖y‖‖f‖, and ‖y‖² ≤ tr S · y'c, so
    by Cauchy–Schwarz Σ d_i g_i is off by at most εm √(tr S · tr M) (Σ d_i g_i + v). The same holds
    for Σ d_i h_i, with 1 for v.

    Only where C comes from factorising G is C'C off, by εm tr G. Its effect on ⟨Σ, G⟩ is taken at Σ
    = S, so e_G is an estimate, not a bound, for a design with tr Σ far above tr S.
    """
    size = work.inverse.shape[0]
    trace = 0.0
    gram_trace = 0.0
    for a in range(size):
        for b in range(a + 1):
            trace += work.inverse[a, b] ** 2
    if flat.rows.shape[0] > size:
        for a in range(work.scalars[RANK]):
            for b in range(size):
                gram_trace += work.factor[a, b] ** 2
    steps = flat.caps.shape[0] + work.scalars[USED] + size * math.sqrt(trace * flat.max_trace)
    return _ROUNDING * (steps + 4.0), _ROUNDING * size * gram_trace * trace
