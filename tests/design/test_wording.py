"""The sentences about a design claim no more than was proven."""

import pandas as pd
import pytest

import optrial
from optrial.design.wording import design_sentences

UNPROVEN = {
    "runs": 8,
    "candidates": 31,
    "criterion": "D",
    "method": "exchange",
    "status": "feasible",
    "stopped": "time limit",
    "scope": None,
    "value": 5.0,
    "efficiency": 0.997699,
}


@pytest.mark.parametrize(
    ("bound", "shown"), [(4.1234599, "4.12345"), (-4.1234501, "-4.12346"), (0.3, "0.3")]
)
def test_certified_limits_are_rounded_down(bound, shown):
    text = " ".join(design_sentences(UNPROVEN | {"bound": bound}))
    assert "at least 99.76%." in text and f"no design is below {shown}." in text
    assert text.endswith("not proven optimal: the search reached its time limit.")


@pytest.mark.parametrize(("pending", "words"), [(1, "1 more run has"), (2, "2 more runs have")])
def test_runs_without_a_result_are_counted(pending, words):
    done = pd.DataFrame({"x": [0, 0, 1, 1] + [0] * pending, "y": [1, 2, 4, 6] + [None] * pending})
    design = optrial.optimal_design(
        factors={"x": [0, 1]}, model="x", runs=len(done), fixed_runs=done, response="y"
    )
    assert f"fitted to y in 4 runs. {words} no result yet." in repr(design)
