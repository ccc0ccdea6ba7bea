"""Which stages rerun after which change."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from support import add_outcomes, cli, command, computed, copy_package, gaussian, small_study

import optrial
from optrial.cli.check import check_spec
from optrial.flows.reasons import why_computed
from optrial.flows.study import Request, run_once
from optrial.numerics import solvers
from optrial.store.runs import recent_runs
from optrial.store.store import Store
from optrial.study.load import load_spec, spec_from_mapping
from optrial.tasks import stage as caching
from optrial.tasks.session import Session, in_place


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    optrial.run(small_study(folder), out=folder / "out", store=folder / ".optrial")
    return folder


@pytest.fixture
def rerun(first_run, folder, no_plots):
    shutil.copytree(first_run, folder, dirs_exist_ok=True)
    return lambda **options: optrial.run("study.yaml", out="out", **options).result


def test_nothing_reruns_and_no_solver_or_prefect_is_imported(rerun):
    program = "import optrial, sys; print(repr(optrial.run('study.yaml')), *sys.modules)"
    words = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stdout.split()
    assert not {"prefect", "numba", "cvxpy", "matplotlib", "scipy"} & set(words)
    assert not computed(json.loads(Path("results/study/result.json").read_text()))


def test_outcomes_rerun_only_their_ingest_the_estimate_and_the_report(rerun):
    result = rerun(changes=add_outcomes("out", "later.csv"))
    assert computed(result) == {
        "variance.ingest.outcomes",
        "variance.ingest.observed",
        "variance.estimate",
        "report",
    }
    assert result["variance"]["estimate"] == pytest.approx(2, abs=0.1)


def test_an_impossible_treatment_is_refused_and_earlier_results_stay(rerun):
    changes, before = add_outcomes("out", "later.csv"), Path("out/result.json").read_bytes()
    pd.read_csv("later.csv").assign(treated=1).to_csv("later.csv", index=False)
    with pytest.raises(optrial.InputError, match="cannot have produced"):
        rerun(changes=changes)
    assert Path("out/result.json").read_bytes() == before


def test_the_same_cells_saved_again_rerun_ingest_alone(rerun):
    pd.read_csv("pool.csv").to_csv("pool.csv", index=False, sep=";", decimal=",", encoding="utf-16")
    assert computed(rerun()) == {"design.ingest.candidates"}
    assert "utf-16" in Path("out/report.html").read_text()


def test_one_cell_reruns_only_what_uses_it(rerun):
    pool = pd.read_csv("pool.csv")
    pool.loc[pool["income"].idxmax(), "income"] += 1
    pool.to_csv("pool.csv", index=False)
    again = computed(rerun())
    assert {"design.solve", "assign.ingest"} <= again
    assert not again & {
        "assign.solve",
        "assign.solve.draws",
        "variance.precompute",
        "variance.solve",
    }


def test_one_parameter_reruns_only_what_follows_it(rerun):
    expected = {"variance.solve", "variance.solve.admissibility", "variance.test", "report"}
    expected |= {"variance.solve.linearised", "variance.appraise"}
    assert computed(rerun(changes={"variance.objective": {"frobenius": 1}})) == expected


def test_refresh_reruns_the_named_stage_alone(rerun):
    assert computed(rerun(refresh=["assign.precompute"])) == {"assign.precompute"}
    with pytest.raises(optrial.InputError, match="Did you mean 'solve'"):
        rerun(refresh=["solv"])


def test_a_change_to_the_code_reruns_the_stages_that_can_reach_it(rerun, folder):
    package = copy_package(folder / "copy")

    def after_adding(path, line):
        with (package / path).open("a") as source:
            source.write(line)
        done = cli("run", "study.yaml", "--json", env=os.environ | {"PYTHONPATH": "copy"})
        return computed(json.loads(done.stdout))

    assert not after_adding("variance/core/bounds/dense/projection.py", "# a comment\n")
    assert after_adding("tables/workbook.py", "cell_text = str\n") == {"design.ingest.candidates"}
    assert after_adding("variance/core/bounds/dense/projection.py", "CHANGED = 1\n") == {
        "variance.solve",
        "variance.solve.admissibility",
        "variance.solve.linearised",
    }


SOLVERS = {
    *("design.precompute", "design.solve", "assign.precompute", "assign.solve"),
    *("assign.solve.draws", "variance.precompute", "variance.solve"),
}


def test_an_unused_column_solves_nothing_again_and_is_delivered(rerun):
    pd.read_csv("pool.csv").assign(note="new").to_csv("pool.csv", index=False)
    assert not computed(rerun()) & SOLVERS
    assert (pd.read_csv("out/assignment.csv")["note"] == "new").all()
    assert "Verified" in command("verify").stdout


def test_a_longer_limit_on_proven_results_reruns_nothing_even_after_gc(rerun):
    for seconds in (1000, 2000):
        longer = {f"{part}.time_limit": seconds for part in ("design", "assign", "variance")}
        assert not computed(rerun(changes=longer))
        command("gc", "--keep", 1)


def test_a_longer_limit_resumes_a_search_that_ran_out_of_time(folder, no_plots):
    table = gaussian(200, 15)
    table.to_csv("points.csv", index=False)
    design = {"candidates": "points.csv", "model": " + ".join(table), "runs": 20, "criterion": "A"}
    for limit in (0.2, 0.3):
        result = optrial.run({"design": design | {"time_limit": limit}}).result
        assert result["design"]["stopped"] == "time limit" and "design.solve" in computed(result)


def test_auto_is_keyed_by_the_solver_that_it_chose(folder, no_plots, monkeypatch):
    design = {"factors": {"x": [-1, 0, 1]}, "model": "x", "runs": 2, "criterion": "A"}

    def solved(**settings):
        return "design.solve" in computed(optrial.run({"design": design | settings}).result)

    monkeypatch.setattr(solvers, "mosek_obstacle", lambda: "no licence")
    assert solved() and not solved(solver="highs")  # the default method uses no solver
    assert solved(method="misocp") and not solved(method="misocp", solver="scip")
    monkeypatch.setattr(solvers, "mosek_obstacle", lambda: None)
    listed = check_spec(
        spec_from_mapping({"design": design | {"method": "misocp"}}), folder / ".optrial"
    )
    assert ["design.solve", "to", "run"] in [line.split() for line in listed.splitlines()]


def test_a_result_names_the_versions_that_computed_it(rerun, monkeypatch):
    before = rerun()["versions"]
    monkeypatch.setattr(caching, "installed_versions", lambda: before | {"numpy": "99"})
    assert rerun()["versions"] == before
    assert rerun(changes={"variance.sigma": 2})["versions"]["numpy"] == f"{before['numpy']}, 99"


@pytest.mark.parametrize("damage", ["delete", "truncate", "edit the manifest"])
def test_a_damaged_artifact_is_rebuilt_with_a_notice(rerun, capsys, damage):
    path = Path(
        next(stage["path"] for stage in rerun()["stages"] if stage["name"] == "variance.solve")
    )
    if damage == "delete":
        shutil.rmtree(path)
    elif damage == "truncate":
        os.truncate(path / "bound.parquet", 100)
    else:
        (path / "manifest.json").write_text(
            (path / "manifest.json").read_text().replace("optimized", "neyman")
        )
    assert computed(rerun()) == {"variance.solve"}
    assert "missing or damaged" in capsys.readouterr().err
    assert not computed(rerun())


def test_check_lists_the_stages_and_writes_nothing(rerun):
    before = sorted(Path(".optrial").rglob("*"))
    lines = dict(
        line.split(None, 1)
        for line in cli("check", "study.yaml", "--set", "variance.sigma=2").stdout.splitlines()
        if line
    )
    assert (lines["design.solve"], lines["variance.solve"]) == ("cached", "to run")
    assert sorted(Path(".optrial").rglob("*")) == before


def test_a_pinned_study_survives_new_data_new_settings_and_gc(rerun):
    first, outcomes = rerun(), add_outcomes("out", "later.csv")
    assignment, changes = (
        Path("out/assignment.csv").read_bytes(),
        outcomes | {"pin": dict.fromkeys(["design", "assign"], first["run"])},
    )
    Path("pool.csv").unlink()
    result = rerun(changes=changes | {"seed": 5}, refresh=["all"])
    assert (
        Path("out/assignment.csv").read_bytes() == assignment and "estimate" in result["variance"]
    )
    command("gc", "--keep", 1)
    assert (
        first["run"] in command("runs").stdout
        and "Verified" in command("verify", first["run"]).stdout
    )


def test_diff_names_the_parameter_and_the_file(rerun):
    first = rerun()["run"]
    Path("pool.csv").write_text(Path("pool.csv").read_text() + "\n")
    rerun(changes={"variance.sigma": 2})
    said = cli("diff", first).stdout
    assert said.index("The main results changed:") < said.index("The settings changed:")
    lines = {line.split()[0]: line for line in said.splitlines() if line}
    assert (
        "the file pool.csv changed" in lines["design.ingest.candidates"]
        and "same result" in lines["design.ingest.candidates"]
    )
    assert (
        "sigma: (not set) -> 2" in lines["variance.solve"]
        and "variance.solve changed" in lines["variance.test"]
    )
    assert "design.solve" not in lines


def test_each_computed_stage_is_explained_from_one_reading_of_the_run_records(rerun, monkeypatch):
    first = json.loads(Path("out/result.json").read_text())["run"]
    readings = []
    monkeypatch.setattr(
        "optrial.tasks.session.recent_runs",
        lambda store: readings.append(store) or recent_runs(store),
    )
    reasons = {}

    def explained(session, name, inputs, work):
        artifact, cached = in_place(session, name, inputs, work)
        if not cached:
            reasons[name] = why_computed(session, name, artifact)
        return artifact, cached

    spec = load_spec(Path("study.yaml")).changed({"variance.sigma": 2})
    run_once(Request(spec, Path("out")), Session(Store.open(Path(".optrial")), execute=explained))
    assert (
        reasons["variance.solve"] == f"Computed again. Since run {first}: sigma: (not set) -> 2.0."
    )
    assert "variance.solve changed" in reasons["variance.test"]
    assert len(readings) == 1


def test_gc_removes_only_what_no_kept_run_uses(rerun):
    old = rerun(changes={"variance.sigma": 2})
    rerun()
    dropped = Path(
        next(stage["path"] for stage in old["stages"] if stage["name"] == "variance.solve")
    )
    assert "Removed 0 runs and 0 artifacts" in command("gc").stdout
    assert (
        "Would remove 2 runs and 6 artifacts" in command("gc", "--keep", 1, "--dry-run").stdout
        and dropped.exists()
    )
    command("gc", "--keep", 1)
    assert not dropped.exists() and not computed(rerun())


def test_verify_finds_a_changed_file_and_a_changed_result(rerun):
    result = rerun()
    record = Path(f".optrial/runs/{result['run']}.json")
    original = record.read_text()
    record.write_text(original.replace(repr(result["assign"]["value"]), "1.5"))
    assert "recheck failed" in cli("verify", status=1).stderr
    record.write_text(original)
    os.truncate(next(Path(".optrial").rglob("draws.parquet")), 10)
    assert "damaged" in cli("verify", status=1).stderr


def test_show_gives_lineage_artifacts_and_the_files_again(rerun):
    key = next(stage["key"] for stage in rerun()["stages"] if stage["name"] == "design.test")
    assert "pool.csv (sha256" in command("show", "--out", "again").stdout
    assert Path("again/run_sheet.csv").read_bytes() == Path("out/run_sheet.csv").read_bytes()
    assert "design.parquet: 16 rows" in command("show", key[:8]).stdout
