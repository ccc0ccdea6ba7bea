"""Crossed features against plain arithmetic. `make test-long` runs 3,000 problems."""

import crossed_designs
import pytest

_QUICK = 16
_BATCH = 50


@pytest.mark.parametrize(
    "seeds",
    [
        pytest.param(range(_QUICK), id="0"),
        *(
            pytest.param(range(first, first + _BATCH), id=str(first), marks=pytest.mark.long)
            for first in range(_QUICK, 3000, _BATCH)
        ),
    ],
)
def test_answers_are_true_and_do_not_depend_on_units_labels_or_order(seeds, monkeypatch):
    crossed_designs.shorten_searches(monkeypatch)
    for seed in seeds:
        try:
            crossed_designs.check_seed(seed)
        except Exception as error:
            error.add_note(f"crossed_designs.check_seed({seed})")
            raise
