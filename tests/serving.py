"""A real `optrial serve` on a free loopback port, and its REST interface."""

import os
import re
import signal
import socket
import subprocess
from pathlib import Path

import httpx
import psutil
from support import OPTRIAL, gaussian, wait_for


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def prefect_environment(folder):
    """This process's environment, with Prefect's home and its profiles.toml in `folder`."""
    home = folder / "prefect-home"
    home.mkdir(exist_ok=True)
    return os.environ | {"PREFECT_HOME": str(home), "PREFECT_SERVER_ANALYTICS_ENABLED": "false"}


def write_profiles(environment, active, **profiles):
    """Write the profiles file of a `prefect_environment`. Each profile is a dict of settings."""
    lines = [f'active = "{active}"']
    for name, settings in profiles.items():
        lines.append(f"[profiles.{name}]")
        lines += [f'{key} = "{value}"' for key, value in settings.items()]
    Path(environment["PREFECT_HOME"], "profiles.toml").write_text("\n".join(lines), "utf-8")


class Served:
    """`optrial serve` in a folder, with further `arguments`. Its log is beside that folder."""

    def __init__(self, folder, password=None, joins=None, arguments=()):
        self.folder = folder
        self.arguments = arguments
        self.port = free_port()
        self.log = folder.parent / "serve.log"
        self.page = f"http://127.0.0.1:{self.port}"
        self.environment = prefect_environment(folder.parent)
        self.environment |= {"OPTRIAL_PASSWORD": password} if password else {}
        self.environment |= {"PREFECT_API_URL": f"{joins.page}/api"} if joins else {}
        self.client = httpx.Client(
            base_url=f"{self.page}/api",
            auth=password and ("optrial", password),
            trust_env=False,
            timeout=60,
        )

    def start(self):
        with self.log.open("w") as log:
            command = [OPTRIAL, "serve", "--port", str(self.port), *self.arguments]
            self.process = psutil.Popen(
                command, cwd=self.folder, env=self.environment, stdout=log, stderr=subprocess.STDOUT
            )
        wait_for(
            lambda: "The UI is at" in self.log.read_text() or self.process.poll() is not None,
            "the server",
        )
        assert "The UI is at" in self.log.read_text(), self.log.read_text()

    def stop(self):
        """Returns the processes that it left behind."""
        children = self.process.children(recursive=True)
        self.process.send_signal(signal.SIGTERM)
        self.process.wait(90)
        return [
            child
            for child in children
            if child.is_running() and child.status() != psutil.STATUS_ZOMBIE
        ]

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        assert not self.stop()

    def server(self):
        """The process that has the database."""
        own = [c for c in self.process.children() if c.status() != psutil.STATUS_ZOMBIE]
        return next((c for c in own if "optrial.server.app" in c.cmdline()), None)

    def artifacts(self, run):
        return self.post("/artifacts/filter", flow_runs={"id": {"any_": [run]}})

    def links(self, run, key="summary"):
        text = next(a["data"] for a in self.artifacts(run) if a["key"] == key)
        return dict(re.findall(r"\[([^]]+)]\(([^)]+)\)", text))

    def open(self, link):
        return self.client.get(self.page + link)

    def get(self, path):
        return self._request("GET", path)

    def add_schedule(self, name, cron):
        path = f"/deployments/{self.deployment(name)['id']}/schedules"
        self._request("POST", path, json=[{"schedule": {"cron": cron}}])

    def patch(self, path, **body):
        return self._request("PATCH", path, json=body)

    def post(self, path, **body):
        return self._request("POST", path, json=body)

    def _request(self, method, path, **options):
        def answer():  # 503 means that SQLite is busy, and Prefect's own client tries again too
            try:
                response = self.client.request(method, path, **options)
            except httpx.TransportError:  # it is being restarted
                return None
            return response.status_code != 503 and response

        response = wait_for(answer, "the database").raise_for_status()
        return response.json() if response.content else None

    def deployment(self, name):
        return self.get(f"/deployments/name/optrial/{name}")

    def trigger(self, name, **parameters):
        return self.post(
            f"/deployments/{self.deployment(name)['id']}/create_flow_run", parameters=parameters
        )["id"]

    def ended(self, run):
        def final():
            state = self.get(f"/flow_runs/{run}")["state"]
            return (
                state if state["type"] in ("COMPLETED", "FAILED", "CRASHED", "CANCELLED") else None
            )

        return wait_for(final, "the run to end", every=1)

    def runs(self):
        return self.post(
            "/flow_runs/filter",
            flow_runs={"state": {"type": {"not_any_": ["SCHEDULED"]}}},
            sort="START_TIME_ASC",
        )

    def tasks(self, run, count):
        """Their names and states."""
        return [(task["name"], task["state_name"]) for task in self.task_runs(run, count)]

    def task_runs(self, run, count):
        """They reach the server a little after the flow's own state."""

        def finished():
            found = self.post("/task_runs/filter", flow_runs={"id": {"any_": [run]}})
            done = [task for task in found if task["state_type"] in ("COMPLETED", "FAILED")]
            return len(done) >= count and done

        return wait_for(finished, "the tasks", every=1)

    def logs(self, run):
        return "\n".join(
            entry["message"]
            for entry in self.post("/logs/filter", logs={"flow_run_id": {"any_": [run]}})
        )


def hard_design(folder):
    """One whose search goes on until it is stopped."""
    (table := gaussian(200, 15)).to_csv(folder / "points.csv", index=False)
    design = {"candidates": "points.csv", "model": " + ".join(table), "runs": 20}
    return {"design": design | {"criterion": "A", "time_limit": 900}}


def wait_for_progress(served, run):
    def bars():
        return [a for a in served.artifacts(run) if "design.solve: " in (a["description"] or "")]

    return wait_for(bars, "progress", every=1)[0]
