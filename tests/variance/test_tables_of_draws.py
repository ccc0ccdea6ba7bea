"""Intervals under a table of draws: with unequal shares, for coefficients, and on a network."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from standard import robust
from support import warned

import optrial
from optrial.variance.core.bounds.structured import table_pairs
from optrial.variance.steps import form

QUICK = {"draws": 400, "relaxations": [], "time_limit": 0.2}
SPILLOVER = ["z == 0 and treated_neighbors > 0", "z == 0 and treated_neighbors == 0"]
BLIND = "name them in `model`"


def test_the_levels_of_strata_with_unequal_shares_add_nothing():
    rng = np.random.default_rng(0)
    units = pd.DataFrame({"x": rng.normal(size=80), "site": ["north", "south"] * 40})
    counts = {"north": 10, "south": 20}
    assigned = optrial.partition(units, model="x", strata="site", treated=counts, **QUICK)
    y = units["x"] + rng.normal(size=80)
    table = assigned._table_of_draws
    for randomization in (assigned, table):  # a bare table does not say what its strata are
        bound = optrial.variance_bound(units, randomization, model="x")
        flat, stepped = (
            optrial.estimate_effect(bound, assigned.treated, y + step * (units["site"] == "south"))
            for step in (0, 30)
        )
        assert stepped.interval == pytest.approx(flat.interval)
        true = np.std(
            [
                np.average(y, weights=z / table.mean(0))
                - np.average(y, weights=~z / (~table).mean(0))
                for z in table
            ]
        )
        assert 0.75 * true < flat.std_error < 1.3 * true


def test_under_attrition_neither_the_interval_nor_the_test_sees_the_levels_of_strata():
    rng = np.random.default_rng(1)
    units = pd.DataFrame({"x": rng.normal(size=60), "site": np.arange(60) % 3})
    assigned = optrial.partition(units, model="x", strata="site", **QUICK)
    y = np.where(rng.random(60) < 0.2, np.nan, rng.normal(size=60) + assigned.treated)
    bound = optrial.variance_bound(units, assigned)
    with warned("outcomes are missing"):
        flat, stepped = (
            optrial.estimate_effect(
                bound, assigned.treated, y + step * units["site"], missing_outcomes="drop"
            ).effects
            for step in (0, 20)
        )
    means = ["arm_mean", "versus_mean"]
    assert stepped[means].to_numpy() - flat[means].to_numpy() == pytest.approx(20, abs=2)
    pd.testing.assert_frame_equal(flat.drop(columns=means), stepped.drop(columns=means))
    assert flat["p_randomization"][0] < 0.05


def test_a_coefficient_on_skewed_covariates_gets_hc2():
    rng = np.random.default_rng(0)
    units = pd.DataFrame(np.exp(rng.normal(size=(80, 3))), columns=["a", "b", "c"])
    assigned = optrial.partition(units, model="a + b + c", treated=40, **QUICK)
    z = assigned.treated
    y = units.sum(axis=1).to_numpy() + z * units["a"].to_numpy() + rng.normal(size=80)
    bound = optrial.variance_bound(units, assigned)
    row = optrial.estimate_effect(bound, z, y, effect_model="a").effects.iloc[2]
    together = np.unique(assigned._table_of_draws, axis=1, return_inverse=True)[1]
    expected = robust(np.column_stack([z * units["a"], z, units["a"], np.ones(80)]), y, together)
    assert list(row[["estimate", "std_error", "df"]]) == pytest.approx(expected, rel=0.05)


@pytest.fixture(scope="module")
def network():
    graph = nx.barabasi_albert_graph(60, 2, seed=1)
    table = np.random.default_rng(0).random((3000, 60)) < 0.15
    table[~table.any(axis=1), 0] = True  # so that a frame lists every draw
    settings = {"network": nx.to_pandas_edgelist(graph), "contrast": SPILLOVER}
    return table, settings


def structured(monkeypatch, randomization, settings):
    monkeypatch.setattr(form, "_LINKED_UNITS", 0)
    with warned(maybe=["probability below"]):
        return optrial.variance_bound(60, randomization, estimator="horvitz_thompson", **settings)


def test_a_large_table_on_a_network_gets_a_valid_bound_on_its_own_covariance(network, monkeypatch):
    table, settings = network
    bound = structured(monkeypatch, table, settings)
    links = nx.to_numpy_array(nx.from_pandas_edgelist(settings["network"]), range(60))
    seen = np.hstack([~table & (table @ links > 0), ~table & (table @ links == 0)])
    weights = seen / seen.mean(axis=0) * np.repeat([1, -1], 60)
    assert bound.form == "sparse"
    assert bound.covariance == pytest.approx(np.cov(weights.T, bias=True))
    assert np.linalg.eigvalsh(bound.matrix - bound.covariance)[0] > -1e-9
    assert not bound.matrix[seen.T * 1 @ seen == 0].any()
    with warned(BLIND):
        assert optrial.estimate_effect(bound, table[0], links.sum(0)).interval_method == "bound"


@pytest.mark.parametrize("weighted", [False, True])
def test_beyond_all_pairs_near_ones_are_counted_as_the_declared_coins_have_them(
    network, monkeypatch, weighted
):
    table, settings = network
    whole = structured(monkeypatch, table, settings)
    declared = structured(monkeypatch, {"kind": "bernoulli", "probability": 0.15}, settings)
    monkeypatch.setattr(table_pairs, "_ALL_PAIRS_UNITS", 0)
    given = table
    if weighted:  # the first draws are listed twice, at half the weight
        draw, unit = np.nonzero(np.vstack([table, table[:100]]))
        weight = np.where((draw < 100) | (draw >= 3000), 0.5, 1)
        given = pd.DataFrame({"draw": draw, "id": unit, "weight": weight})
    near = structured(monkeypatch, given, settings)
    dependent = declared.covariance != 0
    assert near.covariance[dependent] == pytest.approx(whole.covariance[dependent])
    assert "share no neighbour" in repr(near)
    y = np.random.default_rng(1).normal(size=60)
    with warned(BLIND):
        errors = [optrial.estimate_effect(b, table[0], y).std_error for b in (near, declared)]
    assert errors[0] == pytest.approx(errors[1], rel=0.25)
