"""Against a real Prefect server, which these tests start and stop."""

import json
import shutil

import httpx
import pytest
from serving import Served, free_port, hard_design, wait_for_progress
from support import QUADRATIC, cli, wait_for, write_spec

STAGES = 6


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    folder = tmp_path_factory.mktemp("server") / "specs"
    folder.mkdir()
    write_spec(folder / "hard.yaml", hard_design(folder))
    shutil.copy(folder / "points.csv", folder.parent / "secret.csv")
    (folder / "link.csv").symlink_to(folder.parent / "secret.csv")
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
    result = json.loads(
        next(served.folder.glob("results/b-nine*/custom/*/result.json")).read_text()
    )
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


def test_a_custom_run_leaves_the_usual_folder_alone_and_its_links_last(served):
    usual = served.trigger("line")
    served.ended(usual)
    files = {p.name: p.read_bytes() for p in (served.folder / "results/line").glob("[!.]*.*")}
    custom = served.trigger("line", changes={"design": {"runs": 7}})
    assert served.ended(custom)["type"] == "COMPLETED"
    assert all((served.folder / "results/line" / n).read_bytes() == own for n, own in files.items())
    terminal(served, "run", "line.yaml", "--set", "design.runs=6", "--no-server")
    links = served.links(usual)
    assert {name: served.open(links[name]).content for name in files} == files
    assert "Make 7 runs" in served.open(served.links(custom)["Open the report"]).text

    tasks = {task["name"]: task for task in served.task_runs(custom, STAGES)}
    names = {task["id"]: name for name, task in tasks.items()}
    fed = {names[parent["id"]] for parent in tasks["design.solve"]["task_inputs"]["wait_for"]}
    assert fed == {"design.ingest", "design.precompute"}
    assert "-> 7" in tasks["design.ingest"]["state"]["message"]
    assert "design.ingest changed" in tasks["design.solve"]["state"]["message"]
    stage = served.links(custom, "stage-design-test")
    assert served.open(stage["manifest.json"]).json()["stage"] == "design.test"
    assert served.open(stage["design.parquet"]).content.startswith(b"PAR1")
    assert served.open(stage["View"] + "design.csv").text.startswith("x,count")


def test_a_custom_run_that_only_refreshes_is_a_what_if_too(served):
    run = served.trigger("line", changes={"refresh": ["report"]})
    served.ended(run)
    assert served.open(served.links(run)["result.json"]).json()["what_if"]


def test_the_files_need_the_password_are_read_only_and_come_only_from_the_store(served):
    terminal(served, "run", "line.yaml")
    run = served.runs()[-1]["id"]
    folder, stage = served.links(run)["Files and stages"], served.links(run, "stage-report")["View"]
    for link in (folder, folder + "report.html", stage):
        assert httpx.get(served.page + link, trust_env=False).status_code == 401
        policy = served.open(link).raise_for_status().headers["content-security-policy"]
        assert policy.startswith("sandbox") and "script" not in policy and "origin" not in policy
        assert served.client.put(served.page + link).status_code == 405
    for link in (
        folder + "line.yaml",
        folder + "..%2F..%2Fformat.json",
        stage + "..%2Fcurrent.json",
        "/files/runs/latest/",
        "/files/stages/%2E%2E/%2E%2E/manifest.json",
    ):
        assert served.open(link).status_code == 404


def test_progress_is_an_artifact_and_cancel_delivers_the_best_so_far(served):
    run = served.trigger("hard")
    bar = wait_for_progress(served, run)
    assert bar["type"] == "progress" and 0 <= bar["data"] < 100 and "gap" not in served.logs(run)
    served.post(f"/flow_runs/{run}/set_state", state={"type": "CANCELLING"})
    assert served.ended(run)["type"] == "CANCELLED"
    assert (
        served.open(served.links(run)["result.json"]).json()["design"]["stopped"] == "interrupted"
    )
    assert (served.folder / "results/hard/design.csv").exists()
    wait_for(lambda: "best result so far" in served.logs(run), "the log")
    assert "Traceback" not in served.logs(run)
    assert "running" not in terminal(served, "runs").stdout


def test_beside_a_server_that_it_joined_it_serves_the_files_itself(served, tmp_path):
    (tmp_path / "specs").mkdir()
    write_spec(tmp_path / "specs/guest.yaml", {"design": QUADRATIC})
    guest = Served(tmp_path / "specs", "open sesame", joins=served)
    guest.start()
    try:
        run = served.trigger("guest")
        assert served.ended(run)["type"] == "COMPLETED"
        link = served.links(run)["Open the report"]
        assert link.startswith(guest.page) and "Make 5 runs" in guest.client.get(link).text
        assert not served.deployment("line")["paused"]
    finally:
        assert not guest.stop()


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


def crons(served, name):
    return {s["schedule"]["cron"]: s["active"] for s in served.deployment(name)["schedules"]}


def test_specs_are_followed_while_serving(served):
    def becomes(check):
        wait_for(lambda: check(served.deployment("new")), "the deployment to follow", 60)

    path, spec = served.folder / "new.yaml", {"design": QUADRATIC}
    write_spec(path, spec | {"schedule": {"cron": "0 6 1 1 *"}})
    wait_for(lambda: served.client.get("/deployments/name/optrial/new").is_success, "the new spec")
    becomes(lambda found: found["schedules"])
    served.add_schedule("new", "0 7 1 1 *")
    write_spec(path, spec | {"schedule": {"cron": "0 8 1 1 *"}})
    becomes(lambda _: crons(served, "new") == {"0 7 1 1 *": True, "0 8 1 1 *": True})
    path.unlink()
    becomes(lambda found: found["paused"])
    assert "There is no file" in served.ended(served.trigger("new"))["message"]
    write_spec(path, spec)
    becomes(lambda found: not found["paused"] and crons(served, "new") == {"0 7 1 1 *": True})


def test_a_restart_keeps_what_was_set_in_the_ui(served):
    weekly, history = served.deployment("weekly"), {run["id"] for run in served.runs()}
    place = f"/deployments/{weekly['id']}"
    served.patch(f"{place}/schedules/{weekly['schedules'][0]['id']}", active=False)
    served.add_schedule("weekly", "0 7 1 1 *")
    parameters = {"spec": "weekly.yaml", "changes": {"design": {"runs": 9}}}
    served.patch(place, parameters=parameters, concurrency_limit=1, tags=["mine"])
    assert not served.stop()
    served.start()
    assert history <= {run["id"] for run in served.runs()}
    assert crons(served, "weekly") == {"0 6 29 2 *": False, "0 7 1 1 *": True}
    after = served.deployment("weekly")
    assert (after["parameters"], after["tags"]) == (parameters, ["mine"])
    assert after["global_concurrency_limit"]["limit"] == 1
