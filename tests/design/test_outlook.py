"""Giving up a proof that is out of reach, by the work done."""

import math
import time

import numpy as np
import pytest
from support import computed, gaussian, quick_share, write_spec

import optrial
from optrial.design.core.engines.tree_size import nodes_left
from optrial.runtime import outlook
from optrial.runtime.monitor import Monitor
from optrial.runtime.outlook import Outlook, duration

HOPELESS = {
    "factors": {name: [-1, 0, 1] for name in "abcde"},
    "model": "quadratic(a, b, c, d, e)",
    "runs": 26,
}


@pytest.fixture(autouse=True)
def brief_exchanges(monkeypatch):
    engine = "optrial.design.core.engines.candidates"
    monkeypatch.setattr(f"{engine}.solve._LAST_EXCHANGE", 0.05)
    monkeypatch.setattr(f"{engine}.tree.branch_and_bound._FIRST_EXCHANGE", 0.05)
    monkeypatch.setattr(outlook, "_FIRST_LOOK", 0.05)


@pytest.mark.parametrize("size", [6, 24, 40])
def test_the_estimate_is_near_the_size_of_a_lopsided_tree(size):
    def children(nodes):
        return [[node - 1, node - 2] if node > 1 else [] for node in nodes]

    counts = [1, 1]
    for _ in range(size):
        counts.append(1 + counts[-1] + counts[-2])
    estimate = nodes_left([size], children, lambda node: -node, 200, math.inf, Monitor())
    assert estimate == pytest.approx(counts[size], rel=0.5 if size > 6 else 0)


def test_a_proof_within_reach_is_announced_once_and_one_beyond_it_is_given_up():
    said = []
    frugal = Outlook(60, said.append)
    assert not Outlook().is_due_after(1e9) and frugal.is_due_after(1)
    assert not frugal.gives_up(1) and not said
    assert not frugal.gives_up(50) and not frugal.gives_up(40) and len(said) == 1
    assert frugal.needed is None and not frugal.is_due_after(1)
    assert frugal.gives_up(238) and duration(frugal.needed) == "about 4 minutes"
    assert [duration(s) for s in (30, 7000, 1e9)] == [
        "about 30 seconds",
        "about 2 hours",
        "more than a day",
    ]


def test_a_hopeless_proof_is_given_up_whatever_the_clock_shows(monkeypatch):
    first = optrial.optimal_design(**HOPELESS)
    assert (first.status, first.stopped) == ("feasible", "search complete")
    assert first.proof_seconds > 3600 and "A proof would take" in repr(first)
    # As on a machine that is twice as busy.
    slower = property(lambda self: 2 * (time.perf_counter() - self._started[0]))
    monkeypatch.setattr(Monitor, "seconds", slower)
    second = optrial.optimal_design(**HOPELESS)
    assert np.array_equal(first.counts, second.counts)
    assert (first.bound, first.proof_seconds) == (second.bound, second.proof_seconds)
    given = optrial.optimal_design(**HOPELESS, time_limit=1)
    assert given.stopped == "time limit" and given.proof_seconds is None


def test_a_proof_that_needs_an_estimate_is_still_finished_and_replayed(monkeypatch):
    estimates = []
    gives_up = Outlook.gives_up
    monkeypatch.setattr(Outlook, "gives_up", lambda *a: estimates.append(a) or gives_up(*a))
    found = optrial.optimal_design(gaussian(120, 12).to_numpy(), 18, max_replicates=1)
    assert estimates and (found.status, found.proof) == ("optimal", "replayed")


OTHER_TREES = [
    {"model": "quadratic(a, b, c)", "runs": 24, "blocks": {"count": 6}},
    {"model": "quadratic(a, b, c)", "runs": 24, "blocks": {"count": 8}, "hard_to_change": ["a"]},
    {
        "factors": {name: [-1, 0, 1] for name in "abcd"},
        "model": "quadratic(a, b, c, d)",
        "runs": 22,
        "family": "binomial",
        "parameters": [{"min": -1, "max": 1}, 0.1, *[0] * 13],
    },
]


@pytest.mark.parametrize("settings", quick_share(OTHER_TREES, 1))
def test_the_other_trees_give_up_too(settings, monkeypatch):
    verdicts = []
    gives_up = Outlook.gives_up
    monkeypatch.setattr(
        Outlook, "gives_up", lambda *a: verdicts.append(gives_up(*a)) or verdicts[-1]
    )
    found = optrial.optimal_design(**{"factors": {name: [-1, 0, 1] for name in "abc"}} | settings)
    assert found.stopped == "search complete" and verdicts[-1]
    if "parameters" in settings:  # no search under a prior ends in a proof, so none is offered
        assert found.proof_seconds is None
    else:
        assert found.proof_seconds > 60


def test_a_time_limit_resumes_a_proof_that_was_given_up_but_not_one_that_is_done(folder, no_plots):
    spec = write_spec("hard.yaml", {"design": HOPELESS})
    assert optrial.run(spec).result["design"]["proof_seconds"]
    assert "design.solve" in computed(optrial.run(spec, changes={"design.time_limit": 0.5}).result)
    spec = write_spec("easy.yaml", {"design": HOPELESS | {"model": "a + b", "runs": 5}})
    assert optrial.run(spec).result["design"]["status"] == "optimal"
    assert not computed(optrial.run(spec, changes={"design.time_limit": 600}).result)
