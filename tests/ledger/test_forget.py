"""`optrial forget`: nothing of an erased person is left, nobody moves, and the trial goes on."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import ROOT, cli, command, traces, write_spec

import optrial

pytestmark = pytest.mark.usefixtures("folder", "no_plots")

GONE = "P-QUUX"
SECRETS = (GONE, "Zebedee", "73.4567", "9182.736")
RNG = np.random.default_rng(0)
PEOPLE = pd.DataFrame(
    {
        "id": [GONE if k == 5 else f"P{k:02}" for k in range(40)],
        "name": ["Zebedee" if k == 5 else f"name {k}" for k in range(40)],
        "site": ["north", "south"] * 20,
        "home": np.arange(40) % 2 + 2 * (np.arange(40) // 4),
        "age": np.where(np.arange(40) == 5, 73.4567, RNG.integers(20, 60, 40)),
    }
)
Y = pd.Series(np.where(np.arange(40) == 5, 9182.736, RNG.normal(size=40).round(2)), PEOPLE["id"])
ASSIGN = {"units": "units.csv", "model": "age", "strata": "site", "draws": 60, "relaxations": []}
ROLLING = ASSIGN | {"id": "id", "keep_earlier": True}
ANALYSIS = {"outcomes": "outcomes.csv", "treatment": "treated", "outcome": "y", "by": "site"}


def run(people, spec, **options):
    people.to_csv("units.csv", index=False)
    done = optrial.run(write_spec("trial.yaml", spec), **options)
    return done, pd.read_csv(done.out / "assignment.csv", index_col="id")


def measure(table):
    table[["treated"]].assign(y=Y).dropna().to_csv("outcomes.csv")


def forget(*ids, through=command):
    return through("forget", "trial.yaml", *ids).stdout


def pseudonym_in(said):
    return re.search(r"erased-\w+", said)[0]


def test_a_rolling_trial_goes_on_without_a_trace_of_them():
    for count in (12, 24):
        _, before = run(PEOPLE[:count], {"assign": ROLLING})
    measure(before)
    spec = {"assign": ROLLING, "variance": ANALYSIS}
    run(PEOPLE[:24], spec)
    optrial.run("trial.yaml", changes={"seed": 3, "variance": None}, reassign=True)
    Path("results/trial/notes.txt").write_text("mine")
    places = "trial.ledger", ".optrial", "results"
    assert {secret for _, secret in traces(SECRETS, *places)} == set(SECRETS)

    said = forget(GONE, through=cli)
    assert not traces(SECRETS, *places)
    assert "units.csv, outcomes.csv" in said and "notes.txt" in said and "published" in said
    pseudonym = pseudonym_in(said)
    expected = before.rename({GONE: pseudonym})
    delivered = pd.read_csv("results/trial/assignment.csv", index_col="id")
    kept = ["site", "treated", "probability", "wave"]
    assert delivered[kept].equals(expected[kept]) and delivered.drop(pseudonym)["age"].notna().all()
    assert pseudonym in Path("trial.ledger/erasures.csv").read_text()
    checked = command("verify").stdout
    assert "assign.test can no longer be rechecked" in checked
    assert checked.endswith("Verified, apart from the data that have been erased.\n")

    results = []
    for people in (PEOPLE[:24], PEOPLE[:24].drop(5)):
        done, table = run(people, spec)
        assert table.loc[expected.index, kept].equals(expected[kept]) and len(table) == 24
        results.append(done.result["variance"])
    arm = "treated" if before.loc[GONE, "treated"] else "control"
    assert results[0]["missing_by_arm"] == {"treated": 0, "control": 0} | {arm: 1}
    assert results[0]["interval"] == pytest.approx(results[1]["interval"])
    assert abs(results[0]["estimate"]) < 2

    _, table = run(PEOPLE, {"assign": ROLLING})
    assert table.loc[expected.index, kept].equals(expected[kept]) and len(table) == 40
    assert command("verify").stdout.endswith("Verified.\n") and not traces(SECRETS, *places)


def test_the_estimate_is_the_one_that_a_missing_outcome_gives():
    _, table = run(PEOPLE[:24], {"assign": ASSIGN | {"model": "1"}})
    measure(table.drop(GONE))
    spec = {"assign": ASSIGN | {"model": "1"}, "variance": ANALYSIS | {"missing_outcomes": "drop"}}
    expected = run(PEOPLE[:24], spec)[0].result["variance"]
    forget(GONE)
    done, after = run(PEOPLE[:24].drop(5), spec, store="another")
    assert after["treated"].drop(after.index[-1]).equals(table["treated"].drop(GONE))
    for field in ("estimate", "std_error", "df", "missing_by_arm"):
        assert done.result["variance"][field] == pytest.approx(expected[field])
    with pytest.raises(optrial.InputError, match=r"P24.* are new.*`keep_earlier: true`"):
        run(PEOPLE[:26], spec)
    assert len(run(PEOPLE[:26], {"assign": ASSIGN}, reassign=True)[1]) == 25
    assert not traces(SECRETS, "trial.ledger", ".optrial", "another", "results")


def test_a_late_member_joins_the_arm_of_a_cluster_whose_only_member_was_erased():
    spec = {"assign": ROLLING | {"clusters": "home", "model": "1"}}
    late = PEOPLE.index[PEOPLE["home"] == PEOPLE["home"][5]][-1]
    _, before = run(PEOPLE[:24].drop(late), spec)
    forget(GONE)
    _, after = run(PEOPLE[:24].drop(5), spec)
    assert after.loc[PEOPLE["id"][late], "treated"] == before.loc[GONE, "treated"]


def test_people_whom_a_design_chose_and_people_whom_it_did_not():
    design = {"candidates": "units.csv", "model": "age", "runs": 16, "max_replicates": 1}
    spec = {"design": design, "assign": {"model": "age", "draws": 60}, "variance": {}}
    _, before = run(PEOPLE, spec)
    never = next(name for name in PEOPLE["id"] if name not in before.index)
    said = forget(GONE, never)
    assert f"{never}, who has no arm in this ledger" in said
    done, after = run(PEOPLE, spec)
    assert (
        after["treated"].to_dict() == before["treated"].rename({GONE: pseudonym_in(said)}).to_dict()
    )
    assert done.result["variance"]["units"] == 16 and not traces(
        SECRETS, "trial.ledger", ".optrial", "results"
    )


def test_a_ledger_of_format_1(folder):
    shutil.unpack_archive(ROOT / "tests/store/format1_trials.zip", folder)
    for name in ("waves", "shares"):
        before = pd.read_csv(f"{name}.ledger/ledger.csv", dtype="str")
        pseudonym = pseudonym_in(command("forget", f"{name}.yaml", "105").stdout)
        after = pd.read_csv(f"{name}.ledger/ledger.csv", dtype="str")
        same = after.columns.drop("randomization")
        assert after[same].equals(before[same].replace({"id": {"105": pseudonym}}))
        assert not list(Path(f"{name}.ledger").glob("artifacts/*"))
        result = optrial.run(f"{name}.yaml").result["variance"]
        assert sum(result["missing_by_arm"].values()) == 1 and result["std_error"] > 0


def test_an_old_backup_does_not_bring_them_back_and_another_copy_is_told(folder):
    run(PEOPLE[:12], {"assign": ROLLING})
    shutil.copytree("trial.ledger", "backup")
    shutil.copytree(".optrial", "laptop/.optrial")
    pseudonym = pseudonym_in(forget(GONE))
    said = optrial.run("trial.yaml", store="laptop/.optrial").result["warnings"]
    assert f"`optrial forget trial.yaml {pseudonym}`" in " ".join(said)
    command("forget", "trial.yaml", pseudonym, "--store", "laptop/.optrial")
    assert not traces(SECRETS, "laptop")
    shutil.rmtree("trial.ledger")
    shutil.copytree("backup", "trial.ledger")
    for options in ({}, {"reassign": True}, {"store": "new"}):
        with pytest.raises(optrial.InputError, match=r"lacks (an erasure|what)"):
            optrial.run("trial.yaml", **options)
    shutil.rmtree("trial.ledger")
    assert pseudonym in run(PEOPLE[:14], {"assign": ROLLING})[1].index


def test_an_unknown_id_erases_nobody_and_a_rewritten_one_is_not_enrolled():
    people = PEOPLE[:12].assign(id=[f"{k:03}" for k in range(12)])
    run(people, {"assign": ROLLING})
    entries = list(Path("trial.ledger/entries").iterdir())
    assert "has '7', so nobody" in command("forget", "trial.yaml", "003", "7", status=2).stderr
    assert list(Path("trial.ledger/entries").iterdir()) == entries
    forget("007")
    with pytest.raises(optrial.InputError, match=r"row 9 .* someone who was erased"):
        run(people.replace({"id": {"007": "7"}}), {"assign": ROLLING})


def test_units_without_ids_can_be_erased_once_they_have_them():
    people = PEOPLE[:12].drop(columns="id")
    _, before = run(people, {"assign": ASSIGN})
    assert "Add a column `id`" in command("forget", "trial.yaml", "5", status=2).stderr
    people.assign(id=range(12)).to_csv("units.csv", index=False)
    forget("5")
    _, after = run(people.assign(id=range(12)), {"assign": ASSIGN})
    assert after["treated"].tolist() == [*before["treated"].drop(5), before["treated"][5]]
    assert not traces(SECRETS, "trial.ledger", ".optrial", "results")
    assert (
        json.loads(Path("results/trial/result.json").read_text())["assign"]["ledger"]["moved"] == 0
    )


def test_refused_runs_an_old_name_and_a_rare_subgroup_keep_nothing_and_strata_may_change():
    _, before = run(PEOPLE[:12], {"assign": ROLLING})
    measure(before)
    people = PEOPLE.assign(rare=PEOPLE["name"].where(PEOPLE["id"] == GONE, "no"))
    run(people[:12], {"assign": ROLLING, "variance": ANALYSIS | {"by": "rare"}})
    with pytest.raises(optrial.InputError, match="assigned before"):
        run(people[:12].replace({GONE: "mistyped"}), {"assign": ROLLING})
    Path("trial.ledger").rename("new.ledger")
    run(people[:12], {"name": "new", "assign": ROLLING})
    command("forget", "trial.yaml", GONE)
    assert not traces(SECRETS, "new.ledger", ".optrial", "results")
    more = people[:16].assign(ward=np.arange(16) // 8)
    _, after = run(more, {"name": "new", "assign": ROLLING | {"strata": "ward"}})
    assert after["treated"][before.index.drop(GONE)].equals(before["treated"].drop(GONE))


def test_the_advice_for_a_backup_from_before_an_erasure_leads_to_the_newer_trial():
    run(PEOPLE[:12], {"assign": ROLLING})
    shutil.copytree("trial.ledger", "backup")
    _, newer = run(PEOPLE[:16], {"assign": ROLLING})
    command("forget", "trial.yaml", GONE)
    shutil.rmtree("trial.ledger")
    shutil.move("backup", "trial.ledger")
    assert "`optrial forget`" in command("join", "trial.yaml", status=2).stderr
    command("forget", "trial.yaml", GONE)
    command("join", "trial.yaml")
    _, after = run(PEOPLE[:16], {"assign": ROLLING})
    assert after["treated"][newer.index.drop(GONE)].equals(newer["treated"].drop(GONE))
    assert not traces(SECRETS, "trial.ledger", ".optrial", "results")


def test_a_results_folder_that_alone_holds_an_erased_persons_arm_keeps_it():
    late = PEOPLE.drop(5)[:12]
    run(late, {"assign": ROLLING})
    shutil.copytree("trial.ledger", "backup")
    _, before = run(pd.concat([late, PEOPLE.loc[[5, 20, 21, 22]]]), {"assign": ROLLING})
    pseudonym = pseudonym_in(forget(GONE, through=cli))
    for lost in ("trial.ledger", ".optrial"):
        shutil.rmtree(lost)
    shutil.move("backup", "trial.ledger")
    forget(GONE, through=cli)
    assert "of 4 units" in cli("join", "trial.yaml", "results/trial").stdout
    _, after = run(pd.read_csv("units.csv"), {"assign": ROLLING})
    assert after["treated"].to_dict() == before["treated"].rename({GONE: pseudonym}).to_dict()
    assert not traces(SECRETS, "trial.ledger", ".optrial", "results")


def test_a_damaged_file_among_the_results_is_named_and_does_not_stop_an_erasure():
    run(PEOPLE[:12], {"assign": ROLLING})
    elsewhere = Path("results/trial").rename("elsewhere")
    (elsewhere / "units.parquet").write_text("damaged")
    said = cli("forget", "trial.yaml", GONE, "--out", "elsewhere").stdout
    assert re.search(r"files that you edited or added: .*units\.parquet", said)
    assert GONE not in (elsewhere / "assignment.csv").read_text()
