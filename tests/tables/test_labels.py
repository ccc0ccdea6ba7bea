"""Labels that look like numbers stay the labels that were typed, in every role."""

import numpy as np
import pandas as pd
import pytest
from standard import by_blocks
from support import warned, write_spec

import optrial

pytestmark = pytest.mark.usefixtures("folder", "no_plots")

SITES = np.repeat(["1.1", "1.10", "1.2", "10.5"], 8)
Z = np.arange(32) % 8 < np.repeat([2, 6, 4, 4], 8)
Y = np.random.default_rng(0).normal(size=32).round(2) + 20 * (SITES == "1.10")
UNITS = pd.DataFrame({"site": SITES, "site_size": np.arange(32) % 5, "z": Z, "y": Y})
APART = "were kept apart"


def analysis(units=UNITS, **settings):
    units.to_csv("units.csv", index=False)
    variance = {"units": "units.csv", "treatment": "z", "outcome": "y", "simulation_draws": 200}
    done = optrial.run({"variance": variance | {"randomization": {}} | settings})
    return pd.read_csv(done.out / "effects.csv", keep_default_na=False, na_values=[""])


def difference(rows):
    return Y[rows & Z].mean() - Y[rows & ~Z].mean()


@pytest.mark.parametrize(
    "settings",
    [
        {"estimator": "aipw", "model": "C(site)"},
        {"estimator": "aipw", "model": "site"},
        {"model": "site_size"},
        {"where": "site > 1"},
    ],
    ids=str,
)
def test_blocks_stay_apart_whatever_else_names_them(settings):
    found = analysis(randomization={"blocks": "site"}, **settings)
    assert found["estimate"][0] == pytest.approx(by_blocks(SITES, Z, ~Z, Y)[0])


def test_a_category_of_the_model_needs_no_other_role():
    found = analysis(estimator="lin", model="C(site)")
    assert found["estimate"][0] == pytest.approx(by_blocks(SITES, Z, ~Z, Y)[0])


def test_subgroups_keep_their_names_and_the_order_of_their_numbers():
    with warned(APART):
        bound = optrial.variance_bound(UNITS, {}, treatment="z")
        in_python = optrial.estimate_effect(bound, "z", "y", by="site").effects
    for table in (analysis(by="site"), in_python):
        assert list(table["group"][1:]) == [f"site={site}" for site in SITES[::8]]
        expected = [difference(site == SITES) for site in SITES[::8]]
        assert list(table["estimate"][1:]) == pytest.approx(expected)


def test_a_word_among_the_labels_is_a_label_too():
    found = analysis(UNITS.replace({"site": {"1.2": "annex"}}), by="site")
    assert found["group"].iloc[-1] == "site=annex"
    assert found["estimate"].iloc[-1] == pytest.approx(difference(SITES == "1.2"))


def test_a_condition_picks_a_quoted_label_and_refuses_an_ambiguous_number():
    assert analysis(where="site == '1.10'")["estimate"][0] == pytest.approx(
        difference(SITES == "1.10")
    )
    with pytest.raises(optrial.InputError, match=r"Put the one that you mean in quotes"):
        analysis(where="site != 1.1", by="site")
    with warned("1.1 and 1.10 count as one number"):
        optrial.variance_bound(UNITS, {}, treatment="z", where="site != 1.10")


def test_strata_keep_their_counts_and_their_spelling():
    units = UNITS[["site", "site_size"]]
    counts = {"1.1": 2, "1.10": 6, "1.2": 4, "10.5": 3}
    with warned(APART):
        found = optrial.partition(units, model="site", strata="site", treated=counts, time_limit=1)
    assert found.table.groupby("site")["treated"].sum().to_dict() == counts


def test_labels_that_are_distinct_numbers_are_still_a_numeric_covariate():
    units = pd.DataFrame({"dose": ["0.50", "1.00", "2.50", None] * 6, "site": ["a", "b", "c"] * 8})
    settings = {"model": "dose", "missing": "indicate", "where": "missing(dose) or dose != '9.0'"}
    with warned("filled with the mean", maybe=["has the category"]):
        typed = optrial.partition(units, time_limit=1, **settings)
        plain = optrial.partition(
            units.astype({"dose": float}), time_limit=1, **settings | {"where": None}
        )
    assert typed.value == pytest.approx(plain.value)


def test_subgroups_that_are_asked_for_after_the_assignment():
    UNITS[["site", "site_size"]].to_csv("units.csv", index=False)
    spec = {"assign": {"units": "units.csv", "model": "site_size", "draws": 100, "time_limit": 1}}
    table = pd.read_csv(optrial.run(write_spec("trial.yaml", spec)).out / "assignment.csv")
    table[["id", "treated"]].assign(y=Y).to_csv("y.csv", index=False)
    spec["variance"] = {"outcomes": "y.csv", "treatment": "treated", "outcome": "y", "by": "site"}
    rows = optrial.run(write_spec("trial.yaml", spec)).result["variance"]["effects"]
    assert [row["group"] for row in rows[1:]] == [f"site={site}" for site in SITES[::8]]


def test_the_spec_may_spell_a_label_as_the_table_does():
    units = UNITS.assign(site=np.repeat(["1.0", "2.0"], 16), z=np.where(Z, "0.5", "0.0"))
    randomization = {"blocks": "site", "treated": {"1.0": 8, "2.0": 8}}
    found = analysis(units, randomization=randomization, control="0.0")
    assert found["estimate"][0] == pytest.approx(difference(Z | ~Z))
