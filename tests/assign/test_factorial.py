"""A factorial trial is its named arms, with a column for each treatment."""

import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import command, computed, gaussian, traces, warned, write_spec

import optrial
from optrial.study.load import load_spec, parse_changes

pytestmark = pytest.mark.usefixtures("folder", "no_plots")

FACTORIAL = {"aspirin": ["N", "Y"], "heparin": ["N", "Y"]}
RENAMED = {"asa": ["N", "Y"], "heparin": ["N", "Y"]}
SWAPPED = {"heparin": ["N", "Y"], "aspirin": ["N", "Y"]}
ARMS = ["N/N", "N/Y", "Y/N", "Y/Y"]
PEOPLE = gaussian(48, 1).assign(
    id=[f"P{k:03}" for k in range(48)], site=["north", "south"] * 24, ward=np.arange(48) // 2
)
ASSIGN = {"units": "units.csv", "id": "id", "model": "x1", "strata": "site"}
ROLLING = {"keep_earlier": True}


def run(people, assign, variance=None, **options):
    people.to_csv("units.csv", index=False)
    spec = {"seed": 1, "assign": ASSIGN | assign} | ({"variance": variance} if variance else {})
    done = optrial.run(write_spec("trial.yaml", spec), **options)
    return done, delivered(done.out)


def delivered(out):
    return pd.read_csv(Path(out, "assignment.csv"), dtype="str", keep_default_na=False)


def spells_the_arm(table, treatments):
    return table[list(treatments)].agg("/".join, axis=1).tolist() == table["arm"].tolist()


def test_each_stratum_has_every_combination_equally_often():
    factorial = {"dose": [0, 1.5, 3], "diet": ("usual", "low salt")}
    table = optrial.partition(PEOPLE, model="x1", strata="site", factorial=factorial).table
    counts = table.groupby(["site", "dose", "diet"]).size()
    assert len(counts) == 12 and (counts == 4).all()
    assert list(table.columns) == [*PEOPLE.columns, "arm", "dose", "diet"]
    assert set(table["dose"]) == {"0", "1.5", "3"} and spells_the_arm(table, factorial)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"strata": "site", "draws": 100},
        {"clusters": "ward"},
        {"assigned": "before"},
        {"arms": {"N/N": 3, "Y/N": 1, "N/Y": 1, "Y/Y": 1}},
    ],
)
def test_the_seeded_allocation_is_that_of_the_named_arms(settings):
    units = PEOPLE.assign(before=["Y/N", "Y/Y"] + [None] * 46)
    settings = settings | {"model": "x1", "seed": 5}
    crossed = optrial.partition(units, factorial=FACTORIAL, **settings)
    named = optrial.partition(units, **{"arms": ARMS} | settings)
    pd.testing.assert_frame_equal(crossed.table.drop(columns=list(FACTORIAL)), named.table)
    assert np.array_equal(crossed._table_of_draws, named._table_of_draws)
    assert crossed.treated.tolist() == (named.table["arm"] != "N/N").tolist()
    assert spells_the_arm(crossed.table, FACTORIAL)


