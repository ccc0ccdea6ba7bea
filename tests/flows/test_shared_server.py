"""A real server without a password: whom it answers, how it is found, and who shares it."""

import json
import os
import re
import shlex
import shutil
import signal
import ssl
import subprocess
import threading
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from serving import Served, free_port, prefect_environment, write_profiles
from support import OPTRIAL, QUADRATIC, ROOT, cli, wait_for, write_spec

from optrial.store.store import Store

PROXY = "trials.example.org"
YEARLY = {"cron": "0 6 1 1 *", "interval": None, "timezone": "UTC"}
BAD_SCHEDULES = {
    "never": ({"cron": "0 6 31 4,6 *"}, "`schedule.cron`: '0 6 31 4,6 *' would never fire"),
    "garbled": ({"cron": "often"}, "`schedule.cron`: 'often' is not a cron expression"),
    # Python opens these zones where the system has them. Elsewhere, reading the spec fails.
    "cron_zone": ({"cron": "0 6 * * 1", "timezone": "posix/Europe/Berlin"}, "`schedule.timezone`"),
    "interval_zone": ({"interval": 60, "timezone": "right/UTC"}, "`schedule.timezone`"),
}


def specs_folder(parent, **runs):
    """A folder with a spec of each name, which asks for that many runs."""
    folder = parent / "specs"
    folder.mkdir(parents=True)
    for name, count in runs.items():
        write_spec(folder / f"{name}.yaml", {"design": QUADRATIC | {"runs": count}})
    return folder


def add_bad_schedules(folder):
    for name, (schedule, _) in BAD_SCHEDULES.items():
        write_spec(folder / f"{name}.yaml", {"design": QUADRATIC, "schedule": schedule})


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    folder = specs_folder(tmp_path_factory.mktemp("shared"), line=5)
    add_bad_schedules(folder)
    with Served(folder, arguments=["--allow-host", PROXY.upper()]) as server:
        yield server


def names(served):
    return {found["name"] for found in served.post("/deployments/filter")}


def delivered_runs(folder, name):
    return json.loads((folder / "results" / name / "result.json").read_text())["design"]["runs"]


def press(served, name):
    """Start a deployment's run, as its button does, and wait for it to complete."""
    run = served.trigger(name)
    state = served.ended(run)
    assert state["type"] == "COMPLETED", state
    return run


@pytest.mark.parametrize(
    ("host", "origin", "refused"),
    [
        ("127.0.0.1:{port}", None, None),
        ("localhost:{port}", "http://localhost:{port}", None),
        ("[::1]:{port}", "http://127.0.0.1:{port}", None),
        ("localhost:9", "http://localhost:9", None),  # through a tunnel
        (PROXY, f"https://{PROXY}", None),
        ("127.0.0.1:{port}", f"https://{PROXY}:8443", None),  # a proxy that rewrites Host
        ("elsewhere.invalid:{port}", None, "Host"),
        ("elsewhere.invalid:{port}", "http://elsewhere.invalid:{port}", "Host"),
        ("localhost.elsewhere.invalid", None, "Host"),
        (f"x.{PROXY}", None, "Host"),
        ("127.0.0.1:{port}", "http://elsewhere.invalid:{port}", "Origin"),
        ("127.0.0.1:{port}", "http://127.0.0.1:9", "Origin"),
        ("127.0.0.1:{port}", "null", "Origin"),
    ],
)
def test_it_answers_only_to_its_own_names(served, host, origin, refused):
    given = {"Host": host, "Origin": origin}
    headers = {key: text.format(port=served.port) for key, text in given.items() if text}
    for method, path, usual in (
        ("POST", "/api/deployments/count", 200),
        ("GET", "/ui-settings", 200),
        ("GET", "/files/runs/none/", 404),
    ):
        response = served.client.request(method, served.page + path, headers=headers)
        assert response.status_code == (403 if refused else usual)
        if refused:
            assert f"request's {refused} " in response.text and "--allow-host" in response.text


def test_another_sites_page_cannot_open_a_websocket(served):
    from websockets.exceptions import InvalidStatus
    from websockets.sync.client import connect

    address = f"ws://127.0.0.1:{served.port}/api/events/out"
    options = {"subprotocols": ["prefect"], "proxy": None}
    with connect(address, origin=served.page, **options) as socket:
        assert socket.response.status_code == 101
    with pytest.raises(InvalidStatus, match="403"):
        connect(address, origin="http://elsewhere.invalid", **options)


