"""A deployment for each spec. Only what a spec changes is written, so edits in the UI last."""

import json
from contextlib import suppress
from dataclasses import asdict
from typing import Any
from uuid import UUID

from prefect.client.orchestration import PrefectClient
from prefect.client.schemas.actions import DeploymentScheduleCreate, DeploymentUpdate
from prefect.client.schemas.filters import FlowFilter, FlowFilterName, FlowRunFilter
from prefect.client.schemas.responses import DeploymentResponse
from prefect.client.schemas.sorting import FlowRunSort
from prefect.types.entrypoint import EntrypointType

from optrial.errors import OptrialError
from optrial.flows.prefect_flow import FLOW_NAME
from optrial.flows.served import study
from optrial.server.ownership import DeploymentRecord, Owner, is_marked, spec_name
from optrial.server.schedules import prefect_schedule
from optrial.server.specs import SpecFolder
from optrial.store.runs import find_run
from optrial.store.store import Store, write_json
from optrial.study.load import Spec
from optrial.tasks.session import to_stderr
from optrial.text import escape_markdown


def _description(spec: Spec) -> str:
    return f"Runs {escape_markdown(spec.source)}."


def _inherited(found: DeploymentResponse, spec: Spec) -> DeploymentRecord:
    """Make a record for a deployment that has none. Its oldest schedule is taken as the spec's."""
    applied = DeploymentRecord(spec.source)
    if spec.study.schedule and spec.study.schedule.timetable and found.schedules:
        applied.schedule_id = str(
            min(found.schedules, key=lambda schedule: str(schedule.created)).id
        )
    return applied


