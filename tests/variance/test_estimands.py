"""An estimand states only its linearisation, and gets the standard error of every design."""

import numpy as np
import pandas as pd
import pytest

import optrial
from optrial.variance.core.estimands.estimand import Estimand, Linearisation
from optrial.variance.core.estimands.measures import AverageEffect
from optrial.variance.steps import effects, form

RNG = np.random.default_rng(0)
UNITS = pd.DataFrame({"x": RNG.normal(size=48), "half": np.arange(48) // 24})
Z = np.arange(48) % 4 == 0
Y = UNITS["x"] + Z + RNG.normal(size=48)
TABLE = np.vstack([Z, RNG.permuted(np.tile(Z, (999, 1)), axis=1)])
RING = {
    "network": pd.DataFrame({"source": np.arange(48), "target": (np.arange(48) + 1) % 48}),
    "contrast": ["z == 1", "z == 0 and treated_neighbors == 0"],
}
DESIGNS = {
    "textbook": ({"blocks": "half", "treated": 6}, {}),
    "draws": (TABLE, {}),
    "bound": ({"kind": "bernoulli", "probability": 0.25}, RING),
}


class Growth(Estimand):
    """exp(1 + 2τ) for the average effect τ, so that its exact interval is known."""

    @property
    def labels(self):
        return {"outcome": "growth"}

    def linearise(self, weighting, outcomes, warn):
        return Linearisation(2 * outcomes, offset=1.0)

    def link(self, value):
        return np.log(value)

    def inverse_link(self, value):
        return np.exp(value)


@pytest.fixture(autouse=True)
def with_growth(monkeypatch):
    monkeypatch.setattr(effects, "MEASURES", (AverageEffect(), Growth()))


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize("basis", DESIGNS)
def test_a_new_estimand_gets_each_designs_interval_in_every_subgroup(monkeypatch, basis, dense):
    monkeypatch.setattr(form, "_TIES", 4000 if dense else -1)
    design, settings = DESIGNS[basis]
    bound = optrial.variance_bound(UNITS, design, simulation_draws=500, **settings)
    found = optrial.estimate_effect(bound, Z, Y, by="half")
    assert found.interval_method == basis and (bound.form == "dense") == dense
    average, growth = (rows for _, rows in found.effects.groupby("outcome", sort=False))
    limits = ["estimate", "low", "high"]
    assert growth[limits].to_numpy() == pytest.approx(np.exp(1 + 2 * average[limits].to_numpy()))
    assert growth["std_error"].to_numpy() == pytest.approx(2 * average["std_error"].to_numpy())


def test_a_new_estimand_is_rechecked(monkeypatch):
    monkeypatch.setattr(Growth, "link", lambda self, value: value)
    with pytest.raises(optrial.CheckError, match="estimate is really"):
        optrial.estimate_effect(optrial.variance_bound(UNITS, {"treated": 12}), Z, Y)
