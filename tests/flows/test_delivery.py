"""What people type into results is never lost, and `verify` recomputes what was delivered."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from support import QUADRATIC, command, small_study, write_spec

import optrial
from optrial.audit.verify import verify_run
from optrial.store.artifact import content_of, digest_of, file_digest
from optrial.store.parquet import read_frame, read_matrix, write_frame, write_matrix
from optrial.store.runs import find_run, save_run
from optrial.store.store import Store

pytestmark = pytest.mark.usefixtures("folder", "no_plots")


def type_into(path):
    pd.read_csv(path).assign(measured=1.5).to_csv(path, index=False)
    return path.read_bytes()


def test_a_filled_in_run_sheet_stays_or_makes_way_and_the_run_says_which():
    spec = write_spec("s.yaml", {"design": QUADRATIC})
    sheet = optrial.run(spec).out / "run_sheet.csv"
    typed = type_into(sheet)
    said = command("verify").stdout
    assert "run_sheet.csv has been edited" in said and "apart from the files" in said
    for _ in range(2):
        assert "kept as run_sheet.csv" in optrial.run(spec).result["warnings"][0]
        assert sheet.read_bytes() == typed
    for runs, name in ((6, "run_sheet.edited.csv"), (7, "run_sheet.edited-2.csv")):
        assert name in optrial.run(spec, changes={"design.runs": runs}).result["warnings"][0]
        assert sheet.with_name(name).read_bytes() == typed and len(pd.read_csv(sheet)) == runs
        typed = type_into(sheet)


def test_an_edited_file_that_the_spec_reads_keeps_its_name():
    sheet = optrial.run({"design": QUADRATIC}).out / "run_sheet.csv"
    typed = type_into(sheet)
    for runs in (7, 8):
        done = optrial.run({"design": QUADRATIC | {"runs": runs, "fixed_runs": str(sheet)}})
        assert sheet.read_bytes() == typed and "run_sheet.new.csv" in done.result["warnings"][-1]
        assert len(pd.read_csv(sheet.with_name("run_sheet.new.csv"))) == runs


def test_an_edited_file_is_not_removed_with_its_part_or_its_sweep():
    out = optrial.run({"design": QUADRATIC, "sweep": {"design.runs": [4, 5]}}).out
    edited = {path: type_into(path) for path in (out / "sweep.csv", out / "2/run_sheet.csv")}
    said = optrial.run({"design": QUADRATIC}).result["warnings"]
    optrial.run({"design": QUADRATIC})
    assert all(path.read_bytes() == typed for path, typed in edited.items())
    assert not (out / "1").exists() and len(said) == 2


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("delivered")
    more = {"variance.simulate": {"outcomes": ["age + 1", "age"], "draws": 20}}
    more |= {"design.criterion": "I", "design.covariance_bounds": True}
    optrial.run(small_study(folder), store=folder / "store", out=folder / "out", changes=more)
    return folder / "store"


def forged(store, stage, name):
    """Alter one table, and put right every hash that tells of it."""
    run = find_run(store, "latest")
    record = next(record for record in run.stages if record.name == stage)
    folder, path = store.folder(record.key, record.content), f"{name}.parquet"
    if name == "covariance":
        write_matrix(read_matrix(folder / path) * 0.99, folder / path)
    else:
        frame = read_frame(folder / path)
        column = {"assignment": "treated", "run_sheet": "age", "design": "age"}.get(name)
        column = column or frame.columns[-1]
        values = frame[column]
        frame[column] = values * 2 if values.dtype.kind == "f" else values[::-1].to_numpy()
        write_frame(frame if name != "covariance_bounds" else frame.assign(high=0.0), folder / path)
    manifest = json.loads((folder / "manifest.json").read_text())
    del manifest["seal"]
    manifest["files"][path] = file_digest(folder / path)
    (folder / "manifest.json").write_text(json.dumps(manifest | {"seal": digest_of(manifest)}))
    record.content = content_of(manifest)
    folder.rename(folder.with_name(record.content))
    return run


@pytest.mark.parametrize(
    ("stage", "name"),
    [
        ("design.precompute.covariance_bounds", "covariance_bounds"),
        ("design.test", "design"),
        *(("design.describe", name) for name in ("run_sheet", "terms", "criteria")),
        ("assign.solve.draws", "draws"),
        *(("assign.test", name) for name in ("assignment", "units", "balance")),
        *(("variance.precompute", name) for name in ("covariance", "exposures")),
    ],
)
def test_verify_finds_a_table_that_was_altered_with_its_hashes(study, stage, name):
    store = Store.open(Path(shutil.copytree(study, "store")))
    with pytest.raises(optrial.CheckError, match=name.replace("_bounds", " bound")):
        list(verify_run(store, forged(store, stage, name)))


@pytest.mark.parametrize("stage", ["design.ingest", "assign.solve", "assign.test"])
def test_broken_lineage_is_a_message(study, stage):
    store = Store.open(Path(shutil.copytree(study, "store")))
    run = find_run(store, "latest")
    assert list(verify_run(store, run))
    run.stages = [record for record in run.stages if record.name != stage]
    if stage != "assign.test":
        run.result["stages"] = [
            listed for listed in run.result["stages"] if listed["name"] != stage
        ]
    save_run(store, run)
    assert "stages do not fit together" in command("verify", "--store", "store", status=1).stderr
