"""Simulated annealing of a D-optimal design on a list of points (Haines 1987, The application of
the annealing algorithm to the construction of exact optimal designs, Technometrics 29).

Each run in turn goes to a point drawn with a chance in proportion to det M to the power
1/temperature. Single precision suffices, since the caller evaluates the result.
"""

import math

import numpy as np
from numpy.typing import NDArray

from optrial.numerics.jit import inner_kernel, lean_kernel
from optrial.numerics.linalg import Floats, Ints

Singles = NDArray[np.float32]

_NEGLIGIBLE = 9.0
"""A point is passed over if its chance is e to this power below the likeliest one's."""


@inner_kernel
def _products(
    columns: Singles, covariance: Floats, point: int, solved: Floats, out: Singles
) -> None:
    """Set `solved` (m) to Σf for one point, and `out` (n) to every point's f'Σf with it."""
    size, count = columns.shape
    for a in range(size):
        total = 0.0
        for b in range(size):
            total += covariance[a, b] * columns[b, point]
        solved[a] = total
    for i in range(count):
        out[i] = 0.0
    for a in range(0, size - 3, 4):  # four rows at a time, since storing is what takes the time
        first = np.float32(solved[a])
        second = np.float32(solved[a + 1])
        third = np.float32(solved[a + 2])
        fourth = np.float32(solved[a + 3])
        for i in range(count):
            out[i] += (
                first * columns[a, i]
                + second * columns[a + 1, i]
                + third * columns[a + 2, i]
                + fourth * columns[a + 3, i]
            )
    for a in range(size - size % 4, size):
        weight = np.float32(solved[a])
        for i in range(count):
            out[i] += weight * columns[a, i]


@inner_kernel
def _add_run(
    covariance: Floats, leverages: Singles, solved: Floats, products: Singles, scale: float
) -> None:
    """Take `scale` times the outer product of `solved` off Σ, and bring the leverages along."""
    for a in range(solved.shape[0]):
        for b in range(solved.shape[0]):
            covariance[a, b] -= scale * solved[a] * solved[b]
    single = np.float32(scale)
    for i in range(leverages.shape[0]):
        leverages[i] -= single * products[i] * products[i]


@inner_kernel
def _drawn(ratios: Singles, temperature: float, uniform: float, staying: int) -> int:
    """Draw a point with a chance in proportion to its ratio to the power 1/temperature."""
    top = np.float32(1.0)
    for i in range(ratios.shape[0]):
        top = max(top, ratios[i])
    floor = np.float32(top * math.exp(-_NEGLIGIBLE * temperature))
    total = 0.0
    chosen = staying
    for i in range(ratios.shape[0]):
        if ratios[i] > floor:  # one uniform number serves, stretched again after each choice
            weight = math.exp(math.log(ratios[i] / top) / temperature)
            total += weight
            share = weight / total
            if uniform < share:
                chosen = i
                uniform = uniform / share
            else:
                uniform = (uniform - share) / (1.0 - share)
    return chosen


@lean_kernel
def anneal(
    columns: Singles,
    covariance: Floats,
    design: Ints,
    temperatures: Floats,
    uniforms: Floats,
    vectors: Singles,
    solved: Floats,
) -> None:
    """Make one step for each of `temperatures`, changing `design` (N) and its Σ in place.

    `columns` (m × n) has the points' regressors. The first row of `vectors` (4 × n) has their
    leverages; its others and `solved` (2 × m) are scratch.
    """
    leverages = vectors[0]
    leaving = vectors[1]
    entering = vectors[2]
    ratios = vectors[3]
    for step in range(temperatures.shape[0]):
        run = step % design.shape[0]
        old = design[run]
        _products(columns, covariance, old, solved[0], leaving)
        kept = np.float32(1.0) - leaving[old]
        for i in range(ratios.shape[0]):
            ratios[i] = (np.float32(1.0) + leverages[i]) * kept + leaving[i] * leaving[i]
        new = _drawn(ratios, temperatures[step], uniforms[step], old)
        if new != old:
            design[run] = new
            _products(columns, covariance, new, solved[1], entering)
            scale = 1.0 / (1.0 + entering[new])
            _add_run(covariance, leverages, solved[1], entering, scale)
            shift = np.float32(scale * entering[old])
            for a in range(solved.shape[1]):
                solved[0, a] -= shift * solved[1, a]
            for i in range(leaving.shape[0]):
                leaving[i] -= shift * entering[i]
            _add_run(covariance, leverages, solved[0], leaving, -1.0 / (1.0 - leaving[old]))
