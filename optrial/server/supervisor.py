"""The loop of `optrial serve`: keep the server up, follow the specs, and start what is due."""

import asyncio
import os
import signal
import time
from collections.abc import Awaitable, Callable
from functools import partial

import httpx
from prefect import get_client
from prefect.exceptions import PrefectException
from prefect.runner import Runner

from optrial.delivery.traces import notice_path
from optrial.errors import InputError
from optrial.flows.prefect_flow import FLOW_NAME
from optrial.flows.sweep import AT_ONCE
from optrial.server.deployments import Deployments
from optrial.server.on_change import ChangeTrigger
from optrial.server.process import Server
from optrial.server.repairs import crash_untraced, drop_missed, settle_finished
from optrial.server.specs import SpecFolder
from optrial.store.store import Store, write_json
from optrial.tasks.session import to_stderr

_EVERY = 2
_LONGEST_PAUSE = 60


async def _keep_up(server: Server) -> None:
    """Restart the server whenever it dies, with longer pauses if it keeps dying."""
    pause = 0.0
    started = time.monotonic()
    while True:
        await asyncio.sleep(0.5)
        if not server.alive:
            to_stderr(f"warning: The server died, and is started again. See {server.log}.")
            pause = min(2 * pause + 1, _LONGEST_PAUSE) * (time.monotonic() < started + 120)
            await asyncio.sleep(pause)
            server.start()
            started = time.monotonic()


async def _repeat(server: Server, *steps: Callable[[], Awaitable[None]]) -> None:
    """Repeat the steps for ever. An outage of the server is reported once, and waited out."""
    failing = False
    while True:
        try:
            if not server.runs_prefect or server.listens():
                for step in steps:
                    await step()
                failing = False
        except (httpx.HTTPError, PrefectException) as error:
            if not failing:
                to_stderr(f"warning: The Prefect server does not answer ({error!r}). Trying on.")
            failing = True
        await asyncio.sleep(_EVERY)


async def _start_due(runner: Runner, deployments: Deployments) -> None:
    """Start the due runs of the deployments that are this folder's at the moment."""
    # Runner.start could neither take on a deployment without rewriting it, nor give one up, nor let
    # missed runs be dropped before each poll. These private calls are why Prefect is capped.
    registry = runner._deployment_registry
    registry._deployment_ids.clear()
    for deployment, name in deployments.ids.items():
        registry.register_deployment(deployment, name)
    await runner._get_and_submit_flow_runs()  # type: ignore[no-untyped-call]


async def _supervise(server: Server, specs: SpecFolder, store: Store) -> None:
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    runner = Runner(name=FLOW_NAME, prefetch_seconds=_EVERY, limit=AT_ONCE, pause_on_shutdown=False)
    async with get_client() as client, runner:
        deployments = Deployments(client, store, specs, server.runs_prefect)
        await deployments.follow()
        if not deployments.served:
            raise InputError("No spec could be served.")
        notice = {"url": server.endpoint.url, "pid": os.getpid()}
        write_json(notice_path(store), notice | {"files": server.files, "own": server.runs_prefect})
        await settle_finished(client, store)
        await crash_untraced(client, store, None if server.runs_prefect else deployments.ids)
        names = ", ".join(deployments.served)
        print(f"Serving {names}. The UI is at {server.endpoint.page}", flush=True)
        steps = (
            deployments.follow,
            partial(settle_finished, client, store),
            lambda: drop_missed(client, deployments.ids, deployments.retired),
            ChangeTrigger(client, deployments).start_changed,
            partial(_start_due, runner, deployments),
        )
        await asyncio.gather(_keep_up(server), _repeat(server, *steps))


def supervise(server: Server, specs: SpecFolder, store: Store) -> None:
    """Keep the server and its deployments up to date, and start due runs, until interrupted."""
    asyncio.run(_supervise(server, specs, store))
