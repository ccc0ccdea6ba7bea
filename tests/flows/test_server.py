"""Against a real Prefect server, which these tests start and stop."""

import json

import httpx
import pytest
from serving import Served, free_port
from support import QUADRATIC, cli, gaussian, wait_for, write_spec

STAGES = 6


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    folder = tmp_path_factory.mktemp("server") / "specs"
    folder.mkdir()
    table = gaussian(200, 15)
    table.to_csv(folder / "points.csv", index=False)
    table.to_csv(folder.parent / "secret.csv", index=False)
    (folder / "link.csv").symlink_to(folder.parent / "secret.csv")
    hard = {
        "candidates": "points.csv",
        "model": " + ".join(table),
        "runs": 20,
        "criterion": "A",
        "time_limit": 900,
    }
    write_spec(folder / "hard.yaml", {"design": hard})
    write_spec(folder / "line.yaml", {"design": QUADRATIC})
    write_spec(
        folder / "weekly.yaml",
        {"design": QUADRATIC, "schedule": {"cron": "0 6 29 2 *", "timezone": "Europe/Berlin"}},
    )
    write_spec(folder / "broken.yaml", {"desing": QUADRATIC})
    write_spec(folder / "bad_cron.yaml", {"design": QUADRATIC, "schedule": {"cron": "often"}})
    server = Served(folder, password="open sesame")
    server.start()
    yield server
    assert not server.stop()


def terminal(served, *arguments, **options):
    return cli(*arguments, cwd=served.folder, env=served.environment, **options)


def test_broken_specs_are_reported_and_the_others_served(served):
    log = served.log.read_text()
    assert "broken.yaml is not served" in log and "bad_cron.yaml is not served" in log
    assert sorted(found["name"] for found in served.post("/deployments/filter")) == [
        "hard",
        "line",
        "weekly",
    ]


def test_a_terminal_run_is_a_flow_whose_cached_tasks_show_as_cached(served):
    for state in ("Completed", "Cached"):
        terminal(served, "run", "line.yaml")
        tasks = dict(served.tasks(served.runs()[-1]["id"], STAGES))
        assert set(tasks.values()) == {state} and "design.solve" in tasks
    count = len(served.runs())
    terminal(served, "run", "line.yaml", "--no-server")
    assert len(served.runs()) == count


def test_a_run_over_rest_with_changed_parameters(served):
    run = served.trigger("line", changes={"design": {"runs": 9}, "other": ["name=<b>nine"]})
    assert served.ended(run)["type"] == "COMPLETED"
    result = json.loads(next(served.folder.glob("results/b-nine*/result.json")).read_text())
    assert result["design"]["value"] == pytest.approx(-4.682131227)
    artifacts = {
        a["key"]: a["data"]
        for a in served.post("/artifacts/filter", flow_runs={"id": {"any_": [run]}})
    }
    assert "Make 9 runs" in artifacts["summary"] and "<b>" not in artifacts["summary"]
    assert "data:image/png" in artifacts["plots"] and "count" in str(artifacts["design"])


def test_bad_input_fails_with_the_terminals_message_and_is_not_retried(served):
    run = served.trigger("line", changes={"design": {"runs": 2}})
    said = terminal(
        served, "run", "line.yaml", "--set", "design.runs=2", status=2
    ).stderr.splitlines()[-1]
    state = served.ended(run)
    assert (state["type"], f"error: {state['message']}") == ("FAILED", said)
    assert served.get(f"/flow_runs/{run}")["run_count"] == 1


def test_a_served_run_reads_nothing_outside_its_folder(served):
    runs = [
        served.trigger("hard", changes={"other": [f"design.candidates={path}"]})
        for path in ("../secret.csv", "link.csv")
    ]
    for run in [*runs, served.trigger("line", spec="../serve.log")]:
        assert "outside the served folder" in served.ended(run)["message"]


def test_progress_is_logged_and_cancelling_stops_the_solver(served):
    run = served.trigger("hard")
    wait_for(lambda: "gap" in served.logs(run), "progress", every=1)
    children = served.process.children(recursive=True)
    solver = next(c for c in children if any("/locks/run-" in file.path for file in c.open_files()))
    served.post(f"/flow_runs/{run}/set_state", state={"type": "CANCELLING"})
    assert served.ended(run)["type"] == "CANCELLED"
    wait_for(lambda: not solver.is_running(), "the solver to stop")
    assert "running" not in terminal(served, "runs").stdout


@pytest.mark.parametrize("dask", [[], ["--dask", "local"]])
def test_a_sweep_runs_as_concurrent_tasks(served, dask):
    pytest.importorskip("prefect_dask")
    done = terminal(
        served, "run", "line.yaml", "--json", "--set", "sweep={design.runs: [5, 9]}", *dask
    )
    assert json.loads(done.stdout)["sweep"][1]["figures"]["design.value"] == pytest.approx(
        -4.682131227
    )
    names = [name for name, _ in served.tasks(served.runs()[-1]["id"], 2 * STAGES + 3)]
    assert names.count("design.solve") == 2


def test_it_is_safe_by_default(served, tmp_path):
    assert httpx.get(f"{served.page}/api/admin/version", trust_env=False).status_code == 401
    for origin, allowed in ((served.page, served.page), ("http://elsewhere.invalid", None)):
        assert (
            served.client.get("/health", headers={"Origin": origin}).headers.get(
                "access-control-allow-origin"
            )
            == allowed
        )
    assert served.get("/admin/settings")["server"]["analytics_enabled"] is False
    listening = [
        c.laddr.ip
        for child in served.process.children(recursive=True)
        for c in child.net_connections()
        if c.status == "LISTEN"
    ]
    assert set(listening) == {"127.0.0.1"}
    elsewhere = ["serve", served.folder, "--store", tmp_path]
    assert (
        "OPTRIAL_PASSWORD"
        in cli(*elsewhere, "--host", "0.0.0.0", "--port", free_port(), status=2).stderr
    )
    assert "already in use" in cli(*elsewhere, "--port", served.port, status=2).stderr
    assert "wants its password" in cli("run", "line.yaml", cwd=served.folder, status=2).stderr


def test_a_restart_keeps_history_and_pauses_and_a_scheduled_run_is_all_cached(served):
    terminal(served, "run", "line.yaml")
    weekly, history = served.deployment("weekly"), {run["id"] for run in served.runs()}
    served.client.patch(
        f"/deployments/{weekly['id']}/schedules/{weekly['schedules'][0]['id']}",
        json={"active": False},
    ).raise_for_status()
    assert not served.stop()
    write_spec(served.folder / "often.yaml", {"design": QUADRATIC, "schedule": {"interval": 20}})
    served.start()
    assert history <= {run["id"] for run in served.runs()}
    assert [
        (s["schedule"]["cron"], s["active"]) for s in served.deployment("weekly")["schedules"]
    ] == [("0 6 29 2 *", False)]
    fired = wait_for(
        lambda: [run for run in served.runs() if run["auto_scheduled"]], "the schedule", every=1
    )[0]["id"]
    assert served.ended(fired)["type"] == "COMPLETED"
    assert {state for _, state in served.tasks(fired, STAGES)} == {"Cached"}
