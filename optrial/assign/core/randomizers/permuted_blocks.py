"""Permuted blocks of random size (Rosenberger and Lachin 2016, Randomization in Clinical Trials,
section 3.5).

Each block's size is drawn evenly from a list, and its arms, in their ratios, are put in random
order. The blocks are never drawn ahead. Each arm is drawn from its probability given the arms so
far, over every way in which they could have been cut into blocks. That is the same distribution,
and leaves no block size or unused slot that could be stored or seen.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from optrial.numerics.linalg import Arms, Floats, Ints

_Open = tuple[int, ...]
"""An unfinished block, as the number of slots that it has left for each arm."""


@dataclass(frozen=True)
class PermutedBlocks:
    """A scheme of permuted blocks: the arms' ratios, and the sizes that a block may have."""

    ratios: Ints
    """Whole numbers. Each size is a multiple of their sum."""
    sizes: Sequence[int]

    def _fresh(self) -> dict[_Open, float]:
        blocks = [tuple((size // self.ratios.sum() * self.ratios).tolist()) for size in self.sizes]
        return {block: blocks.count(block) / len(blocks) for block in blocks}

    def _after(self, open_blocks: dict[_Open, float], arm: int) -> dict[_Open, float]:
        """The probability of each open block, once the next unit is known to be in this arm."""
        found: dict[_Open, float] = {}
        for slots, probability in open_blocks.items():
            left = (*slots[:arm], slots[arm] - 1, *slots[arm + 1 :])
            for block, share in ({left: 1.0} if any(left) else self._fresh()).items():
                if slots[arm]:
                    found[block] = found.get(block, 0.0) + share * probability * slots[arm] / sum(
                        slots
                    )
        total = sum(found.values())
        return {block: probability / total for block, probability in found.items()}

    def _given(self, earlier: Iterable[int]) -> dict[_Open, float]:
        open_blocks = self._fresh()
        for arm in earlier:
            open_blocks = self._after(open_blocks, arm)
        return open_blocks

    def allows(self, arms: Iterable[int]) -> bool:
        """Whether some sequence of blocks begins with these arms."""
        return bool(self._given(arms))

    def next_arms(self, earlier: Iterable[int], count: int, rng: np.random.Generator) -> list[int]:
        """Draw the arms of a stratum's next `count` units, given those of its `earlier` ones."""
        open_blocks = self._given(earlier)
        arms = []
        for _ in range(count):
            arms.append(int(rng.choice(len(self.ratios), p=_next_arm(open_blocks))))
            open_blocks = self._after(open_blocks, arms[-1])
        return arms

    def table(self, realised: Ints, stratum: Ints, count: int, rng: np.random.Generator) -> Arms:
        """About `count` assignments of these units, in their order of arrival: the `realised` one,
        and others that the blocks could have given.

        The ratios' slots are turned through all their places, so each unit has each arm in exactly
        its share of the rows.
        """
        total = int(self.ratios.sum())
        slots = np.empty((max(count // total, 2), len(realised)), dtype=np.int16)
        for members in (np.flatnonzero(stratum == each) for each in np.unique(stratum)):
            slots[:, members] = self._slots(len(slots), len(members), rng)
        slots[0] = (self.ratios.cumsum() - self.ratios)[realised] + rng.integers(
            self.ratios[realised]
        )
        arm_of = np.repeat(np.arange(len(self.ratios), dtype=np.int8), self.ratios)
        return np.vstack([arm_of[(slots + turn) % total] for turn in range(total)])

    def _slots(self, rows: int, length: int, rng: np.random.Generator) -> Ints:
        """Sequences of whole blocks, cut to this length. Each has every slot equally often."""
        widest = max(self.sizes)
        sizes = rng.choice(self.sizes, (rows, -(-length // min(self.sizes)), 1))
        used = np.arange(widest) < sizes
        order = np.argsort(np.where(used, rng.random(used.shape), 2.0), axis=2)
        flat = used.reshape(rows, -1)
        kept = flat & (flat.cumsum(axis=1) <= length)
        return np.asarray(order.reshape(rows, -1)[kept].reshape(rows, length) % self.ratios.sum())


def _next_arm(open_blocks: dict[_Open, float]) -> Floats:
    shares = [
        probability * np.array(slots) / sum(slots) for slots, probability in open_blocks.items()
    ]
    return np.asarray(np.sum(shares, axis=0))
