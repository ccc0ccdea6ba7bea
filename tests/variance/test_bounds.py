"""OPT-VB and Test-Admissibility against CVXPY and closed forms."""

from dataclasses import replace

import cvxpy
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import optrial
from optrial.errors import CheckError
from optrial.runtime.monitor import Monitor
from optrial.variance.check.recheck import recheck_bound
from optrial.variance.core.bounds.dense import optimize
from optrial.variance.core.bounds.dense.admissibility import decide_admissibility
from optrial.variance.core.bounds.dense.classical import aronow_samii
from optrial.variance.core.bounds.dense.precision import design_dependence
from optrial.variance.core.bounds.dense.solve import find_bound
from optrial.variance.core.bounds.objective import Norm, Objective
from optrial.variance.core.experiment import Moments

VOTERS = np.outer([1.0, -1, 1, -1], [1, -1, 1, -1])
VOTERS_HIDDEN = (np.eye(4) + np.eye(4)[::-1]) == 0


def random_moments(seed, size=8, share=0.3):
    rng = np.random.default_rng(seed)
    half = rng.normal(size=(size, rng.integers(2, size + 1)))
    hidden = np.triu(rng.random((size, size)) < share, 1)
    assume(hidden.any())
    return Moments(
        half @ half.T, 1.0 - (hidden | hidden.T), np.arange(size // 2), np.ones((2, size // 2)), ""
    )


def solved(moments, objective, solver="auto"):
    return find_bound(
        moments, list(map(str, moments.kept)), "optimized", objective, solver, Monitor()
    )


def reference(moments, cost):
    bound = cvxpy.Variable(moments.joint.shape, symmetric=True)
    rules = [bound >> moments.covariance, cvxpy.multiply(moments.unobservable * 1.0, bound) == 0]
    return cvxpy.Problem(cvxpy.Minimize(cost(bound, bound - moments.covariance)), rules).solve(
        "CLARABEL"
    )


F = np.random.default_rng(0).normal(size=(8, 2))
W, NONE = F @ F.T + np.eye(8), F[:, :0]
OBJECTIVES = {
    "frobenius": (Objective(NONE, frobenius=1), lambda b, s: cvxpy.sum_squares(b)),
    "trace": (Objective(NONE, trace=1), lambda b, s: cvxpy.trace(b)),
    "target": (Objective(F, 1), lambda b, s: cvxpy.trace(W @ s)),
    "composite": (
        Objective(F, 1, frobenius=0.05),
        lambda b, s: cvxpy.trace(W @ s) + 0.05 * cvxpy.sum_squares(b),
    ),
    "schatten 2": (
        Objective(F, 1, norms=(Norm(2, 3),)),
        lambda b, s: cvxpy.trace(W @ s) + 3 * cvxpy.norm(b, "fro"),
    ),
    "operator": (
        Objective(NONE, trace=0.1, norms=(Norm(np.inf, 1),)),
        lambda b, s: cvxpy.lambda_max(b) + 0.1 * cvxpy.trace(b),
    ),
    "entrywise": (
        Objective(NONE, trace=1, norms=(Norm(np.inf, 1, True),)),
        lambda b, s: cvxpy.sum(cvxpy.square(cvxpy.max(cvxpy.abs(b), axis=1))) + cvxpy.trace(b),
    ),
}


@pytest.mark.parametrize("name", OBJECTIVES)
@settings(max_examples=12)
@given(st.integers(0, 10**6))
def test_each_objective_equals_cvxpys_and_its_lower_bound_never_crosses_it(name, seed):
    moments, (objective, cost) = random_moments(seed), OBJECTIVES[name]
    (bound, claim), best = solved(moments, objective), reference(moments, cost)
    assert claim.status == "optimal" and claim.value == pytest.approx(best, rel=1e-4)
    assert claim.lower_limit <= best * (1 + 1e-6)
    verdict = decide_admissibility(
        moments.covariance, bound, moments.unobservable, claim.multipliers, Monitor()
    )
    assert verdict.admissible or name == "entrywise"
    recheck_bound(moments, bound, claim, verdict)


@pytest.mark.parametrize("norm", [Norm(1.5, 1), Norm(3, 1), Norm(8, 1)])
def test_schatten_norms_by_two_routes(norm):
    rng = np.random.default_rng(4)
    half, hidden = rng.normal(size=(6, 4)), np.eye(6, k=3) + np.eye(6, k=1)
    moments = Moments(half @ half.T, 1 - hidden - hidden.T, np.arange(3), np.ones((2, 3)), "")
    own, general = (
        solved(moments, Objective(NONE[:6], norms=(norm,)), solver)[1]
        for solver in ("auto", "clarabel")
    )
    assert own.status == general.status == "optimal" and own.value == pytest.approx(
        general.value, rel=1e-5
    )


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_proximal_steps_stand_in_for_the_interior_point_method(seed):
    moments, (objective, cost) = random_moments(seed), OBJECTIVES["target"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(optimize, "_MOST_SCHUR", 0)
        claim = solved(moments, objective)[1]
    assert claim.status == "optimal" and claim.value == pytest.approx(
        reference(moments, cost), rel=1e-4
    )


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_a_bound_solved_in_groups_is_valid_admissible_and_honest_about_its_gap(seed):
    moments, (objective, cost) = random_moments(seed, share=0.12), OBJECTIVES["composite"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(optimize, "MOST_SOLVED_WHOLE", 2)
        patch.setattr(optimize, "_GROUP", 2)
        bound, claim = solved(moments, objective)
    assert claim.lower_limit - 1e-6 <= reference(moments, cost) <= claim.value + 1e-6
    verdict = decide_admissibility(
        moments.covariance, bound, moments.unobservable, claim.multipliers, Monitor()
    )
    assert verdict.admissible and "lower bound" in recheck_bound(moments, bound, claim, verdict)


@settings(max_examples=30)
@given(st.integers(0, 10**6))
def test_the_verdict_on_aronow_samii_agrees_with_the_papers_program(seed):
    moments = random_moments(seed)
    covariance, hidden = moments.covariance, moments.unobservable
    bound = aronow_samii(covariance, hidden)
    spectrum, axes = np.linalg.eigh(bound - covariance)
    lift = axes[:, spectrum > 1e-10] * np.sqrt(spectrum[spectrum > 1e-10])
    inner = cvxpy.Variable((lift.shape[1],) * 2, PSD=True)
    cut = lift @ inner @ lift.T
    rules = [inner << np.eye(lift.shape[1]), cvxpy.multiply(np.triu(hidden) * 1.0, cut) == 0]
    removable = (
        cvxpy.Problem(cvxpy.Maximize(cvxpy.trace(cut)), rules).solve("SCS", eps=1e-8)
        / spectrum.sum()
    )
    found = optrial.check_admissibility(bound, covariance, hidden)
    assert found.admissible == (removable < 1e-3)
    if not found.admissible:
        assert 0.5 * removable < found.removable_slack < removable + 1e-3
        assert not found.dominating[hidden].any()
        assert (
            min(
                np.linalg.eigvalsh(
                    [bound - found.dominating, found.dominating - covariance]
                ).ravel()
            )
            > -1e-8
        )


def test_the_papers_two_voters():
    tight = 2 * (np.eye(4) - np.eye(4)[::-1])
    assert optrial.check_admissibility(tight, VOTERS, VOTERS_HIDDEN).admissible is True
    loose = optrial.check_admissibility(aronow_samii(VOTERS, VOTERS_HIDDEN), VOTERS, VOTERS_HIDDEN)
    assert loose.admissible is False and loose.dominating == pytest.approx(tight, abs=1e-8)


def test_an_invalid_bound_is_refused_with_its_pair_or_direction():
    with pytest.raises(optrial.InputError, match="index 0 and index 1"):
        optrial.check_admissibility(VOTERS, VOTERS, VOTERS_HIDDEN)
    with pytest.raises(optrial.InputError, match="direction"):
        optrial.check_admissibility(np.eye(4), VOTERS, VOTERS_HIDDEN)


def test_weighted_aronow_samii_minimises_a_diagonal_target():
    design, weights = {"kind": "bernoulli", "probability": 0.3}, np.array([1.0, 2, 3, 4, 4, 4])
    weighted = optrial.variance_bound(
        3, design, estimator="horvitz_thompson", bound="aronow_samii", bound_weights=["id + 1", "4"]
    )
    aimed = optrial.variance_bound(
        3, design, estimator="horvitz_thompson", target=np.diag(weights), objective={"target": 1}
    )
    assert weighted.admissible and weighted.matrix == pytest.approx(aimed.matrix, abs=1e-3)


def test_the_operator_norm_is_regularised_and_stays_admissible():
    with pytest.warns(UserWarning, match="frobenius"):
        found = optrial.variance_bound(6, {"treated": 2}, objective={"operator": 1})
    assert found.admissible and found.status == "optimal"


def test_the_papers_value_of_the_dependence_norm():
    found = optrial.variance_bound(
        5,
        {"kind": "bernoulli", "probability": 0.5},
        estimator="horvitz_thompson",
        bound="aronow_samii",
    )
    plan = found._plans[0]
    assert design_dependence(
        plan.experiment, plan.bound.moments, found.matrix, np.random.default_rng(0)
    ) == (
        pytest.approx(2),
        True,
    )


def test_the_recheck_catches_an_invalid_bound_a_wrong_floor_and_a_wrong_verdict():
    moments = Moments(VOTERS, 1.0 - VOTERS_HIDDEN, np.arange(2), np.ones((2, 2)), "")
    bound, claim = solved(moments, Objective(NONE[:4], frobenius=1))
    verdict = decide_admissibility(VOTERS, bound, VOTERS_HIDDEN, claim.multipliers, Monitor())
    loose = bound + np.eye(4)
    for wrong in (
        (bound - 1e-6 * np.eye(4), claim),
        (bound, replace(claim, lower_limit=claim.lower_limit + 1)),
        (loose, replace(claim, value=float((loose**2).sum()))),
    ):
        with pytest.raises(CheckError):
            recheck_bound(moments, *wrong, verdict)