def test_a_bad_password_or_proxy_name_is_refused_before_anything_is_made(served, tmp_path):
    folder = specs_folder(tmp_path, line=5)
    environment = prefect_environment(tmp_path)
    command = ["serve", "--port", free_port()]
    for name in ("OPTRIAL_PASSWORD", "PREFECT_SERVER_API_AUTH_STRING"):
        said = cli(*command, cwd=folder, env=environment | {name: "a:sésame"}, status=2).stderr
        assert f"password in {name}" in said and "not ASCII" in said and "sésame" not in said
    command += ["--allow-host", f"https://{PROXY}"]
    assert "`--allow-host`" in cli(*command, cwd=folder, env=environment, status=2).stderr
    assert not (folder / ".optrial").exists()


def test_each_bad_schedule_is_named_before_the_server_starts(served):
    before = served.log.read_text().partition("Starting the Prefect server")[0].splitlines()
    for name, (_, fault) in BAD_SCHEDULES.items():
        (warning,) = [line for line in before if f" {name}.yaml is not served" in line]
        assert fault in warning
    assert not names(served) & set(BAD_SCHEDULES)
    checked = cli("check", "never.yaml", cwd=served.folder, env=served.environment, status=2)
    assert BAD_SCHEDULES["never"][1] in checked.stderr


@pytest.mark.long
def test_with_only_bad_schedules_no_server_starts(tmp_path):
    folder = specs_folder(tmp_path)
    add_bad_schedules(folder)
    environment = prefect_environment(tmp_path)
    said = cli("serve", "--port", free_port(), cwd=folder, env=environment, status=2).stderr
    assert "no spec to serve" in said and "would never fire" in said
    assert not (folder / ".optrial/prefect/prefect.db").exists()


def test_a_run_reports_to_the_active_profiles_server_and_says_so(served, tmp_path):
    folder = specs_folder(tmp_path, mine=5)
    environment = prefect_environment(tmp_path)
    live = {"PREFECT_API_URL": f"{served.page}/api"}
    dead = {"PREFECT_API_URL": f"http://127.0.0.1:{free_port()}/api"}
    write_profiles(environment, "lab", lab=live, old=dead)
    said = cli("run", "mine.yaml", cwd=folder, env=environment).stderr
    assert f"server at {served.page}/api, from Prefect's profile 'lab'" in said
    (run,) = [run for run in served.runs() if run["parameters"]["spec"] == "mine.yaml"]
    assert run["state_type"] == "COMPLETED"

    environment["PREFECT_PROFILE"] = "old"
    said = cli("run", "mine.yaml", cwd=folder, env=environment, status=1).stderr
    assert dead["PREFECT_API_URL"] in said and "profile 'old'" in said


@pytest.mark.long
def test_the_settings_rank_as_they_do_for_prefects_own_command(tmp_path):
    folder = specs_folder(tmp_path, line=5)
    environment = prefect_environment(tmp_path)
    options = {"cwd": folder, "env": environment}

    def address(label):
        return f"http://127.0.0.1:{free_port()}/{label}/api"

    def both_choose(label):
        command = [Path(OPTRIAL).with_name("prefect"), "config", "view"]
        shown = subprocess.check_output(command, text=True, **options)
        url = re.search(r"PREFECT_API_URL='(.*?)'", shown)[1]
        assert f"/{label}/" in url
        assert url in cli("run", "line.yaml", status=1, **options).stderr

    write_profiles(environment, "lab", lab={"PREFECT_API_URL": address("profile")})
    both_choose("profile")
    # Alone, so that each file is seen to be noticed without the help of another.
    profiles = Path(environment["PREFECT_HOME"], "profiles.toml")
    elsewhere = profiles.rename(tmp_path / "elsewhere.toml")
    for name, text in (
        ("pyproject.toml", '[tool.prefect]\napi.url = "{}"'),
        ("prefect.toml", 'api.url = "{}"'),
        (".env", "PREFECT_API_URL={}"),
    ):
        (folder / name).write_text(text.format(address(name)))
        both_choose(name)
        (folder / name).unlink()
    environment["PREFECT_PROFILES_PATH"] = str(elsewhere)
    both_choose("profile")
    environment["PREFECT_API_URL"] = address("variable")
    both_choose("variable")
    environment["PREFECT_API_URL"] = ""
    assert "Prefect" not in cli("run", "line.yaml", **options).stderr

    (folder / "prefect.toml").write_text("[api")
    said = cli("run", "line.yaml", status=2, **options).stderr
    assert "cannot read its settings" in said and "prefect.toml" in said
    cli("run", "line.yaml", "--no-server", **options)


