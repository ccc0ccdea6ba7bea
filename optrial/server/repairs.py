"""Correcting the states of flow runs on the server after an outage or a killed process."""

from collections.abc import Collection
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from uuid import UUID

from prefect.client.orchestration import PrefectClient
from prefect.client.schemas import filters
from prefect.client.schemas.actions import ArtifactCreate
from prefect.client.schemas.objects import State
from prefect.client.schemas.sorting import FlowRunSort
from prefect.exceptions import ObjectNotFound
from prefect.states import Cancelled, Completed, Crashed, Failed

from optrial.delivery.prefect_artifacts import SUMMARY, summary_markdown
from optrial.delivery.result import RunResult
from optrial.delivery.traces import finished, is_traced
from optrial.errors import OptrialError
from optrial.flows.prefect_flow import FLOW_NAME
from optrial.store.runs import find_run
from optrial.store.store import Store

_DIED = "Its process ended without a result. What it had computed is cached."
_UNFINISHED = {"type": {"any_": ["PENDING", "RUNNING", "CANCELLING"]}}


def _runs(**conditions: Any) -> filters.FlowRunFilter:
    return filters.FlowRunFilter.model_validate(conditions)


async def _end(client: PrefectClient, flow_run: UUID, state: State[Any]) -> None:
    """Give a flow run its final state, and likewise any tasks that it left unfinished."""
    await client.set_flow_run_state(flow_run, state, force=True)
    for task in await client.read_task_runs(
        flow_run_filter=_runs(id={"any_": [flow_run]}),
        task_run_filter=filters.TaskRunFilter.model_validate({"state": _UNFINISHED}),
    ):
        await client.set_task_run_state(task.id, type(state)(type=state.type), force=True)


async def _add_summary(client: PrefectClient, store: Store, flow_run: UUID, run_id: str) -> None:
    with suppress(OptrialError):
        run = find_run(store, run_id)
        done = RunResult(run.id, Path(store.root, run.out or "").resolve(), run.result)
        text = summary_markdown(store, done)
        await client.create_artifact(
            ArtifactCreate(
                key="summary", type="markdown", data=text, description=SUMMARY, flow_run_id=flow_run
            )
        )


async def settle_finished(client: PrefectClient, store: Store) -> None:
    """Give its true state to each run that died, or that ended while the server was away."""
    for found in finished(store):
        with suppress(ObjectNotFound):
            state = (await client.read_flow_run(found.id)).state
            if state and state.is_cancelling():
                await _end(client, found.id, Cancelled())
            elif state and not state.is_final() and found.run:
                await _add_summary(client, store, found.id, found.run)
                await _end(client, found.id, Completed(message=f"Run {found.run}"))
            elif state and state.is_running():
                ending = Failed if found.error else Crashed
                await _end(client, found.id, ending(message=found.error or _DIED))
            elif state and state.is_crashed():
                await _end(client, found.id, state.fresh_copy())
        found.trace.unlink(missing_ok=True)


async def crash_untraced(
    client: PrefectClient, store: Store, deployments: Collection[UUID] | None
) -> None:
    """Mark as crashed the unfinished runs that left no trace in this store. Call it at start.

    On a shared server, `deployments` limits this to the folder's own.
    """
    ours = None if deployments is None else {"any_": list(deployments)}
    for run in await client.read_flow_runs(
        flow_filter=filters.FlowFilter(name=filters.FlowFilterName(any_=[FLOW_NAME])),
        flow_run_filter=_runs(state=_UNFINISHED, deployment_id=ours),
    ):
        if not run.work_pool_name and not is_traced(store, run.id):
            await _end(client, run.id, Crashed(message=_DIED))


async def drop_missed(
    client: PrefectClient, deployments: Collection[UUID], retired: Collection[UUID]
) -> None:
    """Delete each schedule's overdue runs except the latest, or all if its spec is gone."""
    overdue = _runs(
        deployment_id={"any_": list(deployments)},
        state={"type": {"any_": ["SCHEDULED"]}},
        expected_start_time={"before_": datetime.now(UTC)},
    )
    while True:
        runs = await client.read_flow_runs(
            flow_run_filter=overdue, sort=FlowRunSort.EXPECTED_START_TIME_DESC
        )
        seen = set()
        missed = []
        for run in (run for run in runs if run.auto_scheduled and not run.run_count):
            schedule = run.deployment_id, run.created_by and run.created_by.id
            if schedule in seen or run.deployment_id in retired:
                missed.append(run.id)
            seen.add(schedule)
        for flow_run in missed:
            with suppress(ObjectNotFound):
                await client.delete_flow_run(flow_run)
        if not missed:
            return
