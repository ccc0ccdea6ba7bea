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


def f_power(df, error_df, noncentrality):
    return scipy.stats.ncf.sf(scipy.stats.f.ppf(0.95, df, error_df), df, error_df, noncentrality)


@pytest.mark.parametrize("model", ["g", "0 + g"])
def test_a_difference_is_between_the_two_levels_with_the_fewest_runs(model):
    made = pd.DataFrame({"g": list("aabbbcccccdddd")})
    design = optrial.optimal_design(
        factors={"g": list("abcd")}, model=model, runs=14, fixed_runs=made, difference=1.5
    )
    assert power_of(design)["g"] == pytest.approx(f_power(3, 10, 1.5**2 / (1 / 2 + 1 / 3)))


def test_a_difference_in_an_interaction_is_a_product_of_half_differences():
    factors = {"g": list("abc"), "h": list("pqrs"), "x": [10, 30]}
    design = optrial.optimal_design(factors=factors, model="g * h * x", runs=48, difference=2)
    # Half a difference of two means of n runs has variance 1 / 2n; a product of k has 1 / 2ᵏn.
    cells = {"g": 16, "h": 12, "x": 24, "g:h": 4, "g:x": 8, "h:x": 6, "g:h:x": 2}
    table = design.power.set_index("effect")
    for effect, runs in cells.items():
        exact = f_power(table["df"][effect], 24, runs * 2 ** len(effect.split(":")))
        assert table["power"][effect] == pytest.approx(exact)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"effect_size": 1}, "not both"),
        ({"family": "poisson", "parameters": [0, 1]}, "only with a linear"),
    ],
)
def test_a_difference_that_would_be_ignored_is_refused(settings, words):
    with pytest.raises(optrial.InputError, match=words):
        optrial.optimal_design(factors={"x": [0, 1]}, model="x", runs=4, difference=2, **settings)


def test_the_report_shows_both_powers_of_a_category_and_a_difference_sizes_the_study(folder):
    design = {"factors": {"g": list("abcde")}, "model": "g", "runs": 20}
    report = (optrial.run({"design": design}).out / "report.html").read_text()
    assert f"{f_power(4, 15, 20):.1%}" in report and f"{f_power(4, 15, 8):.1%}" in report
    done = optrial.run({"design": design | {"runs": 60, "difference": 2, "power": 0.8}})
    fewest = next(n for n in range(10, 60) if least_of_five(n) >= 0.8)
    assert done.result["design"]["runs"] == fewest and "Verified." in cli("verify").stdout


def least_of_five(runs):
    fewest, next_fewest = sorted(map(len, np.array_split(range(runs), 5)))[:2]
    return f_power(4, runs - 5, 2**2 / (1 / fewest + 1 / next_fewest))


@pytest.mark.parametrize(
    ("rules", "allowed"),
    [
        ([{"sum": "10", "max": 170}], lambda low, high: low + high <= 17),
        ([{"sum": "1 + 9 * x", "max": 66}], lambda low, high: low + 10 * high <= 66),
        ([{"sum": "1 - 3 * x", "equals": 0}], lambda low, high: low == 2 * high),
        ([{"where": "x == 0", "min": 17}, {"sum": "1", "max": 23}], lambda a, b: 17 <= a <= 23 - b),
    ],
)
def test_the_fewest_runs_under_constraints_are_those_of_enumeration(rules, allowed):
    fewest = min(
        low + high
        for low in range(2, 40)
        for high in range(2, 40)
        if allowed(low, high) and f_power(1, low + high - 2, 1.6**2 / (1 / low + 1 / high)) >= 0.8
    )
    design = optrial.optimal_design(
        factors={"x": [0, 1]}, model="x", runs=1000, power=0.8, difference=1.6, constraints=rules
    )
    assert design.runs == fewest


def test_a_budget_that_falls_short_buys_the_most_power():
    best = max(
        f_power(1, low + high - 2, 4 / (1 / low + 1 / high))
        for high in range(1, 5)
        for low in range(2, 47 - 10 * high)
    )
    rule = {"sum": "1 + 9 * x", "max": 46}
    with warned("loosen a constraint"):
        design = optrial.optimal_design(
            factors={"x": [0, 1]}, model="x", runs=100, power=0.99, constraints=[rule]
        )
    assert design.least_power == pytest.approx(best)


def test_the_most_runs_may_be_more_than_the_candidates():
    units = pd.DataFrame({"x": np.repeat([0, 1], 10)})
    design = optrial.optimal_design(units, 100, model="x", power=0.8)
    assert design.runs == next(n for n in range(3, 21) if f_power(1, n - 2, n - n % 2 / n) >= 0.8)
