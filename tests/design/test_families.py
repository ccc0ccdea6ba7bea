"""Each family against its own definitions, and a table's rows against those of the graph."""

from dataclasses import replace
from typing import get_args

import numpy as np
import pytest

from optrial.models.coding import coded_ranges
from optrial.models.compiler import Compiler
from optrial.models.factors import Factors
from optrial.models.families import FAMILIES, FamilyName
from optrial.models.regression import Regression
from optrial.models.rows import ModelAtPoints, model_rows, regressors

FACTORS = Factors(["x", "y", "oven"], {"oven": ["electric", "gas", "wood"]})
RNG = np.random.default_rng(0)
POINTS = np.column_stack([RNG.uniform(1, 3, (40, 2)), np.arange(40) % 3])
ETA = np.linspace(-3, 3, 13)
EMAX = "0.1 + a * (x + 2) / (b + x + 2)"
MODELS = {
    "formula": Regression("x * y + I(x^2)", parameters=[0.1, -0.3, 0.2, 0.05, 0.1]),
    "categories": Regression("log(x + 2) + oven", parameters=[0.1, -0.3, 0.2, 0.4]),
    "contrasts": Regression("x + oven", parameters=[0.1, -0.3, 0.2, 0.4], coding="effect"),
    "no intercept": Regression("x + y", parameters={"y": 0.3, "x": -0.2}, intercept=False),
    "mean": Regression(None, EMAX, {"a": 0.6, "b": 1.5}),
    "two means": Regression(None, [EMAX, "expit(a * y - b)"], {"a": 0.6, "b": 1.5}),
}


def test_every_name_has_a_family():
    assert get_args(FamilyName) == tuple(FAMILIES)


@pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)
def test_a_family_agrees_with_itself(family):
    mean = family.link.mean(ETA)
    slope = family.link.slope(ETA)
    low, high = family.mean_range
    assert ((low < mean) & (mean < high)).all() and (slope > 0).all()
    change = family.link.mean(ETA + 1e-6) - family.link.mean(ETA - 1e-6)
    assert slope == pytest.approx(change / 2e-6)
    assert family.root_weight(ETA) ** 2 == pytest.approx(slope**2 / family.variance(mean))
    # The deviance is 0 at the response, and its derivative is −2 (y − μ) / V(μ).
    observed = np.ones_like(mean)
    assert family.allows(observed).all() and np.isfinite(family.starting_predictor(observed)).all()
    assert family.deviance(mean, mean) == pytest.approx(0)
    change = family.deviance(observed, mean + 1e-6) - family.deviance(observed, mean - 1e-6)
    assert change / 2e-6 == pytest.approx(-2 * (observed - mean) / family.variance(mean), abs=1e-6)


@pytest.mark.parametrize("coded", [False, True])
@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("family", FAMILIES)
def test_the_graph_has_the_rows_of_a_table_at_every_node(family, kind, coded):
    spec = replace(MODELS[kind], family=family, coded=coded)
    if spec.mean is None and spec.distribution.is_normal:
        spec = spec.linear
    table = FACTORS.table(POINTS)
    matrix = regressors(spec, table, 30)
    compiler = Compiler(FACTORS)
    outputs = compiler.rows(spec, matrix, coded_ranges(spec, table, 30))
    graph = compiler.builder.graph
    nodes = np.outer([1.0, 0.8, 1.1], spec.guesses(matrix.terms))
    rows = model_rows(spec, table, 30, np.arange(40), nodes)
    assert rows.shape == (40, 3, len(spec.means) or 1, len(matrix.terms))
    assert matrix.values == pytest.approx(rows[:, 0, 0], abs=1e-13)
    for k, node in enumerate(nodes):
        given = dict(zip(compiler.parameters, np.tile(node, (40, 1)).T, strict=False))
        expected = rows[:, k].reshape(40, -1)
        assert graph.values(outputs, POINTS, given) == pytest.approx(expected, abs=1e-13)


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("family", FAMILIES)
def test_a_row_is_the_gradient_of_the_mean_over_its_standard_deviation(family, kind):
    spec = replace(MODELS[kind], family=family)
    table = FACTORS.table(POINTS)
    guess = spec.guesses(regressors(spec, table, 40).terms)
    model = ModelAtPoints(spec, table, 40)

    def mean(values):
        return spec.link.mean(model.predict(values)[0])

    steps = 1e-6 * np.eye(len(guess))
    gradient = np.stack([mean(guess + step) - mean(guess - step) for step in steps], axis=2) / 2e-6
    expected = gradient / np.sqrt(spec.distribution.variance(mean(guess)))[:, :, None]
    assert model.rows(guess)[:, 0] == pytest.approx(expected, abs=1e-7)
