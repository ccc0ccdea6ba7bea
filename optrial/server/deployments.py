"""A deployment for each spec. Only what a spec changes is written, so edits in the UI last."""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass
from datetime import timedelta
from typing import Any
from uuid import UUID

from prefect.client.orchestration import PrefectClient
from prefect.client.schemas.actions import DeploymentScheduleCreate, DeploymentUpdate
from prefect.client.schemas.filters import FlowFilter, FlowFilterName
from prefect.client.schemas.responses import DeploymentResponse
from prefect.client.schemas.schedules import CronSchedule, IntervalSchedule
from prefect.types.entrypoint import EntrypointType
from pydantic import ValidationError

from optrial.errors import InputError
from optrial.flows.prefect_flow import FLOW_NAME
from optrial.flows.served import study
from optrial.server.specs import SpecFolder
from optrial.store.store import Store, write_json
from optrial.study.load import Spec
from optrial.study.spec import Schedule
from optrial.tasks.session import to_stderr
from optrial.text import escape_markdown


@dataclass
class _Applied:
    """What was last written to a deployment."""

    source: str
    schedule: dict[str, Any] | None = None
    schedule_id: str | None = None
    retired: bool = False
    """Its spec is gone."""
    was_paused: bool = False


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


def _inherited(found: DeploymentResponse, spec: Spec) -> _Applied:
    """For a deployment that 0.1.0 made, which wrote the spec's schedule before any other."""
    applied = _Applied(spec.source)
    if spec.study.schedule and found.schedules:
        applied.schedule_id = str(min(found.schedules, key=lambda own: str(own.created)).id)
    return applied


class Deployments:
    """`register` lets the runner start a deployment's runs."""

    def __init__(
        self,
        client: PrefectClient,
        store: Store,
        folder: SpecFolder,
        register: Callable[[UUID, str], None],
    ) -> None:
        self.client, self.folder, self.register = client, folder, register
        self.path, self.behind = store.root / "deployments.json", True
        self.applied: dict[str, _Applied] = {}
        self.ids: list[UUID] = []
        self.served: list[str] = []
        with suppress(OSError, ValueError, TypeError):
            self.applied = {k: _Applied(**v) for k, v in json.loads(self.path.read_bytes()).items()}

    @property
    def retired(self) -> list[UUID]:
        return [UUID(key) for key, applied in self.applied.items() if applied.retired]

    async def _existing(self) -> dict[str, DeploymentResponse]:
        found: list[DeploymentResponse] = []
        flows = FlowFilter(name=FlowFilterName(any_=[FLOW_NAME]))
        while page := await self.client.read_deployments(flow_filter=flows, offset=len(found)):
            found += page
        return {deployment.name: deployment for deployment in found}

    async def follow(self) -> None:
        """Bring the server up to the folder, if that has changed."""
        self.behind |= self.folder.refresh()
        if not self.behind:
            return
        existing, served = await self._existing(), []
        for name, spec in self.folder.specs.items():
            try:
                await self._apply(name, spec, existing.get(name))
                served.append(name)
            except InputError as error:
                to_stderr(f"warning: {spec.source} is not served. {error}")
        self.ids = []
        for name, found in (await self._existing()).items():
            if applied := self.applied.get(str(found.id)):
                # Also a retired or broken one, so that a run fails with the cause.
                self.register(found.id, name)
                self.ids.append(found.id)
                await self._retire(found, applied, self._is_gone(name, applied))
        self._save()
        if self.served and served != self.served:
            to_stderr(f"Now serving {', '.join(served) or 'nothing'}.")
        self.served, self.behind = served, False

    def _save(self) -> None:
        write_json(self.path, {key: asdict(applied) for key, applied in self.applied.items()})

    def _is_gone(self, name: str, applied: _Applied) -> bool:
        """A spec with a typing mistake is not gone: its runs fail, and say why."""
        broken = applied.source in self.folder.broken and not applied.retired
        return name not in self.folder.specs and not broken

    async def _retire(self, found: DeploymentResponse, applied: _Applied, gone: bool) -> None:
        """Paused and not deleted, which would lose its settings and its link to its runs."""
        if gone and not applied.retired:
            await self.client.pause_deployment(found.id)
            applied.was_paused = found.paused
        elif applied.retired and not gone and not applied.was_paused:
            await self.client.resume_deployment(found.id)
        applied.retired = gone

    async def _apply(self, name: str, spec: Spec, found: DeploymentResponse | None) -> None:
        given, client = spec.study.schedule, self.client
        wanted = _schedule(given) if given else None
        fresh = await study.ato_deployment(
            name=name,
            parameters={"spec": spec.source},
            description=f"Runs {escape_markdown(spec.source)}.",
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
        found = found or await client.read_deployment(await fresh.aapply())
        applied = self.applied.setdefault(str(found.id), _inherited(found, spec))
        form = fresh._parameter_openapi_schema.model_dump_for_openapi()
        update: dict[str, Any] = (
            {"parameter_openapi_schema": form} if found.parameter_openapi_schema != form else {}
        )
        if applied.source != spec.source or "spec" not in found.parameters:
            update |= {"parameters": found.parameters | fresh.parameters}
            update |= {"description": fresh.description}
        if update:
            await client.update_deployment(found.id, DeploymentUpdate(**update))
        applied.source = spec.source
        if (said := given.model_dump(mode="json") if given else None) == applied.schedule:
            return
        own = next((s for s in found.schedules if str(s.id) == applied.schedule_id), None)
        if own and wanted:
            await client.update_deployment_schedule(found.id, own.id, schedule=wanted)
        elif own:
            await client.delete_deployment_schedule(found.id, own.id)
        elif wanted:
            created = await client.create_deployment_schedules(
                found.id, [DeploymentScheduleCreate(schedule=wanted)]
            )
            applied.schedule_id = str(created[0].id)
        applied.schedule = said
        self._save()
