"""The random benchmarks of Wang, Xie and Ryzhov (2026), "D-optimal partitioning": the best of ten
coin-flip or pivotal samples.

Pivotal sampling is from Deville and Tillé (1998), "Unequal probability sampling without replacement
through a splitting method", Biometrika.
"""

import itertools

import numpy as np

from optrial.assign.core.two_arms.bounds.two_log_det import even_shares
from optrial.assign.core.two_arms.problem import TwoArmProblem
from optrial.numerics.linalg import Bools, Floats
from optrial.runtime.monitor import Monitor


def _pivotal(shares: Floats, order: list[int], rng: np.random.Generator) -> Bools:
    """A pivotal sample: two groups at a time trade probability, until each is 0 or 1."""
    left = shares.tolist()
    holder = order[0]
    for rival, uniform in zip(order[1:], rng.random(len(order)).tolist(), strict=False):
        total = left[holder] + left[rival]
        if total <= 1:
            winner, loser = (holder, rival) if uniform * total < left[holder] else (rival, holder)
            left[winner] = total
            left[loser] = 0.0
            holder = winner
        else:
            keeps = uniform * (2 - total) < 1 - left[rival]
            winner, loser = (holder, rival) if keeps else (rival, holder)
            left[winner] = 1.0
            left[loser] = total - 1
            holder = loser
    return np.asarray(rng.random(len(left)) < np.round(left, 9))


def best_of_ten(
    problem: TwoArmProblem, pivotal: bool, rng: np.random.Generator, monitor: Monitor
) -> Bools | None:
    """The best of ten samples. One that breaks a limit or leaves an arm singular is drawn again."""
    shares = even_shares(problem)
    order = np.argsort(problem.stratum, kind="stable").tolist()
    kept: list[Bools] = []
    for attempt in itertools.count():
        sample = _pivotal(shares, order, rng) if pivotal else rng.random(len(shares)) < shares
        if problem.allows(sample) and problem.value(sample) > -np.inf:
            kept.append(sample)
        if len(kept) == 10 or attempt == 10_000 or monitor.expired:
            break
    return max(kept, key=problem.value, default=None)