class Deployments:
    """The deployments of one folder, on a server that may have those of other folders too."""

    def __init__(
        self, client: PrefectClient, store: Store, folder: SpecFolder, own_server: bool
    ) -> None:
        self.client = client
        self.store = store
        self.folder = folder
        self.owner = Owner(folder.path, store.root.resolve(), own_server)
        self.path = store.root / "deployments.json"
        self.behind = True
        self.starting = True
        self.applied: dict[str, DeploymentRecord] = {}
        self.ids: dict[UUID, str] = {}
        """The deployments whose runs this folder starts, with their names."""
        self.served: list[str] = []
        """The names of those that have a valid spec."""
        with suppress(OSError, ValueError, TypeError):
            self.applied = {
                k: DeploymentRecord(**v) for k, v in json.loads(self.path.read_bytes()).items()
            }

    @property
    def retired(self) -> list[UUID]:
        """The deployments that were paused because their spec is gone."""
        return [UUID(key) for key, applied in self.applied.items() if applied.retired]

    async def _existing(self) -> list[DeploymentResponse]:
        found: list[DeploymentResponse] = []
        flows = FlowFilter(name=FlowFilterName(any_=[FLOW_NAME]))
        while page := await self.client.read_deployments(flow_filter=flows, offset=len(found)):
            found += page
        return found

    async def follow(self) -> None:
        """Update the server's deployments if the specs have changed, or another folder took one."""
        self.behind |= self.folder.refresh()
        existing = await self._existing()
        # Two folders that start at one moment can both create a name. The later mark stands.
        self.behind |= any(d.id in self.ids and d.version != self.owner.mark for d in existing)
        if not self.behind:
            return
        ours = await self._claim(existing)
        served = []
        for name, spec in self.folder.specs.items():
            ours[name] = ours.get(name) or await self._create(name, spec)
            await self._apply(spec, ours[name])
            served.append(ours[name].name)
        for name, found in ours.items():
            if applied := self.applied.get(str(found.id)):
                applied.folder = self.owner.from_store
                await self._retire(found, applied, self._is_gone(name, applied))
        # Also the retired and the broken ones, so that a run fails with the cause.
        self.ids = {found.id: found.name for found in ours.values()}
        self._save()
        if self.served and served != self.served:
            to_stderr(f"Now serving {', '.join(served) or 'nothing'}.")
        self.served = served
        self.behind = False
        self.starting = False

    async def _claim(self, existing: list[DeploymentResponse]) -> dict[str, DeploymentResponse]:
        """Return this folder's deployments by their spec's name, and mark those not yet marked."""
        mark = self.owner.mark
        ours = {spec_name(found): found for found in existing if found.version == mark}
        for found in existing:
            if spec_name(found) not in ours and await self._inherits(found):
                await self.client.update_deployment(found.id, DeploymentUpdate(version=mark))
                ours[spec_name(found)] = found
        return ours

    async def _inherits(self, found: DeploymentResponse) -> bool:
        """Whether a deployment without this folder's mark is this folder's all the same."""
        applied = self.applied.get(str(found.id))
        if is_marked(found):
            # Only at the start, or two folders that cannot see each other would take turns.
            return self.starting and applied is not None and self.owner.was_moved(found, applied)
        if applied:
            return self.owner.may_mark(found, applied)
        if found.work_pool_name or found.name not in self.folder.specs:
            return False
        # The first release kept no record.
        return (self.owner.own_server and not self.applied) or await self._ran_here(found)

    async def _ran_here(self, found: DeploymentResponse) -> bool:
        """Whether the deployment's last completed run is in this store."""
        completed = {
            "deployment_id": {"any_": [found.id]},
            "state": {"type": {"any_": ["COMPLETED"]}},
        }
        for run in await self.client.read_flow_runs(
            flow_run_filter=FlowRunFilter.model_validate(completed),
            sort=FlowRunSort.END_TIME_DESC,
            limit=1,
        ):
            message = (run.state and run.state.message) or ""
            with suppress(OptrialError):
                return message == f"Run {find_run(self.store, message.removeprefix('Run ')).id}"
        return False

    async def _create(self, name: str, spec: Spec) -> DeploymentResponse:
        """Create a deployment under an unused name, since Prefect would overwrite a namesake."""
        existing = {found.name: found for found in await self._existing()}
        fresh = await study.ato_deployment(
            name=self.owner.free_name(name, existing),
            version=self.owner.mark,
            parameters={"spec": spec.source},
            description=_description(spec),
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
        created = await self.client.read_deployment(await fresh.aapply())
        if other := existing.get(name):
            to_stderr(
                f"The deployment {name} belongs to another folder, so {spec.source} is served as"
                f" {created.name}."
            )
            if str(other.id) in self.applied and other.schedules:
                to_stderr(
                    f"warning: This store has used {name} before. Its history and schedules stay"
                    " with the other folder: in the UI, delete any schedule meant for this one."
                )
        return created

    def _save(self) -> None:
        write_json(self.path, {key: asdict(applied) for key, applied in self.applied.items()})

    def _is_gone(self, name: str, applied: DeploymentRecord) -> bool:
        """Whether the spec was removed. One with a mistake still counts, so its runs say why."""
        broken = applied.source in self.folder.broken and not applied.retired
        return name not in self.folder.specs and not broken

    async def _retire(
        self, found: DeploymentResponse, applied: DeploymentRecord, gone: bool
    ) -> None:
        """Pause or resume a deployment. Deleting it would lose its settings and its runs' links."""
        if gone and not applied.retired:
            await self.client.pause_deployment(found.id)
            applied.was_paused = found.paused
        elif applied.retired and not gone and not applied.was_paused:
            await self.client.resume_deployment(found.id)
        applied.retired = gone

    async def _apply(self, spec: Spec, found: DeploymentResponse) -> None:
        """Write what the spec has changed since the last time."""
        client = self.client
        given = spec.study.schedule
        wanted = prefect_schedule(given) if given else None
        applied = self.applied.setdefault(str(found.id), _inherited(found, spec))
        form = study.parameters.model_dump_for_openapi()
        update: dict[str, Any] = (
            {"parameter_openapi_schema": form} if found.parameter_openapi_schema != form else {}
        )
        if applied.source != spec.source or "spec" not in found.parameters:
            update |= {"parameters": found.parameters | {"spec": spec.source}}
            update |= {"description": _description(spec)}
        if update:
            await client.update_deployment(found.id, DeploymentUpdate(**update))
        applied.source = spec.source
        if (said := given.timetable if given else None) == applied.schedule:
            return
        current = next((s for s in found.schedules if str(s.id) == applied.schedule_id), None)
        if current and wanted:
            await client.update_deployment_schedule(found.id, current.id, schedule=wanted)
        elif current:
            await client.delete_deployment_schedule(found.id, current.id)
        elif wanted:
            created = await client.create_deployment_schedules(
                found.id, [DeploymentScheduleCreate(schedule=wanted)]
            )
            applied.schedule_id = str(created[0].id)
        applied.schedule = said
        self._save()
