"""`verify` holds a run to what it claimed: no more, and no less."""

from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import optrial
from optrial import limits
from optrial.audit.verify import verify_run
from optrial.design.core.engines.candidates import solve
from optrial.design.core.engines.candidates.tree.branch_and_bound import branch_and_bound
from optrial.design.core.proof import PRUNED
from optrial.design.steps.describe import figures as describe
from optrial.design.steps.solve import replaying
from optrial.store.runs import find_run
from optrial.store.store import Store

pytestmark = pytest.mark.usefixtures("folder", "no_plots")
SURFACE = {
    "factors": {name: [-1, -0.5, 0, 0.5, 1] for name in "xy"},
    "model": "quadratic(x, y)",
    "runs": 8,
    "criterion": "G",
}
IMPOSSIBLE = SURFACE | {"limits": [{"criterion": "A", "max": 2.3}]}


def verified(**claims):
    """What `verify` says of the latest run, with these figures put into its record."""
    store = Store.open(Path(".optrial"))
    run = find_run(store, "latest")
    run.result.get("design", {}).update(claims)
    return "\n".join(verify_run(store, run))


@contextmanager
def patched(*change):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(*change)
        yield


def hasty_search(*arguments, **options):
    search = branch_and_bound(*arguments, **options)
    steps = np.full_like(search.proof.step, PRUNED)
    return replace(search, proof=replace(search.proof, step=steps))


@pytest.mark.parametrize(
    "fault",
    [
        (solve, "branch_and_bound", hasty_search),
        (replaying, "_fault", lambda *_: "another machine rounded differently"),
    ],
    ids=["a false proof", "a true proof that was rejected"],
)
def test_a_run_that_rejected_its_proof_is_sound(fault):
    with patched(*fault):
        result = optrial.run({"design": SURFACE}).result["design"]
    assert result["status"] == "feasible" and result["gap"] > 0.01
    assert "claims nothing from it" in verified()
    for claim in ({"status": "optimal"}, {"bound": result["value"]}, {"scope": None}):
        with pytest.raises(optrial.CheckError):
            verified(**claim)


def test_a_false_proof_that_was_too_large_for_the_run_is_found(monkeypatch):
    monkeypatch.setattr(limits, "REPLAYED_NODES", 1)
    with patched(solve, "branch_and_bound", hasty_search):
        assert optrial.run({"design": SURFACE}).result["design"]["status"] == "optimal"
        with pytest.raises(optrial.CheckError, match="not pruned"):
            verified()
        with pytest.raises(optrial.CheckError, match=r"design\.test gives"):
            verified(status="feasible")
        with pytest.raises(optrial.InfeasibleError):
            optrial.run({"design": IMPOSSIBLE})
        with pytest.raises(optrial.CheckError, match="not pruned"):
            verified()


def test_a_run_that_rejected_its_proof_of_infeasibility_claims_nothing():
    hasty = patched(solve, "branch_and_bound", hasty_search)
    with hasty, pytest.raises(optrial.NoSolutionError, match="one may exist"):
        optrial.run({"design": IMPOSSIBLE})
    with pytest.raises(optrial.InputError, match="nothing to verify"):
        verified()


def efficiencies_times(factor):
    table = describe.criteria_table

    def scaled(*arguments, **options):
        own = table(*arguments, **options)
        return own.assign(efficiency=own["efficiency"] * factor)

    return patched(describe, "criteria_table", scaled)


LINE = {"model": "quadratic(x)", "runs": 4, "criterion": "A"}
SPACES = {
    "list": LINE | {"factors": {"x": [-1, -0.5, 0, 0.5, 1]}},
    "contrast": LINE | {"factors": {"x": [-1, 0, 1]}, "criterion": "c", "contrasts": [0, 1, 1]},
    "region": LINE | {"factors": {"x": {"min": -1, "max": 1}}},
    "blocks": {"factors": {"x": list("abc")}, "model": "x", "runs": 6, "blocks": {"count": 3}},
}


@pytest.mark.parametrize("space", SPACES)
def test_a_weaker_limit_on_an_efficiency_does_not_refute_the_stored_one(space):
    optrial.run({"design": SPACES[space]})
    for weaker in (0.9, np.nan):
        with efficiencies_times(weaker):
            assert "criteria table" in verified()


@pytest.mark.parametrize("space", SPACES)
def test_a_design_in_hand_refutes_an_efficiency_that_is_too_high(space):
    with efficiencies_times(1.005):
        optrial.run({"design": SPACES[space]})
    with pytest.raises(optrial.CheckError, match="criteria"):
        verified()


def test_an_efficiency_below_one_is_refuted_by_the_divisible_optimum():
    """With five runs at three points, D-efficiency is (27 · 4 / 125)^(1/3) = 95.2%."""
    design = SPACES["list"] | {"runs": 5, "criterion": "D"}
    with efficiencies_times(np.array([0.96 / (108 / 125) ** (1 / 3), 1, 1, 1, 1])):
        optrial.run({"design": design})
    with pytest.raises(optrial.CheckError, match="criteria"):
        verified()
