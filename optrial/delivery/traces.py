"""What `optrial serve` and the flow runs tell each other through the store."""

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
"""Seconds that a run which has ended gets to tell the server so itself."""


def is_running(pid: int, created: float | None = None) -> bool:
    try:
        process = psutil.Process(pid)
        same = created is None or abs(process.create_time() - created) < 5
        return bool(same and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return False


def notice_path(store: Store) -> Path:
    """Where `optrial serve` says that it is up: its `pid`, `url` and address for `files`."""
    return store.root / "server.json"


def read_notice(store: Store) -> dict[str, Any]:
    try:
        return dict(json.loads(notice_path(store).read_bytes()))
    except (OSError, ValueError):
        return {}


class Finished(NamedTuple):
    """A flow run that is over, whatever the server thinks."""

    id: UUID
    run: str | None
    """If it delivered."""
    error: str | None
    trace: Path


def leave_trace(
    store: Store, flow_run: UUID, ended: bool = False, run: str | None = None, error: object = None
) -> None:
    """Only where `serve` will clear it away."""
    path = store.root / "flows" / f"{flow_run}.json"
    if not path.exists() and not read_notice(store):
        return
    trace = {"host": socket.gethostname(), "pid": os.getpid()}
    trace |= {"created": psutil.Process().create_time(), "ended": ended and time.time()}
    with suppress(OSError):
        path.parent.mkdir(exist_ok=True)
        write_json(path, trace | {"run": run, "error": error and str(error)})


def is_traced(store: Store, flow_run: UUID) -> bool:
    return (store.root / "flows" / f"{flow_run}.json").exists()


def finished(store: Store) -> Iterator[Finished]:
    for path in store.root.glob("flows/*.json"):
        with suppress(OSError, ValueError, KeyError):
            trace = json.loads(path.read_bytes())
            here = trace["host"] == socket.gethostname()
            settled = trace["ended"] and time.time() > trace["ended"] + _SETTLING
            if settled or (here and not is_running(trace["pid"], trace["created"])):
                yield Finished(UUID(path.stem), trace["run"], trace["error"], path)
