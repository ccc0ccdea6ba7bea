"""Blocks and split plots, against enumeration and the classical analyses."""

import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from support import cli, computed, warned, write_spec

import optrial

pytestmark = pytest.mark.usefixtures("no_plots")
TWO, THREE = [-1, 1], [-1, 0, 1]


def information(rows, blocks):
    """Of one block, or of each of a stack."""
    size = rows.shape[-2]
    shrink = 0 if blocks.get("fixed") else 1 / blocks["variance_ratio"]
    return rows.mT @ (np.eye(size) - 1 / (size + shrink)) @ rows


def random_problem(seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"w": np.repeat([-1.0, 0.5, 1.0], 2), "s": rng.normal(size=6).round(2)})
    hard, sizes = seed % 3 == 0, rng.choice([1, 2, 2, 3], 3).tolist()
    sizes[0] += sum(sizes) < 6
    fixed = not hard and seed % 4 == 1
    return {
        "candidates": table.assign(cost=rng.integers(1, 4, 6)),
        "model": "w + s" if fixed or sum(sizes) < 6 else "w * s",
        "runs": sum(sizes),
        "blocks": {"sizes": sizes}
        | ({"fixed": True} if fixed else {"variance_ratio": rng.choice([0.1, 1, 20])}),
        "hard_to_change": "w" if hard else None,
        "criterion": rng.choice(list("DAI")),
        "max_replicates": rng.choice([2, 9, 9]),
        "constraints": [{"sum": "cost", "max": 2 * sum(sizes)}] * (seed % 5 == 2),
        "fixed_runs": table.iloc[[2]].assign(cost=0, block=2)[["w", "s", "cost", "block"]]
        if seed % 7 == 3
        else None,
    }


def by_enumeration(problem):
    table, blocks = problem["candidates"], problem["blocks"]
    w, s = table["w"].to_numpy(), table["s"].to_numpy()
    rows = np.column_stack([w**0, w, s, w * s])[
        :, int("fixed" in blocks) : 3 + ("*" in problem["model"])
    ]
    total, counts, begun = (
        np.zeros((1, rows.shape[1], rows.shape[1])),
        np.zeros((1, 6)),
        problem["fixed_runs"] is not None,
    )
    for block, size in enumerate(blocks["sizes"], 1):
        ways = np.array(list(itertools.combinations_with_replacement(range(6), size)))
        ways = ways[np.ptp(w[ways], axis=1) == 0] if problem["hard_to_change"] else ways
        ways = ways[(ways == 2).any(axis=1)] if begun and block == 2 else ways
        total = (total[:, None] + information(rows[ways], blocks)).reshape(-1, *total.shape[1:])
        counts = (counts[:, None] + np.eye(6)[ways].sum(axis=1)).reshape(-1, 6)
    counts[:, 2] -= begun  # the fixed run cost nothing, so it is not that candidate
    allowed = (counts.max(axis=1) <= problem["max_replicates"]) & (
        np.linalg.eigvalsh(total)[:, 0] > 1e-9
    )
    if problem["constraints"]:
        allowed &= counts @ table["cost"] <= problem["constraints"][0]["max"]
    covariances = np.linalg.inv(total[allowed])
    if problem["criterion"] == "D":
        return np.linalg.slogdet(covariances)[1].min(initial=np.inf)
    weights = rows.T @ rows if problem["criterion"] == "I" else np.eye(rows.shape[1])
    return (covariances * weights).sum(axis=(1, 2)).min(initial=np.inf)


@pytest.mark.parametrize(
    "seed", [*range(10), *(pytest.param(s, marks=pytest.mark.long) for s in range(10, 600))]
)
def test_proofs_and_bounds_agree_with_enumeration(seed):
    problem = random_problem(seed)
    best = by_enumeration(problem)
    if best == np.inf:
        with pytest.raises((optrial.NoSolutionError, optrial.InputError)):
            optrial.optimal_design(**problem)
        return
    with warned(maybe=["With fixed blocks, criterion I"]):
        found = optrial.optimal_design(**problem)
        relaxed = optrial.optimal_design(**problem, method="exchange", time_limit=0.1)
    assert found.status == "optimal" and found.value == pytest.approx(best, rel=1e-6, abs=1e-6)
    assert relaxed.bound <= best + 1e-9 and best <= relaxed.value + 1e-9


def test_a_continuous_split_plot_is_no_worse_than_a_grid_and_its_bound_covers_that():
    settings = {
        "model": "quadratic(w, s)",
        "runs": 12,
        "blocks": {"count": 4},
        "hard_to_change": ["w"],
    }
    ranges = {name: {"min": -1, "max": 1} for name in "ws"}
    found = optrial.optimal_design(factors=ranges, time_limit=1, **settings)
    listed = optrial.optimal_design(factors=dict.fromkeys("ws", THREE), **settings)
    assert listed.status == "optimal" and found.bound < found.value <= listed.value + 1e-9
    assert found.table.groupby("block")["w"].nunique().eq(1).all() and found.efficiency > 0.85


def test_a_hard_component_of_a_mixture_stays_within_its_block():
    found = optrial.optimal_design(
        factors={name: {"min": 0.1, "max": 0.7} for name in "abc"},
        where="a + b + c == 1",
        model="0 + (a + b + c)**2",
        runs=12,
        blocks={"count": 4},
        hard_to_change="a",
        time_limit=1,
    )
    assert found.table.groupby("block")["a"].nunique().eq(1).all() and found.efficiency > 0.6
    assert np.allclose(found.table[list("abc")].sum(axis=1), 1, rtol=0, atol=1e-14)


