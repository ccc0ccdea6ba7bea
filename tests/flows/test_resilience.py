"""Interrupts, kills, crowds and full disks."""

import json
import resource
import signal
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
from support import OPTRIAL, QUADRATIC, cli, computed, gaussian, write_spec

import optrial

pytestmark = pytest.mark.crash

# Runs a spec, and kills its own process once the named stage's files are written but not yet in
# place.
KILLED = """
import os, signal, sys, optrial
from optrial.store import store
write = store.write_json
def die(path, value):
    if value.get("stage") == sys.argv[1]:
        os.kill(os.getpid(), signal.SIGKILL)
    write(path, value)
store.write_json = die
optrial.run("s.yaml")
"""


@pytest.fixture
def spec(folder):
    return write_spec("s.yaml", {"design": QUADRATIC | {"criterion": "A"}})


def test_a_run_killed_in_each_stage_resumes_with_the_finished_ones(spec):
    stages = [
        "design.ingest",
        "design.precompute",
        "design.solve",
        "design.test",
        "design.describe",
        "report",
    ]
    for position, stage in enumerate(stages):
        assert subprocess.run([sys.executable, "-c", KILLED, stage]).returncode == -signal.SIGKILL
        made = sorted(
            json.loads(path.read_text())["stage"]
            for path in Path(".optrial/artifacts").rglob("manifest.json")
        )
        assert made == sorted(stages[:position])
    result = optrial.run(spec).result
    assert computed(result) == {"report"} and result["design"]["value"] == pytest.approx(5 / 3)
    assert cli("runs").stdout.count("killed") == len(stages)


def test_eight_runs_at_once_compute_each_stage_once(spec):
    crowd = [
        subprocess.Popen([OPTRIAL, "run", spec, "--json"], stdout=subprocess.PIPE) for _ in range(8)
    ]
    results = [json.loads(process.communicate()[0]) for process in crowd]
    assert Counter(name for result in results for name in computed(result)) == {
        s["name"]: 1 for s in results[0]["stages"]
    }
    assert len({result["run"] for result in results}) == 8


def test_ctrl_c_delivers_the_best_so_far_and_does_not_cache_it(folder):
    table = gaussian(200, 15)
    table.to_csv("points.csv", index=False)
    design = {
        "candidates": "points.csv",
        "model": " + ".join(table),
        "runs": 20,
        "criterion": "A",
        "time_limit": 900,
    }
    write_spec("s.yaml", {"design": design, "assign": {"model": "x1"}})
    process = subprocess.Popen(
        [OPTRIAL, "run", "s.yaml", "--json"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(
            signal.SIGINT, signal.SIG_DFL
        ),  # a background shell ignores it
    )
    progress = next(
        line for line in process.stderr if line.startswith("design.solve") and "gap" in line
    )
    process.send_signal(signal.SIGINT)
    result = json.loads(process.communicate(timeout=120)[0])
    assert "best" in progress and "bound" in progress and process.returncode == 0
    assert (result["design"]["status"], result["design"]["stopped"]) == ("feasible", "interrupted")
    assert result["design"]["gap"] > 0 and "did not reach assign" in result["warnings"][-1]
    assert ["design.solve", "to", "run"] in [
        line.split() for line in cli("check", "s.yaml").stdout.splitlines()
    ]


@pytest.mark.parametrize("room", [100, 3000, 40_000])
def test_a_full_disk_is_a_clear_error_and_damages_nothing(spec, no_plots, room):
    first = optrial.run(spec)
    before = {path: path.read_bytes() for path in first.out.iterdir()}
    done = cli(
        "run",
        spec,
        "--set",
        "design.runs=6",
        status=1,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
    )
    assert "Cannot write" in done.stderr
    assert {path: path.read_bytes() for path in first.out.iterdir()} == before
    assert not computed(optrial.run(spec).result) and not any(Path(".optrial/drafts").iterdir())


def test_a_read_only_store_is_a_clear_error(spec, no_plots):
    optrial.run(spec)
    # Permissions do not bind root, so mount the store read-only for this one command.
    mount = ["unshare", "-rm", "sh", "-c", 'mount --bind -o ro .optrial .optrial && "$@"', "sh"]
    if sys.platform != "linux" or subprocess.run([*mount, "true"]).returncode:
        pytest.skip("no private mounts here")
    done = subprocess.run([*mount, OPTRIAL, "run", spec], capture_output=True, text=True)
    assert done.returncode == 1 and "Cannot write" in done.stderr and "Read-only" in done.stderr
    assert (
        "Verified"
        in subprocess.run([*mount, OPTRIAL, "verify"], capture_output=True, text=True).stdout
    )


def test_results_are_replaced_as_a_set_and_other_files_are_safe(spec, no_plots):
    out = optrial.run(spec, changes={"design.covariance_bounds": True}).out
    (out / "notes.txt").write_text("mine")
    assert (out / "covariance_bounds.parquet").exists()
    optrial.run(spec)
    assert not (out / "covariance_bounds.parquet").exists() and (out / "notes.txt").exists()
    Path("design.csv").write_text("mine")
    with pytest.raises(optrial.InputError, match="would be replaced"):
        optrial.run(spec, out=".")
    assert Path("design.csv").read_text() == "mine"


@pytest.mark.parametrize(
    ("setting", "status", "words"),
    [
        ("design.runs=2", 2, "at least 3"),
        ("design.rnus=2", 2, "'runs'"),
        ("design.limits=[{criterion: G, max: 0.1}]", 3, "infeasible"),
    ],
)
def test_exit_statuses(spec, setting, status, words):
    assert words in cli("run", spec, "--set", setting, status=status).stderr
    assert not Path("results").exists()