@pytest.mark.long
def test_a_profile_may_name_the_server_that_serve_starts_and_its_password(tmp_path):
    server = Served(specs_folder(tmp_path, line=5))
    profile = {"PREFECT_API_URL": f"{server.page}/api", "PREFECT_API_AUTH_STRING": "me:sésame"}
    write_profiles(server.environment, "lab", lab=profile)
    options = {"cwd": server.folder, "env": server.environment}
    assert "not ASCII" in cli("run", "line.yaml", status=2, **options).stderr
    write_profiles(server.environment, "lab", lab=profile | {"PREFECT_API_AUTH_STRING": "me:plain"})
    with server:
        assert server.client.get("/admin/version").status_code == 401
        server.client.auth = ("me", "plain")
        assert server.client.get("/admin/version", headers={"Host": PROXY}).is_success
        cli("run", "line.yaml", **options)
        assert [run["state_type"] for run in server.runs()] == ["COMPLETED"]


class WantsPassword(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_error(401)


@pytest.mark.long
def test_a_profile_says_which_certificates_to_trust(tmp_path):
    """A run that is asked for the password has got through the TLS handshake."""
    pem = tmp_path / "own.pem"
    command = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=own -keyout key.pem -out own.pem"
    command += " -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(pem, tmp_path / "key.pem")
    options = {"cwd": specs_folder(tmp_path, line=5), "env": prefect_environment(tmp_path)}
    with ExitStack() as stack:
        server = stack.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), WantsPassword))
        server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        stack.callback(server.shutdown)
        address = {"PREFECT_API_URL": f"https://127.0.0.1:{server.server_port}/api"}
        for trust, status, said in (
            ({}, 1, "No Prefect server answers"),
            ({"PREFECT_API_SSL_CERT_FILE": pem}, 2, "wants its password"),
            ({"PREFECT_API_TLS_INSECURE_SKIP_VERIFY": "true"}, 2, "wants its password"),
        ):
            write_profiles(options["env"], "lab", lab=address | trust)
            assert said in cli("run", "line.yaml", status=status, **options).stderr


def deploy_as_released(served, folder, name):
    """Leave on the server and in the folder's store what releases without a mark left there."""
    write_spec(folder / f"{name}.yaml", {"design": QUADRATIC, "schedule": YEARLY})
    made = served.post(
        "/deployments/",
        name=name,
        flow_id=served.deployment("line")["flow_id"],
        entrypoint="optrial.flows.served.study",
        version="0123abcd",
        parameters={"spec": f"{name}.yaml"},
        schedules=[{"schedule": {"cron": YEARLY["cron"]}, "active": False}],
    )
    record = {"source": f"{name}.yaml", "schedule": YEARLY, "retired": False, "was_paused": False}
    record["schedule_id"] = made["schedules"][0]["id"]
    path = Store.open(folder / ".optrial").root / "deployments.json"
    path.write_text(json.dumps({made["id"]: record}))
    return made


def kept(deployment):
    """What must outlast an upgrade or a move. A deployment's runs refer to its id."""
    schedules = {own["id"]: (own["schedule"], own["active"]) for own in deployment["schedules"]}
    return deployment["id"], deployment["parameters"], deployment["paused"], schedules


@pytest.mark.long
def test_a_second_folder_shares_no_deployment_and_keeps_those_that_it_had(served, tmp_path):
    folder = specs_folder(tmp_path, line=7, unmarked=7)
    old = deploy_as_released(served, folder, "old")
    deploy_as_released(served, specs_folder(tmp_path / "third"), "unmarked")
    served.add_schedule("old", "0 7 1 1 *")
    before = {name: kept(served.deployment(name)) for name in ("line", "old", "unmarked")}
    guest = Served(folder)
    write_profiles(guest.environment, "lab", lab={"PREFECT_API_URL": f"{served.page}/api"})
    with guest:
        said = guest.log.read_text()
        assert f"server at {served.page}/api, from Prefect's profile 'lab'" in said
        assert "Serving line@specs, old, unmarked@specs." in said
        assert {name: kept(served.deployment(name)) for name in before} == before
        assert str(folder) in served.get(f"/deployments/{old['id']}")["version"]
        runs = [served.trigger(name) for name in ("line", "line@specs")]
        assert [served.ended(run)["type"] for run in runs] == ["COMPLETED"] * 2
        assert delivered_runs(served.folder, "line") == 5
        assert delivered_runs(folder, "line") == 7
        assert guest.client.get(guest.page, headers={"Host": PROXY}).status_code == 403


