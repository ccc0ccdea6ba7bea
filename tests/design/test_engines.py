"""The table of engines, held against what the engines really solve."""

import itertools
import re
from typing import get_args

import numpy as np
import pytest

import optrial
from optrial.design.core.criteria import CRITERIA, CriterionName
from optrial.design.core.engines.table import engine_for
from optrial.design.spec import DesignSpec
from optrial.design.steps.build.prepare import prepare_design

BASE = {
    "runs": 4,
    "factors": {"x": [0, 1, 2, 3]},
    "mean": "a * exp(-k * x)",
    "parameters": {"a": 1, "k": 0.5},
    "criterion": "A",
}
FEATURES = {
    "a prior": {"parameters": {"a": 1, "k": {"min": 0.4, "max": 0.6}}},
    "a list of means": {"mean": ["a * exp(-k * x)", "a * k * x"]},
    "`blocks`": {"blocks": {"count": 2}},
    "`method: misocp`": {"method": "misocp"},
    "criterion G": {"criterion": "G"},
    "a `family` other than gaussian": {"family": "poisson"},
    "`limits`": {"limits": [{"criterion": "MV", "max": 1000}]},
}
REFUSED = {
    "a prior": {"`blocks`", "`method: misocp`", "criterion G", "`limits`"},
    "a list of means": {"`blocks`", "`method: misocp`", "`limits`"},
    "`blocks`": {"`method: misocp`", "criterion G", "a `family` other than gaussian", "`limits`"},
    "`method: misocp`": {"criterion G", "`limits`"},
}


@pytest.mark.parametrize(("first", "second"), list(itertools.combinations(FEATURES, 2)))
def test_two_features_are_solved_together_or_refused_by_name(first, second):
    keywords = BASE | FEATURES[first] | FEATURES[second]
    if keywords.get("family") and isinstance(keywords["mean"], list):
        keywords["factors"] = {"x": [1, 2, 3]}  # a Poisson mean is positive
    if second in REFUSED.get(first, ()):
        with pytest.raises(
            optrial.InputError, match=re.escape(f"{first} cannot go with {second}.")
        ):
            optrial.optimal_design(**keywords)
    else:
        design = optrial.optimal_design(**keywords, time_limit=0.5)
        assert design.table["count"].sum() == 4 and design.bound <= design.value < np.inf


def test_a_refusal_names_three_features_that_only_fail_together():
    region = {"factors": {"x": {"min": 0, "max": 3}}}
    keywords = BASE | region | FEATURES["a list of means"] | FEATURES["criterion G"]
    with pytest.raises(optrial.InputError, match=r"means cannot go with criterion G.*`levels`"):
        optrial.optimal_design(**keywords)


@pytest.mark.parametrize(
    ("changes", "engine"),
    [
        ({}, "candidates"),
        ({"factors": {"x": {"min": 0, "max": 3}}}, "coordinate"),
        (FEATURES["`blocks`"], "coordinate"),
        (FEATURES["a prior"], "general"),
        (FEATURES["a list of means"], "general"),
    ],
)
def test_each_kind_of_problem_gets_its_engine(changes, engine):
    setup = prepare_design(DesignSpec(**BASE | changes), None, None, False, print)
    assert engine_for(setup.problem) == engine


def test_every_criterion_that_a_spec_can_name_is_defined():
    assert set(get_args(CriterionName)) == set(CRITERIA)
