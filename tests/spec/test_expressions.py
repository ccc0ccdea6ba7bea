import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from optrial.errors import InputError
from optrial.formulas.evaluate import Evaluator
from optrial.formulas.expression import parse_expression
from optrial.formulas.formula import parse_formula
from optrial.formulas.model_matrix import model_matrix
from optrial.tables.table import Table

X = np.array([1.0, 2, 3, 4])
TABLE = Table.of(
    pd.DataFrame(
        {
            "x": X,
            "dose (mg)": 2 * X,
            "आय": -X,
            "class": ["b", "a", "c", "a"],
            "day": pd.date_range("1970-01-02", periods=4),
        }
    ),
    "t.csv",
)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2*x^2 + 1", 2 * X**2 + 1),
        ("-x**2", -(X**2)),
        ("`dose (mg)` + आय", X),
        ("1 < X <= 3 and not class == 'A'", [0, 0, 1, 0]),
        ("class in ['a', 'c']", [0, 1, 1, 1]),
        ("x not in (1, 2)", [0, 0, 1, 1]),
        ("where(x > 2, max(x, 3.5), abs(-x))", [1, 2, 3.5, 4]),
        ("day >= '1970-01-04'", [0, 0, 1, 1]),
        ("day * 1e-3", X / 1000),
        ("0.1 + 0.2 == 0.3", [1] * 4),
    ],
)
def test_values(text, expected):
    assert Evaluator(TABLE, "key", print).numbers(text) == pytest.approx(expected)


@pytest.mark.parametrize("parse", [parse_expression, parse_formula])
@pytest.mark.parametrize(
    "text",
    [
        "x.real",
        "I(x.__class__)",
        "__import__('os')",
        "I(x[0])",
        "I(lambda: 1)",
        "I([a for a in x])",
        "{x}",
        "I(f'{x}')",
        "log(x, base=2)",
        "I(*x)",
        "I((y := 1))",
        "I(x if x else x)",
    ],
)
def test_anything_else_is_not_allowed(parse, text):
    with pytest.raises(InputError, match="not allowed"):
        parse(text)


def test_a_formulas_terms():
    matrix = model_matrix("class * x + I(x^2) + `dose (mg)`:आय - 1", TABLE, "model", print)
    assert matrix.terms[:5] == ["class[a]", "class[b]", "class[c]", "x", "I(x^2)"]
    assert matrix.terms[-1] == "dose (mg):आय" and matrix.values[:, -1] == pytest.approx(-2 * X**2)
    assert model_matrix("C(x)", TABLE, "model", print).terms == [
        "Intercept",
        "C(x)[2]",
        "C(x)[3]",
        "C(x)[4]",
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x + x^2", r"I\(x\*\*2\)"),
        ("y ~ x", "right-hand side"),
        ("2*x", r"inside I\(\)"),
        ("dose mg", "backticks"),
        ("(" + "+".join(f"x{k}" for k in range(50)) + ")**9", "Too large"),
        ("x+" * 6000 + "x", "Too large"),
        ("I(" + "-" * 500 + "x)", "not allowed"),
    ],
)
def test_formula_advice_and_limits(text, message):
    with pytest.raises(InputError, match=message):
        parse_formula(text)


PIECES = [
    "x",
    "x",
    "class",
    "day",
    "'a'",
    "0",
    "1",
    "9",
    "1e999",
    "log(",
    "I(",
    "C(",
    "max(",
    "True",
    " in ",
    " and ",
    " not ",
    "**",
    "==",
    *"+-*/:^()()[],.<`'_ %~é",
]


@settings(max_examples=1200)
@given(st.lists(st.sampled_from(PIECES), max_size=7).map("".join) | st.text(max_size=12))
def test_any_text_gives_values_or_a_clean_refusal(text):
    for evaluate in (
        Evaluator(TABLE, "key", print).numbers,
        lambda text: model_matrix(text, TABLE, "key", print).values,
    ):
        try:
            values = evaluate(text)
        except InputError as error:
            assert str(error)
        else:
            assert len(values) == 4 and np.isfinite(values).all()


GAPS = Table.of(
    pd.DataFrame(
        {
            "x": [0.0, 1, np.nan, 4],
            "y": [0.0, 0, 1, 2],
            "site": pd.array(["a", None, "b", "a"], "str"),
            "came": pd.array([True, None, False, True], "boolean"),
        }
    ),
    "t.csv",
)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("missing(x) or missing(site)", [0, 1, 1, 0]),
        ("not missing(x) and x > 0", [0, 1, 0, 1]),
        ("missing(site) or site == 'a'", [1, 1, 0, 1]),
        ("not missing(came) and came", [1, 0, 0, 1]),
        ("where(missing(x), -1, x)", [0, 1, -1, 4]),
        ("y > 0 and not missing(x) and x / y < 5", [0, 0, 0, 1]),
        ("y == 0 or (y / y == 1 and y > 1)", [1, 1, 0, 1]),
        ("where(y > 0, y / y > 0, 7)", [7, 7, 1, 1]),
    ],
)
def test_a_guard_keeps_missing_values_and_divisions_by_zero_out(text, expected):
    assert Evaluator(GAPS, "key", print).numbers(text).tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y > 0 and x > 0", r"row 3 of t.csv. Fill it in, or begin with `not missing\(x\) and`"),
        ("y < 1 and y / y > 0", "not a finite number in rows 1, 2 of"),
        ("missing(x + 1)", "the name of a column"),
    ],
)
def test_rows_that_no_guard_covers_are_named(text, message):
    with pytest.raises(InputError, match=message):
        Evaluator(GAPS, "assign.where", print).truths(text)


@pytest.mark.parametrize("first", [4 * 10**14, 4 * 10**15, 2**60])
@pytest.mark.parametrize(
    "text", ["id != {}", "id != '{}'", "id not in [{}]", "id < {0} or id > {0}"]
)
def test_a_condition_tells_long_ids_apart(first, text):
    table = Table.of(pd.DataFrame({"id": first + np.arange(4)}), "t.csv")
    picked = Evaluator(table, "where", print).truths(text.format(first + 1))
    assert picked.tolist() == [True, False, True, True]
