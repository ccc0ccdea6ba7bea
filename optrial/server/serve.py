"""`optrial serve`: a server, and a deployment for each spec in a folder."""

import os
import signal
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
from filelock import FileLock, Timeout

from optrial.delivery.traces import notice_path
from optrial.errors import InputError
from optrial.server.endpoint import configured_server, quiet_prefect
from optrial.server.process import Server, end_processes
from optrial.server.specs import SpecFolder
from optrial.store.store import Store
from optrial.tasks.session import to_stderr


def serve(folder: Path, store_path: Path, host: str, port: int, dask: str | None) -> None:
    """Runs until Ctrl-C or SIGTERM."""
    specs = SpecFolder(folder.resolve())
    specs.refresh()
    if not specs.specs:
        raise InputError(f"{specs.path} has no spec to serve. `optrial init` copies an example.")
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
        server = Server(store, host, port, configured_server())
        if server.own:
            to_stderr("Starting the Prefect server.")
        stack.callback(server.stop)
        server.start()
        endpoint = server.endpoint
        os.environ |= {
            "PREFECT_API_URL": endpoint.url,
            "OPTRIAL_ROOT": str(specs.path),
            "OPTRIAL_STORE": str(store.root),
            "OPTRIAL_DASK": dask or "",
            "OPTRIAL_SERVE_PID": str(os.getpid()),
            **({"PREFECT_API_AUTH_STRING": endpoint.auth} if endpoint.auth else {}),
        }
        from optrial.server.supervisor import supervise

        server.wait_until_up()
        stack.callback(notice_path(store).unlink, missing_ok=True)
        supervise(server, specs, store)
