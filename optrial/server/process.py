"""Starting and stopping the web server's process."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import psutil
from filelock import FileLock, Timeout

from optrial.errors import InputError, OptrialError
from optrial.server.endpoint import Endpoint, is_loopback
from optrial.store.store import Store
from optrial.tasks.session import to_stderr

_START_SECONDS = 180


def end_processes(processes: list[psutil.Process]) -> None:
    """Terminate these processes, and kill those that are still there after ten seconds."""
    for action in (psutil.Process.terminate, psutil.Process.kill):
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                action(process)
        processes = psutil.wait_procs(processes, timeout=10)[1]


def require_usable(host: str, port: int) -> None:
    """Raise `InputError` unless a server could listen at this address."""
    try:
        socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        ).close()
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)
        raise InputError(
            f"Cannot listen on port {port} of {host}: {reason}. Choose another with `--port`."
        ) from None


def database_lock(store: Store) -> Path:
    """Return the lock file that keeps two servers from using one Prefect database."""
    return store.root / "locks" / "database.lock"


def _require_free_database(store: Store, home: Path) -> None:
    """Wait for a server that is shutting down, and refuse if another has the database.

    A server started by release 0.1.0 holds no lock, so it is looked for among the processes.
    """
    try:
        with FileLock(database_lock(store), timeout=20):
            pass
    except Timeout:
        raise OptrialError(f"Another server still has the database in {home}. Stop it.") from None
    for other in psutil.process_iter(["cmdline"]):
        with suppress(psutil.Error):
            started = "prefect server start" in " ".join(other.info["cmdline"] or [])
            if started and other.environ().get("PREFECT_HOME") == str(home):
                raise OptrialError(
                    f"Process {other.pid} is a Prefect server on the database in {home}. Stop it."
                )


def _spare_port(host: str, first: int) -> int:
    """Find a free port from `first` on, since the server that was joined may have that one."""
    for port in range(first, min(first + 20, 65535)):
        with suppress(InputError):
            require_usable(host, port)
            return port
    require_usable(host, first)
    return first


class Server:
    """The process that serves Prefect and the files, or only the files if a server was `joined`.

    `auth` is the `user:password` to ask for. Without one, the server answers only to its own names
    and to those of `proxies`.
    """

    def __init__(
        self,
        store: Store,
        host: str,
        port: int,
        joined: Endpoint | None,
        auth: str | None,
        proxies: Sequence[str],
    ) -> None:
        self.runs_prefect = joined is None
        self.home = store.root / "prefect"
        self.home.mkdir(exist_ok=True)
        if not is_loopback(host) and not auth:
            if not joined:
                raise InputError(
                    f"`--host {host}` would let other machines start runs. Set a password in"
                    " OPTRIAL_PASSWORD first, or stay on 127.0.0.1."
                )
            to_stderr("warning: Without OPTRIAL_PASSWORD, the files are served on 127.0.0.1 only.")
            host = "127.0.0.1"
        if joined:
            port = _spare_port(host, port)
        else:
            _require_free_database(store, self.home)
            require_usable(host, port)
            os.environ["PREFECT_HOME"] = str(self.home)
            if "PREFECT_PROFILES_PATH" not in os.environ:
                # Prefect would look for that profile in the new home, and warn in every process.
                os.environ.pop("PREFECT_PROFILE", None)
        reachable = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        page = _address(reachable, port)
        self.endpoint = joined or Endpoint(f"{page}/api", auth)
        self.files = f"{_address(host if host == reachable else socket.gethostname(), port)}/files"
        self.listening = reachable, port
        self.arguments = [
            str(store.root),
            host,
            str(port),
            "own" if self.runs_prefect else "files",
            *proxies,
        ]
        self.settings = {
            "PREFECT_API_URL": self.endpoint.url,
            # Relative, so that the UI calls the address at which it was opened, whichever that is.
            "PREFECT_SERVER_UI_API_URL": "/api",
            "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(self.home / "ui"),
            "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
            "PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS": page,
            "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "WARNING",
            **({"PREFECT_SERVER_API_AUTH_STRING": auth} if auth else {}),
        }
        self.log = self.home / "server.log"
        self.log.write_text("")
        self.process: subprocess.Popen[bytes] | None = None

    @property
    def alive(self) -> bool:
        """Whether the process is running."""
        return self.process is not None and self.process.poll() is None

    def start(self) -> None:
        """Start or restart the process, without waiting for it to listen."""
        self.stop()
        with self.log.open("a") as log:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", "optrial.server.app", *self.arguments],
                env=os.environ | self.settings,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                start_new_session=True,  # so that it outlasts the runs that Ctrl-C stops
            )

    def listens(self) -> bool:
        """Whether it accepts connections."""
        with suppress(OSError), socket.create_connection(self.listening, timeout=3):
            return True
        return False

    def wait_until_up(self) -> None:
        """Wait until it accepts connections, and raise if it dies or takes too long."""
        deadline = time.monotonic() + _START_SECONDS
        while not self.listens():
            if not self.alive or time.monotonic() > deadline:
                raise OptrialError(f"The server did not start. See {self.log}.")
            time.sleep(0.3)

    def stop(self) -> None:
        """End the process by closing its input, and kill it if that takes over ten seconds."""
        if self.process and self.process.stdin:
            self.process.stdin.close()
            try:
                self.process.wait(10)
            except subprocess.TimeoutExpired:
                self.process.kill()
                self.process.wait()


def _address(host: str, port: int) -> str:
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
