"""The default interval, against the textbook and by simulation."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from standard import by_blocks, robust
from support import gaussian, warned

import optrial
from optrial.exposure.mapping import indicators
from optrial.runtime.monitor import Monitor
from optrial.variance.core.covariance.probabilities import exact_joint

RNG = np.random.default_rng(0)
X = gaussian(40, 3)
Z = RNG.permutation(40) < 9
Y = X.sum(axis=1).to_numpy() + 100 + Z + RNG.normal(size=40) * (1 + 2 * Z)
ONES = np.ones(40)
SPILLOVER = ["z == 1", "z == 0 and treated_neighbors == 0"]


def figures(units, design, z=Z, **settings):
    found = optrial.estimate_effect(optrial.variance_bound(units, design, **settings), z, Y)
    reach = stats.t.ppf(0.975, found.df) * found.std_error
    assert found.interval == pytest.approx((found.estimate - reach, found.estimate + reach))
    return pytest.approx((found.estimate, found.std_error, found.df), rel=1e-8)


def ring(size, steps=(1, 2)):
    ends = [(unit, (unit + step) % size) for unit in range(size) for step in steps]
    return pd.DataFrame(ends, columns=["source", "target"])


@pytest.mark.parametrize("bound", ["optimized", "neyman"])
@pytest.mark.parametrize("estimator", ["hajek", "horvitz_thompson", "difference_in_means"])
def test_complete_randomization_gets_neymans(estimator, bound):
    found = figures(X, {"treated": 9}, estimator=estimator, bound=bound)
    assert found == robust(np.column_stack([Z, ONES]), Y)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("estimator", ["lin", "aipw", "ols"])
def test_regression_gets_hc2_whatever_the_seed(estimator, seed):
    x = (X - X.mean()).to_numpy()
    columns = np.column_stack([Z, ONES, x, x * Z[:, None] * (estimator != "ols")])
    settings = {"model": "x1 + x2 + x3", "simulation_draws": 500, "seed": seed}
    assert figures(X, {"treated": 9}, estimator=estimator, **settings) == robust(columns, Y)


@pytest.mark.parametrize("estimator", ["hajek", "horvitz_thompson"])
def test_pairs_get_the_paired_t_test(estimator):
    z = np.repeat(RNG.integers(2, size=20), 2) == np.arange(40) % 2
    test, design = stats.ttest_rel(Y[z], Y[~z]), {"blocks": "pair", "treated": 1}
    point = np.mean(Y[z] - Y[~z])
    found = figures(X.assign(pair=np.arange(40) // 2), design, z, estimator=estimator)
    assert found == (point, point / test.statistic, 19)


def test_blocks_with_unequal_shares_get_neymans_in_each():
    block, z = (
        np.repeat([0, 1, 2], [4, 12, 24]),
        np.isin(range(40), [0, 1, 4, 5, 6, *range(16, 36)]),
    )
    units = X.assign(block=block, count=np.bincount(block, z)[block])
    bound = optrial.variance_bound(units, {"blocks": "block", "treated": "count"})
    found = optrial.estimate_effect(bound, z, Y)
    assert (found.estimate, found.std_error) == pytest.approx(by_blocks(block, z, ~z, Y))


@pytest.mark.parametrize("sizes", [[4] * 10, [1, 1, 2, 2, 3, 4, 5, 6, 7, 9]])
def test_clusters_get_cr2(sizes):
    cluster = np.repeat(np.arange(10), sizes)
    z = np.isin(cluster, [1, 4, 5, 9])
    found = figures(X.assign(site=cluster), {"clusters": "site", "treated": 4}, z)
    assert found == robust(np.column_stack([z, ONES]), Y, cluster)


@pytest.mark.parametrize(
    ("design", "settings"),
    [
        ({"blocks": "block", "probability": 0.5}, {}),
        ({"blocks": "block", "probability": 0.3}, {"estimator": "lin", "model": "x1"}),
        ({"blocks": "block", "treated": 1}, {"model": "x1 + x2"}),
        ({"kind": "bernoulli", "probability": 0.4}, {"objective": {"trace": 1}}),
        (
            {"kind": "bernoulli", "probability": 0.3},
            {"network": ring(60, [1]), "contrast": SPILLOVER},
        ),
    ],
)
def test_it_covers_in_untidy_designs_and_is_never_negative(design, settings):
    block = np.repeat(np.arange(14), [2, 2, 2, 2, 3, 3, 3, 4, 5, 5, 5, 7, 8, 9])
    units = gaussian(60, 3).assign(block=block, shared=np.cos(block * 7.0))
    rehearsal = {"outcomes": ["x1 + x3 + shared + 51", "x1 + x3 + shared + 50"], "draws": 600}
    table = optrial.variance_bound(units, design, simulate=rehearsal, **settings).simulation
    assert table["coverage"][0] > 0.925 and not table["negative"].any()
    assert table["width"][0] < 1.4 * 2 * 1.96 * table["true_std_error"][0]


def test_smooth_outcomes_on_a_network_keep_the_bounds_slack():
    noise = RNG.normal(size=200)
    units = pd.DataFrame({"y": sum(np.roll(noise, step) for step in range(12))})
    found = optrial.variance_bound(
        units,
        {"kind": "bernoulli", "probability": 0.2},
        network=ring(200),
        contrast=SPILLOVER,
        simulate={"outcomes": ["y + 1", "y"], "draws": 500},
    )
    assert found.simulation["coverage"][0] > 0.925


@pytest.mark.parametrize("design", [{"treated": 9}, {"kind": "bernoulli", "probability": 0.2}])
def test_the_seed_does_not_move_the_standard_error_on_a_network(design):
    settings = {"network": ring(40, [1]), "contrast": SPILLOVER, "simulation_draws": 500}
    with warned(maybe=["an arm is empty"]):
        first, second = (figures(X, design, seed=seed, **settings) for seed in (0, 1))
    assert first.expected == second


@pytest.mark.parametrize("share", [0.5, 0.3])
@pytest.mark.parametrize("second", ["treated_neighbors == 0", "treated_neighbors < neighbors / 2"])
def test_probabilities_on_a_network_are_exact_in_blocks_of_clusters(share, second):
    cluster = np.array([0, 1, 1, 2, 3, 4, 5, 5, 5, 6, 7, 8, 9, 10])
    units = pd.DataFrame({"site": cluster, "block": cluster % 3})
    design = {"clusters": "site", "blocks": "block", "probability": share}
    settings = {"network": ring(14, [1, 5]), "contrast": ["z == 1", f"z == 0 and {second}"]}
    with warned(maybe=["below 0.01", "never receive", "arm is empty"]):
        found = optrial.variance_bound(units, design, unreachable="drop", **settings)
    experiment = found._plans[0].experiment
    table, weights = experiment.randomization.support(10**5)
    seen = indicators(experiment.exposure(table), 2) * 1.0
    joint = exact_joint(experiment.randomization, experiment.exposure, Monitor())
    assert joint == pytest.approx(seen.T * weights @ seen, abs=1e-13)
    assert np.array_equal(joint == 0, seen.T @ seen == 0)


def test_rare_outcomes_cover_exactly_and_no_events_give_no_certainty():
    bound, z = optrial.variance_bound(60, {"treated": 15}), np.arange(60) < 15
    ends = np.zeros((16, 13, 2))
    with warned("as if two more units had each value"):
        for events in np.ndindex(16, 13):
            y = np.append(np.arange(15) < events[0], np.arange(45) < events[1])
            ends[events] = optrial.estimate_effect(bound, z, y).interval
    assert ends[0, 0, 0] < -0.15 and ends[0, 0, 1] > 0.15
    for first, second in itertools.product([0.01, 0.05, 0.1, 0.2, 0.3], [0.005, 0.05]):
        chances = np.outer(
            stats.binom.pmf(range(16), 15, first), stats.binom.pmf(range(13), 45, second)
        )
        assert (
            chances[(ends[..., 0] <= first - second) & (first - second <= ends[..., 1])].sum()
            > 0.935
        )


def test_yes_and_no_are_outcomes_and_common_events_keep_neymans():
    z = np.arange(40) % 2 == 0
    bound, y = optrial.variance_bound(40, {"treated": 20}), np.arange(40) % 3 == 0
    found = optrial.estimate_effect(bound, z, np.where(y, "Yes", "no"))
    assert (found.estimate, found.std_error) == pytest.approx(by_blocks(ONES, z, ~z, y * 1.0))
    with pytest.raises(optrial.InputError, match="'maybe' in row 39"):
        optrial.estimate_effect(bound, z, ["yes", "no", "no"] * 13 + ["maybe"])


def test_a_lone_treated_unit_borrows_the_others_variance_with_a_caution():
    z = np.arange(40) == 3
    with warned("leverage 1"):
        found = optrial.estimate_effect(optrial.variance_bound(40, {"treated": 1}), z, Y)
    test = stats.ttest_ind(Y[z], Y[~z])
    assert found.p_value == pytest.approx(test.pvalue) and "fewer than two" in repr(found)
    with warned("no interval"):
        two = optrial.estimate_effect(optrial.variance_bound(2, {"treated": 1}), [0, 1], [3, 3])
    assert two.interval is None


def test_pairs_that_never_disagree_give_no_certainty():
    units = pd.DataFrame({"pair": np.arange(40) // 2})
    bound = optrial.variance_bound(units, {"blocks": "pair", "treated": 1})
    with warned("as if two more units had each value"):
        found = optrial.estimate_effect(bound, np.arange(40) % 2, np.arange(40) < 20)
    assert found.estimate == pytest.approx(0) and found.interval[1] > 0.13


def test_attrition_that_leaves_one_unit_in_an_arm_is_a_caution():
    y = np.where(Z & (np.arange(40) != Z.argmax()), np.nan, Y)
    with warned("leverage 1", "are missing", "Attrition (the loss of outcomes) differs"):
        found = optrial.estimate_effect(
            optrial.variance_bound(40, {"treated": 9}), Z, y, missing_outcomes="drop"
        )
    assert repr(found).startswith("Do not trust") and "single unit" in found.cautions[0]


def test_a_sorted_series_is_doubted():
    with warned("read by position"):
        optrial.estimate_effect(
            optrial.variance_bound(X, {"treated": 9}), Z, pd.Series(Y).sort_values()
        )
