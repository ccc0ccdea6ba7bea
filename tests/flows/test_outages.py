"""Killing `serve`, or its server, under runs and schedules."""

import subprocess
import sys
import time
from datetime import UTC, datetime

import psutil
import pytest
from serving import Served, hard_design, wait_for_progress
from support import OPTRIAL, QUADRATIC, cli, fill_in_doses, wait_for, write_spec

from optrial.cli.examples import copy_example

pytestmark = pytest.mark.crash


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    folder = tmp_path_factory.mktemp("outages") / "specs"
    folder.mkdir()
    write_spec(folder / "hard.yaml", hard_design(folder))
    server = Served(folder)
    server.start()
    yield server
    assert not server.stop()


def gone(processes):
    return not [p for p in processes if p.is_running() and p.status() != psutil.STATUS_ZOMBIE]


def test_a_server_that_died_is_started_again_and_runs_go_on(served):
    copy_example("dose_response", served.folder)
    (first := served.server()).kill()
    wait_for(lambda: served.server() not in (None, first), "another server")
    wait_for(lambda: len(served.post("/deployments/filter")) == 2, "the new spec")
    for runs in (8, 16):
        run = served.trigger("dose_response")
        assert served.ended(run)["type"] == "COMPLETED"
        assert served.open(served.links(run)["result.json"]).json()["design"]["runs"] == runs
        fill_in_doses(served.folder)


KILLING_THE_SERVER_AFTER_THE_RUN = """
import sys, psutil
from optrial import launch
from optrial.cli.main import main

server = psutil.Process(int(sys.argv.pop()))
run = launch.run

def run_and_kill(*arguments, **options):
    done = run(*arguments, **options)
    server.kill()
    print("killed", flush=True)
    return done

launch.run = run_and_kill
main()
"""


def test_the_command_does_not_wait_for_a_server_that_died_after_its_run(tmp_path):
    (folder := tmp_path / "specs").mkdir()
    write_spec(folder / "quick.yaml", {"design": QUADRATIC})
    with Served(folder) as served:
        arguments = ["run", "quick.yaml", str(served.server().pid)]
        command = [sys.executable, "-c", KILLING_THE_SERVER_AFTER_THE_RUN, *arguments]
        served.process.suspend()  # or it would start the server again
        try:
            with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE) as terminal:
                assert terminal.stdout.readline().strip() == b"killed"
                assert terminal.wait(30) == 0  # Prefect alone would try for over a minute
        finally:
            served.process.resume()


@pytest.mark.long
def test_a_kill_leaves_nothing_behind_and_the_next_start_sets_the_record_straight(served):
    dying = served.trigger("hard")
    wait_for_progress(served, dying)
    command = [OPTRIAL, "run", "hard.yaml", "--set", "design.time_limit=12", "--set", "seed=1"]
    terminal = subprocess.Popen(command, cwd=served.folder, stdout=subprocess.PIPE, text=True)
    script = "import optrial; optrial.run('hard.yaml', changes={'design.time_limit': 12}, out='o')"
    python = subprocess.Popen([sys.executable, "-c", script], cwd=served.folder)
    wait_for(lambda: len([r for r in served.runs() if not r["deployment_id"]]) == 2, "both runs")
    lasting = wait_for(lambda: [r for r in served.runs() if not r["deployment_id"]], "its run")[0]
    children = served.process.children(recursive=True)
    served.process.kill()
    served.process.wait()
    wait_for(lambda: gone(children), "the server and the run to end", 30)
    assert "Make 20 runs" in terminal.stdout.readline()
    assert terminal.wait(40) == python.wait(40) == 0  # Prefect alone would try for minutes
    terminal.stdout.close()

    served.start()
    assert served.ended(dying)["type"] == "CRASHED"
    assert served.ended(lasting["id"])["type"] == "COMPLETED"
    assert "Make 20 runs" in served.open(served.links(lasting["id"])["Open the report"]).text
    states = {task["state_type"] for task in served.post("/task_runs/filter")}
    assert "RUNNING" not in states
    assert "already up" in cli("serve", cwd=served.folder, status=2).stderr


@pytest.mark.long
def test_after_an_outage_a_schedule_runs_once_and_a_removed_one_never(served):
    def fired(name):
        filters = {"deployments": {"name": {"any_": [name]}}, "sort": "EXPECTED_START_TIME_ASC"}
        return served.post("/flow_runs/filter", **filters)

    for name in ("often", "removed"):
        write_spec(
            served.folder / f"{name}.yaml", {"design": QUADRATIC, "schedule": {"interval": 5}}
        )
    wait_for(lambda: len(fired("often")) > 9 and fired("removed"), "the scheduler", every=1)
    assert not served.stop()
    (served.folder / "removed.yaml").unlink()
    stopped = datetime.now(UTC)
    time.sleep(15)
    restarted = datetime.now(UTC)
    served.start()

    def missed(name, until):
        due = [datetime.fromisoformat(run["expected_start_time"]) for run in fired(name)]
        return [moment for moment in due if stopped < moment < until]

    def done():
        return [
            r
            for r in fired("often")
            if r["state_type"] == "COMPLETED" and r["start_time"] > restarted.isoformat()
        ]

    wait_for(done, "the schedule to run", every=1)
    assert not missed("often", restarted) and not missed("removed", datetime.now(UTC))
