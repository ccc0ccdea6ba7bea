"""Each recheck of `variance` rejects a result that was spoilt."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import optrial
from optrial.runtime.monitor import Monitor
from optrial.variance.check.recheck import recheck_admissibility, recheck_bound, recheck_estimate
from optrial.variance.core.bounds.dense.admissibility import decide_admissibility
from optrial.variance.core.bounds.dense.solve import find_bound
from optrial.variance.core.bounds.objective import Objective
from optrial.variance.estimators import ESTIMATORS
from optrial.variance.steps import effect_rows

UNITS = pd.DataFrame({"pair": np.arange(20) // 2, "x": np.random.default_rng(0).normal(size=20)})
PAIRS = {"blocks": "pair", "treated": 1}
Z, Y = np.arange(20) % 2 == 1, np.random.default_rng(1).normal(size=20)


def solved(kind):
    plan = optrial.variance_bound(UNITS, PAIRS)._plans[0]
    moments, objective = plan.bound.moments, Objective(np.zeros((40, 0)), frobenius=1.0)
    bound, claim = find_bound(moments, plan.experiment.ids, kind, objective, "auto", Monitor())
    hidden = moments.unobservable
    verdict = decide_admissibility(moments.covariance, bound, hidden, claim.multipliers, Monitor())
    assert recheck_bound(moments, bound, claim, verdict)
    return moments, bound, claim, verdict


def test_an_invalid_bound_a_wrong_objective_and_an_inflated_floor():
    moments, bound, claim, verdict = solved("optimized")
    for matrix, wrong, words in (
        (bound - 1e-6 * np.eye(40), claim, "below the true variance"),
        (bound + 1e-9 * moments.unobservable, claim, "never observed together"),
        (bound, replace(claim, value=claim.value * 0.999), "objective is really"),
        (bound, replace(claim, lower_limit=claim.value * 1.001), "lower bound is really"),
    ):
        with pytest.raises(optrial.CheckError, match=words):
            recheck_bound(moments, matrix, wrong, verdict)


def test_a_false_certificate_and_a_false_dominating_bound():
    moments, bound, _, verdict = solved("aronow_samii")
    for wrong, words in (
        (replace(verdict, admissible=True), "is removable"),
        (replace(verdict, dominating=verdict.dominating / 2), "not valid"),
        (replace(verdict, dominating=verdict.dominating + np.eye(40)), "not below"),
        (replace(verdict, dominating=bound), "no smaller"),
    ):
        with pytest.raises(optrial.CheckError, match=words):
            recheck_admissibility(moments.covariance, bound, moments.unobservable, wrong)


@pytest.mark.parametrize("estimator", [*ESTIMATORS, lambda z, exposure: np.where(z, 2.0, -2.0)])
def test_a_wrong_estimate(estimator):
    bound = optrial.variance_bound(
        UNITS, PAIRS, estimator=estimator, model="x", bound="aronow_samii"
    )
    point, plan = optrial.estimate_effect(bound, Z, Y).estimate, bound._plans[0]
    with pytest.raises(optrial.CheckError, match="estimate is really"):
        recheck_estimate(
            plan.experiment, plan.bound.probabilities, Z, Y, point + 1e-5, np.ones(20, bool)
        )


def test_estimate_effect_rechecks_too(monkeypatch):
    honest = effect_rows.estimate

    def spoilt(*arguments, **settings):
        found = honest(*arguments, **settings)
        return replace(found, interval=found.interval._replace(estimate=9.0))

    monkeypatch.setattr(effect_rows, "estimate", spoilt)
    with pytest.raises(optrial.CheckError):
        optrial.estimate_effect(optrial.variance_bound(UNITS, PAIRS), Z, Y)