SPLIT_PLOT = {
    "factors": {"w": TWO, "s": TWO, "t": TWO},
    "model": "(w + s + t)**2",
    "runs": 24,
    "blocks": {"count": 6, "variance_ratio": 2},
    "hard_to_change": ["w"],
}


def test_a_balanced_split_plot_has_the_classical_errors_and_its_sheet_goes_by_block(folder):
    path = write_spec("plots.yaml", {"design": SPLIT_PLOT})
    done = optrial.run(path)
    terms = pd.read_csv(done.out / "terms.csv", index_col="term")
    for term, variance, df in (("w", (1 + 4 * 2) / 24, 4), ("s", 1 / 24, 13), ("w:s", 1 / 24, 13)):
        power = scipy.stats.ncf.sf(scipy.stats.f.isf(0.05, 1, df), 1, df, 1 / variance)
        expected = [variance**0.5, df, power]
        assert terms.loc[term, ["std_error", "df", "power"]].tolist() == pytest.approx(expected)
    result, sheet = done.result["design"], pd.read_csv(done.out / "run_sheet.csv")
    assert (result["status"], result["pure_error_df"], result["lack_of_fit_df"]) == (
        "optimal",
        12,
        1,
    )
    assert sheet["block"].tolist() == sorted([*range(1, 7)] * 4)
    assert sheet.groupby("block")["w"].nunique().eq(1).all()
    assert (
        sheet.groupby("block")[["s", "t"]].apply(lambda own: own.to_numpy().tobytes()).nunique() > 1
    )
    assert "relaxation" in cli("verify", done.result["run"]).stdout
    assert not computed(optrial.run(path).result)


def test_a_part_of_the_run_sheet_can_be_completed(folder):
    sheet = pd.read_csv(optrial.run({"design": SPLIT_PLOT}).out / "run_sheet.csv")
    sheet.iloc[[0, 1, 2, 3, 9, 22]].to_csv("made.csv", index=False)
    done = optrial.run({"design": SPLIT_PLOT | {"fixed_runs": "made.csv"}})
    again = pd.read_csv(done.out / "run_sheet.csv")
    kept = ["block", "w", "s", "t"]
    assert (
        again[again["fixed"]][kept].to_numpy().tolist()
        == pd.read_csv("made.csv")[kept].to_numpy().tolist()
    )
    assert done.result["design"]["status"] == "optimal" and again["block"].is_monotonic_increasing
    with warned("fill the first blocks"):
        whole = optrial.optimal_design(**SPLIT_PLOT, fixed_runs=sheet.drop(columns="block"))
    assert whole.method == "evaluation" and whole.value == pytest.approx(
        done.result["design"]["value"]
    )


def test_fixed_blocks_of_treatments_give_the_fano_plane():
    found = optrial.optimal_design(
        factors={"variety": list("ABCDEFG")},
        model="variety",
        runs=21,
        blocks={"count": 7, "fixed": True},
    )
    assert found.status == "optimal"
    incidence = pd.crosstab(found.table["variety"], found.table["block"]).to_numpy()
    assert (
        incidence @ incidence.T == 1 + 2 * np.eye(7)
    ).all() and "Intercept" not in found.covariance


def test_many_factors_are_orthogonal_to_their_blocks():
    names = [f"x{k}" for k in range(25)]
    found = optrial.optimal_design(
        factors=dict.fromkeys(names, TWO),
        model=" + ".join(names),
        runs=48,
        blocks={"count": 4},
        hard_to_change=names[:2],
    )
    assert found.status == "optimal"
    assert np.diag(found.covariance) == pytest.approx([13 / 48] * 3 + [1 / 48] * 23)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            {
                "blocks": {"count": 2},
                "factors": dict.fromkeys("wst", THREE),
                "model": "quadratic(w, s)",
            },
            "Too few whole plots: 3",
        ),
        ({"blocks": {"count": 6, "fixed": True}}, "cannot be told apart from w"),
        ({"blocks": {"count": 20, "fixed": True}, "hard_to_change": None}, "at least 26"),
        ({"blocks": {"sizes": [4, 4]}}, "sum to 8"),
        ({"blocks": None}, "needs `blocks`"),
        ({"hard_to_change": ["v"]}, "no column `v`"),
        ({"criterion": "G"}, "cannot go with criterion G"),
        ({"method": "milp", "criterion": "A"}, "cannot go with `method: milp`"),
        (
            {"fixed_runs": pd.DataFrame({"w": TWO, "s": 1, "t": 1, "block": 2})},
            "varies within block 2",
        ),
        ({"fixed_runs": pd.DataFrame({"w": [1], "s": 1, "t": 1, "block": 0})}, "from 1 to 6"),
        (
            {"fixed_runs": pd.DataFrame({"w": [1], "s": 1, "t": 1, "block": 1, "count": 5})},
            "5 runs in block 1",
        ),
        ({"fixed_runs": pd.DataFrame({"w": [0], "s": 1, "t": 1, "block": 3})}, "block 3 was begun"),
    ],
)
def test_what_cannot_be_done_is_refused(change, words):
    with pytest.raises(optrial.InputError, match=words):
        optrial.optimal_design(**SPLIT_PLOT | change)


def test_criterion_i_in_fixed_blocks_asks_for_a_centre():
    given = {"factors": {"x": [150, 160, 170, 180, 190]}, "model": "quadratic(x)", "runs": 12}
    given |= {"criterion": "I", "blocks": {"count": 2, "fixed": True}}
    with warned("Set `coded: true` to make that the centre"):
        optrial.optimal_design(**given)
    assert optrial.optimal_design(coded=True, **given).counts.tolist() == [4, 0, 4, 0, 4]
