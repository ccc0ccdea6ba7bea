"""Registering deployments, and running what the server schedules for them."""

import asyncio
import signal
from collections.abc import Callable
from datetime import timedelta
from typing import Any

from prefect import get_client
from prefect.client.schemas.actions import DeploymentScheduleCreate
from prefect.client.schemas.schedules import CronSchedule, IntervalSchedule
from prefect.exceptions import ObjectNotFound
from prefect.runner import Runner
from prefect.types.entrypoint import EntrypointType
from pydantic import ValidationError

from optrial.errors import InputError
from optrial.flows.prefect_flow import FLOW_NAME
from optrial.flows.served import study
from optrial.flows.sweep import AT_ONCE
from optrial.study.load import Spec
from optrial.study.spec import Schedule
from optrial.tasks.session import to_stderr
from optrial.text import escape_markdown


def _schedule(schedule: Schedule) -> CronSchedule | IntervalSchedule:
    if schedule.interval is not None:
        return IntervalSchedule(
            interval=timedelta(seconds=schedule.interval), timezone=schedule.timezone
        )
    try:
        return CronSchedule(cron=schedule.cron or "", timezone=schedule.timezone)
    except ValidationError:
        raise InputError(
            f"`schedule.cron`: {schedule.cron!r} is not a cron expression like '0 6 * * 1'."
        ) from None


async def _deployment(name: str, spec: Spec) -> Any:
    """What a user paused in the UI stays paused."""
    try:
        async with get_client() as client:
            before = await client.read_deployment_by_name(f"{FLOW_NAME}/{name}")
        paused, active = before.paused, all(schedule.active for schedule in before.schedules)
    except ObjectNotFound:
        paused, active = False, True
    wanted = spec.study.schedule
    return await study.ato_deployment(
        name=name,
        parameters={"spec": spec.source},
        schedules=[DeploymentScheduleCreate(schedule=_schedule(wanted), active=active)]
        if wanted
        else [],
        paused=paused,
        description=f"Runs {escape_markdown(spec.source)}.",
        entrypoint_type=EntrypointType.MODULE_PATH,
    )


async def _serve(specs: dict[str, Spec], announce: Callable[[list[str]], None]) -> None:
    runner, names = (
        Runner(
            name=FLOW_NAME,
            query_seconds=2,
            prefetch_seconds=2,
            limit=AT_ONCE,
            pause_on_shutdown=False,
        ),
        [],
    )
    for name, spec in specs.items():
        try:
            await runner.aadd_deployment(await _deployment(name, spec))
            names.append(name)
        except InputError as error:
            to_stderr(f"warning: {spec.source} is not served. {error}")
    if not names:
        raise InputError("No spec could be served.")
    polling = asyncio.ensure_future(runner.start())
    await asyncio.sleep(0.5)
    signal.signal(
        signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT)
    )  # in place of Prefect's own
    announce(names)
    await polling


def serve_deployments(specs: dict[str, Spec], announce: Callable[[list[str]], None]) -> None:
    asyncio.run(_serve(specs, announce))
