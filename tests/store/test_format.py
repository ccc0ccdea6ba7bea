"""The zips are stores that released versions wrote. Never regenerate one: migrate instead."""

import json
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
from support import ROOT, add_outcomes, cli

import optrial
from optrial.audit.verify import CORRECTED, verify_run
from optrial.delivery.publish import republish
from optrial.store.runs import DELIVERED, all_runs
from optrial.store.store import Store
from optrial.tasks.registry import all_stages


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
    assert {json.loads(text)["stage"] for text in manifests} == {s.name for s in all_stages()}
    sources = "".join(path.read_text() for path in ROOT.glob("tasks/**/*.py"))
    loaded = re.findall(r"\b[A-Z]\w+", "".join(re.findall(r"\.load\(([^)]*\))", sources)))
    assert set(loaded) == set(re.findall(r'"\$": "([A-Z]\w+)"', "".join(manifests)))


def test_every_old_run_shows_as_stored_and_verifies_or_names_its_correction(every):
    (store, runs), corrected = every, set()
    for name, run in runs.items():
        republish(store, run, Path(run.id))
        written = json.loads(Path(run.id, "result.json").read_text())
        assert written | {"stages": None} == run.result | {"stages": None}
        corrected |= {name for line in verify_run(store, run) if CORRECTED in line}
    assert corrected == {"attrition", "no start"}


def test_a_corrected_figure_exits_0_but_may_not_be_altered(every):
    run = every[1]["attrition"]
    said = cli("verify", run.id).stdout
    assert "std_error" in said and "too small" in said and "Verified, apart from" in said
    record = Path(f".optrial/runs/{run.id}.json")
    record.write_text(record.read_text().replace(repr(run.result["variance"]["std_error"]), "9.0"))
    assert "recheck failed" in cli("verify", run.id, status=1).stderr


def test_an_old_assignment_whose_id_column_repeats_can_still_be_analysed(every):
    spec = {"pin": {"assign": every[1]["strata"].id}, "variance": {}}
    given = pd.read_csv(optrial.run(spec).out / "assignment.csv")
    given.assign(y=3 * given["treated"])[["id", "treated", "y"]].to_csv("y.csv", index=False)
    spec["variance"] = {"outcomes": "y.csv", "treatment": "treated", "outcome": "y"}
    assert optrial.run(spec).result["variance"]["estimate"] == pytest.approx(3)
