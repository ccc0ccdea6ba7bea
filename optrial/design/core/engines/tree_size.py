"""Estimating how many nodes a branch and bound has left, by sampling.

Knuth (1975, Estimating the efficiency of backtrack programs, Mathematics of Computation 29) follows
one random path. Here a sample of each level is followed, in which every node stands for several
(Rubinstein 2013, Stochastic enumeration method for counting NP-hard problems, Methodology and
Computing in Applied Probability 15). The estimate is unbiased, but more often too low than too
high.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from optrial.numerics.linalg import Floats, Ints
from optrial.runtime.monitor import Monitor
from optrial.runtime.outlook import LONGEST

Node = TypeVar("Node")

_SAMPLES = ((48, 1 / 6, 30.0), (200, 1 / 3, 3.0), (800, 0.0, 0.0))
"""Ever larger samples, each with the multiples of the time allowed between which it leaves
doubt."""
_LEVEL_SECONDS = 0.08
"""The most work that one level of a larger sample may take."""
_PREFERENCE = 4.5
"""A level's lowest bound is sampled e to this power as often as its highest, as it has the larger
subtree."""
_MOST_LEVELS = 2000


def is_out_of_reach(
    estimate: Callable[[int, float, Monitor], float], node_seconds: float, monitor: Monitor
) -> bool:
    """Let the outlook judge a tree: by a small sample, or by larger ones while doubt remains.

    `estimate` is `nodes_left`, with its first three arguments.
    """
    outlook = monitor.outlook
    for size, near, far in _SAMPLES:
        sample = min(size, max(int(_LEVEL_SECONDS / node_seconds), _SAMPLES[0][0]))
        seconds = node_seconds * estimate(sample, LONGEST / node_seconds, monitor)
        if not near < outlook.total_with(seconds) / outlook.allowed < far:
            break
        if outlook.postpones():
            return False
    return outlook.gives_up(seconds)


def nodes_left(
    open_nodes: Sequence[Node],
    children: Callable[[list[Node]], list[list[Node]]],
    bound: Callable[[Node], float],
    sample: int,
    most: float,
    monitor: Monitor,
) -> float:
    """Estimate the nodes at and below `open_nodes`, stopping at `most`.

    `children` searches some nodes, and returns for each its children that are not pruned.
    """
    rng = np.random.default_rng(0)
    level = list(open_nodes)
    weights = np.ones(len(level))
    total = 0.0
    for _ in range(_MOST_LEVELS):
        total += weights.sum()
        if not level or total >= most or monitor.expired:
            break
        chosen, weights = _resampled(np.array(list(map(bound, level))), weights, sample, rng)
        below = children([level[place] for place in chosen])
        level = [node for nodes in below for node in nodes]
        weights = np.repeat(weights, list(map(len, below)))
    return float(total)


def _resampled(
    bounds: Floats, weights: Floats, sample: int, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """Draw a systematic sample in the order of the bounds, with weights that keep the total's
    mean."""
    if len(bounds) <= sample:
        return np.arange(len(bounds)), weights
    order = np.argsort(bounds, kind="stable")
    known = bounds[np.isfinite(bounds)]
    low, high = (known.min(), known.max()) if len(known) else (0.0, 0.0)
    heights = (np.clip(bounds[order], low, high) - low) / (high - low + 1e-300)
    importance = weights[order] * np.exp(-_PREFERENCE * heights)
    expected = sample * importance / importance.sum()
    times = np.diff(np.floor(np.cumsum(expected) + rng.random()), prepend=0)
    drawn = times > 0
    return order[drawn], weights[order][drawn] * times[drawn] / expected[drawn]
