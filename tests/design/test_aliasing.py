"""Codings, `quadratic`, aliases and degrees of freedom."""

import itertools

import numpy as np
import pandas as pd
import pytest
from support import warned

import optrial


def two_level(count, runs, **settings):
    names = list("abcdefghijklmnopqrstuvwxyz"[:count])
    factors = dict.fromkeys(names, (-1, 1))
    return optrial.optimal_design(factors=factors, model=" + ".join(names), runs=runs, **settings)


def test_under_effect_coding_no_supplier_is_favoured():
    def runs(suppliers, **settings):
        factors = {"supplier": suppliers, "x": [-1, 1]}
        found = optrial.optimal_design(
            factors=factors, model="supplier + x", runs=24, criterion="A", **settings
        )
        return found.table.groupby("supplier")["count"].sum()[suppliers].tolist(), found.value

    with warned("favours the level of supplier"):
        assert runs(list("ABCD"))[0][0] > 6
    for names in (list("ABCD"), list("ZBCD")):
        assert runs(names, coding="effect") == ([6] * 4, pytest.approx(5 / 24))
    with warned("under either"):
        optrial.optimal_design(
            factors={"s": list("ABC")}, model="s", runs=3, criterion="MV", coding="effect"
        )


def test_quadratic_is_main_effects_pairs_and_the_squares_of_numbers():
    factors = {"x": [1, 2, 4], "oven time": [-1, 0, 1], "oven": ["a", "b"]}
    models = (
        "quadratic(log(x), `oven time`, oven)",
        "(log(x) + `oven time` + oven)**2 + I(log(x)**2) + I(`oven time`**2)",
    )
    short, long = (optrial.optimal_design(factors=factors, model=m, runs=10) for m in models)
    assert list(short.covariance) == list(long.covariance) and short.value == long.value
    alone = optrial.optimal_design(factors=factors, model="quadratic(x)", runs=3)
    assert list(alone.covariance) == ["Intercept", "x", "I(x**2)"]


@pytest.mark.parametrize(
    ("factors", "runs"), [(3, 8), (4, 8), (5, 16), (8, 16), (12, 24), (20, 40)]
)
def test_main_effects_are_clear_of_interactions_whenever_a_foldover_fits(factors, runs):
    found = two_level(factors, runs)
    assert found.status == "optimal" and found.aliases.empty and found.pure_error_df == 0


def test_the_half_fraction_of_three_factors_has_its_textbook_aliases():
    factors = {"heat": [150, 200], "oven": ["gas", "wood"], "c": [-1, 1]}
    aliases = optrial.optimal_design(factors=factors, model="heat + oven + c", runs=4).aliases
    assert dict(zip(aliases["term"], aliases["interaction"], strict=True)) == {
        "heat": "oven[wood]:c",
        "oven[wood]": "heat:c",
        "c": "heat:oven[wood]",
    }
    assert aliases["weight"].abs().tolist() == [1, 1, 1]


@pytest.mark.parametrize(("factors", "runs"), [(3, 5), (3, 6), (3, 7), (4, 6), (4, 7)])
def test_among_the_optimal_designs_the_least_aliased_is_chosen(factors, runs):
    corners = np.array(list(itertools.product([-1.0, 1.0], repeat=factors)))
    designs = corners[list(itertools.combinations_with_replacement(range(len(corners)), runs))]
    rows = np.concatenate([np.ones((len(designs), runs, 1)), designs], axis=2)
    sizes = np.linalg.det(rows.mT @ rows)
    best, (first, second) = sizes > sizes.max() - 0.5, np.triu_indices(factors, 1)
    aliases = np.linalg.pinv(rows[best]) @ (designs[best][..., first] * designs[best][..., second])
    found = two_level(factors, runs)
    assert found.value == pytest.approx(-np.log(sizes.max()))
    assert (found.aliases["weight"] ** 2).sum() == pytest.approx(
        (aliases**2).sum(axis=(1, 2)).min()
    )


def test_replicates_give_pure_error_and_spare_points_lack_of_fit():
    made = pd.DataFrame({"x": [-1, -1, 0, 1, 1, 1]})
    found = optrial.optimal_design(factors={"x": [-1, 0, 1]}, model="x", runs=6, fixed_runs=made)
    assert (found.pure_error_df, found.lack_of_fit_df) == (3, 1)
    assert found.mean_prediction_variance == pytest.approx(
        np.vdot(found.covariance, [[1, 0], [0, 2 / 3]])
    )


def test_a_product_that_is_0_in_every_blend_biases_nothing():
    blends = {"factors": dict.fromkeys("abc", (0, 0.5, 1)), "where": "a + b + c == 1"}
    assert optrial.optimal_design(model="0 + a + b + c", runs=3, **blends).aliases.empty
