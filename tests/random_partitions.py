"""Random partitioning problems with outliers, twins and settled units, solved in whole numbers."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from support import warned

import optrial


@dataclass
class Case:
    units: pd.DataFrame
    settings: dict
    values: dict
    """The value of each allowed assignment in which both arms can estimate the model."""


def _determinant(matrix):
    if len(matrix) == 1:
        return matrix[0][0]
    minors = ([row[:k] + row[k + 1 :] for row in matrix[1:]] for k in range(len(matrix)))
    return sum((-1) ** k * matrix[0][k] * _determinant(minor) for k, minor in enumerate(minors))


def random_case(seed):
    rng = np.random.default_rng(seed)
    while True:
        count, size, reach = rng.integers(6, 11), rng.integers(1, 3), rng.choice([2, 4, 50])
        x = rng.integers(reach, size=(count, size)) + rng.choice([0, 0, 2000], size)
        for _ in range(rng.choice([0, 1, 1, 2])):
            x[rng.integers(count), rng.integers(size)] = 10 ** rng.integers(3, 11)
        x[: rng.choice([0, 0, 2])] = x[0]
        rows = np.column_stack([np.ones(count, dtype=int), x]).astype(object)
        if _determinant((rows.T @ rows).tolist()):
            break
    settled = np.where(rng.random(count) < rng.choice([0, 0.3, 1]), rng.integers(2, size=count), -1)
    units = pd.DataFrame(x, columns=["a", "b"][:size])
    settings = {"model": " + ".join(units), "assigned": "settled"}
    settings |= [{}, {"treated": count // 2}, {"max_treated": 3}][rng.integers(3)]
    settings |= {"relaxations": ["semidefinite"], "branches": int(rng.integers(3))}
    values = {}
    for arms in itertools.product(*([False, True] if arm < 0 else [arm == 1] for arm in settled)):
        on = np.array(arms)
        if settings.get("treated", on.sum()) == on.sum() <= settings.get("max_treated", count):
            grams = [(arm.T @ arm).tolist() for arm in (rows[on], rows[~on]) if len(arm)]
            if len(grams) == 2 and (product := math.prod(map(_determinant, grams))):
                values[arms] = math.log(product)
    return Case(units.assign(settled=np.where(settled < 0, np.nan, settled)), settings, values)


def check_case(case):
    try:
        with warned(maybe=["collinear"]):
            found = optrial.partition(case.units, **case.settings)
    except (optrial.InfeasibleError, optrial.InputError) as error:
        assert not case.values, error
        return
    if any("collinear" in warning for warning in found.warnings):
        return  # two columns agree to ten digits, so the model is no longer the one enumerated
    best = max(case.values.values())
    assert found.status == "optimal"
    assert case.values[tuple(found.treated)] == pytest.approx(best, abs=1e-5)
    assert found.value == pytest.approx(best, abs=1e-5)
    assert min(found.bounds.values()) >= best - 1e-5
