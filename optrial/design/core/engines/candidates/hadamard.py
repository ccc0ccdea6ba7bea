"""Orthogonal two-level designs from Hadamard matrices, which an exchange rarely finds.

These are the designs of Plackett and Burman (1946, Biometrika 33). The two constructions of Paley
(1933, On orthogonal matrices, Journal of Mathematics and Physics 12) and Sylvester's doubling give
every order up to 88, and many beyond. Columns are chosen by their moment aberration (Xu 2003,
Statistica Sinica 13).
"""

from collections.abc import Iterator
from functools import cache

import numpy as np

from optrial.design.core.problem import DesignProblem
from optrial.numerics.linalg import Floats, Ints

_LARGEST = 512
_TWO = np.array([[1.0, 1.0], [1.0, -1.0]])


def _prime_power(number: int) -> tuple[int, int] | None:
    prime = next((p for p in range(2, number + 1) if number % p == 0), 0)
    power = round(np.log(number) / np.log(prime)) if prime else 0
    return (prime, power) if prime and prime**power == number else None


def _jacobsthal(prime: int, power: int) -> Floats:
    """Build Jacobsthal's matrix χ(a − b) for a finite field: χ is 1 at squares, 0 at 0, else −1."""
    order = prime**power
    places = prime ** np.arange(power)
    digits = np.arange(order)[:, None] // places % prime
    # The field's elements are polynomials in x. Try each value for x**power until the powers of x
    # run through all of them; the even powers are then the squares.
    for reduction in digits[digits[:, 0] > 0]:
        character = np.zeros(order)
        element = digits[1]
        for exponent in range(order - 1):
            character[element @ places] = (-1) ** exponent
            element = (np.append(0, element[:-1]) + element[-1] * reduction) % prime
        if np.count_nonzero(character) == order - 1:
            break
    return np.asarray(character[(digits[:, None] - digits) % prime @ places])


