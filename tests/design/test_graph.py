"""A graph against the expression evaluator, finite differences and sampled points."""

import numpy as np
import pytest

from optrial.design.core.engines.coordinate.kernel_lines import evaluate
from optrial.design.core.region.intervals import enclose
from optrial.formulas.evaluate import Evaluator
from optrial.formulas.expression import FUNCTIONS
from optrial.models.compiler import Compiler
from optrial.models.factors import Factors
from optrial.models.graph import CONSTANT
from optrial.numerics.jit import lean_kernel

SMOOTH = [
    "x**2 * y - 3 / (y + 4) + x**3 - (x + 3)**-2",
    "exp(x) * sin(3 * y) + cos(x * y) - tan(x / 2) + tanh(y) * expit(2 * x)",
    "log(x + 3) + log10(y + 3) * log2(x + 5) - log1p(x**2) + sqrt(y + 2.5) + (x + 3)**y",
    "x**2 * log(x**2) + (y**2)**1.5 * log(y**2)",
    "abs(x - y) + max(x, y**2) - min(x, 0.5) + I(+x) * C(-y)",
]
STEPPED = [
    "floor(3 * x) + ceil(y) + x % 0.7 + y // 0.3",
    "where(x < y or not y >= 0.2, x, -y) + (-1 <= x <= y) + (x > 0 and y != 0)",
    "(oven == 'Gas') * x + (oven not in ['wood', 'gas']) + (oven in ['wood']) * y",
    "missing(x) + missing(oven) + (floor(x) == '1') + (floor(y) in ['0', '-1'])",
    "(floor(y) != 0 and x / floor(y) < 1) + (floor(y) == 0 or 1 / floor(y) > 0.7)",
    "where(x > 0, log(x), y) + (1 / floor(y)**2 > 5) + (1 / floor(x)**2 <= 5)",
]
FACTORS = Factors(["x", "y", "oven"], {"oven": ["gas", "wood", "electric"]})
RNG = np.random.default_rng(0)
POINTS = np.column_stack([RNG.uniform(-2, 2, (300, 2)), RNG.integers(3, size=300)])


def recorded(text):
    compiler = Compiler(FACTORS)
    node = compiler.expression(text)
    slopes = [compiler.builder.derivatives([node], variable)[0] for variable in (0, 1)]
    return compiler.builder.graph, [node, *slopes]


@lean_kernel
def compiled(steps, tables, nodes, values):
    evaluate(steps, tables, nodes, values)


def test_every_allowed_function_is_tried():
    assert all(f"{name}(" in "".join(SMOOTH + STEPPED) for name in FUNCTIONS)


@pytest.mark.parametrize("text", SMOOTH + STEPPED)
def test_the_graph_and_its_kernel_give_the_evaluators_values(text):
    graph, (node, *_) = recorded(text)
    expected = Evaluator(FACTORS.table(POINTS), "test", print).numbers(text)
    assert graph.values([node], POINTS)[:, 0] == pytest.approx(expected, abs=1e-12)
    order = np.flatnonzero(graph.steps[:, 0] > CONSTANT)
    steps, order = graph.steps.astype(np.uint32), np.append(len(order), order).astype(np.uint32)
    for point, value in zip(POINTS, expected, strict=True):
        values = np.append(point, graph.constants[3:])
        compiled(steps, graph.tables, order, values)
        assert values[node] == pytest.approx(value, abs=1e-12)


@pytest.mark.parametrize("text", SMOOTH)
def test_derivatives_match_finite_differences(text):
    graph, (node, *slopes) = recorded(text)
    for variable, slope in enumerate(slopes):
        step = 1e-6 * np.eye(3)[variable]
        change = graph.values([node], POINTS + step) - graph.values([node], POINTS - step)
        assert graph.values([slope], POINTS) == pytest.approx(change / 2e-6, abs=1e-5)


@pytest.mark.parametrize("text", SMOOTH + STEPPED)
def test_enclosures_hold_every_value_and_every_difference(text):
    (graph, nodes), rng = recorded(text), np.random.default_rng(1)
    low = POINTS * [0.6, 0.6, 1]
    high = low + rng.random((300, 3)) ** 2 * [0.8, 0.8, 0]
    least, most = enclose(graph, nodes, low, high)
    for _ in range(30):
        first, second = low + rng.random((2, 300, 3)) * (high - low)
        values = graph.values(nodes, first)
        assert (least - 1e-12 <= values).all() and (values <= most + 1e-12).all()
        ends = np.array([least[:, 1:], most[:, 1:]]) * (second - first)[:, :2]
        change = graph.values(nodes, second)[:, 0] - values[:, 0]
        assert (ends.min(0).sum(1) - 1e-12 <= change).all()
        assert (change <= ends.max(0).sum(1) + 1e-12).all()
