"""The replay accepts the search's proofs, and rejects each kind of false one."""

import itertools
import os
import pickle
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import cli, command, copy_package, warned, write_spec

import optrial
from optrial import limits
from optrial.design.check.replay.tree import replay
from optrial.design.core.criterion import Criterion
from optrial.design.core.engines.candidates import solve
from optrial.design.core.engines.candidates.tree.branch_and_bound import branch_and_bound
from optrial.design.core.problem import DesignProblem, Inequality
from optrial.design.core.proof import BY_COUNT, BY_GROUP, LISTED, PRUNED, SIBLING, Lists
from optrial.errors import CheckError
from optrial.runtime.monitor import Monitor

pytestmark = pytest.mark.usefixtures("no_plots")
GRID = np.array(list(itertools.product(np.linspace(-1, 1, 5), repeat=2)))
ROWS = np.column_stack([np.ones(25), GRID, GRID**2, GRID.prod(axis=1)])
SURFACE = {"factors": {name: [-1, -0.5, 0, 0.5, 1] for name in "xy"}, "model": "quadratic(x, y)"}
SURFACE |= {"runs": 8, "criterion": "G"}


def searched(criterion="G", **changes):
    problem = DesignProblem(ROWS, 8, Criterion.named(criterion, ROWS), np.full(25, 8), ROWS[:0])
    problem = replace(problem, **changes)
    best = branch_and_bound(problem, None, np.random.default_rng(0), Monitor()).counts
    search = branch_and_bound(problem, best, np.random.default_rng(0), Monitor(), recorded=True)
    replay(problem, search.proof, search.bound)
    return problem, search.proof, search.bound


def rejects(problem, proof, bound):
    try:
        replay(problem, proof, bound)
    except CheckError as error:
        return str(error)


def changed(proof, name, row, value):
    (column := getattr(proof, name).copy())[row] = value
    return replace(proof, **{name: column})


def test_a_dropped_leaf():
    problem, proof, bound = searched()
    leaves = np.setdiff1d(np.flatnonzero(proof.child != SIBLING), proof.parent)
    # Under a parent that has no children, nobody looks for it.
    faults = [rejects(problem, changed(proof, "parent", k, leaves[0]), bound) for k in leaves[1:]]
    assert len(faults) > 20 and all("no leaf for some designs" in fault for fault in faults)


def test_a_dropped_sibling():
    line = np.vander(np.linspace(-1, 1, 41), 5)
    settings = {"regressors": line, "criterion": Criterion.named("G", line), "fixed": line[:0]}
    problem = DesignProblem(runs=8, upper=np.full(41, 8), **settings)
    search = branch_and_bound(problem, None, np.random.default_rng(0), Monitor(), recorded=True)
    proof, siblings = search.proof, np.flatnonzero(search.proof.child == SIBLING)
    assert not rejects(problem, proof, search.bound)
    assert "no leaf" in rejects(problem, changed(proof, "parent", siblings, 0), search.bound)


@pytest.mark.parametrize("step", [PRUNED, LISTED])
def test_a_branching_that_is_passed_off_as_a_leaf(step):
    problem, proof, bound = searched()
    for row in np.flatnonzero(np.isin(proof.step, [BY_COUNT, BY_GROUP]))[:20]:
        assert "leaf" in rejects(problem, changed(proof, "step", row, step), bound)


def test_limits_that_are_too_narrow():
    problem, proof, bound = searched()
    (items := proof.changes.items.copy())[:, 2] = 0
    forged = replace(proof, changes=Lists(items, proof.changes.starts))
    assert "narrows a node too far" in rejects(problem, forged, bound)


def test_a_change_that_empties_a_node_at_a_barred_candidate():
    problem, proof, bound = searched(upper=np.where(np.arange(25) == 12, 0, 8))
    emptying = Lists(np.array([[12, 1, 0]]), np.minimum(np.arange(len(proof) + 1), 1))
    assert "barred candidate" in rejects(problem, replace(proof, changes=emptying), bound + 5)


def test_a_plane_that_underflows():
    problem, proof, bound = searched("D")
    plane = np.append(0.2 * np.eye(6)[np.tril_indices(6)], 5e-324)
    assert rejects(
        problem, changed(changed(proof, "plane", 0, plane), "step", 0, PRUNED), bound + 1
    )


def test_a_false_symmetry():
    problem, proof, bound = searched()
    (swapped := proof.permutations.copy())[:, [0, 1]] = proof.permutations[:, [1, 0]]
    assert "false symmetry" in rejects(problem, replace(proof, permutations=swapped), bound)
    others = replace(proof, permutations=np.roll(proof.permutations, 1, axis=0))
    assert "symmetry" in rejects(problem, others, bound)  # true ones, but not of their nodes
    for lopsided in (
        {"fixed": 1e-3 * ROWS[[1]]},
        {"upper": np.where(np.arange(25) == 1, 7, 8)},
        {"on_covariance": (Inequality("", np.diag([0, 1.0, 0, 2, 0, 0]) + np.eye(6)[1], 1e3),)},
        {"criterion": Criterion.worst("G", ROWS * np.linspace(1, 1.001, 25)[:, None])},
    ):
        assert "false symmetry" in rejects(replace(problem, **lopsided), proof, bound)
    budgeted = replace(problem, on_counts=(Inequality("", np.arange(25.0), 100.0),))
    priced = replace(proof, plane=np.pad(proof.plane, [(0, 0), (0, 1)]))
    assert "false symmetry" in rejects(budgeted, priced, bound)


