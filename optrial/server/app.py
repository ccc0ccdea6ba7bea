"""The web server's process. It serves the files, and Prefect too unless `serve` joined another."""

import os
import sys
import threading
import time
from contextlib import nullcontext
from pathlib import Path

import uvicorn
from filelock import FileLock
from starlette.applications import Starlette
from starlette.routing import Mount

from optrial.server.files import files_site
from optrial.server.hosts import HostGuard
from optrial.server.process import database_lock
from optrial.store.store import Store


def _main(store: Store, host: str, port: int, with_prefect: bool, proxies: list[str]) -> None:
    auth = os.environ.get("PREFECT_SERVER_API_AUTH_STRING")
    servers: list[uvicorn.Server] = []

    def end_with_parent() -> None:
        os.read(0, 1)  # returns when `serve` closes the pipe, or dies
        for server in servers:
            server.should_exit = True
        time.sleep(5 * len(servers))
        os._exit(0)

    threading.Thread(target=end_with_parent, daemon=True).start()
    with FileLock(database_lock(store), timeout=30) if with_prefect else nullcontext():
        app = Starlette()
        if with_prefect:
            from prefect.server.api.server import create_app

            app = create_app(final=True)
        app.router.routes.insert(0, Mount("/files", files_site(store, auth)))
        # A password keeps other sites out already, at whatever name the server is reached.
        site = app if auth else HostGuard(app, host, port, proxies)
        config = uvicorn.Config(site, host, port, log_level="warning", timeout_graceful_shutdown=3)
        servers.append(uvicorn.Server(config))
        servers[0].run()
        os._exit(0)  # the lock goes with the last thread that could write


if __name__ == "__main__":
    _main(
        Store(Path(sys.argv[1])), sys.argv[2], int(sys.argv[3]), sys.argv[4] == "own", sys.argv[5:]
    )
