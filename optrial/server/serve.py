"""`optrial serve`: a server, and a deployment for each spec in a folder."""

import os
import signal
import sys
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
from filelock import FileLock, Timeout

from optrial.delivery.traces import notice_path
from optrial.errors import InputError
from optrial.server.endpoint import Endpoint, configured_server, quiet_prefect
from optrial.server.hosts import host_name
from optrial.server.process import Server, end_processes
from optrial.server.settings import PrefectSettings, read_settings
from optrial.server.specs import SpecFolder
from optrial.store.store import Store
from optrial.tasks.session import to_stderr


def _require_a_spec(specs: SpecFolder) -> None:
    if specs.specs:
        return
    advice = "Correct the faults above." if specs.broken else "`optrial init` copies an example."
    raise InputError(f"{specs.path} has no spec to serve. {advice}")


def _server_to_join(settings: PrefectSettings, host: str, port: int) -> Endpoint | None:
    """Return the server in Prefect's settings, unless it is the one `serve` is about to start."""
    names = () if os.environ.get("PREFECT_API_URL") else (host, "127.0.0.1", "localhost")
    return configured_server(settings, vacant=[f"http://{name}:{port}" for name in names])


def serve(
    folder: Path,
    store_path: Path,
    host: str,
    port: int,
    dask: str | None,
    allowed_hosts: Sequence[str] = (),
) -> None:
    """Serve a folder of specs until Ctrl-C or SIGTERM. Bad input is refused before starting."""
    proxies = [host_name(name) for name in allowed_hosts]
    specs = SpecFolder(folder.resolve())
    specs.refresh()
    _require_a_spec(specs)
    settings = read_settings()
    auth = settings.credentials()
    store = Store.open(store_path)
    quiet_prefect()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    if sys.platform != "win32" and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        signal.signal(signal.SIGHUP, lambda *_: signal.raise_signal(signal.SIGINT))
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        try:
            stack.enter_context(FileLock(store.root / "locks" / "serve.lock", blocking=False))
        except Timeout:
            raise InputError(
                f"`optrial serve` is already up for the store {store_path}. Stop it first."
            ) from None
        stack.callback(lambda: end_processes(psutil.Process().children(recursive=True)))
        server = Server(store, host, port, _server_to_join(settings, host, port), auth, proxies)
        endpoint = server.endpoint
        os.environ |= {
            "PREFECT_API_URL": endpoint.url,
            "OPTRIAL_ROOT": str(specs.path),
            "OPTRIAL_STORE": str(store.root),
            "OPTRIAL_DASK": dask or "",
            "OPTRIAL_SERVE_PID": str(os.getpid()),
            **({"PREFECT_API_AUTH_STRING": endpoint.auth} if endpoint.auth else {}),
        }
        specs.check_schedules()
        _require_a_spec(specs)
        if server.runs_prefect:
            to_stderr("Starting the Prefect server.")
        else:
            to_stderr(f"Joining the Prefect server at {endpoint.url}, from {endpoint.source}.")
            if (server.home / "prefect.db").exists():
                to_stderr(
                    "warning: This store has a Prefect server of its own, whose history and"
                    " settings are not on that one. To serve it again, unset that address."
                )
        stack.callback(server.stop)
        server.start()
        from optrial.server.supervisor import supervise

        server.wait_until_up()
        stack.callback(notice_path(store).unlink, missing_ok=True)
        supervise(server, specs, store)
