"""The zips are stores that released versions wrote. Never regenerate one: migrate instead."""

import json
import re
import runpy
import shutil
from pathlib import Path

import pandas as pd
import pytest
from support import ROOT, add_outcomes, cli, command, computed

import optrial
from optrial.audit.verify import CORRECTED, verify_run
from optrial.delivery.write_results import write_results_again
from optrial.store.runs import DELIVERED, all_runs
from optrial.store.store import Store
from optrial.tasks.registry import all_stages

NEWER_STAGES = {
    "design.solve.runs",
    "assign.ingest.earlier",
    "assign.ingest.ordered",
    "assign.solve.waves",
    "assign.solve.blocks",
    "assign.appraise",
    "assign.describe",
    "variance.appraise",
    "variance.solve.linearised",
    "variance.ingest.where",
    "variance.ingest.reread",
    "variance.ingest.questions",
    "variance.solve.structure",
    "variance.matrices",
}
NEWER_CLASSES = {
    "Waves",
    "SeveralArms",
    "RowNumbers",
    "Enrolment",
    "Questions",
    "Structure",
    "SparseBound",
    "ArmsProblem",
    "AssignmentProblem",
    "Tangent",
    "Levels",
    *("Region", "Tape", "Blocks", "Interactions", "Regression", "Factors", "Average"),
    *(
        "Priors",
        "Responses",
        "Estimates",
        "StackedCertificate",
        "Omitted",
        "Placement",
        "RegionCertificate",
    ),
}
WRITER = runpy.run_path(str(ROOT / "scripts/write_store_fixture.py"))


@pytest.fixture
def stored(folder):
    shutil.unpack_archive(Path(__file__).with_name("format1.zip"), ".optrial")
    return next(Path(".optrial/runs").glob("*.json")).stem


@pytest.fixture
def every(folder):
    """The store with every class, and its delivered runs by name."""
    shutil.unpack_archive(Path(__file__).with_name("format1_every_class.zip"), ".optrial")
    store = Store.open(Path(".optrial"))
    return store, {run.name: run for run in all_runs(store) if run.status in DELIVERED}


def test_a_stored_run_is_listed_verified_and_written_out(stored):
    assert "completed" in cli("runs").stdout
    assert "admissibility certificate" in cli("verify", stored).stdout
    cli("show", stored, "--out", "out")
    assert json.loads(Path("out/result.json").read_text())["variance"]["estimate"] == pytest.approx(
        2, abs=0.1
    )
    assert pd.read_parquet("out/assignment.parquet")["treated"].sum() == 8


def test_its_design_and_draws_can_be_pinned_and_analysed(stored):
    spec = {"pin": {"design": stored, "assign": stored}, "variance": {"model": "age"}}
    outcomes = add_outcomes(optrial.run(spec).out, "later.csv")
    assert optrial.run(spec, changes=outcomes).result["variance"]["estimate"] == pytest.approx(
        2, abs=0.1
    )


def test_a_newer_format_is_refused(stored):
    Path(".optrial/format.json").write_text('{"format": 2}')
    assert "Upgrade optrial" in cli("runs", status=2).stderr


def test_the_fixture_has_every_stage_and_every_class_that_a_stage_loads(every):
    manifests = [path.read_text() for path in Path(".optrial").rglob("manifest.json")]
    stages = {json.loads(text)["stage"] for text in manifests}
    assert {stage.name for stage in all_stages()} == stages | NEWER_STAGES
    sources = "".join(path.read_text() for path in ROOT.glob("tasks/**/*.py"))
    loaded = re.findall(r"\b[A-Z]\w+", "".join(re.findall(r"\.load\(([^)]*\))", sources)))
    code = "".join(path.read_text() for path in ROOT.glob("optrial/**/*.py"))
    aliases = re.findall(r'@stored_as\(\s*"(\w+)"[^@]*@dataclass.*\nclass (\w+)', code)
    renamed = {name: stored for stored, name in aliases}
    needed = {renamed.get(name, name) for name in loaded} - NEWER_CLASSES
    assert needed == set(re.findall(r'"\$": "([A-Z]\w+)"', "".join(manifests)))


def _old_interval(variance):
    return variance.get("variance_estimator") == "assisted" or "simulation" in variance


