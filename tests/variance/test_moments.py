"""The covariance, the bounds and their estimators, by complete enumeration of small designs."""

import itertools

import numpy as np
import pandas as pd
import pytest
from support import warned

import optrial
from optrial.variance.estimators import ESTIMATORS

N = 8
RNG = np.random.default_rng(0)
UNITS = pd.DataFrame(
    {
        "x": RNG.normal(size=N),
        "p": np.linspace(0.3, 0.7, N),
        "pair": np.arange(N) // 2,
        "block": [0, 0, 0, 1, 1, 1, 1, 1],
        "cluster": [0, 0, 0, 1, 2, 2, 3, 4],
    }
)
EDGES = pd.DataFrame(
    [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2), (4, 5), (5, 5), (4, 5), (6, 4)],
    columns=["source", "target"],
)
UNTIDY_EDGES = ["to itself were ignored", "repeated edges"]
ALL = np.array(list(itertools.product([0, 1], repeat=N)))
WHOLE = ALL[(pd.DataFrame(ALL.T).groupby(UNITS["cluster"]).nunique() == 1).all()]
CLUSTERS = WHOLE[:, [0, 3, 4, 6, 7]]


def coins(table, p):
    return np.where(table, p, 1 - p).prod(axis=1)


def halves(z):
    """A triple and a block of five at probability one half: each count is rounded either way."""
    return np.isin(z[:, :3].sum(1), (1, 2)) * np.isin(z[:, 3:].sum(1), (2, 3))


DESIGNS = {
    "bernoulli": (
        {"kind": "bernoulli", "probability": "p"},
        ALL,
        coins(ALL, UNITS["p"].to_numpy()),
    ),
    "complete": ({"treated": 3}, ALL, ALL.sum(1) == 3),
    "paired": ({"blocks": "pair", "treated": 1}, ALL, (ALL[:, ::2] != ALL[:, 1::2]).all(1)),
    "one a block": (
        {"blocks": "block", "treated": 1},
        ALL,
        (ALL[:, :3].sum(1) == 1) & (ALL[:, 3:].sum(1) == 1),
    ),
    "odd blocks": ({"blocks": "block", "probability": 0.5}, ALL, halves(ALL)),
    "clusters": ({"clusters": "cluster", "treated": 2}, WHOLE, CLUSTERS.sum(1) == 2),
    "cluster coins": (
        {"kind": "bernoulli", "clusters": "cluster", "probability": 0.4},
        WHOLE,
        coins(CLUSTERS, 0.4),
    ),
}


def textbook(estimator, first, second, chances, y):
    """One draw's estimate, or None where it is undefined."""
    x, arms = np.column_stack([np.ones(N), UNITS["x"] - UNITS["x"].mean()]), (first, second)
    if estimator != "horvitz_thompson" and not (first.any() and second.any()):
        return None
    if estimator == "ols" and first.sum() + second.sum() > 2:
        return np.linalg.lstsq(np.column_stack([first, x])[first | second], y[first | second])[0][0]
    means = []
    for arm, chance in zip(arms, chances, strict=True):
        sloped = estimator in ("lin", "aipw") and arm.sum() > 1
        fit = (
            x @ np.linalg.lstsq(x[arm], y[arm])[0]
            if sloped
            else np.full(N, y[arm].sum() / max(arm.sum(), 1))
        )
        weighted = {"horvitz_thompson": N, "hajek": (arm / chance).sum()}
        correction = (arm * (y - fit) / chance).mean() * (estimator == "aipw")
        means.append(
            (arm * y / chance).sum() / weighted[estimator]
            if estimator in weighted
            else fit.mean() + correction
        )
    return means[0] - means[1]


