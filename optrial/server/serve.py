"""`optrial serve`: a server, and a deployment for each spec in a folder."""

import os
import signal
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
from filelock import FileLock, Timeout

from optrial.errors import InputError
from optrial.server.endpoint import configured_server, notice_path, quiet_prefect
from optrial.server.process import end_processes, own_server
from optrial.store.store import Store, write_json
from optrial.study.load import Spec, load_spec
from optrial.tasks.session import to_stderr
from optrial.text import confined, slug


def find_specs(folder: Path) -> dict[str, Spec]:
    """The sound specs by deployment name. Broken ones are reported."""
    specs: dict[str, Spec] = {}
    for path in sorted(
        path for path in folder.glob("*") if path.suffix.lower() in (".yaml", ".yml")
    ):
        try:
            spec = load_spec(confined(path, folder))
            spec.study  # noqa: B018 - validates
            if (name := slug(spec.name)) in specs:
                raise InputError(f"{specs[name].source} has the same `name`. Change one.")
        except InputError as error:
            to_stderr(f"warning: {path.name} is not served. {error}")
        else:
            specs[name] = spec
    if not specs:
        raise InputError(f"{folder} has no spec to serve. `optrial init` copies an example.")
    return specs


def serve(folder: Path, store_path: Path, host: str, port: int, dask: str | None) -> None:
    """Runs until Ctrl-C or SIGTERM."""
    specs, store = find_specs(folder.resolve()), Store.open(store_path)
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
        if (endpoint := configured_server()) is None:
            to_stderr("Starting the Prefect server.")
            endpoint = stack.enter_context(own_server(store, host, port))
        os.environ |= {
            "PREFECT_API_URL": endpoint.url,
            "OPTRIAL_ROOT": str(folder.resolve()),
            "OPTRIAL_STORE": str(store.root),
            "OPTRIAL_DASK": dask or "",
            **({"PREFECT_API_AUTH_STRING": endpoint.auth} if endpoint.auth else {}),
        }
        from optrial.server.deployments import serve_deployments

        def announce(names: list[str]) -> None:
            write_json(notice_path(store), {"url": endpoint.url, "pid": os.getpid()})
            print(f"Serving {', '.join(names)}. The UI is at {endpoint.page}", flush=True)

        stack.callback(notice_path(store).unlink, missing_ok=True)
        serve_deployments(specs, announce)
