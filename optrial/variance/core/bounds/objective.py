"""The objectives that rank valid bounds, and the dual bound on their minimum.

The targeted linear objective and the norms are those of Harshaw, Middleton and Sävje
(arXiv:2112.01709).
"""

from dataclasses import dataclass, replace

import numpy as np

from optrial.numerics.linalg import Floats, Ints, orthonormal_basis


@dataclass(frozen=True)
class Norm:
    """weight × ‖B‖_p on the spectrum (p = ∞: the operator norm), or, if `entrywise`,
    weight × Σ_k ‖row k of B‖²_2p."""

    p: float
    weight: float
    entrywise: bool = False

    def value(self, bound: Floats) -> float:
        """This term of the objective at the bound B."""
        if self.entrywise:
            return self.weight * float((_norm(bound, 2 * self.p) ** 2).sum())
        return self.weight * float(_norm(np.linalg.eigvalsh(bound), self.p))

    def minorant(self, slope: Floats) -> tuple[Floats, float]:
        """A symmetric Z near `slope` and c with value(B) ≥ ⟨Z, B⟩ − c for every symmetric B."""
        symmetric = (slope + slope.T) / 2
        power = 2 * self.p if self.entrywise else self.p
        dual = 1.0 if power == np.inf else power / (power - 1)
        if self.entrywise:
            return symmetric, float((_norm(slope, dual) ** 2).sum()) / (4 * self.weight)
        size = float(_norm(np.linalg.eigvalsh(symmetric), dual))
        return symmetric * self.weight / max(size, self.weight), 0.0


def _norm(values: np.ndarray, p: float) -> Floats:
    """The p-norm along the last axis, safe from overflow at large p."""
    top = np.abs(values).max(axis=-1, keepdims=True) + 1e-300
    norms: Floats = top[..., 0] * np.linalg.norm(values / top, p, axis=-1)
    return norms


@dataclass(frozen=True)
class Objective:
    """⟨W, B − A⟩ + trace·tr B + frobenius·‖B‖² + norms, with W = factor factor' + ridge·I."""

    factor: Floats
    ridge: float = 0.0
    trace: float = 0.0
    frobenius: float = 0.0
    norms: tuple[Norm, ...] = ()

    def linear_part(self) -> Floats:
        """The matrix that multiplies the slack."""
        return self.factor @ self.factor.T + (self.ridge + self.trace) * np.eye(len(self.factor))

    def within(self, indices: Ints) -> "Objective":
        """The objective for a diagonal block of B, on these potential outcomes."""
        return replace(self, factor=self.factor[indices])

    def value(self, covariance: Floats, bound: Floats) -> float:
        """The objective at the bound B, for the covariance A."""
        aimed = np.vdot(self.factor, bound @ self.factor - covariance @ self.factor)
        total = aimed + self.ridge * np.sum(np.diag(bound) - np.diag(covariance))
        total += self.trace * np.trace(bound) + self.frobenius * np.vdot(bound, bound)
        return float(total + sum(norm.value(bound) for norm in self.norms))


def covariate_factor(covariates: Floats, exposures: int) -> Floats:
    """F with FF' = I ⊗ nH, for the hat matrix H."""
    return np.kron(np.eye(exposures), orthonormal_basis(covariates) * np.sqrt(len(covariates)))


def on_pairs(size: int, pairs: Ints, values: Floats) -> Floats:
    """The symmetric matrix with these values on these pairs."""
    matrix = np.zeros((size, size))
    matrix[pairs[0], pairs[1]] = matrix[pairs[1], pairs[0]] = values
    return matrix


@dataclass(frozen=True)
class SlackSolution:
    """A positive semidefinite slack, nearly −A on the pairs, with the multipliers Y on them and
    a slope for each of the objective's norms."""

    slack: Floats
    multipliers: Floats
    slopes: tuple[Floats, ...] = ()

    @classmethod
    def nothing(cls, objective: Objective, size: int, pairs: Ints) -> "SlackSolution":
        """A slack of zero, which `clear_pairs` turns into that of Aronow and Samii's bound."""
        slopes = tuple(np.zeros((size, size)) for _ in objective.norms)
        return cls(np.zeros((size, size)), np.zeros(pairs.shape[1]), slopes)


def lower_bound(
    objective: Objective,
    covariance: Floats,
    pairs: Ints,
    multipliers: Floats,
    slopes: tuple[Floats, ...],
    attained: float,
) -> float:
    """The Lagrangian dual's value: no valid bound does better, whatever the multipliers.

    `attained` is any valid bound's objective. It caps the optimum's trace, which pays for
    multipliers that are slightly infeasible.
    """
    size = len(covariance)
    reduced = objective.linear_part() - on_pairs(size, pairs, multipliers)
    level = objective.trace * np.trace(covariance) - 2 * multipliers @ covariance[*pairs]
    for norm, slope in zip(objective.norms, slopes, strict=True):
        linear, constant = norm.minorant(slope)
        reduced += linear
        level += np.vdot(linear, covariance) - constant
    if weight := objective.frobenius:
        spectrum = np.linalg.eigvalsh(-covariance - reduced / (2 * weight))
        kept = np.sum(np.maximum(spectrum, 0) ** 2)
        return float(level + weight * (np.vdot(covariance, covariance) - kept))
    caps = [
        np.sqrt(size * attained / norm.weight)
        if norm.entrywise
        else size ** (1 - 1 / norm.p) * attained / norm.weight
        for norm in objective.norms
    ]
    if (least := np.linalg.eigvalsh(objective.linear_part())[0]) > 0:
        caps.append(attained / least)
    return float(level + min(np.linalg.eigvalsh(reduced)[0], 0.0) * min(caps))
