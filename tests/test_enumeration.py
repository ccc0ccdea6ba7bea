"""Random problems against enumeration. `make test-long` runs 10,000 designs."""

import pytest
import random_designs
import random_partitions

_BATCH = 50


def batches(quick, long):
    return [
        pytest.param(range(first, first + _BATCH), id=str(first), marks=marks)
        for first in range(0, long, _BATCH)
        for marks in [[pytest.mark.long] if first >= quick else []]
    ]


def check_all(kind, seeds):
    for seed in seeds:
        try:
            kind.check_case(kind.random_case(seed))
        except Exception as error:
            error.add_note(f"{kind.__name__}.random_case({seed})")
            raise


@pytest.mark.parametrize("seeds", batches(150, 10_000))
def test_designs_from_no_start_and_from_the_runner_up(seeds):
    check_all(random_designs, seeds)


@pytest.mark.parametrize("seeds", batches(50, 2000))
def test_partitions_with_outliers_and_settled_units(seeds):
    check_all(random_partitions, seeds)