def test_units_left_out_have_no_levels_and_the_users_columns_are_kept():
    units = PEOPLE.assign(frame="mine", arm="left")
    factorial = {"frame": ["gain", "loss"], "frame_input": ["N", "Y"]}
    with warned("yours is called `frame_input_`", "yours is called `arm_input`"):
        found = optrial.partition(units, model="x1", where="ward >= 4", factorial=factorial)
    table = found.table
    assert (table["frame_input_"] == "mine").all() and (table["arm_input"] == "left").all()
    assert table[["arm", *factorial]][:8].isna().all(axis=None)
    assert spells_the_arm(table[8:], factorial)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"factorial": {}}, "two or more different treatments"),
        ({"factorial": {"a": ["N", "Y"]}}, "two or more different treatments"),
        ({"factorial": FACTORIAL | {"Aspirin": ["N", "Y"]}}, "two or more different treatments"),
        ({"factorial": FACTORIAL | {"a": ["N"]}}, "`a` needs two or more levels"),
        ({"factorial": FACTORIAL | {"a": ["N", "Y", "y"]}}, "empty or repeated"),
        ({"factorial": FACTORIAL | {"a": ["", "Y"]}}, "empty or repeated"),
        ({"factorial": FACTORIAL | {"a": ["0", "5 mg/kg"]}}, "'5 mg/kg' of `a` has a `/`"),
        ({"factorial": {f"t{k}": [0, 1] for k in range(40)}}, "arms, and the limit is 100"),
        ({"factorial": FACTORIAL | {"Wave": [1, 2]}}, "need the column `Wave`"),
        ({"factorial": FACTORIAL | {"x1": [1, 2]}, "id": "x1"}, "need the column `x1`"),
        ({"factorial": {"a": ["N", "Y"], "b": ["A", "B"]}}, "would be called N/A"),
        ({"arms": ARMS}, "can only give a relative size"),
        ({"arms": {"N/N": 2, "Y/Y": 1}}, "can only give a relative size"),
        ({"arms": dict.fromkeys(reversed(ARMS), 1)}, "put N/N first"),
        ({"treated": 4}, "not with `factorial`"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(optrial.InputError, match=re.escape(message)):
        optrial.partition(PEOPLE, model="1", **{"factorial": FACTORIAL} | settings)


def test_levels_arrive_as_typed_in_a_spec_a_sweep_and_a_change():
    Path("trial.yaml").write_text(
        "assign:\n  units: units.csv\n  model: 1\n"
        "  factorial: {a: [no, yes], b: [0, 1.10, 1.1], c: [false, True, null]}\n"
        "sweep: {assign.factorial.b: [[1e3, 2.50]], assign.factorial: [{a: [+1, 1.0]}]}\n"
    )
    spec = load_spec(Path("trial.yaml"))
    typed = {"a": ["no", "yes"], "b": ["0", "1.10", "1.1"], "c": ["false", "True", "null"]}
    assert spec.study.assign.factorial == typed
    assert spec.combinations() == [
        {"assign.factorial.b": ["1e3", "2.50"], "assign.factorial": {"a": ["+1", "1.0"]}}
    ]
    changes = parse_changes(["assign.factorial.a=[0, 1.10]", "assign.factorial.b.1=2.50"])
    assert spec.changed(changes).study.assign.arms[3] == "0/2.50/false"
    assert parse_changes(["assign.factorial=null"]) == {"assign.factorial": None}


@pytest.mark.parametrize("order", [ARMS, ["N/N", "Y/N", "N/Y", "Y/Y"]])
@pytest.mark.parametrize("randomizer", [{}, {"draws": 60}])
def test_rewriting_the_arms_or_renaming_a_treatment_only_changes_columns(order, randomizer):
    _, before = run(PEOPLE, randomizer | {"arms": order})
    ledger = Path("trial.ledger/ledger.csv").read_bytes()
    for factorial in (FACTORIAL, RENAMED):
        shutil.rmtree(".optrial")  # so that only the ledger can keep the assignment
        done, table = run(PEOPLE, randomizer | {"factorial": factorial})
        assert table.drop(columns=list(factorial)).equals(before)
        assert spells_the_arm(table, factorial)
        assert not computed(done.result) & {"assign.ingest", "assign.solve", "assign.solve.draws"}
        assert "Verified." in command("verify").stdout
    assert run(PEOPLE, randomizer | {"arms": order})[1].equals(before)
    assert Path("trial.ledger/ledger.csv").read_bytes() == ledger


@pytest.mark.parametrize("randomizer", [{}, {"draws": 60}, {"block_sizes": [4], "model": "1"}])
def test_nobody_moves_in_a_rolling_trial(randomizer):
    before = []
    for count, key, value in [
        (16, "arms", ARMS),
        (16, "factorial", FACTORIAL),
        (32, "factorial", FACTORIAL),
        (48, "factorial", RENAMED),
    ]:
        done, table = run(PEOPLE[:count], ROLLING | randomizer | {key: value})
        assert table["arm"].tolist()[: len(before)] == before
        assert table.groupby(["site", "arm"]).size().tolist() == [count // 8] * 8
        assert key == "arms" or spells_the_arm(table, value)
        before = table["arm"].tolist()
    assert table["wave"].tolist() == list(np.repeat(["1", "2", "3"], 16))
    assert spells_the_arm(pd.read_parquet(done.out / "assignment.parquet"), RENAMED)
    assert ">asa<" in (done.out / "report.html").read_text()
    assert "Verified." in command("verify").stdout


@pytest.mark.parametrize("first", [{"arms": ARMS}, {"factorial": FACTORIAL}])
def test_reordering_the_treatments_is_refused_since_it_would_swap_them(first):
    run(PEOPLE, first)
    _, before = run(PEOPLE, {"factorial": FACTORIAL})
    with pytest.raises(optrial.InputError, match=r"in the order aspirin.*heparin"):
        run(PEOPLE, {"factorial": SWAPPED})
    assert delivered("results/trial").equals(before)
    _, again = run(PEOPLE, {"factorial": SWAPPED}, reassign=True)
    assert run(PEOPLE, {"factorial": SWAPPED})[1].equals(again)


def test_a_pin_and_a_sweep_deliver_the_treatments_and_the_analysis_knows_the_arms():
    factorial = {"dose": [1, 2], "visits": [1, 2]}
    first, table = run(PEOPLE, {"factorial": factorial, "draws": 200})
    effect = 5 * (table["dose"] == "2") + PEOPLE["x1"] / 100
    table[["id", "arm"]].assign(y=effect).to_csv("y.csv", index=False)
    variance = {"outcomes": "y.csv", "treatment": "arm", "outcome": "y"}
    done = optrial.run({"pin": {"assign": first.id}, "variance": variance})
    assert delivered(done.out).equals(table)
    effects = {row["arm"]: row["estimate"] for row in done.result["variance"]["effects"]}
    assert effects == pytest.approx({"1/2": 0, "2/1": 5, "2/2": 5}, abs=0.2)
    swept = optrial.run("trial.yaml", changes={"sweep": {"seed": [2, 3]}})
    tables = [delivered(path.parent) for path in swept.out.glob("*/assignment.csv")]
    assert len(tables) == 2 and all(spells_the_arm(each, factorial) for each in tables)


def test_an_erased_person_keeps_their_levels_but_not_their_own_column_of_that_name():
    people = PEOPLE.assign(aspirin=[f"note-{k:03}" for k in range(48)])
    assign = ROLLING | {"factorial": FACTORIAL, "draws": 60}
    _, before = run(people[:32], assign)
    places = "trial.ledger", ".optrial", "results"
    assert traces(["note-007"], *places)
    command("forget", "trial.yaml", "P007")
    assert not traces(["note-007", "P007"], *places)
    kept = ["arm", *FACTORIAL]
    erased = delivered("results/trial")
    assert erased[kept].equals(before[kept])
    _, after = run(people, assign)
    assert after.set_index("id").loc[erased["id"], kept].equals(erased.set_index("id")[kept])
    assert len(after) == 48 and spells_the_arm(after, FACTORIAL)
