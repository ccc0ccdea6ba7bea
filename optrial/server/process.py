"""Starting a Prefect server of our own, and leaving no process behind."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil

from optrial.errors import InputError, OptrialError
from optrial.server.endpoint import Endpoint, credentials, is_loopback
from optrial.store.store import Store

_START_SECONDS = 180


def end_processes(processes: list[psutil.Process]) -> None:
    """Ask our own processes to stop, and insist after ten seconds."""
    for action in (psutil.Process.terminate, psutil.Process.kill):
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                action(process)
        processes = psutil.wait_procs(processes, timeout=10)[1]


def require_usable(host: str, port: int) -> None:
    if not is_loopback(host) and not credentials():
        raise InputError(
            f"`--host {host}` would let other machines start runs. Set a password in"
            " OPTRIAL_PASSWORD first, or stay on 127.0.0.1."
        )
    try:
        socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        ).close()
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)
        raise InputError(
            f"Cannot listen on port {port} of {host}: {reason}. Choose another with `--port`."
        ) from None


@contextmanager
def own_server(store: Store, host: str, port: int) -> Iterator[Endpoint]:
    """Its database is in the store, so history and schedules outlive it."""
    require_usable(host, port)
    reachable = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    page = f"http://[{reachable}]:{port}" if ":" in reachable else f"http://{reachable}:{port}"
    home, endpoint = store.root / "prefect", Endpoint(f"{page}/api", credentials())
    home.mkdir(exist_ok=True)
    os.environ["PREFECT_HOME"] = str(home)
    settings = {
        "PREFECT_API_URL": endpoint.url,
        # Relative, so that the UI calls the address at which it was opened, whichever that is.
        "PREFECT_SERVER_UI_API_URL": "/api",
        "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(home / "ui"),
        "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
        "PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS": page,
        "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "WARNING",
        **({"PREFECT_SERVER_API_AUTH_STRING": endpoint.auth} if endpoint.auth else {}),
    }
    command = [
        sys.executable,
        "-P",
        "-m",
        "prefect",
        "server",
        "start",
        "--host",
        host,
        "--port",
        str(port),
    ]
    with (home / "server.log").open("w") as log:
        process = psutil.Popen(
            command,
            env=os.environ | settings,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
    try:
        deadline = time.monotonic() + _START_SECONDS
        while not endpoint.answers():
            if process.poll() is not None or time.monotonic() > deadline:
                raise OptrialError(f"The Prefect server did not start. See {home / 'server.log'}.")
            time.sleep(0.3)
        yield endpoint
    finally:
        with suppress(psutil.NoSuchProcess):
            end_processes([process, *process.children(recursive=True)])
