"""Dependencies that only a table's rounding breaks, and models that merely look like them."""

import itertools

import numpy as np
import pandas as pd
import pytest

import optrial

NAMES = ["a", "b", "c"]
LATTICE = (
    pd.DataFrame(
        [point for point in itertools.product(range(7), repeat=3) if sum(point) == 6], columns=NAMES
    )
    / 6
)
RANDOM = pd.DataFrame(np.random.default_rng(0).dirichlet([1, 1, 1], 5000), columns=NAMES)
ANGLES = np.arange(8) * np.pi / 4
CIRCLE = np.sqrt(2) * pd.DataFrame({"a": np.cos(ANGLES), "b": np.sin(ANGLES)})
SURFACE = "a * b + I(a**2) + I(b**2)"


def design(points, model, runs=10, **settings):
    return optrial.optimal_design(
        points, runs, model=model, max_replicates=runs, method="exchange", **settings
    )


@pytest.mark.parametrize(
    "points",
    [
        *(LATTICE.round(decimals) for decimals in (3, 4, 6, 9)),
        (100 * LATTICE).round(1),
        LATTICE.astype("float32"),
        LATTICE.round(3).astype("float32"),
        pd.concat([LATTICE[::2].round(3), LATTICE[1::2].round(4)]),
        np.floor(LATTICE * 1000 + 1e-9) / 1000,
        RANDOM.round(3),
        RANDOM.head(12).map(lambda share: float(f"{share:.3g}")),
        (0.3 + RANDOM.head(40) / 10).round(3),
    ],
)
@pytest.mark.parametrize("model", ["a + b + c", "(a + b + c)**2"])
def test_rounded_blends_cannot_have_an_intercept(points, model):
    with pytest.raises(optrial.InputError, match="c is confounded with Intercept, a, b"):
        design(points, model)
    assert not design(points, f"0 + {model}").warnings


def test_one_point_off_the_plane_is_enough():
    points = pd.concat([RANDOM.round(3), pd.DataFrame([[0.2, 0.2, 0.2]], columns=NAMES)])
    assert design(points, "a + b + c").counts[-1] > 0


def test_a_rotatable_design_needs_its_centre():
    with pytest.raises(optrial.InputError, match=r"I\(b\*\*2\) is confounded"):
        design(CIRCLE.round(3), SURFACE)
    assert not design(pd.concat([CIRCLE.round(3), 0 * CIRCLE[:1]]), SURFACE).warnings


def test_rounded_fixed_runs_do_not_make_a_mixture_estimable():
    with pytest.raises(optrial.InputError, match="within the rounding"):
        optrial.optimal_design(
            factors={name: {"min": 0, "max": 1, "levels": 4} for name in NAMES},
            where="abs(a + b + c - 1) < 1e-9",
            model="a + b + c",
            runs=6,
            fixed_runs=pd.DataFrame([[0.333] * 3], columns=NAMES),
        )


def test_an_exact_mixture_may_have_a_trace_component():
    points = pd.DataFrame(
        itertools.product([0.001, 0.002, 0.003], [0.01, 0.05, 0.1]), columns=["a", "b"]
    )
    points["c"] = (1 - points["a"] - points["b"]).round(3)
    assert not design(points, "0 + (c + a + b)**2").warnings


def test_two_decimals_may_be_exact_and_get_a_warning():
    with pytest.warns(UserWarning, match="If its values were rounded"):
        design(LATTICE.round(2), "a + b + c")


@pytest.mark.parametrize(
    ("values", "model"),
    [
        (np.arange(2000, 2021), "x + I(x**2)"),
        (np.arange(1900, 2021), "x + I(x**2) + I(x**3)"),
        (np.arange(2000, 2021, 1 / 12).round(3), "x + I(x**2)"),
        ([2019, 2020, 2021], "x + I(x**2)"),
        ([0, 0.001, 0.125, 1], "x + I(x**2) + I(x**3)"),
        ([0.125, 0.25, 0.5, 1, 10, 100.5, 1000], "x + I(x**2) + I(x**3)"),
        ([0.1, 0.2, 0.3], "x + I(x**2)"),
        (np.linspace(0, 1, 9), "x + I(x > 0.875) + sqrt(x)"),
    ],
)
def test_years_doses_and_steps_are_not_taken_for_dependencies(values, model):
    found = design(pd.DataFrame({"x": values}), model)
    assert np.isfinite(found.value) and not any("round" in text for text in found.warnings)