@pytest.mark.long
def test_a_copy_gets_its_own_deployments_and_a_moved_folder_keeps_them(served, tmp_path):
    folder = specs_folder(tmp_path / "first")
    deploy_as_released(served, folder, "trial")
    before = kept(served.deployment("trial"))
    shutil.copytree(folder, tmp_path / "copy/specs")
    with Served(folder, joins=served):
        pass
    with Served(tmp_path / "copy/specs", joins=served) as copy:
        assert "Serving trial@specs." in copy.log.read_text()
        assert "schedules stay with the other folder" in copy.log.read_text()
    assert served.deployment("trial@specs")["schedules"][0]["schedule"]["cron"] == YEARLY["cron"]
    moved = folder.rename(folder.with_name("moved"))
    with copy:  # the original's place is now empty, but the copy has a deployment already
        assert "Serving trial@specs." in copy.log.read_text()
    with Served(moved, joins=served):
        press(served, "trial")
    assert delivered_runs(moved, "trial") == 5
    assert kept(served.deployment("trial")) == before

    # Without a mark and a record, as the first release left it, its runs show whose it is.
    served.patch(f"/deployments/{before[0]}", version="")
    (moved / ".optrial/deployments.json").unlink()
    with Served(moved, joins=served) as again:
        assert "Serving trial." in again.log.read_text()


@pytest.mark.long
def test_a_folder_lets_go_of_a_deployment_that_another_has_taken(served, tmp_path):
    folder = specs_folder(tmp_path, raced=6)
    with Served(folder, joins=served) as guest:
        # The outcome of two folders creating one name at the same moment.
        taken = served.deployment("raced")["id"]
        served.patch(f"/deployments/{taken}", version="optrial:another-machine:/specs")
        wait_for(lambda: "Now serving raced@specs" in guest.log.read_text(), "a new name", 60)
        others = served.trigger("raced")
        press(served, "raced@specs")
        assert served.get(f"/flow_runs/{others}")["state_type"] == "SCHEDULED"


@pytest.mark.long
def test_on_a_stores_own_server_folders_stay_apart_and_a_whole_copy_keeps_its_names(tmp_path):
    project = tmp_path / "project"
    specs_folder(project / "a", line=5)
    specs_folder(project / "b", line=7)
    with Served(project, arguments=["a/specs"]) as first:
        before = kept(first.deployment("line"))
    with Served(project, arguments=["b/specs"]) as second:
        assert names(second) == {"line", "line@specs"}
    shutil.copytree(project, tmp_path / "copy")
    with Served(tmp_path / "copy", arguments=["a/specs"]) as copy:
        assert "Serving line." in copy.log.read_text()
        assert kept(copy.deployment("line")) == before


@pytest.mark.long
def test_the_work_pool_recipe_works_as_written(served, tmp_path):
    """Only the page's port and its folder /srv are replaced."""
    recipe = (ROOT / "docs/operations.md").read_text("utf-8").partition("## A Prefect work pool")[2]
    recipe = recipe.replace(":4200", f":{served.port}").replace("/srv", shlex.quote(str(tmp_path)))
    start, script, register = re.findall(r"```\w+\n(.*?)```", recipe, re.DOTALL)
    folder = specs_folder(tmp_path, scheduled=6)
    (tmp_path / "register.py").write_text(script)
    environment = prefect_environment(tmp_path)
    environment["PATH"] = f"{Path(OPTRIAL).parent}{os.pathsep}{environment['PATH']}"
    options = {"cwd": tmp_path, "env": environment}
    with ExitStack() as stack:
        worker = subprocess.Popen(["bash", "-ec", start], start_new_session=True, **options)
        stack.callback(worker.wait, 60)
        stack.callback(os.killpg, worker.pid, signal.SIGTERM)
        wait_for(lambda: served.client.get("/work_pools/experiments").is_success, "the pool", 90)
        printed = subprocess.check_output(["bash", "-ec", register], text=True, **options)
        run = re.search(r"UUID: (\S+)", printed)[1]
        assert served.ended(run)["type"] == "COMPLETED"
    assert served.get(f"/flow_runs/{run}")["work_pool_name"] == "experiments"
    assert delivered_runs(folder, "scheduled") == 6
    assert "scheduled" in cli("runs", "--store", tmp_path / "store").stdout

    before = served.deployment("weekly")
    assert before["schedules"][0]["schedule"]["cron"] == "0 6 * * 1"
    with Served(specs_folder(tmp_path / "guest", weekly=5), joins=served) as guest:
        assert "Serving weekly@specs." in guest.log.read_text()
    assert kept(served.deployment("weekly")) == kept(before)
