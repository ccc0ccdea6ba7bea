"""Priors and several responses, against enumeration and numerical integration."""

import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.stats
from support import cli, computed, warned

import optrial

pytestmark = pytest.mark.usefixtures("no_plots")
DECAY = {"mean": "a * exp(-k * t)", "runs": 4}


def random_problem(seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(7, 6)).round(2), columns=list("uvwxyz"))
    runs = int(rng.integers(2, 6))
    return {
        "candidates": table.assign(cost=rng.integers(1, 4, 7)),
        "mean": ["a * u + b * v + c * w", "a * x + b * y + c * z"],
        "parameters": {"a": 1, "b": 1, "c": 1},
        "runs": runs,
        "criterion": ["D", "A", "I", "G", "MV"][seed % 5],
        "max_replicates": int(rng.choice([1, 2, 5])),
        "constraints": [{"sum": "cost", "max": 2 * runs}] * (seed % 3 == 0),
    }


def by_enumeration(problem):
    table = problem["candidates"]
    rows, best = table[list("uvwxyz")].to_numpy().reshape(7, 2, 3), np.inf
    for way in map(list, itertools.combinations_with_replacement(range(7), problem["runs"])):
        dear = problem["constraints"] and table["cost"][way].sum() > 2 * len(way)
        own = rows[way].reshape(-1, 3)
        if dear or np.bincount(way).max() > problem["max_replicates"] or len(set(way)) < 2:
            continue
        covariance = np.linalg.inv(own.T @ own)
        each = np.einsum("nri,ij,nrj->n", rows, covariance, rows)
        values = {"D": np.linalg.slogdet(covariance)[1], "I": each.sum(), "G": each.max()}
        values |= {"A": np.trace(covariance), "MV": np.diag(covariance).max()}
        best = min(best, values[problem["criterion"]])
    return best


@pytest.mark.parametrize(
    "seeds", [range(30), pytest.param(range(30, 630), marks=pytest.mark.long)], ids=["some", "many"]
)
def test_several_responses_are_proven_as_enumeration_finds(seeds):
    for problem in map(random_problem, seeds):
        if (best := by_enumeration(problem)) == np.inf:
            with pytest.raises(optrial.NoSolutionError):
                optrial.optimal_design(**problem)
            continue
        design = optrial.optimal_design(**problem)
        assert design.status == "optimal" and design.value == pytest.approx(best, 1e-6, 1e-6)
        assert design.bound <= best + 1e-9


def prior_mean(times, prior, criterion):
    def at(k):
        rows = np.exp(-k * times)[:, None] * np.column_stack([times**0, -2 * times])
        covariance = np.linalg.inv(rows.T @ rows)
        return np.linalg.slogdet(covariance)[1] if criterion == "D" else np.trace(covariance)

    return scipy.integrate.quad(lambda k: at(k) * prior.pdf(k), *prior.support())[0]


@pytest.mark.parametrize("criterion", ["D", "A"])
@pytest.mark.parametrize(
    ("given", "prior"),
    [
        ({"min": 0.1, "max": 2}, scipy.stats.uniform(0.1, 1.9)),
        ({"mean": 1, "sd": 0.25}, scipy.stats.truncnorm(-3, 3, 1, 0.25)),
        ({"mean": 0.5, "sd": 0.5, "min": 0.25}, scipy.stats.truncnorm(-0.5, 3, 0.5, 0.5)),
    ],
)
def test_the_prior_mean_is_the_least_of_all_designs(given, prior, criterion):
    times = [0, 0.5, 1, 3]
    design = optrial.optimal_design(
        factors={"t": times}, parameters={"a": 2, "k": given}, criterion=criterion, **DECAY
    )
    ways = [way for way in itertools.combinations_with_replacement(times, 4) if len(set(way)) > 1]
    best = min(prior_mean(np.array(way), prior, criterion) for way in ways)
    assert design.value == pytest.approx(best, 1e-6) and design.gap <= 1e-6
    assert design.status == "feasible" and "nodes" in design.scope
    assert design.prior["fresh_value"] == pytest.approx(best, 1e-3)


def test_on_a_range_the_decay_is_sampled_at_one_over_the_mean_rate(folder):
    design = DECAY | {"factors": {"t": {"min": 0, "max": 10}}}
    spec = {"design": design | {"parameters": {"a": 2, "k": {"min": 0.6, "max": 1}}}}
    done = optrial.run(spec)
    assert pd.read_csv(done.out / "design.csv")["t"].tolist() == pytest.approx([0, 1.25], abs=0.01)
    assert 0.999 < done.result["design"]["efficiency"] <= 1
    across = pd.read_csv(done.out / "prior.csv")
    exact = 1.25 * across["k"] * np.exp(1 - 1.25 * across["k"])
    assert across["efficiency"].tolist() == pytest.approx(exact.tolist(), abs=0.01)
    assert "Verified." in cli("verify").stdout and not computed(optrial.run(spec).result)


def test_many_uncertain_coefficients_get_sobol_nodes():
    names, span = ["x", "y", "z"], {"min": -1, "max": 2}
    design = optrial.optimal_design(
        factors=dict.fromkeys(names, (-1, 0, 1)),
        model="x + y + z",
        family="binomial",
        parameters=[span] * 4,
        runs=6,
        time_limit=1,
    )
    runs = design.table.loc[design.table.index.repeat(design.table["count"])]
    rows = np.column_stack([np.ones(6), runs[names]])
    chances = scipy.special.expit(np.random.default_rng(0).uniform(-1, 2, (50_000, 4)) @ rows.T)
    informations = np.einsum("sr,ri,rj->sij", chances * (1 - chances), rows, rows)
    assert design.value == pytest.approx(-np.linalg.slogdet(informations)[1].mean(), abs=0.02)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"parameters": {"a": 2, "k": {"min": 2, "max": 1}}}, "below its `max`"),
        ({"parameters": {"a": 2, "k": {"mean": 2}}}, "sd"),
        ({"criterion": "G"}, "a prior cannot go with criterion G"),
        ({"blocks": {"count": 2}}, "a prior cannot go with `blocks`"),
        ({"parameters": {"a": {"min": -1, "max": 1}, "k": 1}}, "cannot estimate k at a = 0"),
        ({"runs": 1}, "number of runs"),
        ({"mean": "a * exp(-sqrt(k - 1) * t)"}, "prior"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(changes, cause):
    given = DECAY | {
        "factors": {"t": [0, 1, 2]},
        "parameters": {"a": 2, "k": {"min": 0.5, "max": 2}},
    }
    with pytest.raises(optrial.InputError, match=cause):
        optrial.optimal_design(**given | changes)


def test_a_prior_mean_that_the_nodes_miss_is_a_warning():
    parameters = {"a": {"min": -1, "max": 3}, "k": 1}
    with warned("on fresh ones"):
        optrial.optimal_design(
            factors={"t": [0, 1, 2]}, parameters=parameters, criterion="A", **DECAY
        )
