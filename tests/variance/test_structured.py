"""Bounds without dense matrices, against those with them."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from standard import by_blocks
from support import cli, gaussian, warned, write_spec

import optrial
from optrial.variance.check.structure import recheck_structure
from optrial.variance.core.bounds.dense.bound import DenseMatrices
from optrial.variance.core.standard_errors.from_bound import AssistedBoundVariance
from optrial.variance.steps import form

RNG = np.random.default_rng(0)
SITE = np.repeat(np.arange(24), [1, 2, 1] * 8)
UNITS = gaussian(32, 1).assign(site=SITE, block=np.digitize(SITE, [2, 4, 7, 14]), p=0.2 + SITE / 50)
EDGES = pd.DataFrame(
    [(i, (i + s) % 32) for i in range(32) for s in (1, 5)[: 1 + i % 2]], columns=["from", "to"]
)
SPILLOVER = {"network": EDGES, "contrast": ["z == 1", "z == 0 and treated_neighbors == 0"]}
HALVES = np.array([RNG.permutation(32) < 16 for _ in range(20)])


@pytest.fixture
def always(monkeypatch):
    monkeypatch.setattr(form, "_TIES", -1)


@pytest.mark.parametrize(
    ("design", "settings", "proven"),
    [
        ({"treated": 9}, {}, True),
        ({"treated": 1}, {"contrast": ["z == 0", "z == 1"]}, True),
        ({"blocks": "block", "clusters": "site", "probability": 0.5}, {}, True),
        ({"blocks": "block", "treated": 1}, {}, True),
        ({"kind": "bernoulli", "clusters": "site", "probability": "p"}, {}, True),
        (np.vstack([HALVES, ~HALVES]), {}, True),
        (HALVES, {}, None),
        ({"kind": "bernoulli", "probability": 0.2}, SPILLOVER, None),
        ({"clusters": "site", "treated": 5}, SPILLOVER, None),
        (RNG.random((300, 32)) < 0.2, SPILLOVER, None),
    ],
)
def test_its_matrices_are_the_dense_ones_and_it_is_valid(always, design, settings, proven):
    found, dense = (
        optrial.variance_bound(UNITS, design, estimator="horvitz_thompson", bound=bound, **settings)
        for bound in ("optimized", "aronow_samii")
    )
    assert found.form != "dense" == dense.form and found.admissible is proven
    assert found.probabilities == pytest.approx(dense.probabilities, abs=1e-12)
    assert found.covariance == pytest.approx(dense.covariance, abs=1e-9)
    assert np.array_equal(found.unobservable, dense.unobservable)
    assert not found.matrix[found.unobservable].any()
    slack = found.matrix - found.covariance
    assert np.linalg.eigvalsh(slack)[0] > -1e-11
    assert found.objective in (None, pytest.approx(np.trace(slack)))
    assert found.precision["bound_norm2"] == pytest.approx(np.sum(found.matrix**2))
    assert (
        not proven
        or optrial.check_admissibility(
            found.matrix, found.covariance, found.unobservable
        ).admissible
    )


@pytest.mark.parametrize("estimator", ["hajek", "horvitz_thompson", "aipw"])
def test_a_sparse_bound_gives_the_interval_that_its_matrix_gives(always, estimator):
    z, y = np.arange(32) % 6 == 0, UNITS["x1"] + RNG.normal(size=32)
    design, settings = {"kind": "bernoulli", "probability": 0.2}, SPILLOVER | {"model": "x1"}
    sparse = optrial.variance_bound(UNITS, design, estimator=estimator, **settings)
    everyone = sparse._plans[0].everyone
    dense = DenseMatrices(np.arange(32), sparse.covariance, sparse.probabilities, sparse.matrix)
    with warned(maybe=["too small to fit them"]):
        found = optrial.estimate_effect(sparse, z, y)
    expected = AssistedBoundVariance(everyone, dense, True)(
        everyone.weighting(z), y.to_numpy(), lambda _: None
    )
    assert (found.variance, found.df) == pytest.approx(tuple(expected))


def test_the_sparse_slack_is_far_smaller_than_aronow_samiis():
    ends = [(i, (i + step) % 600) for i in range(600) for step in (1, 2)]
    network = pd.DataFrame(ends, columns=["source", "target"])
    found = optrial.variance_bound(600, {"treated": 120}, **SPILLOVER | {"network": network})
    assert found.form == "sparse" and 1200 <= found.objective < 0.3 * 6000
    assert "large block" in repr(found) and "undecided" in repr(found)


def test_three_arms_on_a_network_have_the_enumerated_covariance():
    arms = np.array([0, 0, 1, 2, 0, 0, 0, 1, 1, 2])
    units = pd.DataFrame({"block": [0] * 4 + [1] * 6, "arm": np.array(["c", "a", "b"])[arms]})
    network = pd.DataFrame([(0, 1), (1, 4), (4, 5), (6, 7), (2, 9)], columns=["from", "to"])
    found = optrial.variance_bound(
        units, {"blocks": "block"}, treatment="arm", control="c", **SPILLOVER | {"network": network}
    )
    blocks = (set(itertools.permutations(part)) for part in (arms[:4], arms[4:]))
    table, links = np.array([a + b for a, b in itertools.product(*blocks)]), np.zeros((10, 10))
    links[network["from"], network["to"]] = 1
    clean = (table == 0) & ((table > 0) @ (links + links.T) == 0)
    for arm, plan in enumerate(found._plans, 1):
        seen = np.hstack([table == arm, -1 * clean])
        expected = np.cov((seen / np.abs(seen).mean(axis=0)).T, ddof=0)
        assert plan.bound.structure.network.covariance.toarray() == pytest.approx(
            expected, abs=1e-10
        )


def test_a_spoilt_sparse_bound_fails_its_recheck(always):
    plan = optrial.variance_bound(UNITS, {"treated": 6}, **SPILLOVER)._plans[0]
    found, bound = plan.bound.structure, plan.bound.structure.network
    fewer = replace(bound, unobservable=bound.unobservable[:, 1:], residuals=bound.residuals[1:])
    for spoilt, message in (
        (replace(found, network=fewer), "never observed"),
        (replace(found, network=replace(bound, factor=bound.factor * 0.9)), "does not clear"),
        (replace(found, slack_trace=64.0), "trace is really"),
    ):
        with pytest.raises(optrial.CheckError, match=message):
            recheck_structure(plan.experiment, spoilt)


def test_many_units_need_no_matrix_and_say_so_if_asked_for_one():
    block = np.arange(40_000) // 8
    z, y = np.arange(40_000) % 8 < 3, RNG.normal(size=40_000) + block % 7
    bound = optrial.variance_bound(
        pd.DataFrame({"block": block}), {"blocks": "block", "treated": 3}
    )
    found = optrial.estimate_effect(bound, z, y)
    assert (found.estimate, found.std_error) == pytest.approx(by_blocks(block, z, ~z, y))
    assert (bound.status, bound.admissible) == ("optimal", True)
    with pytest.raises(optrial.InputError, match="limit is 12,000"):
        bound.matrix  # noqa: B018
    with pytest.raises(optrial.InputError, match="Only the default bound"):
        optrial.variance_bound(40_000, {"treated": 5}, objective={"trace": 1})


def test_the_papers_estimate_is_of_the_papers_bound(always):
    z, y = np.random.default_rng(0).permutation(32) < 9, UNITS["x1"]
    found, expected = (
        optrial.estimate_effect(
            optrial.variance_bound(UNITS, {"treated": 9}, **settings),
            z,
            y,
            variance_estimator="horvitz_thompson",
        )
        for settings in ({}, {"variance_estimator": "horvitz_thompson"})
    )
    assert found.variance == expected.variance


def test_a_run_writes_the_matrices_unless_told_not_to_and_verifies(folder):
    units = gaussian(520, 1).assign(z=np.arange(520) % 4 == 0)
    units.to_csv("units.csv", index=False)
    variance = {"units": "units.csv", "randomization": {}, "treatment": "z", "outcome": "x1"}
    done = optrial.run(write_spec("large.yaml", {"variance": variance}))
    entries, bound = (
        pd.read_parquet(done.out / "bound.parquet"),
        optrial.variance_bound(520, {"treated": 130}),
    )
    assert len(entries) == np.count_nonzero(np.triu(bound.matrix))
    assert np.array_equal(entries["value"], bound.matrix[entries["row"], entries["col"]])
    assert (
        done.result["variance"]["unobservable_pairs"] == 520 and "Verified." in cli("verify").stdout
    )
    bare = optrial.run("large.yaml", changes={"variance.matrices": False})
    assert (
        not (bare.out / "bound.parquet").exists() and bare.result["variance"]["precision"] is None
    )
