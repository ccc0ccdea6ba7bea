"""What a careful statistician would notice is said, and following the advice works."""

import re

import numpy as np
import pandas as pd
import pytest
import yaml
from support import households, warned, write_spec

import optrial
from optrial.tables.typos import likely_typo_of
from optrial.variance.steps import form

COIN = {"kind": "bernoulli", "probability": 0.5}


@pytest.fixture(autouse=True)
def without_dense_matrices(monkeypatch):
    monkeypatch.setattr(form, "_UNITS", 0)


def analysed(units, randomization, by=None, effect_model=None, **settings):
    units = units.assign(y=np.random.default_rng(0).normal(size=len(units)))
    bound = optrial.variance_bound(units, randomization, treatment="z", **settings)
    return optrial.estimate_effect(bound, "z", "y", by=by, effect_model=effect_model)


def test_counts_that_the_coin_cannot_explain():
    with warned("440 of 1,000 units are treated, where the declared probability gives about 500"):
        analysed(pd.DataFrame({"z": np.arange(1000) < 440}), COIN)
    assert not analysed(pd.DataFrame({"z": np.arange(1000) < 455}), COIN).warnings
    swapped = pd.DataFrame({"p": [0.2, 0.8] * 50, "z": [1, 0] * 40 + [0, 1] * 10})
    with warned("40 of 50 units with a probability of 0.2 are treated"):
        analysed(swapped, COIN | {"probability": "p"})


