"""The subset of a large problem on which the exchange and the relaxation work at one time."""

from dataclasses import replace

import numpy as np

from optrial.design.core.problem import DesignProblem
from optrial.numerics.linalg import Floats, Ints, row_squares


class WorkingSet:
    """A changing subset of the candidates and of the criterion's blocks; all, if they are few."""

    def __init__(self, white: DesignProblem, rng: np.random.Generator, size: int) -> None:
        self.white = white
        self.rng = rng
        self.size = max(size, 3 * white.runs)
        self.terms = self._sample(white.criterion.size, self.size)
        self.candidates = self._sample(white.candidates, self.size)
        self.core = self.candidates if len(self.candidates) == white.candidates else self._core()
        self.add(self.core)

    @property
    def whole(self) -> bool:
        """Whether the subset has every candidate and every block."""
        every_term = len(self.terms) == self.white.criterion.size
        return every_term and len(self.candidates) == self.white.candidates

    def problem(self) -> DesignProblem:
        """The problem restricted to the subset."""
        part = self.white.restricted(self.candidates)
        criterion = self.white.criterion
        if len(self.terms) == criterion.size:
            return part
        return replace(part, criterion=criterion.only(self.terms))

    def add(self, candidates: Ints) -> None:
        """Add these candidates to the subset."""
        self.candidates = np.union1d(self.candidates, candidates)

    def keep(self, candidates: Ints) -> None:
        """Drop every candidate but these and the core, which always stays."""
        self.candidates = np.union1d(self.core, candidates)

    def add_best(self, scores: Floats) -> None:
        """Add candidates of high score. The highest lie close together, so most come from a wider
        band."""
        ranked = np.argsort(-scores)
        band = ranked[: max(self.size, len(ranked) // 20)]
        self.add(ranked[: self.size // 4])
        self.add(band[self._sample(len(band), self.size // 2)])
        self.add(self._sample(len(ranked), self.size // 4))

    def add_worst_terms(self, root: Floats) -> None:
        """Add some of the criterion's blocks that are largest at Σ = root root'."""
        ranked = np.argsort(-self.white.criterion.terms(root))
        self.terms = np.union1d(self.terms, ranked[:2000:40])

    def _sample(self, total: int, count: int) -> Ints:
        return np.sort(self.rng.choice(total, min(total, count), replace=False))

    def _core(self) -> Ints:
        """Choose candidates that span the model, can hold all runs, and cost least in each
        constraint."""
        white = self.white
        usable = white.upper > 0
        left = row_squares(white.regressors) * usable
        chosen = []
        basis = np.zeros((0, white.parameters))
        for _ in range(white.parameters):
            chosen.append(int(left.argmax()))
            direction = white.regressors[chosen[-1]]
            direction = direction - basis.T @ (basis @ direction)
            direction /= np.linalg.norm(direction) or 1.0
            basis = np.vstack([basis, direction])
            left -= (white.regressors @ direction) ** 2 * usable
        shuffled = self.rng.permutation(np.flatnonzero(usable))
        easing = [
            shuffled[np.argsort(rule.coefficients[shuffled], kind="stable")[: white.runs]]
            for rule in white.on_counts
        ]
        return np.unique(np.concatenate([chosen, shuffled[: white.runs], *easing]))
