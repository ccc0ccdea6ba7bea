"""Every measure gets an interval that covers, under every design."""

import itertools

import numpy as np
import pytest
from effect_trials import DESIGNS, OUTCOMES, coverage

CROSSED = list(itertools.product(OUTCOMES, DESIGNS))
# Each outcome under one design, and so each design once or twice.
QUICK = [(kind, DESIGNS[(3 * k + 1) % len(DESIGNS)], 150) for k, kind in enumerate(OUTCOMES)]
LONG = [pytest.param(*case, 1000, marks=pytest.mark.long) for case in CROSSED]


@pytest.mark.filterwarnings("ignore:.*below 0.01")
@pytest.mark.parametrize(("kind", "design", "runs"), [*QUICK, *LONG])
def test_intervals_cover_and_are_not_needlessly_wide(kind, design, runs):
    floor = 0.945 - 3 * np.sqrt(0.95 * 0.05 / runs)
    wide = kind.startswith(("rare", "weak")) or (design == "network" and "fact" in kind)
    for name, (covered, width, without) in coverage(kind, design, runs).items():
        assert covered >= floor and without < 0.1, name
        assert wide or width < 1.6, name