def test_every_old_run_shows_as_stored_and_verifies_or_names_its_correction(every):
    (store, runs), corrected = every, set()
    for name, run in runs.items():
        write_results_again(store, run, Path(run.id))
        written = json.loads(Path(run.id, "result.json").read_text())
        assert written | {"stages": None} == run.result | {"stages": None}
        corrected |= {name for line in verify_run(store, run) if CORRECTED in line}
    analysed = {name for name, run in runs.items() if _old_interval(run.result.get("variance", {}))}
    assert corrected == {"no start"} | analysed and "attrition" in analysed


def test_a_corrected_figure_exits_0_but_may_not_be_altered(every):
    run = every[1]["attrition"]
    said = command("verify", run.id).stdout
    assert "std_error" in said and "too small" in said and "Verified, apart from" in said
    record = Path(f".optrial/runs/{run.id}.json")
    record.write_text(record.read_text().replace(repr(run.result["variance"]["std_error"]), "9.0"))
    assert "recheck failed" in command("verify", run.id, status=1).stderr


def test_an_old_assignment_whose_id_column_repeats_can_still_be_analysed(every, no_plots):
    spec = {"pin": {"assign": every[1]["strata"].id}, "variance": {}}
    given = pd.read_csv(optrial.run(spec).out / "assignment.csv")
    given.assign(y=3 * given["treated"])[["id", "treated", "y"]].to_csv("y.csv", index=False)
    spec["variance"] = {"outcomes": "y.csv", "treatment": "treated", "outcome": "y"}
    assert optrial.run(spec).result["variance"]["estimate"] == pytest.approx(3)


@pytest.mark.parametrize("name", ["enrolled", "strata"])
def test_an_old_assignment_is_used_again_without_a_pin(every, no_plots, name):
    store, runs = every
    WRITER["write_inputs"]()
    write_results_again(store, runs[name], Path("then"))
    command("gc", "--keep", 1)
    for place in (".optrial", "another store"):
        done = optrial.run(WRITER["SPECS"][name] | {"name": name}, store=place)
        assert not computed(done.result) & {"design.solve", "assign.solve", "assign.solve.draws"}
        for file in ("assignment.csv", "draws.parquet"):
            assert (done.out / file).read_bytes() == Path("then", file).read_bytes()
        assert "Verified." in command("verify", "--store", place).stdout


def test_an_old_rolling_trial_goes_on_and_is_analysed_as_a_whole(folder):
    shutil.unpack_archive(Path(__file__).with_name("format1_rolling.zip"), ".optrial")
    command("gc", "--keep", 1)
    command("show", "--out", "then")
    WRITER["write_inputs"]()
    WRITER["write_arrivals"](16)
    done = optrial.run(WRITER["ROLLING"] | {"variance": {}})
    now, then = (pd.read_csv(out / "assignment.csv") for out in (done.out, Path("then")))
    assert now["treated"][:14].equals(then["treated"]) and done.result["variance"]["units"] == 16
    assert now["wave"].tolist() == [1] * 8 + [2] * 6 + [3] * 2
    assert now["probability"][8:14].equals(then["probability"][8:])


def test_edits_in_a_results_folder_of_the_first_release_are_told_from_its_own_files(
    every, no_plots
):
    store, runs = every
    write_results_again(store, runs["constrained"], out := Path("out"))
    (out / ".optrial-files").write_text(json.dumps([path.name for path in out.glob("[!.]*")]))
    (out / "run_sheet.csv").write_text("mine")
    optrial.run({"design": WRITER["LINE"]}, out=out)
    assert [path.read_text() for path in out.glob("*edited*")] == ["mine"]


def test_trials_of_the_last_release_verify_or_name_their_correction_and_nobody_moves(
    folder, no_plots
):
    shutil.unpack_archive(Path(__file__).with_name("format1_trials.zip"), folder)
    store = Store.open(Path(".optrial"))
    said = {run.name: " ".join(verify_run(store, run)) for run in all_runs(store)}
    assert CORRECTED not in said.pop("complete")
    reasons = {"dropouts": "across blocks", "subgroups": "across blocks", "ring": "on a network"}
    assert all(reasons.get(name, "under draws") in text for name, text in said.items())
    for name in ("shares", "waves"):
        before = pd.read_csv(f"{name}.ledger/ledger.csv")
        done = optrial.run(f"{name}.yaml")
        assert pd.read_csv(done.out / "assignment.csv")["treated"].equals(before["treated"])
        assert CORRECTED not in " ".join(verify_run(store, all_runs(store)[-1]))