def enumerated(design, network, directed=False):
    declared, table, weights = DESIGNS[design]
    table, weights = table[weights > 0], weights[weights > 0] / weights.sum()
    adjacency = np.zeros((N, N))
    adjacency[EDGES["source"], EDGES["target"]] = network
    adjacency = (adjacency if directed else np.maximum(adjacency, adjacency.T)) * (1 - np.eye(N))
    settings = {
        "network": EDGES,
        "directed": directed,
        "contrast": ["z == 1", "z == 0 and treated_neighbors < 2"],
    }
    return (
        declared,
        settings if network else {},
        table,
        weights,
        table == 1,
        (table == 0) & (table @ adjacency.T < 2),
    )


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(
    ("design", "network"),
    [
        *((name, False) for name in DESIGNS),
        ("bernoulli", True),
        ("complete", True),
        ("cluster coins", True),
    ],
)
def test_the_covariance_is_exact_and_each_bound_is_above_the_variance(design, network, estimator):
    declared, settings, _, weights, first, second = enumerated(design, network)
    settings |= {"estimator": estimator, "model": "x", "allow_bias": True}
    theta, chances = (
        np.random.default_rng(1).normal(3, 2, size=2 * N),
        (weights @ first, weights @ second),
    )
    estimates = [
        textbook(estimator, a, b, chances, np.where(a, theta[:N], theta[N:]))
        for a, b in zip(first, second, strict=True)
    ]
    defined = np.array([value is not None for value in estimates])
    variance = np.cov(np.array(estimates)[defined].astype(float), aweights=weights[defined], ddof=0)
    biased = not ESTIMATORS[estimator].weighted and np.ptp(chances, axis=1).max() > 1e-9
    expected = UNTIDY_EDGES * network + ["is biased"] * bool(biased)
    expected += ["an arm is empty"] * (not defined.all())
    for bound in ("optimized", "aronow_samii"):
        with warned(*expected, maybe=["ended undecided"]):
            found = optrial.variance_bound(UNITS, declared, bound=bound, **settings)
        assert found.covariance_method != "simulation"
        assert theta @ found.covariance @ theta / N**2 == pytest.approx(variance, rel=1e-8)
        assert (
            np.linalg.eigvalsh(found.matrix - found.covariance)[0]
            > -1e-11 * np.abs(found.covariance).sum(1).max()
        )
        assert not found.matrix[found.probabilities == 0].any()


@pytest.mark.parametrize(
    ("design", "network", "directed"),
    [
        ("paired", False, False),
        ("odd blocks", False, False),
        ("bernoulli", True, True),
        ("cluster coins", True, False),
    ],
)
def test_the_horvitz_thompson_estimate_of_the_bound_is_unbiased(design, network, directed):
    declared, settings, table, weights, first, second = enumerated(design, network, directed)
    settings |= {"estimator": "horvitz_thompson", "variance_estimator": "horvitz_thompson"}
    with warned(*UNTIDY_EDGES * network):
        found = optrial.variance_bound(UNITS, declared, **settings)
    seen = np.hstack([first, second])
    assert found.covariance_method == "closed form"
    assert found.probabilities == pytest.approx((seen.T * weights) @ seen, abs=1e-14)
    assert (found.unobservable == (seen.T @ seen == 0)).all()
    theta = np.random.default_rng(1).normal(3, 2, size=2 * N)
    with warned(maybe=["is negative"]):
        effects = [
            optrial.estimate_effect(found, z, np.where(z, *theta.reshape(2, N))) for z in table
        ]
    estimates = [effect.variance for effect in effects]
    assert weights @ estimates == pytest.approx(theta @ found.matrix @ theta / N**2)


def test_a_simulated_covariance_is_within_its_stated_error():
    exact = optrial.variance_bound(UNITS, {"treated": 3})
    simulated = optrial.variance_bound(
        UNITS, lambda rng: rng.permutation(N) < 3, simulation_draws=4000
    )
    assert simulated.covariance_method == "simulation" and 0.005 < simulated.simulation_error < 0.04
    for theta in np.random.default_rng(0).normal(size=(5, 2 * N)):
        assert theta @ simulated.covariance @ theta == pytest.approx(
            theta @ exact.covariance @ theta, rel=4 * simulated.simulation_error
        )


def test_any_linear_estimator_over_three_exposures():
    def exposure(z):
        return z.astype(int) + np.roll(z, 1)

    def curvature(z, exposures):
        return np.array([4.0, -4.0, 4.0])[exposures]

    found = optrial.variance_bound(
        6,
        {"kind": "bernoulli", "probability": 0.5},
        exposure=exposure,
        exposures=3,
        estimator=curvature,
    )
    theta, table = (
        np.random.default_rng(0).normal(size=(3, 6)),
        np.array(list(itertools.product([0, 1], repeat=6))),
    )
    outcomes = [theta[exposure(z), range(6)] for z in table]
    estimates = [curvature(z, exposure(z)) @ y / 6 for z, y in zip(table, outcomes, strict=True)]
    assert theta.ravel() @ found.covariance @ theta.ravel() / 36 == pytest.approx(np.var(estimates))
    with warned():
        effect = optrial.estimate_effect(found, table[11], outcomes[11])
    assert found.admissible and effect.estimate == pytest.approx(estimates[11])
