"""Named arms, against enumeration."""

import itertools

import numpy as np
import pandas as pd
import pytest
from support import gaussian, households, warned

import optrial
from optrial.assign.check.recheck import recheck_assignment
from optrial.assign.core.grouped import GroupedUnits
from optrial.assign.core.many_arms.bound import tangent_bound
from optrial.assign.core.many_arms.enumeration import enumerate_arms
from optrial.assign.core.problem import AssignmentProblem
from optrial.assign.core.results import Allocation
from optrial.assign.core.rotation import balanced_rotation
from optrial.runtime.monitor import Monitor


def random_problem(seed):
    rng = np.random.default_rng(seed)
    ratios = np.array([[1, 1, 1], [2, 1, 1], [1, 1, 1, 1], [3, 2], [1, 2, 2]][seed % 5])
    groups = 8 if len(ratios) == 4 else 9
    group = np.repeat(np.arange(groups), rng.integers(1, 3, groups) if seed % 3 == 0 else 1)
    matrix = np.column_stack([np.ones(len(group)), rng.normal(size=len(group))])
    if seed % 4 == 0:
        matrix[:, 1] = matrix[:, 1].round()
    matrix[0, 1] += [0, 0, 30, 1e5][seed // 5 % 4]
    fixed = np.where(rng.random(groups) < 0.2 * (seed % 2), rng.integers(len(ratios)), -1)
    stratum = np.unique(rng.integers(1 + seed // 2 % 3, size=groups), return_inverse=True)[1]
    return AssignmentProblem.in_ratios(GroupedUnits(matrix, group, stratum), fixed, ratios)


def enumerated(problem):
    """Every allowed assignment, by counting for itself."""
    shares, free = problem.ratios / problem.ratios.sum(), problem.fixed < 0
    table = np.array(list(itertools.product(range(len(shares)), repeat=problem.groups)), np.int8)
    table = table[(table == problem.fixed)[:, ~free].all(axis=1)]
    for among in [free, *(free & (problem.stratum == s) for s in set(problem.stratum))]:
        counts = np.array([(table[:, among] == arm).sum(axis=1) for arm in range(len(shares))]).T
        table = table[(np.abs(counts - shares * among.sum()) < 1 - 1e-9).all(axis=1)]
    x, values = problem.matrix[:, 1], 0
    for arm in range(len(shares)):  # with an intercept, det X'X adds up the squared differences
        on = (table[:, problem.group] == arm) * 1.0
        with np.errstate(divide="ignore"):
            values += np.log(np.einsum("di,ij,dj->d", on, (x[:, None] - x) ** 2 / 2, on))
    return table, values


@pytest.mark.parametrize(
    "seeds", [range(60), pytest.param(range(60, 1500), marks=pytest.mark.long)]
)
def test_the_proof_finds_the_optimum_from_the_worst_and_the_second_best(seeds):
    for seed in seeds:
        problem = random_problem(seed)
        table, values = enumerated(problem)
        assert tangent_bound(problem, Monitor()).bounds["tangent"] >= values.max(), seed
        assert problem.allows(problem.random(np.random.default_rng(seed))), seed
        lower = np.where(values < values.max() - 1e-6, values, -np.inf)
        for start in (values.argmin(), lower.argmax()):
            best, complete = enumerate_arms(problem, table[start], Monitor())
            assert complete and problem.allows(best), seed
            assert problem.value(best) == pytest.approx(values.max(), abs=1e-7), seed


@pytest.mark.parametrize("ratios", [[1, 1, 1], [3, 2, 1], [5, 4, 4, 2]])
def test_layouts_give_exact_shares_and_round_every_count_one_way_or_the_other(ratios):
    stratum = np.random.default_rng(0).permutation(np.repeat(np.arange(9), np.arange(1, 10)))
    layouts, shares = balanced_rotation(stratum, np.array(ratios)), np.array(ratios) / sum(ratios)
    for arm, share in enumerate(shares):
        assert ((layouts == arm).sum(axis=0) == ratios[arm]).all()
        for among in [stratum >= 0, *(stratum == s for s in range(9))]:
            assert (abs((layouts[:, among] == arm).sum(axis=1) - share * among.sum()) < 1).all()


def test_eighteen_units_are_proven_and_a_false_bound_is_caught():
    found = optrial.partition(gaussian(18, 2), arms=["a", "b", "c"])
    assert found.status == "optimal" and found.table["arm"].value_counts().tolist() == [6, 6, 6]
    problem = random_problem(1)
    tangent, (table, values) = tangent_bound(problem, Monitor()), enumerated(problem)
    claim = Allocation(table[values.argmax()], values.max(), {"tangent": values.max()}, "", "")
    with pytest.raises(optrial.CheckError, match="tangent bound is really"):
        recheck_assignment(problem, claim, tangent, None)


def test_unequal_arms_come_close_to_their_bound():
    found = optrial.partition(gaussian(200, 3), arms={"usual": 6, "a": 1, "b": 1}, time_limit=5)
    assert found._result["arms"] == {"usual": 150, "a": 25, "b": 25}
    assert 0.97 < found.efficiency < 1 and found._result["random_efficiency"] < 0.7


def test_draws_in_strata_on_two_columns_of_clusters_that_where_picks():
    units = households(150).assign(home=np.arange(150) // 2)
    units = units.assign(east=units["home"] % 2, size=np.where(units["home"] % 5 < 2, "s", "l"))
    settings = {"strata": ["east", "size"], "clusters": "home", "where": "home >= 4", "draws": 400}
    arms = {"usual": 2, "none": 1, "visit": 1}
    found = optrial.partition(units, model="age", arms=arms, time_limit=1, **settings)
    assert found.table["arm"].isna().tolist() == [True] * 8 + [False] * 142
    assert found.table["probability"][8:].equals(found.table["arm"][8:].map(arms) / 4)
    assert (found.draws.groupby(["id", "arm"]).size() == 100).all()
    homes = found.draws.join(units, on=found.draws["id"].astype(int)).drop_duplicates(
        ["draw", "home"]
    )
    counts = homes.groupby(["east", "size", "draw", "arm"]).size()
    sizes = units[8:].groupby(["east", "size"])["home"].nunique()
    assert (counts.sub(sizes / 4).abs() < 1).all()


@pytest.mark.parametrize("sizes", [[60], [1] * 60, [1, 2, 2, 4, 5, 7, 7, 8, 10, 14]])
def test_draws_keep_no_trace_of_their_layouts(sizes):
    units = gaussian(60, 1).assign(site=np.repeat(np.arange(len(sizes)), sizes))
    found = optrial.partition(units, model="x1", arms=["a", "b", "c"], strata="site", draws=1500)
    assert np.linalg.eigvalsh(np.corrcoef(found._table_of_draws.T == 1))[-1] < 4  # it would be 30


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"arms": ["a"]}, "from 2 to"),
        ({"arms": ["a", "A"]}, "different names"),
        ({"arms": {"a": 2, "b": 1}, "treated": 4}, "not both"),
        ({"arms": ["a", "b", "c"], "treated": 4}, "`treated` goes only with two arms"),
        ({"arms": ["a", "b", "c"], "aim": "variation"}, "`aim: variation` goes only with two arms"),
        ({"arms": {"a": 1, "b": 2**0.5}}, "whole numbers"),
        ({"arms": {"a": 30, "b": 1}}, "each needs 2"),
        ({"arms": ["a", "b", "c"], "model": "kind"}, "'rare' of `kind` has only 2"),
        ({"arms": ["a", "b"], "assigned": "kind"}, "'rare' in rows 0, 1"),
        ({"where": "x1 > 99"}, "holds in no row"),
    ],
)
def test_refusals(settings, message):
    units = gaussian(20, 1).assign(kind=["rare"] * 2 + ["usual"] * 18)
    with pytest.raises(optrial.InputError, match=message):
        optrial.partition(units, **{"model": "x1"} | settings)


