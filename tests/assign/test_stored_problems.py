"""The older stored forms of a problem state the same limits as they always did."""

import itertools

import numpy as np
import pytest

from optrial.assign.core.stored import StoredRatios, StoredTreatedLimits, as_problem
from optrial.store.codec import decode, encode

UNITS = {"matrix": np.ones((5, 1)), "group": np.arange(5), "stratum": np.array([0, 0, 0, 1, 1])}
FIXED = np.array([1, -1, -1, -1, -1])


@pytest.mark.parametrize(
    ("name", "fields", "counts"),
    [
        (
            "PartitionProblem",
            {"low": np.array([1, 0]), "high": np.array([2, 2]), "least": 2, "most": 3},
            {(1, 1), (1, 2), (2, 0), (2, 1)},
        ),
        ("ArmsProblem", {"ratios": np.array([3, 1]), "counts": None}, {(1, 1), (2, 0)}),
        (
            "ArmsProblem",
            {"ratios": np.array([3, 1]), "counts": np.array([[1, 1], [2, 0]])},
            {(2, 0)},
        ),
    ],
)
def test_an_older_problem_allows_the_same_assignments(name, fields, counts):
    arrays = {}
    stored = encode(UNITS | fields | {"fixed": FIXED}, "problem", arrays) | {"$": name}
    kinds = {"PartitionProblem": StoredTreatedLimits, "ArmsProblem": StoredRatios}
    problem = as_problem(decode(stored, arrays, kinds))
    for arms in map(np.array, itertools.product([0, 1], repeat=5)):
        assert problem.allows(arms) == (arms[0] == 1 and (sum(arms[:3]), sum(arms[3:])) in counts)
