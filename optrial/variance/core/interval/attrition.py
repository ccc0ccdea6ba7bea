"""Missing outcomes: how many in each arm, and whether chance explains the difference."""

import numpy as np

from optrial.numerics.linalg import Bools, Ints
from optrial.variance.core.interval.comparison import Comparison

_DRAWS = 999
UNEVEN = 0.05
"""The p-value at or below which attrition is reported as uneven."""


def missing_by_arm(treated: Bools, missing: Bools) -> dict[str, int]:
    return {"treated": int(np.sum(missing & treated)), "control": int(np.sum(missing & ~treated))}


def attrition_p_value(comparison: Comparison, treated: Bools, missing: Bools) -> float:
    """A randomization test of the claim that exposure does not change who is missing.

    It compares the weighted shares that are missing under each exposure, and under none. Draws
    come from the design, so clusters that drop out together count once.
    """
    experiment, kept = comparison.experiment, comparison.units
    labels, missing = experiment.exposure(treated[None])[0, kept], missing[kept]
    chances = comparison.chances[:, kept]
    chances = np.vstack([chances, 1 - chances.sum(axis=0)])  # label −1 is last
    weights = np.divide(1, chances, out=np.zeros_like(chances), where=chances > 1e-9)
    centred, rng = missing - missing.mean(), np.random.default_rng(0)
    exposures = [*range(len(chances) - 1), -1]

    def unevenness(drawn: Ints) -> np.ndarray:
        sums = [((drawn == e) * weights[e]) @ centred for e in exposures]
        spreads = [weights[e] @ centred**2 + 1e-300 for e in exposures]
        return np.asarray(sum(s**2 / spread for s, spread in zip(sums, spreads, strict=True)))

    drawn = experiment.exposure(experiment.randomization.sample(rng, _DRAWS))[:, kept]
    as_extreme = np.sum(unevenness(drawn) >= unevenness(labels) * (1 - 1e-9))
    return float((1 + as_extreme) / (1 + _DRAWS))
