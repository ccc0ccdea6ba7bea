"""Status files in the store, through which `optrial serve` and flow runs inform each other.

`serve` leaves a notice of its address. Each flow run leaves a trace, from which `serve` can correct
the run's state on the server after a crash or an outage.
"""

import json
import os
import socket
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple
from uuid import UUID

import psutil

from optrial.store.store import Store, write_json

_SETTLING = 5
"""Seconds to wait after a run has ended, so that it can report its state to the server itself."""


def is_running(pid: int, created: float | None = None) -> bool:
    """Whether a process is alive. Its start time, `created`, guards against a reused pid."""
    try:
        process = psutil.Process(pid)
        same = created is None or abs(process.create_time() - created) < 5
        return bool(same and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return False


def notice_path(store: Store) -> Path:
    """The file in which `optrial serve` gives its `pid`, its `url` and its address for `files`."""
    return store.root / "server.json"


def read_notice(store: Store) -> dict[str, Any]:
    """Read the notice of `optrial serve`. It is empty if there is none."""
    try:
        return dict(json.loads(notice_path(store).read_bytes()))
    except (OSError, ValueError):
        return {}


class Finished(NamedTuple):
    """A flow run that has ended or died, though the server may not know it."""

    id: UUID
    run: str | None
    """The id of optrial's run, if it gave a result."""
    error: str | None
    trace: Path


def leave_trace(
    store: Store, flow_run: UUID, ended: bool = False, run: str | None = None, error: object = None
) -> None:
    """Record a flow run's process and outcome, if a `serve` is there to read and remove them."""
    path = store.root / "flows" / f"{flow_run}.json"
    if not path.exists() and not read_notice(store):
        return
    trace = {"host": socket.gethostname(), "pid": os.getpid()}
    trace |= {"created": psutil.Process().create_time(), "ended": ended and time.time()}
    with suppress(OSError):
        path.parent.mkdir(exist_ok=True)
        write_json(path, trace | {"run": run, "error": error and str(error)})


def is_traced(store: Store, flow_run: UUID) -> bool:
    """Whether a flow run has left a trace in this store."""
    return (store.root / "flows" / f"{flow_run}.json").exists()


def finished(store: Store) -> Iterator[Finished]:
    """Yield the traced flow runs that have ended, or whose process on this machine has died."""
    for path in store.root.glob("flows/*.json"):
        with suppress(OSError, ValueError, KeyError):
            trace = json.loads(path.read_bytes())
            here = trace["host"] == socket.gethostname()
            settled = trace["ended"] and time.time() > trace["ended"] + _SETTLING
            if settled or (here and not is_running(trace["pid"], trace["created"])):
                yield Finished(UUID(path.stem), trace["run"], trace["error"], path)
