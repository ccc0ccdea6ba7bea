"""Power, against closed forms and simulated experiments."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from support import cli, warned

import optrial

pytestmark = pytest.mark.usefixtures("no_plots")


def power_of(design):
    return design.power.set_index("effect")["power"]


def rejections(rows, tested, responses):
    """The share of F tests that reject, with one experiment in each column of `responses`."""
    full, reduced = (
        np.linalg.lstsq(own, responses, rcond=None)[1] for own in (rows, np.delete(rows, tested, 1))
    )
    spare = len(rows) - rows.shape[1]
    statistics = (reduced - full) / len(tested) / (full / spare)
    return np.mean(statistics > scipy.stats.f.ppf(0.95, len(tested), spare))


@pytest.mark.parametrize("coding", ["reference", "effect"])
@pytest.mark.parametrize("levels", [[-1, 1], ["lo", "hi"], [150, 200], [0.01, 0.03]])
def test_labels_and_units_change_nothing(levels, coding):
    design = optrial.optimal_design(
        factors={"a": levels, "b": [3, 9]}, model="a * b", runs=12, coding=coding
    )
    exact = scipy.stats.ncf.sf(scipy.stats.f.ppf(0.95, 1, 8), 1, 8, 12)
    assert power_of(design).to_dict() == pytest.approx(dict.fromkeys(["a", "b", "a:b"], exact))


def test_a_lopsided_category_is_tested_whole_at_its_least_favourable_effects():
    made = pd.DataFrame({"g": list("aabbbcccccc"), "x": [0, 9, 0, 4, 9, 0, 0, 0, 4, 9, 9]})
    factors = {"g": list("abc"), "x": [0, 4, 9]}
    design = optrial.optimal_design(factors=factors, model="g + x", runs=11, fixed_runs=made)
    angles = 2 * np.pi / 3 * made["g"].map("abc".index).to_numpy()
    contrasts = np.sqrt(2) * np.column_stack([np.cos(angles), np.sin(angles)])
    rows = np.column_stack([np.ones(11), contrasts, made["x"] / 4.5 - 1])
    noise = np.random.default_rng(0).normal(size=(11, 20_000))
    least = min(
        rejections(rows, [1, 2], noise + contrasts @ [[np.cos(turn)], [np.sin(turn)]])
        for turn in np.linspace(0, np.pi, 30)
    )
    slope = rejections(rows, [3], noise + rows[:, [3]])
    assert power_of(design).to_dict() == pytest.approx({"g": least, "x": slope}, abs=0.012)
    assert design.power["df"].tolist() == [2, 1]


def test_a_whole_plot_factor_is_tested_on_the_plots_means():
    design = optrial.optimal_design(
        factors={"w": ["gas", "wood"], "s": [1, 2]},
        model="w + s",
        runs=12,
        blocks={"count": 6, "variance_ratio": 2},
        hard_to_change="w",
    )
    rows = np.column_stack([np.ones(6), [-1, 1] * 3])
    means = rows[:, [1]] + np.random.default_rng(0).normal(size=(6, 20_000)) * np.sqrt(2 + 1 / 2)
    assert power_of(design)["w"] == pytest.approx(rejections(rows, [1], means), abs=0.012)


@pytest.mark.parametrize(
    ("family", "slope", "runs"),
    [("binomial", 0.02, 60), ("binomial", 0.04, 200), ("poisson", 0.02, 80)],
)
def test_a_generalised_slope_is_judged_at_its_guess(family, slope, runs):
    design = optrial.optimal_design(
        factors={"x": [0, 20]}, model="x", family=family, parameters=[0, slope], runs=runs
    )
    rng, sizes, linear = np.random.default_rng(0), design.counts, np.array([0, 20 * slope])
    if family == "binomial":
        seen = rng.binomial(sizes, scipy.special.expit(linear), (20_000, 2))
        links, variances = scipy.special.logit(seen / sizes), 1 / seen + 1 / (sizes - seen)
    else:
        seen = rng.poisson(sizes * np.exp(linear), (20_000, 2))
        links, variances = np.log(seen / sizes), 1 / seen
    rejected = np.diff(links)[:, 0] ** 2 / variances.sum(axis=1) > scipy.stats.chi2.ppf(0.95, 1)
    assert power_of(design)["x"] == pytest.approx(rejected.mean(), abs=0.025)


@pytest.mark.parametrize(("alpha", "power", "size"), [(0.05, 0.8, 0.5), (0.01, 0.9, 1.3)])
def test_the_fewest_runs_are_those_of_the_t_test(alpha, power, size):
    def enough(runs):
        signal = 4 * size**2 * (runs // 2) * (runs - runs // 2) / runs
        critical = scipy.stats.f.ppf(1 - alpha, 1, runs - 2)
        return scipy.stats.ncf.sf(critical, 1, runs - 2, signal) >= power

    design = optrial.optimal_design(
        factors={"x": [20, 40]}, model="x", runs=200, effect_size=size, power=power, alpha=alpha
    )
    assert design.runs == next(filter(enough, range(3, 200))) and design.least_power >= power


def test_too_few_runs_for_the_power_are_a_warning():
    with warned("do not give every effect 99% power"):
        assert (
            optrial.optimal_design(factors={"x": [0, 1]}, model="x", runs=6, power=0.99).runs == 6
        )


def test_a_run_delivers_the_curve_and_a_sweep_the_least_power(folder):
    design = {"factors": {"a": list("pqr"), "b": [1, 5]}, "model": "a + b", "runs": 40}
    done = optrial.run({"design": design | {"power": 0.9}})
    curve = pd.read_csv(done.out / "power_curve.csv", index_col="runs")["least_power"]
    assert curve[curve >= 0.9].index.min() == done.result["design"]["runs"]
    effects = pd.read_csv(done.out / "power.csv", index_col="effect")["power"]
    assert (
        pd.read_csv(done.out / "terms.csv")["power"][1:].tolist() == effects[list("aab")].tolist()
    )
    assert "Verified." in cli("verify").stdout
    swept = optrial.run({"design": design, "sweep": {"design.runs": [6, 12]}})
    least = pd.read_csv(swept.out / "sweep.csv")["design.least_power"]
    assert 0.05 < least[0] < least[1] < 1


def test_without_an_intercept_levels_and_components_are_compared_with_each_other():
    labels = {"factors": {"g": list("pqr")}, "runs": 9}
    own, usual = (optrial.optimal_design(model=model, **labels).power for model in ("0 + g", "g"))
    pd.testing.assert_frame_equal(own, usual)
    made = pd.DataFrame(np.repeat(np.eye(3), [10, 2, 2], axis=0), columns=list("abc"))
    blends = {"factors": dict.fromkeys("abc", (0, 0.5, 1)), "where": "a + b + c == 1"}
    design = optrial.optimal_design(model="0 + a + b + c", runs=14, fixed_runs=made, **blends)
    exact = scipy.stats.ncf.sf(scipy.stats.f.ppf(0.95, 1, 11), 1, 11, 2**2 / (1 / 10 + 1 / 4))
    assert power_of(design)["a"] == pytest.approx(exact)