@pytest.mark.parametrize("criterion", ["D", "A", "I", "G", "MV"])
def test_an_inflated_bound(criterion):
    problem, proof, bound = searched(criterion)
    assert all(
        rejects(problem, proof, own) for own in (bound + 3e-6 * max(bound, 1), bound + 1, np.inf)
    )


FAULTY = """
import pickle, sys
import numpy as np
from optrial.design.core.engines.candidates.tree.branch_and_bound import branch_and_bound
from optrial.runtime.monitor import Monitor

found = [
    branch_and_bound(problem, None, np.random.default_rng(0), Monitor(), recorded=True)
    for problem in pickle.load(sys.stdin.buffer)
]
pickle.dump(found, sys.stdout.buffer)
"""
AS_IN_THE_FIRST_RELEASE = {
    "_ROUNDING = 2.0**-51": "_ROUNDING = 0.0",
    "(proven - on_limits * (1.0 + relative)) / on_criterion": "1.0 + (proven - 1.0) / on_criterion",
    "bound = -math.inf  #": "pass  #",
    "bound = cutoff + (ratio - 1.0) * size if flat.starts[1] == 0 else cutoff * ratio": (
        "bound = max(bound, cutoff * ratio)"
    ),
}


def uncorrelated_slopes(seed):
    rows = np.column_stack([np.ones(20), np.random.default_rng(seed).integers(60, size=(20, 2))])
    form = np.outer([0, 1, 0], [0, 0, 0.5])
    rules = tuple(Inequality("", sign * (form + form.T), 0.0) for sign in (1, -1))
    return DesignProblem(rows, 6, Criterion.named("G", rows), np.full(20, 1), rows[:0], (), rules)


@pytest.mark.long  # it compiles the changed search afresh
def test_the_search_that_let_an_enormous_cutoff_magnify_its_rounding(tmp_path):
    """With seed 15 it calls 2.25 optimal, where the optimum is 0.98."""
    kernels = list((copy_package(tmp_path) / "design/core/engines/candidates/tree").glob("kernel*"))
    for mended, faulty in AS_IN_THE_FIRST_RELEASE.items():
        (kernel,) = (kernel for kernel in kernels if mended in kernel.read_text())
        kernel.write_text(kernel.read_text().replace(mended, faulty))
    problems = list(map(uncorrelated_slopes, range(10, 25)))
    command, given = [sys.executable, "-P", "-c", FAULTY], pickle.dumps(problems)
    said = subprocess.check_output(command, input=given, env=os.environ | {"PYTHONPATH": tmp_path})
    wrong = 0
    for problem, search in zip(problems, pickle.loads(said), strict=True):
        sound = branch_and_bound(problem, None, np.random.default_rng(0), Monitor(), recorded=True)
        assert not rejects(problem, sound.proof, sound.bound)
        if search.bound > sound.bound + 1e-5:
            wrong += 1
            assert rejects(problem, search.proof, search.bound)
    assert wrong


def test_a_run_whose_proof_fails_claims_no_optimum(monkeypatch):
    def hasty(problem, counts, *arguments, **options):
        search = branch_and_bound(problem, counts, *arguments, **options)
        return replace(search, proof=changed(search.proof, "step", 0, PRUNED))

    monkeypatch.setattr(solve, "branch_and_bound", hasty)
    with warned("did not survive its replay"):
        found = optrial.optimal_design(**SURFACE)
    assert (found.status, found.proof) == ("feasible", None) and found.gap > 0.01
    with pytest.raises(optrial.NoSolutionError, match="one may exist"):
        optrial.optimal_design(**SURFACE, limits=[{"criterion": "A", "max": 2.3}])


def test_the_result_says_what_was_replayed_and_verify_replays_the_rest(folder, monkeypatch):
    done = optrial.run({"design": SURFACE})
    solved = next(s["path"] for s in done.result["stages"] if s["name"] == "design.solve")
    assert done.result["design"]["proof"] == "replayed"
    nodes = len(pd.read_parquet(Path(solved, "proof.parquet")))
    monkeypatch.setattr(limits, "REPLAYED_NODES", nodes - 1)
    assert optrial.optimal_design(**SURFACE).proof == "not replayed"
    assert f"replayed its proof of {nodes:,} nodes" in cli("verify").stdout
    line = {"factors": {"x": [-1, 0, 1]}, "model": "quadratic(x)", "runs": 5, "criterion": "A"}
    assert optrial.optimal_design(**line, method="milp").proof == "not replayed"
    assert optrial.optimal_design(**line, method="exchange").proof is None


@pytest.mark.parametrize(
    "rules",
    [
        {"limits": [{"criterion": "A", "max": 2.3}]},
        {"constraints": [{"where": "x == 0", "min": 5}, {"where": "x == 1", "min": 5}]},
        {"constraints": [{"where": "abs(x) < 1", "max": 0}], "criterion": "A"},
    ],
)
def test_infeasibility_has_a_proof_too(folder, rules):
    design = SURFACE | rules
    write_spec("s.yaml", {"design": design})
    assert "The proof was replayed" in command("run", "s.yaml", status=3).stderr
    assert "replayed its proof" in command("verify").stdout


def test_the_replay_imports_no_solver():
    script = "import sys, optrial.design.check.replay.tree; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not [name for name in loaded if "numba" in name or "kernel_" in name or ".exact" in name]
