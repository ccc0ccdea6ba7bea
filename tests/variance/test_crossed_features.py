"""Random trials whose features are crossed. `random_trials` has the checks."""

import pytest
from random_trials import check_trial

QUICK = 32
LONG = [pytest.param(start, 100, marks=pytest.mark.long) for start in range(100, 2100, 100)]


@pytest.mark.parametrize(("start", "count"), [(0, QUICK), *LONG])
def test_random_trials_match_plain_arithmetic_and_ignore_what_must_not_matter(start, count):
    compared_within_blocks = sum(map(check_trial, range(start, start + count)))
    assert compared_within_blocks > count / 4
