"""A response far from the fit is named, and a clean sheet hardly ever has one."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import statsmodels.formula.api as smf
from support import quick_share

from optrial.design.analysis.outliers import FALSE_ALARMS, outliers, subset_fitter
from optrial.design.core.blocks import Blocks
from optrial.design.spec import DesignSpec
from optrial.design.steps.build.prepare import prepare_design
from optrial.models.families import FAMILIES
from optrial.tables.read import frame_table

FACTORS = {"x": [1, 2, 4, 8, 16, 32], "g": ["a", "b", "c"]}
GRID = pd.DataFrame(itertools.product(*FACTORS.values()), columns=list(FACTORS))
BLOCK = np.resize([1, 2, 3, 4, 5, 6, 6, 5, 4, 3, 2, 1, 2, 1, 4, 3, 6, 5], 18)
CURVE = {"mean": "top * x / (half + x)", "parameters": {"top": 1, "half": 1}}
LINE = 40 + GRID["x"] / 2
KINDS = {
    "linear": ({"model": "x + g"}, lambda rng: rng.normal(LINE).round(1)),
    "scores": ({"model": "x + g"}, lambda rng: rng.normal(np.full(18, 5), 0.3).round()),
    "random blocks": (
        {"model": "x + g", "blocks": {"count": 6}},
        lambda rng: rng.normal(LINE + rng.normal(0, 5, 7)[BLOCK]),
    ),
    "nonlinear": (CURVE, lambda rng: rng.normal(60 * GRID["x"] / (5 + GRID["x"]))),
    "nonlinear in blocks": (
        CURVE | {"blocks": {"count": 6, "fixed": True}},
        lambda rng: rng.normal(60 * GRID["x"] / (5 + GRID["x"]) + rng.normal(0, 3, 7)[BLOCK]),
    ),
    "counts": (
        {"model": "x", "family": "poisson", "parameters": [0, 0]},
        lambda rng: rng.poisson(LINE),
    ),
    "overdispersed counts": (
        {"model": "x", "family": "poisson", "parameters": [0, 0]},
        lambda rng: rng.poisson(LINE * rng.gamma(30, 1 / 30, 18)),
    ),
}


def warnings_of(sheet, **settings):
    spec = DesignSpec(**{"factors": FACTORS, "runs": len(sheet), "response": "y"} | settings)
    if spec.blocks:
        sheet = sheet.assign(block=BLOCK)
    said = []
    prepare_design(spec, None, frame_table(sheet, "sheet", {}), False, said.append)
    return [text for text in said if "mistyped response" in text]


def rows_named(sheet, **settings):
    return list(map(int, re.findall(r"in row (\d+)", " ".join(warnings_of(sheet, **settings)))))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("slips", quick_share([[4, 11], [7], [16], [3, 10, 13]], 1), ids=str)
def test_lost_decimal_points_are_named_and_no_other_row(kind, slips):
    settings, draw = KINDS[kind]
    y = np.array(draw(np.random.default_rng(0)), dtype=float)
    y[slips] *= 10
    assert rows_named(GRID.assign(y=y), **settings) == slips


def test_the_threshold_is_bonferronis_for_the_externally_studentized_residual():
    sheet = GRID.assign(y=np.random.default_rng(0).normal(LINE))
    others = smf.ols("y ~ x + g", sheet.drop(index=7)).fit()
    predicted = others.get_prediction(sheet.loc[[7]])
    reach = scipy.stats.t.isf(FALSE_ALARMS / 2 / 18 / 2, others.df_resid) * predicted.se_obs[0]
    for sign in (-1, 1):
        sheet.loc[7, "y"] = predicted.predicted_mean[0] + sign * 0.999 * reach
        assert not warnings_of(sheet, model="x + g")
        sheet.loc[7, "y"] = predicted.predicted_mean[0] + sign * 1.001 * reach
        (text,) = warnings_of(sheet, model="x + g")
        assert f"in row 7, far from the {predicted.predicted_mean[0]:.4g}" in text


def test_rows_keep_their_numbers_beside_runs_without_a_result():
    y = np.random.default_rng(0).normal(LINE)
    y[[0, 3]] = np.nan
    y[7] = 436
    (text,) = warnings_of(GRID.assign(y=y), model="x + g")
    assert "`y` is 436 in row 7" in text


def test_of_two_replicates_that_disagree_both_are_named():
    sheet = pd.DataFrame({"x": np.repeat(FACTORS["x"], 2)})
    sheet["y"] = np.random.default_rng(0).normal(40, 1, 12)
    sheet.loc[5, "y"] = 400
    (text,) = warnings_of(sheet, model="C(x)")
    assert "in row 4, and `y` is 400 in row 5" in text and "cannot tell" in text


def test_the_second_of_two_responses_is_named_as_such():
    rng = np.random.default_rng(0)
    sheet = GRID.assign(y=rng.normal(2 * GRID["x"]), z=rng.normal(20 + GRID["x"]))
    sheet.loc[9, "z"] = 280
    settings = {"mean": ["2 * b * x", "a + b * x"], "parameters": {"a": 1, "b": 1}}
    (text,) = warnings_of(sheet, response=["y", "z"], **settings)
    assert "`z` is 280 in row 9" in text


@pytest.mark.parametrize("y", [LINE, LINE / 3, 0 * LINE, 0 * LINE + (GRID.index == 4)])
def test_an_exact_fit_has_no_outlier(y):
    assert not warnings_of(GRID.assign(y=y), model="x + g")


@pytest.mark.parametrize("sheets", quick_share([400, 20_000], 1))
@pytest.mark.parametrize("runs", [7, 18, 60])
def test_false_alarms_of_a_linear_fit_are_as_rare_as_promised(runs, sheets):
    rng = np.random.default_rng(runs)
    rows = np.column_stack([np.ones(runs), rng.normal(size=(runs, 2))])
    alarms = 0
    for y in rng.normal(size=(sheets, runs)):
        refit = subset_fitter(
            FAMILIES["gaussian"],
            lambda b: (rows @ b, rows),
            y,
            Blocks.none(runs),
            [np.zeros(3)],
            True,
        )
        alarms += bool(outliers(FAMILIES["gaussian"], y, refit))
    assert alarms <= scipy.stats.binom.isf(0.001, sheets, FALSE_ALARMS)


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
def test_false_alarms_are_rare_for_every_kind_of_fit(kind):
    settings, draw = KINDS[kind]
    rng = np.random.default_rng(1)
    alarms = sum(bool(warnings_of(GRID.assign(y=draw(rng)), **settings)) for _ in range(400))
    assert alarms <= scipy.stats.binom.isf(0.001, 400, FALSE_ALARMS)
