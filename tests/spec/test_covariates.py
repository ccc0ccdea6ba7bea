"""Real covariates: collinear but for rounding, and guarded by `missing`."""

import numpy as np
import pandas as pd
import pytest
from support import households

from optrial.formulas.covariates import covariate_matrix
from optrial.tables.table import Table

RNG = np.random.default_rng(0)
SHARES = pd.DataFrame(RNG.dirichlet([2, 2, 2], 60), columns=["sand", "silt", "clay"])
HEIGHT = RNG.normal(170, 10, 60)


def warnings_for(frame, model, missing="error"):
    said = []
    covariate_matrix(model, Table.of(frame, "t.csv"), "model", missing, said.append)
    return said


@pytest.mark.parametrize(
    ("frame", "model", "term"),
    [
        (SHARES.round(3), "sand + silt + clay", "clay"),
        (SHARES.round(2), "clay + silt + sand", "sand"),
        ((100 * SHARES).round(), "sand + silt + clay", "clay"),
        (SHARES.round(3).assign(site=["a", "b"] * 30), "site + sand + silt + clay", "clay"),
        (pd.concat([SHARES.round(3)] * 200), "sand + silt + clay", "clay"),
        (
            pd.DataFrame({"cm": HEIGHT.round(), "inch": (HEIGHT / 2.54).round(1)}),
            "cm + inch",
            "inch",
        ),
    ],
)
def test_a_term_that_only_rounding_tells_apart_is_named(frame, model, term):
    (said,) = warnings_for(frame, model)
    assert f"but for the rounding of t.csv, {term} is collinear with" in said


def test_a_blank_does_not_hide_it():
    frame = SHARES.round(3)
    frame.loc[:3, "silt"] = np.nan
    assert "clay is collinear" in warnings_for(frame, "sand + silt + clay", "indicate")[-1]


@pytest.mark.parametrize(
    ("frame", "model"),
    [
        (SHARES.round(3), "0 + sand + silt + clay"),
        (SHARES.round(3), "sand * silt"),
        (households(), "age + I(age**2) + income + log(family_size) + married"),
        (pd.DataFrame({"year": RNG.integers(1990, 2025, 60)}), "year + I(year**2)"),
        (
            pd.DataFrame({"before": HEIGHT, "after": HEIGHT + RNG.normal(size=60)}).round(1),
            "before + after",
        ),
    ],
)
def test_terms_that_are_only_correlated_pass(frame, model):
    assert not warnings_for(frame, model)


def test_a_formula_may_deal_with_blanks_itself():
    table = Table.of(pd.DataFrame({"x": [1, np.nan, 3, np.nan, 7]}), "t.csv")
    matrix = covariate_matrix("missing(x) + where(missing(x), 0, x)", table, "m", "error", print)[0]
    assert matrix.values[:, 1:].T.tolist() == [[0, 1, 0, 1, 0], [1, 0, 3, 0, 7]]
