"""Random trials whose features are crossed. `random_trials` has the checks."""

import pytest
from random_trials import check_measures, check_trial

QUICK = 32
LONG = [pytest.param(start, 100, marks=pytest.mark.long) for start in range(100, 2100, 100)]


@pytest.mark.parametrize(("start", "count"), [(0, QUICK), *LONG])
def test_random_trials_match_plain_arithmetic_and_ignore_what_must_not_matter(start, count):
    compared_within_blocks = sum(map(check_trial, range(start, start + count)))
    assert compared_within_blocks > count / 4


@pytest.mark.parametrize(("start", "count"), [(0, QUICK // 2), *LONG[:5]])
def test_other_measures_agree_with_differences_where_they_must_and_explain_empty_rows(start, count):
    assert sum(map(check_measures, range(start, start + count))) > 4 * count