def test_a_rolling_trial_of_three_arms_moves_nobody_and_is_analysed(folder, no_plots):
    assign = {"units": "units.csv", "id": "household", "model": "age", "draws": 600}
    assign |= {"arms": ["usual", "none", "visit"], "keep_earlier": True, "time_limit": 1}
    before = pd.Series()
    for count in (30, 31, 60):
        households(count).to_csv("units.csv", index=False)
        table = pd.read_parquet(optrial.run({"assign": assign}).out / "assignment.parquet")
        assert table["arm"].tolist()[: len(before)] == before.tolist()
        before = table["arm"]
    ledger = pd.read_csv("spec.ledger/ledger.csv", keep_default_na=False)
    assert ledger["arm"].tolist() == before.tolist() and np.allclose(ledger["probability"], 1 / 3)
    y = table["age"] / 10 + table["arm"].map({"usual": 0, "none": 5, "visit": -5})
    table.assign(y=y)[["household", "arm", "y"]].to_csv("y.csv", index=False)
    variance = {"outcomes": "y.csv", "treatment": "arm", "outcome": "y", "control": "visit"}
    done = optrial.run({"assign": assign, "variance": variance})
    effects = pd.read_parquet(done.out / "effects.parquet").set_index("arm")
    assert effects["estimate"].to_dict() == pytest.approx({"usual": 5, "none": 10}, abs=0.3)
    with pytest.raises(optrial.InputError, match="ledger has units in the arms none"):
        optrial.run({"assign": assign | {"arms": ["usual", "letter", "visit"]}})


def test_three_arms_from_draws_cover():
    units = gaussian(90, 3)
    arms = {"usual": 1, "a": 1, "b": 1}
    found = optrial.partition(units, model="x1 + x2", arms=arms, draws=1500, time_limit=0.5)
    rehearsal = {"outcomes": ["2 * x1 + x2**2 + x3 + 1", "2 * x1 + x2**2 + x3"], "draws": 400}
    with warned():
        table = optrial.variance_bound(units, found, simulate=rehearsal).simulation
    assert table["arm"].tolist() == ["a", "b"] and (table["coverage"] > 0.92).all()
    assert (table["width"] < 1.2 * 3.92 * table["true_std_error"]).all()
