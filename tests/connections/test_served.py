"""Changes that start runs, events and subflows, on a real Prefect server and PostgreSQL."""

import json
import subprocess
import sys
import time

import pytest
from clinics import ALLOCATION, clinic
from services import Postgres
from serving import Served
from support import traces, wait_for

from optrial.server.watch import SETTLE_SECONDS

pytestmark = pytest.mark.service

PEOPLE = (
    "insert into enrolled select k, 20 + k * 7 % 31, k * k % 17, null"
    " from generate_series({}, {}) k"
)


@pytest.fixture(scope="module")
def postgres():
    with Postgres() as server:
        server.sql("create table enrolled (household int, age int, income int, y float8)")
        server.sql(PEOPLE.format(1, 16))
        yield server


@pytest.fixture(scope="module")
def served(tmp_path_factory, postgres):
    folder = tmp_path_factory.mktemp("connected") / "specs"
    folder.mkdir()
    top = {"schedule": {"on_change": True, "interval": 1}}
    top["publish"] = ALLOCATION | {"time_limit": 2}
    clinic(folder / "trial.yaml", top=top, keep_earlier=True)
    server = Served(folder)
    server.environment["OPTRIAL_CONNECTION_CLINIC"] = postgres.url
    with server:
        yield server


def started_by_changes(served, count):
    def found():
        runs = [run for run in served.runs() if "on-change" in run["tags"]]
        return len(runs) >= count and runs

    runs = wait_for(found, "a change to start a run", every=1)
    assert len(runs) == count
    return served.ended(runs[-1]["id"])


def events(served, name, count):
    def found():
        wanted = {"event": {"name": [f"optrial.{name}"]}, "order": "ASC"}
        every = served.post("/events/filter", filter=wanted)["events"]
        return len(every) >= count and every

    return wait_for(found, name, every=1)


def test_changes_start_runs_an_outage_is_made_good_and_a_restart_repeats_nothing(served, postgres):
    assert started_by_changes(served, 1)["type"] == "COMPLETED"
    assert served.deployment("trial")["schedules"] == []
    first = set(postgres.sql("select household, treated from allocation"))
    with postgres.connect() as holder, holder.transaction():
        holder.execute("lock table allocation")
        postgres.sql(PEOPLE.format(17, 20))
        assert "could not be reached" in started_by_changes(served, 2)["message"]
    assert started_by_changes(served, 3)["type"] == "COMPLETED"
    assert first < (second := set(postgres.sql("select household, treated from allocation")))
    assert len(second) == 20
    delivered = events(served, "assignment.delivered", 2)
    assert [event["payload"]["units"] for event in delivered] == [16, 20]
    assert delivered[0]["resource"]["prefect.resource.id"] == "optrial.study.trial"
    assert "Publishing failed" in events(served, "warning", 1)[0]["payload"]["summary"]
    assert not served.stop()
    served.start()
    time.sleep(SETTLE_SECONDS + 7)
    started_by_changes(served, 3)


def test_a_custom_run_cannot_change_the_query(served):
    run = served.trigger("trial", changes={"other": ["assign.units.query=select * from pg_user"]})
    assert "custom run cannot" in served.ended(run)["message"]


OWN_FLOW = """
import json, optrial
from prefect import flow, task

@task
def refused():
    try:
        optrial.run("trial.yaml", changes={"assign.model": "height"})
    except optrial.InputError as error:
        return str(error)

@flow
def mine():
    return optrial.run("effect.yaml").result["variance"]["estimate"], refused()

print(json.dumps(mine()))
"""


def test_in_a_users_flow_a_study_is_a_subflow_whose_estimate_is_an_event(served):
    query = "select k as id, k % 2 as z, k as y from generate_series(1, 10) k"
    variance = {"units": {"connection": "clinic", "query": query}, "randomization": {"treated": 5}}
    spec = {"variance": variance | {"treatment": "z", "outcome": "y"}}
    (served.folder / "effect.yaml").write_text(json.dumps(spec))
    done = subprocess.run(
        [sys.executable, "-c", OWN_FLOW],
        cwd=served.folder,
        env=served.environment | {"PREFECT_API_URL": f"{served.page}/api"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    estimate, refusal = json.loads(done.stdout)
    assert estimate == pytest.approx(-1) and "height" in refusal
    subflow = next(run for run in served.runs() if run["name"] == "effect")
    assert subflow["parent_task_run_id"] and subflow["parameters"] == {"spec": "effect.yaml"}
    assert "variance.estimate" in dict(served.tasks(subflow["id"], 10))
    (event,) = events(served, "effect.estimated", 1)
    assert event["payload"]["estimate"] == pytest.approx(-1)


def test_no_part_of_the_address_is_in_any_file_or_in_prefects_database(served, postgres):
    postgres.kill()
    wait_for(lambda: "waits for its inputs" in served.log.read_text(), "the outage to be seen")
    assert not traces(postgres.secrets[:4], served.folder.parent)