def test_coins_are_counted_by_cluster():
    units = pd.DataFrame({"school": np.arange(1000) // 100}).assign(z=lambda t: t["school"] < 3)
    assert not analysed(units, COIN | {"clusters": "school"}).warnings


@pytest.mark.parametrize("column", ["patient_id", "code"])
@pytest.mark.parametrize("slips", [0, 1])
def test_several_rows_a_person(column, slips):
    person = np.tile(np.arange(30), 3)
    units = pd.DataFrame({column: person, "visit": np.arange(90) // 30, "z": person % 2})
    units = units.assign(dose=10 * units["z"])
    with warned(f"set `clusters: {column}`"):
        analysed(units.assign(z=units["z"] ^ (units.index < slips)), {})
    assert not analysed(units, {"clusters": column}).warnings


def test_clusters_that_are_too_small_and_people_in_both_arms():
    room = np.arange(120) // 2
    units = pd.DataFrame({"room": room, "school": room // 3, "z": room // 3 % 2})
    with warned("set `clusters: school`"):
        analysed(units, {"clusters": "room"})
    crossover = pd.DataFrame({"subject": np.arange(20) // 2, "z": [0, 1] * 10})
    with warned("each row was randomized on its own"):
        analysed(crossover, {})
    assert not analysed(crossover, {"blocks": "subject"}).warnings
    with warned("set `clusters: subject`"):
        optrial.partition(crossover.assign(x=np.arange(20) ** 2), model="x", time_limit=1)


def test_ordinary_columns_raise_no_alarm():
    units = households(60)
    bound = optrial.variance_bound(units, {"treated": 20})
    rng = np.random.default_rng(0)
    for _ in range(100):
        assert not optrial.estimate_effect(bound, rng.permutation(60) < 20, "income").warnings


def test_a_level_in_one_arm():
    units = pd.DataFrame({"site": ["east"] * 14 + ["west"] * 14 + ["port"] * 3})
    units["z"] = (units.index % 2 == 0) | (units["site"] == "port")
    with warned("in the control arm has 'port' as its `site`, though the other arm has 3"):
        analysed(units, {}, estimator="lin", model="site")
    with warned("in the control arm has '1' as its `flag`"):
        analysed(
            units.assign(flag=1 * (units["site"] == "port")), {}, estimator="ols", model="flag"
        )
    with warned("'port' as its `site`", "its row is empty"):
        analysed(units, {}, effect_model="site")
    assert not analysed(units, {}, estimator="lin", model="site", where="site != 'port'").warnings


def test_a_blank_or_two_in_one_arm_leave_the_coefficients_standing():
    units = pd.DataFrame({"x": [np.nan] * 2 + list(range(18)), "z": np.arange(20) % 4 < 2})
    with warned("an indicator was added", "the indicator that x is missing is left out"):
        table = analysed(units, {}, effect_model="x", missing="indicate").effects
    assert list(table["term"]) == ["", "Intercept", "x"] and table["std_error"].notna().all()


@pytest.mark.parametrize(
    ("name", "usual", "is_slip"),
    [
        *((slip, "visit", True) for slip in ("vist", "viist", "visitt", "vizit", "visit.")),
        ("plasibo", "placebo", True),
        ("usual-care", "usual care", True),
        ("ctl", "ctrl", True),
        ("untreated", "treated", False),
        ("dose 10", "dose 20", False),
        ("dose 1.5", "dose 15", False),
        ("drug B", "drug A", False),
        ("regular+aide", "regular", False),
        ("B", "A", False),
    ],
)
def test_which_names_are_slips(name, usual, is_slip):
    assert (likely_typo_of(name, [usual]) == usual) == is_slip


@pytest.mark.parametrize("randomization", [{}, {"blocks": "site"}, {"treated": 12}])
def test_a_mistyped_arm_is_named_with_its_row(randomization):
    units = pd.DataFrame({"site": np.arange(24) // 12, "z": ["usual", "visit"] * 12})
    units.loc[5, "z"] = "vist"
    with pytest.raises(optrial.InputError, match=r"'vist' in row 5 of units.* slip for 'visit'"):
        analysed(units, randomization, control="usual")


def test_an_arm_that_a_whole_site_spells_otherwise_is_named():
    z = ["usual", "visit"] * 6 + ["usual", "home visit"] * 6
    units = pd.DataFrame({"site": ["north"] * 12 + ["south"] * 12, "z": z})
    with pytest.raises(optrial.InputError, match=r"\(north\) lack one of the arms 'home visit'"):
        analysed(units, {"blocks": "site"}, control="usual")


@pytest.mark.parametrize("randomization", [{}, {"treated": 8}])
def test_rows_without_an_arm_are_left_out_as_the_error_advises(randomization):
    units = pd.DataFrame({"z": [1, 0] * 8 + [np.nan] * 3})
    with pytest.raises(optrial.InputError, match="rows 16, 17, 18") as error:
        analysed(units, randomization)
    where = re.search(r"`where: (.*?)`", str(error.value))[1]
    y = np.random.default_rng(0).normal(size=19)[:16]
    found = analysed(units, randomization, where=where)
    assert found.estimate == pytest.approx(y[::2].mean() - y[1::2].mean())


@pytest.mark.parametrize("arms", [{}, {"arms": ["usual", "letter", "visit"]}])
def test_an_assignment_without_draws_says_so_and_the_later_advice_works(folder, no_plots, arms):
    households(36).to_csv("units.csv", index=False)
    assign = {"units": "units.csv", "model": "age", "strata": "married", "time_limit": 1} | arms
    done = optrial.run(write_spec("trial.yaml", {"assign": assign}))
    assert "no randomization-based confidence interval" in " ".join(repr(done).split())
    with pytest.raises(optrial.InputError, match="model-based") as error:
        optrial.run(write_spec("trial.yaml", {"assign": assign, "variance": {}}))
    table = pd.read_csv(done.out / "assignment.csv")
    treated = table["arm"] != "usual" if arms else table["treated"]
    table.assign(y=table["age"] + 2 * treated).to_csv("assignment.csv", index=False)
    advised = yaml.safe_load(re.search(r"`(variance: {.*})`", str(error.value))[1])
    result = optrial.run(advised, changes={"variance.outcome": "y"}).result["variance"]
    assert result["estimate"] == pytest.approx(2)


def test_what_treatment_caused_is_not_taken_for_clusters():
    rng = np.random.default_rng(0)
    z = rng.permutation(120) < 60
    units = pd.DataFrame(
        {
            "z": z,
            "minutes": np.where(z, rng.integers(30, 40, 120), rng.integers(3, size=120)),
            "kit": np.where(z, rng.choice(["A", "B"], 120), rng.choice(["C", "D"], 120)),
            "subject": rng.choice(["maths", "art", "biology", "history"], 120),
        }
    )
    assert not analysed(units, {}).warnings