@cache
def hadamard_matrices(order: int) -> tuple[Floats, ...]:
    """Construct Hadamard matrices of this order, each with a first column of ones. There may be
    none."""
    if order <= 2 or order % 4 or order > _LARGEST:
        return (_TWO[:order, :order],) if order in (1, 2) else ()
    found = [np.kron(_TWO, half) for half in hadamard_matrices(order // 2)[:3]]
    if field := _prime_power(order - 1):
        skew = np.pad(_jacobsthal(*field), ((1, 0), (1, 0)))
        skew[0, 1:] = 1
        skew[1:, 0] = -1
        found.append(skew + np.eye(order))
    if order % 8 == 4 and (field := _prime_power(order // 2 - 1)):
        conference = np.pad(_jacobsthal(*field), ((1, 0), (1, 0)))
        conference[0, 1:] = conference[1:, 0] = 1
        found.append(np.kron(conference, _TWO) + np.kron(np.eye(order // 2), [[1, -1], [-1, -1]]))
    return tuple(matrix * matrix[:, :1] for matrix in found)


def _aberration(chosen: Floats) -> tuple[float, float]:
    """Compute the third and fourth power moments of a design of ±1.

    Among orthogonal designs they rise with the aliasing of two-factor interactions: the third with
    main effects, and the fourth with each other.
    """
    products = chosen @ chosen.T
    return float((products**3).sum()), float((products**4).sum())


def _least_aberrant(columns: Floats, chosen: Ints) -> Floats:
    """Replace one column at a time by the one that adds least to the aberration."""
    chosen = chosen.copy()
    products = columns[:, chosen] @ columns[:, chosen].T
    for _ in range(1 + 2 * (len(columns) <= 48)):
        before = chosen.copy()
        for place, column in enumerate(before):
            products -= np.outer(columns[:, column], columns[:, column])
            third, fourth = (((products**p @ columns) * columns).sum(axis=0) for p in (2, 3))
            third[np.delete(chosen, place)] = np.inf
            chosen[place] = np.lexsort([np.arange(len(third)) != column, fourth, third])[0]
            products += np.outer(columns[:, chosen[place]], columns[:, chosen[place]])
        if (before == chosen).all():
            break
    return columns[:, chosen]


def _best_columns(options: list[Floats], count: int, rng: np.random.Generator) -> Floats | None:
    """Choose `count` columns of low aberration from one of the matrices, if any has so many."""
    found = []
    for columns in options:
        runs, width = columns.shape
        if width >= count:
            last = np.arange(width - count, width)  # of a doubled matrix, these are a foldover
            tries = 0 if width == count else min(int(3e6 / (count * runs**3)), 6)
            starts = [last, *(rng.permutation(width)[:count] for _ in range(tries))]
            quick = count * runs**3 < 1e8 and width > count
            found += [
                _least_aberrant(columns, start) if quick else columns[:, start] for start in starts
            ]
    return min(found, key=_aberration, default=None)


def two_level_designs(factors: int, runs: int, rng: np.random.Generator) -> Iterator[Floats]:
    """Yield designs of ±1 (runs × factors) from the nearest Hadamard matrices.

    If `runs` is a multiple of 4 the design is orthogonal. Otherwise rows are added or left out.
    """
    for order in {runs // 4 * 4, -(-runs // 4) * 4} - {0}:
        options = [matrix[:, 1:] for matrix in hadamard_matrices(order)]
        if (design := _best_columns(options, factors, rng)) is not None:
            yield np.vstack([design, rng.choice([-1.0, 1.0], (3, factors))])[:runs]


def blocked_design(
    easy: int, hard: int, blocks: int, size: int, rng: np.random.Generator
) -> Floats | None:
    """Build an orthogonal blocked or split-plot design of ±1, or return None.

    The `easy` columns come first and sum to 0 in each block. The `hard` ones are constant in each.
    """
    matrices: list[Floats] = [
        np.asarray(np.kron(a, b), dtype=float)
        for a in hadamard_matrices(blocks)
        for b in hadamard_matrices(size)
    ]
    matrices += [m[np.argsort(m[:, 1], kind="stable")] for m in hadamard_matrices(blocks * size)]
    for matrix in matrices:
        sums = np.abs(matrix.reshape(blocks, size, -1).sum(axis=1))
        within = matrix[:, (sums == 0).all(axis=0)]
        between = matrix[:, (sums == size).all(axis=0)]
        if between.shape[1] > hard and (found := _best_columns([within], easy, rng)) is not None:
            return np.hstack([found, between[:, 1 : hard + 1]])
    return None


def counts_at_corners(run_corners: Ints, candidate_corners: Ints, upper: Ints) -> Ints:
    """Turn the numbered corner of each run into a count for each candidate.

    Several candidates may lie at one corner. They are filled in order, each up to `upper`.
    """
    counts = np.zeros(len(upper), dtype=np.int64)
    for corner, runs in zip(*np.unique(run_corners, return_counts=True), strict=True):
        alike = np.flatnonzero(candidate_corners == corner)
        counts[alike] = np.diff(np.minimum(np.cumsum(upper[alike]), runs), prepend=0)
    return counts


def orthogonal_start(problem: DesignProblem, rng: np.random.Generator) -> Ints | None:
    """Build a start for a main-effects model from a Hadamard matrix, as counts on the candidates.

    Returns None for another model, or if the candidates lack the corners that the design needs.
    """
    low = problem.regressors.min(axis=0)
    high = problem.regressors.max(axis=0)
    varying = high > low
    if varying.sum() != problem.parameters - 1 or not 2 <= varying.sum() <= 62:
        return None
    tops = (problem.regressors == high)[:, varying]
    places = 2 ** np.arange(varying.sum())
    is_corner = (tops | (problem.regressors == low)[:, varying]).all(axis=1)
    if is_corner.sum() < problem.parameters:
        return None
    candidate_corners = np.where(is_corner, tops @ places, -1)
    found = [
        counts_at_corners((design > 0) @ places, candidate_corners, problem.upper)
        for design in two_level_designs(len(places), problem.runs, rng)
    ]
    best = min(found, key=problem.value, default=None)
    return best if problem.value(best) < np.inf else None
